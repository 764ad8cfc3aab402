"""A Document as plain text that fits a terminal."""

import itertools
import re
import textwrap
from collections.abc import Iterator

import pandas as pd

from frailtyfit.report.cells import Column, columns
from frailtyfit.report.document import FINDING, TRUST, Document, Formulas, Table

WIDTH, GAP, WIDEST_CELL = 100, 2, 48
# A label from a file could otherwise move the cursor, or recolour what follows.
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def printable(text: str) -> str:
    return _CONTROL.sub("?", text)


def paragraph(text: str, first: str = "", rest: str = "") -> str:
    return textwrap.fill(
        printable(text), WIDTH, initial_indent=first, subsequent_indent=rest, break_on_hyphens=False
    )


def _width(column: Column, most: int = WIDEST_CELL) -> int:
    return max(min(max(map(len, [column.heading, *column.cells])), most), 1)


def _block(block: list[Column]) -> Iterator[str]:
    widths = [_width(column) for column in block]
    spare = WIDTH - sum(widths) - GAP * (len(block) - 1)
    widths[-1] = _width(block[-1], widths[-1] + spare)
    for row in zip(*([column.heading, *column.cells] for column in block), strict=True):
        wrapped = [textwrap.wrap(printable(x), w) for x, w in zip(row, widths, strict=True)]
        for line in itertools.zip_longest(*wrapped, fillvalue=""):
            cells = zip(line, widths, block, strict=True)
            aligned = [x.rjust(w) if column.numeric else x.ljust(w) for x, w, column in cells]
            yield (" " * GAP).join(aligned).rstrip()


def table(frame: pd.DataFrame) -> str:
    """A table too wide for the page continues below, with the names of its rows repeated."""
    shown, omitted = columns(frame)
    keys = [column for column in shown if column.key]
    widest = max((_width(column) for column in shown[len(keys) :]), default=0)
    if sum(_width(column) + GAP for column in keys) + widest > WIDTH:
        keys = keys[:1]
    blocks: list[list[Column]] = [[*keys]]
    for column in shown[len(keys) :]:
        if sum(_width(x) + GAP for x in blocks[-1]) + _width(column) > WIDTH:
            blocks.append([*keys])
        blocks[-1].append(column)
    text = "\n\n".join("\n".join(_block(block)) for block in blocks if block)
    return f"{text}\n... and {omitted:,} more rows" if omitted else text


def _heading(title: str, rule: str) -> str:
    return f"{paragraph(title)}\n{rule * min(len(title), WIDTH)}"


def _opening(document: Document) -> Iterator[str]:
    yield from (paragraph(x, "", "  ") for x in document.alarms)
    yield _heading(document.title, "=")
    yield from map(paragraph, (*document.notices, *document.finding))
    if points := [f"{label}: {text}" if label else text for label, text in document.points]:
        yield "\n".join([_heading(TRUST, "-"), *(paragraph(x, "- ", "  ") for x in points)])


def _closing(document: Document) -> Iterator[str]:
    """The finding comes last too, where it is still on the screen when the output ends."""
    if document.finding:
        lines = [document.finding[0], *document.alarms]
        if document.points and not document.alarms:
            lines.append(f'Read it with "{TRUST}", at the top.')
        yield "\n".join([_heading(FINDING, "-"), *map(paragraph, lines)])


def _pieces(document: Document) -> Iterator[str]:
    yield from _opening(document)
    for section in document.detail:
        parts = []
        for part in section.parts:
            if isinstance(part, Formulas):
                parts.append("\n".join(paragraph(x, "  ", " " * 6) for x in part.splitlines()))
            elif isinstance(part, str):
                parts.append(paragraph(part))
            elif isinstance(part, Table) and not part.detail:
                parts.append(f"{paragraph(part.caption)}\n{table(part.frame)}".lstrip("\n"))
        if parts:
            yield f"{_heading(section.title, '-')}\n{parts[0]}"
            yield from parts[1:]
    yield from _closing(document)


def render(document: Document) -> str:
    """Everything but the figures and the tables that the report folds away."""
    return "\n\n".join(_pieces(document))
