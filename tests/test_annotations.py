"""Public functions say what they take."""

import inspect
import re
import types

import frailtyfit as ff

BARE = re.compile(r"(typing\.)?(Any|Optional\[(typing\.)?Any\])( \| None)?")
# Formulas take numbers, arrays, jets and tensors alike, through the array namespace.
FORMULAS = {"log_hazard", "log_cumulative", "log_laplace", "log_moment"}
ANY_VALUE = {"SetCovariate(value)", "SetCovariate(against)"}  # whatever a column can hold


def public_objects():
    for name in ff.__all__:
        item = getattr(ff, name)
        if inspect.ismodule(item):
            yield from ((f"{name}.{x}", getattr(item, x)) for x in item.__all__)
        else:
            yield name, item


def public_functions():
    for name, item in public_objects():
        if not inspect.isclass(item):
            yield name, item
        elif not issubclass(item, Exception):
            yield name, item
            for member in set(dir(item)) - FORMULAS:
                raw = inspect.getattr_static(item, member, None)
                if member[0] != "_" and isinstance(raw, types.FunctionType | classmethod):
                    yield f"{name}.{member}", getattr(item, member)


def test_no_public_parameter_is_bare_any():
    bare = {
        f"{name}({parameter.name})"
        for name, function in public_functions()
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "self" and parameter.kind is not parameter.VAR_KEYWORD
        if parameter.annotation is parameter.empty or BARE.fullmatch(str(parameter.annotation))
    }
    assert not bare - ANY_VALUE
