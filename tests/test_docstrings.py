"""Every example in a docstring runs, and prints what it shows."""

import ast
import doctest
import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import frailtyfit as ff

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
