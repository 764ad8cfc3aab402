"""The public names are documented in full, and every example prints what it shows."""

import ast
import doctest
import functools
import inspect
import re
import sys
import typing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import frailtyfit as ff
from frailtyfit.projection.families import family_of

PACKAGE = Path(ff.__file__).parent
FLAGS = doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS


def docstrings(node, name):
    """The name, line and text of the docstring of `node` and of everything defined in it."""
    if text := ast.get_docstring(node, clean=False):
        yield name, node.body[0].lineno, text
    for child in node.body:
        if isinstance(child, ast.ClassDef | ast.FunctionDef):
            yield from docstrings(child, f"{name}.{child.name}")


def examples():
    """A case for each docstring with an example. The source is read, so nothing is imported."""
    for path in sorted(PACKAGE.rglob("*.py")):
        source = path.read_text(encoding="utf-8")
        if ">>>" not in source:
            continue
        module = ".".join(path.relative_to(PACKAGE).with_suffix("").parts)
        for name, line, text in docstrings(ast.parse(source), module):
            if ">>>" in text:
                needs_pymc = re.search(r"ff\.(sample|pymc_model|from_draws)\(|import pymc", text)
                marks = [pytest.mark.sampling] if needs_pymc else []
                yield pytest.param(path, line, text, id=name, marks=marks)


@pytest.mark.filterwarnings("error::frailtyfit.ConvergenceWarning")
@pytest.mark.filterwarnings("ignore::frailtyfit.FrailtyfitWarning")
@pytest.mark.parametrize(("path", "line", "text"), list(examples()))
def test_the_example_prints_what_it_shows(path, line, text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"ff": ff, "np": np, "pd": pd}
    example = doctest.DocTestParser().get_doctest(text, names, path.stem, str(path), line - 1)
    report = []
    try:
        with pd.option_context("display.width", 100, "display.max_columns", 20):
            outcome = doctest.DocTestRunner(verbose=False, optionflags=FLAGS).run(
                example, out=report.append
            )
    finally:
        if pyplot := sys.modules.get("matplotlib.pyplot"):
            pyplot.close("all")
    if outcome.failed:
        pytest.fail("".join(report), pytrace=False)
    assert outcome.attempted


# What someone who writes a baseline or a law supplies. Users do not call these.
FOR_SUBCLASSES = {
    "parameters",
    "log_hazard",
    "log_cumulative",
    "log_laplace",
    "log_moment",
    "sample",
}


def ours(item):
    return getattr(item, "__module__", "").startswith("frailtyfit.")


def exported(module=ff, prefix=""):
    for name in module.__all__:
        if inspect.ismodule(item := getattr(module, name)):
            yield from exported(item, f"{name}.")
        else:
            yield prefix + name, item


def returned_classes(function):
    """The package's classes that a function's annotation says it returns."""
    annotation = inspect.signature(function).return_annotation
    if isinstance(annotation, str):
        annotation = vars(sys.modules[function.__module__]).get(annotation)
    return [x for x in (annotation, *typing.get_args(annotation)) if inspect.isclass(x) and ours(x)]


def members(owner):
    """A class's public methods and properties, with those that it inherits from our own."""
    for name in dir(owner):
        definer = next((base for base in owner.__mro__ if name in vars(base)), None)
        if not name.startswith("_") and name not in FOR_SUBCLASSES and ours(definer):
            member = getattr(owner, name)
            if is_function(member) or isinstance(member, property | functools.cached_property):
                yield f"{definer.__name__}.{name}", member


@functools.cache
def interface():
    """Everything that a user meets, by name, and the classes that only functions construct."""
    items = dict(exported())
    functions = [x for x in items.values() if inspect.isfunction(x)]
    classes = {kind for function in functions for kind in returned_classes(function)}
    results = {x for x in classes if x not in items.values() or hasattr(x, "summary")}
    items |= {x.__name__: x for x in results if x not in items.values()}
    for owner in filter(inspect.isclass, list(items.values())):
        items |= dict(members(owner))
    return items, results


def section(item, title):
    """The lines under one heading of the item's docstring."""
    found = re.search(rf"^{title}:\n((?: .*\n|\n)*)", f"{inspect.getdoc(item)}\n", re.MULTILINE)
    return found[1] if found else ""


def entries(item, title):
    heads = re.findall(r"^    ([\w*, ]+):", section(item, title), re.MULTILINE)
    return {name.lstrip("*") for head in heads if head[0] != " " for name in head.split(", ")}


def is_function(item):
    return inspect.isfunction(item) or inspect.ismethod(item)


def is_error(item):
    return inspect.isclass(item) and issubclass(item, Exception)


def test_every_public_name_opens_with_a_sentence():
    summaries = {
        name: (inspect.getdoc(item) or "").partition("\n\n")[0]
        for name, item in interface()[0].items()
    }
    assert len(summaries) > len(ff.__all__)
    assert [name for name, text in summaries.items() if not text.endswith(".")] == []


def test_every_argument_is_documented_and_no_other():
    items, results = interface()
    mismatched = {
        name: set(inspect.signature(item).parameters) - {"self"} ^ entries(item, "Args")
        for name, item in items.items()
        if callable(item) and item not in results and not is_error(item)
    }
    assert {name: arguments for name, arguments in mismatched.items() if arguments} == {}


def test_every_function_says_what_it_returns():
    said = {
        name: section(item, "Returns")
        for name, item in interface()[0].items()
        if is_function(item) and inspect.signature(item).return_annotation is not None
    }
    assert [name for name, text in said.items() if not text] == []
    # Sphinx reads whatever comes before a colon in the first line as a type.
    first = {name: re.sub(r"`+[^`]*`+", "", x.partition("\n")[0]) for name, x in said.items()}
    assert [name for name, line in first.items() if ":" in line] == []


def test_every_top_level_name_has_an_example():
    items = {name: item for name, item in exported() if "." not in name and not is_error(item)}
    assert [name for name, item in items.items() if ">>>" not in section(item, "Example")] == []


def test_the_options_of_every_family_are_documented():
    models = [
        ff.Frailty(ff.Weibull()),
        ff.JointFrailty(ff.Weibull(), ff.Weibull()),
        ff.multistate.smoking(),
        ff.RiskDynamics(),
        ff.dynamics.JumpDiffusion(["x"], drift=[0], diffusion=[1], jumps={"a": {"b": 1}}, mean=[0]),
    ]
    families = [family_of(model) for model in models]
    for function, field in ((ff.assess, "options"), (ff.simulate, "simulate_options")):
        taken = {name for family in families for name in getattr(family, field)}
        assert entries(function, "Keyword Args") == taken
