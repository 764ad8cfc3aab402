"""The distribution of the risk factors at the first visit, given the age at that visit."""

import numpy as np

from frailtyfit.core.arrays import Array
from frailtyfit.populations.dynamics.gaussian import root


def varies(ages: Array) -> bool:
    """Whether ages differ by more than rounding."""
    return bool(np.ptp(ages) > 1e-9 * max(abs(ages.max()), 1))


class Entry:
    """A normal regression of first measurements on age, fitted by EM where some are missing.

    Attributes:
        line: The mean at the mean `age`, and its change with age: 2 x factors.
        filled: The first measurements, with each missing one at its conditional mean.
        patterns: For each pattern of missing values, its people and their conditional covariance.
    """

    def __init__(self, ages: Array, values: Array) -> None:
        self.age, self.youngest, self.oldest = float(ages.mean()), ages.min(), ages.max()
        varied = varies(ages)
        self.age_spread = float(ages.std() * varied)
        design = np.column_stack([np.ones(len(ages)), (ages - self.age) * varied])
        self._inverse = np.linalg.pinv(design.T @ design)
        self._freedom = max(len(ages) - 1 - int(varied), 1)
        missing = np.isnan(values)
        self._measured = 1 - missing.mean(axis=0)
        masks, kind = np.unique(missing, axis=0, return_inverse=True)
        groups = [(m, np.flatnonzero(kind.ravel() == i)) for i, m in enumerate(masks) if m.any()]
        self.filled = np.where(missing, np.nanmean(values, axis=0), values)
        hidden = np.diag(missing.sum(axis=0) * np.nanvar(values, axis=0))
        for _ in range(2000):
            self.line = self._inverse @ design.T @ self.filled
            fitted = design @ self.line
            residual = self.filled - fitted
            self.covariance = (residual.T @ residual + hidden) / self._freedom
            before, hidden = hidden, np.zeros_like(hidden)
            self.patterns: list[tuple[Array, Array]] = []
            change = 0.0
            for mask, people in groups:
                known = self.covariance * np.outer(~mask, ~mask)
                gain = self.covariance @ np.linalg.pinv(known, hermitian=True)
                guess = (fitted[people] + residual[people] @ gain.T)[:, mask]
                change = max(change, np.abs(guess - self.filled[np.ix_(people, mask)]).max())
                self.filled[np.ix_(people, mask)] = guess
                left = (self.covariance - gain @ self.covariance) * np.outer(mask, mask)
                self.patterns.append((people, (left + left.T) / 2))
                hidden += len(people) * left
            if max(change, np.abs(hidden - before).max() / len(ages)) < 1e-11:
                break

    def expected(self, ages: Array | float) -> Array:
        """The mean of the first measurements at each age."""
        return self.line[0] + np.multiply.outer(np.subtract(ages, self.age), self.line[1])

    def draws(self, size: int, rng: np.random.Generator | None) -> tuple[Array, Array]:
        """Lines and covariances: the estimates, then draws from their sampling distribution."""
        lines = np.repeat(self.line[None], size, axis=0)
        covariances = np.repeat(self.covariance[None], size, axis=0)
        if rng is not None and size > 1:
            factor, count = root(self.covariance), len(self.covariance)
            errors = root(self._inverse) @ rng.standard_normal((size - 1, 2, count)) @ factor.T
            lines[1:] += errors / np.sqrt(self._measured)
            # Bartlett's construction of a Wishart matrix.
            freedom = max(self._freedom * self._measured.min(), count)
            lower = np.tril(rng.standard_normal((size - 1, count, count)), -1)
            squares = rng.chisquare(freedom - np.arange(count), (size - 1, count))
            lower = factor @ (lower + np.sqrt(squares)[..., None] * np.eye(count))
            covariances[1:] = lower @ lower.mT / freedom
        return lines, covariances
