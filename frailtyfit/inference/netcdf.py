"""ArviZ 1's container, for when nothing is installed that could write it to a file."""

import importlib.util
from typing import Any

import xarray

from frailtyfit.core.errors import InputError


def _can_write() -> bool:
    engines = (["netCDF4"], ["h5netcdf", "h5py"])
    return any(all(map(importlib.util.find_spec, modules)) for modules in engines)


class UnwritableTree(xarray.DataTree):
    """A DataTree whose `to_netcdf` says what to install."""

    __slots__ = ()

    def to_netcdf(self, *arguments: Any, **options: Any) -> Any:
        if not _can_write():
            raise InputError('NetCDF files need an extra: pip install "frailtyfit[netcdf]".')
        return super().to_netcdf(*arguments, **options)


def tree_type() -> Any:
    return xarray.DataTree if _can_write() else UnwritableTree
