"""Results under thousands of draws, from a regression on two hundred of them.

When the data pin a model down, each result or its log is nearly linear in the parameters, and a
few curved terms account for the rest. The surface is used only if its leave-one-out errors are
small beside the spread over the draws, for every result and every difference between scenarios.
Otherwise all the draws are projected.
"""

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from frailtyfit.core.arrays import Array
from frailtyfit.projection.survival.lifetimes import Results

SAMPLE = 200
ACTIVE, CUBIC = 6, 3  # directions that get quadratic terms, and cubic ones
# The root-mean-square error allowed, in SDs over the draws, for a total and for a point of a curve.
# A 95% limit from 2,000 draws has a Monte Carlo error of 0.06.
TOTAL_MISFIT, CURVE_MISFIT = 0.04, 0.12
NEGLIGIBLE = 1e-5  # a relative error that never matters
CONTRASTS = (
    ("standardized", "baseline"),
    ("traditional", "baseline"),
    ("traditional", "standardized"),
    ("simple", "simple baseline"),
)


def _whitened(features: Array) -> Array:
    """Uncorrelated combinations of the columns, each with mean 0 and SD 1."""
    centred = features - features.mean(axis=0)
    spread = centred.std(axis=0)
    axes, sizes, _ = np.linalg.svd(centred[:, spread > 0] / spread[spread > 0], full_matrices=False)
    return axes[:, sizes > 1e-6 * sizes.max(initial=0)] * np.sqrt(len(features))


def _sample(z: Array) -> Array:
    """The centre, the draws furthest from it, and the first few of the others."""
    furthest = np.argsort(-(z**2).sum(axis=1), kind="stable")[: SAMPLE // 4]
    others = np.setdiff1d(np.arange(len(z)), furthest)[: SAMPLE - len(furthest)]
    return np.union1d(furthest, np.append(0, others))


def _terms(z: Array, sample: Array, values: Array) -> Array:
    """Every draw's linear terms, and products along the directions that move the results most."""
    linear = np.column_stack([np.ones(len(z)), z])
    slopes = (np.linalg.pinv(linear[sample]) @ (values / values.std(axis=0)))[1:]
    active = (z @ np.linalg.eigh(slopes @ slopes.T)[1][:, ::-1]).T
    products = [
        *itertools.combinations_with_replacement(active[:ACTIVE], 2),
        *itertools.combinations_with_replacement(active[:CUBIC], 3),
    ]
    return np.column_stack([linear, *(np.prod(factors, axis=0) for factors in products)])


def _close(found: Array, predicted: Array, size: Array) -> bool:
    """Whether predictions err by little beside the spread of the values, or beside their `size`."""
    error = np.sqrt(((predicted - found) ** 2).mean(axis=0))
    misfit = TOTAL_MISFIT if found.shape[1] == 1 else CURVE_MISFIT
    return not (error > misfit * found.std(axis=0) + NEGLIGIBLE * size).any()


def _reported(results: Results) -> Iterator[tuple[Array, Array]]:
    """Each result and contrast that a forecast shows, with the size of what it is worked from."""
    for values in results.values():
        yield values, np.abs(values[0])
    for (scenario, reference), (own, name) in itertools.product(CONTRASTS, results):
        if own != scenario or (reference, name) not in results:
            continue
        values, base = results[scenario, name], results[reference, name]
        if name == "flows":
            yield values / base, np.abs(values[0] / base[0])
        elif reference != "standardized" or values.shape[1] == 1:
            yield values - base, np.abs(base[0])


def _trustworthy(found: Results, predicted: Results) -> bool:
    pairs = zip(_reported(found), _reported(predicted), strict=True)
    return all(_close(values, estimates, size) for (values, size), (estimates, _) in pairs)


def _from_surface(z: Array, sample: Array, results: Results) -> Results | None:
    """The `results` of the sample extended to every draw; None if the surface does not fit them."""
    found = {key: x.reshape(len(x), -1).astype(float) for key, x in results.items()}
    values = np.hstack(list(found.values()))
    same = (values == values[0]) | (np.isnan(values) & np.isnan(values[0]))
    varying = ~same.all(axis=0)
    signs = np.sign(values[:, varying].sum(axis=0))
    sizes = values[:, varying] * signs
    if not (varying.any() and np.isfinite(sizes).all() and (sizes >= 0).all()):
        return None
    terms = _terms(z, sample, sizes / sizes.max(axis=0))
    solve = np.linalg.pinv(terms[sample])
    leverage = np.einsum("ij,ji->i", terms[sample], solve)[:, None]

    def left_out(y: Array) -> Array:
        return y - (y - terms[sample] @ (solve @ y)) / (1 - leverage)

    # Each value is regressed as it is or in logs, whichever predicts it better.
    plain, logged = left_out(sizes), np.exp(left_out(np.log(sizes)))
    in_logs = np.abs(logged - sizes).sum(axis=0) < np.abs(plain - sizes).sum(axis=0)

    def by_result(fitted: Array) -> Results:
        full = np.tile(values[0], (len(fitted), 1))
        full[:, varying] = signs * fitted.clip(min=0)
        ends = np.cumsum([x.shape[1] for x in found.values()])
        return dict(zip(found, np.split(full, ends[:-1], axis=1), strict=True))

    checks = np.where(in_logs, logged, plain)
    if not (np.isfinite(checks).all() and _trustworthy(found, by_result(checks))):
        return None
    fitted = terms @ (solve @ np.where(in_logs, np.log(sizes), sizes))
    surface = by_result(np.exp(fitted, out=fitted, where=in_logs))
    return {
        key: surface[key].reshape(-1, *x.shape[1:]).astype(x.dtype) for key, x in results.items()
    }


def over_draws(project: Callable[[Array], Results], size: int, features: Array | None) -> Results:
    """What `project` gives for all `size` rows of the draws, by way of a surface if one fits.

    Args:
        project: The results for some positions among the rows.
        features: A row of numbers for each draw, which decide its results; None for no surface.
    """
    everything = np.arange(size)
    z = None if features is None or size < 3 * SAMPLE else _whitened(features)
    if z is None or not 0 < z.shape[1] <= SAMPLE // 2:
        return project(everything)
    sample = _sample(z)
    results = project(sample)
    surface = _from_surface(z, sample, results)
    if surface is None:
        return project(everything)
    for key, x in results.items():
        surface[key][sample] = x
    return surface
