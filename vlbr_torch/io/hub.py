"""Models on the Hugging Face Hub, named ``hf://USER/NAME`` or ``hf://USER/NAME@REVISION``."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from vlbr_torch.errors import VlbrError
from vlbr_torch.io.extras import first_sentence, import_extra

# A `Path` keeps only one of the two slashes.
_ADDRESS = re.compile(r"hf://?(?P<repository>[\w.-]+/[\w.-]+)(@(?P<revision>\w[\w./-]*?))?/?")


def is_hub_address(model: str | os.PathLike[str]) -> bool:
    """Whether a model is asked for from the Hub."""
    return os.fspath(model).startswith("hf:/")


def download(address: str, names: Sequence[str]) -> Path:
    """Fetch these files, and no others, into the Hub's cache. Returns the folder that has them."""
    match = _ADDRESS.fullmatch(address)
    if not match:
        raise VlbrError(f"{address}: expected hf://USER/NAME or hf://USER/NAME@REVISION")
    hub = import_extra("huggingface_hub", "hub", address)
    for name in names:
        try:
            path = hub.hf_hub_download(match["repository"], name, revision=match["revision"])
        except Exception as error:  # the library and its HTTP client each have their own kinds
            raise VlbrError(f"{address}: cannot fetch {name}: {first_sentence(error)}") from error
    return Path(path).parent
