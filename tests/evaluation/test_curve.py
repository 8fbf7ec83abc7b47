"""Several rates and peers in one command, and the figures that come from other libraries."""

import csv
import json
import math
import shutil
import sys
from importlib import metadata

import numpy as np
import pytest
import torch
from pystoi import stoi

from vlbr_torch import Codec, VlbrError
from vlbr_torch.audio.files import read_audio, write_wav
from vlbr_torch.audio.resampling import resample
from vlbr_torch.cli.main import main
from vlbr_torch.evaluation import conditions, score
from vlbr_torch.evaluation.metrics import quality, whisper
from vlbr_torch.evaluation.peers import load_peers
from vlbr_torch.evaluation.spool import spool
from vlbr_torch.io.extras import pkg_resources_stand_in

needs_codec2 = pytest.mark.skipif(
    not (shutil.which("c2enc") and shutil.which("sox")), reason="needs Codec 2"
)


@pytest.fixture
def recordings(tmp_path, speech, monkeypatch):
    """``set.tsv``, of 0.5 and 1.5 s. The stand-in for MOS is the length in seconds."""
    monkeypatch.chdir(tmp_path)
    write_wav("a.wav", speech[8000:16000])
    write_wav("b.wav", speech[16000:40000])
    (tmp_path / "set.tsv").write_text("a.wav\tgo home\nb.wav\tgo away\n")
    monkeypatch.setattr(whisper, "load_whisper", lambda name: lambda waveform, words: "go home")
    monkeypatch.setitem(quality.LOADERS, "mos", lambda: lambda _, decoded: len(decoded) / 16000)


@needs_codec2
def test_rates_and_a_peer_give_a_table_and_a_plot(recordings, tmp_path, capsys):
    flags = "--bitrate 300 900 --peers codec2-700C --metrics mos --asr tiny.en --compare +x=."
    assert main(["evaluate", "set.tsv", "out", *flags.split(), "--examples", "1"]) == 0
    out = tmp_path / "out"
    with (out / "figures.csv").open() as file:
        rows = {row["system"]: row for row in csv.DictReader(file)}
    assert list(rows) == ["vlbr-300", "vlbr-900", "codec2-700C", "'+x"]
    low, high, peer, rival = rows.values()
    for row, folder in ((low, out), (high, out / "systems/vlbr-900")):
        bits = 8 * sum(path.stat().st_size for path in folder.glob("streams/*.vlbr"))
        assert float(row["bits_per_second"]) == bits / 2
        pairs = [(read_audio(x), read_audio(folder / "decoded" / x)) for x in ("a.wav", "b.wav")]
        plain = np.mean([stoi(a.numpy(), b.numpy(), 16000) for a, b in pairs])
        assert float(row["stoi"]) == pytest.approx(plain, abs=0.03)
    assert float(low["estoi"]) < float(high["estoi"]) < float(rival["estoi"]) == 1
    assert (peer["bits_per_second"], rival["bits_per_second"]) == ("700", "")
    assert [float(high[key]) for key in ("mos", "mos_low", "mos_high")] == [1, 0.5, 1.5]
    assert float(peer["word_error_percent"]) == 25
    identity, version = Codec.load().model.identity.hex(), metadata.version("vlbr-torch")
    assert (high["identity"], high["version"], high["recognizer"]) == (identity, version, "tiny.en")
    assert (out / "rate-quality.png").read_bytes().startswith(b"\x89PNG")
    assert "| codec2-700C | 700 | 25.0 [0.0, 50.0] |" in capsys.readouterr().out

    again = ["--force", "--compare", "old=out/systems/vlbr-900/decoded"]
    assert main(["evaluate", "set.tsv", "out", *again]) == 1
    assert "would replace it" in capsys.readouterr().err


def test_conditions_and_the_scorer_give_the_same_figures(recordings, tiny_model, tmp_path, capsys):
    flags = ["--asr", "any", "--metrics", "mos"]
    conditions.main(
        ["set.tsv", "out", "900", "--model", str(tiny_model), *flags, "--plot", "a.png"]
    )
    kept = json.loads((tmp_path / "out/900/scores.json").read_text())
    assert (kept["wer"], kept["mos"]) == (25, 1) and (tmp_path / "a.png").exists()
    capsys.readouterr()
    score.main(["set.tsv", "out/900/wav", "--streams", "out/900/streams", *flags])
    assert json.loads(capsys.readouterr().out) == kept


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--bitrate 400 400", "400 is given twice"),
        ("--peers codec2-700", "no peer is named 'codec2-700'"),
        ("--peers mimi-0", "no peer is named"),
        ("--mimi folder", "no peer uses it"),
        ("--peers mimi-3", "mimi-3 needs transformers: pip install 'vlbr-torch[mimi]'"),
        ("--metrics pesq", "--metrics pesq needs pesq: pip install 'vlbr-torch[pesq]'"),
        ("--peers codec2-2400", "needs the programs c2enc"),
    ],
)
def test_a_refusal_is_one_line(recordings, tiny_model, tmp_path, monkeypatch, capsys, flags, cause):
    for module in ("transformers", "pesq"):
        monkeypatch.setitem(sys.modules, module, None)
    monkeypatch.setenv("PATH", "")
    assert main(["evaluate", "set.tsv", "out", "--model", str(tiny_model), *flags.split()]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line and not (tmp_path / "out").exists()


@needs_codec2
def test_codec2_takes_a_recording_shorter_than_its_frame():
    with spool([torch.zeros(1)]) as original:
        stream, (decoded,) = load_peers(["codec2-700C"])[0].transmit(original, "")
    assert (len(stream), len(decoded)) == (4, 640)


def test_mimi_sends_eleven_bits_a_code(tmp_path, speech):
    transformers = pytest.importorskip("transformers")
    sizes = dict.fromkeys(("hidden_size", "intermediate_size", "upsample_groups"), 16)
    sizes |= dict.fromkeys(("codebook_dim", "vector_quantization_hidden_dimension"), 8)
    config = transformers.MimiConfig(**sizes, num_filters=2, num_hidden_layers=1, num_quantizers=4)
    model = transformers.MimiModel(config)
    for name, codebook in model.named_buffers():
        if name.endswith("embed_sum"):
            codebook.normal_()
    model.save_pretrained(tmp_path)
    (peer,) = load_peers(["mimi-3"], str(tmp_path))
    with spool([speech]) as original:
        stream, (decoded,) = peer.transmit(original, "")
    assert (peer.nominal_rate, len(stream), len(decoded)) == (412.5, 207, 64000)
    codes = np.unpackbits(bytearray(stream))[:1650].reshape(50, 3, 11) @ 2 ** np.arange(10, -1, -1)
    with torch.no_grad():
        again = model.decode(torch.from_numpy(codes).T[None]).audio_values[0, 0]
    assert torch.allclose(resample(again, 24000), decoded, atol=1e-5)
    with pytest.raises(VlbrError, match="has only 4 codebooks"):
        load_peers(["mimi-5"], str(tmp_path))


@pytest.mark.parametrize(
    ("name", "library", "same", "muted"),
    [
        ("pesq", "pesq", 4.64, 1),
        ("speaker", "resemblyzer", 1, 0),
        ("mos", "distillmos", None, None),
    ],
)
def test_noise_lowers_a_figure_and_muting_is_not_left_out(speech, name, library, same, muted):
    with pkg_resources_stand_in():
        pytest.importorskip(library)
    measure = quality.LOADERS[name]()

    def figure(before, after):
        with spool([before]) as original, spool([after]) as decoded:
            return measure(original, decoded)

    noise = 0.03 * torch.randn(len(speech), generator=torch.Generator().manual_seed(0))
    best = figure(speech, speech)
    assert figure(speech, speech + noise) < 0.9 * best
    if same:
        assert figure(speech, torch.cat([torch.zeros(9600), speech])) == pytest.approx(same, 0.05)
        assert figure(speech, speech * 0) == muted
        assert math.isnan(figure(speech * 0, speech)) and math.isnan(figure(speech[:9], speech))
