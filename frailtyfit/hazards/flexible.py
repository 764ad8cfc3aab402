"""Baselines whose shape the data decide."""

import functools
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np
from scipy.interpolate import BSpline

from frailtyfit.core.arrays import Array, Namespace, Value, remembered
from frailtyfit.core.errors import InputError, number, unknown, whole
from frailtyfit.core.links import IDENTITY, Link
from frailtyfit.hazards.base import Baseline, Nest, Parameter, Values, as_tuple, rate

MAX_ESTIMATED = 100
TIE_RULES = ("breslow", "efron")
FEW_KNOTS = 8  # with more, keeping a spline's basis for every row would take too much memory


def _increasing(name: str, times: Sequence[float]) -> tuple[float, ...]:
    checked = tuple(number(name, time, 0, strict=True) for time in times)
    if (np.diff(checked) <= 0).any():
        raise InputError(f"{name} must increase, and {list(checked)} does not.")
    return checked


def _one_each(name: str, given: object, count: int, of: str) -> tuple[float | None, ...]:
    values = (None,) * count if given is None else as_tuple(name, given)
    if len(values) != count:
        raise InputError(f"{name} needs {count} entries, one for each {of}; it has {len(values)}.")
    if values.count(None) > MAX_ESTIMATED:
        raise InputError(f"At most {MAX_ESTIMATED} {name} can be estimated. Use fewer, or Cox().")
    return values


@dataclass(frozen=True, repr=False)
class Piecewise(Baseline):
    """A baseline hazard that is constant within bands of time.

    Its parameters are ``rate[0]``, up to and including the first break, ``rate[1]`` and so on.

    Args:
        breaks: The times at which the hazard changes. Left out, they are put at quantiles of the
            event times so as to make `pieces` bands.
        rates: The hazard in each band, so one more than there are breaks. None, or an entry of
            None, is estimated.
        pieces: How many bands to make, if `breaks` is left out.

    Example:
        >>> import frailtyfit as ff
        >>> cohort = ff.Cohort(ff.load_dataset("veteran"), time="time", event="status")
        >>> ff.fit(ff.Frailty(ff.Piecewise([30, 180])), cohort).params.round(3).to_dict()
        {'rate[0]': 0.012, 'rate[1]': 0.008, 'rate[2]': 0.005}
    """

    breaks: Sequence[float] | None = None
    rates: Sequence[float | None] | None = None
    _: KW_ONLY
    pieces: int = 4
    command_name = "piecewise"
    formula_text = "rate[k] in the k-th band of time, counting from 0"

    def __post_init__(self) -> None:
        self._set(pieces=whole("pieces", self.pieces, 1, MAX_ESTIMATED))
        if self.breaks is not None:
            breaks = as_tuple("breaks", self.breaks)
            self._set(breaks=_increasing("breaks", breaks[1:] if breaks[:1] == (0,) else breaks))
        if self.rates is not None:
            if self.breaks is None:
                raise InputError("Piecewise needs breaks to go with its rates.")
            self._set(rates=as_tuple("rates", self.rates))
        super().__post_init__()

    def parameters(self) -> Sequence[Parameter]:
        count = self.pieces if self.breaks is None else len(self.breaks) + 1
        rates = _one_each("rates", self.rates, count, "band")
        return [rate(value, f"rate[{k}]") for k, value in enumerate(rates)]

    def _nests(self) -> Sequence[Nest]:
        return (Nest("Exponential", tied=[p.name for p in self.parameters()]),)

    def _adapted(self, event_times: Array) -> Baseline:
        if self.breaks is not None:
            return self
        quantiles = np.unique(np.quantile(event_times, np.arange(1, self.pieces) / self.pieces))
        return Piecewise(quantiles[quantiles < event_times.max()].tolist())

    def _breakpoints(self) -> Sequence[float]:
        return self.breaks or ()

    def _rates(self, p: Values) -> list[Value]:
        return [p[f"rate[{k}]"] for k in range(len(self._breakpoints()) + 1)]

    def log_hazard(self, xp: Namespace, t: Array, p: Values) -> Value:
        band, rates = np.searchsorted(self._breakpoints(), t), self._rates(p)
        if all(isinstance(value, float) for value in rates):
            return np.log(np.take(rates, band))
        return xp.log(xp.collapse(xp.add([x * (band == k) for k, x in enumerate(rates)])))

    def log_cumulative(self, xp: Namespace, t: Array, p: Values) -> Value:
        edges, rates = np.array([0, *self._breakpoints(), np.inf]), self._rates(p)
        widths = np.diff(edges)
        if all(isinstance(value, float) for value in rates):  # a life table has over 100 bands
            band = np.searchsorted(edges[1:-1], t)
            before = np.append(0, np.cumsum(widths[:-1] * rates[:-1]))
            return np.log(before[band] + np.take(rates, band) * (t - edges[band]))
        spent = [x * np.clip(t - edges[k], 0, widths[k]) for k, x in enumerate(rates)]
        return xp.log(xp.collapse(xp.add(spent)))


@functools.lru_cache(maxsize=32)
def _slope_basis(knots: tuple[float, ...]) -> tuple[BSpline, BSpline]:
    """Quadratic B-splines in log time that level off at both ends, and their integrals."""
    x, count = np.log(knots), len(knots) - 1
    tied = np.eye(count)[np.clip(np.arange(count + 2) - 1, 0, count - 1)]
    basis = BSpline(np.r_[x[0], x[0], x, x[-1], x[-1]], tied, 2)
    return basis, basis.antiderivative()


def _basis_at(knots: tuple[float, ...], t: Array, integrated: bool) -> Array:
    """The `_slope_basis` or its integrals at some times, with the functions on the first axis."""
    basis = _slope_basis(knots)[integrated](np.log(np.clip(t, knots[0], knots[-1])))
    if integrated:
        basis[..., 0] += np.minimum(np.log(t), np.log(knots[0]))
        basis[..., -1] += np.maximum(np.log(t) - np.log(knots[-1]), 0)
    return np.moveaxis(basis, -1, 0).copy()


def _moving_basis(
    xp: Namespace, knots: tuple[float, ...], t: Value, integrated: bool
) -> list[Value]:
    """The same as `_basis_at`, for times that are differentiated: a polynomial for each gap."""
    x, u, slopes = np.log(knots), xp.log(t), _slope_basis(knots)[0]
    past = [xp.constant(u) > knot for knot in x]
    parts: list[list[Value]] = [[] for _ in x[1:]]
    parts[0].append(xp.where(past[0], x[0], u) if integrated else 1.0)
    if integrated:
        parts[-1].append(xp.where(past[-1], u - x[-1], 0.0))
    for j, width in enumerate(np.diff(x)):
        w = xp.where(past[j + 1], width, xp.where(past[j], u - x[j], 0.0))
        a, b, c = (slopes(x[j], order) for order in range(3))
        for k in range(max(j - 1, 0), min(j + 2, len(parts))):
            if integrated:
                parts[k].append(w * (w * (w * (c[k] / 6) + b[k] / 2) + a[k]))
            else:
                parts[k].append(w * (w * (c[k] / 2) + b[k]))
    return [xp.add(own) for own in parts]


@dataclass(frozen=True, repr=False)
class Spline(Baseline):
    """A smooth baseline whose shape the data decide (Royston and Parmar, 2002).

    The log cumulative hazard, log H, is a natural cubic spline in log t.

    Its slope is a weighted mean of local Weibull shapes ``shape[k]``. None can be negative, so no
    draw has a negative hazard. Up to the first knot H = rate t^shape[0], and after the last it is
    Weibull with the last shape.

    Args:
        knots: Times, including the two outer knots, or the number of inner knots to put at
            quantiles of the log event times.
        rate: The level of the hazard. None is estimated, and a number needs a list of knots.
        shapes: The local shapes, one fewer than there are knots. None, or an entry of None, is
            estimated.
        centred: Under ``aft=True``, whether the knots are the times of someone with the cohort's
            average covariates, and not with covariates of 0. Knots that a fit places always are.

    Example:
        >>> import frailtyfit as ff
        >>> cohort = ff.Cohort(ff.load_dataset("veteran"), time="time", event="status")
        >>> fit = ff.fit(ff.Frailty(ff.Spline(knots=1)), cohort)
        >>> fit.params[["shape[0]", "shape[1]"]].round(1).to_dict()
        {'shape[0]': 1.2, 'shape[1]': 0.7}
    """

    knots: int | Sequence[float] = 2
    rate: float | None = None
    shapes: Sequence[float | None] | None = None
    _: KW_ONLY
    centred: bool = False
    command_name = "spline"
    formula_text = "d/dt exp(a natural cubic spline in log t)"

    def __post_init__(self) -> None:
        if np.iterable(self.knots):
            self._set(knots=_increasing("knots", as_tuple("knots", self.knots)))
            if len(self._breakpoints()) < 2:
                raise InputError("A list of knots needs at least the two outer ones.")
        else:
            self._set(knots=whole("knots", self.knots, 0, MAX_ESTIMATED - 1))
            if self.rate is not None or self.shapes is not None:
                raise InputError("List the spline's knots before fixing its rate or shapes.")
        if self.shapes is not None:
            self._set(shapes=as_tuple("shapes", self.shapes))
        if self.centred and self.rate is not None:
            raise InputError("Centred knots belong to a cohort, so the rate must be estimated.")
        super().__post_init__()

    def parameters(self) -> Sequence[Parameter]:
        count = self.knots + 1 if isinstance(self.knots, int) else len(self.knots) - 1
        shapes = _one_each("shapes", self.shapes, count, "gap between knots")
        return [rate(self.rate)] + [
            Parameter(f"shape[{k}]", x, spread=1.25, edges=(-1,) if k else (), limit=6, local=True)
            for k, x in enumerate(shapes)
        ]

    def _nests(self) -> Sequence[Nest]:
        return (Nest("Weibull", tied=[p.name for p in self.parameters() if p.local]),)

    def _adapted(self, event_times: Array) -> Baseline:
        if not isinstance(self.knots, int):
            return self
        knots = np.exp(np.quantile(np.log(event_times), np.linspace(0, 1, self.knots + 2)))
        if (np.diff(knots) <= 0).any():
            raise InputError(
                f"The event times have too many ties for a spline with {self.knots} inner knots. "
                "Ask for fewer, list the knots, or use a parametric baseline."
            )
        return Spline(knots.tolist())

    def _breakpoints(self) -> Sequence[float]:
        return () if isinstance(self.knots, int) else self.knots

    def _weighted(self, xp: Namespace, t: Array, p: Values, integrated: bool) -> Value:
        """The slope of log H in log t, or its integral."""
        knots = tuple(self._breakpoints())
        work = functools.partial(_basis_at, knots, t, integrated)
        basis: Array | list[Value]
        if not isinstance(t, np.ndarray | float):
            basis = _moving_basis(xp, knots, t, integrated)
        else:
            basis = remembered(t, (knots, integrated), work) if len(knots) <= FEW_KNOTS else work()
        return xp.collapse(xp.add([p[f"shape[{k}]"] * row for k, row in enumerate(basis)]))

    def log_hazard(self, xp: Namespace, t: Array, p: Values) -> Value:
        return self.log_cumulative(xp, t, p) + self._log_local_shape(xp, t, p) - xp.log(t)

    def _log_local_shape(self, xp: Namespace, t: Array, p: Values) -> Value:
        return xp.log(self._weighted(xp, t, p, False))

    def log_cumulative(self, xp: Namespace, t: Array, p: Values) -> Value:
        return xp.log(p["rate"]) + self._weighted(xp, t, p, True)


@dataclass(frozen=True, repr=False)
class Cox(Baseline):
    """A baseline that is left unspecified, as in Cox regression.

    It is estimated with a jump at each event time, so it says nothing of times after follow-up. To
    extrapolate, use `Spline` or a parametric baseline.

    Args:
        ties: The rule for events at one time. "breslow" leaves them all at risk together, which
            shrinks coefficients where ties are many. "efron" removes them by degrees, as R's
            ``coxph`` and lifelines do. It takes no frailty, or `Gamma` frailty.

    Example:
        >>> import frailtyfit as ff
        >>> cohort = ff.Cohort(ff.load_dataset("veteran"), time="time", event="status")
        >>> ff.fit(ff.Frailty(ff.Cox(ties="efron"), None, "karno"), cohort).params.round(
        ...     3
        ... ).to_dict()
        {'karno': -0.033}
    """

    ties: str = "breslow"
    command_name = "cox"
    formula_text = "unspecified, with a jump at each event time"

    def __post_init__(self) -> None:
        if not isinstance(self.ties, str) or self.ties.lower() not in TIE_RULES:
            raise unknown("rule for ties", self.ties, TIE_RULES)
        self._set(ties=self.ties.lower())

    def parameters(self) -> Sequence[Parameter]:
        return ()

    def log_hazard(self, xp: Namespace, t: Array, p: Values) -> Value:
        raise InputError("A Cox baseline has no formula to use here. Use Piecewise() or Spline().")

    log_cumulative = log_hazard


@dataclass(frozen=True, repr=False, eq=False)
class Breslow(Baseline):
    """Fitted Cox baselines, for projection: each jump is spread over the gap before it.

    So the cumulative hazard is Breslow's estimate at each of `times`, and linear between them.
    `rates` has a row for each draw, cause and stratum, and the parameter ``row`` picks one. If
    there is a smoother baseline to be `shown`, the hazard is that one's.
    """

    times: Array
    rates: Array
    shown: "Breslow | None" = None

    def parameters(self) -> Sequence[Parameter]:
        return ()

    def _estimated(self) -> dict[str, Link]:
        return {"row": IDENTITY}

    def _breakpoints(self) -> Sequence[float]:
        return self.times.tolist()

    @functools.cached_property
    def _running(self) -> Array:
        return np.cumsum(self.rates * np.diff(self.times, prepend=0), axis=1)

    def _averaged(self, times: Array) -> "Breslow":
        """The same cumulative hazard at `times`, with a constant hazard between them."""
        running = np.pad(self._running, ((0, 0), (1, 0)))[
            :, np.searchsorted(self.times, times, "right")
        ]
        return Breslow(times, np.diff(running, prepend=0) / np.diff(times, prepend=0))

    def _place(self, t: Array, p: Values) -> tuple[Array, Array]:
        return np.asarray(p["row"]).astype(int), np.searchsorted(self.times[:-1], t)

    def log_hazard(self, xp: Namespace, t: Array, p: Values) -> Value:
        if self.shown is not None:
            return self.shown.log_hazard(xp, t, p)
        return np.log(self.rates[self._place(t, p)] * (t <= self.times[-1]))

    def log_cumulative(self, xp: Namespace, t: Array, p: Values) -> Value:
        row, band = self._place(t, p)
        before = np.where(band > 0, self._running[row, band - 1], 0)
        spent = np.minimum(t, self.times[-1]) - np.append(0, self.times)[band]
        return np.log(before + self.rates[row, band] * spent)
