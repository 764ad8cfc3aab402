"""Faults in unused columns, unusual spaces in labels, and the numbers that messages give rows."""

import io
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pyreadstat
import pytest
from click.testing import CliRunner

import frailtyfit as ff
from frailtyfit.cli import main

pytestmark = pytest.mark.filterwarnings("error::frailtyfit.DataWarning")

TABLE = pd.DataFrame(
    {
        "id": [1, 1, 2, 2, 3, 3],
        "time": [1, 2, 1, 3, 2, 4],
        "exit": [5, 5, 6, 6, 7, 7],
        "event": [1, 1, 0, 0, 1, 1],
        "state": ["well", "ill", "well", "well", "well", "ill"],
        "x": [3, 1, 4, 1, 5, 9],
    }
)
MODEL = ff.Frailty(ff.Exponential(), None, "x")


def text(cells, name=b"spare", separator=";"):
    """The table with one more column before the others."""
    lines = TABLE.to_csv(index=False, sep=separator).encode().splitlines()
    first = [name, *cells]
    return b"\n".join(a + separator.encode() + b for a, b in zip(first, lines, strict=True))


def one_odd(cell, place=2):
    return text([cell if i == place else b"7" for i in range(6)])


def workbook():
    file = io.BytesIO()
    TABLE.assign(spare=[1, "#N/A", "#REF!", "=1/0", 2, 3]).to_excel(file, index=False)
    return file.getvalue()


def parquet():
    file, far = io.BytesIO(), pa.array([0, 0, 2**30, 0, 0, 0], pa.date32())
    pyarrow.parquet.write_table(pa.table(TABLE).append_column("spare", far), file)
    return file.getvalue()


# Each file, and what is said of its column "spare" if that is used.
FAULTY = {
    "doubtful comma": (one_odd(b"1,234"), "row 3, .* could be 1234 or 1.234"),
    "doubtful point": (one_odd(b"1.234"), "row 3, .* could be 1.234 or 1234"),
    "mixed marks": (text([b"1,5", b"2.5"] * 3), "is not a number"),
    "error": (one_odd(b"#VALUE!"), "without a result in row 3 "),
    "bad byte": (b"\xef\xbb\xbf" + one_odd(b"\xff"), "not valid text in row 3 "),
    "NUL": (one_odd(b"7\x008"), "not valid text in row 3 "),
    "dates": (text([b"01/02/2020", b"31/02/20"] * 3), "is not a number"),
    "like a note": (one_odd(b"*", 5), "is not a number in row 6 "),
    "workbook": (workbook(), "without a result in rows 3, 4 "),
    "parquet": (parquet(), "'spare' cannot be read"),
    "same names": (text([b"1;2"] * 6, b"spare;spare"), "could mean 2 columns"),
}


@pytest.fixture(scope="module")
def fit():
    return ff.fit(MODEL, ff.Cohort(TABLE, time="time", event="event"))


@pytest.mark.parametrize("case", FAULTY)
def test_a_fault_matters_only_in_a_column_that_is_used(case, fit, tmp_path):
    content, words = FAULTY[case]
    (path := tmp_path / "data").write_bytes(content)
    cohort = ff.Cohort(path, time="time", event="event")
    ff.fit(MODEL, cohort).save(tmp_path / "saved.fit")
    assert ff.load(tmp_path / "saved.fit").params.equals(fit.params)
    assert ff.predict(fit, path, times=[1]).equals(ff.predict(fit, TABLE, times=[1]))
    assert repr(ff.Panel(path, factors=["x"])) == repr(ff.Panel(TABLE, factors=["x"]))
    assert repr(ff.Transitions(path)) == repr(ff.Transitions(TABLE))
    with warnings.catch_warnings(action="ignore"), pytest.raises(ff.InputError, match=words):
        ff.Cohort(path, time="time", counts="spare")


@pytest.mark.parametrize("formula", ["spare", "C(spare)", "I(spare > 2)"])
def test_a_doubtful_number_is_still_refused_after_the_cohort_is_built(formula):
    cohort = ff.Cohort(io.BytesIO(one_odd(b"1.234")), time="time", where={"id": [2, 3]})
    with pytest.raises(ff.InputError, match="could be 1.234 or 1234"):
        ff.fit(ff.Frailty(ff.Exponential(), None, formula), cohort)
    mended = cohort.table.assign(spare=[1, 2, 3, 4])
    assert ff.Cohort(mended, time="spare").lower.tolist() == [1, 2, 3, 4]


def test_a_doubtful_column_is_not_left_out_of_a_panels_default_factors():
    with pytest.raises(ff.InputError, match="could be 1.234 or 1234"):
        ff.Panel(io.BytesIO(one_odd(b"1.234")))


def test_one_slip_does_not_turn_another_columns_decimals_into_thousands():
    commas = 't,spare\n1.250,1\n2.125,"3,5"\n3.375,2\n'
    assert ff.Cohort(io.StringIO(commas), time="t").lower.tolist() == [1.25, 2.125, 3.375]
    semicolons = "t;x;spare\n1,250;0,5;1\n2,125;0,25;3.5\n3,375;1;2\n"
    assert ff.Cohort(io.StringIO(semicolons), time="t").lower.tolist() == [1.25, 2.125, 3.375]


@pytest.mark.parametrize("write", [pyreadstat.write_sav, pyreadstat.write_xport])
def test_bad_bytes_in_an_unused_column_of_a_typed_file(write, tmp_path):
    write(TABLE.assign(spare=["abc"] * 5 + ["qqq"]), path := tmp_path / "data")
    path.write_bytes(path.read_bytes().replace(b"qqq", b"q\xffq"))
    assert ff.Cohort(path, time="time").lower.tolist() == TABLE["time"].tolist()


SPELLINGS = [
    "low dose",
    "low\xa0dose",
    "low\u202fdose\xa0",
    "\u200blow dose\u200d",
    "lo\xadw dose\ufeff",
]
SPACED = pd.DataFrame({"t": np.arange(1.0, 9), "arm": [*SPELLINGS, "none", "none\u2060", "none"]})


def sources():
    yield from (SPACED, SPACED.astype({"arm": "category"}), SPACED.astype({"arm": "string"}))
    yield io.StringIO(SPACED.to_csv(index=False))
    yield io.BytesIO(SPACED.to_parquet())


@pytest.mark.parametrize("source", list(sources()), ids=lambda x: type(x).__name__)
def test_unusual_spaces_split_no_category(source, tmp_path):
    cohort = ff.Cohort(source, time="t")
    grouped = ff.Cohort(cohort.table, time="t", cluster="arm", strata="arm")
    assert grouped.cluster_labels == grouped.strata_labels == ("low dose", "none")
    for spelling in SPELLINGS:
        assert len(ff.Cohort(cohort.table, time="t", where={"arm": spelling})) == 5
    ff.fit(ff.Frailty(ff.Exponential(), None, "arm"), cohort).save(tmp_path / "saved.fit")
    fit = ff.load(tmp_path / "saved.fit")
    assert fit.params.to_dict() == pytest.approx({"rate": 5 / 15, "arm[T.none]": np.log(3 / 7)})
    survival = ff.predict(fit, pd.DataFrame({"arm": SPELLINGS}), times=[3])["survival"]
    assert survival.tolist() == pytest.approx([np.exp(-1)] * 5)


def test_a_fit_saved_when_such_spaces_set_labels_apart_keeps_them(tmp_path):
    """The numbers are those that the release which saved these fits gave."""
    folder = Path(__file__).parents[1] / "fixtures" / "files" / "spaces"
    with pytest.warns(ff.DataWarning, match="count as different"):
        ff.load(folder / "labels.fit").save(tmp_path / "again.fit")
        fit = ff.load(tmp_path / "again.fit")
    assert fit.params["arm[T.low\xa0dose]"] == pytest.approx(-0.1556, abs=1e-4)
    assert fit.params["rate[St\xa0Mary]"] == pytest.approx(0.9, abs=1e-4)
    rows = {"arm": ["low dose", "low\xa0dose"], "site": ["St Mary", "St\xa0Mary"], "g": ["zz"] * 2}
    found = ff.predict(fit, pd.DataFrame(rows), times=[1], cluster="ward 0")
    assert found["survival"].tolist() == pytest.approx([0.77365, 0.80234], abs=1e-5)
    assert ff.load(folder / "states.fit").params.index.tolist() == ["rate[in\xa0care->at\xa0home]"]


def test_invisible_characters_hide_no_number_gap_or_event():
    table = {"t": ["1\u200b", "\xa02", "3"], "dead": ["yes\u200b", "no", "yes"]}
    assert ff.Cohort(table, time="t", event="dead").event.tolist() == [True, False, True]
    with pytest.raises(ff.InputError, match="missing values in row 1 "):
        ff.Cohort(table | {"ward": ["a", "\u200b", "b"]}, time="t", cluster="ward")


def test_a_joiner_between_persian_letters_is_part_of_the_word():
    words = ["\u0646\u0627\u0645\u0647\u200c\u0627\u06cc", "\u0646\u0627\u0645\u0647\u0627\u06cc"]
    assert len(ff.Cohort({"t": [1, 2], "x": words}, time="t", strata="x").strata_labels) == 2


# The fourth row is the faulty one, and where= leaves out the first.
WRONG = TABLE.assign(
    keep=[0, 1, 1, 1, 1, 1], x=[3, 1, 4, -1, 5, 9], gap=[1, 2, 3, None, 5, 6], word=[*"123?56"]
).replace("?", "four")
KEPT = {"where": {"keep": 1}}


def fitted(source, formula=None, **options):
    cohort = ff.Cohort(source, time="time", event="event", **KEPT)
    return ff.fit(ff.Frailty(ff.Exponential(), None, formula, **options), cohort)


def logged():
    return ff.fit(ff.Frailty(ff.Exponential(), None, "log(x)"), ff.Cohort(TABLE, time="time"))


MISTAKES = {
    "time": lambda source: ff.Cohort(source, time="x", **KEPT),
    "gap": lambda source: fitted(source, "gap"),
    "word": lambda source: fitted(source, "word"),
    "transform": lambda source: fitted(source, "log(x)"),
    "spline": lambda source: fitted(source, "scale(log(x))"),
    "background": lambda source: fitted(
        source, background=ff.LifeTable([0, 1], [0.1, 0.2]), background_age="x"
    ),
    "groups": lambda source: ff.observed_survival(ff.Cohort(source, time="time", **KEPT), by="gap"),
    "prediction": lambda source: ff.predict(logged(), source, times=[1]),
    "target": lambda source: ff.assess(logged(), ff.HazardRatio(0.5), horizon=1, target=source),
    "weights": lambda source: ff.assess(
        logged(), ff.HazardRatio(0.5), horizon=1, target=source, target_weights="x"
    ),
    "panel": lambda source: ff.Panel(source, factors={"y": "log(x)"}, **KEPT),
    "transitions": lambda source: ff.Transitions(source, time="x", **KEPT),
}


@pytest.mark.parametrize("mistake", MISTAKES)
def test_rows_of_a_file_count_from_1_and_those_of_a_frame_go_by_its_index(mistake, tmp_path):
    WRONG.to_csv(tmp_path / "data.csv", index=False)
    with pytest.raises(ff.InputError, match=r"row 4 \(counting from 1 below the header\)"):
        MISTAKES[mistake](tmp_path / "data.csv")
    with pytest.raises(ff.InputError, match=r"row d \(by index\)"):
        MISTAKES[mistake](WRONG.set_axis([*"abcdef"]))


def test_a_chosen_target_keeps_its_rows_numbers_on_the_command_line(tmp_path):
    WRONG.to_csv(tmp_path / "data.csv", index=False)
    logged().save(tmp_path / "saved.fit")
    words = ["assess", str(tmp_path / "saved.fit"), "--target", str(tmp_path / "data.csv")]
    run = CliRunner().invoke(main, [*words, "--where", "keep=1", "--hazard-ratio", "0.5"])
    assert "row 4 (counting from 1" in run.output


def test_results_keep_the_index_that_read_table_gives(tmp_path):
    WRONG.to_csv(tmp_path / "data.csv", index=False)
    index = ff.read_table(tmp_path / "data.csv", **KEPT).index
    assert index.tolist() == [1, 2, 3, 4, 5] and index.name is None
    assert ff.residuals(fitted(tmp_path / "data.csv")).index.identical(index)
