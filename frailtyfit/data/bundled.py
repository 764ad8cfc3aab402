"""The data sets and model files that ship with the package."""

import tomllib
from importlib import resources
from importlib.resources.abc import Traversable
from pathlib import Path

import pandas as pd

from frailtyfit.core.errors import unknown
from frailtyfit.data.reading import read_table

FOLDERS = ("datasets", "models")


def bundled(folder: str) -> Traversable:
    """The "models" or "datasets" folder: inside the installed package, or atop a checkout."""
    if folder not in FOLDERS:
        raise unknown("bundled folder", folder, FOLDERS)
    installed = resources.files("frailtyfit") / folder
    return installed if installed.is_dir() else Path(__file__).parents[2] / folder


def dataset_names() -> dict[str, str]:
    """List the data sets that come with the package.

    Returns:
        A dictionary from each name that `load_dataset` takes to a one-line description.

    Example:
        >>> import frailtyfit as ff
        >>> "kidney" in ff.dataset_names()
        True
    """
    folder = bundled("datasets")
    index = tomllib.loads((folder / "index.toml").read_text(encoding="utf-8"))
    names = sorted(file.name[:-4] for file in folder.iterdir() if file.name.endswith(".csv"))
    return {name: index.get(name, "") for name in names}


def load_dataset(name: str) -> pd.DataFrame:
    """Load one of the data sets that come with the package.

    Args:
        name: The data set's name, such as ``"kidney"``. `dataset_names` lists them.

    Returns:
        A fresh copy of the table, which you are free to change.

    Example:
        >>> import frailtyfit as ff
        >>> kidney = ff.load_dataset("kidney")
        >>> kidney[["id", "time", "status", "age", "sex"]].head(2)
           id  time  status  age  sex
        0   1     8       1   28    1
        1   1    16       1   28    1
    """
    names = dataset_names()
    wanted = str(name).strip().lower().removesuffix(".csv").replace("-", "_")
    found = next((known for known in names if known.lower().replace("-", "_") == wanted), None)
    if found is None:
        raise unknown("bundled data set", name, names)
    with (bundled("datasets") / f"{found}.csv").open("rb") as file:
        return read_table(file, separator=",", decimal=".", header=1)
