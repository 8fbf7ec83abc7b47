"""Compare a GPU with the CPU, train on it, fill its memory, and time it.

It runs from the tree, with no network and no C built: python -m benchmarks.gpu_check
"""

import argparse
import contextlib
import sys
import tempfile
import time
import traceback
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from benchmarks import gpu_speeds, gpu_training
from benchmarks.launches import WORK, Work
from benchmarks.measure import Row, print_table, start_clock
from tests.golden.vectors import band_spectra, play
from tests.golden.write import MODELS
from tests.ops import cases as small
from vlbr_torch import Codec, NeuralCodec, VlbrError, ops
from vlbr_torch.audio.files import read_audio
from vlbr_torch.audio.framing import SAMPLE_RATE
from vlbr_torch.cli.options import positive
from vlbr_torch.message import Message
from vlbr_torch.ops.kernels import find_triton, use_triton
from vlbr_torch.parts import usable_device

_CPU = torch.device("cpu")
_SPEECH = Path(__file__).parents[1] / "docs" / "samples" / "original.flac"
_GRADIENTS, _SPECTRA = "values and gradients, %", "band spectra, mean dB"


class Check(NamedTuple):
    """``difference(device)`` is how far a device's result lies from the CPU's."""

    name: str
    measure: str
    limit: float
    difference: Callable[[torch.device], float]


def operation_checks() -> Iterator[Check]:
    """Each method of each operation, on a small padded batch."""
    calls = {name: partial(_small_case, name) for name in small.NAMED}
    calls |= {"loop_search, traceback": _search, "fit_mel_cepstrum, log_spectrum_matrix": _fit}
    for name, call in calls.items():
        yield Check(f"`{name}`", _GRADIENTS, 0.1, partial(_relative_error, call))


def large_checks() -> Iterator[Check]:
    """The recursions with enough states and frames for a GPU's threads to race."""
    for work in WORK:
        difference = partial(_relative_error, partial(_large_case, work))
        yield Check(f"{work.name}, 4 × 400 frames", _GRADIENTS, 0.1, difference)


def with_triton(check: Check) -> Check:
    """The same check with the Triton kernels switched on."""
    return check._replace(name=f"{check.name}, Triton", difference=use_triton()(check.difference))


def _large_case(work: Work, device: torch.device) -> Sequence[Tensor]:
    inputs, lengths = gpu_speeds.draw_inputs(work, 4, 400)
    dtype = torch.float64 if "viterbi" in work.name else torch.float32  # rounding can tip a path
    inputs = [x.to(device, dtype).requires_grad_() for x in inputs]
    outputs = work.function(*inputs, lengths.to(device))
    outputs = [outputs] if isinstance(outputs, Tensor) else outputs
    loss = sum(x.square().mean() for x in outputs if x.is_floating_point())
    return *outputs, *torch.autograd.grad(loss, inputs)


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
    for place in (_CPU, device):
        torch.manual_seed(0)
        results.append([x.detach().cpu().double() for x in call(place)])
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
        return _spectral_distance(use(here), use(there))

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
        yield Check(f"`{model}`, {name}", _SPECTRA, limit, partial(spectra, use))
    gradients = partial(_relative_error, partial(_model_gradients, model, stream))
    yield Check(f"`{model}`, generator and bits", _GRADIENTS, 1.0, gradients)


def _model_gradients(model: str, stream: bytes, device: torch.device) -> Sequence[Tensor]:
    module = NeuralCodec.load(model, device)
    tokens = module.unpack([stream])
    tokens = replace(tokens, codes=tokens.codes.float().requires_grad_())
    mcep, bits = module.generate(tokens).mcep, module.bits(tokens)
    (mcep.square().sum() + bits.sum()).backward()
    weights = [x.grad.flatten() for x in module.generator.parameters() if x.grad is not None]
    return mcep, bits, tokens.codes.grad, torch.cat(weights)


def memory_check(speech: Tensor, batch: int, frames: int) -> Check:
    """A batch that does not fit is halved, and comes out as it does with room to spare."""

    def difference(device: torch.device) -> float:
        codec, audio = Codec.load(device=device), gpu_speeds.clips(speech, max(batch, 2), frames)
        streams = codec.encode(audio, SAMPLE_RATE)
        expected = codec.decode(streams)[-1].cpu()
        halved = _short_of_memory(partial(codec.encode, audio, SAMPLE_RATE), codec)
        if abs(sum(map(len, halved)) / sum(map(len, streams)) - 1) > 0.02:
            raise RuntimeError("the halves were coded at another rate")
        decoded = _short_of_memory(partial(codec.decode, streams), codec)
        return _spectral_distance(expected, decoded[-1])

    return Check("Running out of memory", _SPECTRA, 0.1, difference)


def _short_of_memory(work: Callable[[], list], codec: Codec) -> list:
    """The work's result in half of the memory that it takes. Only CUDA's can really be limited."""
    device = codec.device
    if device.type != "cuda":
        with _room_for_one_recording(codec):
            return work()
    torch.cuda.empty_cache()
    torch.cuda.reset_peak_memory_stats(device)
    held = torch.cuda.memory_allocated(device)
    work()
    needed = torch.cuda.max_memory_allocated(device) - held
    torch.cuda.empty_cache()
    limit = torch.cuda.memory_reserved(device) + needed / 2
    failures = torch.cuda.memory_stats(device)["num_ooms"]
    torch.cuda.set_per_process_memory_fraction(limit / torch.cuda.mem_get_info(device)[1], device)
    try:
        result = work()
    finally:
        torch.cuda.set_per_process_memory_fraction(1.0, device)
    if torch.cuda.memory_stats(device)["num_ooms"] == failures:
        raise RuntimeError("the memory never ran out; give a larger --batch")
    return result


@contextlib.contextmanager
def _room_for_one_recording(codec: Codec) -> Iterator[None]:
    def refuse(_: torch.nn.Module, inputs: tuple[Tensor, ...]) -> None:
        if len(inputs[0]) > 1:
            raise torch.OutOfMemoryError("on purpose")

    encoder, generator = codec.neural_codec.encoder.trunk, codec.neural_codec.generator.trunk
    with encoder.register_forward_pre_hook(refuse), generator.register_forward_pre_hook(refuse):
        yield


def training_check(experiment: str, speech: Tensor) -> Check:
    """The run ends, and the model that it wrote decodes alike on the device and on the CPU."""

    def difference(device: torch.device) -> float:
        with tempfile.TemporaryDirectory() as folder:
            model = gpu_training.train(experiment, device, Path(folder))
            here, there = Codec.load(model), Codec.load(model, device)
        stream = there.encode(speech, SAMPLE_RATE)
        return _spectral_distance(here.decode(stream), there.decode(stream))

    return Check(f"Training `experiment={experiment}` in bfloat16", _SPECTRA, 0.1, difference)


def graph_check() -> Check:
    """Steps that are replayed as a CUDA graph learn what ordinary steps do."""

    def difference(device: torch.device) -> float:
        plain, replayed = (gpu_training.loss_curve(device, name) for name in ("none", "cuda_graph"))
        return 100 * float((replayed / plain - 1).abs().max())

    return Check("Training with `callbacks=cuda_graph`", "each step's loss, %", 5, difference)


def all_checks(device: torch.device, speech: Tensor, batch: int, frames: int) -> Iterator[Check]:
    yield from operation_checks()
    yield from large_checks()
    for model in MODELS:
        yield from model_checks(model, speech)
    yield memory_check(speech, batch, frames)
    for experiment in gpu_training.EXPERIMENTS:
        yield training_check(experiment, speech)
    if device.type == "cuda":
        yield graph_check()
    # These come last, since a kernel that fails can leave the device unusable.
    if "Triton" in gpu_speeds.paths(device):
        for check in (*operation_checks(), *large_checks(), *model_checks("general-2", speech)):
            if not ("/chunked" in check.name or "/cyclic" in check.name):
                yield with_triton(check)


def _spectral_distance(first: Tensor, second: Tensor) -> float:
    return float((band_spectra(first) - band_spectra(second)).abs().mean())


def _frames(message: Message) -> Tensor:
    return torch.tensor(message.phones).repeat_interleave(torch.tensor(message.durations))


def compare(checks: Iterable[Check], device: torch.device) -> int:
    """Print a row for each check, and count those that fail."""
    failed = []

    def row(check: Check) -> Row:
        try:
            difference = check.difference(device)
            shown, verdict = f"{difference:.2g}", "ok" if difference <= check.limit else "FAILED"
        except Exception as error:  # the other checks still have something to tell
            traceback.print_exc(limit=-3)
            shown, verdict = "–", f"FAILED: {' '.join(str(error).split())[:200]}"
        failed.append(verdict != "ok")
        return [check.name, check.measure, shown, f"{check.limit:g}", verdict]

    print_table("Check | Difference in | Found | Limit | Verdict", map(row, checks))
    return sum(failed)


def print_speeds(device: torch.device, speech: Tensor, batch: int, frames: int) -> None:
    """The plain path comes first, so that its figures stand even if Triton fails."""
    for path in gpu_speeds.paths(device):
        titles = "Work | Size | Path | Launches | Waits | ms | × real time"
        print_table(titles, gpu_speeds.codec_rows(device, path, speech, batch, frames))
        titles = f"{batch} × {frames} frames | Path | Launches | Waits | ms"
        titles += " | With backward, launches | Waits | ms"
        print_table(titles, gpu_speeds.operation_rows(device, path, batch, frames))
    print_table(titles, gpu_speeds.forced_align_rows(device, batch, frames))


def main(words: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda", metavar="D", help="default: cuda")
    parser.add_argument("--batch", type=positive, default=32, metavar="N", help="default: 32")
    parser.add_argument(
        "--frames", type=positive, default=1000, metavar="N", help="of 10 ms (default: 1000)"
    )
    args, start = parser.parse_args(words), time.monotonic()
    try:
        device = usable_device(args.device)
    except VlbrError as error:
        print(f"gpu-check: {error}", file=sys.stderr)
        return 1
    print(torch.cuda.get_device_name(device) if device.type == "cuda" else device, end=" beside ")
    start_clock(cpu_time=False)
    is_default = find_triton("trellis", torch.ones(1, device=device)) is not None
    print(f"\nTriton is {'on' if is_default else 'off'} by default.")
    setting = device, read_audio(_SPEECH), args.batch, args.frames
    with use_triton(False):
        failures = compare(all_checks(*setting), device)
        print(f"\nChecks that failed: {failures}.")
        print_speeds(*setting)
    print(f"\nThat took {time.monotonic() - start:.0f} s.")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
