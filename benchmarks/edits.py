"""Whether the pitch that is set comes out, and whether a voice that is taken sounds like its owner.

Usage: python -m benchmarks.edits SET.tsv [--every N] [--bitrate N]

Files are named SPEAKER-..., as in LibriSpeech. F0 is Praat's, of the speech that a stream decodes
to. Voices are compared by Resemblyzer, which comes with the extra ``speaker``.
"""

import argparse
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np
import parselmouth
from torch import Tensor

from vlbr_torch import Codec, take_voice
from vlbr_torch.audio.files import read_audio
from vlbr_torch.audio.framing import SAMPLE_RATE
from vlbr_torch.evaluation.scorer import read_set
from vlbr_torch.io.extras import pkg_resources_stand_in
from vlbr_torch.message import Message
from vlbr_torch.prosody.edit import F0_HOP
from vlbr_torch.prosody.pitch.knots import fit_knots

with pkg_resources_stand_in():
    from resemblyzer import VoiceEncoder, preprocess_wav


def cents_off(speech: Tensor, wanted: Tensor) -> list[float]:
    """The error in each frame that Praat finds voiced, against ``(T,)`` Hz every 10 ms."""
    pitch = parselmouth.Sound(speech.double().numpy(), SAMPLE_RATE).to_pitch(0.01)
    measured = pitch.selected_array["frequency"]
    ratios = measured / np.interp(pitch.xs(), np.arange(len(wanted)) / 100, wanted)
    return list(np.abs(1200 * np.log2(ratios[measured > 0])))


def measure_pitch(codec: Codec, messages: list[Message]) -> None:
    """Set a monotone, and a wave of ±4 semitones at 1 Hz, each about the speaker's median."""
    errors = defaultdict(list)
    for message in messages:
        own = codec.pitch(message)
        flat = own[own > 0].median().expand_as(own)
        wave = flat * own.new_tensor(2 ** (np.sin(2 * np.pi * np.arange(len(own)) / 100) / 3))
        edits = {
            "flat, knots alone": replace(message, pitch=fit_knots(flat, F0_HOP, 2, message.sizes)),
            "flat": codec.set_pitch(message, flat),
            "wave": codec.set_pitch(message, wave),
        }
        for (name, edited), wanted in zip(edits.items(), (flat, flat, wave), strict=True):
            errors[name] += cents_off(codec.decode(codec.pack(edited)), wanted)
    for name, cents in errors.items():
        within = np.mean(np.less(cents, 50))
        print(f"{name}: median {np.median(cents):.0f} cents, {within:.1%} within 50")


def measure_voice(
    codec: Codec, speakers: list[str], recordings: list[Tensor], messages: list[Message]
) -> None:
    """Give each message the voice of the next speaker's, and compare with both originals."""
    encoder = VoiceEncoder("cpu", verbose=False)

    def embed(speech: Tensor) -> np.ndarray:
        return encoder.embed_utterance(preprocess_wav(speech.numpy()))

    originals, cosines = [embed(recording) for recording in recordings], defaultdict(list)
    for own, message in enumerate(messages):
        order = [*range(own, len(messages)), *range(own)]
        other = next(index for index in order if speakers[index] != speakers[own])
        for name, said in ("unedited", message), ("taken", take_voice(message, messages[other])):
            voice = embed(codec.decode(codec.pack(said)))
            cosines[name].append((voice @ originals[own], voice @ originals[other]))
    for name, pairs in cosines.items():
        to_own, to_other = np.transpose(pairs)
        print(
            f"{name}: {to_own.mean():.2f} to the own speaker, {to_other.mean():.2f} to the other, "
            f"which is the nearer in {(to_other > to_own).sum()} of {len(pairs)}"
        )


def main() -> None:
    """Print both measurements."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("set", type=Path)
    parser.add_argument("--every", type=int, default=3, help="take every Nth recording")
    parser.add_argument("--bitrate", type=int)
    args = parser.parse_args()
    codec, paths = Codec.load(), [path for path, _ in read_set(args.set)][:: args.every]
    recordings = [read_audio(path) for path in paths]
    messages = codec.analyze(recordings, SAMPLE_RATE, args.bitrate)
    measure_pitch(codec, messages)
    measure_voice(codec, [path.stem.partition("-")[0] for path in paths], recordings, messages)


if __name__ == "__main__":
    main()
