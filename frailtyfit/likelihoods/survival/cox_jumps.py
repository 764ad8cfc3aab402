"""The best jumps of an unspecified baseline, given the other parameters.

The Hessian in the log jumps is never formed. Its product with a vector costs one pass over the
rows, so conjugate gradients solve with it in linear time.
"""

import numpy as np

from frailtyfit.core.arrays import Array, Value
from frailtyfit.core.jets import JETS, Jet, JetNamespace, Variable, seeds
from frailtyfit.likelihoods.survival.contributions import EMPTY
from frailtyfit.likelihoods.survival.cox_ratios import HazardRatios
from frailtyfit.likelihoods.survival.cox_risk_sets import RiskSets
from frailtyfit.likelihoods.survival.model_frame import CohortLikelihood
from frailtyfit.likelihoods.survival.parameterisation import ZERO
from frailtyfit.populations.population import Population

# NumPy is slow along a short last axis, so long columns are solved one at a time unless many.
FEW_COLUMNS, MANY_JUMPS = 12, 3000


class _Uncollapsed(JetNamespace):
    """Keeps every variable apart, so that the derivatives in one of them can be read off."""

    def collapse(self, x: Value) -> Value:
        return x


class Jumps:
    """The best `jumps` at one point of the other coordinates.

    Args:
        start: Jumps to search from, in place of those that would be best with no frailty.
        trusted: The longest last step in the log jumps that is taken without working out the
            derivatives at its end. For a caller that wants only the `jumps`.

    Attributes:
        value: The full log-likelihood.
        exposures: For each term of the risk sets, every unit's cumulative hazard s.
        slopes, bends: The terms' first and second derivatives in s.
    """

    def __init__(
        self,
        source: CohortLikelihood,
        sets: RiskSets,
        theta: Array,
        start: Array | None = None,
        trusted: float = 0.0,
    ) -> None:
        self.sets, self.size, self.latent = sets, len(theta), source.structure.latent
        self.ratios = HazardRatios(source, sets, theta)
        if start is None or not self.latent:
            weights = [term.weights[:, None] for term in sets.terms]
            start = sets.deaths / self.ratios.at_risk(weights)[:, 0]
        if self.latent:
            group, values = source.structure.groups[0], source.map.centred(JETS, seeds(theta, 2))
            self.law = group.law
            self.p = Population(JETS, source.structure, values, zero=ZERO).law_values(group)
            self._maximise(start, trusted)
        else:
            self.jumps, self.slopes = start, [-term.weights for term in sets.terms]
            self.value = sets.deaths @ (np.log(start) - 1) + self.ratios.of_events

    def integrals(self, by: Variable, p: dict[str, Value]) -> list[Jet]:
        """The terms of the likelihood under the law's values `p`, with s as the variable `by`."""
        logs = [JETS.log(Jet(s + EMPTY, {by: 1.0 * (s > 0)}, {})) for s in self.exposures]
        return [
            self.law._log_integral(_Uncollapsed(), term.events, log_s, p) * term.weights
            for term, log_s in zip(self.sets.terms, logs, strict=True)
        ]

    def _move_to(self, jumps: Array) -> float:
        """Take these jumps, with each term's derivatives in s; return the likelihood."""
        ratios, sets, by = self.ratios, self.sets, Variable.make(0)
        self.jumps = jumps
        self.exposures = [ratios.exposure(x, jumps[:, None])[:, 0].clip(0) for x in sets.terms]
        terms = self.integrals(by, {name: JETS.constant(x) for name, x in self.p.items()})
        self.slopes = [x.first[by] for x in terms]
        self.bends = [(x.second or {})[by, by] for x in terms]
        self.expected = -jumps * ratios.at_risk([x[:, None] for x in self.slopes])[:, 0]
        value = sets.deaths @ np.log(jumps) + sum(x.value.sum() for x in terms)
        self.value = value + ratios.of_events
        return float(value)

    def _maximise(self, start: Array, trusted: float) -> None:
        deaths = self.sets.deaths
        value = self._move_to(start)
        for _ in range(100):
            gradient, start = deaths - self.expected, self.jumps
            if gradient @ (gradient / self._diagonal) < 1e-19 * deaths.sum():
                return
            step = self.solve(gradient[:, None], 1e-3)[:, 0]
            if not gradient @ step > 1e-17 * deaths.sum():
                return
            if np.abs(step).max() < trusted:
                self.jumps = start * np.exp(step)
                return
            step, before = step / max(np.abs(step).max() / 3, 1), value
            for _ in range(20):
                value = self._move_to(start * np.exp(step))
                if value >= before - 1e-13 * abs(before):
                    break
                step = step / 2
        # No maximum was found, so the profile is undefined here.
        self.jumps, self.value = self.jumps * np.nan, np.nan

    def _curvature(self, x: Array) -> Array:
        """Minus the Hessian in the log jumps, times the columns of `x`."""
        moved = self.jumps[:, None] * x
        bent = [
            bend[:, None] * self.ratios.exposure(term, moved)
            for bend, term in zip(self.bends, self.sets.terms, strict=True)
        ]
        return self.expected[:, None] * x - self.jumps[:, None] * self.ratios.at_risk(bent)

    def solve(self, right: Array, tolerance: float = 1e-7) -> Array:
        """The inverse of the curvature, times the columns of `right`."""
        if not self.latent:  # then the jumps do not interact
            return right / self.sets.deaths[:, None]
        return self._conjugate_gradients(right, tolerance)[0]

    def inverse_form(self, x: Array) -> Array:
        """``x.T @ solve(x)``. Allowing for the residual squares the error of a rough solution."""
        if not self.latent:
            return x.T @ self.solve(x)
        solution, residual = self._conjugate_gradients(x, 1e-5)
        return x.T @ solution + solution.T @ residual

    @property
    def _diagonal(self) -> Array:
        """Roughly that of the curvature."""
        return np.maximum(self.expected, self.sets.deaths / 20)

    def _conjugate_gradients(self, right: Array, tolerance: float) -> tuple[Array, Array]:
        """The solution and its residual. At negative curvature it stops short, with no residual."""
        if 1 < right.shape[1] <= FEW_COLUMNS and len(right) > MANY_JUMPS:
            found = [self._conjugate_gradients(x[:, None], tolerance) for x in right.T.copy()]
            return np.hstack([x for x, _ in found]), np.hstack([x for _, x in found])
        scale = self._diagonal[:, None]
        solution, residual = np.zeros_like(right), right.copy()
        direction = residual / scale
        size = (residual * direction).sum(axis=0)
        target = size * tolerance**2
        for iteration in range(500):
            active = size > target
            if not active.any():
                break
            image = self._curvature(direction)
            bend = (direction * image).sum(axis=0)
            if (bend[active] <= 0).any():
                return solution if iteration else direction, np.zeros_like(right)
            length = np.divide(size, bend, out=np.zeros_like(size), where=active)
            solution, residual = solution + length * direction, residual - length * image
            size, previous = (residual**2 / scale).sum(axis=0), size
            turn = np.divide(size, previous, out=np.zeros_like(size), where=active)
            direction = residual / scale + turn * direction
        return solution, residual

    def scores(self, directions: Array) -> Array:
        """Each unit's derivative along each column of `directions` in the log jumps."""
        sets, moved = self.sets, self.jumps[:, None] * directions
        observed = np.zeros((len(sets.unit), directions.shape[1]))
        observed[sets.died] = sets.events[sets.died, None] * sets.at_events(directions)
        return sets.by_unit(observed) + sum(
            slope[:, None] * self.ratios.exposure(term, moved)
            for slope, term in zip(self.slopes, sets.terms, strict=True)
        )
