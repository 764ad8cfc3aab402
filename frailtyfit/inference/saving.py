"""Writing a fit as a ZIP archive of a manifest, the data and arrays. None of it is code."""

import json
import os
import zipfile
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

import frailtyfit
from frailtyfit.core.arrays import Array
from frailtyfit.core.files import replacing
from frailtyfit.likelihoods.base import Likelihood

FORMAT, VERSION = "frailtyfit", 2


def write_archive(
    path: str | os.PathLike[str],
    likelihoods: Sequence[Likelihood],
    estimates: Mapping[str, Any],
    arrays: Mapping[str, Array],
) -> None:
    """Save the data that some likelihoods share, with `estimates` in the manifest, and `arrays`."""
    columns = list(dict.fromkeys(name for x in likelihoods for name in x.columns))
    likelihood = likelihoods[0]
    table, settings = likelihood.data._stored(columns)
    manifest = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": frailtyfit.__version__,
        "coordinates": likelihood.version,
        "data": {"type": type(likelihood.data).__name__, "settings": settings},
        **estimates,
    }
    with replacing(path) as partial, zipfile.ZipFile(partial, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("manifest.json", json.dumps(manifest, indent=1))
        archive.writestr("data.parquet", table.to_parquet(index=False), zipfile.ZIP_STORED)
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)
