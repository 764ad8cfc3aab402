"""Arrays of parameter draws: the one form in which a model, Fit or Posterior is projected."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, Self, TypeAlias

import numpy as np

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError, listing, number, whole
from frailtyfit.data.dates import unit_name
from frailtyfit.data.life_table import LifeTable
from frailtyfit.data.panel import Panel
from frailtyfit.likelihoods.base import Likelihood
from frailtyfit.populations.average import Average
from frailtyfit.populations.background import first_table
from frailtyfit.populations.model import Model
from frailtyfit.populations.plateaus import on_clock
from frailtyfit.populations.structure import Structure
from frailtyfit.populations.survival import SurvivalModel
from frailtyfit.populations.table_frailty import TableHazard, check_table_reach, table_model

DEFAULT_DRAWS = 2000
MAX_DRAWS = 1_000_000
ONE_MODEL = (
    "This needs one model, not an average of several. Pass average.best, or each of average.fits "
    "in turn to see how much the choice matters."
)


@dataclass(frozen=True)
class Draws:
    """A model with values for what it leaves free.

    Every array has `size` rows. Row 0 is the centre (the estimate, or the posterior median) and
    the others are draws. A fixed model has row 0 alone, and no values.

    Attributes:
        likelihood: What was fitted, with its data and formula state; None for a fixed model.
        posterior: Whether to report the median of the draws rather than row 0.
        cautions: Warnings about the source that anything projected from it must repeat.
        sizes: For each uncertain ratio, what its central value is multiplied by in each row.
        stated_unit: The clock's unit, where the caller gave it.
    """

    model: Any
    values: dict[str, Array] = field(default_factory=dict)
    size: int = 1
    likelihood: Likelihood | None = None
    posterior: bool = False
    cautions: tuple[Warning, ...] = ()
    sizes: dict[Hashable, Array] = field(default_factory=dict, kw_only=True)
    stated_unit: str | None = field(default=None, kw_only=True)

    def rows(self, index: Any) -> Self:
        """Some of the rows, chosen by a slice or an array of positions."""
        values = {name: value[index] for name, value in self.values.items()}
        sizes = {ratio: factors[index] for ratio, factors in self.sizes.items()}
        return replace(self, values=values, sizes=sizes, size=len(np.arange(self.size)[index]))

    def row(self, position: int) -> "Draws":
        """One row, as the draws of the one model that it belongs to."""
        return self.rows([position])

    def evaluate(self, result: Callable[["Draws"], Array]) -> Array:
        """A `result` for every row, from a function that need only know one model at a time."""
        return result(self)

    @property
    def leading(self) -> "Draws":
        """These draws or, for an average, those of its heaviest candidate."""
        return self

    @property
    def on_life_table(self) -> bool:
        """Whether the model's known background is a life table."""
        return first_table(getattr(self.model, "background", None)) is not None

    def _own_unit(self) -> str | None:
        """The unit that the data or the model leave no choice about."""
        model, data = self.model, getattr(self.likelihood, "data", None)
        if unit := getattr(data, "time_unit", None):
            return unit
        terms = Structure(model).terms if isinstance(model, SurvivalModel) else []
        yearly = (
            isinstance(data, Panel)
            or any(isinstance(term.baseline, TableHazard) for term in terms)
            or (self.on_life_table and data is not None)
        )
        return "years" if yearly else None

    @property
    def time_unit(self) -> str | None:
        """The unit of the model's clock, if it is known."""
        return self._own_unit() or self.stated_unit or ("years" if self.on_life_table else None)

    def in_unit(self, time_unit: str | None) -> "Draws":
        """The same draws with their clock's unit stated, which must agree with any they have."""
        if (unit := unit_name(time_unit)) is None:
            return self
        if (own := self._own_unit()) not in (None, unit):
            raise InputError(
                f"time_unit={time_unit!r} names the model's clock, which is in {own}; it converts "
                f"nothing. Leave it out and give times in {own}, or refit with the right unit."
            )
        model = on_clock(self.model, unit) if self.likelihood is None else self.model
        return replace(self, model=model, stated_unit=unit)

    def summarise(self, name: str, rows: Array, level: float) -> dict[str, Array]:
        """Columns `name`, and with draws `name_lower` and `name_upper`, from a result per row."""
        rows = np.asarray(rows, dtype=float)
        if self.size == 1:
            return {name: rows[0]}
        rows = np.broadcast_to(rows, (self.size, *rows.shape[1:]))
        return self.columns(name, rows[0], quantiles(rows[1:], self.probabilities(level)))

    def probabilities(self, level: float) -> list[float]:
        """Those of an interval's lower end, of a posterior's median, and of the upper end."""
        tail = (1 - number("level", level, 0, 1, strict=True)) / 2
        return [tail, 0.5, 1 - tail] if self.posterior else [tail, 1 - tail]

    def columns(self, name: str, estimate: Array, ends: Iterable[Array]) -> dict[str, Array]:
        """The columns of `summarise`, from the result in row 0 and the draws' quantiles."""
        lower, *median, upper = ends
        centre = median[0] if self.posterior else estimate
        # An estimate on a boundary or at a turning point can lie beyond all of its draws.
        lower, upper = (
            np.where(centre < lower, centre, lower),
            np.where(centre > upper, centre, upper),
        )
        return {name: centre, f"{name}_lower": lower[()], f"{name}_upper": upper[()]}


class Estimated(Protocol):
    """A result that can give draws of its model's parameters, such as a Fit or a Posterior."""

    def _draws(self, count: int | None, rng: np.random.Generator) -> Draws: ...


# What can be projected: a model with every parameter fixed, a LifeTable, a Fit or a Posterior.
Source: TypeAlias = Model | LifeTable | Estimated


def quantiles(rows: Array, probabilities: list[float]) -> list[Array]:
    """Quantiles over the first axis that keep infinities and pass over undefined draws."""
    ordered = np.sort(np.ascontiguousarray(np.moveaxis(rows, 0, -1)), axis=-1)
    last = np.maximum((~np.isnan(ordered)).sum(axis=-1, keepdims=True) - 1, 0)
    result = []
    for probability in probabilities:
        position = last * probability
        below = np.take_along_axis(ordered, np.floor(position).astype(int), axis=-1)
        above = np.take_along_axis(ordered, np.ceil(position).astype(int), axis=-1)
        with np.errstate(invalid="ignore"):
            between = below + (position % 1) * (above - below)
        result.append(
            np.where(np.isinf(below), below, np.where(np.isinf(above), above, between))[..., 0]
        )
    return result


def recentred(exact: Array, rough: Array, axis: int = 0, *, signed: bool = False) -> Array:
    """Draws that were worked out roughly, moved so that their first row is the `exact` centre.

    They are scaled, or if `signed` shifted. The rows of both arrays run along `axis`.
    """
    exact, rough = np.moveaxis(exact, axis, 0), np.moveaxis(rough, axis, 0)
    with np.errstate(all="ignore"):
        if signed:
            shift = exact[:1] - rough[:1]
            moved = rough + np.where(np.isfinite(shift), shift, 0)
        else:
            ratio = exact[:1] / rough[:1]
            moved = rough * np.where(np.isfinite(ratio) & (ratio > 0), ratio, 1)
    moved[0] = exact[0]
    return np.moveaxis(moved, 0, axis)


def draws_of(
    source: Source,
    count: int | None,
    rng: np.random.Generator,
    *,
    averaged: bool = False,
    until: float = np.inf,
) -> Draws:
    """Draws from a fixed model, a LifeTable, or a result with a `_draws` method.

    A `count` of None means the source's default, and 0 means the centre alone. An average is
    refused unless the caller can use draws that are `averaged`, and so is a life table that stops
    before `until`, the last time that the caller needs.
    """
    if count is not None:
        count = whole("draws", count, 0, MAX_DRAWS)
    if hasattr(source, "_draws"):
        if isinstance(getattr(source, "model", None), Average) and not averaged:
            raise InputError(ONE_MODEL)
        return source._draws(count, rng)
    if isinstance(source, LifeTable):
        source = table_model(source)
    if not isinstance(source, Model):
        raise InputError(
            "Expected a model with every parameter fixed, a Fit or a Posterior, "
            f"not {type(source).__name__}."
        )
    if free := source._free():
        raise InputError(
            f"The model leaves {listing(free)} to be estimated. Give each a number, or pass the "
            "result of fit() or sample()."
        )
    check_table_reach(source, until)
    return Draws(source)
