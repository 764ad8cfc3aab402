"""The report: one HTML page that needs nothing else to be read."""

import base64
import contextlib
import io
import os
import platform
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from importlib import metadata, resources
from pathlib import Path
from typing import Any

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
from frailtyfit.report.document import (
    FAILED_CHECK,
    TRUST,
    UNCONVERGED,
    Document,
    Figure,
    Formulas,
    Note,
    Part,
    Table,
)
from frailtyfit.report.fit_sections import Result
from frailtyfit.report.forecast_sections import Shown
from frailtyfit.report.plot import style

LIBRARIES = ("numpy", "scipy", "pandas", "formulaic", "lifelines", "pymc", "nutpie", "arviz")
DPI = 160
NARROW = (4.2, 3.5)  # inches: on a phone the wide figure's text would be too small to read


@dataclass(frozen=True)
class Picture:
    """A drawn Figure as PNG files, or the `problem` that kept it from being drawn."""

    figure: Figure
    wide: bytes = b""
    narrow: bytes = b""
    problem: str = ""


def _png(canvas: style.Canvas) -> bytes:
    file = io.BytesIO()
    canvas.savefig(file, format="png", dpi=DPI, facecolor="white", metadata={"Software": None})
    return file.getvalue()


def _draw(figure: Figure) -> Picture:
    # Without pyplot there is no window, whatever the backend, and no figure is left open.
    from matplotlib.figure import Figure as Canvas

    canvas = Canvas(figsize=figure.size, layout="constrained")
    try:
        figure.draw(canvas)
    except InputError as error:
        return Picture(figure, problem=str(error))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|constrained_layout|Creating legend")
        wide = _png(canvas)
        if len(canvas.axes) > 1:
            return Picture(figure, wide)
        canvas.set_size_inches(NARROW[0], max(NARROW[1], figure.size[1] - 0.5))
        return Picture(figure, wide, _png(canvas))


def _versions() -> str:
    found = [f"frailtyfit {frailtyfit.__version__}", f"Python {platform.python_version()}"]
    for name in LIBRARIES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            found.append(f"{name} {metadata.version(name)}")
    return ", ".join(found)


def _part(part: Part, pictures: Iterator[Picture]) -> dict[str, Any]:
    if isinstance(part, Figure):
        return {"kind": "picture", "picture": next(pictures)}
    if isinstance(part, Table):
        shown, omitted = columns(part.frame)
        rows = list(zip(*(column.cells for column in shown), strict=True))
        return {"kind": "table", "table": part, "columns": shown, "rows": rows, "omitted": omitted}
    kind = (
        "formulas" if isinstance(part, Formulas) else "note" if isinstance(part, Note) else "text"
    )
    return {"kind": kind, "text": str(part)}


def write_document(path: FilePath, document: Document) -> list[Picture]:
    """Write the page, and return its figures."""
    import jinja2

    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    environment.filters["base64"] = lambda content: base64.b64encode(content).decode()
    template = (resources.files("frailtyfit.report") / "page.html").read_text(encoding="utf-8")
    figures = [x for section in document.sections for x in section.parts if isinstance(x, Figure)]
    with replacing(path) as partial:
        partial.touch()  # a bad path is refused before the figures are drawn
        pictures = [_draw(figure) for figure in with_progress(figures, "figures")]
        in_order = iter(pictures)
        sections = [
            (section.title, [_part(part, in_order) for part in section.parts])
            for section in document.sections
            if section.parts
        ]
        page = environment.from_string(template).render(
            document=document,
            sections=sections,
            versions=_versions(),
            unconverged=UNCONVERGED,
            failed_check=FAILED_CHECK,
            trust=TRUST,
        )
        partial.write_text(page, encoding="utf-8", errors="replace")
    return [picture for picture in pictures if picture.wide]


def write_report(
    path: FilePath, *results: Result | Forecast, title: str | None = None, check: bool = True
) -> Path:
    """Write one self-contained HTML page about some fits, posteriors and forecasts.

    It has the data, the model with its priors, estimates, diagnostics, the fit over the observed
    curve, the assessments with their bands, every warning, and a plain-language reading. Any
    failed check comes first. The forecast of an `Average` leads with its gain, and then says how
    far to trust it; pass the fitted average too, to have it checked.

    Args:
        check: Whether to run `check` on each fit to a `Cohort`, which takes several more fits.

    Returns:
        The path that was written.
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
