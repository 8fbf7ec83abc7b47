"""The stage that measures a speaker's codebook of syllable labels."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Literal

from vlbr_torch.errors import VlbrError
from vlbr_torch.phonetics.alignment import Alignment
from vlbr_torch.prosody.labels import SyllableCodebook
from vlbr_torch.training.config.stage import Traits
from vlbr_torch.training.data.corpora import Utterance
from vlbr_torch.training.data.lazy import Mapped
from vlbr_torch.training.hmm.align.aligner import aligned
from vlbr_torch.training.run import Run

Aligned = tuple[Utterance, Alignment]
Split = Literal["train", "adapt", "valid", "test"]


@Traits(trainer=False)
def fit_codebook(run: Run, speaker: str | None = None) -> None:
    """A stage that adds the part ``syllables``, from one speaker's training data or from all."""
    examples = spoken_by(run, speaker, "train", "adapt")
    run.parts["syllables"] = _codebook(run, examples).to_part()


def speaker_codebooks(
    run: Run, examples: Mapped[Utterance, Aligned]
) -> dict[str, SyllableCodebook]:
    """A codebook for each speaker of these utterances."""
    own = defaultdict(list)
    for each in examples.items:
        own[each.speaker].append(each)
    return {speaker: _codebook(run, map(examples.function, own[speaker])) for speaker in own}


def _codebook(run: Run, examples: Iterable[Aligned]) -> SyllableCodebook:
    return SyllableCodebook.fit(
        (found.phones, found.durations, found.hop, run.features(each)) for each, found in examples
    )


def spoken_by(run: Run, speaker: str | None, *splits: str) -> Mapped[Utterance, Aligned]:
    """The aligned utterances of ``speaker`` in these splits; everyone's if that is None."""
    everyone = aligned(run, *splits)
    chosen = everyone.where(lambda each: speaker is None or each.speaker == str(speaker))
    if not chosen:
        others = ", ".join(sorted({each.speaker for each in everyone.items})) or "nobody"
        raise VlbrError(f"nothing by {speaker or 'anyone'} in {'+'.join(splits)}, only by {others}")
    return chosen
