"""CPU time of predictions and forecasts, and how far their shortcuts move an interval."""

import itertools
import time
import warnings
from collections.abc import Callable, Iterable
from typing import NamedTuple
from unittest import mock

import numpy as np
import pandas as pd

import frailtyfit as ff
from frailtyfit.projection import row_intervals
from frailtyfit.projection.survival import forecast, response_surface

FORMULA = "x0 + x1 + x2 + x3 + x4"
END = 20
BASELINES = [
    ff.Exponential(),
    ff.Weibull(),
    ff.Gompertz(),
    ff.GompertzMakeham(),
    ff.LogLogistic(),
    ff.LogNormal(),
    ff.Piecewise(),
    ff.Spline(),
    ff.Cox(),
]
LAWS = [
    None,
    ff.Gamma(),
    ff.InverseGaussian(),
    ff.PowerVariance(),
    ff.PositiveStable(),
    ff.LogNormalFrailty(),
    ff.Discrete(2),
    ff.Discrete(3),
]


class Measured(NamedTuple):
    model: ff.Frailty
    seconds: float
    gaps: np.ndarray


def people(size: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    x, frailty = rng.normal(size=(size, 5)), rng.gamma(2, 0.5, size // 4).repeat(4)
    ratio = frailty * np.exp(x @ np.linspace(0.5, -0.3, 5))
    life = 10 * (rng.exponential(size=size) / ratio) ** (1 / 1.3)
    table = pd.DataFrame(x).add_prefix("x")
    return table.assign(
        time=life.clip(max=END),
        event=life < END,
        family=np.arange(size) // 4,
        centre=rng.integers(4, size=size),
        age=rng.integers(40, 71, size),
        cause=np.select([life >= END, rng.random(size) < 0.005], ["censored", "rare"], "common"),
    )


def timed(call: Callable[[], pd.DataFrame]) -> tuple[pd.DataFrame, float]:
    began = time.process_time()
    return call(), time.process_time() - began


def gaps(found: pd.DataFrame, exact: pd.DataFrame, column: str) -> np.ndarray:
    """How far each limit is from that of all the draws, as a share of the interval's width."""
    ends = [f"{column}_lower", f"{column}_upper"]
    limits = exact[ends].to_numpy()
    return np.ravel(np.abs(found[ends].to_numpy() - limits) / np.diff(limits))


def predicted(model: ff.Frailty, size: int = 2000) -> Measured | None:
    table, times = people(2000), np.linspace(0.4, END - 1, 50)
    fit = ff.fit(model, ff.Cohort(table[:size], time="time", event="event", cluster="family"))
    if not fit.converged:
        return None
    found, seconds = timed(lambda: ff.predict(fit, table, times=times))
    with mock.patch.object(row_intervals, "EXACT_CELLS", np.inf):
        exact = ff.predict(fit, table[50::100], times=times)
    return Measured(model, seconds, gaps(found[found["row"] % 100 == 50], exact, "survival"))


def assessed(model: ff.Frailty, **roles: str) -> Measured | None:
    fit = ff.fit(model, ff.Cohort(people(20_000), time="time", event="event", **roles))
    if not fit.converged:
        return None

    def summary(times: list[float] | None = None) -> pd.DataFrame:
        result = ff.assess(fit, ff.HazardRatio(0.5), horizon=END - 1, times=times)
        return result.summary().loc[["standardized", "traditional"]]

    found, seconds = timed(summary)
    with (
        mock.patch.object(response_surface, "SAMPLE", np.inf),
        mock.patch.object(forecast, "gauss_profiles", return_value=None),
    ):
        exact = summary([END - 1])
    return Measured(
        model, seconds, np.hstack([gaps(found, exact, x) for x in ("life_years", "gain")])
    )


def _name(model: ff.Frailty) -> str:
    law = "no frailty" if model.law is None else type(model.law).__name__
    points = f"({model.law.points})" if isinstance(model.law, ff.Discrete) else ""
    return f"{type(model.baseline).__name__}, {law}{points}"


def row(work: str, results: Iterable[Measured | None]) -> dict[str, str]:
    """The median and the worst of some models. One that did not converge has no intervals."""
    found = sorted(filter(None, results), key=lambda x: x.seconds)
    seconds, moved = [x.seconds for x in found], np.hstack([x.gaps for x in found])
    return {
        "Work": work,
        "Models": str(len(found)),
        "Median": f"{np.median(seconds):.2f} s",
        "Nine in ten within": f"{np.quantile(seconds, 0.9):.2f} s" if len(found) > 1 else "",
        "Worst": f"{seconds[-1]:.2f} s ({_name(found[-1].model)})" if len(found) > 1 else "",
        "Limits moved: mean, worst": f"{moved.mean():.1%}, {moved.max():.1%}",
    }


def measure() -> pd.DataFrame:
    grid = [ff.Frailty(*parts, FORMULA) for parts in itertools.product(BASELINES, LAWS)]
    cox = [x for x in grid if isinstance(x.baseline, ff.Cox)]
    # With one lifetime each, only a law with one parameter and a mean is well determined.
    simple = [x for x in grid if isinstance(x.law, ff.Gamma | ff.LogNormalFrailty)]
    usual, ages = ff.Frailty(ff.Weibull(), ff.Gamma(), FORMULA), np.arange(111)
    causes = ff.Frailty({"rare": ff.Weibull(), "common": ff.Weibull()}, ff.Gamma(), FORMULA)
    background = ff.LifeTable(ages, rates=1e-5 * np.exp(0.09 * ages))
    excess = ff.Frailty(
        ff.Weibull(), ff.Gamma(), FORMULA, background=background, background_age="age"
    )
    stratified = ff.Frailty(ff.Cox(), ff.Gamma(), FORMULA)
    predictions = {
        "Weibull with gamma frailty": map(predicted, [usual]),
        "every parametric baseline and law": (predicted(x) for x in grid if x not in cox),
        "Cox with every law": map(predicted, cox),
        "from a fit to 120 people": (predicted(x, 120) for x in [usual]),
    }
    forecasts = {
        "every baseline and law": (assessed(x, cluster="family") for x in grid),
        "no clusters, gamma or log-normal": map(assessed, simple),
        "Cox in four strata": (
            assessed(x, cluster="family", strata="centre") for x in [stratified]
        ),
        "a rare competing cause": (assessed(x, cause="cause") for x in [causes]),
        "a life table in the background": map(assessed, [excess]),
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ff.FrailtyfitWarning)
        predicted(ff.Frailty(ff.Spline(), ff.LogNormalFrailty(), FORMULA))  # loads the libraries
        rows = [row(f"`predict`: {k}", x) for k, x in predictions.items()]
        rows += [row(f"`assess`: {k}", x) for k, x in forecasts.items()]
    return pd.DataFrame(rows)
