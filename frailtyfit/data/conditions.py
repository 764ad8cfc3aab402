"""Conditions in a formula, read with R's order of operations rather than Python's.

Python binds ``|`` and ``&`` before comparisons, and so reads ``a == 1 | b == 1`` as the chain
``a == (1 | b) == 1``. Its ``or``, ``and`` and ``not`` bind as R's ``|``, ``&`` and ``!`` do.
"""

import ast
import functools
import re

from frailtyfit.core.errors import InputError

_WORDS = {"|": " or ", "&": " and ", "!": " not "}
_PIECES = re.compile(r""""[^"]*"|'[^']*'|`[^`]*`|\|\|?|&&?|!(?!=)""")
_LOGICAL = re.compile(r"[|&]|!(?!=)|\b(?:and|or|not)\b")
_CHAINS = ((ast.Lt, ast.LtE), (ast.Gt, ast.GtE), (ast.Eq,))


def bracket_conditions(formula: str) -> str:
    """The formula with the brackets that make Python read each condition as R would."""
    if not _LOGICAL.search(formula):
        return formula

    from formulaic.parser.algos.tokenize import tokenize

    for token in reversed(list(tokenize(formula))):
        if token.kind is token.Kind.PYTHON and _LOGICAL.search(token.token):
            start = token.source_start or 0
            rest = formula[start:].replace(token.token, _bracketed(token.token), 1)
            formula = formula[:start] + rest
    return formula


def _bracketed(code: str) -> str:
    quoted: dict[str, str] = {}  # the plain name that stands in for each `quoted name`

    def as_python(match: re.Match[str]) -> str:
        if match[0].startswith("`"):
            return quoted.setdefault(match[0], f"_quoted_{len(quoted)}_")
        return _WORDS.get(match[0][0], match[0])

    try:
        tree = ast.parse(_PIECES.sub(as_python, code).strip(), mode="eval")
    except SyntaxError:
        return code
    code = ast.unparse(_AsSigns().visit(tree))
    for name, stand_in in quoted.items():
        code = code.replace(stand_in, name)
    return code


class _AsSigns(ast.NodeTransformer):
    """Turns ``or``, ``and`` and ``not`` into ``|``, ``&`` and ``~``, keeping their grouping."""

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        sign = ast.BitOr() if isinstance(node.op, ast.Or) else ast.BitAnd()
        return functools.reduce(lambda a, b: ast.BinOp(a, sign, b), map(self.visit, node.values))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        sign = ast.Invert() if isinstance(node.op, ast.Not) else node.op
        return ast.UnaryOp(sign, self.visit(node.operand))


def refuse_doubtful(text: str, tree: ast.expr) -> None:
    """Refuse a condition that can be computed, but hardly as its writer meant."""
    for node in ast.walk(tree):
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr):
            for side in (node.left, node.right):
                if not any(isinstance(part, ast.Name) for part in ast.walk(side)):
                    raise InputError(
                        f"In {text}, {ast.unparse(side)} is not a condition. Write a whole "
                        "comparison on each side of & and |, or list values, as in x in [1, 2]."
                    )
        if not isinstance(node, ast.Compare):
            continue
        if isinstance(node.left, ast.UnaryOp) and isinstance(node.left.op, ast.Invert):
            raise InputError(
                f"In {text}, ~ would negate only {ast.unparse(node.left.operand)}, before it is "
                "compared. Put the comparison in brackets, as in ~(x == 1)."
            )
        one_way = any(all(isinstance(test, kind) for test in node.ops) for kind in _CHAINS)
        if len(node.ops) > 1 and not one_way:
            raise InputError(
                f"The chain of comparisons in {text} could be read in two ways. Put each "
                "comparison in brackets, as in (x > 1) == (y > 1) or (x != 1) & (x != 2)."
            )
