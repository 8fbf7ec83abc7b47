"""Every shipped model and every command on the simulated GPU, and how often coding waits."""

import io
import sys
import threading
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

from tests.calls import seeded_encoder
from tests.golden.write import MODELS
from vlbr_torch import Codec, VlbrError, vocode
from vlbr_torch.audio import envelope
from vlbr_torch.audio.files import read_audio, write_wav
from vlbr_torch.cli.main import main
from vlbr_torch.coding import batching, receiver
from vlbr_torch.coding.rate import RateControl
from vlbr_torch.message import GRID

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


def test_more_recordings_cost_no_more_launches_or_waits(gpu, speech, second_model):
    codec = Codec.load(second_model, gpu.device)

    def counts(batch):
        clips = [speech[16000 : 22400 - 9 * index].to(gpu.device) for index in range(batch)]
        with gpu.traffic() as encoding:
            streams = codec.encode(clips, 16000, bitrate=2000)
        with gpu.traffic() as decoding:
            codec.decode(streams)
        return encoding.kernels, len(encoding.waits), decoding.kernels, len(decoding.waits)

    counts(1)  # constants go to the device once
    few, many = counts(2), counts(7)
    assert few == many and few[1] <= 12 and few[3] == 0


def test_one_batch_is_packed_while_the_next_is_analysed(gpu, speech, second_model, monkeypatch):
    clips = [speech[16000 : 16000 + length] for length in (7000, 5000, 8000, 6000)]
    expected = Codec.load(second_model).encode(clips, 16000)
    codec, analysed, pack = Codec.load(second_model, gpu.device), [], RateControl.pack
    both_analysed = threading.Event()

    def note_analysis(*_):
        analysed.append(True)
        if len(analysed) == 2:
            both_analysed.set()

    def late_pack(*arguments):
        assert both_analysed.wait(60)
        return pack(*arguments)

    codec.neural_codec.encoder.register_forward_hook(note_analysis)
    monkeypatch.setattr(batching, "_DEVICE_BUDGET", 16000)
    monkeypatch.setattr(RateControl, "pack", late_pack)
    assert codec.encode(clips, 16000) == expected


def limit_batches(network, most):
    """Have a network's trunk run out of memory beyond a size. Returns the sizes that it took."""
    sizes = []

    def hook(_, inputs):
        if len(inputs[0]) > most:
            raise torch.OutOfMemoryError
        sizes.append(len(inputs[0]))

    network.trunk.register_forward_pre_hook(hook)
    return sizes


@pytest.mark.parametrize(("most", "expected"), [(9, [5]), (2, [2, 1, 2])])
def test_a_long_stream_is_decoded_in_batches_of_blocks(
    most, expected, gpu, speech, second_model, monkeypatch
):
    here, there = Codec.load(second_model), Codec.load(second_model, gpu.device)
    data = here.encode(speech[:-7], 16000, bitrate=900)
    whole = here.decode(data)
    monkeypatch.setattr(receiver, "BLOCK", 5 * GRID)
    sizes = limit_batches(there.synthesizer, most)
    assert_close(there.decode(data).cpu(), whole, atol=2e-3, rtol=0)
    assert sizes == expected


def test_a_batch_that_does_not_fit_is_halved(gpu, speech, second_model):
    codec = Codec.load(second_model, gpu.device)
    clips = [speech[16000 : 20000 + 500 * index] for index in range(3)]
    streams = codec.encode(clips, 16000)
    module, decoded = codec.neural_codec, codec.decode(streams)
    padded = module.decode(module.unpack(streams))

    sizes = limit_batches(module.encoder, 1)
    limit_batches(module.generator, 1)
    assert codec.encode(clips, 16000) == streams and sizes == [1, 1, 1]
    for found, expected in zip(codec.decode(streams), decoded, strict=True):
        assert_sounds_alike(found, expected.cpu())
    assert_sounds_alike(module.decode(module.unpack(streams)), padded.cpu())
    limit_batches(module.generator, 0)
    with pytest.raises(torch.OutOfMemoryError):
        codec.decode(streams)


def test_the_envelope_is_smoothed_alike_everywhere(gpu):
    torch.manual_seed(0)
    power, reach = (8 * torch.randn(3, 513)).exp(), torch.tensor([[1.2], [4.5], [11.0]])
    mirrored = torch.cat([power.flip(1)[:, -17:-1], power, power.flip(1)[:, 1:17]], 1).double()
    distances = (torch.arange(-16, 529)[:, None] - torch.arange(513)).abs()
    weights = (reach[..., None] + 0.5 - distances).clamp(0, 1).double()
    expected = (mirrored[..., None] * weights).sum(1) / weights.sum(1)
    for device in "cpu", gpu.device:
        found = envelope._smooth(power.to(device), reach.to(device))
        assert_close(found.cpu(), expected.float(), atol=0, rtol=1e-5)
