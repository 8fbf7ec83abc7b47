"""A recogniser of spectra, corrected by a pretrained transformer that reads the waveform."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.nn import functional

from vlbr_torch.audio.features import Speech
from vlbr_torch.errors import VlbrError
from vlbr_torch.interfaces import AcousticScores
from vlbr_torch.message import DETAIL_HOP
from vlbr_torch.models.neural.blocks import Linear, Trunk, layer_norm
from vlbr_torch.models.neural.framing import PHONE_HOP, PHONES_PER_LATENT, group_frames
from vlbr_torch.models.neural.moonshine import FIELD, HOP, MoonshineEncoder
from vlbr_torch.models.neural.recognizer import PhoneRecognizer
from vlbr_torch.models.neural.streaming import StreamingState
from vlbr_torch.ops.devices import upload

#: Samples of silence before a recording, which centre the first frames of both networks alike.
_LEAD = FIELD // 2 - PHONE_HOP // 2
_FUSION_LAGS = (1, 1)

Count = TypeVar("Count", int, Tensor)


class FusedRecognizer(PhoneRecognizer):
    """Adds to a `PhoneRecognizer`'s last layer what a frozen `MoonshineEncoder` finds.

    That encoder attends to a whole file, or to its block. In a call it sees as far ahead as the
    rest of the sender does. Given features without a waveform, the recogniser does without it.

    Args:
        pretrained_encoder: The arguments of the `MoonshineEncoder`.
        fused_layers: Its layers that are read, counted from 1.
        options: Those of `PhoneRecognizer`.
    """

    kind = "fused-2"

    def __init__(
        self, pretrained_encoder: Mapping[str, int], fused_layers: Sequence[int], **options: Any
    ) -> None:
        super().__init__(**options)
        self.options["pretrained_encoder"] = dict(pretrained_encoder)
        self.options["fused_layers"] = list(fused_layers)
        self.pretrained_encoder = MoonshineEncoder(**pretrained_encoder).requires_grad_(False)
        layers = pretrained_encoder["layers"]
        if not (fused_layers and all(0 < layer <= layers for layer in fused_layers)):
            raise VlbrError(f"the transformer has the layers 1 to {layers}")
        width = self.trunk.width
        self.summary = Linear(len(fused_layers) * self.pretrained_encoder.options["width"], width)
        self.fusion = Trunk((1 + PHONES_PER_LATENT) * width + 1, width, _FUSION_LAGS)
        self.correction = nn.Linear(width, width, bias=False)
        nn.init.zeros_(self.correction.weight)

    def fusion_layers(self) -> nn.Module:
        """The layers that this class adds, apart from the frozen encoder."""
        return nn.ModuleList([self.summary, self.fusion, self.correction])

    def acoustic_scores(self, speech: Speech) -> AcousticScores:
        scores = super().acoustic_scores(speech)
        if speech.waveform is None:
            return scores
        hidden = scores.hidden
        is_padded = len(set(speech.samples)) > 1
        lengths = speech.frame_counts(DETAIL_HOP) if is_padded else None
        waveform = speech.raised_waveform().to(hidden)
        pretrained = self.pretrained_features(waveform, hidden.shape[1], lengths)
        hidden = self.fuse(hidden, pretrained, is_live=hidden.new_zeros(len(hidden)))
        return AcousticScores(self.log_posterior(hidden), hidden)

    def fuse_chunk(
        self, hidden: Tensor, waveform: Tensor, start: int, state: StreamingState
    ) -> Tensor:
        """The ``(B, L, width)`` last layer of a call's next chunk, corrected.

        The chunk begins at sample ``start`` of the ``(B, N)`` waveform, which goes on beyond it.
        """
        pretrained = self.chunk_features(waveform.to(hidden), start, hidden.shape[1], state)
        return self.fuse(hidden, pretrained, hidden.new_ones(len(hidden)), state)

    def pretrained_features(
        self, waveform: Tensor, latent_frames: int, lengths: Tensor | None = None
    ) -> Tensor:
        """The fused layers ``(B, 2L, D)`` of ``(B, N)`` samples. ``lengths`` counts as L does."""
        count = PHONES_PER_LATENT * latent_frames
        if lengths is not None:
            lengths = _moonshine_frames(PHONES_PER_LATENT * lengths)
        layers = self.pretrained_encoder(_cut(waveform, -_LEAD, _moonshine_frames(count)), lengths)
        return self._resample(layers, _times(0, count, waveform.device))

    def chunk_features(
        self, waveform: Tensor, start: int, latent_frames: int, state: StreamingState
    ) -> Tensor:
        """As `pretrained_features`, for a call's next chunk. See `fuse_chunk`."""
        begin = state.advance(self.pretrained_encoder, PHONES_PER_LATENT * latent_frames)
        end = begin + PHONES_PER_LATENT * latent_frames
        # Moonshine's frames last 24 ms, and keep their places from the start of the call.
        first = begin * PHONE_HOP // HOP
        settled = end * PHONE_HOP // HOP - first
        start += first * HOP - begin * PHONE_HOP - _LEAD
        count = _chunk_frames(first, end, waveform.shape[1] - start)
        layers = self.pretrained_encoder(_cut(waveform, start, count), None, state, settled)
        return self._resample(layers, _times(begin, end, waveform.device))

    def call_features(self, waveform: Tensor, chunk_length: int, look_ahead: int) -> Tensor:
        """`chunk_features` for all the chunks of ``(B, 640 L)`` samples, in one pass.

        A chunk has ``chunk_length`` latent frames, and sees ``look_ahead`` samples beyond them.
        """
        total, step = waveform.shape[1] // PHONE_HOP, PHONES_PER_LATENT * chunk_length
        firsts, arrivals, times = [], [], []
        counts: list[int] = []
        for begin in range(0, total, step):
            first, end = begin * PHONE_HOP // HOP, min(total, begin + step)
            arrived, start = waveform[:, : end * PHONE_HOP + look_ahead], first * HOP - _LEAD
            times.append(_times(begin, end, "cpu") + HOP * sum(counts))
            counts.append(_chunk_frames(first, end, arrived.shape[1] - start))
            firsts.append(first)
            arrivals.append((arrived, start))
        chunks = torch.stack([_cut(*arrival, max(counts)) for arrival in arrivals], 1)
        layers = self.pretrained_encoder.forward_chunks(chunks, firsts, counts)
        return self._resample(layers, upload(torch.cat(times), waveform.device))

    def fuse(
        self,
        hidden: Tensor,
        pretrained: Tensor,
        is_live: Tensor,
        state: StreamingState | None = None,
    ) -> Tensor:
        """The ``(B, L, width)`` last layer, corrected from the ``(B, 2L, D)`` pretrained features.

        ``is_live`` is ``(B,)``: 1 where those were computed chunk by chunk, and otherwise 0.
        """
        summary = group_frames(self.summary(pretrained), PHONES_PER_LATENT)
        mode = 2 * is_live[:, None, None].expand(-1, hidden.shape[1], 1)
        fused = self.fusion(torch.cat([hidden, summary, mode], 2), state)[-1]
        return hidden + self.correction(fused)

    def _resample(self, layers: list[Tensor], times: Tensor) -> Tensor:
        """The fused layers side by side, at these ``times``, in samples after their first frame."""
        x = torch.cat(
            [layer_norm(layers[number - 1]) for number in self.options["fused_layers"]], 2
        )
        share = (times % HOP / HOP).to(x.dtype)[:, None]
        return torch.lerp(x[:, times // HOP], x[:, times // HOP + 1], share)


def _moonshine_frames(count: Count) -> Count:
    """How many of Moonshine's frames lie around the first ``count`` frames of 20 ms."""
    return (count - 1) * PHONE_HOP // HOP + 2


def _chunk_frames(first: int, end: int, samples: int) -> int:
    """Moonshine's frames from ``first`` on: up to the 20 ms frame ``end``, or all that fit."""
    return max(_moonshine_frames(end) - first, 1 + (samples - FIELD) // HOP)


def _times(begin: int, end: int, device: torch.device | str) -> Tensor:
    """Samples to each of these frames of 20 ms, from Moonshine's last frame before them."""
    return torch.arange(end - begin, device=device) * PHONE_HOP + begin * PHONE_HOP % HOP


def _cut(waveform: Tensor, start: int, frames: int) -> Tensor:
    """The samples of so many frames from ``start`` on, with silence beyond the waveform's ends."""
    end = start + (frames - 1) * HOP + FIELD
    return functional.pad(waveform, (-start, end - waveform.shape[1]))
