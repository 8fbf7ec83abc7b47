"""The conditions that a recording is sent under: a bit rate, a lossy link, an ablation, Codec 2."""

import random
import re
from collections.abc import Callable, Iterable
from dataclasses import replace
from statistics import median_low

from torch import Tensor

from vlbr_torch.audio.framing import SAMPLE_RATE
from vlbr_torch.bitstream.live import pipe
from vlbr_torch.codec import Codec
from vlbr_torch.errors import VlbrError
from vlbr_torch.evaluation.degraded import DEGRADATIONS, from_pcm, run, sox
from vlbr_torch.evaluation.spool import Spool
from vlbr_torch.message import Message
from vlbr_torch.prosody.pitch.contour import as_knots

#: The condition that codes at the model's own bit rate.
DEFAULT = "default"

_CODEC2, _UNCODED = "codec2-", "-uncoded"


def _without_voice(message: Message) -> Message:
    return replace(message, voices=tuple(voice._replace(vector=()) for voice in message.voices))


def _without_pitch(message: Message) -> Message:
    knots = as_knots(message)
    flat = (median_low(knots.values),) * len(knots.values)
    return replace(message, pitch=knots._replace(values=flat))


_ABLATIONS: dict[str, Callable[[Message], Message]] = {
    "no-detail": lambda message: replace(message, detail=()),
    "no-voice": _without_voice,
    "no-pitch": _without_pitch,
    "phones-only": lambda message: _without_pitch(_without_voice(replace(message, detail=()))),
    "hsmm": lambda message: replace(message, detail=(), voices=()),
}


def check_condition(condition: str) -> None:
    """Refuse a name that `transmit` does not know."""
    is_named = condition in (DEFAULT, "live", *_ABLATIONS)
    is_degraded = condition.removesuffix(_UNCODED) in DEGRADATIONS
    has_number = re.fullmatch(rf"0*[1-9]\d*|loss(100|\d\d?)|{_CODEC2}\d\w*", condition)
    if not (is_named or is_degraded or has_number):
        raise VlbrError(f"no condition is named {condition!r}; see --help")


def uses_model(condition: str) -> bool:
    """Whether the codec takes part in a condition."""
    return not (condition.startswith(_CODEC2) or condition.endswith(_UNCODED))


def transmit(
    codec: Codec, original: Spool, condition: str, seed: str = ""
) -> tuple[bytes, Iterable[Tensor]]:
    """The bytes sent for one recording, and the ``(N,)`` blocks received, at 16 kHz.

    ``seed`` decides which packets a lossy link loses.
    """
    check_condition(condition)
    if condition.startswith(_CODEC2):
        mode = condition.removeprefix(_CODEC2)
        stream = run(["c2enc", mode, "-", "-"], sox(original.read(), "rate 8k"))
        return stream, [from_pcm(run(["c2dec", mode, "-", "-"], stream), 8000)]
    if condition.endswith(_UNCODED):
        return b"", [DEGRADATIONS[condition.removesuffix(_UNCODED)](original.read())]
    if condition == "live":
        return _call(codec, original, 0, seed)
    if condition.startswith("loss"):
        return _call(codec, original, int(condition.removeprefix("loss")) / 100, seed)

    if condition in DEGRADATIONS:
        stream = codec.encode(DEGRADATIONS[condition](original.read()), SAMPLE_RATE)
    else:
        bitrate = int(condition) if condition.isdecimal() else None
        stream = codec.encode_blocks(original.chunks(), bitrate)
    if condition in _ABLATIONS:
        stream = codec.pack(_ABLATIONS[condition](codec.unpack(stream)))
    return stream, codec.decode_blocks(stream)


def _call(codec: Codec, original: Spool, loss: float, seed: str) -> tuple[bytes, list[Tensor]]:
    """Code live, and lose each packet with the chance ``loss``."""
    encoder, decoder, draws = codec.encoder(), codec.decoder(), random.Random(seed)
    encoder.seed = seed.encode()
    packets = [packet for chunk in original.chunks() for packet in encoder.push(chunk)]
    packets += encoder.flush()
    received = [decoder.push(packet) for packet in packets if draws.random() >= loss]
    sent = pipe.opening(codec.model.identity) + b"".join(map(pipe.frame, packets))
    return sent, [*received, decoder.flush()]
