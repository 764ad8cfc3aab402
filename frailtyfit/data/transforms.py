"""The values of a formula's factors, computed from their checked trees without `eval`."""

import ast
import inspect
import operator
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import DataWarning, InputError, listing, unknown, warn
from frailtyfit.data.columns import FILL_IN, Columns
from frailtyfit.data.dtypes import EXACT
from frailtyfit.data.formulas import CATEGORICAL, CONTRASTS, ELEMENTWISE, Factor
from frailtyfit.data.spelling import SavedLabel, as_known, label, numeric_twins

MAX_BASIS = 50  # the degree of a polynomial, or the size of a spline basis

_ARITHMETIC = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Invert: np.logical_not,
}
_COMPARISONS = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_ARGUMENTS = {"clip": (3,), "where": (3,), "maximum": (2,), "minimum": (2,), "round": (1, 2)}


@dataclass
class Category:
    """A categorical value: each row's position among `levels`."""

    codes: Array
    levels: list[Any]
    contrast: Any = None
    declared: list[Any] | None = None


def category(values: Any) -> Category:
    """The levels that occur, in a categorical's own order or else sorted."""
    if np.ndim(values) != 1 or isinstance(values, list):
        raise ValueError("categories need one value for each row")
    codes, found = pd.factorize(values)
    levels = [plain_level(level) for level in found.tolist()]
    if isinstance(values.dtype, pd.CategoricalDtype):
        present = set(levels)
        order = [v for v in map(plain_level, values.dtype.categories.tolist()) if v in present]
    elif any(isinstance(level, str) for level in levels):
        order = sorted(levels := [label(level) for level in levels])
    else:
        order = sorted(levels)
    place = {level: i for i, level in enumerate(dict.fromkeys(order))}
    if (codes < 0).any():
        raise ValueError("it is undefined on some rows")
    return Category(np.array([place[level] for level in levels], dtype=int)[codes], list(place))


def plain_level(level: Any) -> Any:
    """A level as text or a Python number, with 2.0 as 2 so that a column's type does not matter."""
    if isinstance(level, float):
        return int(level) if level.is_integer() else level
    return level if isinstance(level, int) else label(level)


def level_places(known: list[Any], levels: list[Any]) -> Array:
    """Each level's position among the known ones, by value or by spelling, or else -1."""
    place: dict[Any, int] = {level: i for i, level in enumerate(known)}
    place |= {label(level): i for level, i in place.items()}
    levels = as_known(levels, known)
    return np.array([place.get(x, place.get(label(x), -1)) for x in levels], dtype=int)


def _holds_numbers(series: pd.Series) -> bool:
    return series.dtype.kind in "fiubmMc" or (
        series.dtype == np.dtype(object)
        and types.infer_dtype(series)
        in ("integer", "floating", "mixed-integer-float", "decimal", "boolean")
    )


class Evaluator:
    """Computes factors on one table.

    Args:
        source: The table.
        names: The column that each variable of the formula stands for.
        state: What transforms such as `center` learnt from the fitted data. Filled in if empty.
        fixed: Whether the model was never fitted, so that no table may teach it anything.
    """

    def __init__(
        self, source: Columns, names: Mapping[str, Any], state: dict[str, Any], fixed: bool = False
    ) -> None:
        self.source, self.names, self.state, self.fixed = source, names, state, fixed
        self.fitting = not state
        state["fitted"] = True

    def factor(self, factor: Factor) -> Array | Category | dict[Any, Array]:
        """A factor's one column, its categories, or the columns of its basis by name."""
        try:
            with np.errstate(all="ignore"):
                value = self._value(factor.tree)
            if isinstance(value, Category | dict):
                return value
            if not isinstance(value, np.ndarray) or value.shape != (len(self.source.table),):
                raise ValueError("it does not give one value for each row")
            return value.astype(float, copy=False) if value.dtype.kind in "fb" else category(value)
        except InputError:
            raise
        except (ValueError, TypeError, ArithmeticError, LookupError, AttributeError) as error:
            reason = str(error).split("\n")[0].rstrip(".")
            raise InputError(f"Cannot compute {factor.text} in the formula: {reason}.") from None

    def _column(self, name: str, as_category: bool = False) -> Any:
        source, column = self.source, self.names[name]
        # New rows are read as the fitted ones were, whatever their own type.
        if not as_category and self._is_number(name):
            return source.numbers(column)
        source.refuse(source.missing(column), column, "has missing values", FILL_IN)
        series = source.spelt_like(self.state.get(f"saved {name}", ())).values(column)
        found = category(series)
        if self.fitting:
            self.state[f"saved {name}"] = [x for x in found.levels if isinstance(x, SavedLabel)]
        source.refuse_sheet_errors(column, found.codes, found.levels)
        if self.fitting and series.dtype.kind == "f":
            source.warn_if_rounded(column, np.array(found.levels, dtype=float))
        if self.fitting and not as_category and not isinstance(series.dtype, pd.CategoricalDtype):
            self._refuse_stray_text(name)
        if self.fixed or source.as_saved:
            return found
        named = any(isinstance(level, str | bool) for level in found.levels)
        if self.fitting and (named or isinstance(series.dtype, pd.CategoricalDtype)):
            self.state[f"levels {name}"] = found.levels
        return self._as_fitted(name, found) if f"levels {name}" in self.state else found

    def _is_number(self, name: str) -> bool:
        """Whether a variable was a measurement in the fitted data."""
        if f"number {name}" not in self.state:
            column = self.names[name]
            numeric = _holds_numbers(self.source.series(column)) or self._has_twins(column)
            self.state[f"number {name}"] = numeric
        return self.state[f"number {name}"]

    def _has_twins(self, column: Any) -> bool:
        """Whether a column of numbers was kept as text only because it has both 1.1 and 1.10."""
        source = self.source
        if source.as_saved or isinstance(source.series(column).dtype, pd.CategoricalDtype):
            return False
        twins = numeric_twins(source.distinct(column)[1])
        stray = source.stray_text(column) if twins else None
        return stray is not None and not stray.any()

    def _as_fitted(self, name: str, found: Category) -> Category:
        """New rows' levels as the fitted data spelt them. Any other level has no known effect."""
        known = self.state[f"levels {name}"]
        places = level_places(known, found.levels)
        self.source.refuse(
            (places < 0)[found.codes],
            self.names[name],
            "has a level that the fitted data never had",
            f"Its levels are {listing(known)}.",
        )
        return Category(found.codes, [known[place] for place in places])

    def _refuse_stray_text(self, name: str) -> None:
        """One mistyped cell must not turn a measurement into categories."""
        column = self.names[name]
        stray = self.source.stray_text(column)
        if stray is not None:
            remedy = f"If its values are categories, write C({name}) in the formula."
            self.source.refuse(stray, column, "is not a number", f"Correct those cells. {remedy}")
            raise InputError(f"Column {column!r} holds numbers as text. Convert it. {remedy}")

    def _value(self, node: Any) -> Any:
        if isinstance(node, ast.Name):
            return self._column(node.id)
        if isinstance(node, ast.Constant):
            return node.value
        if isinstance(node, ast.List | ast.Tuple):
            return [self._value(item) for item in node.elts]
        if isinstance(node, ast.UnaryOp):
            return _ARITHMETIC[type(node.op)](self._number(node.operand))
        if isinstance(node, ast.BinOp):
            return _ARITHMETIC[type(node.op)](self._number(node.left), self._number(node.right))
        if isinstance(node, ast.Compare):
            sides = [node.left, *node.comparators]
            pairs = zip(node.ops, sides, sides[1:], strict=False)
            return np.all([self._compare(*pair) for pair in pairs], axis=0)
        return self._call(node)

    def _number(self, node: Any) -> Array:
        """Floats, whose arithmetic takes bounded time and memory, unlike Python's integers."""
        value = self._value(node)
        if isinstance(value, Category):
            if all(isinstance(level, int | float) for level in value.levels):
                return np.array(value.levels, dtype=float)[value.codes]
            raise ValueError(f"{ast.unparse(node)} holds text, such as {listing(value.levels, 3)}")
        if not isinstance(value, np.ndarray | np.generic | int | float):
            raise ValueError(f"{ast.unparse(node)} is not a number")
        return np.asarray(value, dtype=float)

    def _compare(self, test: ast.cmpop, left: Any, right: Any) -> Any:
        if isinstance(left, ast.Constant) and isinstance(test, ast.Eq | ast.NotEq):
            left, right = right, left
        member = isinstance(test, ast.In | ast.NotIn)
        if member or self._is_label(getattr(right, "value", None), test):
            if not member and not isinstance(test, ast.Eq | ast.NotEq):
                raise ValueError("text can be compared only with ==, != and in")
            found, wanted = self._compared(left), self._value(right)
            levels = [label(level) for level in found.levels]
            spelt = as_known(wanted if isinstance(wanted, list) else [wanted], levels)
            wanted = as_known(map(label, spelt), levels)
            for absent in (text for text in wanted if text not in levels):
                if self.fixed:
                    _warn_of_near_miss(ast.unparse(left), absent, set(levels) - set(wanted))
                elif self.fitting:
                    raise unknown(f"{ast.unparse(left)!r} value", absent, levels)
            return np.isin(levels, wanted)[found.codes] != isinstance(test, ast.NotEq | ast.NotIn)
        a, b = self._number(left), self._number(right)
        if np.isnan(a).any() or np.isnan(b).any():
            raise ValueError("it compares a value that is undefined on some rows")
        return _COMPARISONS[type(test)](a, b)

    def _is_label(self, literal: Any, test: ast.cmpop) -> bool:
        """Whether a literal is text, or an identifier too long to be compared as a float."""
        long = isinstance(literal, int) and literal > EXACT and not self.source.as_saved
        return isinstance(literal, str) or (long and isinstance(test, ast.Eq | ast.NotEq))

    def _compared(self, node: Any) -> Category:
        """The categories to compare with a list. Where the data had numbers, new rows must too."""
        found = self._category(node)
        unchecked = self.fitting or self.fixed or self.source.as_saved
        if unchecked or not isinstance(node, ast.Name) or f"levels {node.id}" in self.state:
            return found
        if all(isinstance(x, int | float) or str(x).isdecimal() for x in found.levels):
            whole = [x if isinstance(x, float) else int(x) for x in found.levels]
            return Category(found.codes, whole)
        return category(self.source.numbers(self.names[node.id]))

    def _category(self, node: Any) -> Category:
        named = isinstance(node, ast.Name)
        value = self._column(node.id, as_category=True) if named else self._value(node)
        return value if isinstance(value, Category) else category(value)

    def _call(self, node: Any) -> Any:
        name = node.func.id
        if name in ELEMENTWISE:
            if node.keywords or len(node.args) not in _ARGUMENTS.get(name, (1,)):
                raise ValueError(f"{name} is given the wrong number of arguments")
            if name == "round" and len(node.args) == 2:
                return np.round(self._number(node.args[0]), int(self._number(node.args[1])))
            return getattr(np, name)(*map(self._number, node.args))
        options = {keyword.arg: self._value(keyword.value) for keyword in node.keywords}
        if name in CONTRASTS:
            from formulaic.transforms.contrasts import ContrastsRegistry

            if "reference" in options:
                options["base"] = options.pop("reference")
            return getattr(ContrastsRegistry, CONTRASTS[name])(
                *map(self._value, node.args), **options
            )
        if not node.args:
            raise ValueError(f"{name} needs a column")
        rest = [self._value(argument) for argument in node.args[1:]]
        if name in CATEGORICAL:
            coded = _coded(self._category(node.args[0]), *rest, **options)
            if self.fixed and coded.declared is None and _by_position(coded.contrast):
                raise _learnt(node, "List the categories in order, with levels=[...].")
            return coded
        if name == "offset":
            if rest or options:
                raise ValueError("offset takes one argument")
            return self._number(node.args[0])
        if name == "I":
            if rest or options:
                raise ValueError("I takes one argument")
            return self._value(node.args[0])
        return self._learning(node, self._number(node.args[0]), rest, options)

    def _learning(self, node: Any, x: Array, rest: list[Any], options: dict[str, Any]) -> Any:
        """A transform that learns from the fitted data, as formulaic defines it."""
        from formulaic.transforms import TRANSFORMS

        name = node.func.id
        sizes = [options.get("df"), options.get("degree")]
        sizes += [rest[i] for i in (0, 2) if i < len(rest) and (i == 0 or name == "bs")]
        sizes += [len(v) for v in (*rest, *options.values()) if isinstance(v, list)]
        if any(size is not None and size > MAX_BASIS for size in sizes):
            raise ValueError(f"degrees, df and the number of knots are limited to {MAX_BASIS}")
        if any(option.startswith("_") for option in options):
            raise ValueError("an option that starts with _ is not allowed")
        if not np.isfinite(x).all():
            rows = self.source.rows(~np.isfinite(x))
            raise ValueError(f"{ast.unparse(node.args[0])} is not finite in {rows}")
        if name in ("cr", "cc"):
            options.setdefault("constraints", "center")  # else the basis repeats the baseline
        state = self.state.setdefault(ast.dump(node), {})
        transform: Any = TRANSFORMS[name]
        if self.fixed:
            arguments = inspect.signature(transform).bind(x, *rest, **options).arguments
            if remedy := _written_out(name, arguments):
                raise _learnt(node, remedy)
        result = transform(x, *rest, _state=state, **options)
        metadata = getattr(result, "__formulaic_metadata__", None)
        result = getattr(result, "__wrapped__", result)
        if isinstance(result, dict):
            return {field: np.asarray(column, dtype=float) for field, column in result.items()}
        if result.ndim == 1:
            return result
        fields = getattr(metadata, "column_names", None) or range(result.shape[1])
        return dict(zip(fields, result.T, strict=True))


def _written_out(name: str, arguments: Mapping[str, Any]) -> str | None:
    """If a transform with these arguments learns from the table, how to write it out instead."""
    if name in ("bs", "cr", "cc"):
        bounded = None not in (arguments.get("lower_bound"), arguments.get("upper_bound"))
        centred = arguments.get("constraints") == "center"
        if bounded and arguments.get("df") is None and not centred:
            return None
        more = "" if name == "bs" else ", with constraints=None"
        return f"Give knots=, lower_bound= and upper_bound= in place of df{more}."
    if name == "poly":
        learns = not arguments.get("raw")
    else:
        spread = arguments.get("scale", arguments.get("rescale", True))
        learns = arguments.get("center", True) is True or spread is True
    return "Write the numbers out, as in I(age - 60)." if learns else None


def _by_position(contrast: Any) -> bool:
    """Whether a contrast's columns are numbered, so that their names fit any set of levels."""
    return isinstance(contrast, list) or type(contrast).__name__ == "PolyContrasts"


def _learnt(node: ast.expr, remedy: str) -> InputError:
    return InputError(
        f"{ast.unparse(node)} takes its scale from the data that it is fitted to, and a fixed "
        f"model has none. {remedy}"
    )


def _warn_of_near_miss(name: str, literal: str, others: set[str]) -> None:
    """A fixed model knows no list of levels, but one that differs only in case is suspect."""
    for level in sorted(others):
        if level.casefold().split() == literal.casefold().split():
            warn(
                DataWarning(
                    f"The formula compares {name} with {literal!r}, but the table has {level!r}, "
                    "which counts as different. If they are the same, spell them alike."
                )
            )


def _coded(found: Category, contrasts: Any = None, *, levels: Any = None) -> Category:
    if levels is not None and not isinstance(levels, list):
        raise ValueError("levels must be a list")
    declared = None if levels is None else as_known(map(plain_level, levels), found.levels)
    return Category(found.codes, found.levels, contrasts, declared)
