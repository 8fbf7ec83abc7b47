"""Re-estimation, against every path counted out, and on data from a known model."""

from itertools import product

import pytest
import torch
from torch.distributions import Normal

from vlbr_torch.models.hmm.gmm.chains import Chain
from vlbr_torch.models.hmm.gmm.states import HmmStates
from vlbr_torch.training.hmm.align.baum_welch import BaumWelch
from vlbr_torch.training.main import open_run

FLOOR = torch.tensor(1e-4)


@pytest.fixture
def run(tmp_path):
    return open_run(
        ["experiment=tokuda", f"output={tmp_path}", "trainer.enable_progress_bar=false"]
    )


def chain(observations, phones):
    states = 3 * torch.tensor(phones)[:, None] + torch.arange(3)
    return Chain(observations, states, torch.zeros(len(phones), dtype=torch.bool))


def test_an_iteration_equals_enumeration(run):
    torch.manual_seed(0)
    model = HmmStates(0.3 * torch.randn(9, 2), 1 + torch.rand(9, 2), 0.3 + 0.4 * torch.rand(9))
    model.requires_grad_(False).split(2)
    before = {name: value.clone() for name, value in model.state_dict().items()}
    density = Normal(before["mean"], before["variance"].sqrt())
    chains = [chain(torch.randn(8 + n % 3, 2), [(0, 1), (1, 1), (0,)][n % 3]) for n in range(15)]

    moments, stays = torch.zeros(9, 2, 5), torch.zeros(9)
    for x, states, _ in chains:
        joint = density.log_prob(x[:, None, None]).sum(-1) + before["log_weight"]
        moves = torch.tensor(list(product((0, 1), repeat=len(x) - 1)))
        moves = moves[moves.sum(1) == states.numel() - 1]
        paths = states.flatten()[torch.nn.functional.pad(moves.cumsum(1), (1, 0))]
        stay, time = before["stay"][paths[:, :-1]], torch.arange(len(x))
        scores = joint.logsumexp(-1)[time, paths].sum(1) + (moves - stay).abs().log().sum(1)
        powers = torch.cat([torch.ones(len(x), 1), x, x.square()], 1)[:, None]
        for path, move, chance in zip(paths, moves, scores.softmax(0), strict=True):
            moments.index_add_(0, path, chance * joint[time, path].softmax(-1)[..., None] * powers)
            stays.index_add_(0, path[:-1], chance * (1 - move))
    count = moments[..., :1]
    mean, square = (moments[..., 1:] / count).chunk(2, -1)
    expected = {
        "mean": mean,
        "variance": square - mean.square(),
        "log_weight": (count / count.sum(1, keepdim=True)).log()[..., 0],
        "stay": stays / count.sum((1, 2)),
    }

    BaumWelch(model, chains, [2], FLOOR).fit(run, "once")
    for name, value in model.state_dict().items():
        torch.testing.assert_close(value[:6], expected[name][:6], rtol=1e-3, atol=1e-4)
        assert torch.equal(value[6:], before[name][6:])  # no frame visits the third phone


def test_a_flat_start_recovers_known_states(run):
    torch.manual_seed(1)
    means = torch.cat([3 * torch.randn(6, 4), torch.zeros(6, 1)], 1)
    noise = torch.tensor([0.5, 0.5, 0.5, 0.5, 0])
    chains = []
    for _ in range(40):
        known = chain(None, torch.randint(2, (3,)).tolist())
        path = known.states.flatten().repeat_interleave(torch.randint(2, 7, (9,)))
        chains.append(known._replace(observations=means[path] + noise * torch.randn(len(path), 5)))
    model = HmmStates(torch.zeros(6, 5), torch.full((6, 5), 9.0), torch.full((6,), 0.5))
    BaumWelch(model, chains, [1] * 6, FLOOR).fit(run, "flat")
    assert (model.mean[:, 0] - means).abs().max() < 0.15
    assert (model.variance[:, 0, 4] == FLOOR).all()
    assert (model.stay - 0.77).abs().max() < 0.06
