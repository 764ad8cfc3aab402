"""What every result of a model rests on: its draws, its clock, its level and its warnings."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import ForecastWarning, InputError, number, warn, whole
from frailtyfit.inference.draws import DEFAULT_DRAWS, MAX_DRAWS, Draws, Source, draws_of
from frailtyfit.inference.estimate import checked_level
from frailtyfit.projection.forecast import Forecast
from frailtyfit.projection.interventions import (
    Intervention,
    InterventionLike,
    as_intervention,
    uncertain_ratios,
    with_sizes,
)
from frailtyfit.projection.request import Projection, Request

MAX_CELLS = 50_000_000  # draws x times


def checked_horizon(horizon: float | None) -> float:
    """The time at which totals stop, which is infinite if none is given."""
    return (
        math.inf if horizon is None else number("horizon", horizon, 0, strict=True, infinite=True)
    )


def check_cells(draws: Draws, times: int) -> None:
    """Refuse curves that would not fit in memory."""
    if draws.size * times > MAX_CELLS:
        raise InputError(f"draws x times is past the limit of {MAX_CELLS:,}. Ask for fewer.")


class Context:
    """The draws of one source, or of several with their rows lined up. See `assess` for the rest.

    Different fits are taken to be independent. One that is given twice keeps the same draws, so
    two kinds of people in one fit share its uncertainty. Warnings are kept until the result is
    ready, and then each is given once.

    Attributes:
        each: Each source's draws, with a size in every row for the intervention's uncertain ratios.
        rows: Summarises a result that has a row for each draw.
    """

    def __init__(
        self,
        sources: Sequence[Source],
        draws: int | None,
        seed: int | None,
        level: float,
        time_unit: str | None,
        intervention: InterventionLike = None,
        *,
        averaged: bool = False,
        until: float = math.inf,
    ) -> None:
        self.level, self.rng = checked_level(level), np.random.default_rng(seed)
        self.seed = seed if isinstance(seed, int) else None
        self._kept: dict[str, Warning] = {}
        count = DEFAULT_DRAWS if draws is None else whole("draws", draws, 0, MAX_DRAWS)
        distinct = {id(source): source for source in sources}
        found = {
            k: draws_of(x, draws, self.rng, averaged=averaged, until=until).in_unit(time_unit)
            for k, x in distinct.items()
        }
        estimated = [x for x in found.values() if x.likelihood is not None]
        change = as_intervention(intervention)
        uncertain = bool(uncertain_ratios(change))
        size = min((x.size for x in estimated), default=1 + count if uncertain else 1)
        for key, x in found.items():
            self.keep(x.cautions)
            if x.likelihood is None:
                found[key] = x.rows(np.zeros(size if uncertain else 1, dtype=int))
            elif len(estimated) > 1:  # chains run from one seed could move together
                found[key] = x.rows(np.append(0, 1 + self.rng.permutation(x.size - 1))[:size])
        rows = Draws(
            found[id(sources[0])].model if len(sources) == 1 else None,
            size=size,
            posterior=any(x.posterior for x in estimated),
            stated_unit=self._shared_unit(found.values()),
        )
        self.rows = with_sizes(rows.in_unit(time_unit), change, self.rng)
        self.each = [replace(found[id(x)], sizes=self.rows.sizes) for x in sources]

    def _shared_unit(self, found: Iterable[Draws]) -> str | None:
        units = sorted({x.time_unit for x in found if x.time_unit})
        if len(units) > 1:
            message = (
                f"The sources' clocks are in {' and '.join(units)}, and nothing is converted, so "
                "their times do not match. Refit or restate them in one unit."
            )
            self.keep([ForecastWarning(message)])
        return units[0] if len(units) == 1 else None

    @property
    def draws(self) -> Draws:
        """Those of the only source."""
        return self.each[0]

    def keep(self, cautions: Iterable[Warning]) -> None:
        """Hold some warnings until the result is ready."""
        self._kept |= {str(caution): caution for caution in cautions}

    def warn(self) -> None:
        """Give the warnings that were kept."""
        for caution in self._kept.values():
            warn(caution)

    def table(self, index: pd.Index, /, **results: Array) -> pd.DataFrame:
        """Give the warnings, and a column for each result (draws x index) with its interval."""
        self.warn()
        columns: dict[str, Array] = {}
        for name, rows in results.items():
            columns |= self.rows.summarise(name, rows, self.level)
        return pd.DataFrame(columns, index=index)

    def forecast(
        self, projection: Projection, intervention: Intervention, request: Request
    ) -> Forecast:
        """Give the warnings, and a forecast that lists them."""
        projection.cautions += self._kept.values()
        forecast = Forecast(projection, self.rows, intervention, request, self.level)
        forecast.seed = self.seed
        self.keep(forecast._cautions)
        self.warn()
        return forecast
