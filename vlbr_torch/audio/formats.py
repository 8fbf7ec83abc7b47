"""Handing a stream to the decoder that suits its content, whatever it is called."""

import logging
import os
import re
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import BinaryIO

import numpy as np

from vlbr_torch.audio import ffmpeg, sndfile, wav
from vlbr_torch.audio.signatures import (
    FRAME,
    HEAD,
    OPENINGS,
    OTHER_HEADER,
    TAG,
    element_size,
    format_of,
    tag_size,
)
from vlbr_torch.errors import VlbrError

log = logging.getLogger(__name__)

_PROBE, _CHUNK = 1 << 15, 1 << 20


def decode(stream: BinaryIO, name: str, raw: wav.Layout | None) -> Iterator[tuple[int, np.ndarray]]:
    """Float32 ``(N, channels)`` blocks, each with its sample rate. Both can change on the way.

    Uncompressed WAV and raw PCM are decoded as they arrive. Other formats need the whole stream.
    ``raw`` describes the samples of a stream that has no header.
    """
    source, warn = wav.Lookahead(stream), partial(log.warning, "%s: %s", name)
    if not source.peek(1):
        raise VlbrError("is empty; there is no audio to read")
    while (layout := wav.read_header(source)) and layout.encoding:
        yield from wav.read_samples(source, layout, warn)
        if not source.peek(1):
            return
    head = source.peek(HEAD)
    is_known = format_of(head) or OTHER_HEADER.match(head) or tag_size(head)
    if is_known or ((not raw or FRAME.match(head)) and ffmpeg.holds_frames(source.peek(_PROBE))):
        with _on_disk(source) as file:
            yield from _decode_parts(file, name)
    elif raw:
        yield from wav.read_samples(source, raw, warn)
    else:
        raise VlbrError("not a known audio format; for raw 16-bit PCM give vlbr encode its --rate")


@contextmanager
def _on_disk(source: wav.Lookahead) -> Iterator[BinaryIO]:
    """What is left of a stream, as a whole file."""
    stream = source.stream
    if hasattr(stream, "raw") and stream.seekable() and stream.tell() == len(source.held):
        yield stream
        return
    with tempfile.TemporaryFile() as copy:
        copy.write(source.held)
        shutil.copyfileobj(stream, copy)
        copy.flush()
        yield copy


def _decode_parts(file: BinaryIO, name: str) -> Iterator[tuple[int, np.ndarray]]:
    """Decode joined files one by one: both libraries would stop after the first, in silence."""
    size = os.fstat(file.fileno()).st_size
    spans = list(_spans(file.fileno(), size))
    if spans in ([], [(0, size)]):
        yield from _decode_file(file.fileno(), partial(log.warning, "%s: %s", name))
        return
    for number, (start, end) in enumerate(spans, 1):
        warn = partial(log.warning, "%s: joined part %d: %s", name, number)
        with tempfile.TemporaryFile(buffering=0) as part:
            for at in range(start, end, _CHUNK):
                part.write(_read(file.fileno(), at, min(_CHUNK, end - at)))
            try:
                yield from _decode_file(part.fileno(), warn)
            except VlbrError as error:
                warn(f"left out: {error}")


def _spans(descriptor: int, size: int) -> Iterator[tuple[int, int]]:
    """Where each of the joined files starts and ends. MP3 and AAC files start at their tags."""
    start = 0
    while (first := _after_tags(descriptor, start)) < size:
        head, end = _read(descriptor, first, HEAD), size
        kind = format_of(head) or "mp3"  # or other frames without a header
        tag = b"|" + TAG + rb"[\0A-Z]{2}" if kind == "mp3" else b""
        opening = re.compile(OPENINGS[kind] + tag, re.DOTALL)
        own = opening.match(head)
        for at in range(first + (own.end() if own else 0), size, _CHUNK):
            if found := opening.search(_read(descriptor, at, _CHUNK + HEAD)):
                end = at + found.start()
                break
        end = _container_end(descriptor, kind, first, end)
        yield start, end
        start = end


def _container_end(descriptor: int, kind: str, at: int, end: int) -> int:
    """Where a file of another format follows an MP4's or a Matroska file's elements, or ``end``."""
    head = _read(descriptor, at, HEAD)
    while (size := element_size(kind, head)) and (at := at + size) < end:
        head = _read(descriptor, at, HEAD)
        is_frame = head[0] == 0xFF and FRAME.match(head)
        if format_of(head) or tag_size(head) or is_frame:
            return at
    return end


def _decode_file(descriptor: int, warn: Callable[[str], None]) -> Iterator[tuple[int, np.ndarray]]:
    head = _read(descriptor, _after_tags(descriptor, 0), HEAD)
    has_tracks = head.count(b"OggS\0\2") > 1  # libsndfile would take the first without a word
    suits_sndfile = format_of(head) in sndfile.FORMATS and not has_tracks
    if suits_sndfile and (sound := sndfile.open_sound(descriptor)):
        with sound:
            yield from sndfile.decode(sound, head, warn)
    else:
        yield from ffmpeg.decode(descriptor, warn)


def _after_tags(descriptor: int, at: int) -> int:
    while size := tag_size(_read(descriptor, at, 10)):
        at += size
    return at


def _read(descriptor: int, at: int, count: int) -> bytes:
    os.lseek(descriptor, at, os.SEEK_SET)
    return os.read(descriptor, count)
