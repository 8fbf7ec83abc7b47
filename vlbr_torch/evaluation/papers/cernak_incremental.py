"""The delay of Cernak et al.'s incremental decoder, and its cost against whole sentences."""

import argparse
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from statistics import fmean

import torch

from vlbr_torch.audio.features import Features, concatenate
from vlbr_torch.audio.files import read_audio
from vlbr_torch.audio.framing import MAX_SAMPLES, SAMPLE_RATE
from vlbr_torch.codec import Codec
from vlbr_torch.coding.splice import crop
from vlbr_torch.evaluation.commands import one_line_errors
from vlbr_torch.evaluation.metrics import distances
from vlbr_torch.evaluation.scorer import read_set
from vlbr_torch.message import Message
from vlbr_torch.models.hmm.hsmm.incremental import PATIENCE, IncrementalVoice
from vlbr_torch.models.hmm.hsmm.voice import HsmmVoice
from vlbr_torch.prosody.pitch.contour import as_knots

_WAITS = {"until the label is known": MAX_SAMPLES} | {
    f"at most {1000 * samples // SAMPLE_RATE} ms": samples for samples in (PATIENCE, PATIENCE // 2)
}


def follow(voice: HsmmVoice, message: Message, patience: int) -> tuple[Features, list[float]]:
    """The frames of a message that comes row by row, and the ms held back after each row."""
    message = replace(message, pitch=as_knots(message, len(message.sizes.pitch_resolutions) - 1))
    live, step = IncrementalVoice(voice, patience), message.sizes.detail_hop
    made, held = [], []
    for start in range(0, message.samples, step):
        made += live.push(crop(message, start, start + step))
        done = voice.hop * sum(len(part.f0) for part in made)
        held.append(1000 * (min(start + step, message.samples) - done) / SAMPLE_RATE)
    return concatenate(made + live.flush()), held


@torch.no_grad()
def report(listing: Path, model: str, first: int | None) -> None:
    """Print a table. Both decoders get the same messages, and restore the global variance."""
    codec = Codec.load(model, synthesizer="hsmm")
    voice = codec.synthesizer
    assert isinstance(voice, HsmmVoice)
    plain, held, added, apart = [], *(defaultdict[str, list[float]](list) for _ in range(3))
    for path, _ in read_set(listing)[:first]:
        waveform = read_audio(path)
        real, message = codec.analyzer(waveform), codec.analyze(waveform, SAMPLE_RATE)
        speech, frames = (
            distances.speech_frames(real.mcep),
            slice(None, None, real.hop // voice.hop),
        )
        whole = voice.generate([message])[0].mcep[frames]
        plain.append(distances.mel_cepstral_distortion(real.mcep, whole, speech))
        for name, patience in _WAITS.items():
            features, waits = follow(voice, message, patience)
            mcep = features.mcep[frames]
            held[name] += waits
            added[name].append(
                distances.mel_cepstral_distortion(real.mcep, mcep, speech) - plain[-1]
            )
            apart[name].append(distances.mel_cepstral_distortion(whole, mcep, speech))
    print(f"Whole sentences: distortion {distances.bootstrap(plain):.2f} dB\n")
    print("| A phone waits | Held back: mean, longest, ms | More distortion, dB | Apart, dB |")
    print("|---|---|---|---|")
    for name in _WAITS:
        delay, cost = (
            f"{fmean(held[name]):.0f}, {max(held[name]):.0f}",
            distances.bootstrap(added[name]),
        )
        print(f"| {name} | {delay} | {cost:.2f} | {fmean(apart[name]):.2f} |")


def main(arguments: Sequence[str] | None = None) -> None:
    """The command line."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "listing", type=Path, metavar="SET", help="recordings of the voice's speaker"
    )
    parser.add_argument("--model", default="bdl")
    parser.add_argument("--first", type=int, metavar="N", help="use only N recordings")
    args = parser.parse_args(arguments)
    with one_line_errors(args.listing):
        report(**vars(args))


if __name__ == "__main__":
    main()
