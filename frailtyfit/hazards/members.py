"""Laws under which a cluster's members have related frailties, and not one frailty between them."""

import functools
import math
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self, TypeAlias

import numpy as np

from frailtyfit.core.arrays import NUMPY, Array, Namespace, Value
from frailtyfit.hazards.base import Law, Values

# From frailties, and the position in `focus` that each is asked of, to chances: draws x frailties.
Distribution: TypeAlias = Callable[[Array, Array], Array]


def run_positions(first: Array, sizes: Array) -> tuple[Array, Array]:
    """Runs of consecutive positions from each of `first`, joined up, and where each then begins."""
    starts = np.cumsum(sizes) - sizes
    return np.repeat(first - starts, sizes) + np.arange(sizes.sum()), starts


@dataclass(frozen=True)
class Members:
    """What the members of some clusters went through. They run along the last axis, by cluster.

    Attributes:
        starts: Where each cluster's members begin.
        kinds: Each cluster's position among the law's `_kinds`.
        events: Each member's whole number of events.
        exposure: The cumulative hazard, at frailty 1, that each member is known to have survived.
        recruited: An earlier cumulative hazard that each had to survive to be recruited. It selects
            what is the member's own, and says nothing of what the cluster shares.
    """

    starts: Array
    kinds: Array
    events: Array
    exposure: Value
    recruited: Value | None = None

    @functools.cached_property
    def sizes(self) -> Array:
        return np.diff(self.starts, append=len(self.events))

    @functools.cached_property
    def cluster(self) -> Array:
        """Each member's cluster."""
        return np.repeat(np.arange(len(self.starts)), self.sizes)

    def of_clusters(self, xp: Namespace, clusters: Array) -> "Members":
        """Some of the clusters, any of which may be repeated."""
        index, starts = run_positions(self.starts[clusters], self.sizes[clusters])
        recruited = None if self.recruited is None else xp.take(self.recruited, index)
        exposure = xp.take(self.exposure, index)
        return Members(starts, self.kinds[clusters], self.events[index], exposure, recruited)

    def apart(self, focus: Array) -> tuple["Members", Array]:
        """A copy of its cluster for each member in `focus`, and that member's place in the copy."""
        clusters = self.cluster[focus]
        copies = self.of_clusters(NUMPY, clusters)
        return copies, copies.starts + focus - self.starts[clusters]


class MemberLaw(Law):
    """The joint law of the frailties of a cluster's members.

    The methods of `Law` describe one person taken at random, which is all that a forecast needs.
    Those below describe whole clusters. Outside a likelihood, exposures are draws x times x members
    and parameters are draws x 1 x 1.
    """

    _most_members: ClassVar[float] = math.inf
    _most_events: ClassVar[float] = math.inf  # of one member
    _takes_subclusters: ClassVar[bool] = False  # whether several people can be one member
    _usual_size: ClassVar[int] = 1  # of a simulated cluster, unless another is asked for

    @abstractmethod
    def _log_cluster(self, xp: Namespace, members: Members, p: Values) -> Value:
        """For each cluster, log E[the product of Z^events exp(-Z exposure) over its members]."""

    @abstractmethod
    def _sample_members(self, rng: np.random.Generator, members: Members, p: Values) -> Array:
        """A frailty for each member, given that all survived their exposure with no event."""

    @abstractmethod
    def _member_distribution(self, members: Members, focus: Array, p: Values) -> Distribution:
        """The distribution function of the frailty of each member in `focus`, given all records."""

    def _member_survivors(
        self, members: Members, focus: Array, more: Array, p: Values
    ) -> tuple[Array, Array]:
        """`_log_cluster` if a member in `focus` survives `more`, and their log mean frailty then.

        `more` and both results are draws x times x focus.
        """
        copies, places = members.apart(focus)
        asked = np.zeros(len(copies.events), dtype=int)
        asked[places] = 1
        longer = replace(copies, exposure=copies.exposure + more[..., copies.cluster] * asked)
        chance = self._log_cluster(NUMPY, longer, p)
        with_event = self._log_cluster(NUMPY, replace(longer, events=longer.events + asked), p)
        return chance, with_event - chance

    @abstractmethod
    def _taus(self, p: Values) -> dict[str, Array]:
        """Each Kendall's tau that it has, by name, for parameters that are columns of draws."""

    @abstractmethod
    def _fixing(self, values: Mapping[str, float]) -> Self:
        """This law with some of its estimated parameters fixed, by the names that a fit prints."""

    @property
    def _by(self) -> str | None:
        """The column that says what kind each cluster is, if there are kinds."""
        return None

    @property
    def _kinds(self) -> Sequence[str]:
        """The labels of that column that it knows."""
        return ()

    @property
    def _leans_on_baseline(self) -> bool:
        """Whether clusters leave the spread of a person's frailty to the baseline's shape."""
        return False

    def _for_labels(self, labels: Sequence[str]) -> Self:
        """This law with whatever it left open about the kinds filled in from the data's labels."""
        return self

    def _refuse_unrevealed(self, kinds: Array) -> None:
        """Refuse what cannot be estimated, given the kinds of the clusters with several members."""

    def _parts(self) -> Mapping[str, "MemberLaw"]:
        """For each factor of a member's frailty, a law whose means and quantiles are that one's."""
        return {}

    def _finer(self) -> "MemberLaw | None":
        """The same law with a finer rule of integration, unless its integrals are exact."""
        return None

    def _notes(self) -> list[str]:
        """What a reader of its estimates has to know."""
        return []
