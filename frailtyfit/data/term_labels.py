"""A design's columns in words, such as "sex: 2 against 1" for ``C(sex)[T.2]``."""

import ast
import itertools
from collections import Counter
from dataclasses import dataclass

import numpy as np

from frailtyfit.data.design import Coding, Design
from frailtyfit.data.formulas import CATEGORICAL, Factor


@dataclass(frozen=True)
class TermLabel:
    """One column of a design.

    Attributes:
        interacts: Whether it is a product of two or more contrasts or measurements.
        joint: Whether it is one of several that describe a curve, and means nothing by itself.
    """

    text: str
    interacts: bool = False
    joint: bool = False


def _argument(node: ast.expr, *functions: str) -> ast.expr | None:
    """What one of these functions is applied to, if the node is a call of one."""
    if isinstance(node, ast.Call) and getattr(node.func, "id", None) in functions and node.args:
        return node.args[0]
    return None


def _subject(factor: Factor) -> ast.expr:
    node = factor.tree
    while (inner := _argument(node, "I", *CATEGORICAL)) is not None:
        node = inner
    return node


def _measurement(factor: Factor) -> str:
    """A number's name, with the size of its step if that is not 1."""
    node = _subject(factor)
    per = {"scale": "standard deviation", "standardize": "standard deviation"}
    per |= {"log2": "doubling", "log10": "tenfold rise"}
    for function, step in per.items():
        if (inner := _argument(node, function)) and len(list(ast.iter_child_nodes(node))) == 2:
            return f"{ast.unparse(inner)}, per {step}"
    match node:
        case ast.BinOp(ast.Name(name), ast.Div(), ast.Constant(int() | float() as size)):
            return f"{name}, per {size:g}"
        case ast.Compare():
            return f"{ast.unparse(node)}: true against false"
    return ast.unparse(node)


def _contrasts(name: str, coding: Coding) -> list[str]:
    """What each coefficient of a category compares, whatever its contrasts are called."""
    levels, count = coding.levels, len(coding.levels)
    if coding.matrix is None:
        return [f"{name}: {level} against {levels[0]}" for level in levels[1:]]
    if coding.matrix.shape[1] != count - 1:
        return coding.names
    labels, compared = [], np.linalg.pinv(np.column_stack([np.ones(count), coding.matrix]))[1:]
    for weights, own in zip(compared, coding.names, strict=True):
        high, low = np.eye(count)[[weights.argmax(), weights.argmin()]]
        if np.allclose(weights, high - low):
            own = f"{name}: {levels[weights.argmax()]} against {levels[weights.argmin()]}"
        elif np.allclose(weights, high - 1 / count):
            own = f"{name}: {levels[weights.argmax()]} against the mean of the levels"
        labels.append(own)
    return labels


def _product(pieces: tuple[tuple[str, str], ...]) -> TermLabel:
    """From each factor's kind and words. One that is a "level" only says to whom it applies."""
    effects = [text for kind, text in pieces if kind != "level"]
    where = " and ".join(text for kind, text in pieces if kind == "level")
    if len(effects) > 1:
        effects = [f"({text})" if " " in text else text for text in effects]
    text = ", where ".join(filter(None, [" x ".join(effects), where]))
    return TermLabel(text, len(effects) > 1, any(kind == "basis" for kind, _ in pieces))


def term_labels(design: Design) -> dict[str, TermLabel]:
    """The label of each column by its name. Two that would read alike keep their names."""

    def pieces(text: str, reduced: bool, fields: list[str]) -> list[tuple[str, str]]:
        factor = design._factors[text]
        if (coding := design._codings.get(text)) is None:
            if fields != [text]:
                return [("basis", field) for field in fields]
            return [("number", _measurement(factor))]
        name = ast.unparse(_subject(factor))
        if reduced:
            return [("contrast", words) for words in _contrasts(name, coding)]
        return [("level", f"{name} is {level}") for level in coding.levels]

    labels = []
    for parts, fields in zip(design._products, design._field_names, strict=True):
        choices = [pieces(*part, own) for part, own in zip(parts, fields, strict=True)]
        labels += [_product(combined[::-1]) for combined in itertools.product(*choices[::-1])]
    uses = Counter(label.text for label in labels)
    return {
        name: label if uses[label.text] == 1 else TermLabel(name, label.interacts, label.joint)
        for name, label in zip(design.names, labels, strict=True)
    }
