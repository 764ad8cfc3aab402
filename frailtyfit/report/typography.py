"""Plain text set as a typesetter would: minus signs, powers of ten and mathematics."""

import re
from html import escape

_EXPONENT = re.compile(r"(?<![\w.])(\d+(?:\.\d+)?)e([+-])0*(\d+)\b")
_NEGATIVE = re.compile(r"(?:(?<=[\s(])|^)-(?=\d|infinite)")
_IN_QUOTES = re.compile(r'(?<!\w)"([^"]*)"(?!\w)')
MINUS = "\u2212"


def _power_of_ten(found: re.Match[str]) -> str:
    sign = MINUS if found[2] == "-" else ""
    return f"{found[1]}\u00a0\u00d7\u00a010<sup>{sign}{found[3]}</sup>"


def typeset(text: str) -> str:
    """The text as HTML. Whatever markup it held is escaped first."""
    safe = escape(_IN_QUOTES.sub("\u201c\\1\u201d", _NEGATIVE.sub(MINUS, text)), quote=False)
    return _EXPONENT.sub(_power_of_ten, safe)


def mathematics(line: str) -> str:
    """A line of a model's formulas, with its products, powers and indices."""
    text = line.replace(" * ", " \u00d7 ").replace(" - ", f" {MINUS} ").replace("(-", f"({MINUS}")
    safe = typeset(re.sub(r"(?<=[xw)])'(?=b| B)", "\u2032", text))
    safe = re.sub(r"\^(?:\(([^()]*)\)|(\w+))", lambda x: f"<sup>{x[1] or x[2]}</sup>", safe)
    return re.sub(r"(?<=\w)\[([^\[\]]*)\]", r"<sub>\1</sub>", safe)
