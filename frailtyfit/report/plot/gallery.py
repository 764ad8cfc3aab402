"""The picture of a selection effect."""

import numpy as np

from frailtyfit.analyses.gallery import UNCHANGED, SelectionEffect
from frailtyfit.report.plot import style

SIZE = (6.0, 3.3)


def draw(effect: SelectionEffect, log: bool, figure: style.Canvas) -> None:
    """The curves that would be seen are solid, and the hidden ones dashed."""
    ax = style.axes(figure.subplots())
    order = [*effect.seen, *effect.hidden]
    for label, y in {**effect.seen, **effect.hidden}.items():
        look = {"linewidth": 2} if label in effect.seen else {"linewidth": 1.3, "linestyle": "--"}
        place = order.index(label.removesuffix(UNCHANGED))
        color = style.PALETTE[place % len(style.PALETTE)]
        ax.plot(effect.x, y, label=style.literal(label), color=color, **look)
    ax.set(xlabel=effect.xlabel, ylabel=effect.ylabel, xlim=(effect.x[0], effect.x[-1]))
    if log:
        ax.set_yscale("log")
    # A group that has died out can have a hazard that would flatten everything else.
    top = np.nanmax(np.ma.masked_invalid(list(effect.seen.values())).filled(np.nan))
    if 0 < (limit := top * (10 if log else 3)) < ax.get_ylim()[1]:
        least = min(np.min(y, where=y > 0, initial=top) for y in effect.frame().to_numpy().T[1:])
        ax.set_ylim(least / 1.5 if log else 0, limit)
    if not log and min(np.nanmin(y) for y in effect.seen.values()) < 0:
        ax.axhline(0, color="#999999", linewidth=0.8)
    figure.legend(loc="outside upper center", ncols=3, frameon=False, fontsize="small")
