"""What is said, and left unsaid, of measures from data like a nation's."""

import warnings

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import frailtyfit as ff

GOMPERTZ = ff.Frailty(ff.Gompertz())


def table(first=80, last=108, people=1e6):
    """Exactly the deaths that Gompertz's law expects."""
    ages = np.arange(first, last + 1.0)
    hazard = 2e-5 * np.exp(0.1 * (ages + 0.5))
    exposure = people * np.exp(-hazard / 0.1)
    return pd.DataFrame({"age": ages, "deaths": hazard * exposure, "exposure": exposure})


def fit(rows, model=GOMPERTZ):
    cohort = ff.Cohort.from_exposures(rows, age="age", deaths="deaths", exposure="exposure")
    return ff.fit(model, cohort)


def without(rows, ages):
    rows.loc[rows["age"].isin(ages), ["deaths", "exposure"]] = 0
    return rows


def test_empty_ages_among_the_last_survivors_matter_only_to_them():
    fitted = fit(without(table(), [105, 106]))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        ff.mortality_measures(fitted, draws=0)
        ff.assess(fitted, ff.HazardRatio(0.8), from_age=80, draws=0)
    with pytest.warns(ff.ForecastWarning, match="between 105 and 107"):
        ff.assess(fitted, ff.HazardRatio(0.8), from_age=102, draws=0)
    with pytest.warns(ff.ForecastWarning, match="between 90 and 92"):
        ff.mortality_measures(fit(without(table(), [90, 91])), draws=0)


def test_a_law_fitted_through_infancy_is_warned_of():
    rows = table(first=0)
    rows.loc[0, "deaths"] = 150_000
    with pytest.warns(ff.ForecastWarning, match="misses the deaths.*at age 0.*were 150,000"):
        ff.mortality_measures(fit(rows), draws=0)


def test_chance_in_a_small_population_is_no_misfit():
    rows = table(people=60)
    rows["deaths"] = np.random.default_rng(1).poisson(rows["deaths"])
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The model misses")
        ff.mortality_measures(fit(rows), draws=0)


def test_a_variance_of_zero_does_not_rule_out_a_plateau():
    rows = table(65, 90)
    rows["deaths"] *= 1 + 1e-5 * (rows["age"] - 65) ** 2
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fitted = fit(rows, ff.Frailty(ff.Gompertz(), ff.Gamma()))
        plateau = ff.mortality_measures(fitted, draws=200).set_index("measure").loc["plateau"]
    assert plateau["lower"] < plateau["estimate"] == np.inf
    assert plateau["note"] == "none at the estimate, but the interval allows one"


def test_a_wild_year_does_not_flatten_the_plot():
    modes = np.append(np.linspace(80, 85, 9), 140)
    spread = np.append(np.full(9, 0.2), 50)
    rows = pd.DataFrame({"year": range(10), "measure": "modal_age", "age": 65, "estimate": modes})
    rows = rows.assign(lower=modes - spread, upper=modes + spread, note="", converged=True)
    (ax,) = ff.plot.trends(rows)
    low, high = ax.get_ylim()
    assert 70 < low < 80 < 85 < high < 95
    assert [list(x.get_xdata()) for x in ax.lines if x.get_gid() == "outside"] == [[9]]
    pyplot.close(ax.figure)
