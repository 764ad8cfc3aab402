"""Simulated cohorts with a known gain from halving every person's hazard.

Nothing here uses frailtyfit's formulas. Follow-up ends at time 10, and each design's hazard is
scaled so that a stated share of people have had the event by then.
"""

import functools
import zlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import integrate, optimize, special, stats

import frailtyfit as ff

END, RATIO = 10.0, 0.5
GRID = np.append(0, np.geomspace(1e-7, END, 4000))
QUANTILES = special.expit(np.linspace(-16, 16, 401))


@dataclass(frozen=True)
class Shape:
    """A cumulative hazard, up to its scale, and the baseline of frailtyfit's that has its form."""

    name: str
    cumulative: Callable[[np.ndarray], np.ndarray]
    baseline: object = None


@dataclass(frozen=True)
class Spread:
    """A frailty law as points with chances, or as a quantile function; and frailtyfit's own."""

    name: str
    quantile: Callable[[np.ndarray], np.ndarray] | None = None
    atoms: tuple[tuple[float, ...], tuple[float, ...]] | None = None
    law: object = None
    expressible: bool = True

    def nodes(self) -> tuple[np.ndarray, np.ndarray]:
        """Values of frailty and their weights, which integrate over the law."""
        if self.quantile is None:
            return np.array(self.atoms[0]), np.array(self.atoms[1])
        weights = QUANTILES * (1 - QUANTILES)
        return self.quantile(QUANTILES), weights / weights.sum()

    def sample(self, rng: np.random.Generator, size: int) -> np.ndarray:
        points, weights = self.nodes()
        if self.quantile is None:
            return rng.choice(points, size, p=weights)
        return np.interp(rng.random(size), QUANTILES, points)


def weibull(shape: float) -> Shape:
    return Shape("Weibull", lambda t: t**shape, ff.Weibull())


def gompertz(slope: float) -> Shape:
    return Shape("Gompertz", lambda t: np.expm1(slope * t) / slope, ff.Gompertz())


def log_normal(median: float, sigma: float) -> Shape:
    return Shape("log-normal", lambda t: -stats.lognorm.logsf(t, sigma, scale=median))


def log_logistic(median: float, shape: float) -> Shape:
    return Shape("log-logistic", lambda t: np.log1p((t / median) ** shape))


def gamma_times(shape: float, scale: float) -> Shape:
    return Shape("gamma", lambda t: -stats.gamma.logsf(t, shape, scale=scale))


def bathtub(early: float, slope: float) -> Shape:
    def cumulative(t: np.ndarray) -> np.ndarray:
        return early * (t / END) ** 0.6 + (1 - early) * np.expm1(slope * t) / np.expm1(slope * END)

    return Shape("bathtub", cumulative)


def hump(peak: float, floor: float) -> Shape:
    return Shape("hump", lambda t: special.gammainc(3, 2 * t / peak) + floor * t)


def step(time: float, factor: float) -> Shape:
    return Shape("step", lambda t: t + (factor - 1) * np.maximum(t - time, 0), ff.Piecewise([time]))


def linear(slope: float) -> Shape:
    return Shape("linear", lambda t: t + slope * t**2 / 2)


NONE = Spread("none", atoms=((1.0,), (1.0,)))


def gamma(variance: float) -> Spread:
    return Spread(f"gamma {variance:g}", stats.gamma(1 / variance).ppf, law=ff.Gamma())


def inverse_gaussian(variance: float) -> Spread:
    law = ff.InverseGaussian()
    return Spread(f"inverse Gaussian {variance:g}", stats.invgauss(variance).ppf, law=law)


def log_normal_frailty(sigma: float) -> Spread:
    return Spread(f"log-normal, SD {sigma:g}", stats.lognorm(sigma).ppf, law=ff.LogNormalFrailty())


def uniform() -> Spread:
    return Spread("uniform", lambda p: p, expressible=False)


def groups(points: tuple[float, ...], shares: tuple[float, ...]) -> Spread:
    name = {2: "two groups", 3: "three groups"}[len(points)]
    return Spread(name, atoms=(points, shares), law=ff.Discrete(len(points)))


def cured(share: float) -> Spread:
    return Spread("cured group", atoms=((0.0, 1.0), (share, 1 - share)), law=ff.Discrete([0, 1]))


COVARIATES: dict[str, dict[str, float]] = {
    "none": {},
    "binary": {"arm": 0.7},
    "weak": {"arm": 0.25},
    "normal": {"x": 0.7},
    "three": {"arm": -0.5, "x": 0.6, "age": 0.04},
}


@dataclass(frozen=True)
class Design:
    """A way to simulate a cohort.

    Attributes:
        events: The share who have had the event by the end of follow-up, before any dropout.
        cluster: How many people share a frailty.
        entry: People enter at uniform times up to this one, if they and their cluster are alive.
        dropout: The rate of random censoring.
        horizon: Where the gain is counted to. Past 10 it is an extrapolation.
    """

    shape: Shape
    spread: Spread
    people: int = 2000
    covariates: str = "binary"
    events: float = 0.7
    cluster: int = 1
    entry: float = 0.0
    dropout: float = 0.0
    horizon: float = END

    @property
    def name(self) -> str:
        return f"{self.shape.name}; {self.spread.name}"

    @property
    def setting(self) -> str:
        """Everything but the truth, in words."""
        count = len(COVARIATES[self.covariates])
        parts = [
            f"{self.people:,}",
            ("no covariate", f"{self.covariates} covariate", "", "3 covariates")[count],
            f"clusters of {self.cluster}" * (self.cluster > 1),
            "late entry" * bool(self.entry),
            "dropout" * bool(self.dropout),
            f"{self.events:.0%} events",
            f"horizon {self.horizon:g}" * (self.horizon != END),
        ]
        return ", ".join(filter(None, parts))

    @property
    def formula(self) -> str | None:
        return " + ".join(COVARIATES[self.covariates]) or None

    @property
    def true_model(self) -> ff.Frailty | None:
        """The truth's form with its parameters left out, if frailtyfit has that form."""
        if self.shape.baseline is None or not self.spread.expressible:
            return None
        return ff.Frailty(self.shape.baseline, self.spread.law, self.formula)

    def _people(self, rng: np.random.Generator, size: int) -> pd.DataFrame:
        columns = {
            "arm": rng.integers(0, 2, size),
            "x": rng.normal(size=size),
            "age": rng.uniform(40, 80, size),
        }
        return pd.DataFrame(columns)[list(COVARIATES[self.covariates])]

    def _ratios(self, people: pd.DataFrame) -> np.ndarray:
        slopes = pd.Series(COVARIATES[self.covariates], dtype=float)
        return np.exp(people[slopes.index].to_numpy(float) @ slopes.to_numpy())

    @functools.cached_property
    def _laplace(self) -> Callable[[np.ndarray], np.ndarray]:
        points, weights = self.spread.nodes()
        s = np.geomspace(1e-12, 1e9, 6000)
        survival = np.exp(-np.outer(s, points)) @ weights
        return lambda x: np.interp(x, s, survival)

    @functools.cached_property
    def _scale(self) -> float:
        ratios = self._ratios(self._people(np.random.default_rng(0), 4000))
        risk = ratios * self.shape.cumulative(END)

        def excess(log_scale: float) -> float:
            return 1 - self._laplace(np.exp(log_scale) * risk).mean() - self.events

        return np.exp(optimize.brentq(excess, -30, 30))

    def table(self, replicate: int) -> pd.DataFrame:
        """One cohort. No two designs share their random numbers."""
        rng = np.random.default_rng([zlib.crc32((self.name + self.setting).encode()), replicate])
        size = self.people * (20 if self.entry else 1)
        table = self._people(rng, size).assign(cluster=np.arange(size) // self.cluster)
        frailty = self.spread.sample(rng, size)[table["cluster"]]
        with np.errstate(divide="ignore"):
            needed = rng.exponential(size=size) / (self._scale * frailty * self._ratios(table))
        lifetime = np.interp(needed, self.shape.cumulative(GRID), GRID, right=np.inf)
        entry = rng.uniform(0, self.entry, size)
        end = np.minimum(END, entry + rng.exponential(1 / (self.dropout or 1e-12), size))
        table = table.assign(entry=entry, time=np.minimum(lifetime, end), event=lifetime <= end)
        seen = pd.Series(lifetime > entry).groupby(table["cluster"]).transform("all")
        return table[seen].head(self.people).reset_index(drop=True)

    def cohort(self, replicate: int) -> ff.Cohort:
        roles = {"entry": "entry"} if self.entry else {}
        if self.cluster > 1:
            roles |= {"cluster": "cluster"} | ({"truncation": "cluster"} if self.entry else {})
        return ff.Cohort(self.table(replicate), time="time", event="event", **roles)

    def gain(self, people: pd.DataFrame, horizon: float | None = None) -> float:
        """The true gain in mean time lived, for people with these covariates."""
        times = (horizon or self.horizon) * np.linspace(0, 1, 201) ** 2
        ratios, counts = np.unique(self._ratios(people), return_counts=True)
        risk = np.outer(ratios * self._scale, self.shape.cumulative(times))
        extra = counts @ (self._laplace(RATIO * risk) - self._laplace(risk)) / counts.sum()
        return float(integrate.simpson(extra, x=times))


# The default average's candidates and weights were chosen on these, and on no others.
TUNING = (
    Design(weibull(1.3), gamma(0.6), 1000, "normal"),
    Design(weibull(0.8), NONE, 1000, events=0.5, dropout=0.05),
    Design(weibull(2.5), gamma(1.8), 2000, "none"),
    Design(gompertz(0.2), NONE, 500, "none", events=0.8),
    Design(gompertz(0.4), inverse_gaussian(1.5), 2000, "three", entry=3),
    Design(log_normal(4, 0.7), NONE, 2000, "normal", events=0.85),
    Design(log_normal(6, 1.2), gamma(0.8), 2000, "weak"),
    Design(log_logistic(3, 2.5), groups((0.3, 2), (0.6, 0.4)), 2000, "three"),
    Design(weibull(1.6), groups((0.15, 1), (0.3, 0.7)), 2000, events=0.8),
    Design(weibull(1.2), cured(0.25), 500, "normal", events=0.65, dropout=0.04),
    Design(bathtub(0.5, 0.5), log_normal_frailty(0.8), 2000, "normal"),
    Design(hump(3, 0.03), NONE, 2000, events=0.55),
    Design(step(4, 0.4), gamma(0.4), 2000, "three", events=0.6),
    Design(gamma_times(3, 1), log_normal_frailty(1.4), 400, "binary", entry=2),
    Design(weibull(1.4), gamma(0.7), 2000, cluster=5),
    Design(weibull(1.0), NONE, 1000, "normal", cluster=4),
    Design(gompertz(0.25), log_normal_frailty(1.2), 2000, "none", cluster=2),
    Design(hump(2, 0.08), groups((0.2, 1, 4), (0.3, 0.5, 0.2)), 2000, "normal", cluster=4),
    Design(weibull(2), inverse_gaussian(1), 400, "three", cluster=4, dropout=0.05),
    Design(linear(0.5), uniform(), 2000, "binary", events=0.8, cluster=10),
)

# The truth is one of the default average's candidates, or for OUTSIDE is none of them.
INSIDE = (
    Design(weibull(1.5), gamma(1)),
    Design(gompertz(0.3), gamma(1), events=0.8),
    Design(weibull(2), groups((0.2, 1), (0.5, 0.5)), covariates="normal"),
    Design(weibull(1.2), NONE, 300, "three", events=0.6, dropout=0.05),
    Design(weibull(1.5), cured(0.3), events=0.6, horizon=15),
    Design(gompertz(0.25), gamma(0.5), 300, "none"),
    Design(weibull(1.8), inverse_gaussian(1), covariates="three", entry=4),
    Design(weibull(1.3), gamma(0.5), cluster=4, dropout=0.05),
    Design(gompertz(0.2), gamma(1), 300, "normal", cluster=2, entry=3),
    Design(weibull(0.9), inverse_gaussian(2), 300, events=0.5, cluster=5),
)
OUTSIDE = (
    Design(log_normal(3, 1), NONE, events=0.85),
    Design(weibull(1.7), log_normal_frailty(1), covariates="normal", dropout=0.05),
    Design(bathtub(0.35, 0.4), gamma(0.7), covariates="three", horizon=12),
    Design(log_logistic(4, 2), gamma(0.5), 300, entry=3),
    Design(hump(2.5, 0.05), uniform(), covariates="none", events=0.6),
    Design(gamma_times(2.5, 2), groups((0.1, 1, 5), (0.3, 0.5, 0.2)), 300, "normal"),
    Design(step(5, 2.5), NONE, covariates="weak", events=0.3, dropout=0.03),
    Design(weibull(1.4), log_normal_frailty(1), covariates="three", cluster=4),
    Design(step(3, 0.5), gamma(0.8), 300, cluster=3, dropout=0.04),
    Design(gompertz(0.15), groups((0.25, 1, 3), (0.4, 0.4, 0.2)), covariates="none", cluster=5),
)
REPORTED = INSIDE + OUTSIDE
