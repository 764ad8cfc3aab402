"""Kannisto's plateau is one per year however time is written."""

import warnings

import numpy as np
import pandas as pd
import pytest

import frailtyfit as ff
from frailtyfit.core.arrays import NUMPY

RATE, SLOPE, YEAR = 8e-6, 0.115, 365.25
MODEL = ff.Frailty(ff.Kannisto())


def cohort(scale=1.0, origin=0.0, **options):
    """Exactly the expected deaths, so that a fit must return the truth."""
    ages = np.arange(80.0, 110)
    odds, exposure = RATE * np.exp(SLOPE * (ages + 0.5)), 1e5 * 0.75 ** (ages - 80)
    table = {"x": (ages - origin) * scale, "d": exposure * odds / (1 + odds), "e": exposure * scale}
    return ff.Cohort.from_exposures(
        pd.DataFrame(table), age="x", deaths="d", exposure="e", **options
    )


@pytest.mark.parametrize(("unit", "scale"), [(None, 1), ("days", YEAR), ("months", 12)])
@pytest.mark.parametrize("origin", [0, 80])
def test_a_fit_is_the_same_on_any_clock(unit, scale, origin, tmp_path):
    fit = ff.fit(MODEL, cohort(scale, origin, time_unit=unit))
    expected = [RATE * np.exp(SLOPE * origin), SLOPE]
    np.testing.assert_allclose(fit.params * scale, expected, rtol=1e-6)
    fit.save(tmp_path / "fit")
    for source in (fit, ff.load(tmp_path / "fit")):
        late = ff.predict(source, times=[400 * scale], from_age=99 * scale, draws=0)[
            "hazard"
        ].item()
        assert late * scale == pytest.approx(1)


def test_a_fixed_model_follows_the_stated_unit_wherever_it_is_nested():
    def life(scale, **options):
        old = ff.Kannisto(RATE / scale, SLOPE / scale)
        model = ff.Mixture([ff.Frailty(old, ff.Gamma(0.2)), old], [0.5, 0.5], background=old)
        forecast = ff.assess(model, None, **options).summary()
        simulated = ff.simulate(model, 50, seed=1, **options)["time"].mean()
        return np.array([forecast.loc["baseline", "life_years"], simulated]) / scale

    np.testing.assert_allclose(life(YEAR, time_unit="days"), life(1), rtol=1e-6)


def test_a_clock_that_cannot_be_in_years_needs_a_unit_or_a_plateau():
    with pytest.warns(ff.DataWarning, match="time_unit="):
        ff.fit(MODEL, cohort(YEAR))
    fit = ff.fit(ff.Frailty(ff.Kannisto(plateau=1 / YEAR)), cohort(YEAR))
    assert fit.params["slope"] * YEAR == pytest.approx(SLOPE)
    with pytest.raises(ff.InputError, match="plateau"):
        ff.Kannisto(plateau=0)


def test_the_cumulative_hazard_holds_at_extreme_times():
    def cumulative(slope):
        values = {"rate": 0.25, "slope": slope}
        return np.exp(ff.Kannisto().log_cumulative(NUMPY, np.array([1e-200, 1e100]), values))

    np.testing.assert_allclose(cumulative(0.1), [0.2e-200, 1e100], rtol=1e-12)
    np.testing.assert_allclose(cumulative(0.0), [0.2e-200, 0.2e100], rtol=1e-12)
    np.testing.assert_allclose(cumulative(-0.1), [0.2e-200, 10 * np.log(1.25)], rtol=1e-12)


@pytest.mark.parametrize(
    ("formula", "moved"),
    [
        ("C(sex)", True),
        ("year", True),
        ("center(sex == 'male')", False),
        ("center(year)", False),
    ],
)
def test_a_plateau_that_depends_on_the_coding_of_covariates_is_warned_of(formula, moved):
    women = cohort().table.assign(sex="female", year=0)
    table = pd.concat([women, women.assign(sex="male", year=40, d=1.4 * women["d"])])
    both = ff.Cohort.from_exposures(table, age="x", deaths="d", exposure="e")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ff.fit(ff.Frailty(ff.Kannisto(), None, formula), both)
    said = [str(x.message) for x in caught if "multiply Kannisto's plateau" in str(x.message)]
    assert len(said) == moved
    if moved:
        assert f"{np.sqrt(1.4):.3g} times" in said[0]
