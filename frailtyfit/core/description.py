"""Immutable descriptions of models and interventions, and their one schema.

Model files and saved fits write a description as ``{"type": ClassName, field: value, ...}``,
nested as deeply as the objects are. Reading one only ever calls the constructor of a
`Description` subclass.
"""

import dataclasses
import importlib
import inspect
import numbers
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Generic, TypeVar

import numpy as np
import pandas as pd

from frailtyfit.core.errors import InputError, unknown

MAX_DEPTH = 16
BY_COLUMN = ("varying",)  # fields whose keys are the user's columns, which may be called "type"
V = TypeVar("V")


class FrozenMap(Mapping[str, V], Generic[V]):
    """A mapping that cannot change, so that a description holding it can be hashed and shared."""

    def __init__(self, items: Mapping[Any, V]) -> None:
        self._items = {str(key): value for key, value in items.items()}

    def __getitem__(self, key: str) -> V:
        return self._items[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __hash__(self) -> int:
        return hash(frozenset(self._items.items()))

    def __repr__(self) -> str:
        return repr(self._items)


class Given(Generic[V]):
    """The annotation of a field that accepts a `V`, and keeps it in a tidier form.

    It is never built. It tells a type checker what the constructor takes.
    """

    if TYPE_CHECKING:

        def __get__(self, instance: object, owner: type) -> Any: ...

        def __set__(self, instance: object, value: V) -> None: ...


NOT_GIVEN: Any = None  # the default of such a field


class Description:
    """Base of every model, baseline, law, intervention and outcome.

    Subclasses are ``@dataclass(frozen=True, repr=False)`` whose fields are their constructor's
    arguments. They check those in ``__post_init__`` and keep tidied values with `_set`.
    """

    _types: ClassVar[dict[str, type["Description"]]] = {}

    def __init_subclass__(cls) -> None:
        Description._types[cls.__name__] = cls

    def _set(self, **values: object) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def _given(self) -> dict[str, Any]:
        """The fields that differ from their defaults."""
        given = {}
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            value = getattr(self, field.name)
            if field.init and not (type(value) is type(field.default) and value == field.default):
                given[field.name] = value
        return given

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={value!r}" for name, value in self._given().items())
        return f"{type(self).__name__}({arguments})"


def describe(value: Any) -> Any:
    """Write a description as plain dictionaries, lists, strings and numbers."""
    if isinstance(value, Description):
        fields = {name: describe(item) for name, item in value._given().items()}
        return {"type": type(value).__name__, **fields}
    if isinstance(value, Mapping):
        return {str(key): describe(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray | pd.Series):
        return [describe(item) for item in value]
    if value is None or isinstance(value, str | bool):
        return value
    if isinstance(value, numbers.Real):
        return int(value) if isinstance(value, numbers.Integral) else float(value)
    raise InputError(
        f"{value!r} cannot be written to a file, which holds no code. "
        "Describe it with numbers or with the package's own classes."
    )


def rebuild(value: Any, _depth: int = 0) -> Any:
    """Read what `describe` wrote, or the same from a model file."""
    if _depth > MAX_DEPTH:
        raise InputError(f"The description is nested more than {MAX_DEPTH} levels deep.")
    if isinstance(value, list):
        return [rebuild(item, _depth + 1) for item in value]
    if not isinstance(value, Mapping):
        return value
    plain = BY_COLUMN if isinstance(value.get("type"), str) else ()
    fields = {key: x if key in plain else rebuild(x, _depth + 1) for key, x in value.items()}
    if not isinstance(fields.get("type"), str):
        return fields
    kind = described_type(fields.pop("type"))
    signature = inspect.signature(kind)
    for name in fields.keys() - signature.parameters.keys():
        raise unknown(f"{kind.__name__} setting", name, signature.parameters)
    try:
        return kind(**fields)
    except TypeError as error:
        raise InputError(f"{kind.__name__} cannot be built from these settings: {error}") from None


def described_type(name: str) -> type[Description]:
    """Find a class by name, ignoring case, hyphens and underscores."""

    def find() -> type[Description] | None:
        wanted = name.lower().replace("-", "").replace("_", "")
        return next(
            (kind for key, kind in Description._types.items() if key.lower() == wanted), None
        )

    # The public names load lazily, and a class is known only once its module has loaded.
    package = importlib.import_module("frailtyfit")
    for public in sorted(package.__all__, key=lambda public: public.lower() != name.lower()):
        if find() is None:
            getattr(package, public)
    kind = find()
    if kind is None:
        raise unknown("type", name, sorted(key for key in Description._types if key[0] != "_"))
    return kind
