"""Files as people save them give the values of a clean one, or an error that names the cause."""

import gzip

import numpy as np
import openpyxl
import pytest

import qls_xp as qls
from qls_backends.io.text import parsed
from qls_backends.io.text.numbers import parse
from qls_xp import QLSWarning

# The large files go to PyArrow first.
SMALL = 40
LARGE = 30_000
sizes = pytest.mark.parametrize("n", [SMALL, LARGE])


def values(n):
    return np.random.default_rng(0).normal(1100, 900, n).round(2)


def table(n, header="Date,Open,Close\n", row="2024-03-01,1.5,{}\n", cell=str):
    return header + "".join(row.format(cell(value)) for value in values(n).tolist())


def german(value):
    return f"{value:,.2f}".translate(str.maketrans(",.", ".,"))


def comma(value):
    return str(value).replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, column="Close", **options):
        (tmp_path / "file").write_bytes(content if isinstance(content, bytes) else content.encode())
        return np.concatenate(list(qls.scan(tmp_path / "file", column, **options).chunks()))

    return read


FORMS = {
    "clean": table,
    "BOM": lambda n: table(n, "Close,Open\n", "{},1\n").encode("utf-8-sig"),
    "UTF-16": lambda n: table(n).replace(",", "\t").encode("utf-16"),
    "UTF-16 unmarked": lambda n: table(n).encode("utf-16-be"),
    "code page": lambda n: table(
        n, "Übersicht;;\n\nTag;Eröffnung;Close\n", "1.3.2024;1,5;{}\n", comma
    ).encode("cp1252"),
    "CRLF": lambda n: table(n).replace("\n", "\r\n"),
    "CR": lambda n: table(n).replace("\n", "\r"),
    "gzip": lambda n: gzip.compress(table(n).encode()),
    "declared separator": lambda n: "sep=|\n" + table(n).replace(",", "|"),
    "thousands": lambda n: table(n, cell='"{:,.2f}"'.format),
    "German thousands": lambda n: table(n, "Tag;Close\n", "Mo;{} €\n", german),
    "dollars": lambda n: table(n, "Date, Close\n", "03/01/2024, {}\n", "${}".format),
    "accounting": lambda n: table(
        n, cell=lambda v: f'"(${-v:,.2f})"' if v < 0 else f'"${v:,.2f} "'
    ),
    "stray spaces": lambda n: table(n, "Date, Open ,  CLOSE \n"),
    "three header rows": lambda n: table(n, "Price,Open,Close\nTicker,XYZ,XYZ\nDate,,\n"),
    "preamble": lambda n: table(n, "Prices\nRows:,40,2\n\nDate,Open,Close\n"),
    "blank rows": lambda n: table(n, row="2024-03-01,1.5,{}\n,,\n\n"),
    "footnote": lambda n: table(n) + "\nSource: our own records\n",
    "trailing delimiter": lambda n: table(n, row="2024-03-01,1.5,{},\n"),
    "R row names": lambda n: table(n, '"Open","Close"\n', '"7",1.5,{}\n'),
    "aligned": lambda n: table(n, "  Open      Close\n", "   1.5 {:>10}\n"),
    "quoted line breaks": lambda n: table(n, "Note,Close\n", '"two\nlines, here",{}\n'),
    "one column": lambda n: table(n, "Close\n", "{}\n"),
    "one column of decimal commas": lambda n: table(n, "Close\n", "{}\n", comma),
    "one column of thousands": lambda n: table(n, "Close\n", "{}\n", "{:,.2f}".format),
    "joined files": lambda n: table(n).replace("\n2024", "\nDate,Open,Close\n2024", 9),
}


@sizes
@pytest.mark.parametrize("form", FORMS)
def test_the_values_of_the_clean_file(read, form, n):
    assert np.array_equal(read(FORMS[form](n)), values(n))


@pytest.mark.parametrize(
    "form",
    [
        "clean",
        "BOM",
        "UTF-16",
        "code page",
        "CRLF",
        "gzip",
        "three header rows",
        "thousands",
        "German thousands",
        "accounting",
        "one column of decimal commas",
    ],
)
def test_large_regular_files_never_take_the_slow_reader(read, form, monkeypatch):
    monkeypatch.delattr(parsed, "read_columns")
    assert np.array_equal(read(FORMS[form](50_000)), values(50_000))


@sizes
@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("", "{}\n"),
        ("", "2024-03-01,{}\n"),
        ("Date,2024\n", "2024-03-01,{}\n"),
        ("My data\n\nx\n", "{}\n"),
    ],
)
def test_a_lone_numeric_column_needs_no_name(read, header, row, n):
    assert np.array_equal(read(table(n, header, row), None), values(n))


@sizes
def test_missing_cells_are_nan(read, n):
    found = read(
        table(n) + "".join(f"2024-03-01,1,{text}\n" for text in ("", "NA", "#N/A", "null", "-"))
    )
    assert np.array_equal(found, [*values(n), *[np.nan] * 5], equal_nan=True)


@sizes
def test_a_row_of_totals_is_left_out_aloud(read, n):
    with pytest.warns(QLSWarning, match=f"line {n + 2} is a summary"):
        assert np.array_equal(read(table(n) + "Total,1,99999\n"), values(n))


@sizes
@pytest.mark.parametrize(
    ("last", "message"),
    [
        ("2024-03-01,1,12x\n", ": '12x' in column 'Close' is not a number"),
        ('2024-03-01,1,"1,5"\n', ": '1,5' in column 'Close' is not a number in the format of"),
        ("2024-03-01,1,1,215.5\n", " has 4 cells"),
        ('2024-03-01,1,"7\n2024-03-01,1,2\n', " opens a quote"),
    ],
)
def test_a_fault_names_its_line(read, last, message, n):
    with pytest.raises(ValueError, match=f"line {n + 2}{message}"):
        read(table(n) + last)


@pytest.mark.parametrize("column", ["Close", None])
@pytest.mark.parametrize(
    "text",
    [
        "Close\n1-2x\n1\n2\n3\n",
        "Name,Close\na,1-2x\nb,1\nc,2\nd,3\n",
        "Date,Close\n2024-03-01,1-2x\n" + "2024-03-01,1\n" * 3,
    ],
)
def test_a_bad_first_cell_is_not_taken_for_a_header(read, text, column):
    with pytest.raises(ValueError, match="line 2: '1-2x'"):
        read(text, column)


@pytest.mark.parametrize("mark", ".,")
def test_an_ambiguous_column_names_the_flag(read, mark):
    text = f"Day;Close\nMo;1{mark}234\nTu;12{mark}500\n"
    with pytest.raises(ValueError, match=r"line 2: .* ambiguous.*decimal="):
        read(text)
    assert read(text, decimal=mark).tolist() == [1.234, 12.5]
    assert read(text, decimal=",."[mark == ","]).tolist() == [1234, 12500]
    assert read(text + f"We;0{mark}5\n").tolist() == [1.234, 12.5, 0.5]


def test_three_decimals_in_a_plain_file_are_decimals(read):
    assert read("Day,Close\nMo,1.234\nTu,2.500\n").tolist() == [1.234, 2.5]


@pytest.mark.parametrize("repeats", [1, 50_000])
def test_points_that_look_like_thousands_are_not_guessed(read, repeats):
    with pytest.raises(ValueError, match="ambiguous"):
        read("Close\n" + "987\n1.234\n12.500\n" * repeats)


def test_a_name_picks_its_code_page(read):
    assert read("Дата;Цена\n1.3.24;1,5\n2.3.24;2,5\n".encode("cp1251"), "цена").tolist() == [
        1.5,
        2.5,
    ]


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-$1,234.5", -1234.5),
        ("$-5", -5),
        ("\N{MINUS SIGN}2", -2),
        ("5-", -5),
        ("1'234.5", 1234.5),
        ("1 234", 1234),
        ("12,34,567", 1234567),
        ("1.5D3", 1500),
        ("CHF 7", 7),
        ("12%", 12),
        ("$1.1K", 1100),
        ("-2.5 B", -2.5e9),
        ("3.5 E", 3.5),
        *(
            (text, None)
            for text in (
                "1,23",
                "0,123",
                "1_000",
                "--5",
                "(5",
                "1.2.3",
                "2024-03",
                "$",
                "1 2",
            )
        ),
    ],
)
def test_numbers(text, value):
    assert parse(text, ".") == value


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"1," * 10**7, "line 1 is past the limit"),
        (bytes(range(256)) * 9, "not text"),
        (gzip.compress(table(99).encode())[:-20], "ended before"),
        (b"PK\x03\x04junk", "truncated, damaged"),
        (b"\x93NUMPYjunk", "truncated"),
    ],
    ids=range(6),
)
def test_files_that_are_not_tables(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_a_workbook_with_a_title_and_text_cells(read, tmp_path):
    book = openpyxl.Workbook()
    sheet = book.create_sheet("Prices")
    for row in (
        ["Prices"],
        [],
        ["Day", "Close"],
        ["Mo", 1.234],
        ["Tu", "$1,002.50"],
        ["We", None],
        ["Th", 7],
    ):
        sheet.append(row)
    book.save(tmp_path / "x.xlsx")
    assert np.array_equal(
        read((tmp_path / "x.xlsx").read_bytes()), [1.234, 1002.5, np.nan, 7], equal_nan=True
    )
