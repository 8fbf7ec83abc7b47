"""Live coding of a set over good and bad links: bit rate, packet size, delay and word error.

    python -m benchmarks.live SET.tsv OUT [--scorer COMMAND] [--rows ROW ...]

Each row's pipes and decoded speech are written to OUT/ROW/streams and OUT/ROW/wav. The same
recording always loses the same packets.
"""

import argparse
import random
import sys
from functools import cache
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from vlbr_torch import Codec, VlbrError
from vlbr_torch.audio.files import read_audio, write_wav
from vlbr_torch.audio.framing import SAMPLE_RATE
from vlbr_torch.bitstream.live import pipe
from vlbr_torch.evaluation.scorer import read_set, run_scorer

_CHUNK = 160  # samples fed at a time


class Link(NamedTuple):
    """The encoder's settings, the share of packets lost, and how many are lost in a row."""

    packet_ms: int = 320
    redundancy: bool = False
    loss: float = 0.0
    burst: int = 1


ROWS = {
    "default": Link(),
    "loss": Link(loss=0.1),
    "bursts": Link(loss=0.1, burst=3),
    "redundancy": Link(redundancy=True),
    "redundancy-loss": Link(redundancy=True, loss=0.1),
    "redundancy-bursts": Link(redundancy=True, loss=0.1, burst=3),
    **{f"{ms}ms": Link(ms) for ms in (80, 160, 640, 1280)},
}


@cache
def send(codec: Codec, path: Path, packet_ms: int, redundancy: bool) -> list[tuple[int, bytes]]:
    """Each packet, after the samples that had been fed when it was made."""
    encoder, fed, sent = codec.encoder(None, packet_ms, redundancy), 0, []
    for chunk in read_audio(path).split(_CHUNK):
        fed += len(chunk)
        sent += [(fed, packet) for packet in encoder.push(chunk)]
    return sent + [(fed, packet) for packet in encoder.flush()]


def receive(
    codec: Codec, sent: list[tuple[int, bytes]], link: Link, rng: random.Random
) -> tuple[Tensor, int]:
    """The speech heard, and the most samples that were ever fed and not yet heard."""
    decoder, heard, lag, losing = codec.decoder(), [], 0, 0
    onset = link.loss / (link.loss + link.burst * (1 - link.loss))
    for fed, packet in sent:
        losing = losing or link.burst * (rng.random() < onset)
        if losing:
            losing -= 1
        else:
            lag = max(lag, fed - sum(map(len, heard)))
            heard.append(decoder.push(packet))
    return torch.cat([*heard, decoder.flush()]), lag


def measure(codec: Codec, paths: list[Path], link: Link, folder: Path) -> list[str]:
    """Write one row's files, and give its bit rate, its largest packet and its longest delay."""
    size = samples = largest = latest = 0
    (folder / "streams").mkdir(parents=True, exist_ok=True)
    for path in paths:
        sent = send(codec, path, link.packet_ms, link.redundancy)
        heard, lag = receive(codec, sent, link, random.Random(path.stem))
        data = pipe.opening(codec.model.identity) + b"".join(pipe.frame(each) for _, each in sent)
        (folder / "streams" / f"{path.stem}.vlbr").write_bytes(data)
        write_wav(
            folder / "wav" / f"{path.stem}.wav", heard if len(heard) else torch.zeros(1), True
        )
        size, samples = size + len(data), samples + sent[-1][0]
        largest, latest = max(largest, *(len(each) for _, each in sent)), max(latest, lag)
    delay = "" if link.loss else f"{1000 * latest / SAMPLE_RATE:.0f}"
    return [f"{8 * size * SAMPLE_RATE / samples:.0f}", str(largest), delay]


def main(arguments: list[str] | None = None) -> None:
    """The command line."""
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("set", type=Path, help="lines of an audio path, a tab and its text")
    parser.add_argument("output", type=Path)
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=[*ROWS], metavar="ROW")
    parser.add_argument("--model", default="general")
    parser.add_argument("--scorer", metavar="COMMAND", help="see docs/evaluate.md")
    args = parser.parse_args(arguments)
    torch.set_num_threads(1)
    try:
        codec, paths = Codec.load(args.model), [path for path, _ in read_set(args.set)]
        print(
            "| Row | bit/s | Largest packet, bytes | Longest delay, ms | WER |",
            "|---" * 5 + "|",
            sep="\n",
        )
        for row in args.rows:
            folder = args.output / row
            cells = measure(codec, paths, ROWS[row], folder)
            scores = run_scorer(args.scorer, args.set, folder / "wav") if args.scorer else {}
            print(f"| `{row}` |", " | ".join([*cells, str(scores.get("wer", ""))]), "|", flush=True)
    except VlbrError as error:
        sys.exit(f"vlbr: {error}")


if __name__ == "__main__":
    main()
