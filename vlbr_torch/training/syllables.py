"""The stage that measures a speaker's codebook of syllable labels."""

from collections.abc import Iterable

from vlbr_torch.errors import VlbrError
from vlbr_torch.prosody.labels import SyllableCodebook
from vlbr_torch.recognizer.alignment import Alignment
from vlbr_torch.training.align import aligned
from vlbr_torch.training.corpora import Utterance
from vlbr_torch.training.run import Run

Aligned = tuple[Utterance, Alignment]


def fit_codebook(run: Run, speaker: str | None = None) -> None:
    """A stage that adds the part ``syllables``, from one speaker's training data or from all."""
    examples = spoken_by(run, speaker, "train", "adapt")
    run.parts["syllables"] = codebook_of(run, examples).to_part()


def codebook_of(run: Run, examples: Iterable[Aligned]) -> SyllableCodebook:
    """The codebook that fits these utterances."""
    return SyllableCodebook.fit(
        (found.phones, found.durations, found.hop, run.features(each)) for each, found in examples
    )


def spoken_by(run: Run, speaker: str | None, *splits: str) -> list[Aligned]:
    """The aligned utterances of ``speaker`` in these splits; everyone's if that is None."""
    everyone = aligned(run, *splits)
    chosen = [pair for pair in everyone if speaker is None or pair[0].speaker == str(speaker)]
    if not chosen:
        others = ", ".join(sorted({each.speaker for each, _ in everyone})) or "nobody"
        raise VlbrError(f"nothing by {speaker or 'anyone'} in {'+'.join(splits)}, only by {others}")
    return chosen
