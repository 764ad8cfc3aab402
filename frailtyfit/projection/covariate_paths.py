"""Covariates that a call decides: the comparator of `SetCovariate`, and paths over time."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import ForecastWarning, InputError, listing, number, unknown
from frailtyfit.data.spelling import key, label
from frailtyfit.projection.interventions import Intervention, SetCovariate, actions
from frailtyfit.projection.target import single_values

Steps = tuple[tuple[float, Any], ...]  # increasing times, each with the value that holds from then
MOST_STEPS = 200
MANY_VALUES, FEW_PEOPLE = 6, 0.25  # what marks a continuous covariate that some happen to equal


def _steps(column: str, path: Any) -> Steps:
    pairs = path.items() if isinstance(path, Mapping | pd.Series) else path
    try:
        steps = [(number(f"A time in the path of {column!r}", t, 0), x) for t, x in pairs]
    except InputError:
        raise
    except (TypeError, ValueError):
        steps = []
    single = all(np.isscalar(x) and not pd.isna(x) for _, x in steps)
    if not steps or not single or len({t for t, _ in steps}) < len(steps):
        raise InputError(
            f"The path of {column!r} must give one value at each of some distinct times, as in "
            f"path={{{column!r}: [(0, 1), (3, 0)]}}."
        )
    return tuple(sorted(steps, key=lambda step: step[0]))


@dataclass(frozen=True)
class Stated:
    """The covariates' values without the intervention, where the call states them.

    A path's first value holds from its first time. Until then people keep their own.
    """

    paths: Mapping[str, Steps] = field(default_factory=dict)

    @classmethod
    def of(cls, intervention: Intervention | None = None, path: Any = None) -> Self:
        if path is not None and not isinstance(path, Mapping | pd.DataFrame):
            raise InputError(
                'path must name its columns, as in path={"on_drug": [(0, 1), (3, 0)]}.'
            )
        given = {} if path is None else path
        paths = {str(column): _steps(str(column), steps) for column, steps in given.items()}
        for change in () if intervention is None else actions(intervention):
            if isinstance(change, SetCovariate) and change.against is not None:
                column = next((x for x in paths if key(x) == key(change.column)), change.column)
                if paths.setdefault(column, ((0.0, change.against),)) != ((0.0, change.against),):
                    raise InputError(
                        f"{column!r} is given two courses to compare with. Give it one value in "
                        "against=, or a path=, but not both."
                    )
        stated = cls(paths)
        if len(stated.stages) > MOST_STEPS:
            raise InputError(f"A path can change at up to {MOST_STEPS} times. Use longer steps.")
        return stated

    @property
    def stages(self) -> list[tuple[float, tuple[tuple[str, Any], ...]]]:
        """Each time after 0 at which something changes, with all the values that hold from then."""
        times = sorted({t for steps in self.paths.values() for t, _ in steps if t > 0})
        return [(time, tuple(self._at(time).items())) for time in times]

    def _at(self, time: float) -> dict[str, Any]:
        return {name: x for name, steps in self.paths.items() for t, x in steps if t <= time}

    def at_start(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table of people with the values at time 0. A column that it lacks is added."""
        table, names = table.copy(deep=False), {key(name): name for name in table}
        for column, ((time, value), *_) in self.paths.items():
            if time == 0 or key(column) not in names:
                table[column if column in table else names.get(key(column), column)] = value
        return table

    def check(self, covariates: Sequence[str], target: Any) -> None:
        """Refuse a column that is not a covariate, or that a dictionary `target` sets otherwise."""
        known, chosen = set(map(key, covariates)), single_values(target)
        for column, steps in self.paths.items():
            if key(column) not in known:
                raise unknown("covariate of the model called", column, covariates)
            for name, value in chosen.items():
                if key(name) == key(column) and steps[0][0] == 0 and not _same(value, steps[0][1]):
                    raise InputError(
                        f"The target sets {column!r} to {value}, but against= or path= starts it "
                        f"at {steps[0][1]}. Leave it out of the target."
                    )

    def left_open(self, columns: Iterable[str], target: Any = None) -> list[str]:
        """The columns for which neither this nor a dictionary `target` states a value."""
        settled = {key(name) for name in (*self.paths, *single_values(target))}
        return [column for column in columns if key(column) not in settled]


def _same(a: Any, b: Any) -> bool:
    return bool(a == b) or label(a) == label(b)


def already_set(
    intervention: Intervention, stated: Stated, table: pd.DataFrame, weights: Array
) -> Iterator[Warning]:
    """Say when some of the people in `table` have a value that the intervention sets."""
    changes = [x for x in actions(intervention) if isinstance(x, SetCovariate)]
    names = {key(name): name for name in table}
    for change in dict.fromkeys(changes):
        if not stated.left_open([change.column]) or key(change.column) not in names:
            continue
        column = table[names[key(change.column)]]
        codes, values = pd.factorize(column)
        continuous = pd.api.types.is_numeric_dtype(column) and len(values) > MANY_VALUES
        same = values == change.value if continuous else [_same(x, change.value) for x in values]
        share = float(weights[np.append(same, False)[codes]].sum() / weights.sum())
        if share > (FEW_PEOPLE if continuous else 0):
            others = values[~np.asarray(same)].tolist()
            example = repr(others[0]) if len(others) == 1 else "..."
            yield ForecastWarning(
                f"{share:.{0 if 0.01 <= share <= 0.99 or share == 1 else 2}%} of the people "
                f"already have {change.column} = {change.value}, so the gain is only that of "
                "changing the rest. To compare everyone with nobody, name the other value with "
                f"against=: SetCovariate({change.column!r}, {change.value!r}, against={example})."
            )


def held_fixed(columns: Sequence[str], advice: str = "") -> list[Warning]:
    """The warning for covariates that changed within people, if there are any."""
    if not columns:
        return []
    message = (
        f"{listing(columns)} changed over time in the data, but this holds each person's first "
        f"value for ever. State its course, as in path={{{columns[0]!r}: [(time, value), ...]}}, "
        f"or set one value with target=. {advice}"
    )
    return [ForecastWarning(message.strip())]
