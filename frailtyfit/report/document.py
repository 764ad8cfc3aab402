"""A result as a finding, its caveats and its detail, for the terminal and for the HTML report."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from frailtyfit.report.names import Glossary
from frailtyfit.report.plot.style import Canvas
from frailtyfit.report.vocabulary import Vocabulary

FINDING, TRUST, BACKGROUND = "What this says", "How far to trust it", "Background"
FAILED_CHECK = "FAILED CHECK"
UNCONVERGED = "NOT CONVERGED. Do not report these results: the warnings say what went wrong."
# How a warning, in code or in words, says that it concerns no other scenario.
ONLY_SIMPLE = re.compile("under (?:'simple'|the simple scenario), as")


@dataclass(frozen=True)
class Table:
    """A table. Pairs of `_lower` and `_upper` columns are shown as intervals.

    Attributes:
        detail: Whether it is folded away in the report, and left out of the terminal.
        typed: Columns of names that a user might type, which only the terminal shows.
    """

    caption: str
    frame: pd.DataFrame
    detail: bool = False
    typed: tuple[str, ...] = ()


class Note(str):
    """A paragraph that may name code. The terminal puts that in flags, and the report in words."""


class Formulas(str):
    """Lines of mathematics, whose breaks are kept."""


@dataclass(frozen=True)
class Figure:
    """A figure, drawn only when needed. `draw` fills an empty matplotlib Figure of this `size`.

    Attributes:
        name: What goes into the name of its PNG file.
        words: The terms for its axes, if it is one of the package's general plots.
    """

    caption: str
    draw: Callable[[Canvas], object]
    size: tuple[float, float] = (7.0, 3.8)
    name: str = ""
    words: Vocabulary | None = None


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
    """A whole analysis, which is shown in the order of these attributes.

    Attributes:
        notices: What a reader must know before any number, in a line each.
        finding: The answer in one sentence, and then in a few paragraphs.
        figure: The one figure that shows it.
        failed_checks: Each test of a fit that failed, by its name, p-value and meaning.
        caveats: The warnings that qualify a forecast, each with whose it is.
        warnings: Every warning.
        trust: The other things that the answer rests on, those that can move it first.
        description: What the analysis is of, in its author's words.
        results: The figures that ``--json`` prints, ready for JSON or as DataFrames.
        converged: False if any result rests on a fit that did not converge.
        failed: Whether that is worse than a posterior's needing a longer run.
        glossary: The words for the parameters that warnings and notes may name.
    """

    title: str
    notices: list[str] = field(default_factory=list)
    finding: list[str] = field(default_factory=list)
    figure: Figure | None = None
    failed_checks: list[str] = field(default_factory=list)
    caveats: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    trust: list[str] = field(default_factory=list)
    description: str = ""
    sections: list[Section] = field(default_factory=list)
    seed: int | None = None
    results: dict[str, Any] = field(default_factory=dict)
    converged: bool = True
    failed: bool = False
    glossary: Glossary = field(default_factory=Glossary)

    @property
    def reading(self) -> list[str]:
        """All that comes before the detail, but for failed checks and warnings."""
        return [*self.notices, *self.finding, *self.trust]

    @property
    def figures(self) -> list[Figure]:
        parts = [self.figure, *(part for section in self.sections for part in section.parts)]
        return [part for part in parts if isinstance(part, Figure)]

    @property
    def alarms(self) -> list[str]:
        """A line for each reason not to take the finding as it stands."""
        tests = dict.fromkeys(x.partition(". ")[0].partition(" (")[0] for x in self.failed_checks)
        failed = f'{FAILED_CHECK}: {", ".join(tests)}. See "{TRUST}" before using these results.'
        return [failed] * bool(tests) + [UNCONVERGED] * (not self.converged)

    @property
    def points(self) -> list[tuple[str, str]]:
        """The caveats in order, each with its label if it is a failed check or a warning."""
        others = [x for x in self.warnings if not any(x in caveat for caveat in self.caveats)]
        warnings = [x for x in (*self.caveats, *others) if not ONLY_SIMPLE.search(x)]
        return [
            *(("Failed check", x) for x in self.failed_checks),
            *(("Warning", x) for x in warnings),
            *(("", x) for x in dict.fromkeys(self.trust) if not any(x[:-1] in w for w in warnings)),
        ]

    @property
    def detail(self) -> list[Section]:
        """The sections that have anything to show, after the author's description."""
        paragraphs = [" ".join(x.split()) for x in self.description.split("\n\n") if x.strip()]
        return [x for x in (Section(BACKGROUND, paragraphs), *self.sections) if x.parts]

    def reworded(self, reword: Callable[[str], str]) -> "Document":
        """A copy with every warning, failed check and `Note` passed through `reword`."""

        def notes(parts: Sequence[Any]) -> list[Any]:
            return [Note(reword(x)) if isinstance(x, Note) else x for x in parts]

        return replace(
            self,
            finding=notes(self.finding),
            failed_checks=list(map(reword, self.failed_checks)),
            caveats=list(map(reword, self.caveats)),
            warnings=list(dict.fromkeys(map(reword, self.warnings))),
            trust=notes(self.trust),
            sections=[replace(x, parts=notes(x.parts)) for x in self.sections],
        )
