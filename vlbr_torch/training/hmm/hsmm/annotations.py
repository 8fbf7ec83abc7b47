"""The stage that writes a run's alignments for Praat and for HTS."""

from collections.abc import Sequence
from dataclasses import dataclass

from vlbr_torch.phonetics.contexts import ContextSet
from vlbr_torch.phonetics.hts_labels import write_labels
from vlbr_torch.phonetics.phones import ENGLISH, PhoneSet
from vlbr_torch.phonetics.questions import write_questions
from vlbr_torch.phonetics.textgrid import write_textgrid
from vlbr_torch.training.config.stage import Traits
from vlbr_torch.training.hmm.hsmm.label_checks import check_questions
from vlbr_torch.training.hmm.hsmm.segments import label_examples
from vlbr_torch.training.hmm.syllables import speaker_codebooks, spoken_by
from vlbr_torch.training.run import Run


@dataclass(frozen=True)
class ContextSettings:
    """A file of ``conf/context``: the arguments of `ContextSet.from_factors`."""

    name: str
    factors: Sequence[str] = ()
    question_file: str | None = None

    def __post_init__(self) -> None:
        self.build()

    def build(self, phone_set: PhoneSet = ENGLISH) -> ContextSet:
        """The set itself, for these phones."""
        return ContextSet.from_factors(self.name, self.factors, self.question_file, phone_set)


@Traits(trainer=False, leaves=["annotations"])
def write_annotations(run: Run, context: ContextSettings) -> None:
    """Write ``annotations/SPEAKER/ID.TextGrid`` and ``ID.lab``, and the set's ``questions.hed``."""
    if not run.is_writer:
        return
    contexts, folder = context.build(run.phone_set), run.folder / "annotations"
    utterances = spoken_by(run, None, "train", "adapt", "valid", "test")
    codebooks = speaker_codebooks(run, utterances) if contexts.uses_syllable_labels else {}
    if context.question_file:
        labelled = label_examples(run, utterances, contexts, codebooks)
        labels = (label for example in labelled for label in example.labels.labels)
        check_questions(context.question_file, labels)
    examples = label_examples(run, utterances, contexts, codebooks)
    for (utterance, found), example in zip(utterances, examples, strict=True):
        stem = folder / utterance.speaker / utterance.id
        write_labels(f"{stem}.lab", example.labels, force=True)
        timing = found.phones, found.durations, found.hop, found.words
        samples = run.corpus.place(utterance).samples
        write_textgrid(
            f"{stem}.TextGrid", *timing, force=True, samples=samples, phone_set=contexts.phone_set
        )
    write_questions(folder / "questions.hed", contexts.questions, force=True)
