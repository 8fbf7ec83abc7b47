"""The report and the listeners' page: each one HTML file, with all that it needs inside it."""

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

_TEST_SCRIPTS = ("trials.js", "answers.js", "listening.js")


def prepare_example(
    index: int, sounds: Sequence[Iterable[Tensor]], message: Message, system: str
) -> dict[str, Any]:
    """The sounds and picture of file ``index``.

    Each sound is ``(N,)`` blocks at 16 kHz. The original comes first, and then ``system``.
    """
    waveforms = [_opening(blocks) for blocks in sounds]
    original, decoded, *_ = waveforms
    picture = draw_spectrograms(original, decoded, message, "jpeg", system)
    return {
        "file": index,
        "cut_at": LONGEST if message.seconds > LONGEST else None,
        "picture": f"data:image/jpeg;base64,{_base64(picture)}",
        "sounds": [_sound(waveform) for waveform in waveforms],
    }


def render_report(
    report: Mapping[str, Any],
    examples: Sequence[Mapping[str, Any]],
    trials: int,
    curve: bytes | None,
) -> str:
    """The page of results, examples and tests. ``curve`` is a PNG."""
    data = _test_data(report, examples, trials)
    data |= {"report": report, "curve": curve and f"data:image/png;base64,{_base64(curve)}"}
    body = Template(_asset("report.html")).substitute(tests=_asset("listening.html"))
    return _render("vlbr evaluation", body, ["common.js", "report.js", *_TEST_SCRIPTS], data)


def render_listening(
    report: Mapping[str, Any], examples: Sequence[Mapping[str, Any]], trials: int
) -> str:
    """The page of the tests alone. It holds no figure, transcript or picture."""
    sounds = [{key: example[key] for key in ("file", "sounds")} for example in examples]
    body = f"<header><h1>Listening test</h1></header>\n<main>\n{_asset('listening.html')}</main>"
    data = _test_data(report, sounds, trials)
    return _render("Listening test", body, ["common.js", *_TEST_SCRIPTS], data)


def _test_data(
    report: Mapping[str, Any], examples: Sequence[Mapping[str, Any]], trials: int
) -> dict[str, Any]:
    return {
        "reportId": report["id"],
        # A list keeps the order of the systems, which an object loses if a name is a number.
        "systems": [ORIGINAL, *report["systems"]],
        "descriptions": ["", *(system["description"] for system in report["systems"].values())],
        "examples": [
            {**example, "name": report["files"][example["file"]]["name"]} for example in examples
        ],
        "mostTrials": trials,
    }


def _render(title: str, body: str, scripts: Sequence[str], data: Mapping[str, Any]) -> str:
    """The user's text travels only as JSON, which the script inserts as text.

    The page's policy lets that one script run, and lets nothing be fetched.
    """
    script = "\n".join(map(_asset, scripts))
    return Template(_asset("page.html")).substitute(
        title=title,
        body=body,
        style=_asset("page.css"),
        script=script,
        digest=_base64(hashlib.sha256(script.encode()).digest()),
        data=json.dumps(data).replace("<", "\\u003c"),
    )


def _asset(name: str) -> str:
    return (resources.files("vlbr_torch.evaluation.report") / "assets" / name).read_text("utf-8")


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
