"""The report: one HTML page that needs nothing else to be read."""

import base64
import contextlib
import functools
import os
import platform
from collections.abc import Iterator
from importlib import metadata, resources
from pathlib import Path
from typing import TYPE_CHECKING, Any

import frailtyfit
from frailtyfit.core.errors import InputError
from frailtyfit.core.files import expanded, replacing
from frailtyfit.core.progress import with_progress
from frailtyfit.core.types import FilePath
from frailtyfit.inference.estimate import Estimate
from frailtyfit.projection.forecast import Forecast
from frailtyfit.report.cells import columns
from frailtyfit.report.check_sections import checked
from frailtyfit.report.composing import compose
from frailtyfit.report.document import FINDING, TRUST, Document, Figure, Formulas, Note, Part, Table
from frailtyfit.report.drawing import Picture, picture
from frailtyfit.report.fit_sections import Result
from frailtyfit.report.forecast_sections import Shown
from frailtyfit.report.prose import in_words
from frailtyfit.report.typography import mathematics, typeset

if TYPE_CHECKING:
    import jinja2

LIBRARIES = ("numpy", "scipy", "pandas", "formulaic", "pymc", "nutpie", "arviz")
DPI = 150


@functools.cache
def _versions() -> str:
    found = [f"frailtyfit {frailtyfit.__version__}", f"Python {platform.python_version()}"]
    for name in LIBRARIES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            found.append(f"{name} {metadata.version(name)}")
    return ", ".join(found)


def _table(table: Table) -> dict[str, Any]:
    shown, omitted = columns(table.frame.drop(columns=list(table.typed)))
    rows = list(zip(*(column.cells for column in shown), strict=True))
    return {"kind": "table", "table": table, "columns": shown, "rows": rows, "omitted": omitted}


def _part(part: Part, pictures: Iterator[Picture]) -> dict[str, Any]:
    if isinstance(part, Figure):
        made = next(pictures)
        return {"kind": "picture", "picture": made, "problem": in_words(made.problem)}
    if isinstance(part, Table):
        return _table(part)
    kind = (
        "formulas" if isinstance(part, Formulas) else "note" if isinstance(part, Note) else "text"
    )
    return {"kind": kind, "text": str(part)}


@functools.cache
def _template() -> "jinja2.Template":
    import jinja2

    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    environment.filters["base64"] = lambda content: base64.b64encode(content).decode()
    safe = environment.filters["safe"]  # both of these escape the text themselves
    environment.filters["typeset"] = lambda text: safe(typeset(text))
    environment.filters["mathematics"] = lambda text: safe(mathematics(text))
    page = resources.files("frailtyfit.report") / "page.html"
    return environment.from_string(page.read_text(encoding="utf-8"))


def render(document: Document, pictures: list[Picture]) -> str:
    """The page, given a picture of each of the document's figures."""
    document = document.reworded(lambda text: in_words(text, document.glossary))
    in_order = iter(pictures)
    return _template().render(
        document=document,
        lead=document.figure and _part(document.figure, in_order),
        sections=[(x.title, [_part(part, in_order) for part in x.parts]) for x in document.detail],
        versions=_versions(),
        finding=FINDING,
        trust=TRUST,
    )


def write_document(path: FilePath, document: Document) -> list[Picture]:
    """Write the page, and return its figures."""
    with replacing(path) as partial:
        partial.touch()  # a bad path is refused before the figures are drawn
        pictures = [picture(figure, DPI) for figure in with_progress(document.figures, "figures")]
        partial.write_text(render(document, pictures), encoding="utf-8", errors="replace")
    return [made for made in pictures if made.wide]


def write_report(
    path: FilePath, *results: Result | Forecast, title: str | None = None, check: bool = True
) -> Path:
    """Write one self-contained HTML page about some fits, posteriors and forecasts.

    The page opens with the finding and one figure. The caveats follow, with those that can move
    the answer first, and then the detail: the forecast, the estimates, the checks, the data and the
    model. It shows no code, and rounds each figure to the digits that its interval supports.

    Args:
        path: The file to write.
        results: Any fits, posteriors, fitted averages and forecasts. The finding is that of the
            forecasts or, without one, of the last fit. Pass a forecast's fit too, to have it
            described and checked.
        title: The heading of the page.
        check: Whether to run ``check`` on each fit to a ``Cohort``, which takes several more fits.

    Returns:
        The path that was written.

    Example:
        >>> import pathlib, tempfile
        >>> import frailtyfit as ff
        >>> forecast = ff.assess(ff.Frailty(ff.Exponential(0.1)), ff.HazardRatio(0.5), horizon=10)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     ff.write_report(pathlib.Path(folder, "report.html"), forecast).name
        'report.html'
    """
    for result in results or (None,):
        if not isinstance(result, Estimate | Forecast):
            raise InputError(
                "A report is of one or more Fits, Posteriors and Forecasts, as in "
                f"write_report('report.html', fit, forecast); not {type(result).__name__}."
            )
    if not isinstance(path, str | os.PathLike):
        raise InputError("The path comes first: write_report('report.html', fit, forecast).")
    estimates = [x for x in results if not isinstance(x, Forecast)]
    forecasts = [Shown(x) for x in results if isinstance(x, Forecast)]
    seeds = [seed for x in results if (seed := getattr(x, "seed", None)) is not None]
    document = compose(
        str(title or "Survival analysis"),
        estimates,
        forecasts,
        checks=[checked(x, check) for x in estimates],
        level=forecasts[0].forecast.level if forecasts else 0.95,
        seed=seeds[0] if seeds else None,
    )
    write_document(path, document)
    return expanded(path)
