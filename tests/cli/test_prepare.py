"""Every download here is from a server that the test itself runs."""

import hashlib
import io
import random
import shutil
import subprocess
import tarfile
import threading
import zipfile
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pytest
import soundfile

from vlbr_torch.cli.main import main
from vlbr_torch.errors import VlbrError
from vlbr_torch.io.folders import walk
from vlbr_torch.training.data.corpora import read_corpus
from vlbr_torch.training.data.download import files_digest
from vlbr_torch.training.data.releases import RELEASES, find_release

NAME = "librispeech-dev-clean"


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server, asked = self.server, self.headers.get("Range")
        server.requests.append((self.path, asked))
        if not self.headers["User-Agent"].startswith("vlbr-torch/"):
            return self.send_error(403)
        start = int(asked[6:-1]) if asked and server.resumes else 0
        if server.data is None or start >= len(server.data):
            return self.send_error(404 if server.data is None else 416)
        self.send_response(206 if start else 200)
        self.send_header("Content-Length", str(len(server.data) - start))
        self.end_headers()
        self.wfile.write(server.data[start:][: server.limits.pop(0) if server.limits else None])

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests, server.limits, server.resumes, server.data = [], [], True, None
        threading.Thread(target=server.serve_forever, args=(0.005,)).start()
        yield server
        server.shutdown()


@pytest.fixture
def release(server, monkeypatch):
    """Serve some bytes, as the release of a corpus."""

    def serve(data, name=NAME, checksum=None):
        server.data, checksum = data, checksum or "sha256:" + hashlib.sha256(data).hexdigest()
        archive = RELEASES[name].archives[0]._replace(checksum=checksum)
        monkeypatch.setitem(RELEASES, name, RELEASES[name]._replace(archives=(archive,)))

    return serve


@pytest.fixture
def prepare(server, tmp_path, capsys):
    def run(name=NAME):
        mirror = f"http://127.0.0.1:{server.server_port}/"
        status = main(["prepare", name, str(tmp_path / "data"), "--mirror", mirror])
        return status, *capsys.readouterr()

    return run


def packed(files):
    """A value is a file's bytes, or the target of a link."""
    with tarfile.open(fileobj=(memory := io.BytesIO()), mode="w:gz") as tar:
        for name, data in files.items():
            member = tarfile.TarInfo(name)
            if isinstance(data, str):
                member.type, member.linkname, data = tarfile.SYMTYPE, data, b""
            member.size = len(data)
            tar.addfile(member, io.BytesIO(data))
    return memory.getvalue()


def librispeech():
    soundfile.write(flac := io.BytesIO(), np.zeros(800), 16000, format="FLAC")
    return packed(
        {
            "LibriSpeech/LICENSE.TXT": random.Random(0).randbytes(3000),
            "LibriSpeech/dev-clean/84/121/84-121-0000.flac": flac.getvalue(),
            "./LibriSpeech/dev-clean/84/121/84-121.trans.txt": b"84-121-0000 GO\n",
        }
    )


def names(folder):
    return sorted(path.name for path in folder.rglob("*") if path.is_file())


def test_a_corpus_is_fetched_once_and_can_be_trained_on(tmp_path, server, release, prepare):
    release(librispeech())
    status, output, errors = prepare()
    assert (status, errors) == (0, "") and "CC BY 4.0" in output
    assert [each.text for each in read_corpus(tmp_path / "data/LibriSpeech/dev-clean")] == ["GO"]
    assert names(tmp_path) == ["84-121-0000.flac", "84-121.trans.txt", "LICENSE.TXT"]
    assert "exists already" in prepare()[1]
    assert server.requests == [("/dev-clean.tar.gz", None)]


@pytest.mark.parametrize("resumes", [True, False])
def test_a_broken_transfer_goes_on_at_once_or_next_time(
    tmp_path, server, release, prepare, resumes
):
    release(librispeech())
    server.limits, server.resumes = [1000, 0], resumes
    status, _, errors = prepare()
    assert status == 1 and errors.count("\n") == 1 and "broke off" in errors
    assert names(tmp_path) == ["dev-clean.tar.gz.part"]
    assert prepare()[0] == 0 and len(names(tmp_path)) == 3
    asked = [asked for _, asked in server.requests]
    assert asked == [None, "bytes=1000-", "bytes=1000-" if resumes else None]


@pytest.mark.parametrize("name", ["dev-clean.tar.gz", "dev-clean.tar.gz.part"])
def test_an_archive_that_is_there_is_used_and_only_ours_is_removed(
    tmp_path, server, release, prepare, name
):
    release(librispeech())
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / name).write_bytes(server.data)
    assert prepare()[0] == 0
    assert (name in names(tmp_path)) == (not server.requests) == name.endswith(".gz")


@pytest.mark.parametrize(
    ("data", "checksum", "cause"),
    [
        (None, "md5:0", "answers 404"),
        (librispeech(), "md5:0", "checksum"),
        (librispeech(), "files:0", "checksum"),
        (librispeech()[:-200], None, "not a whole archive"),
        (b"<html>Sign in</html>", "files:0", "not a whole archive"),
        (packed({"LibriSpeech/dev-clean/../../../out": b"x"}), None, "outside its folder"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_failure_is_one_line_and_leaves_no_file(
    tmp_path, release, prepare, data, checksum, cause
):
    release(data, checksum=checksum)
    status, _, errors = prepare()
    assert status == 1 and errors.count("\n") == 1 and cause in errors
    assert not names(tmp_path)


def test_a_link_in_an_archive_is_not_followed(tmp_path, release, prepare):
    inside = "LibriSpeech/dev-clean"
    release(packed({f"{inside}/up": str(tmp_path), f"{inside}/up/file": b"x"}))
    assert "left out" in prepare()[2]
    assert list(walk(tmp_path)) == [tmp_path / "data" / inside / "up/file"]


def test_a_zip_from_github_gets_a_plain_name(tmp_path, release, prepare):
    with zipfile.ZipFile(memory := io.BytesIO(), "w") as file:
        file.writestr(RELEASES["esc-50"].archives[0].inside + "/audio/a.wav", "x")
    release(memory.getvalue(), "esc-50")
    assert prepare("ESC50")[0] == 0
    assert list(walk(tmp_path)) == [tmp_path / "data/ESC-50/audio/a.wav"]


@pytest.mark.skipif(not shutil.which("git"), reason="needs git")
def test_the_digest_of_files_is_over_gits_object_names(tmp_path):
    (tmp_path / "a b").mkdir()
    (tmp_path / "a b/c").write_text("one")
    blob = subprocess.check_output(["git", "hash-object", "a b/c"], cwd=tmp_path).strip()
    assert files_digest(tmp_path) == hashlib.sha256(blob + b"\ta b/c\n").hexdigest()


def test_addresses_and_checksums_are_torchaudios():
    from torchaudio.datasets import cmuarctic, librispeech

    ours = {
        archive.url.partition(":")[2]: archive.checksum
        for each in RELEASES.values()
        for archive in each.archives
    }
    for url, digest in (librispeech._CHECKSUMS | cmuarctic._CHECKSUMS).items():
        assert ours[url.partition(":")[2]] == f"sha256:{digest}"


def test_names():
    assert find_release("LibriSpeech/dev_clean") is find_release("dev-clean") is RELEASES[NAME]
    assert find_release("cmu-arctic-slt") is find_release("slt") is RELEASES["arctic-slt"]
    for name, advice in [
        ("common-voice", "datacollective.mozillafoundation.org"),
        ("arctic", "arctic-bdl, arctic-clb"),
        ("speachocean762", "choose from speechocean762"),
        ("", "--help"),
    ]:
        with pytest.raises(VlbrError, match=advice):
            find_release(name)
