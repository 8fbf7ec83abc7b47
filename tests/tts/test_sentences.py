import pytest

from vlbr_torch.phonetics.script import Script
from vlbr_torch.phonetics.text import words
from vlbr_torch.tts.questions import is_yes_no_question
from vlbr_torch.tts.sentences import sentences


def test_sentences_end_at_their_marks_and_the_last_gets_one():
    found = list(sentences(words("Well, Mr. Smith came. Did he? Yes")))
    assert [(len(each), each[-1].punctuation) for each in found] == [(4, "."), (2, "?"), (1, ".")]


def test_text_without_punctuation_gets_pauses_before_conjunctions_and_loses_no_word():
    said = words("one two three four and " * 100)
    found = list(sentences(said))
    flat = [word for each in found for word in each]
    assert [word.text for word in flat] == [word.text for word in said]
    assert max(map(len, found)) < 65
    assert {word.text for word in flat if word.punctuation == ","} == {"four"}


@pytest.mark.parametrize(
    ("text", "rises"),
    [("Is it?", True), ("It is.", False), ("Why is it?", False), ("Tom, where is it?", False)],
)
def test_only_yes_no_questions_rise(text, rises):
    assert is_yes_no_question(Script.from_words(words(text))) == rises
