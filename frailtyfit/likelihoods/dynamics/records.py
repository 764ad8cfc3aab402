"""People's records cut into spans between visits."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from frailtyfit.core.arrays import Array

ON_STEP = 1e-6  # an exit this close to the end of a step, in steps, falls within it
DECIMALS = 9  # kept before rounding to a whole number, so that rounding error cannot tip a half


@dataclass(frozen=True)
class Spans:
    """The stretches from each visit to the next, or to the exit, in order within each person.

    Attributes:
        before: The measurements at the start, NaN where missing. `after` has those at the end.
        first: Whether it starts at the person's first visit.
        last: Whether it ends at the exit.
        cause: The cause of the death that ends it, or -1.
    """

    person: Array
    start: Array
    length: Array
    before: Array
    after: Array
    first: Array
    last: Array
    cause: Array

    @classmethod
    def of(cls, person: Array, ages: Array, values: Array, exits: Array, causes: Array) -> Self:
        first = np.diff(person, prepend=-1) != 0
        # A later visit with nothing measured shows only that the person lived, as the exit does.
        kept = first | ~np.isnan(values).all(axis=1)
        person, ages, values, first = person[kept], ages[kept], values[kept], first[kept]
        last = np.roll(first, -1)
        return cls(
            person=person,
            start=ages,
            length=np.maximum(np.where(last, exits[person], np.roll(ages, -1)) - ages, 0),
            before=values,
            after=np.where(last[:, None], np.nan, np.roll(values, -1, axis=0)),
            first=first,
            last=last,
            cause=np.where(last, causes[person], -1),
        )

    def __len__(self) -> int:
        return len(self.person)

    def take(self, rows: Array) -> Self:
        return type(self)(**{field.name: getattr(self, field.name)[rows] for field in fields(self)})

    def steps(self, step: float) -> tuple[Array, Array, Array]:
        """In the discrete form, each span's count of steps, their length, and the last's share.

        A gap between visits counts as the nearest whole number of steps, but keeps its true length
        for mortality. After the last visit the steps are regular, and the exit falls within one.
        """
        exact = self.length / step
        nearest = np.round(exact.round(DECIMALS))
        count = np.maximum(np.where(self.last, np.ceil(exact - ON_STEP), nearest), 1)
        length = np.where(self.last, step, self.length / count)
        return count.astype(int), length, np.where(self.last, exact - count + 1, 1.0)
