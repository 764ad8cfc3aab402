"""Years of healthy life: remaining life with each year weighted by survivors' mean quality."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from frailtyfit.analyses.health.weighted import ColumnNames, Weighted, names
from frailtyfit.analyses.selection.sources import Comparison, listed
from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import ForecastWarning, InputError
from frailtyfit.core.types import Numbers, TableLike
from frailtyfit.data.graduation import AgeBands
from frailtyfit.inference.draws import Source
from frailtyfit.inference.estimate import checked_level
from frailtyfit.projection.clock import crushing_discounts, on_clock
from frailtyfit.projection.context import checked_horizon
from frailtyfit.projection.valuation import Amount, Outcome, Quality

DEPLETED = 1e-3  # the survival or discount factor past which a later age gets its own forecast


def healthy_years(
    source: Source,
    quality: Amount,
    *,
    ages: Numbers | None = None,
    discount: float = 0.0,
    per: str | None = None,
    by: str | None = None,
    horizon: float | None = None,
    target: TableLike | None = None,
    target_weights: str | None = None,
    draws: int | None = None,
    seed: int | None = 0,
    level: float = 0.95,
    time_unit: str | None = None,
) -> pd.DataFrame:
    """Find Sullivan's healthy life expectancy at each age.

    Intervals reflect the source, not `quality`.

    Args:
        source: A model with every parameter fixed, a `LifeTable`, a `Fit` or a `Posterior`.
        quality: The mean quality of life of *survivors*, or the share of them in good health, in
            any form that `Quality` takes: such as a Series by the age at which each band starts.
        ages: The ages at which to find it; by default the source's first.
        discount: The rate that is applied to both kinds of years, from each age on.
        per, by: As in `Quality`. With ``per="year"`` the results are in years, whatever the clock.
        horizon: The age up to which years are counted; by default, for life.
        target: A table of people to average over in place of the fitted cohort, or a dictionary of
            values to give them all, as in `assess`.
        target_weights: A column of `target` that says how many people each row stands for.
        draws: How many draws of the parameters give the intervals. The default is 2,000, or all of
            a posterior's, and 0 gives no intervals.
        seed: The seed of the random numbers. The default makes the result repeat exactly.
        level: The coverage of the intervals.
        time_unit: The unit of a clock that does not have one from its data: "days", "weeks",
            "months" or "years".

    Returns:
        A row for each `age`, with `life_years`, `healthy_years`, the `lost_years` between them, and
        `healthy_share`.

    Example:
        >>> import frailtyfit as ff
        >>> model = ff.Frailty(ff.Gompertz(rate=1e-4, slope=0.09), ff.Gamma(0.25))
        >>> years = ff.health.healthy_years(model, [(0, 0.9), (70, 0.6)], ages=[60, 80])
        >>> years[["life_years", "healthy_years"]].round(1)
              life_years  healthy_years
        age
        60.0        16.7           12.6
        80.0         7.1            4.3
    """
    if isinstance(quality, Quality):
        raise InputError("Give the amount of quality itself, without Quality(), and discount=.")
    outcome: Outcome = Quality(quality, discount=discount, per=per, by=by, name="quality")
    study = Comparison([source], [target], draws, seed, level, time_unit)
    people = replace(study.populations[0], target_weights=target_weights)
    end = checked_horizon(horizon)
    ages = np.unique(listed("An age", people.start if ages is None else ages, 0))
    if ages[-1] >= end:
        raise InputError(f"The horizon, {end:g}, must come after every age.")
    clocked = on_clock([outcome], people.draws, ages[0])
    study.keep(clocked.cautions)
    (outcome,), left = clocked.outcomes, ages
    parts: list[Array] = []
    kinds = [
        replace(outcome, amount=1.0, name="life")._read(periods=outcome._clock.periods),
        outcome,
    ]
    while len(left):  # one forecast serves every age that enough people reach
        outcomes = [
            replace(kind, name=f"{kind.name} from age {age}")._read(
                **vars(kind._clock) | {"since": age}
            )
            for kind in kinds
            for age in left.tolist()
        ]
        projection = people.project(left, start=left[0], horizon=end, outcomes=outcomes)
        study.keep(projection.cautions)
        if not parts:
            lifetime = float(projection.totals["baseline"]["life_years"][0])
            study.keep(crushing_discounts([outcome], people.draws.time_unit, lifetime))
        totals = np.array([projection.totals["baseline"][x.name] for x in outcomes])
        worth = projection.curves["baseline"]["survival"] * np.exp(
            outcome._force * (left[0] - left)
        )
        count = max(int((worth[0] > DEPLETED).sum()), 1)
        with np.errstate(all="ignore"):
            parts.append((totals.reshape(2, len(left), -1) / worth.T)[:, :count])
        left = left[count:]
    life, healthy = np.concatenate(parts, axis=1).transpose(0, 2, 1)
    if np.isinf(life[0]).any():
        study.keep([ForecastWarning("Life expectancy is infinite. Give a horizon or a discount.")])
    with np.errstate(invalid="ignore"):
        return study.table(pd.Index(ages, name="age"), **_columns(life, healthy))


def _columns(life: Array, healthy: Array) -> dict[str, Array]:
    return {
        "life_years": life,
        "healthy_years": healthy,
        "lost_years": life - healthy,
        "healthy_share": healthy / life,
    }


def _onward(values: Array) -> Array:
    return np.cumsum(values[::-1])[::-1]


def sullivan(
    table: TableLike,
    *,
    age: str,
    survivors: str,
    person_years: str | None,
    quality: str,
    quality_se: str | None = None,
    by: ColumnNames | None = None,
    widths: Numbers | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """Apply Sullivan's method to the columns of a printed life table, exactly as they stand.

    Args:
        table: A DataFrame, or the path of a file, with a row for each band of age.
        age: Where each band starts, or labels such as "65-69" and "85+". The last band is open.
        survivors, person_years: The columns lx and Lx. With ``person_years=None`` only completed
            bands are credited, as in the annual form of health-adjusted life expectancy.
        quality: Survivors' mean quality in each band, or the share in good health.
        quality_se: Its standard error, independent between bands. It gives normal intervals.
        by: Columns, such as sex, that tell several life tables apart.
        widths: As in `LifeTable.from_rates`.
        level: The coverage of the intervals.

    Returns:
        A row for each `age`, within any `by`, with the columns of `healthy_years`.

    Example:
        >>> import frailtyfit as ff
        >>> import pandas as pd
        >>> table = pd.DataFrame(
        ...     {"age": [60, 80], "lx": [100, 50], "Lx": [1600, 400], "ok": [0.8, 0.5]}
        ... )
        >>> years = ff.health.sullivan(
        ...     table, age="age", survivors="lx", person_years="Lx", quality="ok"
        ... )
        >>> years[["life_years", "healthy_years"]].round(1)
              life_years  healthy_years
        age
        60.0        20.0           14.8
        80.0         8.0            4.0
    """
    people = Weighted(table)
    source, cells = people.source, people.cells(by)
    alive, q = people.sizes(survivors), people.quality(quality)
    lived = None if person_years is None else people.sizes(person_years)
    errors = None if quality_se is None else source.numbers(quality_se)
    if errors is not None:
        source.refuse(errors < 0, quality_se, "is negative", "Give standard errors.")
    z = special.ndtri((1 + checked_level(level)) / 2)
    frames = []
    for members in cells.members():
        bands = AgeBands.read(source.series(age).iloc[members].tolist(), widths)
        rows = members[bands.order]
        years = _person_years(bands, alive[rows], None if lived is None else lived[rows])
        with np.errstate(all="ignore"):
            life = _onward(years) / alive[rows]
            columns = _columns(life, _onward(years * q[rows]) / alive[rows])
            if errors is not None:
                margin = z * np.sqrt(_onward((years * errors[rows]) ** 2)) / alive[rows]
                centres, columns = columns, {"life_years": columns.pop("life_years")}
                for name, x in centres.items():
                    own = margin / life if name == "healthy_share" else margin
                    columns |= {name: x, f"{name}_lower": x - own, f"{name}_upper": x + own}
        frames.append(pd.DataFrame(columns, index=pd.Index(bands.ages, name="age")))
    return pd.concat(frames, keys=cells.index) if names(by) else frames[0]


def _person_years(bands: AgeBands, alive: Array, lived: Array | None) -> Array:
    """Each band's person-years, checked against its survivors."""
    for i in np.flatnonzero(np.diff(alive) > 0):
        raise InputError(
            f"Survivors rise from {alive[i]:g} at age {bands.ages[i]:g} to {alive[i + 1]:g} at age "
            f"{bands.ages[i + 1]:g}. Correct it: they can only fall."
        )
    least, most = bands.widths * np.append(alive[1:], 0), bands.widths * alive
    if lived is None:
        return least
    slack = 1e-3 * most + bands.widths * (alive == np.round(alive)).all() * (alive[0] > 1)
    for i in np.flatnonzero(((lived < least - slack) | (lived > most + slack))[:-1]):
        raise InputError(
            f"The person-years at age {bands.ages[i]:g} are {lived[i]:g}, but its survivors live "
            f"from {least[i]:g} to {most[i]:g} in that band. Give each band's own years (Lx, not "
            "Tx), on the same base as the survivors."
        )
    return lived
