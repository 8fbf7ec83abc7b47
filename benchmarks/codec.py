"""The whole codec: folders beside pysptk and Codec 2, start-up, live coding, long recordings."""

import argparse
import compileall
import itertools
import math
import multiprocessing
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import torch
from torch import Tensor
from torchaudio.functional import resample

from benchmarks import peers
from benchmarks.measure import Row, Timer, add_clock, best_times, print_table, start_clock
from vlbr_torch import Codec
from vlbr_torch.audio.files import read_audio, write_blocks, write_wav
from vlbr_torch.audio.framing import SAMPLE_RATE
from vlbr_torch.cli import options
from vlbr_torch.cli.main import main as vlbr
from vlbr_torch.evaluation.recordings import find_recordings

_VLBR = (sys.executable, "-m", "vlbr_torch")
_LIVE_SECONDS, _LIVE_CHUNK = 30, 320

# A child's peak memory starts at its parent's, so a small process stands between.
_LAUNCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
peak = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
print(time.perf_counter() - start, usage.ru_utime + usage.ru_stime, peak)
"""

# It prints the time of the command alone, and then that with the import of torch.
_TIMED_COMMAND = """
import gc, sys, time
clock = time.process_time if sys.argv[1] == "True" else time.perf_counter
gc.disable(); start = clock(); import torch; imported = clock(); gc.freeze(); gc.enable()
from vlbr_torch.cli.main import main
status = main(sys.argv[2:])
print(clock() - imported, clock() - start)
sys.exit(status)
"""


def run_process(command: Sequence[object], cpu_time: bool) -> tuple[float, float]:
    """The seconds that a command takes, and its peak memory in MB."""
    printed = subprocess.check_output([sys.executable, "-c", _LAUNCHER, *map(str, command)])
    elapsed, used, peak = map(float, printed.split())
    return used if cpu_time else elapsed, peak


def coding_commands(source: Path, model: str) -> dict[str, list[str]]:
    """The arguments of ``vlbr`` that encode a file or a folder, and then decode it."""
    stream, decoded = f"{source}.vlbr", f"{source}.decoded.wav"
    flags = ["--model", model, "--force"]
    return {
        "encode": ["encode", str(source), stream, *flags],
        "decode": ["decode", stream, decoded, *flags],
    }


def folder(
    speech: list[Tensor], work: Path, args: argparse.Namespace, timer: Timer
) -> Iterator[Row]:
    """Ours reads and writes the files and loads the model. pysptk starts from arrays."""
    for index, waveform in enumerate(speech):
        write_wav(work / "folder" / f"{index}.wav", waveform)

    windowed = [peers.windowed_frames(waveform).double().numpy() for waveform in speech]
    noise = [torch.randn(len(frames) * peers.HOP).double().numpy() for frames in windowed]
    mcep: dict = {}
    yardsticks = (
        ("pysptk `mcep` alone", lambda: mcep.update(enumerate(map(peers.sptk_mcep, windowed)))),
        ("pysptk MLSA alone", lambda: list(map(peers.sptk_mlsa, noise, mcep.values()))),
    )
    commands = coding_commands(work / "folder", args.model).items()
    seconds = sum(map(len, speech)) / SAMPLE_RATE
    for (name, words), (peer, task), codec2 in zip(
        commands, yardsticks, _codec2(speech, work, args), strict=True
    ):
        ours, theirs = timer([partial(_code, words), task])
        yield [f"`vlbr {name}`", ours, seconds / ours, peer, theirs, theirs / ours, codec2]


def against_tree(speech: list[Tensor], work: Path, args: argparse.Namespace) -> Iterator[Row]:
    """A folder by this checkout and by another, taking turns, and the best of three each."""
    for index, waveform in enumerate(speech):
        write_wav(work / "trees" / f"{index}.wav", waveform)

    def seconds(tree: Path, words: list[str]) -> list[float]:
        command = [sys.executable, "-c", _TIMED_COMMAND, str(args.cpu_time), *words]
        environment = os.environ | {"PYTHONPATH": str(tree.resolve())}
        printed = subprocess.check_output(command, cwd=work, env=environment)
        shutil.rmtree(work / "written", ignore_errors=True)
        return list(map(float, printed.split()))

    trees = Path(__file__).parents[1], args.against
    for tree in trees:
        compileall.compile_dir(tree / "vlbr_torch", quiet=1)  # as pip does when it installs one
    for name, words in coding_commands(work / "trees", args.model).items():
        timed = [*words[:2], str(work / "written"), *words[3:]]
        ours, theirs = torch.tensor([[seconds(t, timed) for t in trees] for _ in range(3)]).amin(0)
        figures = torch.stack([ours, theirs, theirs / ours], 1).flatten().tolist()
        yield [f"`vlbr {name}`", *figures]
        if name == "encode":
            _code(words)


def _code(words: list[str]) -> None:
    if vlbr(words):
        raise SystemExit(1)


def workers(speech: list[Tensor], work: Path, args: argparse.Namespace) -> Iterator[Row]:
    """Elapsed time with one thread in each process. Each worker loads the model for itself.

    The last row tells whether the machine's cores are whole, or share their arithmetic units.
    """
    copies = speech * math.ceil(args.minutes * 60 * SAMPLE_RATE / sum(map(len, speech)))
    for index, waveform in enumerate(copies):
        write_wav(work / "workers" / f"{index}.wav", waveform)
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    for name, words in coding_commands(work / "workers", args.model).items():
        one, two = best_times([partial(_code, [*words, "--jobs", jobs]) for jobs in "12"])
        yield [f"`vlbr {name}`", one, two, one / two]
    one, two = best_times([partial(_share_products, count) for count in (1, 2)])
    yield ["Matrix products alone", one, two, one / two]
    torch.set_num_threads(threads)


def _share_products(count: int) -> None:
    context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    started = [context.Process(target=_products, args=(600 // count,)) for _ in range(count)]
    for each in started:
        each.start()
    for each in started:
        each.join()


def _products(count: int) -> None:
    torch.set_num_threads(1)
    matrix = torch.randn(512, 512)
    for _ in range(count):
        torch.mm(matrix, matrix)


def many_streams(speech: list[Tensor], work: Path, args: argparse.Namespace) -> Iterator[Row]:
    """Whole processes on folders of copies of one stream of 0.16 s."""
    middle = len(speech[0]) // 2
    data = Codec.load(args.model).encode(speech[0][middle : middle + 2560], SAMPLE_RATE)
    for count in (2000, 10_000):
        (streams := work / f"{count}.vlbr").mkdir()
        for index in range(count):
            (streams / f"{index}.vlbr").write_bytes(data)
        words = coding_commands(work / str(count), args.model)["decode"]
        yield [f"{count:,}", *run_process([*_VLBR, *words], args.cpu_time)]


def _codec2(speech: list[Tensor], work: Path, args: argparse.Namespace) -> list[float]:
    """Seconds to encode and to decode at 700C, with the audio already in one 8 kHz file."""
    if not (shutil.which("c2enc") and shutil.which("c2dec")):
        return [torch.nan, torch.nan]
    narrow = resample(torch.cat(speech), SAMPLE_RATE, 8000).clamp(-1, 1) * 32767
    raw, bits = work / "codec2.raw", work / "codec2.bit"
    narrow.short().numpy().tofile(raw)
    commands = ("c2enc", "700C", raw, bits), ("c2dec", "700C", bits, raw)
    return [run_process(command, args.cpu_time)[0] for command in commands]


def start_up(speech: list[Tensor], work: Path, args: argparse.Namespace) -> Iterator[Row]:
    """Whole processes on the first recording, taking turns, and the best of three each."""
    write_wav(work / "short.wav", speech[0])
    coding = coding_commands(work / "short.wav", args.model)
    commands = {
        'python -c "import torch"': [sys.executable, "-c", "import torch"],
        **{f"vlbr {name}": [*_VLBR, *words] for name, words in coding.items()},
        "vlbr --help": [*_VLBR, "--help"],
    }
    rounds = [[run_process(c, args.cpu_time)[0] for c in commands.values()] for _ in range(3)]
    best = [min(times) for times in zip(*rounds, strict=True)]
    for name, seconds in zip(commands, best, strict=True):
        yield [f"`{name}`", seconds, seconds / best[0]]


def live(speech: list[Tensor], args: argparse.Namespace) -> Iterator[Row]:
    """CPU time over speech time, on one thread, with 20 ms pushed at a time."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    codec, waveform = Codec.load(args.model), torch.cat(speech)[: _LIVE_SECONDS * SAMPLE_RATE]
    encoder, decoder = codec.encoder(), codec.decoder()
    marks = [time.process_time()]
    packets = [packet for chunk in waveform.split(_LIVE_CHUNK) for packet in encoder.push(chunk)]
    packets += encoder.flush()
    marks.append(time.process_time())
    for packet in packets:
        decoder.push(packet)
    marks.append(time.process_time())
    torch.set_num_threads(threads)
    shares = [100 * (b - a) * SAMPLE_RATE / len(waveform) for a, b in itertools.pairwise(marks)]
    yield [*shares, sum(shares)]


def long_recordings(speech: list[Tensor], work: Path, args: argparse.Namespace) -> Iterator[Row]:
    """Whole processes on one file of the speech over and over, and on one ten times as long."""
    joined, results = torch.cat(speech), {}
    for minutes in (3, 30):
        repeats, rest = divmod(minutes * 60 * SAMPLE_RATE, len(joined))
        write_blocks(work / f"{minutes}.wav", [*[joined] * repeats, joined[:rest]])
        for name, words in coding_commands(work / f"{minutes}.wav", args.model).items():
            results[name, minutes] = run_process([*_VLBR, *words], args.cpu_time)
    for name in ("encode", "decode"):
        measures = zip(results[name, 3], results[name, 30], strict=True)
        yield [
            f"`vlbr {name}`",
            *(x for short, long in measures for x in (short, long, long / short)),
        ]


def main() -> None:
    parts = ("folder", "workers", "many", "start-up", "live", "long")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", metavar="SET", help="recordings, as for vlbr evaluate")
    parser.add_argument(
        "--first", type=options.positive, default=20, metavar="N", help="default: 20"
    )
    parser.add_argument(
        "--minutes", type=options.positive, default=15, metavar="N", help="for workers; default: 15"
    )
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument(
        "--against", type=Path, metavar="TREE", help="only compare with another checkout's folders"
    )
    options.add_model(parser)
    add_clock(parser)
    args = parser.parse_args()
    timer = start_clock(args.cpu_time)
    speech = [read_audio(item.path) for item in find_recordings(args.source)[: args.first]]
    lengths = [len(waveform) / SAMPLE_RATE for waveform in speech]
    print(f"{len(speech)} recordings, {sum(lengths):.0f} s; the first lasts {lengths[0]:.1f} s.")
    with tempfile.TemporaryDirectory() as name:
        work = Path(name)
        if args.against:
            titles = "A folder | s | Other's s | Times as fast"
            titles += " | With torch's import, s | Other's s | Times as fast"
            return print_table(titles, against_tree(speech, work, args))
        tables = (
            (
                "A folder | s | × real time | Peer | Peer's s | Times as fast | Codec 2 700C, s",
                folder(speech, work, args, timer),
            ),
            ("A folder | One process, s | `--jobs 2`, s | Ratio", workers(speech, work, args)),
            ("Short streams decoded | s | MB", many_streams(speech, work, args)),
            ("One file | s | Over importing torch", start_up(speech, work, args)),
            ("Live encoder, % of a core | Live decoder | Both", live(speech, args)),
            (
                "Long file | 3 min, s | 30 min, s | Ratio | 3 min, MB | 30 min, MB | Ratio",
                long_recordings(speech, work, args),
            ),
        )
        for part, (titles, rows) in zip(parts, tables, strict=True):
            if part in args.only:
                print_table(titles, rows)


if __name__ == "__main__":
    main()
