"""Summaries, dominance and cost-effectiveness, against their definitions worked by brute force."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import frailtyfit as ff
from frailtyfit.analyses.health import stochastic_dominance

health = ff.health
RNG = np.random.default_rng(5)
PEOPLE = pd.DataFrame(
    {
        "q": RNG.integers(0, 11, 60) / 10,
        "life": RNG.integers(0, 30, 60),
        "n": RNG.integers(0, 4, 60),
        "sex": RNG.choice(["f", "m"], 60),
        "band": RNG.integers(1, 4, 60),
    }
)
REPEATED = PEOPLE.loc[PEOPLE.index.repeat(PEOPLE["n"])]


def close(value, rel=1e-9):
    return pytest.approx(value, rel=rel, abs=1e-12)


def test_summaries_by_hand():
    table = {"h": [0.2, 0.5, 0.9, 0.0], "w": [1, 2, 1, 0]}
    options = {"quantiles": [0.25, 0.26, 0.75, 1], "threshold": 0.5, "moments": 2}
    row = health.summarise(table, "h", weights="w", **options).loc["all"]
    assert row.tolist() == close(
        [4, 0.525, 0.061875, 0.2, 0.2, 0.5, 0.5, 0.9, 0.25, 0.25, 0.525, 0.3375]
    )


def test_weights_are_repeats_and_cells_are_groups():
    before = PEOPLE.copy()
    found = health.summarise(PEOPLE, "q", weights="n", by=["sex", "band"])
    for cell, q in REPEATED.groupby(["sex", "band"])["q"]:
        quantiles = np.quantile(q, [0, 0.1, 0.5, 0.9], method="inverted_cdf")
        assert found.loc[cell].tolist() == close([len(q), q.mean(), q.var(ddof=0), *quantiles])
    pd.testing.assert_frame_equal(PEOPLE, before)


def test_mean_variance_is_the_quadratic_form():
    x, alpha, beta = REPEATED[["q", "life"]], np.array([2, 0.1]), np.array([1, -0.3])
    means, spread = (dict(zip(x, v, strict=True)) for v in (alpha, beta))
    found = health.mean_variance(PEOPLE, means, spread=spread, penalty=0.5, weights="n")
    assert found["score"].item() == close(alpha @ x.mean() - 0.5 * beta @ x.cov(ddof=0) @ beta)
    plain = health.mean_variance(REPEATED, "q", penalty=2)["score"].item()
    assert plain == close(x["q"].mean() - 2 * x["q"].var(ddof=0))


def covariance(table=PEOPLE, **options):
    return health.covariance(table, quality="q", life="life", **{"weights": "n"} | options)


def test_total_covariance_is_within_plus_between():
    total, within = covariance().iloc[0], covariance(by="band")
    between = covariance(quality_by="band", life_by="band")["covariance"].item()
    inside = np.average(within["covariance"], weights=within["weight"])
    assert total["covariance"] == close(REPEATED[["q", "life"]].cov(ddof=0).iloc[0, 1])
    assert total["correlation"] == close(REPEATED["q"].corr(REPEATED["life"]))
    assert total["covariance"] == close(inside + between)
    assert covariance(life_by="band")["mean_product"].item() == close(
        total["mean_product"] - inside
    )


def test_cells_that_hold_both_conditioning_sets_have_no_covariance():
    cells = covariance(by=["sex", "band"], quality_by="sex", life_by="band")
    assert (cells["covariance"] == 0).all()
    assert cells["correlation"].isna().all()


def verdict(advantages):
    ahead, behind = max(advantages) > 1e-9, min(advantages) < -1e-9
    return "neither" if ahead and behind else "first" if ahead else "second" if behind else "equal"


def brute_force(first, second):
    """Each class's extreme valuations, on a grid finer and wider than the data."""

    grid = np.reshape(np.meshgrid(*[np.arange(0, 5, 0.5)] * 2), (2, -1, 1))

    def gaps(*valuations):
        means = [
            [u(*x.T[:2], *grid) @ x[:, 2] / x[:, 2].sum() for u in valuations]
            for x in (first, second)
        ]
        return np.subtract(*means).ravel().tolist()

    margins = gaps(lambda x, y, s, t: np.minimum(x, s), lambda x, y, s, t: np.minimum(y, t))
    return [
        verdict(gaps(lambda x, y, s, t: -1.0 * ((x <= s) & (y <= t)))),
        verdict(gaps(lambda x, y, s, t: (x >= s) & (y >= t))),
        verdict(margins + gaps(lambda x, y, s, t: -(s - x).clip(0) * (t - y).clip(0))),
        verdict(margins + gaps(lambda x, y, s, t: np.minimum(x, s) * np.minimum(y, t))),
    ]


person = st.tuples(st.integers(0, 4), st.integers(0, 4), st.integers(1, 3))
population = st.lists(person, min_size=1, max_size=4).map(np.array)


@settings(max_examples=80, deadline=None, derandomize=True)
@given(population, population, st.sampled_from([1, 7, 1000]))
def test_dominance_by_brute_force(first, second, block):
    tables = [pd.DataFrame(x * [0.1, 365, 1], columns=["x", "y", "w"]) for x in (first, second)]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(stochastic_dominance, "BLOCK", block)
        found = health.dominance(*tables, ["x", "y"], weights="w")["dominant"]
    assert found.tolist() == brute_force(first, second)
    alone = health.dominance(*tables, "x", weights="w")["dominant"]
    assert alone.tolist() == brute_force(first * [1, 0, 1], second * [1, 0, 1])[::2]


def test_equal_margins_are_ranked_by_association():
    together, opposed = {"x": [1, 2], "y": [1, 2]}, {"x": [1, 2], "y": [2, 1]}
    found = health.dominance(together, opposed, ["x", "y"])["dominant"]
    assert found.tolist() == ["second", "first"] * 2


def test_equal_means_tie_despite_rounding():
    found = health.dominance({"h": [0.1, 0.2, 0.6]}, {"h": [0.3]}, "h")["dominant"]
    assert found.tolist() == ["neither", "second"]


def trial(n=200, seed=0):
    rng = np.random.default_rng(seed)
    arm = np.arange(2 * n) % 2
    effect = rng.normal(5 + arm, 2)
    cost = rng.normal(1000 + 3000 * arm + 400 * effect, 900)
    return pd.DataFrame({"arm": arm, "e": effect, "c": cost, "n": rng.integers(1, 4, 2 * n)})


def value(table, **options):
    return health.cost_effectiveness(table, effect="e", cost="c", arm="arm", baseline=0, **options)


def test_people_by_the_textbook_formulas():
    table, price = trial(), 5000
    arms = [x for _, x in table.groupby("arm")]
    cost, effect = (arms[1][x].mean() - arms[0][x].mean() for x in "ce")
    error = np.sqrt(sum((x["e"] - x["c"] / price).var(ddof=0) / len(x) for x in arms))
    result = value(table, willingness=price)
    row, net = result.summary().loc[1], effect - cost / price
    assert row["icer"] == close(cost / effect)
    assert row.filter(like="net_health").tolist() == close(
        [net, *stats.norm.interval(0.95, net, error)]
    )
    assert row["net_monetary_benefit"] == close(price * net)
    assert row["probability"] == close(stats.norm.cdf(net / error))
    # Fieller's limits are where the acceptability curve passes the tails.
    curve = result.acceptability(row[["icer_lower", "icer", "icer_upper"]])
    assert curve["probability"].tolist() == close([0.025, 0.5, 0.975])


def test_counts_are_repeats_and_weights_have_no_scale():
    table = trial(30)
    repeated = value(table.loc[table.index.repeat(table["n"])]).summary()
    pd.testing.assert_frame_equal(value(table, counts="n").summary(), repeated)
    weighted = value(table, weights="n").summary()
    pd.testing.assert_frame_equal(
        weighted, value(table.assign(n=table["n"] * 1e3), weights="n").summary()
    )
    assert weighted["icer"].item() == close(repeated["icer"].item())


def test_weighted_intervals_cover():
    table = pd.concat([trial(150, seed).assign(study=seed) for seed in range(400)])
    found = value(table, weights="n", by="study").summary()
    held = (found["icer_lower"] < 3400) & (found["icer_upper"] > 3400)
    assert abs(held.mean() - 0.95) < 3 * np.sqrt(0.95 * 0.05 / 400)


@pytest.mark.parametrize(
    ("cost", "effect", "icer", "word"),
    [
        (-2, 1, -2, "dominant"),
        (2, -1, -2, "dominated"),
        (-2, -1, 2, "costs less, gains less"),
        (2, 0, np.nan, "dominated"),
    ],
)
def test_the_verdict_tells_the_quadrants_apart(cost, effect, icer, word):
    row = (
        value({"arm": [0, 1], "draw": [0, 0], "c": [5, 5 + cost], "e": [3, 3 + effect]})
        .summary()
        .iloc[0]
    )
    assert row["icer"] == pytest.approx(icer, nan_ok=True)
    assert row["verdict"] == word


def test_an_unclear_effect_leaves_the_ratio_unbounded():
    table = trial(10)
    row = value(table.assign(e=table["e"] - table["arm"])).summary().iloc[0]
    assert row[["icer_lower", "icer_upper"]].tolist() == [-np.inf, np.inf]


def forecast(intervention):
    outcomes = [ff.Quality(0.8), ff.StateCost(100), ff.StateCost(50, name="drug")]
    return ff.assess(
        ff.Frailty(ff.Exponential(0.1), ff.Gamma(0.5)), intervention, outcomes=outcomes
    )


COSTS = {"effect": "qalys", "cost": "cost", "treatment_cost": [1000, "drug"]}


def test_a_fixed_forecast_by_hand():
    # The mean lifetime is 20, and 25 if treated; the simple assessment has 10 and 12.5.
    result = health.cost_effectiveness(forecast(ff.HazardRatio(0.8)), **COSTS)
    summary = result.summary()
    assert summary.loc["standardized"].tolist()[:3] == close([2750, 4, 687.5], 1e-6)
    assert summary.loc["simple"].tolist()[:3] == close([1875, 2, 937.5], 1e-6)
    with pytest.raises(ff.InputError, match="one draw"):
        result.acceptability()


def test_a_forecasts_draws():
    uncertain = forecast(ff.HazardRatio(0.8, interval=(0.7, 0.9)))
    result = health.cost_effectiveness(uncertain, **COSTS)
    shuffled = health.cost_effectiveness(uncertain.draws().sample(frac=1, random_state=0), **COSTS)
    pd.testing.assert_frame_equal(result.summary(), shuffled.summary(), check_like=True)
    ratios = [(1000 + 3000 / c - 2000) / (16 / c - 16) for c in (0.7, 0.8, 0.9)]
    row = result.summary().loc["standardized"]
    assert row[["icer_lower", "icer_upper"]].tolist() == close(ratios[::2], 0.005)
    curve = result.acceptability(ratios).query("scenario == 'standardized'")
    assert curve["probability"].tolist() == pytest.approx([0.025, 0.5, 0.975], abs=0.001)
    lines = ff.plot.acceptability(result, willingness=ratios, ax=axes()).lines
    assert lines[0].get_ydata().tolist() == curve["probability"].tolist()
    assert [line.get_label() for line in lines] == ["standardized", "traditional", "simple"]


def axes():
    from matplotlib.figure import Figure

    return Figure().subplots()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: health.summarise({"h": [1, None]}, "h"), "row 1.*quality 0"),
        (
            lambda: health.summarise({"h": [1, 2], "w": [1, -1]}, "h", weights="w"),
            "negative in row 1",
        ),
        (
            lambda: health.summarise({"h": [1, 2], "w": [1, 0]}, "h", weights="w", by="h"),
            "no weight",
        ),
        (lambda: health.summarise(PEOPLE.iloc[:0], "q"), "no rows"),
        (lambda: covariance(PEOPLE.assign(q=70)), "above 1"),
        (lambda: covariance(PEOPLE.assign(life=-1)), "negative"),
        (lambda: covariance(by="race"), "race"),
        (lambda: health.dominance(PEOPLE, PEOPLE, ["q", "life", "n"]), "one attribute or two"),
        (lambda: value(trial().assign(arm=0)), "nothing to compare"),
        (lambda: value(trial().assign(arm=2)), "no arm"),
        (lambda: value(trial().iloc[:3]), "fewer than two"),
        (lambda: value(trial().assign(site=lambda x: x["arm"]), by="site"), "no baseline"),
        (lambda: value(trial().assign(draw=0)), "one row for each arm"),
        (lambda: value(trial(), willingness=0), "above 0"),
        (lambda: health.cost_effectiveness(trial(), effect="e", cost="c"), "arm="),
        (lambda: ff.plot.acceptability(trial()), "cost_effectiveness"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ff.InputError, match=message):
        call()
