"""Which rows are one member's, and what kind each cluster is, under a `MemberLaw`."""

import contextlib
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError, listing
from frailtyfit.data.cohort import Cohort
from frailtyfit.data.columns import Columns
from frailtyfit.data.people import first_rows
from frailtyfit.hazards.members import MemberLaw
from frailtyfit.populations.structure import Structure
from frailtyfit.populations.survival import Frailty, SurvivalModel

WELL_REPEATED = 0.1  # the share of the events that must be of members who have several


def member_law(model: object) -> MemberLaw | None:
    """A model's law, if it gives each member of a cluster a frailty of their own."""
    law = model.law if isinstance(model, Frailty) else None
    return law if isinstance(law, MemberLaw) else None


def kind_columns(model: SurvivalModel, table: object) -> list[str]:
    """The column that tells kinds of cluster apart, if the table has it. No forecast needs it."""
    law = member_law(model)
    if law is not None and law._by is not None:
        with contextlib.suppress(InputError):
            return [Columns(table).name(law._by)]
    return []


def with_kinds(model: SurvivalModel, cohort: Cohort) -> SurvivalModel:
    """The model with its law's kinds of cluster filled in from the data."""
    law = member_law(model)
    if law is None or law._by is None or not isinstance(model, Frailty):
        return model
    return replace(model, law=law._for_labels(Columns(cohort._named_table).labels(law._by)[1]))


def kinds_of(law: MemberLaw, columns: Columns) -> Array:
    """Each row's position among the law's kinds."""
    if law._by is None:
        return np.zeros(len(columns.table), dtype=int)
    codes, labels = columns.labels(law._by)
    kinds = pd.Index(law._kinds).get_indexer(pd.Index(labels))[codes]
    columns.refuse(
        kinds < 0,
        law._by,
        f"has a value that {type(law).__name__} does not know",
        f"It knows {listing(law._kinds)}. Correct those rows, or leave them out.",
    )
    return kinds


def cluster_kinds(law: MemberLaw, columns: Columns, cluster: Array) -> Array:
    """Each cluster's position among the law's kinds, on which its rows must agree."""
    of_row, kinds = kinds_of(law, columns), np.zeros(cluster.max() + 1, dtype=int)
    if law._by is not None:
        kinds[cluster] = of_row
        columns.refuse(
            np.isin(cluster, cluster[kinds[cluster] != of_row]),
            law._by,
            "differs within a cluster",
            "It describes a whole cluster, so give all its rows one value.",
        )
    return kinds


def members_of(cohort: Cohort) -> Array:
    """A code for each row's member: whoever has one frailty within the cluster."""
    return cohort.person if cohort.subcluster is None else cohort.subcluster


@dataclass(frozen=True)
class Membership:
    """A cohort as a `MemberLaw` reads it.

    Attributes:
        member: Each row's member, counted from 0 over the whole cohort.
        kinds: Each cluster's position among the law's kinds.
        recruiting: The rows whose entry selects their member's own frailty and not the cluster's,
            or None if there are none.
    """

    law: MemberLaw
    member: Array
    kinds: Array
    recruiting: Array | None

    @property
    def first_rows(self) -> Array:
        """Each member's first row in the table."""
        return np.unique(self.member, return_index=True)[1]

    def labels(self, cohort: Cohort) -> pd.Index:
        """What the user calls each member: their identifier, or else their first row."""
        if (column := cohort.columns.get("subcluster", cohort.columns.get("id"))) is not None:
            return pd.Index(cohort.table[column].take(self.first_rows))
        return cohort._row_names[0][self.first_rows]

    def leans_on_baseline(self, cohort: Cohort) -> bool:
        """Whether the law does so, and too few members show their own frailty by several events."""
        events = np.bincount(self.member, cohort.event)
        repeated = events[events > 1].sum() >= WELL_REPEATED * events.sum()
        return self.law._leans_on_baseline and not repeated


def membership_of(model: SurvivalModel, cohort: Cohort) -> Membership | None:
    """How a model's `MemberLaw` reads a cohort, which is checked. None for any other law."""
    law = member_law(model)
    if cohort.subcluster is not None and not (law and law._takes_subclusters):
        if Structure(model).latent:
            raise one_level_only(cohort, "this model has frailty at one level")
        return None
    if law is None:
        return None
    columns = Columns(cohort._named_table)
    _refuse_unclear_members(law, cohort, columns)
    assert cohort.cluster is not None
    member, recruiting = members_of(cohort), None
    alone = member.max() == cohort.person.max()  # entry says nothing of what people share
    if alone and cohort.entry is not None and cohort.entry.any() and not cohort._selecting.any():
        recruiting = first_rows(member, cohort._opens)
    found = Membership(law, member, cluster_kinds(law, columns, cohort.cluster), recruiting)
    _refuse_too_many(found, cohort, columns)
    law._refuse_unrevealed(found.kinds[np.bincount(cohort.cluster[found.first_rows]) > 1])
    if law._takes_subclusters:
        _refuse_one_level(found, cohort)
    return found


def one_level_only(cohort: Cohort, reason: str) -> InputError:
    """The refusal of two cluster columns, for this reason."""
    outer, inner = cohort.columns["cluster"], cohort.columns["subcluster"]
    return InputError(
        f"The cohort has {inner!r} within {outer!r}, but {reason}. For a frailty at each level, "
        "use Frailty(baseline, Nested(Gamma(), Gamma())). For one shared frailty, name one "
        f"column: cluster={outer!r}, or cluster={inner!r} if its labels differ between clusters."
    )


def _refuse_one_level(membership: Membership, cohort: Cohort) -> None:
    """Two levels are one, unless some cluster has several members."""
    lone = membership.member.max() == len(membership.kinds) - 1
    if lone and len(membership.law._estimated()) > 1:
        inner = repr(cohort.columns["subcluster"]) if cohort.subcluster is not None else "person"
        raise InputError(
            f"No {cohort.columns['cluster']!r} has more than one {inner}, so the two variances "
            "cannot be told apart. Name the outer column first, as in cluster=['centre', 'id'], "
            "or use one level of frailty, such as Gamma()."
        )


def _refuse_unclear_members(law: MemberLaw, cohort: Cohort, columns: Columns) -> None:
    name = type(law).__name__
    if cohort.cluster is None or not cohort._clustered:
        raise InputError(
            f"{name} relates the frailties of a cluster's members, so name the clusters: "
            "Cohort(..., cluster=...). For people who are unrelated, use Gamma()."
        )
    if cohort._people_guessed:
        raise InputError(
            f"Under {name} each member of a cluster has a frailty of their own, so say whose "
            "intervals are whose: Cohort(..., id=...)."
        )
    if cohort.counts is not None:
        columns.refuse(
            cohort.counts != 1,
            cohort.columns["counts"],
            "repeats rows",
            f"Under {name} each member has a frailty of their own, so give each their own rows.",
        )


def _refuse_too_many(membership: Membership, cohort: Cohort, columns: Columns) -> None:
    law, cluster, member = membership.law, np.asarray(cohort.cluster), membership.member
    name = type(law).__name__
    columns.refuse(
        np.bincount(cluster[membership.first_rows])[cluster] > law._most_members,
        cohort.columns["cluster"],
        f"has clusters of more than {law._most_members:g} people",
        f"{name} takes no more. If some rows are one person's, name the people with id=. For "
        "larger clusters, use Gamma() or Nested().",
    )
    columns.refuse(
        np.bincount(member, cohort.event)[member] > law._most_events,
        cohort.columns["cluster"],
        f"has people with more than {law._most_events:g} events",
        f"{name} takes no more. Use Nested().",
    )
