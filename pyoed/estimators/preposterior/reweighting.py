"""Posteriors by weighing draws from the prior with their likelihood: right while many draws fit the data."""

import numpy as np
from scipy import special

from pyoed.arrays import Array, Indices
from pyoed.estimators.importance import systematic
from pyoed.estimators.kernels.pairwise import LikelihoodTable
from pyoed.estimators.preposterior.moments import PARTICLES, Pool, Posteriors
from pyoed.probability.noise import Noise


class Reweighting:
    def __init__(self, pool: Pool, noise: Noise) -> None:
        self.pool, self.table = pool, LikelihoodTable(noise, pool.rows.T, pool.masses)
        centred = pool.values - pool.mean
        self._halves = (slice(None),) * 2 if pool.is_exact else (slice(0, None, 2), slice(1, None, 2))
        self._powers = [np.hstack([centred, centred**2])[half].copy() for half in self._halves]

    def posteriors(self, values: Array, truths: Indices, rng: np.random.Generator) -> tuple[Posteriors, Array]:
        """Given the data `values` [runs, rows] that the draws `truths` made. Also the effective sample sizes [runs].

        A truth is left out of its own posterior, unless the pool is exact. It counts in the size, though: where
        no other draw fits, noise with heavy tails spreads the weights over many.
        """
        logs, pool = self.table.posterior(values)[1], self.pool
        own, others = logs[np.arange(len(logs)), truths], np.full(len(logs), -np.inf)
        if not pool.is_exact:
            logs[np.arange(len(logs)), truths] = -np.inf
        moments, particles, squares = [], [], np.zeros(len(logs))
        for half, powers in zip(self._halves, self._powers, strict=True):
            weights = logs[:, half] - (top := logs[:, half].max(axis=1, keepdims=True))
            np.exp(np.maximum(weights, -100, out=weights), out=weights)
            weights /= (total := weights.sum(axis=1, keepdims=True))
            others = np.logaddexp(others, (top + np.log(total))[:, 0])
            moments.append(np.split(weights @ powers, 2, axis=1))
            particles.append(pool.values[half][systematic(weights, PARTICLES // 2, rng, stratified=True)])
            squares += np.einsum("jd,jd->j", weights, weights) / 4
        first, second = np.transpose(moments, (1, 2, 0, 3))
        within = np.maximum(second - first**2, 0).mean(axis=1)
        share = special.expit(own - others)
        sizes = 1 / (2 * squares) if pool.is_exact else 1 / (share**2 + (1 - share) ** 2 * squares)
        return Posteriors(first + pool.mean, within, np.concatenate(particles, axis=1)), sizes
