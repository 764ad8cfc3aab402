"""The result of maximum likelihood."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from frailtyfit.core.arrays import NUMPY, Array
from frailtyfit.core.digits import head_count
from frailtyfit.core.display import Readable
from frailtyfit.core.errors import (
    ConvergenceWarning,
    DataWarning,
    IdentifiabilityWarning,
    InputError,
    unknown,
    warn,
)
from frailtyfit.core.progress import counting_steps
from frailtyfit.inference.draws import DEFAULT_DRAWS, Draws
from frailtyfit.inference.estimate import Estimate, checked_level
from frailtyfit.inference.profile import profile_interval
from frailtyfit.inference.ratio_table import FittedCoefficients
from frailtyfit.inference.sampling_distribution import SamplingDistribution, covariance
from frailtyfit.inference.search import Optimum
from frailtyfit.likelihoods.base import EDGE, Likelihood

STEP = 1e-5


def _reported(likelihood: Likelihood, theta: Array) -> tuple[list[str], Array]:
    """The parameters' names, and their values in each row of `theta`."""
    values = likelihood.reported(theta)
    return list(values), np.reshape(list(values.values()), (len(values), len(theta))).T


class Fit(Estimate):
    """A model fitted by maximum likelihood, as `fit` returns it.

    Print it to read the estimates. Pass it to `check` to test it, to `predict` for survival curves,
    or to `assess` for the effect of an intervention.

    Attributes:
        params: The estimates by name, in the data's units. Fixed parameters stay in `model`.
        se: Their standard errors. NaN for an estimate on the edge of its range, where a standard
            error means nothing, and for one that the data do not determine. They are cluster-robust
            if the cohort has clusters and the model no frailty.
        cov: Their covariance matrix.
        log_likelihood: The maximum, with every constant kept. Under `Cox` it is the partial one.
        converged: Whether the gradient was verified to vanish and the curvature to be negative.
        at_boundary: The parameters that lie on the edge of their range.

    Example:
        >>> import frailtyfit as ff
        >>> kidney = ff.load_dataset("kidney")
        >>> cohort = ff.Cohort(kidney, time="time", event="status", cluster="id")
        >>> fit = ff.fit(ff.Frailty(ff.Weibull(), ff.Gamma(), "C(sex)"), cohort)
        >>> fit.params.round(2).to_dict()
        {'rate': 0.02, 'shape': 1.21, 'variance': 0.5, 'C(sex)[T.2]': -1.88}
        >>> print(f"{fit.events:.0f} events, AIC {fit.aic:.1f}")
        58 events, AIC 672.7
    """

    converged: bool

    def __init__(
        self, likelihood: Likelihood, peak: Optimum, cautions: Sequence[Warning] = ()
    ) -> None:
        self._likelihood, self._optimum, self._cautions = likelihood, peak, tuple(cautions)
        self.log_likelihood = peak.at.value * likelihood.scale
        self.converged = peak.problem is None
        self._covariance, undetermined = covariance(likelihood, peak)
        theta, steps = peak.theta, np.diag(np.where(peak.on_edge, 0, STEP))
        inside = np.where(peak.on_edge, theta / EDGE, theta)
        names, values = _reported(
            likelihood, np.vstack([theta, inside, theta + steps, theta - steps])
        )
        estimates, (up, down) = values[0], np.split(values[2:], 2)
        links = [likelihood.link(name) for name in names]
        on_edge = np.array(
            [x in (link.low, link.high) for x, link in zip(estimates, links, strict=True)],
            dtype=bool,
        )
        self._beyond_range = likelihood.beyond_range(theta) if on_edge.any() else []
        overflowed = np.isin(names, self._beyond_range)
        on_edge &= ~overflowed
        stuck = on_edge & (estimates == values[1])
        if stuck.any():  # a rate on its edge would also underflow inside it, at far covariates
            stuck &= ~np.isin(names, likelihood.beyond_range(inside))
        self._unrepresentable = [x for x, lost in zip(names, stuck, strict=True) if lost]
        self._vanished = likelihood.vanished(theta)
        estimates = np.where(np.isin(names, self._vanished), 0.0, estimates)
        on_edge |= np.isin(names, self._vanished)
        with np.errstate(invalid="ignore", over="ignore"):
            slopes = (up - down).T / (2 * STEP)
            steepest = np.abs(slopes).max(axis=1, initial=0)
            lost = on_edge | overflowed | ~np.isfinite(slopes).all(axis=1)
            lost |= (np.abs(slopes @ undetermined) > 1e-5 * steepest[:, None]).any(axis=1)
            size = np.where(lost, np.nan, steepest + 1e-300)
            unit = slopes / size[:, None]  # a rate may be so small that its variance underflows
            scaled = unit @ self._covariance @ unit.T
        index = pd.Index(names, name="parameter", dtype=object)
        self.params = pd.Series(estimates, index, name="estimate")
        self.se = pd.Series(size * np.sqrt(np.diag(scaled).clip(0)), index, name="se")
        self.cov = pd.DataFrame(scaled * np.outer(size, size), index, index)
        self.at_boundary = tuple(name for name, flag in zip(names, on_edge, strict=True) if flag)
        self._intervals: dict[tuple[str, float], tuple[float, float]] = {}

    @property
    def aic(self) -> float:
        """Akaike's criterion. With sampling weights, the form of Lumley and Scott (2015)."""
        likelihood, optimum = self._likelihood, self._optimum
        if not likelihood.sandwich:
            return 2 * len(optimum.theta) - 2 * self.log_likelihood
        return (
            -2 * np.trace(optimum.at.hessian @ self._covariance)
            + 2 * (~optimum.free).sum()
            - 2 * optimum.at.value
        )

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with `n` as the sample size. NaN with sampling weights."""
        if self._likelihood.sandwich:
            return math.nan
        return len(self._optimum.theta) * math.log(self.n) - 2 * self.log_likelihood

    def _wald(self, name: str, level: float) -> tuple[float, float]:
        link, estimate, error = self._likelihood.link(name), self.params[name], self.se[name]
        if np.isnan(error):
            return math.nan, math.nan
        centre = link.free(NUMPY, estimate)
        step = STEP * (
            max(abs(centre), 1e-100) if np.isinf(link.low) and np.isinf(link.high) else 1
        )
        slope = (link.natural(NUMPY, centre + step) - link.natural(NUMPY, centre - step)) / (
            2 * step
        )
        with np.errstate(over="ignore", divide="ignore"):
            reach = special.ndtri((1 + level) / 2) * error / slope
            return link.natural(NUMPY, centre - reach), link.natural(NUMPY, centre + reach)

    def _profile(self, name: str, level: float) -> tuple[float, float]:
        if (name, level) not in self._intervals:
            self._intervals[name, level] = profile_interval(
                self._likelihood, self._optimum, name, level
            )
        return self._intervals[name, level]

    @counting_steps("profile intervals")
    def summary(self, *, level: float = 0.95, method: str = "auto") -> pd.DataFrame:
        """Tabulate the estimates, with their standard errors and confidence intervals.

        Args:
            level: The coverage of the intervals.
            method: ``"wald"`` intervals are symmetric in the log of a positive parameter.
                ``"profile"`` intervals follow the likelihood, and can reach 0. ``"auto"`` profiles
                variances, shares and estimates on an edge.

        Returns:
            A row for each parameter, with its `estimate`, `se`, `lower` and `upper`, and in
            `interval` the method that gave those limits.
        """
        level, likelihood = checked_level(level), self._likelihood
        if method not in ("auto", "wald", "profile"):
            raise unknown("interval method", method, ["auto", "wald", "profile"])
        possible = self.converged and not likelihood.sandwich
        if method == "profile" and not possible:
            raise InputError(
                "Profile intervals need a converged fit without sampling weights. Use "
                "method='wald', or bootstrap()."
            )
        if method == "profile" and likelihood.clustered:
            message = (
                "Profile intervals treat the rows of a cluster as independent, unlike the "
                "cluster-robust errors beside them. Use method='wald', or bootstrap()."
            )
            warn(DataWarning(message))
        rows = []
        for name in self.params.index:
            if name in self._vanished and self.converged:
                draws = self._draws(None, np.random.default_rng(0)).values[name]
                lower, upper = np.quantile(draws, [1 - level, level])
                rows.append((min(lower, 0.0), upper, "draws"))  # a covariance can be negative
                continue
            usual = name in likelihood.profiled and not likelihood.clustered
            usual |= name in self.at_boundary
            profiled = possible and (method == "profile" or (method == "auto" and usual))
            profiled &= name not in self._beyond_range
            ends = self._profile(name, level) if profiled else self._wald(name, level)
            rows.append((*ends, "profile" if profiled else "wald"))
        table = pd.DataFrame(rows, self.params.index, ["lower", "upper", "interval"])
        return Readable(pd.concat([self.params, self.se, table], axis=1))

    def _fitted_coefficients(self) -> list[FittedCoefficients]:
        return [FittedCoefficients(self._likelihood, self.params, cov=self.cov)]

    @functools.cached_property
    def _distribution(self) -> SamplingDistribution:
        return SamplingDistribution(self._likelihood, self._optimum, self._covariance)

    @functools.cached_property
    def _coarse_distribution(self) -> SamplingDistribution:
        return SamplingDistribution(self._likelihood, self._optimum, self._covariance, coarse=True)

    @counting_steps("drawing parameters")
    def _draws(self, count: int | None, rng: np.random.Generator, coarse: bool = False) -> Draws:
        count, theta = DEFAULT_DRAWS if count is None else count, self._optimum.theta[None]
        cautions: tuple[Warning, ...] = ()
        if not self.converged:
            count = 0
            message = (
                f"The fit did not converge ({self._optimum.problem}), so this has no intervals"
            )
            cautions = (ConvergenceWarning(message + " and should not be relied on."),)
        if count:
            distribution = self._coarse_distribution if coarse else self._distribution
            drawn, irregular = distribution.draw(count, rng)
            theta = np.vstack([theta, drawn])
            if irregular:
                message = (
                    "The data barely separate parts of this model, so intervals from the fit's "
                    "draws are rough and may be too narrow. Use bootstrap() or sample() for them."
                )
                cautions = (IdentifiabilityWarning(message),)
        values = self._likelihood.values(theta, rng if count else None)
        return Draws(self.model, values, len(theta), self._likelihood, cautions=cautions)

    def _contents(self) -> tuple[dict[str, Any], dict[str, Array]]:
        optimum, (value, gradient, hessian) = self._optimum, self._optimum.at
        own = {"kind": "Fit", "problem": optimum.problem, "value": value}
        return own, {"theta": optimum.theta, "gradient": gradient, "hessian": hessian}

    def _heading(self) -> list[str]:
        state = "converged" if self.converged else "NOT CONVERGED"
        kind = "partial log-likelihood" if self._likelihood.kind == "partial" else "log-likelihood"
        return [
            f"Maximum likelihood ({state}): {self.model!r}",
            f"n = {head_count(self.n)}, events = {head_count(self.events)}, "
            f"{kind} = {self.log_likelihood:.4f}, AIC = {self.aic:.2f}",
            *(["Standard errors are cluster-robust."] if self._likelihood.clustered else []),
        ]
