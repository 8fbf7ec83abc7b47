"""From a plain transcript to the phones that its recording may hold."""

from dataclasses import dataclass
from itertools import accumulate
from typing import Self

from torch import Tensor

from vlbr_torch.errors import VlbrError, some_of
from vlbr_torch.phonetics.alignment import Alignment
from vlbr_torch.phonetics.language import Language
from vlbr_torch.phonetics.own_words import is_own
from vlbr_torch.phonetics.phones import PAUSE

#: The most missing words that a message lists.
MOST_LISTED = 200


@dataclass(frozen=True)
class Transcript:
    """Words as phones, with an optional pause between them and at both ends.

    Attributes:
        phones: Indexes into the language's set, every possible pause included.
        words: ``(text, first phone, end phone)`` of each word.
        stress, own_words: As `Alignment` has them.
    """

    phones: tuple[int, ...]
    words: tuple[tuple[str, int, int], ...]
    stress: tuple[tuple[int, ...], ...]
    own_words: tuple[str, ...]

    @classmethod
    def from_text(cls, text: str, language: Language) -> Self:
        """Find the words of a text, and pronounce them."""
        words = language.words(text)
        if not language.can_guess:
            missing = dict.fromkeys(word.text for word in words if language.lacks(word.text))
            if missing:
                raise VlbrError(f"not in the lexicon: {some_of(list(missing), MOST_LISTED)}")
        phones, spans, stress = [PAUSE], [], []
        for word in words:
            said = language.pronounce(word.text)
            spans.append((word.text, len(phones), len(phones) + len(said.phones)))
            stress.append(said.stress)
            phones += [*said.phones, PAUSE]
        if not spans:
            raise VlbrError("the transcript has no words")
        own_words = {word for word, _, _ in spans if is_own(word, language.own_words)}
        return cls(tuple(phones), tuple(spans), tuple(stress), tuple(sorted(own_words)))

    def alignment(self, durations: Tensor, hop: int) -> Alignment:
        """Attach state ``durations (N, states)``, and drop the pauses that have none."""
        rows = durations.tolist()
        kept = [index for index, row in enumerate(rows) if any(row)]
        place = list(accumulate(map(any, rows), initial=0))
        return Alignment(
            hop,
            tuple(self.phones[index] for index in kept),
            tuple(sum(rows[index]) for index in kept),
            tuple(tuple(rows[index]) for index in kept),
            tuple((text, place[first], place[end]) for text, first, end in self.words),
            self.stress,
            self.own_words,
        )
