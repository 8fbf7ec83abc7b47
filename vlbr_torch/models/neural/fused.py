"""A recogniser of spectra, corrected by a pretrained transformer that hears the waveform."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from vlbr_torch.audio.features import Speech
from vlbr_torch.errors import VlbrError
from vlbr_torch.models.neural.blocks import Linear, Trunk, normal
from vlbr_torch.models.neural.conditions import PHONES_PER_LATENT
from vlbr_torch.models.neural.hybrid import PHONE_HOP
from vlbr_torch.models.neural.moonshine import FIELD, HOP, Past, Transformer
from vlbr_torch.models.neural.network import group_frames
from vlbr_torch.models.neural.recognizer import PhoneRecognizer
from vlbr_torch.models.neural.streaming import Memory

#: Samples of silence before a recording, which centre the first frames of both networks alike.
_LEAD = FIELD // 2 - PHONE_HOP // 2
_FUSION_LAGS = (1, 1)


class FusedRecognizer(PhoneRecognizer):
    """Adds to a `PhoneRecognizer`'s last layer what a frozen `Transformer` finds.

    The transformer hears a whole file, or its block. In a call it hears as far as the rest of the
    sender does. Given features without a waveform, the recogniser does without it.

    Args:
        transformer: Its arguments.
        taken: Its layers that are read, from 1 on.
        options: Those of `PhoneRecognizer`.
    """

    kind = "fused-2"

    def __init__(
        self, transformer: Mapping[str, int], taken: Sequence[int], **options: Any
    ) -> None:
        super().__init__(**options)
        self.options |= {"transformer": dict(transformer), "taken": list(taken)}
        self.transformer = Transformer(**transformer).requires_grad_(False)
        if not (taken and all(0 < each <= transformer["layers"] for each in taken)):
            raise VlbrError(f"the transformer has the layers 1 to {transformer['layers']}")
        width = self.trunk.width
        self.summary = Linear(len(taken) * self.transformer.options["width"], width)
        self.fusion = Trunk((1 + PHONES_PER_LATENT) * width + 1, width, _FUSION_LAGS)
        self.correction = nn.Linear(width, width, bias=False)
        nn.init.zeros_(self.correction.weight)

    def additions(self) -> nn.Module:
        """The layers that can learn beside the `PhoneRecognizer`'s."""
        return nn.ModuleList([self.summary, self.fusion, self.correction])

    def hear(self, speech: Speech) -> tuple[Tensor, Tensor, Tensor]:
        log_posterior, hidden, lengths = super().hear(speech)
        if speech.waveform is None:
            return log_posterior, hidden, lengths
        rows = (lengths + PHONES_PER_LATENT - 1) // PHONES_PER_LATENT
        padded = len(set(speech.samples)) > 1
        waveform = speech.activity.raised(speech.waveform) if speech.activity else speech.waveform
        found = self.whole(waveform.to(hidden), hidden.shape[1], rows if padded else None)
        hidden = self.fuse(hidden, found, hidden.new_zeros(len(hidden)), Memory())
        return self.log_posterior(hidden), hidden, lengths

    def follow_waveform(self) -> Callable[[Tensor, Tensor, int], Tensor]:
        past, memory, done = Past(), Memory(), 0

        def correct(hidden: Tensor, waveform: Tensor, start: int) -> Tensor:
            nonlocal done
            found = self.piece(waveform.to(hidden), start, hidden.shape[1], done, past)
            done += hidden.shape[1]
            return self.fuse(hidden, found, hidden.new_ones(1), memory)

        return correct

    def whole(self, waveform: Tensor, rows: int, own: Tensor | None = None) -> Tensor:
        """The taken layers ``(B, 2 * rows, D)`` for ``(B, N)`` samples, of ``own`` rows each."""
        needed = _frames_needed(PHONES_PER_LATENT * rows)
        frames = None if own is None else _frames_needed(PHONES_PER_LATENT * own)
        layers = self.transformer(_cut(waveform, -_LEAD, needed), frames)
        return self._resampled(layers, 0, PHONES_PER_LATENT * rows)

    def piece(self, waveform: Tensor, start: int, rows: int, done: int, past: Past) -> Tensor:
        """As `whole`, for the next ``rows`` of a call, after ``done`` rows.

        They begin at sample ``start`` of the ``(B, N)`` waveform, all of whose rest is heard.
        """
        begin, end = PHONES_PER_LATENT * done, PHONES_PER_LATENT * (done + rows)
        first = begin * PHONE_HOP // HOP
        past.final = end * PHONE_HOP // HOP - first
        start += first * HOP - begin * PHONE_HOP - _LEAD
        count = max(_frames_needed(end) - first, 1 + (waveform.shape[1] - start - FIELD) // HOP)
        return self._resampled(
            self.transformer(_cut(waveform, start, count), None, past), begin, end
        )

    def fuse(self, hidden: Tensor, found: Tensor, live: Tensor, memory: Memory) -> Tensor:
        """The ``(B, R, width)`` last layer, corrected. ``live`` is ``(B,)``, 1 for a `piece`."""
        found = group_frames(self.summary(found), PHONES_PER_LATENT)
        live = 2 * live[:, None, None].expand(-1, hidden.shape[1], 1)
        return hidden + self.correction(
            self.fusion(torch.cat([hidden, found, live], 2), memory)[-1]
        )

    def _resampled(self, layers: list[Tensor], begin: int, end: int) -> Tensor:
        """At the 20 ms frames from ``begin`` to ``end``."""
        x = torch.cat([normal(layers[each - 1]) for each in self.options["taken"]], 2)
        time = torch.arange(end - begin, device=x.device) * PHONE_HOP + begin * PHONE_HOP % HOP
        share = (time % HOP / HOP).to(x.dtype)[:, None]
        return torch.lerp(x[:, time // HOP], x[:, time // HOP + 1], share)


def _frames_needed(count: Any) -> Any:
    """The transformer's frames that lie around the first ``count`` frames of 20 ms."""
    return (count - 1) * PHONE_HOP // HOP + 2


def _cut(waveform: Tensor, start: int, frames: int) -> Tensor:
    """The samples of so many frames from ``start`` on, with silence beyond the waveform's ends."""
    end = start + (frames - 1) * HOP + FIELD
    return functional.pad(waveform, (-start, end - waveform.shape[1]))
