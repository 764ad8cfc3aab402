"""A report's figures as PNG files, for a wide page and for a phone."""

import io
import textwrap
import warnings
from dataclasses import dataclass

from frailtyfit.core.errors import InputError
from frailtyfit.report.document import Figure
from frailtyfit.report.plot import style

NARROW = (4.2, 3.1)  # inches: on a phone the wide figure's text would be too small to read
# Inches around plain axes, and for each character of the longest number on the upright one.
LEFT, BOTTOM, RIGHT, TOP, CHARACTER = 0.42, 0.52, 0.2, 0.1, 0.085
LEGEND_LINE = 0.19  # inches
LETTERS_PER_INCH = 13  # of an axis's name


@dataclass(frozen=True)
class Picture:
    """A drawn Figure as PNG files, or the `problem` that kept it from being drawn."""

    figure: Figure
    wide: bytes = b""
    narrow: bytes = b""
    problem: str = ""


def _plain(canvas: style.Canvas) -> bool:
    """Whether there is one pair of axes with numbers on both, and nothing outside them."""
    from matplotlib import ticker

    if len(canvas.axes) != 1 or canvas.legends or canvas.axes[0].child_axes:
        return False
    ax = canvas.axes[0]
    named = (ticker.FuncFormatter, ticker.FixedFormatter)
    return not any(isinstance(x.get_major_formatter(), named) for x in (ax.xaxis, ax.yaxis))


def _set_margins(canvas: style.Canvas, below: float) -> None:
    """Lay out plain axes by rule, since a layout engine takes as long as drawing them does.

    Args:
        below: Further inches to leave clear at the bottom.
    """
    ax, (width, height) = canvas.axes[0], canvas.get_size_inches()
    formatter, (low, high) = ax.yaxis.get_major_formatter(), sorted(ax.get_ylim())
    ticks = formatter.format_ticks([x for x in ax.get_yticks() if low <= x <= high])
    name = textwrap.wrap(ax.get_ylabel(), int(LETTERS_PER_INCH * (height - BOTTOM - below)))
    ax.set_ylabel("\n".join(name))
    left = LEFT + CHARACTER * max(map(len, ticks), default=0) + 0.16 * (len(name) - 1)
    top = TOP + 0.15 * bool(formatter.get_offset())
    bottom = (BOTTOM + below) / height
    canvas.subplots_adjust(left / width, bottom, 1 - RIGHT / width, 1 - top / height)


def _legend_below(canvas: style.Canvas) -> float:
    """Move the legend under the axes, as on a phone it would cover the curves. Give its height."""
    if (legend := canvas.axes[0].get_legend()) is None:
        return 0.0
    legend.set_loc("lower center")
    legend.set_bbox_to_anchor((0.5, 0), canvas.transFigure)
    texts = (*legend.get_texts(), legend.get_title())
    return LEGEND_LINE * (0.5 + sum(len(x.get_text().splitlines()) for x in texts))


def _png(canvas: style.Canvas, dpi: int, below: float = 0.0) -> bytes:
    file = io.BytesIO()
    if plain := _plain(canvas):
        _set_margins(canvas, below)
    canvas.set_layout_engine(None if plain else "constrained")
    canvas.savefig(file, format="png", dpi=dpi, facecolor="white", metadata={"Software": None})
    return file.getvalue()


def drawn(figure: Figure) -> style.Canvas:
    """The figure on a canvas of its own, in the reader's terms."""
    # Without pyplot there is no window, whatever the backend, and no figure is left open.
    from matplotlib.figure import Figure as Canvas

    canvas = Canvas(figsize=figure.size)
    figure.draw(canvas)
    for ax in canvas.axes:
        if figure.words is not None:
            figure.words.relabel(ax)
        for text in [x for x in ax.texts if x.get_text().endswith("past this plot")]:
            text.remove()  # the caveats say where the data end
        if ax.get_yscale() == "log":  # powers of ten are typeset slowly, and read slowly
            style.plain_log_ticks(ax.yaxis)
    return canvas


def picture(figure: Figure, dpi: int) -> Picture:
    try:
        canvas = drawn(figure)
    except InputError as error:
        return Picture(figure, problem=str(error))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|constrained_layout|Creating legend")
        wide = _png(canvas, dpi)
        if len(canvas.axes) > 1:
            return Picture(figure, wide)
        if not _plain(canvas):  # it needs room for the names of its rows
            canvas.set_size_inches(NARROW[0] + 0.8, figure.size[1] + 0.3)
            return Picture(figure, wide, _png(canvas, dpi))
        below = _legend_below(canvas)
        canvas.set_size_inches(NARROW[0], NARROW[1] + below)
        return Picture(figure, wide, _png(canvas, dpi, below))
