"""Forecasts and simulations of a model average, from those of its candidates."""

import copy
import functools
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from frailtyfit.core.arrays import Array
from frailtyfit.core.display import Readable
from frailtyfit.core.errors import ForecastWarning, InputError, listing
from frailtyfit.inference.draws import Draws
from frailtyfit.inference.mixed_draws import MixedDraws
from frailtyfit.projection.interventions import Intervention
from frailtyfit.projection.request import Projection, Request, Table

Solver = Callable[[Draws, Intervention, Request], Projection]
Message = TypeVar("Message")
WITHOUT_FRAILTY = {"mean_frailty": 1.0, "frailty_variance": 0.0, "frailty": 1.0}


@dataclass(frozen=True)
class _Pooling:
    """Joins the candidates' results. Those `left_out` count in the draws but not in the centre."""

    draws: MixedDraws
    left_out: tuple[str, ...]

    def __call__(self, results: Mapping[str, Any]) -> Any:
        """Pool arrays, or the entries that nested dictionaries of them have in common."""
        each = list(results.values())
        if not isinstance(each[0], Mapping):
            return self.draws.pool(results, self.left_out)
        keys = dict.fromkeys(key for own in each for key in own)
        return {
            key: self({name: own.get(key, _neutral(key)) for name, own in results.items()})
            for key in keys
            if key in WITHOUT_FRAILTY or all(key in own for own in each)
        }


def _neutral(column: Any) -> Array:
    return np.full(1, WITHOUT_FRAILTY.get(column, np.nan))


def once_each(messages: Iterable[Message]) -> list[Message]:
    """The first of each set of messages that differ only in their numbers."""
    found: dict[str, Message] = {}
    for message in messages:
        found.setdefault(re.sub(r"\d[\d.,e+-]*", "", str(message)), message)
    return list(found.values())


def _gains(projection: Projection) -> Array:
    years = {name: totals["life_years"] for name, totals in projection.totals.items()}
    with np.errstate(invalid="ignore"):
        return years["standardized"] - years["baseline"]


def _endless(each: Mapping[str, Projection], weights: Mapping[str, float]) -> tuple[str, ...]:
    """The candidates whose life expectancy is infinite, if they are the minority."""
    names = tuple(name for name, x in each.items() if not np.isfinite(_gains(x)[0]))
    return names if sum(weights[name] for name in names) < 0.5 else ()


def _share_between(results: Iterable[Array]) -> float | None:
    """The share of the draws' variance that lies between the candidates; None if it has none."""
    groups = [rows[1:] for rows in results if len(rows) > 1]
    pooled = np.concatenate(groups) if groups else np.zeros(1)
    if not np.isfinite(pooled).all() or pooled.std() <= 1e-9 * np.abs(pooled).max():
        return None
    between = sum(len(x) * (x.mean() - pooled.mean()) ** 2 for x in groups)
    return float(between / (len(pooled) * pooled.var()))


def _model_share(each: Mapping[str, Projection]) -> tuple[float | None, list[str]]:
    """How much of the uncertainty comes from the choice of model, and a note that says so."""
    lived = [x.totals["baseline"]["life_years"] for x in each.values()]
    for what, results in (("the gain", map(_gains, each.values())), ("the time lived", lived)):
        if (share := _share_between(results)) is not None:
            return share, [f"The choice of model makes {share:.0%} of the variance of {what}."]
    return None, []


class _Projections:
    """Each candidate's projection, made when it is first asked for, at the times of the first."""

    def __init__(
        self, solver: Solver, draws: MixedDraws, intervention: Intervention, request: Request
    ) -> None:
        self.solver, self.draws = solver, draws
        self.intervention, self.request = intervention, request
        self.known: dict[str, Projection] = {}

    def __call__(self, name: str) -> Projection:
        if name not in self.known:
            part, rng = self.draws.part(name), copy.deepcopy(self.request.rng)
            request = replace(self.request, rng=rng, share=part.size / self.draws.size)
            try:
                self.known[name] = self.solver(part, self.intervention, request)
            except InputError as error:  # if the first accepted the call, the fault is this one's
                whose = f"Under the candidate {name!r}: " if self.known else ""
                raise InputError(f"{whose}{error}") from None
            self.request = replace(self.request, times=self.known[name].times)
        return self.known[name]


def _deferred(each: Mapping[str, Projection], pool: _Pooling, table: str) -> Table:
    return pool({name: x.deferred[table]() for name, x in each.items()})


def _models_table(solved: _Projections, level: float) -> pd.DataFrame:
    draws = solved.draws
    rows: list[dict[str, Any]] = []
    for name, weight in draws.weights.items():
        row = {"model": name, "weight": weight, "gain": np.nan, "failure": ""}
        try:
            projection, part = solved(name), draws.part(name)
        except InputError as error:  # only one with no weight can get this far and fail
            rows.append(row | {"failure": str(error)})
            continue
        gain = part.summarise("gain", _gains(projection), level)
        lived = projection.totals["baseline"]["life_years"][0]
        rows.append(row | {key: float(x) for key, x in gain.items()} | {"life_years": lived})
    rows += [{"model": name, "weight": 0.0, "failure": x} for name, x in draws.failures.items()]
    order = ["model", "weight", "gain", "gain_lower", "gain_upper", "life_years", "failure"]
    return Readable(pd.DataFrame(rows).filter(order))


def _split(each: Mapping[str, Projection], pool: _Pooling, total: Array) -> dict[str, Array]:
    parts = {}
    for name, projection in each.items():
        years = {key: totals["life_years"] for key, totals in projection.totals.items()}
        with np.errstate(invalid="ignore"):
            own = pool.draws.unpool(name, total, years["traditional"] - years["standardized"])
        unsplit = {"covariates": np.zeros_like(own), "frailty": own}
        parts[name] = unsplit if projection.split is None else projection.split(own)
    return pool(parts)


def project(
    solver: Solver, draws: MixedDraws, intervention: Intervention, request: Request
) -> Projection:
    """Project each candidate that has a weight, at the same times, and pool them."""
    solved = _Projections(solver, draws, intervention, request)
    weighted = {name: solved(name) for name, weight in draws.weights.items() if weight}
    leading, endless = next(iter(weighted.values())), _endless(weighted, draws.weights)
    pool = _Pooling(draws, endless)
    cautions = once_each(x for own in weighted.values() for x in own.cautions)
    if endless:
        message = (
            f"Life expectancy is infinite under {listing(endless)}, with "
            f"{sum(draws.weights[name] for name in endless):.0%} of the weight. The estimates "
            "leave them out, and the intervals do not. Give a horizon."
        )
        cautions.append(ForecastWarning(message))

    def pooled(part: str) -> Any:
        return pool({name: getattr(x, part) for name, x in weighted.items()})

    share, share_note = _model_share(weighted)
    notes = once_each(x for own in weighted.values() for x in own.notes)
    return Projection(
        leading.start,
        leading.times,
        curves=pooled("curves"),
        totals=pooled("totals"),
        tables=pooled("tables"),
        labels=leading.labels,
        own_baselines=pooled("own_baselines"),
        notes=[*draws.notes, *share_note, *notes],
        cautions=cautions,
        deferred={x: functools.partial(_deferred, weighted, pool, x) for x in leading.deferred},
        split=functools.partial(_split, weighted, pool),
        models=functools.partial(_models_table, solved),
        model_share=share,
        step=next((x.step for x in weighted.values() if x.step), None),
    )


def simulate(
    simulator: Callable[[Draws], pd.DataFrame], draws: MixedDraws, rng: np.random.Generator
) -> pd.DataFrame:
    """People at the average's centre: each, or each cluster, follows one candidate at its own."""
    tables = {name: simulator(part) for name, part in draws.parts().items()}
    people = pd.concat(tables, names=["model", "row"])
    # A column of the simulation's own gets an underscore if a covariate has taken its name.
    covariates = getattr(draws.likelihood, "columns", ())
    sharing = [f"{x}_" if x in covariates else x for x in ("cluster", "id")]
    unit = next((people[x] for x in sharing if x in people), people.index.get_level_values("row"))
    codes, units = pd.factorize(unit)
    chosen = rng.choice(list(tables), len(units), p=[draws.weights[name] for name in tables])
    kept = np.flatnonzero(people.index.get_level_values("model") == chosen[codes])
    in_order = kept[np.argsort(people.index.get_level_values("row")[kept], kind="stable")]
    return with_everyones_frailty(people.iloc[in_order].reset_index(drop=True))


def with_everyones_frailty(people: pd.DataFrame) -> pd.DataFrame:
    """Simulated people, of whom those from a candidate without frailty have a frailty of 1."""
    return people.fillna({"frailty": WITHOUT_FRAILTY["frailty"]})
