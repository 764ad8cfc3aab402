"""Priors that are PyMC's objects, as a density on unbounded axes that needs no compiling."""

from collections.abc import Sequence

import numpy as np
from pymc.initial_point import make_initial_point_expression

from frailtyfit.core.arrays import Array, Value
from frailtyfit.core.tape.program import Program
from frailtyfit.core.tape.recording import Tape
from frailtyfit.inference.graph import Graph
from frailtyfit.inference.graph_reading import GraphReader, packed
from frailtyfit.inference.laplace import NormalApproximation
from frailtyfit.inference.prior_densities import values_at

NUDGE = 1e-7


class GraphDensity:
    """The joint prior of a point, which is all the variables of a PyMC model, as it samples them.

    Raises NotImplementedError if the model uses an operation that a tape cannot hold.
    """

    def __init__(self, graph: Graph) -> None:
        model = graph.model
        self._inputs = [model.rvs_to_values[x] for x in model.free_RVs]
        self._density, self._hyperparameters = model.logp(), graph.hyperparameters
        kept = [model[name] for name in (graph.theta, *graph.hyperparameters)]
        self._kept = model.replace_rvs_by_values(kept)
        starts = make_initial_point_expression(
            free_rvs=model.free_RVs,
            rvs_to_transforms=model.rvs_to_transforms,
            initval_strategies={model[name]: x for name, x in graph.initial.items()},
            return_transformed=True,
        )
        with np.errstate(all="ignore"):
            self._starts = [np.asarray(x, float) for x in map(GraphReader(Tape(0), {}), starts)]
        self._start = np.concatenate([x.ravel() for x in self._starts])
        self._is_hyperparameter = np.repeat(
            [x.name in graph.hyperparameters for x in model.free_RVs],
            [x.size for x in self._starts],
        )
        self._alone = Program(lambda tape, point: self(tape, point)[1], len(self._start))

    def _reader(self, tape: Tape, point: list[Value]) -> GraphReader:
        entries = iter(point)
        values = [packed([next(entries) for _ in x.flat], x.shape) for x in self._starts]
        return GraphReader(tape, dict(zip(self._inputs, values, strict=True)))

    def __call__(self, tape: Tape, point: list[Value]) -> tuple[Sequence[Value], Value]:
        """The coordinates at a point, and its log density."""
        read = self._reader(tape, point)
        return list(read(self._kept[0])), read(self._density).item()

    def values(self, points: Array) -> tuple[Array, dict[str, Array]]:
        """The coordinates and each hyperparameter, for points along the last axis."""
        shapes: list[tuple[int, ...]] = []

        def entries(tape: Tape, point: list[Value]) -> list[Value]:
            arrays = list(map(self._reader(tape, point), self._kept))
            shapes.extend(x.shape for x in arrays)
            return [entry for x in arrays for entry in x.flat]

        found = values_at(entries, points)
        parts = np.split(found, np.cumsum([np.prod(x, dtype=int) for x in shapes])[:-1], axis=-1)
        theta, *others = (
            x.reshape(points.shape[:-1] + shape) for x, shape in zip(parts, shapes, strict=True)
        )
        return theta, dict(zip(self._hyperparameters, others, strict=True))

    def near(self, axes: Array) -> NormalApproximation:
        """The starting point, with scales from the priors' curvature and the coordinates' `axes`.

        No mode is searched for, as a hierarchical prior's often lies at a spread of 0.
        """
        steps = NUDGE * np.maximum(np.abs(self._start), 1e-2)
        theta = self.values(self._start + np.vstack([0 * steps, np.diag(steps)]))[0]
        moves = np.linalg.solve(axes, np.nan_to_num(theta[1:] - theta[0]).T / steps)
        # A kink, such as that of a Laplace prior, is on one side only.
        own = np.minimum(self._curvatures(steps), self._curvatures(-steps))
        loose = self._is_hyperparameter | ~moves.any(axis=0)  # these get a scale of at most 1
        precision = moves.T @ moves + np.diag(np.where(loose, np.maximum(own, 1), own))
        scales = np.diag(precision) ** -0.5
        curvatures, directions = np.linalg.eigh(precision * np.outer(scales, scales))
        root = directions / np.sqrt(np.maximum(curvatures, 1e-10)) @ directions.T
        return NormalApproximation(self._start, scales[:, None] * root)

    def _curvatures(self, steps: Array) -> Array:
        """Those of the prior alone, along each entry of the point."""
        nudged = np.array([self._alone(self._start + step)[1] for step in np.diag(steps)])
        with np.errstate(all="ignore"):
            found = np.abs((np.diag(nudged) - self._alone(self._start)[1]) / steps)
        return np.nan_to_num(found, posinf=0)
