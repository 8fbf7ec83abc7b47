"""Files of phones, and lexicons that are looked up exactly."""

import unicodedata

import pytest

from vlbr_torch import VlbrError
from vlbr_torch.phonetics.contexts import ContextSet
from vlbr_torch.phonetics.full_context import signal_labels
from vlbr_torch.phonetics.hts_labels import LabelFile, read_labels, write_labels
from vlbr_torch.phonetics.language import load_language
from vlbr_torch.phonetics.phones import ENGLISH, MAX_PHONES, PhoneSet
from vlbr_torch.phonetics.phones_file import read_phones
from vlbr_torch.phonetics.questions import answer, read_questions, write_questions
from vlbr_torch.phonetics.syllables import syllabify
from vlbr_torch.phonetics.transcript import Transcript

PHONES = "b voiced stop\nt unvoiced stop\nr voiced liquid\ni vowel\niː vowel long\nç unvoiced\n"
#: As SAMPA has them. Each means something else in a label, a pattern or a lexicon.
AWKWARD = "@ vowel\n2: vowel long\n6 vowel\n{ vowel\nx unvoiced\n? unvoiced\nE vowel\ne vowel\n"
AWKWARD += "r\\ voiced liquid\nt-s unvoiced\nsil voiced\nn= voiced nasal\n* unvoiced\n"


@pytest.fixture
def saved(tmp_path):
    def save(text, name="file"):
        (tmp_path / name).write_text(text, "utf-8")
        return tmp_path / name

    return save


@pytest.fixture
def language(saved):
    def load(lexicon, phones=PHONES):
        phone_set = read_phones(saved(phones)) if phones else ENGLISH
        return load_language(phone_set, path=saved(lexicon))

    return load


def said(language, text):
    phones = Transcript.from_text(text, language).phones
    return " ".join(language.phone_set.names[phone] for phone in phones[1:-1]).replace("pau", "|")


@pytest.mark.parametrize(
    "text",
    [
        PHONES,
        "# Czech\nphone\tclasses\nsil\n\n" + PHONES.replace(" ", "\t").replace("stop", "STOP # p"),
        PHONES.replace(" ", ",").replace("unvoiced", "voiceless"),
        unicodedata.normalize("NFD", PHONES),
    ],
)
def test_a_file_of_phones_gives_the_set(saved, text):
    phone_set = read_phones(saved(text))
    assert phone_set.names == ("pau", "b", "t", "r", "i", "iː", "ç")
    assert phone_set.broad_classes == (0, 3, 4, 2, 1, 1, 4)
    assert PhoneSet.of_model({"phones": phone_set.to_part()}) == read_phones(saved(PHONES))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a vowel\nm nasal", "line 2: 'm' needs one of the classes"),
        ("a vowel\nm voiced unvoiced", "line 2: 'm' needs one of the classes"),
        ("a vowel\n\na vowel", "line 3: 'a' is listed twice"),
        ("a vowel\npau unvoiced", "line 2: pau is the pause"),
        ("m voiced", "no phone has the class vowel"),
        ("".join(f"a{n} vowel\n" for n in range(MAX_PHONES + 1)), "251 phones; a stream can hold"),
    ],
)
def test_a_bad_file_of_phones_is_refused(saved, text, cause):
    with pytest.raises(VlbrError, match=cause):
        read_phones(saved(text))


@pytest.mark.parametrize(
    ("text", "phones"),
    [
        ("Byt, „být“ – BÝT!", "b i t | b iː t | b iː t"),
        (unicodedata.normalize("NFD", "být"), "b iː t"),
        ("Weg weg WEG", "b iː | b i | b i"),
        ("«Дом» дом-byt", "t i | t i | b i t"),
        ("z.B. l’île", "t b | r | iː"),
        ("किताब।", "t iː b"),
    ],
)
def test_words_are_looked_up_exactly(language, text, phones):
    lexicon = "byt b i t\nbýt b iː t\nWeg b iː\nweg b i\nДом t i\nz.B. t b\nl' r\nîle iː\n"
    assert said(language(lexicon + "किताब t iː b"), text) == phones


def test_missing_words_are_listed_and_never_guessed(language):
    with pytest.raises(VlbrError, match=r"not in the lexicon: být, 42, %, cat$"):
        said(language("byt b i t"), "být byt 42 % cat být")


def test_english_phones_take_words_in_any_script_too(language):
    english = language("pate P EY1 T\npâté P AA0 T EY1\nкот K OW1 T", phones=None)
    assert said(english, "Pâté, pate") == "p aa t ey | p ey t"
    assert said(english, "2 *Кот's* café") == "t uw | k ow t s | k ax f ey"
    with pytest.raises(VlbrError, match="дом"):
        said(english, "кот дом")


def test_a_lexicon_gives_stress_and_may_spell_phones_like_its_own_syntax(language):
    stressed = language("a t ˈiː . t i\nb t i2 t iː1")
    assert [stressed.pronounce(word).stress for word in "ab"] == [(1, 0), (2, 1)]
    assert said(language("a 0.5 6 2: n=_E\nb E e { ?", AWKWARD), "a b") == "6 2: n= | E e { ?"
    with pytest.raises(VlbrError, match="line 2: 'q' is not among the phones"):
        language("a t i\nb q i")


def test_a_model_stores_its_lexicon_and_a_file_goes_before_it(language, saved):
    own = language("byt b i t\nдом t ˈi")
    both = load_language(own.phone_set, own.to_part(), saved("byt r i"))
    assert said(both, "дом byt") == "t i | r i"


def test_an_onset_is_one_consonant_or_an_obstruent_and_a_sonorant(saved):
    phone_set = read_phones(saved(PHONES))
    names = ["i", "t", "r", "i", "r", "t", "i", "ç", "b", "r", "i"]
    spans = syllabify([phone_set.index[name] for name in names], phone_set)
    assert ["".join(names[span.start : span.stop]) for span in spans] == ["i", "trir", "tiç", "bri"]


@pytest.mark.parametrize("text", [PHONES, AWKWARD])
def test_labels_and_questions_tell_all_phones_and_classes_apart(saved, tmp_path, text):
    phone_set = read_phones(saved(text))
    phones = [*range(len(phone_set)), 0]
    labels = LabelFile(tuple(signal_labels(phones, (), phone_set)), (), phone_set)
    write_labels(tmp_path / "a.lab", labels)
    assert list(read_labels(tmp_path / "a.lab", phone_set).phones) == phones

    contexts = ContextSet.from_factors("own", ["phone"], phone_set=phone_set)
    write_questions(tmp_path / "a.hed", contexts.questions)
    questions = read_questions(tmp_path / "a.hed")
    answers = answer(questions, labels.labels[:-1]).T.tolist()
    assert answers[-len(phone_set) :] == [[a == b for a in phones[:-1]] for b in phones[:-1]]
    by_name = {question.name: row for question, row in zip(questions, answers, strict=True)}
    assert by_name["phone-is_long"] == ["long" in classes for classes in phone_set.classes]
