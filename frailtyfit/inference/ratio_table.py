"""The table of hazard ratios, or of time ratios, for any kind of result."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape

import numpy as np
import pandas as pd
from scipy import special

from frailtyfit.core.display import Readable
from frailtyfit.core.errors import InputError
from frailtyfit.inference.draws import quantiles
from frailtyfit.inference.ratio_terms import LogRatio, RatioTerms, ratio_terms
from frailtyfit.likelihoods.base import Likelihood

COLUMNS = ["ratio", "lower", "upper", "p_value"]
REFUSALS = {
    "hazard": "With aft=True the coefficients are logs of time ratios, not of hazard ratios. Use "
    "time_ratios(), or fit the model without aft=True.",
    "time": "Time ratios need a model with aft=True. Use hazard_ratios() for this one.",
}
NO_RATIOS = (
    "The coefficients of this model are not logs of hazard ratios or time ratios: an annual "
    "model's are log odds ratios, and RiskDynamics has a quadratic hazard. See summary()."
)
FROM_DRAWS = "p_value is twice the share of the draws on the less likely side of 1."


@dataclass(frozen=True)
class FittedCoefficients:
    """What one model's result knows of its parameters: their `cov`, or else some `draws`.

    Attributes:
        estimates: None for a posterior, whose centre is the median of the draws.
        weight: Its part in an average.
    """

    likelihood: Likelihood
    estimates: pd.Series | None
    cov: pd.DataFrame | None = None
    draws: pd.DataFrame | None = None
    weight: float = 1.0

    @property
    def names(self) -> set[str]:
        return set(self.draws if self.cov is None else self.cov)  # type: ignore[arg-type]

    def drawn(self, log: LogRatio) -> pd.Series:
        """The draws of a sum of coefficients, less those that left it undetermined."""
        return log.known + self.draws[log.names].sum(axis=1, skipna=False).dropna()  # type: ignore[index]

    def estimate(self, log: LogRatio) -> float:
        return log.known + self.estimates[log.names].sum()  # type: ignore[index]

    def moments(self, log: LogRatio) -> tuple[float, float]:
        """The estimate and variance of that sum."""
        if self.cov is None or self.estimates is None:
            return self.drawn(log).mean(), self.drawn(log).var()
        return self.estimate(log), self.cov.loc[log.names, log.names].to_numpy().sum()


class RatioTable(Readable):
    """A table that prints under its ``attrs["heading"]``, and over its ``attrs["notes"]``."""

    def __repr__(self) -> str:
        body = super().__repr__() if len(self) else "(none estimated)"
        notes = [textwrap.fill(note, 100) for note in self.attrs.get("notes", ())]
        return "\n".join([self.attrs.get("heading", ""), body, *notes])

    def _repr_html_(self) -> str:
        heading, *notes = (
            f"<p>{escape(x)}</p>"
            for x in (self.attrs.get("heading", ""), *self.attrs.get("notes", ()))
        )
        return f"<div>{heading}{self.to_html()}{''.join(notes)}</div>"


def _by_draws(own: FittedCoefficients, log: LogRatio, level: float) -> list[float]:
    """The log of a ratio and of its limits, and its p-value."""
    drawn, tail = own.drawn(log).to_numpy(float), (1 - level) / 2
    if not len(drawn):
        return [own.estimate(log), np.nan, np.nan, np.nan]
    median, lower, upper = map(float, quantiles(drawn, [0.5, tail, 1 - tail]))
    beyond = (1 + min(np.sum(drawn <= 0), np.sum(drawn >= 0))) / (1 + len(drawn))
    centre = median if own.estimates is None else own.estimate(log)
    return [centre, lower, upper, min(2 * beyond, 1)]


def _by_wald(each: Sequence[tuple[FittedCoefficients, LogRatio]], level: float) -> list[float]:
    """The same from a normal law. An average's variance includes its candidates' differences."""
    means, variances = np.transpose([own.moments(log) for own, log in each])
    weights = [own.weight for own, _ in each]
    mean = np.average(means, weights=weights)
    error = np.sqrt(np.average(variances + (means - mean) ** 2, weights=weights))
    reach = special.ndtri((1 + level) / 2) * error
    with np.errstate(divide="ignore", invalid="ignore"):
        return [mean, mean - reach, mean + reach, 2 * special.ndtr(-abs(mean) / error)]


def kind_of_ratio(models: Sequence[FittedCoefficients]) -> str | None:
    """Whether a result has "hazard" ratios, only "time" ratios, or neither."""
    kinds = {ratio_terms(own.likelihood).kind for own in models}
    return next((kind for kind in ("hazard", "time") if kind in kinds), None)


def _notes(each: Sequence[tuple[FittedCoefficients, RatioTerms]], shown: int) -> list[str]:
    notes = list(dict.fromkeys(note for _, terms in each for note in terms.notes))
    if (held := sum(own.weight for own, _ in each)) < 1 - 1e-9:
        notes.append(f"Only candidates with {held:.0%} of the weight have ratios of this kind.")
    if len({label for _, terms in each for label in terms.sums}) > shown:
        notes.append("Terms that are fixed, or that some candidates lack, are left out.")
    return notes


def ratio_table(
    models: Sequence[FittedCoefficients], kind: str, level: float, converged: bool | None
) -> pd.DataFrame:
    """The ratios of a `kind` that all of these models estimate."""
    each = [(own, ratio_terms(own.likelihood)) for own in models]
    if not (each := [(own, terms) for own, terms in each if terms.kind == kind]):
        raise InputError(NO_RATIOS if kind_of_ratio(models) is None else REFUSALS[kind])
    sampled, rows = len(each) == 1 and each[0][0].cov is None, {}
    for label in each[0][1].sums:
        sums = [(own, terms.log_ratio(label)) for own, terms in each]
        if all(log.names and own.names.issuperset(log.names) for own, log in sums):
            rows[label] = _by_draws(*sums[0], level) if sampled else _by_wald(sums, level)
    values = np.reshape(list(rows.values()), (-1, len(COLUMNS)))
    with np.errstate(over="ignore"):
        values[:, :3] = np.exp(values[:, :3])
    table = RatioTable(values, pd.Index(list(rows), name="term", dtype=object), COLUMNS)
    state = " (NOT CONVERGED)" if converged is False else ""
    table.attrs = {
        "kind": kind,
        "heading": f"{kind.capitalize()} ratios, with {100 * level:g}% intervals{state}",
        "notes": _notes(each, len(rows)) + [FROM_DRAWS] * sampled,
    }
    return table
