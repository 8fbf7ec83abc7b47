"""From recordings of any length to streams.

    waveforms ─ analyze ─▶ analyses ─ allocate ─▶ allocations ─ match_levels ─ pack ─▶ streams

The model does the analysis: see `NeuralCodec.analyze` or `HmmAnalyzer`. The sender gives it batches
of bounded size, and cuts long recordings into windows for it.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import torch
from torch import Tensor

from vlbr_torch.audio.features import Features
from vlbr_torch.coding.allocation import Allocation, Quantize, to_tokens
from vlbr_torch.coding.analysis import Analysis
from vlbr_torch.coding.batching import BLOCK, batch_budget, batches
from vlbr_torch.coding.levels import match_levels
from vlbr_torch.coding.rate import RateControl
from vlbr_torch.coding.windows import Window, Windower
from vlbr_torch.errors import VlbrError
from vlbr_torch.message import GRID, MAX_SAMPLES
from vlbr_torch.tokens import Tokens

#: Samples that the analysis of a block sees after it. Best paths have merged long before that.
_LOOK_AHEAD = 4 * GRID


def _no_quantizer(latents: Tensor, rate_levels: Tensor) -> Tensor:
    return latents


@dataclass(frozen=True)
class Sender:
    """The sending end of a model.

    Attributes:
        analyze_batch: Analyses ``(N,)`` recordings at 16 kHz together.
        device: Where it does that.
        quantize: Turns its latents into codes, if it has any.
        generate: Turns tokens into features as the receiver will, if it sends the level of speech.
    """

    analyze_batch: Callable[[Sequence[Tensor]], list[Analysis]]
    device: torch.device
    quantize: Quantize = _no_quantizer
    generate: Callable[[Tokens], Features] | None = None

    def analyze(self, waveforms: Sequence[Tensor]) -> list[Analysis]:
        """Analyse any number of ``(N,)`` recordings at 16 kHz, of any lengths."""
        windows = [list(_windows([waveform])) for waveform in waveforms]
        blocks = iter(self._analyze_windows([window for own in windows for window in own]))
        return [Analysis.join(list(islice(blocks, len(own)))) for own in windows]

    def analyze_stream(self, chunks: Iterable[Tensor]) -> Analysis:
        """Analyse one recording that comes in consecutive ``(N,)`` chunks, in flat memory."""
        windows, blocks = _windows(chunks), []
        while batch := list(islice(windows, max(1, batch_budget(self.device) // BLOCK))):
            blocks += self._analyze_windows(batch)
        return Analysis.join(blocks)

    @torch.no_grad()
    def send(
        self, analyses: Sequence[Analysis], rate_control: RateControl
    ) -> tuple[list[Allocation], list[bytes]]:
        """What is sent of each recording of a batch, and its stream."""
        allocations = rate_control.allocate(analyses)
        return rate_control.pack(self.match_levels(allocations))

    @torch.no_grad()
    def match_levels(self, allocations: Sequence[Allocation]) -> list[Allocation]:
        """Correct the levels of voices that the receiver would make too quiet or too loud."""
        if (generate := self.generate) is None:
            return list(allocations)
        return match_levels(allocations, lambda clips: generate(to_tokens(clips, self.quantize)))

    def _analyze_windows(self, windows: Sequence[Window]) -> list[Analysis]:
        """Each window's analysis, without its context."""
        blocks: dict[int, Analysis] = {}
        for group in batches([len(window.samples) for window in windows], self.device):
            analyses = self.analyze_batch([windows[index].samples for index in group])
            for index, analysis in zip(group, analyses, strict=True):
                samples, start, end = windows[index]
                has_context = end - start < len(samples)
                blocks[index] = analysis.crop(start, end) if has_context else analysis
        return [blocks[index] for index in range(len(windows))]


def _windows(chunks: Iterable[Tensor]) -> Iterator[Window]:
    """A window for each `BLOCK` of a recording."""
    windower, total = Windower(BLOCK, _LOOK_AHEAD), 0
    for chunk in chunks:
        total += len(chunk)
        if total > MAX_SAMPLES:
            raise VlbrError("the audio is longer than the four hours that a stream can hold")
        yield from windower.push(chunk)
    if not total:
        raise VlbrError("the audio holds no samples")
    yield from windower.flush()
