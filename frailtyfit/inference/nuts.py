"""Running nutpie's No-U-Turn sampler, on a function or on a PyMC model."""

import contextlib
import ctypes
import itertools
import math
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from frailtyfit.core.arrays import Array
from frailtyfit.core.tape.recording import Differentiable
from frailtyfit.inference.compatibility import STATISTICS, load_arviz

POLL_SECONDS = 0.2  # between looks at whether the density has failed


class SamplerSettings(NamedTuple):
    """What `sample` was asked for, under nutpie's names."""

    chains: int
    draws: int
    tune: int
    seed: int
    target_accept: float
    progress_bar: bool


class Chains(NamedTuple):
    """Draws as chains x draws x dimensions, the sampler's statistics, and the time that it took."""

    draws: Array
    statistics: dict[str, Array]
    seconds: float


class _ThreadState(threading.local):
    """Keeps Python's record of one of the sampler's threads from one call to the next.

    Python otherwise builds and frees it around every call from outside, which takes as long as a
    gradient on a thousand rows.
    """

    token: int | None = None

    def keep(self) -> None:
        if self.token is None:
            self.token = ctypes.pythonapi.PyGILState_Ensure()

    def let_go(self) -> None:
        if self.token is not None:
            ctypes.pythonapi.PyGILState_Release(self.token)
            self.token = None


class _Callbacks:
    """What nutpie's threads call, at the point ``centre + axes @ z``.

    Attributes:
        failures: What the density raised. An exception would crash nutpie, so from the first one
            it is shown a standard normal instead until it has been stopped.
    """

    def __init__(self, density: Differentiable, centre: Array, axes: Array, steps: int) -> None:
        self.density, self.centre, self.axes, self.steps = density, centre, axes, steps
        self.failures: list[BaseException] = []
        self._thread = _ThreadState()

    def log_density(self, z: Array) -> tuple[float, Array]:
        self._thread.keep()
        if not self.failures:
            try:
                value, gradient = self.density(self.centre + self.axes.dot(z))
                if abs(value) + math.hypot(*gradient.tolist()) < 1e300:
                    return value, gradient.dot(self.axes)
                return -math.inf, np.zeros(len(z))  # which the sampler takes for a divergence
            except Exception as error:
                self.failures.append(error)
        return -z @ z / 2, -z

    def recorder(self, *seeds_and_chain: int) -> Callable[[Array], dict[str, Array]]:
        """What gives the values to keep from each draw of one chain."""
        count = itertools.count(1)

        def record(z: Array) -> dict[str, Array]:
            if next(count) == self.steps:
                self._thread.let_go()
            return {"z": np.array(z)}

        return record


def _trace(compiled: Any, settings: SamplerSettings, failures: list[BaseException]) -> Any:
    """A whole trace. An interrupt, or an entry in `failures`, stops the threads and is raised."""
    import nutpie

    sampler = nutpie.sample(compiled, save_warmup=False, blocking=False, **settings._asdict())
    trace = None
    try:
        while trace is None and not failures:
            with contextlib.suppress(TimeoutError):
                trace = sampler.wait(timeout=POLL_SECONDS)
    except KeyboardInterrupt as interrupt:
        failures.append(interrupt)
    if failures:
        if trace is None:
            sampler.cancel()
        raise failures[0]
    return trace


def run_chains(
    compiled: Any,
    variable: str,
    settings: SamplerSettings,
    hyperparameters: Sequence[str] = (),
    failures: list[BaseException] | None = None,
) -> Chains:
    """Sample one of nutpie's models on every core, and keep the vector `variable`."""
    began = time.perf_counter()
    with threadpool_limits(1, "blas"):  # the chains already use every core
        trace = _trace(compiled, settings, [] if failures is None else failures)
    seconds = time.perf_counter() - began
    statistics = {ours: np.asarray(trace["sample_stats"][its]) for its, ours in STATISTICS.items()}
    statistics |= {
        f"hyperparameter/{x}": np.asarray(trace["posterior"][x]) for x in hyperparameters
    }
    return Chains(np.asarray(trace["posterior"][variable]), statistics, seconds)


def sample_density(
    density: Differentiable, centre: Array, axes: Array, settings: SamplerSettings
) -> Chains:
    """Sample a log density, which several threads call at once.

    The sampler moves in z, where the point is ``centre + axes @ z``, and starts near z = 0. It
    learns a scale for each z but no correlations, so `axes` should remove any that are strong.
    """
    load_arviz()
    from nutpie.compiled_pyfunc import from_pyfunc

    size, calls = len(centre), _Callbacks(density, centre, axes, settings.tune + settings.draws)
    model = from_pyfunc(
        size,
        lambda: calls.log_density,
        calls.recorder,
        [np.dtype(float)],
        [(size,)],
        ["z"],
        make_initial_point_fn=lambda seed: np.random.default_rng(seed).uniform(-0.7, 0.7, size),
    )
    found = run_chains(model, "z", settings, failures=calls.failures)
    return found._replace(draws=centre + found.draws @ axes.T)
