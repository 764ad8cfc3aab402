"""Profile likelihoods: intervals that can reach the edge of a range, and draws that follow them.

Both work with the signed root of the deviance, which is close to standard normal even where the
estimate is far from it, as for a small variance.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import interpolate, special

from frailtyfit.core.arrays import NUMPY, Array
from frailtyfit.core.newton import Evaluation
from frailtyfit.inference.directions import linked
from frailtyfit.inference.search import Optimum, Search
from frailtyfit.likelihoods.base import EDGE, Likelihood

FAR = 14.0  # a linked parameter that moves this far without the likelihood objecting is unbounded
FIRST_INSIDE = 5.0
STEP = 1e-4
TRUSTED = 0.05  # a trace's marks then err by about a hundredth of a standard error
SMALL = 0.2  # the standard error of a quantity that is well known, although its log is not
MANY_EVENTS, SHARP = 5000, 0.5  # events, and the standard error of a well-determined coordinate


@dataclass(frozen=True)
class Mark:
    """A point on a profile: the parameter on its linked scale, the root deviance, the maximiser."""

    position: float
    root: float
    theta: Array


class Profile:
    """The profile of one coordinate, or of any reported parameter, around a peak.

    A coordinate is simply held. Another parameter is pulled to its target by a stiff penalty;
    wherever that leaves it, the point is exactly on its profile.
    """

    def __init__(
        self, likelihood: Likelihood, optimum: Optimum, of: int | str, held: Array | None = None
    ) -> None:
        self.likelihood, self.optimum, self.of = likelihood, optimum, of
        self.held = np.zeros(len(optimum.theta), dtype=bool) if held is None else held.copy()
        free = optimum.free & ~self.held
        if isinstance(of, int):
            self.held[of] = True
            slope = np.eye(len(free))[of]
        else:
            slope = self._derivatives(optimum.theta).gradient
        self.direction, self.error = np.zeros(len(free)), np.inf
        inverse = np.linalg.pinv(-optimum.at.restricted(free).hessian, hermitian=True)
        if np.isfinite(slope).all() and (variance := slope[free] @ inverse @ slope[free]) > 0:
            self.direction[free] = inverse @ slope[free] / variance
            self.error = float(np.sqrt(variance))
        self.centre = Mark(self._position(optimum.theta), 0.0, optimum.theta)

    def _position(self, theta: Array) -> float:
        """The parameter on its linked scale, where `EDGE` stands for the end of its range."""
        if isinstance(self.of, int):
            return float(theta[self.of])
        link, value = self.likelihood.link(self.of), self.likelihood.reported(theta[None])[self.of]
        if value[0] in (link.low, link.high):
            return -EDGE if value[0] == link.low else EDGE
        return float(linked(self.likelihood, theta[None])[self.of][0])

    def _derivatives(self, theta: Array) -> Evaluation:
        """The linked parameter's value, gradient and Hessian, by central differences."""
        steps = STEP * np.eye(len(theta))
        first, second = np.triu_indices(len(theta))
        corners = [a * steps[first] + b * steps[second] for a in (1, -1) for b in (1, -1)]
        points = theta + np.concatenate([0 * steps[:1], *corners])
        values = linked(self.likelihood, points)[str(self.of)]
        with np.errstate(invalid="ignore"):
            up, across, back, down = values[1:].reshape(4, -1)
            hessian = np.zeros_like(steps)
            hessian[first, second] = hessian[second, first] = (up - across - back + down) / (
                4 * STEP**2
            )
            return Evaluation(values[0], (up - down)[first == second] / (4 * STEP), hessian)

    def _penalised(self, target: float) -> Callable[[Array], Evaluation]:
        stiffness = 10_000 / min(self.error, 1) ** 2

        def objective(theta: Array) -> Evaluation:
            value, gradient, hessian = self.likelihood.evaluate(theta)
            position, slope, bend = self._derivatives(theta)
            pull = stiffness * (position - target)
            with np.errstate(invalid="ignore"):
                hessian = hessian - stiffness * np.outer(slope, slope) - pull * bend
                return Evaluation(
                    value - pull * (position - target) / 2, gradient - pull * slope, hessian
                )

        return objective

    def at(
        self, target: float, near: Mark, heading: Array | None = None, trusted: float = 0.0
    ) -> Mark:
        """The mark at (about) `target`, searching from one `near` it. See `optimise`."""
        start = near.theta.copy()
        if heading is not None:
            start = np.where(
                np.abs(start) == EDGE,
                start,
                start + np.clip(heading * (target - near.position), -2, 2),
            )
        if isinstance(self.of, int):
            start[self.of] = target
            end = Search(self.likelihood, None, self.held, 1e-7, trusted).settle(start)
            position, value = target, end.at.value
        else:
            if abs(near.position) == EDGE:
                start = np.where(np.abs(start) == EDGE, np.sign(start) * FIRST_INSIDE, start)
            end = Search(self.likelihood, self._penalised(target), self.held, 1e-7).settle(start)
            position = self._position(end.theta)
            value = self.likelihood.evaluate(end.theta, 0).value
        drop = self.optimum.at.value - value if np.isfinite(value) else np.inf
        return Mark(position, float(np.sqrt(2 * max(drop, 0))), end.theta)

    def walk(self, side: int, root: float, stride: float, trusted: float = 0.0) -> list[Mark]:
        """Marks from the peak outwards, about `stride` apart, until `root` is passed.

        The walk ends short of that if the likelihood levels off first. Small differences then
        matter, so no more Newton steps are `trusted`.
        """
        marks, heading = [self.centre], self.direction
        if side * self.centre.position == EDGE:
            return marks
        step, origin = min(stride * self.error, 1.0), self.centre.position
        if abs(origin) == EDGE:
            origin = -side * FIRST_INSIDE
            while (mark := self.at(origin, self.centre)).root > 1.5 * stride and abs(origin) < 30:
                origin -= side * min(2 * np.log(mark.root / stride), 5)
            marks.append(mark)
        while (
            marks[-1].root < root
            and abs(marks[-1].position - origin) < FAR * max(1, self._scale)
            and len(marks) < 40
        ):
            last = marks[-1]
            mark = self.at(last.position + side * step, last, heading, trusted)
            if trusted and mark.root - last.root < stride / 3:
                mark, trusted = self.at(last.position + side * step, mark), 0.0
            rise, moved = mark.root - last.root, mark.position - last.position
            if rise > 2.5 * stride and step > 1e-3 * min(self.error, 1):
                step /= 3
                continue
            if side * moved <= 0:
                break
            inside = (np.abs(mark.theta) != EDGE) & (np.abs(last.theta) != EDGE)
            heading = np.where(inside, mark.theta - last.theta, 0) / moved
            step *= min(stride / max(rise, 1e-9), 2)
            marks.append(mark)
        return marks

    @property
    def _scale(self) -> float:
        """A coefficient is in the user's units, which only its standard error can reveal."""
        plain = isinstance(self.of, str) and np.isinf(self.likelihood.link(self.of).low)
        return self.error if plain and np.isfinite(self.error) else 1.0

    def limit(self, side: int, level: float) -> Mark:
        """One end of the interval. Its position is infinite if the likelihood sets no limit."""
        root = float(special.ndtri((1 + level) / 2))
        marks = self.walk(side, root, 0.55 * root)
        if marks[-1].root < root:
            return Mark(side * np.inf, marks[-1].root, marks[-1].theta)
        inner, outer = marks[-2:]
        if abs(inner.position) == EDGE:
            return outer
        for _ in range(30):
            share = (root - inner.root) / (outer.root - inner.root) if outer.root < np.inf else 0.5
            share = min(max(share, 0.02), 0.98)
            target = inner.position + share * (outer.position - inner.position)
            mark = self.at(target, inner if share < 0.5 else outer)
            if abs(mark.root - root) < 2e-3:
                other = inner if mark.root > root else outer
                slope = (other.position - mark.position) / (other.root - mark.root)
                return Mark(mark.position + slope * (root - mark.root), root, mark.theta)
            inner, outer = (mark, outer) if mark.root < root else (inner, mark)
        return mark


def profile_interval(
    likelihood: Likelihood, optimum: Optimum, name: str, level: float
) -> tuple[float, float]:
    """The values of a parameter that a likelihood-ratio test at this level would not reject."""
    names = [axis.name for axis in likelihood.coordinates]
    # Holding a coordinate is quicker and surer, where the parameter depends on no other.
    anywhere = np.linspace(-0.3, 0.4, len(names))
    nudged = linked(likelihood, np.vstack([anywhere, anywhere + np.eye(len(names))]))[name]
    with np.errstate(invalid="ignore"):
        moves = np.nan_to_num(np.abs(nudged[1:] - nudged[0]), nan=1, posinf=1)
    movers = np.flatnonzero(moves > 1e-11 * moves.max())
    of: int | str = int(movers[0]) if len(movers) == 1 else name
    profile = Profile(likelihood, optimum, of)
    ends = []
    for side in (-1, 1):
        mark = profile.limit(side, level)
        position = mark.position
        if isinstance(of, int):
            point = np.where(np.arange(len(names)) == of, position, 0.0)
            position = float(linked(likelihood, point[None])[name][0])
        with np.errstate(over="ignore"):
            ends.append(float(likelihood.link(name).natural(NUMPY, position)))
    return min(ends), max(ends)


def _off_the_edge(profile: Profile, side: int, root: float, stride: float) -> list[Mark] | None:
    """A `Profile.walk` for a small quantity that may be 0; None if it does not go smoothly.

    The likelihood is nearly quadratic in the quantity itself, and not at all in its log. So steps
    in the first need few marks, each close to where the last two point.
    """
    marks = [profile.centre]
    size, heading = float(np.exp(profile.centre.position)), np.zeros(len(profile.direction))
    if profile.centre.position == -EDGE:
        size, step = 0.0, float(np.exp(-FIRST_INSIDE))
    else:
        step, heading = stride * profile.error * size, profile.direction / size
    for _ in range(12):
        last, target = marks[-1], max(size + side * step, 0)
        if last.root >= root or target == size:
            return marks
        if target > 1:
            break
        moves = np.where(np.abs(last.theta) == EDGE, 0, heading * (target - size)).clip(-2, 2)
        guess = replace(last, theta=last.theta + moves)
        mark = profile.at(float(np.log(target)) if target else -EDGE, guess, trusted=TRUSTED)
        if (rise := mark.root - last.root) > 2 * stride:
            step /= 3
            continue
        if rise <= 0:
            break
        inside = (np.abs(mark.theta) != EDGE) & (np.abs(last.theta) != EDGE)
        heading = np.where(inside, mark.theta - last.theta, 0) / (target - size)
        size, step = target, step * min(1.25 * stride / rise, 10)
        marks.append(mark)
    return None


class Trace:
    """How all coordinates move along one coordinate's profile, by signed root deviance.

    Args:
        coarse: Whether to take fewer marks, for draws that are a small part of a larger set.
    """

    REACH, COARSE_REACH = 3.3, 2.6

    def __init__(
        self, likelihood: Likelihood, optimum: Optimum, of: int, held: Array, coarse: bool = False
    ) -> None:
        profile = Profile(likelihood, optimum, of, held)
        # Where every coordinate is well known the profile is nearly straight, and needs few marks.
        sharp = not optimum.on_edge.any() and optimum.errors(optimum.free).max() < SHARP
        stride = 1.15 if sharp and likelihood.data.events >= MANY_EVENTS else 0.8
        stride, reach = (1.15, self.COARSE_REACH) if coarse else (stride, self.REACH)
        edges, position = likelihood.coordinates[of].edges, optimum.theta[of]
        near = position == -EDGE or (profile.error > 1 and np.exp(position) * profile.error < SMALL)
        small = edges == (-1,) and near
        roots, points = [0.0], [optimum.theta]
        for side in (-1, 1):
            marks = _off_the_edge(profile, side, reach, stride) if small else None
            furthest, marks = 0.0, marks or profile.walk(side, reach, stride, TRUSTED)
            short = marks[-1].root < reach and marks[-1].position != side * EDGE
            if short and side in edges:
                marks[-1] = profile.at(side * EDGE, marks[-1])
            for mark in marks[1:]:
                if furthest + 1e-3 < mark.root < np.inf or (
                    abs(mark.position) == EDGE and furthest < mark.root
                ):
                    furthest = mark.root
                    roots.append(side * mark.root)
                    points.append(mark.theta)
        order = np.argsort(roots)
        self.roots, self.points = np.array(roots)[order], np.array(points)[order]

    def __call__(self, z: Array, scale: Callable[[Array], Array]) -> Array:
        """The points at roots `z`, on the `scale` given. Beyond the ends they stay at the ends."""
        if len(self.roots) == 1:
            return np.tile(scale(self.points), (len(z), 1))
        curve = interpolate.PchipInterpolator(self.roots, scale(self.points))
        return curve(np.clip(z, self.roots[0], self.roots[-1]))
