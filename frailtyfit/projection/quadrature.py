"""Integration over time, from an instant after the start to astronomically late.

Panels are Gauss-Legendre in the log of elapsed time, so a hazard that is infinite at the start
and a tail that falls as a power both become smooth, and the unit of time plays no part.

An integral over many draws has its panels `refined` on the `pilot_rows`, and is then taken
`in_batches`. What lies past the last panel is a `power_tail`.
"""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import TypeVar

import numpy as np
from numpy.polynomial import legendre

from frailtyfit.core.arrays import Array
from frailtyfit.core.progress import with_progress

LADDER = 10.0 ** np.arange(-100, 101)  # elapsed times that bracket any scale
MAX_SPLITS = 1500
PILOTS = 24
Key = TypeVar("Key")


@functools.cache
def _rule(order: int) -> tuple[Array, Array, Array, Array]:
    """Nodes, weights, and maps from values to Legendre coefficients and to their integral's."""
    nodes, weights = legendre.leggauss(order)
    coefficients = np.linalg.inv(legendre.legvander(nodes, order - 1))
    return nodes, weights, coefficients, legendre.legint(coefficients, lbnd=-1)


class Panels:
    """Panels that end at `edges`, measured from `start`. The first is linear and begins there.

    Functions are given by their values at `times`, along the last axis.
    """

    def __init__(self, start: float, edges: Array, order: int) -> None:
        self.start, self.edges, self.order = start, edges, order
        nodes, weights, _, _ = _rule(order)
        half = np.log(edges[1:] / edges[:-1])[:, None] / 2
        elapsed = np.vstack(
            [edges[0] * (nodes + 1) / 2, edges[:-1, None] * np.exp(half * (nodes + 1))]
        )
        self._stretch = np.vstack([np.full(order, edges[0] / 2), half * elapsed[1:]])
        self.times, self.weights = start + elapsed.ravel(), (self._stretch * weights).ravel()
        self._located: dict[bytes, tuple[Array, Array]] = {}

    def _by_panel(self, values: Array) -> Array:
        return values.reshape(*values.shape[:-1], -1, self.order) * self._stretch

    def totals(self, values: Array) -> Array:
        """The integral over each panel."""
        return self._by_panel(values) @ _rule(self.order)[1]

    def errors(self, values: Array) -> Array:
        """How far each panel's polynomial is from settled, in the units of the integral."""
        return np.abs(self._by_panel(values) @ _rule(self.order)[2][-2:].T).sum(axis=-1)

    def unresolved(self, values: Array, tolerance: float, noise: Array | float = 0.0) -> Array:
        """The panels whose error, in any of some integrals, is past `noise` and a share of it."""
        allowed = tolerance * (np.abs(values) @ self.weights)[..., None] + noise
        return (self.errors(values) > allowed).reshape(-1, len(self.edges)).any(axis=0)

    def beyond(self, values: Array) -> Array:
        """The integral past the last panel, from the `power_tail` through the last three nodes."""
        elapsed = self.times[-3:] - self.start
        u, mass = np.log(elapsed / self.edges[-1]), values[..., -3:] * elapsed
        slopes = np.log(mass[..., 1:] / mass[..., :-1]) / np.diff(u)
        bend, growth = slopes[..., 0] - slopes[..., 1], np.full(values.shape[:-1], 0.004)
        for _ in range(12):
            own = np.diff(np.log1p(growth[..., None] * u)) / np.diff(u)
            growth = growth * np.sqrt(bend / (own[..., 0] - own[..., 1]))
        growth = np.where((growth > 1e-4) & (growth < 0.01), growth, 0)  # 1 / log(1e100), if real
        before, last = 1 + growth * u[1], 1 + growth * u[2]
        decay = np.log(last / before) / (u[2] - u[1]) - slopes[..., 1]
        at_edge = mass[..., 2] * np.exp(np.fmax(decay, 0) * u[2]) / last
        return power_tail(at_edge, decay, growth)

    def _locate(self, t: Array) -> tuple[Array, Array]:
        """Each time's panel, and its nodes' weights for the integral from its opening to then."""
        key = np.asarray(t, dtype=float).tobytes()
        if key not in self._located:  # every scenario and batch of draws asks for the same times
            self._located = {**dict(list(self._located.items())[-2:]), key: self._place(t)}
        return self._located[key]

    def _place(self, t: Array) -> tuple[Array, Array]:
        elapsed = np.clip(t - self.start, 0, self.edges[-1])
        panel = np.searchsorted(self.edges[:-1], elapsed, side="right")
        low, high = self.edges[np.maximum(panel - 1, 0)], self.edges[panel]
        with np.errstate(all="ignore"):
            x = np.where(panel == 0, elapsed / high, np.log(elapsed / low) / np.log(high / low))
        integral = _rule(self.order)[3]
        return panel, legendre.legvander(2 * x - 1, self.order) @ integral * (x > 0)[:, None]

    def end_of(self, t: float) -> float:
        """Where the panel that holds `t` ends."""
        return float(self.start + self.edges[self._locate(np.array([t]))[0][0]])

    def shares_after(self, t: Array) -> tuple[Array, Array]:
        """The nodes in each time's panel, and the share of each one's weight after it."""
        panel, weights = self._locate(t)
        nodes = panel[:, None] * self.order + np.arange(self.order)
        return nodes, 1 - weights / _rule(self.order)[1]

    def _partial(self, values: Array, t: Array, onward: bool) -> tuple[Array, Array, Array]:
        (panel, weights), whole = self._locate(t), _rule(self.order)[1]
        scaled = self._by_panel(values)
        totals, weights = scaled @ whole, whole - weights if onward else weights
        part = np.einsum("...tn,tn->...t", scaled.take(panel, axis=-2), weights)
        # Where a panel was too remote to be worth resolving, its polynomial may swing wildly.
        return totals, panel, np.minimum(np.maximum(np.fmin(part, np.inf), 0), totals[..., panel])

    def until(self, values: Array, t: Array) -> Array:
        """The integral of a non-negative function from the start to each `t`."""
        totals, panel, part = self._partial(values, t, onward=False)
        before = np.cumsum(np.concatenate([np.zeros_like(totals[..., :1]), totals], -1), axis=-1)
        return before[..., panel] + part

    def after(self, values: Array, t: Array) -> Array:
        """Its integral from each `t` to the end, accurate even where it is tiny."""
        totals, panel, part = self._partial(values, t, onward=True)
        later = np.concatenate([totals, np.zeros_like(totals[..., :1])], -1)
        return np.cumsum(later[..., ::-1], axis=-1)[..., ::-1][..., panel + 1] + part


def power_tail(mass: Array | float, decay: Array, growth: Array | float = 0.0) -> Array:
    """The integral for ever of a function that goes on as a power of time; it may be infinite.

    In u, the log of elapsed time over that at which the tail begins, the integrand is
    ``mass (1 + growth u) exp(-decay u)``. For survival S with hazard h at elapsed time t, `mass` is
    t S and `decay` is t h - 1. A cumulative hazard beside S brings the `growth`.
    """
    with np.errstate(all="ignore"):
        return np.where(
            decay > 1e-9, mass / decay * (1 + growth / decay), np.copysign(np.inf, mass)
        )


def pilot_rows(size: int) -> Array:
    """A few of `size` rows of draws, on which to choose the panels for all."""
    return np.unique(np.linspace(0, size - 1, PILOTS).astype(int))


def in_batches(
    results: Callable[[slice], Mapping[Key, Array]], size: int, at_once: int
) -> dict[Key, Array]:
    """The results for `size` rows of draws, worked out for some `at_once`."""
    starts = with_progress(range(0, size, at_once), "batches of draws")
    batches = [results(slice(i, i + at_once)) for i in starts]
    return {key: np.concatenate([batch[key] for batch in batches]) for key in batches[0]}


def refined(panels: Panels, rough: Callable[[Panels], Array]) -> tuple[Panels, bool]:
    """Halve the panels that `rough` picks until it picks none, and say whether that was reached."""
    most = len(panels.edges) + MAX_SPLITS
    for _ in range(40):
        edges = panels.edges
        middles = np.append(edges[0] / 1000, np.sqrt(edges[:-1]) * np.sqrt(edges[1:]))
        split = rough(panels) & (edges - middles > 1e-12 * (panels.start + edges))
        if not split.any():
            return panels, True
        if len(edges) + split.sum() > most:
            break
        panels = Panels(panels.start, np.union1d(edges, middles[split]), panels.order)
    return panels, False


def initial_edges(first: float, last: float, others: Iterable[float]) -> Array:
    """Edges from `first` to `last` that include the `others` between them."""
    inside = [x for x in others if first < x < last]
    edges = np.unique([first, *inside, last])
    return edges[np.append(np.diff(edges) > 1e-13 * edges[1:], True)]
