import errno
import os
import threading

import pytest

from vlbr_torch.errors import VlbrError
from vlbr_torch.io.folders import walk
from vlbr_torch.io.outputs import (
    atomic_folder,
    atomic_write,
    check_output,
    check_output_folder,
    claim_folder,
    own_folder,
)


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


def contents(folder):
    return {path.relative_to(folder).as_posix(): path.read_text() for path in walk(folder)}


def write_folder(folder, kind, files):
    with atomic_folder(folder, True, kind) as draft:
        for name, text in files.items():
            (draft / name).parent.mkdir(exist_ok=True)
            (draft / name).write_text(text)


def test_forcing_a_folder_keeps_all_that_it_did_not_write(tmp_path):
    (tmp_path / "sub").mkdir()
    for name in ("weights", "notes", "sub/old"):
        (tmp_path / name).write_text("theirs")
    with pytest.raises(VlbrError, match="--force"), atomic_folder(tmp_path):
        pass
    write_folder(tmp_path, "report", {"weights": "new", "sub/new": "new"})
    theirs = dict.fromkeys(["notes", "sub/old", "weights.kept-1"], "theirs")
    assert contents(tmp_path) == theirs | {"weights": "new", "sub/new": "new"}


def test_a_folder_replaces_its_own_files_unless_they_were_edited(tmp_path):
    write_folder(tmp_path, "demo", {"other": "demo"})
    write_folder(tmp_path, "report", dict.fromkeys(["a.txt", "b.txt", "c.txt", "d.txt"], "first"))
    (tmp_path / "b.txt").write_text("edited")
    (tmp_path / "d.txt").write_text("edited")
    write_folder(tmp_path, "report", dict.fromkeys(["a.txt", "b.txt"], "second"))
    assert contents(tmp_path) == {
        "a.txt": "second",
        "b.txt": "second",
        "b.kept-1.txt": "edited",
        "d.txt": "edited",
        "other": "demo",
    }


def test_outputs_in_a_subfolder_can_be_left_out_of_a_walk(tmp_path):
    write_folder(tmp_path / "report", "report", {"decoded/a.wav": ""})
    (tmp_path / "report/mine.wav").touch()
    assert [path.name for path in walk(tmp_path, without_outputs=True)] == ["mine.wav"]
    assert len(list(walk(tmp_path / "report", without_outputs=True))) == 2


def test_walking_survives_a_loop_and_passes_over_hidden_files(tmp_path):
    (tmp_path / "loop").symlink_to(tmp_path)
    for name in ("b", "a", "._a"):
        (tmp_path / name).touch()
    assert [path.name for path in walk(tmp_path)] == ["a", "b"]


@pytest.mark.parametrize("check", [check_output, check_output_folder])
def test_an_impossible_output_is_refused_beforehand(tmp_path, check):
    (tmp_path / "a.wav").touch()
    check(tmp_path / "new/deep/out")
    with pytest.raises(VlbrError, match=r"out: cannot write: a\.wav is a file"):
        check(tmp_path / "a.wav/deep/out")
    for folder in (tmp_path, tmp_path / "new"):
        with pytest.raises(VlbrError, match="cannot write: file name too long"):
            check(folder / ("x" * 300))
    assert list(tmp_path.iterdir()) == [tmp_path / "a.wav"]


def test_only_a_folder_without_a_user_s_files_is_claimed_and_left_out_of_a_walk(tmp_path):
    (tmp_path / "samples").mkdir()
    (tmp_path / "samples/mine.wav").touch()
    assert not claim_folder(tmp_path / "samples")
    for _ in range(2):
        (own_folder(tmp_path / "samples") / "decoded.wav").touch()
    assert list(contents(tmp_path)) == ["samples/mine.wav", "samples-2/decoded.wav"]
    assert [path.name for path in walk(tmp_path, without_outputs=True)] == ["mine.wav"]


def test_a_folder_is_listed_under_its_own_name_and_in_order(tmp_path):
    for name in ("in/week/monday/a", "in/z", "elsewhere/b"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text("")
    (tmp_path / "in/latest").symlink_to("week/monday")
    (tmp_path / "in/more").symlink_to("../elsewhere")
    assert list(contents(tmp_path / "in")) == ["more/b", "week/monday/a", "z"]


def test_a_folder_that_lies_too_deep_is_reported_and_the_rest_is_listed(tmp_path):
    deepest = tmp_path.joinpath(*["d"] * 100)
    (deepest / "d").mkdir(parents=True)
    (deepest / "d/beyond").touch()
    (deepest / "within").touch()
    errors = []
    assert list(walk(tmp_path, on_error=errors.append)) == [deepest / "within"]
    assert len(errors) == 1 and "more than 100 folders deep" in str(errors[0])


@pytest.mark.parametrize(("old", "kept"), [("theirs", True), ("", False), ("new", False)])
def test_a_foreign_file_is_set_aside_unless_nothing_would_be_lost(tmp_path, old, kept):
    (tmp_path / "a.txt").write_text(old)
    with atomic_write(tmp_path / "missing/../a.txt", True, lambda _: False) as file:
        file.write(b"new")
    assert contents(tmp_path) == {"a.txt": "new"} | ({"a.kept-1.txt": old} if kept else {})


@pytest.mark.parametrize("writer", [atomic_write, atomic_folder])
def test_a_failure_makes_no_folders(tmp_path, writer):
    with pytest.raises(KeyboardInterrupt), writer(tmp_path / "a/b/c"):
        raise KeyboardInterrupt
    assert not list(tmp_path.iterdir())


def test_the_draft_of_a_killed_run_does_not_make_a_folder_exist(tmp_path):
    (tmp_path / ".vlbr-0123.part").mkdir()
    check_output_folder(tmp_path)
