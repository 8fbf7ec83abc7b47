"""What the second generation's encoder and generator see in a step, and what they are scored on."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch

from vlbr_torch.audio.bands import BANDS, FEATURE_HOP
from vlbr_torch.errors import VlbrError
from vlbr_torch.message import GRID, Sizes
from vlbr_torch.models.neural.framing import FRAMES_PER_LATENT
from vlbr_torch.models.neural.quantizer import QUALITY_POWER
from vlbr_torch.phonetics.alignment import Alignment
from vlbr_torch.training.data.corpora import Utterance
from vlbr_torch.training.data.module import Batch
from vlbr_torch.training.data.spans import SpanDataset
from vlbr_torch.training.neural.gen2.scenes import Scenes

_GRID_FRAMES = GRID // FEATURE_HOP
_PACKET_ROWS = (2, 4, 4, 8, 8, 8, 16)
#: How often each resolution of pitch goes with a file, with a call, and with no detail.
_IN_FILES, _IN_CALLS, _ALONE = (0.55, 0.4, 0.05), (0.25, 0.65, 0.1), (0.4, 0.2, 0.4)
_VALIDATED_QUALITY = 0.55


@dataclass(frozen=True)
class LossWeights:
    """Of the terms of `CodecTraining`. From ``features`` to ``adversarial``, its critics'."""

    spectrum: float
    voicing: float
    pitch: float
    aperiodicity: float
    features: float
    teacher: float
    phones: float
    listener: float = 0.0
    adversarial: float = 0.0
    recognizer: float = 0.0


@dataclass(frozen=True)
class Recipe:
    """The config's ``recipe``.

    Attributes:
        batch_size: Stretches in a step, over all ranks.
        frames: 10 ms frames in a stretch, a multiple of 16.
        plain: Share of the stretches without detail. Half of those get the true phones.
        live: Share that is cut into packets. A quarter of those are the start of a call.
        lost: Share of the packets that do not arrive. Half of those have a copy without detail.
        log_prices: Natural log of the loss that one bit/s is worth, at evenly spread qualities
            from the lowest to the highest. They set the bit rate of each depth.
        dithered: Share of the steps, at the start, in which noise stands in for rounding.
        uncriticised: Share of the steps, at the start, that save the time of the critics.
        weights: Of the losses.
        criticised_order: The recogniser judges the mel-cepstra up to this order. The generator
            learns to please it with a flutter in the higher ones, which is not speech.
    """

    batch_size: int
    frames: int
    plain: float
    live: float
    lost: float
    log_prices: Sequence[float]
    dithered: float
    uncriticised: float
    weights: LossWeights
    criticised_order: int = BANDS - 1

    def __post_init__(self) -> None:
        if self.frames < 1 or self.frames % _GRID_FRAMES:
            raise VlbrError(f"recipe.frames must be a positive multiple of {_GRID_FRAMES}")
        shares = self.plain, self.live, self.lost, self.dithered, self.uncriticised
        if not all(0 <= each <= 1 for each in shares) or len(self.log_prices) < 2:
            raise VlbrError("recipe: the shares go from 0 to 1, and log_prices has two or more")

    def draw(
        self,
        scenes: Scenes,
        sizes: Sizes,
        find: Callable[[Utterance], Alignment | None] | None,
        dataset: SpanDataset,
        augmented: bool,
    ) -> Batch:
        """One example: a `Scene`, its ``states``, and everything random that the losses use."""
        scene = scenes.draw(dataset, self.frames, augmented)
        example = {name: x for name, x in scene._asdict().items() if name not in ("span", "frames")}
        return example | {"states": scene.states(find)} | self._link(sizes, augmented)

    def _link(self, sizes: Sizes, augmented: bool) -> Batch:
        """How each row is sent.

        ``age`` counts the rows before it in its packet. ``pooled`` counts those that its voice is
        taken from, and ``known`` tells which of the voice's values have arrived.
        """
        lots = torch.rand(7).tolist() if augmented else [1.0] * 7
        plain, live, opening = lots[0] < self.plain, lots[1] < self.live, lots[2] < 0.25
        # Half are even over the qualities, and half favour the middle.
        quality = 0.06 + 0.96 * (lots[3] if lots[4] < 0.5 else (lots[3] + lots[5]) / 2)
        most, row = sizes.detail_depth, torch.arange(self.frames // FRAMES_PER_LATENT)
        quality = min(quality, 1) if augmented else _VALIDATED_QUALITY
        mean = most * quality ** (1 / QUALITY_POWER)

        size = _PACKET_ROWS[int(torch.randint(len(_PACKET_ROWS), ()))] if live else len(row)
        packet, count = row // size, -(-len(row) // size)
        depth = (mean * (0.2 * live * torch.randn(count)).exp()).round().clamp(1, most).long()
        fate = torch.rand(count) if live else torch.ones(count)
        depth = depth * (fate >= self.lost) * (not plain)

        pooled, known = torch.full_like(row, len(row)), torch.ones(len(row), sizes.voice_size) > 0
        if live and opening:
            pooled = (packet + 1) * size
            known = torch.arange(sizes.voice_size) < (pooled[:, None] + 1) // 2
        chances = _ALONE if plain else _IN_CALLS if live else _IN_FILES
        return {
            "quality": torch.tensor(0.0 if plain else float(quality)),
            "live": torch.tensor(live),
            "depth": depth[packet],
            "lost": (fate < self.lost / 2)[packet],
            "age": row % size,
            "pooled": pooled,
            "known": known,
            "resolution": torch.multinomial(torch.tensor(chances), 1)[0] * augmented,
            "as_text": torch.tensor(plain and lots[6] < 0.5),
            "level_error": 0.15 * augmented * torch.randn(()),
            "dither": torch.rand(len(row), most) - 0.5,
            "voice_dither": torch.rand(sizes.voice_size) - 0.5,
        }
