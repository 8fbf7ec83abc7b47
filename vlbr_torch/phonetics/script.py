"""The linguistic structure of an utterance: phones, syllables, words and phrases."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from vlbr_torch.errors import VlbrError
from vlbr_torch.phonetics.phones import ENGLISH, PAUSE, PhoneSet
from vlbr_torch.phonetics.syllables import syllabify

if TYPE_CHECKING:
    from vlbr_torch.phonetics.alignment import Alignment
    from vlbr_torch.phonetics.text import Word

_FUNCTION_WORDS = {
    "in": "about after against among as at because before between by during for from if in into "
    "of on over than that through under until upon while with without",
    "to": "to",
    "det": "a all an another any both each every no some the these this those",
    "md": "can could may might must ought shall should will would",
    "cc": "and but nor or yet",
    "wp": "how what when where which who whom whose why",
    "pps": "her his its my our their your",
    "aux": "am are be been did do does had has have is was were",
}
_PART_OF_SPEECH = {word: tag for tag, words in _FUNCTION_WORDS.items() for word in words.split()}
#: HTS labels count these as content words, but they seldom carry an accent.
_LIGHT_WORDS = frozenset(
    ("he", "him", "i", "it", "me", "she", "them", "there", "they", "us", "we", "you")
)


class Syllable(NamedTuple):
    """A syllable: its phones' positions, and what only the text tells, or else None."""

    phones: range
    stressed: bool | None = None
    accented: bool | None = None


class SpokenWord(NamedTuple):
    """A word, with the positions of its phones and of its syllables."""

    word: "Word"
    phones: range
    syllables: range
    is_english: bool = True

    @property
    def part_of_speech(self) -> str:
        """The coarse tag that HTS labels use: ``"content"``, or a kind of English function word."""
        return _PART_OF_SPEECH.get(self.word.text, "content") if self.is_english else "content"


@dataclass(frozen=True)
class Script:
    """What is said. Without a text, as at the receiver of a codec, there are no words."""

    phones: tuple[int, ...]
    syllables: tuple[Syllable, ...]
    words: tuple[SpokenWord, ...] = ()
    phone_set: PhoneSet = ENGLISH

    @property
    def phrases(self) -> list[range]:
        """The positions of the words in each stretch between pauses."""
        starts = [
            index
            for index, word in enumerate(self.words)
            if index == 0 or word.phones.start != self.words[index - 1].phones.stop
        ]
        return list(map(range, starts, [*starts[1:], len(self.words)]))

    @classmethod
    def from_phones(cls, phones: Sequence[int], phone_set: PhoneSet = ENGLISH) -> "Script":
        """Syllables by rule alone, across the word boundaries that nobody knows."""
        return cls(tuple(phones), tuple(map(Syllable, syllabify(phones, phone_set))), (), phone_set)

    @classmethod
    def from_words(cls, words: Sequence["Word"]) -> "Script":
        """Pronounce English words, with a pause at both ends and after each punctuation mark."""
        from vlbr_torch.phonetics.lexicon import pronounce

        phones, spans = [PAUSE], []
        for index, word in enumerate(words):
            first = len(phones)
            phones += pronounce(word.text).phones
            spans.append((word.text, first, len(phones)))
            if word.punctuation or index == len(words) - 1:
                phones.append(PAUSE)
        return cls.from_alignment(words, phones, spans)

    @classmethod
    def from_transcript(
        cls, text: str, alignment: "Alignment", phone_set: PhoneSet = ENGLISH
    ) -> "Script":
        """A transcript as it was aligned: with the words and the stress of that run's lexicon."""
        from vlbr_torch.phonetics.text import Word, words

        if phone_set.is_english:
            said = words(text, frozenset(alignment.own_words))
        else:
            said = [Word(spelling) for spelling, _, _ in alignment.words]
        return cls.from_alignment(
            said, alignment.phones, alignment.words, alignment.stress, phone_set
        )

    @classmethod
    def from_alignment(
        cls,
        words: Sequence["Word"],
        phones: Sequence[int],
        spans: Sequence[tuple[str, int, int]],
        stress: Sequence[Sequence[int]] = (),
        phone_set: PhoneSet = ENGLISH,
    ) -> "Script":
        """Join words to the phones and pauses that an aligner found for them.

        A syllable is stressed if the lexicon gives it primary or secondary stress. It is accented
        if it has the primary stress of a content word or of an emphasised word.

        Args:
            words: The transcript.
            phones: The aligned phones.
            spans: ``(text, first phone, end phone)`` of each word.
            stress: For each word, that of its vowels. If empty, it is CMUdict's.
            phone_set: What the phones are of.
        """
        from vlbr_torch.phonetics.lexicon import pronounce

        if [word.text for word in words] != [text for text, _, _ in spans]:
            raise VlbrError("the alignment is not of this transcript")
        stress = stress or [pronounce(word.text).stress for word in words]
        syllables: list[Syllable] = []
        spoken = []
        for word, (_, first, end), word_stress in zip(words, spans, stress, strict=True):
            light = word.text in _PART_OF_SPEECH or word.text.partition("'")[0] in _LIGHT_WORDS
            light &= phone_set.is_english
            levels, before = iter(word_stress), len(syllables)
            for span in syllabify(phones[first:end], phone_set):
                level = next(levels, 0)
                accented = level == 1 and (word.emphasized or not light)
                positions = range(first + span.start, first + span.stop)
                syllables.append(Syllable(positions, level > 0, accented))
            own_syllables = range(before, len(syllables))
            spoken.append(SpokenWord(word, range(first, end), own_syllables, phone_set.is_english))
        return cls(tuple(phones), tuple(syllables), tuple(spoken), phone_set)
