"""Rates from published figures, and two published models."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import optimize, special

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError, number
from frailtyfit.core.types import Numbers
from frailtyfit.hazards.base import Baseline
from frailtyfit.hazards.baselines import Gompertz
from frailtyfit.hazards.flexible import Piecewise
from frailtyfit.populations.multistate import MultiState
from frailtyfit.projection.multistate.interventions import Rate


def _numbers(name: str, given: Any, low: float, high: float = math.inf, **how: bool) -> Array:
    return np.array([number(name, x, low, high, **how) for x in np.atleast_1d(given).tolist()])


def _weights(groups: int, unexposed: Any, overall: Any, exposed_share: Any) -> Array | None:
    """The shares of the unexposed and each exposed group, if the `overall` risk is known."""
    if (unexposed is None) == (overall is None) or (overall is None) != (exposed_share is None):
        raise InputError("Give either unexposed=, or both overall= and exposed_share=.")
    if overall is None:
        return None
    shares = _numbers("exposed_share", exposed_share, 0, 1)
    if len(shares) != groups or shares.sum() > 1 + 1e-12:
        raise InputError(f"exposed_share needs {groups} share(s), adding up to at most 1.")
    return np.append(max(1 - shares.sum(), 0), shares)


def _scaled(rate: Any, ratio: float) -> Any:
    if not isinstance(rate, Baseline):
        return (
            (lambda age: ratio * rate(age)) if callable(rate) else ratio * number("A risk", rate, 0)
        )
    levels = {p.name: p.value for p in rate.parameters() if p.unit == "rate"}
    if rate._estimated() or not levels:
        raise InputError(f"{rate!r} has no fixed rate to multiply. Give all its parameters.")
    scaled: dict[str, Any] = {name: ratio * (value or 0.0) for name, value in levels.items()}
    changes = {"rates": list(scaled.values())} if isinstance(rate, Piecewise) else scaled
    return replace(rate, **changes)  # type: ignore[type-var]


def from_relative_risk(
    ratio: Numbers,
    *,
    unexposed: Rate | None = None,
    overall: float | None = None,
    exposed_share: Numbers | None = None,
) -> tuple[Any, ...]:
    """Find the risks of the unexposed and the exposed from a published relative risk.

    They may be rates or probabilities.

    Args:
        ratio: The relative risk, or a list with one for each exposed group.
        unexposed: The unexposed's risk: a number, a fixed baseline or a function of age.
        overall: The whole population's risk, in place of `unexposed`.
        exposed_share: With `overall`, each exposed group's share of that population.

    Returns:
        A tuple of the unexposed's risk and then each exposed group's.

    Example:
        >>> import frailtyfit as ff
        >>> risks = ff.multistate.from_relative_risk(3, overall=0.015, exposed_share=0.25)
        >>> [round(risk, 3) for risk in risks]
        [0.01, 0.03]
    """
    ratios = np.append(1.0, _numbers("A relative risk", ratio, 0))
    weights = _weights(len(ratios) - 1, unexposed, overall, exposed_share)
    if weights is not None:
        if not weights @ ratios:
            raise InputError("Everyone has a relative risk of 0, so the overall risk says nothing.")
        unexposed = number("overall", overall, 0) / float(weights @ ratios)
    return tuple(_scaled(unexposed, x) for x in ratios.tolist())


def from_odds_ratio(
    ratio: Numbers,
    *,
    unexposed: float | None = None,
    overall: float | None = None,
    exposed_share: Numbers | None = None,
) -> tuple[float, ...]:
    """Find the probabilities for the unexposed and the exposed from a published odds ratio.

    For a model in continuous time, pass each through `rate_from_probability`.

    Args:
        ratio: The odds ratio, or a list with one for each exposed group.
        unexposed: The unexposed's probability.
        overall, exposed_share: As in `from_relative_risk`.

    Returns:
        A tuple of the unexposed's probability and then each exposed group's.

    Example:
        >>> import frailtyfit as ff
        >>> [round(chance, 2) for chance in ff.multistate.from_odds_ratio(3, unexposed=0.1)]
        [0.1, 0.25]
    """
    shifts = np.append(0.0, np.log(_numbers("An odds ratio", ratio, 0, strict=True)))
    weights = _weights(len(shifts) - 1, unexposed, overall, exposed_share)
    known = number("A probability", overall if unexposed is None else unexposed, 0, 1, strict=True)
    logit = special.logit(known)
    if weights is not None:
        ends = logit - shifts.max() - 1, logit - shifts.min() + 1
        logit = optimize.brentq(
            lambda x: weights @ special.expit(x + shifts) - known, *ends, xtol=1e-14
        )
    return tuple(special.expit(logit + shifts).tolist())


def from_excess_mortality(
    excess: Numbers,
    *,
    unexposed: float | None = None,
    overall: float | None = None,
    exposed_share: Numbers | None = None,
) -> tuple[float, ...]:
    """Find the risks of the unexposed and the exposed from their published difference.

    Args:
        excess: The exposed's risk less the unexposed's, or a list with one for each exposed group.
        unexposed: The unexposed's risk.
        overall, exposed_share: As in `from_relative_risk`.

    Returns:
        A tuple of the unexposed's risk and then each exposed group's.

    Example:
        >>> import frailtyfit as ff
        >>> risks = ff.multistate.from_excess_mortality(0.02, overall=0.015, exposed_share=0.25)
        >>> [round(risk, 3) for risk in risks]
        [0.01, 0.03]
    """
    gaps = np.append(0.0, _numbers("An excess", excess, -math.inf))
    weights = _weights(len(gaps) - 1, unexposed, overall, exposed_share)
    known = number("A risk", overall if unexposed is None else unexposed, 0)
    risks = known + gaps - (0 if weights is None else weights @ gaps)
    if risks.min() < 0:
        raise InputError(
            f"These figures imply a negative risk, {risks.min():g}. Check their units."
        )
    return tuple(risks.tolist())


def rate_from_probability(probability: float, *, time: float = 1.0) -> float:
    """Find the constant rate that gives a probability, with no competing exit.

    Args:
        probability: The chance of the event within `time`, which must be below 1.
        time: The length of that period.

    Returns:
        The rate per unit of time, ``-log(1 - probability) / time``.

    Example:
        >>> import frailtyfit as ff
        >>> round(ff.multistate.rate_from_probability(0.5, time=10), 3)
        0.069
    """
    if number("probability", probability, 0, 1) == 1:
        raise InputError("A probability of 1 has no finite rate.")
    return -math.log1p(-probability) / number("time", time, 0, strict=True)


def debilitation(
    healthy: Rate | Mapping[str, Rate | None] | None,
    debilitated: Rate | Mapping[str, Rate | None] | None,
    onset: float | Baseline | Callable[[float], float] | None,
    *,
    share: float = 0.0,
) -> MultiState:
    """Make the model in which the healthy become debilitated for good, and then die faster.

    It is that of Vaupel and Yashin (1985).

    Args:
        healthy, debilitated: Each state's death rate, or a dictionary of rates by cause.
        onset: The rate of debilitation. A function is risk compensation: it takes the debilitated's
            constant death rate, not age. To have an intervention provoke the same response, add
            `RiskCompensation` to it.
        share: The share debilitated at the start.

    Returns:
        A `MultiState` with the states ``healthy`` and ``debilitated``.

    Example:
        >>> import frailtyfit as ff
        >>> model = ff.multistate.debilitation(0.01, 0.1, onset=0.02)
        >>> ff.assess(model, times=[1, 50]).curves["hazard"].head(2).round(3).tolist()
        [0.012, 0.03]
    """
    if callable(onset):
        rates = debilitated.values() if isinstance(debilitated, Mapping) else [debilitated]
        name = "With onset as a function, the debilitated's death rate"
        onset = onset(sum(number(name, rate, 0) for rate in rates))
    share = number("share", share, 0, 1)
    return MultiState(
        {"healthy": {"debilitated": onset}},
        {"healthy": healthy, "debilitated": debilitated},
        [1 - share, share],
    )


def smoking() -> MultiState:
    """Make Vaupel and Yashin's (1987) model of smoking, corrected. Time 0 is age 10.

    Returns:
        A fixed `MultiState` with the states ``non-smoker``, ``smoker`` and ``quitter``.

    Example:
        >>> import frailtyfit as ff
        >>> model = ff.multistate.smoking()
        >>> ff.multistate.prevalence(model, "smoker", ages=30)["prevalence"].round(2).tolist()
        [0.32]
    """
    risks = from_relative_risk([2, 1.5], unexposed=Gompertz(0.0001, 0.1))
    moves = {
        "non-smoker": {"smoker": Gompertz(0.06, -0.1)},
        "smoker": {"quitter": Gompertz(0.02, 0.04)},
        "quitter": {"smoker": Gompertz(0.5, -0.02), "non-smoker": 0.1},
    }
    return MultiState(moves, dict(zip(moves, risks, strict=True)))
