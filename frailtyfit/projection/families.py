"""What each family of models brings to forecasts and simulations.

A family's solver is imported when it is first used, so that no forecast waits for another's.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd

from frailtyfit.inference.draws import Draws
from frailtyfit.populations.joint import JointFrailty
from frailtyfit.populations.model import Model, required_model
from frailtyfit.projection.interventions import Intervention
from frailtyfit.projection.request import Projection, Request


class Simulator(Protocol):
    """Simulates `n` people from draws that have a single row."""

    def __call__(
        self,
        draws: Draws,
        n: int | None,
        rng: np.random.Generator,
        intervention: Intervention | None,
        **options: Any,
    ) -> pd.DataFrame: ...


@dataclass(frozen=True)
class Family:
    """The solvers of one kind of model, with the options and the words that go with them.

    Attributes:
        project: The forecast for every row of the draws.
        options: The keyword arguments that `assess` takes for this family, beyond its own.
        simulate: A table of simulated people.
        simulate_options: The keyword arguments that `simulate` takes, beyond its own.
        end_option: Which of ``censor`` and ``horizon`` the simulator calls the end of follow-up.
        hidden: What makes the traditional assessment err among people with the same covariates.
        fitted: From a fit's draws and a level, the survival curve that it expects of its own data;
            None if no single curve describes them.
    """

    project: Callable[[Draws, Intervention, Request], Projection]
    options: Sequence[str]
    simulate: Simulator
    simulate_options: Sequence[str]
    end_option: str
    hidden: str
    fitted: Callable[[Draws, float], pd.DataFrame] | None = None


def _joint() -> Family:
    from frailtyfit.projection.survival.joint import forecast, simulation

    return Family(
        project=forecast.project,
        options=forecast.OPTIONS,
        simulate=simulation.simulate,
        simulate_options=simulation.OPTIONS,
        end_option="censor",
        hidden="hidden frailty",
    )


def _survival(model: Model) -> Family:
    if isinstance(model, JointFrailty):
        return _joint()
    from frailtyfit.projection.survival import fitted, forecast, general_population, simulation

    return Family(
        project=forecast.project,
        options=("initial_period", "target_weights", *general_population.OPTIONS),
        simulate=simulation.simulate,
        simulate_options=simulation.OPTIONS,
        end_option="censor",
        hidden="hidden frailty",
        fitted=fitted.observed_and_fitted,
    )


def _multistate(model: Model) -> Family:
    from frailtyfit.projection.multistate import fitted, forecast, simulation

    return Family(
        project=forecast.project,
        options=forecast.OPTIONS,
        simulate=simulation.simulate,
        simulate_options=simulation.OPTIONS,
        end_option="horizon",
        hidden="holding the mix of states as in the baseline",
        fitted=fitted.observed_and_fitted,
    )


def _dynamics(model: Model) -> Family:
    from frailtyfit.populations.dynamics import JumpDiffusion
    from frailtyfit.projection.dynamics import fitted, forecast, jump_diffusion, simulation

    hidden = "holding the spread of risk factors as in the baseline"
    if isinstance(model, JumpDiffusion):
        return Family(
            project=jump_diffusion.project,
            options=jump_diffusion.OPTIONS,
            simulate=jump_diffusion.simulate,
            simulate_options=simulation.VISIT_OPTIONS,
            end_option="horizon",
            hidden=hidden,
        )
    return Family(
        project=forecast.project,
        options=forecast.OPTIONS,
        simulate=simulation.simulate,
        simulate_options=simulation.OPTIONS,
        end_option="horizon",
        hidden=hidden,
        fitted=fitted.observed_and_fitted,
    )


_FAMILIES = {"survival": _survival, "multistate": _multistate, "dynamics": _dynamics}


def family_of(model: Model) -> Family:
    """The family that projects and simulates this model."""
    return _FAMILIES[required_model(model).family](model)
