"""From recordings of any length to streams.

    waveforms ─ analyze ─▶ analyses ─ allocate ─▶ allocations ─ match_loudness ─ pack ─▶ streams

An *analysis* is all that could be sent of a recording, and an *allocation* adds how many of its
codes are. The model does the analysis: see `NeuralCodec.analyze` or `HmmAnalyzer`. The sender gives
it batches of bounded size, and cuts long recordings into blocks of 20 s. The CPU does the rest.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice

import torch
from torch import Tensor

from vlbr_torch.audio.features import Features
from vlbr_torch.coding.allocation import Allocation, Quantize, to_tokens
from vlbr_torch.coding.analysis import Analysis, on_cpu
from vlbr_torch.coding.batching import BLOCK, batch_budget, batches, in_batches
from vlbr_torch.coding.loudness import match_loudness
from vlbr_torch.coding.rate import RateControl
from vlbr_torch.coding.windows import Window, Windower
from vlbr_torch.errors import VlbrError
from vlbr_torch.message import GRID, MAX_SAMPLES
from vlbr_torch.tokens import Tokens

#: The analysis of a block sees these 640 ms after it. Viterbi paths have merged long before that.
_LOOK_AHEAD = 4 * GRID


def _no_quantizer(latents: Tensor, rate_levels: Tensor) -> Tensor:
    return latents


@dataclass(frozen=True)
class Sender:
    """The sending end of a model.

    Attributes:
        analyze_batch: The model's analysis of a batch of ``(N,)`` recordings at 16 kHz.
        device: Where the model is.
        quantize: Turns latents into codes on the CPU, if the model has latents.
        generate: Turns tokens into features as the receiver will, if the model sends loudness.
    """

    analyze_batch: Callable[[Sequence[Tensor]], list[Analysis]]
    device: torch.device
    quantize: Quantize = _no_quantizer
    generate: Callable[[Tokens], Features] | None = None

    @torch.no_grad()
    def encode(
        self, waveforms: Sequence[Tensor], rate_control: RateControl
    ) -> list[tuple[Allocation, bytes]]:
        """`analyze` and `send` for any number of recordings, a batch at a time.

        While a device analyses one batch, another thread sends the one before.
        """
        groups = batches([len(waveform) for waveform in waveforms], self.device)
        analyses = (on_cpu(self.analyze([waveforms[i] for i in group])) for group in groups)
        with ThreadPoolExecutor(1) as thread:
            run = map if self.device.type == "cpu" else thread.map
            sent = chain.from_iterable(run(partial(self.send, rate_control=rate_control), analyses))
            by_index = dict(zip(chain.from_iterable(groups), sent, strict=True))
        return [by_index[index] for index in range(len(waveforms))]

    def analyze(self, waveforms: Sequence[Tensor]) -> list[Analysis]:
        """Analyse any number of ``(N,)`` recordings at 16 kHz, of any lengths."""
        windows = [list(_windows([waveform])) for waveform in waveforms]
        blocks = iter(self._analyze_windows([window for own in windows for window in own]))
        return [Analysis.join(list(islice(blocks, len(own)))) for own in windows]

    def analyze_chunks(self, chunks: Iterable[Tensor]) -> Analysis:
        """Analyse one recording that comes in consecutive ``(N,)`` chunks.

        Only one batch of its audio is held at a time. The result is on the CPU.
        """
        windows, blocks = _windows(chunks), []
        while batch := list(islice(windows, max(1, batch_budget(self.device) // BLOCK))):
            blocks += on_cpu(self._analyze_windows(batch))
        return Analysis.join(blocks)

    @torch.no_grad()
    def send(
        self, analyses: Sequence[Analysis], rate_control: RateControl
    ) -> list[tuple[Allocation, bytes]]:
        """What is sent of each recording of a batch, and its stream."""
        allocations = self.match_loudness(rate_control.allocate(on_cpu(analyses)))
        return list(zip(*rate_control.pack(allocations), strict=True))

    @torch.no_grad()
    def match_loudness(self, allocations: Sequence[Allocation]) -> list[Allocation]:
        """Correct the level of each voice that the receiver would make too quiet or too loud."""
        if (generate := self.generate) is None:
            return list(allocations)
        return match_loudness(
            allocations, lambda excerpts: generate(to_tokens(excerpts, self.quantize)), self.device
        )

    def _analyze_windows(self, windows: Sequence[Window]) -> list[Analysis]:
        """Each window's analysis, without its context."""
        waveforms = [window.samples for window in windows]
        analyses = in_batches(self.analyze_batch, waveforms, [*map(len, waveforms)], self.device)
        return [
            analysis.crop(start, end) if end - start < len(samples) else analysis
            for analysis, (samples, start, end) in zip(analyses, windows, strict=True)
        ]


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
