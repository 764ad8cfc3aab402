"""Steps that find coordinates from the values of reported parameters.

Each step overwrites some entries of a list of coordinates. The entries are arrays of draws or
PyTensor scalars, and become NaN where no model has the values asked for.
"""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from frailtyfit.core.arrays import NUMPY, Array, Namespace, Value
from frailtyfit.core.links import IDENTITY, LOG, Link
from frailtyfit.core.progress import count_step
from frailtyfit.hazards.shares import log_free_shares, split_logits
from frailtyfit.likelihoods.base import Likelihood
from frailtyfit.likelihoods.survival.model_frame import CohortLikelihood

SUM_TOLERANCE = 1e-3  # lets through shares that were written to four decimals
NUDGE = 1e-6
ITERATIONS, HALVINGS, LONGEST_STEP = 80, 12, 4.0
SETTLED = 1e-9  # Newton's method stops when no coordinate would move further than this
CELLS = 4_000_000  # points x coordinates evaluated at once


@dataclass(frozen=True)
class SolvingStep(ABC):
    """Some parameters, each with the link on which it is solved, and the coordinates they set."""

    likelihood: Likelihood
    links: Mapping[str, Link]
    written: list[int]

    @property
    def pivots(self) -> list[int]:
        """The coordinates whose own values, and so whose default priors, play no part."""
        return self.written

    def targets(self, xp: Namespace, values: Mapping[str, Value]) -> list[Value]:
        return [link.free(xp, values[name]) for name, link in self.links.items()]

    def reached(self, xp: Namespace, theta: Sequence[Value]) -> list[Value]:
        return self.targets(xp, self.likelihood.natural(xp, theta))

    @abstractmethod
    def solve(self, xp: Namespace, theta: list[Value], values: Mapping[str, Value]) -> list[Value]:
        """The `written` coordinates at which the parameters have these values."""

    def with_written(self, theta: Sequence[Value], written: Sequence[Value]) -> list[Value]:
        changes = dict(zip(self.written, written, strict=True))
        return [changes.get(i, x) for i, x in enumerate(theta)]

    def _held_at(self, xp: Namespace, theta: Sequence[Value], value: float) -> list[Value]:
        constant = value if xp.traced else np.full(np.shape(theta[0]), value)
        return self.with_written(theta, [constant] * len(self.written))


@dataclass(frozen=True)
class AffineStep(SolvingStep):
    """Parameters, such as coefficients, whose links are ``offsets + slopes @ theta``."""

    offsets: Array
    slopes: Array

    def solve(self, xp: Namespace, theta: list[Value], values: Mapping[str, Value]) -> list[Value]:
        inverse = np.linalg.inv(self.slopes[:, self.written])
        others = [i for i in np.flatnonzero(self.slopes.any(axis=0)) if i not in self.written]
        gaps = [
            x - offset for x, offset in zip(self.targets(xp, values), self.offsets, strict=True)
        ]
        terms = [*gaps, *(theta[i] for i in others)]
        weights = np.hstack([inverse, -inverse @ self.slopes[:, others]])
        return [xp.add([row[k] * terms[k] for k in np.flatnonzero(row)]) for row in weights]


@dataclass(frozen=True)
class LinearStep(SolvingStep):
    """One parameter, such as a rate, whose link is linear in one coordinate given the others."""

    def solve(self, xp: Namespace, theta: list[Value], values: Mapping[str, Value]) -> list[Value]:
        (at_0,), (at_1,) = (self.reached(xp, self._held_at(xp, theta, u)) for u in (0.0, 1.0))
        return [(self.targets(xp, values)[0] - at_0) / (at_1 - at_0)]


@dataclass(frozen=True)
class MarginalStep(SolvingStep):
    """An individual's rate, whose coordinate is the population's cumulative hazard."""

    def solve(self, xp: Namespace, theta: list[Value], values: Mapping[str, Value]) -> list[Value]:
        axes = cast(CohortLikelihood, self.likelihood).map
        individual = copy.copy(axes)
        individual.marginal = False
        (at_0,) = self.targets(xp, individual.natural(xp, self._held_at(xp, theta, 0.0)))
        scale = math.log(axes.time.rate * axes.time.typical)
        log_s = self.targets(xp, values)[0] - at_0 + scale
        j = next(j for j in range(len(axes.owners)) if self.written[0] in axes.of_group(j))
        law = axes.structure.groups[j].law
        p = law._floored(law._fixed() | axes._own_values(xp, axes.owners[j][-1], theta))
        # So small a hazard is the population's too, and its logarithm would underflow.
        tiny = xp.constant(log_s) < -300
        population = law._population(xp, xp.where(tiny, 0.0, log_s), p)
        return [xp.where(tiny, log_s, population) - scale]


@dataclass(frozen=True)
class Simplex:
    """Shares or probabilities that add up to `total`, and the coordinates of their splits."""

    members: list[str]
    splits: list[int]
    total: float


@dataclass(frozen=True)
class SimplexStep(SolvingStep):
    """Any of a set of shares. The last splits divide what is left among the others.

    Under a Dirichlet prior, those splits' own priors are then the conditional prior of the rest.
    """

    simplex: Simplex

    @property
    def pivots(self) -> list[int]:
        return self.written[: len(self.links)]

    @property
    def rest(self) -> list[str]:
        return [name for name in self.simplex.members if name not in self.links]

    def _tilts(self, xp: Namespace, theta: Sequence[Value]) -> dict[str, Value]:
        """What going from the covariates' centre to their origin adds to each log share."""
        members = self.simplex.members
        halves = _log_shares(NUMPY, [0.0] * len(self.written))
        reported = self.likelihood.natural(xp, self._held_at(xp, theta, 0.0))
        return {x: xp.log(reported[x]) - half for x, half in zip(members, halves, strict=True)}

    def solve(self, xp: Namespace, theta: list[Value], values: Mapping[str, Value]) -> list[Value]:
        tilts = self._tilts(xp, theta)
        logs = {name: xp.log(values[name]) for name in self.links}
        left = self.simplex.total - xp.add([values[name] for name in self.links])
        if self.rest:
            parts = _log_shares(xp, [theta[i] for i in self.written[len(self.links) :]])
            odds = {name: x + tilts[name] for name, x in zip(self.rest, parts, strict=True)}
            scale = xp.log(left) - xp.logaddexp(list(odds.values()))
            logs |= {name: x + scale for name, x in odds.items()}
        logits = split_logits(xp, [logs[name] - tilts[name] for name in self.simplex.members])
        if self.rest:
            return logits
        return [xp.where(left * left < SUM_TOLERANCE**2, x, math.nan) for x in logits]

    def rest_logits(self, theta: Array) -> list[float]:
        """The values of the last splits that divide the rest as the coordinates `theta` do."""
        logs = _log_shares(NUMPY, list(theta[self.written]))
        named = dict(zip(self.simplex.members, logs, strict=True))
        return split_logits(NUMPY, [named[name] for name in self.rest])


def _log_shares(xp: Namespace, logits: Sequence[Value]) -> list[Value]:
    return list(log_free_shares(xp, (None,) * (len(logits) + 1), logits).values())


@dataclass(frozen=True)
class NewtonStep(SolvingStep):
    """Parameters that are tied together, such as a quadratic hazard's, found by Newton's method.

    Attributes:
        starts: Rows of the `written` coordinates, tried in turn until a solution is found.
        nearest: Whether to end at the nearest point found, and not at NaN, if there is none.
    """

    starts: Array
    nearest: bool

    @staticmethod
    def scales(links: Mapping[str, Link]) -> dict[str, Link]:
        """Logs if all are positive. Otherwise they are a matrix's entries, left as they are."""
        return dict.fromkeys(links, LOG if set(links.values()) == {LOG} else IDENTITY)

    def solve(self, xp: Namespace, theta: list[Value], values: Mapping[str, Value]) -> list[Value]:
        targets = self.targets(xp, values)
        if xp.traced:
            from frailtyfit.inference.graph_parts import traced_roots

            return traced_roots(self, theta, targets)
        return list(self.roots(np.transpose(theta), np.transpose(targets)).T)

    def roots(self, theta: Array, targets: Array) -> Array:
        """The `written` coordinates for each row of `theta` and of the linked `targets`."""
        found = np.full((len(theta), len(self.written)), np.nan)
        best = np.full(len(theta), np.inf)
        batch = max(CELLS // (theta.shape[1] * 2 * len(self.written)), 1)
        sizes = np.abs(self._at(self._placed(theta[:1], self.starts[:1]))) + 1e-300
        if np.isnan(sizes).any() or LOG in self.links.values():
            sizes = np.ones_like(sizes)
        possible = np.isfinite(targets).all(axis=1)
        for start in self.starts:
            waiting = np.flatnonzero(possible & (best > 0))
            for first in range(0, len(waiting), batch):
                rows = waiting[first : first + batch]
                ends, settled = self._search(self._placed(theta[rows], start), targets[rows])
                misses = np.abs((self._at(ends) - targets[rows]) / sizes).max(axis=1)
                misses[settled] = 0
                better = (misses < best[rows]) & (settled | self.nearest)
                found[rows[better]] = ends[better][:, self.written]
                best[rows[better]] = misses[better]
        return found

    def root(self, theta: Array, targets: Array) -> tuple[Array, Array, Array]:
        """One solution, with its derivatives in the coordinates and in the targets."""
        with np.errstate(all="ignore"):
            found = self.roots(theta[None], targets[None])
            jacobian = self._jacobian(self._placed(theta[None], found), range(len(theta)))
            inverse = np.nan_to_num(_inverses(jacobian[..., self.written])[0])
            by_coordinate = -inverse @ np.nan_to_num(jacobian[0])
        by_coordinate[:, self.written] = 0
        return found[0], by_coordinate, inverse

    def _jacobian(self, theta: Array, axes: Sequence[int]) -> Array:
        """Rows x parameters x `axes`, by central differences."""
        nudges = NUDGE * np.eye(theta.shape[1])[list(axes)]
        points = theta[:, None, None] + np.stack([nudges, -nudges])
        ends = self._at(points.reshape(-1, theta.shape[1])).reshape(*points.shape[:3], -1)
        return (ends[:, 0] - ends[:, 1]).mT / (2 * NUDGE)

    def _placed(self, theta: Array, written: Array) -> Array:
        theta = theta.copy()
        theta[:, self.written] = written
        return theta

    def _at(self, theta: Array) -> Array:
        return np.column_stack(self.reached(NUMPY, list(np.ascontiguousarray(theta.T))))

    def _search(self, theta: Array, targets: Array) -> tuple[Array, Array]:
        """Where each row ends, and whether that is a solution.

        A step is halved until the next would be shorter (Deuflhard's test, which has no units).
        """
        settled, rows = np.zeros(len(theta), dtype=bool), np.arange(len(theta))
        misses = self._at(theta) - targets
        for _ in range(ITERATIONS):
            count_step()
            inverse = _inverses(self._jacobian(theta[rows], self.written))
            steps = -(inverse @ misses[rows, :, None])[..., 0]
            lengths = np.linalg.norm(steps, axis=1)
            settled[rows] = lengths < SETTLED
            steps *= np.minimum(1, LONGEST_STEP / lengths)[:, None]
            moved, trying = np.zeros(len(rows), dtype=bool), np.flatnonzero(lengths >= SETTLED)
            for halving in range(HALVINGS):
                if not len(trying):
                    break
                at = rows[trying]
                ahead = theta[at][:, self.written] + steps[trying] / 2**halving
                trial = self._placed(theta[at], ahead)
                missed = self._at(trial) - targets[at]
                after = np.linalg.norm((inverse[trying] @ missed[..., None])[..., 0], axis=1)
                good = after < lengths[trying]
                theta[at[good]], misses[at[good]] = trial[good], missed[good]
                moved[trying[good]], trying = True, trying[~good]
            # Rounding error in the parameters themselves can stop the search just short.
            settled[rows] |= ~moved & (lengths < 1000 * SETTLED)
            if not len(rows := rows[moved]):
                break
        return theta, settled


def _inverses(matrices: Array) -> Array:
    """The inverse of each matrix, or NaN for one that has none."""
    inverses = np.full(matrices.shape, np.nan)
    regular = np.isfinite(np.linalg.slogdet(matrices)[1])
    inverses[regular] = np.linalg.inv(matrices[regular])
    return inverses
