"""Write golden files for shipped models that have none: python -m tests.golden.write

A file is named by its model's identity. Once released, it is never changed or removed.
"""

import json
from pathlib import Path

import soundfile
import torch

from tests.golden.vectors import layers
from vlbr_torch import Codec
from vlbr_torch.io.extras import import_pysptk

MODELS = ("general-1", "general-2", "general-3", "bdl", "slt")


def envelope(waveform):
    """The level in dB of every 100 ms."""
    power = waveform.unfold(0, 1600, 1600).square().mean(1)
    return [round(level, 2) for level in (10 * (power + 1e-10).log10()).tolist()]


def write(model):
    codec = Codec.load(model)
    folder, identity = Path(__file__).parent, codec.model.identity[:4].hex()
    if any(folder.glob(f"*-{identity}.vlbr")):
        return
    path = folder / f"{model}-{identity}.vlbr"
    speech, rate = soundfile.read(import_pysptk().util.example_audio_file())
    data, packets = codec.encode(speech, rate), codec.encoder().push(speech)
    golden = {
        "model": model,
        "message": layers(codec.unpack(data)),
        "envelope": envelope(codec.decode(data)),
        "packets": [packet.hex() for packet in packets],
        "live_envelope": envelope(torch.cat([*map(codec.decoder().push, packets)])),
    }
    path.write_bytes(data)
    path.with_suffix(".json").write_text(json.dumps(golden, separators=(",", ":")) + "\n")


if __name__ == "__main__":
    for name in MODELS:
        write(name)
