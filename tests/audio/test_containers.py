"""What phones, browsers and cameras record, made here by the ffmpeg program."""

import io
import random
import runpy
import shutil
import socket
import subprocess
import sys
from fractions import Fraction

import av
import numpy as np
import pytest
import torch

from vlbr_torch.audio import ffmpeg, formats
from vlbr_torch.audio.files import is_audio, read_audio, read_blocks, write_wav
from vlbr_torch.audio.wav import Layout
from vlbr_torch.errors import VlbrError

pytestmark = pytest.mark.skipif(not shutil.which("ffmpeg"), reason="needs ffmpeg")

SOUND = "-map 0:a"
VIDEO = "-map 1:v -map 0:a"
TRACKS = "-map 2:a -map 0:a -disposition:a:0 0 -disposition:a:1 default"
RECORDINGS = {
    "a.m4a": SOUND, "fast.m4a": f"{SOUND} -movflags +faststart", "alac.m4a": f"{SOUND} -c alac",
    "fragments.m4a": f"{SOUND} -movflags empty_moov -frag_duration 300000",
    "a.aac": SOUND, "44.aac": f"{SOUND} -ar 44100 -ac 2", "a.webm": SOUND,
    "live.webm": f"{SOUND} -live 1", "a.mka": SOUND, "7.1.mka": f"{SOUND} -ac 8 -c aac",
    "a.wma": SOUND, "a.wv": SOUND, "flac.oga": SOUND, "a.ac3": f"{SOUND} -ar 48000", "a.mp2": SOUND,
    "a.mp3": SOUND, "bare.mp3": f"{SOUND} -q:a 2 -write_xing 0 -id3v2_version 0",
    "mp3.wav": f"{SOUND} -c mp3", "v.mp4": VIDEO, "v.mov": f"{VIDEO} -c:a pcm_s24be",
    "v.mkv": VIDEO, "v.avi": VIDEO, "v.ts": VIDEO, "v.ogv": VIDEO, "v.wmv": VIDEO,
}  # fmt: skip
OTHERS = {
    "two.mkv": TRACKS,
    "two.m4a": TRACKS,
    "two.ogg": "-map 0:a -map 2:a",
    "mute.mp4": "-map 1",
}


@pytest.fixture(scope="module")
def original(speech):
    return speech[8000:40000].numpy()


@pytest.fixture(scope="module")
def made(tmp_path_factory, original):
    folder = tmp_path_factory.mktemp("recordings")
    write_wav(folder / "in.wav", torch.from_numpy(original))
    command = "ffmpeg -v error -i in.wav -f lavfi -i color=s=16x16:r=5:d=3 -f lavfi -i sine=d=1"
    for name, options in (RECORDINGS | OTHERS).items():
        command += f" {options} {name}"
    subprocess.run(command.split(), cwd=folder, check=True)
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def read(data, raw=None):
    return torch.cat(list(read_blocks(io.BytesIO(data), raw))).numpy()


def likeness(result, original):
    """The correlation at the best delay."""
    size = len(result) + len(original)
    products = np.fft.irfft(np.fft.rfft(result, size) * np.fft.rfft(original, size).conj())
    return products.max() / np.linalg.norm(result) / np.linalg.norm(original)


@pytest.mark.parametrize("name", RECORDINGS)
def test_a_recording_reads_under_any_name_from_a_pipe_and_with_a_rate(
    tmp_path, caplog, capfd, made, original, name
):
    (path := tmp_path / "http:memo.txt").write_bytes(made[name])
    result = read_audio(path).numpy()
    assert len(result) / 16000 == pytest.approx(2, abs=0.13) and likeness(result, original) > 0.95
    np.testing.assert_array_equal(read(made[name], Layout(8000)), result)
    assert is_audio(path) and not caplog.text and not capfd.readouterr().err


@pytest.mark.parametrize(
    "names",
    [
        *("a.m4a alac.m4a", "a.aac 44.aac", "live.webm a.mka", "flac.oga v.ogv", "bare.mp3 a.mp3"),
        *("a.m4a in.wav", "fragments.m4a a.webm a.mp3", "live.webm a.m4a", "v.mkv flac.oga"),
        *("in.wav a.aac", "in.wav bare.mp3", "flac.oga a.m4a"),
    ],
)
def test_joined_recordings_are_read_to_the_end(caplog, made, names):
    parts = [made[name] for name in names.split()]
    assert len(read(b"".join(parts))) == sum(len(read(part)) for part in parts)
    assert not caplog.text


@pytest.mark.parametrize("names", ["a.m4a a.aac", "a.m4a bare.mp3", "a.mp3 a.m4a", "a.mp3 a.aac"])
def test_joined_recordings_that_cannot_be_parted_are_refused(made, names):
    with pytest.raises(VlbrError, match=r"different formats|holds more audio"):
        read(b"".join(made[name] for name in names.split()))


@pytest.mark.parametrize("name", ["a.m4a", "a.mp3", "a.webm", "v.mkv"])
def test_a_stated_length_over_the_limit_is_refused_before_any_decoding(monkeypatch, made, name):
    monkeypatch.setattr("vlbr_torch.audio.framing.MAX_SAMPLES", 16000)
    with pytest.raises(VlbrError, match="four hours"):
        next(read_blocks(io.BytesIO(made[name])))


def test_tags_and_padding_around_mp3_frames_change_nothing(caplog, made):
    bare, picture = made["bare.mp3"], random.Random(0).randbytes(1 << 16)
    tag = b"ID3\3\0\0\0\4\0\x0aAPIC\0\1\0\0\0\0" + picture
    for data in (tag + tag + bare, bytes(3000) + bare, bare + b"TAG" + bytes(125), bare + tag):
        np.testing.assert_array_equal(read(data), read(bare))
    assert len(read(tag + bare + b"TAG" + bytes(125) + tag + bare)) == 2 * len(read(bare))
    assert not caplog.text
    assert len(read(picture[:700] + made["a.mp3"])) == 32000


@pytest.mark.parametrize("name", ["fast.m4a", "fragments.m4a", "a.aac", "live.webm", "v.mkv"])
def test_a_cut_off_recording_is_read_as_far_as_it_goes(caplog, made, name):
    whole, result = read(made[name]), read(made[name][: len(made[name]) * 4 // 5])
    assert 16000 < len(result) < 30000
    np.testing.assert_array_equal(result[:16000], whole[:16000])
    assert "cut off" in caplog.text


def test_damage_in_the_middle_keeps_what_follows_in_its_place(caplog, made):
    data = made["a.m4a"]
    result, whole = read(data[:8000] + b"\xff" * 1500 + data[9500:]), read(data)
    assert len(result) == len(whole) and likeness(result[-8000:], whole[-8000:]) > 0.95
    assert "damaged" in caplog.text


@pytest.mark.parametrize(("name", "track"), [("two.mkv", 2), ("two.m4a", 2), ("two.ogg", 1)])
def test_the_default_of_several_tracks_is_taken_with_a_warning(caplog, made, original, name, track):
    assert likeness(read(made[name]), original) > 0.95
    assert f"has 2 sound tracks; using only track {track}" in caplog.text


def test_a_refusal_says_why(made):
    with pytest.raises(VlbrError, match="has no sound track"):
        read(made["mute.mp4"])
    with pytest.raises(VlbrError, match="lacks the index"):
        read(made["a.m4a"][:9000])


@pytest.mark.parametrize(("wide", "together"), [(False, 1), (True, 1), (True, 10)])
def test_the_pauses_of_amr_keep_their_length(caplog, wide, together):
    generator = random.Random(0)
    opening, speech, size, pause = (
        (b"#!AMR-WB\n", b"\x14", 32, b"\x4c") if wide else (b"#!AMR\n", b"\x3c", 31, b"\x44")
    )
    talk = [speech + generator.randbytes(size) for _ in range(25)]
    frames = [*talk, pause + bytes(5), *[b"\x7c"] * 49, *talk]
    bare = opening + b"".join(frames)
    with av.open(memory := io.BytesIO(), "w", "3gp") as file, av.open(io.BytesIO(bare)) as source:
        stream = file.add_stream_from_template(source.streams.audio[0], opaque=True)
        for first in range(0, 100, together):
            packet = av.Packet(b"".join(frames[first : first + together]))
            packet.stream, packet.time_base = stream, Fraction(1, 50)
            packet.pts, packet.dts, packet.duration = first, first, together
            file.mux(packet)
    for result in read(bare), read(memory.getvalue()):
        assert len(result) == 32000 and not result[9000:23000].any() and result[24500:25000].any()
    assert not caplog.text


@pytest.mark.parametrize("prefix", [b"", b"ID3\3\0\0\0\0\0\0", b"\0"], ids=["bare", "tag", "zero"])
def test_a_playlist_opens_no_other_file_and_no_connection(tmp_path, monkeypatch, made, prefix):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.aac").write_bytes(made["a.aac"])
    with socket.create_server(("127.0.0.1", 0)) as server:
        url = f"http://127.0.0.1:{server.getsockname()[1]}/a.aac"
        hls = "#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXTINF:2,\n{}\n#EXT-X-ENDLIST\n"
        for text in (hls.format("a.aac"), hls.format(url), "ffconcat version 1.0\nfile a.aac\n"):
            (tmp_path / "a.m3u8").write_bytes(prefix + text.encode())
            with pytest.raises(VlbrError, match=r"a\.m3u8: "):
                read_audio("a.m3u8")
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()


@pytest.mark.parametrize("name", ["fast.m4a", "a.aac", "a.webm", "a.mp3", "a.wma", "v.ts"])
def test_damage_gives_finite_audio_or_one_line(made, name):
    generator = random.Random(0)
    for _ in range(8):
        data = bytearray(made[name])
        for _ in range(5):
            data[generator.randrange(generator.choice([900, len(data)]))] = generator.randrange(256)
        try:
            assert np.isfinite(read(bytes(data))).all()
        except VlbrError as error:
            assert "\n" not in str(error)


def test_speech_without_a_header_is_never_taken_for_frames(speech):
    samples = (speech.numpy() * 32768).astype("<i2").tobytes()
    for start in (b"\xff\xfb\x90\0", b"\xff\xf1\x60\x40", b"\x0b\x77\0\0", b"G@\0\x10", b""):
        for size in (600, 5000, 60000):
            assert len(read(start + samples[-size:], Layout(16000))) == (len(start) + size) // 2
            with pytest.raises(VlbrError, match="--rate"):
                read(start + samples[-size:])


def test_wav_and_flac_do_not_wait_for_pyav_to_load(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "av", None)
    for module in (ffmpeg, formats):
        runpy.run_path(module.__file__)
    for name in "a.wav", "a.flac":
        write_wav(tmp_path / name, torch.zeros(9))
        assert len(read_audio(tmp_path / name)) == 9


def test_a_title_that_is_not_utf_8_changes_nothing(made, tmp_path):
    (tmp_path / "in.m4a").write_bytes(made["a.m4a"])
    command = [
        b"ffmpeg",
        b"-i",
        b"in.m4a",
        b"-c",
        b"copy",
        b"-metadata",
        b"title=caf\xe9",
        b"a.m4a",
    ]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    assert len(read_audio(tmp_path / "a.m4a")) == len(read(made["a.m4a"]))
