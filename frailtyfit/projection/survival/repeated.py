"""All the events, and not only the first, of people whose events recur and who do not die."""

from dataclasses import replace

import numpy as np

from frailtyfit.core.arrays import NUMPY, TINY, Array
from frailtyfit.core.errors import ForecastWarning, InputError, warn
from frailtyfit.inference.draws import Draws, recentred
from frailtyfit.inference.nonparametric import events_recur
from frailtyfit.populations.population import log_total
from frailtyfit.projection.interventions import Intervention
from frailtyfit.projection.quadrature import in_batches
from frailtyfit.projection.request import Request, Table
from frailtyfit.projection.survival.forecast import subjects_of
from frailtyfit.projection.survival.regime import Regime
from frailtyfit.projection.survival.restarting import restarting_moments
from frailtyfit.projection.survival.scenarios import TargetPopulation

SCENARIOS = ("baseline", "standardized")
AT_ONCE = 200_000  # draws x profiles x times


def _cumulative(regime: Regime, j: int, frail: bool, t: Array) -> Array:
    group = regime.population.structure.groups[j]
    logs = log_total(group, frail, lambda term: regime.log_cumulative(j, term, t))
    return np.exp(logs) * np.ones((1, 1, len(t)))


def _sums(subject: TargetPopulation, untreated: Regime, regime: Regime, times: Array) -> Array:
    """An arm's people, their expected events, and those squared: 3 x draws x times.

    Like the rest of a forecast, it is of those who reach its start free of the event.
    """
    t = np.maximum(np.append(subject.start, times), TINY)
    total = np.zeros((3, subject.size, len(times)))
    for j, group in enumerate(subject.structure.groups):
        p = untreated.population.law_values(group)
        log_s = np.log(np.maximum(_cumulative(untreated, j, True, t[:1]), TINY))
        alive = group.law.log_laplace(NUMPY, log_s, p) - _cumulative(untreated, j, False, t[:1])
        share = regime.arm.share * subject.profiles.weights[:, None]
        weights = share * np.exp(alive + regime.log_shares[j])
        mean, square = (np.exp(group.law.log_moment(NUMPY, k, log_s, p)) for k in (1, 2))
        frail, steady = _cumulative(regime, j, True, t), _cumulative(regime, j, False, t)
        steady = steady - regime.reduced(j, t)
        frail, steady = (x[..., 1:] - x[..., :1] for x in (frail, steady))
        expected = mean * frail + steady
        squared = square * frail**2 + 2 * mean * frail * steady + steady**2
        for part, x in zip(total, (1.0, expected, squared), strict=True):
            part += (weights * x).sum(axis=1)
    return total


def _moments(subject: TargetPopulation, times: Array) -> Array:
    """Draws x scenarios x (the mean of a person's events, and of their square) x times."""

    def of_rows(rows: slice) -> dict[str, Array]:
        some = subject.rows(rows)
        untreated, treated = some.regimes()
        found = []
        for regimes in ([untreated], treated):
            people, events, squared = sum(_sums(some, untreated, x, times) for x in regimes)  # type: ignore[misc]
            found.append([events / people, (events + squared) / people])
        return {"moments": np.moveaxis(np.array(found), 2, 0)}

    at_once = max(AT_ONCE // (len(subject.profiles) * len(times)), 1)
    return in_batches(of_rows, subject.size, at_once)["moments"]


def _check_clock(draws: Draws, gap: bool) -> None:
    cohort = getattr(draws.leading.likelihood, "data", None)
    if cohort is not None and events_recur(cohort) and gap:
        raise InputError(
            "The clock of this fit runs on through each person's events. Give repeated=True."
        )
    if cohort is not None and not events_recur(cohort) and not gap:
        raise InputError(
            "Nobody in this fit is followed on after an event. If each row is a wait for one "
            "person's next event, give repeated=\"gap\". Otherwise fit each person's intervals in "
            "turn on one clock, with start= and id=."
        )
    if cohort is not None and cohort.terminal is not None and cohort.terminal.any():
        message = (
            "This counts events as if nobody died, since the model takes death as censoring. For "
            "the events that people have before they die, fit a JointFrailty."
        )
        warn(ForecastWarning(message))


def repeated_events(
    draws: Draws, intervention: Intervention, request: Request, times: Array, gap: bool
) -> Table:
    """The mean and SD of one person's `events` by each time, under a `Frailty` or `Mixture`.

    Args:
        gap: Whether each event restarts the model's clock.
    """
    _check_clock(draws, gap)
    request = replace(request, times=times)

    def of_model(own: Draws) -> Array:
        _, centre, everyone, _, _ = subjects_of(own, intervention, request, len(times))
        if gap:
            return restarting_moments(centre, everyone, times)
        laws = [type(group.law).__name__ for group in centre.structure.groups]
        if "PositiveStable" in laws and not centre.start:
            raise InputError(
                "Positive stable frailty has an infinite mean, and so does the number of events. "
                "Count them under another law, such as Gamma()."
            )
        exact = _moments(centre, times)
        return exact if everyone is None else recentred(exact, _moments(everyone, times))

    with np.errstate(all="ignore"):
        moments = draws.evaluate(of_model)
    events, squares = moments[:, :, 0], moments[:, :, 1]
    spread = np.sqrt(np.maximum(squares - events**2, 0))
    return {
        (x, "all"): {"events": events[:, i], "sd": spread[:, i]} for i, x in enumerate(SCENARIOS)
    }
