"""The result of sampling."""

import functools
import pickle
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from frailtyfit.core.arrays import Array
from frailtyfit.core.digits import head_count
from frailtyfit.core.display import Readable
from frailtyfit.core.errors import (
    DataWarning,
    ForecastWarning,
    InputError,
    SamplingWarning,
    listing,
    warn,
    whole,
)
from frailtyfit.core.prior import Prior
from frailtyfit.core.progress import with_progress
from frailtyfit.inference import arviz_groups, compatibility
from frailtyfit.inference.convergence import diagnose, doubts, doubts_of_variables, verdict
from frailtyfit.inference.draws import Draws, quantiles
from frailtyfit.inference.estimate import Estimate, checked_level
from frailtyfit.inference.graph import build, prior_draws
from frailtyfit.inference.priors import Priors
from frailtyfit.likelihoods.base import Likelihood

MAX_PARETO_K = 0.7  # Vehtari et al. (2024)
CONSTANT = 1e-9  # a parameter whose draws span less than this share of their size was held fixed
LOO_UNITS = 1000  # smoothed at once
MAX_POINTWISE = 50_000_000  # draws x units held in memory
UNCLUSTERED = (
    "The model has no frailty, so this posterior treats the rows of a cluster as independent, and "
    "may be too narrow. Add a law such as Gamma(), or use fit(), whose errors are cluster-robust."
)
FAR_FROM_DATA = (
    "These draws explain the data far worse than a crude guess does. Check that they are of this "
    "model, in the data's units of time and of covariates, and at covariates of 0 rather than at "
    "their means. fit() shows the values to expect."
)


def _under(prefix: str, arrays: Mapping[str, Array]) -> dict[str, Array]:
    return {x.removeprefix(prefix): array for x, array in arrays.items() if x.startswith(prefix)}


def _spread(table: pd.DataFrame, level: float) -> pd.DataFrame:
    tail = (1 - checked_level(level)) / 2
    ends = quantiles(table.to_numpy(), [0.5, tail, 1 - tail])
    return pd.DataFrame(ends, ["median", "lower", "upper"], table.columns).T


def _extreme(names: Sequence[str]) -> Iterator[Warning]:
    if names:
        yield DataWarning(
            f"Draws of {listing(names)} are too extreme to be written as numbers, because they "
            "refer to covariates of 0, far from the data. To read them, centre covariates, as in "
            "'I(year - 2000)'."
        )


def loo_summary(units: pd.DataFrame) -> pd.Series:
    """The result of `Posterior.loo`, from that of each unit."""
    repeats, total = units["repeats"], units["elpd"] @ units["repeats"]
    unreliable = int(((units["pareto_k"] > MAX_PARETO_K) & (repeats > 0)).sum())
    if unreliable:
        warn(
            SamplingWarning(
                f"LOO is unreliable for {unreliable} of {len(units):,} units, each of which "
                "moves the posterior a lot."
            )
        )
    error = np.sqrt(repeats @ (units["elpd"] - total / repeats.sum()) ** 2)
    return pd.Series(
        {
            "elpd": total,
            "se": error,
            "parameters": units["fitted"] @ repeats - total,
            "unreliable": unreliable,
        }
    )


class Posterior(Estimate):
    """Draws from a posterior distribution, as `sample` and `from_draws` return them.

    Pass it to `assess` or `predict` for credible intervals. `idata` holds the draws for ArviZ.

    Attributes:
        params: Posterior means, in the data's units.
        se: Posterior standard deviations.
        priors: A row for each prior, saying what it is on.
        converged: Whether R-hat, effective sample sizes and divergences all passed. For draws of
            your own it is None if nothing failed but there were no chains to compare.
        seed: The seed, which was drawn at random if none was given; None for draws of your own.

    Example:
        >>> import frailtyfit as ff
        >>> cohort = ff.Cohort(ff.load_dataset("veteran"), time="time", event="status")
        >>> posterior = ff.sample(ff.Frailty(ff.Exponential()), cohort, seed=1, progress=False)
        >>> posterior.converged
        True
        >>> posterior.draws().shape
        (4000, 1)
        >>> print(f"{posterior.params['rate']:.3f} deaths a day")
        0.008 deaths a day
    """

    def __init__(
        self,
        likelihood: Likelihood,
        theta: Array,
        statistics: Mapping[str, Array],
        priors: pd.DataFrame,
        run: Mapping[str, Any],
        given: Mapping[str, Any] | None,
        diagnostics: Mapping[str, Sequence[float]] | None = None,
    ) -> None:
        # Beside the sampler's own, `statistics` may hold each "hyperparameter/x" and "log_prior/x".
        self._likelihood, self._theta, self._statistics = likelihood, theta, dict(statistics)
        self.priors, self._run, self._given, self.seed = priors, dict(run), given, run["seed"]
        self._flat = theta.reshape(-1, theta.shape[-1])
        self._table = table = pd.DataFrame(likelihood.reported(self._flat)).rename_axis(
            columns="parameter"
        )
        size = table.abs().max().replace(0, 1)  # a rate may be so small that its square underflows
        with np.errstate(all="ignore"):
            self.params = table.mean().rename("estimate")
            self.se = ((table / size).std() * size).rename("se")
        centre = np.median(self._flat, axis=0)
        overflowed = list(
            dict.fromkeys([*likelihood.beyond_range(centre), *size.index[np.isinf(size)]])
        )
        self.se[overflowed] = np.nan
        # The user's own model may hold a parameter fixed, which leaves nothing to diagnose.
        self._outside = bool(run.get("outside"))
        fixed = self._outside & (np.ptp((table / size).to_numpy(), axis=0) < CONSTANT)
        fixed &= ~self.params.index.isin(overflowed)
        if diagnostics is None:
            diagnostics = self._convergence(table / size, overflowed, fixed)
        self._diagnostics = pd.DataFrame(diagnostics, self.params.index, dtype=float)
        self._cautions = ()
        if not run["prior_only"]:
            judged = self._diagnostics[~fixed]
            if hierarchical := bool(_under("hyperparameter/", statistics)):
                judged = pd.concat([judged, self.hyperparameters()[judged.columns]])
            self._cautions = (
                *doubts(judged, statistics.get("diverging"), hierarchical or self._outside),
                *doubts_of_variables(run.get("unmixed", {})),
            )
        self.converged: bool | None = not self._cautions
        if self.converged and self._outside and len(theta) == 1:
            self.converged = None
        if not run["prior_only"]:
            self._cautions = (*self._cautions, *likelihood.cautions(centre), *_extreme(overflowed))
            if likelihood.clustered:
                self._cautions = (*self._cautions, DataWarning(UNCLUSTERED))
            if run.get("far_from_data"):
                self._cautions = (*self._cautions, DataWarning(FAR_FROM_DATA))

    def _convergence(
        self, scaled: pd.DataFrame, overflowed: Sequence[str], fixed: Array
    ) -> dict[str, Any]:
        """R-hat and effective sample sizes. A parameter that overflows is judged by its axis."""
        axes = {axis.name: i for i, axis in enumerate(self._likelihood.coordinates)}
        for name in overflowed:
            scaled[name] = self._flat[:, axes.get(name, 0)]  # the last share has none of its own
        return diagnose(scaled.to_numpy().reshape(*self._theta.shape[:2], -1), fixed)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the libraries' objects, which are large, may not pickle, and can be rebuilt."""
        rebuilt = ("idata", "pymc_model", "_pointwise")
        state = {name: value for name, value in vars(self).items() if name not in rebuilt}
        try:
            pickle.dumps(self._given)
        except (pickle.PicklingError, AttributeError, TypeError):
            state["_given"] = None  # as in a saved file
        return state

    def summary(self, *, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the posterior of each parameter, with the sampler's diagnostics.

        Args:
            level: The coverage of the intervals.

        Returns:
            A row for each parameter, with its mean `estimate`, standard deviation `se`, `median`,
            equal-tailed interval from `lower` to `upper`, `r_hat`, `ess_bulk` and `ess_tail`.
        """
        spread = _spread(self._table, level)
        return Readable(pd.concat([self.params, self.se, spread, self._diagnostics], axis=1))

    def hyperparameters(self, *, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the random arguments of hierarchical priors. Their draws are in `idata`.

        Args:
            level: The coverage of the intervals.

        Returns:
            A row for each hyperparameter, if there are any, with the columns of `summary`.
        """
        columns = {
            name + (str(list(entry)) if entry else ""): draws[:, :, *entry].ravel()
            for name, draws in _under("hyperparameter/", self._statistics).items()
            for entry in np.ndindex(draws.shape[2:])
        }
        if not columns:
            return self.summary(level=level).iloc[:0].rename_axis("hyperparameter")
        table = pd.DataFrame(columns).rename_axis(columns="hyperparameter")
        moments = pd.DataFrame({"estimate": table.mean(), "se": table.std()})
        checks = diagnose(table.to_numpy().reshape(*self._theta.shape[:2], -1))
        parts = [moments, _spread(table, level), pd.DataFrame(checks, table.columns)]
        return Readable(pd.concat(parts, axis=1))

    @functools.cached_property
    def _pointwise(self) -> Array | None:
        """Chains x draws x units, for one repeat of each unit; None if that would be too large."""
        if len(self._flat) * len(self._likelihood.pointwise(self._flat[0])) > MAX_POINTWISE:
            return None
        by_draw = [self._likelihood.pointwise(x) for x in with_progress(self._flat, "draws")]
        return np.reshape(by_draw, (*self._theta.shape[:2], -1))

    @functools.cached_property
    def idata(self) -> Any:
        """The draws as ArviZ's own object, with the data, sampler statistics and log densities.

        The log-likelihood is by cluster where there are clusters, and is left out if it would
        hold over 50 million numbers. For prior and predictive groups, see `to_idata`.
        """
        return compatibility.inference_data(self._groups())

    def to_idata(
        self,
        *,
        prior: bool = False,
        predictive: bool = False,
        draws: int = 400,
        seed: int | None = 0,
    ) -> Any:
        """Make a new `idata`, with the groups that take time to simulate.

        Args:
            prior: Add draws from the priors.
            predictive: Add the cohort simulated again from the posterior, and from any `prior`.
            draws: About how many cohorts to simulate, from draws spread evenly over the chains.
            seed: The seed of the random numbers. The default makes the result repeat exactly.

        Returns:
            ArviZ's own object, which is an InferenceData or a DataTree according to its version.
        """
        rng, (chains, length) = np.random.default_rng(seed), self._theta.shape[:2]
        count = min(-(-whole("draws", draws) // chains), length)
        groups, kept = self._groups(), np.arange(count) * length // count
        sources = {"prior" if self._run["prior_only"] else "posterior": self._theta}
        if prior and "prior" not in sources:
            theta, hyperparameters = prior_draws(self._priors(), (chains, length), rng)
            flat = self._likelihood.relabel(
                theta.reshape(self._flat.shape), list(self._given or ())
            )
            sources["prior"] = flat.reshape(theta.shape)
            groups["prior"] = self._named(self._likelihood.reported(flat)) | hyperparameters
        replicates = {
            f"{name}_predictive": arviz_groups.replicated_data(self._likelihood, x[:, kept], rng)
            for name, x in (sources.items() if predictive else ())
        }
        return compatibility.inference_data(groups | replicates, dict.fromkeys(replicates, kept))

    def _named(self, draws: Mapping[str, Array]) -> dict[str, Array]:
        names = compatibility.Names(self._table)
        return {names[x]: np.array(draws[x]).reshape(self._theta.shape[:2]) for x in self._table}

    def _groups(self) -> dict[str, dict[str, Array]]:
        draws = self._named(self._table) | _under("hyperparameter/", self._statistics)
        observed = {"observed_data": arviz_groups.observed_data(self.data)}
        if self._run["prior_only"]:
            return {"prior": draws} | observed
        log_prior = _under("log_prior/", self._statistics)
        if self._given is not None:
            names = compatibility.Names(self._table)
            log_prior = arviz_groups.log_priors(self._priors(), self._theta, draws, names)
        statistics = {name: x for name, x in self._statistics.items() if "/" not in name}
        groups = {"posterior": draws, "sample_stats": statistics, "log_prior": log_prior} | observed
        pointwise, repeats = self._pointwise, self._likelihood.repeats
        if pointwise is not None and repeats is not None:
            people = (repeats % 1 == 0).all() and repeats.sum() * len(self._flat) <= MAX_POINTWISE
            pointwise = (
                np.repeat(pointwise, repeats.astype(int), axis=-1)
                if people
                else pointwise * repeats
            )
        if pointwise is not None:
            groups["log_likelihood"] = {"observed": pointwise}
        return {name: arrays for name, arrays in groups.items() if arrays}

    def _priors(self) -> Priors:
        if self._outside:
            raise InputError(
                "These draws came from your own model, which alone knows their priors. For draws "
                "from those, pass pm.sample_prior_predictive() to from_draws()."
            )
        if self._given is None:
            raise InputError(
                "A prior given as a PyMC object was not saved. Pass it to pymc_model()."
            )
        return Priors(self._likelihood, self._given)

    @functools.cached_property
    def pymc_model(self) -> Any:
        """The PyMC model that was sampled."""
        return build(self._priors(), data=not self._run["prior_only"]).model

    @functools.cached_property
    def _left_out(self) -> pd.DataFrame:
        """By unit: `elpd` when left out, the `fitted` log density, `pareto_k` and `repeats`."""
        if self._run["prior_only"] or (pointwise := self._pointwise) is None:
            raise InputError(
                f"LOO needs a posterior with at most {MAX_POINTWISE:,} draws x units. For a "
                "cohort that large, compare maximum-likelihood fits by AIC."
            )
        # Importance sampling is exact, and Pareto smoothing undefined, where nothing varies.
        varies = np.ptp(pointwise, axis=(0, 1)) > 1e-12
        elpd, k = pointwise[0, 0].copy(), np.zeros(len(varies))
        efficiency = np.fmin(self._diagnostics["ess_bulk"].mean() / len(self._flat), 1)
        batches = np.array_split(np.flatnonzero(varies), varies.sum() // LOO_UNITS + 1)
        for units in with_progress(batches, "groups of units left out"):
            elpd[units], k[units] = compatibility.leave_one_out(pointwise[..., units], efficiency)
        fitted = special.logsumexp(pointwise, axis=(0, 1)) - np.log(len(self._flat))
        repeats = 1.0 if self._likelihood.repeats is None else self._likelihood.repeats
        return pd.DataFrame({"elpd": elpd, "fitted": fitted, "pareto_k": k, "repeats": repeats})

    def loo(self) -> pd.Series:
        """Estimate predictive accuracy by leave-one-out cross-validation.

        Whole clusters are left out where there are clusters.

        Returns:
            A Series with `elpd` (higher is better), its `se`, the effective number of `parameters`,
            and how many units are `unreliable`, with a Pareto k above 0.7.
        """
        return loo_summary(self._left_out)

    def _draws(self, count: int | None, rng: np.random.Generator) -> Draws:
        total = len(self._flat)
        rows = (
            np.arange(total)
            if count is None or count >= total
            else np.arange(count) * total // max(count, 1)
        )
        theta = np.vstack([np.median(self._flat, axis=0), self._flat[rows]])
        values = dict(self._likelihood.values(theta, rng))
        # Worked out again among other rows, a draw can differ from `idata`'s in its last digit.
        for name, column in self._table.items():
            values[str(name)] = np.append(values[str(name)][0], column.to_numpy()[rows])
        cautions = tuple(self._cautions)
        if self._run["prior_only"]:
            cautions = (ForecastWarning("This rests on the priors alone, and not on the data."),)
        return Draws(self.model, values, len(theta), self._likelihood, True, cautions)

    def _contents(self) -> tuple[dict[str, Any], dict[str, Array]]:
        given = None
        if self._given is not None and all(isinstance(x, Prior) for x in self._given.values()):
            given = {
                name: f"{prior.family}({', '.join(map(repr, prior.arguments.values()))})"
                for name, prior in self._given.items()
            }
        own = {
            "kind": "Posterior",
            "run": self._run,
            "priors": self.priors.to_dict("split"),
            "given": given,
            "diagnostics": self._diagnostics.to_dict("list"),
        }
        statistics = {f"statistics/{name}": x for name, x in self._statistics.items()}
        return own, {"theta": self._theta} | statistics

    def _provenance(self) -> str:
        chains, draws = self._theta.shape[:2]
        if not self._outside:
            return f"{chains} chains of {draws:,} draws, seed {self.seed}"
        return f"{f'{chains} chains of ' * (chains > 1)}{draws:,} draws from your own sampler"

    def _verdict(self) -> str:
        text = verdict(self.converged, self._diagnostics, self._statistics.get("diverging"))
        return text + " Your own variables' chains disagree." * bool(self._run.get("unmixed"))

    def _heading(self) -> list[str]:
        kind = "Prior" if self._run["prior_only"] else "Posterior"
        hyperparameters = self.hyperparameters().head(30)
        return [
            f"{kind}: {self.model!r}",
            f"n = {head_count(self.n)}, events = {head_count(self.events)}, {self._provenance()}",
            *([self._verdict()] if self._outside and kind == "Posterior" else []),
            "Priors:",
            *(
                f"  {name}: {row['prior']} on {row['on']}"
                for name, row in self.priors.head(30).iterrows()
            ),
            *(
                [f"  and {len(self.priors) - 30} more: see .priors"]
                if len(self.priors) > 30
                else []
            ),
            *(["Hyperparameters, with 95% intervals:"] if len(hyperparameters) else []),
            *(
                f"  {name}: {row['estimate']:.4g} ({row['lower']:.4g} to {row['upper']:.4g})"
                for name, row in hyperparameters.iterrows()
            ),
        ]
