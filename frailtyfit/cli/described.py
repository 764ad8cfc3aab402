"""Models, interventions and outcomes from the tables of a model file."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from frailtyfit.cli import backgrounds
from frailtyfit.cli.model_file import within
from frailtyfit.core.description import rebuild
from frailtyfit.core.errors import InputError
from frailtyfit.populations.model import Model
from frailtyfit.projection.interventions import Combined, Intervention

Described = dict[str, Any]
Interventions = Described | list[Described]  # one table, or several to apply together

ESTIMATE = "estimate"  # TOML has no null
TEXT = (
    "type",
    "formula",
    "share_formula",
    "terminal_formula",
    "shape_formula",
    "varying",
    "by",
    "background_age",
    "background_by",
    "background_year",
    "states",
    "factors",
)
BY_NAME = (
    "baseline",
    "terminal",
    "law",
    "components",
)  # where "weibull" is short for { type = "Weibull" }


def _spelt_out(value: Any, key: str = "") -> Any:
    if key in TEXT:
        return value
    if key == "candidates" and isinstance(value, Mapping):  # whose keys are the user's own names
        return {name: _spelt_out(x) for name, x in value.items()}
    if key == "candidates" and isinstance(value, list):
        return list(map(_spelt_out, value))
    if isinstance(value, Mapping):
        causes = key in ("baseline", "components") and "type" not in value
        return {name: _spelt_out(x, "baseline" if causes else name) for name, x in value.items()}
    if isinstance(value, list):
        return [_spelt_out(item, key) for item in value]
    if key in BY_NAME and isinstance(value, str):
        name = "".join(filter(str.isalnum, value)).lower()
        if key == "law" and name in ("none", "lognormal"):
            return None if name == "none" else {"type": "LogNormalFrailty"}
        return {"type": value}
    return None if value == ESTIMATE else value


def described(table: Mapping[str, Any], place: str, kind: type, example: str) -> Any:
    """The object that a table describes, which must be of this `kind`."""
    with within(place):
        try:
            built = rebuild(table)
        except InputError:
            raise
        except (ArithmeticError, AttributeError, LookupError, ValueError) as error:
            raise InputError(f"A value is of the wrong kind ({error}).") from None
        if not isinstance(built, kind):
            found = f", not {table['type']!r}" if "type" in table else ""
            raise InputError(f'Give a type such as type = "{example}"{found}.')
    return built


def _with_background(table: Any, folder: Path) -> Any:
    """A model's table, with any life table that it or its candidates name read in."""
    if not isinstance(table, Mapping):
        return table
    candidates = table.get("candidates")
    if isinstance(candidates, list):
        table = {**table, "candidates": [_with_background(x, folder) for x in candidates]}
    elif isinstance(candidates, Mapping):
        named = {name: _with_background(x, folder) for name, x in candidates.items()}
        table = {**table, "candidates": named}
    if "background" in table:
        table = {**table, "background": backgrounds.from_file(table["background"], folder)}
    return table


def model_of(table: Mapping[str, Any], place: str, folder: Path) -> Model:
    return described(_spelt_out(_with_background(table, folder)), place, Model, "Frailty")


def intervention_of(given: Interventions | None, place: str) -> Intervention | None:
    tables = [given] if isinstance(given, Mapping) else given or []
    parts = [described(table, place, Intervention, "HazardRatio") for table in tables]
    if len(parts) > 1:
        return Combined(parts)
    return parts[0] if parts else None
