"""The stages that train the tied triphones of Tokuda et al. (1998), for both ends of the codec."""

import logging
from collections.abc import Sequence
from dataclasses import asdict, dataclass

import torch
from torch import Tensor

from vlbr_torch import ops
from vlbr_torch.errors import VlbrError
from vlbr_torch.models.hmm.gaussians import Gaussians
from vlbr_torch.models.hmm.global_variance import global_variance
from vlbr_torch.models.hmm.gmm.chains import force_align
from vlbr_torch.models.hmm.gmm.recognizer import GmmRecognizer, GmmSettings
from vlbr_torch.models.hmm.gmm.states import STATES, HmmStates
from vlbr_torch.models.hmm.gmm.synthesizer import HmmSynthesizer
from vlbr_torch.models.hmm.gmm.triphones import answers, tied, triphones
from vlbr_torch.models.hmm.streams import Stream
from vlbr_torch.phonetics.alignment import Alignment
from vlbr_torch.phonetics.phones import PAUSE, PhoneSet
from vlbr_torch.phonetics.trees import Forest
from vlbr_torch.training.clustering import gaussian_score, grow_tree, mdl_threshold, pool
from vlbr_torch.training.data.corpora import Utterance
from vlbr_torch.training.data.lazy import Mapped, chunks
from vlbr_torch.training.hmm.align.aligner import aligned
from vlbr_torch.training.hmm.align.baum_welch import BaumWelch
from vlbr_torch.training.run import Run

log = logging.getLogger(__name__)

#: As a share of the variance of all frames, and in frames squared.
_VARIANCE_FLOOR = 0.01
_DURATION_FLOOR = 1.0
_FIRST_STAY = 0.8
_CHUNK = 64  # utterances aligned together


@dataclass(frozen=True)
class SearchSettings:
    """Those of `GmmSettings`, but for the hop, which is the features'."""

    cepstra: int
    smoothing: int
    bigram_weight: float
    insertion_cost: float


def train_recognizer(
    run: Run,
    settings: SearchSettings,
    mdl_factor: float,
    min_frames: float,
    mixtures: Sequence[int],
    min_pairs: int,
) -> None:
    """A stage that adds ``recognizer``: trees from the aligner's states, and then Baum-Welch.

    Args:
        run: Its ``train`` and ``adapt`` splits are used.
        settings: What it observes, and how it searches.
        mdl_factor: More gives fewer tied states.
        min_frames: The least that a tied state is trained on.
        mixtures: For each iteration, the number of Gaussians in a state.
        min_pairs: A pair of phones that was said fewer times is never recognised.
    """
    options = GmmSettings(run.analyzer.hop, **asdict(settings))
    data, phone_set = _training_data(run), run.phone_set
    sums = _TriphoneSums()
    for utterance, alignment in data:
        observed = options.observe(run.features(utterance))
        sums.add(alignment, spectrum=_state_sums(observed, torch.tensor(alignment.states)))
    contexts, rows = sums.contexts, sums["spectrum"]
    floor = _floor(rows)
    forest = _grow(contexts, rows, floor, mdl_factor, min_frames, phone_set)
    mean, variance = _estimate(forest, contexts, rows, floor, phone_set)
    states = HmmStates(mean, variance, torch.full((forest.leaves,), _FIRST_STAY))
    log_bigram = _log_bigram(data, min_pairs, len(phone_set))
    recognizer = GmmRecognizer(options, forest, states, log_bigram, phone_set)
    log.info("%d tied states in %d models", forest.leaves, len(recognizer.loop.centre))
    chains = Mapped(lambda pair: recognizer.chain(run.features(pair[0]), pair[1].phones), data)
    BaumWelch(states, chains, mixtures, floor).fit(run, "triphones")
    run.parts["recognizer"] = recognizer.to_part()


def train_synthesizer(
    run: Run, duration_mdl_factor: float, min_phones: int, restore_variance: bool
) -> None:
    """A stage that adds ``hmm``: whole spectra and durations for the recogniser's tied states.

    Args:
        run: Has a GMM ``recognizer``, which aligns the ``train`` and ``adapt`` splits again.
        duration_mdl_factor: More gives fewer duration densities.
        min_phones: The least that a duration density is trained on.
        restore_variance: Whether the voice restores global variance, which the paper does not.
    """
    if "recognizer" not in run.parts:
        raise VlbrError("synthesizer=hmm needs recognizer=gmm as an earlier stage")
    recognizer = GmmRecognizer.from_part(run.parts["recognizer"])
    sums, spreads, phone_set = _TriphoneSums(), [], recognizer.phone_set
    for data in chunks(_training_data(run), _CHUNK):
        pairs = [(run.features(utterance), alignment) for utterance, alignment in data]
        chains = [recognizer.chain(features, alignment.phones) for features, alignment in pairs]
        paths = force_align(recognizer.states, chains)
        for (features, alignment), path in zip(pairs, paths, strict=True):
            frames = path.durations
            sums.add(
                alignment,
                spectrum=_state_sums(ops.deltas(features.mcep[None])[0], frames),
                voicing=_state_sums((features.f0 > 0)[:, None], frames),
                duration=_powers(frames)[:, None],
            )
            speech = (torch.tensor(alignment.phones) != PAUSE).repeat_interleave(frames.sum(1))
            spreads.append(global_variance(features.mcep, speech))

    forest, contexts, rows = recognizer.forest, sums.contexts, sums["spectrum"]
    voiced = _estimate(forest, contexts, sums["voicing"], torch.zeros(()), phone_set)[0][:, 0]
    mean, variance = _estimate(forest, contexts, rows, _floor(rows), phone_set)
    spectrum = Stream(forest, Gaussians(mean, variance, voiced))

    rows, floor = sums["duration"], torch.tensor(_DURATION_FLOOR)
    forest = _grow(contexts, rows, floor, duration_mdl_factor, min_phones, phone_set)
    mean, variance = _estimate(forest, contexts, rows, floor, phone_set)
    durations = Stream(forest, Gaussians(mean, variance, torch.ones(forest.leaves)))
    log.info("%d duration densities", forest.leaves)

    target = torch.stack(spreads).mean(0) * restore_variance
    synthesizer = HmmSynthesizer(spectrum, durations, run.analyzer.hop, target, phone_set)
    run.parts["hmm"] = synthesizer.to_part()


class _TriphoneSums:
    """Statistics added up for each triphone that was said, so they do not grow with the corpus."""

    def __init__(self) -> None:
        self._places: dict[tuple[int, ...], int] = {}
        self._sums: dict[str, Tensor] = {}

    def add(self, alignment: Alignment, **rows: Tensor) -> None:
        """Add named statistics ``(N, ...)`` of an utterance's N phones."""
        said = map(tuple, triphones(alignment.phones).tolist())
        index = torch.tensor(
            [self._places.setdefault(triphone, len(self._places)) for triphone in said]
        )
        for name, values in rows.items():
            sums = self._sums.get(name, values[:0])
            if len(sums) < len(self._places):
                sums = torch.cat([sums, sums.new_zeros(len(self._places), *sums.shape[1:])])
            self._sums[name] = sums.index_add_(0, index, values)

    @property
    def contexts(self) -> Tensor:
        """``(C, 3)``"""
        return torch.tensor(list(self._places))

    def __getitem__(self, name: str) -> Tensor:
        return self._sums[name][: len(self._places)]


def _training_data(run: Run) -> Sequence[tuple[Utterance, Alignment]]:
    if data := aligned(run, "train", "adapt"):
        return data
    raise VlbrError(f"{run.folder}: no training utterance has an alignment")


def _powers(x: Tensor) -> Tensor:
    """``(N, D)`` to the rows ``[1, x, x²]`` that trees are grown from."""
    x = x.double()
    return torch.cat([torch.ones_like(x[:, :1]), x, x.square()], 1)


def _state_sums(x: Tensor, frames: Tensor) -> Tensor:
    """Add up the `_powers` of ``(T, D)`` over states that last ``frames (N, STATES)``."""
    sums = pool(_powers(x), torch.repeat_interleave(frames.flatten()), frames.numel())
    return sums.view(len(frames), STATES, -1)


def _moments(rows: Tensor) -> tuple[Tensor, Tensor]:
    mean, square = (rows[..., 1:] / rows[..., :1]).chunk(2, -1)
    return mean, square - mean.square()


def _floor(rows: Tensor) -> Tensor:
    return (_VARIANCE_FLOOR * _moments(rows.sum((0, 1)))[1]).clamp(min=1e-8)


def _grow(
    contexts: Tensor, rows: Tensor, floor: Tensor, factor: float, least: float, phone_set: PhoneSet
) -> Forest:
    """K trees for each phone, from statistics ``(N, K, ...)`` of distinct triphones ``(N, 3)``."""
    trees, score = [], gaussian_score(floor)
    for phone in range(len(phone_set)):
        own = contexts[:, 1] == phone
        said = answers(contexts[own], phone_set)
        for sums in rows[own].unbind(1):
            threshold = mdl_threshold(sums, factor)
            trees.append(grow_tree(said, sums, score, threshold=threshold, min_occupancy=least))
    return Forest.join(trees)


def _estimate(
    forest: Forest, contexts: Tensor, rows: Tensor, floor: Tensor, phone_set: PhoneSet
) -> tuple[Tensor, Tensor]:
    """Each leaf's mean and variance. A leaf with no data is like all the data together."""
    rows = rows.flatten(0, 1)
    sums = pool(rows, tied(forest, contexts, phone_set).flatten(), forest.leaves)
    mean, variance = _moments(sums.where(sums[:, :1] > 0, rows.sum(0)))
    return mean.float(), variance.maximum(floor).float()


def _log_bigram(data: Sequence[tuple[Utterance, Alignment]], min_pairs: int, phones: int) -> Tensor:
    """``(P, P)`` with the paper's pair constraints. Any phone that was said can meet a pause."""
    counts = torch.zeros(phones, phones)
    for _, alignment in data:
        _, first, second = triphones(alignment.phones)[:-1].T
        counts.index_put_((first, second), torch.ones(()), accumulate=True)
    said = (counts.sum(0) + counts.sum(1) > 0).float()
    counts[counts < min_pairs] = 0
    counts[PAUSE] += said
    counts[:, PAUSE] += said
    counts[PAUSE, PAUSE] = 0
    return (counts / counts.sum(1, keepdim=True).clamp(min=1)).log()
