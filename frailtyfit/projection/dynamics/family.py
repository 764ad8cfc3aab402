"""Where `assess` and `simulate` enter this family of models."""

import dataclasses
import itertools
from typing import Any

import numpy as np
import pandas as pd

from frailtyfit.core.errors import InputError, unknown, warn
from frailtyfit.inference.draws import Draws
from frailtyfit.populations.dynamics import JumpDiffusion
from frailtyfit.projection.dynamics import (
    forecast,
    jump_diffusion,
    jump_diffusion_solvers,
    simulation,
)
from frailtyfit.projection.dynamics.starting import START_OPTIONS, starting
from frailtyfit.projection.interventions import Intervention, arms, as_intervention, effect_sizes
from frailtyfit.projection.request import Projection, Request


def project(draws: Draws, intervention: Intervention, request: Request) -> Projection:
    """The forecast for every row of the draws."""
    if request.stated.paths:
        raise InputError(
            "path= and SetCovariate are for covariates, and this model's risk factors follow their "
            "own dynamics. Steer them with FixFactor or ShiftFactor from ff.dynamics."
        )
    if isinstance(draws.model, JumpDiffusion):
        return jump_diffusion.project(draws.model, intervention, request)
    return forecast.project(draws, intervention, request)


def simulate(
    draws: Draws, n: int | None, rng: np.random.Generator, intervention: Any = None, **options: Any
) -> pd.DataFrame:
    """A row per person and visit: `id`, `time` (the age), the factors, `exit` and `event`.

    The options are those of `VisitDesign`, and `target`, `stratum` and `start_age` as in `assess`.
    """
    model, intervention = draws.model, as_intervention(intervention)
    if n is None:
        raise InputError("Give the number of people to simulate, as in simulate(model, 1000).")
    general = isinstance(model, JumpDiffusion)
    whom = [] if general else [options.pop(name, None) for name in ("target", *START_OPTIONS)]
    known = [field.name for field in dataclasses.fields(simulation.VisitDesign)]
    for name in options.keys() - set(known):
        raise unknown("option of simulate, for this model, called", name, known)
    study, frames = simulation.VisitDesign(**options), []
    if general:
        groups = arms(intervention, model.age)
        counts = rng.multinomial(n, [arm.share for arm in groups])
        for ratios, count in zip(
            jump_diffusion.arm_ratios(model, groups, effect_sizes(draws, groups)),
            counts,
            strict=True,
        ):
            frames += (
                [jump_diffusion_solvers.follow(model, ratios, study, count, rng)] if count else []
            )
    else:
        start = starting(draws, *whom)
        for caution in start.cautions:
            warn(caution)
        groups = arms(intervention, next(iter(start.systems.values())).start)
        sizes = effect_sizes(draws, groups)
        counts = rng.multinomial(n, np.outer(start.shares, [arm.share for arm in groups]).ravel())
        cells = itertools.product(start.systems.items(), groups)
        for ((name, system), arm), count in zip(cells, counts, strict=True):
            run = forecast.run_of(system, None, arm.effects, sizes)
            if count:
                frame = simulation.follow(run, study, count, rng)
                frames.append(
                    frame.assign(**{model.by: name[len(model.by) + 1 :]}) if name else frame
                )
    offsets, shuffled = np.cumsum([0, *counts[counts > 0]]), rng.permutation(n) + 1
    for frame, offset in zip(frames, offsets, strict=False):
        frame["id"] = shuffled[frame["id"] + offset]
    return pd.concat(frames).sort_values("id", kind="stable", ignore_index=True)


def life_table(forecast: Any, scenario: str = "baseline") -> pd.DataFrame:
    """One scenario of a `RiskDynamics` forecast as a life table, without its intervals.

    A row is an age. `deaths`, the deaths from each cause and `q` run to the next row's age, and
    `life_expectancy` to the forecast's horizon. The means and SDs are those of the survivors.
    """
    if not hasattr(forecast, "table"):
        raise InputError(f"life_table takes what assess() returns, not {type(forecast).__name__}.")

    def rows(name: str) -> pd.DataFrame:
        table = forecast.table(name)
        if scenario not in set(table["scenario"]):
            raise unknown("scenario", scenario, dict.fromkeys(table["scenario"]))
        return table[table["scenario"] == scenario].set_index("time").rename_axis("age")

    result = rows("life_table")[["survival", "deaths", "q", "life_expectancy"]].copy()
    for cause, part in rows("causes").groupby("cause", sort=False):
        result[f"deaths[{cause}]"] = part["deaths"].diff().shift(-1)
    for factor, part in rows("risk_factors").groupby("factor", sort=False):
        result[f"mean[{factor}]"], result[f"sd[{factor}]"] = part["mean"], part["sd"]
    return result
