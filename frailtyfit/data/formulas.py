"""Reading a formula into terms, and refusing anything that is not on the list.

formulaic splits a formula into terms and factors. Its evaluator hands each factor to Python's
`eval`, so it is never used: `frailtyfit.data.transforms` walks the checked syntax tree instead.
"""

import ast
import functools
import re
from dataclasses import dataclass
from typing import Any

from frailtyfit.core.errors import InputError, unknown
from frailtyfit.data.conditions import bracket_conditions

MAX_CHARACTERS = 10_000
MAX_COLUMNS = 500
MAX_ORDER = 6  # factors in one interaction
MAX_NESTING = 20
MAX_POWER = 16

ELEMENTWISE = (
    *("abs", "ceil", "clip", "cos", "exp", "exp2", "expm1", "floor", "log", "log10", "log1p"),
    *("log2", "maximum", "minimum", "round", "sign", "sin", "sqrt", "square", "tanh", "where"),
)
LEARNING = ("bs", "cc", "center", "cr", "poly", "scale", "standardize")
CONTRASTS = {
    "contr.treatment": "treatment",
    "contr.SAS": "SAS",
    "contr.sum": "sum",
    "contr.helmert": "helmert",
    "contr.diff": "diff",
    "contr.poly": "poly",
    "Treatment": "treatment",
    "Sum": "sum",
    "Helmert": "helmert",
    "Diff": "diff",
    "Poly": "poly",
}
CATEGORICAL = ("C", "factor")
FUNCTIONS = (*CATEGORICAL, "I", "offset", *LEARNING, *ELEMENTWISE, *CONTRASTS)
_SYNTAX = (
    *(ast.Call, ast.keyword, ast.Name, ast.Load, ast.Constant, ast.List, ast.Tuple),
    *(ast.BinOp, ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow),
    *(ast.BitAnd, ast.BitOr, ast.UnaryOp, ast.USub, ast.UAdd, ast.Invert),
    *(ast.Compare, ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE, ast.In, ast.NotIn),
)
_NAME = r"[^\W\d][\w.]*"
_SUM = re.compile(rf"\s*{_NAME}(?:\s*\+\s*{_NAME})*\s*")
_QUOTED = re.compile(r"""("[^"]*"|'[^']*')|`([^`]*)`""")


@dataclass(frozen=True)
class Factor:
    """One variable or expression of a formula. Names in `tree` are columns, or listed functions."""

    text: str
    tree: ast.expr
    variables: tuple[str, ...]


Term = tuple[Factor, ...]


def parse_formula(formula: str | None, saved: bool = False) -> tuple[Term, ...]:
    """The terms of a formula, without the intercept. Raises InputError unless it is safe.

    A formula that was `saved` in format 1 keeps Python's order of operations for ``&`` and ``|``.
    """
    if formula is None:
        return ()
    if not isinstance(formula, str):
        raise InputError(f'A formula is text, such as "age + C(sex)", not {formula!r}.')
    if len(formula) > MAX_CHARACTERS:
        raise InputError(f"The formula is longer than the limit of {MAX_CHARACTERS:,} characters.")
    return _parse(formula.strip().removeprefix("~").strip(), saved)


@functools.lru_cache(maxsize=256)
def _parse(formula: str, saved: bool) -> tuple[Term, ...]:
    if formula in ("", "1"):
        return ()
    if _SUM.fullmatch(formula):
        return tuple((_lookup(name),) for name in dict.fromkeys(re.findall(_NAME, formula)))

    from formulaic import Formula
    from formulaic.errors import FormulaicError
    from formulaic.parser import DefaultFormulaParser

    try:
        bracketed = formula if saved else bracket_conditions(formula)
        _count_terms(DefaultFormulaParser().get_ast(bracketed))
        parsed: Any = Formula(bracketed)
    except InputError:
        raise
    except (FormulaicError, SyntaxError, ValueError, LookupError, TypeError) as error:
        reason = str(getattr(error, "msg", error)).split("\n")[0].rstrip(".")
        raise InputError(
            f"Cannot read the formula {formula[:200]!r}: {reason}. Write it like "
            '"age + C(sex)", with `backticks` round a name that has spaces or is a Python keyword.'
        ) from None
    except (RecursionError, MemoryError):
        raise InputError("The formula is too long or too deeply nested.") from None
    terms = []
    for term in parsed:
        if str(term) != "1":
            if len(term.factors) > MAX_ORDER:
                raise InputError(f"{term} is past the limit of {MAX_ORDER} factors in one term.")
            terms.append(tuple(_factor(f.expr, f.eval_method.value) for f in term.factors))
            _refuse_buried_offset(terms[-1])
    return tuple(sorted(terms, key=is_offset))


def _calls_offset(node: ast.AST) -> bool:
    return isinstance(node, ast.Call) and _dotted(node.func) == "offset"


def is_offset(term: Term) -> bool:
    """Whether a term is ``offset(...)``, whose coefficient is 1. Such terms come last."""
    return _calls_offset(term[0].tree)


def _refuse_buried_offset(term: Term) -> None:
    calls = sum(_calls_offset(node) for factor in term for node in ast.walk(factor.tree))
    if calls > (len(term) == 1 and is_offset(term)):
        raise InputError(
            f"An offset is a term of its own, so {term_label(term)} has no meaning. Put the whole "
            "expression inside it, as in offset(0.02 * age * male)."
        )


def refuse_lost_offsets(formula: str) -> None:
    """A formula is a set of terms, so an offset that is subtracted or repeated would vanish."""
    unquoted = re.sub(r"`[^`]*`|'[^']*'|\"[^\"]*\"", "", formula)
    if len(re.findall(r"\boffset\s*\(", unquoted)) > sum(map(is_offset, parse_formula(formula))):
        raise InputError(
            f"An offset in {formula[:200]!r} is subtracted or repeated, which leaves it out of the "
            "model. Put the sign or the multiple inside it, as in 'sex + offset(-0.02 * age)'."
        )


def term_label(term: Term) -> str:
    return ":".join(factor.text for factor in term)


def names_term(key: str, term: Term) -> bool:
    """Whether `key` is a term as written, in any order of its factors, or the x of C(x)."""
    plain = re.sub(r"[\s`]", "", key)
    texts = [re.sub(r"[\s`]", "", factor.text) for factor in term]
    tree = term[0].tree
    if len(term) == 1 and isinstance(tree, ast.Call) and _dotted(tree.func) in CATEGORICAL:
        return plain == texts[0] or key in [_dotted(column) for column in tree.args[:1]]
    return plain == ":".join(texts) or sorted(plain.split(":")) == sorted(texts)


def _count_terms(node: Any) -> int:
    """An upper bound on the terms, found before formulaic multiplies them out."""
    if not hasattr(node, "operator"):
        return 1
    symbol = node.operator.symbol
    if symbol in ("~", "|", "."):
        raise InputError(
            f"A formula lists only the covariates, by name, so {symbol!r} has no place in it. "
            'Write "age + C(sex)", and give the outcome, cluster= and strata= to the Cohort.'
        )
    sizes = [_count_terms(argument) for argument in node.args]
    if symbol in ("**", "^"):
        power = str(node.args[1])
        if not power.isdigit() or not 0 < int(power) <= MAX_ORDER:
            raise InputError(
                f"In a formula, {symbol} makes interactions of order 1 to {MAX_ORDER}. "
                "For a power, write I(x**2)."
            )
        if sizes[0] == 1:
            raise InputError(
                f"In a formula, {symbol} makes interactions, so on one variable it does nothing. "
                f"For a power, write I(x**{power})."
            )
        size = sizes[0] ** int(power)
    elif symbol in ("+", "-"):
        size = sum(sizes)
    else:
        size = sizes[0] * sizes[-1] + (0 if symbol == ":" else sum(sizes))
    if size > 10 * MAX_COLUMNS:
        raise InputError(f"The formula expands past the limit of {MAX_COLUMNS} columns.")
    return size


def _lookup(name: str) -> Factor:
    return Factor(name, ast.Name(name, ast.Load()), (name,))


def _factor(text: str, method: str) -> Factor:
    if method == "lookup":
        return _lookup(text)
    if method == "literal":
        raise InputError(f"The number {text} cannot be a factor. To rescale, write I({text} * x).")
    # `a name` becomes Q('a name'), which Python can parse.
    code = _QUOTED.sub(lambda match: match[1] or f"Q({match[2]!r})", text)
    variables: list[str] = []
    try:
        tree = _checked(ast.parse(code.strip(), mode="eval").body, text, variables, 0)
    except SyntaxError:
        raise InputError(f"Cannot read {text!r} in the formula.") from None
    if not variables:
        raise InputError(f"{text} in the formula uses no column.")
    return Factor(text, tree, tuple(dict.fromkeys(variables)))


def _dotted(node: ast.AST) -> str | None:
    if isinstance(node, ast.Attribute):
        stem = _dotted(node.value)
        return stem and f"{stem}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else None


def _checked(node: Any, text: str, variables: list[str], depth: int) -> Any:
    """Check a tree against the lists, and turn every way of naming a column into a plain Name."""
    if depth > MAX_NESTING:
        raise InputError(f"{text[:60]} in the formula is nested more than {MAX_NESTING} deep.")
    name = _dotted(node)
    if isinstance(node, ast.Call) and _dotted(node.func) in CATEGORICAL:
        _call_contrasts(node)
    if isinstance(node, ast.Call) and _dotted(node.func) == "Q" and len(node.args) == 1:
        name = str(getattr(node.args[0], "value", ""))
    if name is not None:
        variables.append(name)
        return ast.Name(name, ast.Load())
    if isinstance(node, ast.BitXor):
        raise InputError(f"In {text}, write a power with ** rather than ^.")
    plain = not isinstance(node, ast.Constant) or isinstance(node.value, str | int | float | None)
    if not isinstance(node, _SYNTAX) or not plain or getattr(node, "arg", "") is None:
        raise InputError(
            f"{text} is not allowed in a formula, which may hold only columns, numbers, text, "
            "arithmetic, comparisons and the listed functions. Compute it as a new column."
        )
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow):
        power = node.right.operand if isinstance(node.right, ast.UnaryOp) else node.right
        value = getattr(power, "value", 0)
        if isinstance(value, int | float) and value > MAX_POWER:
            raise InputError(f"The power in {text} is past the limit of {MAX_POWER}.")
    for field, value in ast.iter_fields(node):
        if field == "func":
            function = re.sub(r"^(np|numpy)\.", "", _dotted(value) or ast.unparse(value))
            if function not in FUNCTIONS:
                raise _not_listed(function)
            node.func = ast.Name(function, ast.Load())
        elif isinstance(value, list):
            setattr(node, field, [_checked(item, text, variables, depth + 1) for item in value])
        elif isinstance(value, ast.AST):
            setattr(node, field, _checked(value, text, variables, depth + 1))
    return node


def _call_contrasts(node: ast.Call) -> None:
    """Read C(x, Sum) as C(x, Sum()). Anywhere else, Sum or Treatment is the name of a column."""

    def called(value: ast.expr) -> ast.expr:
        return ast.Call(value, [], []) if _dotted(value) in CONTRASTS else value

    node.args[1:] = map(called, node.args[1:])
    for keyword in node.keywords:
        keyword.value = called(keyword.value)


def _not_listed(function: str) -> InputError:
    elsewhere = {"strata": "strata", "cluster": "cluster", "frailty": "cluster"}
    if function in elsewhere:
        return InputError(
            f"{function}() does not go in the formula. Pass {elsewhere[function]}= to the Cohort."
        )
    error = unknown("formula function", function[:60], FUNCTIONS)
    return InputError(f"{error} Other functions are not allowed: compute a new column instead.")
