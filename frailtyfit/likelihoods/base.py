"""The interface between a model with its data and the two kinds of inference."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, Self

import numpy as np
import pandas as pd

from frailtyfit.core.arrays import NUMPY, Array, Namespace, Value
from frailtyfit.core.derivatives import Jet, accumulate, jacobian, seeds, weighted_sum
from frailtyfit.core.jets import JETS
from frailtyfit.core.links import IDENTITY, Link
from frailtyfit.core.newton import Evaluation as Evaluation
from frailtyfit.core.prior import Prior
from frailtyfit.core.tape.recording import Tape
from frailtyfit.populations.model import Model

EDGE = 46.0  # a coordinate at -EDGE or +EDGE stands for the end of its range: exp(-46) = 1e-20
VERSION = 2  # of the coordinates. Those of version 1 scale each covariate by itself.


class Data(Protocol):
    """What fits, saved files and bootstraps need of a data set."""

    @property
    def n(self) -> float:
        """The number of rows, with counts applied."""

    @property
    def events(self) -> float:
        """The number of events, with counts applied."""

    def _stored(self, columns: Sequence[str] = ()) -> tuple[pd.DataFrame, dict[str, Any]]:
        """A tidy table with the data's own columns and `columns`, and JSON-ready settings."""

    @classmethod
    def _restore(cls, table: pd.DataFrame, settings: dict[str, Any]) -> Self:
        """The inverse of `_stored`."""

    def _resample(self, rng: np.random.Generator) -> Self:
        """A bootstrap sample of the independent units (clusters, or people)."""


@dataclass(frozen=True)
class Coordinate:
    """One axis of the space that is searched and sampled.

    Coordinates are unbounded, free of units, and of order 1 at a plausible estimate.

    Attributes:
        name: The reported parameter that this coordinate chiefly governs.
        meaning: The coordinate in words, for the table of priors.
        prior: The default prior: a Normal on the coordinate, or a Beta on its inverse logit.
        edges: The directions (-1, +1) in which running off to infinity is a valid estimate, such
            as -1 for the log of a variance. With +1 the coordinate must be a logit.
        limit: A search that takes the coordinate's size past this has gone astray.
        noise: A peak at which its standard error is larger than this is no estimate. The tiny
            errors of a numerical integral can make one on a coefficient's way to infinity.
    """

    name: str
    meaning: str
    prior: Prior = field(default_factory=lambda: Prior("Normal", 0, 2.5))
    edges: tuple[int, ...] = ()
    limit: float = math.inf
    noise: float = math.inf

    @classmethod
    def of_coefficient(cls, name: str, meaning: str, spread: float = 2.5) -> Self:
        """The axis of a covariate's effect for each SD, whose default prior has this `spread`."""
        return cls(name, meaning, Prior("Normal", 0, spread), limit=200, noise=100)


class Likelihood(ABC):
    """A model bound to data, as a function of a vector `theta` of coordinates.

    A subclass either writes `terms` against the array namespace, and gets exact derivatives, a
    tape and a PyMC graph from it, or overrides `evaluate` and `pointwise` and sets `symbolic` to
    False. The sampler then calls `evaluate` from several threads at once.
    It must be picklable, and building it twice from the same model and data must give the same
    coordinates, because saved fits store `theta`.

    Attributes:
        model: The model, with any choices that depend on the data (such as knots) filled in.
        data: The data used, after any rows were dropped on request.
        columns: Columns of the data's table that the model reads, beyond the data's own.
        coordinates: The axes of `theta`.
        links: For each reported parameter, the scale on which its Wald interval is symmetric.
        profiled: Reported parameters whose default interval comes from the profile likelihood.
        symbolic: Whether `terms` can be traced by PyTensor. If not, PyMC calls `evaluate`.
        sandwich: Whether sampling weights call for sandwich errors.
        clustered: Whether clusters that the model ignores call for them too.
        version: The version of the coordinates, which a saved fit keeps.
        scale: What `evaluate`'s value is multiplied by when reported, if weights were rescaled.
        kind: Log-likelihoods of different kinds cannot be compared.
        repeats: How many times each entry of `pointwise` counts, if not once.
        fraction: The share of the data that it sums over, which is less than 1 for a pilot.
    """

    model: Model
    data: Any
    columns: Sequence[str] = ()
    coordinates: Sequence[Coordinate]
    links: dict[str, Link]
    profiled: Sequence[str] = ()
    symbolic: bool = True
    sandwich: bool = False
    clustered: bool = False
    version: int = VERSION
    scale: float = 1.0
    kind: str = "full"
    repeats: Array | None = None
    fraction: float = 1.0

    @property
    def robust(self) -> bool:
        """Whether errors come from the variance of the scores, not from the curvature alone."""
        return self.sandwich or self.clustered

    @abstractmethod
    def starts(self) -> list[Array]:
        """Points to search from. All are tried."""

    def spare_starts(self) -> list[Array]:
        """More points, tried only if no search from `starts` ends at an interior maximum."""
        return []

    @abstractmethod
    def natural(self, xp: Namespace, theta: Sequence[Value]) -> dict[str, Value]:
        """The estimated parameters by name, in the user's units.

        ``theta[i]`` is a number, an array of draws or a PyTensor scalar.
        """

    def terms(self, xp: Namespace, theta: Sequence[Value]) -> Any:
        """Yield, a block at a time, independent units' log-likelihoods and their weights.

        A weight is an array or 1.0. Joined up, the blocks are `pointwise`.
        """
        raise TypeError(f"{type(self).__name__} is not written as a sum of terms.")

    def summands(self, xp: Namespace, theta: Sequence[Value]) -> Any:
        """Like `terms`, but only the total matters, so it may be split in any cheaper way."""
        return self.terms(xp, theta)

    def recorded(self, tape: Tape, theta: Sequence[Value]) -> Value:
        """The log-likelihood on a tape, for sampling. A TypeError means that it cannot be."""
        return tape.add([tape.total(x, weights) for x, weights in self.summands(tape, theta)])

    def evaluate(self, theta: Array, order: int = 2) -> Evaluation:
        """The log-likelihood and its first `order` derivatives. Where undefined, not finite."""
        size = len(theta)
        value, gradient, hessian = 0.0, np.zeros(size), np.zeros((size, size))
        xp, point = (JETS, seeds(theta, order)) if order else (NUMPY, list(theta))
        with np.errstate(all="ignore"):
            for term, weights in self.summands(xp, point):
                value += float(weighted_sum(xp.constant(term), weights))
                if isinstance(term, Jet):
                    accumulate(term, weights, gradient, hessian if order > 1 else None)
        return Evaluation(value, gradient, hessian)

    def pointwise(self, theta: Array) -> Array:
        """Each independent unit's log-likelihood, before `repeats`."""
        with np.errstate(all="ignore"):
            return np.concatenate([term for term, _ in self.terms(NUMPY, list(theta))])

    def scores(self, theta: Array) -> Array:
        """The gradient of `pointwise`: units x coordinates."""
        blocks = []
        with np.errstate(all="ignore"):
            for term, _ in self.terms(JETS, seeds(theta, 1)):
                blocks.append(np.zeros((len(JETS.constant(term)), len(theta))))
                if isinstance(term, Jet):
                    index, rows = jacobian(term)
                    blocks[-1][:, index] = rows.T
        return np.concatenate(blocks)

    def score_variance(self, theta: Array) -> Array:
        """The sampling variance of the gradient: the middle of the sandwich."""
        return self._outer(self.scores(theta))

    def _outer(self, scores: Array) -> Array:
        return scores.T @ (scores if self.repeats is None else scores * self.repeats[:, None])

    def unsampleable(self) -> str | None:
        """Why this has no posterior, with the alternative; None if it has one."""
        if not self.sandwich:
            return None
        return (
            "Sampling weights give no true likelihood, so a posterior's intervals would be wrong. "
            "Use fit(), whose sandwich errors allow for them, or counts= if rows are repeats."
        )

    def relabel(self, theta: Array, pinned: Sequence[str] = ()) -> Array:
        """Put interchangeable parts of the model in their standard order, in each row of `theta`.

        Parts with a `pinned` parameter, such as one with its own prior, stay where they are.
        """
        return theta

    def cautions(self, theta: Array) -> list[Warning]:
        """What the user should know about the data, and about the estimate `theta`."""
        return []

    def notes(self) -> list[str]:
        """What any reader of the estimates has to know, though nothing is wrong."""
        return []

    def vanished(self, theta: Array) -> list[str]:
        """Parameters that are 0 at `theta` without a coordinate on an edge, as a square can be."""
        return []

    def beyond_range(self, theta: Array) -> list[str]:
        """Parameters that overflow at covariates of 0, which projections do not depend on."""
        return []

    def degeneracy(self, theta: Array) -> str | None:
        """Why a local maximum at `theta` is spurious, if it is."""
        return None

    def reported(self, theta: Array) -> dict[str, Array]:
        """The `natural` parameters for each row of `theta`, exactly 0 or 1 at an edge."""
        return self._by_row(self.natural, theta)

    def _by_row(self, formula: Any, theta: Array) -> dict[str, Array]:
        with np.errstate(all="ignore"):
            found = formula(NUMPY, list(np.where(np.abs(theta) == EDGE, theta * 1e3, theta).T))
        shape = (len(theta),)
        return {
            name: value if np.shape(value) == shape else np.broadcast_to(value, shape)
            for name, value in found.items()
        }

    def values(self, theta: Array, rng: np.random.Generator | None = None) -> dict[str, Array]:
        """What projections need for each row of `theta`: the `reported` parameters at least.

        A likelihood that profiles out nuisance parameters adds them here, drawn with `rng` (if
        given) in every row but the first.
        """
        return self.reported(theta)

    def link(self, name: str) -> Link:
        return self.links.get(name, IDENTITY)
