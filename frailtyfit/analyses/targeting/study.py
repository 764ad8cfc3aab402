"""What every measure shares: its people and ages, its integrals, and the rows of its table."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from frailtyfit.analyses.targeting.integrals import LIFE, Integrands, integrate
from frailtyfit.core.arrays import Array
from frailtyfit.core.display import Readable
from frailtyfit.core.errors import ForecastWarning, InputError, number
from frailtyfit.core.types import TableLike
from frailtyfit.inference.draws import Source, recentred
from frailtyfit.populations.survival import SurvivalModel
from frailtyfit.projection.context import Context
from frailtyfit.projection.survival.forecast import subjects
from frailtyfit.projection.survival.profiles import Target
from frailtyfit.projection.survival.scenarios import Scenarios

Rows = dict[Hashable, dict[str, Array]]  # row label -> column -> a value for each draw
REMEDY = "Give a horizon, to count only the years lived up to then."
EFFORT = 500  # about how many times' worth of a forecast's work each draw costs


class Targeting(Context):
    """A source laid out for the people, ages and draws asked for. The arguments are `assess`'s."""

    def __init__(
        self,
        source: Source,
        from_age: float | None,
        horizon: float | None,
        target: TableLike | None,
        target_weights: str | None,
        draws: int | None,
        seed: int | None,
        level: float,
        time_unit: str | None,
    ) -> None:
        super().__init__([source], draws, seed, level, time_unit)
        if not isinstance(self.draws.model, SurvivalModel):
            raise InputError(
                "Targeting takes a LifeTable, Frailty or Mixture, or a fit of one, not a "
                f"{type(self.draws.model).__name__}. Compare its interventions with assess()."
            )
        self.people = people = Target(self.draws, target, target_weights)
        self.centre, self.everyone = subjects(self.draws, people, from_age, None, EFFORT)
        self.start, self.structure = self.centre.start, self.centre.structure
        self.groups = [group.label for group in self.structure.groups]
        self.horizon = np.inf if horizon is None else number("horizon", horizon, infinite=True)
        if self.horizon <= self.start:
            raise InputError(
                f"The horizon must be later than the start, {self.start:g}. It is on the model's "
                "clock, not counted from from_age."
            )
        with np.errstate(all="ignore"):
            if np.min(Scenarios(self.centre).origin) < -1e6:
                raise InputError(f"Nobody survives to {self.start:g}. Give an earlier from_age.")

    def check_known(self, end: float) -> None:
        self.keep(self.people.cautions_over(self.start, end))

    def integrals(
        self, integrands: Integrands, marks: Sequence[float] = ()
    ) -> dict[Hashable, Array]:
        """Each function's integral from the start to the horizon, in each row of the draws."""
        self.check_known(self.horizon)
        with np.errstate(all="ignore"):
            totals, settled = integrate(self.centre, integrands, self.horizon, marks, 1e-8)
            if self.everyone is not None:
                rough, _ = integrate(self.everyone, integrands, self.horizon, marks, 1e-3)
                totals = {name: recentred(x, rough[name]) for name, x in totals.items()}
        if not settled:
            message = (
                "A hazard changes too abruptly to integrate closely, so these results may be right "
                "to only about 4 digits."
            )
            self.keep([ForecastWarning(message)])
        return totals

    def gains(self, rows: Rows, names: Sequence[str]) -> pd.DataFrame:
        """The rows with their intervals, indexed by `names`, and a warning of any infinity."""
        self._check_finite(rows)
        missing = np.full(self.rows.size, np.nan)
        columns = {
            name: np.column_stack([row.get(name, missing) for row in rows.values()])
            for name in next(iter(rows.values()))
        }
        return Readable(self.table(pd.Index(list(rows), dtype=object).set_names(names), **columns))

    def _check_finite(self, rows: Rows) -> None:
        endless = np.isinf(next(iter(rows.values()))[LIFE])
        boundless = np.any([np.isinf(row["exact_gain"]) for row in rows.values()], axis=0)
        if endless[0]:
            message = "Life expectancy is infinite, so elasticities and gains are undefined."
        elif endless.mean() > (1 - self.level) / 2:
            message = (
                f"Life expectancy is infinite in {endless.mean():.0%} of the draws, which the "
                "elasticities and gains leave out, so their intervals are too narrow."
            )
        elif boundless[0] or boundless.mean() > (1 - self.level) / 2:
            message = "Life expectancy can be infinite after the change, and so can the gain."
        else:
            return
        self.keep([ForecastWarning(f"{message} {REMEDY}")])


def row(
    life: Array, slopes: Mapping[str, Array], approximate: Array, exact: Array
) -> dict[str, Array]:
    """One row of a table. `slopes` are gains per unit of delta, which become elasticities."""
    with np.errstate(invalid="ignore"):
        columns = {name: slope / life for name, slope in slopes.items()}
    columns |= {"approximate_gain": approximate, "exact_gain": exact}
    return {LIFE: life} | {k: np.where(np.isinf(life), np.nan, x) for k, x in columns.items()}


def scaled(delta: float, slope: Array) -> Array:
    """delta times a slope that may be infinite: no change gains nothing."""
    return delta * slope if delta else np.zeros_like(slope)
