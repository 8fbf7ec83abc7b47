"""Each kind of model is trained and used in an invented language, of more phones than English."""

import json
import shutil

import pytest
import soundfile
import torch

from vlbr_torch import Codec, NeuralCodec, VlbrError, emphasize
from vlbr_torch.aligning import aligner
from vlbr_torch.cli.main import main
from vlbr_torch.phonetics.language import load_language
from vlbr_torch.phonetics.phones import PHONES, VOICELESS, VOWELS
from vlbr_torch.training.main import open_run

ENGLISH_TEXT = "and you always want to see it in the superlative degree"
CYRILLIC = str.maketrans("abcdefghijklmnopqrstuvwxyz", "абцдефгхийклмнопщрстувшжыз")
TEXT = ENGLISH_TEXT.translate(CYRILLIC)


def symbol(name):
    return name.translate(CYRILLIC) + ("@:" if name in VOWELS else "")


@pytest.fixture(scope="module")
def root(tmp_path_factory, speech):
    """The phones that are said have indexes beyond English's, and its vowels' are consonants."""
    root, english = tmp_path_factory.mktemp("language"), load_language()
    lines = [f"q{number} unvoiced" for number in range(20)]
    for name in reversed(PHONES[1:]):
        kind = "vowel" if name in VOWELS else "unvoiced" if name in VOICELESS else "voiced"
        lines.append(f"{symbol(name)} {kind} {'nasal' * (name == 'n')}")
    (root / "phones.txt").write_text("\n".join(lines), "utf-8")
    entries = [
        " ".join(
            [word.translate(CYRILLIC), *(symbol(PHONES[p]) for p in english.pronounce(word)[0])]
        )
        for word in ENGLISH_TEXT.split()
    ]
    (root / "lexicon.txt").write_text("\n".join(entries), "utf-8")
    (root / "speech").mkdir()
    for number in range(5):
        soundfile.write(root / f"speech/{number}.wav", speech[97 * number :], 16000)
        (root / f"speech/{number}.txt").write_text(TEXT.capitalize() + ".", "utf-8")
    return root


def train(root, name, *settings):
    words = f"data.root={root}/speech cache={root}/cache output={root}/{name} data.workers=0"
    words += f" align.phones={root}/phones.txt align.lexicon={root}/lexicon.txt data.test=[4]"
    words += " align.flat_start=3 align.mixtures=[1] trainer.enable_progress_bar=false"
    return open_run([*words.split(), *settings]).execute()


@pytest.fixture(scope="module")
def small(root):
    steps = "recognizer.steps=2 synthesizer.steps=2 synthesizer.recipe.batch_size=2"
    secret = "+logger.csv.prefix=typed-key"
    return train(root, "small", "experiment=small", "context=proposed", *steps.split(), secret)


@pytest.fixture(scope="module")
def tokuda(root):
    settings = "experiment=tokuda data=folder recognizer.mixtures=[1] recognizer.min_pairs=1"
    return train(root, "tokuda", *settings.split())


def test_a_neural_model_sends_files_tokens_and_packets(small, speech, monkeypatch):
    codec = Codec.load(small)
    assert len(codec.phones) == 61 and codec.posteriors(speech, 16000).shape == (200, 61)
    message = codec.analyze(speech, 16000, bitrate=1000)
    assert max(message.phones) > len(PHONES) and set(message.phone_names) <= set(codec.phones)
    assert len(message.syllables) == sum("@" in name for name in message.phone_names) > 0
    stream, model = codec.pack(message), NeuralCodec.load(small)
    assert codec.unpack(stream) == message and model.pack(model.unpack([stream])) == [stream]
    assert len(codec.decode(stream)) == len(speech)

    encoder, decoder = codec.encoder(), codec.decoder()
    packets = encoder.push(speech[:20_480]) + encoder.flush()
    del packets[1]
    assert len(torch.cat([*map(decoder.push, packets), decoder.flush()])) == 20_480

    monkeypatch.setattr(aligner, "_LEAST_FOUND", 0)  # two steps have taught it nothing
    assert [word.text for word in codec.align(speech, 16000, TEXT).words] == TEXT.split()


def test_the_model_s_folder_is_all_that_a_colleague_needs(root, tokuda, speech, tmp_path, capsys):
    model = str(shutil.copytree(tokuda, tmp_path / "model"))
    recording, stream = str(root / "speech/0.wav"), str(tmp_path / "a.vlbr")
    assert main(["encode", recording, stream, "--model", model]) == 0
    assert main(["decode", stream, str(tmp_path / "a.wav"), "--model", model]) == 0
    capsys.readouterr()
    assert main(["info", stream, "--model", model, "--json"]) == 0
    assert {"с", "иы@:"} <= set(json.loads(capsys.readouterr().out)["phones"])
    assert main(["align", recording, str(tmp_path), "--model", model]) == 0
    assert 'text = "суперлативе"' in (tmp_path / "0.TextGrid").read_text("utf-8")
    with pytest.raises(VlbrError, match="not in the lexicon: cat"):
        Codec.load(model).align(speech, 16000, f"{TEXT} cat")


def test_it_holds_the_phones_the_lexicon_and_the_config_without_keys(root, small):
    for name in ("phones.txt", "lexicon.txt"):
        assert (small / name).read_text("utf-8").split() == (root / name).read_text("utf-8").split()
    config = (small / "run-config.json").read_text()
    assert json.loads(config)["synthesizer"]["steps"] == 2 and "typed-key" not in config


def test_what_needs_english_is_refused(tokuda, speech):
    codec = Codec.load(tokuda)
    message = codec.analyze(speech, 16000)
    with pytest.raises(VlbrError, match="speaking a text works only in English"):
        codec.compose(TEXT)
    with pytest.raises(VlbrError, match="emphasis works only in English"):
        emphasize(message, 1, 2)
    with pytest.raises(VlbrError, match="another set"):
        Codec.load("general").synthesize(message)


def test_an_hsmm_voice_asks_about_the_set_s_own_classes(root, tmp_path):
    brief = [f"{stage}.iterations=1" for stage in ("monophones", "average", "synthesizer")]
    factors = "context.factors=[phone,next_phone,syllable_vowel,syllable_stress,syllable_pitch]"
    model = train(root, "hsmm", "experiment=contexts", factors, *brief)
    questions = json.loads((model / "config.json").read_text())["parts"]["hsmm"]["questions"]
    assert "%40:" in questions and "Front_Vowel" not in questions
    assert main(["compare", str(model.parent), "--csv", str(tmp_path / "table.csv")]) == 0


def test_missing_words_are_listed_before_any_training(root, tmp_path):
    lines = (root / "lexicon.txt").read_text("utf-8").splitlines()
    (tmp_path / "short.txt").write_text("\n".join(lines[2:]), "utf-8")
    with pytest.raises(VlbrError, match=r"5 of 5 transcripts .*: Анд, ыоу$"):
        train(root, "missing", "experiment=small", f"align.lexicon={tmp_path}/short.txt")
    with pytest.raises(VlbrError, match=r"align\.phones needs align\.lexicon"):
        train(root, "missing", "experiment=small", "align.lexicon=null")
