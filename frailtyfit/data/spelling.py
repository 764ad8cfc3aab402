"""How people spell names, labels and numbers."""

import numbers
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np

from frailtyfit.core.errors import DataWarning, InputError, listing, unknown, warn

# Empty in any column, and empty only among numbers, where they cannot be a category.
EMPTY = frozenset({"", ".", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "<NA>", "NaT"})
NOT_A_NUMBER = frozenset(
    {"na", "n/a", "n.a.", "nan", "null", "none", "missing", "-", "--", "..", "...", "?", "\\n"}
    | {"\N{EN DASH}", "\N{EM DASH}", "\N{HORIZONTAL ELLIPSIS}"}
)

# What a spreadsheet shows where a formula failed, and our mark for one that it never calculated.
UNCALCULATED = "#UNCALCULATED!"
SHEET_ERRORS = frozenset(
    {"#VALUE!", "#REF!", "#DIV/0!", "#NUM!", "#NAME?", "#NULL!", "#SPILL!", "#CALC!", "#ERROR!"}
    | {"#GETTING_DATA", "#FIELD!", "#BLOCKED!", "#CONNECT!", "#BUSY!", "#UNKNOWN!", UNCALCULATED}
    # As Excel writes the commonest in other European languages.
    | {"#WERT!", "#BEZUG!", "#ZAHL!", "#VALEUR!", "#NOMBRE!", "#NOM?", "#VALORE!", "#RIF!"}
    | {"#¡VALOR!", "#¡REF!", "#¡DIV/0!", "#¡NUM!", "#VALOR!", "#WAARDE!", "#VERW!", "#DEEL/0!"}
    | {"#VÆRDI!", "#VERDI!", "#VÄRDEFEL!", "#ARVO!", "#NV", "#N/B", "#N/D", "#NOME?", "#NAAM?"}
)
FEW_LEVELS = 10  # with fewer, 1.1 beside 1.10 is likelier a slip than a pair of identifiers

_DOTTED = re.compile(r"\d+[.,]\d*[1-9]\d*")
_LETTERED = re.compile(r"\d+[eE]\d+")
_GAPS = " '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}\N{RIGHT SINGLE QUOTATION MARK}"
_STYLES = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other}{_GAPS}]\d{{3}})+"
        rf"|[1-9]\d?(?:[{other}]\d\d)+[{other}]\d{{3}})(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:e[+-]?\d+)?|[+-]?inf(?:inity)?",
        re.IGNORECASE | re.ASCII,
    )
    for mark, other in (".,", ",.")
}
_ASCII: dict[int, str] = {ord("\N{MINUS SIGN}"): "-", ord("\N{INFINITY}"): "inf"}
_ASCII |= {ord(plain) + 0xFEE0: plain for plain in "0123456789.,+-"}  # full-width forms
_PLAIN = {mark: str.maketrans(mark, ".", other + _GAPS) for mark, other in (".,", ",.")}

# No-break, narrow, thin and other wide or fixed spaces; and what cannot be seen at all: the soft
# hyphen, the zero-width space, the word joiner, the byte-order mark and marks of direction.
_SPACES = "\xa0\u1680\u2000-\u200a\u202f\u205f\u3000"
_UNSEEN = "\xad\u180e\u200b\u200e\u200f\u202a-\u202e\u2060\u2066-\u2069\ufeff"
_JOINERS = "\u200c\u200d"  # part of the spelling only between the letters of some scripts
ODD_SPACE = re.compile(f"[{_SPACES}{_UNSEEN}{_JOINERS}]")
_SPACE = re.compile(f"[{_SPACES}]")
_NOTHING = re.compile(f"[{_UNSEEN}]|(?<![^\\x00-\u024f])[{_JOINERS}]+|[{_JOINERS}]+(?!\\S)")


class SavedLabel(str):
    """A label with an unusual space, in a fit saved when that set it apart. It stays as it is."""

    __slots__ = ()

    def __str__(self) -> str:
        return self


def plain_spaces(text: str) -> str:
    """The text with every kind of space as an ordinary one, and nothing that is invisible."""
    if text.isascii() or not ODD_SPACE.search(text):
        return text
    return _NOTHING.sub("", _SPACE.sub(" ", text))


def read_number(text: str, decimal: str) -> float | None:
    """The number that `text` spells with this decimal mark and any thousands separator."""
    text = plain_spaces(text).strip().translate(_ASCII)
    return float(text.translate(_PLAIN[decimal])) if _STYLES[decimal].fullmatch(text) else None


def spells_number(value: object) -> bool:
    """Whether a cell is a number, or is text that spells one with either decimal mark."""
    text = str(value)
    return read_number(text, ".") is not None or read_number(text, ",") is not None


def numeric_twins(values: Iterable[object]) -> tuple[str, str] | None:
    """Two identifiers such as 1.1 and 1.10, or 1E2 and 10E1, that are equal as numbers."""
    seen: dict[tuple[bool, float], str] = {}
    twins = None
    for text in map(label, values):
        if text.startswith("-") and text[1:2].isdigit():
            return None  # a measurement, then
        dotted = bool(_DOTTED.fullmatch(text))
        if dotted or _LETTERED.fullmatch(text):
            first = seen.setdefault((dotted, float(text.replace(",", "."))), text)
            if first.replace(",", ".") != text.replace(",", "."):
                twins = twins or (first, text)
    return twins


def is_blank(text: str) -> bool:
    """Whether a cell in a column of numbers or dates stands for a missing value."""
    text = plain_spaces(text).strip()
    return text in EMPTY or text.lower() in NOT_A_NUMBER


def key(name: object) -> str:
    """A name without its case, spaces and punctuation."""
    text = unicodedata.normalize("NFKC", plain_spaces(str(name)))
    return re.sub(r"[\s_.\-]+", "", text.casefold())


def choose_name(names: list[str], wanted: str | int) -> str | None:
    """The name that `wanted` spells, in any case or spacing, or else has the position of."""
    chosen = [name for name in names if name == wanted]
    chosen = chosen or [name for name in names if key(name) == key(wanted)]
    chosen = chosen or [name for i, name in enumerate(names) if str(i) == label(wanted)]
    return next(iter(chosen), None)


def find_column(column: object, names: Iterable[Any]) -> Any:
    """The name in a table that `column` means, allowing for another case or spacing."""
    names = list(names)
    if not isinstance(column, str | numbers.Integral):
        raise InputError(
            f"Give a column by its name, not as {type(column).__name__}. "
            "Put the values in the table first."
        )
    found = [name for name in names if name == column]
    found = found or [name for name in names if str(name).strip() == str(column).strip()]
    found = found or [name for name in names if key(name) == key(column)]
    if not found:
        raise unknown("column", column, names)
    if len(found) > 1:
        raise InputError(
            f"{column!r} could mean {len(found)} columns: {listing(found)}. "
            "Spell it exactly, or rename one of them."
        )
    return found[0]


def label(value: object) -> str:
    """A value as text, with 2.0 written as 2, and only ordinary spaces."""
    if isinstance(value, SavedLabel):
        return value
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return unicodedata.normalize("NFC", plain_spaces(str(value)).strip())


def saved_label(text: str) -> str:
    """Text from a saved fit, kept as the label that it was if `label` would now change it."""
    then = unicodedata.normalize("NFC", text.strip())
    return text if label(text) == then else SavedLabel(then)


def as_known(values: Iterable[Any], known: Iterable[Any]) -> list[Any]:
    """Each value as a fit spells it, where that is a `SavedLabel`. Others are left as they are."""
    known = list(known)
    spelling = {plain_spaces(x).strip(): x for x in known if isinstance(x, SavedLabel)}
    if spelling:
        spelling |= {x: x for x in known}
    return [
        spelling.get(x, spelling.get(plain_spaces(x), x)) if isinstance(x, str) else x
        for x in values
    ]


def warn_of_twins(name: object, levels: Iterable[Any]) -> None:
    """Point out labels such as "Male" and "male." that are probably one category."""
    texts = [level for level in levels if isinstance(level, str)]
    twins = numeric_twins(texts) if len(texts) < FEW_LEVELS else None
    seen: dict[str, str] = {}
    for text in texts:
        plain = " ".join(unicodedata.normalize("NFKC", text).casefold().rstrip(".").split())
        if seen.setdefault(plain, text) != text:
            twins = seen[plain], text
            break
    if twins:
        warn(
            DataWarning(
                f"{name} has both {twins[0]!r} and {twins[1]!r}, which count as different. "
                "If they are the same, spell them alike."
            )
        )


def natural_order(text: str) -> tuple[Any, ...]:
    """A sort key that puts numbers by value, then "ward 2" before "ward 10"."""
    value = read_number(text, ".")
    if value is not None:
        return (0, value, text)
    parts = re.split(r"([0-9]{1,30})", text.casefold())
    return (1, [int(part) if i % 2 else part for i, part in enumerate(parts)], text)
