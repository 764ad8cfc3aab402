"""Forecasts repeated over assumptions, and over simulated cohorts."""

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from frailtyfit.core import display
from frailtyfit.core.errors import InputError, number, unknown, whole
from frailtyfit.data.dates import unit_name
from frailtyfit.data.life_table import LifeTable
from frailtyfit.hazards.base import Law
from frailtyfit.hazards.laws import Gamma
from frailtyfit.inference.draws import draws_of
from frailtyfit.inference.estimate import Estimate, checked_level
from frailtyfit.inference.fitting import fit, quiet_fit
from frailtyfit.inference.parallel import Batch, replications, run
from frailtyfit.inference.refitting import (
    converged,
    make_data,
    required_fit,
    required_model,
    riskless,
)
from frailtyfit.likelihoods.base import bind
from frailtyfit.populations.structure import Structure
from frailtyfit.populations.survival import Frailty, Mixture, SurvivalModel
from frailtyfit.populations.table_frailty import TableHazard, table_model
from frailtyfit.projection.assessment import assess, simulate
from frailtyfit.projection.survival.profiles import Target
from frailtyfit.projection.truths import true_values

VARIANCES = (0.0, 0.1, 0.25, 0.5, 1.0, 2.0)
WEIGHT = "frailtyfit: weight"


def _listed(value: Any) -> list[Any]:
    return list(value) if np.iterable(value) and not isinstance(value, str) else [value]


def _at_variance(law: Any, variance: float | None) -> Any:
    return replace(law, variance=variance) if hasattr(law, "variance") else law


def _laws(own: Law | None, laws: Any, variances: Any, refit: bool) -> Iterator[Law | None]:
    """Every law to try: each as given, or at each variance if it leaves its variance open."""
    if laws is None:
        laws = (
            [_at_variance(own, None)]
            if hasattr(own, "variance")
            else [own, Gamma()]
            if own
            else [Gamma()]
        )
    if variances is None:
        variances = (None, *VARIANCES) if refit else VARIANCES
    variances = [x if x is None else number("A variance", x, 0) for x in _listed(variances)]
    if not variances or not _listed(laws):
        raise InputError("Give at least one variance and one law, or leave them out.")
    for law in _listed(laws):
        law = law() if isinstance(law, type) and issubclass(law, Law) else law
        if law is not None and not isinstance(law, Law):
            raise InputError(f"Expected a frailty law such as Gamma(), or None, not {law!r}.")
        if getattr(law, "variance", 0) is None:
            yield from (_at_variance(law, x) for x in variances)
        else:
            yield law


def _with_law(model: Any, law: Law | None) -> SurvivalModel:
    """The model with this law, which in a mixture acts within each group that is at risk."""
    if getattr(law, "variance", None) == 0:
        law = None  # which leaves no other parameter of the law undetermined
    if isinstance(model, Frailty):
        return replace(model, law=law)
    parts = [part if riskless(part) else replace(part, law=law) for part in model._groups()]
    return replace(model, components=parts)


def _table_of(source: Any) -> tuple[LifeTable, float | None]:
    if isinstance(source, LifeTable):
        return source, None
    if isinstance(source, Frailty):
        hazard = Structure(source).terms[0].baseline
        if isinstance(hazard, TableHazard) and source == table_model(
            hazard.table, source.law, age=hazard.age
        ):
            return hazard.table, hazard.age
    raise InputError(
        "sensitivity holds the data fixed while the frailty changes, so it needs a Fit, a "
        "LifeTable or the result of table_model(). To vary another model, call assess() on each."
    )


def _variant(
    model: Any, data: Any, intervention: Any, options: Mapping[str, Any], law: Any, _: Any
) -> pd.DataFrame:
    found = {}
    if isinstance(data, LifeTable):
        source: Any = table_model(data, law, age=model)
    else:
        source = converged(quiet_fit(bind(_with_law(model, law), data)))
        found = {"log_likelihood": source.log_likelihood, "aic": source.aic}
        if "variance" in source.params and getattr(law, "variance", 0) is None:
            found["variance"] = source.params["variance"]
    return assess(source, intervention, **options).summary().reset_index().assign(**found)


def sensitivity(
    source: Any,
    intervention: Any = None,
    *,
    variances: Sequence[float | None] | None = None,
    laws: Sequence[Law | None] | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> pd.DataFrame:
    """How a forecast moves with the assumed amount and law of frailty.

    The other parameters of a `Fit` are estimated again under each assumption. A `LifeTable`, or
    the result of `table_model`, keeps the table's mortality under each.

    Args:
        variances: By default 0, 0.1, 0.25, 0.5, 1 and 2, and for a fit also None, which is
            estimated.
        laws: By default the source's own, or gamma. One that leaves its variance open is tried at
            each of `variances`, and any other once. In a `Mixture` it acts within the groups.
        **options: Those of `assess`.

    Returns:
        A row for each `law`, `variance` and `scenario`, with the columns of `Forecast.summary`. A
        fit adds whether the variance was `estimated`, `log_likelihood` and `aic`. An assumption
        that could not be fitted or projected has one row, with its cause in `failure`.
    """
    if refit := isinstance(source, Estimate):
        model, data = required_fit(source, "sensitivity").model, source.data
        if not isinstance(model, Frailty | Mixture):
            raise InputError(
                f"{type(model).__name__} has no frailty law to vary. Fit it with other fixed "
                "values, and call assess() on each fit."
            )
        own = next((part.law for part in model._groups() if part.law), None)
    else:
        (data, model), own = _table_of(source), getattr(source, "law", None)
    tried = list(dict.fromkeys(_laws(own, laws, variances, refit)))
    task = functools.partial(_variant, model, data, intervention, options)
    names = list(map(repr, tried))
    batch = run(task, tried, "assumptions", names=names, n_jobs=n_jobs, progress=progress)
    frames = []
    for i, law in enumerate(tried):
        variance = 0.0 if law is None else getattr(law, "variance", math.nan)
        row = {"law": repr(_at_variance(law, None)).removesuffix("()")}
        row |= {"variance": math.nan if variance is None else variance}  # type: ignore[dict-item]
        first = row | ({"estimated": variance is None} if refit else {})
        frame = batch.results.get(i, pd.DataFrame({"scenario": [""]}))
        frame = frame.assign(**{key: x for key, x in first.items() if key not in frame})
        frames.append(frame.assign(failure=batch.failures["cause"].get(i, "")))
    table = pd.concat(frames, ignore_index=True)
    order = ["law", "variance", "estimated", "log_likelihood", "aic", "scenario"]
    middle = [name for name in table if name not in (*order, "failure")]
    table = table[[*(name for name in order if name in table), *middle, "failure"]]
    result = display.Readable(table)
    own_unit = "years" if isinstance(data, LifeTable) else data.time_unit
    result.attrs["time_unit"] = own_unit or unit_name(options.get("time_unit"))
    return result


@dataclass(frozen=True)
class _Trial:
    """One simulated cohort, fitted and forecast."""

    truth: Any
    model: Any
    n: int
    data: Any
    simulation: Mapping[str, Any]
    intervention: Any
    forecast: Mapping[str, Any]
    level: float

    def _roles(self, table: pd.DataFrame) -> dict[str, Any]:
        """What `simulate` called its columns."""
        if self.model.family != "survival":
            own = {x: x for x in ("id", "time", "state") if x in table}
            exact = {"exact": self.simulation["exact"]} if "exact" in self.simulation else {}
            factors = getattr(self.model, "factors", None)
            return own | exact | ({"factors": list(factors)} if factors else {})
        begins = Structure(getattr(self.truth, "model", self.truth)).begins
        used = {"entry": "entry" in self.simulation or begins > 0}
        used |= {"cluster": "cluster_size" in self.simulation}
        used |= {"cause": Structure(self.model).competing, "time": True, "event": True}
        roles = {x: f"{x}_" if f"{x}_" in table else x for x in used if used[x]}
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
        rows = result.summary(level=self.level)[["estimate", "se", "lower", "upper"]]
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

    def __init__(self, batch: Batch, known: Mapping[str, float], trial: _Trial) -> None:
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
        """A row for each parameter, and for the standardized `gain`.

        `bias`, `rmse` and `coverage` each have a Monte Carlo standard error (Morris, White and
        Crowther, 2019). `sd` is the spread of the estimates, which `mean_se` should match. A
        missing interval counts as a miss, and a failed replicate is left out.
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


def _same_people(truth: Any, options: Mapping[str, Any]) -> dict[str, Any]:
    """Options of `assess` that aim every forecast at the people who are simulated."""
    shared = {x: options[x] for x in ("target", "stratum", "start_age", "shares") if x in options}
    clock = {"time_unit": options.get("time_unit")}
    draws = draws_of(truth, 0, np.random.default_rng(0))
    if isinstance(draws.model, SurvivalModel) and draws.likelihood is not None:
        people = Target(draws, options.get("target"))
        shared = {
            "target": people.table.assign(**{WEIGHT: people.weights}),
            "target_weights": WEIGHT,
        }
    return shared | clock


def simulation_study(
    truth: Any,
    model: Any,
    n: int,
    *,
    replicates: int = 1000,
    intervention: Any = None,
    forecast: Mapping[str, Any] | None = None,
    data: Any = None,
    true_values: Mapping[str, float] | None = None,
    level: float = 0.95,
    seed: int | None = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Study:
    """Simulate cohorts of `n` from `truth`, fit `model` to each, and score it against the truth.

    Args:
        truth: A model with every parameter fixed, or a result whose estimates stand for one. List
            a mixture's components from the lowest risk to the highest, as a fit reports them.
        intervention: Also score its standardized gain. The cohorts themselves are untreated.
        forecast: Options of `assess` for that gain, such as ``{"horizon": 10}``.
        data: A function that turns a simulated table into data, or the keywords of their
            constructor. By default the columns are taken as `simulate` names them.
        true_values: The true value of any parameter that cannot be read from `truth` by name.
        **options: Those of `simulate`. `entry` and `censor` may be functions of ``(rng, n)``.
    """
    jobs, level = replications(replicates, 2), checked_level(level)
    if (
        unit := draws_of(truth, 0, np.random.default_rng(0))
        .in_unit(options.get("time_unit"))
        .time_unit
    ):
        options["time_unit"] = unit  # so that each simulated cohort is on the truth's clock
    settings, known = _same_people(truth, options), {}
    if forecast and "target" in forecast:
        settings.pop("target_weights", None)
    settings |= forecast or {}
    if intervention is not None:
        central: dict[str, Any] = settings | {"draws": 0}
        exact = assess(truth, intervention, **central)
        known["gain"] = exact.summary().loc["standardized", "gain"]
    known |= {name: number(name, x) for name, x in (true_values or {}).items()}
    trial = _Trial(
        truth, required_model(model), whole("n", n), data, options, intervention, settings, level
    )
    batch = run(trial, jobs, "replicates", seed=seed, n_jobs=n_jobs, progress=progress)
    return Study(batch, known, trial)
