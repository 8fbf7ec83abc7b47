"""The software tag by which this package knows the audio files that it wrote."""

import struct

SOFTWARE = "vlbr-torch"

_TEXT = SOFTWARE.encode() + b"\0\0"
#: Follows the samples of a WAV, so that they start at byte 44, as simple programs assume.
WAV_TAG = struct.pack("<4sI8sI", b"LIST", 12 + len(_TEXT), b"INFOISFT", len(_TEXT)) + _TEXT
#: An ID3v2.3 tag, to start an MP3. libsndfile writes no software tag in that format.
MP3_TAG = (
    struct.pack(">6sI4sI3x", b"ID3\3\0\0", 11 + len(SOFTWARE), b"TSSE", 1 + len(SOFTWARE))
    + SOFTWARE.encode()
)
