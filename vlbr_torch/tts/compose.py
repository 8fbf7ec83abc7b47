"""From English text to a message: phones, durations, pitch and loudness."""

from vlbr_torch.errors import VlbrError, naming
from vlbr_torch.io.storage import StoredModel
from vlbr_torch.message import Message
from vlbr_torch.parts import Parts
from vlbr_torch.phonetics.text import Word, words
from vlbr_torch.prosody.emphasis.changes import check_strength
from vlbr_torch.prosody.labels import stress_labels
from vlbr_torch.tts.joining import TOO_LONG, check_length, join
from vlbr_torch.tts.loading import load_speaker
from vlbr_torch.tts.sentences import sentences
from vlbr_torch.tts.speaker import INTONATIONS, Sentence

#: The most characters in a text, white space aside. Four hours of speech have about a third of it.
MAX_CHARACTERS = 500_000

#: The share of the strength that goes to the words which the hearer model stresses.
_HEARER_STRENGTH = 0.3
_HEAVY_STRESS = 2


def compose(
    text: str,
    model: StoredModel,
    intonation: str = "frame",
    strength: float = 1.0,
    hearer: bool = False,
) -> Message:
    """A message that says ``text``, in which a ``*word*`` between asterisks is emphasised.

    Args:
        text: English, for up to four hours of speech.
        model: The model that is to synthesise the message.
        intonation: ``accent-group``, ``syllable``, ``word``, ``frame`` or ``hsmm``.
        strength: Of the emphasis, from 0 to 3.
        hearer: In sentences with no marked word, stress those that a hearer might mistake.
    """
    parts = Parts(model.parts)
    with naming(model.name):
        parts.phone_set.require_english("speaking a text")
    if intonation not in INTONATIONS:
        raise VlbrError(f"no intonation model {intonation!r}; there are {', '.join(INTONATIONS)}")
    check_strength(strength)
    if len(text) - sum(map(text.count, " \t\r\n")) > MAX_CHARACTERS:
        raise VlbrError(f"over {MAX_CHARACTERS:,} characters: {TOO_LONG}")
    all_words = words(text)
    if not all_words:
        raise VlbrError("the text has no words")
    speaker = load_speaker(model)

    def say(sentence: list[Word]) -> Sentence:
        if hearer and not any(word.emphasized for word in sentence):
            spoken = speaker.say(_mark_heavy(sentence), intonation, strength * _HEARER_STRENGTH)
        else:
            spoken = speaker.say(sentence, intonation, strength)
        if parts.needs_text:
            return spoken._replace(syllables=stress_labels(spoken.script))
        return spoken

    all_sentences = list(sentences(all_words))
    check_length(all_sentences, say)
    return join(map(say, all_sentences), parts.sizes)


def _mark_heavy(sentence: list[Word]) -> list[Word]:
    """The sentence with emphasis on the words to which the hearer model gives heavy stress."""
    from vlbr_torch.prosody.hearer.model import stress_levels

    return [
        word._replace(emphasized=level == _HEAVY_STRESS)
        for word, level in zip(sentence, stress_levels(sentence), strict=True)
    ]
