"""The finished stages in a run's folder: each one's model, and what it left beside that."""

import json
import shutil
from collections.abc import Iterable, Sequence
from pathlib import Path

from vlbr_torch.errors import VlbrError
from vlbr_torch.io.outputs import atomic_folder, file_digest, recorded_digests
from vlbr_torch.io.storage import Part, save_model
from vlbr_torch.training.runtime.files import RunFiles
from vlbr_torch.training.runtime.inputs import Inputs, digest

_LEFT, _KIND = "left", "stage"
_MOST_NAMED = 3


class Store:
    """``stages/NAME-KEY`` for each result, and ``inputs/NAME.json`` for each stage's last try."""

    def __init__(self, files: RunFiles) -> None:
        self.folder, self._files = files.folder, files

    def result(self, stage: str, key: str) -> Path:
        """A stage's folder, which exists only when it is complete."""
        return self.folder / "stages" / f"{stage}-{key}"

    def keep(self, result: Path, name: str, parts: dict[str, Part], left: Iterable[str]) -> None:
        """Store a model, and a copy of those files of the run."""
        with atomic_folder(result, force=True, kind=_KIND) as draft:
            save_model(draft, name, parts)
            for file in left:
                (draft / _LEFT / file).parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(self.folder / file, draft / _LEFT / file)

    def restore(self, result: Path, leaves: Sequence[str]) -> None:
        """Put back what a finished stage left."""
        for name, expected in recorded_digests(result, _KIND).items():
            if not (result / name).is_file() or file_digest(result / name) != expected:
                raise VlbrError(
                    f"{result / name}: missing, cut off or edited; "
                    f"copy it again, or delete {result} to do that stage again"
                )
        self._files.restore(result / _LEFT, leaves)

    def changes(self, stage: str, inputs: Inputs) -> str:
        """What differs from the stage's last `record`, in words; nothing if there is none."""
        if not (recorded := self._files.read(f"inputs/{stage}.json")):
            return ""
        before, now = json.loads(recorded), _digests(inputs)
        names = [key for key in now | before if now.get(key) != before.get(key)]
        more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
        return ", ".join(names[:_MOST_NAMED]) + more

    def record(self, stage: str, inputs: Inputs) -> None:
        """Note what the stage is given this time."""
        text = json.dumps(_digests(inputs), indent=1, sort_keys=True)
        self._files.write(f"inputs/{stage}.json", text.encode())


def _digests(inputs: Inputs) -> dict[str, str]:
    """No value is stored as it is, since it may be a key from the environment."""
    return {name: digest(value) for name, value in inputs.items()}
