"""The coordinates of one cause's hazard, which keep it non-negative and identified.

For whitened factors z = (1, x) the quadratic is ``level |S'z|^2 / |S|^2``, so `level` is the mean
hazard. The entries of S are affine in the coordinates, and a sum of them is held at 1 to fix its
scale. An estimate on the edge of the positive semidefinite matrices is then an ordinary maximum.

A full S is symmetric, which unlike a Cholesky factor does not depend on the order of the factors
and stays well conditioned when the first has no effect. In the other forms the first column holds
the floor alone, and each further column is one squared term.
"""

import functools
import itertools
from collections.abc import Callable, Sequence

import numpy as np

from frailtyfit.core.arrays import Array, Namespace, Value
from frailtyfit.core.links import LOG
from frailtyfit.core.prior import Prior
from frailtyfit.likelihoods.base import Coordinate
from frailtyfit.likelihoods.dynamics.parameter_arrays import Scales
from frailtyfit.likelihoods.dynamics.parameterisation import ROOT, ParameterBlock, combine
from frailtyfit.populations.dynamics.model import RiskDynamics, label

RIDGE = 1e-7  # picks the lowest-risk profile nearest the mean, where there are many
NEGLIGIBLE = 1e-8  # a share of the mean hazard that counts as none


class HazardBlock(ParameterBlock):
    """The level, then the entries of S, then the slope, as far as each is estimated.

    Args:
        correlation: That of the factors.
        crude: Deaths from the cause over the time at risk.
        finest: The least variance of a mix of standardised factors that is whitened in full.
    """

    def __init__(
        self,
        model: RiskDynamics,
        cause: str,
        scales: Scales,
        stratum: str,
        correlation: Array,
        crude: float,
        finest: float,
    ) -> None:
        self.hazard = hazard = model.causes[cause]
        self.cause, self.factors, self.scales, self.crude = cause, model.factors, scales, crude
        self.stratum, self.shift = stratum, scales.age - (model.age or 0.0)
        size = len(self.factors)
        self.rank = size if hazard.rank is None else min(hazard.rank, size)
        self.split = hazard.additive and self.rank > 0
        self.diagonal = isinstance(hazard.curvature, str)
        self.full = self.rank == size and not (self.diagonal or self.split)
        self.estimated = hazard.floor is None
        self.levelled = self.estimated or hazard.rate is None
        self.coordinates, self.links = [], {}
        if self.levelled:
            name = self._name("constant" if self.estimated else "rate")
            meaning = "the log of the mean hazard at the mean age, over the crude rate"
            self.coordinates.append(Coordinate(name, meaning, limit=30.0))
            self.links[name] = LOG
        if self.estimated:
            self.whitener = np.eye(size + 1)
            if not self.diagonal:
                values, vectors = np.linalg.eigh(correlation)
                self.whitener[1:, 1:] = vectors / np.sqrt(np.maximum(values, finest)) @ vectors.T
            self._lay_out()
            squares = [self._name("floor"), *(self._name("curvature", j, j) for j in range(size))]
            self.links |= dict.fromkeys(squares if self.rank else (), ROOT)
        else:
            back = np.linalg.inv(scales.standardiser)
            self.given = back.T @ hazard._shape() @ back
            self.typical = (self.given[0, 0] + (self.given[1:, 1:] * correlation).sum()) / 2
        if hazard.slope is None:
            meaning = "the slope times the standard deviation of age"
            self.coordinates.append(Coordinate(self._name("slope"), meaning, limit=30.0))

    def _name(self, name: str, *factors: int) -> str:
        named = [self.factors[index] for index in sorted(factors)]
        return label(name, self.cause, *named, stratum=self.stratum)

    def _lay_out(self) -> None:
        """Decide which entries of S are coordinates."""
        size, name = len(self.factors), self._name
        pairs = list(itertools.combinations_with_replacement(range(size), 2))
        if self.full:
            entries = [(0, j + 1, name("linear", j)) for j in range(size)]
            entries += [(i + 1, j + 1, name("curvature", i, j)) for i, j in pairs]
        elif self.diagonal:
            entries = [(0, j + 1, name("linear", j)) for j in range(size)]
            entries += [(j + 1, j + 1, name("curvature", j, j)) for j in range(size)]
        else:
            entries = [(0, 1, name("floor"))] if self.rank else []
            entries += [(j + 1, 1, name("linear", j)) for j in range(size) if self.rank]
            pairs = [(i, j) for i, j in pairs if i < self.rank - 1]
            entries += [(j + 1, i + 2, name("curvature", i, j)) for i, j in pairs]
        self.origin = np.zeros((size + 1, self.rank + 1))
        self.origin[0, 0] = 1
        self.summed = np.eye(size + 1) if self.full else np.zeros_like(self.origin)
        self.summed[0] += 0 if self.full else 1
        self.basis = np.zeros((len(entries), *self.origin.shape))
        for axis, (row, column, reported) in zip(self.basis, entries, strict=True):
            axis[row, column] = 1
            if self.full:
                axis[column, row] = 1
            axis[0, 0] = -self.summed[row, column]
            prior = Prior("Normal", 0, 0.5 if self.full or row == 0 else 1.0)
            meaning = "an entry of a square root of the standardised quadratic"
            self.coordinates.append(Coordinate(reported, meaning, prior))
        self.entries = slice(1, 1 + len(entries))
        self.places = [entry[0] for entry in entries], [entry[1] for entry in entries]

    def _root(self, theta: Value) -> Value:
        entries = theta[..., self.entries] @ self.basis.reshape(len(self.basis), self.origin.size)
        return self.origin + entries.reshape(*theta.shape[:-1], *self.origin.shape)

    def flat(self, theta: Value) -> Value:
        hazard, stack = self.hazard, theta.shape[:-1]
        slope = np.full((*stack, 1, 1), hazard.slope or 0.0)
        if hazard.slope is None:
            slope = theta[..., -1:, None] / self.scales.age_spread
        level = self.crude * np.exp(theta[..., :1, None])
        if self.estimated:
            root = self._root(theta)
            scale = 2 * level / (root * root).sum(axis=(-2, -1), keepdims=True)
            root = self.whitener @ root
            shape, floor = scale * (root @ root.mT), scale * root[..., :1, :1] * root[..., :1, :1]
            ageing = np.ones(1)
        else:
            ageing = np.exp(slope * self.shift)
            rate = hazard.rate or level / self.typical / (1 if self.split else ageing)
            shape, floor = rate * self.given + 0 * slope, 2 * rate * hazard.floor
        corner = floor * (np.arange(shape.shape[-1] ** 2) == 0).reshape(shape.shape[-2:])
        terms = [(shape - corner, 0 * slope), (corner * ageing, slope)]
        terms = terms if self.split else [(shape * ageing, slope)]
        pieces = [x.reshape(*stack, x.shape[-1] ** 2) for term in terms for x in term]
        return np.concatenate(pieces, axis=-1)

    def starts(self, deaths: Array) -> list[Array]:
        """Points to search from, given the mean of zz' at the deaths."""
        theta = np.zeros(len(self.coordinates))
        if not self.estimated or self.rank == 0:
            return [theta]
        deaths = self.whitener @ deaths @ self.whitener
        size, shift = len(self.factors), deaths[0, 1:] / 2
        shift = np.where(np.abs(shift) < 0.02, 0.02, shift)
        root = self.origin.copy()
        if self.full:
            roots = [np.eye(size + 1) * 0.2 + root]
            roots[0][0, 1:] = roots[0][1:, 0] = np.clip(shift, -0.3, 0.3) / np.sqrt(size)
        elif self.diagonal:
            root[0, 1:], root[1:, 1:] = 1 / size, np.diag(shift)
            roots = [root]
        else:
            # A low rank has local maxima: try the deaths' mean, and their widest directions.
            root[0, 1], root[1:, 2:] = 1, 0.1 * np.eye(size, self.rank - 1)
            wide = np.linalg.eigh(deaths[1:, 1:])[1].T[::-1][:2]
            roots = []
            for direction in [2 * shift, *(v * np.copysign(0.5, v @ shift) for v in wide)]:
                root[1:, 1] = direction
                roots.append(root.copy())
        return [self._with_root(theta, root) for root in roots]

    def _with_root(self, theta: Array, root: Array) -> Array:
        theta = theta.copy()
        total = (root * self.summed).sum(axis=(-2, -1))
        theta[..., self.entries] = root[..., *self.places] / total[..., None]
        return theta

    def loosened(self, theta: Array) -> Array:
        """A nearby point off the boundary, where a gradient could not tell that it should leave."""
        if not self.estimated:
            return theta
        root = self._root(self.relabel(theta))
        if self.full:
            return self._with_root(theta, root + 0.03 * np.eye(len(root)))
        used = np.abs(self.basis).sum(axis=0) > 0
        empty = (root**2).sum(axis=0) < 1e-3
        return self._with_root(theta, root + 0.03 * (used & empty))

    def relabel(self, theta: Array) -> Array:
        """Choose among the square roots of one quadratic, which differ in signs."""
        if not self.estimated or not np.isfinite(theta).all():
            return theta
        root = self._root(theta)
        if self.full:
            values, vectors = np.linalg.eigh(root)
            return self._with_root(theta, vectors * np.abs(values)[..., None, :] @ vectors.mT)
        columns = np.arange(self.rank + 1)
        leading = np.zeros_like(columns) if self.diagonal else np.maximum(columns - 1, 0)
        signs = np.where(root[..., leading, columns] < 0, -1, 1)
        return self._with_root(theta, root * signs[..., None, :])

    def edge_rank(self, theta: Array) -> int | None:
        """The curvature's rank, if the estimate is on the edge of the non-negative hazards."""
        if not self.estimated or self.rank == 0 or not np.isfinite(theta).all():
            return None
        root = self._root(theta)
        shares = np.linalg.svd(root, compute_uv=False) ** 2 / (root**2).sum()
        rank = int((shares > NEGLIGIBLE).sum())
        return rank if rank <= self.rank else None

    def natural(self, xp: Namespace, theta: Sequence[Value]) -> dict[str, Value]:
        hazard, name = self.hazard, self._name
        slope = theta[-1] / self.scales.age_spread if hazard.slope is None else hazard.slope
        values = {name("slope"): slope} if hazard.slope is None else {}
        if not self.levelled:
            return values
        level, back = self.crude * xp.exp(theta[0]), xp.exp(-self.shift * slope)
        if not self.estimated:
            return {name("rate"): level / self.typical * (1.0 if self.split else back)} | values
        level = level / (hazard.rate or 1.0)
        if self.rank == 0:
            return {name("constant"): level * back} | values
        return self._quadratic(xp, theta[self.entries], level, back) | values

    def _quadratic(
        self, xp: Namespace, theta: Sequence[Value], level: Value, back: Value
    ) -> dict[str, Value]:
        size, name = len(self.factors), self._name
        columns = [
            [combine(self.basis[:, i, k], theta, self.origin[i, k]) for i in range(size + 1)]
            for k in range(self.rank + 1)
        ]
        norm = xp.add([x * x for column in columns for x in column])
        to_user = self.scales.standardiser.T @ self.whitener
        scale = level / norm * (1.0 if self.split else back)
        # Outside the full form the first column is the floor, which has an ageing of its own.
        squares = columns if self.full else columns[1:]
        white = _gram(xp, squares)
        user = _gram(xp, [[combine(row, column) for row in to_user] for column in squares])
        ridge = RIDGE * norm
        solve = _solver(size, lambda i, j: white(i + 1, j + 1) + (ridge if i == j else 0.0))
        best = solve([-white(0, j + 1) for j in range(size)])
        # A second pass removes what is left in flat directions, from the derivatives too.
        best = [x - ridge * y for x, y in zip(best, solve(best), strict=True)]
        if self.full:
            lowest = [
                xp.add([c[0], *(x * y for x, y in zip(c[1:], best, strict=True))]) for c in columns
            ]
            floor, constant = scale * xp.add([x * x for x in lowest]), scale * user(0, 0)
        else:
            floor = level / norm * back * columns[0][0] * columns[0][0]
            constant = scale * user(0, 0) + floor
        values = {name("floor"): floor}
        colouring = self.scales.spread[:, None] * np.linalg.inv(self.whitener[1:, 1:])
        for j in range(size):
            values[name("optimum", j)] = combine(colouring[j], best, self.scales.mean[j])
        values[name("constant")] = constant
        values |= {name("linear", j): 2 * scale * user(0, j + 1) for j in range(size)}
        for i, j in itertools.combinations_with_replacement(range(size), 2):
            if i == j or not self.diagonal:
                values[name("curvature", i, j)] = 2 * scale * user(i + 1, j + 1)
        return values


def _gram(xp: Namespace, columns: list[list[Value]]) -> Callable[[int, int], Value]:
    """A function that gives the entries of SS'."""
    return functools.cache(lambda i, j: xp.add([column[i] * column[j] for column in columns]))


def _solver(size: int, entry: Callable[[int, int], Value]) -> Callable[[list[Value]], list[Value]]:
    """Factor a positive definite matrix by elimination, with scalar operations alone."""
    upper = {(i, j): entry(i, j) for i in range(size) for j in range(i, size)}
    ratios = {}
    for k, i in itertools.combinations(range(size), 2):
        ratios[k, i] = upper[k, i] / upper[k, k]
        for j in range(i, size):
            upper[i, j] = upper[i, j] - ratios[k, i] * upper[k, j]

    def solve(right: list[Value]) -> list[Value]:
        right = list(right)
        for (k, i), ratio in ratios.items():
            right[i] = right[i] - ratio * right[k]
        right = [x / upper[k, k] for k, x in enumerate(right)]
        for (k, i), ratio in reversed(ratios.items()):
            right[k] = right[k] - ratio * right[i]
        return right

    return solve
