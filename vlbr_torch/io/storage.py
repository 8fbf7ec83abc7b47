"""Models on disk: ``config.json`` and ``weights.safetensors``."""

import hashlib
import json
import logging
import math
import os
import re
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import safetensors.torch
from torch import Tensor

from vlbr_torch.errors import VlbrError, naming
from vlbr_torch.io.hub import download, is_hub_address
from vlbr_torch.io.outputs import atomic_folder
from vlbr_torch.io.plugins import check_trust

log = logging.getLogger(__name__)

FORMAT = 2
MAX_BYTES = 1 << 30

_CONFIG, _WEIGHTS = "config.json", "weights.safetensors"
#: Words in the names of the parts and tensors of a model in format 1, and what they are now.
STORED = {
    "describer": "encoder",
    "habits": "priors",
    "packet_stir": "packet_pause_codes",
    "stir": "pause_codes",
}
#: Parts that no decoder reads, as are those named ``speak.*``.
_SENDER_ONLY = (
    "features",
    "recognizer",
    "custom_recognizer",
    "encoder",
    "entropy",
    "syllables",
    "rates",
    "lineage",
    "lexicon",
)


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
    """A model as read from disk.

    Attributes:
        name: What it is called.
        identity: 32 bytes, of which its streams carry some.
        parts: Its components, by name.
        earlier: If it was asked for as the newest of its line, the identity of each generation
            before it, by name.
    """

    name: str
    identity: bytes
    parts: dict[str, Part]
    earlier: dict[str, bytes] = field(default_factory=dict)


def bundled(name: str) -> Path:
    """The folder ``conf`` or ``checkpoints``: inside an installed package, beside a checkout's."""
    inside = Path(__file__).parent.parent / name
    return inside if inside.is_dir() else inside.parent.parent / name


def shipped_models() -> dict[str, bytes]:
    """The identity of each shipped model, by name. No weights are read.

    Of the generations ``NAME-1``, ``NAME-2`` and so on, the newest is listed as ``NAME``.
    """
    return {name: _identity(folder) for name, folder in _shipped_folders().items()}


def lasting_name(model: StoredModel) -> str:
    """The name that means this model in every release: ``general-2`` where it is ``general``."""
    folder = _shipped_folders().get(model.name)
    return folder.name if folder and _identity(folder) == model.identity else model.name


def load_model(model: str | os.PathLike[str], trust: Collection[str] = ()) -> StoredModel:
    """Read the shipped model of this name, or else the model in this folder or on the Hub.

    One that names a user's class is refused, unless the class's module is among those in ``trust``.
    """
    if is_hub_address(model):
        return load_model(download(os.fspath(model), (_CONFIG, _WEIGHTS)), trust)
    listed = _shipped_folders()
    shipped: dict[Any, Path] = {folder.name: folder for folder in listed.values()} | listed
    folder = shipped.get(model) or Path(model)
    if Path(model, _CONFIG).is_file() and not folder.samefile(model):
        _warn_of_namesake(Path(model).absolute())
    if not (folder / _CONFIG).is_file():
        names = ", ".join(sorted(shipped)) or "none"
        raise VlbrError(f"{model}: not a shipped model ({names}) or a folder with {_CONFIG}")
    config, weights = _checked_files(folder)
    with naming(folder):
        check_trust(config["parts"], trust)
    parts = {name: Part(settings, {}) for name, settings in config["parts"].items()}
    try:
        for key, tensor in (safetensors.torch.load(weights) | _shared(config, shipped)).items():
            name, _, inner = key.partition("/")
            parts[name].tensors[inner] = tensor
    except (safetensors.SafetensorError, KeyError, TypeError, AttributeError) as error:
        raise VlbrError(f"{folder / _WEIGHTS}: not the weights of this model") from error
    if config["format"] == 1:
        parts = {_renamed(name): _from_format_1(part) for name, part in parts.items()}
    identity = bytes.fromhex(config["identity"])
    if model not in shipped:
        return StoredModel(config["name"], identity, parts)
    earlier = {name: _identity(at) for name, at in listed.items() if name.startswith(f"{model}-")}
    return StoredModel(str(model), identity, parts, earlier)


def model_files(model: str | os.PathLike[str] | None) -> list[Path]:
    """The files that a command with this ``model`` may read: its own, and all shipped models'."""
    folders = [*_shipped_folders().values(), *([Path(model)] if model else [])]
    return [folder / name for folder in folders for name in (_CONFIG, _WEIGHTS)]


def save_model(
    folder: str | os.PathLike[str],
    name: str,
    parts: dict[str, Part],
    force: bool = True,
    base: StoredModel | None = None,
) -> Path | None:
    """Write a model. Other files in the folder, such as a model card, are kept.

    The identity covers only what a decoder reads, so a better sender keeps it. Format 1 took it
    over the sender too: such a model's identity is kept if it is given as the ``base``.

    Returns:
        If the folder held a model of another identity, where that is kept for its streams.
    """
    check_finite(parts)
    settings, weights = _serialize(parts)
    identity = model_identity(parts, base).hex()
    config = {"format": FORMAT, "name": name, "identity": identity, "parts": settings}
    config["checksum"] = _checksum(config, weights)
    return _write(Path(folder), config, weights, force)


def ship_model(source: str | os.PathLike[str], name: str, sharing_with: str) -> None:
    """Copy a model among the shipped ones, without the tensors that one of those has too.

    Its ``coder`` stays whole, so that a parser of its streams needs no other folder.
    """
    model = load_model(source)
    settings, weights = _serialize(model.parts)
    own = safetensors.torch.load(weights)
    other = safetensors.torch.load_file(bundled("checkpoints") / sharing_with / _WEIGHTS)
    in_both = (key for key in own.keys() & other.keys() if not key.startswith("coder/"))
    shared = sorted(key for key in in_both if own[key].equal(other[key]))
    weights = safetensors.torch.save({key: own[key] for key in own.keys() - shared})
    config = {"format": FORMAT, "name": name, "identity": model.identity.hex(), "parts": settings}
    config["shared"] = {sharing_with: shared}
    config["checksum"] = _checksum(config, weights)
    _write(bundled("checkpoints") / name, config, weights, force=False)


def model_identity(parts: dict[str, Part], base: StoredModel | None = None) -> bytes:
    """The identity that `save_model` gives these parts."""
    identity = _decoder_fingerprint(parts)
    is_unchanged = base and _decoder_fingerprint(base.parts) == identity
    return base.identity if base and is_unchanged else bytes.fromhex(identity)


def check_finite(parts: dict[str, Part]) -> None:
    """Refuse weights that have diverged. Minus infinity passes in masks and log probabilities."""
    for name, part in parts.items():
        for key, tensor in part.tensors.items():
            if not tensor.is_floating_point():
                continue
            values = tensor.detach().cpu()
            is_layer = key.rpartition(".")[2] in ("weight", "bias")
            if not (values.isfinite() if is_layer else values < math.inf).all():
                raise VlbrError(f"{name}: {key} is not finite, so the model is not saved")


def fingerprint(parts: dict[str, Part]) -> str:
    """The SHA-256 of these parts' settings and tensors, in hexadecimal."""
    return _checksum(*_serialize(parts))


def _write(folder: Path, config: dict[str, Any], weights: bytes, force: bool) -> Path | None:
    earlier, kept = _intact_model(folder), None
    with atomic_folder(folder, force, is_own=lambda _: earlier is not None) as draft:
        (draft / _CONFIG).write_text(json.dumps(config, indent=1) + "\n", encoding="utf-8")
        (draft / _WEIGHTS).write_bytes(weights)
        if earlier and (identity := earlier[0]["identity"]) != config["identity"]:
            kept = _kept_folder(folder, identity)
            _write(kept, *earlier, force=True)
            log.warning("%s: the model that was there is kept as %s, for its streams", folder, kept)
    return kept


def _intact_model(folder: Path) -> tuple[dict[str, Any], bytes] | None:
    """The config and the weights in a folder, if they are as `save_model` wrote them."""
    try:
        return _checked_files(folder)
    except VlbrError:
        return None


def _kept_folder(folder: Path, identity: str) -> Path:
    """Beside the model's folder, unless that is a place where the user may not want or write it."""
    real, name = folder.resolve(), f"kept-{identity[:8]}"
    if Path.cwd().is_relative_to(real) or not os.access(real.parent, os.W_OK):
        return folder / name
    return folder.with_name(f"{folder.name}.{name}")


def _decoder_fingerprint(parts: dict[str, Part]) -> str:
    read = (name for name in parts if name not in _SENDER_ONLY and not name.startswith("speak."))
    return fingerprint({name: parts[name] for name in read})


def _shared(config: dict[str, Any], shipped: dict[str, Path]) -> dict[str, Tensor]:
    """The tensors that `ship_model` has left in another shipped model."""
    tensors: dict[str, Tensor] = {}
    for name, keys in config.get("shared", {}).items():
        _, weights = _checked_files(shipped[name])
        stored = safetensors.torch.load(weights)
        tensors |= {key: stored[key] for key in keys}
    return tensors


def _checked_files(folder: Path) -> tuple[dict[str, Any], bytes]:
    """A model's config and its weights, which must match their checksum."""
    config, weights = _read_config(folder), _read(folder / _WEIGHTS)
    covered = {key: value for key, value in config.items() if key != "checksum"}
    if _checksum(covered, weights) != config["checksum"]:
        raise VlbrError(f"{folder}: the model is damaged: its files do not match their checksum")
    return config, weights


def _shipped_folders() -> dict[str, Path]:
    folders = {
        path.parent.name: path.parent for path in bundled("checkpoints").glob(f"*/{_CONFIG}")
    }
    numbered = filter(None, (re.fullmatch(r"(.+)-(\d+)", name) for name in folders))
    newest = {match[1]: match[0] for match in sorted(numbered, key=lambda match: int(match[2]))}
    folders |= {line: folders.pop(name) for line, name in newest.items()}
    return dict(sorted(folders.items()))


@cache
def _warn_of_namesake(folder: Path) -> None:
    name = folder.name
    log.warning("%s: this is the shipped model; for the folder here, write ./%s", name, name)


def _identity(folder: Path) -> bytes:
    return bytes.fromhex(_read_config(folder)["identity"])


def _renamed(name: str) -> str:
    return ".".join(STORED.get(word, word) for word in name.split("."))


def _from_format_1(part: Part) -> Part:
    kind = _renamed(str(part.config.get("kind")))
    return Part(part.config | {"kind": kind}, {_renamed(k): v for k, v in part.tensors.items()})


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
