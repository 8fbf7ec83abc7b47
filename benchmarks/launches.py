"""Kernel launches of the operations, counted on a simulated GPU, without and with Triton."""

import argparse
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from benchmarks.measure import Row, print_table
from tests.simulated_gpu import SimulatedGpu, simulated_gpu
from vlbr_torch import ops
from vlbr_torch.ops.kernels import use_triton


class Work(NamedTuple):
    """A function of tensors and then lengths, and its most launches without and with backward."""

    name: str
    function: Callable[..., Any]
    shapes: Sequence[str]
    limits: tuple[int, int] = (50, 80)


def _with_skips(operation: Callable[..., Any], *inputs: Tensor) -> Any:
    emission, stay, advance, skip, lengths = inputs
    return operation(emission, stay, advance, lengths, skip=skip, skip_span=4)


_CHAIN = "B T 256", "B 256", "B 256"
_LOOP = "B T 41 2", "41 2", "41 2", "41 41"
WORK = [
    Work("`forward_backward`", ops.forward_backward, _CHAIN),
    Work("The same with skips", partial(_with_skips, ops.forward_backward), (*_CHAIN, "B 256")),
    Work("`viterbi`", ops.viterbi, _CHAIN),
    Work("`loop_forward_backward`", ops.loop_forward_backward, _LOOP),
    Work("`loop_viterbi`", ops.loop_viterbi, _LOOP),
    Work("`mlpg`", ops.mlpg, ("B T 120", "B T 120"), (5, 15)),
]


def count(work: Work, gpu: SimulatedGpu, batch: int, frames: int) -> list[int]:
    """Launches: forward; with the first result's gradient; and with that of any second one too."""
    sizes = [shape.replace("B", str(batch)).replace("T", str(frames)) for shape in work.shapes]
    inputs = [torch.rand(*map(int, size.split())).add(0.5).to(gpu.device) for size in sizes]
    lengths = (frames - torch.arange(batch)).to(gpu.device)
    brief = [x[:, :3] if "T" in shape else x for x, shape in zip(inputs, work.shapes, strict=True)]
    work.function(*brief, None)  # constants go to the device once

    with gpu.traffic() as forward:
        results = work.function(*(x.requires_grad_() for x in inputs), lengths)
    results = [results] if isinstance(results, Tensor) else [x for x in results if x.requires_grad]
    gradients = [torch.ones_like(x) for x in results]
    counts = [forward.kernels]
    for used in range(1, len(results) + 1):
        with gpu.traffic() as backward:
            torch.autograd.grad(results[:used], inputs, gradients[:used], retain_graph=True)
        counts.append(forward.kernels + backward.kernels)
    return counts


def rows(batch: int, frames: int) -> Iterator[Row]:
    with simulated_gpu() as gpu:
        for work in WORK:
            cells = []
            for enabled in (False, True):
                with use_triton(enabled):
                    cells.append("; ".join(f"{n:,}" for n in count(work, gpu, batch, frames)))
            yield [work.name, *cells]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--batch", type=int, default=32, metavar="N", help="default: 32")
    parser.add_argument("--frames", type=int, default=1000, metavar="N", help="default: 1000")
    args = parser.parse_args()
    print("Forward; with backward; with backward through the occupancy too.")
    print_table("Operation | PyTorch | Triton", rows(args.batch, args.frames))


if __name__ == "__main__":
    main()
