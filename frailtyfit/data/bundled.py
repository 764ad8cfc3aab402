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
    """The name of each bundled data set, with a one-line description."""
    folder = bundled("datasets")
    index = tomllib.loads((folder / "index.toml").read_text(encoding="utf-8"))
    names = sorted(file.name[:-4] for file in folder.iterdir() if file.name.endswith(".csv"))
    return {name: index.get(name, "") for name in names}


def load_dataset(name: str) -> pd.DataFrame:
    """A fresh copy of a bundled data set, such as ``"kidney"``. `dataset_names` lists them."""
    names = dataset_names()
    wanted = str(name).strip().lower().removesuffix(".csv").replace("-", "_")
    found = next((known for known in names if known.lower().replace("-", "_") == wanted), None)
    if found is None:
        raise unknown("bundled data set", name, names)
    with (bundled("datasets") / f"{found}.csv").open("rb") as file:
        return read_table(file, separator=",", decimal=".", header=1)
