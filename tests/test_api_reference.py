"""The API reference leaves out nothing that is public. These tests need no Sphinx."""

import importlib
import inspect
import pkgutil
import re
import typing
from collections import Counter
from functools import reduce
from pathlib import Path

import pytest

import frailtyfit as ff

ROOT = Path(__file__).parents[1]
REFERENCE = ROOT / "docs" / "api"
LISTED = [
    name
    for page in sorted(REFERENCE.glob("*.rst"))
    for names in re.findall(r"^\.\. reference::\n\n((?:   .+\n)+)", page.read_text(), re.MULTILINE)
    for name in names.split()
]


def find(name):
    if name.startswith("ff."):
        return reduce(getattr, name.split(".")[1:], ff)
    return pkgutil.resolve_name(name)


def public_names(module=ff, prefix="ff"):
    for name in module.__all__:
        if inspect.ismodule(item := getattr(module, name)):
            yield from public_names(item, f"{prefix}.{name}")
        else:
            yield f"{prefix}.{name}"


def test_every_public_name_is_listed_once():
    listed = Counter(name for name in LISTED if name.startswith("ff."))
    assert listed == Counter(public_names()), "Mend a '.. reference::' list in docs/api/"


def test_every_class_that_a_function_returns_is_listed():
    items = [find(name) for name in LISTED]
    hints = [x.__annotations__.get("return") for x in items if inspect.isfunction(x)]
    kinds = [kind for hint in hints for kind in typing.get_args(hint) or [hint]]
    ours = {x.__name__ for x in kinds if inspect.isclass(x) and "frailtyfit" in x.__module__}
    quoted = {x for x in kinds if isinstance(x, str) and x.isidentifier()}
    assert "Bootstrap" in ours
    assert not (ours | quoted) - {"Axes"} - {x.__name__ for x in items}


@pytest.mark.parametrize(
    "solver",
    [
        "survival.general_population",
        "survival.simulation",
        "survival.joint.forecast",
        "survival.joint.simulation",
        "multistate.forecast",
        "multistate.simulation",
        "dynamics.forecast",
        "dynamics.simulation",
        "dynamics.jump_diffusion",
    ],
)
def test_every_option_of_a_family_is_listed(solver):
    options = importlib.import_module(f"frailtyfit.projection.{solver}").OPTIONS
    forecasts, simulations = (REFERENCE / "options.md").read_text().split("## Simulations")
    section = simulations if solver.endswith("simulation") else forecasts
    assert [name for name in options if f"`{name}`" not in section] == []
