"""Test vectors for the receiver: what a release made of a stream, at each stage of decoding.

A vector is one safetensors file. Its metadata holds a file's stream and message, or a call's
packets, and its tensors hold the vocoder parameters and the band spectra of the speech.

To add one, list it in ``CASES`` and run this file with the release's code:

    PYTHONPATH=CHECKOUT_OF_THE_RELEASE python tests/golden/vectors.py

It writes only the vectors that are missing. A released vector is never changed or removed.
"""

import json
from pathlib import Path
from typing import NamedTuple

import safetensors.torch
import torch

from vlbr_torch import Codec

FOLDER = Path(__file__).with_name("receiver")

#: The largest difference allowed in any one value. Processors add in different orders, and each
#: sum rounds by up to eps = 1.2e-7 of its size.
TOLERANCES = {
    # Nepers. Values of up to about 10 pass through some hundred sums in a row, and then MLPG.
    "mcep": 3e-4,
    "aperiodicity": 3e-4,
    # Hz. F0 is the exponential of such a value, so this is 2e-4 of a low voice's.
    "f0": 0.02,
    # dB. The vocoder sums F0 into a phase, so over a voiced second an error of a few eps moves the
    # pulses by 0.005 samples. That turns the top harmonics by 0.015 radians against the noise in
    # their band, whose power can then change by 1.5 %.
    "spectra": 0.1,
}

_LAYERS = "samples hop phones durations pitch states syllables voicing voices detail"
#: Every third frame is kept. That meets each of the four places in a row of detail codes.
_FRAME_STEP = 3
_FFT_SIZE, _BANDS, _FLOOR_DB = 512, 20, -90


class Case(NamedTuple):
    """How a vector's stream was made, and which synthesiser decodes it."""

    model: str
    bitrate: int | None = None
    seconds: int = 4
    synthesizer: str | None = None
    live: bool = False
    redundancy: bool = False
    lost_packets: tuple[int, ...] = ()


CASES = {
    "general-3": Case("general-3"),
    "general-3-lossy": Case("general-3", live=True, redundancy=True, lost_packets=(3, 6, 7)),
    "general-2": Case("general-2"),
    "general-2-150": Case("general-2", 150, seconds=2),
    "general-2-1000": Case("general-2", 1000, seconds=2),
    "general-2-hsmm": Case("general-2", seconds=2, synthesizer="hsmm"),
    "general-2-live": Case("general-2", live=True),
    "general-2-lossy": Case("general-2", live=True, redundancy=True, lost_packets=(3, 6, 7)),
    "general-1": Case("general-1"),
    "general-1-live": Case("general-1", live=True),
    "general-1-lossy": Case("general-1", live=True, redundancy=True, lost_packets=(3, 6, 7)),
    "bdl": Case("bdl", seconds=2),
    "bdl-live": Case("bdl", seconds=2, live=True),
    "slt": Case("slt", seconds=2),
}


class Vector(NamedTuple):
    """``data`` is a stream or a list of packets. Only a stream has a ``message``."""

    data: bytes | list[bytes]
    message: dict | None
    tensors: dict[str, torch.Tensor]


def read(name):
    """The stored vector of one of ``CASES``."""
    path = FOLDER / f"{name}.safetensors"
    with safetensors.safe_open(path, "pt") as file:
        stored = json.loads(file.metadata()["vector"])
    tensors = safetensors.torch.load_file(path)
    if "packets" in stored:
        return Vector([bytes.fromhex(packet) for packet in stored["packets"]], None, tensors)
    return Vector(bytes.fromhex(stored["stream"]), stored["message"], tensors)


def layers(message):
    """What a message sends, as JSON would give it back."""
    return json.loads(json.dumps({name: getattr(message, name) for name in _LAYERS.split()}))


def band_spectra(waveform):
    """``(frames, 20)`` power in dB, in mel-spaced bands of 32 ms frames that overlap by half."""
    window = torch.hann_window(_FFT_SIZE, dtype=torch.float64)
    frames = waveform.detach().cpu().double().unfold(0, _FFT_SIZE, _FFT_SIZE // 2)
    power = torch.fft.rfft(frames * window, norm="forward").abs().square()
    mel = torch.log1p(torch.linspace(0, 8000, power.shape[1], dtype=torch.float64) / 700)
    centres = torch.arange(1, _BANDS + 1)
    triangles = (1 - (mel[:, None] / mel[-1] * (_BANDS + 1) - centres).abs()).clamp_min(0)
    return (10 * torch.log10(power @ triangles + 10 ** (_FLOOR_DB / 10))).float()


def play(codec, packets):
    """The ``(N,)`` speech of a whole call."""
    decoder = codec.decoder()
    return torch.cat([*map(decoder.push, packets), decoder.flush()])


@torch.no_grad()
def measure(codec, data):
    """A vector's tensors, as this codec makes them of a stream or a list of packets."""
    if isinstance(data, list):
        return {"spectra": band_spectra(play(codec, data))}
    (features,) = codec.synthesizer.generate([codec.unpack(data)])
    return {
        "mcep": features.mcep[::_FRAME_STEP].contiguous().cpu(),
        "aperiodicity": features.aperiodicity[::_FRAME_STEP].contiguous().cpu(),
        "f0": features.f0.contiguous().cpu(),
        "spectra": band_spectra(codec.decode(data)),
    }


def beyond_tolerance(actual, expected):
    """The largest difference of each tensor that lies further off than its tolerance allows."""
    assert {k: v.shape for k, v in actual.items()} == {k: v.shape for k, v in expected.items()}
    errors = {name: float((actual[name] - expected[name]).abs().max()) for name in expected}
    return {name: error for name, error in errors.items() if not error <= TOLERANCES[name]}


def write(path, case, speech):
    codec = Codec.load(case.model, synthesizer=case.synthesizer)
    speech = speech[: case.seconds * 16000]
    if case.live:
        encoder = codec.encoder(case.bitrate, redundancy=case.redundancy)
        sent = encoder.push(speech) + encoder.flush()
        data = [packet for number, packet in enumerate(sent) if number not in case.lost_packets]
        stored = {"packets": [packet.hex() for packet in data]}
    else:
        data = codec.encode(speech, 16000, case.bitrate)
        stored = {"stream": data.hex(), "message": layers(codec.unpack(data))}
    metadata = {"vector": json.dumps(stored, separators=(",", ":"))}
    path.write_bytes(safetensors.torch.save(measure(codec, data), metadata))


if __name__ == "__main__":
    import soundfile

    from vlbr_torch.io.extras import import_pysptk

    sentence, _ = soundfile.read(import_pysptk().util.example_audio_file(), dtype="float32")
    FOLDER.mkdir(exist_ok=True)
    for case_name in CASES:
        if not (target := FOLDER / f"{case_name}.safetensors").exists():
            write(target, CASES[case_name], sentence)
