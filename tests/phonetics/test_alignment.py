"""Alignments and their files."""

import pytest

from vlbr_torch.errors import VlbrError
from vlbr_torch.phonetics.alignment import Alignment, read_alignments, write_alignments

ALIGNMENTS = {
    "a/1": Alignment(80, (0, 7), (4, 3), ((2, 1, 1), (1, 1, 1)), (("eye", 1, 2),), ((1,),)),
    'ü "2"\u2028': Alignment(320, (0,), (9,)),
}


def test_a_file_gives_back_what_was_written(tmp_path):
    write_alignments(tmp_path / "a.jsonl", ALIGNMENTS)
    assert read_alignments(tmp_path / "a.jsonl") == ALIGNMENTS


def test_an_older_file_without_stress_and_with_true_for_one_is_read(tmp_path):
    record = '"id":"a","hop":80,"phones":["pau","ay"],"durations":[4,3],"states":[]'
    (tmp_path / "a.jsonl").write_text("{" + record + ',"words":[["eye",true,2]]}')
    assert repr(read_alignments(tmp_path / "a.jsonl")["a"].words) == "(('eye', 1, 2),)"


@pytest.mark.parametrize(
    ("old", "new"),
    [('"ay"', '"zz"'), ("[4,3]", "[4]"), ("[2,1,1]", "[2,1,2]"), (",1,2]", ",1,3]"), ("{", "")],
)
def test_a_damaged_line_is_named(tmp_path, old, new):
    path = tmp_path / "a.jsonl"
    write_alignments(path, ALIGNMENTS)
    path.write_text(path.read_text().replace(old, new, 1))
    with pytest.raises(VlbrError, match=r"a\.jsonl, line 1"):
        read_alignments(path)
