"""Reading text as people save it."""

import codecs
import logging
import os
import re
from pathlib import Path

from vlbr_torch.errors import VlbrError, naming

log = logging.getLogger(__name__)

MAX_TEXT_BYTES = 256 << 20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# A code page that yields what English or Chinese text does not hold is the wrong one.
_NOT_ENGLISH = re.compile(
    r"[^\x00-\x7f\xa0£€°©…–—‘’“”à-öø-ÿßœÀÂÄ-ËÎÏÑÖØÛÜ]|[a-zA-Z][‘“]|[a-z][À-Ü]|[À-ÿ]{3}"
)
_NOT_CHINESE = re.compile(r"[^\x00-\x7f·\u2014-\u2026\u3000-\u9fff\uff00-\uffef]")
_CODE_PAGES = (("cp1252", _NOT_ENGLISH), ("mac-roman", _NOT_ENGLISH), ("gb2312", _NOT_CHINESE))


def read_text(path: str | Path, any_size: bool = False) -> str:
    """Read UTF-8, UTF-16, UTF-32 or a common code page, with every line ending as ``\\n``.

    ``any_size`` lifts the limit for a file on disk: Common Voice's largest tables are beyond it.
    """
    with naming(path), Path(path).open("rb") as file:
        limit = max(MAX_TEXT_BYTES, os.fstat(file.fileno()).st_size if any_size else 0)
        data = file.read(limit + 1)
    if len(data) > limit:
        raise VlbrError(f"{path}: a text file may hold at most {MAX_TEXT_BYTES >> 20} MB")
    text = _decode(data, path)
    if "\0" in text:
        raise VlbrError(f"{path}: not a text file")
    # Files joined with `cat` keep their byte-order marks; DOS ends a file with Ctrl-Z.
    return re.sub(r"\r+\n|\r", "\n", text.replace("\ufeff", "").removesuffix("\x1a"))


def _decode(data: bytes, path: str | Path) -> str:
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    even, odd = data[0::2].count(0), data[1::2].count(0)
    if marked is None and max(even, odd) > len(data) // 4:
        marked = "utf-16-be" if even > odd else "utf-16-le"
    encoding = marked or "utf-8"
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
    for code_page, implausible in () if marked else _CODE_PAGES:
        text = data.decode(code_page, "replace")
        if not implausible.search(text):
            log.warning("%s, line %d: not UTF-8; read as %s", path, line, code_page)
            return text
    raise VlbrError(f"{path}, line {line}: unknown text encoding; save the file as UTF-8")
