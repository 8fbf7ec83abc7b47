"""Decoding a recording by its content: with libsndfile where it can, and otherwise with FFmpeg.

Both libraries stop in silence at a length that a header understates, and at a second file that is
joined on. So the bytes that they leave are examined, and audio there is read or refused.
"""

import io
import logging
import os
import re
import stat
import tempfile
from collections.abc import Callable, Generator, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import BinaryIO

from vlbr_torch.audio import ffmpeg, sndfile, wav
from vlbr_torch.audio.framing import check_duration
from vlbr_torch.audio.signatures import (
    ANY_OPENING,
    FRAME,
    HEAD,
    OPENINGS,
    are_samples,
    format_of,
    has_header,
    stated_size,
    tag_size,
)
from vlbr_torch.audio.wav import Block
from vlbr_torch.errors import VlbrError, naming

log = logging.getLogger(__name__)

_PROBE, _CHUNK = 1 << 15, 1 << 20
#: libsndfile reads FLAC and Ogg at most so many bytes ahead of what it decodes.
_READ_AHEAD = 1 << 14


def decode(
    stream: BinaryIO, name: str, raw: wav.Layout | None, is_limited: bool
) -> Iterator[Block]:
    """The blocks of a recording. The sample rate and the channels can change on the way.

    Args:
        stream: From a pipe, uncompressed WAV and raw PCM are decoded as they arrive.
        name: What warnings call the stream.
        raw: The layout of samples that have no header.
        is_limited: Refuse at once a file that is known to be too long for one stream.
    """
    source, warn = wav.Lookahead(stream), partial(log.warning, "%s: %s", name)
    if not source.peek(1):
        raise VlbrError("is empty; there is no audio to read")
    is_file, follows_wav = _is_file(stream), False
    while not is_file and (layout := wav.read_header(source)):
        yield from wav.read_samples(source, layout, warn)
        follows_wav = True
    if not (head := source.peek(HEAD)):
        return
    may_be_frames = not raw or FRAME.match(head)
    is_audio = has_header(head) or (may_be_frames and ffmpeg.holds_frames(source.peek(_PROBE)))
    if is_audio or follows_wav:
        whole: AbstractContextManager[BinaryIO]
        if is_file and stream.tell() == len(source.held):
            whole = _unbuffered(stream)
        else:
            whole = _on_disk(iter(partial(source.take, _CHUNK), b""))
        with whole as file:
            start = 0 if is_audio else _next_file(file, 0)
            yield from _decode_joined(file, start, is_limited, warn)
    elif raw:
        if is_limited and is_file:
            check_duration(raw.seconds(_size(stream)))
        yield from wav.read_samples(source, raw, warn)
    else:
        raise VlbrError("not a known audio format; for raw 16-bit PCM give vlbr encode its --rate")


def _decode_joined(
    file: BinaryIO, start: int, is_limited: bool, warn: Callable[[str], None]
) -> Iterator[Block]:
    """Decode one by one the files that have been joined in this one. Mostly there is just one."""
    size = _size(file)
    while (body := _after_tags(file, start)) < size:
        head = _read(file, body, HEAD)
        opening = OPENINGS[format_of(head) or "mp3"]  # or other frames without a header
        own_opening = opening.match(head)
        end = body + stated_size(head)
        if end != size and not (end > body and _starts_with_frames(_read(file, end, _PROBE))):
            end = _search(file, opening, body + (own_opening.end() if own_opening else 1))
        if (start, end) == (0, size):
            start = yield from _decode_file(file, is_limited, warn)
        elif end - body < _PROBE and not _is_audio(_read(file, body, end - body)):
            start = end
        else:
            chunks = (_read(file, at, min(_CHUNK, end - at)) for at in range(start, end, _CHUNK))
            with _on_disk(chunks) as part, naming(f"the joined part at byte {start}"):
                start += yield from _decode_file(part, is_limited, warn)


def _decode_file(
    file: BinaryIO, is_limited: bool, warn: Callable[[str], None]
) -> Generator[Block, None, int]:
    """Decode one file. Return where one of another format is joined on, or else the size."""
    body, size = _after_tags(file, 0), _size(file)
    head = _read(file, body, HEAD)
    seconds, has_finished = yield from sndfile.decode(file, head, is_limited, warn)
    if has_finished:
        stop = file.tell()
        read_ahead = _READ_AHEAD if head.startswith((b"fLaC", b"OggS")) else 0
        end = _next_file(file, max(stop - read_ahead, body + 1))
        if end <= stop or not are_samples(_read(file, stop, HEAD)):
            return end

    file.seek(body)
    source = wav.Lookahead(file)
    if layout := wav.read_header(source):  # whose length is wrong, or was never filled in
        if is_limited:
            check_duration(layout.seconds(size))
        yield from _after(seconds, wav.read_samples(source, layout, warn))
        return _next_file(file, file.tell() - len(source.held))

    with ffmpeg.Track(file, ignore_length=has_finished and head[8:12] == b"WAVE") as track:
        if is_limited:
            check_duration(track.stated_seconds)
        yield from _after(seconds, track.blocks())
        end = _next_file(file, max(track.first_bad or track.end, body + 1))
        if end < size and track.first_bad:
            raise VlbrError("is joined from files of different formats; encode them one by one")
        if _leaves_audio(file, track, end):
            raise VlbrError("holds more audio after the end of its sound track; export it again")
        track.report(warn, is_last=end == size)
    return end


def _leaves_audio(file: BinaryIO, track: ffmpeg.Track, end: int) -> bool:
    """Whether there is audio between a track's last packet and ``end``."""
    if end - track.end < HEAD or track.format == "mpegts":
        return False
    if track.format in ("wav", "w64", "aiff", "caf"):
        return are_samples(_read(file, _search(file, re.compile(rb"[^\0]"), track.end), HEAD))
    start = max(track.end, end - 2 * HEAD)
    return ffmpeg.holds_frames(_read(file, start, end - start))


def _starts_with_frames(data: bytes) -> bool:
    return bool(FRAME.match(data)) and ffmpeg.holds_frames(data)


def _is_audio(data: bytes) -> bool:
    return has_header(data) or ffmpeg.holds_frames(data)


def _after(seconds: float, blocks: Iterator[Block]) -> Iterator[Block]:
    """Leave out the first seconds, which another decoder has given."""
    for rate, block in blocks:
        if len(rest := block[round(seconds * rate) :]):
            yield rate, rest
        seconds = max(0, seconds - len(block) / rate)


def _next_file(file: BinaryIO, position: int) -> int:
    """Where the next file of any format starts, or else the size. A mere tag is no file."""
    while (start := _search(file, ANY_OPENING, position)) < _size(file):
        position = max(_after_tags(file, start), start + 1)
        head = _read(file, _after_tags(file, start), HEAD)
        if format_of(head) or FRAME.match(head):
            break
    return start


def _search(file: BinaryIO, pattern: re.Pattern[bytes], position: int) -> int:
    """Where a pattern next occurs, or else the size."""
    for start in range(position, _size(file), _CHUNK):
        if match := pattern.search(_read(file, start, _CHUNK + HEAD)):
            return start + match.start()
    return _size(file)


def _after_tags(file: BinaryIO, position: int) -> int:
    while size := tag_size(_read(file, position, 10)):
        position += size
    return position


@contextmanager
def _on_disk(chunks: Iterator[bytes]) -> Iterator[BinaryIO]:
    with tempfile.TemporaryFile() as file:
        file.writelines(chunks)
        file.flush()
        with _unbuffered(file) as unbuffered:
            yield unbuffered


def _unbuffered(file: BinaryIO) -> BinaryIO:
    """The file without a name to guess from, and at the position where a library has left it."""
    return os.fdopen(file.fileno(), "rb", buffering=0, closefd=False)


def _is_file(stream: BinaryIO) -> bool:
    is_plain = isinstance(getattr(stream, "raw", None), io.FileIO)
    return is_plain and stat.S_ISREG(os.fstat(stream.fileno()).st_mode)


def _read(file: BinaryIO, position: int, count: int) -> bytes:
    file.seek(position)
    return file.read(count)


def _size(file: BinaryIO) -> int:
    return os.fstat(file.fileno()).st_size
