"""Linear transforms that move a voice towards a speaker, shared by classes of similar Gaussians.

The third kind of adaptation, MAP, is `gaussians.estimate`.
"""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from vlbr_torch.models.hmm.gaussians import Gaussians, Moments


def regression_classes(
    gaussians: Gaussians, count: Tensor, min_count: float, max_classes: int
) -> Tensor:
    """The class ``(L,)`` of each Gaussian: the leaves of a regression tree.

    The class with most data is split in two by its means, for as long as both halves keep
    ``min_count`` of the adaptation frames that ``count (L,)`` gives for each Gaussian.
    """
    points = gaussians.mean / gaussians.variance.mean(0).sqrt()
    waiting = [torch.arange(len(points), device=points.device)]
    final: list[Tensor] = []
    while waiting and len(waiting) + len(final) < max_classes:
        waiting.sort(key=lambda members: float(count[members].sum()))
        members = waiting.pop()
        side = _two_means(points[members])
        halves = [members[side], members[~side]]
        if all(len(half) and count[half].sum() >= min_count for half in halves):
            waiting += halves
        else:
            final.append(members)
    classes = torch.empty(len(points), dtype=torch.long, device=points.device)
    for index, members in enumerate(waiting + final):
        classes[members] = index
    return classes


def _two_means(points: Tensor, iterations: int = 10) -> Tensor:
    """Which of two clusters each point is in, starting from a cut across the principal axis."""
    centred = points - points.mean(0)
    side = centred @ torch.linalg.eigh(centred.T @ centred).eigenvectors[:, -1] > 0
    for _ in range(iterations):
        if side.all() or not side.any():
            break
        one, other = ((points - points[half].mean(0)).square().sum(1) for half in (side, ~side))
        side = one < other
    return side


def _members(classes: Tensor) -> Iterator[Tensor]:
    return ((classes == index).nonzero()[:, 0] for index in classes.unique())


def _blocks(x: Tensor, blocks: int) -> Tensor:
    return x.double().unflatten(1, (blocks, -1))


def mllr(gaussians: Gaussians, moments: Moments, classes: Tensor, blocks: int = 1) -> Gaussians:
    """Maximum-likelihood linear regression of the means (Leggetter and Woodland, 1995).

    Args:
        gaussians: ``L`` Gaussians.
        moments: The speaker's data. `Moments.with_prior` draws a transform towards the identity.
        classes: ``(L,)``; each class has one affine transform.
        blocks: The transform is block-diagonal; 3 keeps statics and the two deltas apart.
    """
    mean, precision = _blocks(gaussians.mean, blocks), 1 / _blocks(gaussians.variance, blocks)
    count = moments.count.double()[:, None, None]
    residual = (_blocks(moments.first, blocks) - count * mean) * precision
    adapted = gaussians.mean.clone()
    for members in _members(classes):
        # Solving for the departure from the identity leaves alone what the data do not decide.
        basis = pad(mean[members] - mean[members].mean(0), (0, 1), value=1.0)
        outer = basis[..., None] * basis[..., None, :]
        gram = torch.einsum("lbi,lbjk->bijk", count[members] * precision[members], outer)
        target = torch.einsum("lbi,lbj->bij", residual[members], basis)
        rows = (torch.linalg.pinv(gram, hermitian=True) @ target[..., None])[..., 0]
        adapted[members] += torch.einsum("bij,lbj->lbi", rows, basis).flatten(1).to(adapted)
    return replace(gaussians, mean=adapted)


def cmllr(gaussians: Gaussians, moments: Moments, classes: Tensor, sweeps: int = 5) -> Gaussians:
    """Constrained MLLR (Gales, 1998): one transform moves both means and variances.

    It finds the map ``Ax + b`` under which the speaker's frames are most likely, and applies its
    inverse to the Gaussians, keeping the diagonal of each covariance. The blocks are those of
    ``moments.scatter``; the other arguments are those of `mllr`.
    """
    if moments.scatter is None:
        raise ValueError("constrained MLLR needs the scatter of the frames")
    blocks = moments.scatter.shape[1]
    mean, variance = _blocks(gaussians.mean, blocks), _blocks(gaussians.variance, blocks)
    # The sums of [x, 1] and of its outer products.
    count = moments.count.double()
    first = _blocks(moments.first, blocks)
    sums = torch.cat([first, count[:, None, None].expand(-1, blocks, 1)], dim=-1)
    outer = torch.cat([moments.scatter.double(), first[..., None]], dim=-1)
    outer = torch.cat([outer, sums[..., None, :]], dim=-2)

    new_mean, new_variance = gaussians.mean.clone(), gaussians.variance.clone()
    for members in _members(classes):
        gram = torch.einsum("lbi,lbjk->bijk", 1 / variance[members], outer[members])
        target = torch.einsum("lbi,lbj->bij", mean[members] / variance[members], sums[members])
        transform = _solve_rows(gram, target, count[members].sum(), sweeps)
        inverse, bias = torch.linalg.inv(transform[..., :-1]), transform[..., -1]
        moved = torch.einsum("bij,lbj->lbi", inverse, mean[members] - bias)
        spread = torch.einsum("bij,lbj->lbi", inverse.square(), variance[members])
        new_mean[members] = moved.flatten(1).to(new_mean)
        new_variance[members] = spread.flatten(1).to(new_variance)
    return replace(gaussians, mean=new_mean, variance=new_variance)


def _solve_rows(gram: Tensor, target: Tensor, count: Tensor, sweeps: int) -> Tensor:
    """The ``W = [A b]`` that maximises ``count · log|A| + Σᵢ wᵢ·kᵢ − wᵢ Gᵢ wᵢ / 2``, row by row.

    ``gram`` is G, ``(blocks, d, d + 1, d + 1)``; ``target`` is k and has the shape of the result.
    """
    blocks, size, _ = target.shape
    inverse_gram = torch.linalg.inv(gram)
    unconstrained = (inverse_gram @ target[..., None])[..., 0]
    transform = torch.eye(size, size + 1).to(target).repeat(blocks, 1, 1)
    for _ in range(sweeps):
        for row in range(size):
            cofactors = pad(torch.linalg.inv(transform[..., :-1])[..., row], (0, 1))
            direction = (inverse_gram[:, row] @ cofactors[..., None])[..., 0]
            a = (direction * cofactors).sum(-1, keepdim=True)
            b = (direction * target[:, row]).sum(-1, keepdim=True)
            # Of the two roots, this one keeps the determinant positive: no mirror images.
            step = ((b.square() + 4 * a * count).sqrt() - b) / (2 * a)
            transform[:, row] = unconstrained[:, row] + step * direction
    return transform
