"""The receiving end of a live call."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache, partial

import torch
from torch import Tensor

from vlbr_torch.audio.features import Features, concatenate
from vlbr_torch.audio.framing import SAMPLE_RATE
from vlbr_torch.audio.vocoder import Vocoder
from vlbr_torch.bitstream.live.packets import LENGTHS, PacketCoder
from vlbr_torch.coding.live.catch_up import CatchUp
from vlbr_torch.coding.live.concealment import Concealer
from vlbr_torch.coding.live.sequencer import Sequencer, Source, Step
from vlbr_torch.coding.live.synthesis import WindowedSynthesizer
from vlbr_torch.coding.live.waits import wait
from vlbr_torch.coding.receiver import Receiver
from vlbr_torch.interfaces import PieceSynthesizer
from vlbr_torch.ops.modes import eager_fp32

#: Samples held back for packets of format 1, whatever the model; and at least, for MLPG's sake.
_FIRST_FORMAT_WAIT, _LEAST_LOOK_AHEAD = 1920, 640


@dataclass(frozen=True)
class LiveModel:
    """What decodes one model's packets. One whose synthesiser cannot work live is refused."""

    coder: PacketCoder
    receiver: Receiver

    def __post_init__(self) -> None:
        self.start(2, LENGTHS[-1])

    def start(self, version: int, length: int) -> PieceSynthesizer:
        """A synthesiser for one transmission, in packets of this format and length."""
        synthesizer = self.receiver.synthesizer
        if (live := synthesizer.follow(length)) is None:
            held_back = wait(max(synthesizer.look_ahead, _LEAST_LOOK_AHEAD), length)
            live = WindowedSynthesizer(
                self.receiver, held_back if version > 1 else _FIRST_FORMAT_WAIT
            )
        return live if live.conceals else Concealer(live)


class LiveDecoder:
    """Packets in, samples out, for the models that ``models`` can load, by identity.

    A damaged, repeated or late packet gives no samples. The packet after a gap of up to 15 s gives
    the gap, concealed, and then its own speech. Transmissions that overlap are played in turn.

    Attributes:
        received: Seconds that the packets so far stand for, gaps included.
    """

    def __init__(self, models: Mapping[bytes, Callable[[], LiveModel]]) -> None:
        self.received = 0.0
        self._models = {identity: cache(load) for identity, load in models.items()}
        self._sequencer = Sequencer(
            {identity: partial(self._coder, identity) for identity in models}
        )
        self._player: _Player | None = None
        self._behind = 0

    @torch.no_grad()
    @eager_fp32
    def push(self, packet: bytes) -> Tensor:
        """The ``(N,)`` samples at 16 kHz that this packet completes."""
        return torch.cat([torch.zeros(0), *map(self._play, self._sequencer.push(bytes(packet)))])

    @torch.no_grad()
    @eager_fp32
    def flush(self) -> Tensor:
        """The samples held back or waiting. The decoder then starts afresh."""
        return torch.cat([*map(self._play, self._sequencer.flush()), self._end()])

    def catch_up(self, seconds: float) -> None:
        """Shorten what follows by this much in all, in place of any earlier request.

        Pauses go first. While over half a second is left, speech is also a fifth shorter.
        """
        self._behind = max(0, round(seconds * SAMPLE_RATE))

    def _coder(self, identity: bytes) -> PacketCoder:
        return self._models[identity]().coder

    def _play(self, step: Step) -> Tensor:
        source, samples = step.source, []
        if self._player is None or self._player.source != source:
            samples.append(self._end())
            synthesizer = self._models[source.identity]().start(source.version, source.length)
            self._player, step = _Player(source, synthesizer), step._replace(lost=0)
        self.received += (step.lost + step.chunk.samples) / SAMPLE_RATE
        heard, self._behind = self._player.push(step, self._behind)
        return torch.cat([*samples, heard, *([self._end()] if step.last else [])])

    def _end(self) -> Tensor:
        player, self._player = self._player, None
        return player.flush() if player else torch.zeros(0)


class _Player:
    """One transmission's synthesiser and vocoder."""

    def __init__(self, source: Source, synthesizer: PieceSynthesizer) -> None:
        self.source, self._synthesizer = source, synthesizer
        self._vocoder, self._catch_up = Vocoder(), CatchUp()
        self._no_frames: list[Features] = []
        self._samples = 0

    def push(self, step: Step, behind: int) -> tuple[Tensor, int]:
        """The samples that a step completes, and how many are still to be made up after it."""
        self._samples += step.lost + step.chunk.samples
        self._catch_up.note(step.lost, step.chunk)
        made = self._synthesizer.lose(step.lost) if step.lost else []
        if not (made := made + self._synthesizer.push(step.chunk)):
            return torch.zeros(0), behind
        features = concatenate(made)
        kept = self._catch_up.shorten(features, behind)
        self._no_frames = [kept.select(slice(0))]
        samples = self._vocoder.push(kept).clamp(-1, 1).cpu() if len(kept.f0) else torch.zeros(0)
        return samples, behind - (len(features.f0) - len(kept.f0)) * features.hop

    def flush(self) -> Tensor:
        """The samples held back."""
        features = concatenate(self._no_frames + self._synthesizer.flush())
        samples = self._vocoder.push(features, last=True).clamp(-1, 1).cpu()
        return samples[: len(samples) - (-self._samples % features.hop)]
