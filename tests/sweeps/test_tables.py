import datetime
import io
import tracemalloc
import zipfile

import openpyxl
import pytest
import sympy as sp
from helpers import K, s, solver, x

import symbsde
from symbsde.sweeps.table import read_table

MU, RATE, S = sp.symbols("\u03bc rate S")


@pytest.fixture(scope="module")
def model():
    return solver(x=S, terminal=S * K, parameters=dict.fromkeys([K, MU, s, RATE], 1))._solver.model


@pytest.fixture
def read(tmp_path, model):
    def run(content):
        (tmp_path / "t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        design = read_table(tmp_path / "t.csv", model, run.notes.append)
        return {name: [values[k] for k in range(design.size)] for name, values, *_ in design.columns}

    run.notes = []
    return run


def workbook(*sheets):
    book, file = openpyxl.Workbook(write_only=True), io.BytesIO()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


def rewritten(content, *replacements):
    file = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(file, "w") as new:
        for name in old.namelist():
            part = old.read(name).decode()
            for before, after in replacements:
                part = part.replace(before, after)
            new.writestr(name, part)
    return file.getvalue()


def strict(content):
    """With the namespaces of ISO/IEC 29500 Strict."""
    usual, iso = "http://schemas.openxmlformats.org", "http://purl.oclc.org/ooxml"
    return rewritten(
        content,
        (f"{usual}/spreadsheetml/2006/main", f"{iso}/spreadsheetml/main"),
        (f"{usual}/officeDocument/2006/relationships", f"{iso}/officeDocument/relationships"),
        ("<workbook ", '<workbook conformance="strict" '),
    )


FORMULAS = workbook([["K", "T"], [90, 1], ["=A2+5", "=B2"]])


@pytest.mark.parametrize(
    "content",
    [
        "K,\u03bc\n90,0.25\n100.5,1e-1",
        "K,\u03bc\r\n90,0.25\r\n100.5,0.1\r\n".encode("utf-8-sig"),
        "K;\u00b5\n90;0,25\n100,5;0,1\n".encode("cp1252"),  # with the micro sign
        "K\t\u03bc\r\n90\t0,25\r\n100,5\t0,1\r\n".encode("utf-16"),
        "K,\u03bc (%)\n90,25\n100.5,10%",
        "Book as of March 31, 2027\nRun,31.03.2027\nK,\u03bc in bp\n90,2500\n100.5,1000",
        strict(workbook([["K", "\u03bc"], [90, 0.25], [100.5, 0.1]])),
        'sep=;\r\n"K";"\u03bc"\r\n90;25%\r\n100,5;10 %\r\n',
        '\n,,\nK, \u03bc,\n90,"0,25",\n,,\n\n"100,5","0,1",\n',
        "K,\u03bc\r90,.25\r100.5,.1\r",
        "Book, as of 3 May\nDesk;rates\n\nk;\u039c\n90;0,25\n100,5;0,1",
        ",K|\u03bc\nK|\u03bc\n90|.25\n100.5|.1",
        workbook([["Notes"]], [["Book"], [], [None, "K", "\u03bc"], [None, 90, "25%"], [None, 100.5, 0.1]]),
    ],
)
def test_tables_as_spreadsheets_save_them(read, content):
    assert read(content) == {"K": [90, 100.5], "\u03bc": [0.25, 0.1]}


def test_one_column_with_decimal_commas(read):
    assert read("s\n0,25\n\u22121,5\n") == {"s": [0.25, -1.5]}


def test_other_columns_are_carried_as_text(read):
    found = read(',id,date,K,remark\n0,007,2030-01-02,90,"1.250, and\nmore"\n1,1e3,2030-01-03,95,\n')
    assert found == {
        "": ["0", "1"],
        "id": ["007", "1e3"],
        "date": ["2030-01-02", "2030-01-03"],
        "K": [90, 95],
        "remark": ["1.250, and\nmore", ""],
    }


def test_a_workbooks_numbers_are_never_in_doubt(read):
    content = workbook([["K", "traded"], [1.125, datetime.datetime(2030, 1, 2)]])
    assert read(content) == {"K": [1.125], "traded": ["2030-01-02"]} and not read.notes


def test_what_is_skipped_is_said(read):
    assert read("Strikes\nK,T\n1.125,1") == {"K": [1.125], "T": [1]}
    assert "line 2; what is above it is skipped" in read.notes[0]


def test_between_commas_a_point_is_the_decimal_mark(read):
    assert read("K,T\n1.100,1\n1.150,2") == {"K": [1.1, 1.15], "T": [1, 2]}


def test_a_company_may_be_called_total(read):
    assert read("id,K\nAcme,90\nBolt,100\nTotal SA,50")["K"] == [90, 100, 50]


def test_a_formula_is_read_by_its_stored_value(read):
    assert read(rewritten(FORMULAS, ("<v />", "<v>7</v>"))) == {"K": [90, 7], "T": [1, 7]}


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("K,s\n", "no points"),
        ("90,0.2\n95,0.3", "no heading"),
        ("strike,vol\n90,0.2", "none of the columns 'strike', 'vol'"),
        ("s,0.2\nK,T\n90,1", "line 1: there are values above the heading"),
        ("80,1\nK,T\n90,1", "line 1: there are values above the heading"),
        ("Vols in %\nK,s\n90,25", "which numbers have the unit"),
        ("K,K\n1,2", "one thing twice"),
        ("K,k\n1,2", "one thing twice"),
        ("K,rtae\n1,2", "did you mean 'rate'"),
        ("K,rtae\n1,1/4", "did you mean 'rate'"),
        ("s,K (USD)\n1,$90", "did you mean 'K'"),
        ("K,rates\n1,2", "did you mean 'rate'"),
        ("K,mu\n1,2", "did you mean '\u03bc'"),
        ("KK,T\n1,2", "did you mean 'K'"),
        ("K,T (years)\n1,2", "did you mean 'T'"),
        ("K,S\n1,2", "did you mean 's' or 'x0.S'"),
        ("K,rtol\n1,1e-6", "same for every row"),
        ("K,s\n90,0,25", "line 2: there is a value under no heading"),
        ("K,s,\n90,0,25", "line 2: there is a value under no heading"),
        ("", "no points"),
        (b"\xd0\xcf\x11\xe0....", "old or a locked workbook"),
        ("K,remark\n1,250,\n1,300,", "line 2: there is a value under no heading"),
        ("K,remark\n90,a\n90,5,", "line 3: there is a value under no heading"),
        ("K,s\n90,", "line 2, column 's': '' is not a number"),
        ("K,s\n90,#N/A", "'#N/A' is not a number"),
        ("K,s\n90,nan", "'nan' is not a number"),
        ("K;s\n1.250,5;0,2", "thousands separators"),
        ("K;s\n1.25;0,2", "one decimal mark"),
        ('K,T\n"1,250",1', "in the thousands"),
        *((content, "in the thousands") for content in ("K;T\n1.250;1", "K\tT\n1.125\t1", "K\n1.125")),
        ("K,T\n950,1\n1.125,1", "in the thousands"),
        ("K;remark\n1.250;0.5", "in the thousands"),
        ('K,s\n"90,1', "line 2"),
        (workbook([["K", "T"], [90, datetime.datetime(2030, 1, 2)]]), "'2030-01-02' is not a number"),
        (workbook([["K", "T"], [90, "=1+1"]]), "formula"),
        (b"PK\x03\x04....", "not a whole .xlsx"),
        (FORMULAS, "line 3.*no stored value"),
        (rewritten(FORMULAS, ("<v />", "<v>0</v>")), "line 3.*no stored value"),
        (b"\x01\x02\x81", "no heading"),
        ("K,s\n1,2\0", "is not a number"),
        ("id,K\nAcme,90\nAcme Total,90\nBolt,100", "line 3: 'Acme Total' marks a row of totals"),
        ("id,K,T\nA,90,1\nB,100,2\nTotal Acme,190,1.5", "line 4: 'Total Acme' marks"),
        ("id,K\nA,90\nB,100\n,190", "line 4: this row has no label"),
        ("id,K\nA,90\nB,100\nTotal,190", "line 4: 'Total' marks a row of totals"),
    ],
)
def test_a_table_that_cannot_be_read_rightly_is_refused(read, content, words):
    with pytest.raises(symbsde.OptionError, match=words):
        read(content)


def test_case_is_not_forgiven_where_it_tells_names_apart(tmp_path):
    two = solver(
        terminal=x * K + sp.Symbol("Ab") + sp.Symbol("aB"), parameters=dict.fromkeys(sp.symbols("K Ab aB"), 1)
    )
    (tmp_path / "t.csv").write_text("K,ab\n1,2")
    with pytest.raises(symbsde.OptionError, match="'Ab' or 'aB'"):
        read_table(tmp_path / "t.csv", two._solver.model, print)


def test_a_percentage_is_not_taken_for_a_price(tmp_path):
    model = solver(x0=100, terminal=x - K, parameters={K: 100})._solver.model
    for name in ("K", "x0"):
        (tmp_path / "t.csv").write_text(f"{name} (%)\n90")
        with pytest.raises(symbsde.OptionError, match=f"'{name}' is 100 by default"):
            read_table(tmp_path / "t.csv", model, print)


def test_a_long_table_takes_little_more_than_its_numbers(tmp_path, model, read):
    read("K\n1")  # so that imports are not counted
    rows = 20_000
    (tmp_path / "t.csv").write_text("K,s,T\n" + "100.5,0.25,1.5\n" * rows)
    tracemalloc.start()
    try:
        assert read_table(tmp_path / "t.csv", model, print).size == rows
        assert tracemalloc.get_traced_memory()[1] < 2 * rows * 3 * 8
    finally:
        tracemalloc.stop()
