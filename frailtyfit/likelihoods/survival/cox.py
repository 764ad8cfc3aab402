"""The likelihood with an unspecified baseline, profiled over its jumps."""

from collections.abc import Mapping
from typing import cast

import numpy as np
from scipy import sparse

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import DataWarning, ForecastWarning, InputError, listing
from frailtyfit.core.newton import Evaluation
from frailtyfit.data.cohort import Cohort
from frailtyfit.data.ties import ROUNDING
from frailtyfit.hazards.base import NO_FRAILTY, Law
from frailtyfit.hazards.flexible import Breslow, Cox
from frailtyfit.hazards.laws import Gamma
from frailtyfit.hazards.members import MemberLaw
from frailtyfit.likelihoods.base import EDGE
from frailtyfit.likelihoods.survival.cox_jumps import Jumps
from frailtyfit.likelihoods.survival.cox_profile import CoxProfile
from frailtyfit.likelihoods.survival.cox_ratios import cox_effects
from frailtyfit.likelihoods.survival.cox_risk_sets import RiskSets
from frailtyfit.likelihoods.survival.model_frame import THETA, CohortLikelihood, unshared
from frailtyfit.likelihoods.survival.starts import screened_starts, spare_starts
from frailtyfit.populations.structure import Structure, tagged
from frailtyfit.populations.survival import SurvivalModel, map_baselines

BANDS = 16  # draws of the baseline vary freely over about three times this many bands of time
THIN_BANDS = 100  # and life-years are integrated over about one and a half times this many
NEARLY_LINEAR = 0.05  # the baseline follows linearly a coordinate whose draws have a smaller SD
MAX_RELATED_BANDS = 3000  # the covariance of more than this takes minutes to factorise
RATES, ERRORS = "(band rates)", "(band errors)"  # keys of `values` that no parameter can have


def _check(model: SurvivalModel, cohort: Cohort, version: int) -> None:
    structure = Structure(model)
    if len(structure.groups) > 1:
        problem = "in a mixture (for hidden groups, use Frailty(Cox(), Discrete(2)))"
    elif isinstance(law := structure.groups[0].law, MemberLaw):
        problem = f"with {type(law).__name__} frailty"
    elif not all(isinstance(term.baseline, Cox) for term in structure.terms):
        problem = "beside a parametric cause or a background hazard"
    elif cohort.kind == "exposures" or (cohort.event & (cohort.lower < cohort.upper)).any():
        problem = "without exact event times"
    elif structure.free_names() and unshared(cohort, version) and not model.formula:
        problem = "together with a frailty that no cluster or covariate reveals"
    else:
        return
    raise InputError(f"A Cox baseline cannot be estimated {problem}. Use Piecewise() or Spline().")


def takes_efron(law: Law) -> bool:
    """Whether Efron's rule has an accepted form under this law."""
    return law is NO_FRAILTY or isinstance(law, Gamma)


def _tie_rule(structure: Structure) -> str:
    rule, *others = {cast(Cox, term.baseline).ties for term in structure.terms}
    law = structure.groups[0].law
    if others:
        raise InputError(
            "The causes have different rules for ties. Give them all Efron's, or none of them."
        )
    if rule == "efron" and not takes_efron(law):
        raise InputError(
            f"Efron's rule for ties takes no frailty or Gamma() frailty, not {type(law).__name__}. "
            'Use one of those, or Cox(ties="breslow"), which takes every law.'
        )
    return rule


def _graded_positions(count: int, even: int, graded: int) -> Array:
    """Positions among `count` times: `even`ly spread, and `graded` towards either end."""
    near = np.geomspace(1, count / 2, graded)
    ranks = np.concatenate([near, np.linspace(1, count, even), count + 1 - near])
    return ranks.round().astype(int) - 1


class CoxLikelihood(CohortLikelihood):
    """The profile likelihood, on the scale of Cox's partial likelihood."""

    symbolic = False
    kind = "partial"

    def __init__(self, model: SurvivalModel, cohort: Cohort, version: int) -> None:
        _check(model, cohort, version)
        super().__init__(model, cohort, version)
        self.ties = _tie_rule(self.structure)
        self.sets = RiskSets(self, self.ties == "efron")
        self.effects = cox_effects(self, self.sets)
        deaths = self.sets.deaths
        self.constant = deaths.sum() - deaths @ np.log(deaths * self.scale)
        self.last_time = float(self.data.lower.max())

    def cautions(self, theta: Array) -> list[Warning]:
        deaths = self.sets.tied
        tied = deaths[(deaths >= 10) & (deaths > deaths.sum() / 20)].sum() / deaths.sum()
        if tied <= 0.5 or self.ties == "efron":
            return super().cautions(theta)
        law = "" if takes_efron(self.structure.groups[0].law) else " with Gamma() frailty"
        message = (
            f"{tied:.0%} of the events fall on a few times. Breslow's rule then shrinks "
            "coefficients and overstates survival. Efron's rule does so far less: use "
            f'Cox(ties="efron"){law}. If the times are grouped, use Cohort.from_intervals with '
            "Piecewise()."
        )
        return [*super().cautions(theta), DataWarning(message)]

    def starts(self) -> list[Array]:
        return screened_starts(self, [self])

    def spare_starts(self) -> list[Array]:
        return spare_starts(self)

    def unsampleable(self) -> str | None:
        return "A Cox baseline has no prior to sample. Use Piecewise() or Spline(), or fit()."

    @property
    def adjusts_ties(self) -> bool:
        """Whether this differs from Breslow's likelihood, as Efron's does only if events tie."""
        return len(self.sets.tie) > len(self.sets.tied)

    def profile(self, theta: Array) -> CoxProfile:
        return CoxProfile(Jumps(self, self.sets, theta), self.effects, len(theta))

    def spared(self, theta: Array) -> Array | None:
        """For each of the cohort's rows, the share of its last jump that Efron's rule spares it."""
        sets = self.sets
        if not self.adjusts_ties:
            return None
        with np.errstate(all="ignore"):
            by_tie = sets.spared(Jumps(self, sets, theta).jumps)
        shares = np.zeros(len(sets.index))
        shares[sets.index[sets.died]] = by_tie[sets.own_tie]
        return shares

    def evaluate(self, theta: Array, order: int = 2) -> Evaluation:
        with np.errstate(all="ignore"):
            value, gradient, hessian = self.profile(theta).evaluation(order)
        return Evaluation(value + self.constant, gradient, hessian)

    def _per_person(self, scores: Array) -> Array:
        return (
            scores if self.repeats is None else scores / np.maximum(self.repeats, 1e-300)[:, None]
        )

    def scores(self, theta: Array) -> Array:
        with np.errstate(all="ignore"):
            return self._per_person(self.profile(theta).scores())

    def _band_ends(self) -> Array:
        """Positions among the event times: evenly spread, and close together at either end."""
        count, bands = len(self.sets.times), max(int(BANDS / np.sqrt(np.prod(self.sets.copies))), 3)
        if count <= 3 * bands:
            return np.arange(count)
        return np.union1d(_graded_positions(count, bands, bands), self._edges)

    @property
    def _edges(self) -> Array:
        """Positions among the event times that no band may span: first entries, and steps."""
        steps = [x.step for x in self.structure.courses.values() if x.step is not None]
        last = np.searchsorted(self.sets.times, steps, "right") - 1
        return np.union1d(self.sets.openings, last[last >= 0])

    def _rates(self, ends: Array, places: Array, masses: Array) -> Array:
        """Draws x copies x bands of hazard at mean covariates, from masses in some `places`."""
        causes, strata = self.sets.copies
        rates: Array = np.zeros((len(masses), causes * strata * len(ends)))
        rates[:, places] = masses
        rates = rates.reshape(len(masses), causes, strata, len(ends))
        return rates / np.diff(self.sets.times[ends], prepend=0)

    def values(self, theta: Array, rng: np.random.Generator | None = None) -> dict[str, Array]:
        """The parameters, and each draw's baseline, which moves with them and has its own error."""
        if rng is None:
            return super().values(theta)
        with np.errstate(all="ignore"):
            ends, copy, position = self._band_ends(), self.sets.copy, self.sets.position
            places, band = np.unique(
                copy * len(ends) + np.searchsorted(ends, position), return_inverse=True
            )
            profile = self.profile(theta[0])
            best = profile.best
            masses = np.bincount(band, best.jumps)
            averaging = sparse.csr_array((best.jumps / masses[band], (np.arange(len(band)), band)))
            shifts = self._shifts(theta, profile, averaging, band)
            errors = self._errors(len(theta), best, averaging, rng)
        rates = self._rates(ends, places, masses * np.exp(shifts + errors))
        return super().values(theta) | {RATES: rates, ERRORS: errors}

    def features(self, values: Mapping[str, Array]) -> Array:
        # Results depend on sums of the bands' rates, so are nearer linear in them than in logs.
        own = np.exp(values[ERRORS]) if ERRORS in values else values[RATES]
        return np.hstack([super().features(values), own.reshape(len(own), -1)])

    def _shifts(
        self, theta: Array, profile: CoxProfile, averaging: sparse.csr_array, band: Array
    ) -> Array:
        """Each band's log mass at the best baseline for each draw, less that at the estimate."""
        best, response = profile.best, profile.response
        linear = (theta.std(axis=0) < NEARLY_LINEAR) & (np.abs(theta[0]) != EDGE)
        linear[list(self.map.slopes.values())] = True
        shifts = (theta - theta[0])[:, linear] @ (averaging.T @ response[:, linear]).T
        for i in np.flatnonzero(~linear).tolist():
            # A frailty parameter may range down to its edge, so its effect is traced, not linear.
            nodes = np.unique(
                [theta[0, i], *np.quantile(theta[:, i], [0, 0.03, 0.2, 0.8, 0.97, 1])]
            )
            points = np.where(np.arange(theta.shape[1]) == i, nodes[:, None], theta[0])
            moves = (nodes - theta[0, i]).clip(-1, 1)[:, None] * response[:, i]
            guesses = zip(points, best.jumps * np.exp(moves), strict=True)
            masses = np.array(
                [np.bincount(band, Jumps(self, self.sets, *x, 0.01).jumps) for x in guesses]
            )
            found = np.isfinite(masses).all(axis=1)
            traced = np.log(masses[found] / np.bincount(band, best.jumps))
            scale = np.logaddexp(0, theta[:, i]), np.logaddexp(0, nodes[found])
            shifts += np.transpose([np.interp(*scale, column) for column in traced.T])
        return shifts

    def _errors(
        self, size: int, best: Jumps, averaging: sparse.csr_array, rng: np.random.Generator
    ) -> Array:
        """Sampling errors of the bands' log masses, which leave each mass's mean unchanged."""
        count = averaging.shape[1]
        if not (self.structure.latent or self.robust):  # the jumps are independent Poisson rates
            variances = (averaging**2).T @ (1 / self.sets.deaths)
            errors = rng.standard_normal((size, count)) * np.sqrt(variances)
        elif count > MAX_RELATED_BANDS:
            raise InputError(
                f"Intervals for {len(self.structure.strata):,} related Cox baselines would take "
                "too long. Pass draws=0 for estimates alone, or fit fewer strata."
            )
        else:
            influence = best.solve(averaging.toarray(), 1e-4)
            covariance = averaging.T @ influence
            if self.robust:
                covariance = self._outer(self._per_person(best.scores(influence)))
            variances, (spreads, axes) = np.diag(covariance), np.linalg.eigh(covariance)
            # The symmetric root is unique, so rounding error cannot flip or reorder the draws.
            errors = rng.standard_normal((size, count)) @ (axes * np.sqrt(spreads.clip(0))) @ axes.T
        return (errors - variances / 2) * (np.arange(size) > 0)[:, None]

    def projected(
        self, values: Mapping[str, Array], exact: bool
    ) -> tuple[Structure, dict[str, Array]]:
        theta, ends = values[THETA], self._band_ends()
        if exact or RATES not in values:
            sets, ends = self.sets, np.arange(len(self.sets.times))
            with np.errstate(all="ignore"):
                jumps = np.array([sets.by_tie(Jumps(self, sets, point).jumps) for point in theta])
            rates = self._rates(ends, np.unique(sets.copy * len(ends) + sets.position), jumps)
        else:
            rates = values[RATES]
        structure = self._with_baseline(
            Breslow(self.sets.times[ends], rates.reshape(-1, len(ends)))
        )
        rows = np.arange(rates[..., 0].size, dtype=float).reshape(rates.shape[:3])
        result = {name: x for name, x in values.items() if name not in (THETA, RATES, ERRORS)}
        for c, term in enumerate(structure.terms):
            for s, tags in enumerate(structure.copies(term)):
                result[tagged("row", tags)] = rows[:, c, s]
        return structure, result

    def _with_baseline(self, baseline: Breslow) -> Structure:
        names = {key: design.names for key, design in self.designs.items()}
        return Structure(
            map_baselines(self.model, lambda _: baseline), self.structure.strata, names
        )

    def smoothed(self, structure: Structure) -> Structure:
        """The hazard between two neighbouring events is mostly noise, so average over many."""
        rough, ends = cast(Breslow, structure.terms[0].baseline), self._band_ends()
        count = int(np.clip(np.sqrt(len(self.sets.keys) / np.prod(self.sets.copies)) / 2, 1, 12))
        wanted = np.arange(1, count + 1) * ends[-1] / count
        chosen = ends[np.abs(ends[:, None] - wanted).argmin(axis=0)]
        shown = rough._averaged(self.sets.times[np.union1d(chosen, self._edges)])
        return self._with_baseline(Breslow(rough.times, rough.rates, shown))

    def thinned(self, structure: Structure, kept: Array) -> Structure:
        """A baseline with far fewer steps, which is the same at the times `kept`.

        Its cumulative hazard also has the same integral over each band of time, so that life-years
        agree to about six digits.
        """
        if structure.courses:  # each jump then has a hazard ratio of its own
            return structure
        fine = cast(Breslow, structure.terms[0].baseline)
        count = len(fine.times)
        positions = _graded_positions(count, THIN_BANDS, THIN_BANDS // 4)
        ends = fine.times[np.union1d(positions, self.sets.openings)]
        ends = np.union1d(ends, kept[(kept > 0) & (kept < fine.times[-1])])
        if 2 * len(ends) >= count:
            return structure
        times = np.union1d(np.append(0, fine.times), ends)
        running = np.array([np.interp(times, [0, *fine.times], [0, *x]) for x in fine._running])
        places = np.searchsorted(times, np.append(0, ends))
        trapezia = (running[:, 1:] + running[:, :-1]) / 2 * np.diff(times)
        areas = np.add.reduceat(trapezia, places[:-1], axis=1)
        before, after, widths = (
            running[:, places[:-1]],
            running[:, places[1:]],
            np.diff(times[places]),
        )
        # The height half way through each band at which two straight lines enclose the same area.
        middle = np.clip(2 * areas / widths - (before + after) / 2, before, after)
        rates = np.dstack([middle - before, after - middle]) / (widths[:, None] / 2)
        knots = np.column_stack([ends - widths / 2, ends]).ravel()
        return self._with_baseline(Breslow(knots, rates.reshape(len(rates), -1)))

    def beyond_follow_up(self, strata: Array, time: float) -> list[Warning]:
        if time > self.last_time * (1 + ROUNDING):
            raise InputError(
                f"A Cox baseline says nothing after the last follow-up, at {self.last_time:g}. "
                "Give a horizon and times no later than that, or fit a baseline that "
                "extrapolates, such as Spline()."
            )
        cohort = self.data
        if cohort.strata is None:
            return []
        last = np.zeros(len(cohort.strata_labels))
        np.maximum.at(last, cohort.strata, cohort.lower)
        ended = [s for s in np.unique(strata) if last[s] < time]
        message = (
            f"Follow-up of stratum {listing(cohort.strata_labels[s] for s in ended)} ends as early "
            f"as {last[ended].min(initial=time):g}. A Cox baseline has no hazard after that, so "
            "later survival is too high. Stop earlier, or fit a baseline that extrapolates."
        )
        return [ForecastWarning(message)] if ended else []
