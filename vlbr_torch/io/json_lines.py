"""Manifests with a JSON object for each recording, as NeMo and Hugging Face write them."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from vlbr_torch.errors import VlbrError
from vlbr_torch.io.text import read_text

JSON_SUFFIXES = (".jsonl", ".json", ".ndjson")

#: What may stand between objects: blank lines, or the brackets and commas of one list of them all.
_BETWEEN = re.compile(r"[\s,\[\]]*")


def read_objects(path: str | Path) -> Iterator[tuple[int, dict[str, str]]]:
    """Each object's line, and those of its fields that are texts or numbers, as they are written.

    A field that is an object stands for its ``path``, as Hugging Face's ``audio`` does.
    """
    text = read_text(path, any_size=True)
    decoder = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)
    start, end, line = 0, 0, 1
    while True:
        previous, start = start, _BETWEEN.match(text, end).end()  # type: ignore[union-attr]
        if start == len(text):
            return
        line += text.count("\n", previous, start)
        try:
            fields, end = decoder.raw_decode(text, start)
        except (ValueError, RecursionError):
            fields = None
        if not isinstance(fields, dict):
            raise VlbrError(f"{path}, line {line}: not a whole JSON object")
        yield line, _texts(fields)


def _texts(fields: dict[str, Any]) -> dict[str, str]:
    texts = {}
    for key, value in fields.items():
        if isinstance(value, dict):
            value = value.get("path")
        elif value is None and key == "offset":  # as pandas writes an offset that was left out
            value = ""
        if isinstance(value, str):
            texts[key] = value.strip()
    return texts
