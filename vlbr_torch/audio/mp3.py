"""The little of MP3's framing that is needed to recognise a file and to have all of it decoded."""

import struct

_MPEG1 = 3
_RATES = {_MPEG1: (44100, 48000, 32000), 2: (22050, 24000, 16000), 0: (11025, 12000, 8000)}
_MPEG1_KBITS = (32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320)
_MPEG2_KBITS = (8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160)


def tag_size(head: bytes) -> int:
    """Bytes in the ID3 tag that starts with these ten, or 0 if they start none."""
    if len(head) < 10 or not head.startswith(b"ID3"):
        return 0
    return 10 + sum((byte & 0x7F) << 7 * place for place, byte in enumerate(head[9:5:-1]))


def frame_size(header: bytes) -> int:
    """Bytes in the layer III frame that has this header, or 0 if it is no such header."""
    if len(header) < 4 or header[0] != 0xFF or header[1] & 0xE6 != 0xE2:
        return 0
    version, kbits, rate = header[1] >> 3 & 3, header[2] >> 4, header[2] >> 2 & 3
    if version not in _RATES or kbits in (0, 15) or rate == 3:
        return 0
    scale, table = (144_000, _MPEG1_KBITS) if version == _MPEG1 else (72_000, _MPEG2_KBITS)
    return scale * table[kbits - 1] // _RATES[version][rate] + (header[2] >> 1 & 1)


def open_ended_preamble(first_frame: bytes) -> bytes:
    """A Xing frame that claims days of audio, to go before a first frame that states no length.

    Without one, libsndfile estimates the length from the first frame's bit rate and stops there,
    which drops the end of a variable-rate file.
    """
    if not frame_size(first_frame) or b"Xing" in first_frame[:48] or b"Info" in first_frame[:48]:
        return b""
    header = bytes([0xFF, first_frame[1] | 1, 0x90 | first_frame[2] & 0x0C, first_frame[3]])
    is_mono = header[3] >> 6 == 3
    side_information = ((32, 17) if header[1] >> 3 & 3 == _MPEG1 else (17, 9))[is_mono]
    frame = header + bytes(side_information) + struct.pack(">4sII", b"Xing", 1, 1 << 24)
    return frame.ljust(frame_size(header), b"\0")
