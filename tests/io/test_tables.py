import csv
import io
import random

import pytest

from vlbr_torch.errors import VlbrError
from vlbr_torch.io.tables import locate, read_table

ROWS = [("a 1.wav", 'Well; "no", she said'), ("b.flac", "café")]


def read(tmp_path, text, name="list.csv"):
    (tmp_path / name).write_text(text, encoding="utf-8", newline="")
    return [(row.name, row.text) for row in read_table(tmp_path / name)]


@pytest.mark.parametrize(
    "text",
    [
        'a 1.wav\tWell; "no", she said\nb.flac\tcafé',
        'a 1.wav Well; "no", she said\nb.flac café\n',
        'a 1.wav|Well|Well; "no", she said\nb.flac|café\n',
        'Well; "no", she said\ta 1.wav\ncafé\tb.flac\n',
        'My set\n\n"a 1.wav" , "Well; ""no"", she said"\n# a, b, c\nb.flac,café,,\n',
        'sep=;\nTEXT;Notes;File Name\n"Well; ""no"", she said";x;a 1.wav\ncafé;;b.flac\n;;\n',
        'Recording, take 2\n,\nid,path,text\n1,a 1.wav,"Well; ""no"", she said"\n2,b.flac,café\n',
        '# file\ttext\na 1.wav\tWell; "no", she said\nfile\ttext\nb.flac\tcafé\n',
        '```\nwav_filename,transcript\na 1.wav,"Well; ""no"", she said"\nb.flac,café\n```',
        'From "tape.wav\nfile,who,text\na 1.wav,x,"Well; ""no"", she said"\nb.flac,y,café\n',
        'Audio and text\nfile     speaker  text\na 1.wav  Al Day   Well; "no", she said\n'
        "b.flac   Bo       café\n",
        'file text\na 1.wav Well; "no", she said\nb.flac café\n',
        'a 1.wav|Well; "no", she said|0\nb.flac|café|1\n',
        'a 1.wav|ann|Well; "no", she said\nb.flac|bob|café\n',
        'file|prompt|transcript 1\na 1.wav|Say no|Well; "no", she said\nb.flac|Where?|café\n',
        'a 1.wav\t[door slams] Well; "no", <unk> she said\nb.flac\tcafé {breath}',
        'a 1.wav\tWell; "no", she said\nb.flac\tcafé' + ("\t" * 16383 + "\n") * 30,
    ],
    ids=lambda text: repr(text[:30]),
)
def test_tables_as_people_write_them_read_alike(tmp_path, caplog, text):
    assert read(tmp_path, text) == read(tmp_path, text, "list.txt") == ROWS
    assert not caplog.text


@pytest.mark.parametrize("seed", range(40))
def test_what_the_csv_module_writes_is_read_back(tmp_path, seed):
    generator = random.Random(seed)
    separator = generator.choice(",;\t")
    letters = 'ab ,;|"é' + generator.choice("\t\n")
    rows = [(f"{i}.wav", "x" + "".join(generator.choices(letters, k=8)) + "y") for i in range(5)]
    titles = (
        generator.sample(["Path", "SENTENCE", "votes"], 3) if seed % 2 else ["Path", "SENTENCE"]
    )
    writer = csv.DictWriter(
        text := io.StringIO(), titles, "2", delimiter=separator, quoting=generator.choice([0, 1])
    )
    if seed % 2:
        writer.writeheader()
    writer.writerows({"Path": name, "SENTENCE": said} for name, said in rows)
    assert read(tmp_path, text.getvalue()) == rows


def test_stray_quotes_in_a_tab_separated_table_join_no_rows(tmp_path):
    rows = [("a.wav", '"Go on'), ("b.wav", '"Yes," he said'), ("c.wav", 'and stop."')]
    assert read(tmp_path, "".join(f"{name}\t{text}\n" for name, text in rows)) == rows


def test_a_list_of_paths_alone_and_words_that_look_like_titles(tmp_path):
    assert read(tmp_path, "path\nsmith, j.wav\nb.wav\n") == [("smith, j.wav", ""), ("b.wav", "")]
    assert read(tmp_path, "w1,key\nw2,file\n") == [("w1", "key"), ("w2", "file")]


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("Datei;Satz\na.wav;\n", "line 1: names no recording"),
        ("path,text,seconds\na.wav,,3\n,Total,3\n", "line 3: names no recording"),
    ],
)
def test_what_is_passed_over_is_said(tmp_path, caplog, text, warning):
    assert read(tmp_path, text) == [("a.wav", "")]
    assert warning in caplog.text


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('file,text\na.wav,"one\nb.wav,"two"\n', "line 2: a quoted text does not end"),
        ('file,text\na.wav,"one\n\n1"\nb.wav,Well, yes\n', "line 5: more cells than the header"),
        ("a.wav,one\nb.wav,Well, yes\n", "line 2: more than two columns"),
        ("a.wav  ann  one two\nb.wav  bo   three\n", "line 1: more than two columns"),
        ("file speaker text\na.wav Al Day one\n", "line 2: cannot tell the columns apart"),
        ("a.wav|yes|ann\nb.wav|no|bob\n", "line 1: cannot tell which is the text"),
        ("path,Satz,seconds\na.wav,Ja,3\n", "line 1: .* among `path`, `Satz`, `seconds`;"),
        ("file,prompt,transcript (final)\na.wav,Why?,So\n", "line 1: cannot tell which column"),
        ("file,text 1,text 2\na.wav,So,Sew\n", "line 1: cannot tell which column"),
        ("a.wav,one\nfile,text\nb.wav,two\n", "line 1: a row above the header"),
    ],
)
def test_an_ambiguous_row_is_refused_by_its_line(tmp_path, text, cause):
    (tmp_path / "a.wav").touch()
    with pytest.raises(VlbrError, match=cause):
        read(tmp_path, text)


def test_a_name_finds_its_file(tmp_path):
    (tmp_path / "clips").mkdir()
    (path := tmp_path / "clips" / "café.mp3").touch()
    for name in ("clips\\café.mp3", "café.mp3", "cafe\u0301", str(path)):
        assert locate(tmp_path / "list.tsv", name) == path
    assert locate(tmp_path / "list.tsv", "x" * 5000) is None


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a|seven|0\nb|two|1\n", [("seven", "0"), ("two", "1")]),
        ("a|go on|p225\nb||p226\n", [("go on", "p225"), ("", "p226")]),
        ("a|7|seven\nb|Dr. No|Doctor No\n", [("seven", ""), ("Doctor No", "")]),
    ],
)
def test_the_third_column_between_bars(tmp_path, text, expected):
    (tmp_path / "list.txt").write_text(text)
    assert [(row.text, row.speaker) for row in read_table(tmp_path / "list.txt")] == expected
