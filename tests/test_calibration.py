"""Quick, seeded versions of the calibration benchmarks. Bounds allow for the few replicates."""

import numpy as np
import pytest
from scipy import special, stats

import frailtyfit as ff
from benchmarks import calibration, forecast_error, robustness

REPLICATES = 30
pytestmark = pytest.mark.filterwarnings("ignore::frailtyfit.FrailtyfitWarning")


@pytest.mark.parametrize("design", calibration.DESIGNS, ids=lambda design: design.name)
def test_intervals_cover(design):
    summary = calibration.study(design, design.sizes[0], REPLICATES, 1).summary()
    # At a true 95%, fewer than 24 of 30 happens about once in 2,000 times. For the floor of a
    # quadratic hazard, which covers 93% in a panel this small, it is once in 250.
    assert "gain" in summary.index
    assert (summary["coverage"] >= 24 / REPLICATES).all()


def test_the_heterogeneity_test_holds_its_level():
    # At a true 5%, over 12 of 100 happens about once in 700 times.
    assert calibration.false_rejections(calibration.DESIGNS[0], 200, 100, 1) <= 0.12


def test_the_default_call_reaches_the_maximum():
    results = robustness.trials(25)
    assert results["converged"].all()
    assert results["shortfall"].abs().max() < robustness.SHORTFALL


@pytest.mark.parametrize("seed", [100199, 100835, 101312])
def test_small_cohorts_with_a_second_peak(seed):
    result = robustness.trial(seed)
    assert result["converged"]
    assert result["shortfall"] < robustness.SHORTFALL


def test_the_posterior_ranks_the_truth_uniformly():
    """The PyMC model's density on a grid stands in for the sampler, which is tested on its own."""
    rng, ranks, logits = np.random.default_rng(0), [], np.linspace(-9, 9, 61)
    groups = [ff.Exponential(0.05), ff.Exponential(0.5)]
    for _ in range(20):
        share = rng.uniform()
        table = ff.simulate(ff.Mixture(groups, [share, None]), 30, censor=10, seed=rng)
        model = ff.pymc_model(ff.Mixture(groups), ff.Cohort(table, time="time", event="event"))
        density = model.compile_logp(mode="FAST_COMPILE")
        mass = special.softmax([density({"fractions_logodds__": [u]}) for u in logits])
        ranks.append(np.interp(special.logit(share), logits, mass.cumsum() - mass / 2))
    assert stats.kstest(ranks, "uniform").pvalue > 0.01


def test_ignoring_frailty_overstates_the_gain_and_allowing_for_it_does_not():
    weibull, cox, _, ours = forecast_error.errors(variance=1, seed=0).values()
    assert min(weibull, cox) > 25
    assert abs(ours) < 12
