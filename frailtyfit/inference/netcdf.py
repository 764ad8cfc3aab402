"""NetCDF files of draws, for which ArviZ 1 installs no reader or writer."""

import importlib.util
from pathlib import Path
from typing import Any

import xarray

from frailtyfit.core.errors import InputError

READ = ("posterior", "prior", "sample_stats", "log_prior")


def _can_write() -> bool:
    engines = (["netCDF4"], ["h5netcdf", "h5py"])
    return any(all(map(importlib.util.find_spec, modules)) for modules in engines)


def _check_engine() -> None:
    if not _can_write():
        raise InputError('NetCDF files need an extra: pip install "frailtyfit[netcdf]".')


def read_groups(path: Path) -> dict[str, xarray.Dataset]:
    """The groups that hold draws and the sampler's record of them. The others may be huge."""
    _check_engine()
    try:
        with xarray.open_datatree(path) as tree:
            nodes = tree.children or {"posterior": tree}
            return {x: node.to_dataset().load() for x, node in nodes.items() if x in READ}
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"Cannot read {path} as a NetCDF file of draws: {error}") from error


class UnwritableTree(xarray.DataTree):
    """A DataTree whose `to_netcdf` says what to install."""

    __slots__ = ()

    def to_netcdf(self, *arguments: Any, **options: Any) -> Any:
        _check_engine()
        return super().to_netcdf(*arguments, **options)


def tree_type() -> Any:
    return xarray.DataTree if _can_write() else UnwritableTree
