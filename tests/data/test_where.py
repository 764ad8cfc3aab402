"""Choosing rows with ``where=``, in every reader."""

import numpy as np
import pandas as pd
import pytest

import frailtyfit as ff

TABLE = pd.DataFrame(
    {
        "endpoint": ["OS  ", "PFS", "OS", "PFS", "OS", "RSD"],
        "dose": [0.5, 0.5, 1.0, 1.0, 2.0, np.nan],
        "site": [1, 1, 2, 2, 10**17 + 1, 10**17],
        "adult": [True, True, False, False, True, True],
        "seen": pd.to_datetime(["2020-01-01"] * 2 + ["2021-01-01"] * 4),
        "time": [5.0, 3, 8, 4, 9, 1],
        "status": [1, 1, 0, 1, 1, 0],
    }
)


@pytest.mark.parametrize(
    ("where", "rows"),
    [
        ({"endpoint": "OS"}, [0, 2, 4]),
        ({"Endpoint": ["OS", "RSD"], "adult": "true"}, [0, 4, 5]),
        ({"dose": "1"}, [2, 3]),
        ({"dose": ["0.50", 2]}, [0, 1, 4]),
        ({"dose": None}, [5]),
        ({"site": "02"}, [2, 3]),
        ({"site": str(10**17 + 1)}, [4]),
        ({"seen": "2020-01-01"}, [0, 1]),
        ({}, [0, 1, 2, 3, 4, 5]),
    ],
)
@pytest.mark.parametrize("form", ["frame", "csv", "parquet"])
def test_rows_are_chosen_by_value_or_by_its_text(tmp_path, form, where, rows):
    source = TABLE if form == "frame" else tmp_path / f"table.{form}"
    if form != "frame":
        getattr(TABLE, f"to_{form}")(source, index=False)
    if form == "csv" and where == {"site": "02"}:
        where = {"site": 2}  # identifiers this long are read as text
    assert ff.read_table(source, where=where).index.tolist() == rows


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ({"endpoint": "os"}, "Did you mean 'OS'.*'OS', 'PFS', 'RSD'"),
        ({"endpoint": ["OS", "DFS"]}, "no 'endpoint' value 'DFS'"),
        ({"endpoint": "RSD", "status": 1}, "'status' has only '0'"),
        ({"endpoint": []}, "no value"),
        ({"endpoints": "OS"}, "no column 'endpoints'"),
        ("endpoint == 'OS'", "maps columns"),
    ],
)
def test_a_choice_of_nothing_is_refused(where, message):
    with pytest.raises(ff.InputError, match=message):
        ff.Cohort(TABLE, time="time", event="status", where=where)


def test_errors_number_rows_as_the_whole_file_does(tmp_path):
    TABLE.assign(time=[5, -3, 8, 4, -9, 1]).to_csv(tmp_path / "table.csv", index=False)
    with pytest.raises(ff.InputError, match=r"negative in row 5 \(counting from 1"):
        ff.Cohort(tmp_path / "table.csv", time="time", event="status", where={"endpoint": "OS"})


def test_every_reader_takes_it():
    where = {"endpoint": "OS"}
    assert ff.Cohort(TABLE, time="time", event="status", where=where).lower.tolist() == [5, 8, 9]
    assert len(ff.Cohort.from_intervals(TABLE, lower="dose", upper="time", where=where)) == 3
    roles = {"id": "site", "time": "dose", "exit": "time", "event": "status", "factors": ["dose"]}
    assert ff.Panel(TABLE, **roles, where=where).n == 3
    moves = {"from": ["a"] * 4, "to": ["a", "b"] * 2, "count": [5, 2, 9, 9], "arm": [0, 0, 1, 1]}
    assert ff.Transitions.from_counts(moves, where={"arm": "0"}).n == 7


def test_a_file_of_exposures_is_cut_by_the_columns_that_it_has():
    ages, regions = [0, 1, 2] * 2, ["north"] * 3 + ["south"] * 3
    deaths = {"age": ages, "region": regions, "deaths": [1, 2, 3, 4, 5, 6], "final": [1] * 6}
    exposures = {"age": ages, "region": regions, "exposure": [100] * 3 + [1000] * 3}
    table = ff.LifeTable.read(deaths, exposures=exposures, where={"region": "south", "final": 1})
    assert table.survival(2) == pytest.approx(np.exp(-0.009))
