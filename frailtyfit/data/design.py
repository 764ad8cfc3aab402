"""From a formula and a table to the columns that a model's coefficients multiply."""

import copy
import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from frailtyfit.core.arrays import Array, gram
from frailtyfit.core.errors import InputError, listing, unknown
from frailtyfit.data.columns import Columns
from frailtyfit.data.conditions import refuse_doubtful
from frailtyfit.data.formulas import (
    MAX_COLUMNS,
    Factor,
    Term,
    is_offset,
    names_term,
    parse_formula,
    refuse_lost_offsets,
)
from frailtyfit.data.spelling import as_known, find_column, label, warn_of_twins
from frailtyfit.data.strata import each_column
from frailtyfit.data.transforms import Category, Evaluator, level_places

COLLINEAR = 1e-11  # the share of a column's variance that the earlier ones must leave unexplained
MAX_CELLS = 2**30
BLOCK = 16_384

# A factor in an interaction, and whether it is coded by contrasts rather than by every level.
Part = tuple[str, bool]


@dataclass(frozen=True)
class Coding:
    """A categorical factor's levels, and its contrasts (None for treatment coding)."""

    levels: list[Any]
    names: list[str]
    matrix: Array | None


class Design:
    """A formula bound to the levels and scales of the data it was built on.

    Args:
        strata: The column or columns whose every value has its own baseline. Like the intercept,
            that takes the place of whatever depends on them alone.
        fixed: Whether the coefficients were given, so that `source` is only a table of people.

    Attributes:
        names: The coefficients, named as formulaic names its columns.
        columns: Coefficients x rows. The caller may change or delete it: nothing here reads it.
        variables: The columns of the table that the formula uses.
        estimable: How many of the columns come before the offsets.
    """

    _kept: list[int] | None = None  # the positions of a `part` among the whole formula's columns

    def __init__(
        self, terms: tuple[Term, ...], source: Columns, strata: Any = None, fixed: bool = False
    ) -> None:
        self._factors = {factor.text: factor for term in terms for factor in term}
        self._saved, self._fixed = source.as_saved, fixed
        for factor in () if self._saved else self._factors.values():
            refuse_doubtful(factor.text, factor.tree)
        self._sources = {name: source.name(name) for name in _variables(terms)}
        self._state: dict[str, Any] = {}
        self.variables = tuple(dict.fromkeys(self._sources.values()))
        evaluator = Evaluator(source, self._sources, self._state, fixed)
        # Plain numbers are read again when needed, so that a large table is not held twice.
        values: dict[str, Any] = {}
        for text, factor in self._factors.items():
            if text not in self._sources or source.series(text).dtype.kind not in "fiub":
                values[text] = evaluator.factor(factor)
                if sum(len(v) if isinstance(v, dict) else 1 for v in values.values()) > MAX_COLUMNS:
                    raise InputError(f"The formula is past the limit of {MAX_COLUMNS} columns.")
        self._codings = {
            text: _coding(self._factors[text], value)
            for text, value in values.items()
            if isinstance(value, Category)
        }
        absorbed = {
            text
            for text, factor in self._factors.items()
            if factor.variables
            and all(self._sources[name] in each_column(strata) for name in factor.variables)
        }
        offsets = {term[0].text for term in terms if is_offset(term)}
        self._products = list(_products(terms, set(self._codings), absorbed - offsets))
        fields = [[self._fields(*part, values) for part in parts] for parts in self._products]
        self._field_names, widths = fields, [math.prod(map(len, names)) for names in fields]
        if sum(widths) > MAX_COLUMNS:
            widest = ":".join(text for text, _ in self._products[int(np.argmax(widths))])
            raise InputError(
                f"The formula gives {sum(widths):,} columns, past the limit of {MAX_COLUMNS}; "
                f"{widest} alone gives {max(widths):,}. Merge categories or drop terms."
            )
        if sum(widths) * len(source.table) > MAX_CELLS:
            raise InputError(
                f"{sum(widths)} columns of {len(source.table):,} rows are past the limit of "
                f"{MAX_CELLS:,} cells. Merge categories, or collapse equal rows and pass counts=."
            )
        self.names = tuple(":".join(combined) for names in fields for combined in _crossed(names))
        self._all_names, self.estimable = self.names, len(self.names) - len(offsets)
        owners = [_term_of(parts, terms) for parts in self._products]
        self._terms = [term for term, n in zip(owners, widths, strict=True) for _ in range(n)]
        self.columns = self._fill(evaluator, values)

    def part(self, terms: Sequence[str]) -> "Design":
        """The design of only the columns of some of its terms."""
        named = [[names_term(key, term) for term in self._terms] for key in terms]
        for key in (key for key, found in zip(terms, named, strict=True) if not any(found)):
            raise InputError(
                f"{key!r} has no coefficient of its own, because the strata or other terms of the "
                "formula take its place. Leave it out of varying=."
            )
        kept, part = np.flatnonzero(np.any(named, axis=0)).tolist(), copy.copy(self)
        part._kept, part.estimable, part.columns = kept, len(kept), self.columns[kept]
        part.names = tuple(self.names[i] for i in kept)
        return part

    def apply(self, table: Any) -> Array:
        """The same columns for new rows: coefficients x rows."""
        source = Columns(table)
        source.as_saved = self._saved
        names = {variable: source.name(column) for variable, column in self._sources.items()}
        columns = self._fill(Evaluator(source, names, self._state, self._fixed), {})
        return columns if self._kept is None else columns[self._kept]

    def _fields(self, text: str, reduced: bool, values: dict[str, Any]) -> list[str]:
        if text in self._codings:
            coding = self._codings[text]
            return coding.names if reduced else [f"{text}[{level}]" for level in coding.levels]
        value = values.get(text)
        return [f"{text}[{field}]" for field in value] if isinstance(value, dict) else [text]

    def _fill(self, evaluator: Evaluator, values: dict[str, Any]) -> Array:
        source = evaluator.source
        columns = np.empty((len(self._all_names), len(source.table)))
        rows = zip(self._all_names, columns, strict=True)
        for parts in self._products:
            blocks = []
            for text, reduced in parts:
                value = values[text] if text in values else self._evaluated(evaluator, text)
                blocks.append(self._encode(text, reduced, value, evaluator))
            for first, *others in _crossed(blocks):
                name, row = next(rows)
                row[:] = first
                with np.errstate(all="ignore"):
                    for other in others:
                        row *= other
                if name not in self._sources and not np.isfinite(row).all():
                    variable = self._factors[parts[0][0]].variables[0]
                    source.refuse(
                        ~np.isfinite(row),
                        evaluator.names[variable],
                        f"makes {name} infinite or undefined",
                        "Correct those values, or use a transform that is defined for them.",
                    )
        return columns

    def _evaluated(self, evaluator: Evaluator, text: str) -> Any:
        """A factor's value. A column of sound floats is read in place, which saves copying it."""
        if text in self._sources and evaluator._is_number(text):
            series = evaluator.source.series(evaluator.names[text])
            if series.dtype == np.float64 and np.isfinite(column := series.to_numpy()).all():
                return column
        return evaluator.factor(self._factors[text])

    def _encode(self, text: str, reduced: bool, value: Any, evaluator: Evaluator) -> list[Array]:
        if text not in self._codings:
            return list(value.values()) if isinstance(value, dict) else [value]
        coding = self._codings[text]
        codes = level_places(coding.levels, value.levels)[value.codes]
        evaluator.source.refuse(
            codes < 0,
            evaluator.names[self._factors[text].variables[0]],
            f"has a level that {text} does not know",
            f"Its levels are {listing(coding.levels)}.",
        )
        if reduced and coding.matrix is not None:
            return [weights[codes] for weights in coding.matrix.T]
        return [codes == i for i in range(reduced, len(coding.levels))]


def formula_columns(formula: str | None, table: pd.DataFrame) -> list[str]:
    """The table's own names for the columns that a formula uses."""
    names = table.columns.tolist()
    return list(dict.fromkeys(find_column(v, names) for v in _variables(parse_formula(formula))))


def build_design(
    formula: str | None,
    table: Any,
    *,
    check: bool = True,
    strata: Any = None,
    saved: bool = False,
    offsets: bool = False,
) -> Design:
    """Evaluate a formula, coding categories as if there were an intercept but leaving it out.

    With `check`, refuse columns whose coefficients the data could not determine. A formula that was
    `saved` in format 1 keeps the meaning that it had then. Only a caller that fixes their
    coefficients at 1 may allow `offsets`.
    """
    source = Columns(table)
    source.as_saved = saved
    design = Design(_terms(formula, offsets, saved), source, None if saved else strata)
    if check:
        for text, coding in design._codings.items():
            if len(coding.levels) < 2:
                raise InputError(
                    f"The covariate {text} is constant: its only level is "
                    f"{listing(coding.levels)}. Remove it from the formula."
                )
        refuse_redundant_terms(design)
    return design


def fixed_design(formula: str, table: Any, offsets: bool = False) -> Design:
    """The design of a model whose coefficients were given rather than fitted."""
    return Design(_terms(formula, offsets), Columns(table), fixed=True)


def refuse_redundant_terms(design: Design) -> None:
    """Refuse columns whose coefficients the data could not determine. Offsets have none."""
    _refuse_redundant(design.names[: design.estimable], design.columns[: design.estimable])


def _terms(formula: str | None, offsets: bool, saved: bool = False) -> tuple[Term, ...]:
    terms = parse_formula(formula, saved)
    if formula and not saved:
        refuse_lost_offsets(formula)
    if not offsets and any(map(is_offset, terms)):
        raise InputError(
            "offset() is for the formulas of Frailty and Mixture. Here, write I(...) in its place "
            "and fix that term's coefficient at 1."
        )
    return terms


def _term_of(parts: tuple[Part, ...], terms: tuple[Term, ...]) -> Term:
    """The term that a product of factors codes: the smallest that has them all."""
    texts = {text for text, _ in parts}
    return min((term for term in terms if texts <= {factor.text for factor in term}), key=len)


def _variables(terms: tuple[Term, ...]) -> list[str]:
    return list(dict.fromkeys(v for term in terms for factor in term for v in factor.variables))


def _crossed(lists: list[list[Any]]) -> Iterator[tuple[Any, ...]]:
    """Every combination, with the first list varying fastest."""
    return (combined[::-1] for combined in itertools.product(*lists[::-1]))


def _coding(factor: Factor, value: Category) -> Coding:
    text, levels = factor.text, value.declared or value.levels
    if len(levels) > MAX_COLUMNS:
        raise InputError(
            f"{text} has {len(levels):,} categories, past the limit of {MAX_COLUMNS} columns. "
            "If it identifies people or groups, pass it as cluster= instead; if it is a "
            "measurement, make it a column of numbers."
        )
    if len(set(levels)) < len(levels):
        raise InputError(f"The levels of {text} repeat. List each once.")
    warn_of_twins(text, levels)
    if value.contrast is None or len(levels) < 2:
        return Coding(levels, [f"{text}[T.{level}]" for level in levels[1:]], None)

    from formulaic.transforms.contrasts import Contrasts, CustomContrasts
    from formulaic.utils.sentinels import UNSET

    contrast = value.contrast
    if getattr(contrast, "base", UNSET) is not UNSET:
        (wanted,) = as_known([label(contrast.base)], levels)
        base = next((level for level in levels if label(level) == wanted), None)
        if base is None:
            raise unknown(f"level of {text} called", contrast.base, levels)
        contrast = dataclasses.replace(contrast, base=base)
    try:
        contrast = contrast if isinstance(contrast, Contrasts) else CustomContrasts(contrast)
        matrix = contrast.get_coding_matrix(levels, reduced_rank=True)
    except (ValueError, TypeError, LookupError) as error:
        raise InputError(f"Cannot use the contrasts in {text}: {error}") from None
    template = contrast.get_factor_format(levels, reduced_rank=True)
    names = [template.format(name=text, field=field) for field in matrix.columns]
    return Coding(levels, names, matrix.to_numpy(dtype=float))


def _products(
    terms: tuple[Term, ...], categorical: set[str], absorbed: set[str]
) -> Iterator[tuple[Part, ...]]:
    """Code each term so that it adds only what the intercept and earlier terms do not span.

    A term spans one piece for each subset of its categorical factors, taken as contrasts. Two
    new pieces that differ by one such factor merge into a piece with all that factor's levels.
    A piece made only of `absorbed` factors is already spanned, by the strata.
    """
    spanned: set[frozenset[Part]] = {frozenset()}
    for term in terms:
        texts = [factor.text for factor in term]
        choices = [[(t, True), None] if t in categorical else [(t, False)] for t in texts]
        subsets = (frozenset(filter(None, chosen)) for chosen in itertools.product(*choices))
        pieces = [
            piece
            for piece in subsets
            if piece not in spanned and not {text for text, _ in piece} <= absorbed
        ]
        spanned.update(pieces)
        for piece in _merged(pieces):
            yield tuple(sorted(piece, key=lambda part: texts.index(part[0])))


def _merged(pieces: list[frozenset[Part]]) -> list[frozenset[Part]]:
    kept: list[frozenset[Part]] = []
    for piece in sorted(pieces, key=len):
        for smaller in kept:
            extra = list(piece - smaller)
            if smaller < piece and len(extra) == 1 and extra[0][1]:
                kept.remove(smaller)
                kept = _merged([*kept, smaller | {(extra[0][0], False)}])
                break
        else:
            kept.append(piece)
    return kept


def _plainly_independent(columns: Array) -> bool:
    """Whether a few of the rows prove that no column is constant, or collinear with others.

    What the other columns leave unexplained of one can only grow with more rows, and its
    variation is at most its sum of squares.
    """
    some = columns[:, :: min(columns.shape[1] // BLOCK + 1, 63) | 1]
    with np.errstate(all="ignore"):
        some = some - some.mean(axis=1, keepdims=True)
        squares = np.vecdot(columns, columns)
        if not ((squares > 1e-200) & (squares < 1e200)).all():
            return False
        shares = gram(some) / np.outer(np.sqrt(squares), np.sqrt(squares))
    return bool(np.linalg.eigvalsh(shares)[0] > 100 * COLLINEAR)


def _refuse_redundant(names: tuple[str, ...], columns: Array) -> None:
    size, rows = columns.shape
    if not size or not rows or _plainly_independent(columns):
        return
    low, high = columns.min(axis=1), columns.max(axis=1)
    constant = high - low <= 1e-14 * np.maximum(np.abs(low), np.abs(high))
    if constant.any():
        raise InputError(
            f"The covariate {listing(np.array(names)[constant])} is constant, so its effect "
            "cannot be told from the baseline. Remove it from the formula, or merge categories "
            "if it is a combination that never occurs."
        )
    mean, span = columns.mean(axis=1, keepdims=True), (high - low)[:, None]
    products = np.zeros((size, size))
    for first in range(0, rows, BLOCK):
        block = columns[:, first : first + BLOCK] - mean
        block /= span
        products += gram(block)
    scale = np.sqrt(np.diag(products))
    correlation = products / np.outer(scale, scale)
    left = correlation.copy()
    for i, name in enumerate(names):
        if left[i, i] < COLLINEAR:
            weights = np.abs(np.linalg.solve(correlation[:i, :i], correlation[:i, i]))
            partners = np.array(names[:i])[weights > 1e-4 * weights.max()]
            raise InputError(
                f"The covariate {name!r} is collinear with {listing(partners)}, so their effects "
                "cannot be told apart. Remove one of them from the formula."
            )
        left[i + 1 :, i + 1 :] -= np.outer(left[i + 1 :, i], left[i, i + 1 :]) / left[i, i]
