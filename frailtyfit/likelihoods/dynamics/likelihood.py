"""A `RiskDynamics` model bound to a `Panel`.

Each person contributes their survival, later measurements and death, given that they were alive
at their first visit and what was measured there. The distribution at first visits is estimated
apart: it fills in first measurements that are missing, and starts the forecasts.
"""

import dataclasses
import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import linalg

from frailtyfit.core.arrays import Array, Namespace, Value
from frailtyfit.core.errors import (
    BoundaryWarning,
    DataWarning,
    IdentifiabilityWarning,
    InputError,
    listing,
    unknown,
)
from frailtyfit.core.newton import Evaluation
from frailtyfit.data.panel import Panel
from frailtyfit.likelihoods.base import VERSION, Likelihood
from frailtyfit.likelihoods.dynamics.entry import varies
from frailtyfit.likelihoods.dynamics.latent import CovarianceBlock
from frailtyfit.likelihoods.dynamics.parameterisation import ParameterBlock
from frailtyfit.likelihoods.dynamics.peak import peak
from frailtyfit.likelihoods.dynamics.quadratic_hazard import HazardBlock
from frailtyfit.likelihoods.dynamics.records import DECIMALS
from frailtyfit.likelihoods.dynamics.stratum import Stratum
from frailtyfit.populations.dynamics import RiskDynamics

MOST_STRATA = 50
FEW_DEATHS = 5  # per parameter of a hazard
FORGETFUL = 4.0  # a reversion rate, times the usual gap, that leaves under 2% of a deviation
OFF_STEP = 0.25  # how far, in steps, a gap may be from a whole number of them without a warning
WILD = 8.0  # no normal measurement lies this many standard deviations from the mean
DOMINANT = 0.25  # the share of a factor's variance that such measurements may supply


class DynamicsLikelihood(Likelihood):
    """The sum over `strata`, each with its own coordinates."""

    model: RiskDynamics
    symbolic = False

    def __init__(self, model: RiskDynamics, panel: Panel, version: int = VERSION) -> None:
        for factor in model.factors or ():
            if factor not in panel.factors:
                raise unknown("factor of the panel called", factor, panel.factors)
        entry = round(float(panel._age[panel._first()].mean()), DECIMALS)
        self.model = dataclasses.replace(
            model,
            factors=model.factors or panel.factors,
            causes=model._hazards(panel.causes),
            age=(round(entry) if entry >= 10 else round(entry, 2))
            if model.age is None
            else model.age,
        )
        self.data, codes, names = panel, np.zeros(panel.n, dtype=int), [""]
        if model.by is not None:
            codes, levels = panel._strata(model.by)
            if len(levels) > MOST_STRATA:
                raise InputError(
                    f"by={model.by!r} gives {len(levels):,} strata, each with a model of its own. "
                    f"Group its values into at most {MOST_STRATA}."
                )
            self.columns, names = (panel._column(model.by),), [f"{model.by}={x}" for x in levels]
        self.members = [np.flatnonzero(codes == code) for code in range(len(names))]
        ages = panel._age[panel._first()]
        alike = any(not varies(ages[people]) for people in self.members)
        if model.personal_levels and model.level_trend is None and alike:
            self.model = dataclasses.replace(self.model, level_trend=0)
        self.strata = [
            Stratum(self.model, panel._people(people), name, version)
            for people, name in zip(self.members, names, strict=True)
        ]
        self.coordinates = [c for stratum in self.strata for c in stratum.coordinates]
        self.links = {k: v for s in self.strata for b in s.blocks for k, v in b.links.items()}
        self._cuts = np.cumsum([len(stratum.coordinates) for stratum in self.strata])[:-1]
        timed = model.step is None or model.exact_deaths
        deaths = "exact deaths" if timed else f"deaths within steps of {model.step:g}"
        self.kind = f"panel of {', '.join(sorted(self.model.factors))} with {deaths}"

    def _split(self, theta: Array) -> Iterator[tuple[Stratum, Array]]:
        return zip(self.strata, np.split(np.asarray(theta), self._cuts, axis=-1), strict=True)

    def _blocks(self, theta: Array) -> Iterator[tuple[ParameterBlock, Array]]:
        return itertools.chain(*(stratum.split(piece) for stratum, piece in self._split(theta)))

    def starts(self) -> list[Array]:
        """All but the maximum itself."""
        return [self.relabel(self._peak)]

    @functools.cached_property
    def _peak(self) -> Array:
        return np.concatenate([peak(stratum) for stratum in self.strata])

    def evaluate(self, theta: Array, order: int = 2) -> Evaluation:
        if len(self.strata) == 1:
            return self.strata[0].evaluate(np.asarray(theta), order)
        values, gradients, hessians = zip(
            *(stratum.evaluate(piece, order) for stratum, piece in self._split(theta)), strict=True
        )
        hessian = linalg.block_diag(*hessians) if order > 1 else np.zeros((len(theta),) * 2)
        return Evaluation(float(sum(values)), np.concatenate(gradients), hessian)

    def pointwise(self, theta: Array) -> Array:
        values = np.empty(self.data.n)
        for people, (stratum, piece) in zip(self.members, self._split(theta), strict=True):
            values[people] = stratum.pointwise(piece)
        return values

    def scores(self, theta: Array) -> Array:
        steps = 1e-5 * np.eye(len(theta))
        return (
            np.transpose([self.pointwise(theta + h) - self.pointwise(theta - h) for h in steps])
            / 2e-5
        )

    def natural(self, xp: Namespace, theta: Sequence[Value]) -> dict[str, Value]:
        values: dict[str, Value] = {}
        for block, places in self._blocks(np.arange(len(self.coordinates))):
            values |= block.natural(xp, [theta[place] for place in places.tolist()])
        return values

    def relabel(self, theta: Array, pinned: Sequence[str] = ()) -> Array:
        return np.concatenate([block.relabel(piece) for block, piece in self._blocks(theta)], -1)

    def vanished(self, theta: Array) -> list[str]:
        hazards = [(x, piece) for x, piece in self._blocks(theta) if isinstance(x, HazardBlock)]
        floors = [x._name("floor") for x, piece in hazards if x.edge_rank(piece) is not None]
        return floors + self._absent(theta)

    def _absent(self, theta: Array) -> list[str]:
        """The variances of errors and levels that are estimated at 0."""
        blocks = [(x, piece) for x, piece in self._blocks(theta) if isinstance(x, CovarianceBlock)]
        return [name for block, piece in blocks for name in block.vanished(piece)]

    def cautions(self, theta: Array) -> list[Warning]:
        found: list[Warning] = [*self._uneven_gaps(), *self._wild_values()]
        remedy = "" if self.model.measurement_error else "measurement_error=True, or "
        for stratum, piece in self._split(theta):
            reversion = -np.linalg.eigvals(stratum.parts(piece).drift[:, 1:]).real.min()
            if self.model.step is None and reversion * stratum.scales.gap > FORGETFUL:
                found.append(
                    IdentifiabilityWarning(
                        "A factor, or a mix of them, forgets its value between visits"
                        f"{stratum.where}, so its transition and noise are barely told apart. "
                        f"Consider {remedy}the discrete form, with step=."
                    )
                )
            for block, deaths in zip(stratum.hazards, stratum.deaths, strict=True):
                size = len(block.coordinates)
                if block.estimated and block.rank > 0 and deaths < FEW_DEATHS * size:
                    found.append(
                        IdentifiabilityWarning(
                            f"The hazard of {block.cause!r}{stratum.where} has {size} parameters "
                            f"and only {deaths} deaths. Consider fewer factors, or a "
                            "QuadraticHazard with a lower rank= or curvature='diagonal'."
                        )
                    )
        ranks = {
            f"{part.stratum} {part.cause!r}".lstrip(): part.edge_rank(piece)
            for part, piece in self._blocks(theta)
            if isinstance(part, HazardBlock)
        }
        if edges := [f"{name} (rank {rank})" for name, rank in ranks.items() if rank is not None]:
            found.append(
                BoundaryWarning(
                    f"The likelihood is highest at a floor of 0 for {', '.join(edges)}. That is a "
                    "valid estimate, but it has no standard error: read its interval in "
                    "summary(). Where the rank is below the number of factors, many "
                    "profiles share the lowest risk, and the one nearest the mean is reported."
                )
            )
        if absent := self._absent(theta):
            found.append(
                BoundaryWarning(
                    f"The likelihood is highest where {listing(absent)} is 0. That is a valid "
                    "estimate, but it has no standard error: read its interval in summary()."
                )
            )
        return found

    def _wild_values(self) -> Iterator[Warning]:
        """The factors are modelled as normal, so a few extreme values can set their dynamics."""
        for stratum in self.strata:
            spans, scales = stratum.spans, stratum.scales
            for j, factor in enumerate(self.model.factors):
                scores = spans.before[:, j]
                wild = np.abs(scores) > WILD
                if (share := (scores[wild] ** 2).sum() / np.nansum(scores**2)) > DOMINANT:
                    worst = scales.mean[j] + scales.spread[j] * max(scores[wild], key=abs)
                    ids = dict.fromkeys(stratum.panel._ids[spans.person[wild]].tolist())
                    yield DataWarning(
                        f"{share:.0%} of the variance of {factor!r}{stratum.where} comes from "
                        f"extreme values such as {worst:g} (id {listing(ids, 5)}), which then "
                        "decide its dynamics and the forecasts. Empty the cells if they are "
                        "errors or codes for missing, or model the factor's logarithm."
                    )

    def _uneven_gaps(self) -> Iterator[Warning]:
        if (step := self.model.step) is None:
            return
        ids: list[str] = []
        for stratum in self.strata:
            spans = stratum.spans
            off = np.abs(spans.length / step - spans.steps(step)[0]).round(DECIMALS)
            uneven = ~spans.last & (off > OFF_STEP)
            ids += stratum.panel._ids[spans.person[uneven]].tolist()
        if ids:
            gaps = sum(int((~stratum.spans.last).sum()) for stratum in self.strata)
            yield DataWarning(
                f"{len(ids):,} of {gaps:,} gaps between visits are over a quarter of a step from a "
                f"whole number of steps of {step:g} (id {listing(dict.fromkeys(ids), 5)}), and the "
                "dynamics treat each as the nearest number, at least 1. Use a shorter step, or "
                "leave step out to fit in continuous time."
            )


def build(model: Any, data: Any, version: int) -> DynamicsLikelihood:
    """The likelihood of a model of this family."""
    if not isinstance(model, RiskDynamics):
        raise InputError(
            f"A {type(model).__name__} is projected and simulated, not fitted. To estimate "
            "dynamics from a panel, use RiskDynamics."
        )
    if not isinstance(data, Panel):
        raise InputError(
            f"RiskDynamics is fitted to a Panel, not to a {type(data).__name__}. Build one with "
            "Panel(table, id=..., time=..., exit=..., event=..., factors=[...])."
        )
    return DynamicsLikelihood(model, data, version)
