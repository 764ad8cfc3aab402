"""The likelihood of the people who share one set of parameters, and the search for its peak."""

import math
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError, listing
from frailtyfit.core.newton import Evaluation, optimise
from frailtyfit.data.panel import Panel
from frailtyfit.likelihoods.dynamics.direct import Direct
from frailtyfit.likelihoods.dynamics.entry import Entry
from frailtyfit.likelihoods.dynamics.filtering import Filter
from frailtyfit.likelihoods.dynamics.parameter_arrays import Parts, Scales
from frailtyfit.likelihoods.dynamics.parameterisation import MotionBlock, NoiseBlock, ParameterBlock
from frailtyfit.likelihoods.dynamics.quadratic_hazard import HazardBlock
from frailtyfit.likelihoods.dynamics.records import Spans
from frailtyfit.populations.dynamics import RiskDynamics

NUDGE = 2e-7  # the step with which the filter's exact gradient is differenced
NEARBY = 5e-5  # within this distance those differences are not taken again
WORSE = 50.0  # a trial that loses more log-likelihood says little about curvature near the peak
COLLINEAR = 1e-10  # a mix of standardised factors with less variance than this is constant


class Stratum:
    """Spans with nothing missing use the published closed forms, and the rest the filter.

    Attributes:
        name: Such as "sex=f"; empty if the model has no strata.
        deaths: The number from each of the model's causes.
    """

    def __init__(self, model: RiskDynamics, panel: Panel, name: str, version: int) -> None:
        self.model, self.panel, self.name = model, panel, name
        self.where = f" where {name}" if name else ""
        values = panel._values[:, [panel.factors.index(factor) for factor in model.factors]]
        first, causes = panel._first(), list(model.causes)
        cause = np.array([*map(causes.index, panel.causes), -1])[panel._cause]
        self.deaths = np.bincount(cause + 1, minlength=len(causes) + 1)[1:]
        raw = Spans.of(panel._person, panel._age, values, panel._exit, cause)
        self.scales = scales = self._scales(raw, values[first])
        if version > 1:
            self._refuse_clocks(raw)
        ages, exits = panel._age - scales.age, panel._exit - scales.age
        values = (values - scales.mean) / scales.spread
        self.spans = spans = Spans.of(panel._person, ages, values, exits, cause)
        self.entry = Entry(panel._age[first], values[first])
        # Densities were of standardised values, and are reported in the user's units.
        units = ~np.isnan(spans.after) @ np.log(scales.spread)
        self.units = -np.bincount(spans.person, units, panel.n)
        self.sketch = self._sketch()
        self._make_blocks(version)

        begins = np.diff(spans.person, prepend=-1) != 0
        mean = np.nan_to_num(spans.before)
        covariance = np.zeros((*mean.shape, mean.shape[1]))
        mean[begins], covariance[begins] = self.entry.filled, self.entry.uncertainty()
        plain = np.zeros(len(spans), dtype=bool)
        self.direct = self.filter = None
        if model.step is not None:
            count, length, share = spans.steps(model.step)
            closed = spans.last | ~np.isnan(spans.after).any(axis=1)
            plain = (count == 1) & closed & ~np.isnan(spans.before).any(axis=1)
            steps = length[plain], share[plain], np.ones(plain.sum())
            self.direct = Direct(spans.take(plain), *steps, model.exact_deaths)
        if not plain.all():
            rest = spans.take(~plain), mean[~plain], covariance[~plain]
            self.filter = Filter(*rest, model.step, model.exact_deaths)
        self._differenced: tuple[Array, Array] | None = None
        self._optimum: Array | None = None

    def _scales(self, spans: Spans, first: Array) -> Scales:
        factors = np.array(self.model.factors)
        if (unseen := np.isnan(first).all(axis=0)).any():
            raise InputError(
                f"The factor {listing(factors[unseen])} is never measured at a first visit"
                f"{self.where}, so it has no starting distribution. Leave it out, or begin each "
                "person's record at a later visit."
            )
        mean, spread = np.nanmean(spans.before, axis=0), np.nanstd(spans.before, axis=0)
        changes = pd.DataFrame(spans.before).groupby(spans.person).var().max().to_numpy()
        if np.isnan(changes).any():
            raise InputError(
                f"Nobody{self.where} has two measurements of {listing(factors[np.isnan(changes)])}"
                ", so its dynamics cannot be estimated. Leave it out of the factors."
            )
        if (still := np.sqrt(changes) <= 1e-12 * np.abs(mean)).any():
            raise InputError(
                f"The factor {listing(factors[still])} never changes within a person{self.where}. "
                "Leave it out of the factors; to fit each of its values separately, use by=."
            )
        middle = spans.start + spans.length / 2
        age = float(np.average(middle, weights=spans.length))
        variance = np.average((middle - age) ** 2 + spans.length**2 / 12, weights=spans.length)
        gap = 1.0 if self.model.step else float(np.median(spans.length[~spans.last]))
        return Scales(mean, spread, age, math.sqrt(variance), gap)

    def _refuse_clocks(self, spans: Spans) -> None:
        """A factor that only counts time, such as the visit's own, has no noise to estimate."""
        if not np.isnan(self.model._entries("noise")).any():
            return
        for factor, change in zip(self.model.factors, (spans.after - spans.before).T, strict=True):
            seen = ~np.isnan(change) & (spans.length > 0)
            speed = change[seen] / spans.length[seen]
            if len(speed) > 2 and np.ptp(speed) < 1e-7 * np.abs(speed).max():
                raise InputError(
                    f"The factor {factor!r} only counts time{self.where}. Leave it out of the "
                    "factors: the hazards and the dynamics already change with age."
                )

    def _sketch(self) -> Direct:
        """A crude likelihood on filled-in values. It only says where the real search begins."""
        spans, step = self.spans, self.model.step
        by_person = pd.DataFrame(spans.before).groupby(spans.person)
        filled = ((by_person.ffill() + by_person.bfill()) / 2).fillna(by_person.transform("mean"))
        values = filled.fillna(0.0).to_numpy()
        whole = Spans(**vars(spans) | {"before": values, "after": np.roll(values, -1, axis=0)})
        gaps = spans.steps(step)[0] if step else np.maximum(spans.length, self.scales.gap / 4)
        return Direct(whole, spans.length, np.ones(len(spans)), gaps, exact=True)

    def _make_blocks(self, version: int) -> None:
        model, z = self.model, self.sketch.z
        correlation = np.atleast_2d(np.corrcoef(z[:, 1:].T))
        eigenvalues, vectors = np.linalg.eigh(correlation)
        if eigenvalues[0] < COLLINEAR:
            raise InputError(
                f"The factors {listing(np.array(model.factors)[np.abs(vectors[:, 0]) > 1e-4])} "
                f"are collinear{self.where}. Leave one of them out."
            )
        # Version 1 of the coordinates scaled each factor by itself.
        colouring = np.linalg.cholesky(correlation) if version > 1 else np.eye(len(correlation))
        finest = COLLINEAR if version > 1 else 1e-6
        self.motion = MotionBlock(model, self.scales, self.name, colouring)
        self.noise = NoiseBlock(model, self.scales, self.name, colouring)
        self.hazards = []
        for (cause, hazard), deaths in zip(model.causes.items(), self.deaths, strict=True):
            if not deaths and hazard._free():
                raise InputError(
                    f"There are no deaths from {cause!r}{self.where}, so its hazard cannot be "
                    f"estimated. The panel's causes are {listing(self.panel.causes)}; merge or "
                    "remove this one."
                )
            crude = max(deaths, 1) / self.spans.length.sum()
            self.hazards.append(
                HazardBlock(model, cause, self.scales, self.name, correlation, crude, finest)
            )
        self.owner = np.repeat(np.arange(len(self.hazards)), [1 + h.split for h in self.hazards])
        self.blocks: list[ParameterBlock] = [self.motion, self.noise, *self.hazards]
        self.coordinates = [c for block in self.blocks for c in block.coordinates]
        self._cuts = np.cumsum([len(block.coordinates) for block in self.blocks])[:-1]
        flats = [block.flat(piece) for block, piece in self.split(np.zeros(len(self.coordinates)))]
        self._flat_cuts = np.cumsum([len(flat) for flat in flats])[:-1]
        moves, needed = len(self.sketch.y), len(self.motion.coordinates) / len(model.factors)
        if self.noise.coordinates and moves < needed + len(model.factors):
            raise InputError(
                f"There are only {moves} pairs of successive visits{self.where}, too few for these "
                "dynamics. Use fewer factors, or remove terms, as with age_transition=0."
            )

    def first_visits(
        self, age: float, size: int, rng: np.random.Generator | None
    ) -> tuple[Array, Array]:
        """The factors' mean and covariance in those first seen at an age: estimates, then draws."""
        (lines, covariances), scales = self.entry.draws(size, rng), self.scales
        mean = lines[:, 0] + lines[:, 1] * (age - self.entry.age)
        return scales.mean + scales.spread * mean, covariances * np.outer(*[scales.spread] * 2)

    def split(self, theta: Array) -> Iterator[tuple[ParameterBlock, Array]]:
        return zip(self.blocks, np.split(theta, self._cuts, axis=-1), strict=True)

    def parts(self, theta: Array) -> Parts:
        flat = np.concatenate([block.flat(piece) for block, piece in self.split(theta)])
        if not np.isfinite(flat).all():
            raise np.linalg.LinAlgError("The parameters overflow.")
        return Parts(len(self.model.factors), self.owner, flat)

    def _chain(self, theta: Array, at: Evaluation, order: int) -> Evaluation:
        """From derivatives in the flat parameters to derivatives in the coordinates."""
        size = len(theta)
        gradient, hessian = np.zeros(size), np.zeros((size, size))
        if order == 0:
            return Evaluation(at.value, gradient, hessian)
        pulls, spots = np.split(at.gradient, self._flat_cuts), np.split(np.arange(size), self._cuts)
        jacobian = np.zeros((size, len(at.gradient) if order > 1 else 0))
        for (block, piece), pull, spot, columns in zip(
            self.split(theta),
            pulls,
            spots,
            np.split(jacobian, self._flat_cuts, axis=1),
            strict=True,
        ):
            if len(piece):
                rows = block.jacobian(piece)
                gradient[spot] = rows @ pull
                if order > 1:
                    columns[spot], hessian[np.ix_(spot, spot)] = rows, block.curvature(piece, pull)
        if order > 1:
            hessian += jacobian @ at.hessian @ jacobian.T
        return Evaluation(at.value, gradient, (hessian + hessian.T) / 2)

    def _flat(self, parts: Parts, order: int, *pieces: Direct | Filter | None) -> Evaluation:
        """Some pieces' sum, with derivatives in the flat parameters. The filter has no Hessian."""
        value, gradient, hessian = float(self.units.sum()), parts.zeros(), np.zeros((0, 0))
        for piece in pieces:
            if isinstance(piece, Filter):
                value += piece.run(parts, gradient if order else None)[1].sum()
            elif piece is not None:
                at = piece.evaluate(parts, order)
                value, hessian = value + at.value, at.hessian
                gradient.flat += at.gradient
        return Evaluation(float(value), gradient.flat, hessian)

    def _guarded(self, theta: Array, order: int, flat: Callable[[Parts], Evaluation]) -> Evaluation:
        try:
            with np.errstate(all="ignore"):
                return self._chain(theta, flat(self.parts(theta)), order)
        except (np.linalg.LinAlgError, OverflowError):
            return Evaluation(-math.inf, np.zeros(len(theta)), np.zeros((len(theta),) * 2))

    def _evaluate(self, theta: Array, order: int, *pieces: Direct | Filter | None) -> Evaluation:
        return self._guarded(theta, order, lambda parts: self._flat(parts, order, *pieces))

    def evaluate(self, theta: Array, order: int) -> Evaluation:
        if order < 2 or self.filter is None:
            return self._evaluate(theta, order, self.direct, self.filter)
        at = self._evaluate(theta, 1, self.direct, self.filter)
        if not at.finite or not len(theta):
            return at
        if self._differenced is None or np.abs(theta - self._differenced[0]).max() > NEARBY:
            points = theta + NUDGE * np.eye(len(theta) + 1, len(theta), -1)
            nudged = [self._evaluate(point, 1, self.filter) for point in points]
            slopes = np.array([x.gradient if x.finite else x.gradient * np.nan for x in nudged])
            change = (slopes[1:] - slopes[0]) / NUDGE
            self._differenced = theta.copy(), (change + change.T) / 2
        exact = 0.0 if self.direct is None else self._evaluate(theta, 2, self.direct).hessian
        return at._replace(hessian=exact + self._differenced[1])

    def pointwise(self, theta: Array) -> Array:
        values = self.units.copy()
        try:
            with np.errstate(all="ignore"):
                parts = self.parts(theta)
                if self.direct is not None:
                    np.add.at(values, self.direct.spans.person, self.direct.pointwise(parts))
                if self.filter is not None:
                    np.add.at(values, *self.filter.run(parts))
        except (np.linalg.LinAlgError, OverflowError):
            values[:] = -math.inf
        return values

    def peak(self) -> Array:
        """A point at or near the maximum, found without the filter's costly Hessian."""
        if self._optimum is None:
            crude = self.direct if self.filter is None else self.sketch
            top = optimise(lambda x: self._evaluate(x, 2, crude), self._guess())
            self._optimum = top.theta
            if self.filter is not None and len(top.theta) and top.at.finite:
                self._optimum = self._refine(top.theta)
        return self._optimum

    def _guess(self) -> Array:
        """Least squares for the dynamics, beside the best starting point of each hazard."""
        x, y, motion = self.sketch.x, self.sketch.y, self.motion
        basis = motion.basis.reshape(-1, *motion.origin.shape)
        normal = np.tensordot(basis @ self.sketch.xx, basis, axes=([1, 2], [1, 2]))
        right = motion.basis @ (self.sketch.yx - motion.origin @ self.sketch.xx).ravel()
        drift = np.linalg.lstsq(normal, right)[0]
        residual = y - x @ motion.flat(drift).reshape(motion.origin.shape).T
        noise = residual.T @ residual / len(y)
        dynamics = [drift, self.noise.start(noise + 1e-9 * np.eye(len(noise)) / self.scales.gap)]
        options = []
        for index, block in enumerate(self.hazards):
            z = self.sketch.z[self.spans.cause == index]
            options.append(block.starts(z.T @ z / max(len(z), 1)))
        theta = np.concatenate([*dynamics, *(found[0] for found in options)])
        owner = np.searchsorted(self._cuts, np.arange(len(theta)), side="right") - 2
        # The causes' likelihoods are all but separate, so their starts are tried one at a time.
        for index, found in enumerate(options):
            if len(found) > 1:
                free, tops = owner == index, []
                for option in found:
                    theta[free] = option
                    tops.append(
                        optimise(
                            lambda x: self._evaluate(x, 2, self.sketch),
                            theta,
                            free=free,
                            tolerance=1e-3,
                        )
                    )
                theta = max(tops, key=lambda top: top.at.value).theta
        return theta

    def _refine(self, theta: Array) -> Array:
        """Climb the real likelihood with a Hessian that is learnt on the way.

        In the flat parameters the likelihood is nearly quadratic, so its Hessian there starts as
        the sketch's and is corrected by secants. The bending of the coordinates is added exactly.
        """
        start = np.concatenate(
            [b.loosened(x) if isinstance(b, HazardBlock) else x for b, x in self.split(theta)]
        )
        learnt = self.sketch.evaluate(self.parts(start), 2).hessian
        best: list[tuple[Array, Evaluation]] = []

        def flat(parts: Parts) -> Evaluation:
            nonlocal learnt
            at = self._flat(parts, 1, self.direct, self.filter)
            if at.finite and best and at.value > best[0][1].value - WORSE:
                step, change = parts.flat - best[0][0], at.gradient - best[0][1].gradient
                expected = learnt @ step
                if max(step @ change, step @ expected) < 0:  # the BFGS update
                    learnt = learnt + np.outer(change, change) / (step @ change)
                    learnt -= np.outer(expected, expected) / (step @ expected)
            if at.finite and (not best or at.value > best[0][1].value):
                best[:] = [(parts.flat, at)]
            return at._replace(hessian=learnt)

        return optimise(lambda x: self._guarded(x, 2, flat), start, iterations=400).theta
