"""Write docs/api.md from the package's signatures and docstrings."""

import inspect
import re
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import frailtyfit as ff

PAGE = Path(__file__).with_name("api.md")
SECTIONS = {
    "data": "Data",
    "hazards": "Baselines and frailty laws",
    "populations": "Models",
    "inference": "Estimation",
    "projection": "Forecasts",
    "analyses": "Checks, comparisons and studies",
    "report": "Reports",
    "core": "Priors, errors and warnings",
}
FOR_SUBCLASSES = {
    "parameters",
    "log_hazard",
    "log_cumulative",
    "log_laplace",
    "log_moment",
    "sample",
}


def signature(function: Any) -> str:
    """The call's arguments without their annotations, which differ between Pythons."""
    found = inspect.signature(function)
    parameters = [
        p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"
    ]
    return str(found.replace(parameters=parameters, return_annotation=found.empty))


def prose(item: Any) -> str:
    """A docstring as Markdown, with its Args and Attributes as lists."""
    text = inspect.cleandoc(item.__doc__ or "").replace("``", "`")
    text = re.sub(r"\n {8}(?=\S)", " ", text)
    text = re.sub(r"^ {4}([\w*, ]+): ", r"- `\1`: ", text, flags=re.MULTILINE)
    return re.sub(r"^(Args|Attributes|Returns):$", r"\1:\n", text, flags=re.MULTILINE)


def members(kind: type) -> Iterator[str]:
    for name in sorted(set(dir(kind)) - FOR_SUBCLASSES):
        raw = inspect.getattr_static(kind, name)
        if name.startswith("_") or name in getattr(kind, "__dataclass_fields__", ()):
            continue
        if isinstance(raw, types.FunctionType | classmethod) and raw.__module__.startswith(
            "frailtyfit"
        ):
            yield f"**`.{name}{signature(getattr(kind, name))}`**\n\n{prose(getattr(kind, name))}"
        elif hasattr(raw, "fget") or hasattr(raw, "attrname"):
            yield f"**`.{name}`**\n\n{prose(raw)}"


def entry(name: str, item: Any) -> Iterator[str]:
    made_for_you = inspect.isclass(item) and (
        issubclass(item, Exception) or hasattr(item, "_heading")
    )
    yield f"### {name}"
    if not made_for_you:
        yield f"`{name}{signature(item)}`"
    yield prose(item)
    if inspect.isclass(item):
        yield from members(item)


def page() -> str:
    parts = [
        "# API reference",
        "Generated from the code by `python docs/generate_api.py`. `ff` is `frailtyfit`.",
    ]
    public = {name: getattr(ff, name) for name in sorted(ff.__all__, key=str.lower)}
    modules = {name: item for name, item in public.items() if inspect.ismodule(item)}
    for folder, title in SECTIONS.items():
        parts.append(f"## {title}")
        for name, item in public.items():
            if name not in modules and item.__module__.split(".")[1] == folder:
                parts += entry(f"ff.{name}", item)
    for name, module in modules.items():
        parts += [f"## ff.{name}", prose(module).partition("\n\n")[0]]
        for member in sorted(
            set(module.__all__) - {"project", "simulate", "observed_and_fitted"}, key=str.lower
        ):
            parts += entry(f"ff.{name}.{member}", getattr(module, member))
    return "\n\n".join(part.strip() for part in parts if part.strip()) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page())
