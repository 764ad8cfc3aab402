"""The frailty law against wider ones, and no frailty against some."""

from dataclasses import replace

import numpy as np

from frailtyfit.core.arrays import NUMPY, Array
from frailtyfit.core.errors import InputError
from frailtyfit.hazards.base import Law
from frailtyfit.hazards.discrete import Discrete
from frailtyfit.hazards.flexible import Cox
from frailtyfit.hazards.laws import Gamma, InverseGaussian, PowerVariance
from frailtyfit.inference.checking.departures import Departed, event_counts
from frailtyfit.inference.checking.own_frailty import own_frailty_test
from frailtyfit.inference.checking.ratios import (
    LEVEL,
    PULL,
    Peak,
    Ratio,
    Unfinished,
    Untestable,
    climb,
    rise,
)
from frailtyfit.inference.refitting import riskless
from frailtyfit.likelihoods.base import Likelihood
from frailtyfit.likelihoods.survival import build
from frailtyfit.likelihoods.survival.cox import CoxLikelihood
from frailtyfit.likelihoods.survival.model_frame import CohortLikelihood
from frailtyfit.likelihoods.survival.parametric import ParametricLikelihood
from frailtyfit.populations.structure import tagged
from frailtyfit.populations.survival import Frailty, Mixture, SurvivalModel, map_baselines

FEWEST_EVENTS = 10
MOST_POINTS = 4  # a law on more points than this is not given another
MOST_FOR_POWER = 60  # events in a cluster. The power-variance formulas cost their square.
SMALL_VARIANCE = -2.5  # the log of the variance that a search leaves no frailty from


def _rival_laws(law: Law | None, largest: float) -> list[Law]:
    """Between them, these hold a continuous spread, two groups, and a group that is cured."""
    if law is None:
        return [Gamma()]
    continuous: list[Law] = [PowerVariance()]
    if largest > MOST_FOR_POWER:
        continuous = [Gamma(), InverseGaussian()]
    points = 2
    if isinstance(law, Discrete) and law.points == law._count():
        points = law._count() + 1
    return [x for x in continuous if x != law] + [Discrete(points)] * (points <= MOST_POINTS)


def _rival_models(source: CohortLikelihood) -> list[SurvivalModel]:
    model, cohort = source.model, source.data
    shared = cohort.cluster is not None
    largest = np.bincount(cohort.cluster, event_counts(source)).max() if shared else 1
    if isinstance(model, Frailty):
        return [replace(model, law=law) for law in _rival_laws(model.law, largest)]
    assert isinstance(model, Mixture)
    parts = model._groups()
    wider = [
        part if riskless(part) else replace(part, law=_rival_laws(part.law, largest)[0])
        for part in parts
    ]
    return [replace(model, components=wider)]


def _source(likelihood: Likelihood) -> CohortLikelihood:
    found = likelihood.source if isinstance(likelihood, Departed) else likelihood
    assert isinstance(found, CohortLikelihood)
    return found


def law_axes(source: CohortLikelihood) -> list[int]:
    """The coordinates that belong to frailty laws."""
    return [i for owners in source.map.owners for _, i in owners[-1].free]


def _start(fitted: Peak, rival: CohortLikelihood) -> Array:
    """The fitted point in a rival's coordinates, with its law as near the fitted one as is easy."""
    source, theta = _source(fitted.likelihood), fitted.optimum.theta
    known = {axis.name: x for axis, x in zip(source.coordinates, theta, strict=False)}
    start, laws = rival.map.start(), law_axes(rival)
    for i, axis in enumerate(rival.coordinates):
        if i not in laws:
            start[i] = known[axis.name]
        elif axis.name.startswith("variance"):
            start[i] = max(known.get(axis.name, -1.0), SMALL_VARIANCE)
    groups = zip(source.structure.groups, rival.structure.groups, rival.map.owners, strict=True)
    for own, other, owners in groups:
        if isinstance(own.law, Gamma) and isinstance(other.law, PowerVariance):
            # The two laws anchor a baseline's level differently, so match the rates themselves.
            with np.errstate(all="ignore"):
                before = source.map.centred(NUMPY, list(theta))
                after = rival.map.centred(NUMPY, list(start))
            for owner in owners[:-1]:
                for name, i in ((tagged(p.name, owner.tags), i) for p, i in owner.free if p.level):
                    if owner.anchored and 0 < before[name] < np.inf and 0 < after[name] < np.inf:
                        start[i] += np.log(before[name] / after[name])
    return np.append(start, theta[len(source.coordinates) :])


def _rival_peak(fitted: Peak, rival: CohortLikelihood) -> Peak:
    start, likelihood = _start(fitted, rival), fitted.likelihood
    # A law's shape means nothing where there is no spread, so it is kept from wandering off.
    precision = np.zeros(len(start))
    for i in law_axes(rival):
        precision[i] = 0 if rival.coordinates[i].edges == (-1,) else PULL / 4
    if isinstance(likelihood, Departed):
        assert isinstance(rival, ParametricLikelihood)
        return climb(Departed(rival, likelihood.departures), start, precision)
    return climb(rival, start, precision)


def law_test(fitted: Peak) -> Ratio:
    """The fitted law against others, or against `Nested` if that rejects it more clearly."""
    others, own = _against_other_laws(fitted), own_frailty_test(fitted)
    return own if own and own.p_value < min(others.p_value, LEVEL) else others


def _against_other_laws(fitted: Peak) -> Ratio:
    """The best of the rival laws against the fitted one, with everything else estimated again.

    No frailty lies on the edge of the gamma law. Not every other rival contains the fitted law. But
    they differ from it chiefly in one direction, its skewness, so the best of them is close to
    chi-squared on the number of parameters added.
    """
    source = _source(fitted.likelihood)
    if source.membership is not None:
        raise Untestable(f"no law that contains {type(source.membership.law).__name__} is offered")
    if source.data.events < FEWEST_EVENTS:
        raise Untestable(f"it takes {FEWEST_EVENTS} events to test a law")
    if isinstance(source, CoxLikelihood) and source.ties == "efron" and source.structure.latent:
        # The wider laws have only Breslow's rule, so the fitted one is given that too.
        breslow = map_baselines(source.model, lambda _: Cox())
        source = CoxLikelihood(breslow, source.data, source.version)
        fitted = climb(source, fitted.optimum.theta)
    rivals, refusal = [], "no law is wider than this one"
    for model in _rival_models(source):
        try:
            rivals.append(build(model, source.data, source.version))
        except InputError as error:
            refusal = f"a wider law cannot be fitted to this cohort. {str(error).removesuffix('.')}"
    if not rivals:
        raise Untestable(refusal)
    peaks = [_rival_peak(fitted, rival) for rival in rivals if isinstance(rival, CohortLikelihood)]
    peaks = [x for x in peaks if not _source(x.likelihood).degeneracy(x.optimum.theta)]
    if not peaks:
        raise Unfinished("a group of the wider model collapsed onto a few events")
    best = max(peaks, key=lambda peak: peak.height)
    added = max(len(rival.coordinates) for rival in rivals) - len(source.coordinates)
    on_edge = all(group.law is None for group in source.model._groups())
    # Under late entry the rivals have more room: simulated statistics outrun that chi-squared.
    late = source.delayed and source.data.deaths is None and len(rivals) > 1
    ratio = Ratio(best, rise(fitted, best), max(added, 1) + late, on_edge)
    tested = np.isin(np.arange(len(best.optimum.theta)), law_axes(_source(best.likelihood)))
    return ratio.robust(tested)
