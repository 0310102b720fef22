import pytest

import symbsde
from symbsde.sweeps.table import read_table


def _read(tmp_path, content):
    (tmp_path / "t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(tmp_path / "t.csv")


@pytest.mark.parametrize(
    "content",
    [
        "K,\u00b5\n90,0.25\n100.5,1e-1",
        "K,\u00b5\r\n90,0.25\r\n100.5,0.1\r\n".encode("utf-8-sig"),
        "K;\u00b5\n90;0,25\n100,5;0,1\n".encode("cp1252"),
        "K\t\u00b5\r\n90\t0,25\r\n100,5\t0,1\r\n".encode("utf-16"),
        "K\t\u00b5\r\n90\t0.25\r\n100.5\t0.1\r\n".encode("utf-16-le"),
        'sep=;\r\n"K";"\u00b5"\r\n90;25%\r\n100,5;10 %\r\n',
        '\n,,\nK, \u00b5,\n90,"0,25",\n,,\n\n"100,5","0,1",\n',
        "K,\u00b5\r90,.25\r100.5,.1\r",
    ],
)
def test_tables_as_spreadsheets_save_them(tmp_path, content):
    assert _read(tmp_path, content) == [{"K": 90, "\u00b5": 0.25}, {"K": 100.5, "\u00b5": 0.1}]


def test_one_column_with_decimal_commas(tmp_path):
    assert _read(tmp_path, "s\n0,25\n\u22121,5\n") == [{"s": 0.25}, {"s": -1.5}]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("K,s\n", "no points"),
        ("Exported today\nK,s\n90,0.2", "keep one row of names"),
        ("K,K\n1,2", "repeats a name"),
        ("K,s\n90,0,25", "line 2: there is a value under no heading"),
        ("K,s\n90,", "line 2, column 's': '' is not a number"),
        ("K,s\n90,#N/A", "'#N/A' is not a number"),
        ("K,s\n90,nan", "'nan' is not a number"),
        ("K;s\n1.250,5;0,2", "one decimal mark"),
        ('K,T\n"1,250",1', "in the thousands"),
        ("K;T\n1.250;1", "in the thousands"),
        ('K,s\n"90,1', "line 2"),
        (b"PK\x03\x04....", "workbook"),
        (b"\x01\x02\x00\x00\x81", "known encoding"),
    ],
)
def test_a_table_that_cannot_be_read_rightly_is_refused(tmp_path, content, words):
    with pytest.raises(symbsde.OptionError, match=words):
        _read(tmp_path, content)
