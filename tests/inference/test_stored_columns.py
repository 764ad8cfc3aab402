"""Any column that can be fitted is saved, and read in the same way after loading."""

import datetime
import enum
import io
import json
import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import frailtyfit as ff

pytestmark = pytest.mark.filterwarnings("ignore::frailtyfit.FrailtyfitWarning")

Arm = enum.Enum("Arm", {"B": "b", "A": "a", "C": "c"}, type=str)
NUMBERS, WORDS = [10, 2, 3], ["b", "a", "c"]
DAYS = pd.to_datetime(["2021-07-01", "2020-01-01", "2020-03-01"])
DECIMALS = [Decimal("10.5"), Decimal("2.25"), Decimal("3")]


def arrow(values, kind=None):
    return pd.Series(pd.arrays.ArrowExtensionArray(pa.array(values, kind)))


def objects(values):
    return pd.Series(list(values), dtype=object)


MEASURED = {
    "float16": pd.Series(NUMBERS, dtype="float16"),
    "nullable": pd.Series(NUMBERS, dtype="UInt8"),
    "nullable float": pd.Series([6.1, 2, 3], dtype="Float32"),
    "nullable bool": pd.Series([True, False, True], dtype="boolean"),
    "sparse": pd.Series([0, 2, 3], dtype=pd.SparseDtype(int, 0)),
    "sparse bool": pd.Series([True, False, True], dtype=pd.SparseDtype(bool)),
    "arrow": arrow(NUMBERS),
    "arrow bool": arrow([True, False, True]),
    "decimal": objects(DECIMALS),
    "object int": objects(NUMBERS),
    "object bool": objects([True, False, True]),
    "object mixed": objects([10, 2.5, 3]),
}
LABELLED = {
    "string": pd.Series(WORDS, dtype="string"),
    "arrow-backed string": pd.Series(WORDS, dtype="string[pyarrow]"),
    "arrow string": arrow(WORDS),
    "arrow large string": arrow(WORDS, pa.large_string()),
    "arrow dictionary": arrow(WORDS, pa.dictionary(pa.int8(), pa.string())),
    "arrow dictionary of numbers": arrow(pa.array(NUMBERS).dictionary_encode()),
    "arrow date": arrow(DAYS.date),
    "arrow date64": arrow(DAYS.date, pa.date64()),
    "arrow zoned": arrow(DAYS.tz_localize("UTC"), pa.timestamp("s", "Europe/Oslo")),
    "arrow decimal": arrow(DECIMALS),
    "arrow binary": arrow([b"b", b"a", b"c"]),
    "sparse text": pd.Series(WORDS, dtype=pd.SparseDtype(object, "a")),
    "huge": objects([10**30 + x for x in NUMBERS]),
    "mixed": objects([1, "a", "b"]),
    "enum": objects(Arm),
    "tuple": objects([(1, 2), (0, 1), (3, 4)]),
    "date": objects(DAYS.date),
    "time": objects(datetime.time(x) for x in NUMBERS),
    "object datetime": objects(DAYS.to_pydatetime()),
    "seconds": pd.Series(DAYS.as_unit("s")),
    "zoned": pd.Series(DAYS.tz_localize("Europe/Oslo")),
    "odd zone": pd.Series(DAYS.tz_localize(datetime.timezone(datetime.timedelta(seconds=3630)))),
    "duration": pd.Series(DAYS - DAYS[1]),
    "period": pd.Series(DAYS.to_period("M")),
    "interval": pd.Series(pd.interval_range(0, 3)),
    "categories of dates": pd.Series(pd.Categorical(DAYS, DAYS, ordered=True)),
    "categories of periods": pd.Series(DAYS.to_period("M"), dtype="category"),
    "categories of intervals": pd.Series(pd.cut(NUMBERS, [0, 2, 5, 20, 30])),
    "categories of decimals": objects(DECIMALS).astype("category"),
    "categories of enums": pd.Series(pd.Categorical(objects(Arm), objects(Arm))),
    "categories of bools": pd.Series([True, False, True], dtype="category"),
    "categories of arrow": arrow(WORDS).astype("category"),
}
COLUMNS = MEASURED | LABELLED


def spread(column, positions):
    return column.iloc[np.asarray(positions) % 3].reset_index(drop=True)


def reopened(fit, folder):
    fit.save(folder / "x.fit")
    again = ff.load(folder / "x.fit")
    pd.testing.assert_series_equal(again.params, fit.params, rtol=1e-12)
    assert again._likelihood.evaluate(again._optimum.theta, 0).value == pytest.approx(
        fit._likelihood.evaluate(fit._optimum.theta, 0).value
    )
    return again


@pytest.fixture(scope="module")
def rows():
    return ff.load_dataset("kidney")[["time", "status", "id", "age"]]


@pytest.mark.parametrize("kind", COLUMNS)
def test_a_cohort(kind, rows, tmp_path):
    table = rows.assign(x=spread(COLUMNS[kind], rows.index), y=spread(COLUMNS[kind], rows["id"]))
    cohort = ff.Cohort(table, time="time", event="status", strata="y")
    for formula in ["C(x)", "x"] if kind in MEASURED else ["C(x)"]:
        fit = ff.fit(ff.Frailty(ff.Exponential(), formula=formula), cohort)
        again = reopened(reopened(fit, tmp_path), tmp_path)
        first, second = (ff.predict(x, table.head(4), times=[50]) for x in (fit, again))
        pd.testing.assert_frame_equal(first, second)


@pytest.mark.parametrize("kind", COLUMNS)
def test_transitions(kind, tmp_path):
    person = np.repeat(np.arange(30), 3)
    states = np.where((person % 4 > 0) & (np.arange(90) % 3 == 2), "dead", "well")
    table = pd.DataFrame({"id": person, "time": np.arange(90) % 3, "state": states})
    data = ff.Transitions(table.assign(x=spread(COLUMNS[kind], person)))
    model = ff.MultiState({}, deaths={"well": {"dead": None}}, formula="C(x)")
    reopened(ff.fit(model, data), tmp_path)


@pytest.mark.parametrize("kind", COLUMNS)
def test_a_panel(kind, tmp_path):
    person = np.repeat(np.arange(6), 2)
    table = pd.DataFrame({"id": person, "time": [0, 1] * 6, "exit": 3, "event": person % 2})
    table = table.assign(level=np.arange(12.0), x=spread(COLUMNS[kind], person))
    panel = ff.Panel(table, factors=["level"])
    stored, settings = panel._stored(["x"])
    stored.to_parquet(tmp_path / "x")
    again = ff.Panel._restore(pd.read_parquet(tmp_path / "x"), json.loads(json.dumps(settings)))
    np.testing.assert_equal(again._strata("x"), panel._strata("x"))


def test_columns_that_are_numbered(rows, tmp_path):
    cohort = ff.Cohort(rows.set_axis(range(4), axis=1), time=0, event=1, cluster=2)
    fit = ff.fit(ff.Frailty(ff.Weibull(), ff.Gamma(), "`3`"), cohort)
    assert len(reopened(fit, tmp_path).params) == 4


def test_long_identifiers_beside_a_gap_stay_distinct():
    from frailtyfit.data.storing import from_storable, storable

    table = pd.DataFrame({"x": objects([10**17 + 1, None, 10**17 + 2]), "y": objects([None] * 3)})
    stored, notes = storable(table)
    again = from_storable(pd.read_parquet(io.BytesIO(stored.to_parquet())), notes)
    assert again["x"].dropna().tolist() == [10**17 + 1, 10**17 + 2]
    assert again["y"].isna().all()


def test_a_fit_and_its_forecast_pickle_after_use(kidney_fit):
    forecast = ff.assess(kidney_fit, ff.HazardRatio(0.5), times=[30], horizon=100, draws=20)
    for result in (kidney_fit, forecast):
        shown = repr(result)
        assert repr(pickle.loads(pickle.dumps(result))) == shown
    assert pickle.loads(pickle.dumps(forecast)).curves.equals(forecast.curves)
