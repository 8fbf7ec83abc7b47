"""Compare every operation and shipped codec on a GPU with the CPU, and then time both."""

import argparse
import sys
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from benchmarks import peers
from benchmarks.measure import Row, Task, Timer, print_table, start_clock
from benchmarks.ops import cases
from tests.golden.vectors import band_spectra, play
from tests.golden.write import MODELS
from tests.ops import cases as small
from vlbr_torch import Codec, VlbrError, ops
from vlbr_torch.audio.files import read_audio
from vlbr_torch.audio.framing import SAMPLE_RATE
from vlbr_torch.cli.options import positive
from vlbr_torch.message import Message
from vlbr_torch.parts import usable_device

_CPU = torch.device("cpu")


class Check(NamedTuple):
    """``difference(device)`` is how far a device's result lies from the CPU's."""

    name: str
    measure: str
    limit: float
    difference: Callable[[torch.device], float]


def operation_checks() -> Iterator[Check]:
    """Each method of each operation, on a padded batch."""
    calls = {name: partial(_small_case, name) for name in small.NAMED}
    calls |= {"loop_search, traceback": _search, "fit_mel_cepstrum, log_spectrum_matrix": _fit}
    for name, call in calls.items():
        yield Check(f"`{name}`", "values and gradients, %", 0.1, partial(_relative_error, call))


def _small_case(name: str, device: torch.device) -> Sequence[Tensor]:
    run, inputs = small.prepare(name, lambda *shape: torch.randn(shape).to(device))
    outputs = run(*inputs, torch.tensor([small.FRAMES, small.SHORT]))
    return *outputs, *torch.autograd.grad(small.loss(outputs), inputs)


def _search(device: torch.device) -> Sequence[Tensor]:
    shapes = (2, small.FRAMES, 3, 2), (3, 2), (3, 2), (3, 3)
    last, pointers = ops.loop_search(*(torch.randn(shape).to(device) for shape in shapes))
    return last, ops.traceback(pointers, last.flatten(1).argmax(1))


def _fit(device: torch.device) -> Sequence[Tensor]:
    mcep = ops.fit_mel_cepstrum(torch.randn(5, 17).exp().to(device), 3)
    return mcep, mcep @ ops.log_spectrum_matrix(3, 0.42, 17, device=device)


def _relative_error(
    call: Callable[[torch.device], Sequence[Tensor]], device: torch.device
) -> float:
    results = []
    for each in (_CPU, device):
        torch.manual_seed(0)
        results.append([x.detach().cpu().double() for x in call(each)])
    errors = [(a - b).norm() / a.norm().clamp(min=1e-3) for a, b in zip(*results, strict=True)]
    return 100 * float(torch.stack(errors).max())


def model_checks(model: str, speech: Tensor) -> Iterator[Check]:
    """A GPU rounds otherwise, which can tip a decision. So these compare what can be heard."""
    here = Codec.load(model)
    stream, encoder = here.encode(speech, SAMPLE_RATE), here.encoder()
    packets = encoder.push(speech) + encoder.flush()

    def decoded(codec: Codec) -> Tensor:
        return codec.decode([stream, stream])[1]

    def played(codec: Codec) -> Tensor:
        return play(codec, packets)

    def sent(codec: Codec) -> Tensor:
        return here.decode(codec.encode(speech, SAMPLE_RATE))

    def sent_live(codec: Codec) -> Tensor:
        encoder = codec.encoder()
        return play(here, encoder.push(speech) + encoder.flush())

    def spectra(use: Callable[[Codec], Tensor], device: torch.device) -> float:
        there = Codec.load(model, device)
        return float((band_spectra(use(here)) - band_spectra(use(there))).abs().mean())

    def phones(device: torch.device) -> float:
        found = Codec.load(model, device).analyze(speech, SAMPLE_RATE)
        return 100 * float((_frames(found) != _frames(here.unpack(stream))).float().mean())

    yield Check(f"`{model}`, recognising", "frames with another phone, %", 5, phones)
    # Two unrelated codings of one recording lie about 3 dB apart, and white noise of its loudness
    # 15 dB. Decoding with a periodicity of 1 makes 0.13 dB, and without the post-filter 1.2 dB.
    for name, use, limit in (
        ("encoding", sent, 3.0),
        ("decoding", decoded, 0.1),
        ("live encoding", sent_live, 3.0),
        ("live decoding", played, 0.1),
    ):
        yield Check(f"`{model}`, {name}", "band spectra, mean dB", limit, partial(spectra, use))


def _frames(message: Message) -> Tensor:
    return torch.tensor(message.phones).repeat_interleave(torch.tensor(message.durations))


def compare(checks: Sequence[Check], device: torch.device) -> int:
    """Print a row for each check, and count those that fail."""
    failed = []

    def row(check: Check) -> Row:
        try:
            difference = check.difference(device)
            shown, verdict = f"{difference:.2g}", "ok" if difference <= check.limit else "FAILED"
        except (RuntimeError, TypeError, VlbrError) as error:
            shown, verdict = "–", f"FAILED: {' '.join(str(error).split())[:200]}"
        failed.append(verdict != "ok")
        return [check.name, check.measure, shown, f"{check.limit:g}", verdict]

    print_table("Check | Difference in | Found | Limit | Verdict", map(row, checks))
    return sum(failed)


def speeds(device: torch.device, speech: Tensor, batch: int, timer: Timer) -> Iterator[Row]:
    """The operations with their inputs in place, and the codec from and to the host's memory."""

    def finished(task: Task) -> None:
        task()
        torch.ones((), device=device).item()  # it runs after all that is queued

    def row(name: str, size: str, on_cpu: Task, on_device: Task) -> Row:
        finished(on_device)  # the first call loads kernels and plans transforms
        here, there = timer([on_cpu, partial(finished, on_device)])
        return [name, size, 1e3 * here, 1e3 * there, here / there]

    for case in cases():
        moved = [x.to(device) for x in case.inputs]
        tasks = partial(case.ours, *case.inputs), partial(case.ours, *moved)
        yield row(f"`{case.name}`", case.size, *tasks)

    codecs = Codec.load(), Codec.load(device=device)
    size = f"{batch} × {len(speech) / SAMPLE_RATE:.0f} s"
    streams = [codecs[0].encode(speech, SAMPLE_RATE)] * batch
    yield row("encode", size, *(partial(c.encode, [speech] * batch, SAMPLE_RATE) for c in codecs))
    yield row("decode", size, *(lambda c=c: torch.cat(c.decode(streams)).cpu() for c in codecs))


def main(words: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda", metavar="D", help="default: cuda")
    parser.add_argument(
        "--batch", type=positive, default=64, metavar="N", help="recordings timed (default: 64)"
    )
    args = parser.parse_args(words)
    try:
        device = usable_device(args.device)
    except VlbrError as error:
        print(f"gpu-check: {error}", file=sys.stderr)
        return 1
    print(torch.cuda.get_device_name(device) if device.type == "cuda" else device, end=" beside ")
    timer, speech = start_clock(cpu_time=False), read_audio(peers.EXAMPLE)
    checks = [*operation_checks(), *(c for model in MODELS for c in model_checks(model, speech))]
    if failures := compare(checks, device):
        print(f"\n{failures} of {len(checks)} checks failed.")
        return 1
    titles = "Work | Size | CPU, ms | Device, ms | Times as fast"
    print_table(titles, speeds(device, speech, args.batch, timer))
    print(f"\nAll {len(checks)} checks passed.")
    return 0


if __name__ == "__main__":
    sys.exit(main())
