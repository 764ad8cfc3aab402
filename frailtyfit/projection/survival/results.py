"""From the raw results of following scenarios to the curves, totals and tables of a forecast."""

import functools
from collections.abc import Sequence

import numpy as np

from frailtyfit.core.arrays import Array
from frailtyfit.hazards.base import NO_FRAILTY
from frailtyfit.inference.draws import recentred
from frailtyfit.projection.limits import NEAR_ZERO, limit_at_zero
from frailtyfit.projection.request import Projection, Table
from frailtyfit.projection.survival.lifetimes import Results
from frailtyfit.projection.survival.scenarios import Scenarios, TargetPopulation
from frailtyfit.projection.valuation import Outcome

SCENARIOS = ("baseline", "standardized", "traditional", "simple")


def _with_limit(values: Array) -> Array:
    """Results at `_probed` times, as those at the times asked for."""
    return np.concatenate([limit_at_zero(values)[..., None], values[..., 2:]], axis=-1)


def _probed(times: Array) -> Array:
    return np.concatenate([NEAR_ZERO, times[1:]])


def _hazards_at_zero(subject: TargetPopulation, results: Results) -> Results:
    """Each scenario's flows, with their limits at time 0."""
    flows = {}
    for name, state in Scenarios(subject).at(np.array(NEAR_ZERO)).items():
        limit, flows[name, "flows"] = (
            limit_at_zero(state.flows),
            results[name, "flows"].copy(),
        )
        first = flows[name, "flows"][..., 0]
        first[...] = np.where((limit == 0) | np.isinf(limit), limit, first)
    return flows


def _mix_of(subject: TargetPopulation, times: Array) -> Table:
    groups, table = subject.structure.groups, {}
    frail = any(group.law is not NO_FRAILTY for group in groups)
    for name, state in Scenarios(subject).at(times if times[0] else _probed(times), frail).items():
        for j, group in enumerate(groups):
            share = state.shares[:, j]
            columns = {"share": share, "hazard": state.flows[:, j].sum(axis=1) / share}
            if frail:
                mean, square = (state.moments[:, j, k] / share for k in (0, 1))
                columns |= {"mean_frailty": mean, "frailty_variance": (square - mean**2).clip(0)}
            table[name, group.label] = {
                k: x if times[0] else _with_limit(x) for k, x in columns.items()
            }
    return table


def _risk_mix(centre: TargetPopulation, everyone: TargetPopulation | None, times: Array) -> Table:
    with np.errstate(all="ignore"):
        table = _mix_of(centre, times)
        for key, columns in ({} if everyone is None else _mix_of(everyone, times)).items():
            table[key] = {name: recentred(table[key][name], x) for name, x in columns.items()}
            table[key]["share"] = table[key]["share"].clip(max=1)
    return table


def assemble(
    centre: TargetPopulation,
    everyone: TargetPopulation | None,
    results: Results,
    times: Array,
    outcomes: Sequence[Outcome],
) -> Projection:
    hazards = {
        name: results[name, "flows"].sum(axis=(1, 2)) for name in (*SCENARIOS, "simple baseline")
    }
    # The ratios of hazards have finite limits at time 0 even where the hazards do not.
    results = results | ({} if times[0] else _hazards_at_zero(everyone or centre, results))

    def totals(name: str) -> dict[str, Array]:
        values = {outcome.name: results[name, f"outcome {outcome.name}"] for outcome in outcomes}
        return {"life_years": results[name, "life_years"], **values}

    simple = {"survival": np.exp(results["simple baseline", "log_survival"])}
    projection = Projection(
        centre.start,
        times,
        deferred={"risk_mix": functools.partial(_risk_mix, centre, everyone, times)},
        labels={"risk_mix": "group"},
        own_baselines={"simple": simple | totals("simple baseline")},
    )
    causes = centre.structure.labels
    for name in SCENARIOS:
        flows, untreated = (
            results[name, "flows"],
            "simple baseline" if name == "simple" else "baseline",
        )
        projection.add(
            name,
            totals(name),
            survival=np.exp(results[name, "log_survival"]),
            hazard=flows.sum(axis=(1, 2)),
            hazard_ratio=hazards[name] / hazards[untreated],
            remaining_life=results[name, "remaining_life"],
        )
        if len(causes) > 1 and name != "simple":
            hazard, deaths = flows.sum(axis=1).mT, results[name, "deaths"].clip(max=1).mT
            projection.add_table("causes", "cause", name, causes, hazard=hazard, deaths=deaths)
    return projection
