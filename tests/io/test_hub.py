"""``hf://USER/NAME``, through the real client, from a Hub that the test serves."""

import hashlib
import shutil
import sys
import threading
from functools import partial
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from types import SimpleNamespace

import pytest

from vlbr_torch import Codec, VlbrError
from vlbr_torch.audio.files import read_audio, write_wav
from vlbr_torch.cli.main import main
from vlbr_torch.io.storage import Part, load_model, save_model


@pytest.fixture
def hub(tmp_path, tiny_model, monkeypatch):
    """``hub.root / USER/NAME/resolve/REVISION`` is a model. ``ann/tiny`` is there already."""
    library = pytest.importorskip("huggingface_hub")
    constants = pytest.importorskip("huggingface_hub.constants")
    downloads = pytest.importorskip("huggingface_hub.file_download")
    root, fetched = tmp_path / "hub", []
    shutil.copytree(tiny_model, root / "ann/tiny/resolve/main")

    class Handler(BaseHTTPRequestHandler):
        def do_HEAD(self):
            path = root / self.path.lstrip("/")
            body = path.read_bytes() if path.is_file() else b""
            self.send_response(200 if body else 404)
            if body:
                commit = hashlib.sha1(path.with_name("config.json").read_bytes()).hexdigest()
                self.send_header("X-Repo-Commit", commit)
                self.send_header("ETag", hashlib.sha256(body).hexdigest())
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            return body

        def do_GET(self):
            if body := self.do_HEAD():
                fetched.append(Path(self.path).name)
                self.wfile.write(body)

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        # The client reads HF_ENDPOINT and HF_HOME only as it is imported.
        endpoint = f"http://127.0.0.1:{server.server_port}"
        template = constants.HUGGINGFACE_CO_URL_TEMPLATE.replace(constants.ENDPOINT, endpoint)
        monkeypatch.setattr(constants, "HUGGINGFACE_CO_URL_TEMPLATE", template)
        monkeypatch.setattr(downloads, "HUGGINGFACE_CO_URL_TEMPLATE", template, raising=False)
        monkeypatch.setattr(constants, "ENDPOINT", endpoint)
        monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)
        local = partial(library.hf_hub_download, cache_dir=tmp_path / "cache", token=False)
        monkeypatch.setattr(library, "hf_hub_download", local)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        assert library.hf_hub_url("ann/tiny", "config.json").startswith(endpoint)
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield SimpleNamespace(root=root, fetched=fetched, constants=constants)
        server.shutdown()


def test_both_ends_share_a_model_that_is_fetched_once(hub, tiny_model, speech, tmp_path):
    write_wav(tmp_path / "a.wav", speech[8000:12000])
    for command, source, target in (("encode", "a.wav", "a.vlbr"), ("decode", "a.vlbr", "b.wav")):
        paths = [str(tmp_path / source), str(tmp_path / target)]
        assert main([command, *paths, "--model", "hf://ann/tiny"]) == 0
    expected = Codec.load(tiny_model).decode((tmp_path / "a.vlbr").read_bytes())
    assert (read_audio(tmp_path / "b.wav") - expected).abs().max() < 1e-3
    assert hub.fetched == ["config.json", "weights.safetensors"]
    hub.constants.HF_HUB_OFFLINE = True
    assert load_model(Path("hf://ann/tiny")).identity == load_model(tiny_model).identity


def test_a_revision_chooses_the_model(hub):
    save_model(hub.root / "ann/tiny/resolve/v1.0", "older", {})
    assert [load_model(f"hf://ann/tiny{at}").name for at in ("@v1.0", "")] == ["older", "tiny"]


def test_a_model_from_the_hub_needs_trust_and_brings_no_code(hub):
    folder = hub.root / "bob/odd/resolve/main"
    save_model(folder, "odd", {"custom": Part({"_target_": "bobs_nets.Net"}, {})})
    (folder / "bobs_nets.py").write_text("raise SystemExit")
    with pytest.raises(VlbrError, match="bobs_nets"):
        Codec.load("hf://bob/odd")
    assert load_model("hf://bob/odd", trust=["bobs_nets"]).name == "odd"
    assert "bobs_nets.py" not in hub.fetched


def test_a_damaged_model_is_refused(hub):
    (hub.root / "ann/tiny/resolve/main/weights.safetensors").write_bytes(b"cut short")
    with pytest.raises(VlbrError, match="do not match their checksum"):
        load_model("hf://ann/tiny")


@pytest.mark.parametrize(
    ("address", "cause"),
    [("hf://ann/absent", "cannot fetch config.json"), ("hf://ann", "expected hf://USER/NAME")],
)
def test_a_wrong_address_gets_one_line(hub, address, cause):
    with pytest.raises(VlbrError, match=rf"^{address}: {cause}.*\Z"):
        load_model(address)


def test_the_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "huggingface_hub", None)
    with pytest.raises(VlbrError, match=r"hf://ann/tiny needs huggingface_hub: .*\[hub\]"):
        load_model("hf://ann/tiny")
