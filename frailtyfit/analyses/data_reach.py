"""The stretch of the clock that the data behind a result cover, for a model of any family."""

from dataclasses import dataclass

import numpy as np

from frailtyfit.data.cohort import Cohort
from frailtyfit.data.panel import Panel
from frailtyfit.inference.draws import Draws
from frailtyfit.inference.estimate import Estimate
from frailtyfit.populations.structure import Structure
from frailtyfit.populations.survival import SurvivalModel
from frailtyfit.populations.table_frailty import TableHazard
from frailtyfit.projection.forecast import Forecast
from frailtyfit.projection.reach import OF_RANGE, ObservedAges


@dataclass(frozen=True)
class DataReach:
    """When the data `begin` and `end`.

    Attributes:
        shortest: The stratum whose follow-up ends first, and when, if that is well before `end`.
    """

    begin: float
    end: float
    shortest: tuple[str, float] | None = None


def _observed(draws: Draws) -> dict[str, ObservedAges]:
    """By stratum. Each family is imported only for its own data."""
    data = draws.likelihood.data  # type: ignore[union-attr]
    if isinstance(data, Cohort):
        from frailtyfit.projection.survival.profiles import observed_ages

        return observed_ages(data, np.arange(len(data.strata_labels)))
    if isinstance(data, Panel):
        entries = data._age[np.flatnonzero(np.diff(data._person, prepend=-1))]
        return {"": ObservedAges.of(entries, data._exit, data._cause >= 0)}
    from frailtyfit.projection.multistate import people

    return people.observed_ages(draws)


def _of_life_table(model: object) -> DataReach | None:
    """A life table reaches to its last age. Past that its hazard is only assumed."""
    terms = Structure(model).terms if isinstance(model, SurvivalModel) else []
    ages = [x.baseline.table.ages for x in terms if isinstance(x.baseline, TableHazard)]
    return DataReach(float(ages[0][0]), float(ages[0][-1])) if ages else None


def data_reach(result: Estimate | Forecast) -> DataReach | None:
    """How far the data reach; None for a model that rests on none, or on counts without ages."""
    rng = np.random.default_rng(0)
    draws = result._source if isinstance(result, Forecast) else result._draws(0, rng)
    if draws.likelihood is None:
        return _of_life_table(draws.model)
    if not (strata := _observed(draws)):
        return None
    begin = min(float(x.gaps[0, 1]) for x in strata.values())
    ends = {name: x.last for name, x in strata.items()}
    data = draws.likelihood.data
    if isinstance(data, Cohort) and data.kind == "exposures":  # an open band has no last age
        last = float(np.where(np.isinf(data.upper), data.lower, data.upper).max())
        ends = {name: min(end, last) for name, end in ends.items()}
    name, end = min(ends, key=ends.__getitem__), max(ends.values())
    early = end - ends[name] > OF_RANGE * (end - begin)
    return DataReach(begin, end, (name, ends[name]) if early else None)


def share_of_gain_after(forecast: Forecast, time: float) -> float | None:
    """Roughly what share of the gain comes after a time; None if the curves cannot say."""
    gain = forecast.summary().loc["standardized", "gain"]
    curves = forecast._smooth.curves.query("scenario == 'standardized'")
    if not np.isfinite(gain) or not gain or time > curves["time"].iloc[-1]:
        return None
    grid = np.linspace(forecast.from_age, max(time, forecast.from_age), 1001)
    times, gained = (
        np.append(forecast.from_age, curves["time"]),
        np.append(0, curves["survival_gain"]),
    )
    before = np.interp((grid[1:] + grid[:-1]) / 2, times, gained) @ np.diff(grid)
    return float(np.clip(share, 0, 1)) if -0.02 < (share := 1 - before / gain) < 1.02 else None
