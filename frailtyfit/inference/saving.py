"""Writing a fit as a ZIP archive of a manifest, the data and arrays. None of it is code."""

import json
import os
import zipfile
from collections.abc import Mapping
from typing import Any

import numpy as np

import frailtyfit
from frailtyfit.core.arrays import Array
from frailtyfit.core.description import describe
from frailtyfit.core.files import replacing
from frailtyfit.likelihoods.base import Likelihood

FORMAT, VERSION = "frailtyfit", 2


def write_archive(
    path: str | os.PathLike[str],
    likelihood: Likelihood,
    estimates: Mapping[str, Any],
    arrays: Mapping[str, Array],
) -> None:
    """Save a likelihood's model and data, with `estimates` in the manifest, and `arrays`."""
    table, settings = likelihood.data._stored(likelihood.columns)
    manifest = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": frailtyfit.__version__,
        "coordinates": likelihood.version,
        "model": describe(likelihood.model),
        "data": {"type": type(likelihood.data).__name__, "settings": settings},
        **estimates,
    }
    with replacing(path) as partial, zipfile.ZipFile(partial, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("manifest.json", json.dumps(manifest, indent=1))
        archive.writestr("data.parquet", table.to_parquet(index=False), zipfile.ZIP_STORED)
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)
