"""Cutting a text into the sentences and phrases that are spoken one at a time."""

from collections.abc import Iterator, Sequence

from vlbr_torch.phonetics.script import SpokenWord
from vlbr_torch.phonetics.text import Word

#: After so many words without punctuation, a pause comes before the next word that can begin a
#: phrase; after the second number, before any word.
_LONG_PHRASE, _LONGEST_PHRASE = 14, 24
#: After so many words, any pause ends the sentence.
_LONG_SENTENCE = 40
#: The parts of speech that can begin a phrase: conjunctions, prepositions and wh-words.
_OPENERS = ("cc", "in", "wp")


def sentences(words: Sequence[Word]) -> Iterator[list[Word]]:
    """The words of each sentence. Its last has a punctuation mark, and no phrase is very long."""
    sentence: list[Word] = []
    phrase_length = 0
    for word, following in zip(words, [*words[1:], None], strict=True):
        phrase_length += 1
        if following is None:
            word = word._replace(punctuation=word.punctuation or ".")
        elif phrase_length >= (_LONG_PHRASE if _opens_phrase(following) else _LONGEST_PHRASE):
            word = word._replace(punctuation=word.punctuation or ",")
        sentence.append(word)
        if word.punctuation:
            phrase_length = 0
            if word.punctuation in ".?!" or following is None or len(sentence) >= _LONG_SENTENCE:
                yield sentence
                sentence = []


def _opens_phrase(word: Word) -> bool:
    return word.text != "of" and SpokenWord(word, range(0), range(0)).part_of_speech in _OPENERS
