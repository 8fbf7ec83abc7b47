"""PESQ, predicted MOS and speaker similarity, each by its own library, on the CPU."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from statistics import fmean

import numpy as np
import torch
from torch import Tensor

from vlbr_torch.audio.framing import SAMPLE_RATE
from vlbr_torch.evaluation.metrics.delay import coarse_delay
from vlbr_torch.evaluation.spool import Spool
from vlbr_torch.io.extras import import_extra, pkg_resources_stand_in

PESQ, MOS, SPEAKER = "pesq", "mos", "speaker"

#: From an original and its decoded audio to a figure, or to NaN if the original allows none.
Measure = Callable[[Spool, Spool], float]

#: PESQ's C overruns its arrays beyond 50 bursts of speech, which so many samples cannot hold.
_PESQ_LONGEST = 20 * SAMPLE_RATE
_WORST_PESQ = 1.0


def load_pesq() -> Measure:
    """Wide-band PESQ (ITU-T P.862.2), from about 1 to 4.64."""
    library = import_extra("pesq", PESQ, "--metrics pesq")

    def score(clean: Tensor, coded: Tensor) -> float:
        if not clean.any():
            return math.nan
        # Silence has no level to align, so it is charged the worst score where there was speech.
        is_muted = not coded.any()
        try:
            value = library.pesq(SAMPLE_RATE, clean.numpy(), (clean if is_muted else coded).numpy())
        except (library.NoUtterancesError, library.BufferTooShortError):
            return math.nan
        return _WORST_PESQ if is_muted else value

    def measure(original: Spool, decoded: Spool) -> float:
        delay = coarse_delay(original, decoded)
        scores = [
            score(original.read(start, stop), decoded.read(start + delay, stop + delay))
            for start, stop in original.spans(longest=_PESQ_LONGEST)
        ]
        known = list(filter(math.isfinite, scores))
        return fmean(known) if known else math.nan

    return measure


def load_mos() -> Measure:
    """Distill-MOS (Stahl and Gamper 2025), from 1 to 5. It hears the decoded audio alone."""
    with _quietly():
        model = import_extra("distillmos", MOS, "--metrics mos").ConvTransformerSQAModel().eval()

    @torch.no_grad()
    def measure(original: Spool, decoded: Spool) -> float:
        return fmean(model(chunk[None]).item() for chunk in decoded.chunks())

    return measure


def load_speaker() -> Measure:
    """The cosine between two Resemblyzer embeddings. It is 0 if coding has left no voice."""
    with _quietly(), pkg_resources_stand_in():
        library = import_extra("resemblyzer", SPEAKER, "--metrics speaker")
        encoder = library.VoiceEncoder("cpu")

    def embed(audio: Spool) -> np.ndarray | None:
        with _quietly():
            voiced = [library.preprocess_wav(x.numpy()) for x in audio.chunks() if x.any()]
        embeddings = [len(x) * encoder.embed_utterance(x) for x in voiced if len(x)]
        if not embeddings:
            return None
        total = np.sum(embeddings, axis=0)
        return total / np.linalg.norm(total)

    def measure(original: Spool, decoded: Spool) -> float:
        before, after = embed(original), embed(decoded)
        if before is None:
            return math.nan
        return 0.0 if after is None else float(before @ after)

    return measure


LOADERS: dict[str, Callable[[], Measure]] = {PESQ: load_pesq, MOS: load_mos, SPEAKER: load_speaker}


@contextmanager
def _quietly() -> Iterator[None]:
    """The libraries print what they load, and warn of their own deprecated calls."""
    with redirect_stdout(None), warnings.catch_warnings(action="ignore"):
        yield
