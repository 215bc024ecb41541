"""The channels of a `Noise` and their Fisher information, as CasADi expressions that join the model's outputs."""

from typing import Any

import casadi as ca
import numpy as np

from pyoed.arrays import Array
from pyoed.probability.builtin_families import CHANCE_SLACK
from pyoed.probability.noise import TINY, Noise
from pyoed.tracing.values import Traced, symbol

_MOST_IMPUTED = 12  # correlated outputs
_FAR_BELOW = -2000.0  # a logarithm that stays below that of any double when a regression on others is added


def channels(noise: Noise, traced: Any) -> Any:
    """The channels, from the outputs and the squared scales that the sensors have `traced`.

    An output of zero under log-normal noise is measured exactly. It gets a constant scale, and takes no part in a
    covariance, so that it tells nothing of the size of the noise or of the other outputs' errors.
    """
    given, rows = ca.vertsplit(traced), ca.vertsplit(traced)
    for c in np.flatnonzero(noise.logarithmic):
        # A negative output has no logarithm. The root tells it from a zero that the integration has just missed.
        rows[c] = _floored_log(rows[c], TINY) + ca.if_else(ca.sqrt(rows[c]) > -1, 0, np.nan)
    for c in np.flatnonzero([noise.family_of(each).binary for each in range(len(rows))]):
        rows[c] = rows[c] + ca.if_else(ca.fabs(rows[c] - 0.5) > 0.5 + CHANCE_SLACK, np.nan, 0)
    for c, least in zip(noise.scaled, noise.least_log_scale, strict=True):
        rows[c + 1] = _floored_log(rows[c + 1], np.exp(2 * least)) / 2
        if noise.logarithmic[c]:
            rows[c + 1] = ca.if_else(given[c] < TINY, 0, rows[c + 1])
    found = ca.vertcat(*rows)
    for sensor in np.unique(noise.sensor[noise.logarithmic]):
        own = np.flatnonzero(noise.sensor == sensor).tolist()
        if ((root := noise.mixing[np.ix_(own, own)]) != np.eye(len(own))).any():
            found[own] = _imputed(found[own], ca.logic_and(traced[own] >= 0, traced[own] < TINY), root @ root.T)
    return ca.sparsify(ca.DM(np.tril(np.linalg.inv(noise.mixing)))) @ found


def _floored_log(value: Any, least: float) -> Any:
    """NaN stays NaN, which it would not through `fmax`."""
    return ca.log(ca.if_else(value < least, least, value))


def _imputed(logs: Any, zero: Any, covariance: Array) -> Any:
    """`logs`, with those of `zero` outputs replaced by a constant plus their regression on the others.

    The Mahalanobis distance between two such vectors is then that of the other outputs under their own covariance.
    The expression grows with the cube of the size, so in a large vector all outputs must be zero or none: else NaN.
    """
    if np.count_nonzero(covariance) > _MOST_IMPUTED**2:
        return ca.if_else(
            ca.mmax(zero), ca.if_else(ca.mmin(zero), _FAR_BELOW, np.nan) * ca.DM.ones(len(covariance)), logs
        )
    kept, full = ca.diag(1 - zero), ca.sparsify(ca.DM(covariance))
    weights = ca.ldl_solve(kept @ logs, *ca.ldl(kept @ full @ kept + ca.diag(zero), False))
    return ca.if_else(zero, _FAR_BELOW + full @ weights, logs)


def weighted(noise: Noise, readings: Any, slopes: Any) -> Any:
    """`Noise.weighted`, for the derivatives `slopes` of the readings along one direction."""
    readings, slopes = ca.vertsplit(readings), ca.vertsplit(slopes)
    found = [ca.sqrt(_information(noise, c, Traced(reading))) * slopes[c] for c, reading in enumerate(readings)]
    location, spread = noise.information_factors()
    per_scale = {c: ca.exp(-readings[c + 1]) for c in noise.scaled}
    for c, inverse in per_scale.items():
        found[c], found[c + 1] = np.sqrt(location[c]) * inverse * slopes[c], np.sqrt(spread[c]) * slopes[c + 1]
    for c in noise.censored:
        inverse = per_scale.get(c, 1 / float(noise.additive[c]))
        z: Any = Traced((float(noise.limit[c]) - readings[c]) * inverse)
        root = [symbol(entry) for entry in noise.family_of(c).tobit_root(z)]
        found[c] = root[0] * inverse * slopes[c]
        if c in per_scale:
            found[c], found[c + 1] = found[c] + root[1] * slopes[c + 1], root[2] * slopes[c + 1]
    for rows, covariances in (pair for blocks in noise.blocks for pair in zip(*blocks, strict=True)):
        inverse, unit = ca.diag(ca.vertcat(*(per_scale[c] for c in rows))), ca.SX.eye(len(rows))
        whitening = ca.solve(ca.chol(ca.densify(inverse @ ca.DM(covariances) @ inverse + unit)).T, unit)
        means = whitening @ inverse @ ca.vertcat(*(slopes[c] for c in rows))
        scales = ca.chol(ca.densify(2 * (whitening.T @ whitening) ** 2)) @ ca.vertcat(*(slopes[c + 1] for c in rows))
        for place, c in enumerate(rows):
            found[c], found[c + 1] = means[place], scales[place]
    return ca.vertcat(*found)


def _information(noise: Noise, c: int, reading: Any) -> Any:
    """That of a channel that is neither censored nor scaled."""
    family, additive, proportional = noise.family_of(c), float(noise.additive[c]), float(noise.proportional[c])
    squared = family.squared_scale(reading, additive**2 + (proportional * reading) ** 2)
    return symbol(family.information(reading, squared, proportional**2 * reading))
