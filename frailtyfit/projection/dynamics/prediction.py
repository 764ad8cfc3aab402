"""Each person's survival and future risk factors, given their own visits."""

import functools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError, listing, number, unknown, warn
from frailtyfit.core.progress import counting_steps
from frailtyfit.data.panel import Panel
from frailtyfit.inference.draws import Draws
from frailtyfit.likelihoods.dynamics.filtering import Filter
from frailtyfit.likelihoods.dynamics.parameter_arrays import Layout, Parts, gompertz_average
from frailtyfit.likelihoods.dynamics.records import Spans
from frailtyfit.likelihoods.dynamics.recursion import Kind
from frailtyfit.likelihoods.dynamics.steps import FilterSteps
from frailtyfit.likelihoods.dynamics.stratum import Stratum
from frailtyfit.likelihoods.dynamics.threads import each_run
from frailtyfit.populations.dynamics import RiskDynamics, gaussian
from frailtyfit.populations.dynamics.system import System, system_of
from frailtyfit.projection.dynamics.controls import TIME_TOLERANCE
from frailtyfit.projection.dynamics.histories import Outlook, flat_parameters, past
from frailtyfit.projection.dynamics.starting import SystemDraws, observed_ages, starting
from frailtyfit.projection.dynamics.unfamiliar import unfamiliar
from frailtyfit.projection.reach import unobserved

CELLS = 20_000_000  # draws x people x times x curves that are held at once
MOST_PEOPLE = 2_000  # in one run of the filter
MOST_PIECES = 2_000  # that the range of ages is cut into, in continuous time


class _OwnFilter:
    """The filter for people of one stratum, in standardised factors and centred ages.

    A fit takes people as those first seen at their age. A model with no panel takes them as
    survivors of those whom it describes at its starting age.
    """

    def __init__(self, system: System, model: RiskDynamics, fitted: Stratum | None) -> None:
        count, self.fitted, self.step = len(system.factors), fitted, system.step
        latent = bool(model.measurement_error), bool(model.personal_levels)
        self.layout = Layout(count, tuple(system.owner.tolist()), system.step is not None, *latent)
        if fitted is None:
            varying = np.diag(system.covariance[0] + system.noise[0])[:count]
            self.mean, self.age = system.mean[0, :count], system.start
            self.spread = np.sqrt(np.where(varying > 0, varying, 1.0))
        else:
            scales = fitted.scales
            self.mean, self.spread, self.age = scales.mean, scales.spread, scales.age
        self.system = system = system.standardised(self.mean, self.spread)
        trend = system.level_trend
        if fitted is None:
            self.first = system.covariance[0, :count, :count] + system.error[0]
            line = [system.mean[:, -count:], 0 * trend]
        else:
            self.first, line = fitted.entry.covariance, [trend * (self.age - system.origin), trend]
        self.flats = flat_parameters(system, self.layout, self.age, np.stack(line, axis=-1))

    def _past(self, panel: Panel, begin: Array) -> FilterSteps:
        used = panel._age <= begin[panel._person] + TIME_TOLERANCE
        columns = [panel.factors.index(factor) for factor in self.system.factors]
        person, ages = panel._person[used], panel._age[used] - self.age
        values = (panel._values[used][:, columns] - self.mean) / self.spread
        if self.fitted is None:  # those seen later were alive, unmeasured, at the starting age
            late = np.flatnonzero((np.diff(person, prepend=-1) != 0) & (ages > TIME_TOLERANCE))
            person, ages = np.insert(person, late, person[late]), np.insert(ages, late, 0.0)
            values = np.insert(values, late, np.nan, axis=0)
        # An exit before every visit gives the span after the last one no length.
        spans = Spans.of(person, ages, values, np.full(panel.n, -np.inf), np.full(panel.n, -1))
        expected = np.zeros_like(spans.before)
        if self.fitted is not None:
            expected = self.fitted.entry.expected(spans.start + self.age)
        steps = past(spans, expected, self.step, self.layout.latent)
        early = (steps.kind == Kind.OPENING) & (steps.start < -TIME_TOLERANCE)
        if self.fitted is None and early.any():
            raise InputError(
                f"The model describes people from age {self.age:g}, but id "
                f"{listing(panel._ids[steps.person[early]], 5)} was first seen earlier, and the "
                "visits leave part of their state unknown. Leave out the earlier visits, or "
                "predict from a fit."
            )
        return steps

    def curves(self, panel: Panel, begin: Array, ages: Array) -> Array:
        """Rows x people x ages x the cumulative hazard, causes' hazards, means and variances."""
        marks = np.column_stack([begin, np.maximum(ages, begin[:, None])]) - self.age
        outlook = Outlook.of(self._past(panel, begin), marks, self.step)
        shortest = max(marks.max() - outlook.steps.start.min(), 1e-6) / MOST_PIECES
        spans = Filter(outlook.steps, self.layout, self.first, True, shortest)
        run = functools.partial(self._one_row, spans, outlook)
        found = np.array(each_run(run, self.flats, len(outlook.steps)))
        if not np.isfinite(found[0]).all():
            raise InputError(
                f"The factors or the hazards grow without limit by age {ages.max():g}, or a "
                "measurement is impossible under the model. Ask for nearer times."
            )
        return found

    def _one_row(self, spans: Filter, outlook: Outlook, flat: Array) -> Array:
        parts, count, causes = Parts(self.layout, flat), self.layout.factors, self.system.causes
        marks, start = outlook.marks[:, 1:], outlook.start[:, 1:].ravel()
        with np.errstate(all="ignore"):
            try:
                values, mean, covariance = spans.course(parts, marks.ravel())
            except np.linalg.LinAlgError:
                return np.full((*marks.shape, 1 + len(causes) + 2 * count), np.nan)
            mean, covariance = mean[:, :count], covariance[:, :count, :count]
            between = np.add.reduceat(np.append(values, 0), outlook.marks.ravel() + 1)
            cumulative = np.cumsum(np.maximum(-between.reshape(len(marks), -1)[:, :-1], 0), axis=1)
            weights = gompertz_average(parts.slope, start, np.array([outlook.length]))[0]
            squares = gaussian.moments(mean, covariance).reshape(len(mean), -1)
            hazards = self.system.by_cause(weights * (squares @ parts.terms[:, :-1].T) / 2)
            variance = np.maximum(np.diagonal(covariance, axis1=1, axis2=2), 0) * self.spread**2
        columns = [cumulative.ravel(), hazards, self.mean + self.spread * mean, variance]
        return np.column_stack(columns).reshape(*marks.shape, -1)


def _columns(
    draws: Draws, system: System, found: Array, early: Array, level: float
) -> dict[str, Array]:
    """Each column as people x ages. An `early` age is before that person's prediction begins."""
    edges = np.cumsum([1, len(system.causes), len(system.factors)])
    cumulative, hazards, means, variances = np.split(found, edges, axis=-1)
    cumulative, hazards = (np.where(early[..., None], 0.0, x) for x in (cumulative, hazards))
    columns = draws.summarise("survival", np.exp(-cumulative[..., 0]), level)
    columns |= draws.summarise("hazard", hazards.sum(axis=-1), level)
    columns |= draws.summarise("cumulative_hazard", cumulative[..., 0], level)
    for k, cause in enumerate(system.causes if len(system.causes) > 1 else ()):
        columns |= draws.summarise(f"hazard[{cause}]", hazards[..., k], level)
    centre, variance = means[0], variances[0]
    if draws.size > 1:
        centre = np.nanmean(means[1:], axis=0) if draws.posterior else centre
        variance = np.nanmean(variances[1:] + (means[1:] - centre) ** 2, axis=0)
    centre = np.where(early[..., None], np.nan, centre)
    reach = special.ndtri((1 + level) / 2) * np.sqrt(variance)
    for j, factor in enumerate(system.factors):
        for suffix, side in (("", 0), ("_lower", -1), ("_upper", 1)):
            columns[f"factor[{factor}]{suffix}"] = centre[..., j] + side * reach[..., j]
    return columns


def _strata(draws: Draws, panel: Panel) -> Iterator[tuple[Array, _OwnFilter]]:
    """The people of each stratum, with its predictor."""
    model = draws.model
    if draws.likelihood is None or isinstance(draws, SystemDraws):
        yield np.arange(panel.n), _OwnFilter(starting(draws).single("predict"), model, None)
        return
    strata: list[Stratum] = draws.likelihood.strata  # type: ignore[attr-defined]
    fitted = {x.name.removeprefix(f"{model.by}="): x for x in strata}
    codes, labels = (np.zeros(panel.n), [""]) if model.by is None else panel._strata(model.by)
    for code, label in enumerate(labels):
        stratum = fitted.get(label)
        if stratum is None:
            raise unknown("stratum", label, fitted)
        system = system_of(model, draws.values, draws.size, stratum.name)
        yield np.flatnonzero(codes == code), _OwnFilter(system, model, stratum)


def _checked_panel(draws: Draws, table: Any) -> Panel:
    panel = getattr(draws.likelihood, "data", None) if table is None else table
    if not isinstance(panel, Panel):
        raise InputError(
            "RiskDynamics predicts from each person's visits, so give a Panel. For people with no "
            "outcome yet, build it with exit=None and event=None. For one profile of the factors, "
            "use assess(source, target=...)."
        )
    for factor in draws.model.factors:
        if factor not in panel.factors:
            error = unknown("factor of the panel called", factor, panel.factors)
            raise InputError(
                f"{error} If it was never measured, add an empty column, and name it in factors=."
            )
    return panel


def _beginnings(panel: Panel, from_age: float | str | None) -> Array:
    """The age to which each person is known to have lived."""
    first = panel._first()
    if from_age is None:
        return panel._age[np.append(first[1:], len(panel._age)) - 1]
    if isinstance(from_age, str):
        begin = panel._single(from_age)
    else:
        begin = np.full(panel.n, number("from_age", from_age, 0))
    if (unseen := begin < panel._age[first] - TIME_TOLERANCE).any():
        raise InputError(
            f"from_age comes before the first visit of id {listing(panel._ids[unseen], 5)}. It is "
            "an age, on the panel's clock. Leave those people out, or give a column of ages."
        )
    return begin


@counting_steps("predicting")
def predict_people(
    draws: Draws, table: Any, times: Array, given: Mapping[str, Any], ahead: bool, level: float
) -> pd.DataFrame:
    """A row for each person and time. See `predict`, whose other arguments are in `given`."""
    if unused := [
        name for name, value in given.items() if value is not None and name != "from_age"
    ]:
        raise InputError(
            f"{listing(unused)} has no meaning for RiskDynamics, which predicts from each "
            "person's visits. Of those arguments it takes only from_age."
        )
    panel = _checked_panel(draws, table)
    begin = _beginnings(panel, given["from_age"])
    ages = times + begin[:, None] * bool(ahead)
    early = ages < begin[:, None] - TIME_TOLERANCE
    if early.all():
        raise InputError(
            f"The times are ages, and no prediction starts before age {begin.min():g}. To count "
            "them from each person's last visit, pass ahead=True."
        )
    columns: dict[str, Array] = {}
    for people, predictor in _strata(draws, panel):
        system, fitted = predictor.system, predictor.fitted
        if fitted is not None:
            seen, reach = {fitted.name: observed_ages(fitted.panel)}, ages[people].max()
            for caution in unobserved(seen, begin[people].min(), reach, draws.time_unit):
                warn(caution)
            measured = panel._people(people)
            by_name = dict(zip(panel.factors, measured._values.T, strict=True))
            owners = measured._ids[measured._person]
            for caution in unfamiliar(fitted.panel, system.factors, by_name, owners):
                warn(caution)
        each = draws.size * len(times) * (1 + len(system.causes) + 2 * len(system.factors))
        size = int(np.clip(CELLS // each, 1, MOST_PEOPLE))
        for some in np.split(people, range(size, len(people), size)):
            found = predictor.curves(panel._people(some), begin[some], ages[some])
            for name, values in _columns(draws, system, found, early[some], level).items():
                columns.setdefault(name, np.empty(ages.shape))[some] = values
    front = {
        "row": np.arange(panel.n).repeat(len(times)),
        "id": panel._labels().repeat(len(times)),
        "time": np.tile(times, panel.n),
        "from_age": begin.repeat(len(times)),
    }
    return pd.DataFrame(front | {name: values.ravel() for name, values in columns.items()})
