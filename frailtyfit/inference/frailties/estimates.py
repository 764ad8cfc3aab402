"""What a model says of the hidden: each unit's frailty or group, and how alike a cluster is."""

from typing import Any

import numpy as np
import pandas as pd

from frailtyfit.core.arrays import NUMPY, Array
from frailtyfit.core.errors import InputError, warn
from frailtyfit.core.progress import with_progress
from frailtyfit.hazards.base import NO_FRAILTY, Law, Values
from frailtyfit.hazards.baselines import Exponential
from frailtyfit.hazards.laws import Gamma, PositiveStable
from frailtyfit.hazards.members import MemberLaw
from frailtyfit.inference.draws import DEFAULT_DRAWS, ONE_MODEL, Draws, draws_of
from frailtyfit.inference.estimate import Estimate, checked_level
from frailtyfit.inference.frailties.conditional import CELLS, runs
from frailtyfit.inference.frailties.histories import Hazards, Histories, Units, cohort_likelihood
from frailtyfit.inference.frailties.joint_records import joint_frailties
from frailtyfit.inference.frailties.members import MemberEvidence
from frailtyfit.likelihoods.survival.joint import JointLikelihood
from frailtyfit.likelihoods.survival.membership import Membership
from frailtyfit.populations.average import Average
from frailtyfit.populations.joint import JointFrailty
from frailtyfit.populations.population import Population
from frailtyfit.populations.structure import Structure
from frailtyfit.populations.survival import Frailty

# The fewest and most draws by default, and the draws x rows that set the number between. A large
# cohort needs few, since its parameters are known far better than any one frailty.
FRAILTY_DRAWS, GROUP_DRAWS = (20, 400, 200_000), (200, DEFAULT_DRAWS, 10_000_000)


def cautious_draws(
    source: Any, count: int | None, seed: int | None, *, averaged: bool = False
) -> Draws:
    """Draws of a source, repeating any warning about it."""
    draws = draws_of(source, count, np.random.default_rng(seed), averaged=averaged)
    for caution in draws.cautions:
        warn(caution)
    return draws


def _frailty(histories: Histories, draws: Draws, level: float) -> dict[str, Array]:
    whole, rows = histories.evidence[0], slice(min(draws.size - 1, 1), None)
    parts = whole.parts() if isinstance(whole, MemberEvidence) else {}
    columns: dict[str, Array] = {}
    for name, evidence in {
        "frailty": whole,
        **{f"frailty[{k}]": x for k, x in parts.items()},
    }.items():
        means = np.exp(evidence.after()[1][:, :, 0])
        lower, upper = evidence.quantiles([(1 - level) / 2, (1 + level) / 2], rows).T
        mean = means[rows].mean(axis=0) if draws.posterior else means[0]
        columns |= {name: mean, f"{name}_lower": lower, f"{name}_upper": upper}
    return columns


def _groups(histories: Histories, draws: Draws, level: float) -> dict[str, Array]:
    columns: dict[str, Array] = {}
    for j, chances in enumerate(histories.membership()[0][..., 0]):
        columns |= draws.summarise(f"group[{j}]", chances, level)
        if draws.posterior and draws.size > 1:  # means add up to 1, which medians do not
            columns[f"group[{j}]"] = np.nanmean(chances[1:], axis=0)
    return columns


def _by_member(table: pd.DataFrame, membership: Membership, units: Units) -> pd.DataFrame:
    """A table in the order of the members' codes, with their labels, clusters and events."""
    cohort = units.cohort
    table.insert(0, "events", np.bincount(membership.member, cohort.event).astype(int))
    table.insert(0, "cluster", units.labels[units.of_row[membership.first_rows]])
    return table.set_axis(membership.labels(cohort))


def frailties(
    result: Estimate, *, level: float = 0.95, draws: int | None = None, seed: int | None = 0
) -> pd.DataFrame:
    """Estimate each cluster's frailty from its records, or without clusters each person's.

    The interval is of that distribution itself, averaged over draws of the parameters. It is the
    frailty as of time 0, so surviving to a late entry counts as evidence.

    Args:
        result: A `Fit`, `Posterior` or bootstrap of a `Frailty`, `Mixture` or `JointFrailty`. The
            last also says who `died`.
        level: The coverage of the intervals.
        draws: By default up to 400 (2,000 for a mixture), and fewer for a large cohort. 0 takes the
            parameters as known.
        seed: The seed of the random numbers. The default makes the result repeat exactly.

    Returns:
        A row for each cluster label, or each row of the table, with its `events`, mean `frailty`,
        `frailty_lower` and `frailty_upper`. A `Mixture` has instead the probability of belonging to
        each ``group[j]``, with an interval. Where members have frailties of their own, each has a
        row, labelled by their `id` or their row, which also names their `cluster`. Under
        `Nested`, its two factors are ``frailty[outer]`` and ``frailty[inner]``, with intervals.

    Example:
        >>> import frailtyfit as ff
        >>> kidney = ff.load_dataset("kidney")
        >>> cohort = ff.Cohort(kidney, time="time", event="status", cluster="id")
        >>> fit = ff.fit(ff.Frailty(ff.Weibull(), ff.Gamma(), "C(sex)"), cohort)
        >>> ff.frailties(fit, draws=0)[["events", "frailty"]].head(3).round(2)
            events  frailty
        id
        1        2     1.47
        2        1     1.37
        3        2     1.07
    """
    source, level = cohort_likelihood(result, "frailties", joint=True), checked_level(level)
    cohort, mixed = source.data, len(source.structure.groups) > 1
    if not source.structure.latent:
        raise InputError(
            "The model has no frailty or hidden groups. Fit one with a law, such as Gamma()."
        )
    if cohort.kind == "exposures":
        raise InputError(
            "Deaths and exposures follow no individuals. For the survivors' mean frailty and "
            "groups at each age, use assess(result).table('risk_mix')."
        )
    if draws is None:
        least, most, work = GROUP_DRAWS if mixed else FRAILTY_DRAWS
        if source.membership is not None:  # each factor of a frailty is as much work again
            work //= 1 + len(source.membership.law._parts())
        draws = int(np.clip(work // len(cohort), least, most))
    rows = cautious_draws(result, draws, seed)
    if isinstance(source, JointLikelihood):
        return joint_frailties(source, rows, level)
    hazards, units, parts = Hazards(rows), Units(source), []
    cost = source.structure.cost**0.5
    with np.errstate(all="ignore"):
        batches = runs(units.sizes, CELLS / (4 * rows.size * cost))
        for some in with_progress(batches, "groups of frailties"):
            histories = Histories(hazards, *units.rows(np.arange(some.start, some.stop)))
            found = (_groups if mixed else _frailty)(histories, rows, level)
            parts.append(pd.DataFrame(found, histories.members))
    if source.membership is not None:
        return _by_member(pd.concat(parts).sort_index(), source.membership, units)
    table = pd.concat(parts).set_axis(units.labels)
    counts = 1 if cohort.counts is None or cohort.cluster is None else cohort.counts
    table.insert(0, "events", np.bincount(units.of_row, cohort.event * counts).round().astype(int))
    return table


def _tau(law: Law, p: Values) -> Array:
    """The mean of ((Z - Z') / (Z + Z'))^2 over two clusters' frailties; 0 where both are 0."""
    if isinstance(law, Gamma):
        return p["variance"] / (p["variance"] + 2)
    if isinstance(law, PositiveStable):
        return p["tau"]
    if not law.continuous:
        atoms = law._atoms(NUMPY, p)
        pairs = [np.exp(a + b) * np.tanh((u - v) / 2) ** 2 for a, u in atoms for b, v in atoms]
        return NUMPY.add([np.nan_to_num(pair) for pair in pairs])
    # In terms of the Laplace transform L, it is 1 - L(inf)^2 - 4 times the integral of s L'(s)^2.
    step, tied = 0.05, np.exp(2 * np.fmax(law.log_laplace(NUMPY, np.full((1, 1), 1e6), p), -np.inf))
    x = np.arange(-4, 10.5, step)
    parts = np.exp(2 * (np.sinh(x) + law._log_integral(NUMPY, 1, np.sinh(x)[None], p))) * np.cosh(x)
    return 1 - tied - 4 * step * np.nansum(parts, axis=-1, keepdims=True)


def kendall_tau(
    source: Law | Frailty | Estimate,
    *,
    level: float = 0.95,
    draws: int | None = None,
    seed: int | None = 0,
) -> pd.Series:
    """Find Kendall's tau between the times of two members of a cluster, given their covariates.

    It is a property of the law, so it ignores any background hazard. Two times that never come are
    tied, and count as neither concordant nor discordant.

    Args:
        source: A law with every parameter given, a `Frailty` with such a law, or a result.
        level: The coverage of the intervals.
        draws: How many draws of the parameters give the intervals. The default is 2,000, or all of
            a posterior's, and 0 gives no intervals.
        seed: The seed of the random numbers. The default makes the result repeat exactly.

    Returns:
        A Series with `tau`, and if the law was estimated `tau_lower` and `tau_upper`. With kinds of
        pair, each has its own, such as ``tau[mz]``. `Nested` has ``tau[outer]`` and ``tau[inner]``.

    Example:
        >>> import frailtyfit as ff
        >>> ff.kendall_tau(ff.Gamma(0.5)).round(2).to_dict()
        {'tau': 0.2}
    """
    if isinstance(source, Law | Frailty):
        source = Frailty(Exponential(1), source if isinstance(source, Law) else source.law)
    model, level = getattr(source, "model", source), checked_level(level)
    if isinstance(model, Average):
        raise InputError(ONE_MODEL)
    if isinstance(model, JointFrailty):
        raise InputError(
            "A JointFrailty's frailty is one person's, so there is no pair to compare. Read "
            "`variance` and `alpha` for how closely events and death go together."
        )
    if not isinstance(model, Frailty):
        raise InputError(
            f"Kendall's tau belongs to a frailty law, which a {type(model).__name__} does not "
            "have. For groups with proportional hazards, fit Frailty(baseline, Discrete(2))."
        )
    structure, rows = Structure(model), cautious_draws(source, draws, seed)
    law, taus = model.law or NO_FRAILTY, []
    with np.errstate(all="ignore"):
        for some in runs(np.full(rows.size, 300 * law.cost), CELLS):
            values = {name: rows.values[name][some, None] for name in law._estimated()}
            p = Population(NUMPY, structure, values).law_values(structure.groups[0])
            own = law._taus(p) if isinstance(law, MemberLaw) else {"tau": _tau(law, p)}
            zeros = np.zeros(some.stop - some.start)
            taus.append({name: np.ravel(x) + zeros for name, x in own.items()})
    found: dict[str, Array] = {}
    for name in taus[0]:
        # Rounding clears what the floor under a variance of 0, or the quadrature, leaves behind.
        tau = np.concatenate([own[name] for own in taus]).clip(0, 1)
        found |= rows.summarise(name, np.where(tau < 1e-11, 0.0, tau), level)
    return pd.Series({name: float(x) for name, x in found.items()})
