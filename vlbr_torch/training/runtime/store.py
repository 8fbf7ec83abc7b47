"""The finished stages in a run's folder: each one's model, and what it left beside that."""

import filecmp
import json
import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from vlbr_torch.errors import VlbrError
from vlbr_torch.io.outputs import atomic_folder, atomic_write
from vlbr_torch.io.storage import Part, save_model
from vlbr_torch.training.runtime.inputs import Inputs

_LEFT = "left"
_MOST_NAMED = 3


class Store:
    """``stages/NAME-KEY`` for each result, and ``inputs/NAME.json`` for each stage's last try."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other runs out of the folder. The lock ends with the process, however that ends."""
        self.folder.mkdir(parents=True, exist_ok=True)
        with (self.folder / ".lock").open("ab") as file:
            try:
                os.lockf(file.fileno(), os.F_TLOCK, 0)
            except (BlockingIOError, PermissionError):
                raise VlbrError(
                    f"{self.folder}: another run is using it; give this one its own name or output"
                ) from None
            except (AttributeError, OSError):  # Windows, or a cluster's file system without locks
                pass
            yield

    def result(self, stage: str, key: str) -> Path:
        """A stage's folder, which exists only when it is complete."""
        return self.folder / "stages" / f"{stage}-{key}"

    def keep(self, result: Path, name: str, parts: dict[str, Part], left: Iterable[str]) -> None:
        """Store a model, and a copy of those files and folders of the run."""
        with atomic_folder(result, force=True) as draft:
            save_model(draft, name, parts)
            for each in left:
                (draft / _LEFT / each).parent.mkdir(parents=True, exist_ok=True)
                copy = shutil.copytree if (self.folder / each).is_dir() else shutil.copyfile
                copy(self.folder / each, draft / _LEFT / each)  # type: ignore[operator]

    def restore(self, result: Path, current: bool) -> None:
        """Put back what a stage left. Its folders stay as they are if the last run was the same."""
        for stored in (result / _LEFT).glob("*"):
            path = self.folder / stored.name
            if stored.is_dir():
                if not (current and path.is_dir()):
                    with atomic_folder(path, force=True, kind="stage") as draft:
                        shutil.copytree(stored, draft, dirs_exist_ok=True)
            elif not (path.is_file() and filecmp.cmp(stored, path, shallow=False)):
                with stored.open("rb") as source, atomic_write(path, force=True) as file:
                    shutil.copyfileobj(source, file)

    def changes(self, stage: str, inputs: Inputs) -> str:
        """What differs from the stage's last `record`, in words; nothing if there is none."""
        try:
            before = json.loads(self._record(stage).read_bytes())
        except (OSError, ValueError):
            return ""
        now = json.loads(json.dumps(inputs, default=str))
        names = [
            key
            for key in now | before
            if (key in now, now.get(key)) != (key in before, before.get(key))
        ]
        more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
        return ", ".join(names[:_MOST_NAMED]) + more

    def record(self, stage: str, inputs: Inputs) -> None:
        """Note what the stage is given this time."""
        with atomic_write(self._record(stage), force=True) as file:
            file.write(json.dumps(inputs, indent=1, default=str).encode())

    def _record(self, stage: str) -> Path:
        return self.folder / "inputs" / f"{stage}.json"
