"""The stage that fits the entropy coder's tables to what the sender really sends."""

import random
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Literal

import torch
from torch import Tensor
from tqdm import tqdm

from vlbr_torch.audio.framing import SAMPLE_RATE
from vlbr_torch.bitstream.coder import MAX_ORDER, Coder
from vlbr_torch.coding.allocation import Allocation, to_tokens
from vlbr_torch.coding.rate import Rates
from vlbr_torch.coding.sender import Sender
from vlbr_torch.errors import VlbrError
from vlbr_torch.message import Message
from vlbr_torch.neural_codec.module import NeuralCodec
from vlbr_torch.parts import Parts
from vlbr_torch.prosody.pitch.contour import with_accents
from vlbr_torch.training.config.stage import Traits
from vlbr_torch.training.run import Run


@Traits(trainer=False, needs={"codebook_size": ("durations", "codebook")})
def fit_coder(
    run: Run,
    bitrate: int = 0,
    live_bitrate: int = 485,
    hours: float = 4.0,
    order: int = MAX_ORDER,
    durations: Literal["state", "phone", "codebook"] = "phone",
    codebook_size: int = 32,
    timing_context: bool = True,
    live_resolution: int = 1,
    live_depth: int = 6,
) -> None:
    """Add the parts ``coder`` and ``rates``.

    Args:
        run: Must have a recogniser.
        bitrate, live_bitrate: The model's defaults; see `Rates`.
        hours: At most this much of the training speech is coded, taken at random.
        order, durations, codebook_size, timing_context, live_resolution, live_depth: See
            `Coder.fit`.
    """
    if "entropy" in run.parts:
        raise VlbrError("a neural codec needs coder=learned; the other coders are for HMMs")
    options = order, durations, codebook_size, timing_context, live_resolution, live_depth
    run.parts["coder"] = Coder.fit(sent_messages(run, hours), *options).to_part()
    run.parts["rates"] = Rates(bitrate, live_bitrate).to_part()


def sent_messages(
    run: Run, hours: float, rate_level: Callable[[], int] | None = None
) -> Iterator[Message]:
    """The sender's messages for some of the training speech, in every resolution of pitch.

    One in four comes with accents too. Each has the ``rate_level`` that is drawn, or the highest.
    """
    sender = every_pitch_sender(Parts(run.parts))
    utterances = run.utterances("train", "adapt")
    random.Random(run.config["seed"]).shuffle(utterances)
    samples = hours * 3600 * SAMPLE_RATE
    progress = tqdm(utterances, "coding the training set", mininterval=2, delay=2)
    for index, utterance in enumerate(progress):
        choices = sent_choices(sender, run.corpus.waveform(utterance), rate_level and rate_level())
        yield from choices
        if index % 4 == 0:
            yield with_accents(choices[0])
        samples -= choices[0].samples
        if samples <= 0:
            break


def every_pitch_sender(parts: Parts) -> Sender:
    """A model's sender, which analyses the pitch at every resolution."""
    if "generator" not in parts.stored:
        return parts.hmm_sender()
    return NeuralCodec.from_parts(parts).sender(range(len(parts.sizes.pitch_resolutions)))


@torch.no_grad()
def sent_choices(sender: Sender, waveform: Tensor, rate_level: int | None = None) -> list[Message]:
    """One ``(N,)`` recording's message at each resolution of pitch, by default with all codes."""
    (analysis,) = sender.analyze([waveform])
    rate_level = analysis.latents.shape[1] if rate_level is None else rate_level
    tokens = to_tokens([Allocation.at_rate_level(analysis, rate_level)], sender.quantize)
    (message,) = tokens.to_messages()
    return [replace(choice, detail=message.detail) for choice in analysis.choices]
