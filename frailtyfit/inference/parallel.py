"""One runner for all replicated work: bootstraps, sweeps, simulation studies and fits by group."""

import contextlib
import functools
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from frailtyfit.core.errors import ConvergenceWarning, FrailtyfitWarning, InputError, warn, whole
from frailtyfit.core.progress import counting_steps, with_progress

MAX_REPLICATES = 1_000_000
MAX_RESTARTS = 30  # of workers that were killed, before the jobs left are given up

Task = Callable[[Any, np.random.Generator], Any]


class Failed(Exception):
    """A job ran but gave no usable answer. The message is the cause."""


@dataclass(frozen=True)
class _Attempt:
    position: int
    result: Any = None
    cause: str | None = None
    refused: bool = False
    cautions: tuple[Warning, ...] = ()


class _Workplace:
    """Holds back each job's warnings, and keeps BLAS to one thread so that sums repeat exactly.

    Both settings belong to the whole process, and Dask runs jobs in threads. So the first job to
    arrive makes them, and the last to leave undoes them.
    """

    def __init__(self) -> None:
        self.lock, self.settings = threading.Lock(), contextlib.ExitStack()
        self.held: dict[int, list[Warning]] = {}

    @functools.cached_property
    def _pools(self) -> Any:
        from threadpoolctl import ThreadpoolController

        return ThreadpoolController()

    def _open(self) -> None:
        self.settings.enter_context(self._pools.limit(limits=1, user_api="blas"))
        self.settings.enter_context(warnings.catch_warnings())
        warnings.simplefilter("always", FrailtyfitWarning)
        usual = warnings.showwarning

        def show(message: Any, *where: Any, **more: Any) -> None:
            held = self.held.get(threading.get_ident())
            if held is not None and isinstance(message, FrailtyfitWarning):
                held.append(message)
            else:
                usual(message, *where, **more)

        warnings.showwarning = show

    @contextlib.contextmanager
    def job(self) -> Iterator[list[Warning]]:
        thread = threading.get_ident()
        with self.lock:
            if not self.held:
                self._open()
            outer, self.held[thread] = self.held.get(thread), []
        try:
            yield self.held[thread]
        finally:
            with self.lock:
                del self.held[thread]
                if outer is not None:
                    self.held[thread] = outer
                if not self.held:
                    self.settings.close()


_WORKPLACE = _Workplace()


def _attempt(task: Task, position: int, job: Any, seed: np.random.SeedSequence) -> _Attempt:
    with _WORKPLACE.job() as cautions, counting_steps("a job", shown=False):
        try:
            result = task(job, np.random.default_rng(seed))
        except (Failed, InputError) as error:
            return _Attempt(position, cause=str(error), refused=isinstance(error, InputError))
        except Exception as error:  # whatever went wrong, the other jobs must not be lost
            return _Attempt(position, cause=f"{type(error).__name__}: {error}", refused=True)
    return _Attempt(position, result, cautions=tuple(cautions))


def _outcomes(calls: Sequence[tuple[Any, ...]], n_jobs: int | None) -> Iterator[_Attempt]:
    """Outcomes as they finish. If a worker is killed, halving the rest finds the job to blame."""
    import joblib
    from joblib.externals.loky.process_executor import TerminatedWorkerError

    backend = joblib.parallel.get_active_backend()[0]
    mode = "generator_unordered" if backend.supports_return_generator else "list"
    waiting, restarts = [list(range(len(calls)))], 0
    while waiting:
        tried = waiting.pop()
        left = dict.fromkeys(tried)
        try:
            parallel = joblib.Parallel(n_jobs, return_as=mode)
            for outcome in parallel(joblib.delayed(_attempt)(*calls[i]) for i in tried):
                del left[outcome.position]
                yield outcome
        except TerminatedWorkerError:
            restarts, rest = restarts + 1, list(left)
            if len(tried) > 1 and restarts < MAX_RESTARTS:
                waiting += filter(None, [rest[len(rest) // 2 :], rest[: len(rest) // 2]])
                continue
            cause = "The worker process was killed, perhaps for want of memory."
            yield from (_Attempt(i, cause=cause) for i in rest)


@dataclass(frozen=True)
class Batch:
    """What a run gave.

    Attributes:
        results: The result of each job that succeeded, by position, in order.
        failures: The `cause` of each failure, indexed by position.
        cautions: The warnings that were given about the run.
        seed: The seed, which was drawn at random if none was given.
    """

    results: dict[int, Any]
    failures: pd.DataFrame
    cautions: tuple[Warning, ...]
    seed: int


def _cautions(outcomes: Sequence[_Attempt], what: str, names: Sequence[str]) -> Iterator[Warning]:
    """One warning for all the failures, and one for each kind that the jobs gave."""

    def among(some: Sequence[_Attempt], verb: str, message: object) -> str:
        first = names[some[0].position] if names else f"number {some[0].position}"
        which = first if len(some) == 1 else f"the first was {first}"
        return f"{len(some):,} of {len(outcomes):,} {what} {verb} ({which}): {message}"

    if failed := [outcome for outcome in outcomes if outcome.cause is not None]:
        yield ConvergenceWarning(among(failed, "failed", failed[0].cause))
    for kind in dict.fromkeys(type(x) for outcome in outcomes for x in outcome.cautions):
        some = [outcome for outcome in outcomes if kind in map(type, outcome.cautions)]
        own = dict.fromkeys(str(x) for x in some[0].cautions if type(x) is kind)
        yield kind(among(some, "gave a warning", " ".join(own)))


def run(
    task: Task,
    jobs: Sequence[Any],
    what: str,
    *,
    names: Sequence[str] = (),
    relay: bool = True,
    seed: int | None = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Batch:
    """Call ``task(job, rng)`` for every job, through joblib and whichever backend is active.

    Each job has its own stream of random numbers, so the number of workers changes nothing. A job
    that raises is recorded and warned of. If all of them raise the fault is the call's, so it is
    refused; a task raises `Failed` for an outcome that is nobody's fault.

    Args:
        what: The jobs, in the plural, for messages. `names` may name each one.
        relay: Whether to pass on the jobs' warnings, which in a resample only repeat the fit's.
        progress: Whether to show a bar on standard error; by default, only for slow work.
    """
    if n_jobs is not None and not (n_jobs := whole("n_jobs", n_jobs, -1024, 100_000)):
        raise InputError("n_jobs cannot be 0. Give a number of workers, or -1 for all cores.")
    if seed is None:
        seed = int(np.random.default_rng().integers(2**32))
    whole("seed", seed, 0)
    seeds = np.random.SeedSequence(int(seed)).spawn(len(jobs))
    calls = [(task, i, job, seeds[i]) for i, job in enumerate(jobs)]
    finished = with_progress(_outcomes(calls, n_jobs), what, len(calls), progress)
    outcomes = sorted(finished, key=lambda outcome: outcome.position)
    if outcomes and all(outcome.refused for outcome in outcomes):
        raise InputError(f"None of the {what} could be done. {outcomes[0].cause}")
    outcomes = outcomes if relay else [replace(outcome, cautions=()) for outcome in outcomes]
    cautions = tuple(_cautions(outcomes, what, names))
    for caution in cautions:
        warn(caution)
    causes = {x.position: x.cause for x in outcomes if x.cause is not None}
    failures = pd.Series(causes, pd.Index(causes, dtype=int, name="replicate"), dtype=str)
    results = {x.position: x.result for x in outcomes if x.cause is None}
    return Batch(results, failures.to_frame("cause"), cautions, int(seed))


def replications(count: object, least: int) -> range:
    """Check a number of replicates."""
    return range(whole("replicates", count, least, MAX_REPLICATES))
