"""Running nutpie's No-U-Turn sampler, on a function or on a PyMC model."""

import math
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from frailtyfit.core.arrays import Array
from frailtyfit.core.tape.recording import Differentiable
from frailtyfit.inference.compatibility import STATISTICS, load_arviz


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


def run_chains(
    compiled: Any, variable: str, settings: SamplerSettings, hyperparameters: Sequence[str] = ()
) -> Chains:
    """Sample one of nutpie's models on every core, and keep the vector `variable`."""
    import nutpie

    began = time.perf_counter()
    with threadpool_limits(1, "blas"):  # the chains already use every core
        trace = nutpie.sample(compiled, save_warmup=False, **settings._asdict())
    seconds = time.perf_counter() - began
    draws = np.asarray(trace["posterior"][variable]) if "posterior" in trace else np.zeros(0)
    if draws.shape[:2] != (settings.chains, settings.draws) or np.isnan(draws).any():
        raise KeyboardInterrupt  # nutpie answers an interrupt with what it has so far
    statistics = {ours: np.asarray(trace["sample_stats"][its]) for its, ours in STATISTICS.items()}
    statistics |= {
        f"hyperparameter/{x}": np.asarray(trace["posterior"][x]) for x in hyperparameters
    }
    return Chains(draws, statistics, seconds)


def sample_density(
    density: Differentiable, centre: Array, axes: Array, settings: SamplerSettings
) -> Chains:
    """Sample a log density, which several threads call at once.

    The sampler moves in z, where the point is ``centre + axes @ z``, and starts within 1 of z = 0.
    It learns a scale for each z but no correlations, so it is quickest if `axes` removes those.
    """
    load_arviz()
    from nutpie.compiled_pyfunc import from_pyfunc

    failures: list[Exception] = []

    def whitened(z: Array) -> tuple[float, Array]:
        try:
            value, gradient = density(centre + axes @ z)
        except Exception as error:
            failures.append(error)
            raise
        if not abs(value) + math.hypot(*gradient.tolist()) < 1e300:
            return -math.inf, np.zeros(len(z))  # which the sampler takes for a divergence
        return value, gradient @ axes

    size = len(centre)
    model = from_pyfunc(
        size,
        lambda: whitened,
        lambda *_: lambda z: {"z": np.array(z)},
        [np.dtype(float)],
        [(size,)],
        ["z"],
        make_initial_point_fn=lambda seed: np.random.default_rng(seed).uniform(-1, 1, size),
    )
    try:
        found = run_chains(model, "z", settings)
    except RuntimeError:
        if failures:  # nutpie keeps only its text
            raise failures[0] from None
        raise
    return found._replace(draws=centre + found.draws @ axes.T)
