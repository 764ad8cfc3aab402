"""Simulation-based calibration of the posterior (Talts et al., 2018).

Draw parameters from the prior, data from the parameters, and sample. If the posterior is right,
the truth's rank among the draws is uniform. The priors are given, as the defaults depend on data.
"""

import warnings
from typing import Any

import joblib
import numpy as np
import pandas as pd
from scipy import special, stats

import frailtyfit as ff


def _gamma(rng: np.random.Generator) -> tuple[Any, ...]:
    moments = {"rate": (-2.0, 0.5), "shape": (0.0, 0.3), "variance": (-0.7, 1.0)}
    true = {name: rng.lognormal(*pair) for name, pair in moments.items()}
    truth = ff.Frailty(ff.Weibull(true["rate"], true["shape"]), ff.Gamma(true["variance"]))
    table = ff.simulate(truth, 120, cluster_size=3, censor=10, seed=rng)
    priors = {name: ff.Prior("LogNormal", *pair) for name, pair in moments.items()}
    cohort = ff.Cohort(table, time="time", event="event", cluster="cluster")
    return true, ff.Frailty(ff.Weibull(), ff.Gamma()), cohort, priors


def _two_point(rng: np.random.Generator) -> tuple[Any, ...]:
    share, groups = rng.uniform(), [ff.Exponential(0.05), ff.Exponential(0.5)]
    table = ff.simulate(ff.Mixture(groups, [share, None]), 50, censor=10, seed=rng)
    # The default prior on a share is uniform, whatever the data.
    return (
        {"share[0]": share},
        ff.Mixture(groups),
        ff.Cohort(table, time="time", event="event"),
        None,
    )


def _illness_death(rng: np.random.Generator) -> tuple[Any, ...]:
    """Illness with recovery, seen at four visits, and exactly timed deaths."""
    medians = {"well->ill": 0.25, "ill->well": 0.3, "well->death": 0.05, "ill->death": 0.2}
    priors = {f"rate[{tag}]": ff.Prior("LogNormal", np.log(x), 0.6) for tag, x in medians.items()}
    true = {name: rng.lognormal(*prior.arguments.values()) for name, prior in priors.items()}

    def model(onset: Any, recovery: Any, well: Any, ill: Any, **fixed: Any) -> ff.MultiState:
        moves = {"well": {"ill": onset}, "ill": {"well": recovery}}
        return ff.MultiState(moves, {"well": well, "ill": ill}, None, {"well->ill": "x"}, **fixed)

    effect = {"x[well->ill]": rng.normal(0, 0.5)}
    truth = model(*true.values(), coefficients=effect)
    table = ff.simulate(truth, 50, target={"x": [0, 1]}, times=[1, 2, 4, 6], seed=rng)
    priors["x[well->ill]"] = ff.Prior("Normal", 0, 0.5)
    return true | effect, model(*[ff.Exponential()] * 4), ff.Transitions(table), priors


def exact_rank(seed: int) -> float:
    """The two-point rank from the posterior on a grid, which shows what is due to chance alone."""
    true, _, cohort, _ = _two_point(np.random.default_rng(seed))
    share = (np.arange(1000)[:, None] + 0.5) / 1000
    low, high = (rate**cohort.event * np.exp(-rate * cohort.lower) for rate in (0.05, 0.5))
    mass = special.softmax(np.log(share * low + (1 - share) * high).sum(axis=1))
    return mass[share[:, 0] < true["share[0]"]].sum()


MODELS = {"Shared gamma": _gamma, "Multi-state": _illness_death, "Two-point": _two_point}


def ranks(name: str, seed: int) -> dict[str, float]:
    """The share of posterior draws below each true value."""
    true, model, cohort, priors = MODELS[name](np.random.default_rng(seed))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ff.FrailtyfitWarning)
        draws = ff.sample(
            model, cohort, priors=priors, draws=600, tune=300, chains=1, seed=seed, progress=False
        ).draws()
    return {parameter: (draws[parameter] < value).mean() for parameter, value in true.items()}


def summary(name: str, found: pd.DataFrame) -> list[dict[str, object]]:
    return [
        {
            "Model": name,
            "Parameter": f"`{parameter}`",
            "Data sets": len(x),
            "Ranks by fifth": ", ".join(map(str, np.histogram(x, 5, (0, 1))[0])),
            "Uniformity p": f"{stats.kstest(x, 'uniform').pvalue:.2f}",
            "In the 95% interval": f"{x.between(0.025, 0.975).mean():.0%}",
        }
        for parameter, x in found.items()
    ]


def exact_rows(replicates: int) -> list[dict[str, object]]:
    exact = pd.DataFrame({"share[0]": map(exact_rank, range(7 * replicates))})
    same = summary("Two-point, exact posterior of the same data", exact.head(replicates))
    return same + summary("Two-point, exact posterior of more", exact)


def measure(replicates: int = 300, n_jobs: int = -1) -> pd.DataFrame:
    rows = []
    for name in MODELS:
        jobs = (joblib.delayed(ranks)(name, seed) for seed in range(replicates))
        rows += summary(name, pd.DataFrame(joblib.Parallel(n_jobs)(jobs)))
    return pd.DataFrame(rows + exact_rows(replicates))
