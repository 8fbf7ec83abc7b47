"""The aligner: from recordings and plain transcripts to phone times, with no labels.

Monophones start flat and are trained by Baum-Welch on each speaker's shortest utterances. They
then align every utterance of the run.
"""

import logging
import math
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from statistics import fmean, median
from typing import Any, NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

from vlbr_torch import ops
from vlbr_torch.audio.framing import SAMPLE_RATE
from vlbr_torch.errors import VlbrError
from vlbr_torch.models.hmm.gmm.chains import Chain, batches, force_align
from vlbr_torch.models.hmm.gmm.states import STATES, HmmStates
from vlbr_torch.phonetics.alignment import Alignment, read_alignments, write_alignments
from vlbr_torch.phonetics.language import Language, load_language
from vlbr_torch.phonetics.phones import ENGLISH, PAUSE
from vlbr_torch.phonetics.phones_file import read_phones
from vlbr_torch.phonetics.transcript import Transcript
from vlbr_torch.training.config.stage import ALIGNMENTS, Traits
from vlbr_torch.training.data.corpora import Utterance
from vlbr_torch.training.data.lazy import Mapped, chunks
from vlbr_torch.training.data.skips import check_skipped
from vlbr_torch.training.hmm.align.baum_welch import BaumWelch
from vlbr_torch.training.hmm.align.checks import check_words, order_trials
from vlbr_torch.training.run import Run

log = logging.getLogger(__name__)

#: The parts that the aligner adds, if it is given phones or a lexicon.
LANGUAGE_PARTS = ("phones", "lexicon")

_HOP = 160  # whatever the run's features have, the aligner takes a frame every 10 ms
_CEPSTRA = 13
_LIMIT = 5.0  # standard deviations; digital silence lies far beyond
_VARIANCE_FLOOR = 0.01
_QUIET_SHARE = 0.1
_GOOD_MISFIT = 1.0  # nats a frame; a corpus that fits better than this does not raise the bar
_POOR_MISFIT = 2.0  # and one that fits worse than this does not lower it further
_UNSEEN_FACTOR = 2.0  # the most by which held-out speech may typically fit worse than the rest
_CHUNK = 256  # utterances that are sorted into batches together
_MAX_CELLS = 100_000_000  # frames × states; some two and a half minutes of speech
_TRUSTING = 10.0  # from this max_misfit on, the transcripts are not judged as a whole
#: Shares of `order_trials` won: enough at first sight, and the least after cross-validation.
_CLEAR_WINS, _LEAST_WINS = 0.8, 0.65
_FEWEST_JUDGED, _MOST_JUDGED = 20, 200  # utterances
_FOLDS = 4


def _check_phones(
    run: Run, phones: str | None = None, lexicon: str | None = None, **_: Any
) -> None:
    if phones and not lexicon:
        raise VlbrError("align.phones needs align.lexicon, since only English words can be guessed")


@Traits(leaves=[ALIGNMENTS], shared=True, check=_check_phones)
def align(
    run: Run,
    seconds: float,
    flat_start: int,
    mixtures: Sequence[int],
    pause_cost: float,
    max_misfit: float,
    lexicon: str | None = None,
    frames_per_gaussian: float = 60,
    phones: str | None = None,
) -> None:
    """A stage that aligns all of the run's utterances, for `aligned` and `load_alignments`.

    Args:
        run: Its ``train`` and ``adapt`` splits train the aligner.
        seconds: How much of them to train on.
        flat_start: Iterations with single Gaussians, on the shorter half of those utterances.
        mixtures: For each further iteration, the number of Gaussians in a state.
        pause_cost: Nats that a pause between words must gain, lest it take a stop's closure.
        max_misfit: Drop an utterance that fits this many times worse than the median one, whose
            misfit counts as 1 to 2 nats a frame. At 10 or more, transcripts that fit no better
            than chance do not stop the run.
        lexicon: A file of pronunciations. In English they go before CMUdict's.
        frames_per_gaussian: The ``mixtures`` stop growing where a Gaussian would get fewer frames,
            on average. It would then fit only the speech that it was trained on.
        phones: A file of the phones of another language, for which ``lexicon`` has all the words.
    """
    language = _add_language(run, phones, lexicon)
    corpus, phone_set = _Corpus(run, language), language.phone_set
    corpus.check_skipped()
    subset = _shortest(corpus.training, seconds * SAMPLE_RATE / run.analyzer.hop)
    chains = list(map(corpus.chain, subset))
    if not chains:
        raise VlbrError(_why_nothing_trains(run))
    floor = torch.tensor(_VARIANCE_FLOOR)

    def start_flat(name: str, training: Sequence[Chain]) -> HmmStates:
        model = _flat_model(torch.cat([chain.observations for chain in chains]), len(phone_set))
        BaumWelch(model, training, [1] * flat_start, floor, pause_cost).fit(run, name)
        return model

    half = (len(chains) + 1) // 2
    model = start_flat("flat-start", chains[:half])
    if len(chains) >= _FEWEST_JUDGED and max_misfit < _TRUSTING:
        trials = order_trials(model, chains[half:][:_MOST_JUDGED], pause_cost)
        if sum(trials) < _CLEAR_WINS * len(trials):
            _cross_validate(run, chains, start_flat, pause_cost)
    mixtures = _affordable(mixtures, chains, frames_per_gaussian, len(phone_set))
    BaumWelch(model, chains, mixtures, floor, pause_cost).fit(run, "monophones")

    misfits: list[float] = []
    with tempfile.TemporaryDirectory(dir=run.corpus.cache) as scratch:
        alignments = _align_all(model, corpus, pause_cost, misfits)
        write_alignments(Path(scratch, ALIGNMENTS), alignments, phone_set)
        limits = _misfit_limits(misfits, len(corpus.training), max_misfit)
        kept = []
        for (utterance, _, _), misfit, limit in zip(corpus.items, misfits, limits, strict=True):
            if misfit <= limit:
                kept.append(_key(utterance))
            else:
                corpus.skip(utterance, "the recording does not fit its transcript")
        corpus.check_skipped()
        log.info("aligned %d utterances", len(kept))
        if run.is_writer:
            found = read_alignments(Path(scratch, ALIGNMENTS), phone_set)
            write_alignments(
                run.folder / ALIGNMENTS, ((key, found[key]) for key in kept), phone_set
            )


def load_alignments(run: Run) -> Mapping[str, Alignment]:
    """What `align` found, by ``speaker/id``, in frames of the run's features."""
    if not (run.folder / ALIGNMENTS).is_file():
        raise VlbrError(f"{run.folder}: no alignments yet; list the stage 'align' before this one")
    return read_alignments(run.folder / ALIGNMENTS, run.phone_set)


def alignment_finder(run: Run) -> Callable[[Utterance], Alignment | None]:
    """A function, fit for worker processes, that gives an utterance's alignment if it has one."""
    return partial(_find, load_alignments(run))


def aligned(run: Run, *splits: str) -> Mapped[Utterance, tuple[Utterance, Alignment]]:
    """The utterances of these splits that could be aligned, each with its alignment."""
    found = load_alignments(run)
    kept = [utterance for utterance in run.utterances(*splits) if _key(utterance) in found]
    return Mapped(lambda utterance: (utterance, found[_key(utterance)]), kept)


def _add_language(run: Run, phones: str | None, lexicon: str | None) -> Language:
    """Read the user's files into the model. One that the run started from keeps its phones."""
    phone_set = read_phones(phones) if phones else run.phone_set
    if run.base and phone_set != run.phone_set:
        raise VlbrError(f"align.phones: {run.base.name} has other phones, and cannot change them")
    language = load_language(phone_set, run.parts.get("lexicon"), lexicon)
    if phone_set != ENGLISH:
        run.parts["phones"] = phone_set.to_part()
    if language.entries:
        run.parts["lexicon"] = language.to_part()
    return language


def _find(found: Mapping[str, Alignment], utterance: Utterance) -> Alignment | None:
    return found.get(_key(utterance))


def _key(utterance: Utterance) -> str:
    return f"{utterance.speaker}/{utterance.id}"


def _affordable(
    mixtures: Sequence[int], chains: Sequence[Chain], least_frames: float, phones: int
) -> list[int]:
    """The schedule, held at the largest mixture that the training speech can support."""
    frames = sum(len(chain.observations) for chain in chains)
    per_state = frames / (phones * STATES)
    most = max((size for size in mixtures if size * least_frames <= per_state), default=1)
    if most < max(mixtures, default=1):
        log.info("align.mixtures: there is speech enough for %d in a state", most)
    return [min(size, most) for size in mixtures]


def _misfit_limits(misfits: Sequence[float], training: int, max_misfit: float) -> list[float]:
    """The most that each utterance may misfit. The first ``training`` are not held out.

    Models of a small corpus fit held-out speech worse, so that is also judged by its own median.
    """
    typical, held_out = min(max(_GOOD_MISFIT, median(misfits)), _POOR_MISFIT), misfits[training:]
    unseen = min(max(typical, median(held_out or [typical])), _UNSEEN_FACTOR * typical)
    return [max_misfit * typical] * training + [max_misfit * unseen] * len(held_out)


def _why_nothing_trains(run: Run) -> str:
    message = f"{run.config['data']['root']}: no training recording can be aligned"
    if tests := run.utterances("test"):
        message += f"; {len(tests)} are of the test split, which never trains"
    return message


def _cross_validate(
    run: Run,
    chains: Sequence[Chain],
    start_flat: Callable[[str, Sequence[Chain]], HmmStates],
    pause_cost: float,
) -> None:
    """Refuse transcripts that fit hardly better than chance, on models that have not seen them."""
    trials = []
    for fold in range(_FOLDS):
        others = [chain for index, chain in enumerate(chains) if index % _FOLDS != fold]
        model = start_flat(f"fold-{fold + 1}", others)
        trials += order_trials(model, chains[fold::_FOLDS][:_MOST_JUDGED], pause_cost)
    if (wins := fmean(trials)) < _LEAST_WINS:
        raise VlbrError(
            f"{run.config['data']['root']}: the transcripts do not fit the recordings: their words "
            f"fit better than in a wrong order only {wins:.0%} of the time, and chance is 50%; "
            "see that each text is its recording's, add recordings if the voices are many, or go "
            f"on all the same with align.max_misfit={_TRUSTING:g}"
        )


class _Item(NamedTuple):
    utterance: Utterance
    frames: int  # of the run's features
    phones: int


class _Corpus:
    """The utterances that can be aligned, with cepstra normalised for each speaker."""

    def __init__(self, run: Run, language: Language) -> None:
        self.run = run
        self.stride = _HOP // run.analyzer.hop
        self._language = language
        self._skipped: dict[Utterance, str] = {}
        splits = "train", "adapt", "valid", "test"
        for source, utterances in _by_source(run, run.corpus.listed(*splits)).items():
            check_words(source, [utterance.text for utterance in utterances], language)
        self._sources = _by_source(run, run.utterances(*splits))
        self._moments: dict[str, Tensor] = {}
        self.training = self._read(run.utterances("train", "adapt"))
        known = dict(self._moments)
        self.items = self.training + self._read(run.utterances("valid", "test"))
        self._moments |= known  # held-out recordings have no say in training

    def skip(self, utterance: Utterance, cause: object) -> None:
        self._skipped[utterance] = f"{utterance.path}: {cause}"
        log.warning("skipped %s", self._skipped[utterance])

    def check_skipped(self) -> None:
        for source, utterances in self._sources.items():
            causes = [self._skipped[one] for one in utterances if one in self._skipped]
            check_skipped(source, causes, len(utterances))

    def chain(self, item: _Item) -> Chain:
        count, first, second = self._moments[item.utterance.speaker]
        mean = first / count
        deviation = (second / count - mean.square()).clamp(min=1e-8).sqrt()
        observations = self._observe(self.run.features(item.utterance).mcep)
        normalised = (observations - mean.float()) / deviation.float()
        phones = torch.tensor(self.transcript(item.utterance).phones)
        states = phones[:, None] * STATES + torch.arange(STATES)
        return Chain(normalised.clamp_(-_LIMIT, _LIMIT), states, phones == PAUSE)

    def transcript(self, utterance: Utterance) -> Transcript:
        return Transcript.from_text(utterance.text, self._language)

    def size(self, item: _Item) -> tuple[int, int]:
        return math.ceil(item.frames / self.stride), STATES * item.phones

    def _observe(self, mcep: Tensor) -> Tensor:
        return ops.deltas(mcep[None, :: self.stride, :_CEPSTRA])[0]

    def _read(self, utterances: list[Utterance]) -> list[_Item]:
        items = []
        transcribed = [utterance for utterance in utterances if utterance.text]
        for utterance in tqdm(transcribed, "reading transcripts", mininterval=2, delay=2):
            mcep = self.run.features(utterance).mcep
            try:
                transcript = self.transcript(utterance)
                item = _Item(utterance, len(mcep), len(transcript.phones))
                frames, states = self.size(item)
                if frames < STATES * sum(phone != PAUSE for phone in transcript.phones):
                    raise VlbrError("the recording is too short for its transcript")
                if frames * states > _MAX_CELLS:
                    raise VlbrError("too long to align; cut it into sentences")
            except VlbrError as error:
                self.skip(utterance, error)
                continue
            x = self._observe(mcep).double()
            moments = torch.stack([x.new_full(x.shape[1:], len(x)), x.sum(0), x.square().sum(0)])
            self._moments[utterance.speaker] = self._moments.get(utterance.speaker, 0) + moments
            items.append(item)
        return items


def _by_source(run: Run, utterances: Iterable[Utterance]) -> dict[str, list[Utterance]]:
    """The transcribed utterances by their corpus's path, so that no corpus hides among others."""
    sources = defaultdict(list)
    for utterance in utterances:
        if utterance.text:
            path = Path(run.corpus.settings.root, run.corpus.source(utterance).path)
            sources[str(path)].append(utterance)
    return sources


def _shortest(items: list[_Item], frames: float) -> list[_Item]:
    """About that many frames, taken evenly from the speakers, each one's shortest first."""
    spoken: dict[str, int] = defaultdict(int)
    ranked = []
    for item in sorted(items, key=lambda item: item.frames):
        ranked.append((spoken[item.utterance.speaker], item))
        spoken[item.utterance.speaker] += item.frames
    chosen = []
    for _, item in sorted(ranked, key=lambda pair: pair[0]):
        if frames <= 0:
            break
        chosen.append(item)
        frames -= item.frames
    return sorted(chosen, key=lambda item: item.frames)


def _flat_model(observations: Tensor, phones: int) -> HmmStates:
    """Every phone is like all the speech ``(T, D)``, and the pause like its quietest frames."""
    quiet = observations[observations[:, 0].argsort()[: 2 + int(_QUIET_SHARE * len(observations))]]
    is_pause = (torch.arange(phones * STATES) // STATES == PAUSE)[:, None]
    mean = torch.where(is_pause, quiet.mean(0), observations.mean(0))
    variance = torch.where(is_pause, quiet.var(0), observations.var(0)).clamp(min=_VARIANCE_FLOOR)
    return HmmStates(mean, variance, torch.where(is_pause[:, 0], 0.9, 0.6))


def _align_all(
    model: HmmStates, corpus: _Corpus, pause_cost: float, misfits: list[float]
) -> Iterator[tuple[str, Alignment]]:
    """Each item's key and alignment, in order. Its misfit is added to ``misfits``."""
    for items in tqdm(list(chunks(corpus.items, _CHUNK)), "aligning", mininterval=2, delay=2):
        found = _align(model, corpus, items, pause_cost)
        for index, item in enumerate(items):
            misfits.append(found[index][1])
            yield _key(item.utterance), found[index][0]


def _align(
    model: HmmStates, corpus: _Corpus, items: Sequence[_Item], pause_cost: float
) -> dict[int, tuple[Alignment, float]]:
    """Each item's alignment and misfit, by its position. Under DDP the ranks share the work."""
    groups = batches(list(map(corpus.size, items)))
    shared = torch.distributed.is_initialized()
    if shared:
        groups = groups[torch.distributed.get_rank() :: torch.distributed.get_world_size()]
    found = {}
    for group in groups:
        chains = [corpus.chain(items[index]) for index in group]
        for index, path in zip(group, force_align(model, chains, pause_cost), strict=True):
            utterance, frames, _ = items[index]
            ends = (path.durations.flatten().cumsum(0) * corpus.stride).clamp(max=frames)
            durations = ends.diff(prepend=ends.new_zeros(1)).view(-1, STATES)
            alignment = corpus.transcript(utterance).alignment(durations, corpus.run.analyzer.hop)
            found[index] = alignment, path.misfit
    if shared:
        shares = [found] * torch.distributed.get_world_size()
        torch.distributed.all_gather_object(shares, found)
        found = {index: result for share in shares for index, result in share.items()}
    return found
