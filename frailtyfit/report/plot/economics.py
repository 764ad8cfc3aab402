"""The acceptability curve."""

from frailtyfit.analyses.health import CostEffectiveness
from frailtyfit.core.errors import InputError
from frailtyfit.core.types import Numbers
from frailtyfit.report.plot import style
from frailtyfit.report.plot.style import Axes


def acceptability(
    result: CostEffectiveness, *, willingness: Numbers | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the probability that each treatment beats the baseline, by willingness to pay.

    Args:
        result: What `ff.health.cost_effectiveness` returned.
        willingness: The money values of a unit of effect at which to draw it. The default is that
            of the result's own `acceptability`.
        ax: The Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes that were drawn on.

    Example:
        >>> import frailtyfit as ff
        >>> model = ff.Frailty(ff.Gompertz(rate=1e-4, slope=0.09), ff.Gamma(0.25))
        >>> drug = ff.HazardRatio(0.7, interval=(0.6, 0.82))
        >>> forecast = ff.assess(model, drug, from_age=60, draws=200)
        >>> value = ff.health.cost_effectiveness(
        ...     forecast, effect="life_years", treatment_cost=50_000
        ... )
        >>> ax = ff.plot.acceptability(value)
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
