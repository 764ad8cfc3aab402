"""The flags of ``frailtyfit assess`` and ``forecast``, turned into the arguments of `assess`."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import frailtyfit as ff
from frailtyfit.cli import backgrounds, sources
from frailtyfit.cli.fitting import flag, taken
from frailtyfit.core.errors import InputError, listing
from frailtyfit.data.reading import read_source
from frailtyfit.inference.draws import Source
from frailtyfit.populations.multistate.network import Network
from frailtyfit.projection.interventions import Intervention, as_intervention
from frailtyfit.projection.valuation import Outcome

ACTIONS = ("hazard_ratio", "interval", "absolute_reduction", "cause", "set", "against")
LIMITS = ("window", "waning", "waning_after", "waning_until", "waning_hazard", "coverage")
NEEDS = {  # a flag, and those of which one must come with it
    "interval": ["hazard_ratio"],
    "waning_after": ["waning", "waning_until"],
    "waning_hazard": ["waning", "waning_until"],
    "against": ["set"],
    "cause": ["hazard_ratio", "absolute_reduction"],
}
Subject = Source | ff.Cohort | None  # what is forecast from, or the data still to be fitted
Pairs = Sequence[tuple[str, str]]


def _amounts(name: str, text: str) -> float | list[float] | dict[str, float]:
    """One number, several separated by commas, or NAME=NUMBER pairs."""
    parts = [part.rpartition("=") for part in text.split(",")]
    try:
        numbers = [float(value) for _, _, value in parts]
    except ValueError:
        raise InputError(
            f"{flag(name)} takes a number such as 0.5, a list such as 0.5,0.8, or pairs such as "
            f"smoker=0.5; not {text!r}."
        ) from None
    if any(key for key, _, _ in parts):
        return {key.strip(): x for (key, _, _), x in zip(parts, numbers, strict=True)}
    return numbers[0] if len(numbers) == 1 else numbers


def _value(source: Subject, column: str, text: str) -> float | str:
    """A covariate's value, as text if the fitted column holds that text, such as "1"."""
    for name, values in getattr(getattr(source, "data", source), "table", {}).items():
        if str(name).lower() == column.lower() and values.astype(object).eq(text).any():
            return text
    value = {"true": True, "false": False}.get(text.lower(), sources.number_or_text(text))
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _settings(source: Subject, pairs: Pairs, against: Sequence[str]) -> list[Intervention]:
    """Each ``--set``, with any value that ``--against`` gives its column."""
    columns, comparators = [column for column, _ in pairs], {}
    for text in against:
        column, equals, value = (part.strip() for part in text.partition("="))
        if equals and column in columns:
            comparators[column] = value
        elif len(columns) == 1 and not (equals and column.isidentifier()):
            comparators[columns[0]] = text
        else:
            raise InputError(
                f"--against {text} must name a column of --set, as in --against "
                f"{columns[0]}=VALUE. Those are {listing(columns)}."
            )
    if len(comparators) < len(against):
        raise InputError("--against is given twice for one column. Give each column one value.")
    values = {column: _value(source, column, text) for column, text in comparators.items()}
    return [
        ff.SetCovariate(column, _value(source, column, text), against=values.get(column))
        for column, text in pairs
    ]


def intervention(
    given: dict[str, Any],
    source: Subject = None,
    otherwise: Intervention | None = None,
    cause_flag: str = "cause",
) -> Intervention | None:
    """What the flags describe, or `otherwise` if they name no action.

    Args:
        cause_flag: The flag that names the cause acted on, where --cause names a column.
    """
    asked = taken(given, cause_flag, *ACTIONS, *LIMITS)
    parts: list[Intervention] = []
    cause = asked.get(cause_flag)
    for name, others in (NEEDS | {cause_flag: NEEDS["cause"]}).items():
        if name in asked and not asked.keys() & others:
            raise InputError(f"{flag(name)} goes with {' or '.join(map(flag, others))}.")
    if "hazard_ratio" in asked:
        ratio = _amounts("hazard_ratio", asked["hazard_ratio"])
        parts.append(ff.HazardRatio(ratio, interval=asked.get("interval"), cause=cause))
    if "absolute_reduction" in asked:
        amount = _amounts("absolute_reduction", asked["absolute_reduction"])
        parts.append(ff.AbsoluteReduction(amount, cause=cause))  # type: ignore[arg-type]
    parts += _settings(source, asked.get("set", ()), asked.get("against", ()))
    if not parts and otherwise is None:
        if asked:
            raise InputError(
                f"{flag(next(iter(asked)))} needs an intervention, such as --hazard-ratio."
            )
        return None
    result = as_intervention(parts[0] if len(parts) == 1 else parts or otherwise)
    if "window" in asked:
        result = result.window(*asked["window"])
    hazard = asked.get("waning_hazard", "individual")
    if hazard == "individual":
        result = _waned(result, asked, hazard)
    if "coverage" in asked:
        result = result.coverage(asked["coverage"])
    return result if hazard == "individual" else _waned(result, asked, hazard)


def _waned(effect: Intervention, asked: Mapping[str, Any], hazard: str) -> Intervention:
    half_life, until = asked.get("waning"), asked.get("waning_until")
    if half_life is None and until is None:
        return effect
    if half_life is not None and until is not None:
        raise InputError("--waning and --waning-until are two ways to fade. Give one.")
    return effect.waning(half_life, asked.get("waning_after", 0.0), until=until, hazard=hazard)


def contrast_waning(given: dict[str, Any]) -> tuple[float, float] | None:
    """When the difference between two arms fades. No other flag may describe an intervention."""
    asked = taken(given, "waning_after", "waning_until")
    if others := taken(given, *ACTIONS, *LIMITS, "path"):
        raise InputError(
            f"--control compares two fitted arms, so leave out {flag(next(iter(others)))}. Their "
            "difference can fade between --waning-after and --waning-until."
        )
    if asked and "waning_until" not in asked:
        raise InputError("--waning-after goes with --waning-until.")
    return (asked.get("waning_after", 0.0), asked["waning_until"]) if asked else None


def _steps(source: Subject, column: str, text: str) -> list[tuple[float, float | str]]:
    """A covariate's path, from text such as 0:1,3:0."""
    steps = []
    for step in text.split(","):
        time, colon, value = (part.strip() for part in step.partition(":"))
        if not (colon and value and isinstance(sources.number_or_text(time), float)):
            raise InputError(
                f"--path takes a time and a value for each step, as in {column}=0:1,3:0; "
                f"not {text!r}."
            )
        steps.append((float(time), _value(source, column, value)))
    return steps


def _single_values(source: Subject, text: str) -> dict[str, float | str]:
    """One value for each of some columns, from text such as arm=0,age=80."""
    pairs = [[word.strip() for word in part.split("=", 1)] for part in text.split(",")]
    if not all(len(pair) == 2 and all(pair) for pair in pairs):
        raise InputError(f"--target takes a file, or pairs such as arm=0,age=80; not {text!r}.")
    return {column: _value(source, column, value) for column, value in pairs}


def _outcomes(given: dict[str, Any], otherwise: Sequence[Outcome]) -> list[Outcome]:
    """The outcomes that the flags name, or else a model file's, with any discount and period."""
    kinds = {"quality": ff.Quality, "cost": ff.StateCost, "event_cost": ff.EventCost}
    named = [kinds[name](amount) for name, amount in taken(given, *kinds).items()]
    outcomes, changes = named or otherwise, taken(given, "discount", "per")
    if changes and not outcomes:
        raise InputError(f"{flag(next(iter(changes)))} goes with --quality or --cost.")
    return [replace(outcome, **changes) for outcome in outcomes]


def options(given: dict[str, Any], source: Subject, defaults: Mapping[str, Any]) -> dict[str, Any]:
    """The keyword arguments of `assess`: the flags left in `given`, over the `defaults`."""
    outcomes = _outcomes(given, defaults.get("outcomes", ()))
    where = sources.where_of(given.pop("where", ()))
    known = backgrounds.from_flags(given)
    chosen = {**defaults, **given, **known, "outcomes": outcomes}
    if "path" in given:
        chosen["path"] = {column: _steps(source, column, text) for column, text in given["path"]}
        if len(chosen["path"]) < len(given["path"]):
            raise InputError("--path is given twice for one column. Join its steps with commas.")
    if "=" in given.get("target", "") and not os.path.exists(os.path.expanduser(given["target"])):
        chosen["target"] = _single_values(source, given["target"])
    if "shares" in given and given["shares"] not in _states(source):
        chosen["shares"] = _amounts("shares", given["shares"])
    if where:
        if not isinstance(chosen.get("target"), str | os.PathLike):
            raise InputError(
                "--where chooses rows of a life table or of a --target file. To fit to some rows, "
                "give it to `frailtyfit fit`."
            )
        chosen["target"] = read_source(chosen["target"], where=where)
    return chosen


def _states(source: Subject) -> Sequence[str]:
    model = getattr(getattr(source, "best", source), "model", source)
    return Network(model).states if isinstance(model, ff.MultiState) else ()
