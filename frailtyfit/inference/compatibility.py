"""Everything that differs between PyMC 5 with ArviZ 0.x and PyMC 6 with ArviZ 1.x."""

import contextlib
import functools
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from frailtyfit.core.arrays import Array
from frailtyfit.inference.caches import room_for_caches

# The sampler statistics that are kept, under the names that ArviZ's plots look for.
STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "n_steps": "n_steps",
    "logp": "lp",
    "depth": "tree_depth",
    "maxdepth_reached": "reached_max_treedepth",
}
# The dimensions of every trace, and the names that PyMC gives to transformed variables.
_RESERVED = re.compile(r"chain|draw|__sample__|.*_(log|logodds|interval|simplex)__")


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Hide the libraries' notices about themselves. Diagnostics come from our own checks."""
    with warnings.catch_warnings():
        for category in (FutureWarning, DeprecationWarning, RuntimeWarning):
            warnings.simplefilter("ignore", category)
        for text in ("object mode", "BLAS", "Pareto", "Cannot cache", "[Pp]oint-?wise"):
            warnings.filterwarnings("ignore", f"(?s).*{text}")
        yield


def excuse_python_call(operation: object) -> None:
    """Hide PyTensor's notice that Numba calls Python for one of our operations, as we intend."""
    notice = f"Numba will use object mode to run {type(operation).__name__}'s perform"
    warnings.filterwarnings("ignore", notice, UserWarning)


@functools.cache
def load_arviz() -> tuple[Any, bool]:
    """ArviZ, and whether it is 1.x. Call this before importing nutpie, which imports it."""
    with quietly(), room_for_caches():
        import arviz

    return arviz, not arviz.__version__.startswith("0.")


@functools.cache
def load_pymc() -> None:
    """Import PyMC and PyTensor for the first time. Call this before importing either."""
    load_arviz()
    with quietly(), room_for_caches():
        import pymc  # noqa: F401


class Names:
    """Distinct names that PyMC, ArviZ and xarray accept.

    A parameter keeps its own wherever they allow it. Any other name gains underscores until it is
    free, as does one that is `taken` already.
    """

    def __init__(self, parameters: Iterable[str], taken: Iterable[str] = ()) -> None:
        parameters, taken = list(parameters), set(taken)
        kept = {x for x in parameters if x == _legal(x) and not _RESERVED.fullmatch(x)} - taken
        self._taken = kept | taken
        self._names = {x: x if x in kept else self.spare(x) for x in parameters}

    def __getitem__(self, parameter: str) -> str:
        return self._names[parameter]

    def spare(self, wanted: str) -> str:
        """Take a name for something other than a parameter."""
        name = _legal(wanted)
        while name in self._taken or _RESERVED.fullmatch(name):
            name += "_"
        self._taken.add(name)
        return name


def _legal(name: str) -> str:
    """A slash would be read as a path, and colons doubled or at an end as a nested model."""
    return re.sub(r"^:|:$", "_", re.sub(r":(?=:)", ": ", name.replace("/", " div ")))


def inference_data(
    groups: Mapping[str, Mapping[str, Array]], kept: Mapping[str, Array] | None = None
) -> Any:
    """ArviZ's own container, from arrays of chains x draws, which may then run over units.

    Args:
        kept: For a group that has only some of each chain's draws, their positions.
    """
    import xarray

    arviz, new = load_arviz()
    datasets = {}
    for group, arrays in groups.items():
        leading = [] if group == "observed_data" else ["chain", "draw"]
        last = "unit" if group == "log_likelihood" else "record"
        variables = {
            name: ([*leading, *_trailing(name, x.ndim - len(leading), last, group)], x)
            for name, x in arrays.items()
        }
        dataset = xarray.Dataset(variables, attrs={"inference_library": "frailtyfit"})
        labels = {axis: np.arange(size) for axis, size in dataset.sizes.items()}
        if kept and group in kept:
            labels["draw"] = kept[group]
        datasets[group] = dataset.assign_coords(labels)
    if new:
        from frailtyfit.inference.netcdf import tree_type

        return tree_type().from_dict(datasets)
    with quietly():
        return arviz.InferenceData(**datasets)


def _trailing(name: str, count: int, last: str, group: str) -> list[str]:
    """The names of the dimensions after the draws. A hyperparameter's array has its own."""
    if group in ("posterior", "prior"):
        return [f"{name}_dim_{k}" for k in range(count)]
    return [last] * count


@contextlib.contextmanager
def _without_numba() -> Iterator[None]:
    """Keep ArviZ 0.x from compiling a variance, which takes far longer than it saves."""
    arviz, new = load_arviz()
    enabled = not new and arviz.Numba.numba_flag
    if enabled:
        arviz.Numba.disable_numba()
    try:
        yield
    finally:
        if enabled:
            arviz.Numba.enable_numba()


def convergence(draws: Array) -> dict[str, Array]:
    """R-hat and effective sample sizes, from chains x draws x parameters."""
    import xarray

    arviz, _ = load_arviz()
    dataset = xarray.Dataset({"x": (("chain", "draw", "parameter"), draws)})
    with quietly(), _without_numba():
        results = {
            "r_hat": arviz.rhat(dataset)
            if len(draws) > 1
            else dataset.isel(chain=0, draw=0) * np.nan,
            "ess_bulk": arviz.ess(dataset, method="bulk"),
            "ess_tail": arviz.ess(dataset, method="tail", prob=(0.05, 0.95)),
        }
    return {name: np.asarray(result["x"]) for name, result in results.items()}


def leave_one_out(pointwise: Array, efficiency: float) -> tuple[Array, Array]:
    """Each unit's PSIS-LOO log density and Pareto k, from chains x draws x units."""
    arviz, new = load_arviz()
    groups = {"posterior": {"x": pointwise[..., 0]}, "log_likelihood": {"observed": pointwise}}
    with quietly():
        result = arviz.loo(inference_data(groups), pointwise=True, reff=efficiency)
    return np.asarray(result.elpd_i if new else result.loo_i), np.asarray(result.pareto_k)
