import gzip
import io
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import frailtyfit as ff

CLEAN = pd.DataFrame(
    {
        "id": [1, 2, 3, 4],
        "time": [1234.5, 8.25, 30.0, 12000.75],
        "status": [1, 0, 1, 1],
        "site": ["Malmö", "Orléans, Loiret", "Malmö", "Århus"],
    }
)
TEXT = CLEAN.to_csv(index=False)
HEAD, BODY = TEXT.split("\n", 1)


def read(content, **options):
    content = content.encode() if isinstance(content, str) else content
    return ff.read_table(io.BytesIO(content), **options)


def assert_clean(table):
    assert table.to_dict("list") == CLEAN.to_dict("list")


def styled(separator, decimal, thousands):
    times = [f"{t:,}".translate({44: thousands, 46: decimal}) for t in CLEAN["time"]]
    return CLEAN.assign(time=times).to_csv(index=False, sep=separator)


SAME = {
    "bom": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.encode("utf-16"),
    "utf-16 unmarked": TEXT.encode("utf-16-be"),
    "windows lines": TEXT.replace("\n", "\r\n"),
    "mac lines": TEXT.replace("\n", "\r"),
    "tabs": styled("\t", ".", ""),
    "bars": styled("|", ".", ""),
    "spaces": CLEAN.to_csv(index=False, sep=" "),
    "decimal commas": styled(";", ",", ""),
    "quoted decimal commas": styled(",", ",", ""),
    "thousands commas": styled(",", ".", ","),
    "thousands points": styled(";", ",", "."),
    "thousands spaces": styled(";", ",", "\xa0"),
    "thousands apostrophes": styled(";", ".", "'"),
    "title": "Table 1, the cohort, 2020\n\n" + TEXT,
    "padded title": "Cohort,,,\nExported,2024-01-05,,\n,,,\n" + TEXT,
    "comment": "# a, b, c, d\n" + TEXT,
    "excel hint": "sep=;\n" + styled(";", ".", ""),
    "empty rows": f"\n{HEAD}\n\n{BODY},,,\n  \n",
    "repeated header": TEXT.replace("\n3,", f"\n{HEAD}\n3,"),
    "trailing separator": TEXT.replace("\n", ",\n"),
    "padding": TEXT.replace("id,time", " id , time "),
    "combining accents": TEXT.replace("Malmö", "Malmo\u0308", 1),
    "gzip": gzip.compress(TEXT.encode()),
}


@pytest.mark.parametrize("variant", SAME)
@pytest.mark.filterwarnings("error")
def test_same_as_a_clean_file(variant):
    assert_clean(read(SAME[variant]))


@pytest.mark.parametrize("encoding", ["cp1252", "cp850", "mac_roman"])
def test_legacy_code_page_is_read_and_named(encoding):
    with pytest.warns(ff.DataWarning, match=f"{encoding}.*encoding="):
        assert_clean(read(TEXT.encode(encoding)))
    assert_clean(read(TEXT.encode(encoding), encoding=encoding))


@pytest.mark.parametrize(
    "text",
    [TEXT + "Total,13273.5,3,\n", TEXT + "\nSource: the registry\n", f"{HEAD}\n,(days),,\n{BODY}"],
)
def test_totals_notes_and_units_are_left_out_aloud(text):
    with pytest.warns(ff.DataWarning, match="Left out"):
        assert_clean(read(text))


@pytest.mark.parametrize("cell", ["1.234", "1,234"])
def test_doubtful_mark_is_asked_for(cell):
    text = f"time;status\n8;1\n{cell};0\n"
    with pytest.raises(ff.InputError, match=f"'time', '{cell}' .row 2.*decimal="):
        read(text)
    assert read(text, decimal=cell[1])["time"].tolist() == [8, 1.234]
    assert read(text, decimal=",."[cell[1] == ","])["time"].tolist() == [8, 1234]


def test_another_column_settles_the_mark():
    assert read("time;bmi\n8;21,5\n1.234;30\n")["time"].tolist() == [8, 1234]


def test_one_column_with_decimal_commas():
    assert read("survival time\n1,5\n2,25\n3\n").to_dict("list") == {
        "survival time": [1.5, 2.25, 3]
    }


def test_title_as_wide_as_the_table():
    assert list(read("My study, wave one\ntime,status\n1,1\n2,0\n")) == ["time", "status"]


def test_identifiers_stay_distinct():
    table = read("a,b,c\n01,12345678901234567890,007\n1,12345678901234567891,008\n")
    assert table.nunique().tolist() == [2, 2, 2]


def test_none_is_a_category_but_not_a_number():
    table = read("x,therapy\n1,None\nNone,drug\n3,NA\n")
    assert table.isna().to_numpy().tolist() == [[False, False], [True, False], [False, True]]


def test_row_names_from_r_do_not_shift_the_columns():
    assert read('"time" "status"\n"1" 8 1\n"2" 9 0\n')["time"].tolist() == [8, 9]


def test_first_row_is_kept_when_it_is_all_text():
    assert len(read("arm,time\nnew,unknown\nold,2\nold,3\nnew,4\n")) == 4


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("a,b\n", "no rows"),
        ("1,2\n3,4\n", "No line names"),
        ("a,b\n1,2\n1,234,5\n2,3\n", "Line 3 has 3 cells"),
        ('a,b\n1,"x\n2,y\n3,z\n', "quotation mark"),
        ("a b c\n1 2 3\n4 5\n6 7 8\n", "Line 3 has 2 cells"),
        (b"\x00\x01\x02\xff\x00\x00binary", "not plain text"),
        (b"PK\x03\x04broken", "damaged"),
    ],
)
def test_unreadable_file_gets_a_reason(content, message):
    with pytest.raises(ff.InputError, match=message):
        read(content)


def test_misspelt_path_gets_a_suggestion(tmp_path):
    (tmp_path / "cohort.csv").write_text(TEXT, encoding="utf-8")
    with pytest.raises(ff.InputError, match="Did you mean .*cohort.csv"):
        ff.read_table(tmp_path / "cohrt.csv")


WRITERS = {
    "xlsx": lambda path: CLEAN.to_excel(path, index=False, startrow=2, startcol=1),
    "parquet": lambda path: CLEAN.set_index("id").to_parquet(path),
    "dta": lambda path: CLEAN.to_stata(path, write_index=False, version=118),
    "sav": lambda path: pyreadstat.write_sav(CLEAN, path),
    "xpt": lambda path: pyreadstat.write_xport(CLEAN, path),
    "csv.zip": lambda path: CLEAN.to_csv(path, index=False),
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_formats(suffix, tmp_path):
    WRITERS[suffix](tmp_path / f"cohort.{suffix}")
    assert_clean(ff.read_table(tmp_path / f"cohort.{suffix}"))


def test_missing_extra_is_named(tmp_path, monkeypatch):
    WRITERS["sav"](tmp_path / "cohort.sav")
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(ff.InputError, match=r"frailtyfit\[formats\]"):
        ff.read_table(tmp_path / "cohort.sav")


@pytest.mark.parametrize("suffix", ["sav", "dta"])
def test_value_labels(suffix, tmp_path):
    labels = {"status": {0: "no", 1: "yes"}, "id": {99: "unknown"}}
    write = getattr(pyreadstat, f"write_{suffix}")
    write(CLEAN, tmp_path / f"x.{suffix}", variable_value_labels=labels)
    table = ff.read_table(tmp_path / f"x.{suffix}")
    assert table["status"].tolist() == ["yes", "no", "yes", "yes"]
    assert table["id"].dtype.kind in "if"


def test_several_sheets_are_a_choice(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        CLEAN[:2].to_excel(book, sheet_name="Pilot", index=False)
        CLEAN.to_excel(book, sheet_name="Main", index=False)
    with pytest.raises(ff.InputError, match="'Pilot', 'Main'.*sheet="):
        ff.read_table(tmp_path / "book.xlsx")
    assert_clean(ff.read_table(tmp_path / "book.xlsx", sheet="main"))


def test_polars():
    frame = pl.DataFrame(CLEAN.to_dict("list")).with_columns(pl.col("site").cast(pl.Categorical))
    assert_clean(ff.read_table(frame))
    assert_clean(ff.read_table(frame.lazy()))


@pytest.mark.parametrize("ragged", ["", "9;1,5\n"])
def test_large_file_is_read_like_a_small_one(ragged):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"id": range(9000), "time": rng.exponential(size=9000), "site": "a; b"})
    text = "Title\n\n" + table.to_csv(index=False, sep=";", decimal=",") + ";;\n" + ragged
    found = read(text)
    assert len(found) == 9000 + bool(ragged)
    assert found[:9000].to_dict("list") == table.to_dict("list")


@settings(derandomize=True, max_examples=150, deadline=None)
@given(
    rows=st.lists(
        st.tuples(
            st.integers(-(10**7), 10**7),
            st.floats(-1e9, 1e9) | st.none(),
            st.sampled_from(["a", "b c", "d,e", "f;g", 'h"i', "1x"]),
        ),
        min_size=1,
        max_size=8,
    ),
    style=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", "|."]),
    title=st.sampled_from(["", "My study\n", "Study 12, wave 3\n\n"]),
)
def test_any_table_is_read_exactly_or_asked_about(rows, style, title):
    table = pd.DataFrame(rows, columns=["n", "x", "group"]).astype({"x": float})
    text = title + table.to_csv(index=False, sep=style[0], decimal=style[1])
    try:
        found = read(text)
    except ff.InputError as error:
        assert "decimal=" in str(error)
        found = read(text, decimal=style[1])
    pd.testing.assert_frame_equal(found, table, check_dtype=False, check_exact=True)
