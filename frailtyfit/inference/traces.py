"""Draws from any sampler, read into arrays of chains x draws."""

import itertools
import os
import sys
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError, listing
from frailtyfit.core.files import expanded
from frailtyfit.data.reading import read_table
from frailtyfit.inference.compatibility import STATISTICS

# What ArviZ, Stan and R's posterior package call these columns.
CHAIN = ("chain", ".chain", "chain__")
DRAW = ("draw", ".iteration", "iter__")
DIVERGING = ("diverging", "divergent__")
NETCDF = b"\x89HDF\r\n\x1a\n"  # how a NetCDF file with groups begins


@dataclass(frozen=True)
class LabelledDraws:
    """A vector's draws, chains x draws x labels, with the name of its last dimension."""

    dimension: str
    labels: list[str]
    values: Array


@dataclass(frozen=True)
class SampledDraws:
    """Draws by name. If the chains were not told apart, they are all one.

    Attributes:
        scalars: They include the entries of each array, as in ``share[0]``. Nothing is checked yet.
        statistics: The sampler's, and each ``log_prior/name``, as far as they were kept.
        prior_only: Whether the draws are from the prior.
    """

    scalars: dict[str, Array]
    vectors: dict[str, LabelledDraws] = field(default_factory=dict)
    statistics: dict[str, Array] = field(default_factory=dict)
    prior_only: bool = False


def read_trace(draws: Any, parameters: Collection[str]) -> SampledDraws:
    """Read any form of draws. A column named as one of the `parameters` is never a counter."""
    if _is_netcdf(draws):
        from frailtyfit.inference.netcdf import read_groups

        return _from_groups(read_groups(expanded(draws)), parameters)
    xarray = sys.modules.get("xarray")
    if xarray is not None and isinstance(draws, xarray.Dataset):
        return _from_groups({"posterior": draws}, parameters)
    if xarray is not None and isinstance(draws, xarray.DataTree):
        groups = {name: node.to_dataset() for name, node in draws.children.items()}
        return _from_groups(groups or {"posterior": draws.to_dataset()}, parameters)
    if type(draws).__name__ == "InferenceData":
        return _from_groups({name: draws[name] for name in draws.groups()}, parameters)
    if isinstance(draws, Mapping):
        return _from_mapping(draws, parameters)
    if not isinstance(draws, pd.DataFrame):
        if isinstance(draws, np.ndarray | pd.Series | list | tuple | None):
            raise InputError(
                "The draws must be what a sampler returned, or a DataFrame or dictionary by "
                f"parameter name; not {type(draws).__name__}."
            )
        draws = read_table(draws)
    return _from_frame(draws, parameters)


def _is_netcdf(draws: Any) -> bool:
    """Whether this is the path of such a file. `read_table` names any trouble in opening it."""
    if not isinstance(draws, str | os.PathLike) or not os.path.isfile(expanded(draws)):
        return False
    try:
        with expanded(draws).open("rb") as file:
            return file.read(len(NETCDF)) == NETCDF
    except OSError:
        return False


def _from_groups(groups: Mapping[str, Any], parameters: Collection[str]) -> SampledDraws:
    group = next((name for name in ("posterior", "prior") if name in groups), None)
    if group is None:
        raise InputError(f"The draws have no posterior group, only {listing(groups) or 'nothing'}.")
    dataset = _by_chain(groups[group])
    scalars, vectors = dict[str, Array](), dict[str, LabelledDraws]()
    for name, variable in dataset.data_vars.items():
        if variable.dims[:2] != ("chain", "draw"):
            continue
        values, axes = variable.to_numpy(), variable.dims[2:]
        labels = [[str(x) for x in variable[axis].to_numpy()] for axis in axes]
        if len(axes) == 1:
            vectors[str(name)] = LabelledDraws(str(axes[0]), labels[0], values)
        entries = [f"{name}[{', '.join(x)}]" if x else name for x in itertools.product(*labels)]
        if len(axes) < 2 or set(entries) & set(parameters):
            columns = values.reshape(*values.shape[:2], -1)
            scalars |= {str(entry): columns[..., k] for k, entry in enumerate(entries)}
    statistics = {}
    for name, variable in _alongside(groups.get("sample_stats"), dataset).items():
        if (ours := STATISTICS.get(name, name)) in STATISTICS.values() and variable.ndim == 2:
            statistics[ours] = variable
    for name, variable in _alongside(groups.get("log_prior"), dataset).items():
        statistics[f"log_prior/{name}"] = variable.reshape(*variable.shape[:2], -1).sum(axis=-1)
    return SampledDraws(
        scalars, vectors, statistics if group == "posterior" else {}, group == "prior"
    )


def _by_chain(dataset: Any) -> Any:
    """A dataset with chains and draws as its first dimensions."""
    if "sample" in dataset.dims and "sample" in dataset.indexes and "draw" not in dataset.dims:
        size = dataset.sizes["sample"]
        whole = dataset.unstack("sample") if dataset.indexes["sample"].is_unique else None
        if whole is not None and whole.sizes.get("chain", 1) * whole.sizes.get("draw", 0) == size:
            dataset = whole.sortby("draw")
        else:  # draws picked at random no longer make up chains
            dataset = dataset.reset_index("sample", drop=True)
    if "draw" not in dataset.dims:
        if "sample" not in dataset.dims and len(dataset.dims) != 1:
            raise InputError(
                f"The draws need a dimension called 'draw'. They have {listing(dataset.dims)}."
            )
        only = "sample" if "sample" in dataset.dims else next(iter(dataset.dims))
        dataset = dataset.drop_vars(["chain", "draw"], errors="ignore").rename({only: "draw"})
    if "chain" not in dataset.dims:
        dataset = dataset.expand_dims("chain")
    return dataset.transpose("chain", "draw", ...)


def _alongside(group: Any, dataset: Any) -> dict[str, Array]:
    """Another group's variables, for the same draws; none if it lacks some of them."""
    if group is None:
        return {}
    try:
        group = _by_chain(group).sel(chain=dataset["chain"], draw=dataset["draw"])
    except (KeyError, InputError):
        return {}
    by_draw = {x: v for x, v in group.data_vars.items() if v.dims[:2] == ("chain", "draw")}
    return {str(name): variable.to_numpy() for name, variable in by_draw.items()}


def _from_mapping(draws: Mapping[Any, Any], parameters: Collection[str]) -> SampledDraws:
    arrays = {str(name): np.asarray(values) for name, values in draws.items()}
    shapes = {x.shape for name, x in arrays.items() if x.ndim and name in parameters}
    shapes = shapes or {x.shape for x in arrays.values() if x.ndim in (1, 2)}
    if len(shapes) != 1 or len(shape := next(iter(shapes))) > 2:
        raise InputError(
            "Each parameter needs a list of draws, or an array of chains x draws, and all of one "
            f"shape. They have {listing(sorted(shapes)) or 'none'}."
        )
    arrays = {x: np.broadcast_to(v, shape) for x, v in arrays.items() if v.shape in (shape, ())}
    if len(shape) == 1:
        return _from_frame(pd.DataFrame(arrays), parameters)
    if shape[0] > shape[1]:
        raise InputError(
            f"The arrays are read as chains x draws, which would be {shape[0]:,} chains of "
            f"{shape[1]}. Transpose them."
        )
    return _with_divergences(arrays, parameters)


def _from_frame(frame: pd.DataFrame, parameters: Collection[str]) -> SampledDraws:
    frame = frame.set_axis(frame.columns.map(str), axis=1)
    if frame.columns.has_duplicates:
        repeated = frame.columns[frame.columns.duplicated()]
        raise InputError(f"The draws have more than one column called {listing(repeated)}.")
    chain, draw = (_counter(frame, names, parameters) for names in (CHAIN, DRAW))
    order, chains = np.arange(len(frame)), 1
    if chain is not None and len(frame):
        lengths = np.bincount(chain)
        if np.ptp(lengths):
            raise InputError(
                f"The chains have from {lengths.min():,} to {lengths.max():,} draws. Cut them to "
                "one length, or leave out the column of chains."
            )
        if draw is not None and pd.MultiIndex.from_arrays([chain, draw]).has_duplicates:
            raise InputError(
                "Some rows have the same chain and draw. Give one row for each draw, with a column "
                "for each parameter."
            )
        order, chains = np.lexsort((order if draw is None else draw, chain)), len(lengths)
    elif draw is not None and len(np.unique(draw)) == len(draw):
        order = np.argsort(draw)
    columns = {x: frame[x].to_numpy()[order].reshape(chains, len(frame) // chains) for x in frame}
    return _with_divergences(columns, parameters)


def _counter(frame: pd.DataFrame, names: Collection[str], parameters: Collection[str]) -> Any:
    """The ranks of the labels in a column or a level of the index; None if there is neither."""
    for name in names:
        if name in frame.columns and name not in parameters:
            labels = frame[name]
        elif name in frame.index.names:
            labels = frame.index.get_level_values(name)
        else:
            continue
        if pd.isna(labels).any():
            raise InputError(f"Column {name!r} of the draws has empty cells. Fill them in.")
        return pd.factorize(labels, sort=True)[0]
    return None


def _with_divergences(columns: dict[str, Array], parameters: Collection[str]) -> SampledDraws:
    for name in DIVERGING:
        if name in columns and name not in parameters and np.isin(columns[name], (0, 1)).all():
            return SampledDraws(columns, statistics={"diverging": columns[name].astype(bool)})
    return SampledDraws(columns)
