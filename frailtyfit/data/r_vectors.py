"""R's vectors as columns: factors, dates, durations, labelled values and each type's NA."""

import dataclasses
import datetime
import functools
import zoneinfo
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from frailtyfit.core.arrays import Array
from frailtyfit.data.extras import format_library
from frailtyfit.data.row_names import file_rows

_LATIN_1, _UTF_8 = 4, 8  # the flags on a string whose encoding R knows
_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}
_YEARS_1_TO_9999 = (-62_135_596_800, 253_402_300_799)  # in seconds from 1970
_KINDS = {"VEC": "list", "CLO": "function", "ENV": "environment", "NILVALUE": "NULL"}
_VECTORS = ("LGL", "INT", "REAL", "STR")
# Their numbers are not what R prints, or mean nothing by themselves.
_CODED = {"Period", "Interval", "chron", "dates", "times", "nanotime", "yearmonth", "yearquarter"}


class Unreadable(Exception):
    """A column cannot be used. The text completes a sentence that begins with its name."""


@dataclass(frozen=True)
class RValue:
    """One of the objects that rdata parsed, with the encoding of the text that declares none."""

    parsed: Any
    encoding: str

    @property
    def _target(self) -> Any:
        return self.parsed.referenced_object or self.parsed

    @property
    def type(self) -> str:
        return self._target.info.type.name

    @property
    def data(self) -> Any:
        return self._target.value

    @functools.cached_property
    def attributes(self) -> dict[str, "RValue"]:
        found = self._target.attributes
        return {} if found is None else RValue(found, self.encoding).pairs()

    @property
    def classes(self) -> list[str]:
        return self.texts("class")

    @property
    def kind(self) -> str:
        """What an R user would call the object."""
        plain = "matrix" if "dim" in self.attributes else _KINDS.get(self.type, "vector")
        return next(iter(self.classes), plain)

    def texts(self, attribute: str) -> list[str]:
        """An attribute that is text, or nothing if it is absent."""
        found = self.attributes.get(attribute)
        return [] if found is None else [text or "" for text in found.strings()]

    def strings(self, errors: str = "replace") -> list[str | None]:
        """A character vector, with None for NA."""
        return [self._decoded(cell, errors) for cell in self.data] if self.type == "STR" else []

    def _decoded(self, cell: Any, errors: str = "replace") -> str | None:
        if cell.value is None:
            return None
        flags = cell.info.gp
        encoding = "utf-8" if flags & _UTF_8 else "cp1252" if flags & _LATIN_1 else self.encoding
        try:
            return cell.value.decode(encoding, errors)
        except (LookupError, UnicodeDecodeError):  # R in the C locale declares ASCII for any text
            return cell.value.decode("utf-8", errors)

    def pairs(self) -> dict[str, "RValue"]:
        """A pair list, such as an object's attributes or a workspace, by name."""
        found, link = {}, self._target
        while link.info.type.name == "LIST":
            name = self._decoded(RValue(link.tag, self.encoding).data)
            found[str(name)], link = RValue(link.value[0], self.encoding), link.value[1]
        return found

    def items(self) -> Iterator[tuple[str, "RValue"]]:
        """The elements of a list with their names, or else their numbers from 1."""
        names = self.texts("names") or [""] * len(self.data)
        for place, (name, item) in enumerate(zip(names, self.data, strict=True), 1):
            yield name or f"V{place}", RValue(item, self.encoding)

    def part(self, start: int, stop: int) -> "RValue":
        """A stretch of a vector, without its attributes."""
        parsed = dataclasses.replace(self._target, value=self.data[start:stop], attributes=None)
        return RValue(parsed, self.encoding)


def expand_as_text(state: Any) -> tuple[Any, list[Any]]:
    """Numbers that R had yet to turn into text. rdata would write an NA as "nan" or as a number."""
    parser = format_library("rdata.parser", "R")
    numbers = np.ma.filled(state.value[0].value.astype(float), np.nan)
    plain = dataclasses.replace(state.value[0], value=np.zeros(len(numbers)))
    scipen = dataclasses.replace(state.value[1], value=0)
    expand = parser.DEFAULT_ALTREP_MAP[b"deferred_string"]
    info, cells = expand(dataclasses.replace(state, value=(plain, scipen)))
    for cell, number in zip(cells, numbers.tolist(), strict=True):
        text = f"{number:.0f}" if number.is_integer() else f"{number:.15g}"
        cell.value = None if np.isnan(number) else text.encode()
    return info, cells


def read_column(column: RValue) -> pd.Series:
    """A vector as the column that its class stands for."""
    classes = set(column.classes)
    if "Surv" in classes:
        raise Unreadable(
            f"is a Surv of type {''.join(column.texts('type'))!r}, whose status codes are R's own. "
            "In R, put its times and events in ordinary columns"
        )
    if column.type not in _VECTORS or classes & _CODED or len(_shape(column)) > 1:
        kind = "complex" if column.type == "CPLX" else column.kind
        raise Unreadable(
            f"is of R's class {kind!r}. In R, convert it to numbers, text, a factor or a Date"
        )
    if column.type == "STR":
        return _without_declared_missing(pd.Series(_text(column), dtype=object), column)
    if "factor" in classes:
        return _factor(column)
    if "integer64" in classes:
        whole = np.asarray(column.data).view(np.int64)
        return pd.Series(pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min))
    if column.type == "LGL":
        absent = np.ma.getmaskarray(column.data)
        truths = np.asarray(column.data)
        return pd.Series(pd.arrays.BooleanArray(truths, absent) if absent.any() else truths)
    numbers = _numbers(column)
    if "Date" in classes:
        return _moments(numbers * float(_SECONDS["days"]))
    if "POSIXct" in classes:
        return _in_zone(_moments(numbers), next(iter(column.texts("tzone")), ""))
    if classes & {"difftime", "Duration"}:
        seconds = numbers * float(_SECONDS[next(iter(column.texts("units")), "secs")])
        return pd.Series(_microseconds(seconds).astype("timedelta64[us]"))
    return _without_declared_missing(pd.Series(numbers), column)


def read_labels(column: RValue) -> dict[Any, str]:
    """The label of each code, in a column that haven imported from Stata, SPSS or SAS."""
    labels = column.attributes.get("labels")
    if labels is None or labels.type not in _VECTORS or "factor" in column.classes:
        return {}
    pairs = zip(_plain(labels), labels.texts("names"), strict=False)
    return {code: text for code, text in pairs if not pd.isna(code)}


def _shape(column: RValue) -> Any:
    return column.attributes["dim"].data if "dim" in column.attributes else ()


def _plain(vector: RValue) -> list[Any]:
    return vector.strings() if vector.type == "STR" else _numbers(vector).tolist()


def _numbers(vector: RValue) -> Array:
    """Whole numbers if they are R's integers and none is missing, and otherwise floats."""
    if vector.type == "REAL":  # arithmetic on R's own NA would signal an invalid operation
        return np.where(np.isnan(vector.data), np.nan, vector.data)
    if np.ma.is_masked(vector.data):
        return vector.data.astype(float).filled(np.nan)
    return np.asarray(vector.data, dtype=np.int64)


def _text(vector: RValue) -> list[str | None]:
    try:
        return vector.strings("strict")
    except UnicodeDecodeError:
        example = next(text for text in vector.strings() if text and "\ufffd" in text)
        raise Unreadable(
            f"has text that is not valid {vector.encoding}, such as {example!r}. Pass the right "
            'encoding=, such as "cp1252"'
        ) from None


def _factor(column: RValue) -> pd.Series:
    """Levels keep R's order, so that the reference is the same. NA as a level is missing."""
    levels = _text(column.attributes["levels"])
    distinct = list(dict.fromkeys(level for level in levels if level is not None))
    place = {level: i for i, level in enumerate(distinct)}
    recode = np.array([-1, *(-1 if level is None else place[level] for level in levels)])
    codes = recode[np.ma.filled(column.data, 0)]
    return pd.Series(pd.Categorical.from_codes(codes, distinct, "ordered" in column.classes))


def _without_declared_missing(series: pd.Series, column: RValue) -> pd.Series:
    """SPSS's codes for a missing value, such as 99, which R's is.na also takes as missing."""
    if codes := column.attributes.get("na_values"):
        series = series.mask(series.isin(_plain(codes)))
    if ends := column.attributes.get("na_range"):
        series = series.mask(series.between(*_plain(ends)))
    return series


def _microseconds(seconds: Array) -> Array:
    beyond = (seconds < _YEARS_1_TO_9999[0]) | (seconds > _YEARS_1_TO_9999[1])
    if beyond.any():
        raise Unreadable(
            f"has an infinite or impossible time in {file_rows(beyond)}. Correct it, or make it NA"
        )
    return np.rint(seconds * 1e6)


def _moments(seconds: Array) -> pd.Series:
    return pd.Series(_microseconds(seconds).astype("datetime64[us]"))


def _in_zone(moments: pd.Series, name: str) -> pd.Series:
    """Times as R prints them. With no zone, R would use the reader's own, and we use UTC."""
    if name in ("", "UTC", "GMT"):
        return moments
    try:
        zone: datetime.tzinfo = zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        zone = datetime.UTC
    return moments.dt.tz_localize("UTC").dt.tz_convert(zone)
