"""Loading a saved result, of any version of the format.

Loading rebuilds the model and its formulas from the stored description and data, then checks that
they reproduce the stored estimates.
"""

import io
import json
import os
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import frailtyfit
from frailtyfit.core import errors
from frailtyfit.core.description import rebuild
from frailtyfit.core.display import Readable
from frailtyfit.core.errors import InputError
from frailtyfit.core.files import expanded
from frailtyfit.core.newton import Evaluation
from frailtyfit.core.prior import Prior
from frailtyfit.data.design import build_design
from frailtyfit.data.dtypes import is_single
from frailtyfit.data.people import look_like_episodes
from frailtyfit.data.storing import with_saved_labels
from frailtyfit.inference.average_fit import AverageFit
from frailtyfit.inference.fit_result import Fit
from frailtyfit.inference.posterior import Posterior
from frailtyfit.inference.saving import FORMAT, VERSION
from frailtyfit.inference.search import Optimum
from frailtyfit.likelihoods.base import Data, Likelihood
from frailtyfit.likelihoods.binding import bind
from frailtyfit.likelihoods.survival.checks import refuse_outcome_as_covariate
from frailtyfit.likelihoods.survival.model_frame import CohortLikelihood
from frailtyfit.populations.structure import age_scale

DATA_TYPES = ("Cohort", "Panel", "Transitions")
MAX_UNPACKED = 16 * 2**30
MAX_MANIFEST = 64 * 2**20


def _add_warning(manifest: dict[str, Any], message: str) -> None:
    manifest["warnings"].append(["DataWarning", message])
    errors.warn(errors.DataWarning(message))


def _misreadings(saved: Likelihood) -> Iterator[str]:
    """Ways in which a fit of format 1 took its cohort or formula to mean what they do not."""
    if not isinstance(saved, CohortLikelihood):
        return
    cohort = saved.data
    if saved.structure.latent and cohort.cluster is not None and cohort.entry is not None:
        episodes = look_like_episodes(cohort.cluster, cohort.entry, cohort.lower)
        if episodes and cohort.start is None:
            yield "Consecutive episodes seem to have been given as entry=, in place of start=."
    try:
        refuse_outcome_as_covariate(cohort, saved.structure, saved.columns)
        for key, formula in saved.model._formulas().items():
            then = saved.designs[key].apply(cohort.table)
            now = build_design(formula, cohort.table, check=False).columns
            if then.shape != now.shape or not np.allclose(then, now, rtol=1e-5):
                yield f"The formula {formula!r} was misread when this was fitted."
    except InputError as error:
        yield f"This model would now be refused. {error}"


def _from_format_1(manifest: dict[str, Any], arrays: dict[str, Any]) -> None:
    """Keep the coordinates of the time, and a life table as it was read then: on the clock."""
    manifest["coordinates"] = 1
    if manifest["data"]["type"] != "Cohort":
        return
    settings = manifest["data"]["settings"]
    settings |= {"truncation": None, "clustered": "cluster" in settings["columns"]}
    if age_scale(rebuild(manifest["model"]), settings["time_unit"]) != 1:
        message = (
            f"This was fitted with time in {settings['time_unit']}, but its background life table "
            "was not converted from years, so its estimates are wrong. Fit the model again."
        )
        _add_warning(manifest, message)
        settings["time_unit"] = None


# Each takes the manifest and arrays of its version to those of the next.
MIGRATIONS: dict[int, Callable[[dict[str, Any], dict[str, Any]], None]] = {1: _from_format_1}


def _unpack(path: Path) -> tuple[dict[str, Any], dict[str, Any], pd.DataFrame]:
    with zipfile.ZipFile(path) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
        if unpacked > MAX_UNPACKED or archive.getinfo("manifest.json").file_size > MAX_MANIFEST:
            raise InputError(f"{path} unpacks to more than any saved fit does.")
        manifest = with_saved_labels(json.loads(archive.read("manifest.json")))
        if manifest["format"] != FORMAT:
            raise ValueError("it is another program's archive")
        if manifest["version"] > VERSION:
            raise InputError(
                f"{path} was saved in a newer format (version {manifest['version']}, by frailtyfit "
                f"{manifest.get('written_by')}). This release reads up to {VERSION}: upgrade it."
            )
        arrays = {
            name.removesuffix(".npy"): np.load(io.BytesIO(archive.read(name)), allow_pickle=False)
            for name in archive.namelist()
            if name.endswith(".npy")
        }
        table = pd.read_parquet(io.BytesIO(archive.read("data.parquet")))
    if manifest["version"] == 1:  # it took single-precision numbers as stored, not as written
        table = table.astype({name: float for name, x in table.dtypes.items() if is_single(x)})
    for version in range(manifest["version"], VERSION):
        MIGRATIONS[version](manifest, arrays)
    return manifest, arrays, table


def _warnings(entries: dict[str, Any]) -> list[Warning]:
    kinds = errors.FrailtyfitWarning.__subclasses__()
    kinds += [narrower for kind in kinds for narrower in kind.__subclasses__()]
    categories = {kind.__name__: kind for kind in kinds}
    return [categories[name](text) for name, text in entries["warnings"]]


def _result(
    likelihood: Likelihood, manifest: dict[str, Any], arrays: dict[str, Any]
) -> Fit | Posterior:
    cautions = _warnings(manifest)
    if manifest["kind"] == "Fit":
        at = Evaluation(manifest["value"], arrays["gradient"], arrays["hessian"])
        return Fit(likelihood, Optimum(arrays["theta"], at, manifest["problem"]), cautions)
    statistics = {name.partition("/")[2]: x for name, x in arrays.items() if "/" in name}
    priors = Readable(pd.DataFrame(**manifest["priors"]).rename_axis("parameter"))
    run, given, diagnostics = (manifest[key] for key in ("run", "given", "diagnostics"))
    given = None if given is None else {name: Prior.parse(text) for name, text in given.items()}
    result = Posterior(likelihood, arrays["theta"], statistics, priors, run, given, diagnostics)
    # A posterior works its warnings out again, except for those that a migration added.
    migrated = [x for x in cautions if isinstance(x, errors.DataWarning)]
    result._cautions = (*result._cautions, *(x for x in migrated if str(x) not in result.warnings))
    return result


def _average(data: Data, manifest: dict[str, Any], arrays: dict[str, Any]) -> AverageFit:
    fits, shared = {}, {key: manifest[key] for key in ("version", "coordinates")}
    for i, (name, member) in enumerate(manifest["members"].items()):
        own = {key.partition("/")[2]: x for key, x in arrays.items() if key.startswith(f"{i}/")}
        fits[name] = _restored(data, member | shared, own)
    criteria = pd.DataFrame(manifest["criteria"], list(fits))
    if not np.isclose(criteria["weight"].sum(), 1) or (criteria["weight"] < 0).any():
        raise ValueError("its weights do not sum to 1")
    others = manifest["failures"], manifest["variances"], _warnings(manifest)
    return AverageFit(rebuild(manifest["model"]), fits, criteria, *others)


def _restored(
    data: Data, manifest: dict[str, Any], arrays: dict[str, Any]
) -> Fit | Posterior | AverageFit:
    """The result that a manifest describes, once it is seen to give the estimates stored there."""
    result: Fit | Posterior | AverageFit
    if manifest["kind"] == "Average":
        result = _average(data, manifest, arrays)
    else:
        likelihood = bind(rebuild(manifest["model"]), data, manifest["coordinates"])
        if manifest["version"] == 1:
            for message in _misreadings(likelihood):
                _add_warning(manifest, f"{message} Do not rely on this fit: make it again.")
        result = _result(likelihood, manifest, arrays)
    stored = pd.Series(manifest["params"], dtype=float)
    same = list(stored.index) == list(result.params.index)
    if not (same and np.allclose(stored, result.params, rtol=1e-8, atol=0, equal_nan=True)):
        raise ValueError("its data and model do not reproduce its estimates")
    return result


def load(path: str | os.PathLike[str]) -> Fit | Posterior | AverageFit:
    """Open a result that was written by its ``save`` method. This runs no code from the file.

    Args:
        path: The saved file.

    Returns:
        The `Fit`, `Posterior` or `AverageFit`, with its model and data.

    Example:
        >>> import frailtyfit as ff
        >>> cohort = ff.Cohort(ff.load_dataset("veteran"), time="time", event="status")
        >>> fit = ff.fit(ff.Frailty(ff.Weibull(), None, "karno"), cohort)
        >>> fit.save("veteran.fit")
        >>> ff.load("veteran.fit").params.round(2).to_dict()
        {'rate': 0.08, 'shape': 0.98, 'karno': -0.03}
    """
    path = expanded(path)
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    try:
        manifest, arrays, table = _unpack(path)
        data_type = getattr(frailtyfit, DATA_TYPES[DATA_TYPES.index(manifest["data"]["type"])])
        data = data_type._restore(table, manifest["data"]["settings"])
        result = _restored(data, manifest, arrays)
    except InputError as error:
        raise (
            error if str(path) in str(error) else InputError(f"{path} cannot be opened. {error}")
        ) from None
    except (
        zipfile.BadZipFile,
        zlib.error,
        OSError,
        EOFError,
        LookupError,
        TypeError,
        ValueError,
        AttributeError,
        RuntimeError,
        MemoryError,
    ) as error:
        raise InputError(
            f"{path} is damaged, or is not a saved fit ({error}). Copy it again from its source, "
            "or refit the model."
        ) from None
    return result
