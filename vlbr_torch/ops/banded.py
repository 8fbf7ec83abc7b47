"""Many symmetric positive-definite pentadiagonal systems at once.

Time is the first axis throughout. The matrices come as ``(T, 3, ...)`` bands: ``bands[t, k]`` is
the entry at row ``t`` and column ``t + k``, or zero where there is none. Both solvers factor once,
keep the ``solution`` for the system's own right-hand side, and can then ``solve`` for others.
"""

from collections.abc import Iterator
from typing import Protocol

import torch
from torch import Tensor

from vlbr_torch.ops._batch import add_products


class System(Protocol):
    """Equations that are written out ``step`` rows at a time, for unknowns ``like`` a tensor."""

    like: Tensor
    step: int

    def write(self, rows: slice, bands: Tensor, right: Tensor) -> None:
        """Fill these rows' bands and right-hand side."""


def _blocks(system: System) -> Iterator[slice]:
    count = len(system.like)
    return (slice(t, min(t + system.step, count)) for t in range(0, count, system.step))


def _strided(x: Tensor, start: int, count: int, step: int, *inner: int) -> tuple[Tensor, ...]:
    """``count`` views into ``(R, N)``, ``step`` rows apart, with an axis of 2 per inner stride."""
    strides = [stride * x.shape[1] for stride in (step, *inner)]
    return x[start:].as_strided((count, *[2] * len(inner), x.shape[1]), (*strides, 1)).unbind()


class SequentialSolver:
    """LDLᵀ, a row at a time: the least arithmetic, but four operator calls for each row.

    A block of equations is eliminated while it is still in the cache. Two idle rows at each end
    spare the edges any special case.
    """

    def __init__(self, system: System) -> None:
        count, *shape = system.like.shape
        width = system.like[0].numel()
        # In one piece, which the allocator keeps for the next call. Several would go back to the
        # system, and new pages are slow to touch.
        memory = system.like.new_empty(4 * count + 10, width)
        ratios, self.pivots, self.x = memory.split([2 * count + 4, count + 2, count + 4])
        self.below = ratios.unflatten(0, (-1, 2)).unbind()
        self.above = _strided(ratios, 1, count, 2, 1)[::-1]
        self.rows, self.pairs = self.x.unbind(), _strided(self.x, 0, count + 3, 1, 1)
        self.unknowns = self.x[2:-2].view(count, *shape)

        # Eliminating row t changes the 2 × 2 block at (t + 1, t + 1). Its lower left entry repeats
        # the upper right one, and falls into a fourth, spare band.
        held = system.like.new_zeros(system.step + 4, 4, width)
        held[:2, 0].fill_(1)
        self.x[:2].zero_()
        blocks = _strided(held.flatten(0, 1), 4, system.step + 2, 4, 3, 1)
        views = list(zip(held[:, 0], held[:, 1:3], held[:, 1:3, None], blocks, strict=False))
        for rows in _blocks(system):
            size = rows.stop - rows.start
            system.write(rows, held[2 : size + 2, :3].unflatten(2, shape), self.unknowns[rows])
            done = slice(rows.start, rows.stop + 2 * (rows.stop == count))
            for ratio, (pivot, row, column, block) in zip(self.below[done], views, strict=False):
                block.addcmul_(column, torch.div(row, pivot, out=ratio), value=-1)
            self.pivots[done].copy_(held[: done.stop - done.start, 0])
            self._eliminate(done)
            held[:2].copy_(held[size : size + 2].clone())
        self.solution = self._substitute()

    def solve(self, right: Tensor) -> Tensor:
        """The ``(T, ...)`` solution for another right-hand side. It overwrites the last one."""
        self.unknowns.copy_(right)
        self.x[:2].zero_()
        self._eliminate(slice(0, len(self.pivots)))
        return self._substitute()

    def _eliminate(self, rows: slice) -> None:
        add_products(self.pairs[1:][rows], self.below[rows], self.rows[rows], -1)
        self.x[rows].div_(self.pivots[rows])

    def _substitute(self) -> Tensor:
        add_products(self.pairs[-4::-1], self.above, self.rows[-3:1:-1], -1)
        return self.unknowns


def _product(a: Tensor, b: Tensor) -> Tensor:
    """Products of blocks whose two matrix axes come first: ``(2, 2, ...)`` by ``(2, K, ...)``."""
    return (a[:, :1] * b[:1]).addcmul_(a[:, 1:], b[1:])


def _subtract_product(target: Tensor, a: Tensor, b: Tensor) -> None:
    target.addcmul_(a[:, :1], b[:1], value=-1).addcmul_(a[:, 1:], b[1:], value=-1)


def _factor(block: Tensor) -> Tensor:
    """LDLᵀ of symmetric ``(2, 2, ...)`` blocks, in place: the pivots, and L below them."""
    block[1, 0].div_(block[0, 0])
    block[1, 1].addcmul_(block[1, 0], block[0, 1], value=-1)
    return block


def _divide(factors: Tensor, right: Tensor, out: Tensor | None = None) -> Tensor:
    """Solve factored blocks for ``(2, K, ...)``. ``out`` may be ``right`` itself."""
    out = right.new_empty(right.shape) if out is None else out
    torch.addcmul(right[1], factors[1, 0], right[0], value=-1, out=out[1]).div_(factors[1, 1])
    torch.div(right[0], factors[0, 0], out=out[0]).addcmul_(factors[1, 0], out[1], value=-1)
    return out


def _pairs(x: Tensor, fill: float = 0.0) -> Tensor:
    """``(T, ...)`` as ``(2, ceil(T / 2), ...)``: the even rows and the odd rows."""
    if len(x) % 2:
        x = torch.cat([x, torch.full_like(x[:1], fill)])
    return x.unflatten(0, (-1, 2)).transpose(0, 1)


class CyclicSolver:
    """Block cyclic reduction: more arithmetic, but operator calls in proportion to log T.

    Rows are paired into a block-tridiagonal system, and each level eliminates every other block.
    That is Cholesky's method in another order, so it is as stable.
    """

    def __init__(self, system: System) -> None:
        count, *shape = system.like.shape
        bands, right = system.like.new_empty(count, 3, *shape), system.like.new_empty(count, *shape)
        for rows in _blocks(system):
            system.write(rows, bands[rows], right[rows])
        main, first, second = _pairs(bands[:, 0], 1.0), _pairs(bands[:, 1]), _pairs(bands[:, 2])
        diagonal = torch.stack([main[0], first[0], first[0], main[1]]).unflatten(0, (2, 2))
        zero = bands.new_zeros(()).expand_as(second[0])
        upper = torch.stack([second[0], zero, first[1], second[1]])
        upper = upper.unflatten(0, (2, 2))[:, :, :-1]
        self.levels = []
        while diagonal.shape[2] > 1:
            odd, diagonal = _factor(diagonal[:, :, 1::2]), diagonal[:, :, ::2]
            into, out_of = upper[:, :, ::2], upper[:, :, 1::2]
            inner = out_of.shape[2]
            before = _divide(odd, into.transpose(0, 1))
            after = _divide(odd[:, :, :inner], out_of)
            _subtract_product(diagonal[:, :, : odd.shape[2]], into, before)
            _subtract_product(diagonal[:, :, 1:], out_of.transpose(0, 1), after)
            upper = _product(into[:, :, :inner], after).neg_()
            self.levels.append((odd, before, after))
        self.root = _factor(diagonal)
        self.solution = self._solve(right)

    def solve(self, right: Tensor) -> Tensor:
        """The ``(T, ...)`` solution for another right-hand side."""
        return self._solve(right.clone(memory_format=torch.contiguous_format))

    def _solve(self, right: Tensor) -> Tensor:
        solution = x = _pairs(right)[:, None]
        halves = []
        for _, before, after in self.levels:
            x, odd = x[:, :, ::2], x[:, :, 1::2]
            _subtract_product(x[:, :, : odd.shape[2]], before.transpose(0, 1), odd)
            _subtract_product(x[:, :, 1:], after.transpose(0, 1), odd[:, :, : after.shape[2]])
            halves.append((x, odd))
        _divide(self.root, x, out=x)
        for (block, before, after), (x, odd) in zip(self.levels[::-1], halves[::-1], strict=True):
            _divide(block, odd, out=odd)
            _subtract_product(odd, before, x[:, :, : odd.shape[2]])
            _subtract_product(odd[:, :, : after.shape[2]], after, x[:, :, 1:])
        return solution[:, 0].transpose(0, 1).flatten(0, 1)[: len(right)]
