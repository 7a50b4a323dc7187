"""Tables that invite a misreading."""

import bz2
import gzip
import io
import json
import lzma
import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import qls_xp as qls

DEPTH = np.random.default_rng(1).normal(50, 3, 30).round(2).tolist()


def rows(form):
    return "".join(
        form.format(i=i, d=d, w=900 + i / 4, flag=" E"[i % 7 == 3]) + "\n"
        for i, d in enumerate(DEPTH, 1)
    )


def zipped(text):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a/data.csv", text)
    return buffer.getvalue()


PLAIN = "day,depth\n" + rows("{i},{d}")
FRAME = pd.DataFrame({"day": range(30), "depth": DEPTH})
QUIET = {
    "savetxt": "# depth load\n" + rows("{d} {w}"),
    "commented CSV header": "#depth,load\n" + rows("{d},{w}"),
    "notes that name the column": "# the depth is in m\n# depth and load\n#\n# year depth load\n"
    + rows(" {i} {d} {w}"),
    "percent comments": "% gauge 3\n% load depth\n" + rows("{w} {d}"),
    "R": '"depth"\n' + rows('"{i}" {d}'),
    "names with spaces": "Site no   Mean load   depth\n" + rows("{i:7} {w:11.2f} {d:7.2f}"),
    "blank flags": "day flag  depth    load\n" + rows("{i:3} {flag:>4} {d:6.2f} {w:7.2f}"),
    "units": "day,depth\n(d),(m)\n" + rows("{i},{d}"),
    "formats": "# USGS\nsite\tdepth\n15s\t8n\n" + rows("A{i}\t{d}"),
    "long preamble": "".join(f"setting {i},{i}\n" for i in range(150))
    + "day,load,depth\n"
    + rows("{i},{w},{d}"),
    "percent": "day,depth\n" + rows("{i},{d}%"),
    "hashes as labels": "id,depth\n" + rows("#{i},{d}"),
    "titles over some columns": "#   no    depth   std dev\n" + rows("1 {i:4} {d:8.2f} {w:9.2f}"),
    "N as a label": "side,depth\n" + "".join(f"{'EN'[i > 20]},{d}\n" for i, d in enumerate(DEPTH)),
    "JSON Lines": FRAME.to_json(orient="records", lines=True),
    **{
        f"JSON {orient}": FRAME.to_json(orient=orient)
        for orient in ("records", "columns", "split", "index", "table")
    },
    "JSON wrapped": json.dumps({"status": "ok", "data": FRAME.to_dict("records")}, indent=1),
    "zip": zipped(PLAIN),
    "bzip2": bz2.compress(PLAIN.encode()),
    "xz": lzma.compress(PLAIN.encode()),
}
ALOUD = {
    "unnamed last": ("depth,load\n" + rows("{d},{w},1"), "one name too few"),
    "second table": (PLAIN + "\nAnnual\nday,depth\n1,999\n", "second table starts on line 34"),
    "other table": (PLAIN + "\nyear,sum,count\n1,999,3\n", "second table"),
    "summaries": (
        "site,depth\n" + rows("s{i},{d}") + "Average,50\nStd dev,3\nCount,30\n",
        "summary rows",
    ),
    "a total and a footnote": (
        "site,depth\n" + rows("s{i},{d}") + "Total,1500\nSource: us,\n",
        "summary rows",
    ),
    "Range as the last label": (
        "site,depth\n" + rows("s{i},{d}").replace("s30", "Range"),
        "read as data",
    ),
    "kelvins": ("day,depth\n" + rows("{i},{d} K"), "kelvins, not thousands"),
    "late remarks": ("day depth\n" + rows("{i} {d}").rstrip() + " Provisional\n", "remark"),
    "footnotes": (
        "day depth\n" + rows("{i} {d}") + "\nDivide by 100 to get the depth\nFor one : 40\n",
        "note under",
    ),
    "commented out": (PLAIN.replace("\n9,", "\n#8,999\n9,"), "commented out"),
    "flags": ("day,depth\n" + rows("{i},{d}{flag}"), "has a flag"),
}


@pytest.fixture
def scan(tmp_path):
    def scan(content, column="depth", **options):
        (tmp_path / "file").write_bytes(content if isinstance(content, bytes) else content.encode())
        return qls.scan(tmp_path / "file", column, **options)

    return scan


def values(scan):
    return np.concatenate(list(scan.chunks())).tolist()


@pytest.mark.parametrize("form", QUIET)
def test_the_right_values(scan, form):
    assert values(scan(QUIET[form])) == DEPTH


@pytest.mark.parametrize("form", ALOUD)
def test_the_right_values_with_a_word(scan, form):
    with pytest.warns(qls.QLSWarning, match=ALOUD[form][1]):
        assert values(scan(ALOUD[form][0])) == pytest.approx(DEPTH, rel=1e-15)


def test_a_stray_quote_and_a_spreadsheets_error(scan):
    with pytest.warns(qls.QLSWarning, match="line 6 opens a quote"):
        scan("site,depth\n" + rows("s{i},{d}").replace("s5,", '"s5,').replace("s9,", 's9",'))
    assert np.isnan(values(scan(PLAIN + "31,#DIV/0!\n"))[-1])


def test_years_as_names_and_skipping(scan):
    text = "Country,2021,2022\n" + rows("c{i},{w},{d}")
    assert values(scan(text, "2022")) == values(scan(text, 2022)) == values(scan(text, 2)) == DEPTH
    assert values(scan("a,depth\n1,2\n3,4\n\n" + PLAIN, skip=4)) == DEPTH


@pytest.mark.parametrize("code", ["-9999", "-99.99", "999.9"])
def test_codes_for_missing_values(scan, code):
    text = PLAIN + f"1,{code}\n" * 3 + "1,***\n1,---\n1,:\n"
    with pytest.warns(qls.QLSWarning, match=f"missing={code}"):
        scan(text)
    assert qls.fit(scan(text, missing=float(code)), nan_policy="omit").loc == qls.fit(DEPTH).loc


def test_censored_cells(scan):
    expected = qls.fit(qls.Sample([*DEPTH, *[40] * 9], censored=(40, None)))
    assert repr(qls.fit(scan(PLAIN + "1,<40\n" * 9))) == repr(expected)
    assert repr(qls.fit(scan(PLAIN + "1,ND\n" * 9, detection_limit=40))) == repr(expected)
    with pytest.raises(ValueError, match=r"'ND'.*detection limit"):
        scan(PLAIN + "1,ND\n")


def test_labels(scan):
    text = "site,depth\n" + rows("Zoë,{d}") + rows("Zoe\N{COMBINING DIAERESIS},{d}")
    assert qls.fit(scan(text), by="site").n == 60
    legacy = ("site,depth\n" + rows("Київ,{d}")).encode("cp1251")
    with pytest.warns(qls.QLSWarning, match="encoding="):
        qls.fit(scan(legacy), by="site")
    assert qls.fit(scan(legacy, encoding="cp1251"), by="site").groups.tolist() == ["Київ"]


def test_a_cover_sheet_and_feather(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Report", 2024])
    sheet = book.create_sheet("Data")
    for row in (["depth"], *zip(DEPTH, strict=True)):
        sheet.append(row)
    book.save(tmp_path / "x.xlsx")
    FRAME.to_feather(tmp_path / "x.feather")
    assert (
        values(qls.scan(tmp_path / "x.xlsx"))
        == values(qls.scan(tmp_path / "x.feather", "depth"))
        == DEPTH
    )


def test_limits_on_packed_input(scan):
    packed = PLAIN.encode()
    for _ in range(4):
        packed = gzip.compress(packed)
    for content, message in (
        (packed, "more than 3 deep"),
        (gzip.compress(b"1" * 10**7), "past the limit"),
        ('[{"a":' * 5000, "nested"),
    ):
        with pytest.raises(ValueError, match=message):
            scan(content)


@pytest.mark.parametrize("seed", range(300))
def test_any_dialect_is_read_right(scan, seed):
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    gap = pick(",", ";", "\t", "|", " ")
    quote = pick("", '"')
    truth = np.multiply(DEPTH, pick(1, 100, -1)).round(2)
    swap = str.maketrans(".,", pick(".,", ",.") if gap != "," or quote else ".,")
    dress = pick("{}", "${}", "{:,.2f}", "{:.3e}") if gap != "," or quote else "{}"
    order = rng.permutation(3)
    table = [["site", "depth", "load"]] + [
        [f"s{i}", dress.format(d).translate(swap), str(7 * i)] for i, d in enumerate(truth.tolist())
    ]
    lines = [gap.join(f"{quote}{row[at]}{quote}" for at in order) for row in table]
    lines = [
        *pick([], ["My survey", ""], ["# made 2024", "# by us"]),
        pick("", "# ") * (not quote) + lines[0],
        *lines[1:],
        *pick([], ["", "Source: us"]),
    ]
    content = pick("\n", "\r\n").join(lines).encode(pick("utf-8", "utf-8-sig", "utf-16"))
    assert np.allclose(values(scan(pick(bytes, gzip.compress)(content))), truth, rtol=1e-3, atol=0)


@pytest.mark.parametrize("form", QUIET)
def test_damaged_files_give_only_clear_errors(scan, form, rng):
    whole = QUIET[form] if isinstance(QUIET[form], bytes) else QUIET[form].encode()
    assert values(scan(whole)) == DEPTH
    for _ in range(25):
        content = bytearray(whole[: rng.integers(1, 2 * len(whole))])
        for place in rng.integers(0, min(len(content), rng.choice([40, 9999])), rng.integers(1, 6)):
            content[place] = rng.choice(list(b'\n\r",;# \t{}[]09-.e%<\xff'))
        try:
            with warnings.catch_warnings(action="ignore", category=qls.QLSWarning):
                scan(bytes(content), rng.choice(["depth", None]))
        except ValueError as error:
            if "file" not in str(error) or isinstance(error.__cause__, LookupError):
                pytest.fail(f"{error!r} is no clear error, for {bytes(content)!r}")
