"""Everything that differs between PyMC 5 with ArviZ 0.x and PyMC 6 with ArviZ 1.x."""

import contextlib
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from frailtyfit.core.arrays import Array

# The sampler statistics that are kept, under the names that ArviZ's plots look for.
STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "n_steps": "n_steps",
    "logp": "lp",
    "depth": "tree_depth",
    "maxdepth_reached": "reached_max_treedepth",
}


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Hide the libraries' notices about themselves. Diagnostics come from our own checks."""
    with warnings.catch_warnings():
        for category in (FutureWarning, DeprecationWarning, RuntimeWarning):
            warnings.simplefilter("ignore", category)
        for text in ("object mode", "BLAS", "Pareto", "Cannot cache", "[Pp]oint-?wise"):
            warnings.filterwarnings("ignore", f"(?s).*{text}")
        yield


def _arviz() -> tuple[Any, bool]:
    with quietly():
        import arviz

    return arviz, not arviz.__version__.startswith("0.")


def variable_name(name: str) -> str:
    """A parameter's name as PyMC and xarray will accept it."""
    return name.replace("/", " div ").replace("::", ": :")


def inference_data(groups: Mapping[str, Mapping[str, Array]], dims: Mapping[str, list[str]]) -> Any:
    """ArviZ's own container, from arrays whose first axes are chain and draw."""
    arviz, new = _arviz()
    with quietly():
        return arviz.from_dict(groups, dims=dims) if new else arviz.from_dict(**groups, dims=dims)


def convergence(draws: Array) -> dict[str, Array]:
    """R-hat and effective sample sizes, from chains x draws x parameters."""
    import xarray

    arviz, _ = _arviz()
    dataset = xarray.Dataset({"x": (("chain", "draw", "parameter"), draws)})
    with quietly():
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
    arviz, new = _arviz()
    groups = {"posterior": {"x": pointwise[..., 0]}, "log_likelihood": {"unit": pointwise}}
    with quietly():
        result = arviz.loo(
            inference_data(groups, {"unit": ["index"]}), pointwise=True, reff=efficiency
        )
    return np.asarray(result.elpd_i if new else result.loo_i), np.asarray(result.pareto_k)
