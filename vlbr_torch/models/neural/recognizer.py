"""The second generation's recogniser, which also learns to imitate a teacher."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from torch import Tensor, nn

from vlbr_torch.audio.bands import BANDS, loudness, network_input
from vlbr_torch.models.neural.backbone import within
from vlbr_torch.models.neural.blocks import Trunk
from vlbr_torch.models.neural.conditions import DETAIL_HOP, FRAMES_PER_LATENT, PHONES_PER_LATENT
from vlbr_torch.models.neural.hybrid import STATES, Hybrid
from vlbr_torch.models.neural.network import group_frames
from vlbr_torch.models.neural.streaming import Memory
from vlbr_torch.ops.modes import widened
from vlbr_torch.phonetics.phones import PHONES

_AHEAD = 2  # rows
_PEAK_SPAN = 100  # frames
_LOWEST_PEAK = -10.0
_IMITATION_LAGS = (2, 4)


class Heard(NamedTuple):
    """Log posteriors ``(B, 2R, phones, STATES)``, and each block's ``(B, R, width)`` output."""

    log_posterior: Tensor
    layers: list[Tensor]


class PhoneRecognizer(Hybrid):
    """Scores states every 20 ms, with a network that runs every 40 ms and sees 80 ms ahead.

    Levels count from the last second's peak, so gain has no effect.

    Args:
        width: Channels.
        lags: One for each block, in rows.
        prior_weight, bigram_weight, insertion_cost: See `Hybrid`.
        teacher: Values in a frame of the teacher's features, or 0 if it had none.
        backbone: A user's class and its arguments, in place of ``width`` and ``lags``.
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
        teacher: int = 0,
        backbone: Mapping[str, Any] | None = None,
    ) -> None:
        options = {"width": width, "lags": list(lags), "teacher": teacher, "backbone": backbone}
        super().__init__(prior_weight, bigram_weight, insertion_cost, **options)
        self.trunk = Trunk((1 + _AHEAD) * FRAMES_PER_LATENT * BANDS, width, lags, backbone)
        self.look_ahead = (_AHEAD + self.trunk.look_ahead) * DETAIL_HOP
        self.head = nn.Linear(self.trunk.width, PHONES_PER_LATENT * len(PHONES) * STATES)
        if teacher:
            self.hindsight = Trunk(self.trunk.width, width, _IMITATION_LAGS)
            self.imitation = nn.Linear(width, teacher)

    def forward(
        self, bands: Tensor, lengths: Tensor | None = None, memory: Memory | None = None
    ) -> Heard:
        """``bands`` is ``(B, 4R, 40)``, and ``lengths`` counts 20 ms frames."""
        memory = memory or Memory()
        levels = memory.with_past(self, loudness(bands.detach()), _PEAK_SPAN - 1, _LOWEST_PEAK)
        peak = levels.unfold(1, _PEAK_SPAN, 1).amax(2).clamp_min(_LOWEST_PEAK)
        rows = None if lengths is None else (lengths + PHONES_PER_LATENT - 1) // PHONES_PER_LATENT
        x = within(
            group_frames(network_input(bands - peak[..., None] + 1), FRAMES_PER_LATENT), rows
        )
        layers = self.trunk(memory.with_future(self.trunk, x, _AHEAD), memory, rows)
        return Heard(self.log_posterior(layers[-1]), layers)

    def log_posterior(self, hidden: Tensor) -> Tensor:
        """``(B, 2R, phones, STATES)``, from the last layer."""
        scores = widened(self.head(hidden)).unflatten(2, (PHONES_PER_LATENT, -1)).flatten(1, 2)
        return scores.log_softmax(2).unflatten(2, (len(PHONES), STATES))

    def follow_waveform(self) -> Callable[[Tensor, Tensor, int], Tensor]:
        """For one call: corrects each piece's last layer, by the samples and its start in them."""
        return lambda hidden, waveform, start: hidden

    def imitate(self, hidden: Tensor) -> Tensor:
        """The teacher's standardised features ``(B, R, teacher)``, from the last layer.

        Only training asks for them, so these blocks run backwards in time.
        """
        return self.imitation(self.hindsight(hidden.flip(1), Memory())[-1].flip(1))
