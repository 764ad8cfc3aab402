"""The draws of a model average, of which each row belongs to one candidate."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from frailtyfit.core.arrays import Array
from frailtyfit.inference.draws import Draws

CANDIDATE, ROW = "candidate", "row"  # the keys of the values: whose draw a row is, and which
CENTRE = -1  # the candidate of a row that is the weighted mean of all their centres


def apportion(weights: Array, count: int) -> Array:
    """Whole numbers in proportion to the weights, by largest remainders."""
    exact = weights * count
    whole = np.floor(exact).astype(int)
    whole[np.argsort(whole - exact, kind="stable")[: count - whole.sum()]] += 1
    return whole


@dataclass(frozen=True)
class MixedDraws(Draws):
    """Rows drawn from several candidates in proportion to their weights, in random order.

    `likelihood` is that of the heaviest candidate, and serves only to reach the data.

    Attributes:
        members: The draws of each candidate that was fitted, heaviest first. One with no weight
            has its centre alone.
        notes: What a result should say of the candidates.
    """

    members: Mapping[str, Draws] = field(default_factory=dict, kw_only=True)
    weights: Mapping[str, float] = field(default_factory=dict, kw_only=True)
    failures: Mapping[str, str] = field(default_factory=dict, kw_only=True)
    notes: tuple[str, ...] = field(default=(), kw_only=True)

    @staticmethod
    def layout(members: Mapping[str, Draws], rng: np.random.Generator) -> dict[str, Array]:
        """The `values` that take every draw of every member once, after the centre."""
        counts = [member.size - 1 for member in members.values()]
        candidate = np.repeat(np.arange(len(counts)), counts)
        row = np.concatenate([np.arange(1, count + 1) for count in counts])
        order = rng.permutation(len(row))
        return {CANDIDATE: np.append(CENTRE, candidate[order]), ROW: np.append(0, row[order])}

    @property
    def leading(self) -> Draws:
        return replace(next(iter(self.members.values())), stated_unit=self.stated_unit)

    @property
    def on_life_table(self) -> bool:
        return self.leading.on_life_table

    def _own_unit(self) -> str | None:
        return self.leading._own_unit()

    @property
    def central(self) -> Array:
        """Which rows are the centre."""
        return self.values[CANDIDATE] == CENTRE

    def _rows_of(self, name: str) -> Array:
        return np.flatnonzero(self.values[CANDIDATE] == list(self.members).index(name))

    def part(self, name: str) -> Draws:
        """A candidate's centre, and then those of these rows that are its draws."""
        here = self._rows_of(name)
        own = self.members[name].rows(np.append(0, self.values[ROW][here]))
        sizes = {ratio: np.append(1.0, factors[here]) for ratio, factors in self.sizes.items()}
        return replace(own, sizes=sizes, stated_unit=self.stated_unit)

    def parts(self) -> dict[str, Draws]:
        """The `part` of each candidate that has a weight."""
        return {name: self.part(name) for name in self.members if self.weights[name]}

    def row(self, position: int) -> Draws:
        if (candidate := self.values[CANDIDATE][position]) == CENTRE:
            return self.rows([position])
        return self.rows([position]).part(list(self.members)[candidate]).rows([1])

    def unpool(self, name: str, rows: Array, centre: Array) -> Array:
        """What a candidate's `part` has of some pooled `rows`, given its own `centre`."""
        return np.concatenate([centre[:1], rows[self._rows_of(name)]])

    def pool(self, results: Mapping[str, Array], left_out: tuple[str, ...] = ()) -> Array:
        """One result for these rows, from that of each candidate's `part`.

        The centre is the weighted mean of those centres that are defined, and not `left_out`.
        """
        shape = np.broadcast_shapes(*(np.shape(x)[1:] for x in results.values()))
        pooled, total, weight = np.empty((self.size, *shape)), np.zeros(shape), np.zeros(shape)
        for name, result in results.items():
            here = self._rows_of(name)
            result = np.broadcast_to(result, (len(here) + 1, *shape))
            pooled[here] = result[1:]
            if name not in left_out:
                defined = ~np.isnan(result[0])
                total += np.where(defined, self.weights[name] * result[0], 0)
                weight += self.weights[name] * defined
        with np.errstate(invalid="ignore"):
            pooled[self.central] = total / weight
        return pooled

    def evaluate(self, result: Callable[[Draws], Array]) -> Array:
        return self.pool({name: result(part) for name, part in self.parts().items()})
