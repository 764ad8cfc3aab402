"""Checking the tables of a model file, with messages that name the key and the remedy."""

import re
import types
import typing
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import pydantic

from frailtyfit.core.errors import InputError, unknown
from frailtyfit.report.document import Document

MAX_MESSAGES = 8


class Settings(pydantic.BaseModel):
    """Base of every table in a model file: no unknown keys, and no text taken for a number."""

    model_config = pydantic.ConfigDict(
        extra="forbid", strict=True, frozen=True, protected_namespaces=()
    )


class AnalysisFile(Settings):
    """What every kind of model file may say at its top. Each kind has its own default `title`."""

    title: str
    description: str = ""
    seed: int = pydantic.Field(0, ge=0)

    def document(self) -> Document:
        return Document(self.title, seed=self.seed, description=self.description)


S = TypeVar("S", bound=pydantic.BaseModel)


def parse(schema: type[S], settings: Mapping[str, Any]) -> S:
    """Check `settings` against a schema, raising `InputError` with what is wrong."""
    try:
        return schema.model_validate(dict(settings))
    except pydantic.ValidationError as error:
        problems = error.errors()
    # A misspelt key also leaves the right one missing, and only the first is worth saying.
    problems = [x for x in problems if x["type"] == "extra_forbidden"] or problems
    by_place: dict[str, list[Any]] = {}
    for problem in problems:
        by_place.setdefault(_place(problem, settings), []).append(problem)
    # Of the alternatives in a union, the one that got furthest is the one that was meant.
    messages = [
        _message(schema, place, found)
        for place, found in by_place.items()
        if not any(other.startswith((f"{place}.", f"{place}[")) for other in by_place)
    ]
    raise InputError("\n".join(messages[:MAX_MESSAGES])) from None


def _place(problem: Any, settings: Any) -> str:
    """A key as the file spells it, without pydantic's names for the members of a union."""
    place = ""
    for step in problem["loc"]:
        if isinstance(settings, Mapping) and step in settings:
            place, settings = f"{place}.{step}", settings[step]
        elif isinstance(settings, list) and isinstance(step, int):
            place, settings = f"{place}[{step + 1}]", settings[step]
    if problem["type"] == "missing":
        place += f".{problem['loc'][-1]}"
    return place.lstrip(".")


def _schemas(annotation: Any) -> list[type[pydantic.BaseModel]]:
    if isinstance(annotation, type) and not isinstance(annotation, types.GenericAlias):
        return [annotation] if issubclass(annotation, pydantic.BaseModel) else []
    return [schema for part in typing.get_args(annotation) for schema in _schemas(part)]


def _keys(schema: type[pydantic.BaseModel], steps: Sequence[Any]) -> list[str]:
    """The keys that the table at `steps` accepts."""
    fields = {field.alias or name: field for name, field in schema.model_fields.items()}
    for i, step in enumerate(steps):
        if step in fields:
            inner = _schemas(fields[step].annotation)
            return [key for part in inner for key in _keys(part, steps[i + 1 :])]
    return list(fields)


def _message(schema: type[pydantic.BaseModel], place: str, problems: Sequence[Any]) -> str:
    first = problems[0]
    if first["type"] == "extra_forbidden":
        *steps, key = first["loc"]
        table = place.removesuffix(str(key)).rstrip(".")
        kind = f"key of [{table}] called" if table else "top-level key"
        return str(unknown(kind, key, _keys(schema, steps)))
    if first["type"] == "missing":
        return f"{place} is required."
    if first["type"] == "value_error":
        return f"{place}: {first['ctx']['error']}" if place else str(first["ctx"]["error"])
    wanted = dict.fromkeys(x["msg"].removeprefix("Input should be ") for x in problems)
    if not first["msg"].startswith("Input should be "):
        return f"{place}: {first['msg']}."
    text = re.sub(r"valid dictionary( or instance of \w+)?", "table", " or ".join(wanted))
    text = text.replace("a valid integer", "a whole number").replace("valid ", "")
    given = repr(first["input"])
    given = given if len(given) <= 60 else f"{given[:57]}..."
    return f"{place} should be {text}, not {given}."
