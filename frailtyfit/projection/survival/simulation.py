"""Simulated people from a `Frailty` or `Mixture`."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError, whole
from frailtyfit.data.columns import Columns
from frailtyfit.hazards.members import MemberLaw
from frailtyfit.inference.draws import Draws
from frailtyfit.likelihoods.survival.membership import (
    cluster_kinds,
    kind_columns,
    kinds_of,
    member_law,
)
from frailtyfit.likelihoods.survival.model_frame import model_columns
from frailtyfit.likelihoods.survival.replicate import replicate
from frailtyfit.populations.event_times import EventTimes, hidden_traits, member_frailties
from frailtyfit.populations.survival import Mixture
from frailtyfit.projection.interventions import Intervention
from frailtyfit.projection.survival.profiles import Target
from frailtyfit.projection.survival.recruits import Recruits
from frailtyfit.projection.survival.regime import Regime

OPTIONS = ("target", "target_weights", "cluster_size", "entry", "censor")


class _Treated(EventTimes):
    """Lives under a regime. An absolute reduction cannot take a person's hazard below 0."""

    def __init__(self, regime: Regime, member: Array, frailty: Array) -> None:
        super().__init__(
            regime.population, member, frailty, regime.log_cumulative, regime.log_hazard
        )
        self.regime = regime

    def cumulative(self, t: Array) -> Array:
        total = super().cumulative(t)
        for j in range(len(self.structure.groups)):
            if np.ndim(reduced := self.regime.reduced(j, t[:, None])):
                total = total - np.where(self.member == j, reduced.ravel(), 0)
        return total

    def hazards(self, t: Array) -> Array:
        hazards, labels = super().hazards(t), self.structure.labels
        for j in range(len(self.structure.groups)):
            for cause, amount in self.regime.reductions(j, t):
                rows = slice(None) if cause is None else [labels.index(cause)]
                available, amount = hazards[rows].sum(axis=0), amount * (self.member == j)
                if (amount > available * (1 + 1e-9)).any():
                    raise InputError(
                        "The absolute reduction is larger than some people's own hazard, so they "
                        "cannot be simulated. Make it smaller, or use a HazardRatio."
                    )
                hazards[rows] *= np.nan_to_num(1 - amount / available).clip(0)
        return hazards


def _numbered(n: int, size: Any, law: MemberLaw | None) -> tuple[Array, Array | None]:
    """Each person's cluster and, if the `size` of each is given, their subcluster."""
    people = np.arange(n)
    if not isinstance(size, list | tuple | np.ndarray):
        most = np.inf if law is None else law._most_members
        return people // whole("cluster_size", size, 1, most), None
    if law is None or not law._takes_subclusters or len(size) != 2:
        raise InputError(
            "cluster_size is one number. Under Nested frailty it may be two: the people in each "
            "cluster, and in each of its subclusters."
        )
    outer, inner = (whole("cluster_size", x) for x in size)
    if outer % inner:
        raise InputError(
            "cluster_size gives the people in each cluster and then in each subcluster, so "
            f"{outer} must be a multiple of {inner}."
        )
    return people // outer, people // inner


def _of_one_kind(
    rng: np.random.Generator,
    law: MemberLaw,
    target: Target,
    rows: Array,
    cluster: Array,
    as_given: bool,
) -> tuple[Array, Array]:
    """The target's rows, and each cluster's kind. Drawn members are made to match their first."""
    if law._by is None:
        return rows, np.zeros(cluster.max() + 1, dtype=int)
    if not kind_columns(target.model, target.table):
        raise InputError(
            f"The clusters differ by {law._by!r}, so give a target with that column, such as "
            f"target={{{law._by!r}: ...}}."
        )
    columns = Columns(target.table)
    law = law._for_labels(columns.labels(law._by)[1])
    if as_given:
        return rows, cluster_kinds(law, columns, cluster)
    of_row, rows = kinds_of(law, columns), rows.copy()
    kinds = of_row[rows[np.flatnonzero(np.diff(cluster, prepend=-1))]]
    for kind in np.unique(kinds):
        astray = np.flatnonzero((kinds[cluster] == kind) & (of_row[rows] != kind))
        weights = target.weights * (of_row == kind)
        rows[astray] = rng.choice(len(weights), len(astray), p=weights / weights.sum())
    return rows, kinds


def simulate(
    draws: Draws,
    n: int | None,
    rng: np.random.Generator,
    intervention: Intervention | None = None,
    **options: Any,
) -> pd.DataFrame:
    fitted: Any = draws.likelihood
    if n is None and fitted is not None and not options and intervention is None:
        return replicate(fitted, draws.values, rng).table
    recruits = Recruits(draws, n, rng, intervention, options)
    target, rows, entry, censor = recruits.target, recruits.rows, recruits.entry, recruits.censor
    n, structure, law = len(rows), recruits.subject.structure, member_law(draws.model)
    usual = 1 if law is None else law._usual_size
    cluster, subcluster = _numbered(n, options.get("cluster_size", usual), law)
    if law is not None:
        as_given = recruits.as_given and options.get("target") is not None
        rows, kinds = _of_one_kind(rng, law, target, rows, cluster, as_given)
    subject = replace(recruits.subject, profiles=recruits.subject.profiles.take(rows))
    arm = recruits.assigned(rng)
    time, label = np.zeros(n), np.zeros(n, dtype=int)
    with np.errstate(all="ignore"):
        untreated, regimes = subject.regimes()
        shares = [
            np.choose(arm, [np.broadcast_to(r.log_shares[j], (1, n, 1)).ravel() for r in regimes])[
                :, None
            ]
            for j in range(len(structure.groups))
        ]
        if law is None:
            member, frailty = hidden_traits(rng, untreated.population, shares, cluster, entry)
        else:
            inner = np.arange(n) if subcluster is None else subcluster
            member, members = np.zeros(n, dtype=int), (cluster, inner, kinds)
            frailty = member_frailties(rng, untreated.population, *members, entry)
        for a in np.unique(arm):
            here = np.flatnonzero(arm == a)
            lives = _Treated(recruits.regime(a, rows[here]), member[here], frailty[here])
            time[here], label[here] = lives.next_event(rng, entry[here])
            for moment in (
                entry[here] * (1 + 4e-16) + 1e-100,
                np.minimum(time, censor)[here].clip(max=1e100),
            ):
                lives.hazards(moment)
    event = (time <= censor) & np.isfinite(time)
    columns: dict[str, Any] = {"time": np.minimum(time, censor), "event": event.astype(int)}
    optional = {
        "entry": (recruits.late, entry),
        "cluster": ("cluster_size" in options or usual > 1, cluster),
        "subcluster": (subcluster is not None, subcluster),
        "cause": (
            structure.competing,
            np.where(event, np.take(structure.labels, label), "censored"),
        ),
        "group": (isinstance(draws.model, Mixture), member),
        "frailty": (any(part.law is not None for part in draws.model._groups()), frailty),
    }
    columns |= {name: values for name, (wanted, values) in optional.items() if wanted}
    covariates = target.table.take(rows).reset_index(drop=True)
    used = model_columns(draws.model, covariates)
    columns = {f"{name}_" if name in used else name: values for name, values in columns.items()}
    return pd.concat(
        [pd.DataFrame(columns), covariates.drop(columns=list(columns), errors="ignore")], axis=1
    )
