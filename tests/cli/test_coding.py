"""encode, decode, info and demo, run in this process on a tiny model."""

import io
import json
import os
import shutil
import signal
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
import soundfile
import torch

from vlbr_torch import Codec, VlbrError
from vlbr_torch.audio.files import read_audio, write_wav
from vlbr_torch.cli import bitrate, encoding, recording, stops, streams, workers
from vlbr_torch.cli.main import main
from vlbr_torch.coding.sender import BLOCK


class Result(NamedTuple):
    status: int
    output: bytes
    errors: list[str]


@pytest.fixture
def vlbr(tiny_model, speech, tmp_path, monkeypatch, capsysbinary):
    """Runs a command in a folder that holds a.wav, a second of speech."""
    monkeypatch.chdir(tmp_path)
    write_wav("a.wav", speech[8000:24000])
    threads = torch.get_num_threads()

    def run(*words, stdin=b"", model=tiny_model):
        if isinstance(stdin, bytes):
            memory = io.BytesIO(stdin)
            memory.name = "<stdin>"
            stdin = io.TextIOWrapper(memory)
        monkeypatch.setattr(sys, "stdin", stdin)
        status = main([*words, *(["--model", str(model)] if model else [])])
        output, errors = capsysbinary.readouterr()
        return Result(status, output, errors.decode().splitlines())

    yield run
    torch.set_num_threads(threads)


def files():
    return sorted(str(path) for path in Path().rglob("*") if path.is_file())


def test_the_commands_do_what_the_api_does(vlbr, tiny_model):
    codec = Codec.load(tiny_model)
    data = codec.encode(read_audio("a.wav"), 16000, bitrate=300)
    assert vlbr("encode", "a.wav", "key=a.vlbr", "--bitrate", "300") == (0, b"", [])
    assert Path("key=a.vlbr").read_bytes() == data
    assert vlbr("decode", "key=a.vlbr", "b.wav") == (0, b"", [])
    torch.testing.assert_close(read_audio("b.wav"), codec.decode(data), atol=1e-4, rtol=0)

    info = json.loads(vlbr("info", "key=a.vlbr", "--json").output)
    assert list(info) == [
        "model", "identity", "live", "samples", "seconds", "bytes", "bitrate", "bits", "phones",
    ]  # fmt: skip
    assert (info["model"], info["seconds"], info["bitrate"]) == ("tiny", 1, 8 * len(data))
    assert sum(info["bits"].values()) == pytest.approx(8 * len(data), abs=9)
    assert info["phones"] == list(codec.unpack(data).phone_names)
    assert f"{len(data)} bytes".encode() in vlbr("info", "-", stdin=data).output


def test_a_stream_finds_its_shipped_model(vlbr, tiny_model, monkeypatch):
    shipped = {"other": bytes(32), str(tiny_model): Codec.load(tiny_model).model.identity}
    vlbr("encode", "a.wav", "a.vlbr")
    assert "--model" in vlbr("decode", "a.vlbr", "b.wav", model=None).errors[0]
    monkeypatch.setattr(streams, "shipped_models", lambda: shipped)
    assert vlbr("decode", "a.vlbr", "b.wav", model=None).status == 0


@pytest.mark.parametrize("source", ["a.wav", "-"], ids=["file stream", "live stream"])
def test_either_kind_of_stream_decodes_from_a_pipe_and_from_a_file(vlbr, source):
    data = vlbr("encode", source, "-", stdin=Path("a.wav").read_bytes()).output
    Path("a.vlbr").write_bytes(data)
    info = json.loads(vlbr("info", "a.vlbr", "--json").output)
    assert (info["live"], info["samples"], info["bytes"]) == (source == "-", 16000, len(data))
    assert sum(info["bits"].values()) == pytest.approx(8 * len(data), abs=9)
    assert vlbr("decode", "a.vlbr", "b.wav") == (0, b"", [])
    assert soundfile.info("b.wav").frames == 16000
    samples = soundfile.read("b.wav", dtype="int16")[0].tobytes()
    assert vlbr("decode", "-", "-", "--raw", stdin=data).output == samples


def test_a_damaged_live_stream_keeps_its_timing_and_warns(vlbr):
    data = bytearray(vlbr("encode", "-", "-", stdin=Path("a.wav").read_bytes()).output)
    data[data[2] + 5] ^= 1  # in the second packet
    status, speech, errors = vlbr("decode", "-", "-", "--raw", stdin=bytes(data))
    assert (status, len(speech)) == (0, 32000) and "damaged" in errors[0]


def test_a_recording_sent_twice_is_heard_twice_whatever_its_packets(vlbr):
    flags, sound = ("--packet-ms", "1000", "--redundancy"), Path("a.wav").read_bytes()
    data = b"".join(vlbr("encode", "-", "-", *flags, stdin=sound).output for _ in range(2))
    data += vlbr("encode", "-", "-", "--packet-ms", "480", stdin=sound).output
    status, speech, errors = vlbr("decode", "-", "-", "--raw", stdin=data)
    assert (status, len(speech), errors) == (0, 3 * 32000, [])
    info = json.loads(vlbr("info", "-", "--json", stdin=data).output)
    assert (info["seconds"], info["bytes"]) == (3, len(data))


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("- - --packet-ms 100", "80 to 1280 ms, in steps of 40"),
        ("a.wav - --redundancy", "--redundancy is for live coding"),
        ("- - --packet-ms 160 --max-bytes 90", "--packet-ms is for live coding"),
    ],
)
def test_a_live_flag_is_never_ignored(vlbr, words, cause):
    status, output, (error,) = vlbr("encode", *words.split(), stdin=Path("a.wav").read_bytes())
    assert (status, output) == (1, b"") and cause in error


@pytest.fixture
def open_pipe(monkeypatch):
    """Makes a pipe that holds some bytes, and whose writer stays, as a microphone does."""
    monkeypatch.setattr(recording, "_LAST_SECONDS", 0.05)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with ExitStack() as stack:

        def make(data):
            source, sink = os.pipe()
            stack.callback(os.close, sink)
            os.write(sink, data)
            return stack.enter_context(os.fdopen(source))

        yield make
    signal.signal(signal.SIGINT, previous)


def stop_in(monkeypatch, owner, name, number=signal.SIGINT):
    """Send a signal, twice as a shell may, whenever this function is called."""

    def stopped(*args, real=getattr(owner, name), **options):  # noqa: B008
        signal.raise_signal(number)
        signal.raise_signal(number)
        return real(*args, **options)

    monkeypatch.setattr(owner, name, stopped)


def pcm():
    return soundfile.read("a.wav", dtype="int16")[0].tobytes()


def test_an_interrupted_sender_ends_its_transmission(vlbr, open_pipe, monkeypatch):
    whole = vlbr("encode", "-", "-", "--rate", "16000", stdin=pcm()).output
    with monkeypatch.context() as patch:
        stop_in(patch, encoding.LiveEncoder, "push")
        status, data, errors = vlbr("encode", "-", "-", "--rate", "16000", stdin=open_pipe(pcm()))
    assert (status, errors) == (130, []) and abs(len(data) - len(whole)) < 8
    assert json.loads(vlbr("info", "-", "--json", stdin=data).output)["samples"] == 16000


def test_a_recording_that_is_stopped_before_the_model_has_loaded_is_kept(
    vlbr, open_pipe, monkeypatch
):
    vlbr("encode", "a.wav", "whole.vlbr")
    stop_in(monkeypatch, encoding, "check_rate", signal.SIGTERM)
    result = vlbr("encode", "-", "note.vlbr", "--rate", "16000", stdin=open_pipe(pcm()))
    assert result == (143, b"", [])
    assert Path("note.vlbr").read_bytes() == Path("whole.vlbr").read_bytes()


def test_a_stop_before_any_input_or_in_a_file_leaves_nothing(vlbr, open_pipe, monkeypatch):
    stop_in(monkeypatch, encoding, "read_blocks")
    assert vlbr("encode", "-", "new/a.vlbr", stdin=open_pipe(b"")) == (130, b"", [])
    assert vlbr("encode", "a.wav", "new/a.vlbr") == (130, b"", [])
    assert list(Path().iterdir()) == [Path("a.wav")]


def test_a_stopped_call_is_kept_as_far_as_it_came(vlbr, open_pipe, monkeypatch):
    data = vlbr("encode", "-", "-", stdin=Path("a.wav").read_bytes()).output
    stop_in(monkeypatch, streams.LiveDecoder, "push")
    assert vlbr("decode", "-", "call.wav", stdin=open_pipe(data)) == (130, b"", [])
    assert soundfile.info("call.wav").frames == 16000


def test_a_recording_that_reaches_the_limit_is_kept(vlbr, open_pipe, monkeypatch, tiny_model):
    monkeypatch.setattr(encoding, "MAX_SAMPLES", 5000)
    status, _, (error,) = vlbr("encode", "-", "a.vlbr", "--rate", "16000", stdin=open_pipe(pcm()))
    assert status == 1 and "four hours" in error
    assert Codec.load(tiny_model).unpack(Path("a.vlbr").read_bytes()).samples == 5000


def test_a_model_that_cannot_code_live_is_refused(vlbr, monkeypatch):
    def encoder(*_):
        raise VlbrError("cannot code live")

    monkeypatch.setattr(Codec, "encoder", encoder)
    status, output, (error,) = vlbr("encode", "-", "-", stdin=Path("a.wav").read_bytes())
    assert (status, output) == (1, b"") and "name a file as OUT" in error


def test_max_bytes_makes_a_file_stream_even_between_pipes(vlbr, tiny_model):
    data = vlbr("encode", "-", "-", "--max-bytes", "60", stdin=Path("a.wav").read_bytes()).output
    assert len(data) <= 60 and Codec.load(tiny_model).unpack(data).samples == 16000


def test_odd_audio_keeps_its_length_through_a_folder(vlbr, speech):
    noise = torch.randn(8000, generator=torch.Generator().manual_seed(0))
    signals = {f"short{count}": speech[9000 : 9000 + count] for count in (1, 79, 80, 81, 400)} | {
        "silence": torch.zeros(8000),
        "gap": torch.cat([speech[8000:12000], torch.zeros(4000), speech[12000:16000]]),
        "offset": speech[8000:16000] + 0.4,
        "clipped": 50 * speech[8000:16000],
        "tone": torch.sin(torch.arange(8000) * 0.2),
        "deep/noise": noise / 4,
        "long": speech.repeat(BLOCK // len(speech) + 1),
    }
    for name, samples in signals.items():
        write_wav(f"in/{name}.flac", samples)
    assert vlbr("encode", "in", "coded") == vlbr("decode", "coded", "out") == (0, b"", [])
    for name, samples in signals.items():
        assert soundfile.info(f"out/{name}.wav").frames == len(samples)
    assert not read_audio("out/silence.wav").any()


def test_one_bad_file_does_not_stop_a_folder(vlbr, speech):
    for name in ("good.wav", "unnamed", "twin.wav", "twin.flac", "done.wav"):
        write_wav(f"in/{name}", speech[8000:12000])
    write_wav("in/big.wav", speech)
    Path("out").mkdir()
    for name in ("in/bad.wav", "in/good.txt", "out/done.vlbr"):
        Path(name).write_text("words")
    status, _, errors = vlbr("encode", "in", "out", "--max-bytes", "25")
    assert status == 1
    assert sorted(line.split(": ")[1] for line in errors) == [
        "in/bad.wav", "in/big.wav", "in/twin.flac and in/twin.wav", "out/done.vlbr",
    ]  # fmt: skip
    assert Path("out/done.vlbr").read_text() == "words"

    status, _, errors = vlbr("decode", "out", "heard")
    assert (status, errors) == (1, ["vlbr: out/done.vlbr: not a vlbr stream"])
    assert sorted(path.name for path in Path("heard").iterdir()) == ["good.wav", "unnamed.wav"]


def test_a_folder_names_the_files_that_it_passes_over(vlbr, speech):
    write_wav("in/a.wav", speech[8000:12000])
    for name in ("a.txt", "memo.ds2", *(f"{number:02}.jpg" for number in range(12))):
        Path("in", name).write_bytes(b"\1\2\3")
    status, _, errors = vlbr("encode", "in", "out")
    assert status == 0 and len(errors) == 2 and "in/09.jpg and 2 more" in errors[0]
    assert errors[1] == "vlbr: warning: in/memo.ds2: cannot become .vlbr; passed over"


def test_a_cut_off_recording_is_coded_with_a_warning(vlbr):
    Path("cut.wav").write_bytes(Path("a.wav").read_bytes()[: 44 + 16001])
    status, _, errors = vlbr("encode", "cut.wav", ".")
    assert status == 0
    assert errors == ["vlbr: warning: cut.wav: cut off or damaged; using its first 0.50 s"]
    assert json.loads(vlbr("info", "cut.vlbr", "--json").output)["samples"] == 8000


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (("encode", "no\nsuch", "x"), "no\\nsuch: no such file"),
        (("encode", "-", "-"), "standard input: is empty"),
        (("encode", "nan.wav", "x"), "nan.wav: the audio holds NaN"),
        (("encode", "a.vlbr", "x"), "a.vlbr: not a known audio format"),
        (("encode", "a.wav", "a.vlbr"), "a.vlbr: already exists; use --force"),
        (("encode", "a.wav", "a.wav", "--force"), "a.wav: is the input itself"),
        (("encode", "a.wav", "no/../a.wav", "--force"), "no/../a.wav: is the input itself"),
        (("encode", "-", "new/"), "new/: is a folder"),
        (("encode", "a.wav", "a.vlbr/x"), "a.vlbr/x: cannot write"),
        (("encode", "a.wav", "x", "--max-bytes", "5"), "a.wav: does not fit in 5 bytes"),
        (("encode", "a.wav", "x", "--device", "abacus"), "device 'abacus'"),
        (("encode", ".", "a.vlbr"), "a.vlbr: not a folder"),
        (("decode", "a.wav", "-"), "a.wav: not a vlbr stream"),
        (("decode", "cut.vlbr", "x"), "cut.vlbr: the stream is damaged"),
        (("decode", "a.vlbr", "x.m4a"), "x.m4a: cannot write .m4a"),
        (("decode", "a.vlbr", "x", "--synthesizer", "organ"), "tiny: "),
        (("info", "-"), "standard input: the stream is empty"),
        (("adapt", "a.wav", "."), ".: already exists"),
    ],
)
def test_an_error_is_one_line_and_leaves_nothing(vlbr, words, message):
    vlbr("encode", "a.wav", "a.vlbr")
    Path("cut.vlbr").write_bytes(Path("a.vlbr").read_bytes()[:-1])
    soundfile.write("nan.wav", np.full(9, np.nan), 16000, "FLOAT")
    before = files()
    status, output, (error,) = vlbr(*words)
    assert (status, output, files()) == (1, b"", before)
    assert error.startswith(f"vlbr: {message}")


def test_the_demo_can_be_repeated_but_overwrites_nothing_else(vlbr):
    assert vlbr("demo").status == 0
    status, output, _ = vlbr("demo")
    assert status == 0 and f"{Path('demo/coded.vlbr').stat().st_size} bytes".encode() in output
    assert len(read_audio("demo/decoded.wav")) == len(read_audio("demo/original.wav"))
    assert Path("demo/spectrograms.png").read_bytes().startswith(b"\x89PNG")
    Path("demo/.vlbr-outputs.json").unlink()  # as version 0.1 left it
    assert vlbr("demo").status == 0
    write_wav("demo/original.wav", torch.zeros(9), force=True)
    assert "--force" in vlbr("demo").errors[0]


@pytest.fixture
def five_streams(vlbr, speech):
    for index in range(5):
        write_wav(f"in/{index}.wav", speech[8000 : 12000 + 1000 * index])
    assert vlbr("encode", "in", "streams").status == 0


def names(folder):
    return sorted(path.stem for path in Path(folder).iterdir())


def test_workers_make_the_same_files_and_reports_as_one_process(vlbr, five_streams):
    assert vlbr("encode", "in", "shared", "--jobs", "2") == (0, b"", [])
    assert all(
        path.read_bytes() == Path("shared", path.name).read_bytes()
        for path in Path("streams").iterdir()
    )
    Path("streams/bad.vlbr").write_bytes(b"no stream")
    alone = vlbr("decode", "streams", "one")
    assert alone.status == 1 and vlbr("decode", "streams", "three", "--jobs", "3") == alone
    assert names("three") == list("01234")
    for name in names("one"):
        one, three = (read_audio(f"{folder}/{name}.wav") for folder in ("one", "three"))
        torch.testing.assert_close(one, three, atol=1e-4, rtol=0)


def test_what_stops_a_worker_is_one_line(vlbr, five_streams, monkeypatch):
    status, _, (line,) = vlbr("decode", "streams", "out", "--jobs", "2", "--device", "abacus")
    assert status == 1 and "'abacus' cannot be used" in line
    if sys.platform == "linux":
        monkeypatch.setattr(Codec, "decode", lambda *_: os.kill(os.getpid(), 9))
        status, _, (line,) = vlbr("decode", "streams", "out", "--jobs", "2")
        assert status == 1 and "a worker ended with status -9" in line


@pytest.mark.skipif(sys.platform != "linux", reason="workers are forked on Linux alone")
def test_a_worker_that_is_stopped_as_it_forks_ends_as_a_worker(vlbr, five_streams, monkeypatch):
    def fork(real=os.fork):
        if not (child := real()):
            try:
                signal.raise_signal(signal.SIGTERM)
            except SystemExit:
                os._exit(99)
        return child

    monkeypatch.setattr(os, "fork", fork)
    status, _, (line,) = vlbr("decode", "streams", "out", "--jobs", "2")
    assert status == 1 and "a worker ended with status 143" in line


@pytest.mark.skipif(sys.platform != "linux", reason="workers are forked on Linux alone")
def test_a_worker_that_misses_a_stop_gets_another(vlbr, five_streams, monkeypatch):
    def decode(_, streams):
        try:
            Path("first").mkdir()
        except FileExistsError:
            while not Path("first/waiting").exists():
                time.sleep(0.01)
            os._exit(3)
        with suppress(SystemExit):
            Path("first/waiting").touch()
            time.sleep(60)
        time.sleep(60)
        Path("outlived").touch()

    monkeypatch.setattr(Codec, "decode", decode)
    monkeypatch.setattr(workers, "_PATIENCE", 0.2)
    monkeypatch.setattr(stops, "_SAME_STOP", 0.1)
    status, _, (line,) = vlbr("decode", "streams", "out", "--jobs", "2")
    assert status == 1 and "ended with status 3" in line and not Path("outlived").exists()


@pytest.mark.parametrize("first", [0, 1])
def test_shards_cover_a_folder_once_however_they_are_counted(vlbr, five_streams, first):
    for index in range(first, first + 3):
        assert vlbr("decode", "streams", "out", "--shard", f"{index}/3") == (0, b"", [])
    assert names("out") == list("01234")


def test_a_second_run_can_skip_what_is_done(vlbr, five_streams):
    Path("out").mkdir()
    Path("out/2.wav").write_bytes(b"done")
    for more in ([], ["--jobs", "2"]):
        assert vlbr("decode", "streams", "out", "--skip-existing", *more) == (0, b"", [])
    assert names("out") == list("01234") and Path("out/2.wav").read_bytes() == b"done"
    assert "not a folder" in vlbr("decode", "streams/0.vlbr", "b.wav", "--shard", "1/2").errors[0]


def test_a_terminal_shows_progress_up_to_the_last_file(vlbr, five_streams, monkeypatch):
    Path("streams/bad.vlbr").write_bytes(b"no stream")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "6/6" in vlbr("decode", "streams", "out", "--jobs", "2").errors[-1]


def test_skipping_passes_no_stale_output_and_force_redoes_only_those(vlbr, five_streams):
    good = {path: path.read_bytes() for path in Path("streams").iterdir()}
    Path("streams/0.vlbr").write_bytes(b"\xa1\x23 of another model")
    os.utime("streams/1.vlbr", (0, 0))
    Path("streams/2.vlbr").write_bytes(b"")
    fresh = Path("streams/3.vlbr").stat().st_ino
    status, _, errors = vlbr("encode", "in", "streams", "--skip-existing")
    assert status == 1 and len(errors) == 2
    assert "0.vlbr: is not a whole stream" in errors[0] and "older than in/1.wav" in errors[1]
    assert vlbr("encode", "in", "streams", "--skip-existing", "--force") == (0, b"", [])
    assert {path: path.read_bytes() for path in Path("streams").iterdir()} == good
    assert Path("streams/3.vlbr").stat().st_ino == fresh


def test_skipping_takes_in_what_another_run_writes_meanwhile(vlbr, five_streams, monkeypatch):
    def decode(codec, streams, real=Codec.decode):
        Path("out/3.wav").write_bytes(b"theirs")
        return real(codec, streams)

    Path("out").mkdir()
    monkeypatch.setattr(Codec, "decode", decode)
    assert vlbr("decode", "streams", "out", "--skip-existing") == (0, b"", [])
    assert Path("out/3.wav").read_bytes() == b"theirs"


def test_force_replaces_earlier_outputs_and_keeps_anything_else(vlbr, speech):
    soundfile.write("mine.wav", speech[:800].numpy(), 16000)
    mine = Path("mine.wav").read_bytes()
    for name in ("b.vlbr", "b.bin", "b.wav"):
        Path(name).write_bytes(mine)
    Path("b.bin").write_bytes(vlbr("encode", "-", "-", stdin=mine).output)
    for size in ("40", "30"):
        for stream in ("b.vlbr", "b.bin"):
            assert vlbr("encode", "a.wav", stream, "--force", "--max-bytes", size).status == 0
        assert vlbr("decode", "b.vlbr", "b.wav", "--force").status == 0
    kept = {path.name: path.read_bytes() for path in Path().glob("*kept*")}
    assert kept == {"b.kept-1.vlbr": mine, "b.kept-1.wav": mine}


def test_no_input_is_moved_however_it_is_named(vlbr, tiny_model):
    shutil.copytree(tiny_model, "model")
    write_wav("in/a.wav", torch.zeros(800))
    os.link("a.wav", "in/b.wav")
    Path("in/a.vlbr").symlink_to("b.wav")
    before = files()
    with Path("a.wav").open() as redirected:
        assert "the input" in vlbr("encode", "-", "in/b.wav", "--force", stdin=redirected).errors[0]
    (error,) = vlbr("encode", "a.wav", "model/config.json", "--force", model="model").errors
    assert "a model's own file" in error
    (error,) = vlbr("encode", "in", "in", "--force").errors
    assert "in/a.vlbr: is the input" in error
    assert files() == sorted([*before, "in/b.vlbr"])


def test_a_subfolder_that_cannot_be_read_does_not_stop_the_rest(vlbr, monkeypatch):
    def scandir(path, real=os.scandir):
        if path == Path("locked"):
            raise PermissionError(13, "Permission denied")
        return real(path)

    Path("locked").mkdir()
    monkeypatch.setattr(os, "scandir", scandir)
    assert vlbr("encode", ".", "out") == (1, b"", ["vlbr: locked: permission denied"])
    assert names("out") == ["a"]


@pytest.mark.parametrize("jobs", ["1", "2"])
def test_a_rate_beyond_the_model_is_told_once_for_a_folder(vlbr, five_streams, jobs):
    status, _, (line,) = vlbr("encode", "in", "out", "--bitrate", "9000", "--jobs", jobs)
    size = sum(path.stat().st_size for path in Path("out").iterdir())
    assert status == 0 and f"in: coded at {8 * size / 1.875:.0f} bit/s, not 9000" in line


@pytest.mark.parametrize(("seconds", "size", "told"), [(1, 26, False), (60, 1100, True)])
def test_a_rate_that_is_too_low_is_told_but_not_a_short_overshoot(caplog, seconds, size, told):
    bitrate.warn_if_missed("a", bitrate.measure(None, bytes(size), 16000 * seconds, 100), 100)
    assert bool(caplog.messages) == told


def test_a_live_rate_beyond_the_model_is_told(vlbr):
    result = vlbr("encode", "-", "-", "--bitrate", "9000", stdin=Path("a.wav").read_bytes())
    assert result.status == 0 and "not 9000" in result.errors[0]


@pytest.mark.parametrize("device", ["cpu", "gpu"])
def test_running_out_of_memory_is_one_line(vlbr, monkeypatch, device):
    def encode(*_):
        if device == "gpu":
            raise torch.OutOfMemoryError("Tried to allocate 2 GiB")
        torch.empty(1 << 60, dtype=torch.uint8)

    monkeypatch.setattr(Codec, "encode", encode)
    assert vlbr("encode", "a.wav", "a.vlbr") == (1, b"", ["vlbr: encode: out of memory"])
