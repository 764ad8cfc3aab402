"""Fitting, sampling, forecasting and start-up times, beside lifelines, surpyval and plain PyMC.

Every fit is timed from the DataFrame to its standard errors, on one thread, as the best of
several runs. A time counts only if both sides reach the same log-likelihood.
"""

import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

import frailtyfit as ff
from frailtyfit.inference.compatibility import convergence

COVARIATES = list("abcde")
FORMULA = " + ".join(COVARIATES)
SLOPES = np.array([0.5, -0.3, 0.2, 0.1, 0.0])
TURNS, TURN = 4, 0.6  # each side is timed so many times, for at least so many seconds
Row = dict[str, str]


def cohort_table(
    n: int, baseline: str = "weibull", variance: float = 0, size: int = 1
) -> pd.DataFrame:
    """Simulated people with five covariates, about a third of them censored."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({name: rng.normal(size=n) for name in COVARIATES}, copy=False)
    risk = np.exp(
        sum(b * table[name].to_numpy() for name, b in zip(COVARIATES, SLOPES, strict=True))
    )
    if variance:
        table["cluster"] = np.arange(n) // size
        risk *= rng.gamma(1 / variance, variance, n // size).repeat(size)
    cumulative, end = rng.exponential(size=n) / risk, rng.uniform(5, 40, n)
    times = (
        (cumulative / 0.02) ** (1 / 1.5)
        if baseline == "weibull"
        else np.log1p(cumulative * 12) / 0.15
    )
    table["time"], table["event"] = np.minimum(times, end), (times < end).astype(int)
    return table


def fit(
    table: pd.DataFrame, baseline: Any, law: Any = None, cluster: str | None = None, **effects: Any
) -> Any:
    cohort = ff.Cohort(table, time="time", event="event", cluster=cluster)
    result = ff.fit(ff.Frailty(baseline, law, FORMULA, **effects), cohort)
    assert result.converged
    return result


def timed(work: Callable[[], Any], budget: float = 3.0) -> tuple[float, Any]:
    """The best time over as many runs as fit the budget, and the result."""
    runs: list[float] = []
    while len(runs) < 50 and sum(runs) < budget:
        began = time.perf_counter()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            result = work()
        runs.append(time.perf_counter() - began)
    return min(runs), result


def seconds(value: float) -> str:
    return f"{value * 1000:.3g} ms" if value < 1 else f"{value:.3g} s"


def times(ratio: float) -> str:
    """A ratio to one decimal, never rounded up."""
    return f"{np.floor(ratio * 10) / 10:.1f} times"


def row(work: str, peer: str, ours: str, theirs: str = "", result: str = "") -> Row:
    cells = work, peer, ours, theirs, result
    print(*cells, sep=" | ", file=sys.stderr, flush=True)
    return dict(zip(("Work", "Beside", "frailtyfit", "Peer", "Result"), cells, strict=True))


def race(
    work: str,
    peer: str,
    ours: Callable[[], float],
    theirs: Callable[[], float],
    higher_counts: bool = False,
) -> Row:
    # The sides take turns, so that a slow spell of the machine cannot fall on one alone.
    turns = [(timed(ours, TURN), timed(theirs, TURN)) for _ in range(TURNS)]
    (our_time, our_value), (their_time, their_value) = map(min, zip(*turns, strict=True))
    gap, ratio = our_value - their_value, their_time / our_time
    same = abs(gap) < max(1e-3, 1e-8 * abs(our_value))
    result = times(ratio) if same or (higher_counts and gap > 0) else "does not count"
    result += "" if same else f"; our log-likelihood is {gap:+.3g}"
    return row(work, peer, seconds(our_time), seconds(their_time), result)


def weibull_rows() -> Iterator[Row]:
    for n in (1000, 100_000, 1_000_000):
        table = cohort_table(n)
        yield race(
            f"Weibull regression, {n:,} rows",
            "lifelines `WeibullAFTFitter`",
            lambda table=table: fit(table, ff.Weibull()).log_likelihood,
            lambda table=table: _lifelines("WeibullAFTFitter", table),
        )


def _lifelines(fitter: str, table: pd.DataFrame, **options: Any) -> float:
    import lifelines

    return getattr(lifelines, fitter)().fit(table, "time", "event", **options).log_likelihood_


def accelerated_rows() -> Iterator[Row]:
    on_location = {"regressors": {"mu_": FORMULA, "sigma_": "1", "lambda_": "1"}}
    for name, n, baseline, effects, fitter, options in (
        ("Weibull AFT", 100_000, ff.Weibull(), {}, "WeibullAFTFitter", {}),
        ("Log-normal AFT", 100_000, ff.LogNormal(), {}, "LogNormalAFTFitter", {}),
        ("Log-logistic AFT", 100_000, ff.LogLogistic(), {}, "LogLogisticAFTFitter", {}),
        (
            "Weibull AFT with the covariates on its shape too",
            100_000,
            ff.Weibull(),
            {"shape_formula": FORMULA},
            "WeibullAFTFitter",
            {"ancillary": True},
        ),
        (
            "Generalised gamma AFT",
            10_000,
            ff.GeneralizedGamma(),
            {},
            "GeneralizedGammaRegressionFitter",
            on_location,
        ),
    ):
        table = cohort_table(n)
        yield race(
            f"{name}, {n:,} rows",
            f"lifelines `{fitter}`",
            lambda t=table, b=baseline, e=effects: fit(t, b, aft=True, **e).log_likelihood,
            lambda t=table, f=fitter, o=options: _lifelines(f, t, **o),
        )


def _lifelines_gamma(table: pd.DataFrame, baseline: str) -> float:
    import autograd.numpy as anp
    import lifelines

    class Fitter(lifelines.fitters.ParametricRegressionFitter):
        _fitted_parameter_names = ("rate_", "shape_", "variance_")

        def _cumulative_hazard(self, params: Any, t: Any, xs: Any) -> Any:
            rate, shape, v = (
                anp.exp(anp.dot(xs[x], params[x])) for x in self._fitted_parameter_names
            )
            plain = (
                (t / 15) ** shape if baseline == "weibull" else anp.expm1(shape * t / 10) / shape
            )
            return anp.log1p(v * rate * plain) / v

    regressors = {"rate_": FORMULA, "shape_": "1", "variance_": "1"}
    return (
        Fitter()
        .fit(table.drop(columns="cluster"), "time", "event", regressors=regressors)
        .log_likelihood_
    )


def _surpyval(fitter: Any, table: pd.DataFrame, **options: Any) -> float:
    arrays = table["time"].to_numpy(), table[COVARIATES].to_numpy(), 1 - table["event"].to_numpy()
    return fitter.fit(*arrays, groups=table["cluster"].to_numpy(), **options).log_likelihood


def frailty_rows() -> Iterator[Row]:
    import surpyval

    for name, baseline in (("weibull", ff.Weibull()), ("gompertz", ff.Gompertz())):
        fitter = surpyval.Frailty(getattr(surpyval, name.title()))
        for size in (1, 5):
            table = cohort_table(100_000, name, 0.5, size)
            work = f"{name.title()}-gamma, 100,000 rows, " + (
                "per person" if size == 1 else "clusters of 5"
            )

            def ours(table: Any = table, baseline: Any = baseline, size: int = size) -> float:
                return fit(
                    table, baseline, ff.Gamma(), "cluster" if size > 1 else None
                ).log_likelihood

            yield race(work, "surpyval", ours, lambda f=fitter, t=table: _surpyval(f, t))
            if size == 1:
                yield race(
                    work,
                    "lifelines custom fitter",
                    ours,
                    lambda t=table, b=name: _lifelines_gamma(t, b),
                )


def mixture_rows() -> Iterator[Row]:
    import surpyval

    truth = ff.Mixture([ff.Gompertz(0.01, 0.06), ff.Gompertz(1e-4, 0.11)], [0.35, 0.65])
    table = ff.simulate(truth, 5000, censor=75, seed=0)
    arrays = table["time"].to_numpy(), 1 - table["event"].to_numpy()
    yield race(
        "Two-component Gompertz mixture, 5,000 rows, all starts",
        "surpyval",
        lambda: (
            ff.fit(
                ff.Mixture([ff.Gompertz()] * 2), ff.Cohort(table, time="time", event="event")
            ).log_likelihood
        ),
        lambda: surpyval.MixtureModel.fit(*arrays, dist=surpyval.Gompertz, m=2).log_likelihood,
        higher_counts=True,
    )


def cox_rows() -> Iterator[Row]:
    import surpyval

    tied = cohort_table(100_000)
    tied["time"] = np.ceil(tied["time"] * 100) / 100
    yield race(
        "Cox regression with Efron's ties, 100,000 rows at 4,000 times",
        "lifelines `CoxPHFitter`",
        lambda: fit(tied, ff.Cox(ties="efron")).log_likelihood,
        lambda: _lifelines("CoxPHFitter", tied),
    )
    table = cohort_table(10_000, "weibull", 0.5, 5)
    yield race(
        "Cox baseline with gamma frailty, 10,000 rows",
        "surpyval",
        lambda: fit(table, ff.Cox(), ff.Gamma(), "cluster").log_likelihood,
        lambda: _surpyval(surpyval.CoxFrailty, table, tie_method="breslow"),
    )


def posterior_run(who: str) -> tuple[float, float, float]:
    """Sampling seconds, the smallest effective sample size, and the variance's posterior mean."""
    table = cohort_table(2000, "weibull", 0.5, 4)
    if who == "ours":
        cohort = ff.Cohort(table, time="time", event="event", cluster="cluster")
        result = ff.sample(
            ff.Frailty(ff.Weibull(), ff.Gamma(), FORMULA), cohort, seed=1, progress=False
        )
        return result._run["seconds"], result.summary()["ess_bulk"].min(), result.params["variance"]
    import pymc as pm

    t, event, cluster = (table[x].to_numpy() for x in ("time", "event", "cluster"))
    with pm.Model():
        log_rate, slopes = pm.Normal("log_rate", 0, 5), pm.Normal("slopes", 0, 2.5, shape=5)
        shape, variance = pm.LogNormal("shape", 0, 1.25), pm.LogNormal("variance", 0, 2.25)
        frailty = pm.Gamma("frailty", 1 / variance, 1 / variance, shape=500)
        eta = log_rate + table[COVARIATES].to_numpy() @ slopes + pm.math.log(frailty)[cluster]
        pm.Potential(
            "data",
            (
                event * (eta + pm.math.log(shape) + (shape - 1) * np.log(t))
                - pm.math.exp(eta + shape * np.log(t))
            ).sum(),
        )
        idata = pm.sample(
            1000,
            tune=1000,
            chains=4,
            cores=2,
            nuts_sampler="pymc",
            random_seed=1,
            progressbar=False,
        )
    names = ("log_rate", "shape", "variance", "slopes")
    draws = np.dstack([idata["posterior"][name].to_numpy() for name in names])
    return (
        idata["posterior"].attrs["sampling_time"],
        convergence(draws)["ess_bulk"].min(),
        draws[..., 2].mean(),
    )


def posterior_rows() -> Iterator[Row]:
    import json

    found = {}
    for who in ("ours", "theirs"):  # each in a process of its own, whose chains use both cores
        code = f"from benchmarks.speed import *; print(list(map(float, posterior_run({who!r}))))"
        done = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True)
        found[who] = json.loads(done.stdout.splitlines()[-1])
    ours, theirs = (found[who][1] / found[who][0] for who in found)
    agree = abs(found["ours"][2] - found["theirs"][2]) < 0.02
    work, peer = "Posterior, 2,000 rows in 500 clusters", "PyMC's sampler, latent frailties"
    yield row(
        work + ": smallest ESS per sampling second",
        peer,
        f"{ours:,.0f}",
        f"{theirs:,.0f}",
        times(ours / theirs) if agree else "does not count",
    )


def forecast_rows() -> Iterator[Row]:
    result = fit(cohort_table(100_000, "weibull", 0.5), ff.Weibull(), ff.Gamma())

    def work() -> object:
        forecast = ff.assess(
            result, ff.HazardRatio(0.5), times=np.linspace(0.2, 40, 200), horizon=40, draws=4000
        )
        return forecast.summary(), forecast.curves

    spent, _ = timed(work, 5)
    yield row("Forecast, 4,000 draws and 200 times, from 100,000 rows", "", seconds(spent))


def start_up_rows() -> Iterator[Row]:
    def run(*arguments: str) -> float:
        return timed(
            lambda: subprocess.run([sys.executable, *arguments], capture_output=True, check=True)
        )[0]

    theirs = run("-c", "import lifelines")
    for work, code in (
        ("`import frailtyfit`", ""),
        ("The same, and load `Cohort`, `Frailty` and `fit`", "; ff.Cohort, ff.Frailty, ff.fit"),
    ):
        ours = run("-c", "import frailtyfit as ff" + code)
        yield row(work, "`import lifelines`", seconds(ours), seconds(theirs), times(theirs / ours))
    yield row("`frailtyfit --help`", "", seconds(run("-m", "frailtyfit", "--help")))


PARTS = (
    weibull_rows,
    accelerated_rows,
    frailty_rows,
    mixture_rows,
    cox_rows,
    posterior_rows,
    forecast_rows,
    start_up_rows,
)


def measure() -> pd.DataFrame:
    return pd.DataFrame([line for part in PARTS for line in part()]).fillna("")
