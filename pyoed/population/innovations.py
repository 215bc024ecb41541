"""The Fisher matrix of a linear mixed model, one row at a time, by the prediction error decomposition.

A row is y = aᵀθ + zᵀη + ε, with η ~ N(0, Ω) and ε ~ N(0, 1). Parameters λ_i size the variances: Ω_i is the derivative
of Ω, and s_i that of the logarithm of the row's standard deviation. With V = Z Ω Zᵀ + I the matrix is

    Aᵀ V⁻¹ A  for θ,  and  tr(V⁻¹ V_i V⁻¹ V_j) / 2  for λ.

A Kalman filter for η gives both as a sum over rows. Given the earlier rows, let η have the mean m and the covariance W.
A new row then has the variance d = 1 + zᵀ W z, and adds

    u uᵀ / d  with u = a + (∂m/∂θ)ᵀ z,  and  d_i d_j / (2 d²) + zᵀ Cov(m_i, m_j) z / d,

where subscripts are derivatives in λ. No term is negative, no matrix is inverted, and what one more reading would add
costs the same however many came before.
"""

from typing import Any, NamedTuple

import numpy as np

from pyoed.arrays import Array, Indices
from pyoed.numerics.cache import kernel
from pyoed.numerics.compiler import callee


class MixedModels(NamedTuple):
    """A linear mixed model for each point of the population and each node of the covariates."""

    rows: Array  # [points, nodes, rows, parameters + effects + sizes]: a, z and s
    masses: Array  # [nodes]
    covariance: Array  # Ω [points, effects, effects]
    covariance_slopes: Array  # Ω_i [points, sizes, effects, effects]
    sizing: Indices  # [sizes]: the place of each λ among the parameters, where a is zero


class Filtered(NamedTuple):
    """Means over the nodes."""

    information: Array  # [points, parameters, parameters]
    covariance: Array  # W [points, effects, effects]
    increments: Array  # [points, offers, parameters, parameters]


@callee
def _innovation(row: Array, mass: float, sizing: Indices, state: Any, work: Any, information: Array) -> float:
    """Adds `mass` times the row's term to `information`, and gives d. `work` keeps the products for `_update`."""
    (covariance, mean_slopes, slopes, spread), (wz, u, slope_z, d_slopes, spread_z, z_spread_z) = state, work
    (effects, size), sizes = mean_slopes.shape, len(sizing)
    z, s, d = row[size : size + effects], row[size + effects :], 0.0
    for e in range(effects):
        wz[e] = _dot(covariance[e], z)
        d += z[e] * wz[e]
    d = 1.0 if d < 0 else 1 + d
    for p in range(size):
        total = row[p]
        for e in range(effects):
            total += mean_slopes[e, p] * z[e]
        u[p] = total
    for p in range(size):
        factor = mass * u[p] / d
        for q in range(size):
            information[p, q] += factor * u[q]
    for i in range(sizes):
        for e in range(effects):
            slope_z[i, e] = _dot(slopes[i, e], z)
        d_slopes[i] = _dot(slope_z[i], z) + 2 * s[i]
    for i in range(sizes):
        for j in range(sizes):
            for e in range(effects):
                spread_z[i, j, e] = _dot(spread[i, j, e], z)
            z_spread_z[i, j] = _dot(spread_z[i, j], z)
            information[sizing[i], sizing[j]] += mass * (d_slopes[i] * d_slopes[j] / (2 * d) + z_spread_z[i, j]) / d
    return d


@callee
def _update(d: float, state: Any, work: Any) -> None:
    """The filter's step with the gain k = W z / d, and the derivatives of that step."""
    (covariance, mean_slopes, slopes, spread), (gain, u, slope_z, d_slopes, spread_z, z_spread_z) = state, work
    (effects, size), sizes = mean_slopes.shape, len(d_slopes)
    for e in range(effects):
        gain[e] /= d
    for e in range(effects):
        for p in range(size):
            mean_slopes[e, p] -= gain[e] * u[p]
        for f in range(effects):
            covariance[e, f] -= d * gain[e] * gain[f]
            for i in range(sizes):
                slopes[i, e, f] += (d_slopes[i] * gain[e] - slope_z[i, e]) * gain[f] - gain[e] * slope_z[i, f]
    for i in range(sizes):
        for e in range(effects):
            slope_z[i, e] -= gain[e] * d_slopes[i]  # now d times the derivative of the gain
    for i in range(sizes):
        for j in range(sizes):
            for e in range(effects):
                along, fresh = z_spread_z[i, j] * gain[e] - spread_z[i, j, e], slope_z[i, e] / d
                for f in range(effects):
                    spread[i, j, e, f] += along * gain[f] - gain[e] * spread_z[j, i, f] + fresh * slope_z[j, f]


@callee
def _dot(first: Array, second: Array) -> float:
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


@callee
def _assign(goal: Array, kept: float, source: Array, share: float) -> None:
    for i in range(goal.shape[0]):
        for j in range(goal.shape[1]):
            goal[i, j] = (goal[i, j] if kept else 0.0) + (share * source[i, j] if share else 0.0)


@kernel
def _filter(
    models: Any, taken: Indices, offered: Indices, offer_of: Indices, found: Any, state: Any, work: Any
) -> None:
    (rows, masses, covariance, covariance_slopes, sizing), (information, left, increments) = models, found
    for point in range(len(rows)):
        for node in range(len(masses)):
            own, mass = rows[point, node], masses[node]
            _assign(state[0], 0.0, covariance[point], 1.0)
            _assign(state[1], 0.0, state[1], 0.0)
            for i in range(len(sizing)):
                _assign(state[2][i], 0.0, covariance_slopes[point, i], 1.0)
                for j in range(len(sizing)):
                    _assign(state[3][i, j], 0.0, state[0], 0.0)
            for row in taken:
                _update(_innovation(own[row], mass, sizing, state, work, information[point]), state, work)
            _assign(left[point], 1.0, state[0], mass)
            for place in range(len(offered)):
                _innovation(own[offered[place]], mass, sizing, state, work, increments[point, offer_of[place]])


def filtered(models: MixedModels, taken: Indices, offered: Indices, offer_of: Indices) -> Filtered:
    """The information of the rows `taken`, and for each offer the sum of what its rows would add, each by itself.

    `offer_of` never decreases, and gives the offer to which each of the `offered` rows belongs.
    """
    points, sizes, effects = models.covariance_slopes.shape[:3]
    size, offers = models.rows.shape[-1] - effects - sizes, offer_of[-1] + 1 if len(offer_of) else 0
    found = np.zeros((points, size, size)), np.zeros((points, effects, effects)), np.zeros((points, offers, size, size))
    state = (effects, effects), (effects, size), (sizes, effects, effects), (sizes, sizes, effects, effects)
    work = effects, size, (sizes, effects), sizes, (sizes, sizes, effects), (sizes, sizes)
    _filter(tuple(models), taken, offered, offer_of, found, tuple(map(np.empty, state)), tuple(map(np.empty, work)))
    return Filtered(*found)
