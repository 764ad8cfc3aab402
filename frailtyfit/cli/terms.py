"""The library's messages name Python arguments. These are the same in flags, or in TOML keys.

Only the Python in a message is translated: a keyword such as ``missing="drop"``, or a call such as
``Spline()``. Both are found by their syntax, so rewording a message cannot lose its translation.
Quoted text, which may be the user's own, is left alone.
"""

import ast
import re
from collections.abc import Iterator, Mapping
from typing import Any

_QUOTED = r"""(?:"[^"]*"|'[^']*')"""
_BRACKETED = r"(?:\{[^{}]*\}|\[(?:[^\[\]]|\[[^\[\]]*\])*\])"
_LITERAL = rf"{_QUOTED}|{_BRACKETED}|\.\.\.|-?\d+(?:\.\d+)?(?:e[+-]?\d+)?|True|False|table"
_PYTHON = re.compile(
    rf"""
    (?<!\w)(?:{_QUOTED}|`[^`]*`)
    | (?<![\w.-])(?P<call>(?P<callee>\.?[A-Za-z_][\w.]*)\((?:[^()]|\([^()]*\))*\))
    | (?<![\w.-])(?P<keyword>[a-z_]+)=(?!=)(?P<value>{_LITERAL})?(?!\w)
    | (?<![\w.-])(?P<bare>[a-z]+(?:_[a-z]+)+|HazardRatio)\b(?![=(\[])
    """,
    re.VERBOSE,
)
_PLAIN_WORD = re.compile(r"[\w.+-][\w.+=:,-]*")  # a shell passes it on without quotes

# What stands for a call without arguments: in either, on the command line, and in a model file.
_CALLS = {
    "summary": "the table of estimates",
    "sensitivity": "further fits",
    "fit": "maximum likelihood",
    "assess": "a forecast",
    "check": "the checks against the data",
    "plot.fit": "the report's figure of the fit",
}
# No command does what these do.
_ONLY_IN_PYTHON = ("ph_test", "events", "bootstrap", "predict", "residuals", "compare")
_FLAG_CALLS = {"sample": "--bayes", ".window": "--window", "Average": "`frailtyfit forecast`"}
_KEY_CALLS = {"sample": 'the "bayes" method', ".window": "a Window", "Average": 'type = "Average"'}
# Calls whose keywords are flags of a command.
_COMMAND_CALLS = ("Cohort", "Cohort.from_intervals", "assess", "SetCovariate", "Average", "Cox")
_JOINED = ("target", "shares")  # their pairs are joined by commas, where other flags are repeated


def _value(node: ast.expr | None) -> Any:
    """A literal's value. Within a list, a variable is a placeholder; alone, it is any value."""

    def item(part: ast.expr | None) -> Any:
        return part.id.upper() if isinstance(part, ast.Name) else _value(part)

    if isinstance(node, ast.Dict):
        return dict(zip(map(item, node.keys), map(item, node.values), strict=True))
    if isinstance(node, ast.List):
        return list(map(item, node.elts))
    if isinstance(node, ast.Tuple):
        return tuple(map(item, node.elts))
    try:
        return ast.literal_eval(node or "...")
    except (ValueError, TypeError):
        return ...


def _parsed(text: str) -> ast.expr:
    try:
        return ast.parse(text, mode="eval").body
    except (SyntaxError, ValueError):
        return ast.Constant(...)


def _typed(value: Any) -> str:
    """A value as it is typed after a flag: 1,2 for a list, and 0:1,3:0 for a list of pairs."""
    if isinstance(value, list | tuple):
        return ",".join(
            ":".join(map(_typed, x)) if isinstance(x, tuple) else _typed(x) for x in value
        )
    return "..." if value is ... else str(value)


def _word(text: str) -> str:
    return text if _PLAIN_WORD.fullmatch(text) else f'"{text}"'


def _toml(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_toml(key)} = {_toml(x)}" for key, x in value.items()) + " }"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return f'"{value}"' if isinstance(value, str) else _typed(value)


class Terms:
    """Rewrites messages.

    Args:
        flags: For each argument, its flag and any opposite flag. None means a model file.
        choices: For each class that a flag can choose, that flag with its value.
    """

    def __init__(
        self,
        flags: Mapping[str, tuple[str, ...]] | None = None,
        choices: Mapping[str, str] | None = None,
    ) -> None:
        self.in_file, self.flags, self.choices = flags is None, flags or {}, choices or {}

    def __call__(self, message: str) -> str:
        return _PYTHON.sub(lambda match: self._translated(match) or match[0], message)

    def _translated(self, match: re.Match[str]) -> str | None:
        if match["call"]:
            return self._call(match["callee"], match["call"])
        if match["keyword"]:
            value = _value(_parsed(match["value"] or "..."))
            if self.in_file:
                return self._key(match["keyword"], value)
            return self._flag(match["keyword"], value)
        if match["bare"]:
            return self._flag(match["bare"].replace("HazardRatio", "hazard_ratio"), ...)
        return None

    def _key(self, name: str, value: Any) -> str | None:
        """Python's numbers and text are TOML already."""
        return f"{name}={_toml(value)}" if isinstance(value, bool | dict) else None

    def _flag(self, name: str, value: Any) -> str | None:
        if name not in self.flags:
            return None
        flag, opposite = self.flags[name][0], self.flags[name][-1]
        if isinstance(value, bool):
            return flag if value else opposite
        if isinstance(value, dict):
            pairs = [f"{key}={_typed(x)}" for key, x in value.items()]
            words = [",".join(pairs)] if name in _JOINED else pairs
            return " ".join(f"{flag} {_word(word)}" for word in words)
        return flag if value is ... else f"{flag} {_word(_typed(value))}"

    def _call(self, callee: str, text: str) -> str | None:
        known = _CALLS | (_KEY_CALLS if self.in_file else _FLAG_CALLS | dict(self.choices))
        if callee in _ONLY_IN_PYTHON:
            return f"Python's {text}"
        if text == f"{callee}()":
            return known.get(callee)
        call = _parsed(re.sub(r"=(?=[,)])", "=...", text.removeprefix(".")))
        if self.in_file or not isinstance(call, ast.Call):
            return None
        flags = []
        if callee in _COMMAND_CALLS:
            flags = [self._flag(name, value) for name, value in _arguments(callee, call)]
        elif callee == ".waning":
            flags = [self._flag(f"waning_{name}", x) for name, x in _arguments(callee, call)]
        elif callee == "Frailty":
            flags = [self.choices.get(ast.unparse(x).partition("(")[0]) for x in call.args]
        return " ".join(map(str, flags)) if flags and all(flags) else None


def _arguments(callee: str, call: ast.Call) -> Iterator[tuple[str, Any]]:
    """A call's arguments by the name of their flags."""
    if callee == "SetCovariate" and len(call.args) == 2:
        column, value = map(_value, call.args)
        yield "set", {_typed(column): value}
    for keyword in call.keywords:
        yield str(keyword.arg), _value(keyword.value)
