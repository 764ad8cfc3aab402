"""The result of `assess`: tidy tables, with an interval on every outcome and difference."""

import contextlib
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from frailtyfit.core import display
from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import ForecastWarning, InputError, listing, unknown, whole
from frailtyfit.core.progress import counting_steps
from frailtyfit.core.types import Numbers
from frailtyfit.inference.draws import ONE_MODEL, Draws, quantiles
from frailtyfit.projection.clock import crushing_discounts
from frailtyfit.projection.crossings import checked_probabilities
from frailtyfit.projection.cycles import cycle_ends, cycle_table
from frailtyfit.projection.differences import Differences
from frailtyfit.projection.event_counts import counted_events
from frailtyfit.projection.interventions import Intervention
from frailtyfit.projection.printing import Printout, headline, simple_remark
from frailtyfit.projection.request import Projection, Request, Table
from frailtyfit.projection.scenario_quantiles import scenario_quantiles
from frailtyfit.projection.valuation import Quality

ORDER = ("baseline", "standardized", "traditional", "simple")
PREDICTIVE_DRAWS = 4000
SMOOTH = 30  # times that are enough to draw a curve


class Forecast:
    """What an intervention does to survival and life expectancy, as `assess` returns it.

    Its tables have up to four scenarios.

    - ``baseline`` is life without the intervention.
    - ``standardized`` lets the survivors' mix of risks respond to the intervention. It is the
      selection-corrected forecast, and the one to report.
    - ``traditional`` keeps that mix as it is in the baseline.
    - ``simple`` holds the starting rates for ever, with and without the intervention.

    Where there is uncertainty, each result has an interval, in columns such as `gain_lower` and
    `gain_upper`.

    Attributes:
        notes: Assumptions that the results rest on.
        warnings: Everything that was warned of.
        seed: The seed of its draws.
        model_share: For a model average, the share of the gain's variance that comes from the
            choice of model, and not from the parameters. It is None for one model, and where some
            draws of the gain are infinite.
        time_unit: The unit of every time in it, `life_years` included, such as "days"; or None if
            that is not known.
        model: The model that was projected.
        intervention: What was done to it.
        from_age: The time at which the forecast starts.
        horizon: The time at which its totals stop, which is infinite if they are for life.
        level: The coverage of its intervals.

    Example:
        >>> import frailtyfit as ff
        >>> model = ff.Frailty(ff.Gompertz(rate=1e-4, slope=0.09), ff.Gamma(0.25))
        >>> forecast = ff.assess(model, ff.HazardRatio(0.5), from_age=60, times=[80])
        >>> print(f"{forecast.summary().loc['standardized', 'gain']:.1f} years gained")
        5.7 years gained
        >>> forecast.curves.set_index("scenario")["survival"].head(3).round(2).to_dict()
        {'baseline': 0.36, 'standardized': 0.58, 'traditional': 0.6}
    """

    seed: int | None = None
    _at_times: Callable[..., "Forecast"] | None = None
    _all_events: Callable[[bool], Table] | None = None

    def __init__(
        self,
        projection: Projection,
        draws: Draws,
        intervention: Intervention,
        request: Request,
        level: float,
    ) -> None:
        self._projection, self._source, self._outcomes = projection, draws, request.outcomes
        self.model, self.intervention, self.level = draws.model, intervention, level
        self.from_age, self.horizon = projection.start, request.horizon
        self._scenarios = [name for name in ORDER if name in projection.totals]
        self._scenarios += [name for name in projection.totals if name not in ORDER]
        self._differences = Differences(projection, self._scenarios, self._outcomes, draws.size)
        self.notes = tuple(projection.notes)
        self.time_unit, self.model_share = draws.time_unit, projection.model_share
        lifetime = float(projection.totals["baseline"]["life_years"][0])
        discounts = crushing_discounts(self._outcomes, self.time_unit, lifetime)
        self._cautions = (*draws.cautions, *projection.cautions, *discounts, *self._infinite())
        self.warnings = tuple(map(str, self._cautions))
        self._curves: pd.DataFrame | None = None

    @functools.cached_property
    def _smooth(self) -> "Forecast":
        """The same forecast at enough times to draw, if it can be made again."""
        times = self._projection.times
        if len(times) < SMOOTH and self._at_times is not None:
            for finer in (None, np.linspace(self.from_age, times[-1], 101)[1:]):
                with contextlib.suppress(InputError):  # a model in steps refuses other times
                    if (again := self._at_times(finer))._projection.times[-1] >= 0.999 * times[-1]:
                        return again
        return self

    def _infinite(self) -> list[Warning]:
        years = {name: self._projection.totals[name]["life_years"] for name in self._scenarios}
        lived = self.time_unit or "time"
        remedy = f"Give a horizon, to get the restricted mean: the {lived} lived up to then."
        if endless := [name for name, x in years.items() if np.isinf(self._summarise("x", x)["x"])]:
            where = f"under {listing(endless)}, as survival does not fall fast enough"
            return [ForecastWarning(f"Life expectancy is infinite {where}. {remedy}")]
        share = max(float(np.isinf(x).mean()) for x in years.values())
        if share > (1 - self.level) / 2:
            where = f"in {share:.0%} of the draws, so an interval has no upper limit"
            return [ForecastWarning(f"Life expectancy is infinite {where}. {remedy}")]
        return []

    @property
    def _counts_events(self) -> bool:
        """Whether it is of events that recur until death."""
        return "events" in self._projection.tables

    def _summarise(self, name: str, rows: Array) -> dict[str, Array]:
        return self._source.summarise(name, rows, self.level)

    def _tidy(self, parts: Mapping[Any, Mapping[str, Array]], keys: Sequence[str]) -> pd.DataFrame:
        frames = []
        for key, columns in parts.items():
            frame = {"time": self._projection.times, **dict(zip(keys, key, strict=True))}
            for name, rows in columns.items():
                frame |= self._summarise(name, rows)
            frames.append(pd.DataFrame(frame))
        return pd.concat(frames, ignore_index=True)

    @property
    def curves(self) -> pd.DataFrame:
        """The curves over time, with a row for each `scenario` and `time`.

        The columns are `survival`, `hazard`, `survival_gain`, the population's `hazard_ratio`, and
        `remaining_life` up to the horizon.
        """
        if self._curves is None:
            curves, parts = self._projection.curves, {}
            with np.errstate(all="ignore"):
                for name in self._scenarios:
                    own = curves[name]
                    gain = own["survival"] - self._differences.reference(name, "survival", curves)
                    ratio = own["hazard"] / self._differences.reference(name, "hazard", curves)
                    first = {"survival": own["survival"], "hazard": own["hazard"]}
                    parts[name,] = first | {"survival_gain": gain, "hazard_ratio": ratio} | own
            self._curves = self._tidy(parts, ["scenario"])
        return self._curves

    def summary(self) -> pd.DataFrame:
        """Tabulate life expectancy and its gain in each scenario.

        `life_years` is the mean time lived from `from_age` to `horizon`, and `gain` its rise over
        the baseline (for ``simple``, over the simple extrapolation without the intervention).
        `overstatement` is the gain less the standardized gain, and `overstatement_percent` that
        as a percentage of the standardized gain. It can be negative, as under partial coverage.
        Each outcome adds its value and what is gained or saved.

        A `JointFrailty` adds each person's mean `events`, and `events_averted`: the baseline's less
        the scenario's. That is `events_prevented`, had nobody's death been moved, less the
        `events_added` by moving them.

        Returns:
            A row for each scenario, with `life_years`, `gain`, `overstatement`,
            `overstatement_percent` and the outcomes. Times are in the unit of the model's clock.
        """
        return self._by_row(self._differences.totals(), "scenario")

    def _by_row(self, results: Mapping[str, Mapping[str, Array]], index: str) -> pd.DataFrame:
        rows = {
            label: {
                key: float(x)
                for name, rows in own.items()
                for key, x in self._summarise(name, rows).items()
            }
            for label, own in results.items()
        }
        return display.Readable(pd.DataFrame.from_dict(rows, orient="index").rename_axis(index))

    def overstatement(self) -> pd.DataFrame:
        """Split the traditional assessment's overstatement of the gain by what it pools.

        The row ``covariates`` is the part that goes if the calculation is done separately for
        people with the same covariates and stratum. ``frailty`` is what remains, and is due to
        hidden frailty or groups (in other families, to states or risk factors). Under partial
        coverage, ``coverage`` comes from pooling those reached with the rest, and is usually
        negative. The parts add up to ``total`` in every draw. The columns are those of `summary`.

        Returns:
            A row for each `source` of overstatement, and one for the total.
        """
        return self._by_row(self._differences.overstatement, "source")

    @counting_steps("finding quantiles")
    def quantiles(self, probabilities: Numbers = 0.5) -> pd.DataFrame:
        """Find median survival, or other quantiles, in each scenario.

        Args:
            probabilities: The shares of people who have had the event. 0.25 is the first quartile.

        Returns:
            A row for each `scenario` and `probability`, with the `time` on the model's clock by
            which that share have had the event. `gain` is its rise over the baseline, as in
            `summary`. A time that never comes is infinite. One that is not reached by the horizon
            is NaN, or infinite if it is an upper limit.
        """
        chances, at = checked_probabilities(probabilities), self._at_times
        again = None if at is None else lambda times: at(times)._projection
        return scenario_quantiles(
            self._projection,
            again,
            self._source,
            self.horizon,
            self._scenarios,
            chances,
            self.level,
        )

    def draws(self) -> pd.DataFrame:
        """Give the totals in each draw of the parameters, for use in an economic model.

        Returns:
            A row for each `draw` and `scenario`, with the columns of `summary`.
        """
        size = self._source.size
        frames = [
            pd.DataFrame(
                {"draw": np.arange(-1, size - 1).clip(0), "scenario": scenario}
                | {k: np.broadcast_to(x, size) for k, x in own.items()}
            ).iloc[min(size - 1, 1) :]
            for scenario, own in self._differences.totals().items()
        ]
        return pd.concat(frames, ignore_index=True)

    @counting_steps("projecting each draw")
    def cycles(
        self, length: float = 1, *, per: str | None = None, wide: bool = False
    ) -> pd.DataFrame:
        """Give each arm's survival at the end of each cycle, in each draw, for a spreadsheet.

        Cycle 0 is the start, and the last ends at the horizon. The draws are those of `draws`, and
        each is projected in full. The traditional and simple scenarios are left out.

        Args:
            length: The length of a cycle, on the clock or in the unit `per`.
            per: A unit of time, such as "month". By default it is the clock's.
            wide: Give a row for each draw and arm, with columns ``cycle_0``, ``cycle_1`` and so on.

        Returns:
            A row for each `draw`, `scenario` and `cycle`, with its `time` and `survival`, unless
            `wide` is set.
        """
        if self._at_times is None:
            raise InputError("Only a forecast from assess or contrast can be cut into cycles.")
        size = self._source.size
        ends = cycle_ends(
            self.from_age, self.horizon, length, per, self.time_unit, max(size - 1, 1)
        )
        curves = self._at_times(ends, each_draw=True)._projection.curves
        survival = {x: curves[x]["survival"] for x in self._scenarios if x not in ORDER[2:]}
        return cycle_table(self.from_age, ends, survival, size, wide)

    @property
    def tables(self) -> tuple[str, ...]:
        """The names that `table` accepts."""
        models = ["models"] if self._projection.models else []
        return tuple(dict.fromkeys([*self._projection.deferred, *self._projection.tables, *models]))

    def _table(self, name: str) -> Table:
        tables, deferred = self._projection.tables, self._projection.deferred
        if name not in tables and name in deferred:
            tables[name] = deferred[name]()
        return tables.get(name, {})

    def table(self, name: str) -> pd.DataFrame:
        """Give results over time that are split further, by cause, state or risk factor.

        Args:
            name: One of `tables`. ``"risk_mix"`` is who the survivors are, and ``"causes"`` what
                people die of. `RiskDynamics` has ``"risk_factors"``, ``"covariances"`` and
                ``"life_table"``, a `JointFrailty` has ``"events"``, and an average ``"models"``.

        Returns:
            A row for each `time`, `scenario` and part, such as a cause. ``"models"`` instead has a
            row for each candidate `model`, with its `weight`, its `gain` and interval, the
            baseline's `life_years`, and the cause of any `failure`.
        """
        if name not in self.tables:
            raise unknown("table", name, self.tables)
        if name == "models" and self._projection.models:
            return self._projection.models(self.level)
        if not self._table(name):
            raise InputError(f"The candidates have no part of {name!r} in common. {ONE_MODEL}")
        return self._tidy(
            self._table(name), ["scenario", self._projection.labels.get(name, "label")]
        )

    def bias(self) -> pd.DataFrame:
        """Show why the traditional assessment errs, at each time.

        `bias` is the standardized hazard less the traditional one, and `relative_bias` its share
        of the standardized hazard. `individual_hazard_ratio` is the hazard-weighted mean of the
        ratios that people experience, and `population_hazard_ratio` what a trial would observe.
        For mixtures, `covariance` is that between the groups' treated hazards and their gains in
        share; it equals the bias unless people also differ within groups.

        Returns:
            A row for each `time`, with those columns.
        """
        columns = self._differences.bias(lambda: self._table("risk_mix"))
        return self._tidy({(): columns}, [])

    def events(
        self, n: int, *, repeated: bool | Literal["gap"] | None = None, seed: int | None = 0
    ) -> pd.DataFrame:
        """Predict how many events there will be among `n` independent people.

        The intervals cover chance as well as the parameters. `averted` compares the same people
        with and without the intervention, taking it that nobody is harmed if others are helped.

        Args:
            n: How many people there are at the start.
            repeated: Count all of each person's events, and not only the first. The interval of
                `averted` then covers the parameters alone. It is the default for a `JointFrailty`,
                where False counts deaths. "gap" is for a `Frailty` fitted to the waits between
                events, whose clock restarts at each.
            seed: The seed of the random numbers. The default makes the result repeat exactly.

        Returns:
            A row for each `time` and `scenario`, with the `events` by then and those `averted`,
            each with `_lower` and `_upper`.
        """
        n, rng, curves = (
            whole("n", n, 1, 1e15),
            np.random.default_rng(seed),
            self._projection.curves,
        )
        size, tail = self._source.size, (1 - self.level) / 2
        rows = np.arange(max(PREDICTIVE_DRAWS, size - 1)) % max(size - 1, 1) + (size > 1)
        if repeated not in (None, False, True, "gap"):
            raise InputError(f'repeated must be True, False or "gap", not {repeated!r}.')
        if repeated or (repeated is None and self._counts_events):
            each, times = self._each_persons_events(repeated == "gap"), self._projection.times
            return counted_events(each, self._source, times, n, rows, self.level, seed)
        frames = []
        for name in self._scenarios:
            survival = np.broadcast_to(
                curves[name]["survival"], (size, len(self._projection.times))
            )
            chances = {
                "events": 1 - survival,
                "averted": survival - self._differences.reference(name, "survival", curves),
            }
            frame: dict[str, Any] = {"time": self._projection.times, "scenario": name}
            for column, chance in chances.items():
                counts = np.sign(chance[rows]) * rng.binomial(n, np.abs(chance[rows]).clip(0, 1))
                lower, upper = quantiles(counts, [tail, 1 - tail])
                centre = n * self._summarise(column, chance)[column]
                frame |= {
                    column: centre,
                    f"{column}_lower": np.floor(lower),
                    f"{column}_upper": np.ceil(upper),
                }
            frames.append(pd.DataFrame(frame))
        return pd.concat(frames, ignore_index=True)

    def _each_persons_events(self, gap: bool) -> Table:
        if self._counts_events:
            if gap:
                raise InputError("A JointFrailty has its own clock=, so leave out repeated=.")
            return self._table("events")
        if self._all_events is None:
            raise InputError(
                "Repeated events are counted from assess() of a Frailty, Mixture or JointFrailty, "
                "with no background added at the forecast and no waning of the population's hazard."
            )
        return self._all_events(gap)

    def _quality_units(self, unit: str | None) -> dict[str, str | None]:
        """The unit in which each measure of quality is totalled: its own period, or the clock's."""
        measures = [x for x in self._outcomes if isinstance(x, Quality)]
        return {x.name: f"{x.per}s" if x.per else unit for x in measures}

    def _labelled(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table to print. Its headings change only if the clock is known not to be in years."""
        if self.time_unit is None:
            return table
        quality = self._quality_units(self.time_unit).get("qalys", self.time_unit)
        return display.with_units(table, self.time_unit, quality)

    def _printout(self) -> Printout:
        span = "whole life" if self.horizon == np.inf else f"up to {self.horizon:g}"
        unit = f", in {self.time_unit}" if self.time_unit else ""
        start = f" from {self.from_age:g}" if self.from_age else ""
        spread = f", with {100 * self.level:g}% intervals" if self._source.size > 1 else ""
        summary = self.summary()
        treated = getattr(self.intervention, "parts", None) != () and len(summary) > 1
        of_simple = [note for note in self.notes if "simple assessment" in note]
        warned = " ".join(self.warnings)
        before = [
            f"Forecast: {self.intervention!r}" if treated else "Forecast with no intervention",
            headline(summary, treated, self.time_unit, self.level),
            *(f"Warning: {warning}" for warning in self.warnings),
            *(note for note in self.notes if note not in of_simple and note[:-1] not in warned),
            f"Mean time lived{start} ({span}){unit}{spread}",
        ]
        if not treated:
            own = summary.iloc[:1].filter(regex="^(?!gain|overstatement)")
            return Printout(before, self._labelled(own), [])
        table = self._labelled(summary.drop(index="simple", errors="ignore"))
        return Printout(before, table, [*simple_remark(summary, self.time_unit), *of_simple])

    def __repr__(self) -> str:
        return self._printout().text()

    def _repr_html_(self) -> str:
        return self._printout().html()
