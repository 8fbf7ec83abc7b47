"""From messages of any length to audio."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from vlbr_torch.audio.features import Features, Speech
from vlbr_torch.audio.framing import frame_count
from vlbr_torch.audio.vocoder import Vocoder, vocode
from vlbr_torch.coding.batching import BLOCK, batches
from vlbr_torch.coding.splice import crop
from vlbr_torch.interfaces import Synthesizer
from vlbr_torch.message import GRID, Message
from vlbr_torch.ops.devices import upload
from vlbr_torch.ops.modes import eager_fp32
from vlbr_torch.prosody.pitch.contour import as_knots, contour, voiced_frames

#: Samples that the synthesiser sees on each side of a block.
_MARGIN = 6 * GRID


def to_waveforms(features: Features, lengths: Tensor) -> Tensor:
    """Vocode a padded batch: ``(B, T * hop)`` within ±1, and zero beyond ``(B,)`` samples.

    Each recording's last frame is held, as the vocoder holds it for a recording alone.
    """
    batch, frames = features.f0.shape
    items = torch.arange(batch, device=lengths.device)[:, None]
    last_frames = (lengths[:, None] - 1) // features.hop
    held = torch.arange(frames, device=lengths.device).minimum(last_frames)
    waveforms = vocode(features.select(items, held)).clamp(-1, 1)
    inside = torch.arange(waveforms.shape[1], device=lengths.device) < lengths[:, None]
    return waveforms.where(inside, 0)


class Receiver:
    """A synthesiser on ``device``, and the vocoder after it."""

    def __init__(self, synthesizer: Synthesizer, device: torch.device) -> None:
        self.synthesizer, self.device = synthesizer, device

    def render_all(self, messages: Sequence[Message]) -> list[Tensor]:
        """`render` for any number of messages of any length: short ones batched, long in blocks."""
        short = [index for index, message in enumerate(messages) if message.samples <= BLOCK]
        rendered: dict[int, Tensor] = {}
        for group in batches([messages[index].samples for index in short], self.device):
            indexes = [short[number] for number in group]
            waveforms = self.render([messages[index] for index in indexes])
            rendered.update(zip(indexes, waveforms, strict=True))
        return [
            rendered[index] if index in rendered else torch.cat([*self.render_blocks(message)])
            for index, message in enumerate(messages)
        ]

    def render(self, messages: Sequence[Message]) -> list[Tensor]:
        """Synthesise a batch: ``(samples,)`` within ±1 for each message."""
        samples = [message.samples for message in messages]
        lengths = upload(torch.tensor(samples), self.device)
        waveforms = to_waveforms(self._generate(messages), lengths)
        return [waveform[:length] for waveform, length in zip(waveforms, samples, strict=True)]

    def render_blocks(self, message: Message) -> Iterator[Tensor]:
        """Synthesise a message of any length, in flat memory."""
        vocoder, done = Vocoder(), 0
        for number, features in enumerate(self.feature_blocks(message), 1):
            samples = vocoder.push(features, last=number * BLOCK >= message.samples)
            yield samples[: message.samples - done].clamp(-1, 1)
            done += len(samples)

    def feature_blocks(self, message: Message) -> Iterator[Features]:
        """The `features` of a message of any length, for one `BLOCK` of samples at a time."""
        message = replace(message, pitch=as_knots(message))
        for start in range(0, message.samples, BLOCK):
            first, end = max(0, start - _MARGIN), min(start + BLOCK, message.samples)
            features = self.features(crop(message, first, start + BLOCK + _MARGIN))
            hop = features.hop
            yield features.select(slice((start - first) // hop, frame_count(end - first, hop)))

    def f0(self, message: Message, hop: int) -> Tensor:
        """``(frame_count(samples, hop),)``: the F0 that the vocoder is given, 0 if unvoiced."""
        blocks = [(features.f0, features.hop) for features in self.feature_blocks(message)]
        frames = torch.arange(0, message.samples, hop) // blocks[0][1]
        return torch.cat([f0 for f0, _ in blocks])[frames]

    def features(self, message: Message) -> Features:
        """One message's vocoder parameters, with the pitch and voicing that it sends."""
        return Speech([message.samples], self._generate([message])).utterances()[0]

    @torch.no_grad()
    @eager_fp32
    def _generate(self, messages: Sequence[Message]) -> Features:
        messages = [replace(message, pitch=as_knots(message)) for message in messages]
        features = self.synthesizer.generate_batch(messages)
        if self.synthesizer.follows_pitch:
            return features
        tracks = [_sent_f0(*pair, features.hop) for pair in zip(messages, features.f0, strict=True)]
        return replace(features, f0=pad_sequence(tracks, batch_first=True).to(features.mcep.dtype))


def _sent_f0(message: Message, generated_f0: Tensor, hop: int) -> Tensor:
    """``(T,)`` Hz: the message's pitch, with its own voicing or else the synthesiser's."""
    pitch = upload(contour(message, hop), generated_f0.device)
    if message.voicing:
        return pitch * upload(voiced_frames(message, hop), pitch.device)
    return pitch * (generated_f0[: len(pitch)] > 0)
