"""The report as one HTML file, with its sounds, pictures, style and script inside it."""

import base64
import hashlib
import io
import json
from collections.abc import Iterable, Mapping, Sequence
from importlib import resources
from string import Template
from typing import Any

import soundfile
import torch
from torch import Tensor

from vlbr_torch.audio.framing import SAMPLE_RATE
from vlbr_torch.evaluation.report.picture import LONGEST, draw_spectrograms
from vlbr_torch.evaluation.scoring import ORIGINAL
from vlbr_torch.message import Message


def prepare_example(
    index: int, sounds: Sequence[Iterable[Tensor]], message: Message
) -> dict[str, Any]:
    """The sounds and picture of file ``index``.

    Each sound is ``(N,)`` blocks at 16 kHz. The original comes first, and then the codec.
    """
    waveforms = [_opening(blocks) for blocks in sounds]
    original, decoded, *_ = waveforms
    picture = draw_spectrograms(original, decoded, message, "jpeg")
    return {
        "file": index,
        "cut_at": LONGEST if message.seconds > LONGEST else None,
        "picture": f"data:image/jpeg;base64,{_base64(picture)}",
        "sounds": [_sound(waveform) for waveform in waveforms],
    }


def render_page(report: Mapping[str, Any], examples: Sequence[Mapping[str, Any]]) -> str:
    """The page for a report and its examples.

    The user's text travels only as JSON, which the script inserts as text. The page's policy lets
    that one script run, and lets nothing be fetched.
    """
    folder = resources.files("vlbr_torch.evaluation.report") / "assets"
    template, style, *scripts = (
        (folder / name).read_text("utf-8")
        for name in ("report.html", "report.css", "report.js", "listening.js")
    )
    script = "\n".join(scripts)
    systems = [ORIGINAL, *report["measures"]]
    # A list keeps the order of the systems, which an object loses if a name is a number.
    data = json.dumps({"report": report, "systems": systems, "examples": examples})
    return Template(template).substitute(
        style=style,
        script=script,
        digest=_base64(hashlib.sha256(script.encode()).digest()),
        data=data.replace("<", "\\u003c"),
    )


def _opening(blocks: Iterable[Tensor]) -> Tensor:
    """As much of a sound as the page carries. The rest is not read."""
    opening = torch.zeros(0)
    for block in blocks:
        opening = torch.cat([opening, block])
        if len(opening) >= LONGEST * SAMPLE_RATE:
            break
    return opening[: LONGEST * SAMPLE_RATE]


def _sound(waveform: Tensor) -> str:
    file = io.BytesIO()
    samples = waveform.clamp(-1, 1).cpu().numpy()
    soundfile.write(file, samples, SAMPLE_RATE, "PCM_16", format="FLAC")
    return f"data:audio/flac;base64,{_base64(file.getvalue())}"


def _base64(data: bytes) -> str:
    return base64.b64encode(data).decode()
