"""The network that scores the states of phones from spectra."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor, nn

from vlbr_torch.audio.bands import BANDS, loudness, network_input
from vlbr_torch.message import DETAIL_HOP
from vlbr_torch.models.neural.blocks import Trunk
from vlbr_torch.models.neural.framing import (
    FRAMES_PER_LATENT,
    PHONES_PER_LATENT,
    frames_covering,
    group_frames,
    mask_padding,
)
from vlbr_torch.models.neural.hybrid import STATES, Hybrid, RecognizerOutput
from vlbr_torch.models.neural.network import ENGLISH_PHONES
from vlbr_torch.models.neural.streaming import StreamingState
from vlbr_torch.ops.modes import widened

_LOOK_AHEAD = 2  # latent frames
_PEAK_SPAN = 100  # frames of 10 ms
_LOWEST_PEAK = -10.0  # a log amplitude
_DISTILL_LAGS = (2, 4)


class PhoneRecognizer(Hybrid):
    """Scores states every 20 ms, with a network that runs every 40 ms and sees 80 ms ahead.

    Levels count from the last second's peak, so the input's gain has next to no effect.

    Args:
        width: Channels.
        lags: One for each block, in latent frames.
        prior_weight, bigram_weight, insertion_cost: See `Hybrid`.
        teacher_width: Values in a frame of the features that it learned to predict, or 0.
        backbone: A user's class and its arguments, in place of ``width`` and ``lags``.
        phone_count: The phones in the set, the pause included.
    """

    kind = "hybrid-2"
    stride = FRAMES_PER_LATENT

    def __init__(
        self,
        width: int,
        lags: Sequence[int],
        prior_weight: float,
        bigram_weight: float,
        insertion_cost: float,
        teacher_width: int = 0,
        backbone: Mapping[str, Any] | None = None,
        phone_count: int = ENGLISH_PHONES,
    ) -> None:
        super().__init__(
            prior_weight,
            bigram_weight,
            insertion_cost,
            width=width,
            lags=list(lags),
            teacher_width=teacher_width,
            backbone=backbone,
            phone_count=phone_count,
        )
        self.trunk = Trunk((1 + _LOOK_AHEAD) * FRAMES_PER_LATENT * BANDS, width, lags, backbone)
        self.look_ahead = (_LOOK_AHEAD + self.trunk.look_ahead) * DETAIL_HOP
        self.head = nn.Linear(self.trunk.width, PHONES_PER_LATENT * self.phone_count * STATES)
        if teacher_width:
            self.distill_trunk = Trunk(self.trunk.width, width, _DISTILL_LAGS)
            self.distill_head = nn.Linear(width, teacher_width)

    @property
    def keeps_state(self) -> bool:
        return self.trunk.backbone is None

    def forward(
        self, bands: Tensor, lengths: Tensor | None = None, state: StreamingState | None = None
    ) -> RecognizerOutput:
        """``bands`` is ``(B, 4L, 40)``, and ``lengths`` ``(B,)`` frames of 20 ms.

        In a call, the last two latent frames wait in the ``state`` for the next chunk.
        """
        state = state or StreamingState()
        levels = state.with_past(self, loudness(bands.detach()), _PEAK_SPAN - 1, _LOWEST_PEAK)
        peak = levels.unfold(1, _PEAK_SPAN, 1).amax(2).clamp_min(_LOWEST_PEAK)
        x = group_frames(network_input(bands - peak[..., None] + 1), FRAMES_PER_LATENT)
        if lengths is not None:
            lengths = frames_covering(lengths, PHONES_PER_LATENT)
        x = state.with_future(self.trunk, mask_padding(x, lengths), _LOOK_AHEAD)
        layers = self.trunk(x, state, lengths)
        return RecognizerOutput(self.log_posterior(layers[-1]), layers)

    def log_posterior(self, hidden: Tensor) -> Tensor:
        """``(B, 2L, phones, STATES)``, from the ``(B, L, width)`` last layer."""
        scores = widened(self.head(hidden)).unflatten(2, (PHONES_PER_LATENT, -1)).flatten(1, 2)
        return scores.log_softmax(2).unflatten(2, (self.phone_count, STATES))

    def fuse_chunk(
        self, hidden: Tensor, waveform: Tensor, start: int, state: StreamingState
    ) -> Tensor:
        """The last layer of a call's next chunk, corrected from the waveform. See the subclass."""
        return hidden

    def predict_teacher(self, hidden: Tensor) -> Tensor:
        """The teacher's standardised features ``(B, L, teacher_width)``, from the last layer.

        Only training asks for them, so these blocks may see the future: they run backwards in time.
        """
        backwards = self.distill_trunk(hidden.flip(1))[-1]
        return self.distill_head(backwards.flip(1))
