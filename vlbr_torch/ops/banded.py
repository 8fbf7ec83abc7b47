"""Many symmetric positive-definite pentadiagonal systems at once.

Time is the first axis throughout. The matrices come as contiguous ``(T, 4, ...)`` bands:
``bands[t, k]`` is the entry at row ``t`` and column ``t + k``, or zero where there is none, and
``bands[:, 3]`` is room to work in. Both solvers factor once, for any number of right-hand sides.
"""

import torch
from torch import Tensor


def _strided(x: Tensor, start: int, count: int, step: int, *inner: int) -> tuple[Tensor, ...]:
    """``count`` views into ``(R, N)``, ``step`` rows apart, with an axis of 2 per inner stride."""
    if count <= 0:
        return ()
    strides = [stride * x.shape[1] for stride in (step, *inner)]
    return x[start:].as_strided((count, *[2] * len(inner), x.shape[1]), (*strides, 1)).unbind()


class SequentialSolver:
    """LDLᵀ, a row at a time: the least arithmetic, but four operator calls for each row.

    The bands are overwritten.
    """

    def __init__(self, bands: Tensor) -> None:
        count = len(bands)
        bands = bands.view(count, 4, -1)
        self.pivots, flat = bands[:, 0], bands.flatten(0, 1)
        # Eliminating row t changes the 2 × 2 block at (t + 1, t + 1). Its lower left entry repeats
        # the upper right one, and falls into the spare band.
        blocks = _strided(flat, 4, count - 2, 4, 3, 1)
        ratios = torch.empty_like(bands[0, 1:3])
        column = ratios[:, None]
        for pivot, row, block in zip(
            self.pivots.unbind(), bands[:, 1:3].unbind(), blocks, strict=False
        ):
            torch.div(row, pivot, out=ratios)
            block.addcmul_(column, row, value=-1)
        self.pivots[1:][-1:].sub_(bands[-2:-1, 1].square() / self.pivots[-2:-1])
        bands[:, 1:3].div_(-bands[:, :1])
        self.near = bands[:-1, 1]
        self.below, self.above = (
            _strided(flat, 1, count - 2, 4, 1),
            _strided(flat, 2, count - 2, 4, 3),
        )

    def solve(self, right: Tensor) -> Tensor:
        """The ``(T, ...)`` solution. ``right`` is contiguous, and is overwritten."""
        x = right.view(len(right), -1)
        rows, pairs = x.unbind(), _strided(x, 0, len(x) - 1, 1, 1)
        for pair, factors, row in zip(pairs[1:], self.below, rows, strict=False):
            pair.addcmul_(factors, row)
        x[1:][-1:].addcmul_(self.near[-1:], x[-2:-1])
        x.div_(self.pivots)
        for pair, factors, row in zip(pairs[-2::-1], self.above[::-1], rows[::-1], strict=False):
            pair.addcmul_(factors, row)
        x[:-1][:1].addcmul_(self.near[:1], x[1:2])
        return right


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

    def __init__(self, bands: Tensor) -> None:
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

    def solve(self, right: Tensor) -> Tensor:
        """The ``(T, ...)`` solution. ``right`` is overwritten."""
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
