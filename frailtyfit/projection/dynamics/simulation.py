"""Simulated individuals, seen at visits, in the layout that `Panel` reads."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError, listing, number, warn, whole
from frailtyfit.core.progress import count_step
from frailtyfit.inference.draws import Draws
from frailtyfit.populations.dynamics import gaussian
from frailtyfit.populations.dynamics.gaussian import lift
from frailtyfit.populations.dynamics.system import System
from frailtyfit.projection.dynamics.controls import TIME_TOLERANCE
from frailtyfit.projection.dynamics.forecast import run_of
from frailtyfit.projection.dynamics.moment_equations import Run
from frailtyfit.projection.dynamics.starting import START_OPTIONS, starting
from frailtyfit.projection.interventions import Intervention, as_intervention
from frailtyfit.projection.request import people_wanted
from frailtyfit.projection.treatment_arms import arms, effect_sizes

MOST_TICKS = 20_000  # without a follow_up
ROW = np.zeros(1, dtype=int)


@dataclass(frozen=True)
class VisitDesign:
    """When people enter, are seen and are censored.

    Attributes:
        every: The time between visits; by default one step, or 1.
        visits: The most visits that anyone has.
        follow_up: How long each person is followed; by default until their next visit would be
            due after the last or, without `visits`, until they die.
        horizon: The age at which everyone's follow-up ends, if it has not already.
        entry: A range of ages over which people enter evenly, as survivors to that age.
        attendance: The chance that each visit after the first takes place.
        missing: The chance that each measurement is missing.
        jitter: In continuous time, how far a visit may move, as a share of `every`.
        resolution: In continuous time, the longest step of the simulation.
    """

    every: float | None = None
    visits: int | None = None
    follow_up: float | None = None
    horizon: float = math.inf
    entry: Sequence[float] | None = None
    attendance: float = 1.0
    missing: float = 0.0
    jitter: float = 0.0
    resolution: float | None = None

    def __post_init__(self) -> None:
        for name in ("every", "follow_up", "resolution"):
            if getattr(self, name) is not None:
                number(name, getattr(self, name), 0, strict=True)
        for name, most in (("attendance", 1), ("missing", 1), ("jitter", 0.45)):
            number(name, getattr(self, name), 0, most)
        number("horizon (or censor)", self.horizon, 0, infinite=True)
        if self.visits is not None:
            whole("visits", self.visits)
        if self.entry is not None and (np.ndim(self.entry) != 1 or len(self.entry) != 2):
            raise InputError(f"entry is a pair of ages, (youngest, oldest), not {self.entry!r}.")


VISIT_OPTIONS = tuple(field.name for field in fields(VisitDesign))
OPTIONS = (*VISIT_OPTIONS, "target", *START_OPTIONS)


class Visits:
    """A study's diary, on a lattice of ticks from the starting age.

    Args:
        step: The model's own step, if it has one.
        pace: The fastest rate at which the factors change.
        error: The covariance of a visit's errors, if it has any.
    """

    def __init__(
        self,
        study: VisitDesign,
        n: int,
        start: float,
        step: float | None,
        pace: float,
        rng: np.random.Generator,
        error: Array | None = None,
    ) -> None:
        self.study, self.start, self.rng = study, start, rng
        self.error = gaussian.root(error) if error is not None and error.any() else None
        every = study.every or step or 1.0
        if step is None:
            longest = study.resolution or min(every / 10, 0.1 / max(pace, 1e-300))
            self.tick = every / math.ceil(every / longest - TIME_TOLERANCE)
        elif (
            study.jitter
            or study.resolution
            or abs(math.remainder(every, step)) > TIME_TOLERANCE
            or every < step / 2
        ):
            raise InputError(
                f"In the discrete form visits fall on steps: make every= a multiple of {step:g}, "
                "and leave out jitter= and resolution=."
            )
        else:
            self.tick = step
        self.gap = round(every / self.tick)
        youngest = start if study.entry is None else number("entry", study.entry[0], start)
        oldest = start if study.entry is None else number("entry", study.entry[1], youngest)
        first = math.ceil((youngest - start) / self.tick - TIME_TOLERANCE)
        last = max(math.floor((oldest - start) / self.tick + TIME_TOLERANCE), first)
        if study.horizon <= (latest := start + last * self.tick):
            raise InputError(
                f"Follow-up ends at age {study.horizon:g}, which must come after entry at age "
                f"{latest:g}. For a length of follow-up, give follow_up=."
            )
        self.entry = rng.integers(first, last + 1, n)
        self.due, self.count = self.entry.copy(), np.zeros(n, dtype=int)
        self.most = study.visits or math.inf
        length = study.follow_up or every * self.most
        self.exit = np.minimum(start + self.entry * self.tick + length, study.horizon)
        self.cause = np.full(n, -1)
        self.rows: list[tuple[Array, ...]] = []

    def ticks(self) -> Iterator[tuple[int, float, Array]]:
        """Yield each tick's number and age, and who is under observation, until nobody is left."""
        endless = np.isinf(self.exit).any()
        for tick in itertools.count():
            count_step()
            age = self.start + tick * self.tick
            remaining = (self.cause < 0) & (self.exit >= age - TIME_TOLERANCE)
            if not remaining.any():
                return
            if endless and tick > MOST_TICKS:
                raise InputError(
                    f"Some people are still alive at age {age:,.0f}. Give a follow_up."
                )
            yield tick, age, np.flatnonzero(remaining & (self.entry <= tick))

    def see(self, tick: int, people: Array, x: Array, state: Array | None = None) -> None:
        """Record those of `people` whose visit is due, and book their next."""
        rng, study = self.rng, self.study
        due = people[(self.due[people] == tick) & (self.count[people] < self.most)]
        seen = due[(self.count[due] == 0) | (rng.random(len(due)) < study.attendance)]
        values = np.where(rng.random(x[seen].shape) < study.missing, np.nan, x[seen])
        if self.error is not None:
            values += rng.standard_normal(values.shape) @ self.error.T
        age = np.minimum(self.start + tick * self.tick, self.exit[seen])
        self.rows.append((seen, age, values, seen if state is None else state[seen]))
        self.count[due] += 1
        reach = int(study.jitter * self.gap)
        moved = rng.integers(-reach, reach + 1, len(due))
        self.due[due] = self.entry[due] + self.count[due] * self.gap + moved

    def expose(self, people: Array, rates: Array, age: float, length: float) -> None:
        """Let `people` die at constant `rates` (people x causes) for a while."""
        living = self.cause[people] < 0
        people, rates = people[living], np.maximum(rates[living], 0)
        with np.errstate(divide="ignore"):
            when = age + self.rng.exponential(size=len(people)) / rates.sum(axis=1)
        dies = when < np.minimum(age + length, self.exit[people])
        self.exit[people[dies]] = when[dies]
        self.cause[people[dies]] = choose(rates[dies], self.rng)

    def frame(
        self, factors: Sequence[str], causes: Sequence[str], states: Sequence[str] = ()
    ) -> pd.DataFrame:
        if taken := set(factors) & {"id", "time", "exit", "event", *(["state"] if states else [])}:
            raise InputError(
                f"A simulated panel has its own column {listing(taken)}. Rename the factor."
            )
        person, age, values, state = map(np.concatenate, zip(*self.rows, strict=True))
        table = {"id": person, "time": age, **dict(zip(factors, values.T, strict=True))}
        if states:
            table["state"] = np.array(states, dtype=object)[state]
        table["exit"] = self.exit[person]
        table["event"] = pd.Categorical.from_codes(self.cause[person] + 1, ["censored", *causes])
        return pd.DataFrame(table).sort_values("id", kind="stable", ignore_index=True)


def choose(weights: Array, rng: np.random.Generator) -> Array:
    """A column for each row, in proportion to its weights."""
    running = np.cumsum(weights, axis=1)
    return (running < rng.random((len(weights), 1)) * running[:, -1:]).sum(axis=1)


def shuffled(frames: Sequence[pd.DataFrame], rng: np.random.Generator) -> pd.DataFrame:
    """Groups that were followed apart as one panel, with people numbered in random order."""
    offsets = np.cumsum([0, *(frame["id"].nunique() for frame in frames)])
    ids = rng.permutation(offsets[-1]) + 1
    for frame, offset in zip(frames, offsets, strict=False):
        frame["id"] = ids[frame["id"] + offset]
    return pd.concat(frames).sort_values("id", kind="stable", ignore_index=True)


def simulate(
    draws: Draws,
    n: int | None,
    rng: np.random.Generator,
    intervention: Intervention | None,
    **options: Any,
) -> pd.DataFrame:
    """A row per person and visit: `id`, `time` (the age), the factors, `exit` and `event`.

    The options are those of `VisitDesign`, and those of `assess` that say who it is for.
    """
    n, by = people_wanted(n), draws.model.by
    study = VisitDesign(**{name: options.pop(name) for name in VISIT_OPTIONS if name in options})
    start = starting(draws, **options)
    for caution in start.cautions:
        warn(caution)
    groups = arms(as_intervention(intervention), next(iter(start.systems.values())).start)
    sizes, frames = effect_sizes(draws, groups), []
    counts = rng.multinomial(n, np.outer(start.shares, [arm.share for arm in groups]).ravel())
    cells = itertools.product(start.systems.items(), groups)
    for ((stratum, system), arm), count in zip(cells, counts, strict=True):
        run = run_of(system, None, [arm], sizes)
        if count:
            frames.append(follow(run, study, count, rng))
            if stratum:
                frames[-1][by] = stratum.removeprefix(f"{by}=")
    return shuffled(frames, rng)


def follow(run: Run, study: VisitDesign, n: int, rng: np.random.Generator) -> pd.DataFrame:
    """Follow individuals under the effects of a run with one row.

    Continuous time takes exact steps of the dynamics between half steps of mortality. The
    survivors' exact distribution is carried alongside: controls refer to its mean, and late
    entrants are drawn from it.
    """
    system, controls = run.system, run.controls
    pace = float(np.abs(np.linalg.eigvals(system.motion(system.start)[0, :, 1:])).max())
    visits = Visits(study, n, system.start, system.step, pace, rng, system.error[0])
    x, tick_length = np.zeros((n, system.states)), visits.tick
    mean, covariance = system.mean, system.covariance

    def move(people: Array, matrix: Array, offset: Array, noise: Array | None = None) -> None:
        nonlocal mean, covariance
        x[people] = x[people] @ matrix.T + offset
        mean, covariance = mean @ matrix.T + offset, matrix @ covariance @ matrix.T
        if noise is not None:
            x[people] += rng.standard_normal((len(people), len(noise))) @ gaussian.root(noise).T
            covariance = covariance + noise

    def expose(people: Array, age: float, length: float) -> None:
        nonlocal mean, covariance
        weights, z = run.ratios.weights(system, ROW, age, length), lift(x[people])
        terms = ((z @ system.hazard[0]) * z).sum(axis=-1).T * weights / 2
        visits.expose(people, system.by_cause(terms), age, length)
        _, mean, covariance, _ = gaussian.survive(system.total(weights * length), mean, covariance)

    for tick, age, people in visits.ticks():
        if not run.tame(mean, covariance).all():
            raise InputError(
                f"The factors grow without limit by age {age:g}. Shorten the follow_up."
            )
        entrants = people[visits.entry[people] == tick]
        x[entrants] = mean + rng.standard_normal(x[entrants].shape) @ gaussian.root(covariance[0]).T
        if controls.effects:
            move(people, *controls.change(age, ROW, mean))
        visits.see(tick, people, x[:, : len(system.factors)])
        moves, keep = controls.freedom(age)
        if system.step is not None:
            expose(people, age, tick_length)
            keep = np.where(keep == 0, 1.0, keep)
            motion = system.spreading(age, keep)[0]
            offset = motion[:, 0] + (system.motion(age)[0] - motion) @ lift(mean[0])
            move(people, motion[:, 1:], offset, system.noise[0] * np.outer(keep, keep))
            continue
        middle = age + tick_length / 2
        expose(people, age, tick_length / 2)
        move(people, *_transition(system, middle, tick_length, mean[0], moves, keep))
        expose(people, middle, tick_length / 2)
    return visits.frame(system.factors, system.causes)


def _transition(
    system: System, age: float, length: float, mean: Array, moves: Array, keep: Array
) -> tuple[Array, Array, Array]:
    """The continuous dynamics' matrix, offset and noise over a short time, by Van Loan's method."""
    n, motion = len(mean) + 1, system.spreading(age, keep)[0]
    common = system.motion(age)[0] @ lift(mean)
    motion[keep == 0] = 0
    motion[:, 0] += moves * common - motion @ lift(mean)
    generator = np.zeros((2 * n, 2 * n))
    generator[1:n, :n], generator[1:n, n + 1 :] = motion, system.noise[0] * np.outer(keep, keep)
    generator[n:, n:] = -generator[:n, :n].T
    flow = linalg.expm(generator * length)
    noise = gaussian.symmetric(flow[1:n, n:] @ flow[1:n, :n].T)
    return flow[1:n, 1:n], flow[1:n, 0], noise * np.outer(keep > 0, keep > 0)
