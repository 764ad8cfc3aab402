"""How well rebuilt times redraw a digitised curve, and what to say when they do not."""

from collections.abc import Iterator

import numpy as np

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError
from frailtyfit.data.curves.leavers import Leavers, RiskTable
from frailtyfit.data.curves.points import StepCurve

SIDEWAYS = 0.005  # of the time axis: a drop read this much early or late still agrees
NOTICEABLE, IMPOSSIBLE = 0.025, 0.1  # gaps in survival, beyond what one person's event can mend
COARSE = 0.08  # the share of the area under the curve that its points may leave open


class CurveAgreement:
    """A comparison of rebuilt times with the curve, table and total that they came from.

    Args:
        whose: Words such as " of arm 'a'", for messages.
    """

    def __init__(
        self, found: Leavers, curve: StepCurve, table: RiskTable, total: int | None, whose: str
    ) -> None:
        self.found, self.curve, self.table = found, curve, table
        self.total, self.whose = total, whose
        self.exits = np.sort(np.concatenate(found))
        times, events = np.unique(found.events, return_counts=True)
        self.rebuilt = StepCurve(times, np.cumprod(1 - events / self._at_risk(times)))
        slack = SIDEWAYS * curve.end
        lowest, highest = (self.rebuilt.at(curve.times + shift) for shift in (slack, -slack))
        self.gaps = np.clip(curve.levels, lowest, highest) - curve.levels

    def _at_risk(self, times: Array) -> Array:
        return len(self.exits) - np.searchsorted(self.exits, times)

    def figures(self) -> dict[str, float]:
        return {
            "people": len(self.exits),
            "events": len(self.found.events),
            "mean_gap": float(np.abs(self.gaps).mean()),
            "largest_gap": float(np.abs(self.gaps).max()),
        }

    def concerns(self) -> Iterator[str]:
        """What deserves a warning. Input that no people could have produced is refused."""
        yield from self._gap()
        yield from self._total()
        yield from self._coverage()
        yield from self._coarseness()

    def _gap(self) -> Iterator[str]:
        times, at_risk = self.curve.times, self._at_risk(self.curve.times)
        one_event = (self.curve.levels + self.gaps) / np.maximum(at_risk, 1) * (at_risk > 0)
        excess = np.abs(self.gaps) - one_event
        worst = excess.argmax()
        if excess[worst] <= NOTICEABLE:
            return
        message = (
            f"The curve{self.whose} and its numbers at risk disagree: at time {times[worst]:.4g} "
            f"it is at {self.curve.levels[worst]:.3f}, but people who leave as at_risk= says give "
            f"{self.curve.levels[worst] + self.gaps[worst]:.3f}. Check that the numbers are this "
            "curve's and in its unit of time, and check the calibration of both axes."
        )
        if excess[worst] > IMPOSSIBLE:
            raise InputError(message)
        yield f"{message} The rebuilt cohort follows the numbers."

    def _total(self) -> Iterator[str]:
        found = len(self.found.events)
        if self.total is not None and abs(found - self.total) > max(1, self.total / 100):
            yield (
                f"The curve{self.whose} and its numbers at risk allow no closer to "
                f"events={self.total} than {found}, which the rebuilt cohort has. Check that the "
                "total is for this curve, and leave it out if follow-up outlasted the figure."
            )

    def _coverage(self) -> Iterator[str]:
        (times, counts), end = self.table, self.curve.end
        followed = times[counts > 0][-1]
        if len(times) == 1 and self.total is None and self.curve.levels[-1] > 0:
            yield (
                f"With only the number at time 0{self.whose}, nobody is taken to be censored "
                "before the curve ends. If some were, events are overstated and intervals too "
                "narrow. Give later numbers in at_risk=, or the total in events=."
            )
        if followed > 1.25 * end:
            yield (
                f"The points{self.whose} end at time {end:.4g}, but at_risk= has people until "
                f"{followed:.4g}, so the curve is taken to stay flat. Add its last point, or check "
                "that both use one unit of time."
            )
        if times[-1] < end / 4 and (self.found.censorings < times[-1]).sum() > counts[0] / 3:
            yield (
                f"at_risk={self.whose} implies that over a third are censored by time "
                f"{times[-1]:.4g}, though the curve runs to {end:.4g}. Check that both use one "
                "unit of time."
            )

    def _coarseness(self) -> Iterator[str]:
        """Events are put at the first point that shows them, which is late if points are few."""
        times, levels = self.curve
        widths, before = np.diff(times, prepend=0), np.append(1.0, levels[:-1])
        several = self._at_risk(times) * (before - levels) > 3.5 * before
        open_ = (widths * (before - levels))[several].sum()
        if open_ > COARSE * (widths @ before):
            yield (
                f"The curve{self.whose} has few points, and each drop is put at the next one. "
                "Unless it really falls in those steps, mean survival may be overstated by about "
                f"{open_ / 2 / (widths @ before):.0%}. Give more points, or both corners of steps."
            )
