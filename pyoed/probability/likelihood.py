"""The likelihood of measured values given a model's noise-free readings, for gains, fits and posteriors.

`values` and `rows` (the readings) are [..., rows], with one channel of the `Noise` for each row. NaN marks a value
that was not taken. `estimators/kernels` evaluates the same densities for all pairs of two large sets.
"""

from typing import NamedTuple

import numpy as np

from pyoed.arrays import Array
from pyoed.probability.coupling import whitening_jacobian
from pyoed.probability.noise import Noise

FEW_COUNTS = 0.25  # added to a discrete mean in `stabilised`, which would else be infinitely steep at zero


class QuadraticExpansion(NamedTuple):
    """A log density to second order about each of some points."""

    points: Array  # [count, dimension]
    log_density: Array  # [count]; -inf where the model fails
    gradient: Array  # [count, dimension]
    curvature: Array  # [count, dimension, dimension]: the Gauss-Newton approximation to minus the Hessian


def log_likelihood(noise: Noise, values: Array, rows: Array) -> Array:
    """Summed over the last axis; -inf where the model failed."""
    with np.errstate(all="ignore"):
        total = np.where(np.isnan(values), 0, noise.log_density(values, rows)).sum(axis=-1)
    return np.where(np.isnan(total), -np.inf, total)


def score(noise: Noise, values: Array, rows: Array) -> Array:
    """The derivative of `log_likelihood` in each row."""
    return np.where(np.isnan(values), 0, noise.score(values, rows))


def expand_likelihood(noise: Noise, values: Array, points: Array, rows: Array, jacobian: Array) -> QuadraticExpansion:
    """The log likelihood about `points`, at which the rows have the `jacobian` J [count, rows, dimension].

    The curvature is JᵀWJ. W is the Fisher information, as in Fisher scoring, or under heavy tails the weights of
    iteratively reweighted least squares. Censored and scaled rows enter by their `whitened_residuals`.
    """
    with np.errstate(all="ignore"):
        logs = log_likelihood(noise, values, rows)
        gradient = np.einsum("jr,jrd->jd", score(noise, values, rows), jacobian)
        weights = noise.information(rows)
        if noise.any_censored_or_scaled:
            own = noise.censored_or_scaled
            weights = np.where(own, 1, weights)
            jacobian = np.where(own[:, None], residual_jacobian(noise, values, rows, jacobian), jacobian)
            jacobian = np.where(np.isnan(values)[..., None], 0, jacobian)
        if not noise.is_fixed_gaussian:
            weights = weights * np.where(
                values < noise.limit, 1, noise.by_family("irls_weights", noise.errors(values, rows))
            )
        curvature = (jacobian * np.where(np.isnan(values), 0, weights)[:, :, None]).mT @ jacobian
        finite = np.isfinite(logs + gradient.sum(axis=1) + curvature.sum(axis=(1, 2)))
    gradient[~finite], curvature[~finite] = 0, 0
    return QuadraticExpansion(points, np.where(finite, logs, -np.inf), gradient, curvature)


def whitened_residuals(noise: Noise, values: Array, rows: Array) -> Array:
    """For censored and scaled rows: coordinates r in which the likelihood of `values` is about one unit wide.

    They are the standardised residual of an output and the logarithm of its scale, each times the root of its
    information. For a censored value, r is such that the likelihood is exp(-r² / 2).
    """
    (location, spread), scale, own = noise.information_factors(), noise.scale(rows), noise.scaled
    found = -np.sqrt(location) * noise.errors(values, rows)
    found[..., own + 1] = np.sqrt(spread[own] / 2) * np.log(scale[..., own])
    if len(own := noise.censored):
        deviances = np.sqrt(-2 * noise.below(rows, scale)[1])
        found[..., own] = np.where(values[..., own] < noise.limit[own], deviances, found[..., own])
    return found


def residual_jacobian(noise: Noise, values: Array, rows: Array, jacobian: Array) -> Array:
    """The Jacobian [count, rows, dimension] of `whitened_residuals`, from that of the rows."""
    (location, spread), scale, own = noise.information_factors(), noise.scale(rows), noise.scaled
    errors, d_mean = noise.errors(values, rows), jacobian / scale[..., None]
    d_log_scale = noise.log_scale_derivative(rows)[..., None] * jacobian
    d_log_scale[:, own] += d_log_scale[:, own + 1]
    found = np.sqrt(location)[:, None] * (d_mean + errors[..., None] * d_log_scale)
    for block in noise.blocks:
        index, whitening = block.rows, block.whitening(scale)
        by_scale = whitening_jacobian(whitening, errors[:, index])
        found[:, index] = whitening @ d_mean[:, index] + by_scale @ d_log_scale[:, index]
    found[:, own + 1] = np.sqrt(spread[own] / 2)[:, None] * d_log_scale[:, own]
    if len(own := noise.censored):
        z, log_cdf, slope = noise.below(rows, scale)
        steepness = slope / np.sqrt(np.maximum(-2 * log_cdf, 1e-300))
        censored = steepness[..., None] * (d_mean[:, own] + z[..., None] * d_log_scale[:, own])
        found[:, own] = np.where((values[..., own] < noise.limit[own])[..., None], censored, found[:, own])
    return found


def stabilised(noise: Noise, rows: Array) -> tuple[Array, Array]:
    """The variance-stabilising transform of the rows, and its derivative. A value has about unit information on it.

    For additive noise a and proportional noise b it is asinh(b · row / a) / b, up to the family's factor.
    """
    if noise.is_fixed_gaussian:
        return rows / noise.additive, np.ones_like(rows) / noise.additive
    additive = np.where(noise.discrete, 1, noise.additive)
    slopes = np.sqrt(noise.information_factors()[0]) / additive
    levels, slopes = rows * slopes, np.broadcast_to(slopes, rows.shape).copy()
    if noise.proportional.any():
        ratio = np.maximum(noise.proportional / additive, 1e-150)
        levels, slopes = slopes * np.arcsinh(ratio * rows) / ratio, slopes / np.hypot(1, ratio * rows)
    if len(own := np.flatnonzero(noise.discrete)):
        offsets = np.full(len(own), FEW_COUNTS)
        levels[..., own], slopes[..., own] = noise.by_family("stabilise", rows[..., own], offsets, among=own)
    return levels, slopes


def qr_basis(jacobian: Array) -> tuple[Array, Array]:
    """For J [count, rows, dimension]: an orthonormal basis Q of the columns of [I; J], and ln det(I + JᵀJ) / 2.

    The first `dimension` rows of Q are a square root of (I + JᵀJ)⁻¹. No product JᵀJ is formed, so the result holds
    when some directions are 1e12 times as stiff as others.
    """
    count, _, size = jacobian.shape
    identity = np.broadcast_to(np.eye(size), (count, size, size))
    basis, triangle = np.linalg.qr(np.concatenate([jacobian, identity], axis=1))
    return np.roll(basis, size, axis=1), np.log(np.abs(np.einsum("jii->ji", triangle))).sum(axis=1)
