"""Many symmetric positive-definite pentadiagonal systems at once.

Time is the first axis throughout. The matrices come as ``(T, 3, ...)`` bands: ``bands[t, k]`` is
the entry at row ``t`` and column ``t + k``, or zero where there is none. Both solvers factor once,
which can overwrite the bands, and can then ``solve`` for any right-hand side.
"""

import torch
from torch import Tensor


class SequentialSolver:
    """LDLᵀ, a row at a time: the least arithmetic, but operator calls for each row."""

    def __init__(self, bands: Tensor) -> None:
        self.pivots, self.ratios = bands[:, 0], bands[:, 1:]
        for t, row in enumerate(bands):
            ratios = row[1:] / row[0]
            for k, later in enumerate(bands[t + 1 : t + 3]):
                later[: 2 - k].addcmul_(ratios[k], row[1 + k :], value=-1)
            row[1:] = ratios

    def solve(self, right: Tensor) -> Tensor:
        """The ``(T, ...)`` solution."""
        x = torch.cat([right, right.new_zeros(2, *right.shape[1:])])
        for t, ratios in enumerate(self.ratios):
            x[t + 1 : t + 3].addcmul_(ratios, x[t], value=-1)
        x[:-2].div_(self.pivots)
        for t in reversed(range(len(right))):
            x[t].sub_((self.ratios[t] * x[t + 1 : t + 3]).sum(0))
        return x[:-2]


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
        """The ``(T, ...)`` solution."""
        right = right.clone(memory_format=torch.contiguous_format)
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
