"""Ages as statistics offices write them: "65 Jahre", "Y_GE85", "100 y más años"."""

import functools
import html
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from frailtyfit.core.arrays import Array
from frailtyfit.data.published.vocabulary import folded, is_period, is_total
from frailtyfit.data.spelling import label

_N = r"(\d+(?:[.,]\d+)?)"
_UNITS = re.compile(
    r"(?<![a-z])(?:years? of age|years? old|years?|yrs?|y(?! mas)|aged?|ages|jahren?|jahr|ans?"
    r"|anos?|ann[oi]|jaar|ar|lat|from|von|de(?= \d)|da|between)(?![a-z])|[歳年]"
)
_MORE = "over|older|above|more|up|alter|mehr|plus|mas|mais|oltre|piu|ouder|meer|derover|eldre|aldre"
_AND = r"and|or|&|und|oder|u\.|et|ou|y|o|e|of|en|og|och|eller"
_OPEN = re.compile(
    rf"{_N} ?(?:\+|-|~|plus|以上|(?:{_AND}) (?:{_MORE}))"
    rf"|(?:>=|≥|ge|ab) ?{_N}"
)
_RANGE = re.compile(rf"{_N} ?(?:-|~|to|t|a|bis|tot en met) ?{_N}")
_HALF_OPEN = re.compile(
    rf"\[ ?{_N} ?[,;] ?(\d+(?:\.\d+)?|inf) ?\)|{_N} (?:bis unter|tot|to under|to less than) {_N}"
)
_UNDER = re.compile(
    rf"(?:<|lt|under|less than|unter|moins(?: de| d')?|menos(?: de)?|menores(?: de)?) ?{_N}"
)
_INFANT = re.compile(r"\d.*(?:\b(?:days?|weeks?|months?)\b|[週月日])|neonatal")
_NO_AGE = re.compile(
    r"not stated|ns|unk|unknown.*|unbekannt|不詳|(?:total,? )?all(?: ages?)?|age.standardi[sz]ed"
    r"|todas las edades|tous ages|total.*"
)


class AgeLabel(NamedTuple):
    """A band's first age, and its last as written: NaN if that is not given."""

    start: float
    end: float = math.nan
    ranged: bool = False  # written like "1-4", where the band may end at 4 or at 5


@functools.lru_cache(maxsize=4096)
def _read(text: str) -> AgeLabel | None:
    if " / " in text:  # in two languages, which must agree
        first, *others = map(_read, text.split(" / "))
        agree = first is not None and all(x and x.start == first.start for x in others)
        return first if agree and not is_period(text.partition(" / ")[0]) else None
    text = re.sub(r"[\u2010-\u2015\u2212\u301c]", "-", folded(html.unescape(text)))
    text = re.sub(
        r"(?:[ .]{2,}|\*+| ?\([a-z\d]\))$", "", text.replace("_", " ").replace("one", "1")
    )
    text = re.sub(r"^(?:age|years)(?=lt|ge)", "", text)
    text = " ".join(_UNITS.sub(" ", text).split())

    def numbers(match: re.Match[str]) -> list[float]:
        return [float(part.replace(",", ".")) for part in match.groups() if part]

    if match := re.fullmatch(_N, text):
        return AgeLabel(numbers(match)[0])
    if match := _OPEN.fullmatch(text):
        return AgeLabel(numbers(match)[0], math.inf)
    if match := _RANGE.fullmatch(text) or _HALF_OPEN.fullmatch(text):
        return AgeLabel(numbers(match)[0], numbers(match)[1], match.re is _RANGE)
    if match := _UNDER.fullmatch(text):
        return AgeLabel(0.0, numbers(match)[0])
    return None


def age_label(cell: object) -> AgeLabel | None:
    """The band that a cell names, if it is an age."""
    if isinstance(cell, str):
        return _read(cell) if len(cell) < 60 else None
    if isinstance(cell, int | float | np.number) and 0 <= cell < math.inf:
        return AgeLabel(float(cell))
    return None


def is_infant(cell: object) -> bool:
    """Whether a label is an age in days, weeks or months."""
    return isinstance(cell, str) and len(cell) < 30 and bool(_INFANT.search(folded(cell)))


def is_no_age(cell: object) -> bool:
    """Whether a label marks a total over ages, or people of unknown age."""
    return isinstance(cell, str) and bool(_NO_AGE.fullmatch(folded(cell)) or is_total(cell))


def read_bands(cells: Sequence[object] | pd.Series) -> tuple[Array, Array]:
    """Where each row's band starts and ends. The start is NaN for a label that is no age."""
    codes, distinct = pd.factorize(np.asarray(cells, dtype=object))
    found = [age_label(x) or age_label(label(x)) or AgeLabel(math.nan) for x in distinct]
    starts, ends, ranged = np.array([*found, AgeLabel(math.nan)], dtype=float).T
    ranged = ranged.astype(bool)
    # "0-1, 1-5" share their edges, while "0, 1-4, 5-9" count completed years.
    wide = ranged & (ends > starts)
    edges = starts if (ends - starts)[wide].max(initial=0) <= 1 else starts[~np.isnan(ends)]
    if not np.isin(ends[wide], edges).any():
        ends = np.where(ranged, ends + 1, ends)
    return starts[codes], ends[codes]


def finest_bands(starts: Array, ends: Array, known: Array) -> Array:
    """Which of some distinct bands to keep, where some are sums of others, as 80+ is of 80-84.

    Bands with no `known` value give way. If no choice covers the ages exactly once, all are kept.
    """
    order = np.lexsort((np.nan_to_num(ends, nan=0, posinf=np.inf), ~known, starts))
    following = np.append(np.unique(starts), np.inf)[np.unique(starts, return_inverse=True)[1] + 1]
    reach = np.where(np.isnan(ends), following, ends)
    if len(set(starts)) == len(starts) and (reach <= following).all():
        return order
    paths: dict[float, list[int]] = {float(reach.max()): []}
    for i in order[::-1]:  # from the oldest down, so that the preferred band is written last
        if reach[i] in paths:
            paths[starts[i]] = [i, *paths[reach[i]]]
    best = np.array(paths.get(starts.min(), order))
    if known[best].all() or known.all() or not known.any():
        return best
    valued = np.flatnonzero(known)
    valued = valued[finest_bands(starts[valued], ends[valued], known[valued])]
    return valued if np.isinf(ends[valued[-1]]) else best
