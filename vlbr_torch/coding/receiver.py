"""From messages to audio."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from vlbr_torch.audio.features import Features, stack
from vlbr_torch.audio.framing import frame_count
from vlbr_torch.audio.vocoder import Vocoder, vocode
from vlbr_torch.coding.batching import batches
from vlbr_torch.coding.splice import crop
from vlbr_torch.errors import VlbrError
from vlbr_torch.interfaces import Synthesizer
from vlbr_torch.message import GRID, Message
from vlbr_torch.ops.devices import upload
from vlbr_torch.ops.modes import eager_fp32
from vlbr_torch.prosody.pitch.contour import as_knots, contour, voiced_frames

#: Longer messages are synthesised in blocks of this many samples, some 20 s.
BLOCK = 128 * GRID
_MARGIN = 6 * GRID


class Receiver:
    """A synthesiser on ``device``, and the vocoder after it."""

    def __init__(self, synthesizer: Synthesizer, device: torch.device) -> None:
        self.synthesizer, self.device = synthesizer, device

    @torch.no_grad()
    @eager_fp32
    def features(self, messages: Sequence[Message]) -> list[Features]:
        """Each message's vocoder parameters, with the pitch and voicing that it sends."""
        messages = [replace(message, pitch=as_knots(message)) for message in messages]
        generated = self.synthesizer.generate(messages)
        for features, message in zip(generated, messages, strict=True):
            if len(features.f0) != (wanted := frame_count(message.samples, features.hop)):
                raise VlbrError(f"the synthesiser gave {len(features.f0)} frames, not {wanted}")
        if self.synthesizer.follows_pitch:
            return generated
        return [_with_pitch(*pair) for pair in zip(generated, messages, strict=True)]

    def render_all(self, messages: Sequence[Message]) -> list[Tensor]:
        """`render` for any number of messages of any length: short ones batched, long in blocks."""
        found: dict[int, Tensor] = {}
        for group in batches([each.samples for each in messages], self.device):
            if short := [index for index in group if messages[index].samples <= BLOCK]:
                found.update(zip(short, self.render([messages[i] for i in short]), strict=True))
        return [
            found[index] if index in found else torch.cat([*self.render_blocks(message)])
            for index, message in enumerate(messages)
        ]

    def render(self, messages: Sequence[Message]) -> list[Tensor]:
        """Synthesise a batch: ``(samples,)`` within ±1 for each message."""
        features = self.features(messages)
        batch = vocode(stack(features, max(len(each.f0) for each in features))).clamp(-1, 1)
        return [row[: message.samples] for row, message in zip(batch, messages, strict=True)]

    def render_blocks(self, message: Message) -> Iterator[Tensor]:
        """Synthesise a message of any length, in flat memory."""
        message, vocoder, done = replace(message, pitch=as_knots(message)), Vocoder(), 0
        for start in range(0, message.samples, BLOCK):
            first, end = max(0, start - _MARGIN), min(start + BLOCK, message.samples)
            (features,) = self.features([crop(message, first, start + BLOCK + _MARGIN)])
            wanted = slice((start - first) // features.hop, frame_count(end - first, features.hop))
            samples = vocoder.push(features.select(wanted), last=end == message.samples)
            yield samples[: message.samples - done].clamp(-1, 1)
            done += len(samples)


def _with_pitch(features: Features, message: Message) -> Features:
    hop, device = features.hop, features.mcep.device
    voiced = voiced_frames(message, hop) if message.voicing else features.f0 > 0
    f0 = upload(contour(message, hop), device) * upload(voiced, device)
    return replace(features, f0=f0.to(features.mcep.dtype))
