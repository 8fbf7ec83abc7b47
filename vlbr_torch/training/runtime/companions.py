"""The files beside a trained model that let somebody else read it, and train it again."""

import json
from collections.abc import Mapping
from typing import Any

from vlbr_torch.io.storage import Part
from vlbr_torch.phonetics.language import stored_lexicon
from vlbr_torch.phonetics.phones import PhoneSet
from vlbr_torch.training.runtime.files import RunFiles

#: The settings for services, in which a key may have been typed. A model is made to be passed on.
_PRIVATE = ("logger", "callbacks")


def write_companions(files: RunFiles, parts: Mapping[str, Part], config: Mapping[str, Any]) -> None:
    """Write the run's config, and copies of any phones and lexicon, into the model's folder.

    ``config`` is as it is stored, with references in place of values from the environment.
    """
    lines = PhoneSet.of_model(parts).lines() if "phones" in parts else []
    contents = {
        "run-config.json": json.dumps(_without_private(config), indent=1).encode(),
        "phones.txt": "".join(f"{line}\n" for line in lines).encode(),
        "lexicon.txt": stored_lexicon(parts["lexicon"]) if "lexicon" in parts else b"",
    }
    for name, content in contents.items():
        if content:
            files.write(f"model/{name}", content)
        else:
            files.remove(f"model/{name}")


def _without_private(config: Mapping[str, Any]) -> dict[str, Any]:
    shared = {key: value for key, value in config.items() if key not in _PRIVATE}
    if "trainer" in shared:
        shared["trainer"] = _without_private(shared["trainer"])
    return shared
