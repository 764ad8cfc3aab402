"""The search for a point at or near one stratum's maximum, without the filter's costly Hessian."""

import numpy as np

from frailtyfit.core.arrays import Array
from frailtyfit.core.newton import Evaluation, optimise
from frailtyfit.likelihoods.dynamics.latent import CovarianceBlock
from frailtyfit.likelihoods.dynamics.parameter_arrays import Parts
from frailtyfit.likelihoods.dynamics.quadratic_hazard import HazardBlock
from frailtyfit.likelihoods.dynamics.stratum import Stratum

WORSE = 50.0  # a trial that loses more log-likelihood says little about curvature near the peak
SETTLED, MOST_POLISHES = 1e-6, 30  # a step so short that the exact Hessian is then needed only once


def peak(stratum: Stratum) -> Array:
    crude = stratum.direct if stratum.filter is None else stratum.sketch
    start = _guess(stratum)
    visible = np.arange(len(start)) < len(start) - sum(len(x.coordinates) for x in stratum.latent)
    top = optimise(lambda x: stratum.summed(x, 2, crude), start, free=visible)
    if stratum.filter is None or not len(start) or not top.at.finite:
        return top.theta
    return _refined(stratum, _loosened(stratum, top.theta))


def _guess(stratum: Stratum) -> Array:
    """Least squares for the dynamics, beside the best starting point of each hazard."""
    sketch, motion = stratum.sketch, stratum.motion
    basis = motion.basis.reshape(-1, *motion.origin.shape)
    normal = np.tensordot(basis @ sketch.xx, basis, axes=([1, 2], [1, 2]))
    right = motion.basis @ (sketch.yx - motion.origin @ sketch.xx).ravel()
    drift = np.linalg.lstsq(normal, right)[0]
    residual = sketch.y - sketch.x @ motion.flat(drift).reshape(motion.origin.shape).T
    noise = residual.T @ residual / len(residual)
    noise += 1e-9 * np.eye(len(noise)) / stratum.scales.gap
    options = []
    for index, block in enumerate(stratum.hazards):
        z = sketch.z[stratum.spans.cause == index]
        options.append(block.starts(z.T @ z / max(len(z), 1)))
    pieces = [drift, stratum.noise.start(noise), *(found[0] for found in options)]
    pieces += [np.zeros(len(block.coordinates)) for block in stratum.latent]
    theta = np.concatenate(pieces)
    owner = np.repeat(np.arange(len(pieces)) - 2, [len(piece) for piece in pieces])
    # The causes' likelihoods are all but separate, so their starts are tried one at a time.
    for index, found in enumerate(options):
        if len(found) > 1:
            free, tops = owner == index, []
            for option in found:
                theta[free] = option
                tops.append(
                    optimise(
                        lambda x: stratum.summed(x, 2, sketch), theta, free=free, tolerance=1e-3
                    )
                )
            theta = max(tops, key=lambda top: top.at.value).theta
    return theta


def _loosened(stratum: Stratum, theta: Array) -> Array:
    """A nearby point off every boundary, where a gradient could not tell that it should leave."""
    gap = stratum.scales.gap
    change, pieces = stratum.parts(theta).noise * gap, []
    for block, piece in stratum.split(theta):
        if isinstance(block, HazardBlock):
            piece = block.loosened(piece)
        elif isinstance(block, CovarianceBlock) and block.name == "personal_levels":
            piece = block.start(change / 25 / gap**2)
        elif isinstance(block, CovarianceBlock):
            # Errors must vary less than both the changes and the first measurements.
            precision = np.linalg.inv(change) + np.linalg.inv(stratum.entry.covariance)
            piece = block.start(np.diag(0.5 / np.abs(precision).sum(axis=1)))
        pieces.append(piece)
    return np.concatenate(pieces)


def _rough_hessian(stratum: Stratum, parts: Parts) -> Array:
    """The sketch's, with curvatures of about the right size for what the sketch leaves out."""
    hessian, gap = stratum.sketch.evaluate(parts, 2).hessian, stratum.scales.gap
    moves, precision = len(stratum.sketch.y), np.linalg.inv(parts.noise * gap)
    line = np.diag([1, stratum.scales.age_spread**2])
    sizes = {
        "error": np.kron(precision, precision),
        "levels": np.kron(precision, precision) * gap**4,
        "level_slopes": np.kron(precision, stratum.entry.covariance) * gap**2,
        "level_trend": np.kron(precision, line) * gap**2,
    }
    for name in sizes.keys() & parts.places.keys():
        hessian[parts.places[name], parts.places[name]] = -moves * sizes[name]
    return hessian


def _refined(stratum: Stratum, start: Array) -> Array:
    """Climb the real likelihood with a Hessian that is learnt on the way.

    In the flat parameters the likelihood is nearly quadratic, so its Hessian there starts as
    the sketch's and is corrected by secants. The bending of the coordinates is added exactly.
    """
    learnt = _rough_hessian(stratum, stratum.parts(start))
    best: list[tuple[Array, Evaluation]] = []

    def flat(parts: Parts) -> Evaluation:
        nonlocal learnt
        at = stratum.flat(parts, 1, stratum.direct, stratum.filter)
        if at.finite and best and at.value > best[0][1].value - WORSE:
            step, change = parts.flat - best[0][0], at.gradient - best[0][1].gradient
            expected = learnt @ step
            if max(step @ change, step @ expected) < 0:  # the BFGS update
                learnt = learnt + np.outer(change, change) / (step @ change)
                learnt -= np.outer(expected, expected) / (step @ expected)
        if at.finite and (not best or at.value > best[0][1].value):
            best[:] = [(parts.flat, at)]
        return at._replace(hessian=learnt)

    theta = optimise(lambda x: stratum.guarded(x, 2, flat), start, iterations=400).theta
    for _ in range(MOST_POLISHES):
        at = stratum.guarded(theta, 2, flat)
        if not at.finite:
            break
        step = at.newton_step()
        if step is None or step @ at.gradient > 0.01 or np.abs(step).max() > 0.01:
            break
        theta = theta + step
        if np.abs(step).max() < SETTLED:
            break
    return theta
