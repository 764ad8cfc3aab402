"""Each person's hazard ratio returns to 1 between two times."""

import numpy as np
import pytest
from scipy import integrate

import frailtyfit as ff
from frailtyfit.core.description import describe, rebuild

ENDS = ff.HazardRatio(0.4).waning(after=2, until=5)


def ratio(t, after=2, until=5):
    return np.interp(t, [after, until], [0.4, 1])


def treated(forecast, column):
    return forecast.curves.query("scenario == 'standardized'")[column].to_numpy()


@pytest.mark.parametrize(("shape", "after"), [(0.6, 0), (1.7, 2)])
def test_a_frail_population_matches_integration_by_hand(shape, after):
    model = ff.Frailty(ff.Weibull(rate=0.1, shape=shape), ff.Gamma(0.8))
    times = [1, 3, 5, 9]
    effect = ff.HazardRatio(0.4).waning(after=after, until=5)
    forecast = ff.assess(model, effect, times=times, horizon=9)

    def hazard(t):
        return ratio(t, after) * 0.1 * shape * t ** (shape - 1)

    lived = np.array([integrate.quad(hazard, 0, t, points=[min(t, 2)])[0] for t in times])
    assert treated(forecast, "survival") == pytest.approx((1 + 0.8 * lived) ** -1.25, rel=1e-6)
    assert forecast.bias()["individual_hazard_ratio"][2:].tolist() == [1, 1]
    assert (treated(forecast, "hazard_ratio")[2:] > 1).all()  # the treated survivors are frailer


def test_it_is_counted_from_when_the_effect_begins_and_may_end_at_once():
    model = ff.Frailty(ff.Exponential(0.1))
    late = ff.assess(model, ENDS, from_age=30, times=[31, 33.5, 35, 40])
    assert treated(late, "hazard_ratio") == pytest.approx([0.4, 0.7, 1, 1])
    abrupt = ff.assess(model, ff.HazardRatio(0.4).waning(after=3, until=3), times=[2, 9])
    assert treated(abrupt, "survival") == pytest.approx(np.exp([-0.08, -0.12 - 0.6]))


def test_a_covariate_wanes_as_its_ratio_does():
    model = ff.Frailty(ff.Weibull(0.1, 1.3), ff.Gamma(0.5), "x", coefficients={"x": np.log(0.4)})
    asked = {"target": {"x": [0]}, "horizon": 20}
    by_covariate = ff.assess(model, ff.SetCovariate("x", 1).waning(after=2, until=5), **asked)
    expected = ff.assess(model, ENDS, **asked).summary()["gain"].to_numpy()
    assert by_covariate.summary()["gain"].to_numpy() == pytest.approx(expected)


def test_simulated_people_agree_with_the_forecast():
    model = ff.Frailty(ff.Weibull(0.1, 1.3), ff.Gamma(0.8))
    people = ff.simulate(model, 4000, intervention=ENDS, censor=10, seed=1)
    expected = ff.assess(model, ENDS, horizon=10).summary().loc["standardized", "life_years"]
    assert abs(people["time"].mean() - expected) < 3 * people["time"].sem()


def test_it_is_written_and_read_back():
    assert rebuild(describe(ENDS)) == ENDS
    assert repr(ENDS) == "HazardRatio(ratio=0.4).waning(after=2, until=5)"
    assert describe(ff.HazardRatio(0.4).waning(3)).keys() == {"type", "of", "half_life"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "either a half_life"),
        ({"half_life": 2, "until": 5}, "either a half_life"),
        ({"after": 5, "until": 2}, "until"),
        ({"until": 0}, "until"),
        ({"until": 2, "hazard": "marginal"}, "population"),
    ],
)
def test_bad_timing_is_refused(arguments, message):
    with pytest.raises(ff.InputError, match=message):
        ff.HazardRatio(0.4).waning(**arguments)
