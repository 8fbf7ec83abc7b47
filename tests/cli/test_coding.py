"""encode, decode, info and demo, run in this process on a tiny model."""

import io
import json
import os
import signal
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
import soundfile
import torch

from vlbr_torch import Codec
from vlbr_torch.audio.files import read_audio, write_wav
from vlbr_torch.cli import encoding, folders, streams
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
        pipe = io.BytesIO(stdin)
        pipe.name = "<stdin>"
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(pipe))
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


def test_an_interrupted_sender_ends_its_transmission(vlbr, speech, monkeypatch):
    def microphone(*_):
        yield speech[:12000]
        raise KeyboardInterrupt

    monkeypatch.setattr(encoding, "read_blocks", microphone)
    status, data, errors = vlbr("encode", "-", "-")
    assert (status, errors) == (130, [])
    assert json.loads(vlbr("info", "-", "--json", stdin=data).output)["samples"] == 12000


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
        monkeypatch.setattr(Codec, "synthesize", lambda *_: os.kill(os.getpid(), 9))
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
    def synthesize(_, messages):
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

    monkeypatch.setattr(Codec, "synthesize", synthesize)
    monkeypatch.setattr(folders, "_PATIENCE", 0.2)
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
