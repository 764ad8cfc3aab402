"""A result as sections of text, tables and figures, for the terminal and for the HTML report."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from frailtyfit.report.plot.style import Canvas


@dataclass(frozen=True)
class Table:
    """A table. Pairs of `_lower` and `_upper` columns are shown as intervals.

    A `detail` is folded away in the report, and left out of the terminal.
    """

    caption: str
    frame: pd.DataFrame
    detail: bool = False


class Note(str):
    """A paragraph that the library wrote, which the command line puts in its own terms."""


class Formulas(str):
    """Lines of mathematics, whose breaks are kept."""


@dataclass(frozen=True)
class Figure:
    """A figure, drawn only when needed. `draw` fills an empty matplotlib Figure of this `size`.

    `name` goes into the name of its PNG file.
    """

    caption: str
    draw: Callable[[Canvas], object]
    size: tuple[float, float] = (7.0, 4.0)
    name: str = ""


def plotting(
    plot: Callable[..., object], *subjects: Any, **options: Any
) -> Callable[[Canvas], object]:
    """A Figure's `draw`, from a function that plots on the axes `ax`."""
    return lambda canvas: plot(*subjects, ax=canvas.subplots(), **options)


Part = str | Table | Figure


@dataclass(frozen=True)
class Section:
    """A heading with paragraphs of plain text, tables and figures, in order."""

    title: str
    parts: Sequence[Part]


@dataclass
class Document:
    """A whole analysis.

    Attributes:
        reading: What the results say, in a few plain sentences.
        caveats: The warnings that qualify a forecast, which are shown before its figures.
        results: The figures that ``--json`` prints, ready for JSON or as DataFrames.
        converged: False if any result rests on a fit that did not converge.
        failed: Whether that is worse than a posterior's needing a longer run.
        description: What the analysis is of, in its author's words.
        failed_checks: Each test of a fit that failed. They come before everything else.
        finding: For an averaged forecast, the gain and what it means. It then leads the output,
            and `reading` follows it to say how far it can be trusted.
    """

    title: str
    reading: Sequence[str] = ()
    sections: list[Section] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    seed: int | None = None
    results: dict[str, Any] = field(default_factory=dict)
    converged: bool = True
    failed: bool = False
    description: str = ""
    caveats: list[str] = field(default_factory=list)
    failed_checks: list[str] = field(default_factory=list)
    finding: list[str] = field(default_factory=list)


FAILED_CHECK, TRUST = "FAILED CHECK", "How far to trust it"
UNCONVERGED = "NOT CONVERGED. Do not report these results: the warnings say what went wrong."
