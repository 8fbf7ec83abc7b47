"""The windowed search and the judgement of its path, on posteriors whose truth is known."""

import pytest
import torch
from torch.nn import functional

from vlbr_torch.aligning import search
from vlbr_torch.aligning.fit import judge_fit

PHONES = 30


def spoken(seed, words=40, states=2):
    """A transcript's phones, the frames that each takes, and noisy log posteriors."""
    generator = torch.Generator().manual_seed(seed)
    said = 1 + torch.randint(1, PHONES - 1, (3 * words,), generator=generator).cumsum(0) % 29
    phones = functional.pad(functional.pad(said.view(-1, 3), (1, 0)).flatten(), (0, 1))
    frames = torch.randint(1, 4, (len(phones), states), generator=generator)
    is_taken = torch.rand(len(phones), generator=generator) < 0.3
    frames[phones == 0] *= 3 * is_taken[phones == 0, None]
    ids = phones[:, None] * states + torch.arange(states)
    path = ids.flatten().repeat_interleave(frames.flatten())
    scores = 12 * functional.one_hot(path, PHONES * states)
    scores = scores + torch.randn(scores.shape, generator=generator)
    return phones.tolist(), frames.sum(1), scores.log_softmax(1).unflatten(1, (PHONES, states))


@pytest.mark.parametrize(("seed", "states"), [(0, 1), (1, 2), (2, 2), (3, 3)])
def test_windows_find_the_true_path(seed, states, monkeypatch):
    phones, frames, scores = spoken(seed, states=states)
    monkeypatch.setattr(search, "_SETTLED", 37)
    monkeypatch.setattr(search, "_LOOK_AHEAD", 20)
    path = search.find_path(scores.split(50), phones)
    assert path.positions.bincount(minlength=len(phones)).tolist() == frames.tolist()
    assert (path.durations - frames).abs().max() < 0.5 and not path.ranks.any()
    assert path.durations.sum() == pytest.approx(len(scores), abs=0.01)
    assert judge_fit(path, phones, PHONES, 0.02) == (1.0, [])


def test_a_frame_between_two_phones_is_shared():
    chances = torch.tensor([[0, 1, 0], [0, 0.75, 0.25], [0, 0, 1]])
    path = search.find_path([chances.log()[..., None]], [0, 1, 2, 0])
    assert path.durations.tolist() == pytest.approx([0, 1.75, 1.25, 0], abs=0.05)


def test_words_that_the_transcript_lacks_are_placed_in_time():
    phones, frames, scores = spoken(4)
    shorter = phones[:40] + phones[56:]
    fit = judge_fit(search.find_path([scores], shorter), shorter, PHONES, 0.02)
    (doubt,) = fit.doubtful
    assert doubt == pytest.approx(
        (int(frames[:41].sum()) / 50, int(frames[:56].sum()) / 50), abs=0.2
    )


def test_a_path_stops_where_the_frames_run_out():
    phones, frames, scores = spoken(5)
    path = search.find_path([scores[: frames[:19].sum()]], phones)
    assert path.positions[-1] == 18
