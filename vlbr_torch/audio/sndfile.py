"""Decoding with libsndfile, through soundfile."""

import os
import re
from collections.abc import Callable, Generator
from typing import BinaryIO

import numpy as np
import soundfile

from vlbr_torch.audio.framing import check_duration
from vlbr_torch.audio.signatures import format_of, stated_size
from vlbr_torch.audio.wav import Block

#: What it reads well. Of an MP3 it reads only as much as it has estimated.
_FORMATS = ("wav", "flac", "ogg", "aiff", "caf", "w64", "nistsphere", "au")
_BLOCK = 1 << 16
#: It gives more frames than this for a file of unknown length.
_UNKNOWN_FRAMES = 1 << 62
#: Some writers count the header twice in the size of a file.
_SIZE_SLACK = 44
_LARGEST_OGG_PAGE = 65307


class _ForwardOnly(soundfile.SoundFile):
    """soundfile seeks after every read, which upsets FLAC of unknown length."""

    def seekable(self) -> bool:
        return False


def decode(
    file: BinaryIO, head: bytes, is_limited: bool, warn: Callable[[str], None]
) -> Generator[Block, None, tuple[float, bool]]:
    """Decode an unbuffered file that starts with ``head``, and leave it where decoding stopped.

    Returns:
        The seconds decoded, and whether libsndfile came to what it takes for the end.
    """
    has_tracks = head.count(b"OggS\0\2") > 1  # libsndfile would take the first without a word
    if format_of(head) not in _FORMATS or has_tracks:
        return 0, False
    is_cut_off = _lacks_its_end(file, head)
    file.seek(0)
    try:
        # A descriptor, since a file object is read through callbacks that would swallow Ctrl-C.
        # It is a copy, since libsndfile closes what it fails to open.
        sound = _ForwardOnly(os.dup(file.fileno()))
    except soundfile.LibsndfileError:
        return 0, False
    with sound:
        # It decodes half a block of ADPCM as loud noise.
        if "MPEG" in sound.subtype or (is_cut_off and "ADPCM" in sound.subtype):
            return 0, False
        stated, frames, has_failed = sound.frames * (sound.frames < _UNKNOWN_FRAMES), 0, False
        if is_limited:
            check_duration(stated / sound.samplerate)
        while frames < sound.frames and not has_failed:
            shape = min(_BLOCK, sound.frames - frames), sound.channels
            block = np.full(shape, np.nan, np.float32)
            try:
                block = sound.read(out=block)
            except soundfile.SoundFileError:
                block, has_failed = block[~np.isnan(block[:, -1])], True
            if not len(block):
                break
            frames += len(block)
            yield sound.samplerate, block
    if count := re.match(rb"NIST_1A.*?sample_count -i (\d{1,18})", head, re.DOTALL):
        stated = int(count[1])
    seconds, has_finished = frames / sound.samplerate, frames > 0 and not has_failed
    if has_finished and (is_cut_off or frames < stated):
        warn(f"cut off or damaged; using its first {seconds:.2f} s")
    return seconds, has_finished


def _lacks_its_end(file: BinaryIO, head: bytes) -> bool:
    size = file.seek(0, os.SEEK_END)
    if not head.startswith(b"OggS"):
        return size + _SIZE_SLACK < stated_size(head)
    file.seek(max(0, size - _LARGEST_OGG_PAGE))
    flags = re.findall(rb"OggS\0([\0-\7])", file.read())
    return bool(flags) and not flags[-1][0] & 4  # which marks the last page
