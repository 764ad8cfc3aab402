"""The likelihood of the people who share one set of parameters."""

import functools
import math
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from scipy import linalg

from frailtyfit.core.arrays import Array, Value
from frailtyfit.core.errors import InputError, listing
from frailtyfit.core.newton import Evaluation
from frailtyfit.data.panel import Panel
from frailtyfit.likelihoods.dynamics.direct import Direct
from frailtyfit.likelihoods.dynamics.entry import Entry
from frailtyfit.likelihoods.dynamics.filtering import Filter
from frailtyfit.likelihoods.dynamics.latent import CovarianceBlock, LevelMeanBlock, check_latent
from frailtyfit.likelihoods.dynamics.parameter_arrays import Layout, Parts, Scales
from frailtyfit.likelihoods.dynamics.parameterisation import (
    BEND,
    MotionBlock,
    NoiseBlock,
    ParameterBlock,
)
from frailtyfit.likelihoods.dynamics.programs import Programs, compiled
from frailtyfit.likelihoods.dynamics.quadratic_hazard import HazardBlock
from frailtyfit.likelihoods.dynamics.records import Spans
from frailtyfit.likelihoods.dynamics.small_matrices import cut
from frailtyfit.likelihoods.dynamics.steps import FilterSteps
from frailtyfit.likelihoods.dynamics.threads import each_run
from frailtyfit.populations.dynamics import RiskDynamics
from frailtyfit.populations.dynamics.model import LATENT

NUDGE = 2e-7  # the step with which the filter's exact gradient is differenced
NEARBY = 5e-5  # within this distance those differences are not taken again
MANY_PLAIN = 400_000  # known steps times parameters, from which closed forms give a gradient sooner
# Dynamics that need more steps, in the usual gap between visits or in the mean span, are so much
# faster than the visits that the data cannot tell them apart.
MOST_IN_GAP, MOST_IN_SPAN = 8, 500
COLLINEAR = 1e-10  # a mix of standardised factors with less variance than this is constant


class Stratum:
    """The filter gives the likelihood and its gradient, and differences of that the Hessian.

    Discrete steps with everything known have all three in closed form, which a search uses, so
    that the fit of a complete panel compiles nothing.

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

        plain = np.zeros(len(spans), dtype=bool)
        self.direct = None
        if model.step is not None and not self.layout.latent:
            count, length, share = spans.steps(model.step)
            closed = spans.last | ~np.isnan(spans.after).any(axis=1)
            plain = (count == 1) & closed & ~np.isnan(spans.before).any(axis=1)
            steps = length[plain], share[plain], np.ones(plain.sum())
            self.direct = Direct(spans.take(plain), *steps, model.exact_deaths)
        self.filter = None if plain.all() else self._filter(spans.take(~plain))
        self._differenced: tuple[Array, Array] | None = None

    def _filter(self, spans: Spans) -> Filter:
        step, exact = self.model.step, self.model.exact_deaths
        expected = self.entry.expected(spans.start + self.scales.age)
        steps = FilterSteps.of(spans, expected, step, exact, self.layout.latent)
        shortest = max(self.scales.gap / MOST_IN_GAP, spans.length.mean() / MOST_IN_SPAN)
        return Filter(steps, self.layout, self.entry.covariance, exact or step is None, shortest)

    @functools.cached_property
    def _whole(self) -> Filter:
        """The filter over every span, which gives a gradient with almost no work in Python."""
        if self.direct is None and self.filter is not None:
            return self.filter
        return self._filter(self.spans)

    @functools.cached_property
    def _program(self) -> Programs:
        """From the coordinates to the flat parameters."""

        def flat(theta: Value) -> Value:
            pieces = cut(theta, [len(block.coordinates) for block in self.blocks])
            return np.concatenate(
                [theta[:0], *(b.flat(x) for b, x in zip(self.blocks, pieces, strict=True))]
            )

        return compiled(flat, [len(self.coordinates)])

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
            if not self.panel.causes and hazard._free():
                raise InputError(
                    "Nobody in the panel died, so no hazard can be estimated. Check its exit=, "
                    "event= and censored=. A panel with no outcomes is for predict()."
                )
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
        owner = [i for i, hazard in enumerate(self.hazards) for _ in range(1 + hazard.split)]
        latent = bool(model.measurement_error), bool(model.personal_levels)
        self.layout = Layout(len(model.factors), tuple(owner), model.step is not None, *latent)
        self.blocks: list[ParameterBlock] = [self.motion, self.noise, *self.hazards]
        self.latent = list(self._latent_blocks(colouring))
        self.blocks += self.latent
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

    def _latent_blocks(self, colouring: Array) -> Iterator[ParameterBlock]:
        model, scales = self.model, self.scales
        if self.layout.latent:
            check_latent(model, self.spans, self.entry.covariance, scales, self.where)
        for name, unit in zip(LATENT, (1.0, 1 / scales.gap), strict=True):
            if getattr(model, name):
                yield CovarianceBlock(model, name, scales, self.name, colouring, unit)
        if model.personal_levels:
            yield LevelMeanBlock(model, scales, self.name, self.entry.age_spread)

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
        return self._checked(flat)

    def _checked(self, flat: Array) -> Parts:
        if not np.isfinite(flat).all():
            raise np.linalg.LinAlgError("The parameters overflow.")
        parts = Parts(self.layout, flat)
        if self.layout.error:  # the errors cannot vary more than the first measurements do
            np.linalg.cholesky(self.entry.covariance - parts.error)
        return parts

    def _bending(self, theta: Array, gradient: Array) -> Array:
        """The part of the Hessian that comes from the curvature of the flat parameters."""
        if self.filter is None:
            pulls = zip(self.split(theta), np.split(gradient, self._flat_cuts), strict=True)
            return linalg.block_diag(*(block.curvature(x, pull) for (block, x), pull in pulls))
        points = theta + BEND * np.vstack([np.eye(len(theta)), -np.eye(len(theta))])
        slopes = self._program.gradients(np.zeros(0), points, np.tile(gradient, (len(points), 1)))
        return np.subtract(*np.split(slopes, 2)) / (2 * BEND)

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
                    columns[spot] = rows
        if order > 1:
            hessian = self._bending(theta, at.gradient)
            hessian += jacobian @ at.hessian @ jacobian.T
        return Evaluation(at.value, gradient, (hessian + hessian.T) / 2)

    def flat(self, parts: Parts, order: int, *pieces: Direct | Filter | None) -> Evaluation:
        """Some pieces' sum, with derivatives in the flat parameters. The filter has no Hessian."""
        value, gradient, hessian = float(self.units.sum()), parts.zeros(), np.zeros((0, 0))
        for piece in pieces:
            if isinstance(piece, Filter):
                total, pull = piece.total(parts, order > 0)
                value += total
                gradient.flat += pull if order else 0
            elif piece is not None:
                at = piece.evaluate(parts, order)
                value, hessian = value + at.value, at.hessian
                gradient.flat += at.gradient
        return Evaluation(float(value), gradient.flat, hessian)

    def guarded(self, theta: Array, order: int, flat: Callable[[Parts], Evaluation]) -> Evaluation:
        """A function of the flat parameters, in the coordinates; -inf where it is undefined."""
        try:
            with np.errstate(all="ignore"):
                return self._chain(theta, flat(self.parts(theta)), order)
        except (np.linalg.LinAlgError, OverflowError):
            return Evaluation(-math.inf, np.zeros(len(theta)), np.zeros((len(theta),) * 2))

    def summed(self, theta: Array, order: int, *pieces: Direct | Filter | None) -> Evaluation:
        """Some pieces' sum, with derivatives in the coordinates."""
        return self.guarded(theta, order, lambda parts: self.flat(parts, order, *pieces))

    def _sloped(self, theta: Array, spans: Filter) -> tuple[float, Array]:
        """A filter's log-likelihood and its gradient in the coordinates, all in compiled code."""
        program, point, none = self._program, np.array([theta], dtype=float), np.zeros(0)
        try:
            value, pull = spans.total(self._checked(program.values(none, point)[0]), True)
        except (np.linalg.LinAlgError, OverflowError):
            return -math.inf, np.zeros(len(theta))
        return value, program.gradients(none, point, pull[None])[0]

    def _curvature(self, theta: Array, spans: Filter) -> Array:
        """A filter's Hessian, from differences of its exact gradient."""

        def slope(point: Array) -> Array:
            value, gradient = self._sloped(point, spans)
            return gradient if math.isfinite(value) else gradient * np.nan

        centre, points = slope(theta), theta + NUDGE * np.eye(len(theta))
        change = (each_run(slope, points, len(spans.steps)) - centre) / NUDGE
        return (change + change.T) / 2

    def evaluate(self, theta: Array, order: int) -> Evaluation:
        plain = 0 if self.direct is None else len(self.direct.spans)
        if order == 1 and plain * self.layout.size < MANY_PLAIN:
            value, gradient = self._sloped(theta, self._whole)
            return Evaluation(value + self.units.sum(), gradient, np.zeros((len(theta),) * 2))
        if order < 2 or self.filter is None:
            return self.summed(theta, order, self.direct, self.filter)
        at = self.summed(theta, 1, self.direct, self.filter)
        if not at.finite or not len(theta):
            return at
        known = self._differenced
        if known is None or np.abs(theta - known[0]).max() > NEARBY:
            self._differenced = known = theta.copy(), self._curvature(theta, self.filter)
        exact = 0.0 if self.direct is None else self.summed(theta, 2, self.direct).hessian
        return at._replace(hessian=exact + known[1])

    def pointwise(self, theta: Array) -> Array:
        values = self.units.copy()
        try:
            with np.errstate(all="ignore"):
                parts = self.parts(theta)
                if self.direct is not None:
                    np.add.at(values, self.direct.spans.person, self.direct.pointwise(parts))
                if self.filter is not None:
                    np.add.at(values, self.filter.steps.person, self.filter.values(parts))
        except (np.linalg.LinAlgError, OverflowError):
            values[:] = -math.inf
        return values
