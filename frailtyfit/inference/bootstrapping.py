"""The nonparametric bootstrap of clusters, or of people."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import ConvergenceWarning, InputError, listing, warn
from frailtyfit.inference.draws import Draws, quantiles
from frailtyfit.inference.estimate import Estimate, checked_level
from frailtyfit.inference.fit_result import Fit
from frailtyfit.inference.fitting import quiet_fit
from frailtyfit.inference.parallel import Batch, Failed, replications, run
from frailtyfit.inference.ratio_table import FittedCoefficients
from frailtyfit.inference.refitting import converged, required_fit
from frailtyfit.likelihoods.binding import bind
from frailtyfit.likelihoods.survival.cox import RATES, CoxLikelihood
from frailtyfit.likelihoods.survival.model_frame import THETA, CohortLikelihood

TOLERATED = 0.025  # with a larger share of failures, the missing ones could be a whole tail
Replicate = tuple[dict[str, Array], pd.Series]


def _footing(result: Fit) -> Any:
    """The data to resample, such that every replicate's parameters mean what the fit's do.

    Reported parameters are in the user's units, and the fitted model has its knots filled in.
    That leaves the formulas, whose levels and centres would otherwise be learnt again.
    """
    likelihood, data = result._likelihood, result.data
    if isinstance(likelihood, CohortLikelihood):
        if data.cluster is not None and data.columns["cluster"] in likelihood.columns:
            raise InputError(
                f"Resampling renumbers the clusters in {data.columns['cluster']!r}, which the "
                "formula also uses. Give the formula a copy of that column."
            )
        if data.cluster is not None and not data.cluster.any():
            raise InputError("There is only one cluster to resample. Leave out cluster=.")
        return data._changed(_designs=likelihood.designs)
    for formula, design in getattr(likelihood, "designs", {}).items():
        if any(isinstance(learnt, dict) and learnt for learnt in design._state.values()):
            raise InputError(
                f"The formula {formula!r} learns a centre, scale or knots from the data, which "
                "would differ in each resample. Write the numbers out, as in 'I(age - 60)'."
            )
    return data


def _banded(likelihood: CoxLikelihood, values: Mapping[str, Array], ends: Array) -> Array:
    """A Cox baseline as rates in the bands between `ends`, which are those of the original fit."""
    breslow: Any = likelihood.projected(values, exact=True)[0].terms[0].baseline
    return breslow._averaged(ends).rates.reshape(1, *likelihood.sets.copies, -1)


def _replicate(
    model: Any, data: Any, theta: Array, names: list[str], ends: Any, _: int, rng: Any
) -> Replicate:
    likelihood = bind(model, data._resample(rng))
    result = quiet_fit(likelihood)
    if not result.converged and len(theta) == len(likelihood.coordinates):
        result = quiet_fit(likelihood, [theta])
    if changed := sorted(set(names) ^ set(result.params.index)):
        raise Failed(f"The resample lacks a category that {listing(changed)} depends on.")
    values = likelihood.values(converged(result)._optimum.theta[None])
    if isinstance(likelihood, CoxLikelihood):
        values |= {RATES: _banded(likelihood, values, ends), THETA: theta[None]}
    determined = result.se.notna() | result.params.index.isin(result.at_boundary)
    return values, result.params.where(determined)


class Bootstrap(Estimate):
    """A fit with its resampled estimates, made by `bootstrap`.

    Pass it to `assess`, `predict`, `frailties` or `kendall_tau` for percentile intervals.

    Attributes:
        fit: The original fit.
        params: Its estimates.
        se: The standard deviations of the resampled estimates.
        cov: Their covariance matrix.
        replicates: A row of estimates for each resample; NaN where it left one undetermined.
        failures: The `cause` of each resample that failed or did not converge.
        seed: The seed, which was drawn at random if none was given.
    """

    def __init__(self, result: Fit, centre: Mapping[str, Array], batch: Batch) -> None:
        self.fit, self.params, self._likelihood = result, result.params, result._likelihood
        self.failures, self.seed, self._cautions = batch.failures, batch.seed, batch.cautions
        rows = [centre, *(values for values, _ in batch.results.values())]
        self._values = {name: np.concatenate([row[name] for row in rows]) for name in centre}
        table = pd.DataFrame({i: estimates for i, (_, estimates) in batch.results.items()})
        self.replicates = table.reindex(self.params.index).T.rename_axis("replicate")
        size = self.replicates.abs().max().replace(0, 1)  # a tiny rate's square would underflow
        self.se = ((self.replicates / size).std() * size).rename("se")
        self.cov = self.replicates.cov()

    def summary(self, *, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the estimates, with the bootstrap's standard errors and intervals.

        Args:
            level: The coverage of the intervals.

        Returns:
            A row for each parameter, with its `estimate`, `se`, percentile interval from `lower` to
            `upper`, and `bias`, which is the resamples' mean less the estimate.
        """
        tail = (1 - checked_level(level)) / 2
        lower, upper = quantiles(self.replicates.to_numpy(dtype=float), [tail, 1 - tail])
        table = pd.concat([self.params, self.se], axis=1)
        return table.assign(lower=lower, upper=upper, bias=self.replicates.mean() - self.params)

    def _fitted_coefficients(self) -> list[FittedCoefficients]:
        return [FittedCoefficients(self._likelihood, self.params, draws=self.replicates)]

    def _contents(self) -> tuple[dict[str, Any], dict[str, Array]]:
        raise InputError(
            "A bootstrap is not saved. Save its .fit, from which the same seed repeats it, or "
            "write .replicates.to_csv(path)."
        )

    def _draws(self, count: int | None, rng: np.random.Generator) -> Draws:
        size = 1 + len(self.replicates)
        cautions = tuple(self._cautions)
        everything = Draws(self.model, self._values, size, self._likelihood, cautions=cautions)
        return everything.rows(slice(None if count is None else count + 1))

    def _heading(self) -> list[str]:
        return [
            f"Bootstrap: {self.model!r}",
            f"{len(self.replicates):,} resamples fitted, {len(self.failures):,} failed, "
            f"percentile intervals, seed {self.seed}",
        ]


def bootstrap(
    fit: Fit,
    replicates: int = 1000,
    *,
    seed: int | None = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Bootstrap:
    """Fit the model again to resamples of the clusters, or without clusters of the people.

    Deaths by age are redrawn as Poisson counts. Knots, categories and the centres of transforms
    such as ``center(age)`` stay those of the original fit.

    Args:
        fit: A `Fit` that converged.
        replicates: How many resamples to fit.
        seed: The seed of the random numbers. The default makes the result repeat exactly.
        n_jobs: Worker processes, or -1 for all cores. By default joblib's active setting.
        progress: Whether to show a bar on standard error; by default, only for slow work.

    Returns:
        A `Bootstrap`, whose `summary` has percentile intervals. `assess` and `predict` take it in
        place of the fit.

    Example:
        >>> import frailtyfit as ff
        >>> cohort = ff.Cohort(ff.load_dataset("veteran"), time="time", event="status")
        >>> fit = ff.fit(ff.Frailty(ff.Weibull(), None, "karno"), cohort)
        >>> resampled = ff.bootstrap(fit, replicates=20)
        >>> resampled.replicates.shape
        (20, 3)
        >>> print(f"{resampled.se['karno']:.3f}")
        0.005
    """
    jobs, likelihood = replications(replicates, 2), required_fit(fit, "bootstrap")._likelihood
    if not fit.converged:
        raise InputError(
            f"The fit did not converge ({fit._optimum.problem}), so there is no estimate to "
            "bootstrap. Simplify the model, or use sample()."
        )
    theta, ends = fit._optimum.theta, None
    centre = likelihood.values(theta[None])
    if isinstance(likelihood, CoxLikelihood):
        ends = likelihood.sets.times[likelihood._band_ends()]
        centre[RATES] = _banded(likelihood, centre, ends)
    names = fit.params.index.tolist()
    task = functools.partial(_replicate, fit.model, _footing(fit), theta, names, ends)
    batch = run(task, jobs, "resamples", relay=False, seed=seed, n_jobs=n_jobs, progress=progress)
    if len(batch.results) < 2:
        raise InputError(f"Too few resamples could be fitted. {batch.failures['cause'].iloc[0]}")
    result = Bootstrap(fit, centre, batch)
    if len(batch.failures) > TOLERATED * len(jobs):
        caution = ConvergenceWarning(
            "The resamples that failed are likely to be the most extreme, so the intervals may be "
            "too narrow. Read .failures, and merge rare categories or simplify the model."
        )
        result._cautions = (*batch.cautions, caution)
        warn(caution)
    return result
