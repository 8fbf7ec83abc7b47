"""The command line's surface, and what needs a process of its own."""

import argparse
import os
import resource
import signal
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import pytest

from vlbr_torch import Codec
from vlbr_torch.audio.files import write_wav
from vlbr_torch.cli.main import build_parser, main

ROOT = Path(__file__).parents[2]
SURFACE = {
    "encode": "IN OUT --model --trust --bitrate --max-bytes --rate --packet-ms --redundancy "
    "--device --jobs --shard --force --skip-existing",
    "decode": "IN OUT --model --trust --synthesizer --raw --device --jobs --shard --force "
    "--skip-existing",
    "info": "STREAM --model --trust --json",
    "demo": "OUT_DIR --model --trust --device --force",
    "compare": "RUN --csv --plot --asr --set --trust --device --force",
    "align": "RECORDINGS OUT --model --trust --lexicon --device --force",
    "prepare": "CORPUS DIR --mirror",
    "train": "OVERRIDE",
    "adapt": "RECORDINGS OUT_DIR --model --trust --device --force",
    "speak": "TEXT OUT --model --trust --intonation --strength --hearer --device --force",
    "stress": "TEXT --model --ideal",
    "export": "MODEL OUT --no-gv --trust --force",
    "evaluate": "SET OUT_DIR --model --trust --bitrate --peers --mimi --first --examples "
    "--trials --compare --asr --metrics --rhyme --scorer --device --force",
    "listening": "ANSWERS --csv --against --force",
}


def python(*words, **options):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    return subprocess.Popen([sys.executable, *map(str, words)], cwd=ROOT, **pipes | options)


def surface():
    actions = build_parser()._actions
    (commands,) = (each for each in actions if isinstance(each, argparse._SubParsersAction))
    return {
        name: [(each.option_strings or [each.metavar])[-1] for each in parser._actions[1:]]
        for name, parser in commands.choices.items()
    }


def test_the_commands_and_their_flags_are_as_promised():
    assert {name: " ".join(words) for name, words in surface().items()} == SURFACE


def test_the_manual_names_every_command_and_flag():
    manual = (ROOT / "docs" / "cli.md").read_text(encoding="utf-8")
    usages = {text.split()[0]: text for text in manual.split("```")[1].split("\nvlbr ")[1:]}
    for name, words in surface().items():
        assert all(word in usages[name] for word in words), name


@pytest.mark.parametrize(
    ("flag", "shown"), [("--help", "encode"), ("--version", f"vlbr {version('vlbr-torch')}\n")]
)
def test_help_and_the_version_import_nothing_heavy(flag, shown):
    output, imports = python("-X", "importtime", "-m", "vlbr_torch", flag).communicate()
    assert shown in output.decode()
    assert not {b"torch", b"numpy", b"hydra"} & set(imports.split())


@pytest.mark.parametrize(
    "line",
    ["", "play", "encode a", "encode a b --bitrate x", "encode a b --bitrate 200 --max-bytes 50"],
)
def test_a_usage_error_is_one_line_and_status_2(capsys, line):
    with pytest.raises(SystemExit) as stop:
        main(line.split())
    assert stop.value.code == 2
    assert capsys.readouterr().err.count("\n") == 1


def test_train_hands_its_arguments_to_hydra():
    process = python("-m", "vlbr_torch", "train", "--cfg", "job", "experiment=tokuda", "seed=77")
    assert b"seed: 77" in process.communicate()[0]


def test_live_speech_comes_out_before_the_input_ends(tiny_model, speech):
    model = ("--model", tiny_model)
    encoder = python("encode.py", "-", "-", "--rate", 16000, *model)
    decoder = python("decode.py", "-", "-", "--raw", *model, stdin=encoder.stdout)
    encoder.stdout.close()
    pcm = (speech[:24000] * 32768).short().numpy().tobytes()
    encoder.stdin.write(pcm)
    encoder.stdin.flush()
    heard = decoder.stdout.read(len(pcm) - 2 * 11200)  # would block if it lagged by over 700 ms
    encoder.stdin.close()
    assert len(heard + decoder.stdout.read()) == len(pcm)
    assert (encoder.wait(), decoder.wait(), decoder.stderr.read()) == (0, 0, b"")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGHUP])
def test_a_stopped_recording_is_quiet_and_kept(tiny_model, tmp_path, number):
    process = python(
        "encode.py", "-", tmp_path / "a.vlbr", "--rate", 16000, "--model", tiny_model,
        preexec_fn=lambda: signal.signal(number, signal.SIG_DFL),
    )  # fmt: skip
    process.stdin.write(bytes(200_000))  # more than a pipe holds, so the process is reading
    process.stdin.flush()
    assert list(tmp_path.iterdir())
    process.send_signal(number)
    assert (process.communicate()[1], process.returncode) == (b"", 128 + number)
    assert list(tmp_path.iterdir()) == [tmp_path / "a.vlbr"]
    assert Codec.load(tiny_model).unpack((tmp_path / "a.vlbr").read_bytes()).samples == 100_000


@pytest.fixture
def stream(tiny_model, speech, tmp_path):
    (tmp_path / "a.vlbr").write_bytes(Codec.load(tiny_model).encode(speech[:16000], 16000))
    return tmp_path / "a.vlbr"


def test_a_closed_pipe_ends_quietly(tiny_model, stream):
    source, sink = os.pipe()
    os.close(source)
    process = python("decode.py", stream, "-", "--model", tiny_model, stdout=sink)
    os.close(sink)
    assert (process.communicate()[1], process.returncode) == (b"", 141)


def test_a_full_disk_is_one_line_and_leaves_nothing(tiny_model, stream, capsys):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (4096, limits[1]))
    try:
        status = main(["decode", str(stream), str(stream.parent), "--model", str(tiny_model)])
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert status == 1
    assert capsys.readouterr().err == f"vlbr: {stream.parent}/a.wav: cannot write: file too large\n"
    assert list(stream.parent.iterdir()) == [stream]


def test_coding_imports_only_what_it_needs(tiny_model, speech, tmp_path):
    write_wav(tmp_path / "a.wav", speech[:8000])
    script = (
        "import sys; from vlbr_torch.cli.main import main; a, b, c, *model = sys.argv[1:]; "
        "print(main(['encode', a, b, *model]) + main(['decode', b, c, *model]), *sys.modules)"
    )
    files = (tmp_path / name for name in ("a.wav", "a.vlbr", "b.wav"))
    status, *modules = python("-c", script, *files, "--model", tiny_model).communicate()[0].split()
    heavy = (
        b"hydra matplotlib pysptk pytorch_lightning scipy sklearn sympy torch._dynamo torchaudio"
    )
    assert status == b"0" and not set(heavy.split()) & set(modules)
