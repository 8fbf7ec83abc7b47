"""Where audio files start and end. The decoding libraries tell neither."""

import re

_STARTS = {
    "ogg": rb"OggS\0\x02\0{8}.{0,2000}?OggS\0[^\x02]", "flac": rb"fLaC[\0\x80]\0\0\x22",
    "wav": rb"R(IFF|IFX|F64)....WAVE", "aiff": rb"FORM....AIF[FC]", "caf": rb"caff\0\x01\0\0desc",
    "w64": rb"riff\x2e\x91\xcf\x11", "nistsphere": rb"NIST_1A\n", "au": rb"\.snd\0\0.{6}\0\0",
    "mov": rb"\0\0\0.ftyp", "matroska": rb"\x1a\x45\xdf\xa3.{1,40}\x42\x82",
    "amr": rb"#!AMR(-WB)?\n", "asf": rb"\x30\x26\xb2\x75\x8e\x66\xcf\x11", "avi": rb"RIFF....AVI ",
    "flv": rb"FLV\x01.\0\0\0\x09",
    "mp3": rb"\xff[\xe2-\xfb].{4}\0{7,30}(Xing|Info|VBRI)|ID3[\x02-\x04]\0.[\0-\x7f]{4}[\0A-Z]{2}",
}  # fmt: skip
#: How a file starts, by FFmpeg's name for its format. These are too long to occur by chance, so
#: where one comes again, another file has been joined on. Ogg's spans the first page of each track.
OPENINGS = {name: re.compile(start, re.DOTALL) for name, start in _STARTS.items()}
ANY_OPENING = re.compile(b"|".join(_STARTS.values()), re.DOTALL)
#: The starts of other formats, and of damaged files, which are not raw PCM either.
_OTHER_HEADER = re.compile(
    rb"OggS|fLaC|RIFF|BW64|FORM|....(moov|mdat|wide|free)|wvpk|MAC |TTA1|ajkg|\.RMF|\0\0\x01\xba"
    rb"|[\x02\x03]dss|Creative Voice|\x06\x0e\x2b\x34|ID3[\x02-\x04]\0",
    re.DOTALL,
)
#: MPEG audio, AAC, AC-3 and transport streams have no header, and raw PCM can start as they do.
FRAME = re.compile(
    rb"\0*(\xff[\xe2-\xe5\xf0-\xf5\xf8-\xfd]|\x0b\x77|\x56[\xe0-\xff])|(....)?G@", re.DOTALL
)
#: So many bytes tell a format.
HEAD = 2048
#: A writer that cannot seek claims no samples, or about 2 or 4 GB of them.
OPEN_SIZES = range(0x7F000000, 2**32 + 4096)

#: A tag, or the name of a chunk and a size under 16 MB in either byte order.
_METADATA = re.compile(rb"ID3[\x02-\x04]|TAG|APETAGEX|[A-Za-z_][\w ]{3}(\0|...\0)", re.DOTALL)


def format_of(head: bytes) -> str | None:
    """The key in `OPENINGS` of the file that starts here."""
    return next((name for name, opening in OPENINGS.items() if opening.match(head)), None)


def has_header(head: bytes) -> bool:
    """Whether a file of some format starts here, and not raw PCM."""
    return bool(ANY_OPENING.match(head) or _OTHER_HEADER.match(head))


def tag_size(head: bytes) -> int:
    """Bytes in the ID3v2 tag that starts here, or 0."""
    if not re.match(rb"ID3[\x02-\x04]\0.[\0-\x7f]{4}", head, re.DOTALL):
        return 0
    return 10 + sum(byte << 7 * place for place, byte in enumerate(head[9:5:-1]))


def metadata_size(head: bytes) -> int:
    """Bytes in the tag or the WAV chunk that starts here, with any padding before it, or 0."""
    start = head.removeprefix(b"\0")  # a chunk of odd size is padded
    if not _METADATA.match(start) or (format_of(start) and not tag_size(start)):
        return 0
    if start.startswith(b"APETAGEX"):
        size = 32 + int.from_bytes(start[12:16], "little")
    else:
        size = 128 if start.startswith(b"TAG") else 8 + int.from_bytes(start[4:7], "little")
    return len(head) - len(start) + (tag_size(start) or size)


def are_samples(rest: bytes) -> bool:
    """Whether the bytes after a file's stated length are neither metadata nor another file."""
    is_file = format_of(rest) or format_of(rest.removeprefix(b"\0"))
    return len(rest) >= 8 and not is_file and not metadata_size(rest)


def stated_size(head: bytes) -> int:
    """Bytes that an uncompressed format's header claims for the whole file, or 0 if none."""
    size = {
        b"RIFF": 8 + int.from_bytes(head[4:8], "little"),
        b"RF64": 8 + int.from_bytes(head[20:28], "little"),
        b"riff": int.from_bytes(head[16:24], "little"),
        b"FORM": 8 + int.from_bytes(head[4:8], "big"),
        b"RIFX": 8 + int.from_bytes(head[4:8], "big"),
        b".snd": int.from_bytes(head[4:8], "big") + int.from_bytes(head[8:12], "big"),
    }.get(head[:4], 0)
    return 0 if size in OPEN_SIZES else size
