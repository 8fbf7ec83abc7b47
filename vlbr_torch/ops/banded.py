"""Many symmetric positive-definite banded systems at once.

Time is the first axis throughout. The matrices come as ``(T, 1 + N, ...)`` bands: ``bands[t, k]``
is the entry at row ``t`` and column ``t + k``, or zero where there is none. The right-hand sides
are ``(T, ...)``, and the bands broadcast to them. Both solvers can overwrite their arguments.
"""

import torch
from torch import Tensor


def solve_sequentially(bands: Tensor, right: Tensor) -> Tensor:
    """LDLᵀ, a row at a time: the least arithmetic, but operator calls for each row."""
    count, width = len(bands), bands.shape[1] - 1
    x = torch.cat([right, right.new_zeros(width, *right.shape[1:])])
    for t, row in enumerate(bands):
        ratios = row[1:] / row[0]
        for k, later in enumerate(bands[t + 1 : t + 1 + width]):
            later[: width - k].addcmul_(ratios[k], row[1 + k :], value=-1)
        x[t + 1 : t + 1 + width].addcmul_(ratios, x[t], value=-1)
        row[1:] = ratios
    x[:count].div_(bands[:, 0])
    for t in reversed(range(count)):
        x[t].sub_((bands[t, 1:] * x[t + 1 : t + 1 + width]).sum(0))
    return x[:count]


def solve_cyclically(bands: Tensor, right: Tensor) -> Tensor:
    """Block cyclic reduction: more arithmetic, but operator calls in proportion to log T.

    Groups of N rows make a block-tridiagonal system, and each level eliminates every other block.
    That is Cholesky's method in another order, so it is as stable.
    """
    diagonal, upper = _blocks(bands)
    solution = x = _groups(right, len(diagonal))[:, None]
    levels = []
    while diagonal.shape[2] > 1:
        odd, diagonal = _factor(diagonal[:, :, 1::2]), diagonal[:, :, ::2]
        into, out_of = upper[:, :, ::2], upper[:, :, 1::2]
        outer, inner = odd.shape[2], out_of.shape[2]
        before, after = _divide(odd, into.transpose(0, 1)), _divide(odd[:, :, :inner], out_of)
        _subtract_product(diagonal[:, :, :outer], into, before)
        _subtract_product(diagonal[:, :, 1:], out_of.transpose(0, 1), after)
        upper = torch.zeros_like(after)
        _subtract_product(upper, into[:, :, :inner], after)

        x, odd_x = x[:, :, ::2], x[:, :, 1::2]
        _subtract_product(x[:, :, :outer], before.transpose(0, 1), odd_x)
        _subtract_product(x[:, :, 1:], after.transpose(0, 1), odd_x[:, :, :inner])
        levels.append((odd, before, after, x, odd_x))

    _divide(_factor(diagonal), x, out=x)
    for odd, before, after, x, odd_x in reversed(levels):
        _divide(odd, odd_x, out=odd_x)
        _subtract_product(odd_x, before, x[:, :, : odd.shape[2]])
        _subtract_product(odd_x[:, :, : after.shape[2]], after, x[:, :, 1:])
    return solution[:, 0].transpose(0, 1).flatten(0, 1)[: len(right)]


def _groups(x: Tensor, size: int, fill: float = 0.0) -> Tensor:
    """``(T, ...)`` as ``(size, ceil(T / size), ...)``: each row's place, and then its group."""
    if missing := -len(x) % size:
        x = torch.cat([x, x.new_full((missing, *x.shape[1:]), fill)])
    return x.unflatten(0, (-1, size)).transpose(0, 1)


def _blocks(bands: Tensor) -> tuple[Tensor, Tensor]:
    """The blocks on the diagonal and those above it, each ``(N, N, groups, ...)``."""
    size = bands.shape[1] - 1
    rows = [_groups(band, size, float(k == 0)) for k, band in enumerate(bands.unbind(1))]
    zero = bands.new_zeros(()).expand_as(rows[0][0])
    places = [(i, j) for i in range(size) for j in range(size)]
    diagonal = torch.stack([rows[abs(i - j)][min(i, j)] for i, j in places])
    upper = torch.stack([rows[size + j - i][i] if j <= i else zero for i, j in places])
    return diagonal.unflatten(0, (size, size)), upper.unflatten(0, (size, size))[:, :, :-1]


def _subtract_product(target: Tensor, a: Tensor, b: Tensor) -> None:
    """For blocks whose two matrix axes come first: ``(N, N, ...)`` by ``(N, K, ...)``."""
    for i in range(len(b)):
        target.addcmul_(a[:, i : i + 1], b[i : i + 1], value=-1)


def _factor(block: Tensor) -> Tensor:
    """LDLᵀ of symmetric ``(N, N, ...)`` blocks, in place: the pivots, and L below them."""
    for i in range(len(block) - 1):
        column = block[i + 1 :, i : i + 1].div_(block[i, i])
        block[i + 1 :, i + 1 :].addcmul_(column, block[i : i + 1, i + 1 :], value=-1)
    return block


def _divide(factors: Tensor, right: Tensor, out: Tensor | None = None) -> Tensor:
    """Solve factored blocks for ``(N, K, ...)``. ``out`` may be ``right`` itself."""
    out = right.new_empty(right.shape) if out is None else out
    rest = right
    for i in range(1, len(right)):
        column = factors[i:, i - 1 : i]
        rest = torch.addcmul(rest[1:], column, rest[:1], value=-1, out=out[i:])
    for i in reversed(range(len(right))):
        torch.div(out[i] if i else right[0], factors[i, i], out=out[i])
        for j in range(i + 1, len(right)):
            out[i].addcmul_(factors[j, i], out[j], value=-1)
    return out
