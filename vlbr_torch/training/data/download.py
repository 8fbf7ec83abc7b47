"""Fetching an archive, checking it and unpacking it, so that its folder is whole or absent."""

import hashlib
import http.client
import logging
import shutil
import tarfile
import urllib.error
import urllib.request
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path, PureWindowsPath
from typing import IO, NamedTuple

from tqdm import tqdm

from vlbr_torch.errors import VlbrError, describe, some_of, writing
from vlbr_torch.io.outputs import atomic_folder, atomic_write

log = logging.getLogger(__name__)

_CHUNK = 1 << 16
_TIMEOUT_SECONDS = 60
_PARTIAL_CONTENT, _NOTHING_LEFT = 206, 416


class Archive(NamedTuple):
    """A corpus, or a part of one, as its home serves it.

    Attributes:
        url: Of a tar or zip file.
        checksum: ``sha256:`` or ``md5:`` and the file's digest, or ``files:`` and `files_digest`.
        inside: The corpus's folder in the archive.
        folder: What that folder is to be called.
    """

    url: str
    checksum: str
    inside: str
    folder: str


def install(archive: Archive, root: Path) -> None:
    """Make ``root / archive.folder``, from a copy of the archive in ``root`` if there is one."""
    name = archive.url.rpartition("/")[2]
    supplied, partial = root / name, root / f"{name}.part"
    file = supplied if supplied.is_file() else partial
    if file == partial:
        _download(archive.url, partial)
    try:
        _unpack(file, archive, root / archive.folder)
    except _Damaged as error:
        if file == supplied:
            raise VlbrError(f"{file}: {error}; remove it, and run the command again") from None
        partial.unlink()
        raise VlbrError(f"{archive.url}: {error}; the download has been removed") from None
    partial.unlink(missing_ok=True)


def files_digest(folder: Path) -> str:
    """SHA-256 of a line for each file, in order: its Git object name, a tab and its path.

    GitHub packs a commit anew on request, so only what is in the archive stays the same.
    """
    paths = {path.relative_to(folder).as_posix(): path for path in folder.rglob("*")}
    digest = hashlib.sha256()
    for name in sorted(name for name, path in paths.items() if path.is_file()):
        data = paths[name].read_bytes()
        blob = hashlib.sha1(b"blob %d\0" % len(data) + data).hexdigest()
        digest.update(f"{blob}\t{name}\n".encode())
    return digest.hexdigest()


class _Damaged(Exception):
    """The archive is not the one that was released."""


def _download(url: str, partial: Path) -> None:
    """Go on from the end of ``partial``, again and again while each attempt adds to it."""
    while True:
        before = partial.stat().st_size if partial.exists() else 0
        try:
            return _append(url, partial, before)
        except urllib.error.HTTPError as error:
            if error.code == _NOTHING_LEFT and before:
                return None
            cause = f"the server answers {error.code}, {error.reason}"
        except (OSError, http.client.HTTPException) as error:
            reason = error.reason if isinstance(error, urllib.error.URLError) else error
            cause = describe(reason) if isinstance(reason, OSError) else "the transfer broke off"
        kept = partial.stat().st_size if partial.exists() else 0
        if kept <= before:
            advice = "run the command again to go on" if kept else "try later, or use --mirror"
            raise VlbrError(f"{url}: cannot download: {cause}; {advice}")


def _append(url: str, partial: Path, start: int) -> None:
    request = urllib.request.Request(url, headers={"Range": f"bytes={start}-"} if start else {})
    with urllib.request.urlopen(request, timeout=_TIMEOUT_SECONDS) as response:
        start = start if response.status == _PARTIAL_CONTENT else 0
        total = response.length and start + response.length
        with writing(partial):
            partial.parent.mkdir(parents=True, exist_ok=True)
            file = partial.open("ab" if start else "wb")
        bar = tqdm(
            None, partial.stem, total, initial=start, unit="B", unit_scale=True, disable=None
        )
        with file, bar:
            while data := response.read(_CHUNK):
                with writing(partial):
                    file.write(data)
                    file.flush()
                bar.update(len(data))
        if response.length:
            raise http.client.IncompleteRead(b"", response.length)


def _unpack(file: Path, archive: Archive, target: Path) -> None:
    method, _, expected = archive.checksum.partition(":")
    if method != "files":
        with file.open("rb") as packed:
            if hashlib.file_digest(packed, method).hexdigest() != expected:
                raise _Damaged("its checksum is not that of the release")
    inside, notices = tuple(archive.inside.split("/")), {}
    with atomic_folder(target) as draft:
        try:
            for parts, stream in _members(file):
                if parts[: len(inside)] == inside:
                    path = draft.joinpath(*parts[len(inside) :])
                    path.parent.mkdir(parents=True, exist_ok=True)
                    with path.open("wb") as copy:
                        shutil.copyfileobj(stream, copy)
                elif inside[1:] and parts[:-1] == inside[:-1]:  # LibriSpeech's licence and lists
                    notices[target.parent / parts[-1]] = stream.read()
        except (tarfile.TarError, zipfile.BadZipFile, zlib.error, EOFError):
            raise _Damaged("not a whole archive") from None
        if method == "files" and files_digest(draft) != expected:
            raise _Damaged("its checksum is not that of the release")
        if not any(draft.iterdir()):
            raise VlbrError(f"{file}: holds no folder {archive.inside}")
        for path, data in notices.items():
            if not path.exists():
                with atomic_write(path) as notice:
                    notice.write(data)


def _members(file: Path) -> Iterator[tuple[tuple[str, ...], IO[bytes]]]:
    """The path and the contents of each plain file. No link, device or permission is restored."""
    if zipfile.is_zipfile(file) and ".zip" in file.suffixes:
        with zipfile.ZipFile(file) as zipped:
            for entry in zipped.infolist():
                if not entry.is_dir():
                    with zipped.open(entry) as stream:
                        yield _parts(entry.filename), stream
        return
    others = []
    with tarfile.open(file) as tar:
        for member in tar:
            if member.isfile() and (contents := tar.extractfile(member)):
                yield _parts(member.name), contents
            elif not member.isdir():
                others.append(member.name)
    if others:
        log.warning("%s: not plain files, and left out: %s", file, some_of(others))


def _parts(name: str) -> tuple[str, ...]:
    path = PureWindowsPath(name)  # which knows both slashes, and drives
    if path.anchor or ".." in path.parts:
        raise _Damaged(f"{name!r} would be unpacked outside its folder")
    return path.parts
