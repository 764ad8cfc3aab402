"""The result of fitting or sampling an `Average`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from frailtyfit.core.arrays import Array
from frailtyfit.core.description import describe
from frailtyfit.core.digits import head_count
from frailtyfit.core.display import Readable, interval
from frailtyfit.core.errors import IdentifiabilityWarning, InputError, listing, warn
from frailtyfit.core.progress import counting_steps
from frailtyfit.hazards.nested.law import Nested
from frailtyfit.inference.draws import ONE_MODEL
from frailtyfit.inference.estimate import Estimate, checked_level
from frailtyfit.inference.fit_result import Fit
from frailtyfit.inference.mixed_draws import MixedDraws, apportion
from frailtyfit.inference.ratio_table import FittedCoefficients
from frailtyfit.likelihoods.base import Likelihood
from frailtyfit.populations.average import Average

AVERAGE_DRAWS = 2000
MOST = 0.5  # a doubt about some candidates is passed on if they hold this share of the weight
NEARLY_ALL = 0.99
MINOR = 0.25  # a candidate with less weight adds so few draws that coarser profiles serve for them


class AverageFit(Estimate):
    """Fitted candidates and their weights, as `fit` and `sample` return them for an `Average`.

    Its estimates are weighted means of the candidates', and its intervals pool their draws.

    Attributes:
        weights: Each fitted candidate's weight, heaviest first. They sum to 1.
        fits: Each of them as a `Fit`. After `sample`, those with a weight are each a `Posterior`.
        failures: Why each other candidate could not be fitted.
        variances: The range of frailty variances that was assumed, because the data cannot separate
            frailty from the baseline's shape; None if they can.
        params: The weighted mean of each coefficient that all weighted candidates have.
        se: Their standard errors, which include the differences between candidates.
        log_likelihood: The weighted mean of the candidates' maxima.
        converged: Whether every candidate with a weight converged.

    Example:
        >>> import frailtyfit as ff
        >>> cohort = ff.Cohort(ff.load_dataset("veteran"), time="time", event="status")
        >>> candidates = {"level": ff.Frailty(ff.Exponential()), "free": ff.Frailty(ff.Weibull())}
        >>> average = ff.fit(ff.Average(candidates, weights="aic"), cohort)
        >>> average.weights.round(2).to_dict()
        {'free': 0.89, 'level': 0.11}
        >>> average.best.params.round(2).to_dict()
        {'rate': 0.02, 'shape': 0.85}
    """

    def __init__(
        self,
        model: Average,
        fits: Mapping[str, Estimate],
        criteria: pd.DataFrame,
        failures: Mapping[str, str],
        variances: Sequence[float] | None,
        cautions: Sequence[Warning],
    ) -> None:
        self._model, self.failures, self._cautions = model, dict(failures), tuple(cautions)
        self.variances = None if variances is None else tuple(variances)
        ranked = criteria.sort_values(["weight", "aic"], ascending=[False, True], kind="stable")
        self._criteria = ranked.rename_axis("model")
        self.weights = self._criteria["weight"]
        self.fits = {name: fits[name] for name in self.weights.index}
        self.converged = all(result.converged for result in self._weighted.values())
        self.log_likelihood = float(self.weights @ self._criteria["log_likelihood"])
        self.params, self.se = self._coefficients()

    @property
    def _weighted(self) -> dict[str, Estimate]:
        return {name: result for name, result in self.fits.items() if self.weights[name]}

    def _coefficients(self) -> tuple[pd.Series, pd.Series]:
        """Means, and standard errors by Burnham and Anderson's (2004) formula."""
        results = self._weighted
        first, *others = map(_coefficient_meanings, results.values())
        shared = [
            name
            for name in self.best.params.index
            if name in first and all(other.get(name) == first[name] for other in others)
        ]
        estimates, errors = (
            pd.DataFrame({name: getattr(x, column)[shared] for name, x in results.items()})
            for column in ("params", "se")
        )
        weights = self.weights[list(results)]
        mean = estimates @ weights
        variance = (errors**2 + estimates.sub(mean, axis=0) ** 2) @ weights
        return mean.rename("estimate"), np.sqrt(variance).rename("se")

    @property
    def best(self) -> Estimate:
        """The candidate with the most weight."""
        return next(iter(self.fits.values()))

    @property
    def model(self) -> Average:
        """The `Average` that was fitted."""
        return self._model

    @property
    def data(self) -> Any:
        """The data, less any rows that were dropped on request."""
        return self.best.data

    @property
    def _likelihood(self) -> Likelihood:  # type: ignore[override]
        raise InputError(ONE_MODEL)

    def summary(self, *, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the candidates, heaviest first. Those that failed come last.

        Args:
            level: It changes nothing, since the table has no intervals.

        Returns:
            A row for each candidate, with its `weight`, its number of `parameters`, the maximum
            `log_likelihood`, `aic`, `delta_aic`, any frailty `variance`, and the cause of any
            `failure`.
        """
        table = self._criteria.assign(
            delta_aic=self._criteria["aic"] - self._criteria["aic"].min(),
            variance=[_variance(result) for result in self.fits.values()],
        )
        table = table.reindex([*self.fits, *self.failures]).fillna({"weight": 0.0})
        table["failure"] = [self.failures.get(name, "") for name in table.index]
        return Readable(table)

    def _parameters(self, level: float = 0.95, **_: Any) -> pd.DataFrame:
        reach = special.ndtri((1 + checked_level(level)) / 2) * self.se
        ends = {"lower": self.params - reach, "upper": self.params + reach, "interval": "wald"}
        return pd.concat([self.params, self.se], axis=1).assign(**ends)

    def _fitted_coefficients(self) -> list[FittedCoefficients]:
        return [
            replace(own, weight=self.weights[name])
            for name, result in self._weighted.items()
            for own in result._fitted_coefficients()
        ]

    def draws(self, count: int | None = None, *, seed: int | None = 0) -> pd.DataFrame:
        """Draw candidates in proportion to their weights, each with a draw of its parameters.

        Args:
            count: How many to draw; by default 2,000.
            seed: The seed of the random numbers. The default makes the result repeat exactly.

        Returns:
            A row for each `draw`, with the `model` that it is from and the parameters which that
            one has.
        """
        mixed = self._draws(count, np.random.default_rng(seed))
        for caution in mixed.cautions:
            warn(caution)
        frames = [
            pd.DataFrame(
                {"model": name} | {x: part.values[x][1:] for x in self.fits[name].params.index},
                index=mixed._rows_of(name) - 1,
            )
            for name, part in mixed.parts().items()
        ]
        return pd.concat(frames).sort_index().rename_axis("draw")

    @counting_steps("drawing parameters")
    def _draws(self, count: int | None, rng: np.random.Generator) -> MixedDraws:
        counts = apportion(self.weights.to_numpy(), AVERAGE_DRAWS if count is None else count)
        members = {}
        for (name, result), wanted in zip(self.fits.items(), counts.tolist(), strict=True):
            if isinstance(result, Fit) and self.weights[name] < MINOR:
                rows = result._draws(wanted, rng, coarse=True)
            else:
                rows = result._draws(wanted, rng)
            if wanted and rows.size - 1 < wanted:  # a posterior with too few gives each again
                rows = rows.rows(np.append(0, 1 + np.arange(wanted) % (rows.size - 1)))
            members[name] = rows
        values, leading = MixedDraws.layout(members, rng), next(iter(members.values()))
        doubts = shared_doubts({name: x.cautions for name, x in members.items()}, self.weights)
        own = [x for x in self._cautions if isinstance(x, IdentifiabilityWarning)]
        return MixedDraws(
            self.model,
            values,
            1 + int(counts.sum()),
            leading.likelihood,
            leading.posterior,
            tuple({str(x): x for x in (*own, *doubts)}.values()),
            members=members,
            weights=self.weights.to_dict(),
            failures=self.failures,
            notes=(self._tally(), *self._only_shared_frailty()),
        )

    def _only_shared_frailty(self) -> list[str]:
        """A note, if the default candidates were fitted to clusters of different people."""
        cohort = self.data
        if self.model.candidates is not None or cohort._personal:
            return []
        return [
            f"Only the frailty shared within each {cohort.columns['cluster']!r} is allowed for. "
            "Differences among its members would lower the gain."
        ]

    def _tally(self) -> str:
        failed = f", {len(self.failures)} failed" if self.failures else ""
        tried = len(self.fits) + len(self.failures)
        return f"Candidate models: {tried} tried{failed}, {len(self._weighted)} with a weight."

    def _heading(self) -> list[str]:
        return [
            f"Model average: {self.model!r}",
            f"n = {head_count(self.n)}, events = {head_count(self.events)}. {self._tally()}",
            *(
                f"Coefficient of {name}: {interval(x['estimate'], x['lower'], x['upper'])}"
                for name, x in self._parameters().iterrows()
            ),
            *(f"{name} failed: {cause}" for name, cause in self.failures.items()),
        ]

    def _shown(self) -> tuple[Sequence[str], pd.DataFrame, Sequence[str]]:
        table = self.summary().drop(index=list(self.failures), columns="failure")
        return self._heading(), table, self.warnings

    @property
    def _likelihoods(self) -> list[Likelihood]:
        return [result._likelihood for result in self.fits.values()]

    def _contents(self) -> tuple[dict[str, Any], dict[str, Array]]:
        members, arrays = {}, dict[str, Array]()
        for i, (name, result) in enumerate(self.fits.items()):
            members[name], own = result._stored()
            arrays |= {f"{i}/{key}": array for key, array in own.items()}
        entries = {
            "kind": "Average",
            "members": members,
            "criteria": self._criteria.to_dict("list"),
            "failures": self.failures,
            "variances": describe(self.variances),
        }
        return entries, arrays


def unseparated(variances: Sequence[float] | None) -> list[Warning]:
    """The warning that the frailty variance was assumed to lie in this range, if it was."""
    if variances is None:
        return []
    low, high = variances
    assumed = f"assumes a variance of {low:g}, and its intervals take that as known"
    if low < high:
        assumed = (
            f"spans variances from {low:g} to {high:g}, and a gain's interval may owe much of its "
            "width to that assumption"
        )
    message = (
        "These data cannot separate frailty from the shape of the baseline, which takes clusters "
        f"or strong covariates. So the average {assumed}. To state another range, use "
        "Average(variances=)."
    )
    return [IdentifiabilityWarning(message)]


def shared_doubts(cautions: Mapping[str, Sequence[Warning]], weights: pd.Series) -> list[Warning]:
    """The candidates' warnings that hold for the average as a whole, each once.

    A doubt about what the data determine is the average's only if most of its weight shares it.
    Any other is passed on from every candidate that has a weight. If only some of them give a
    warning, it names them.
    """
    givers: dict[tuple[type[Warning], str], list[str]] = {}
    for name, own in cautions.items():
        for caution in own if weights[name] else ():
            givers.setdefault((type(caution), str(caution)), []).append(name)
    doubts = []
    for (kind, text), names in givers.items():
        held = weights[names].sum()
        whose = f"For {listing(names, 3)}, with {held:.0%} of the weight: "
        if held > MOST or not issubclass(kind, IdentifiabilityWarning):
            doubts.append(kind(text if held > NEARLY_ALL else whose + text))
    return doubts


def _coefficient_meanings(result: Estimate) -> dict[str, object]:
    """Each estimated coefficient, with what must agree for two candidates' to be averaged."""
    structure = getattr(result._likelihood, "structure", None)
    meanings = {} if structure is None else structure.coefficient_meanings
    return {name: x for name, x in meanings.items() if name in result.params.index}


def _variance(result: Estimate) -> float:
    """A candidate's frailty variance, whether fixed or estimated; NaN if its law has none."""
    if not hasattr(result.model, "law"):
        return np.nan
    if result.model.law is None:
        return 0.0
    if isinstance(law := result.model.law, Nested):
        return law._whole_variance(law._fixed() | result.params.to_dict())
    return float(result.params.get("variance", result.model.law._fixed().get("variance", np.nan)))
