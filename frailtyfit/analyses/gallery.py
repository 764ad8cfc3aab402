"""A gallery of selection effects: ways to show what a population does that its members do not.

Each function in `SHOWS` makes one set of curves from the general models. Its findings are
computed, so they stay true when the parameters change.
"""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import integrate

from frailtyfit.analyses import selection
from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError, listing, number, unknown
from frailtyfit.inference.draws import Source
from frailtyfit.projection.assessment import assess
from frailtyfit.projection.forecast import Forecast
from frailtyfit.projection.interventions import Intervention
from frailtyfit.projection.target import TargetLike

POINTS = 300
UNCHANGED = ", no change"  # marks the curve that a seen one of the same name is compared with
Treatment = Intervention | Sequence[Intervention] | None


@dataclass(frozen=True)
class SelectionEffect:
    """The curves of one selection effect, as `selection_effect` returns them.

    Attributes:
        x: The points along the horizontal axis, which are usually ages or times.
        seen: The curves that would be observed, by name.
        hidden: The curves behind them, by name.
        findings: Sentences on their turning points and crossings.
        xlabel: What `x` measures.
        ylabel: What the curves measure.
    """

    x: Array
    seen: Mapping[str, Array]
    hidden: Mapping[str, Array] = field(default_factory=dict)
    findings: Sequence[str] = ()
    xlabel: str = "Age or time"
    ylabel: str = "Hazard"

    def frame(self) -> pd.DataFrame:
        """Tabulate the curves.

        Returns:
            A column `x`, and one for each curve.
        """
        return pd.DataFrame({"x": self.x, **self.seen, **self.hidden})


def _course(name: str, x: Array, y: Array) -> str:
    """A curve in words, from one turning point to the next."""
    x, y = x[np.isfinite(y)], y[np.isfinite(y)]
    moving = np.flatnonzero(np.abs(np.diff(y)) > 1e-9 * np.abs(y[1:]))
    if not len(moving):
        return f"{name} stays at {y[0]:.3g}."
    rising = np.diff(y)[moving] > 0
    last = np.append(np.flatnonzero(np.diff(rising)), len(moving) - 1)
    ends = [*(moving[last[:-1]] + 1), len(x) - 1]
    places = [f"near {float(f'{x[i]:.2g}'):g}" for i in ends[:-1]] + [f"at {x[-1]:g}"]
    legs = [
        f"{'rises' if up else 'falls'} to {y[i]:.3g} {place}"
        for up, i, place in zip(rising[last], ends, places, strict=True)
    ]
    return f"{name} starts at {y[0]:.3g} and {', then '.join(legs)}."


def _crossings(name: str, x: Array, first: Array, second: Array) -> str:
    known = np.isfinite(first) & np.isfinite(second)
    found = selection.crossovers(*(pd.Series(y[known], x[known]) for y in (first, second)))
    ages = ", ".join(f"{float(f'{age:.2g}'):g}" for age in found["age"])
    return f"{name} cross near {ages}." if ages else f"{name} do not cross."


def _at_end(name: str, until: float, after: Array, before: Array) -> str:
    return f"At {until:g} the {name} is {after[-1]:.3g}, against {before[-1]:.3g} with no change."


def _grid(until: float, start: float = 0.0) -> Array:
    return np.linspace(start, until, POINTS + 1)


def _start(model: Source, until: float, target: TargetLike) -> float:
    return assess(model, times=[until], horizon=until, target=target).from_age


def _forecast(
    model: Source, intervention: Treatment, until: float, target: TargetLike
) -> tuple[Array, Forecast]:
    x = _grid(until, _start(model, until, target))
    return x, assess(model, intervention, times=x, horizon=until, target=target, draws=0)


def _split(table: pd.DataFrame, by: str, column: str = "hazard") -> dict[str, Array]:
    return {str(label): part[column].to_numpy() for label, part in table.groupby(by, sort=False)}


def groups(model: Source, until: float, target: TargetLike = None) -> SelectionEffect:
    """The population's hazard beside its groups'."""
    x, forecast = _forecast(model, None, until, target)
    pooled = _split(forecast.curves, "scenario")["baseline"]
    mix = forecast.table("risk_mix").query("scenario == 'baseline'")
    own = {f"group {k}": y for k, y in _split(mix, "group").items()} if "hazard" in mix else {}
    return SelectionEffect(
        x, {"population": pooled}, own, [_course("The population's hazard", x, pooled)]
    )


def populations(
    model: Source, other: Source, until: float, target: TargetLike = None
) -> SelectionEffect:
    """Two populations' hazards."""
    x = _grid(until, max(_start(source, until, target) for source in (model, other)))

    def hazard(source: Source) -> Array:
        forecast = assess(source, times=x, horizon=until, target=target)
        return _split(forecast.curves, "scenario")["baseline"]

    seen = {
        name: hazard(source)
        for name, source in (("first population", model), ("second population", other))
    }
    return SelectionEffect(x, seen, {}, [_crossings("The hazards", x, *seen.values())])


def causes(
    model: Source, until: float, intervention: Treatment = None, target: TargetLike = None
) -> SelectionEffect:
    """The observed hazard of each cause, and with an intervention what it would have been."""
    x, forecast = _forecast(model, intervention, until, target)
    table = forecast.table("causes")
    before, after = (
        _split(table[table["scenario"] == s], "cause") for s in ("baseline", "standardized")
    )
    if intervention is None:
        (first, own), *rest = before.items()
        found = [_crossings(f"The hazards of {first} and {name}", x, own, y) for name, y in rest]
        return SelectionEffect(x, before, {}, found)
    found = [_at_end(f"hazard of {name}", until, after[name], y) for name, y in before.items()]
    return SelectionEffect(x, after, {name + UNCHANGED: y for name, y in before.items()}, found)


def system(components: Any, until: float, needed: int = 1, common: Any = None) -> SelectionEffect:
    """A redundant system's hazard beside its components'."""
    x = _grid(until)

    def hazard(parts: Any, **options: Any) -> Array:
        return (
            selection.last_survivor(parts, times=x, horizon=until, **options)
            .curves["hazard"]
            .to_numpy()
        )

    whole = hazard(components, needed=needed, common=common)
    own = {f"component {j}": hazard([part]) for j, part in enumerate(components)}
    best = np.min(list(own.values()), axis=0)
    found = [
        _course("The system's hazard", x, whole),
        _crossings("It and the best component's", x, whole, best),
    ]
    return SelectionEffect(x, {"system": whole}, own, found)


def treatment(
    model: Source, intervention: Treatment, until: float, target: TargetLike = None
) -> SelectionEffect:
    """The population's hazard with and without an intervention."""
    x, forecast = _forecast(model, intervention, until, target)
    hazards = _split(forecast.curves, "scenario")
    seen = {"no change": hazards["baseline"], "with the change": hazards["standardized"]}
    before, after = seen.values()
    found = [_crossings("The hazards", x, before, after), _at_end("hazard", until, after, before)]
    return SelectionEffect(x, seen, {}, found)


def trial(
    model: Source, intervention: Treatment, until: float, target: TargetLike = None
) -> SelectionEffect:
    """The control arm's hazard less the treated arm's."""
    x, forecast = _forecast(model, intervention, until, target)
    hazards = _split(forecast.curves, "scenario")
    effect = hazards["baseline"] - hazards["standardized"]
    found = [
        _course("The apparent benefit", x, effect),
        _crossings("The arms' hazards", x, hazards["baseline"], hazards["standardized"]),
    ]
    return SelectionEffect(
        x, {"apparent benefit": effect}, {}, found, "Time", "Control less treated hazard"
    )


def gain(
    model: Source, intervention: Treatment, until: float, target: TargetLike = None
) -> SelectionEffect:
    """The rise in survival, by the standardized and the traditional assessment."""
    x, forecast = _forecast(model, intervention, until, target)
    curves, years = _split(forecast.curves, "scenario", "survival_gain"), forecast.summary()["gain"]
    shown = [name for name in ("standardized", "traditional") if name in curves]
    found = [f"The {name} gain up to {until:g} is {years[name]:.3g}." for name in shown]
    return SelectionEffect(
        x, {name: curves[name] for name in shown}, {}, found, ylabel="Gain in survival"
    )


def progress(
    model: Source,
    rate: float | Sequence[float],
    age: float,
    until: float,
    start: float | None = None,
    stop: float | None = None,
    target: TargetLike = None,
) -> SelectionEffect:
    """The death rate at one age, year by year."""
    x = np.linspace(0, until, 121)
    table = selection.progress(
        model, rate, years=x, ages=age, start=start, stop=stop, target=target
    )
    seen, hidden = (table[f"{name}_hazard"].to_numpy() for name in ("observed", "persistent"))
    found = [_course("The observed hazard", x, seen)]
    lasting = {"if the year's rates persisted": hidden}
    return SelectionEffect(x, {"observed": seen}, lasting, found, "Year", f"Hazard at age {age:g}")


def period_table(
    model: Source,
    rate: float | Sequence[float],
    until: float,
    start: float | None = None,
    target: TargetLike = None,
) -> SelectionEffect:
    """Death rates by age in year 0, after past progress."""
    life = selection.period_bias(model, rate, start=start, target=target).iloc[0]
    x = _grid(until, life["age"])
    table = selection.progress(model, rate, years=0, ages=x, start=start, target=target)
    found = [
        f"The period table gives a life expectancy of {life['period_life']:.4g}. A cohort that "
        f"lived under the same individual rates would have {life['persistent_life']:.4g}."
    ]
    seen, hidden = (table[f"{name}_hazard"].to_numpy() for name in ("observed", "persistent"))
    return SelectionEffect(
        x, {"period table": seen}, {"if today's rates persisted": hidden}, found, "Age"
    )


def growth(
    model: Source,
    intervention: Treatment,
    until: float,
    birth_rates: float | Sequence[float] | None = None,
    target: TargetLike = None,
) -> SelectionEffect:
    """The crude death rate of a population that reproduces."""
    x = _grid(until)
    table = selection.growing_population(
        model, intervention, times=x, birth_rates=birth_rates, target=target
    )
    after, before = table["death_rate"].to_numpy(), table["baseline_death_rate"].to_numpy()
    found = [
        _course("The crude death rate", x, after),
        _crossings("It and the rate without the change", x, after, before),
    ]
    seen = {"no change": before, "with the change": after}
    return SelectionEffect(x, seen, {}, found, "Years since the change", "Crude death rate")


def relative_survival(
    model: Source, disease: Treatment, until: float, target: TargetLike = None
) -> SelectionEffect:
    """Relative survival, and what it would be without its selection term."""
    x = _grid(until, _start(model, until, target))
    table = selection.relative_survival(model, disease, times=x, target=target, draws=0)
    seen = table["relative_survival"].to_numpy()
    # An integral of the small part keeps the grid's error out of the steep start.
    parts = np.nan_to_num(table["selection"].to_numpy(), posinf=0, neginf=0)
    alone = seen * np.exp(integrate.cumulative_trapezoid(parts, x, initial=0))
    found = [_course("Relative survival", x, seen)]
    hidden = {"from individual excess alone": alone}
    return SelectionEffect(x, {"observed": seen}, hidden, found, "Time", "Relative survival")


def logistic(
    probability: float,
    slope: float,
    odds_ratios: Sequence[float],
    risk_odds_ratios: Sequence[float],
    age: float,
    until: float,
    share: float = 0.5,
    calibrated: str = "untreated",
) -> SelectionEffect:
    """The traditional overstatement of a treatment's gain, by the strength of the risk factor."""
    x = np.unique(risk_odds_ratios)
    table = selection.logistic_gains(
        probability,
        np.unique(odds_ratios),
        risk_odds_ratios=x,
        share=share,
        slope=slope,
        from_age=age,
        last_age=until,
        calibrated=calibrated,
    )
    seen = {
        f"treatment odds ratio {float(ratio):.3g}": y
        for ratio, y in _split(table, "odds_ratio", "overstatement_percent").items()
    }
    errors = table["overstatement_percent"]
    low, high = errors.min(), errors.max()
    if low >= 0:
        words = f"overstated by between {low:.2g} and {high:.2g} percent"
    elif high <= 0:
        words = f"understated by between {abs(high):.2g} and {-low:.2g} percent"
    else:
        words = f"understated by up to {-low:.2g} percent, or overstated by up to {high:.2g}"
    found = [f"The gain is {words}."]
    return SelectionEffect(
        x, seen, {}, found, "Odds ratio of the risk factor", "Overstatement, percent"
    )


SHOWS: dict[str, Callable[..., SelectionEffect]] = {
    show.__name__: show
    for show in (
        *(groups, populations, causes, system, treatment, trial, gain),
        *(progress, period_table, growth, relative_survival, logistic),
    )
}


def selection_effect(show: str, *, until: float, **arguments: Any) -> SelectionEffect:
    """Compute one example of what a population does that none of its members does.

    These are the pictures of ``frailtyfit run ruses``.

    Args:
        show: What to compute, which is one of the names in quotes below.
        until: The last age or time.
        **arguments: Those of that picture, which are the keys of an entry in the gallery's model
            file, as Python objects.

    Keyword Args:
        model: The population, as a source for `assess`. It is all that "groups" needs for the
            population's hazard beside its groups', or "causes" for each cause's.
        target: With any `model`, the people whose covariates to use, as in `assess`.
        other: For "populations", the second population whose hazard is shown.
        intervention: For "treatment" (the hazard with and without it), "trial" (their difference),
            "gain" (the rise in survival) and "growth" (the crude death rate, with any
            `birth_rates`). It is optional for "causes".
        rate: The rate of progress, as in `selection.progress`. "progress" follows the hazard at one
            `age` over the years, and takes `start` and `stop`. "period_table" shows it by age in
            year 0, and takes `start`.
        disease: For "relative_survival", what the disease does to each person's hazard.
        components: For "system", which also takes `needed` and `common`, as in
            `selection.last_survivor`.
        probability: For "logistic", the chance of dying in the first year, at `age`. It also needs
            `slope`, `odds_ratios` and `risk_odds_ratios`, and takes `share` and `calibrated`, as in
            `selection.logistic_gains`.

    Returns:
        A `SelectionEffect`, at a fit's central estimate. Its ``frame()`` is a table of the curves,
        and its `findings` are sentences on their turning points and crossings.

    Example:
        Each group's hazard is constant, but the population's falls.

        >>> import frailtyfit as ff
        >>> model = ff.Mixture([ff.Exponential(0.02), ff.Exponential(0.1)], shares=[0.5, 0.5])
        >>> effect = ff.selection_effect("groups", model=model, until=60)
        >>> effect.frame().iloc[[0, -1]].round(3)
                x  population  group 0  group 1
        0     0.0       0.060     0.02      0.1
        300  60.0       0.021     0.02      0.1
    """
    if show not in SHOWS:
        raise unknown("kind of picture to show called", show, SHOWS)
    arguments["until"] = number("until", until, 0, strict=True)
    taken = inspect.signature(SHOWS[show]).parameters
    for key in arguments.keys() - taken.keys():
        raise unknown(f"key, with show = {show!r}, called", key, taken)
    if missing := [k for k, x in taken.items() if x.default is x.empty and k not in arguments]:
        raise InputError(f"show = {show!r} also needs {listing(missing)}.")
    return SHOWS[show](**arguments)
