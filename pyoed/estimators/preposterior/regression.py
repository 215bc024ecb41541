"""Posterior means by regressing the quantities on simulated data (Strong, Oakley, Brennan and Breeze 2015).

It needs neither a density nor draws that fit the data. The regression is cross-validated, and no function of the data
has a smaller squared error than the posterior mean, so the variance that it leaves is an upper bound.
"""

import numpy as np
from scipy import special, stats

from pyoed.arrays import Array
from pyoed.estimators.preposterior.moments import PARTICLES, Pool, Posteriors
from pyoed.probability.random_numbers import pick

NAME = "regression on simulated data"
_RIDGES = 10.0 ** np.arange(-10, 2)  # as shares of a feature's variance
_COMPONENTS = 8  # the principal components whose products are features
_KNOTS = np.linspace(0.05, 0.95, 7)
_NEIGHBOURS = 128  # the runs with the nearest fits, whose residuals stand for one's posterior


def regressed(pool: Pool, data: Array, rng: np.random.Generator) -> Posteriors:
    """A posterior for each draw of the pool, given its `data` [draws, rows], in which NaN marks what was not read."""
    filled = np.where(np.isnan(data), np.nan_to_num(np.nanmedian(data, axis=0)), data)
    scores = special.ndtri((stats.rankdata(filled, axis=0) - 0.5) / len(filled))
    leading = np.linalg.svd(scores - scores.mean(axis=0), full_matrices=False)[0][:, :_COMPONENTS]
    first, second = np.triu_indices(leading.shape[1])
    features = np.hstack([filled, scores, leading[:, first] * leading[:, second], np.isnan(data)])
    fits = _left_out_fits(features, pool.values, pool.masses)
    ranked = _left_out_fits(
        features, special.ndtri((stats.rankdata(pool.values, axis=0) - 0.5) / len(data)), pool.masses
    )
    variances, particles = np.empty(fits.shape), np.empty((len(fits), PARTICLES, fits.shape[1]))
    for column, values in enumerate(pool.values.T):  # a linear spline in the ranks' fit follows a skewed quantity
        index = ranked[:, column, None]
        spline = np.hstack([fits[:, column, None], index, np.maximum(index - np.quantile(index, _KNOTS), 0)])
        trials = np.hstack([fits[:, column, None], _left_out_fits(spline, values[:, None], pool.masses)])
        fit = fits[:, column] = trials[:, (pool.masses @ (trials - values[:, None]) ** 2).argmin()]
        for group in np.array_split(np.argsort(fit), max(len(fit) // _NEIGHBOURS, 1)):
            residuals, masses = (values - fit)[group], pool.masses[group]
            variances[group, column] = masses @ residuals**2 / masses.sum()
            particles[group, :, column] = (
                fit[group, None] + residuals[pick(masses, rng.random((len(group), PARTICLES)))]
            )
    return Posteriors(np.stack([fits, fits], axis=1), variances, particles)


def _left_out_fits(features: Array, values: Array, masses: Array) -> Array:
    """Each draw's `values` [draws, columns] by ridge regression on the others, with each column's best ridge."""
    roots, mean, centred = np.sqrt(masses)[:, None], masses @ values, features - masses @ features
    sizes = np.sqrt(masses @ centred**2)
    varies = np.ptp(features, axis=0) > 0
    basis, singular, _ = np.linalg.svd(roots * centred[:, varies] / sizes[varies], full_matrices=False)
    along, best = basis.T @ (roots * (values - mean)), (values - mean) / (1 - masses)[:, None]
    for ridge in _RIDGES:
        kept = singular**2 / (singular**2 + ridge)
        leverage = np.minimum(basis**2 @ kept + masses, 1 - 1e-12)
        residuals = (values - mean - basis @ (kept[:, None] * along) / roots) / (1 - leverage)[:, None]
        best = np.where(masses @ residuals**2 < masses @ best**2, residuals, best)
    return values - best
