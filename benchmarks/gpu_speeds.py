"""The GPU check's launches, waits and times."""

import math
import warnings
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor
from torch.profiler import DeviceType, ProfilerActivity, profile

from benchmarks.launches import WORK, Work
from benchmarks.measure import Row, Task, best_times
from vlbr_torch import Codec
from vlbr_torch.audio.framing import SAMPLE_RATE
from vlbr_torch.ops.kernels import TRITON_DEVICES, use_triton

_FRAME_SAMPLES = SAMPLE_RATE // 100
#: A list of so many batches shows how well the host's work and the device's overlap.
_BATCHES = 8


def paths(device: torch.device) -> dict[str, bool]:
    """The ways to run the recursions on a device, by name, and whether Triton is on in each."""
    return {"plain": False} | ({"Triton": True} if device.type in TRITON_DEVICES else {})


def draw_inputs(work: Work, batch: int, frames: int) -> tuple[list[Tensor], Tensor]:
    """An operation's inputs and lengths, on the CPU."""
    sizes = [shape.replace("B", str(batch)).replace("T", str(frames)) for shape in work.shapes]
    inputs = [torch.rand(*map(int, size.split())) + 0.5 for size in sizes]
    return inputs, frames - torch.arange(batch) % 8


def clips(speech: Tensor, batch: int, frames: int) -> list[Tensor]:
    """So many frames of 10 ms of the speech over and over, each from another start."""
    samples = frames * _FRAME_SAMPLES
    looped = speech.repeat(2 + samples // len(speech))
    return [looped[index * 1777 % len(speech) :][:samples] for index in range(batch)]


def measure(task: Task, device: torch.device, count_waits: bool = True) -> Row:
    """A task's launches, waits and best milliseconds. Only CUDA's are counted."""

    def finish() -> None:
        task()
        torch.ones((), device=device).item()  # it runs after all that is queued

    finish()  # the first call compiles kernels and plans transforms
    (seconds,) = best_times([finish], budget=0.05)
    if device.type != "cuda":
        return ["–", "–", 1e3 * seconds]
    with profile(activities=[ProfilerActivity.CUDA], acc_events=True) as profiler:
        task()
        torch.cuda.synchronize(device)
    launches = sum(event.device_type == DeviceType.CUDA for event in profiler.events())
    return [f"{launches:,}", f"{_waits(task):,}" if count_waits else "–", 1e3 * seconds]


def _waits(task: Task) -> int:
    with warnings.catch_warnings(record=True, action="always") as caught:
        torch.cuda.set_sync_debug_mode("warn")
        try:
            task()
        finally:
            torch.cuda.set_sync_debug_mode("default")
    return sum("called a synchronizing" in str(warning.message) for warning in caught)


def operation_rows(device: torch.device, path: str, batch: int, frames: int) -> Iterator[Row]:
    """Each recursion with its inputs in place: forward, and then with its gradient."""
    for work in WORK:
        inputs, lengths = draw_inputs(work, batch, frames)
        inputs = [x.to(device).requires_grad_() for x in inputs]
        forward = partial(work.function, *inputs, lengths.to(device))
        with use_triton(paths(device)[path]):
            figures = measure(torch.no_grad()(forward), device)
            figures += measure(partial(_with_gradient, forward, inputs), device)
        yield [work.name, path, *figures]


def forced_align_rows(device: torch.device, batch: int, frames: int) -> Iterator[Row]:
    """torchaudio's Viterbi search, which takes one recording at a time, through 255 states."""
    name = "`forced_align`, beside `viterbi`"
    try:
        from torchaudio.functional import forced_align
    except (ImportError, OSError):  # its library must match torch's
        yield [name, "torchaudio does not load", *[math.nan] * 6]
        return
    scores = torch.randn(batch, 1, frames, 41, device=device).log_softmax(3)
    targets = 1 + torch.arange(min(127, frames // 2), device=device, dtype=torch.int32)[None] % 40
    # Its library prints the warnings of its waits, where Python cannot count them.
    figures = measure(lambda: [forced_align(x, targets) for x in scores], device, count_waits=False)
    yield [name, "torchaudio", *figures, *[math.nan] * 3]


def codec_rows(
    device: torch.device, path: str, speech: Tensor, batch: int, frames: int
) -> Iterator[Row]:
    """The default model, between bytes and audio that is on the device."""
    codec = Codec.load(device=device)
    for count in batch, _BATCHES * batch:
        audio = clips(speech.to(device), count, frames)
        encode = partial(codec.encode, audio, SAMPLE_RATE)
        with use_triton(paths(device)[path]):
            tasks = {"encode": encode, "decode": partial(codec.decode, encode())}
            figures = {name: measure(task, device) for name, task in tasks.items()}
        for name, (*counts, milliseconds) in figures.items():
            size, speed = f"{count} × {frames / 100:g} s", 10 * count * frames / milliseconds
            yield [name, size, path, *counts, milliseconds, speed]


def _with_gradient(forward: Task, inputs: list[Tensor]) -> None:
    results = forward()
    first = results if isinstance(results, Tensor) else results[0]
    torch.autograd.grad(first.sum(), inputs)
