"""The tensor operations beside pysptk, nnmnkwii, hmmlearn and, if it is installed, diffsptk."""

import argparse
import math
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
import torch
from hmmlearn import _hmmc
from torch import Tensor

from benchmarks import peers
from benchmarks.measure import (
    Row,
    Task,
    Timer,
    add_clock,
    peak_memory,
    print_table,
    release_memory,
    start_clock,
)
from vlbr_torch import ops
from vlbr_torch.audio.features import ALPHA
from vlbr_torch.audio.files import read_audio
from vlbr_torch.io.extras import pkg_resources_stand_in
from vlbr_torch.ops.deltas import HTS_WINDOWS

with pkg_resources_stand_in():
    from nnmnkwii import paramgen


class Case(NamedTuple):
    """One operation: its float32 inputs, and each peer's function of the same inputs."""

    name: str
    size: str
    inputs: list[Tensor]
    ours: Callable[..., Tensor]
    peers: dict[str, Callable[..., Any]]


def cases(scale: int = 1) -> Iterator[Case]:
    """The operations, on inputs ``scale`` times the usual length."""
    torch.manual_seed(0)
    windowed = peers.windowed_frames(read_audio(peers.EXAMPLE).repeat(2 * scale))
    size = f"{len(windowed)} frames, order {peers.ORDER}"
    yield Case("mel_cepstrum", size, [windowed], ops.mel_cepstrum, {"pysptk": peers.sptk_mcep})

    inputs = [torch.randn(1, len(windowed) * peers.HOP), ops.mel_cepstrum(windowed)[None]]
    yield Case("mlsa", size, inputs, ops.mlsa, {"pysptk": lambda x, c: peers.sptk_mlsa(x[0], c[0])})

    shape = 32, 600 * scale, 120
    inputs = [torch.randn(shape), torch.rand(shape) + 0.1]
    yield Case("mlpg", f"32 × {shape[1]} × 40", inputs, ops.mlpg, {"nnmnkwii": _nnmnkwii})

    def halves(emission: Tensor) -> tuple[Tensor, Tensor]:
        return (emission.new_full((120,), math.log(0.5)),) * 2

    yield Case(
        "forward_backward",
        f"32 × {shape[1]} × 120",
        inputs[:1],
        lambda emission: ops.forward_backward(emission, *halves(emission))[0],
        {"hmmlearn, log (its default)": _hmmlearn_log, "hmmlearn, scaling": _hmmlearn_scaling},
    )
    yield Case(
        "viterbi",
        f"32 × {shape[1]} × 120",
        inputs[:1],
        lambda emission: ops.viterbi(emission, *halves(emission))[0],
        {"hmmlearn": _hmmlearn_viterbi},
    )

    emission = torch.randn(8, 1000 * scale, 41, 2)
    yield Case(
        "loop_viterbi",
        " × ".join(map(str, emission.shape)),
        [emission, *torch.full((2, 41, 2), math.log(0.5)), torch.randn(41, 41)],
        lambda *inputs: ops.loop_viterbi(*inputs)[0],
        {"hmmlearn": _hmmlearn_loop},
    )


def _nnmnkwii(mean: np.ndarray, variance: np.ndarray) -> list[np.ndarray]:
    windows = [(0, 0, np.ones(1)), *((1, 1, np.array(taps)) for taps in HTS_WINDOWS)]
    return [paramgen.mlpg(m, v, windows) for m, v in zip(mean, variance, strict=True)]


def _dense_chain(size: int) -> tuple[np.ndarray, np.ndarray]:
    return np.eye(size)[0], (np.eye(size) + np.eye(size, k=1)) / 2


# hmmlearn's compiled recursions are called directly, so that it is charged for nothing else.
def _hmmlearn_log(emission: np.ndarray) -> None:
    model = _dense_chain(emission.shape[-1])
    for scores in emission:
        _hmmc.forward_log(*model, scores)
        _hmmc.backward_log(*model, scores)


def _hmmlearn_scaling(emission: np.ndarray) -> None:
    model = _dense_chain(emission.shape[-1])
    for probabilities in np.exp(emission):
        _hmmc.backward_scaling(
            *model, probabilities, _hmmc.forward_scaling(*model, probabilities)[2]
        )


def _hmmlearn_viterbi(emission: np.ndarray) -> None:
    model = _dense_chain(emission.shape[-1])
    for scores in emission:
        _hmmc.viterbi(*model, scores)


def _hmmlearn_loop(
    emission: np.ndarray, stay: np.ndarray, advance: np.ndarray, bigram: np.ndarray
) -> None:
    """For phones of two states."""
    matrix = np.diag(np.exp(stay).ravel())
    matrix[::2, 1::2] = np.diag(np.exp(advance[:, 0]))
    matrix[1::2, ::2] = np.exp(advance[:, 1:] + bigram)
    for scores in emission:
        _hmmc.viterbi(np.tile([1.0, 0], len(stay)), matrix, scores.reshape(len(scores), -1))


def _diffsptk() -> dict[str, dict[str, Callable[..., Tensor]]]:
    """For each operation, diffsptk's nearest equivalents."""
    if find_spec("diffsptk") is None:
        return {}
    import diffsptk

    spectrum = diffsptk.Spectrum(peers.FFT, eps=1e-20)
    analysis = diffsptk.MelCepstralAnalysis(
        fft_length=peers.FFT, cep_order=peers.ORDER, alpha=ALPHA, n_iter=4
    )
    generate = diffsptk.MLPG(600)
    return {
        "mel_cepstrum": {"diffsptk, 4 iterations": lambda x: analysis(spectrum(x))},
        "mlsa": {
            f"diffsptk, {mode}": diffsptk.MLSA(peers.ORDER, peers.HOP, alpha=ALPHA, mode=mode)
            for mode in ("multi-stage", "freq-domain")
        },
        "mlpg": {"diffsptk, unit variances only": lambda mean, _: generate(mean)},
    }


def against_compiled_peers(timer: Timer) -> Iterator[Row]:
    """The peers take float64 arrays, which are made beforehand."""
    for case in cases():
        arrays = [x.double().numpy() for x in case.inputs]
        rivals = [partial(peer, *arrays) for peer in case.peers.values()]
        ours, *times = timer([partial(case.ours, *case.inputs), *rivals])
        for name, theirs in zip(case.peers, times, strict=True):
            yield [f"`{case.name}`", case.size, 1e3 * ours, name, 1e3 * theirs, theirs / ours]


def with_gradients(timer: Timer) -> Iterator[Row]:
    """Time and memory, without and with the gradient for every input."""

    def both_ways(function: Callable[..., Tensor], inputs: list[Tensor]) -> None:
        function(*(x.detach().requires_grad_() for x in inputs)).sum().backward()

    rivals = _diffsptk()
    for case in cases():
        for name, function in {"vlbr": case.ours, **rivals.get(case.name, {})}.items():
            tasks: list[Task] = [
                partial(function, *case.inputs),
                partial(both_ways, function, case.inputs),
            ]
            times = [1e3 * seconds for seconds in timer(tasks)]
            yield [f"`{case.name}`", name, *times, *map(peak_memory, tasks)]


def growth(timer: Timer) -> Iterator[Row]:
    """Ten times the length. The allocator keeps small blocks only, so both runs start with none."""

    def afresh(case: Case) -> None:
        case.ours(*case.inputs)
        release_memory()

    for pair in zip(cases(), cases(10), strict=True):
        tasks = [partial(afresh, case) for case in pair]
        short, long = timer(tasks)
        yield [f"`{pair[0].name}`", 1e3 * short, 1e3 * long, long / short, *map(peak_memory, tasks)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parts = ("peers", "gradients", "growth")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    add_clock(parser)
    args = parser.parse_args()
    timer = start_clock(args.cpu_time)
    tables = (
        ("Operation | Size | ms | Peer | Peer's ms | Times as fast", against_compiled_peers),
        (
            "Operation | Library | Forward, ms | With backward, ms | Forward, MB | "
            "With backward, MB",
            with_gradients,
        ),
        ("Operation | ms | At 10× length, ms | Ratio | MB | At 10× length, MB", growth),
    )
    for part, (titles, rows) in zip(parts, tables, strict=True):
        if part in args.only:
            print_table(titles, rows(timer))


if __name__ == "__main__":
    main()
