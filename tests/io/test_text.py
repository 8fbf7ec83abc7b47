import pytest

from vlbr_torch.errors import VlbrError
from vlbr_torch.io.text import read_text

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
