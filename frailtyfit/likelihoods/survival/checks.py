"""Whether a model makes sense for a cohort: what is refused, and what deserves a warning."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from frailtyfit.core.arrays import NUMPY, Array
from frailtyfit.core.errors import (
    DataWarning,
    ForecastWarning,
    IdentifiabilityWarning,
    InputError,
    listing,
)
from frailtyfit.data.ages import LAST_TABULATED
from frailtyfit.data.cohort import Cohort
from frailtyfit.data.columns import Columns
from frailtyfit.hazards.baselines import Kannisto
from frailtyfit.hazards.flexible import Cox, Piecewise
from frailtyfit.likelihoods.survival.starting_ages import misread_clock
from frailtyfit.populations.background import StartingAges
from frailtyfit.populations.population import People, Population
from frailtyfit.populations.structure import Structure, Term

FEW_CLUSTERS = 20  # below this, robust errors are noticeably too small
MANY_STRATA = 50
MAX_STRATUM_PARAMETERS = 600  # past this, the cubic cost of the dense Hessian takes over
HEAP, HEAP_SHARE = 5, 0.01  # events at the first time, and their share of all, that show rounding
FAR_FROM_ZERO = 5.0  # in standard deviations of a covariate
MOVED_PLATEAU = 1.05  # a typical plateau further than this factor from Kannisto's is another model


def refuse_outcome_as_covariate(cohort: Cohort, structure: Structure, used: Sequence[str]) -> None:
    """A covariate must be known when a row opens, which its outcome is not."""
    roles = (
        ["deaths"] if cohort.kind == "exposures" else ["time", "lower", "upper", "event", "cause"]
    )
    for role in roles:
        if cohort.columns.get(role) in used and not (
            role == "time" and _is_clock(cohort, structure)
        ):
            raise InputError(
                f"The model uses {cohort.columns[role]!r}, which is the outcome ({role}=), so its "
                "estimates would mean nothing. Use what was known at the start of each row. For an "
                "effect that changes with time, split follow-up into intervals with start= and "
                "id=, and use a column that says which period each is in."
            )


def _is_clock(cohort: Cohort, structure: Structure) -> bool:
    """Whether rows end at every event time, so that a Cox model reads their end as the time now."""
    if cohort.start is None or not isinstance(structure.terms[0].baseline, Cox):
        return False
    times = np.unique(cohort.lower[cohort.event])
    inside = np.searchsorted(times, cohort.lower) - np.searchsorted(times, cohort.start, "right")
    return not inside.any()


def refuse_unwieldy_strata(cohort: Cohort, structure: Structure) -> None:
    """Refuse at once a search over more baselines than it could finish, or than events support."""
    labels = np.array(cohort.strata_labels)
    if cohort.strata is None or len(labels) <= MANY_STRATA:
        return
    each = sum(p.value is None for term in structure.terms for p in term.baseline.parameters())
    events = cohort.deaths if cohort.deaths is not None else cohort.event * _counts(cohort)
    sparse = labels[np.bincount(cohort.strata, events) < each]
    if each * len(labels) > MAX_STRATUM_PARAMETERS:
        problem = f"that is past the limit of {MAX_STRATUM_PARAMETERS:,} in all"
    elif len(sparse) > 5:
        problem = f"strata {listing(sparse, 5)} have fewer events than that"
    else:
        return
    raise InputError(
        f"Column {cohort.columns['strata']!r} has {len(labels):,} strata, each with {each} "
        f"parameters of its own, and {problem}. Use a Cox() baseline, which takes any number of "
        "strata, pass the column as cluster= with a frailty law, or merge strata."
    )


def refuse_unclear_sharing(cohort: Cohort) -> None:
    """With a frailty law or hidden groups, it must be clear which rows share one."""
    if cohort.cluster is None:
        if cohort.start is not None and cohort.start.any():
            raise InputError(
                "start= marks intervals of a person who is already followed, so name the person "
                "with id= or cluster=. If people had to survive until then to be seen, use entry= "
                "instead."
            )
        return
    if cohort.counts is not None and not cohort._clustered:
        Columns(cohort._named_table).refuse(
            cohort.counts != 1,
            cohort.columns["counts"],
            f"repeats rows of someone named in {cohort.columns['id']!r}",
            "Each person has a frailty of their own, so give each their own rows and identifier.",
        )
    if cohort.weights is not None:
        of_cluster = np.zeros(cohort.cluster.max() + 1)
        of_cluster[cohort.cluster] = cohort.weights
        Columns(cohort._named_table).refuse(
            ~np.isclose(of_cluster[cohort.cluster], cohort.weights, rtol=1e-9, atol=0),
            cohort.columns["weights"],
            "differs within a cluster",
            "Members share their frailty, so give each cluster one weight.",
        )


def _counts(cohort: Cohort) -> Array:
    return np.ones(len(cohort)) if cohort.counts is None else cohort.counts


def unstated_truncation(cohort: Cohort, structure: Structure) -> Iterator[Warning]:
    """Late entry into a cluster of several people has two meanings, with different answers."""
    if cohort.truncation or cohort.cluster is None or cohort.entry is None or not structure.latent:
        return
    if cohort.entry.any() and (not cohort._personal or cohort._selecting.max() > 1):
        yield DataWarning(
            f"People enter their {cohort.columns['cluster']!r} late, and the fit assumes that all "
            'its members had to survive for it to be seen, as with twins: truncation="cluster". If '
            "each was recruited when alive, as in a hospital, that is badly wrong: pass "
            'truncation="person". State either to confirm the choice.'
        )


def rounded_times(cohort: Cohort, structure: Structure) -> Iterator[Warning]:
    """Rounding leaves no events before the first unit, and then a heap of them.

    A hazard that rises steeply from 0 and is then flattened by selection imitates that, so it
    passes for evidence of frailty where the baseline's shape is the only evidence.
    """
    shaped = any(
        p.value is None and not p.level for x in structure.terms for p in x.baseline.parameters()
    )
    if not (shaped and structure.latent and cohort.kind == "times" and cohort._one_lifetime):
        return
    times = np.where(cohort.event, cohort.lower, np.inf)
    first = times.min()
    heap = (
        _counts(cohort)[times == first].sum()
        if cohort.counts is not None
        else (times == first).sum()
    )
    if heap < max(HEAP, HEAP_SHARE * cohort.events):
        return
    within_first_unit = first < 1.5 * (times.min(where=times > first, initial=np.inf) - first)
    if within_first_unit and cohort._opens.min() == 0:
        yield IdentifiabilityWarning(
            f"Column {cohort.columns['time']!r} looks rounded: no event comes before {first:g}, "
            f"and {heap:,.10g} come exactly then. The fit can mistake that for frailty, which "
            "makes a gain too small and coefficients too large. Use finer times, or give each "
            "event as the interval that it fell in: Cohort.from_intervals(lower=, upper=)."
        )


def unreliable_robust_errors(
    cohort: Cohort, structure: Structure, used: Sequence[str]
) -> Iterator[Warning]:
    """Robust errors measure variation between clusters, which needs many that are alike."""
    name, count = cohort.columns["cluster"], len(cohort.cluster_labels)
    own_baseline = cohort.strata is not None and not isinstance(structure.terms[0].baseline, Cox)
    own_baseline = own_baseline and bool(np.all(cohort.strata == cohort.cluster))
    if count == 1:
        yield DataWarning(
            f"Column {name!r} has one cluster, so the standard errors cannot be cluster-robust, "
            "and treat the rows as independent."
        )
    elif name in used or own_baseline:
        yield IdentifiabilityWarning(
            f"The model also uses the clusters in {name!r}. Cluster-robust errors are far too "
            "small for a parameter that belongs to one cluster. For those, leave out cluster=."
        )
    elif count < FEW_CLUSTERS:
        yield IdentifiabilityWarning(
            f"The standard errors are cluster-robust, but with only {count} clusters in {name!r} "
            "they tend to be too small. Consider a frailty law, or the column as a covariate."
        )


def excessive_background(
    cohort: Cohort, structure: Structure, ages: StartingAges | None
) -> Iterator[Warning]:
    """A known background that alone expects more events than occurred leaves no excess to fit.

    Reading it on the wrong clock is the usual cause, and is questioned whatever it expects.
    """
    known = next((term for term in structure.terms if term.known), None)
    if known is None:
        return
    yield from map(DataWarning, misread_clock(structure.model, cohort, ages))
    population = Population(NUMPY, structure, {}, People(age=ages))
    end = np.where(np.isfinite(cohort.upper), (cohort.lower + cohort.upper) / 2, cohort.lower)
    with np.errstate(all="ignore"):
        if cohort.exposure is not None:
            expected = cohort.exposure @ np.exp(population.log_hazard(known, end + 1e-300))
        else:
            begin = cohort._opens
            before, after = (population.log_cumulative(known, t + 1e-300) for t in (begin, end))
            expected = _counts(cohort) @ (np.exp(after) - np.exp(before))
    if expected > cohort.events:
        unit = "" if cohort.time_unit else " If the clock is not in years, pass time_unit=."
        yield DataWarning(
            f"The background alone expects {expected:,.4g} events, and {cohort.events:,.10g} were "
            "observed, so there is no excess hazard to estimate and forecasts will overstate "
            f"mortality. Check that it is the table for these people, and their ages.{unit}"
        )


def arbitrary_origin(structure: Structure, names: Sequence[str], columns: Array) -> list[Warning]:
    """A baseline with no rate cannot absorb a shift in the covariates, so their 0 matters."""
    rateless = [
        term.baseline
        for term in structure.terms
        if term.frail
        and any(p.value is None for p in term.baseline.parameters())
        and not any(p.level for p in term.baseline.parameters())
    ]
    if not rateless:
        return []
    far = np.abs(columns.mean(axis=1)) > FAR_FROM_ZERO * columns.std(axis=1)
    message = (
        f"A {type(rateless[0]).__name__} baseline keeps its shape only at covariates of 0, which "
        f"for {listing(np.array(names)[far])} is far from the data, and the fit depends on where "
        "that is. Centre them on a typical value, as in 'I(age - 60)'."
    )
    return [DataWarning(message)] if far.any() else []


def moved_plateau(
    cohort: Cohort,
    structure: Structure,
    estimate: Mapping[str, Array],
    designs: Mapping[str, Array],
) -> list[Warning]:
    """Covariates multiply Kannisto's fixed plateau, so their 0 and reference levels matter."""
    far = np.array([1e3 * (cohort.lower.max() + 1)])

    def log_plateaus(columns: Mapping[str, Array]) -> Array:
        people = People.of_rows(structure, estimate, columns, cohort.strata)
        population = Population.of_draws(structure, estimate, people)
        return np.array(
            [np.mean(population.log_hazard(x, far)) for x in fitted_plateaus(structure)]
        )

    with np.errstate(all="ignore"):
        shifts = log_plateaus(designs) - log_plateaus({key: 0 * x for key, x in designs.items()})
        factor = np.exp(shifts[np.abs(shifts).argmax()])
    if not np.abs(shifts).max() > np.log(MOVED_PLATEAU):
        return []
    message = (
        "Covariates multiply Kannisto's plateau, which for a typical row is here "
        f"{factor:.3g} times the stated one. So the fit depends on each covariate's 0 and each "
        "category's reference level. Centre them, as in 'center(year)' or "
        "\"center(sex == 'male')\", or give each group the same plateau with strata=."
    )
    return [DataWarning(message)]


def fitted_plateaus(structure: Structure) -> list[Term]:
    """The terms whose Kannisto baseline is estimated, and multiplied by covariates."""
    return [
        term
        for term in structure.terms
        if term.frail and isinstance(term.baseline, Kannisto) and term.baseline._estimated()
    ]


def unstated_year(cohort: Cohort, structure: Structure) -> list[Warning]:
    """Kannisto's plateau is one per year, which a clock with no unit is taken to count."""
    assumed = any(
        isinstance(term.baseline, Kannisto) and term.baseline.plateau is None
        for term in structure.terms
    )
    if not assumed or cohort.time_unit is not None or cohort.lower.max() <= LAST_TABULATED:
        return []
    message = (
        "Kannisto's hazard levels off at one death per year, and a clock with no unit is read as "
        f"years, but times here reach {cohort.lower.max():,.0f}. Give the Cohort its time_unit=, "
        "or give Kannisto(plateau=...) per unit of the clock."
    )
    return [DataWarning(message)]


def unreached_pieces(
    cohort: Cohort, structure: Structure, strata: Array, time: float
) -> list[Warning]:
    """A piece of a hazard that begins after a stratum's follow-up has ended has no estimate."""
    cuts = [
        cut
        for term in structure.terms
        if isinstance(term.baseline, Piecewise) and term.baseline._estimated()
        for cut in term.baseline._breakpoints()
        if cut < time
    ]
    if not cuts:
        return []
    last = np.zeros(max(len(cohort.strata_labels), 1))
    ends = np.where(cohort.event | (cohort.kind == "exposures"), cohort.upper, cohort.lower)
    np.maximum.at(
        last, np.zeros(len(cohort), int) if cohort.strata is None else cohort.strata, ends
    )
    ended = [s for s in np.unique(strata).tolist() if last[s] <= max(cuts)]
    if not ended:
        return []
    first = min(cut for cut in cuts if cut >= last[ended].min())
    whom = (
        f" in stratum {listing(cohort.strata_labels[s] for s in ended)}" if structure.strata else ""
    )
    message = (
        f"Nobody{whom} was observed after {last[ended].min():g}, so the piecewise hazard from "
        f"{first:g} has no estimate and results past then mean nothing. Stop at {first:g}, use "
        "fewer pieces, or fit a baseline that extrapolates."
    )
    return [ForecastWarning(message)]
