"""A few profiles that stand in for the people whom a forecast averages over.

A forecast depends on a person only through a few linear predictors. So rows are split into cells
that are alike in those, and each cell is replaced by points with its mean and covariance. The cost
of a forecast then depends on the number of cells, not of rows.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from frailtyfit.core.arrays import Array
from frailtyfit.populations.background import StartingAges
from frailtyfit.populations.population import People
from frailtyfit.populations.structure import Structure
from frailtyfit.projection.interventions import SetCovariate
from frailtyfit.projection.survival.scores import score_matrix

Setting = tuple[SetCovariate, ...]  # covariates set by an intervention; () is people as they are
Stages = tuple[tuple[float, Setting], ...]  # when covariates change, and what holds from then
AGE_SLOPE = 0.1  # about how much the log of a background hazard rises with a year of age
YEAR_SLOPE = 0.03  # and how much it may fall with a calendar year
YEAR_OF_REFERENCE = 2000
OF_BACKGROUND = ("age", "group", "year")  # the features that are not design columns


@dataclass(frozen=True)
class Profiles:
    """Weighted rows of design columns.

    Attributes:
        features: All the columns, as features x rows.
        places: Which features make up each (setting, design), and each `OF_BACKGROUND`.
        year: The length of a year on the clock, which ages are on too.
    """

    weights: Array
    stratum: Array
    features: Array
    places: Mapping[Any, slice]
    year: float = 1.0

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def ages(self) -> Array | None:
        """Each one's age at time 0, if the model reads it."""
        ages = self._feature("age")
        return None if ages is None else ages.clip(0)

    def _feature(self, name: str) -> Array | None:
        return self.features[self.places[name]][0] if name in self.places else None

    @property
    def starting_ages(self) -> StartingAges | None:
        """Where each one starts in the background, if that differs between people."""
        if self.places.keys().isdisjoint(OF_BACKGROUND):
            return None
        ages, group = self.ages, self._feature("group")
        return StartingAges(
            np.zeros(self.features.shape[1]) if ages is None else ages,
            None if group is None else group.round().astype(int),
            self._feature("year"),
        )

    @property
    def kinds(self) -> Array:
        """Numbers from 0 for those who cannot be averaged: by stratum and background's group."""
        kind, group = self.stratum, self._feature("group")
        if group is not None:
            kind = kind + (kind.max() + 1) * group.round().astype(int)
        return np.unique(kind, return_inverse=True)[1]

    def rows(self, index: Any) -> "Profiles":
        """The profiles of some rows of the draws, which all have the same ones."""
        return self

    def one_for_each_row(self, draws: int) -> "Profiles":
        """The profiles apart, for rows that run through all of them in each of these `draws`."""
        every = self.take(np.tile(np.arange(len(self)), draws))
        return _OneEach(np.ones(1), every.stratum, every.features, self.places, self.year)

    def take(self, index: Array, weights: Array | None = None) -> "Profiles":
        weights = self.weights[index] if weights is None else weights
        return replace(
            self, weights=weights, stratum=self.stratum[index], features=self.features[:, index]
        )

    def people(
        self, structure: Structure, values: Mapping[str, Array], setting: Setting = ()
    ) -> People:
        """These profiles under each draw, shaped draws x profiles x 1."""
        known: dict[str, Any] = {**structure.coefficients, **values}
        predictors = {}
        for key, predictor in structure.predictors.items():
            slopes = np.column_stack(
                np.broadcast_arrays(*[np.ravel(known[x]) for x in predictor.names])
            )
            columns = self.features[self.places[setting, predictor.design]]
            predictors[key] = self._predictor(slopes, columns)
        stratum, ages = self._shaped(self.stratum) if structure.strata else None, self.starting_ages
        return People(predictors, stratum, None if ages is None else ages.changed(self._shaped))

    def _predictor(self, slopes: Array, columns: Array) -> Array:
        return (slopes @ columns)[..., None]

    def _shaped(self, values: Array) -> Array:
        return values[:, None]

    def distinct(self) -> "Profiles":
        """Merge identical rows, and drop those of no weight."""
        mixing = np.random.default_rng(0).uniform(1, 2, len(self.features))
        spread = np.abs(self.features).max(axis=1, initial=0) + 1e-300
        key = sum(map(np.multiply, mixing / spread, self.features), self.stratum * np.pi)
        _, first, position = np.unique(key, return_index=True, return_inverse=True)
        weights = np.bincount(position, self.weights)
        return self.take(first[weights > 0], weights[weights > 0] / weights.sum())

    def scores(self, structure: Structure, centre: Mapping[str, Array]) -> Array:
        """Everything about each row that matters at the estimate, in units of log hazard."""
        settings = {place[0] for place in self.places if place not in OF_BACKGROUND}
        scores = [
            x.ravel()
            for setting in sorted(settings, key=repr)
            for x in self.people(structure, centre, setting).predictors.values()
        ]
        if scores and not structure.proportional:
            matrix = score_matrix(structure, centre, self.people(structure, centre), self.weights)
            by_setting = np.reshape(scores, (len(settings), -1, len(self)))
            scores = [score for predictors in by_setting for score in matrix @ predictors]
        if "age" in self.places:
            scores.append(AGE_SLOPE / self.year * self.features[self.places["age"]].ravel())
        if (years := self._feature("year")) is not None:
            scores.append(YEAR_SLOPE * (years - YEAR_OF_REFERENCE))
        if len(settings) > 2:  # settings that shift everyone alike add nothing to tell them apart
            scores = list({np.round(x - x[0], 10).tobytes(): x for x in scores}.values())
        return np.reshape(scores, (-1, len(self)))

    def summarised(
        self, structure: Structure, centre: Mapping[str, Array], most: int, error: float
    ) -> "Profiles":
        """At most about `most` profiles, or fewer if they give averages to within `error`."""
        scores = self.scores(structure, centre)
        if not len(scores):
            return self
        cell = self.kinds
        while True:
            mass = np.bincount(cell, self.weights)
            centred = scores - (cell_sums(cell, scores * self.weights) / mass)[:, cell]
            variances = cell_sums(cell, centred**2 * self.weights) / mass
            # The points match two moments, so what is left is of the order of variance^(3/2).
            losses = mass * variances.sum(axis=0) ** 1.5 / 20
            room = most // (2 * len(scores)) - len(mass)
            if losses.sum() < error or room <= 0:
                return self._points(cell, mass, centred)
            split = np.zeros(len(mass), dtype=bool)
            split[np.argsort(-losses)[:room]] = True
            split &= losses > losses.max() / 30
            upper = centred[variances.argmax(axis=0)[cell], np.arange(len(cell))] > 0
            cell = np.where(split[cell] & upper, len(mass) + np.cumsum(split)[cell] - 1, cell)

    def _points(self, cell: Array, mass: Array, centred: Array) -> "Profiles":
        """For each cell, a pair of points along each principal axis of its scores."""
        weighted, count = centred * self.weights / mass[cell], len(centred)
        covariance = np.transpose([cell_sums(cell, centred * row) for row in weighted], (2, 0, 1))
        means = cell_sums(cell, self.features * self.weights) / mass
        # In a cell of one row the scores are rounding error, which a distant origin would magnify.
        deviations = self.features - means[:, cell]
        crossed = np.transpose([cell_sums(cell, deviations * row) for row in weighted], (2, 1, 0))
        variances, axes = np.linalg.eigh(covariance)
        used = variances > np.maximum(1e-9 * variances[:, -1:], 1e-24)
        used[:, -1] = True
        rank = used.sum(axis=1, keepdims=True)
        steps = crossed @ axes * np.sqrt(rank / np.maximum(variances, 1e-24))[:, None, :]
        owner = np.nonzero(used)[0]
        steps = steps.transpose(1, 0, 2).reshape(len(self.features), len(mass) * count)[
            :, used.ravel()
        ]
        stratum = np.zeros(len(mass), dtype=int)
        stratum[cell] = self.stratum
        weights = np.tile((mass / (2 * rank[:, 0]))[owner], 2)
        return Profiles(
            weights,
            np.tile(stratum[owner], 2),
            np.hstack([means[:, owner] - steps, means[:, owner] + steps]),
            self.places,
            self.year,
        )


class _OneEach(Profiles):
    """One profile in each row of the draws, so that nobody is pooled with anybody unlike them."""

    def rows(self, index: Any) -> Profiles:
        return self.take(index, self.weights)

    def _predictor(self, slopes: Array, columns: Array) -> Array:
        return self._shaped((slopes * columns.T).sum(axis=1))

    def _shaped(self, values: Array) -> Array:
        return values[:, None, None]


def cell_sums(cell: Array, rows: Array) -> Array:
    """Each of `rows` summed within cells."""
    return np.array([np.bincount(cell, row) for row in rows])
