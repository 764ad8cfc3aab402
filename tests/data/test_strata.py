"""Several strata columns mean the same as one column that joins them."""

import numpy as np
import pandas as pd
import pytest

import frailtyfit as ff

pytestmark = pytest.mark.filterwarnings("ignore::frailtyfit.ForecastWarning")

BOTH = ["trt", "prior"]


@pytest.fixture(scope="module")
def table():
    veteran = ff.load_dataset("veteran")
    return veteran.assign(joined=veteran["trt"] * 100 + veteran["prior"])


def cohort(table, strata, **options):
    return ff.Cohort(table, time="time", event="status", strata=strata, **options)


def test_labels_name_the_columns_of_the_combinations_that_occur(table):
    some = table[table["joined"] != 110]
    labels = ("trt=1, prior=0", "trt=2, prior=0", "trt=2, prior=10")
    assert cohort(some, BOTH).strata_labels == labels
    assert cohort(table, ["trt"]).strata_labels == cohort(table, "trt").strata_labels == ("1", "2")
    assert cohort(table, []).strata is None


@pytest.mark.parametrize("baseline", [ff.Cox(ties="efron"), ff.Weibull()])
def test_every_analysis_agrees_with_a_joined_column(table, baseline, tmp_path):
    model = ff.Frailty(baseline, None, "karno")
    joined = ff.fit(model, cohort(table, "joined"))
    ff.fit(model, cohort(table, BOTH)).save(tmp_path / "a.fit")
    crossed, people = ff.load(tmp_path / "a.fit"), table.iloc[[100, 1, 0]]
    np.testing.assert_allclose(crossed.params, joined.params)
    halved = ff.HazardRatio(0.5)
    for analysis in (
        lambda x: ff.predict(x, people, times=[50, 100], draws=20, seed=1),
        lambda x: ff.assess(x, halved, horizon=100, target=people, draws=20, seed=1).summary(),
        lambda x: ff.simulate(x, 30, censor=100, seed=1)[["time", "event"]],
        lambda x: ff.bootstrap(x, 3, seed=1).replicates,
        lambda x: ff.predictive_curves(x, draws=3)[["time", "survival"]],
    ):
        ours, theirs = (analysis(x).select_dtypes("number") for x in (crossed, joined))
        np.testing.assert_allclose(ours, theirs, rtol=1e-6)
    assert set(BOTH) <= set(ff.simulate(crossed, 5, censor=100, seed=1))
    assert set(ff.predictive_curves(crossed, draws=3)["group"]) == set(crossed.data.strata_labels)


def test_the_strata_absorb_terms_of_any_of_their_columns(table):
    model = ff.Frailty(ff.Cox(), None, "karno * C(trt) + C(trt) * C(prior)")
    assert list(ff.fit(model, cohort(table, BOTH)).params.index) == ["karno", "karno:C(trt)[T.2]"]


def test_faults_name_the_column(table):
    holed = table.assign(prior=table["prior"].mask(table.index == 3))
    with pytest.raises(ff.InputError, match="'prior'"):
        cohort(holed, BOTH)
    with pytest.warns(ff.DataWarning, match="prior"):
        assert len(cohort(holed, BOTH, missing="drop")) == len(table) - 1
    with pytest.raises(ff.InputError, match="'trt' twice"):
        cohort(table, ["trt", "trt"])
    fit = ff.fit(ff.Frailty(ff.Cox()), cohort(table[table["joined"] != 110], BOTH))
    with pytest.raises(ff.InputError, match="trt=1, prior=10"):
        ff.predict(fit, pd.DataFrame({"trt": [1], "prior": [10]}), times=[10])
    with pytest.raises(ff.InputError, match="prior"):
        ff.predict(fit, pd.DataFrame({"trt": [1]}), times=[10])
