"""Reading text as people save it."""

import json
import os
import re
from pathlib import Path

from vlbr_torch.errors import VlbrError, naming

MAX_TEXT_BYTES = 256 << 20

_LINE_END = re.compile(r"\r\r?\n|\r")
_ADVICE = "save the file as UTF-8"


def read_text(path: str | Path, any_size: bool = False) -> str:
    """Read UTF-8, UTF-16 or UTF-32, with every line ending as ``\\n``.

    Other encodings are refused, since nothing in a file tells one code page from another.
    ``any_size`` lifts the limit for a file on disk: Common Voice's largest tables are beyond it.
    """
    with naming(path), Path(path).open("rb") as file:
        limit = max(MAX_TEXT_BYTES, os.fstat(file.fileno()).st_size if any_size else 0)
        data = file.read(limit + 1)
    if len(data) > limit:
        raise VlbrError(f"{path}: a text file may hold at most {MAX_TEXT_BYTES >> 20} MB")
    encoding = json.detect_encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = _last_line(error.object[: error.start].decode(encoding, "replace"))
        raise VlbrError(f"{path}, line {line}: not Unicode text; {_ADVICE}") from None
    if "\0" in text:
        line = _last_line(text.partition("\0")[0])
        raise VlbrError(f"{path}, line {line}: not a text file, or not Unicode; {_ADVICE}")
    # Files joined with `cat` keep their byte-order marks; DOS ends a file with Ctrl-Z.
    return _LINE_END.sub("\n", text.replace("\ufeff", "").removesuffix("\x1a"))


def _last_line(text: str) -> int:
    return _LINE_END.sub("\n", text).count("\n") + 1
