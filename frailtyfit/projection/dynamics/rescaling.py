"""Carrying a fitted model to another population, and writing it out with every parameter fixed."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import ForecastWarning, InputError, listing, number
from frailtyfit.core.types import Label
from frailtyfit.data.life_table import LifeTable
from frailtyfit.inference.draws import Draws, Source, draws_of
from frailtyfit.populations.dynamics import QuadraticHazard, RiskDynamics
from frailtyfit.populations.dynamics.system import System
from frailtyfit.projection.dynamics.forecast import run_of
from frailtyfit.projection.dynamics.starting import SystemDraws, starting
from frailtyfit.projection.dynamics.totals import RunPlan, RunTotals
from frailtyfit.projection.target import TargetLike

MATCHED = 1e-6  # how near 0 the weighted mean and trend of the log ratios must come


def _dynamics_draws(source: Source, count: int | None, rng: np.random.Generator) -> Draws:
    draws = draws_of(source, count, rng)
    if not isinstance(draws.model, RiskDynamics):
        raise InputError(f"Expected a RiskDynamics model or its fit, not {draws.model!r}.")
    return draws


def fixed_model(source: Source, *, stratum: Label = None) -> RiskDynamics:
    """Write out a central estimate as a model with every number given.

    Args:
        source: A fit, posterior or rescaling of a `RiskDynamics`.
        stratum: Which stratum, if the model was fitted with ``by=``.

    Returns:
        A `RiskDynamics` with every parameter fixed.
    """
    draws = _dynamics_draws(source, 0, np.random.default_rng(0))
    system = starting(draws, stratum=stratum).single("write out a model")
    causes, count = {}, len(system.factors)
    x, z = slice(count), slice(count + 1)
    for index, cause in enumerate(system.causes):
        terms = np.flatnonzero(system.owner == index)
        slopes = system.slope[0, terms]
        shape = np.tensordot(
            np.exp(slopes * (system.start - system.origin)), system.hazard[0, terms, z, z], 1
        )
        causes[cause] = QuadraticHazard.from_coefficients(
            shape[0, 0] / 2, shape[0, 1:], shape[1:, 1:], slope=slopes[-1], additive=len(terms) > 1
        )
    intercept, latent = system.drift[0, x, 0], {}
    if draws.model.measurement_error:
        latent["measurement_error"] = system.error[0]
    if draws.model.personal_levels:
        intercept = intercept + system.mean[0, count:]
        latent["personal_levels"], latent["level_slopes"] = system.levels[0], system.level_slopes[0]
        latent["level_trend"] = system.level_trend[0]
    return RiskDynamics(
        system.factors,
        causes,
        step=system.step,
        intercept=intercept,
        transition=system.drift[0, x, 1 : count + 1],
        age_effect=system.age_drift[0, x, 0],
        age_transition=system.age_drift[0, x, 1 : count + 1],
        noise=system.noise[0, x, x],
        age=system.start,
        mean=system.mean[0, x],
        covariance=system.covariance[0, x, x],
        **latent,
    )


def rescale(
    source: Source,
    table: LifeTable,
    *,
    until: float | None = None,
    slope: bool = True,
    start_age: float | None = None,
    stratum: Label = None,
    target: TargetLike = None,
    target_weights: str | None = None,
) -> "Rescaled":
    """Adjust the Gompertz terms so that the model's mortality matches a population's.

    The risk factors keep their dynamics and their relative effects. Survivors' hazard is matched,
    so selection is allowed for: its log ratio to the table's has a mean and a trend of 0, weighted
    by the table's deaths. `assess` matches each draw of the parameters afresh.

    Args:
        source: A `RiskDynamics` with every parameter fixed, a Fit or a Posterior.
        table: If it has causes of death, each is matched; otherwise all move together.
        until: The oldest age to match; by default, when 1% of the table's starters are left.
        slope: Whether to adjust the slopes as well as the levels.
        start_age, stratum, target, target_weights: Whom the new population starts as, as in
            `assess`.

    Returns:
        A `Rescaled`, which `assess`, `simulate` and `fixed_model` take in place of a fit.

    Example:
        >>> import frailtyfit as ff
        >>> import numpy as np
        >>> hazard = ff.dynamics.QuadraticHazard(0.005, [120], [1e-5], slope=0.08)
        >>> model = ff.RiskDynamics(
        ...     ["pressure"], hazard, step=1, intercept=[15], transition=[0.9], noise=[40],
        ...     age_effect=0, age_transition=0, age=50, mean=[135], covariance=[200]
        ... )
        >>> ages = np.arange(50, 100)
        >>> table = ff.LifeTable.from_rates(ages, 0.004 * np.exp(0.09 * (ages - 50)))
        >>> ff.dynamics.rescale(model, table).adjustments.round(2)
               multiplier  extra_slope
        cause
        death         0.4         0.01
    """
    if not isinstance(table, LifeTable):
        raise InputError("rescale needs a LifeTable, such as LifeTable.from_rates(ages, rates).")
    return Rescaled(source, table, until, bool(slope), (target, stratum, start_age, target_weights))


class Rescaled:
    """What `rescale` returns. `assess`, `simulate` and `fixed_model` take it in place of a fit.

    Attributes:
        adjustments: For each cause, the `multiplier` of its hazard at the starting age and its
            `extra_slope`, at the central estimate.
        comparison: By age, the hazard in the `table`, and the model's `before` and `after`.
    """

    def __init__(
        self,
        source: Source,
        table: LifeTable,
        until: float | None,
        slope: bool,
        whom: tuple[Any, ...],
    ) -> None:
        self._source, self._whom = source, whom
        system = self._system(0, np.random.default_rng(0))[1]
        self._lay_out(system, table, until, slope)
        size = self._basis.shape[1] * self._groups.shape[1]

        def gap_and_jacobian(x: Array) -> tuple[Array, Array]:
            gaps = self._gaps(system.rows([0] * (size + 1)), x + 1e-5 * np.eye(size + 1, size, -1))
            return gaps[0], (gaps[1:] - gaps[0]).T / 1e-5

        self._centre = optimize.root(gap_and_jacobian, np.zeros(size), jac=True, tol=1e-10).x
        gap, self._jacobian = gap_and_jacobian(self._centre)
        if not np.abs(gap).max() < MATCHED:
            raise InputError(
                "No Gompertz terms make the model match this table. Check that its ages are in the "
                "model's unit, or match fewer of them with until=."
            )
        level, tilt = self._changes(self._centre[None])
        self.adjustments = pd.DataFrame(
            {"multiplier": np.exp(level[0]), "extra_slope": tilt[0]},
            pd.Index(system.causes, name="cause"),
        )
        hazards = {
            "table": self._wanted,
            "before": self._hazards(system)[0],
            "after": self._hazards(self._adjusted(system, self._centre[None]))[0],
        }
        self.comparison = pd.DataFrame(
            {name: value.sum(axis=1) / np.diff(self._ages) for name, value in hazards.items()},
            pd.Index(self._ages[:-1], name="age"),
        )

    def __repr__(self) -> str:
        return f"Rescaled to ages {self._ages[0]:g} to {self._ages[-1]:g}:\n{self.adjustments}"

    def _system(self, count: int | None, rng: np.random.Generator) -> tuple[Draws, System]:
        draws = _dynamics_draws(self._source, count, rng)
        target, stratum, age, weights = self._whom
        start = starting(draws, target, stratum, age, weights, rng)
        return replace(draws, cautions=(*draws.cautions, *start.cautions)), start.single("rescale")

    def _lay_out(self, system: System, table: LifeTable, until: float | None, slope: bool) -> None:
        start, width = system.start, system.step or 1.0
        if start < table.ages[0]:
            raise InputError(
                f"The table begins at age {table.ages[0]:g}, after the model, at {start:g}."
            )
        end = table.ages[-1] if until is None else number("until", until, start, strict=True)
        ages = start + width * np.arange(max(math.floor((end - start) / width + 1e-9), 0) + 1)
        fallen = table.cumulative_hazard(ages) - table.cumulative_hazard(start)
        if until is None:
            ages, fallen = ages[fallen < math.log(100)], fallen[fallen < math.log(100)]
        self._ages, self._wanted = ages, np.diff(fallen)[:, None]
        self._groups = np.ones((len(system.causes), 1))
        if table.causes is not None:
            if set(table.causes) != set(system.causes):
                raise InputError(
                    f"The table's causes are {listing(table.causes)}, but the model's are "
                    f"{listing(system.causes)}. Give the table the same causes, or none."
                )
            knots = np.append(table.ages, max(ages[-1], table.ages[-1]) + 1)
            rates = np.array([table.causes[cause] for cause in system.causes])
            totals = np.pad(np.cumsum(rates * np.diff(knots), axis=1), ((0, 0), (1, 0)))
            self._wanted = np.transpose(
                [np.diff(np.interp(ages, knots, total)) for total in totals]
            )
            self._groups = np.eye(len(system.causes))
        if ((self._wanted > 0).sum(axis=0) < 1 + slope).any():
            raise InputError(
                f"The table has deaths in too few steps after age {start:g} to match. Give a later "
                "until=, or a table that covers more ages."
            )
        self._weights = np.exp(-fallen[:-1, None]) * self._wanted
        self._weights /= self._weights.sum(axis=0)
        self._span = ages[-1] - start
        self._basis = np.vander(((ages[:-1] + ages[1:]) / 2 - start) / self._span, 1 + slope, True)

    def _changes(self, x: Array) -> tuple[Array, Array]:
        """Each cause's change in log level and in slope."""
        x = x.reshape(len(x), -1, self._groups.shape[1]) @ self._groups.T
        return x[:, 0], x[:, 1:].sum(axis=1) / self._span

    def _adjusted(self, system: System, x: Array) -> System:
        level, tilt = (change[:, system.owner] for change in self._changes(x))
        tilt = tilt * (np.diff(system.owner, append=-1) != 0)  # an additive quadratic does not age
        factor = np.exp(level - tilt * (system.start - system.origin))
        return replace(
            system, hazard=system.hazard * factor[..., None, None], slope=system.slope + tilt
        )

    def _hazards(self, system: System) -> Array:
        """The survivors' integrated hazard: rows x bands x groups of causes."""
        ledger = RunTotals(run_of(system), RunPlan(self._ages, self._ages[-1]))
        with np.errstate(all="ignore"):
            deaths = ledger.deaths[:, 1:-1] @ self._groups
            total = -np.diff(ledger.log_survival, axis=1)[..., None]
            return total * deaths / deaths.sum(axis=2, keepdims=True)

    def _gaps(self, system: System, x: Array) -> Array:
        with np.errstate(all="ignore"):
            ratios = np.log(self._hazards(self._adjusted(system, x)) / self._wanted)
        # Past the age at which nobody is left, the model's hazard is far too high.
        ratios = np.nan_to_num(ratios, nan=10.0, posinf=10.0, neginf=-50.0)
        return (self._basis.T @ (self._weights * ratios)).reshape(len(x), -1)

    def _draws(self, count: int | None, rng: np.random.Generator) -> Draws:
        draws, system = self._system(count, rng)
        x, left = np.tile(self._centre, (draws.size, 1)), np.arange(draws.size)
        # Broyden's method in every row at once, from the centre's Jacobian.
        inverse = np.tile(np.linalg.inv(self._jacobian), (draws.size, 1, 1))
        gaps = self._gaps(system, x)[..., None]
        for _ in range(60):
            left = left[np.abs(gaps[left]).max(axis=(1, 2)) > MATCHED]
            if not len(left):
                break
            move = -inverse[left] @ gaps[left]
            move /= np.maximum(np.abs(move).max(axis=1, keepdims=True) / 3, 1)
            x[left] += move[..., 0]
            before, gaps[left] = gaps[left], self._gaps(system.rows(left), x[left])[..., None]
            expected = inverse[left] @ (gaps[left] - before)
            along = move.mT @ expected
            along = np.where(along > 1e-3 * (move.mT @ move), along, np.inf)
            inverse[left] += (move - expected) @ move.mT @ inverse[left] / along
        cautions = draws.cautions
        if len(left):
            message = (
                f"{len(left):,} of {draws.size:,} draws could not be matched to the life table"
            )
            cautions += (ForecastWarning(f"{message}, so the intervals are too wide."),)
        return SystemDraws(
            draws.model,
            {},
            draws.size,
            draws.likelihood,
            draws.posterior,
            cautions,
            self._adjusted(system, x),
        )
