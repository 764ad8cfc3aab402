"""The declared requirements cover what is imported."""

import ast
import functools
import sys
import tomllib
from importlib import metadata
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
OWN = {"frailtyfit", "tests", "benchmarks"}
IMPORTERS = {"import_module", "importorskip", "format_library"}


def requirements(*extras):
    texts = [*PROJECT["dependencies"]]
    texts += [text for extra in extras for text in PROJECT["optional-dependencies"][extra]]
    return [x for x in map(Requirement, texts) if x.name != "frailtyfit"]


providers = functools.cache(metadata.packages_distributions)


def imports(path, by_name):
    """Top-level modules that a file imports in statements, or else by name through a function."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import) and not by_name:
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not by_name and not node.level:
            yield node.module.partition(".")[0]
        elif isinstance(node, ast.Call) and by_name and node.args:
            called, first = ast.unparse(node.func).rpartition(".")[2], node.args[0]
            if called in IMPORTERS and isinstance(first, ast.Constant):
                yield first.value.partition(".")[0]


@pytest.mark.parametrize(
    ("folder", "by_name", "extras"),
    [
        ("frailtyfit", False, ["formats"]),
        ("frailtyfit", True, ["formats", "dask"]),
        ("tests", False, ["formats", "dask", "test"]),
        ("tests", True, ["formats", "dask", "test"]),
    ],
)
def test_every_imported_package_is_declared(folder, by_name, extras):
    declared = {canonicalize_name(x.name) for x in requirements(*extras)}
    found = {
        module: path.name
        for path in (ROOT / folder).rglob("*.py")
        for module in imports(path, by_name)
        if module not in sys.stdlib_module_names | OWN
    }
    undeclared = {
        module: file
        for module, file in found.items()
        if not declared & set(map(canonicalize_name, providers().get(module, [module])))
    }
    assert found
    assert not undeclared


def test_every_requirement_has_a_lower_bound():
    for requirement in requirements("formats", "dask", "test"):
        assert ">=" in {x.operator for x in requirement.specifier}, requirement
