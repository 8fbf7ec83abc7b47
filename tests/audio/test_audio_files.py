import io
import os
import random
import shutil
import struct
import subprocess
import tempfile
import wave
from itertools import permutations

import numpy as np
import pytest
import soundfile
import torch

from vlbr_torch.audio import wav
from vlbr_torch.audio.convert import to_mono_16k
from vlbr_torch.audio.files import (
    check_audio,
    is_own_audio,
    read_audio,
    read_blocks,
    read_span,
    stream_blocks,
    write_wav,
)
from vlbr_torch.errors import VlbrError

PLAIN = ["PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE", "ULAW", "ALAW"]
FORMATS = [
    *(("WAV", subtype) for subtype in [*PLAIN, "IMA_ADPCM", "MS_ADPCM"]),
    ("WAVEX", "PCM_24"), ("RF64", "PCM_16"), ("W64", "PCM_16"), ("FLAC", "PCM_16"),
    ("OGG", "VORBIS"), ("OGG", "OPUS"), ("MP3", "MPEG_LAYER_III"), ("AIFF", "PCM_16"),
    ("NIST", "PCM_16"), ("AU", "ULAW"),
]  # fmt: skip


def chirp(seconds=5.0, rate=16000):
    time = np.arange(round(seconds * rate)) / rate
    return (0.4 * np.sin(2 * np.pi * (200 + 60 * time) * time)).astype(np.float32)


def saved(audio, container="WAV", subtype="PCM_16", rate=16000, **options):
    file = io.BytesIO()
    soundfile.write(file, audio, rate, subtype, format=container, **options)
    return file.getvalue()


class Trickle(io.RawIOBase):
    """A pipe that hands over a few bytes at a time."""

    def __init__(self, data):
        self.data = io.BytesIO(data)

    def read(self, size=-1):
        return self.data.read(min(size, 1001))


def read(data, raw=None):
    """The samples from a pipe, which must be those from a file."""
    piped = torch.cat(list(read_blocks(Trickle(data), raw))).numpy()
    with tempfile.TemporaryFile() as file:
        file.write(data)
        file.seek(0)
        np.testing.assert_allclose(torch.cat(list(read_blocks(file, raw))), piped, atol=1e-6)
    return piped


def snr(result, reference):
    return 10 * np.log10(np.sum(reference**2) / (np.sum((result - reference) ** 2) + 1e-20))


@pytest.mark.parametrize(("container", "subtype"), FORMATS)
def test_every_format_reads_from_a_file_of_any_name_and_from_a_pipe(
    tmp_path, caplog, container, subtype
):
    audio, path = chirp(), tmp_path / os.fsdecode(b"caf\xc3\xa9 1.raw")
    path.write_bytes(saved(audio, container, subtype))
    result = read_audio(path).numpy()
    assert len(result) == len(audio) or "ADPCM" in subtype  # libsndfile counts its own padding
    assert snr(result[: len(audio)], audio) > 20
    np.testing.assert_array_equal(read(path.read_bytes()), result)
    assert not caplog.text


@pytest.mark.parametrize("endian", ["LITTLE", "BIG"])
@pytest.mark.parametrize("subtype", PLAIN)
def test_wav_samples_equal_libsndfile(subtype, endian):
    noise = np.random.default_rng(0).uniform(-1, 1, (3000, 3))
    data = saved(noise, "WAV", subtype, 44100, endian=endian)
    expected = to_mono_16k(*soundfile.read(io.BytesIO(data)))
    np.testing.assert_allclose(read(data), expected, atol=1e-5)


@pytest.mark.parametrize(("container", "subtype"), FORMATS)
def test_a_cut_off_file_is_read_as_far_as_it_goes(caplog, container, subtype):
    audio = chirp() + np.random.default_rng(0).normal(0, 0.01, 80000)
    data = saved(audio, container, subtype)
    result = read(data[: len(data) * 3 // 4 + 1])
    assert len(audio) // 3 < len(result) < len(audio) * 0.8
    assert snr(result, audio[: len(result)]) > 15
    assert "cut off" in caplog.text


@pytest.mark.parametrize("claim", [0, 0x7FFFF000, 0x7FFFFFFF, 0x80000000, 0xFFFFFFFF])
def test_a_length_left_open_by_a_pipe(caplog, claim):
    whole, size = saved(chirp(0.2)), struct.pack("<I", claim)
    np.testing.assert_array_equal(
        read(b"RIFF" + size + whole[8:40] + size + whole[44:]), read(whole)
    )
    assert not caplog.text


@pytest.mark.parametrize(
    "tail",
    [
        b"LIST\4\0\0\0INFO",
        b"iXML\3\0\0\0<a>\0cue \4\0\0\0\0\0\0\0" + bytes(500),
        b"TAG" + bytes(125),
        b"ID3\3\0\0\0\0\1\0" + bytes(128),
    ],
    ids=["list", "odd chunk and padding", "ID3v1", "ID3v2"],
)
@pytest.mark.parametrize("subtype", ["PCM_16", "PCM_U8"])
def test_metadata_after_the_samples_is_not_audio(caplog, subtype, tail):
    assert len(read(saved(chirp(0.1)[1:], subtype=subtype) + tail)) == 1599
    assert not caplog.text


@pytest.mark.parametrize("subtype", ["PCM_16", "PCM_24", "FLOAT", "ALAW"])
@pytest.mark.parametrize("claim", [0, 1200, 1201])
def test_a_wav_is_read_past_an_outdated_length(caplog, subtype, claim):
    whole = saved(chirp(0.5), subtype=subtype)
    at = whole.index(b"data") + 4
    sizes = struct.pack("<I", at - 4 + claim), struct.pack("<I", claim)
    outdated = b"RIFF" + sizes[0] + whole[8:at] + sizes[1] + whole[at + 4 :]
    np.testing.assert_array_equal(read(outdated), read(whole))
    assert ("holds more" in caplog.text) == bool(claim)


@pytest.mark.parametrize(
    "kind", [("WAV", "IMA_ADPCM"), ("WAV", "GSM610"), ("AU", "PCM_16"), ("FLAC", "PCM_16")]
)
def test_other_formats_are_read_past_an_outdated_length(kind):
    whole, early = saved(chirp(4), *kind), saved(chirp(1), *kind)
    result, expected = read(early[:64] + whole[64:]), read(whole)
    assert snr(result[:64000], expected[:64000]) > 20


def test_audio_that_cannot_be_reached_is_refused():
    whole, early = saved(chirp(4), "AIFF"), saved(chirp(1), "AIFF")
    with pytest.raises(VlbrError, match="holds more audio"):
        read(early[:64] + whole[64:])


def test_flac_is_read_past_damage(caplog):
    audio = chirp() + np.random.default_rng(0).normal(0, 0.01, 80000)
    data = saved(audio, "FLAC")
    result = read(data[:20000] + bytes(300) + data[20300:])
    assert len(result) > 70000 and snr(result[-16000:], audio[-16000:]) > 60
    assert "damaged" in caplog.text


@pytest.mark.parametrize(("first", "second"), list(permutations(["WAV", "FLAC", "OGG", "MP3"], 2)))
@pytest.mark.parametrize("seconds", [0.2, 3])
def test_joined_files_of_two_formats_are_read_whole_or_refused(first, second, seconds):
    parts = [saved(chirp(0.5), first, None), saved(chirp(seconds), second, None)]
    try:
        assert len(read(b"".join(parts))) == 8000 + 16000 * seconds
    except VlbrError as error:
        assert first == "MP3" and "different formats" in str(error)


@pytest.mark.parametrize(("container", "subtype"), FORMATS)
def test_joined_files_are_read_as_each_alone(caplog, container, subtype):
    stereo = np.stack([chirp(0.3, 48000)] * 2, 1)
    parts = [saved(chirp(0.4), container, subtype), saved(stereo, container, subtype, 48000)]
    expected = np.concatenate([read(part) for part in [*parts, parts[0]]])
    np.testing.assert_array_equal(read(b"".join([*parts, parts[0]])), expected)
    assert not caplog.text


def test_a_joined_part_that_cannot_be_read_is_an_error():
    part = saved(chirp(0.4), "FLAC")
    with pytest.raises(VlbrError, match=f"the joined part at byte {len(part)}: .*damaged"):
        read(part + part[:60] + part)


@pytest.mark.parametrize("kind", ["WAV", "unfinished WAV", "FLAC", "raw"])
def test_over_four_hours_are_refused_at_once_but_a_span_is_read(tmp_path, kind):
    path, frames = tmp_path / "long", 4000 * (4 * 3600 + 1)
    head = bytearray(saved(chirp(2, 4000), "FLAC" if kind == "FLAC" else "WAV", rate=4000))
    if kind == "FLAC":
        head[22:26] = frames.to_bytes(4)
    else:
        size = 2 * frames * (kind == "WAV")
        head[4:8], head[40:44] = struct.pack("<I", 36 + size), struct.pack("<I", size)
    path.write_bytes(head[44:] if kind == "raw" else head)
    if kind != "FLAC":
        os.truncate(path, 44 + 2 * frames)
    with pytest.raises(VlbrError, match="four hours"):
        next(read_blocks(path, wav.Layout(4000)))
    assert len(next(read_blocks(path, wav.Layout(4000), is_limited=False)))
    if kind != "raw":
        check_audio(path)
        assert len(read_span(path, 0.5, 1)) == 8000


@pytest.mark.parametrize("kind", [("WAV", "PCM_16"), ("FLAC", "PCM_16"), ("OGG", "VORBIS")])
def test_a_span_is_a_slice_of_the_whole(tmp_path, kind):
    (path := tmp_path / "a").write_bytes(saved(chirp(), *kind))
    assert read_span(path, 4, 4.5).equal(read_audio(path)[64000:72000])
    assert read_span(path, 4.5, float("inf")).equal(read_audio(path)[72000:])
    with pytest.raises(VlbrError, match="no samples from 6 to 7 s"):
        read_span(path, 6, 7)


def test_a_long_ogg_is_written(tmp_path):
    write_wav(tmp_path / "a.ogg", torch.zeros(140 * 16000))
    assert soundfile.info(tmp_path / "a.ogg").duration == 140


@pytest.mark.skipif(not shutil.which("ffmpeg"), reason="needs ffmpeg")
@pytest.mark.parametrize("options", ["-f flac", "-f aiff", "-f mp3 -q:a 4", "-f wav -rf64 always"])
def test_ffmpeg_pipes_are_read_to_their_end(caplog, options):
    audio = np.concatenate([np.random.default_rng(0).normal(0, 0.2, 4000), chirp(2)])
    command = ["ffmpeg", "-v", "error", "-i", "-", *options.split(), "-"]
    data = subprocess.run(command, input=saved(audio), capture_output=True, check=True).stdout
    assert 0 <= len(read(data)) - len(audio) < 1800
    assert not caplog.text


def test_a_pipe_is_passed_on_as_it_arrives():
    pipe = Trickle(saved(np.stack([chirp(1, 48000)] * 2, 1), rate=48000))
    received = 0
    for block in read_blocks(pipe):
        received += len(block)
        assert (pipe.data.tell() - 44) / 4 / 48000 - received / 16000 < 0.025


def test_raw_pcm_needs_its_rate_even_if_it_starts_like_mp3():
    data = b"\xff\xfb\x90\x00" + (chirp(0.2) * 32768).astype("<i2").tobytes()
    np.testing.assert_array_equal(read(data, wav.Layout(16000)), np.frombuffer(data, "<i2") / 32768)
    with pytest.raises(VlbrError, match="--rate"):
        read(data)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "is empty"),
        (saved(chirp(0)), "holds no samples"),
        (saved(chirp(0.1))[:30], "ends before its samples"),
        (saved(chirp(0.1), "FLAC")[:60], "decoded|cut off|no samples"),
        (saved(np.array([0, np.nan]), subtype="FLOAT"), "NaN"),
        (saved(chirp(0.1), rate=100), "sample rate"),
        (b"\0\0\0\x20ftypM4A ", "cut off"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_refusal_names_the_file_and_the_cause(tmp_path, data, cause):
    (tmp_path / "a.wav").write_bytes(data)
    with pytest.raises(VlbrError, match=rf"a\.wav: .*({cause})"):
        read_audio(tmp_path / "a.wav")


@pytest.mark.parametrize(("container", "subtype"), FORMATS)
def test_a_damaged_header_gives_finite_audio_or_a_refusal(container, subtype):
    generator, whole = random.Random(0), saved(chirp(0.05), container, subtype)
    for _ in range(25):
        data = bytearray(whole)
        data[generator.randrange(80)] = generator.choice([0, 255, generator.randrange(256)])
        try:
            assert torch.cat(list(read_blocks(Trickle(bytes(data))))).isfinite().all()
        except VlbrError as error:
            assert "\n" not in str(error)


def test_written_wav_is_rounded_clipped_and_of_the_right_length(tmp_path):
    write_wav(tmp_path / "a.wav", torch.tensor([0, 0.5, -2, 2, 0.7 / 32768]))
    with wave.open(str(tmp_path / "a.wav")) as file:
        assert file.getparams()[:4] == (1, 2, 16000, 5)
        assert struct.unpack("<5h", file.readframes(9)) == (0, 16384, -32768, 32767, 1)


@pytest.mark.parametrize(
    ("suffix", "container"), [("flac", "FLAC"), ("opus", "OGG"), ("mp3", "MP3"), ("out", "WAV")]
)
def test_the_output_is_what_its_name_says(tmp_path, suffix, container):
    path, audio = tmp_path / f"a.{suffix}", chirp(1)
    write_wav(path, torch.from_numpy(audio))
    assert soundfile.info(path).format == container
    assert snr(read_audio(path).numpy(), audio) > 20


def test_wav_written_to_a_pipe_reads_back():
    audio, (source, sink) = chirp(0.1), os.pipe()
    with os.fdopen(sink, "wb") as file:
        stream_blocks(file, torch.from_numpy(audio).split(500))
    with os.fdopen(source, "rb") as file:
        np.testing.assert_allclose(soundfile.read(io.BytesIO(file.read()))[0], audio, atol=2e-5)


@pytest.mark.parametrize("suffix", ["wav", "flac", "ogg", "opus", "mp3", "aiff", "out"])
def test_force_replaces_an_earlier_output_and_keeps_a_recording(tmp_path, suffix):
    path, audio = tmp_path / f"a.{suffix}", torch.from_numpy(chirp(0.2))
    write_wav(path, audio)
    assert is_own_audio(path)
    info = soundfile.info(path)
    write_wav(path, audio[:1600], force=True)
    assert list(tmp_path.iterdir()) == [path] and soundfile.info(path).frames == 1600

    path.write_bytes(recording := saved(chirp(0.2), info.format, info.subtype))
    write_wav(path, audio, force=True)
    assert (tmp_path / f"a.kept-1.{suffix}").read_bytes() == recording


def test_raw_pcm_has_no_tag_and_is_never_replaced(tmp_path):
    write_wav(tmp_path / "a.raw", torch.zeros(5))
    write_wav(tmp_path / "a.raw", torch.zeros(7), force=True)
    assert [path.read_bytes() for path in sorted(tmp_path.iterdir())] == [bytes(10), bytes(14)]


def test_the_tag_of_a_wav_is_a_standard_one(tmp_path):
    write_wav(tmp_path / "a.wav", torch.zeros(5))
    with soundfile.SoundFile(tmp_path / "a.wav") as sound:
        assert (sound.software, sound.frames) == ("vlbr-torch", 5)
    write_wav(os.devnull, torch.zeros(5))


@pytest.mark.parametrize("suffix", ["ogg", "opus"])
def test_the_same_samples_give_the_same_ogg(tmp_path, caplog, suffix):
    audio, written = torch.from_numpy(chirp(1.5)), []
    for name, samples in zip("abc", (audio, audio, -audio), strict=True):
        write_wav(path := tmp_path / f"{name}.{suffix}", samples)
        assert soundfile.info(path).frames == 24000  # libogg drops a page with a wrong checksum
        written.append(path.read_bytes())
    assert written[0] == written[1] and written[0][14:18] != written[2][14:18]
    assert len(read(b"".join(written))) == 72000 and not caplog.text


def test_an_array_is_written_and_bytes_are_refused(tmp_path):
    write_wav(tmp_path / "a.wav", chirp(0.1)[None])
    assert soundfile.info(tmp_path / "a.wav").frames == 1600
    with pytest.raises(VlbrError, match="not bytes"):
        write_wav(tmp_path / "b.wav", bytes(100))
