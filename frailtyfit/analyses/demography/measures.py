"""``mortality_measures``: one tidy table for a source, or for each group of `fit_by`."""

import numpy as np
import pandas as pd

from frailtyfit.analyses.demography.misfit import misfit
from frailtyfit.analyses.demography.summary import KnownAges, MortalitySummary
from frailtyfit.core.arrays import Array
from frailtyfit.core.display import Readable
from frailtyfit.core.errors import InputError, as_list, number, warn
from frailtyfit.core.progress import with_progress
from frailtyfit.core.types import Numbers, TableLike
from frailtyfit.inference.draws import Source
from frailtyfit.inference.groups import GroupFits
from frailtyfit.projection.context import Context

MAX_AGES = 500
OWN_COLUMNS = ("measure", "age", "estimate", "lower", "upper", "note", "converged")


def mortality_measures(
    source: Source | GroupFits,
    *,
    from_age: float | None = None,
    ages: Numbers | float | None = None,
    target: TableLike | None = None,
    target_weights: str | None = None,
    draws: int | None = None,
    seed: int | None = 0,
    level: float = 0.95,
    time_unit: str | None = None,
) -> pd.DataFrame:
    """The modal age at death, e-dagger, the rates of ageing and the plateau, with intervals.

    The measures are of people who are alive at ``from_age``, and are in the units of the clock:

    - ``life_expectancy``: the mean time that they have left.
    - ``e_dagger``: the mean of the life expectancy that is lost at death.
    - ``entropy``: e-dagger over life expectancy.
    - ``modal_age``: the adult age at which deaths are most common.
    - ``deceleration_age``: the age at which the population's rate of ageing begins to fall.
    - ``plateau``: the limit of the population's hazard at the highest ages.
    - ``individual_ageing_rate``: the slope in age of the log of the hazard that frailty
      multiplies, at each of ``ages``. It is the slope of a Gompertz baseline.
    - ``population_ageing_rate``: the slope of the log of the population's hazard, which is the
      life-table ageing rate. Selection and a constant background both lower it.

    Args:
        source: A ``Frailty`` or ``Mixture`` with every parameter fixed, a ``LifeTable``, the result
            of ``fit`` or ``sample`` for one model or an ``Average``, or the result of ``fit_by``.
        from_age: By default the youngest age that the data or the table cover. All the groups of
            ``fit_by`` share one.
        ages: Where to measure the rates of ageing; by default, a few round ages.
        target: The people, if the model has covariates or strata, as in ``assess``. By default
            those who were fitted.
        target_weights: A column of ``target`` with each row's weight.
        draws: How many draws of the parameters give the intervals. 0 gives the estimates alone.
        seed: The seed of the draws.
        level: The probability that each interval covers.
        time_unit: The unit of the clock, if the source does not know it.

    Returns:
        A row for each ``measure``. ``age`` is ``from_age``, or where a rate of ageing is measured.
        ``estimate``, ``lower`` and ``upper`` follow; the last two are NaN without draws. ``note``
        says when a measure does not exist, lies at ``from_age`` or rests on ages outside the
        data. For ``fit_by`` the groups' columns come first, and ``converged`` is False for a
        group with no fit, whose figures are NaN.

    Example:
        >>> import frailtyfit as ff
        >>> model = ff.Frailty(ff.Gompertz(rate=1e-5, slope=0.11), ff.Gamma(0.16))
        >>> table = ff.mortality_measures(model, from_age=65, ages=[100]).set_index("measure")
        >>> table.loc[["modal_age", "e_dagger", "plateau"], "estimate"].round(2).tolist()
        [84.6, 7.87, 0.69]
    """
    grouped = isinstance(source, GroupFits)
    sources = list(source.fits.values()) if isinstance(source, GroupFits) else [source]
    if not sources:
        raise InputError("None of the groups has a fit. See the causes in its failures.")

    def context(one: Source, count: int | None) -> Context:
        return Context([one], count, seed, level, time_unit, averaged=True)

    if from_age is None:
        centres = (context(x, 0).draws.leading for x in sources)
        from_age = min(KnownAges.of(x, target, target_weights).first for x in centres)
    start = number("from_age", from_age, 0)
    chosen = None if ages is None else _checked_ages(ages, start)
    tables, cautions = [], []
    for one in with_progress(sources, "groups") if grouped else sources:
        summary = MortalitySummary(context(one, draws), start, target, target_weights)
        chosen = summary.usual_ages() if chosen is None else chosen
        tables.append(summary.table(chosen))
        summary.context.keep(misfit(one))
        cautions.append(list(summary.context._kept.values()))
    if isinstance(source, GroupFits):
        _warn_by_group(source, cautions)
        table = _by_group(source, tables)
    else:
        summary.context.warn()
        table = tables[0]
    table = Readable(table)
    table.attrs |= {"level": summary.context.level, "time_unit": summary.context.draws.time_unit}
    return table


def _checked_ages(ages: Numbers | float, start: float) -> Array:
    chosen = np.unique([number("Each of the ages", age, 0) for age in as_list(ages)])
    if not 0 < len(chosen) <= MAX_AGES:
        raise InputError(f"ages must list from 1 to {MAX_AGES} ages.")
    if chosen[0] < start:
        raise InputError(
            f"Age {chosen[0]:g} is before the start, {start:g}. Give later ages, or an earlier "
            "from_age."
        )
    return chosen


def _by_group(fits: GroupFits, tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Every group's rows in order, with empty ones for the groups that failed."""
    groups, found = fits.params.index, dict(zip(fits.fits, tables, strict=True))
    for name in set(groups.names) & set(OWN_COLUMNS):
        raise InputError(f"The measures have a column {name!r} of their own. Rename the groups'.")
    empty = tables[0].assign(estimate=np.nan, lower=np.nan, upper=np.nan, note="the fit failed")
    parts = [found.get(key, empty).assign(converged=key in found) for key in groups]
    labels = groups.repeat(len(empty)).to_frame(index=False)
    return labels.join(pd.concat(parts, ignore_index=True))


def _warn_by_group(fits: GroupFits, cautions: list[list[Warning]]) -> None:
    """One warning for each thing that was said, however many groups it was said of."""
    alike: dict[tuple[type[Warning], str], list[tuple[object, Warning]]] = {}
    for key, own in zip(fits.fits, cautions, strict=True):
        for caution in own:
            opening = " ".join(str(caution).split()[:3])
            alike.setdefault((type(caution), opening), []).append((key, caution))
    for (kind, _), some in alike.items():
        key, caution = some[0]
        values = zip(fits.params.index.names, as_list(key), strict=True)
        first = ", ".join(f"{name}={value}" for name, value in values)
        which = first if len(some) == 1 else f"the first was {first}"
        warn(kind(f"In {len(some):,} of {len(fits.params):,} groups ({which}): {caution}"))
