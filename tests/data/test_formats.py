"""What each format and library stores, against what its user wrote."""

import bz2
import decimal
import gzip
import io
import lzma
import tarfile
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet
import pyreadstat
import pytest

import frailtyfit as ff
from frailtyfit.data.columns import Columns
from frailtyfit.data.design import build_design

pytestmark = pytest.mark.filterwarnings("error::frailtyfit.DataWarning")

ENDPOINTS = pd.DataFrame(
    {"PARAMCD": ["OS  ", "PFS", "OS", "PFS"], "AVAL": [9.0, 4, 7, 7], "CNSR": [0, 0, 1, 1]}
)


def test_several_endpoints_are_pointed_out(tmp_path):
    path, roles = tmp_path / "adtte.xpt", {"time": "AVAL", "event": "CNSR", "event_value": 0}
    pyreadstat.write_xport(ENDPOINTS, path)
    assert len(ff.read_table(path)) == 4
    for source in (path, ENDPOINTS.rename(columns={"PARAMCD": "param"})):
        with pytest.warns(ff.DataWarning, match="2 endpoints.*'OS', 'PFS'.*where="):
            ff.Cohort(source, **roles)
    assert ff.Cohort(path, **roles, where={"PARAMCD": "OS"}).lower.tolist() == [9, 7]
    assert ff.Cohort(path, **roles, strata="PARAMCD").strata_labels == ("OS", "PFS")


def workbook(path, rows, edit=None):
    """Write a workbook, and then make one replacement in its sheet's XML."""
    book, written = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    book.save(written)
    with zipfile.ZipFile(written) as source, zipfile.ZipFile(path, "w") as target:
        for name in source.namelist():
            part = source.read(name).replace(b"<v />", b"<v></v>").replace(b"<v/>", b"<v></v>")
            target.writestr(name, part.replace(*edit) if edit else part)
    return path


@pytest.mark.parametrize("cell", ["#NAME?", "#NUM!", "=1+1"])
@pytest.mark.parametrize("role", ["cause", "cluster", "time", "formula"])
def test_a_failed_formula_is_refused_in_any_role(tmp_path, role, cell):
    rows = [["x", "t"], [1, 1], [2, 2], [1, 3], [cell, 4]]
    path = workbook(tmp_path / "book.xlsx", rows)
    assert len(ff.Cohort(path, time="t")) == 4  # a column that is not used does no harm
    with pytest.raises(ff.InputError, match="'x'.*formula without a result in row 4"):
        if role == "formula":
            build_design("C(x)", path)
        else:
            ff.Cohort(path, **{"time": "t", role: "x"}, missing="drop")


def test_calculated_formulas_give_their_results(tmp_path):
    path, rows = tmp_path / "book.xlsx", [["lower", "upper"], [1, 3], [2, "=A3+2"], [1, 4]]
    ends = {"lower": "lower", "upper": "upper"}
    workbook(path, rows, (b"<v></v>", b"<v>4</v>"))
    assert ff.Cohort.from_intervals(path, **ends).upper.tolist() == [3, 4, 4]
    workbook(path, rows, (b'<c r="B3">', b'<c r="B3" t="str">'))  # its result is empty text
    assert ff.Cohort.from_intervals(path, **ends).upper.tolist() == [3, np.inf, 4]
    workbook(path, rows, (b"<v></v>", b"<v>0</v>"))  # a placeholder, until Excel opens the file
    with pytest.raises(ff.InputError, match="without a result"):
        ff.Cohort.from_intervals(path, **ends)


def test_a_failed_lookup_is_missing_but_not_silently(tmp_path):
    path = workbook(tmp_path / "book.xlsx", [["a", "b"], [1, 3], [2, "#N/A"], [1, 4]])
    with pytest.warns(ff.DataWarning, match="#N/A in row 2 "):
        assert ff.read_table(path)["b"].isna().tolist() == [False, True, False]


@pytest.fixture(params=["dta", "sav"])
def labelled(request, tmp_path):
    def write(codes, labels, **others):
        path = tmp_path / f"labelled.{request.param}"
        table = pd.DataFrame({"time": np.arange(1.0, len(codes) + 1), "status": codes, **others})
        writer = getattr(pyreadstat, f"write_{request.param}")
        writer(table, path, variable_value_labels={"status": labels})
        return path

    return write


@pytest.mark.parametrize(
    ("labels", "event_value", "expected"),
    [
        ({0: "Still in follow-up", 1: "Relapse"}, None, [0, 1, 1]),
        ({0: "Still in follow-up"}, None, [0, 1, 1]),
        ({0: "dead", 1: "alive"}, None, [1, 0, 0]),
        ({0: "Event", 1: "Withdrew"}, 0, [1, 0, 0]),
        ({0: "In care", 1: "Relapse"}, "Relapse", [0, 1, 1]),
        ({0: "In care", 1: "Relapse"}, "1", [0, 1, 1]),
    ],
)
def test_an_event_is_known_by_its_label_or_its_code(labelled, labels, event_value, expected):
    path = labelled([0, 1, 1], labels)
    cohort = ff.Cohort(path, time="time", event="status", event_value=event_value)
    assert cohort.event.tolist() == expected


@pytest.mark.parametrize(
    ("labels", "event_value", "message"),
    [
        ({0: "Relapse", 1: "No relapse"}, None, "neither an event"),
        ({1: "No", 2: "Yes"}, 1, "could mean the code of 'No'"),
        ({0: "Alive", 8: "Other", 9: "Other"}, 8, "share the label"),
    ],
)
def test_labels_that_contradict_their_codes_are_refused(labelled, labels, event_value, message):
    with pytest.raises(ff.InputError, match=message):
        ff.Cohort(labelled([*labels], labels), time="time", event="status", event_value=event_value)


def test_codes_name_labelled_values_in_every_reader(labelled):
    labels = {0: "In the study", 1: "Heart", 2: "Cancer"}
    path = labelled([0, 1, 2], labels, id=[1, 2, 3], exit=[5, 6, 7], x=[1.5, 2, 3])
    assert ff.read_table(path, where={"status": [2, "Heart"]}).index.tolist() == [1, 2]
    source = Columns(path)
    assert source.ended("status", source.levels("status")[1]).tolist() == [False, True, True]
    assert ff.Panel(path, event="status").causes == ("Heart", "Cancer")
    assert ff.Panel(path, event="status", censored=[0, 2], causes={1: "death"}).events == 1
    path = labelled([1, 2, 1, 9], {1: "Well", 2: "Dead", 9: "Unknown"}, id=[1, 1, 2, 2])
    assert ff.Transitions(path, state="status", censored=9, dead=2).states == ("Well", "Dead")


@pytest.mark.parametrize("dtype", ["float32", "Float32", "float32[pyarrow]", "Sparse[float32]"])
def test_single_precision_is_read_as_it_was_written(dtype):
    written = np.array([6.1, 0.3, 1234.56, 0.000987, 0.3, -72.35])
    table = pd.DataFrame({"x": written}).astype("float32").astype(dtype).assign(t=np.abs(written))
    assert Columns(table).numbers("x").tolist() == written.tolist()
    for formula in ("I(x >= 6.1)", "I(x == 0.3)", "I(x in [0.3])", "C(x)"):
        single, double = build_design(formula, table), build_design(formula, {"x": written})
        assert (single.names, single.columns.tolist()) == (double.names, double.columns.tolist())
    cohort = ff.Cohort(table, time="x", strata="x", where={"x": [0.3, "6.1"]})
    assert (cohort.lower.tolist(), cohort.strata_labels) == ([6.1, 0.3, 0.3], ("0.3", "6.1"))


def test_reading_single_precision_never_merges_or_reorders_values():
    stored = np.sort(np.random.default_rng(0).lognormal(0, 8, 50_000).astype("float32"))
    read = Columns({"x": stored}).numbers("x")
    assert (read.astype("float32") == stored).all()


def written(form, table, folder):
    path = folder / f"table.{form}"
    if form == "xlsx":
        return workbook(path, [list(table), *zip(*table.values(), strict=True)])
    if form == "csv":
        pd.DataFrame(table, dtype=object).to_csv(path, index=False)
    elif form == "parquet":
        pyarrow.parquet.write_table(pa.table(table), path)
    elif form == "feather":
        pyarrow.feather.write_feather(pa.table(table), path)
    else:
        return {"arrow": pa.table, "polars": pl.DataFrame, "dict": dict}[form](table)
    return path


IDENTIFIERS = {
    "dotted": [f"{site}.{k}" for site in (1, 2) for k in (1, 2, 3, 10, 20, 100)],
    "padded": [f"{k:0{width}}" for width in (1, 2, 3) for k in range(1, 5)],
    "lettered": [f"{10**a}E{b}" for a in range(3) for b in range(4)],
    "long": [10**17 + k for k in range(12)],
    "negative": [-(10**17) - k for k in range(12)],
    "decimal": [decimal.Decimal(10**20 + k) for k in range(12)],
}


@pytest.mark.parametrize("form", ["csv", "xlsx", "parquet", "feather", "arrow", "polars", "dict"])
@pytest.mark.parametrize("kind", IDENTIFIERS)
def test_identifiers_stay_apart_in_every_role(tmp_path, kind, form):
    ids = list(map(str, IDENTIFIERS[kind])) if form == "xlsx" else IDENTIFIERS[kind]
    table = {"id": [*ids, *ids, None], "time": [1] * 12 + [2] * 13, "exit": [3] * 25}
    table |= {"event": [1] * 25, "state": ["a"] * 12 + ["b"] * 13, "known": [1] * 24 + [0]}
    source, where = written(form, table, tmp_path), {"known": 1}
    cohort = ff.Cohort(source, time="time", cluster="id", strata="id", where=where)
    assert set(cohort.cluster_labels) == set(cohort.strata_labels) == set(map(str, ids))
    assert len(build_design("C(id)", cohort.table).names) == 11
    assert ff.Panel(source, factors=["known"], where=where).n == 12
    assert ff.Transitions(source, where=where).events == 12
    assert len(ff.read_table(source, where={"id": ids[3]})) == 2


def test_a_long_identifier_in_a_formula_picks_one_person():
    design = build_design(f"I(id == {10**17 + 1})", {"id": IDENTIFIERS["long"]})
    assert design.columns.sum() == 1


@pytest.mark.parametrize("ids", [np.float32([2e7, 2e7 + 4]), np.float64([1e17, 1e17 + 64])])
def test_identifiers_that_were_rounded_before_they_were_read_are_pointed_out(ids):
    with pytest.warns(ff.DataWarning, match="'id'.*rounded"):
        ff.Cohort({"id": ids, "time": [1, 2]}, time="time", cluster="id")


def test_a_measurement_written_in_two_ways_is_still_a_number():
    text = b"id,time,exit,event,x\n1,0,1.5,1,1.5\n2,0,1.50,0,1.50\n3,0,2,1,2.25\n"
    table = ff.read_table(io.BytesIO(text))
    assert ff.Cohort(table, time="exit").lower.tolist() == [1.5, 1.5, 2]
    assert build_design("x", table).columns.tolist() == [[1.5, 1.5, 2.25]]
    assert ff.Panel(table).factors == ("x",)
    with pytest.warns(ff.DataWarning, match="'1.5' and '1.50'"):
        build_design("C(x)", table)


PLAIN = pd.DataFrame(
    {"t": [1.5, 2, 3, 4, 5], "e": [1, 0, 1, 1, 0], "x": [2, 0, 1, 0, 2], "g": list("babab")}
)
CODED = pd.ArrowDtype(pa.dictionary(pa.int8(), pa.string()))
DECIMAL = pd.ArrowDtype(pa.decimal128(22, 2))
TYPED = {
    "nullable": PLAIN.convert_dtypes(),
    "arrow": PLAIN.convert_dtypes(dtype_backend="pyarrow"),
    "truths": PLAIN.astype({"e": "bool[pyarrow]", "g": CODED, "x": "uint8"}),
    "decimal": PLAIN.astype({"t": DECIMAL, "e": DECIMAL, "x": DECIMAL}),
    "objects": PLAIN.assign(x=[decimal.Decimal(f"{x}.00") for x in PLAIN["x"]]),
    "sparse": PLAIN.astype({"t": "Sparse[float]", "e": "Sparse[int]", "x": "Sparse[int]"}),
}


@pytest.mark.parametrize("kind", TYPED)
def test_a_columns_type_changes_nothing(kind):
    roles, formula = {"time": "t", "event": "e", "strata": "x"}, "x + C(x) + g + I(x in [1]):g"
    plain, typed = (ff.Cohort(table, **roles) for table in (PLAIN, TYPED[kind]))
    assert (typed.upper.tolist(), typed.strata_labels) == (plain.upper.tolist(), ("0", "1", "2"))
    first, second = (build_design(formula, x.table, check=False) for x in (plain, typed))
    assert (first.names, first.columns.tolist()) == (second.names, second.columns.tolist())


def archived(kind):
    def pack(content):
        file = io.BytesIO()
        if kind == "zip":
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr("folder/table.csv", content)
        else:
            with tarfile.open(fileobj=file, mode="w:gz") as archive:
                member = tarfile.TarInfo("table.csv")
                member.size = len(content)
                archive.addfile(member, io.BytesIO(content))
        return file.getvalue()

    return pack


PACKERS = {
    "bzip2": lambda content: bz2.compress(content, 1),
    "lzma": lambda content: lzma.compress(content, lzma.FORMAT_ALONE),
    "zstd": lambda content: pa.compress(content, "zstd", asbytes=True),
    "lz4": lambda content: pa.compress(content, "lz4", asbytes=True),
    "zip": archived("zip"),
    "tar": archived("tar"),
    "nested": lambda content: archived("zip")(gzip.compress(content)),
    "none": lambda content: content,
}


@pytest.mark.parametrize("packer", PACKERS)
def test_compression_is_known_by_its_signature(packer):
    table = ff.read_table(io.BytesIO(PACKERS[packer](b"BZh9,time\n1,2\n3,4\n")))
    assert table.to_dict("list") == {"BZh9": [1, 3], "time": [2, 4]}


VISITS = {"id": range(30), "time": 0, "exit": 2, "event": 1, "sbp": np.linspace(110, 150, 30)}


@pytest.mark.parametrize("cells", [["<0.1", *range(29)], ["?x", "unknown", *[0, 1] * 14]])
def test_a_stray_cell_does_not_remove_a_risk_factor(cells):
    table = pd.DataFrame(VISITS | {"bili": cells, "sex": "f"})
    with pytest.raises(ff.InputError, match="'bili' is not a number in rows? 0.*factors="):
        ff.Panel(table)
    assert ff.Panel(table, factors=["sbp"]).factors == ("sbp",)


def test_a_risk_factor_that_was_never_calculated_is_refused(tmp_path):
    rows = [
        ["id", "time", "exit", "event", "sbp", "bmi"],
        *([i, 0, 2, 1, 9, "=E2"] for i in (1, 2)),
    ]
    with pytest.raises(ff.InputError, match="'bmi'.*without a result"):
        ff.Panel(workbook(tmp_path / "book.xlsx", rows))


def test_numbers_in_a_column_of_objects_or_text_are_not_passed_over():
    table = pd.DataFrame(VISITS).astype({"sbp": object}).assign(sex="f")
    assert ff.Panel(table).factors == ("sbp",)
    with pytest.warns(ff.DataWarning, match="'bili' holds numbers as text"):
        ff.Panel(table.assign(bili="1.5"))
