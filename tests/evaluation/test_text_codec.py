"""Stress and accent go from a text's syllables to the recognised vowels that lie in them."""

from vlbr_torch.evaluation.text_codec import labels_from_text
from vlbr_torch.message import Message
from vlbr_torch.phonetics.alignment import Alignment
from vlbr_torch.phonetics.phones import INDEX


def phones(names):
    return tuple(INDEX[name] for name in names.split())


def test_each_vowel_gets_the_stress_of_its_time():
    # At 10 ms a frame, "ba" lasts from 0.2 to 0.4 s, "na" to 0.6 s, and the last "na" to 0.8 s.
    said = phones("pau b ax n ae n ax pau")
    alignment = Alignment(160, said, (20, 10, 10, 10, 10, 10, 10, 20), words=(("banana", 1, 7),))
    # At 20 ms: a vowel before the word, none in its first syllable, and two in its second.
    message = Message(16000, 320, phones("ih m eh ae n ax pau"), (5, 15, 5, 5, 5, 5, 10), ())
    stresses = [stress for stress, _ in labels_from_text(message, "banana", alignment)]
    assert stresses == [0, 1, 1, 0]
