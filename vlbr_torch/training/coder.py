"""The stage that fits the entropy coder's tables to what the sender really sends."""

import random
from collections.abc import Iterator
from typing import Literal

from tqdm import tqdm

from vlbr_torch.audio.framing import SAMPLE_RATE
from vlbr_torch.bitstream.coder import MAX_ORDER, Coder
from vlbr_torch.coding.rate import Rates
from vlbr_torch.message import Message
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
    options = order, durations, codebook_size, timing_context, live_resolution, live_depth
    run.parts["coder"] = Coder.fit(sent_messages(run, hours), *options).to_part()
    run.parts["rates"] = Rates(bitrate, live_bitrate).to_part()


def sent_messages(run: Run, hours: float) -> Iterator[Message]:
    """The sender's messages for some of the training speech, in every resolution of pitch.

    One in four comes with accents too.
    """
    sender = Parts(run.parts).sender()
    every = range(len(sender.sizes.pitch_resolutions))
    utterances = run.utterances("train", "adapt")
    random.Random(run.config["seed"]).shuffle(utterances)
    samples = hours * 3600 * SAMPLE_RATE
    progress = tqdm(utterances, "coding the training set", mininterval=2, delay=2)
    for index, utterance in enumerate(progress):
        choices = sender.choices([run.corpus.waveform(utterance)], every)
        yield from choices
        if index % 4 == 0:
            yield with_accents(choices[0])
        samples -= choices[0].samples
        if samples <= 0:
            break
