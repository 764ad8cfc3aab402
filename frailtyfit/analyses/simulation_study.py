"""Fits and forecasts repeated over cohorts simulated from a known truth."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd

from frailtyfit.analyses.true_values import true_values
from frailtyfit.core import display
from frailtyfit.core.errors import InputError, number, unknown, whole
from frailtyfit.inference.draws import Draws, Source, draws_of
from frailtyfit.inference.estimate import Estimate, checked_level
from frailtyfit.inference.fitting import fit
from frailtyfit.inference.parallel import Batch, replications, run
from frailtyfit.inference.refitting import converged, make_data
from frailtyfit.likelihoods.survival.joint_replicate import simulated_roles
from frailtyfit.likelihoods.survival.membership import member_law
from frailtyfit.populations.average import Average
from frailtyfit.populations.joint import JointFrailty
from frailtyfit.populations.model import Model, required_model
from frailtyfit.populations.structure import Structure
from frailtyfit.populations.survival import SurvivalModel
from frailtyfit.projection.assessment import assess, simulate
from frailtyfit.projection.interventions import InterventionLike
from frailtyfit.projection.survival.profiles import Target

DataMaker = Callable[[pd.DataFrame], object] | Mapping[str, Any] | None
WEIGHT = "frailtyfit: weight"


@dataclass(frozen=True)
class _SimulatedCohort:
    """One simulated cohort, fitted and forecast."""

    truth: Source
    model: Model
    n: int
    data: DataMaker
    simulation: Mapping[str, Any]
    intervention: InterventionLike
    forecast: Mapping[str, Any]
    level: float

    def _roles(self, table: pd.DataFrame) -> dict[str, Any]:
        """What `simulate` called its columns."""
        model = self.model._example() if isinstance(self.model, Average) else self.model
        if isinstance(model, JointFrailty):
            fitted = self.truth.data.columns if isinstance(self.truth, Estimate) else {}
            unit = self.simulation.get("time_unit")
            return simulated_roles(table) | {"strata": fitted.get("strata"), "time_unit": unit}
        if not isinstance(model, SurvivalModel):
            own = {x: x for x in ("id", "time", "state") if x in table}
            exact = {"exact": self.simulation["exact"]} if "exact" in self.simulation else {}
            factors = getattr(model, "factors", None)
            return own | exact | ({"factors": list(factors)} if factors else {})
        true_model = self.truth.model if isinstance(self.truth, Estimate) else self.truth
        begins = Structure(cast(SurvivalModel, true_model)).begins
        used = {"entry": "entry" in self.simulation or begins > 0}
        paired = (law := member_law(true_model)) is not None and law._usual_size > 1
        used |= {"cluster": "cluster_size" in self.simulation or paired}
        used |= {"cause": Structure(model).competing, "time": True, "event": True}
        roles: dict[str, Any] = {x: f"{x}_" if f"{x}_" in table else x for x in used if used[x]}
        if np.ndim(self.simulation.get("cluster_size", 1)):
            inner = "subcluster_" if "subcluster_" in table else "subcluster"
            nested = member_law(model) is not None  # any other model is of the outer clusters
            roles["cluster"] = [roles["cluster"], inner] if nested else roles["cluster"]
        if used["entry"] and used["cluster"]:  # `simulate` keeps clusters that all lived to enter
            roles["truncation"] = "cluster"
        strata = self.truth.data.columns.get("strata") if isinstance(self.truth, Estimate) else None
        return roles | {"strata": strata, "time_unit": self.simulation.get("time_unit")}

    def __call__(self, _: int, rng: np.random.Generator) -> pd.DataFrame:
        options = {
            name: x(rng, self.n) if name in ("entry", "censor") and callable(x) else x
            for name, x in self.simulation.items()
        }
        seeds = rng.integers(2**63, size=2).tolist()
        table = simulate(self.truth, self.n, seed=seeds[0], **options)
        data = make_data(self.model, self._roles(table) if self.data is None else self.data, table)
        result = converged(fit(self.model, data))
        rows = result._parameters(level=self.level)[["estimate", "se", "lower", "upper"]]
        if isinstance(self.truth, Estimate):
            known = self.truth.params.to_dict() if self.truth.model == result.model else {}
        else:
            known = true_values(self.truth, result.model)
        rows = rows.assign(truth=[known.get(name, math.nan) for name in rows.index])
        if self.intervention is not None:
            settings = {"seed": seeds[1], **self.forecast, "level": self.level}
            own = assess(result, self.intervention, **settings).summary().loc["standardized"]
            ends = [own.get(f"gain_{end}", math.nan) for end in ("lower", "upper")]
            rows.loc["gain"] = [own["gain"], math.nan, *ends, math.nan]
        return rows.rename_axis("quantity")


class Study:
    """The result of `simulation_study`.

    Attributes:
        replicates: A row for each replicate and quantity, with its `estimate`, `se`, `lower`,
            `upper` and `truth`.
        failures: The `cause` of each replicate that failed or did not converge.
        warnings: Everything that was warned of.
        seed: The seed, which was drawn at random if none was given.
    """

    def __init__(self, batch: Batch, known: Mapping[str, float], trial: _SimulatedCohort) -> None:
        self.failures, self.seed, self._trial = batch.failures, batch.seed, trial
        self.warnings, self._count = tuple(map(str, batch.cautions)), len(batch.results)
        if not batch.results:
            raise InputError(f"No replicate could be fitted. {batch.failures['cause'].iloc[0]}")
        table = pd.concat(batch.results, names=["replicate"]).reset_index()
        for name, value in known.items():
            if not (table["quantity"] == name).any():
                raise unknown("estimated quantity", name, table["quantity"].unique())
            table.loc[table["quantity"] == name, "truth"] = value
        self.replicates = table

    def summary(self) -> pd.DataFrame:
        """Score the estimates against the truth.

        `bias`, `rmse` and `coverage` each have a Monte Carlo standard error (Morris, White and
        Crowther, 2019). `sd` is the spread of the estimates, which `mean_se` should match. A
        missing interval counts as a miss, and a failed replicate is left out.

        Returns:
            A row for each parameter, and for the standardized `gain`. It has the `truth`, the
            `mean` estimate, the measures above with their `_mcse`, and the number of `replicates`.
        """
        rows = {}
        for name, own in self.replicates.groupby("quantity", sort=False):
            truth, root = own["truth"], math.sqrt(len(own))
            error = own["estimate"] - truth
            rmse = math.sqrt((error**2).mean())
            covered = (own["lower"] <= truth) & (truth <= own["upper"])
            coverage = covered.mean() if truth.notna().all() else math.nan
            rows[name] = {
                "truth": truth.iloc[0],
                "mean": own["estimate"].mean(),
                "bias": error.mean(),
                "bias_mcse": error.std() / root,
                "sd": own["estimate"].std(),
                "mean_se": own["se"].mean(),
                "rmse": rmse,
                "rmse_mcse": (error**2).std() / (2 * rmse * root) if rmse else 0.0,
                "coverage": coverage,
                "coverage_mcse": math.sqrt(coverage * (1 - coverage)) / root,
                "replicates": len(own),
            }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("quantity")

    def _heading(self) -> list[str]:
        trial = self._trial
        return [
            f"Simulation study: {trial.model!r}",
            f"{self._count:,} cohorts of {trial.n:,} fitted, {len(self.failures):,} failed, "
            f"{100 * trial.level:g}% intervals, seed {self.seed}",
        ]

    def __repr__(self) -> str:
        return display.text(self._heading(), self.summary(), self.warnings)

    def _repr_html_(self) -> str:
        return display.html(self._heading(), self.summary(), self.warnings)


def _same_people(draws: Draws, options: Mapping[str, Any]) -> dict[str, Any]:
    """Options of `assess` that aim every forecast at the people who are simulated."""
    shared = {x: options[x] for x in ("target", "stratum", "start_age", "shares") if x in options}
    clock = {"time_unit": options.get("time_unit")}
    if isinstance(draws.model, SurvivalModel | JointFrailty) and draws.likelihood is not None:
        people = Target(draws, options.get("target"))
        shared = {
            "target": people.table.assign(**{WEIGHT: people.weights}),
            "target_weights": WEIGHT,
        }
    return shared | clock


def simulation_study(
    truth: Source,
    model: Model,
    n: int,
    *,
    replicates: int = 1000,
    intervention: InterventionLike = None,
    forecast: Mapping[str, Any] | None = None,
    data: DataMaker = None,
    true_values: Mapping[str, float] | None = None,
    level: float = 0.95,
    seed: int | None = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Study:
    """Simulate cohorts from a known truth, fit a model to each, and score it against the truth.

    Args:
        truth: A model with every parameter fixed, or a result whose estimates stand for one. List a
            mixture's components from the lowest risk to the highest, as a fit reports them.
        model: The model to fit to each cohort, which need not be the true one.
        n: How many people each cohort has.
        replicates: How many cohorts to simulate.
        intervention: Also score its standardized gain. The cohorts themselves are untreated.
        forecast: Options of `assess` for that gain, such as ``{"horizon": 10}``.
        data: A function that turns a simulated table into data, or the keywords of their
            constructor. By default the columns are taken as `simulate` names them.
        true_values: The true value of any parameter that cannot be read from `truth` by name.
        level: The coverage of the intervals.
        seed: The seed of the random numbers. The default makes the result repeat exactly.
        n_jobs: Worker processes, or -1 for all cores. By default joblib's active setting.
        progress: Whether to show a bar on standard error; by default, only for slow work.
        **options: Those of `simulate`. `entry` and `censor` may be functions of ``(rng, n)``.

    Returns:
        A `Study`, whose `summary` has the bias, error and coverage of each estimate.

    Example:
        >>> import frailtyfit as ff
        >>> truth, model = ff.Frailty(ff.Weibull(0.1, 1.5)), ff.Frailty(ff.Weibull())
        >>> study = ff.simulation_study(truth, model, 1000, replicates=10, censor=8)
        >>> study.summary()[["truth", "mean"]].round(1)
                  truth  mean
        quantity
        rate        0.1   0.1
        shape       1.5   1.5
    """
    jobs, level = replications(replicates, 2), checked_level(level)
    centre = draws_of(truth, 0, np.random.default_rng(0)).in_unit(options.get("time_unit"))
    if unit := centre.time_unit:
        options["time_unit"] = unit  # so that each simulated cohort is on the truth's clock
    settings, known = _same_people(centre, options), {}
    if forecast and "target" in forecast:
        settings.pop("target_weights", None)
    settings |= forecast or {}
    if intervention is not None:
        central: dict[str, Any] = settings | {"draws": 0}
        exact = assess(truth, intervention, **central)
        known["gain"] = exact.summary().loc["standardized", "gain"]
    known |= {name: number(name, x) for name, x in (true_values or {}).items()}
    trial = _SimulatedCohort(
        truth, required_model(model), whole("n", n), data, options, intervention, settings, level
    )
    batch = run(trial, jobs, "replicates", seed=seed, n_jobs=n_jobs, progress=progress)
    return Study(batch, known, trial)
