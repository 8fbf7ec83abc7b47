import pytest

from vlbr_torch.errors import VlbrError
from vlbr_torch.io.text import read_text

TEXT = "No, “don’t,” said Zoë — the café is £5.\nsecond line\n"


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-be"]
)
def test_text_reads_alike_however_it_was_saved(tmp_path, encoding, ending):
    (tmp_path / "a").write_bytes(TEXT.replace("\n", ending).encode(encoding))
    assert read_text(tmp_path / "a") == TEXT


@pytest.mark.parametrize(
    "data",
    [
        "first\r\nDvořák".encode("cp1250"),
        "first\rdon’t".encode("mac-roman"),
        "first\n我 喜欢 你。".encode("gbk"),
        "first\n".encode("utf-8-sig") + "é".encode("cp1252"),
        "first\nsecond".encode("utf-16")[:-1],
        b"RIFF\n\0text....",
    ],
)
def test_what_is_not_unicode_is_refused_by_its_line(tmp_path, data):
    (tmp_path / "a").write_bytes(data)
    with pytest.raises(VlbrError, match=r"a, line 2: .*save the file as UTF-8"):
        read_text(tmp_path / "a")
