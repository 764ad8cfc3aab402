"""One model fitted to each group of a table, such as every country and year."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from frailtyfit.core.display import Summarised
from frailtyfit.core.errors import InputError, as_list, listing
from frailtyfit.core.progress import with_progress
from frailtyfit.core.types import TableLike
from frailtyfit.data.columns import FILL_IN, Columns
from frailtyfit.data.kinds import DataSet
from frailtyfit.inference.fit_result import Fit
from frailtyfit.inference.fitting import fit
from frailtyfit.inference.parallel import Batch, run
from frailtyfit.inference.refitting import converged, make_data
from frailtyfit.populations.model import Model, required_model

COLUMNS = (
    "parameter",
    "estimate",
    "se",
    "lower",
    "upper",
    "interval",
    "log_likelihood",
    "n",
    "events",
)
SHOWN = 20


def _fit_group(model: Model, data: Any, table: pd.DataFrame, _: np.random.Generator) -> Fit:
    return converged(fit(model, make_data(model, data, table)))


class GroupFits(Summarised):
    """The result of `fit_by`. ``result[key]`` is one group's `Fit`.

    Attributes:
        fits: The converged fits, by the value of `by`, or by a tuple of values if it is a list.
        params: The estimates, with a row for each group. A failed group's are NaN.
        failures: The `cause` of each failure, by group.
        warnings: Everything that was warned of. Each fit has its own too.
    """

    def __init__(self, model: Model, groups: pd.Index, batch: Batch) -> None:
        self.model, self._groups, self._found = model, groups, batch.results
        keys = groups.tolist()
        self.fits: dict[Any, Fit] = {keys[i]: result for i, result in batch.results.items()}
        self.failures = batch.failures.set_axis(groups[batch.failures.index])
        self.warnings = tuple(map(str, batch.cautions))
        estimates = [result.params for result in batch.results.values()]
        table = pd.DataFrame(estimates, list(batch.results))
        self.params = table.reindex(range(len(groups))).set_axis(groups)

    def __getitem__(self, key: Any) -> Fit:
        if key not in self.fits and key in self.failures.index.tolist():
            raise InputError(f"Group {key!r} has no fit. {self.failures.loc[key, 'cause']}")
        return self.fits[key]

    def summary(self, *, level: float = 0.95, method: str = "auto") -> pd.DataFrame:
        """Tabulate every fitted group's estimates together.

        Args:
            level: The coverage of the intervals.
            method: The kind of interval, as in `Fit.summary`.

        Returns:
            A row for each group and `parameter`, with the columns of `Fit.summary` and the group's
            `log_likelihood`, `n` and `events`.
        """
        labels, frames = self._groups.to_frame(index=False), []
        for i, result in with_progress(self._found.items(), "groups"):
            own = result._parameters(level=level, method=method).reset_index()
            own = own.assign(log_likelihood=result.log_likelihood, n=result.n, events=result.events)
            frames.append(labels.take([i] * len(own)).reset_index(drop=True).join(own))
        if not frames:
            return pd.DataFrame(columns=[*labels, *COLUMNS])
        return pd.concat(frames, ignore_index=True)

    def _heading(self) -> list[str]:
        more = f"; the first {SHOWN} are shown" if len(self.params) > SHOWN else ""
        return [
            f"Fits by {listing(self._groups.names)}: {self.model!r}",
            f"{len(self.fits):,} groups fitted, {len(self.failures):,} failed{more}",
        ]

    def _shown(self) -> tuple[Sequence[str], pd.DataFrame, Sequence[str]]:
        return self._heading(), self.params.head(SHOWN), self.warnings


def fit_by(
    model: Model,
    table: TableLike,
    *,
    by: str | Sequence[str],
    data: Callable[..., DataSet] | Mapping[str, Any] | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    **columns: Any,
) -> GroupFits:
    """Fit the model to each group of rows. A group that fails is named, and loses no others.

    Args:
        model: The model to fit, afresh, to every group.
        table: A table, or the path of one.
        by: The column, or list of columns, whose values make the groups.
        data: A function that turns one group's rows into its data, or a dictionary of `columns`.
        n_jobs: Worker processes, or -1 for all cores. By default joblib's active setting.
        progress: Whether to show a bar on standard error; by default, only for slow work.
        **columns: The keywords of `Cohort`, or of `Cohort.from_intervals` if they include `lower`,
            or of `Cohort.from_exposures` if they include `exposure`. For other models, those of
            `Panel` or `Transitions`.

    Returns:
        A `GroupFits`. Its `params` has a row of estimates for each group, and indexing it by a
        group's value gives that `Fit`.

    Example:
        >>> import frailtyfit as ff
        >>> veteran, model = ff.load_dataset("veteran"), ff.Frailty(ff.Weibull())
        >>> fits = ff.fit_by(model, veteran, by="trt", time="time", event="status")
        >>> fits.params["shape"].round(2).to_dict()
        {1: 0.99, 2: 0.77}
    """
    model, source = required_model(model), Columns(table)
    if callable(data):
        data = functools.partial(data, **columns)
    elif data is None or isinstance(data, Mapping):
        data = {**(data or {}), **columns}
    else:
        raise InputError(f"data must be a function or a dictionary, not a {type(data).__name__}.")
    if not data and model.family == "survival":
        raise InputError("Name the columns, as in fit_by(model, table, by=, time=, event=).")
    listed = pd.api.types.is_list_like(by)
    names = list(dict.fromkeys(map(source.name, as_list(by))))
    if not names or not len(source.table):
        raise InputError("There are no groups: by= is empty, or the table has no rows.")
    for name in names:
        source.refuse(source.missing(name), name, "has missing values", FILL_IN)
        if name in COLUMNS:
            raise InputError(f"The summary has a column {name!r} of its own. Rename the table's.")
    keys, parts = zip(*source.table.groupby(names, observed=True), strict=True)
    groups = pd.MultiIndex.from_tuples(keys, names=names)
    labels = [", ".join(f"{x}={y}" for x, y in zip(names, key, strict=True)) for key in keys]
    task = functools.partial(_fit_group, model, data)
    batch = run(task, parts, "groups", names=labels, n_jobs=n_jobs, progress=progress)
    return GroupFits(model, groups if listed else groups.get_level_values(0), batch)
