"""The conditions that a recording is sent under: a bit rate, a lossy link, an ablation, a peer."""

import random
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from importlib import metadata
from statistics import median_low

from vlbr_torch.audio.framing import SAMPLE_RATE
from vlbr_torch.bitstream.live import pipe
from vlbr_torch.codec import Codec
from vlbr_torch.errors import VlbrError
from vlbr_torch.evaluation.degraded import DEGRADATIONS
from vlbr_torch.evaluation.peers import is_peer, load_peers
from vlbr_torch.evaluation.spool import Spool
from vlbr_torch.evaluation.system import System, Transmission
from vlbr_torch.io.storage import fingerprint, lasting_name
from vlbr_torch.message import Message
from vlbr_torch.prosody.pitch.contour import as_knots

#: The condition that codes at the model's own bit rate.
DEFAULT = "default"

_UNCODED = "-uncoded"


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
    """Refuse a name that `load_systems` does not know."""
    is_named = condition in (DEFAULT, "live", *_ABLATIONS)
    is_degraded = condition.removesuffix(_UNCODED) in DEGRADATIONS
    has_number = re.fullmatch(r"0*[1-9]\d*|loss(100|\d\d?)", condition)
    if not (is_named or is_degraded or has_number or is_peer(condition)):
        raise VlbrError(f"no condition is named {condition!r}; see --help")


def load_systems(codec: Codec, conditions: Sequence[str], mimi: str | None = None) -> list[System]:
    """A system for each condition, under its name. ``mimi`` is as for `load_peers`."""
    for condition in conditions:
        check_condition(condition)
    systems = {peer.name: peer for peer in load_peers([*filter(is_peer, conditions)], mimi)}
    weights = fingerprint(codec.model.parts)  # the model's own identity leaves out the sender
    model = f"{lasting_name(codec.model)} (weights {weights[:8]})"
    version = metadata.version("vlbr-torch")
    for condition in set(conditions) - set(systems):
        identity = None if condition.endswith(_UNCODED) else weights
        setting = f"{condition} bit/s" if condition.isdecimal() else condition
        description = f"{model}, {setting}, vlbr-torch {version}"
        transmit = partial(_transmit, codec, condition)
        systems[condition] = System(condition, transmit, description, identity)
    return [systems[condition] for condition in conditions]


def _transmit(codec: Codec, condition: str, original: Spool, seed: str) -> Transmission:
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


def _call(codec: Codec, original: Spool, loss: float, seed: str) -> Transmission:
    """Code live, and lose each packet with the chance ``loss``."""
    encoder, decoder, draws = codec.encoder(), codec.decoder(), random.Random(seed)
    encoder.seed = seed.encode()
    packets = [packet for chunk in original.chunks() for packet in encoder.push(chunk)]
    packets += encoder.flush()
    received = [decoder.push(packet) for packet in packets if draws.random() >= loss]
    sent = pipe.opening(codec.model.identity) + b"".join(map(pipe.frame, packets))
    return sent, [*received, decoder.flush()]
