"""From tokens of any length to audio."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from vlbr_torch.audio.features import Features, Speech, concatenate
from vlbr_torch.audio.framing import frame_count
from vlbr_torch.audio.vocoder import Vocoder, vocode
from vlbr_torch.coding.batching import BLOCK, batch_budget, halving, in_batches
from vlbr_torch.coding.splice import crop
from vlbr_torch.interfaces import Synthesizer
from vlbr_torch.message import GRID, Message
from vlbr_torch.ops.devices import pad_together, upload
from vlbr_torch.ops.modes import eager_fp32
from vlbr_torch.prosody.pitch.contour import contour, voiced_frames
from vlbr_torch.tokens import Tokens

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

    def render_all(
        self, lengths: Sequence[int], tokens_of: Callable[[Sequence[int]], Tokens]
    ) -> list[Tensor]:
        """`render` for any number of recordings of any length: short ones batched, long in blocks.

        ``tokens_of`` is given positions in ``lengths``. Nothing here waits for a device, so the
        tokens of one batch are made while the device works on the batch before.
        """

        def render(indexes: Sequence[int]) -> list[Tensor]:
            return self.render(tokens_of(indexes))

        short = [index for index, length in enumerate(lengths) if length <= BLOCK]
        rendered = iter(in_batches(render, short, [lengths[index] for index in short], self.device))
        return [
            next(rendered) if length <= BLOCK else torch.cat([*self.render_blocks(tokens_of([i]))])
            for i, length in enumerate(lengths)
        ]

    def render(self, tokens: Tokens) -> list[Tensor]:
        """Synthesise a batch that is on the CPU: ``(samples,)`` within ±1 for each recording."""
        waveforms = to_waveforms(self._generate(tokens), upload(tokens.lengths, self.device))
        pairs = zip(waveforms, tokens.lengths.tolist(), strict=True)
        return [waveform[:length] for waveform, length in pairs]

    def render_blocks(self, tokens: Tokens) -> Iterator[Tensor]:
        """Synthesise one recording of any length, in flat memory, a batch of blocks at a time."""
        message, vocoder = _without_codes(tokens), Vocoder()

        def render(starts: Sequence[int]) -> list[Tensor]:
            features = self._block_features(message, tokens, starts)
            is_last = starts[-1] + BLOCK >= message.samples
            samples = vocoder.push(features, is_last)
            unused = -message.samples % features.hop if is_last else 0
            return [samples[: len(samples) - unused]]

        for starts in self._block_batches(message.samples):
            for samples in halving(render, starts):
                yield from samples.clamp_(-1, 1).split(BLOCK)

    def f0(self, message: Message, hop: int) -> Tensor:
        """``(frame_count(samples, hop),)``: the F0 that the vocoder is given, 0 if unvoiced."""
        tokens = Tokens.from_messages([message])
        generate = partial(self._block_features, _without_codes(tokens), tokens)
        blocks = map(generate, self._block_batches(message.samples))
        tracks, hops = zip(*((features.f0, features.hop) for features in blocks), strict=True)
        return torch.cat(tracks)[torch.arange(0, message.samples, hop) // hops[0]]

    def features(self, message: Message) -> Features:
        """One message's vocoder parameters, with the pitch and voicing that it sends."""
        batch = self._generate(Tokens.from_messages([message]))
        return Speech([message.samples], batch).utterances()[0]

    def _block_batches(self, samples: int) -> list[range]:
        """The first samples of a recording's blocks, in groups that fit a batch."""
        starts, count = range(0, samples, BLOCK), max(1, batch_budget(self.device) // BLOCK)
        return [starts[first : first + count] for first in range(0, len(starts), count)]

    def _block_features(self, message: Message, tokens: Tokens, starts: Sequence[int]) -> Features:
        """``(T, ...)`` features of a message's consecutive blocks, with the tokens' codes."""
        spans = [(max(0, start - _MARGIN), start + BLOCK + _MARGIN) for start in starts]
        latent_hop = tokens.sizes.detail_hop
        frames = [slice(first // latent_hop, end // latent_hop) for first, end in spans]
        batch = replace(
            Tokens.from_messages([crop(message, *span) for span in spans]),
            codes=pad_together([tokens.codes[0, own] for own in frames]),
            rate_levels=pad_together([tokens.rate_levels[0, own] for own in frames]),
        )
        features, blocks = self._generate(batch), []
        for row, (start, (first, _)) in enumerate(zip(starts, spans, strict=True)):
            end, hop = min(start + BLOCK, message.samples), features.hop
            own = slice((start - first) // hop, frame_count(end - first, hop))
            blocks.append(features.select(row, own))
        return concatenate(blocks)

    @torch.no_grad()
    @eager_fp32
    def _generate(self, tokens: Tokens) -> Features:
        tokens = replace(tokens, has_accents=torch.zeros_like(tokens.has_accents))
        features = self.synthesizer.generate_from_tokens(tokens)
        if self.synthesizer.follows_pitch:
            return features
        pairs = zip(tokens.to_messages(), features.f0, strict=True)
        tracks = [_sent_f0(message, f0, features.hop) for message, f0 in pairs]
        return replace(features, f0=pad_together(tracks).to(features.mcep.dtype))


def _without_codes(tokens: Tokens) -> Message:
    """The other layers of one recording's tokens, with its pitch as knots."""
    rate_levels, has_accents = map(torch.zeros_like, (tokens.rate_levels, tokens.has_accents))
    return replace(tokens, rate_levels=rate_levels, has_accents=has_accents).to_messages()[0]


def _sent_f0(message: Message, generated_f0: Tensor, hop: int) -> Tensor:
    """``(T,)`` Hz: the message's pitch, with its own voicing or else the synthesiser's."""
    pitch = upload(contour(message, hop), generated_f0.device)
    if message.voicing:
        return pitch * upload(voiced_frames(message, hop), pitch.device)
    return pitch * (generated_f0[: len(pitch)] > 0)
