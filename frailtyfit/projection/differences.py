"""What a forecast's scenarios gain over the baseline, and how they err, within each draw."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError
from frailtyfit.projection.request import COUNTS, Projection, Table
from frailtyfit.projection.valuation import Outcome


@dataclass(frozen=True)
class Differences:
    """Comparisons between a projection's `scenarios`, in each of its `size` rows of draws."""

    projection: Projection
    scenarios: Sequence[str]
    outcomes: Sequence[Outcome]
    size: int

    def reference(
        self, scenario: str, name: str, default: Mapping[str, Mapping[str, Array]]
    ) -> Array:
        """What a scenario's gain is measured from."""
        return self.projection.own_baselines.get(scenario, {}).get(name, default["baseline"][name])

    def _difference(self, x: Array, y: Array, sign: Any) -> Array:
        """x - y: undefined if both are infinite, though an odd such draw counts by its `sign`."""
        with np.errstate(invalid="ignore"):
            difference = np.broadcast_to(x - y, self.size).copy()
            endless = np.where(sign == 0, 0.0, sign * np.inf) * np.ones(len(difference))
            rounding = 1e-11 * np.minimum(np.abs(x), np.abs(y))
            difference[np.abs(difference) < rounding] = 0
        if np.isnan(difference[0]):
            return difference * np.nan
        return np.where(np.isnan(difference), endless, difference)

    def totals(self) -> dict[str, dict[str, Array]]:
        """By scenario, its totals with what each gains or saves."""
        totals, curves, result = self.projection.totals, self.projection.curves, {}

        def sign(x: Array, y: Array) -> Array:
            return np.sign(np.round((x - y).sum(axis=-1), 12))

        gains = {}
        for name in self.scenarios:
            better = sign(curves[name]["survival"], self.reference(name, "survival", curves))
            gain = self._difference(
                totals[name]["life_years"], self.reference(name, "life_years", totals), better
            )
            gains[name] = (np.zeros_like(gain) if name == "baseline" else gain), better
        for name, (gain, better) in gains.items():
            own = {"life_years": totals[name]["life_years"], "gain": gain}
            if name in ("baseline", "standardized") or "standardized" not in gains:
                own["overstatement"] = own["overstatement_percent"] = np.zeros_like(gain)
            else:
                right = gains["standardized"][0]
                further = sign(
                    curves[name]["survival"] - self.reference(name, "survival", curves),
                    curves["standardized"]["survival"] - curves["baseline"]["survival"],
                )
                own["overstatement"] = self._difference(gain, right, further)
                with np.errstate(all="ignore"):
                    real = np.abs(right) > 1e-12 * totals["baseline"]["life_years"]
                    own["overstatement_percent"] = np.where(
                        real, 100 * own["overstatement"] / right, np.nan
                    )
            if "events" in self.projection.tables:
                own |= {column: totals[name][column] for column in COUNTS}
            for outcome in self.outcomes:
                value = totals[name][outcome.name]
                change = self._difference(value, self.reference(name, outcome.name, totals), better)
                change = np.zeros_like(change) if name == "baseline" else change
                own[outcome.name] = value
                own |= (
                    {f"{outcome.name}_saved": 0 - change}
                    if outcome.is_cost
                    else {f"{outcome.name}_gain": change}
                )
            result[name] = own
        return result

    @functools.cached_property
    def overstatement(self) -> dict[str, dict[str, Array]]:
        """By source of pooling, the traditional error and its percentage of the gain."""
        self._need_traditional()
        totals, split = self.totals(), self.projection.split
        total, gain = totals["traditional"]["overstatement"], totals["standardized"]["gain"]
        parts = {"covariates": np.zeros_like(total), "frailty": total}
        parts = (parts if split is None else split(total)) | {"total": total}
        rounding = 1e-11 * np.nan_to_num(totals["baseline"]["life_years"], posinf=0)
        parts = {source: np.where(np.abs(x) < rounding, 0.0, x) for source, x in parts.items()}
        real = ~np.isnan(totals["traditional"]["overstatement_percent"])
        with np.errstate(all="ignore"):
            return {
                source: {
                    "overstatement": x,
                    "overstatement_percent": np.where(real, 100 * x / gain, np.nan),
                }
                for source, x in parts.items()
            }

    def bias(self, risk_mix: Callable[[], Table]) -> dict[str, Array]:
        """At each time, how the traditional hazard differs from the standardized one."""
        curves = self.projection.curves
        self._need_traditional()
        base, right, usual = (curves[name] for name in ("baseline", "standardized", "traditional"))
        with np.errstate(all="ignore"):
            individual, population = (
                x.get("hazard_ratio", x["hazard"] / base["hazard"]) for x in (usual, right)
            )
            relative = 1 - individual / population
            columns = {
                "bias": np.where(
                    np.isfinite(right["hazard"]), right["hazard"] - usual["hazard"], np.nan
                ),
                "relative_bias": relative,
                "individual_hazard_ratio": individual,
                "population_hazard_ratio": population,
            }
            mix = risk_mix()
            treated = {
                label: x
                for (name, label), x in mix.items()
                if name == "standardized" and "hazard" in x
            }
            if len(treated) > 1:
                # With g = (treated share - baseline share) / starting share, which has mean 0.
                shifts = [
                    (x["share"] - mix["baseline", label]["share"]) * x["hazard"]
                    for label, x in treated.items()
                ]
                columns["covariance"] = np.nansum(shifts, axis=0)
        return columns

    def _need_traditional(self) -> None:
        if not {"traditional", "standardized"} <= self.projection.totals.keys():
            raise InputError("This forecast has no traditional assessment to compare with.")
