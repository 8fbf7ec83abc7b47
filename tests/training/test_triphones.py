"""``experiment=tokuda`` from audio to tables, on made-up speech whose phone times are known."""

import json
import os
import random
import shlex
import shutil
import signal
import sys
from itertools import accumulate

import pytest
import soundfile
import torch

from tests.training.processes import execute_on_two_ranks, finish, fork
from vlbr_torch import Codec
from vlbr_torch.audio.files import read_audio
from vlbr_torch.errors import VlbrError
from vlbr_torch.evaluation.metrics import distances
from vlbr_torch.evaluation.papers import tokuda
from vlbr_torch.io.storage import load_model
from vlbr_torch.phonetics.phones import INDEX
from vlbr_torch.phonetics.script import Script
from vlbr_torch.training.hmm.align.aligner import aligned, load_alignments
from vlbr_torch.training.hmm.align.baum_welch import BaumWelch
from vlbr_torch.training.main import open_run

WORDS = {
    "me": "m iy",
    "see": "s iy",
    "moo": "m uw",
    "sue": "s uw",
    "seem": "s iy m",
    "moose": "m uw s",
}
PEAKS = {"m": (250, 1200), "s": (5000, 6500), "iy": (400, 2500), "uw": (500, 900)}
MISFITS = {"wrong": "see " * 12, "long": "moose " * 99, "blank": "...", "greek": "λόγος"}


def sound(phone, frames, generator):
    noise = torch.randn(160 * frames, generator=generator)
    if phone == "pau":
        return 0.001 * noise
    hertz = torch.fft.rfftfreq(len(noise), 1 / 16000)
    gain = sum(1 / (1 + ((hertz - peak) / 150).square()) for peak in PEAKS[phone])
    return 0.3 * torch.fft.irfft(torch.fft.rfft(noise) * gain)


def overrides(corpus, name, *others, stages="align,recognizer,synthesizer,coder"):
    every = [
        "experiment=tokuda",
        f"data.root={corpus}",
        "data.corpora=[speaker]",
        "data.validation=[u2?]",
        f"cache={corpus}/cache",
        f"output={corpus}/{name}",
        "trainer.enable_progress_bar=false",
        "features.order=12",
        "align.flat_start=5",
        "align.mixtures=[1,2,3]",
        "align.frames_per_gaussian=0",
        "recognizer.settings.cepstra=13",
        "recognizer.mixtures=[1,1]",
        "recognizer.min_frames=30",
        f"stages=[{stages}]",
        *others,
    ]
    unlisted = tuple({"align", "recognizer"} - set(stages.split(",")))
    return [each for each in every if not each.startswith(unlisted)]


@pytest.fixture(scope="module")
def corpus(tmp_path_factory):
    """A folder of recordings with text. ``truth.json`` has their phones and 10 ms durations."""
    root = tmp_path_factory.mktemp("tokuda")
    (root / "speaker").mkdir()
    chance, generator, truth = random.Random(0), torch.Generator().manual_seed(0), {}
    for name in [f"u{number}" for number in range(1, 24)] + list(MISFITS):
        words, phones = [], ["pau"] * (name != "u1")
        while len(words) < 4:
            word = chance.choice(list(WORDS))
            if phones[-1:] != [word[0]]:
                words.append(word)
                phones += WORDS[word].split() + ["pau"] * (chance.random() < 0.3)
        frames = [chance.randint(6, 14) + 5 * (phone == "pau") for phone in phones]
        audio = torch.cat([sound(*pair, generator) for pair in zip(phones, frames, strict=True)])
        soundfile.write(root / "speaker" / f"{name}.wav", audio[:-90], 16000)
        (root / "speaker" / f"{name}.txt").write_text(MISFITS.get(name, " ".join(words)), "utf-8")
        truth[name] = [INDEX[phone] for phone in phones], frames
    (root / "truth.json").write_text(json.dumps(truth))
    return root


@pytest.fixture(scope="module")
def run(corpus):
    finished = open_run(overrides(corpus, "whole"))
    finished.execute()
    return finished


def test_aligner_finds_the_pauses_and_the_boundaries(corpus, run):
    truth, errors = json.loads((corpus / "truth.json").read_text()), []
    for utterance, alignment in aligned(run, "train", "valid"):
        phones, frames = truth[utterance.id]
        assert list(alignment.phones) == phones
        assert alignment.frames == len(run.features(utterance).mcep)
        assert [text for text, _, _ in alignment.words] == utterance.text.split()
        for text, first, end in alignment.words:
            assert phones[first:end] == [INDEX[name] for name in WORDS[text].split()]
        ends = zip(accumulate(alignment.durations), accumulate(frames), strict=True)
        errors += [abs(5 * found - 10 * true) for found, true in ends]
    assert sum(errors) / len(errors) < 15  # ms


def test_misfits_are_named_and_skipped(corpus, run, caplog):
    shutil.copytree(run.folder / "checkpoints", corpus / "again" / "checkpoints")
    again = open_run(overrides(corpus, "again", stages="align"))
    again.execute()
    assert {key.partition("/")[2] for key in load_alignments(again)} == {
        f"u{n}" for n in range(1, 24)
    }
    assert all(f"{name}.wav" in caplog.text for name in MISFITS)


def test_a_stage_says_what_must_come_before_it(corpus):
    for stage, needed in ("recognizer", "align"), ("synthesizer", "recognizer=gmm"):
        with pytest.raises(VlbrError, match=needed):
            open_run(overrides(corpus, "early", stages=stage)).execute()


def test_codec_carries_held_out_phones_and_spectra(run):
    codec = Codec.load(run.folder / "model")
    for utterance, alignment in aligned(run, "valid"):
        waveform = read_audio(utterance.path)
        data = codec.encode(waveform, 16000)
        assert distances.edit_distance(alignment.phones, codec.unpack(data).phones) <= 1
        decoded = codec.decode(data)
        assert decoded.shape == waveform.shape and len(data) < 50
        original, heard = (codec.analyzer(each).mcep for each in (waveform, decoded))
        flat = original.mean(0).expand_as(original)
        error = distances.mel_cepstral_distortion
        assert error(original, heard) < 0.6 * error(original, flat)


@pytest.mark.parametrize("samples", [1, 161, 16000])
def test_codec_takes_digital_silence_of_any_length(run, samples):
    codec = Codec.load(run.folder / "model")
    decoded = codec.decode(codec.encode(torch.zeros(samples), 16000))
    assert decoded.shape == (samples,) and decoded.abs().max() < 0.05


def test_experiment_compares_every_method(corpus, run, capsys):
    scorer = shlex.join([sys.executable, "-Sc", "print('{\"wer\": 12.5}')"])
    tokuda.main([*overrides(corpus, "whole")[1:], "--split", "valid", "--scorer", scorer])
    results = json.loads((run.folder / "experiment" / "results.json").read_text())
    systems = results["systems"]
    assert results["phones, bigram, bit/s"] < results["phones, unigram, bit/s"]
    assert systems["method-2"]["rates"]["timing"] < systems["method-1"]["rates"]["timing"]
    assert systems["method-1"]["distortion"][0] < systems["method-3-8"]["distortion"][0]
    assert systems["unquantised"]["distortion"][0] == 0 < systems["vq"]["distortion"][0]
    assert capsys.readouterr().out.count("| 12.5 |\n") >= len(systems) == 7
    assert len(list((run.folder / "experiment").glob("*/*.wav"))) == 4 * len(systems)


def test_two_processes_train_the_model_that_one_does(corpus, run):
    options = overrides(corpus, "ddp", stages="align,recognizer,synthesizer")
    execute_on_two_ranks(options)
    assert load_alignments(open_run(options)) == load_alignments(run)
    parts, expected = (load_model(corpus / name / "model").parts for name in ("ddp", "whole"))
    for name in "recognizer", "hmm":
        torch.testing.assert_close(
            parts[name].tensors, expected[name].tensors, rtol=2e-3, atol=1e-4
        )


def test_a_killed_run_resumes_to_the_same_model(corpus, run, monkeypatch):
    options, original = overrides(corpus, "killed"), BaumWelch.training_step

    def step(self, batch):
        original(self, batch)
        if self.model.components == 3:
            os.kill(os.getpid(), signal.SIGKILL)

    with monkeypatch.context() as patch:
        patch.setattr(BaumWelch, "training_step", step)
        assert finish(fork(open_run(options).execute)) == [-signal.SIGKILL]

    started, start = [], BaumWelch.on_train_epoch_start
    monkeypatch.setattr(
        BaumWelch,
        "on_train_epoch_start",
        lambda self: (started.append(self.current_epoch), start(self)),
    )
    resumed = load_model(open_run(options).execute())
    assert started == [2, 0, 1]  # the aligner's last iteration, and then the triphones' two
    assert resumed.identity == load_model(run.folder / "model").identity


def retold(corpus, folder, tell):
    """A run that aligns the corpus's good recordings, with ``tell(number, texts)`` as each text."""
    (folder / "speaker").mkdir()
    texts = [(corpus / f"speaker/u{number}.txt").read_text() for number in range(1, 24)]
    for number in range(23):
        shutil.copy(corpus / f"speaker/u{number + 1}.wav", folder / f"speaker/t{number}.wav")
        (folder / f"speaker/t{number}.txt").write_text(tell(number, texts), "utf-8")
    return overrides(folder, "run", "align.flat_start=2", "align.mixtures=[1]", stages="align")


@pytest.mark.parametrize(
    ("tell", "cause"),
    [
        (lambda n, texts: texts[n - 1], "the transcripts do not fit the recordings"),
        (lambda n, texts: "miesu suumi muusi", r"100% .* align\.lexicon=FILE: miesu, suumi"),
        (lambda n, texts: texts[n] if n % 2 else "sue " * 99, r"12 of 23 .*wav: .* too short"),
    ],
)
def test_a_corpus_whose_texts_cannot_be_trusted_stops_the_run(corpus, tmp_path, tell, cause):
    with pytest.raises(VlbrError, match=cause):
        open_run(retold(corpus, tmp_path, tell)).execute()
    assert not (tmp_path / "run/alignments.jsonl").exists()


def test_later_stages_get_the_words_and_the_stress_of_the_runs_lexicon(corpus, tmp_path):
    (tmp_path / "own.txt").write_text("S-2: S UW0\n")
    options = retold(corpus, tmp_path, lambda n, texts: texts[n].replace("sue", "S-2"))
    run = open_run([*options, f"align.lexicon={tmp_path}/own.txt"])
    run.execute()
    stressed = {}
    for utterance, alignment in aligned(run, "train"):
        script = Script.from_transcript(utterance.text, alignment)
        stressed |= {w.word.text: script.syllables[w.syllables[0]].stressed for w in script.words}
    assert stressed == {"s-2": False} | dict.fromkeys(WORDS.keys() - {"sue"}, True)
    assert "true" not in (run.folder / "alignments.jsonl").read_text()
