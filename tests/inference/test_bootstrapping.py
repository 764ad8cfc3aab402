"""The bootstrap against resamples drawn and fitted by hand."""

import numpy as np
import pandas as pd
import pytest

import frailtyfit as ff
from tests import dynamics_cases

pytestmark = pytest.mark.filterwarnings("ignore::frailtyfit.BoundaryWarning")
COLUMNS = {"time": "time", "event": "status", "cluster": "id"}


def resamples(cohort, count):
    streams = map(np.random.default_rng, np.random.SeedSequence(0).spawn(count))
    return [cohort._resample(rng).table for rng in streams]


def test_clusters_are_resampled_whole():
    times = np.random.default_rng(0).exponential(size=100)
    table = pd.DataFrame({"id": np.arange(400) // 4, "time": times.repeat(4)})
    fit = ff.fit(ff.Frailty(ff.Exponential()), ff.Cohort(table, time="time", cluster="id"))
    result = ff.bootstrap(fit, 100)
    # Four copies of a person hold no more information than one.
    assert result.se["rate"] == pytest.approx(times.std() / times.mean() ** 2 / 10, rel=0.15)
    summary = result.summary(level=0.8).loc["rate"]
    assert summary["estimate"] == fit.params["rate"]
    np.testing.assert_allclose(
        summary[["lower", "upper"]], result.replicates["rate"].quantile([0.1, 0.9])
    )
    assert "100 resamples" in repr(result)
    assert len(result.draws()) == 100


def test_a_centred_covariate_keeps_the_original_centre(kidney):
    fit = ff.fit(ff.Frailty(ff.Weibull(), formula="center(age)"), kidney)
    fixed = ff.Frailty(ff.Weibull(), formula=f"I(age - {kidney.table['age'].mean()})")
    by_hand = [ff.fit(fixed, ff.Cohort(x, **COLUMNS)).params for x in resamples(kidney, 3)]
    np.testing.assert_allclose(ff.bootstrap(fit, 3).replicates, by_hand, rtol=1e-6)


@pytest.mark.parametrize("baseline", [ff.Spline(1), ff.Cox()])
def test_forecasts_take_each_resample_s_own_baseline(kidney, baseline):
    fit = ff.fit(ff.Frailty(baseline, ff.Gamma(0.4), "age + C(sex)"), kidney)
    person, tables = {"age": 30, "sex": 2}, resamples(kidney, 3)
    shared = set.intersection(*(set(x.query("status == 1")["time"]) for x in tables))
    ends = (
        {30, 152}
        if fit._likelihood.kind == "full"
        else fit._likelihood.sets.times[fit._likelihood._band_ends()]
    )
    times = sorted(shared & set(ends)) or [30]
    fits = [ff.fit(fit.model, ff.Cohort(x, **COLUMNS)) for x in tables]
    fits.append(fit)  # an interval holds its estimate, which three resamples may not reach
    by_hand = np.array([ff.predict(x, person, times=times, draws=0)["survival"] for x in fits])
    result = ff.bootstrap(fit, 3)
    found = ff.predict(result, person, times=times, level=1 - 1e-9)
    forecast = ff.assess(result, times=times, horizon=200, target=person, level=1 - 1e-9)
    for table in (found, forecast.curves.query("scenario == 'baseline'")):
        np.testing.assert_allclose(table["survival_lower"], by_hand.min(axis=0), rtol=1e-5)
        np.testing.assert_allclose(table["survival_upper"], by_hand.max(axis=0), rtol=1e-5)


def test_a_lost_category_is_a_named_failure():
    table = ff.load_dataset("kidney").assign(ward=lambda x: np.where(x["id"] == 7, "a", "b"))
    fit = ff.fit(ff.Frailty(ff.Exponential(), formula="ward"), ff.Cohort(table, **COLUMNS))
    with pytest.warns(ff.ConvergenceWarning) as given:
        result = ff.bootstrap(fit, 10)
    lost = [i for i, x in enumerate(resamples(fit.data, 10)) if "a" not in set(x["ward"])]
    assert result.failures.index.tolist() == lost
    assert result.failures["cause"].str.contains("ward").all()
    assert len(result.replicates) == 10 - len(lost)
    assert "too narrow" in str(given[-1].message)


def test_deaths_by_age_are_redrawn_as_poisson():
    table = pd.DataFrame({"age": [0, 1], "deaths": [150, 250], "years": [1000, 1000]})
    cohort = ff.Cohort.from_exposures(table, age="age", deaths="deaths", exposure="years")
    result = ff.bootstrap(ff.fit(ff.Frailty(ff.Exponential()), cohort), 100)
    assert result.se["rate"] == pytest.approx(20 / 2000, rel=0.2)


@pytest.mark.filterwarnings("ignore::frailtyfit.DataWarning")
def test_risk_dynamics_and_multistate():
    panel = dynamics_cases.pbcseq(albumin="albumin")
    hazards = ff.dynamics.QuadraticHazard(rank=0)
    table = pd.DataFrame({"from": ["a", "a"], "to": ["a", "dead"], "count": [300, 100]})
    chain = ff.MultiState({}, {"a": {"dead": None}})
    for fit, horizon in (
        (ff.fit(ff.RiskDynamics(causes=hazards, step=1), panel), 60),
        (ff.fit(chain, ff.Transitions.from_counts(table)), 3),
    ):
        result = ff.bootstrap(fit, 4)
        assert (np.abs(result.replicates - fit.params) < 6 * fit.se).all(axis=None)
        assert (result.se > 0).all()
        years = ff.assess(result, horizon=horizon).summary().loc["baseline"]
        assert years["life_years_lower"] < years["life_years_upper"]


def test_what_cannot_be_resampled_is_refused(kidney, kidney_fit, tmp_path):
    with pytest.raises(ff.InputError, match=r"result of fit\(\)"):
        ff.bootstrap(kidney_fit.model)
    with pytest.raises(ff.InputError, match="replicates"):
        ff.bootstrap(kidney_fit, 1)
    with pytest.raises(ff.InputError, match="copy of that column"):
        ff.bootstrap(ff.fit(ff.Frailty(ff.Exponential(), formula="id"), kidney))
    with pytest.raises(ff.InputError, match=r"\.fit"):
        ff.bootstrap(kidney_fit, 2).save(tmp_path / "x")
