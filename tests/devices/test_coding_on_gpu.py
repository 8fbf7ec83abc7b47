"""Every shipped model and every command on the simulated GPU, and how often decoding waits."""

import io
import sys
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

from tests.calls import seeded_encoder
from tests.golden.write import MODELS
from vlbr_torch import Codec, VlbrError, vocode
from vlbr_torch.audio.files import read_audio, write_wav
from vlbr_torch.cli.main import main

GMM = str(Path(__file__).parents[1] / "release" / "models" / "gmm")


def assert_sounds_alike(found, expected):
    assert (found.cpu() - expected).norm() <= 1e-3 * expected.norm()


@pytest.mark.parametrize("model", [*MODELS, GMM], ids=lambda model: Path(model).name)
def test_a_model_codes_as_on_the_cpu(model, gpu, speech):
    here, there = Codec.load(model), Codec.load(model, gpu.device)
    pieces = [speech[16000:22400], speech[32000:36000]]
    streams = here.encode(pieces, 16000)
    assert there.encode([pieces[0], pieces[1].to(gpu.device)], 16000) == streams
    for found, expected in zip(there.decode(streams), here.decode(streams), strict=True):
        assert found.device == gpu.device
        assert_sounds_alike(found, expected)


def test_blocks_resampling_live_coding_and_gradients(gpu, speech, tiny_model):
    def results(device):
        codec, piece = Codec.load(tiny_model, device), speech[16000:24000].to(device)
        streams = [codec.encode_blocks(piece.split(3000))]
        streams.append(codec.encode(torch.stack([piece, piece / 2]), 22050))
        encoder, decoder = seeded_encoder(codec), codec.decoder()
        packets = encoder.push(piece) + encoder.flush()
        sounds = [*codec.decode_blocks(streams[0])]
        sounds.append(torch.cat([*map(decoder.push, packets), decoder.flush()]))
        conditions = codec.relax(piece.requires_grad_(), 16000)
        sounds.append(vocode(codec.synthesizer.trajectories(conditions)))
        return streams + packets, [*sounds, *torch.autograd.grad(sounds[-1].square().sum(), piece)]

    (data, sounds), expected = results(gpu.device), results("cpu")
    assert data == expected[0]
    for pair in zip(sounds, expected[1], strict=True):
        assert_sounds_alike(*pair)


@pytest.mark.parametrize(
    ("model", "synthesizer", "most"),
    [*((name, None, 0) for name in MODELS), ("slt", "hsmm", 3), (GMM, None, 3)],
    ids=[*MODELS, "hsmm", "hmm"],
)
def test_decoding_waits_no_more_for_more_and_longer_streams(model, synthesizer, most, gpu, speech):
    here, there = (Codec.load(model, device, synthesizer) for device in ("cpu", gpu.device))
    streams = here.encode([speech[16000 : 16000 + n] for n in (3000, 5000, 12000)], 16000)
    there.decode(streams[0])  # the model and its constants go to the device once
    with gpu.traffic() as traffic:
        decoded = there.decode(streams)
    assert len(traffic.waits) <= most, traffic.waits
    assert_sounds_alike(decoded[2], here.decode(streams[2]))


@pytest.fixture
def vlbr(gpu, speech, tiny_model, tmp_path, monkeypatch):
    """Runs a command on the device, beside a folder of three recordings."""
    monkeypatch.chdir(tmp_path)
    for index in range(3):
        write_wav(f"in/{index}.wav", speech[16000 : 20000 + 1000 * index])
    threads = torch.get_num_threads()

    def run(*words, model=tiny_model):
        with gpu.traffic() as traffic:
            assert main([*words, "--model", str(model), "--device", str(gpu.device)]) == 0
        assert traffic.kernels > 100
        return traffic

    yield run
    torch.set_num_threads(threads)


def test_a_folder_comes_back_from_the_device_in_one_copy(vlbr, tiny_model):
    vlbr("encode", "in", "coded")
    assert len(vlbr("decode", "coded", "out").downloads) == 1
    codec = Codec.load(tiny_model)
    for index in range(3):
        expected = codec.decode(codec.encode(read_audio(f"in/{index}.wav"), 16000))
        assert_close(read_audio(f"out/{index}.wav"), expected, rtol=0, atol=1e-3)


def test_the_other_commands(vlbr, monkeypatch, capsysbinary):
    pipe = io.BytesIO(Path("in/2.wav").read_bytes())
    pipe.name = "<stdin>"
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(pipe))
    vlbr("encode", "-", "-")
    Path("live.vlbr").write_bytes(capsysbinary.readouterr().out)
    vlbr("decode", "live.vlbr", "live.wav")
    assert len(read_audio("live.wav")) == 6000
    vlbr("speak", "Go *on*.", "said.wav", model="slt")
    assert read_audio("said.wav").abs().max() > 0.01
    vlbr("evaluate", "in/2.wav", "report")
    assert Path("report/report.html").exists()
    monkeypatch.setattr("vlbr_torch.cli.demo.example_recording", lambda: Path("in/2.wav"))
    vlbr("demo")
    assert len(read_audio("demo/decoded.wav")) == 6000


def test_a_device_without_float64_is_refused_in_one_line(gpu):
    gpu.float64 = False
    with pytest.raises(VlbrError, match=r"^device .* has no float64.*$"):
        Codec.load("general", gpu.device)


def test_a_folder_is_refused_once_for_its_device(gpu, tmp_path, capsys):
    gpu.float64 = False
    for name in "ab":
        (tmp_path / f"{name}.vlbr").write_bytes(b"")
    assert main(["decode", str(tmp_path), str(tmp_path / "out"), "--device", str(gpu.device)])
    (line,) = capsys.readouterr().err.splitlines()
    assert "has no float64" in line


def test_the_incremental_voice(gpu, speech):
    encoder = Codec.load("slt").encoder()
    packets, heard = encoder.push(speech[16000:20000]) + encoder.flush(), []
    for device in (gpu.device, "cpu"):
        decoder = Codec.load("slt", device, "hsmm").decoder()
        heard.append(torch.cat([*map(decoder.push, packets), decoder.flush()]))
    assert_sounds_alike(*heard)
