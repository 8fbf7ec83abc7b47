"""Score a model on a set under named conditions, and print a table.

    python -m vlbr_torch.evaluation.conditions SET.tsv OUT --scorer COMMAND default 200 live

A condition is `default`, a bit rate, `live`, `lossN` (live, with N % of the packets lost), one of
the degraded inputs `quiet`, `clipped`, `room`, `telephone`, `higher` and `whispered` (all but the
last need sox), such an input as `NAME-uncoded`, one of the ablations `no-detail`, `no-voice`,
`no-pitch`, `phones-only` and `hsmm`, or `codec2-MODE`. Scores are kept in OUT, and --plot draws all
that are there.
"""

import argparse
import json
import random
import re
import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from statistics import median_low
from typing import Any

import torch
from torch import Tensor

from vlbr_torch.audio.files import read_audio, write_wav
from vlbr_torch.audio.framing import SAMPLE_RATE
from vlbr_torch.bitstream.v2 import pipe
from vlbr_torch.codec import Codec
from vlbr_torch.errors import VlbrError
from vlbr_torch.evaluation.degraded import DEGRADATIONS, from_pcm, run, sox
from vlbr_torch.evaluation.scorer import read_set, run_scorer
from vlbr_torch.message import Message
from vlbr_torch.prosody.pitch.contour import as_knots


def _without_voice(message: Message) -> Message:
    return replace(message, voices=tuple(voice._replace(vector=()) for voice in message.voices))


def _without_pitch(message: Message) -> Message:
    knots = as_knots(message)
    flat = (median_low(knots.values),) * len(knots.values)
    return replace(message, pitch=knots._replace(values=flat))


_ABLATIONS: dict[str, Callable[[Message], Message]] = {
    "no-detail": lambda message: replace(message, detail=()),
    "no-voice": _without_voice,
    "no-pitch": _without_pitch,
    "phones-only": lambda message: _without_pitch(_without_voice(replace(message, detail=()))),
    "hsmm": lambda message: replace(message, detail=(), voices=()),
}


def transmit(codec: Codec, path: Path, condition: str) -> tuple[bytes, Tensor]:
    """The bytes sent for one recording under a condition, and the ``(N,)`` samples received."""
    if condition.startswith("codec2-"):
        mode = condition.removeprefix("codec2-")
        data = run(["c2enc", mode, "-", "-"], sox(path, "rate 8k"))
        return data, from_pcm(run(["c2dec", mode, "-", "-"], data), 8000)
    if (name := condition.removesuffix("-uncoded")) in DEGRADATIONS:
        waveform = DEGRADATIONS[name](path)
        data = codec.encode(waveform, SAMPLE_RATE) if name == condition else b""
        return data, codec.decode(data) if data else waveform
    waveform = read_audio(path)
    if condition == "live" or (condition.startswith("loss") and condition[4:].isdecimal()):
        return _live(codec, waveform, int(condition[4:] or 0) / 100, random.Random(path.stem))
    if not (condition == "default" or condition.isdecimal() or condition in _ABLATIONS):
        raise VlbrError(f"no condition is named {condition!r}; see --help")
    message = codec.analyze(
        waveform, SAMPLE_RATE, int(condition) if condition.isdecimal() else None
    )
    data = codec.pack(_ABLATIONS[condition](message) if condition in _ABLATIONS else message)
    return data, codec.decode(data)


def _live(codec: Codec, waveform: Tensor, loss: float, rng: random.Random) -> tuple[bytes, Tensor]:
    encoder, decoder = codec.encoder(), codec.decoder()
    packets = encoder.push(waveform) + encoder.flush()
    heard = [decoder.push(packet) for packet in packets if rng.random() >= loss]
    sent = pipe.opening(codec.model.identity) + b"".join(map(pipe.frame, packets))
    return sent, torch.cat([*heard, decoder.flush()])


def score(model: str, listing: Path, folder: Path, condition: str, scorer: str) -> dict[str, Any]:
    """Code the set into ``folder``, and keep the scorer's figures there in ``scores.json``."""
    codec = Codec.load(model, synthesizer="hsmm" if condition == "hsmm" else None)
    for path, _ in read_set(listing):
        data, decoded = transmit(codec, path, condition)
        for name in ("streams", "wav"):
            (folder / name).mkdir(parents=True, exist_ok=True)
        (folder / "streams" / f"{path.stem}.vlbr").write_bytes(data)
        write_wav(folder / "wav" / f"{path.stem}.wav", decoded, force=True)
    scores = run_scorer(scorer, listing, folder / "wav", folder / "streams")
    (folder / "scores.json").write_text(json.dumps(scores) + "\n")
    return scores


def plot(folder: Path, picture: Path) -> None:
    """Draw word error against bit rate, for the rates and Codec 2 modes scored in ``folder``."""
    from matplotlib.figure import Figure

    found = {
        path.parent.name: json.loads(path.read_text()) for path in folder.glob("*/scores.json")
    }
    figure = Figure((6.4, 3.4), layout="constrained")
    axes = figure.subplots()
    ours = {n: found[n]["bits_per_s"] for n in found if n.isdecimal() or n == "default"}
    # Codec 2's files pad every frame to whole bytes, which a radio link does not.
    theirs = {n: int(mode[1]) for n in found if (mode := re.match(r"codec2-(\d+)", n))}
    for label, rates in (("vlbr-torch, whole files", ours), ("Codec 2, nominal rate", theirs)):
        points = sorted((rate, found[name]["wer"]) for name, rate in rates.items())
        axes.plot([rate for rate, _ in points], [wer for _, wer in points], "o-", label=label)
    axes.set(xlabel="bit/s", ylabel="word error rate, %", xlim=0, ylim=0)
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(picture, dpi=110)


def main(arguments: list[str] | None = None) -> None:
    """The command line."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("set", type=Path, help="lines of an audio path, a tab and its text")
    parser.add_argument("output", type=Path)
    parser.add_argument("conditions", nargs="*")
    parser.add_argument("--model", default="general")
    parser.add_argument("--scorer", required=True, help="see docs/results.md")
    parser.add_argument("--plot", type=Path, metavar="PNG")
    args = parser.parse_intermixed_args(arguments)
    try:
        for index, condition in enumerate(args.conditions):
            scores = score(args.model, args.set, args.output / condition, condition, args.scorer)
            if not index:
                print("| condition |", " | ".join(scores), "|\n|---|" + "---|" * len(scores))
            print(f"| {condition} |", " | ".join(map(str, scores.values())), "|", flush=True)
    except VlbrError as error:
        sys.exit(f"vlbr: {error}")
    if args.plot:
        plot(args.output, args.plot)


if __name__ == "__main__":
    main()
