"""Results under thousands of draws, from a regression on a few hundred of them.

When the data pin a model down, each result or its log is nearly linear in the parameters, and a
few curved terms account for the rest. The surface is used only if its leave-one-out errors are
small beside the spread over the draws, for every result and every difference between scenarios.
Hazards that it misses at a few times are worked out there in every draw. If it misses more, a
richer surface is tried on more draws, and after that all the draws are projected.
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from frailtyfit.core.arrays import Array
from frailtyfit.projection.survival.lifetimes import Results

HazardsAt = Callable[[Array], Results]

SAMPLE = 200
# For each surface: its draws in samples, and the directions that get quadratic and cubic terms.
SURFACES = ((1.0, (6, 3)), (2.5, (14, 5)))
# The root-mean-square error allowed, in SDs over the draws, for a total and for a point of a curve.
# A 95% limit from 2,000 draws has a Monte Carlo error of 0.06.
TOTAL_MISFIT, CURVE_MISFIT = 0.04, 0.12
MENDED = 0.25  # the share of times at which hazards may be worked out in every draw instead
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


def _sample(z: Array, count: int) -> Array:
    """The centre, the draws furthest from it, and the first few of the others."""
    furthest = np.argsort(-(z**2).sum(axis=1), kind="stable")[: count // 4]
    others = np.setdiff1d(np.arange(len(z)), furthest)[: count - len(furthest)]
    return np.union1d(furthest, np.append(0, others))


def _terms(z: Array, sample: Array, values: Array, curved: Sequence[int]) -> Array:
    """Every draw's linear terms, and products along the directions that move the results most."""
    linear = np.column_stack([np.ones(len(z)), z])
    slopes = (np.linalg.pinv(linear[sample]) @ (values / values.std(axis=0)))[1:]
    active = (z @ np.linalg.eigh(slopes @ slopes.T)[1][:, ::-1]).T
    products = [
        functools.reduce(np.multiply, factors)
        for degree, count in enumerate(curved, 2)
        for factors in itertools.combinations_with_replacement(active[:count], degree)
    ]
    return np.column_stack([linear, *products])


def _misses(found: Array, predicted: Array, size: Array) -> Array:
    """Where predictions err by much beside both the spread of the values and their `size`."""
    error = np.sqrt(((predicted - found) ** 2).mean(axis=0))
    misfit = TOTAL_MISFIT if found.shape[1] == 1 else CURVE_MISFIT
    return error > misfit * found.std(axis=0) + NEGLIGIBLE * size


def _reported(results: Results) -> Iterator[tuple[bool, Array, Array]]:
    """Each result and contrast shown: whether it is of a changing hazard, its values and size."""
    for (scenario, name), values in results.items():
        yield name == "flows" and "simple" not in scenario, values, np.abs(values[0])
    for (scenario, reference), (own, name) in itertools.product(CONTRASTS, results):
        if own != scenario or (reference, name) not in results:
            continue
        values, base = results[scenario, name], results[reference, name]
        if name == "flows":
            yield scenario != "simple", values / base, np.abs(values[0] / base[0])
        elif reference != "standardized" or values.shape[1] == 1:
            yield False, values - base, np.abs(base[0])


def _hazards_missed(found: Results, predicted: Results, times: int) -> Array | None:
    """The positions of the few times at which hazards are predicted badly; None if more is."""
    missed = np.zeros(times, dtype=bool)
    pairs = zip(_reported(found), _reported(predicted), strict=True)
    for (hazard, values, size), (_, estimates, _) in pairs:
        misses = _misses(values, estimates, size)
        if hazard:
            missed |= misses.reshape(-1, times).any(axis=0)
        elif misses.any():
            return None
    return np.flatnonzero(missed) if missed.mean() <= MENDED else None


def _better_in_logs(
    found: Results, varying: Array, sizes: Array, plain: Array, logged: Array
) -> Array:
    """Which `varying` values to regress in logs, given their `sizes` and both ways' predictions.

    The scenarios choose together, so that their errors cancel in the contrasts. Those of hazards
    are ratios, for which logs are better if they will do at all.
    """
    names = [name for _, name in found]
    alike = np.concatenate(
        [names.index(name) + len(names) * np.arange(x.shape[1]) for (_, name), x in found.items()]
    )[varying]
    spread = np.ptp(sizes, axis=0) / 6  # about an SD, and unlike one it cannot underflow
    in_logs, as_is = (np.abs(x - sizes).mean(axis=0) / spread for x in (logged, plain))
    hazard = (np.array(names) == "flows")[alike % len(names)]
    in_logs[hazard & (in_logs < CURVE_MISFIT / 3)] = 0
    return (np.bincount(alike, in_logs) < np.bincount(alike, as_is))[alike]


def _from_surface(
    z: Array, sample: Array, results: Results, curved: Sequence[int], hazards: HazardsAt | None
) -> Results | None:
    """The `results` of the sample extended to every draw; None if the surface does not fit them."""
    found = {key: x.reshape(len(x), -1).astype(float) for key, x in results.items()}
    values = np.hstack(list(found.values()))
    same = (values == values[0]) | (np.isnan(values) & np.isnan(values[0]))
    varying = ~same.all(axis=0)
    signs = np.sign(values[:, varying].sum(axis=0))
    sizes = values[:, varying] * signs
    if not (varying.any() and np.isfinite(sizes).all() and (sizes >= 0).all()):
        return None
    terms = _terms(z, sample, sizes / sizes.max(axis=0), curved)
    solve = np.linalg.pinv(terms[sample])
    leverage = np.einsum("ij,ji->i", terms[sample], solve)[:, None]

    def left_out(y: Array) -> Array:
        return y - (y - terms[sample] @ (solve @ y)) / (1 - leverage)

    logs = np.log(sizes)
    plain, logged = left_out(sizes), np.exp(left_out(logs))
    in_logs = _better_in_logs(found, varying, sizes, plain, logged)
    checks = np.where(in_logs, logged, plain)
    ends = np.cumsum([x.shape[1] for x in found.values()])

    def by_result(fitted: Array) -> Results:
        """From a row for each varying value, and a column for each draw."""
        full = np.empty((len(varying), fitted.shape[1]))
        np.maximum(fitted, 0, out=fitted)
        fitted[signs < 0] *= -1
        full[varying], full[~varying] = fitted, values[0, ~varying, None]
        return {key: x.T for key, x in zip(found, np.split(full, ends[:-1]), strict=True)}

    times = max(x.shape[-1] if name == "flows" else 1 for (_, name), x in results.items())
    missed = _hazards_missed(found, by_result(checks.T), times)
    if missed is None or not np.isfinite(checks).all() or (len(missed) and hazards is None):
        return None
    fitted = (solve @ np.where(in_logs, logs, sizes)).T @ terms.T
    flat = by_result(np.exp(fitted, out=fitted, where=in_logs[:, None]))
    surface = {
        key: flat[key].reshape(-1, *x.shape[1:]).astype(x.dtype, copy=False)
        for key, x in results.items()
    }
    for key, x in hazards(missed).items() if hazards and len(missed) else ():
        surface[key][..., missed] = x
    return surface


def over_draws(
    project: Callable[[Array], Results],
    size: int,
    features: Array | None,
    hazards: HazardsAt | None = None,
) -> Results:
    """What `project` gives for all `size` rows of the draws, by way of a surface if one fits.

    Args:
        project: The results for some positions among the rows.
        features: A row of numbers for each draw, which decide its results; None for no surface.
        hazards: The scenarios' flows in all the rows, at some positions among the times.
    """
    z = None if features is None or size < 3 * SAMPLE else _whitened(features)
    for samples, curved in SURFACES:
        count = samples * SAMPLE
        if z is None or size < 3 * count or not 0 < z.shape[1] <= count // 2:
            continue
        sample = _sample(z, int(count))
        results = project(sample)
        if (surface := _from_surface(z, sample, results, curved, hazards)) is not None:
            for key, x in results.items():
                surface[key][sample] = x
            return surface
    return project(np.arange(size))
