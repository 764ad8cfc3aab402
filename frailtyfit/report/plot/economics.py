"""The acceptability curve."""

from frailtyfit.analyses.health import CostEffectiveness
from frailtyfit.core.errors import InputError
from frailtyfit.core.types import Numbers
from frailtyfit.report.plot import style
from frailtyfit.report.plot.style import Axes


def acceptability(
    result: CostEffectiveness, *, willingness: Numbers | None = None, ax: Axes | None = None
) -> Axes:
    """The probability that each treatment beats the baseline, by the value of a unit of effect.

    Args:
        result: From ``health.cost_effectiveness``.
        willingness: The values at which to draw it.
    """
    if not isinstance(result, CostEffectiveness):
        raise InputError(
            f"Expected the result of health.cost_effectiveness(), not {type(result).__name__}."
        )
    curves, ax = result.acceptability(willingness), style.axes(ax)
    for i, (labels, curve) in enumerate(curves.groupby(list(curves.columns[:-2]), sort=False)):
        name = ", ".join(map(str, labels))
        look = style.SCENARIOS.get(name, {"color": style.PALETTE[i % len(style.PALETTE)]})
        style.line(ax, curve, "willingness", "probability", label=style.literal(name), **look)
    if result.willingness is not None:
        ax.axvline(result.willingness, color="#999999", linewidth=0.8, label="chosen value")
    ax.xaxis.set_major_formatter("{x:,.10g}")
    ax.set(
        xlabel="Willingness to pay for a unit of effect",
        ylabel="Probability of a net benefit",
        xlim=(curves["willingness"].min(), None),
        ylim=(-0.02, 1.02),
    )
    ax.legend(frameon=False)
    return ax
