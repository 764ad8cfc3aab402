import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special

import frailtyfit as ff
from frailtyfit.analyses.targeting import entropy, rank, second_chance, shrink_groups

pytestmark = pytest.mark.filterwarnings("error::frailtyfit.ForecastWarning")

GOMPERTZ = ff.Frailty(ff.Gompertz(0.001, 0.1))
TABLE = ff.LifeTable(
    [0, 1, 50, 80],
    [0.02, 0.002, 0.03, 0.2],
    {"a": [0, 0.001, 0.02, 0.05], "b": [0.02, 0.001, 0.01, 0.15]},
)
PEOPLE = pd.DataFrame({"x": [-1.0, 0.0, 2.0], "age": [40.0, 55.5, 70.0]})
EVERYTHING = ff.Mixture(
    [
        ff.Frailty(ff.GompertzMakeham(0.001, 0.1, 0.003), ff.Gamma(0.5)),
        ff.Frailty(ff.Weibull(0.05, 0.7), ff.InverseGaussian(0.3)),
        ff.Exponential(0.2),
    ],
    [0.5, 0.3, 0.2],
    "x",
    share_formula="x",
    coefficients={"x": 0.4, "share[0]:x": -0.5, "share[1]:x": 0.2},
)


def quad(f, low=0, high=np.inf):
    return integrate.quad(f, low, high, epsabs=1e-12, epsrel=1e-11, limit=200)[0]


def gain(model, intervention, scenario="standardized", **options):
    return ff.assess(model, intervention, **options).summary().loc[scenario, "gain"]


def slope(model, intervention, scenario="standardized", **options):
    """The derivative of the gain in the size of a cut, by central differences."""
    up, down = (gain(model, intervention(1 - x), scenario, **options) for x in (2e-4, -2e-4))
    return (up - down) / 4e-4


@pytest.mark.parametrize("shape", [0.2, 1, 3, 40])
@pytest.mark.parametrize("rate", [1e-9, 50])
def test_a_weibull_has_entropy_one_over_its_shape(shape, rate):
    result = entropy(ff.Frailty(ff.Weibull(rate, shape)), delta=0.3).loc["all"]
    life = special.gamma(1 + 1 / shape) * rate ** (-1 / shape)
    expected = [life, 1 / shape, 1 / shape, 0.3 * life / shape, life * (0.7 ** (-1 / shape) - 1)]
    np.testing.assert_allclose(result, expected, rtol=1e-7)


@pytest.mark.parametrize("variance", [0.25, 0.9, 0.97, 0.985])
def test_heavy_tails_keep_the_elasticity_and_the_pooled_entropy_apart(variance):
    # Lifetimes are Lomax. Scaling every hazard rescales time, so the elasticity is 1.
    result = entropy(ff.Frailty(ff.Exponential(0.1), ff.Gamma(variance))).loc["all"]
    assert result["life_years"] == pytest.approx(10 / (1 - variance), rel=1e-7)
    assert result["elasticity"] == pytest.approx(1, rel=1e-6)
    assert result["pooled_entropy"] == pytest.approx(1 / (1 - variance), rel=1e-6)


def test_a_band_is_its_deaths_times_the_life_they_lose():
    result = entropy(TABLE, by="age", ages=[0, 30, 60])
    assert list(result.index) == ["0-30", "30-60", "60+"]

    def lost(x):
        return TABLE.hazard(x) * TABLE.survival(x) * TABLE.life_expectancy(x)

    pieces = [[(0, 1), (1, 30)], [(30, 50), (50, 60)], [(60, 80), (80, 400)]]
    expected = [sum(quad(lost, *x) for x in band) / TABLE.life_expectancy() for band in pieces]
    np.testing.assert_allclose(result["elasticity"], expected, rtol=1e-7)
    np.testing.assert_allclose(result["pooled_entropy"], expected, rtol=1e-7)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (EVERYTHING, {"target": PEOPLE, "from_age": 5, "horizon": 60}),
        (ff.table_model(TABLE, ff.Gamma(2)), {"from_age": 10}),
        (ff.table_model(TABLE, ff.PositiveStable(0.3), age=10), {}),
        (ff.Frailty(ff.GompertzMakeham(0.001, 0.1, 0.01), ff.LogNormalFrailty(1)), {}),
    ],
)
def test_every_cut_agrees_with_assess(model, options):
    ranking = rank(model, delta=0.4, ages=[20, 45], **options)
    cause = ranking.loc["cause"].index[0]
    cuts = {
        ("all", "all"): ff.HazardRatio,
        ("age", "20-45"): lambda c: ff.HazardRatio(c).window(20, 45),
        ("cause", cause): lambda c: ff.HazardRatio(c, cause=cause),
        ("group", "1"): lambda c: ff.HazardRatio([1, c, 1]),
    }
    for label in cuts.keys() & set(ranking.index):
        cut, found = cuts[label], ranking.loc[label]
        assert found["exact_gain"] == pytest.approx(gain(model, cut(0.6), **options), rel=1e-6)
        for column, scenario in (("elasticity", "standardized"), ("pooled_entropy", "traditional")):
            expected = slope(model, cut, scenario, **options) / found["life_years"]
            assert found[column] == pytest.approx(expected, rel=1e-6)
    sums = ranking.query("kind != 'shrink'").groupby("kind").sum()
    for column in ("elasticity", "pooled_entropy"):
        np.testing.assert_allclose(sums[column], sums.loc["all", column], rtol=1e-7)
    assert ranking["exact_gain"].is_monotonic_decreasing


def test_a_known_background_runs_on_each_persons_age():
    model = ff.Frailty(ff.Exponential(0.05), ff.Gamma(0.5), background=TABLE, background_age="age")
    result = entropy(model, by="cause", delta=0.5, target=PEOPLE)
    expected = gain(model, ff.HazardRatio(0.5, cause="background"), target=PEOPLE)
    assert result.loc["background", "exact_gain"] == pytest.approx(expected, rel=1e-4)
    assert result["pooled_entropy"].sum() > result["elasticity"].sum()


def test_default_bands_are_round_and_cover_the_span():
    assert list(entropy(GOMPERTZ, by="age", from_age=12).index[[0, 1, -1]]) == [
        "12-15",
        "15-20",
        "60+",
    ]
    assert entropy(GOMPERTZ, by="age", horizon=10).index[-1] == "9-10"


def test_repeated_rescues_of_a_constant_hazard_are_geometric():
    result = second_chance(ff.Frailty(ff.Exponential(0.1)), delta=0.5, rescues=3)
    np.testing.assert_allclose(result["exact_gain"], [5, 7.5, 8.75, 10], rtol=1e-8)
    np.testing.assert_allclose(result["approximate_gain"], 5, rtol=1e-8)


def test_many_rescues_add_up_to_a_cut_with_frailty_and_background():
    options = {"target": PEOPLE, "from_age": 5}
    gains = second_chance(EVERYTHING, delta=0.3, rescues=20, **options)["exact_gain"]
    assert gains[20] == pytest.approx(gains["unlimited"], rel=1e-7)
    assert gains[20] == pytest.approx(gain(EVERYTHING, ff.HazardRatio(0.7), **options), rel=1e-6)


@pytest.mark.parametrize("ratio", [0.5, 1, 3, 1000])
@pytest.mark.parametrize("options", [{}, {"from_age": 20, "horizon": 45}])
def test_the_rescued_may_have_a_multiple_or_a_hazard_of_their_own(ratio, options):
    start, end = options.get("from_age", 0), options.get("horizon", 120)

    def grown(low, high):
        return 0.01 * (math.exp(0.1 * high) - math.exp(0.1 * low))

    def lost(x):
        stop = min(end, 10 * math.log(math.exp(0.1 * x) + 4000 / ratio))
        remaining = quad(lambda s: math.exp(-ratio * grown(x, s)), x, stop)
        return 0.001 * math.exp(0.1 * x - grown(start, x)) * remaining

    results = [
        second_chance(GOMPERTZ, delta=0.2, rescued=rescued, **options)
        for rescued in (ratio, ff.Gompertz(0.001 * ratio, 0.1))
    ]
    assert results[0].loc[1, "exact_gain"] == pytest.approx(0.2 * quad(lost, start, end), rel=1e-7)
    np.testing.assert_allclose(*results, rtol=1e-6)


@pytest.mark.parametrize(
    ("rescued", "years"),
    [(ff.Exponential(50), 0.02), (ff.Exponential(1e-4), 1e4), (ff.LifeTable([0], [0.25]), 4)],
)
def test_a_constant_hazard_after_rescue_gives_everyone_the_same_years(rescued, years):
    gains = second_chance(ff.table_model(TABLE, ff.Gamma(1)), delta=0.5, rescued=rescued)
    np.testing.assert_allclose(gains["exact_gain"], [years / 2, years], rtol=1e-7)


def test_rescue_into_the_same_table_is_the_pooled_entropy():
    model = ff.table_model(TABLE, ff.Gamma(1))
    found = second_chance(model, rescued=TABLE).loc[1, "elasticity"]
    assert found == pytest.approx(entropy(model).loc["all", "pooled_entropy"], rel=1e-7)


def test_separate_deltas_match_the_differential_equation():
    rates, shares, deltas = np.array([0.3, 0.05, 0.1]), np.array([0.2, 0.5, 0.3]), [0.6, 0, 0.25]

    def change(t, y):
        mix = special.softmax(np.log(shares) - rates * t)
        return [-(mix @ rates - (mix * deltas) @ (rates - 0.05)) * y[0], y[0]]

    life = integrate.solve_ivp(change, (0, 800), [1, 0], "DOP853", rtol=1e-11, atol=1e-14).y[1, -1]
    model = ff.Mixture([ff.Exponential(x) for x in rates], shares)
    result = shrink_groups(model, delta=deltas)
    assert list(result.loc["start"].index) == ["all", "0", "2"]
    exact = result["exact_gain"]
    assert exact["every age", "all"] == pytest.approx(life - shares @ (1 / rates), rel=1e-7)
    assert exact["start", "all"] == pytest.approx((shares * deltas) @ (20 - 1 / rates), rel=1e-8)
    pd.testing.assert_frame_equal(result, shrink_groups(model, delta={0: 0.6, "2": 0.25}, into=1))
    assert shrink_groups(model, into=0).loc[("every age", "all"), "exact_gain"] < 0


def test_people_who_change_group_keep_their_covariates():
    together = shrink_groups(EVERYTHING, delta=0.5, into=0, target=PEOPLE)
    apart = [shrink_groups(EVERYTHING, delta=0.5, into=0, target={"x": x}) for x in PEOPLE["x"]]
    np.testing.assert_allclose(together["exact_gain"], (sum(apart) / 3)["exact_gain"], rtol=1e-7)


@settings(derandomize=True, max_examples=20, deadline=None)
@given(st.floats(0.4, 6), st.floats(0.4, 6), st.floats(0.02, 0.98), st.floats(0.001, 1))
def test_shrinking_matches_its_closed_form(first, second, share, delta):
    model = ff.Mixture([ff.Weibull(1, first), ff.Weibull(3, second)], [share, 1 - share])

    def logs(t):
        return np.logaddexp(math.log(share) - t**first, math.log1p(-share) - 3 * t**second), -(
            t**first
        )

    def over_time(f):
        return sum(
            quad(lambda u: f(*logs(math.exp(u))) * math.exp(u), a, a + 3) for a in range(-27, 15, 3)
        )

    found = shrink_groups(model, delta=delta, into=0).loc[("every age", "all")]
    exact = over_time(
        lambda pooled, own: math.exp((1 - delta) * pooled + delta * own) - math.exp(pooled)
    )
    assert found["exact_gain"] == pytest.approx(exact, rel=1e-6)
    linear = delta * over_time(lambda pooled, own: math.exp(pooled) * (own - pooled))
    assert found["approximate_gain"] == pytest.approx(linear, rel=1e-6)


@pytest.mark.parametrize("measure", [entropy, second_chance, shrink_groups, rank])
@pytest.mark.parametrize("other", [ff.Exponential(0), ff.Frailty(ff.Exponential(1), ff.Gamma(1))])
def test_infinite_life_expectancy_is_said_and_a_horizon_mends_it(measure, other):
    model = ff.Mixture([other, ff.Exponential(0.5)], [0.3, 0.7])
    with pytest.warns(ff.ForecastWarning, match="Life expectancy is infinite.*horizon"):
        result = measure(model)
    assert np.isinf(result["life_years"]).all() and result["elasticity"].isna().all()
    assert np.isfinite(measure(model, horizon=10)["exact_gain"]).all()


def test_an_infinite_gain_is_said():
    with pytest.warns(ff.ForecastWarning, match="so can the gain"):
        result = entropy(ff.Frailty(ff.LogLogistic(1, 1.5)), delta=0.5).loc["all"]
    assert result["exact_gain"] == np.inf and np.isfinite(result["approximate_gain"])


@pytest.fixture(scope="module")
def cohort():
    return ff.Cohort(ff.load_dataset("veteran"), time="time", event="status")


def test_a_fit_has_the_intervals_of_its_parameters(cohort):
    fit = ff.fit(ff.Frailty(ff.Weibull()), cohort)
    found, shape = entropy(fit).loc["all"], fit.params["shape"]
    assert found["elasticity"] == pytest.approx(1 / shape, rel=1e-7)
    limits = np.exp(np.array([-1.96, 1.96]) * fit.se["shape"] / shape) / shape
    np.testing.assert_allclose(found[["elasticity_lower", "elasticity_upper"]], limits, rtol=0.02)
    assert "elasticity_lower" not in entropy(fit, draws=0)


@pytest.mark.parametrize("baseline", [ff.Weibull(), ff.Cox()])
def test_a_fit_with_covariates_agrees_with_assess(cohort, baseline):
    fit = ff.fit(ff.Frailty(baseline, ff.Gamma(0.3), "karno"), cohort)
    found = entropy(fit, delta=0.3, horizon=365, draws=200).loc["all"]
    forecast = ff.assess(fit, ff.HazardRatio(0.7), horizon=365, draws=200).summary()
    for end in ("", "_lower", "_upper"):
        expected = forecast.loc["standardized", f"gain{end}"]
        assert found[f"exact_gain{end}"] == pytest.approx(expected, rel=2e-3 if end else 1e-5)
    if isinstance(baseline, ff.Cox):
        with pytest.raises(ff.InputError, match="Cox baseline says nothing after"):
            entropy(fit)


@pytest.mark.sampling
def test_a_posterior_is_summarised_draw_by_draw(cohort):
    posterior = ff.sample(ff.Frailty(ff.Weibull()), cohort, seed=1, chains=2)
    shapes = np.ravel(posterior.idata.posterior["shape"])
    found = entropy(posterior).loc["all", ["elasticity_lower", "elasticity", "elasticity_upper"]]
    np.testing.assert_allclose(found, np.quantile(1 / shapes, [0.025, 0.5, 0.975]), rtol=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: entropy(GOMPERTZ, delta=1.5), "at most 1"),
        (lambda: entropy(GOMPERTZ, by="ages"), "Did you mean 'age'"),
        (lambda: entropy(GOMPERTZ, by="cause"), "only one cause"),
        (lambda: entropy(GOMPERTZ, ages=[1]), 'by="age"'),
        (lambda: entropy(GOMPERTZ, by="age", ages=[5, 1]), "increasing"),
        (lambda: entropy(GOMPERTZ, from_age=60, horizon=10), "later than the start, 60"),
        (lambda: entropy(GOMPERTZ, from_age=600), "Nobody survives to 600"),
        (lambda: entropy(ff.Frailty(ff.Weibull())), "to be estimated"),
        (lambda: second_chance(GOMPERTZ, rescued=2, rescues=2), "Leave out rescues"),
        (lambda: second_chance(GOMPERTZ, rescued="high"), "rescued must be"),
        (lambda: second_chance(GOMPERTZ, rescued=ff.LifeTable([30], [0.1])), "from_age=30"),
        (lambda: shrink_groups(GOMPERTZ), "only one group"),
        (lambda: shrink_groups(EVERYTHING, delta=[0.1], target=PEOPLE), "3 components"),
        (lambda: shrink_groups(EVERYTHING, into=7, target=PEOPLE), "no component 7"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ff.InputError, match=message):
        call()
