"""Fits by group."""

import numpy as np
import pandas as pd
import pytest

import frailtyfit as ff

PLAIN = ff.Frailty(ff.Exponential())
VETERAN = ff.load_dataset("veteran")
COLUMNS = {"time": "time", "event": "status"}


def test_each_group_has_its_own_rate():
    before = VETERAN.copy()
    result = ff.fit_by(PLAIN, VETERAN, by=["celltype", "trt"], **COLUMNS)
    totals = VETERAN.groupby(["celltype", "trt"])[["status", "time"]].sum()
    rates = totals["status"] / totals["time"]
    pd.testing.assert_series_equal(result.params["rate"], rates, check_names=False)
    summary = result.summary().set_index(["celltype", "trt"])
    np.testing.assert_allclose(summary["se"], rates / np.sqrt(totals["status"]), rtol=1e-6)
    np.testing.assert_array_equal(summary["events"], totals["status"])
    assert result["large", 2].params["rate"] == pytest.approx(rates["large", 2])
    assert "8 groups fitted" in repr(result)
    pd.testing.assert_frame_equal(VETERAN, before)


def test_the_data_come_from_keywords_a_dictionary_or_a_function():
    expected = ff.fit_by(PLAIN, VETERAN, by="trt", **COLUMNS).params
    for data in (COLUMNS, lambda rows: ff.Cohort(rows, **COLUMNS)):
        pd.testing.assert_frame_equal(
            ff.fit_by(PLAIN, VETERAN, by="trt", data=data).params, expected
        )
    table = pd.DataFrame({"year": [1, 1, 2, 2], "age": [0, 1, 0, 1], "d": [3, 5, 1, 1], "e": 10})
    rates = ff.fit_by(PLAIN, table, by="year", age="age", deaths="d", exposure="e").params["rate"]
    np.testing.assert_allclose(rates, [0.4, 0.1])


def test_multistate_counts_by_group():
    table = pd.DataFrame(
        {"year": [1, 1, 2, 2], "from": "a", "to": ["a", "dead"] * 2, "count": [3, 1, 1, 1]}
    )
    result = ff.fit_by(ff.MultiState({}, {"a": {"dead": None}}), table, by="year", source="from")
    np.testing.assert_allclose(result.params.iloc[:, 0], -np.log([0.75, 0.5]), rtol=1e-6)


def test_groups_that_fail_are_named_and_the_rest_kept():
    table = VETERAN.assign(status=VETERAN["status"] * (VETERAN["celltype"] != "adeno"))
    table["x"] = np.where(table["celltype"] == "large", 1 - table["status"], table["age"])
    model = ff.Frailty(ff.Exponential(), formula="x")
    with pytest.warns(ff.ConvergenceWarning, match="2 of 4 groups failed.*celltype=adeno"):
        result = ff.fit_by(model, table, by="celltype", **COLUMNS)
    assert list(result.fits) == ["smallcell", "squamous"]
    assert "event" in result.failures.loc["adeno", "cause"]
    assert "did not converge" in result.failures.loc["large", "cause"]
    assert result.params.loc["large"].isna().all()
    with pytest.raises(ff.InputError, match="did not converge"):
        result["large"]


def test_dropped_rows_are_still_announced():
    table = VETERAN.assign(time=VETERAN["time"].where(VETERAN.index != 5))
    with pytest.warns(ff.DataWarning, match=r"trt=1.*Dropped 1 of .* row 5"):
        ff.fit_by(PLAIN, table, by="trt", missing="drop", **COLUMNS)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "trtt", **COLUMNS}, "Did you mean 'trt'"),
        ({"by": "trt", "time": "tme"}, "Did you mean 'time'"),
        ({"by": "trt"}, "Name the columns"),
        ({"by": "gap", **COLUMNS}, "'gap' has missing values in row 0"),
    ],
)
def test_bad_calls_are_refused(options, message):
    with pytest.raises(ff.InputError, match=message):
        ff.fit_by(PLAIN, VETERAN.assign(gap=VETERAN["trt"].shift()), **options)
