"""The stage that measures a speaker's codebook of syllable labels."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import Literal

from vlbr_torch.errors import VlbrError, some_of
from vlbr_torch.phonetics.alignment import Alignment
from vlbr_torch.prosody.labels import SyllableCodebook
from vlbr_torch.training.config.stage import Traits
from vlbr_torch.training.data.corpora import Utterance
from vlbr_torch.training.data.lazy import Mapped
from vlbr_torch.training.hmm.align.aligner import aligned
from vlbr_torch.training.run import Run

Aligned = tuple[Utterance, Alignment]
Split = Literal["train", "adapt", "valid", "test"]


def voice_speaker(run: Run, speaker: str | None) -> str:
    """Whose voice a run makes: that of ``speaker``, who must have transcribed training speech.

    None is whoever has the most recordings, preferably in the adaptation and test splits too.
    """
    counts = speaker_counts(run, "train", "adapt")
    if speaker is None and counts:
        adapting, tested = speaker_counts(run, "adapt"), speaker_counts(run, "test")
        return max(counts, key=lambda name: (name in adapting, name in tested, counts[name]))
    if speaker is None or speaker not in counts:
        raise VlbrError(
            f"speaker: nothing by {speaker or 'anyone'} to train on, only by "
            + (some_of(sorted(counts)) or "nobody")
        )
    return speaker


def speaker_counts(run: Run, *splits: str) -> Counter[str]:
    """How many transcribed recordings each speaker has in these splits. No audio is analysed."""
    return Counter(one.speaker for one in run.corpus.listed(*splits) if one.text)


def _check_speaker(run: Run, speaker: str | None = None) -> None:
    voice_speaker(run, speaker)


@Traits(trainer=False, check=_check_speaker)
def fit_codebook(run: Run, speaker: str | None = None) -> None:
    """A stage that adds the part ``syllables``, from the training data of `voice_speaker`."""
    examples = spoken_by(run, voice_speaker(run, speaker), "train", "adapt")
    run.parts["syllables"] = _codebook(run, examples).to_part()


def speaker_codebooks(
    run: Run, examples: Mapped[Utterance, Aligned]
) -> dict[str, SyllableCodebook]:
    """A codebook for each speaker of these utterances."""
    own = defaultdict(list)
    for utterance in examples.items:
        own[utterance.speaker].append(utterance)
    return {speaker: _codebook(run, map(examples.function, own[speaker])) for speaker in own}


def _codebook(run: Run, examples: Iterable[Aligned]) -> SyllableCodebook:
    phone_set = run.phone_set
    return SyllableCodebook.fit(
        (found.phones, found.durations, found.hop, run.features(utterance), phone_set)
        for utterance, found in examples
    )


def spoken_by(run: Run, speaker: str | None, *splits: str) -> Mapped[Utterance, Aligned]:
    """The aligned utterances of ``speaker`` in these splits; everyone's if that is None."""
    everyone = aligned(run, *splits)
    chosen = everyone.where(lambda utterance: speaker is None or utterance.speaker == str(speaker))
    if not chosen:
        others = ", ".join(sorted({utterance.speaker for utterance in everyone.items})) or "nobody"
        raise VlbrError(f"nothing by {speaker or 'anyone'} in {'+'.join(splits)}, only by {others}")
    return chosen
