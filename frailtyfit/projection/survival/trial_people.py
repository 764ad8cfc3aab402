"""One table of people for a forecast that reads more than one model's columns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError, listing
from frailtyfit.data.cohort import Cohort
from frailtyfit.data.columns import Columns
from frailtyfit.data.spelling import key
from frailtyfit.inference.draws import Draws
from frailtyfit.likelihoods.survival.model_frame import CohortLikelihood, model_columns
from frailtyfit.populations.survival import SurvivalModel
from frailtyfit.projection.request import Request
from frailtyfit.projection.survival.profiles import columns_read, fitted_people
from frailtyfit.projection.target import TargetTable, single_values

WEIGHT = "(weight)"  # a name that no column of the user's has


@dataclass(frozen=True)
class TrialPeople:
    """The people of a `target`, or else of all the fitted cohorts together.

    Attributes:
        entry: When each was first seen, if any entered late.
    """

    table: pd.DataFrame
    weights: Array
    entry: Array | None = None

    @classmethod
    def of(cls, sources: Sequence[Draws], columns: Sequence[str], request: Request) -> Self:
        """With these columns. Single values in the request's target are set for everybody."""
        given = TargetTable.of(request.target, request.options.get("target_weights"))
        found = (getattr(x.likelihood, "data", None) for x in sources)
        cohorts = list({id(x): x for x in found if isinstance(x, Cohort)}.values())
        if given is not None and not (given.single and cohorts):
            return cls(given.table, given.weights)
        if not cohorts and columns:
            raise InputError(f"Give the people, with their {listing(columns)}: target=table.")
        if not columns:
            return cls(pd.DataFrame({WEIGHT: [1.0]}), np.ones(1))
        chosen = single_values(request.target)
        needed = [name for name in columns if key(name) not in map(key, chosen)]
        tables, weights, entries = zip(*(_entrants(x, needed) for x in cohorts), strict=True)
        table, entry = pd.concat(tables, ignore_index=True), np.concatenate(entries)
        return cls(table.assign(**chosen), np.concatenate(weights), entry if entry.any() else None)


def columns_of(models: Sequence[Draws], request: Request) -> list[str]:
    """The columns that these models read from the fitted cohorts; none if nothing was fitted."""
    fitted = [x.likelihood for x in models if isinstance(x.likelihood, CohortLikelihood)]
    columns = [name for x in fitted for name in columns_read(x)]
    given = single_values(request.target)
    if fitted and (given or request.target is None):
        known = fitted[0].data.table.head(1).assign(**given)
        for x in models:
            if x.likelihood is None and isinstance(x.model, SurvivalModel):
                columns += model_columns(x.model, known)
    return list(dict.fromkeys(columns))


def _entrants(cohort: Cohort, columns: Sequence[str]) -> tuple[pd.DataFrame, Array, Array]:
    """A cohort's people as they were first seen, with their weights and times of entry."""
    present = set(map(key, cohort.table.columns))
    if lacking := [name for name in columns if key(name) not in present]:
        if str(lacking[0]).replace(".", "", 1).isdecimal():
            raise InputError(
                f"The background's settings name columns, and {lacking[0]} is not one. For one age "
                'for everybody, give background_age="age" with target={"age": 60}, and likewise '
                "for a year."
            )
        example = ", ".join(f"{name!r}: VALUE" for name in lacking)
        raise InputError(
            f"The fitted data have no {listing(lacking)}: a saved fit keeps only the columns that "
            "its model reads, and a digitised curve has none. Give the people as target=, or give "
            f"everybody the same: target={{{example}}}."
        )
    names = [Columns(cohort.table).name(name) for name in columns]
    rows, weights = fitted_people(cohort, names)
    entry = cohort.lower if cohort.kind == "exposures" else cohort.entry
    table = cohort.table[names].take(rows).set_axis(list(columns), axis=1)
    return table, weights, np.zeros(len(rows)) if entry is None else entry[rows]
