"""Rows by cause of death, in which a total or a subdivision must not be counted twice."""

import re

import numpy as np

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError
from frailtyfit.data.graduation import FULL_TABLE
from frailtyfit.data.published.cells import rounding_unit
from frailtyfit.data.published.vocabulary import is_total, words

OTHER = "other causes"
_ALL = re.compile(
    r"(?:total )?(?:all (?:causes?|deaths)|alle (?:todesursachen|doodsoorzaken)"
    r"|toutes (?:les )?causes"
    r"|todas las causas|tutte le cause|total deaths)(?: of deaths?| combined| de deces)?"
)
_REST = re.compile(r"\b(?:others?|rest|remaining|residual|non|autres|otras|altre|sonstige)\b")
# Common causes from different chapters, which no complete list is without.
_EVERYWHERE = ("C34", "E14", "I21", "I64", "J18", "K74", "R99", "X70")
_CODES = re.compile(r"(?<![A-Z])([A-Z]\d\d)(?:\.(\d))?(?:\s*-\s*\*?([A-Z]\d\d)(?:\.(\d))?)?")


def is_all(cause: str) -> bool:
    name = words(re.sub(r"[(\[].*", "", _CODES.sub("", cause)))
    return is_total(name) or bool(_ALL.fullmatch(name)) or name in ("allcause", "allcauses")


def _codes(cause: str) -> frozenset[int]:
    """The four-character codes of the International Classification of Diseases in a name."""

    def place(code: str, digit: str) -> int:
        return (ord(code[0]) * 100 + int(code[1:])) * 10 + int(digit)

    found: set[int] = set()
    if not re.search(r"\bex(?:cl|cept)", cause, re.IGNORECASE):
        for low, first, high, last in _CODES.findall(cause):
            end = place(high, last or "9") if high else place(low, first or "9")
            found.update(range(place(low, first or "0"), end + 1))
    return frozenset(found)


def _total_among(parts: dict[str, Array]) -> str | None:
    """The cause that is all of them: by its name, or as it is their sum at every age."""
    for cause in filter(is_all, parts):
        return cause
    grid = np.nan_to_num(np.array([*parts.values()]))
    if len(parts) > 2 and grid.shape[1] >= FULL_TABLE:
        for cause, values in zip(parts, grid, strict=True):
            if values.any() and np.allclose(2 * values, grid.sum(axis=0), rtol=0.005, atol=0):
                return cause
    return None


def are_coded(causes: list[str]) -> bool:
    return any(map(_codes, causes))


def look_complete(causes: list[str]) -> bool:
    """Whether causes could be all that there are: by their codes, or as one is for the rest."""
    if any(map(is_all, causes)):
        return True
    covered = frozenset().union(*map(_codes, causes))
    if covered:
        return all(_codes(code) <= covered for code in _EVERYWHERE)
    return any(_REST.search(words(cause)) for cause in causes)


def split_by_cause(
    ages: Array, parts: dict[str, Array], listed: dict[str, Array], counts: bool, column: str
) -> tuple[Array, dict[str, Array], bool]:
    """The all-cause values, causes that add up to them with no overlap, and if a total was given.

    Args:
        listed: The ages at which each cause has a row.
        counts: Whether the values are deaths. A count of zero is often left out, but not a rate.
        column: The name of the column of causes.
    """
    parts = dict(parts)
    name = _total_among(parts) if len(parts) > 1 else None
    total = None if name is None else parts.pop(name)
    codes = {cause: _codes(cause) for cause in parts}
    parts = {
        c: x for c, x in parts.items() if not any(codes[c] and codes[c] < y for y in codes.values())
    }
    if total is None or name is None:
        for cause in () if counts else parts:
            for age in ages[~listed[cause]]:
                raise InputError(f"Cause {cause!r} has a gap at age {age:g}. Add its row.")
        return np.sum([*parts.values()], axis=0), parts, False
    if not counts:
        total = np.where(listed[name], total, np.nan)
    grid = np.nan_to_num(np.array([*parts.values()]))  # what is withheld is among the other causes
    rest = total - grid.sum(axis=0)
    rounding = 0 if counts or len(ages) < FULL_TABLE else rounding_unit(np.append(grid, total))
    for age in ages[rest < -0.01 * total - rounding * ((grid > 0).sum(axis=0) + 1) / 2]:
        raise InputError(
            f"At age {age:g} the causes add up to more than {name!r}. If some are parts of others, "
            f'keep the total and those that do not overlap, as in where={{"{column}": "{name}"}}.'
        )
    parts = dict(zip(parts, grid, strict=True))
    if (rest > 1e-9 * total).any():
        parts[OTHER] = np.maximum(rest, 0) + parts.get(OTHER, 0)
    return total, parts, True
