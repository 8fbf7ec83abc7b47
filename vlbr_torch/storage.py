"""Models on disk: ``config.json`` and ``weights.safetensors``, so that loading runs no code."""

import hashlib
import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import safetensors.torch
from torch import Tensor

from vlbr_torch.errors import VlbrError
from vlbr_torch.files import atomic_folder

FORMAT = 1
MAX_BYTES = 1 << 30

_CONFIG, _WEIGHTS = "config.json", "weights.safetensors"


@dataclass(frozen=True)
class Part:
    """One component of a model: JSON settings, among them its ``kind``, and named tensors."""

    config: dict[str, Any]
    tensors: dict[str, Tensor]

    def options(self, kind: str) -> dict[str, Any]:
        """The settings other than the kind, which must be ``kind``."""
        if self.config.get("kind") != kind:
            raise VlbrError(f"expected a part of kind {kind!r}, not {self.config.get('kind')!r}")
        return {key: value for key, value in self.config.items() if key != "kind"}


@dataclass(frozen=True)
class StoredModel:
    """A model as read from disk. Streams carry some bits of its 32-byte ``identity``."""

    name: str
    identity: bytes
    parts: dict[str, Part]


def bundled(name: str) -> Path:
    """The folder ``conf`` or ``checkpoints``: inside an installed package, beside a checkout's."""
    inside = Path(__file__).parent / name
    return inside if inside.is_dir() else inside.parent.parent / name


def shipped_models() -> dict[str, bytes]:
    """The identity of each shipped model, by name. No weights are read."""
    folders = sorted(path.parent for path in bundled("checkpoints").glob(f"*/{_CONFIG}"))
    return {folder.name: bytes.fromhex(_read_config(folder)["identity"]) for folder in folders}


def load_model(model: str | os.PathLike[str]) -> StoredModel:
    """Read the shipped model of this name, or else the model in this folder."""
    shipped = shipped_models()
    folder = bundled("checkpoints") / model if model in shipped else Path(model)
    if not (folder / _CONFIG).is_file():
        names = ", ".join(shipped) or "none"
        raise VlbrError(f"{model}: not a shipped model ({names}) or a folder with {_CONFIG}")
    config = _read_config(folder)
    weights = _read(folder / _WEIGHTS)
    stated = config.pop("checksum")
    if _checksum(config, weights) != stated:
        raise VlbrError(f"{folder}: the model is damaged: its files do not match their checksum")
    parts = {name: Part(settings, {}) for name, settings in config["parts"].items()}
    try:
        for key, tensor in safetensors.torch.load(weights).items():
            name, _, inner = key.partition("/")
            parts[name].tensors[inner] = tensor
    except (safetensors.SafetensorError, KeyError) as error:
        raise VlbrError(f"{folder / _WEIGHTS}: not the weights of this model") from error
    return StoredModel(config["name"], bytes.fromhex(config["identity"]), parts)


def save_model(
    folder: str | os.PathLike[str], name: str, parts: dict[str, Part], force: bool = True
) -> None:
    """Write a model. Other files in the folder, such as a model card, are kept.

    The identity covers every part but those named ``speak.*``, which no stream depends on.
    """
    settings, weights = _serialize(parts)
    coding = {key: part for key, part in parts.items() if not key.startswith("speak.")}
    config = {"format": FORMAT, "name": name, "identity": fingerprint(coding), "parts": settings}
    config["checksum"] = _checksum(config, weights)
    with atomic_folder(Path(folder), force=force) as temporary:
        (temporary / _CONFIG).write_text(json.dumps(config, indent=1) + "\n", encoding="utf-8")
        (temporary / _WEIGHTS).write_bytes(weights)


def fingerprint(parts: dict[str, Part]) -> str:
    """The SHA-256 of these parts' settings and tensors, in hexadecimal."""
    return _checksum(*_serialize(parts))


def _serialize(parts: dict[str, Part]) -> tuple[dict[str, Any], bytes]:
    tensors = {
        f"{name}/{key}": tensor.detach().cpu().contiguous().clone()
        for name, part in parts.items()
        for key, tensor in part.tensors.items()
    }
    settings = json.loads(json.dumps({name: part.config for name, part in parts.items()}))
    return settings, safetensors.torch.save(tensors)


def _checksum(settings: dict[str, Any], weights: bytes) -> str:
    digest = hashlib.sha256(json.dumps(settings, sort_keys=True).encode())
    digest.update(weights)
    return digest.hexdigest()


def _read(path: Path) -> bytes:
    try:
        if path.stat().st_size > MAX_BYTES:
            raise VlbrError(f"{path}: larger than the 1 GiB allowed for a model")
        return path.read_bytes()
    except OSError as error:
        raise VlbrError(f"{path}: {error.strerror}") from error


def _read_config(folder: Path) -> dict[str, Any]:
    path = folder / _CONFIG
    text = _read(path)
    try:
        config = json.loads(text)
        newer = config["format"] > FORMAT
        valid = newer or (
            len(bytes.fromhex(config["identity"])) == 32
            and isinstance(config["name"], str)
            and isinstance(config["checksum"], str)
            and all(isinstance(part, dict) for part in config["parts"].values())
        )
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
        newer = valid = False
    if not valid:
        raise VlbrError(f"{path}: not the config of a vlbr-torch model")
    if newer:
        raise VlbrError(f"{path}: model format {config['format']} needs a newer vlbr-torch")
    return dict(config)
