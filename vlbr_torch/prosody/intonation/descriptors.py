"""What the intonation trees may ask about a syllable, a group of syllables or a frame.

Stored trees depend on the order of the columns.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from vlbr_torch.audio.framing import SAMPLE_RATE
from vlbr_torch.phonetics.classes import PHONE_CLASSES
from vlbr_torch.phonetics.phones import BROAD_CLASS, PHONES, is_vowel
from vlbr_torch.phonetics.script import Script
from vlbr_torch.prosody.intonation.grammar import Grammar
from vlbr_torch.prosody.pitch.accent_groups import Timing, groups_from_ends

#: Samples in a frame of intonation.
HOP = 160
#: How many tags a syllable can have: six flags.
TAGS = 64

_PARTS_OF_SPEECH = ("content", "wp", "pps", "det", "md", "aux", "in", "to", "cc")
_PUNCTUATION = ("", ",", ";", ":", "?", "!", ".")
#: A syllable's row has `_OWN` columns. The first `_FLAGS` make its tag, and the first `_SHARED` are
#: repeated in the rows of its neighbours.
_FLAGS, _SHARED, _OWN = 6, 9, 28

SYLLABLE_COLUMNS = _OWN + 4 * _SHARED
BOUNDARY_COLUMNS = SYLLABLE_COLUMNS + 3
GROUP_COLUMNS = 3 * SYLLABLE_COLUMNS + 3
FRAME_COLUMNS = SYLLABLE_COLUMNS + 7


class Description:
    """A script with at least one syllable, whose phones last ``durations`` frames of `HOP`.

    Attributes:
        timing: Where its syllables lie.
        phrases: The syllables of each stretch between pauses.
        syllables: ``(S, SYLLABLE_COLUMNS)``: about each one, and two neighbours on either side.
        tags: Each syllable's terminal in the grammar, below `TAGS`.
    """

    def __init__(self, script: Script, durations: Sequence[int]) -> None:
        self.script, self.durations = script, durations
        self.timing = Timing.of(script.phones, durations, HOP, HOP, sum(durations))
        self.phrases = groups_from_ends(self.timing.phrase_ends)
        self._word = [k for k, word in enumerate(script.words) for _ in word.syllables]
        own = torch.tensor([self._row(i, phrase) for phrase in self.phrases for i in phrase])
        around = pad(own[:, :_SHARED], (0, 0, 2, 2), value=-1.0)
        self.syllables = torch.cat([own, *(around[k : k + len(own)] for k in (0, 1, 3, 4))], dim=1)
        self.tags: list[int] = (own[:, :_FLAGS] @ 2.0 ** torch.arange(_FLAGS)).long().tolist()

    def boundaries(self, grammar: Grammar) -> Tensor:
        """``(S, BOUNDARY_COLUMNS)`` for the decision whether a group ends with each syllable.

        The grammar adds the expected numbers of constituents that close at the boundary and that
        reach across it, and the posterior that the syllables on both sides form one.
        """
        parses = []
        for phrase in self.phrases:
            spans = grammar.constituents(self.tags[phrase.start : phrase.stop])
            closing, across = spans.sum(0), spans.cumsum(0).triu(1).sum(1)
            parses.append(torch.stack([closing, across, pad(spans.diagonal(1), (0, 1))], dim=1))
        return torch.cat([self.syllables, torch.cat(parses)], dim=1)

    def groups(self, groups: Sequence[range]) -> Tensor:
        """``(G, GROUP_COLUMNS)``: each group's main, first and last syllable, and its size."""
        chosen, sizes = [], []
        for group in groups:
            main = next((i for i in group if self.script.syllables[i].accented), group[0])
            chosen.append([main, group[0], group[-1]])
            sizes.append([len(group), main - group[0], _seconds(len(self.timing.span(group)))])
        return torch.cat([self.syllables[torch.tensor(chosen)].flatten(1), torch.tensor(sizes)], 1)

    def frames(self) -> Tensor:
        """``(T, FRAME_COLUMNS)``: each frame's nearest syllable, its phone, and its place."""
        time = torch.arange(self.timing.frames)
        starts, stops = torch.tensor([(span.start, span.stop) for span in self.timing.spans]).T
        syllable = torch.searchsorted((stops[:-1] + starts[1:]) // 2, time, right=True)
        lengths = torch.tensor(self.durations)
        phone = torch.repeat_interleave(lengths)
        classes = pad(torch.tensor([BROAD_CLASS[index] for index in self.script.phones]), (1, 1))
        columns = [
            (time - starts[syllable]) / (stops - starts)[syllable],
            time - starts[syllable],
            stops[syllable] - time,
            (lengths.cumsum(0)[phone] - time) / lengths[phone],
            *(classes[phone + offset] for offset in range(3)),
        ]
        return torch.cat([self.syllables[syllable], torch.stack(columns, dim=1)], dim=1)

    def _row(self, index: int, phrase: range) -> list[float]:
        script, spans = self.script, self.timing.spans
        syllable, word = script.syllables[index], script.words[self._word[index]]
        last_word = script.words[self._word[phrase[-1]]]
        vowel = next(i for i in syllable.phones if is_vowel(script.phones[i]))
        left, right = (_broad_class(script.phones, vowel + side) for side in (-1, 1))
        name = PHONES[script.phones[vowel]]
        before = [i for i in range(phrase.start, index) if script.syllables[i].accented]
        after = [i for i in range(index + 1, phrase.stop) if script.syllables[i].accented]
        return [
            # The paper's six flags.
            index == phrase[-1],
            index == phrase[0],
            index == word.syllables[-1],
            index == word.syllables[0],
            bool(syllable.stressed),
            bool(syllable.accented),
            # These too are repeated in its neighbours' rows.
            _PARTS_OF_SPEECH.index(word.part_of_speech),
            _seconds(len(spans[index])),
            left,
            # The rest.
            right,
            (name in PHONE_CLASSES["High_Vowel"]) - (name in PHONE_CLASSES["Low_Vowel"]),
            len(syllable.phones),
            index - word.syllables[0],
            word.syllables[-1] - index,
            index - phrase[0],
            phrase[-1] - index,
            index,
            len(spans) - 1 - index,
            self._word[index] - self._word[phrase[0]],
            self._word[phrase[-1]] - self._word[index],
            len(before),
            len(after),
            index - before[-1] if before else 0,
            after[0] - index if after else 0,
            _seconds(spans[index].start - spans[phrase[0]].start),
            _seconds(spans[phrase[-1]].stop - spans[index].stop),
            _PUNCTUATION.index(word.word.punctuation),
            _PUNCTUATION.index(last_word.word.punctuation),
        ]


def _seconds(frames: int) -> float:
    return frames * HOP / SAMPLE_RATE


def _broad_class(phones: Sequence[int], position: int) -> int:
    return BROAD_CLASS[phones[position]] if 0 <= position < len(phones) else 0
