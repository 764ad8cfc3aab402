"""The values of a formula's factors, computed from their checked trees without `eval`."""

import ast
import operator
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError, listing, unknown
from frailtyfit.data.columns import FILL_IN, Columns
from frailtyfit.data.formulas import CATEGORICAL, CONTRASTS, ELEMENTWISE, Factor
from frailtyfit.data.spelling import label, read_number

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


class Evaluator:
    """Computes factors on one table.

    Args:
        source: The table.
        names: The column that each variable of the formula stands for.
        state: What transforms such as `center` learnt from the fitted data. Filled in if empty.
    """

    def __init__(self, source: Columns, names: Mapping[str, Any], state: dict[str, Any]) -> None:
        self.source, self.names, self.state = source, names, state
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
        series = source.series(column)
        numeric = series.dtype.kind in "fiubmMc" or (
            series.dtype == np.dtype(object)
            and types.infer_dtype(series)
            in ("integer", "floating", "mixed-integer-float", "decimal", "boolean")
        )
        # New rows are read as the fitted ones were, whatever their own type.
        if not as_category and self.state.setdefault(f"number {name}", numeric):
            return source.numbers(column)
        source.refuse(source.missing(column), column, "has missing values", FILL_IN)
        found = category(series)
        if self.fitting and not as_category and not isinstance(series.dtype, pd.CategoricalDtype):
            self._refuse_stray_text(name, found)
        return found

    def _refuse_stray_text(self, name: str, found: Category) -> None:
        """One mistyped cell must not turn a measurement into dozens of categories."""
        spelt = np.array(
            [any(read_number(str(v), mark) is not None for mark in ".,") for v in found.levels]
        )
        if spelt.sum() > len(spelt) / 2:
            column = self.names[name]
            remedy = f"If its values are categories, write C({name}) in the formula."
            self.source.refuse(
                ~spelt[found.codes], column, "is not a number", f"Correct those cells. {remedy}"
            )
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
        if member or isinstance(getattr(right, "value", None), str):
            if not member and not isinstance(test, ast.Eq | ast.NotEq):
                raise ValueError("text can be compared only with ==, != and in")
            found, wanted = self._category(left), self._value(right)
            wanted = [label(v) for v in (wanted if isinstance(wanted, list) else [wanted])]
            levels = [label(level) for level in found.levels]
            if self.fitting:
                for absent in set(wanted) - set(levels):
                    raise unknown(f"{ast.unparse(left)!r} value", absent, levels)
            return np.isin(levels, wanted)[found.codes] != isinstance(test, ast.NotEq | ast.NotIn)
        a, b = self._number(left), self._number(right)
        if np.isnan(a).any() or np.isnan(b).any():
            raise ValueError("it compares a value that is undefined on some rows")
        return _COMPARISONS[type(test)](a, b)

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
            return _coded(self._category(node.args[0]), *rest, **options)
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
        result = transform(x, *rest, _state=state, **options)
        metadata = getattr(result, "__formulaic_metadata__", None)
        result = getattr(result, "__wrapped__", result)
        if isinstance(result, dict):
            return {field: np.asarray(column, dtype=float) for field, column in result.items()}
        if result.ndim == 1:
            return result
        fields = getattr(metadata, "column_names", None) or range(result.shape[1])
        return dict(zip(fields, result.T, strict=True))


def _coded(found: Category, contrasts: Any = None, *, levels: Any = None) -> Category:
    if levels is not None and not isinstance(levels, list):
        raise ValueError("levels must be a list")
    declared = None if levels is None else [plain_level(level) for level in levels]
    return Category(found.codes, found.levels, contrasts, declared)
