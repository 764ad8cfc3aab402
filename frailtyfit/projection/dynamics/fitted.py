"""A fit's survival curve for the people it was fitted to, to set beside Kaplan-Meier."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial import chebyshev
from scipy import integrate

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError
from frailtyfit.inference.draws import Draws
from frailtyfit.likelihoods.dynamics.entry import Entry
from frailtyfit.populations.dynamics import gaussian
from frailtyfit.populations.dynamics.system import System, system_of

MOST_DRAWS = 200
AGES = 14  # entry ages at which survival is solved for, to be interpolated between
POINTS = 40


def observed_and_fitted(draws: Draws, level: float = 0.95) -> pd.DataFrame:
    """Survival by time since the first visit, averaged over the panel's people.

    Each starts from their own age and first measurements, and no later ones are used. So this
    tests the dynamics and the hazards together, and estimates what Kaplan-Meier does.
    """
    likelihood: Any = draws.likelihood
    if likelihood is None:
        raise InputError("A comparison with the data needs a Fit or a Posterior.")
    draws = draws.rows(np.unique(np.linspace(0, draws.size - 1, MOST_DRAWS + 1).astype(int)))
    longest, step = float(likelihood.data._survival_frame()["time"].max()), draws.model.step
    gap = longest / POINTS if step is None else step / math.ceil(POINTS * step / longest)
    times = np.append(gap * np.arange(math.ceil(longest / gap - 1e-9)), longest)
    alive = np.zeros((draws.size, len(times)))
    for stratum in likelihood.strata:
        system = system_of(draws.model, draws.values, draws.size, stratum.name)
        alive[:, 0] += stratum.panel.n
        with np.errstate(all="ignore"):
            alive[:, 1:] += _survivors(system, stratum, times)
    return pd.DataFrame(
        {"time": times} | draws.summarise("survival", alive / likelihood.data.n, level)
    )


def _survivors(system: System, stratum: Any, times: Array) -> Array:
    """The expected number alive at each time after 0, in each row."""
    entry, panel = stratum.entry, stratum.panel
    middle, half = (entry.oldest + entry.youngest) / 2, (entry.oldest - entry.youngest) / 2
    nodes = chebyshev.chebpts1(AGES if half > 1e-9 else 1)
    places = (panel._age[panel._first()] - middle) / max(half, 1e-9)
    degree = len(nodes) - 1
    blend = chebyshev.chebvander(places, degree) @ np.linalg.inv(
        chebyshev.chebvander(nodes, degree)
    )
    standard = system.standardised(stratum.scales.mean, stratum.scales.spread)
    carried = _Carried(standard, entry, middle + half * nodes)
    z = gaussian.lift(entry.filled)
    features = (blend[:, :, None] * gaussian.outer(z, z).reshape(len(z), 1, -1)).reshape(len(z), -1)
    counts = []
    for whole in carried.exposures(times):
        exposure = whole[..., : z.shape[1], : z.shape[1]]
        logs = -exposure.reshape(system.size, -1) @ features.T / 2
        for people, left in entry.patterns:
            # Average over the first measurements that are missing.
            hidden = np.flatnonzero(np.diag(left) > 0)
            rows = np.einsum(
                "pa,raij->rpij", blend[people], exposure[:, :, hidden + 1], optimize=True
            )
            pull, spread = gaussian.apply(rows, z[people]), left[np.ix_(hidden, hidden)]
            widened = np.eye(len(hidden)) + spread @ rows[..., hidden + 1]
            move = np.linalg.solve(widened, (pull @ spread)[..., None])[..., 0]
            logs[:, people] += (gaussian.dot(move, pull) - np.linalg.slogdet(widened)[1]) / 2
        counts.append(np.exp(np.minimum(logs, 0)).sum(axis=1))
    return np.transpose(counts)


def _given_first_visit(system: System, entry: Entry, ages: Array) -> tuple[Array, Array]:
    """The state's mean, as a matrix on (1, first measurements) for each age, and its covariance."""
    expected, count = entry.expected(ages)[..., None], len(system.factors)
    doubt = system.error @ np.linalg.pinv(entry.covariance, hermitian=True)
    away = np.concatenate([-expected, np.zeros_like(expected) + np.eye(count)], axis=-1)
    true_away, constant = (np.eye(count) - doubt)[:, None] @ away, np.eye(count + 1)[0]
    trend = system.level_trend[:, None, :, None] * (ages - system.origin)[:, None, None]
    levels = system.level_slopes[:, None] @ true_away + trend * constant
    mean = np.concatenate([true_away + expected * constant, levels], axis=-2)
    left = system.starting_with(np.zeros((system.size, count)), system.error - doubt @ system.error)
    return mean[..., : system.states, :], left.covariance


class _Carried:
    """For rows x entry ages, -log survival as a quadratic in standardised first measurements.

    It is carried with the survivors' mean, as a matrix that multiplies z, and their covariance.
    """

    def __init__(self, system: System, entry: Entry, ages: Array) -> None:
        self.system, self.ages, self.hazard = system, ages, system.hazard
        size, above = system.states + 1, [(0, 0), (1, 0), (0, 0)]
        self.drift, self.age_drift = (
            np.pad(x, above)[:, None] for x in (system.drift, system.age_drift)
        )
        self.drift[..., 0, 0] = system.step is not None
        self.noise = np.pad(system.noise, [(0, 0), (1, 0), (1, 0)])[:, None]
        self.first = np.zeros((3, system.size, len(ages), size, size))
        self.first[1, ..., 0, 0] = 1
        mean, covariance = _given_first_visit(system, entry, ages)
        self.first[1, ..., 1:, : mean.shape[-1]] = mean
        self.first[2, ..., 1:, 1:] = covariance[:, None]

    def _at(self, time: float, length: float = 0.0) -> tuple[Array, Array]:
        ages = self.ages + time
        weights = np.stack([self.system.weights(age, length) for age in ages], axis=1)
        hazard = (weights @ self.hazard.reshape(*self.hazard.shape[:2], -1)).reshape(
            self.first.shape[1:]
        )
        return hazard, self.drift + ages[:, None, None] * self.age_drift

    def exposures(self, times: Array) -> Iterator[Array]:
        step = self.system.step
        return self._solve(times) if step is None else self._recur(times, step)

    def _recur(self, times: Array, step: float) -> Iterator[Array]:
        exposure, mean, covariance = self.first
        for start, end in itertools.pairwise(times):
            hazard, motion = self._at(math.floor(start / step + 1e-9) * step, step)
            hazard *= end - start
            widened = np.eye(mean.shape[-1]) + covariance @ hazard
            shrink = np.linalg.inv(widened)
            exposure = exposure + mean.mT @ hazard @ shrink @ mean
            exposure[..., 0, 0] += np.linalg.slogdet(widened)[1]
            mean, covariance = shrink @ mean, shrink @ covariance
            if abs(math.remainder(end, step)) < 1e-9 * step:
                mean, covariance = motion @ mean, motion @ covariance @ motion.mT + self.noise
            yield exposure

    def _solve(self, times: Array) -> Iterator[Array]:
        def change(time: float, state: Array) -> Array:
            _, mean, covariance = state.reshape(self.first.shape)
            hazard, motion = self._at(time)
            selection = covariance @ hazard
            exposure = mean.mT @ hazard @ mean
            exposure[..., 0, 0] += np.trace(selection, axis1=-2, axis2=-1)
            half = (motion - selection / 2) @ covariance
            return np.ravel([exposure, (motion - selection) @ mean, half + half.mT + self.noise])

        solver = integrate.DOP853(change, 0.0, self.first.ravel(), times[-1], rtol=1e-7, atol=1e-8)
        for time in times[1:]:
            while solver.t < time:
                if solver.step() is not None:
                    raise InputError("The fitted factors grow without limit within the follow-up.")
                interpolant = solver.dense_output()
            yield interpolant(time).reshape(self.first.shape)[0]
