"""From any of a likelihood's reported parameters back to its coordinates.

`Likelihood.natural` goes one way only. This reads its form from its values near one point, and
chooses the steps that undo it, so a new kind of parameter needs no inverse of its own.
"""

import graphlib
from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np
from scipy import optimize
from scipy.sparse import csgraph

from frailtyfit.core.arrays import NUMPY, Array, Namespace, Value
from frailtyfit.core.errors import InputError, listing
from frailtyfit.core.links import LOG, LOGIT, Link
from frailtyfit.inference.solving import (
    AffineStep,
    LinearStep,
    MarginalStep,
    NewtonStep,
    Simplex,
    SimplexStep,
    SolvingStep,
)
from frailtyfit.likelihoods.base import Likelihood
from frailtyfit.likelihoods.survival.model_frame import CohortLikelihood

SPARE_STARTS = 8
INDEPENDENT = 1e-6  # the part of a parameter's gradient that the others' must leave unexplained


def range_link(likelihood: Likelihood, name: str) -> Link:
    """A parameter's link, with that of a square, which has no lower end, replaced by the log."""
    link = likelihood.link(name)
    return LOG if link.low < 0 <= link.natural(NUMPY, -1.0) else link


class Form:
    """How the linked parameters vary about a point with nothing special about it.

    Attributes:
        values: The parameters at that `point`.
        slopes, gradients: By name, the change for each coordinate over a long and a short step.
        linear: By name, whether it is linear in each coordinate, and not constant.
        affine: The names whose slopes are the same everywhere.
    """

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood, size = likelihood, len(likelihood.coordinates)
        spots = np.random.default_rng(0).uniform(0.05, 0.15, (2, size))
        for scale in 10.0 ** -np.arange(4):  # a rate at covariates of 0 may overflow nearby
            self.point, long, short = scale * spots[0], scale / 4, scale * 1e-4
            steps = np.vstack([x * np.eye(size) for x in (long, -long, short, -short)])
            points = np.vstack([self.point, -scale * spots[1], self.point + steps])
            with np.errstate(all="ignore"):
                reported = likelihood.natural(NUMPY, list(points.T))
                self.links = {name: range_link(likelihood, name) for name in reported}
                linked = {x: link.free(NUMPY, reported[x]) for x, link in self.links.items()}
            logits = [x for x, link in self.links.items() if link is LOGIT]
            if all(np.abs(linked[x]).max() < 15 for x in logits) and all(
                np.abs(x).max() < (600 if self.links[name] is LOG else np.inf)
                for name, x in linked.items()
            ):
                break
        self._reported = reported
        self.values = {name: float(x[0]) for name, x in reported.items()}
        self.centres = {name: float(x[0]) for name, x in linked.items()}
        self.slopes, self.gradients, self.linear, self.affine = {}, {}, {}, set()
        for name, row in linked.items():
            with np.errstate(all="ignore"):
                up, down, near_up, near_down = np.split(row[2:] - row[0], 4)
                noise = 1e-13 * abs(row[0]) + 1e-12 * np.abs(up).max()
                moves = (np.abs(up) > noise) | (np.abs(down) > noise)
                straight = np.abs(up + down) <= 1e-8 * np.abs(up - down) + 10 * noise
                self.slopes[name] = slopes = moves * (up - down) / (2 * long)
                self.gradients[name] = moves * (near_up - near_down) / (2 * short)
                self.linear[name] = moves & straight & (np.abs(up - down) > 1e4 * noise)
                error = row[1] - row[0] - slopes @ (points[1] - points[0])
            if straight.all() and abs(error) <= 1e-9 * np.abs(slopes).sum() * scale + 10 * noise:
                self.affine.add(name)

    def allowed_ends(self, name: str) -> set[float]:
        """The ends of a parameter's range that are valid values, such as a variance's 0."""
        edges = next((x.edges for x in self.likelihood.coordinates if x.name == name), ())
        if any(name in simplex.members for simplex in self.simplexes()):
            edges = (-1, 1)
        return {self.links[name].low if edge < 0 else self.links[name].high for edge in edges}

    def simplexes(self) -> list[Simplex]:
        """Each is reported as a run of shares with coordinates of their own, and then one more."""
        axes = {axis.name: i for i, axis in enumerate(self.likelihood.coordinates)}
        found, run = [], list[str]()
        for name, link in self.links.items():
            run = [*run, name] if link is LOGIT else []
            if not run or name in axes:
                continue
            for members in (run[-k:] for k in range(2, len(run) + 1)):
                totals = sum(self._reported[x] for x in members)
                if np.ptp(totals) < 1e-12:
                    splits = [axes[x] for x in members[:-1]]
                    found.append(Simplex(members, splits, float(np.mean(totals))))
                    break
            run = []
        return found


class Inversion:
    """Solves for some coordinates so that the parameters `names` take the values given.

    The other coordinates are left as they are, and so can keep their default priors. A parameter's
    own prior then needs no Jacobian, because the parameter itself is what is sampled.

    Args:
        start: Coordinates near the solutions that will be asked for.
        nearest: Whether values that no model has give the nearest found, in place of NaN.

    Attributes:
        steps: In the order in which they are taken.
        determined: The names that play no part, because the others decide them.
        free: The coordinates that are not solved for.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        names: Collection[str],
        start: Array | None = None,
        *,
        nearest: bool = False,
    ) -> None:
        self.likelihood, self._start, self._nearest = likelihood, start, nearest
        self.form = form = Form(likelihood)
        self._axes = {axis.name: i for i, axis in enumerate(likelihood.coordinates)}
        shares = [
            SimplexStep(likelihood, dict.fromkeys(given, LOG), simplex.splits, simplex)
            for simplex in form.simplexes()
            if (given := [name for name in simplex.members if name in names])
        ]
        shared = [name for step in shares for name in step.links]
        others = [name for name in form.values if name in names and name not in shared]
        self.determined = self._determined(shared, others)
        pivots = self._pivots(
            [name for name in others if name not in self.determined],
            {i for step in shares for i in step.written},
        )
        self.steps = list(self._ordered(shares, pivots))
        solved = {i for step in self.steps for i in step.pivots}
        self.free = [i for i in self._axes.values() if i not in solved]

    def solve(
        self, xp: Namespace, theta: Sequence[Value], values: Mapping[str, Value]
    ) -> list[Value]:
        """All the coordinates, from the `free` ones among `theta` and the parameters' values."""
        theta = list(theta)
        with np.errstate(all="ignore"):
            for step in self.steps:
                theta = step.with_written(theta, step.solve(xp, theta, values))
        return theta

    def inputs(self, theta: Array) -> Array:
        """What `solve` must be given for it to return `theta`."""
        inputs = theta.copy()
        for step in self.steps:
            if isinstance(step, SimplexStep):
                inputs[step.written[len(step.links) :]] = step.rest_logits(theta)
        return inputs

    def _determined(self, shared: Sequence[str], others: Sequence[str]) -> list[str]:
        """Parameters with coordinates of their own are independent, so only others are tested."""
        kept = [*shared, *(name for name in others if name in self._axes)]
        complete, determined = self._axes.keys() <= set(kept), []
        for name in (name for name in others if name not in self._axes):
            if complete or self._unexplained(name, kept) < INDEPENDENT:
                determined.append(name)
            else:
                kept.append(name)
        return determined

    def _unexplained(self, name: str, by: Sequence[str]) -> float:
        gradients = np.array([self.form.gradients[x] for x in (name, *by)])
        own, *others = gradients / np.fmax(np.linalg.norm(gradients, axis=1), 1e-300)[:, None]
        if others:
            span = np.transpose(others)
            own = own - span @ np.linalg.lstsq(span, own, rcond=1e-7)[0]
        return float(np.linalg.norm(own))

    def _pivots(self, names: Sequence[str], taken: Collection[int]) -> dict[str, int]:
        """A coordinate for each: its own, or else one in which it is linear.

        A square is the exception. Its own coordinate gives it two solutions or none, whereas the
        level that multiplies it always gives one.
        """
        form, size = self.form, len(self._axes)
        costs = np.zeros((len(names), size))
        for row, name in zip(costs, names, strict=True):
            strength = np.abs(form.slopes[name])
            own = np.arange(size) == self._axes.get(name)
            square = form.links[name] is not self.likelihood.link(name)
            suited = form.linear[name] if square or not own.any() else own
            row += 4 * ~suited + ~own * (2 - strength / max(strength.max(), 1e-300))
            row[strength == 0] = np.inf
        costs[:, list(taken)] = np.inf
        try:
            chosen = optimize.linear_sum_assignment(costs)[1]
            return dict(zip(names, chosen.tolist(), strict=True))
        except ValueError:
            raise _tied(names) from None

    def _ordered(
        self, shares: Sequence[SimplexStep], pivots: Mapping[str, int]
    ) -> Iterator[SolvingStep]:
        """Each step after those that it needs. Parameters that need each other share a step."""
        form = self.form
        units = [*((x.simplex.members, x.written) for x in shares)]
        units += [([name], [i]) for name, i in pivots.items()]
        if not units:
            return
        reads = [np.any([form.slopes[x] != 0 for x in names], axis=0) for names, _ in units]
        needs = np.array([[read[written].any() for _, written in units] for read in reads])
        labels = csgraph.connected_components(needs, connection="strong")[1]
        graph = {x: set(labels[needs[labels == x].any(axis=0)]) - {x} for x in np.unique(labels)}
        for label in graphlib.TopologicalSorter(graph).static_order():
            group = np.flatnonzero(labels == label)
            names = [name for k in group for name in units[k][0]]
            if group[0] >= len(shares):
                yield self._step(names, [pivots[name] for name in names])
            elif len(group) == 1:
                yield shares[group[0]]
            else:
                raise _tied(names)

    def _step(self, names: Sequence[str], written: list[int]) -> SolvingStep:
        form, likelihood = self.form, self.likelihood
        links = {name: form.links[name] for name in names}
        if form.affine.issuperset(names):
            slopes = np.array([form.slopes[name] for name in names])
            offsets = np.array([form.centres[name] for name in names]) - slopes @ form.point
            return AffineStep(likelihood, links, written, offsets, slopes)
        if len(names) == 1 and form.linear[names[0]][written[0]]:
            return LinearStep(likelihood, links, written)
        if len(names) == 1 and self._undoes(step := MarginalStep(likelihood, links, written)):
            return step
        if self._start is None:
            spots = np.random.default_rng(0).normal(0, 0.3, (SPARE_STARTS, len(self._axes)))
            starts = likelihood.relabel(np.vstack([form.point, spots]), list(form.values))
        else:  # one start, so that neighbouring values have neighbouring solutions
            starts = self._start[None]
        links = NewtonStep.scales(links)
        return NewtonStep(likelihood, links, written, starts[:, written], self._nearest)

    def _undoes(self, step: MarginalStep) -> bool:
        """Whether it is such a rate, under a law that anchors it exactly."""
        likelihood, form, (i,) = self.likelihood, self.form, step.written
        if not (isinstance(likelihood, CohortLikelihood) and likelihood.map.marginal):
            return False
        owners = [x for group in likelihood.map.owners for x in group if x.anchored]
        if not any(p.level and at == i for owner in owners for p, at in owner.free):
            return False
        return bool(abs(step.solve(NUMPY, list(form.point), form.values)[0] - form.point[i]) < 1e-9)


def _tied(names: Sequence[str]) -> InputError:
    return InputError(f"{listing(names)} are tied to each other, so they cannot all be given.")
