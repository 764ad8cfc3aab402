"""Frailty on a few points (Heckman and Singer, 1984)."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from frailtyfit.core.arrays import NUMPY, Array, Namespace, Value
from frailtyfit.core.errors import InputError, number, whole
from frailtyfit.core.links import IDENTITY, LOG, LOGIT, Link
from frailtyfit.hazards.base import Law, Nest, Parameter, Values, as_tuple
from frailtyfit.hazards.shares import (
    Shares,
    checked_shares,
    emptied,
    free_positions,
    log_free_shares,
)

MAX_POINTS = 20


@dataclass(frozen=True, repr=False)
class Discrete(Law):
    """Frailty that takes a few values, ``point[k]`` with probability ``share[k]``.

    Args:
        points: How many points to estimate; they come out in increasing order, with mean 1. Or a
            list of fixed points, used as given: ``[0, 1]`` is a cure model.
        shares: One for each point. None, or an entry of None, is estimated.

    Example:
        A cure model, in which three in ten are never at risk.

        >>> import frailtyfit as ff
        >>> model = ff.Frailty(ff.Exponential(0.5), ff.Discrete([0, 1], shares=[0.3, 0.7]))
        >>> ff.predict(model, times=[1, 50])["survival"].round(2).tolist()
        [0.72, 0.3]
    """

    points: int | Sequence[float] = 2
    shares: Sequence[float | None] | None = None
    continuous = False
    command_name = "discrete"
    formula_text = "point[k] with probability share[k]"

    def __post_init__(self) -> None:
        if np.iterable(self.points):
            points = tuple(number("A point", z, 0) for z in as_tuple("points", self.points))
            if not any(points) or len(points) > MAX_POINTS:
                raise InputError(f"List up to {MAX_POINTS} points, at least one above 0.")
            self._set(points=points)
        else:
            self._set(points=whole("points", self.points, 2, MAX_POINTS))
        if self.shares is not None:
            self._set(shares=self._shares())

    def _count(self) -> int:
        return self.points if isinstance(self.points, int) else len(self.points)

    def _shares(self) -> Shares:
        return checked_shares(self.shares, self._count())

    def parameters(self) -> Sequence[Parameter]:
        """Logits: of each share's split, then of each point's ratio to the next one up."""

        def logit(name: str, start: float) -> Parameter:
            return Parameter(name, None, IDENTITY, start=start, spread=1.75, edges=(-1, 1))

        free = free_positions(self._shares())
        splits = [
            logit(f"share[{j}]", -math.log(len(free) - 1 - i)) for i, j in enumerate(free[:-1])
        ]
        count = self.points - 1 if isinstance(self.points, int) else 0
        return splits + [logit(f"point[{k}]", -1.0) for k in range(count)]

    def _nests(self) -> Sequence[Nest]:
        names = [p.name for p in self.parameters()]
        splits = [name for name in names if name.startswith("share")]
        alike = isinstance(self.points, int) and len(splits) == self.points - 1
        fewer = [Nest(f"fewer points {k}", x) for k, x in enumerate(emptied(splits, alike))]
        if alike or not isinstance(self.points, int):
            return fewer
        return [*fewer, Nest("no frailty", dict.fromkeys(names[len(splits) :], math.inf))]

    def _fixed(self) -> dict[str, float]:
        points = () if isinstance(self.points, int) else self.points
        shares = {f"share[{j}]": x for j, x in enumerate(self._shares()) if x is not None}
        return shares | {f"point[{k}]": z for k, z in enumerate(points)}

    def _estimated(self) -> dict[str, Link]:
        kinds = {"share": LOGIT, "point": LOG}
        links = {f"{kind}[{k}]": kinds[kind] for kind in kinds for k in range(self._count())}
        return {name: link for name, link in links.items() if name not in self._fixed()}

    def _report(self, xp: Namespace, searched: Values) -> dict[str, Value]:
        shares = self._shares()
        logits = [searched[f"share[{j}]"] for j in free_positions(shares)[:-1]]
        log_shares = log_free_shares(xp, shares, logits)
        result = {f"share[{j}]": xp.exp(x) for j, x in log_shares.items()}
        if not isinstance(self.points, int):
            return result
        log_points: list[Value] = [0.0]
        for k in reversed(range(self.points - 1)):
            log_points.insert(0, log_points[0] - xp.softplus(-searched[f"point[{k}]"]))
        log_shares |= {j: math.log(x or 1e-200) for j, x in enumerate(shares) if x is not None}
        log_mean = xp.logaddexp([log_shares[k] + x for k, x in enumerate(log_points)])
        return result | {f"point[{k}]": xp.exp(x - log_mean) for k, x in enumerate(log_points)}

    def _atoms(self, xp: Namespace, p: Values) -> list[tuple[Value, Value]]:
        return [(xp.log(p[f"share[{k}]"]), xp.log(p[f"point[{k}]"])) for k in range(self._count())]

    def _log_integral(self, xp: Namespace, k: Any, log_s: Value, p: Values) -> Value:
        terms = [w + (k * z if np.any(k) else 0) - xp.exp(z + log_s) for w, z in self._atoms(xp, p)]
        # Two points have so few parameters that collapsing them would cost more than it saves.
        return xp.logaddexp([*map(xp.collapse, terms)] if len(terms) > 2 else terms)

    def log_laplace(self, xp: Namespace, log_s: Value, p: Values) -> Value:
        return self._log_integral(xp, 0, log_s, p)

    def log_moment(self, xp: Namespace, k: Any, log_s: Value, p: Values) -> Value:
        atoms = self._atoms(xp, p)
        # Past s = exp(600) only the lowest point is left, and s itself would soon overflow.
        log_s = xp.where(xp.constant(log_s) < 600, log_s, 600.0)
        weights = [w - xp.exp(z + log_s) for w, z in atoms]
        top = functools.reduce(xp.maximum, map(xp.constant, weights))
        weights = [weight - top for weight in weights]
        powers = [weight + k * z for weight, (_, z) in zip(weights, atoms, strict=True)]
        return xp.logaddexp(powers) - xp.logaddexp(weights)

    def _survivors(self, log_s: Array, p: Values, moments: int) -> list[Any]:
        atoms, s = self._atoms(NUMPY, p), np.exp(np.minimum(log_s, 600))
        weights = [w - np.exp(z) * s for w, z in atoms]
        top = functools.reduce(np.maximum, weights)
        weights = [weight - top for weight in weights]
        total = np.log(NUMPY.add([np.exp(weight) for weight in weights]))
        powers = (
            NUMPY.logaddexp([x + k * z for x, (_, z) in zip(weights, atoms, strict=True)]) - total
            for k in range(1, moments + 1)
        )
        return [top + total, *powers]

    def sample(self, rng: np.random.Generator, size: int, p: Values) -> Array:
        shares, points = (
            [p[f"{x}[{k}]"] for k in range(self._count())] for x in ("share", "point")
        )
        return rng.choice(points, size, p=np.divide(shares, sum(shares)))
