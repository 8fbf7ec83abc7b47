"""The first generation's recogniser."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor, nn

from vlbr_torch.audio.bands import BANDS, FEATURE_HOP, loudness, network_input
from vlbr_torch.audio.framing import running_max
from vlbr_torch.models.first_generation.blocks import make_backbone
from vlbr_torch.models.neural.framing import (
    PHONE_HOP,
    group_frames,
)
from vlbr_torch.models.neural.hybrid import STATES, Hybrid, RecognizerOutput
from vlbr_torch.phonetics.phones import PHONES

_PEAK_SPAN = 100  # feature frames
_LOWEST_PEAK = -10.0


class HybridRecognizer(Hybrid):
    """Scores states every 20 ms. Levels count from the last second's peak, so gain has no effect.

    Args:
        width: Channels of the network.
        dilations: One for each block; each zero adds 20 ms of look-ahead.
        prior_weight, bigram_weight, insertion_cost: See `Hybrid`.
        backbone: A user's class and its arguments, in place of ``width`` and ``dilations``.
    """

    kind = "hybrid"
    stride = PHONE_HOP // FEATURE_HOP

    def __init__(
        self,
        width: int,
        dilations: Sequence[int],
        prior_weight: float,
        bigram_weight: float,
        insertion_cost: float,
        backbone: Mapping[str, Any] | None = None,
    ) -> None:
        options = {"width": width, "dilations": list(dilations), "backbone": backbone}
        super().__init__(prior_weight, bigram_weight, insertion_cost, **options)
        self.stack = make_backbone(BANDS * self.stride, width, dilations, backbone)
        self.look_ahead = self.stack.look_ahead * PHONE_HOP
        self.head = nn.Linear(self.stack.width, len(PHONES) * STATES)

    def forward(self, bands: Tensor, lengths: Tensor | None = None) -> RecognizerOutput:
        """``bands`` is ``(B, 2T, 40)``, and ``lengths`` ``(B,)`` frames of 20 ms."""
        peak = running_max(loudness(bands), _PEAK_SPAN).clamp_min(_LOWEST_PEAK)
        x = group_frames(network_input(bands - peak[..., None] + 1), self.stride)
        layers = self.stack.layers(x, lengths)
        log_posterior = self.head(layers[-1]).to(bands.dtype).log_softmax(-1)
        return RecognizerOutput(log_posterior.unflatten(-1, (len(PHONES), STATES)), layers)
