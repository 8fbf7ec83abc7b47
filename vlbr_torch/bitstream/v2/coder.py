"""Files of format 2: format 1's layers, and detail codes under a learned entropy model."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from itertools import chain

import numpy as np
import torch
from numpy.typing import NDArray

from vlbr_torch.bitstream.entropy.channel import Channel, Reader
from vlbr_torch.bitstream.entropy.estimation import to_frequencies
from vlbr_torch.bitstream.entropy.rangecoder import TOTAL
from vlbr_torch.bitstream.entropy.tables import Table
from vlbr_torch.bitstream.v1 import container, validation
from vlbr_torch.bitstream.v1.coder import Coder
from vlbr_torch.bitstream.v1.limits import DETAIL_HOP
from vlbr_torch.bitstream.v1.priors import Priors
from vlbr_torch.bitstream.v1.timeline import Integers, Timeline
from vlbr_torch.bitstream.v2 import compiled, detail
from vlbr_torch.bitstream.v2.model import DETAIL_LIMIT, ESCAPE, OFFSETS, SCALES, DetailModel
from vlbr_torch.errors import VlbrError
from vlbr_torch.io.storage import Part
from vlbr_torch.message import Message

_WEIGHTS = "model."
#: A row of the table of codes counts its prior as this many codes seen.
_PRIOR_CODES = 400


class LearnedCoder(Coder):
    """A `Coder` whose detail layer is priced by a `DetailModel`."""

    kind, mark = "coder-2", container.SECOND_MARK

    def __init__(self, priors: Priors, tables: Mapping[str, Table], model: DetailModel) -> None:
        super().__init__(priors, tables)
        self.model = model

    @classmethod
    def extend(
        cls,
        coder: Coder,
        model: DetailModel,
        prior: NDArray[np.float64],
        messages: Iterable[Message],
        live_depth: int,
    ) -> "LearnedCoder":
        """Add the detail layer to a coder that has been fitted to the others.

        Args:
            coder: Its tables are kept.
            model: Forecasts the codes.
            prior: ``(SCALES, OFFSETS, symbols)`` probabilities, as the model was trained with.
            messages: At various depths. Their codes correct the prior.
            live_depth: That of most live packets.
        """
        counts = _PRIOR_CODES * prior
        for message in messages:
            codes, depths = detail.as_array(message.detail, model.depth)
            for block, each in detail.forecasts(model, Timeline.of(message), codes, depths):
                sent = np.arange(model.depth) < depths[block, None]
                places = each.scale, each.offset, detail.symbols(codes[block], each)
                np.add.at(counts, tuple(place[sent] for place in places), 1)
        rows = {(): np.ones(1 + ESCAPE)} | {at: counts[at] for at in np.ndindex(SCALES, OFFSETS)}
        near = 1 / (25 + (np.arange(model.depth) + 1 - live_depth) ** 2) ** 1.5
        tables = {
            "code": _table(rows),
            "depth_falls": _table({(): (1, 15)}),
            "depth_changes": _table({(): (1, 3), (1,): (15, 1)}),
            "packet_depth": _table({(): (near.sum() / 8, *near)}),
        }
        return cls(coder.priors, coder.tables | tables, model)

    def validate(self, message: Message) -> None:
        validation.validate(_without_detail(message))
        rows, most = message.detail, self.model.depth
        if rows and not (len(rows) == message.rows and 0 < max(map(len, rows)) <= most):
            raise VlbrError(f"the detail layer needs {message.rows} rows of up to {most} codes")
        allowed = range(-DETAIL_LIMIT, DETAIL_LIMIT + 1)
        validation.within(chain.from_iterable(rows), allowed, "detail codes")

    def code(self, channel: Channel, given: Message | None, most_samples: int) -> Message:
        message = super().code(channel, given and _without_detail(given), most_samples)
        rows = given.detail if given else ()
        channel.begin("detail" if rows else "framing")
        wanted = [len(row) for row in rows] or [0] * message.rows
        depths = detail.code_depths(channel, message.rows, self.model.depth, wanted)
        return replace(message, detail=self._rows(channel, Timeline.of(message), depths, rows))

    def code_packet_detail(
        self, channel: Channel, timeline: Timeline, given: detail.Rows
    ) -> tuple[tuple[int, ...], ...]:
        if len(set(map(len, given))) > 1:
            raise VlbrError("the rows of a packet must be equally long")
        depth = channel.symbol("packet_depth", (), len(given[0]) if given else 0)
        return self._rows(
            channel, timeline, np.full(-(-timeline.samples // DETAIL_HOP), depth), given
        )

    def at_depth(self, message: Message, depth: int) -> Message:
        return Ladder(self, message).message(depth * message.rows)

    @cached_property
    def costs(self) -> NDArray[np.float64]:
        """``(SCALES, OFFSETS, symbols)``: the bits that a code takes."""
        bits = np.log2(TOTAL / np.diff(self._bounds))
        bits[..., ESCAPE] += np.log2(detail.ESCAPED)
        return bits

    @cached_property
    def _bounds(self) -> Integers:
        bounds = [self.tables["code"][at] for at in np.ndindex(SCALES, OFFSETS)]
        return np.array(bounds, np.int64).reshape(SCALES, OFFSETS, -1)

    def to_part(self) -> Part:
        part = super().to_part()
        weights = {_WEIGHTS + name: torch.from_numpy(x) for name, x in self.model.arrays.items()}
        return Part(part.config, part.tensors | weights)

    @classmethod
    def from_part(cls, part: Part) -> "LearnedCoder":
        arrays = {name: tensor.cpu().numpy() for name, tensor in part.tensors.items()}
        own = (name for name in arrays if name.startswith(_WEIGHTS))
        model = DetailModel({name.removeprefix(_WEIGHTS): arrays[name] for name in own})
        sizes = {"code": 1 + ESCAPE, "depth_falls": 2, "depth_changes": 2}
        return cls(*cls.stored(part, sizes | {"packet_depth": 1 + model.depth}), model)

    def _rows(
        self, channel: Channel, timeline: Timeline, depths: Integers, given: detail.Rows
    ) -> tuple[tuple[int, ...], ...]:
        if not depths.any():
            return ()
        if isinstance(channel, Reader):
            layer = self.model, timeline, depths
            rows = compiled.read_rows(channel.decoder, self._bounds, *layer)
            return rows or detail.read_rows(channel, *layer)
        detail.write_rows(channel, self.model, timeline, given)
        return tuple(given)


class Ladder:
    """All the ways to send a message whose detail is the sender's, in steps of 1 / ``FINENESS``."""

    def __init__(self, coder: LearnedCoder, message: Message) -> None:
        self._coder, self._message = coder, message
        self._fine = np.array(message.detail, np.int32).reshape(-1, coder.model.depth)

    def message(self, codes: int) -> Message:
        """With that many codes in all. The first rows get one more than the rest."""
        rows = detail.as_rows(*self._quantized(codes)) if codes else ()
        return replace(self._message, detail=rows)

    def bits(self, depth: int) -> NDArray[np.float64]:
        """``(R,)``: what each row takes when all have this depth."""
        if not depth:
            return np.zeros(len(self._fine))
        coder, sent = self._coder, self._quantized(depth * len(self._fine))
        return detail.row_bits(coder.costs, coder.model, Timeline.of(self._message), *sent)

    def _quantized(self, codes: int) -> tuple[Integers, Integers]:
        depth, extra = divmod(codes, len(self._fine))
        depths = depth + (np.arange(len(self._fine)) < extra)
        return self._coder.model.quantize(self._fine, depths), depths


def _without_detail(message: Message) -> Message:
    return replace(message, detail=(), sizes=replace(message.sizes, detail_depth=1))


def _table(rows: Mapping[tuple[int, ...], Iterable[float]]) -> Table:
    """From the weights of the symbols in each context, the empty one first."""
    width = max(map(len, rows))
    contexts = [(len(context), *context, *[0] * (width - len(context))) for context in rows]
    weights = np.array([list(row) for row in rows.values()], np.float64)
    shares = weights / weights.sum(1, keepdims=True)
    return Table(np.array(contexts, np.int16), to_frequencies(shares))
