"""Many symmetric positive-definite pentadiagonal systems at once.

Time is the first axis throughout. ``bands[k][t]`` is the matrix entry at row ``t`` and column
``t + k``, and is zero where that column does not exist. Both solvers factor once, for any number
of right-hand sides.
"""

import torch
from torch import Tensor


class SequentialSolver:
    """LDLᵀ, a row at a time: the least arithmetic, but operator calls in proportion to T.

    The ``(3, T, ...)`` bands are overwritten.
    """

    def __init__(self, bands: Tensor) -> None:
        self.pivots = bands[0]
        pivot, first, second = (band.unbind() for band in bands)
        self.near, self.far = [], []
        for t in range(len(pivot) - 1):
            near = first[t] / pivot[t]
            pivot[t + 1].addcmul_(near, first[t], value=-1)
            self.near.append(near)
            if t + 2 < len(pivot):
                far = second[t] / pivot[t]
                first[t + 1].addcmul_(near, second[t], value=-1)
                pivot[t + 2].addcmul_(far, second[t], value=-1)
                self.far.append(far)

    def solve(self, right: Tensor) -> Tensor:
        """The ``(T, ...)`` solution. ``right`` is overwritten."""
        x = right.unbind()
        for t, near in enumerate(self.near):
            x[t + 1].addcmul_(near, x[t], value=-1)
            if t < len(self.far):
                x[t + 2].addcmul_(self.far[t], x[t], value=-1)
        right.div_(self.pivots)
        for t in reversed(range(len(self.near))):
            x[t].addcmul_(self.near[t], x[t + 1], value=-1)
            if t < len(self.far):
                x[t].addcmul_(self.far[t], x[t + 2], value=-1)
        return right


def _product(a: Tensor, b: Tensor) -> Tensor:
    """Products of blocks whose two matrix axes come first: ``(2, 2, ...)`` by ``(2, K, ...)``."""
    return (a[:, :1] * b[:1]).addcmul_(a[:, 1:], b[1:])


def _subtract_product(target: Tensor, a: Tensor, b: Tensor) -> None:
    target.addcmul_(a[:, :1], b[:1], value=-1).addcmul_(a[:, 1:], b[1:], value=-1)


def _divide(block: Tensor, right: Tensor) -> Tensor:
    """Solve symmetric ``(2, 2, ...)`` blocks for ``(2, K, ...)``, by elimination."""
    ratio = block[0, 1] / block[0, 0]
    pivot = torch.addcmul(block[1, 1], ratio, block[0, 1], value=-1)
    lower = torch.addcmul(right[1], ratio, right[0], value=-1).div_(pivot)
    return torch.stack([(right[0] / block[0, 0]).addcmul_(ratio, lower, value=-1), lower])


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
        main, first, second = _pairs(bands[0], 1.0), _pairs(bands[1]), _pairs(bands[2])
        diagonal = torch.stack([main[0], first[0], first[0], main[1]]).unflatten(0, (2, 2))
        upper = torch.stack([second[0], torch.zeros_like(second[0]), first[1], second[1]])
        upper = upper.unflatten(0, (2, 2))[:, :, :-1]
        self.levels = []
        while diagonal.shape[2] > 1:
            odd, diagonal = diagonal[:, :, 1::2], diagonal[:, :, ::2]
            into, out_of = upper[:, :, ::2], upper[:, :, 1::2]
            inner = out_of.shape[2]
            before = _divide(odd, into.transpose(0, 1))
            after = _divide(odd[:, :, :inner], out_of)
            _subtract_product(diagonal[:, :, : odd.shape[2]], into, before)
            _subtract_product(diagonal[:, :, 1:], out_of.transpose(0, 1), after)
            upper = _product(into[:, :, :inner], after).neg_()
            self.levels.append((odd, before, after))
        self.root = diagonal

    def solve(self, right: Tensor) -> Tensor:
        """The ``(T, ...)`` solution. ``right`` is overwritten."""
        solution = x = _pairs(right)[:, None]
        halves = []
        for _, before, after in self.levels:
            x, odd = x[:, :, ::2], x[:, :, 1::2]
            _subtract_product(x[:, :, : odd.shape[2]], before.transpose(0, 1), odd)
            _subtract_product(x[:, :, 1:], after.transpose(0, 1), odd[:, :, : after.shape[2]])
            halves.append((x, odd))
        x.copy_(_divide(self.root, x))
        for (block, before, after), (x, odd) in zip(self.levels[::-1], halves[::-1], strict=True):
            odd.copy_(_divide(block, odd))
            _subtract_product(odd, before, x[:, :, : odd.shape[2]])
            _subtract_product(odd[:, :, : after.shape[2]], after, x[:, :, 1:])
        return solution[:, 0].transpose(0, 1).flatten(0, 1)[: len(right)]
