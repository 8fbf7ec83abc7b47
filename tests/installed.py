"""Code a WAV and an M4A with the installed command, outside the checkout. See `make newest`."""

import subprocess
import sys
import tempfile
from pathlib import Path

import av
import numpy as np
import soundfile
from pystoi import stoi


def vlbr(*arguments, folder):
    command = [Path(sys.executable).with_name("vlbr"), *arguments]
    result = subprocess.run(command, cwd=folder, stderr=subprocess.PIPE, text=True, check=False)
    assert result.returncode == 0 and "Warning" not in result.stderr, result.stderr


def write_m4a(path, samples):
    frame = av.AudioFrame.from_ndarray(samples[None], format="fltp", layout="mono")
    frame.sample_rate, frame.pts = 16000, 0
    with av.open(str(path), "w") as file:
        track = file.add_stream("aac", rate=16000, layout="mono")
        file.mux(track.encode(frame) + track.encode())


def check(folder):
    vlbr("demo", ".", folder=folder)
    original, _ = soundfile.read(folder / "original.wav", dtype="float32")
    write_m4a(folder / "original.m4a", original)
    for kind in ("wav", "m4a"):
        vlbr("encode", f"original.{kind}", f"{kind}.vlbr", folder=folder)
        vlbr("decode", f"{kind}.vlbr", f"{kind}.wav", folder=folder)
        decoded, _ = soundfile.read(folder / f"{kind}.wav", dtype="float32")
        assert 0 <= len(decoded) - len(original) <= 2048  # AAC pads to whole frames
        score = stoi(original, np.resize(decoded, len(original)), 16000)
        print(f"Python {sys.version.split()[0]}, {kind}: STOI {score:.2f}")
        assert score > 0.7


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        check(Path(name))
