"""The bytes by which audio formats and their tags are known."""

import re

#: How a file starts, by FFmpeg's name for its format. These are too long to occur by chance, so
#: where one comes again, another file has been joined on. Ogg's spans the first page of each track.
OPENINGS = {
    "ogg": rb"OggS\0\x02\0{8}.{0,2000}?OggS\0[^\x02]", "flac": rb"fLaC[\0\x80]\0\0\x22",
    "wav": rb"R(IFF|IFX|F64)....WAVE", "aiff": rb"FORM....AIF[FC]", "caf": rb"caff\0\x01\0\0desc",
    "w64": rb"riff\x2e\x91\xcf\x11", "nistsphere": rb"NIST_1A\n", "au": rb"\.snd\0\0.{6}\0\0",
    "mov": rb"\0\0\0.ftyp", "matroska": rb"\x1a\x45\xdf\xa3.{1,40}\x42\x82",
    "amr": rb"#!AMR(-WB)?\n", "asf": rb"\x30\x26\xb2\x75\x8e\x66\xcf\x11", "avi": rb"RIFF....AVI ",
    "flv": rb"FLV\x01.\0\0\0\x09", "mp3": rb"\xff[\xe2-\xfb].{4}\0{7,30}(Xing|Info|VBRI)",
}  # fmt: skip
#: The starts of other formats, and of damaged files, which are not raw PCM either.
OTHER_HEADER = re.compile(
    rb"OggS|fLaC|RIFF|FORM|....(moov|mdat|wide|free)|wvpk|MAC |TTA1|ajkg|\.RMF|\0\0\x01\xba"
    rb"|[\x02\x03]dss|Creative Voice|\x06\x0e\x2b\x34",
    re.DOTALL,
)
#: MPEG audio, AAC, AC-3 and transport streams have no header, and raw PCM can start as they do.
FRAME = re.compile(
    rb"\0*(\xff[\xe2-\xe5\xf0-\xf5\xf8-\xfd]|\x0b\x77|\x56[\xe0-\xff])|(....)?G@", re.DOTALL
)
TAG = rb"ID3[\x02-\x04]\0.[\0-\x7f]{4}"
#: The name of a chunk, or the start of a tag.
METADATA = re.compile(rb"ID3[\x02-\x04]|TAG|[A-Za-z_][\w ]{3}")
#: So many bytes tell a format.
HEAD = 2048


def format_of(head: bytes) -> str | None:
    """The key in `OPENINGS` of the file that starts here."""
    return next((name for name, start in OPENINGS.items() if re.match(start, head, re.S)), None)


def tag_size(head: bytes) -> int:
    """Bytes in the ID3v2 tag that starts here, or 0."""
    if not re.match(TAG, head, re.DOTALL):
        return 0
    return 10 + sum(byte << 7 * place for place, byte in enumerate(head[9:5:-1]))


def element_size(kind: str, head: bytes) -> int:
    """Bytes to the next box of an MP4, or element of a Matroska file; 0 if that cannot be told.

    An element of open length, as a browser records, is entered.

    >>> element_size("mov", b"\\0\\0\\0\\x20ftyp"), element_size("matroska", b"\\xa3\\x40\\x05")
    (32, 8)
    """
    if kind == "mov":
        size = int.from_bytes(head[:4])
        size = int.from_bytes(head[8:16]) if size == 1 else size
        return size if size >= 8 else 0
    if (
        kind != "matroska"
        or not head
        or (start := 9 - head[0].bit_length()) > min(4, len(head) - 1)
    ):
        return 0
    width = 9 - head[start].bit_length()
    unknown = (1 << 7 * width) - 1
    size = int.from_bytes(head[start : start + width]) & unknown
    return start + width + (0 if size == unknown else size)
