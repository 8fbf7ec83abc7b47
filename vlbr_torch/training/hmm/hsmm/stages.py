"""The stages that make an HSMM voice: monophones, an average voice, and its adaptation."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, Literal

from vlbr_torch.errors import VlbrError
from vlbr_torch.io.storage import Part
from vlbr_torch.models.hmm.gaussians import Gaussians, Moments, estimate
from vlbr_torch.models.hmm.hsmm.adaptation import cmllr, mllr, regression_classes
from vlbr_torch.models.hmm.hsmm.voice import EMITTED, WINDOWS, HsmmVoice
from vlbr_torch.phonetics.alignment import read_alignments, write_alignments
from vlbr_torch.phonetics.contexts import ContextSet
from vlbr_torch.prosody.labels import SyllableCodebook
from vlbr_torch.training.config.stage import ALIGNMENTS, Traits
from vlbr_torch.training.hmm.align.aligner import LANGUAGE_PARTS, aligned
from vlbr_torch.training.hmm.hsmm.annotations import ContextSettings
from vlbr_torch.training.hmm.hsmm.label_checks import (
    check_label_files_exist,
    check_questions,
    check_standard_format,
    label_path,
    read_fitting_labels,
    speaker_folders,
)
from vlbr_torch.training.hmm.hsmm.reestimation import Reestimation
from vlbr_torch.training.hmm.hsmm.segments import Segments, label_examples
from vlbr_torch.training.hmm.hsmm.tying import NO_PRIOR, tie, variance_floors
from vlbr_torch.training.hmm.syllables import (
    Split,
    speaker_codebooks,
    speaker_counts,
    spoken_by,
    voice_speaker,
)
from vlbr_torch.training.run import Run, include

log = logging.getLogger(__name__)


@Traits(recordings=False, trainer=False, copies=True, leaves=[ALIGNMENTS])
def borrow(run: Run, source: str, part: str) -> None:
    """A stage that takes the alignments and one part of the finished run in folder ``source``."""
    model = Path(source, "model")
    language = [name for name in LANGUAGE_PARTS if name in run.load(model).parts]
    include(run, {name: f"{model}:{name}" for name in (part, *language)})
    if run.is_writer:
        alignments = read_alignments(Path(source, ALIGNMENTS), run.phone_set)
        write_alignments(run.folder / ALIGNMENTS, alignments, run.phone_set)


def _check_features(run: Run, **_: Any) -> None:
    if not run.analyzer.bands:
        raise VlbrError("an HSMM voice needs aperiodicity: train it with features=mixed")


def _check_average_voice(
    run: Run, context: ContextSettings, label_folders: Mapping[str, str] | None = None, **_: Any
) -> None:
    _check_features(run)
    if not speaker_counts(run, "train"):
        raise VlbrError(f"{run.corpus.settings.root}: no transcribed speech is in the train split")
    folders = speaker_folders(run, label_folders)
    if context.build().from_text:
        check_label_files_exist(run, folders)


def _check_adaptation(
    run: Run,
    speaker: str | None,
    splits: Sequence[Split] | None,
    needs_test: bool = False,
    **options: Any,
) -> None:
    Adaptation(**{field.name: options[field.name] for field in fields(Adaptation)})
    speaker = voice_speaker(run, speaker)
    if splits is not None and speaker not in speaker_counts(run, *splits):
        raise VlbrError(
            f"synthesizer.splits: nothing by {speaker} is in {'+'.join(splits) or 'no split'}; "
            "name recordings with data.adapt, or give synthesizer.splits=[train]"
        )
    if needs_test and speaker not in speaker_counts(run, "test"):
        raise VlbrError(
            f"{run.corpus.settings.root}: nothing by {speaker} is in the test split, so the voice "
            "could not be measured; add recordings, or name some with data.test"
        )


@Traits(shared=True, check=_check_features)
def train_monophones(run: Run, iterations: int, every: int) -> None:
    """A stage that adds ``monophones``, trained on one in ``every`` training utterances.

    They know no context, so all the context sets can start from them.
    """
    contexts = ContextSet.from_factors("monophone", ["phone"], phone_set=run.phone_set)
    utterances = spoken_by(run, None, "train")[::every]
    segments = Segments(label_examples(run, utterances, contexts, {}), run.corpus.cache)
    segments.normalize_speakers()
    voice = tie(segments, contexts, run.analyzer.hop, None, mdl_factor=0.0, min_phones=1)
    _reestimate(run, "hsmm-monophones", voice, segments, iterations)
    run.parts["monophones"] = voice.to_part()


@Traits(check=_check_average_voice)
def train_average_voice(
    run: Run,
    context: ContextSettings,
    mdl_factor: float,
    min_phones: int,
    max_leaves: Mapping[Literal["mcep", "log_f0", "aperiodicity", "duration"], int],
    iterations: int,
    label_folders: Mapping[str, str] | None = None,
) -> None:
    """A stage that adds ``average``, the voice of all the speakers of the training split.

    For the options, see `tie` and `label_examples`.
    """
    contexts = context.build(run.phone_set)
    if contexts.from_text:
        _check_label_files(run, speaker_folders(run, label_folders), bool(context.factors))
    utterances = spoken_by(run, None, "train")
    codebooks = speaker_codebooks(run, utterances) if contexts.uses_syllable_labels else {}
    examples = label_examples(run, utterances, contexts, codebooks, label_folders)
    segments = Segments(examples, run.corpus.cache)
    if context.question_file:
        check_questions(context.question_file, segments.labels)
    segments.normalize_speakers()
    aligner = HsmmVoice.from_part(_earlier(run, "monophones"))
    limits = {str(stream): most for stream, most in max_leaves.items()}
    voice = tie(segments, contexts, aligner.hop, aligner, mdl_factor, min_phones, limits)
    _reestimate(run, "hsmm-average", voice, segments, iterations)
    run.parts["average"] = voice.to_part()


def _check_label_files(run: Run, folders: Mapping[str, Path], for_factors: bool) -> None:
    """The files of every split, so that a bad one is named before the long training."""
    if not folders:
        return
    for utterance, alignment in aligned(run, "train", "adapt", "valid", "test"):
        if utterance.speaker in folders and (path := label_path(folders, utterance)).exists():
            labels = read_fitting_labels(path, alignment, run.phone_set)
            if for_factors:
                check_standard_format(path, labels)


def _reestimate(run: Run, name: str, voice: HsmmVoice, segments: Segments, iterations: int) -> None:
    floors = variance_floors(segments)

    def update(stream: str, moments: Moments) -> Gaussians:
        return estimate(moments, voice.streams[stream].gaussians, NO_PRIOR, floors[stream])

    Reestimation(voice, segments, update).fit(run, name, iterations)


@Traits(check=_check_adaptation)
def adapt_voice(
    run: Run,
    speaker: str | None,
    splits: Sequence[Split] | None,
    iterations: int,
    transforms: Sequence[Literal["cmllr", "mllr"]],
    class_frames: float,
    max_classes: int,
    transform_prior: float,
    map_prior: float,
    label_folders: Mapping[str, str] | None = None,
    needs_test: bool = False,
) -> None:
    """A stage that adds ``hsmm``: the average voice, adapted to one speaker's ``splits``.

    Each iteration aligns the states with the voice so far, and adapts the average voice afresh.
    The options from ``transforms`` to ``map_prior`` are those of `Adaptation`. With no
    ``splits``, it takes the speaker's adaptation split if there is one, or else the training split.
    ``needs_test`` stops the run before its first stage if none of the test split is the speaker's.
    """
    adaptation = Adaptation(transforms, class_frames, max_classes, transform_prior, map_prior)
    average, voice = (HsmmVoice.from_part(_earlier(run, "average")) for _ in range(2))
    speaker = voice_speaker(run, speaker)
    splits = splits or ["adapt" if speaker in speaker_counts(run, "adapt") else "train"]
    log.info("adapting to %s, on the split %s", speaker, "+".join(splits))
    utterances = spoken_by(run, speaker, *splits)
    codebook = SyllableCodebook.from_part(_earlier(run, "syllables"))
    codebooks = {utterance.speaker: codebook for utterance in utterances.items}
    examples = label_examples(run, utterances, voice.contexts, codebooks, label_folders)
    segments = Segments(examples, run.corpus.cache)
    floors = variance_floors(segments)

    def update(stream: str, moments: Moments) -> Gaussians:
        start = average.streams[stream].to(moments.count.device).gaussians
        transformed = adaptation.transform(stream, start, moments)
        return estimate(moments, transformed, adaptation.map_prior, floors[stream])

    module = Reestimation(voice, segments, update, scatter="cmllr" in adaptation.transforms)
    module.fit(run, "hsmm-adaptation", iterations)
    voice.global_variance = segments.global_variance
    part = voice.to_part()
    run.parts["hsmm"] = replace(part, config=part.config | {"speaker": speaker})


@dataclass(frozen=True)
class Adaptation:
    """How an average voice moves towards a speaker.

    Attributes:
        transforms: ``cmllr`` and ``mllr``, in the order in which they apply. Durations take no
            CMLLR, which would need the joint posterior of a phone's five durations.
        class_frames: The least data of a regression class, for each column of its transform.
        max_classes: The most regression classes of a stream.
        transform_prior: Frames for each leaf that hold a transform to the identity.
        map_prior: Frames that the transformed voice is worth in the closing MAP estimate.
    """

    transforms: Sequence[str]
    class_frames: float
    max_classes: int
    transform_prior: float
    map_prior: float

    def __post_init__(self) -> None:
        if not set(self.transforms) <= {"cmllr", "mllr"}:
            raise VlbrError("the transforms of an adaptation are cmllr and mllr")
        if min(self.transform_prior, self.map_prior) <= 0:
            raise VlbrError("the priors of an adaptation must be worth more than zero frames")

    def transform(self, stream: str, gaussians: Gaussians, moments: Moments) -> Gaussians:
        """Apply the linear transforms to the leaves of one stream."""
        blocks = WINDOWS if stream in EMITTED else 1
        least = self.class_frames * (gaussians.mean.shape[1] // blocks + 1)
        classes = regression_classes(gaussians, moments.count, least, self.max_classes)
        scores = {"average voice": moments.log_likelihood(gaussians)}
        for kind in self.transforms:
            steadied = moments.with_prior(gaussians, self.transform_prior)
            if kind == "mllr":
                gaussians = mllr(gaussians, steadied, classes, blocks)
            elif stream in EMITTED:
                gaussians = cmllr(gaussians, steadied, classes)
            scores[kind] = moments.log_likelihood(gaussians)
        steps = ", ".join(
            f"{step} {score / moments.count.sum():.2f}" for step, score in scores.items()
        )
        log.info("%s, %d classes, mean log-likelihood: %s", stream, classes.max() + 1, steps)
        return gaussians


def _earlier(run: Run, part: str) -> Part:
    if part not in run.parts:
        raise VlbrError(f"{run.folder}: an earlier stage must make the part {part}")
    return run.parts[part]
