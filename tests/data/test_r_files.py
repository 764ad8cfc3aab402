"""Files that R wrote, against the values in the script that wrote them (fixtures/files/make.R)."""

import io
import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import frailtyfit as ff
from frailtyfit.cli import main

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

FILES = Path(__file__).parents[1] / "fixtures" / "files"
TIMES = [5, 8.5, 12, 3, 20, 7]


def cells(series):
    return [None if pd.isna(value) else value for value in series]


@pytest.mark.parametrize(
    "name",
    [
        *("gzip.rds", "bzip2.rds", "xz-tibble.rds", "plain-data-table.rds"),
        *("ascii.rda", "version-2.RData", "one-frame.rda"),
    ],
)
def test_every_way_of_saving_gives_the_same_table(name):
    for source in (FILES / name, io.BytesIO((FILES / name).read_bytes())):
        table = ff.read_table(source)
        assert table.columns.tolist() == ["time", "status", "arm"]
        assert table["time"].tolist() == TIMES
        assert table["status"].tolist() == [1, 0, 1, 1, 0, 1]
        assert table.index.equals(pd.RangeIndex(6))


def test_a_factor_keeps_its_reference_level():
    cohort = ff.Cohort(FILES / "gzip.rds", time="time", event="status")
    fit = ff.fit(ff.Frailty(ff.Exponential(), None, "arm"), cohort)
    assert fit.params["arm[T.drug]"] == pytest.approx(np.log((1 / 31.5) / (3 / 24)))


def test_each_type_and_its_missing_value():
    table = ff.read_table(FILES / "types.rds")
    day, oslo = pd.Timestamp, {"tz": "Europe/Oslo"}
    assert {name: cells(column) for name, column in table.items()} == {
        "row.names": ["ann", "bob", "cy"],
        "whole": [1, None, 3],
        "real": [1.5, None, None],
        "truth": [True, None, False],
        "text": ["NA", None, "Zürich"],
        "latin": ["é", "a", "b"],
        "deferred": ["100000", None, "3"],
        "grade": ["low", None, "high"],
        "na_level": ["a", None, "b"],
        "day": [day("2020-02-29"), None, day("9999-12-31")],
        "whole_day": [day("1950-03-01"), None, day("2021-01-01")],
        "moment": [day("2021-07-01 12:30", **oslo), None, day("2021-01-01", **oslo)],
        "span": [pd.Timedelta(days=7), None, pd.Timedelta(days=17.5)],
        "long": [2**53 + 1, None, -5],
        "coded": ["dead", "alive", None],
        "declared": [40, None, None],
        "surv.time": [4, 5, 6],
        "surv.status": [1, 0, 1],
        "spell.start": [0, 1, 2],
        "spell.stop": [4, 5, 6],
        "spell.status": [1, 0, 1],
        "scaled": [-1, 0, 1],
        "inner.a": [1, 2, 3],
    }
    assert table["grade"].cat.ordered


def test_durations_dates_and_labels_make_a_cohort():
    path, known = FILES / "types.rds", {"row.names": ["ann", "cy"]}
    assert ff.Cohort(path, time="span", time_unit="days", where=known).lower.tolist() == [7, 17.5]
    dated = ff.Cohort(path, time="day", entry="whole_day", time_unit="days", where={"whole": 1})
    assert dated.lower.tolist() == [25_567]
    first_two = {"row.names": ["ann", "bob"]}
    coded = ff.Cohort(path, time="surv.time", event="coded", event_value=2, where=first_two)
    assert coded.event.tolist() == [True, False]


@pytest.mark.parametrize(
    ("column", "words"),
    [
        ("list", "class 'list'"),
        ("complex", "class 'complex'"),
        ("forever", "impossible time in row 3 "),
        ("bytes", "not valid UTF-8.*encoding="),
        ("interval", "Surv of type 'interval'"),
    ],
)
def test_a_column_that_cannot_be_read_matters_only_if_used(column, words):
    cohort = ff.Cohort(FILES / "faulty.rds", time="time", event="status", missing="drop")
    assert cohort.lower.tolist() == TIMES
    with pytest.raises(ff.InputError, match=f"{column!r}.*{words}"):
        ff.fit(ff.Frailty(ff.Exponential(), None, column), cohort)
    with pytest.raises(ff.InputError, match=words):
        ff.Cohort.from_intervals(FILES / "faulty.rds", lower="time", upper=column)


def test_the_whole_table_comes_with_a_warning_for_each_empty_column():
    with pytest.warns(ff.DataWarning, match="left empty") as given:
        table = ff.read_table(FILES / "faulty.rds", encoding="cp1252")
    assert len(given) == 4 and table["bytes"][1] == "bÿ"


def test_a_workspace_lists_its_data_frames():
    path = FILES / "workspace.rda"
    with pytest.raises(ff.InputError, match=r"'trial', 'arms\$placebo', 'arms\$drug'.*sheet="):
        ff.read_table(path)
    assert ff.read_table(path, sheet="trial")["time"].tolist() == TIMES
    assert ff.read_table(path, sheet="arms$drug")["time"].tolist() == [8.5, 3, 20]
    with pytest.raises(ff.InputError, match="no data frame 'model'"):
        ff.read_table(path, sheet="model")


def test_what_is_not_a_table_is_refused(tmp_path):
    with pytest.raises(ff.InputError, match="no data frame, only 'matrix'.*as.data.frame"):
        ff.read_table(FILES / "matrix.rds")
    with pytest.raises(ff.InputError, match="only R can read"):
        ff.read_table(FILES / "raw.rds")
    (tmp_path / "text.rds").write_text("a,b\n1,2\n")
    with pytest.raises(ff.InputError, match="not written by R"):
        ff.read_table(tmp_path / "text.rds")
    (tmp_path / "cut.rds").write_bytes((FILES / "plain-data-table.rds").read_bytes()[:200])
    with pytest.raises(ff.InputError, match="damaged"):
        ff.read_table(tmp_path / "cut.rds")


def test_a_missing_library_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "rdata.parser", None)
    with pytest.raises(ff.InputError, match=r"R files need.*frailtyfit\[formats\]"):
        ff.read_table(FILES / "gzip.rds")


def test_the_command_line_chooses_a_data_frame_and_its_rows():
    words = "--sheet trial --where arm=placebo --time time --event status --baseline exponential"
    words += " --frailty none --json"
    run = CliRunner().invoke(main, ["fit", str(FILES / "workspace.rda"), *words.split()])
    assert run.exit_code == 0, run.output
    assert json.loads(run.stdout)["log_likelihood"] == pytest.approx(3 * np.log(3 / 24) - 3)
