"""Fetching an archive, checking it and unpacking it, so that its folder is whole or absent."""

import hashlib
import http.client
import logging
import sys
import tarfile
import tempfile
import urllib.error
import urllib.request
import zipfile
import zlib
from pathlib import Path
from typing import NamedTuple

from tqdm import tqdm

from vlbr_torch import __version__
from vlbr_torch.errors import VlbrError, describe, some_of, writing
from vlbr_torch.io.outputs import atomic_folder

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
    if sys.version_info < (3, 11, 4):
        raise VlbrError("unpacking an archive safely needs Python 3.11.4 or later")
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
    # Some servers refuse urllib's own name.
    request = urllib.request.Request(url, headers={"User-Agent": f"vlbr-torch/{__version__}"})
    if start:
        request.add_header("Range", f"bytes={start}-")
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
    with atomic_folder(target) as draft, tempfile.TemporaryDirectory(dir=draft) as scratch:
        _extract(file, Path(scratch))
        corpus = Path(scratch, archive.inside)
        if method == "files" and files_digest(corpus) != expected:
            raise _Damaged("its checksum is not that of the release")
        if not corpus.is_dir():
            raise VlbrError(f"{file}: holds no folder {archive.inside}")
        for path in list(corpus.iterdir()):
            path.rename(draft / path.name)
        if "/" in archive.inside:  # LibriSpeech's licence and lists lie beside each part
            target.parent.mkdir(parents=True, exist_ok=True)
            for path in list(corpus.parent.iterdir()):
                if path.is_file() and not (target.parent / path.name).exists():
                    path.rename(target.parent / path.name)


def _extract(file: Path, folder: Path) -> None:
    """Unpack the plain files. No link or device is restored."""
    left_out = []

    def plain_files(member: tarfile.TarInfo, destination: str) -> tarfile.TarInfo | None:
        if member.isfile():
            return tarfile.data_filter(member, destination)
        if not member.isdir():
            left_out.append(member.name)
        return None

    try:
        if ".zip" in file.suffixes:
            with zipfile.ZipFile(file) as zipped:
                zipped.extractall(folder)
        else:
            with tarfile.open(file) as tar:
                tar.extractall(folder, filter=plain_files)
    except tarfile.FilterError as error:
        raise _Damaged(f"{error.tarinfo.name!r} would be unpacked outside its folder") from None
    except (tarfile.TarError, zipfile.BadZipFile, zlib.error, EOFError):
        raise _Damaged("not a whole archive") from None
    if left_out:
        log.warning("%s: not plain files, and left out: %s", file, some_of(left_out))
