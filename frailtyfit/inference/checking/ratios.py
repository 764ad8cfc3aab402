"""The likelihood ratio between two peaks, and its p-value."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from frailtyfit.core.arrays import Array
from frailtyfit.core.newton import pulled
from frailtyfit.data.cohort import Cohort
from frailtyfit.inference.checking.departures import Departed, Extended
from frailtyfit.inference.search import FLAT, Optimum, Search
from frailtyfit.likelihoods.base import Likelihood
from frailtyfit.likelihoods.survival.parametric import ParametricLikelihood

LEVEL = 0.015  # of each test, so that three or four together fail about 4% of right models
PULL = 1 / 9  # the precision that keeps a departure finite where the data do not determine it
TOLERANCE = 5e-3  # a search stops once it can gain no more than this
STILL_RISING = 0.5  # one that ends with more than this to gain has not found its peak
LEFT_TO_PULL = 0.75  # a direction that owes this much of its precision to the pull is not tested
MANY_UNITS = 5  # independent people or clusters for each coordinate
PILOT_ROWS = 20_000


class Untestable(Exception):
    """A test has no meaning for this model or these data. The message says why."""


class Unfinished(Exception):
    """A test has a meaning, but its wider model could not be fitted. The message says why."""


@dataclass(frozen=True)
class Peak:
    """The highest point found of a likelihood, less the pull on its departures."""

    likelihood: Likelihood
    optimum: Optimum

    @property
    def height(self) -> float:
        return self.optimum.at.value

    @property
    def reached(self) -> bool:
        """Whether climbing further would gain next to nothing, even if the top is a ridge."""
        optimum = self.optimum
        curvatures, axes = optimum.axes(optimum.free)
        slopes = optimum.at.gradient @ axes
        return bool((slopes**2 / np.maximum(np.abs(curvatures), PULL)).sum() / 2 < STILL_RISING)


def _units(cohort: Cohort) -> float:
    return cohort.n if cohort.cluster is None else cohort.cluster.max() + 1


def _pilot(likelihood: Likelihood) -> Likelihood | None:
    """The likelihood of some of the rows of a large cohort, where a long climb costs less."""
    source = likelihood.source if isinstance(likelihood, Departed) else likelihood
    if not isinstance(source, ParametricLikelihood) or len(source.data) < 5 * PILOT_ROWS:
        return None
    if (pilot := source._pilot(PILOT_ROWS)) is source:
        return None
    return Departed(pilot, likelihood.departures) if isinstance(likelihood, Departed) else pilot


def climb(likelihood: Likelihood, start: Array, precision: Array | None = None) -> Peak:
    """The peak above `start`. Departures are pulled to 0, and others by `precision` to `start`."""
    precision = np.zeros(len(start)) if precision is None else precision.copy()
    centre = start.copy()
    if isinstance(likelihood, Extended):
        added = slice(len(likelihood.source.coordinates), None)
        precision[added], centre[added] = PULL, 0
    if pilot := _pilot(likelihood):
        search = Search(pilot, pulled(pilot.evaluate, centre, precision), tolerance=TOLERANCE)
        rough = search.settle(start).theta
        if likelihood.evaluate(rough, 0).value > likelihood.evaluate(start, 0).value:
            start = rough
    objective = pulled(likelihood.evaluate, centre, precision)
    optimum = Search(likelihood, objective, tolerance=TOLERANCE).settle(start)
    if not optimum.at.finite:
        raise Unfinished("the wider model's likelihood could not be computed")
    return Peak(likelihood, optimum)


@dataclass(frozen=True)
class Ratio:
    """Twice the rise in log-likelihood to a wider peak, which is chi-squared on `df` if chance.

    Attributes:
        on_edge: Whether the narrower model lies on the edge of the wider one.
        effects: The design effects of sampling weights or ignored clusters, in the tested
            directions. The statistic is referred to their mean (Rao and Scott, 1984).
        units: The degrees of freedom with which those are known.
    """

    wider: Peak
    rise: float
    df: int
    on_edge: bool = False
    effects: tuple[float, ...] = (1.0,)
    units: float = np.inf

    @property
    def statistic(self) -> float:
        return self.rise / float(np.mean(self.effects))

    @property
    def merit(self) -> float:
        """How much the wider model lowers AIC."""
        return self.statistic - 2 * self.df

    def _tail(self, df: int) -> float:
        if not df:
            return 0.0
        # Unequal effects lengthen the tail, as fewer degrees of freedom would (Satterthwaite).
        matched = df * np.mean(self.effects) ** 2 / np.mean(np.square(self.effects))
        if self.units == np.inf:
            return float(special.chdtrc(matched, self.statistic * matched / df))
        return float(special.fdtrc(matched, self.units, self.statistic / df))

    @property
    def p_value(self) -> float:
        if not self.rise:
            return 1.0
        # On an edge this is exact for one parameter, and a bound for more (Kodde and Palm, 1986).
        return (self._tail(self.df) + self._tail(self.df - self.on_edge)) / 2

    def robust(self, tested: Array) -> "Ratio":
        """Allowing for weights or ignored clusters, by their effect on the `tested` coordinates."""
        likelihood, optimum = self.wider.likelihood, self.wider.optimum
        if not likelihood.robust:
            return self
        curvatures, axes = optimum.axes(optimum.free)
        root = axes[:, curvatures > FLAT] / np.sqrt(curvatures[curvatures > FLAT])
        middle = likelihood.score_variance(optimum.theta)
        middle = root.T @ np.where(np.outer(optimum.free, optimum.free), middle, 0) @ root
        if root[tested].any():
            directions = np.linalg.svd(root[tested], full_matrices=False)[2]
            middle = directions @ middle @ directions.T
        # A sandwich from few units is too small more often than not, so none counts as below 1.
        effects = np.maximum(np.linalg.eigvalsh(middle)[-self.df :], 1)
        units = max(_units(likelihood.data) - 1, 1)
        return replace(self, effects=tuple(effects.tolist()) or (1.0,), units=units)


def rise(narrower: Peak, wider: Peak) -> float:
    found = 2 * (wider.height - narrower.height)
    return found if found > 2 * TOLERANCE else 0.0


def nested_ratio(narrower: Peak, likelihood: Extended) -> Ratio:
    """The test of the departures that `likelihood` adds to the narrower peak's.

    Some may repeat what the model can do already, as a change of slope does for a Weibull, or be
    more than a few visits can tell apart. The degrees of freedom count only the others.
    """
    start = likelihood.padded(narrower.optimum.theta)
    wider = climb(likelihood, start)
    tested = np.arange(len(start)) >= len(narrower.optimum.theta)
    free = np.append(narrower.optimum.free, tested[tested]) & (wider.optimum.free | tested)
    information, cohort = -wider.optimum.at.hessian, likelihood.data
    # A search's slack blurs the curvature. The scores of many units show a repeat exactly.
    if cohort.deaths is None and _units(cohort) >= MANY_UNITS * len(start):
        information = likelihood.score_variance(start) + np.diag(PULL * tested)
    curvatures, axes = np.linalg.eigh(information[np.ix_(free, free)])
    spread = axes[tested[free]] / np.maximum(np.abs(curvatures), FLAT) @ axes[tested[free]].T
    df = int((PULL * np.linalg.eigvalsh(spread) < LEFT_TO_PULL).sum())
    if not df:
        raise Untestable("the data cannot tell any wider model from this one")
    return Ratio(wider, rise(narrower, wider), df).robust(tested)
