import errno
import os
import threading

import pytest

from vlbr_torch.errors import VlbrError
from vlbr_torch.files import atomic_folder, atomic_write, read_text, walk

TEXT = "“Don’t,” said Zoë — the café is £5.\nsecond line\n"


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize(
    "encoding",
    ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "mac-roman"],
)
def test_text_reads_alike_however_it_was_saved(tmp_path, encoding, ending):
    (tmp_path / "a").write_bytes(TEXT.replace("\n", ending).encode(encoding))
    assert read_text(tmp_path / "a") == TEXT


@pytest.mark.parametrize(
    ("text", "encoding"), [("don’t", "mac-roman"), ("café", "mac-roman"), ("我 喜欢 你。", "gbk")]
)
def test_a_code_page_is_recognised_and_reported(tmp_path, caplog, text, encoding):
    (tmp_path / "a").write_bytes(f"first\n{text}".encode(encoding))
    assert read_text(tmp_path / "a") == f"first\n{text}"
    assert "a, line 2: not UTF-8" in caplog.text


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"one\ntwo \x81\x8d\x8f\x90\n", "a, line 2: unknown text"),
        (b"RIFF\0text....", "not a text"),
    ],
)
def test_unreadable_text_is_refused(tmp_path, data, cause):
    (tmp_path / "a").write_bytes(data)
    with pytest.raises(VlbrError, match=cause):
        read_text(tmp_path / "a")


def test_an_output_is_replaced_only_by_force_and_only_when_complete(tmp_path):
    path = tmp_path / "new" / "a"
    with atomic_write(path) as file:
        file.write(b"one")
        assert not path.exists()
    with pytest.raises(VlbrError, match="--force"), atomic_write(path):
        pass
    with atomic_write(path, force=True) as file:
        file.write(b"two")
        file.flush()
        assert path.read_bytes() == b"one"
    assert path.read_bytes() == b"two"
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("writer", [atomic_write, atomic_folder])
@pytest.mark.parametrize(
    ("error", "raised"),
    [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(errno.ENOSPC, "No space"), VlbrError)],
)
def test_a_failure_leaves_nothing(tmp_path, writer, error, raised):
    with pytest.raises(raised), writer(tmp_path / "a"):
        raise error
    assert not list(tmp_path.iterdir())


def test_an_output_that_appears_meanwhile_is_kept(tmp_path):
    with pytest.raises(VlbrError, match="already exists"), atomic_write(tmp_path / "a"):
        (tmp_path / "a").write_text("theirs")
    assert (tmp_path / "a").read_text() == "theirs"


def test_links_and_named_pipes_are_written_through(tmp_path):
    (tmp_path / "link").symlink_to("target")
    os.mkfifo(tmp_path / "pipe")
    heard = []
    reader = threading.Thread(target=lambda: heard.append((tmp_path / "pipe").read_bytes()))
    reader.start()
    for name in ("link", "pipe"):
        with atomic_write(tmp_path / name) as file:
            file.write(b"data")
    reader.join()
    assert heard == [b"data"] == [(tmp_path / "target").read_bytes()]
    assert (tmp_path / "link").is_symlink() and (tmp_path / "pipe").is_fifo()


def test_forcing_a_folder_keeps_what_else_it_held(tmp_path):
    (tmp_path / "sub").mkdir()
    for name in ("weights", "notes", "sub/old"):
        (tmp_path / name).write_text("old")
    with pytest.raises(VlbrError, match="--force"), atomic_folder(tmp_path):
        pass
    with atomic_folder(tmp_path, force=True) as draft:
        (draft / "sub").mkdir()
        (draft / "weights").write_text("new")
        (draft / "sub/new").write_text("new")
    found = {str(path.relative_to(tmp_path)): path.read_text() for path in walk(tmp_path)}
    assert found == {"notes": "old", "sub/new": "new", "weights": "new"}


def test_walking_survives_a_loop_and_passes_over_hidden_files(tmp_path):
    (tmp_path / "loop").symlink_to(tmp_path)
    for name in ("b", "a", "._a"):
        (tmp_path / name).touch()
    assert [path.name for path in walk(tmp_path)] == ["a", "b"]
