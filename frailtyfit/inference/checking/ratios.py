"""The likelihood ratio between two peaks, and its p-value."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from frailtyfit.core.arrays import Array
from frailtyfit.core.newton import pulled
from frailtyfit.inference.checking.departures import Extended
from frailtyfit.inference.search import FLAT, Optimum, Search
from frailtyfit.likelihoods.base import Likelihood

LEVEL = 0.015  # of each test, so that three or four together fail about 4% of right models
PULL = 1 / 9  # the precision that keeps a departure finite where the data do not determine it
TOLERANCE = 5e-3  # a search stops once it can gain no more than this
STILL_RISING = 0.5  # one that ends with more than this to gain has not found its peak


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


def climb(likelihood: Likelihood, start: Array, precision: Array | None = None) -> Peak:
    """The peak above `start`. Departures are pulled to 0, and others by `precision` to `start`."""
    precision = np.zeros(len(start)) if precision is None else precision.copy()
    centre = start.copy()
    if isinstance(likelihood, Extended):
        added = slice(len(likelihood.source.coordinates), None)
        precision[added], centre[added] = PULL, 0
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
        cohort = likelihood.data
        units = cohort.n if cohort.cluster is None else cohort.cluster.max() + 1
        return replace(self, effects=tuple(effects.tolist()) or (1.0,), units=max(units - 1, 1))


def rise(narrower: Peak, wider: Peak) -> float:
    found = 2 * (wider.height - narrower.height)
    return found if found > 2 * TOLERANCE else 0.0


def nested_ratio(narrower: Peak, likelihood: Extended) -> Ratio:
    """The test of the departures that `likelihood` adds to the narrower peak's.

    Some may repeat what the model can do already, as a change of slope does for a Weibull, or be
    more than a few visits can tell apart. The degrees of freedom count only the others.
    """
    known = len(narrower.optimum.theta)
    wider = climb(likelihood, likelihood.padded(narrower.optimum.theta))
    tested = np.arange(len(wider.optimum.theta)) >= known
    free = wider.optimum.free | tested
    free[:known] &= narrower.optimum.free
    left_to_pull = PULL * np.linalg.eigvalsh(wider.optimum.spread(free)[np.ix_(tested, tested)])
    df = int((left_to_pull < 0.75).sum())
    if not df:
        raise Untestable("the data cannot tell any wider model from this one")
    return Ratio(wider, rise(narrower, wider), df).robust(tested)
