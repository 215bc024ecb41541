"""Posterior means by regressing the quantities on simulated data (Strong, Oakley, Brennan and Breeze 2015).

It needs neither a density nor draws that fit the data. The regression is cross-validated, and no function of the data
has a smaller squared error than the posterior mean, so the variance that it leaves is an upper bound.
"""

import numpy as np
from scipy import special, stats

from pyoed.arrays import Array, Mask
from pyoed.estimators.preposterior.moments import PARTICLES, Pool, Posteriors
from pyoed.probability.random_numbers import pick

NAME = "regression on simulated data"
_RIDGES = 10.0 ** np.arange(-10, 4)  # as shares of a feature's variance
_FOLDS = 5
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
    trials, folds = np.empty((2, *pool.values.shape)), np.arange(len(data)) % _FOLDS
    for fold in range(_FOLDS):
        trials[:, folds == fold] = _trials(features, pool, folds != fold)[:, folds == fold]
    fits = np.where((pool.masses @ (trials - pool.values) ** 2).argmin(axis=0), trials[1], trials[0])
    variances, particles = np.empty(fits.shape), np.empty((len(fits), PARTICLES, fits.shape[1]))
    for column, (values, fit) in enumerate(zip(pool.values.T, fits.T, strict=True)):
        for group in np.array_split(np.argsort(fit), max(len(fit) // _NEIGHBOURS, 1)):
            residuals, masses = (values - fit)[group], pool.masses[group]
            variances[group, column] = masses @ residuals**2 / masses.sum()
            particles[group, :, column] = (
                fit[group, None] + residuals[pick(masses, rng.random((len(group), PARTICLES)))]
            )
    return Posteriors(np.stack([fits, fits], axis=1), variances, particles)


def _trials(features: Array, pool: Pool, known: Mask) -> Array:
    """Two fits [2, draws, quantities] to the `known` draws: a linear one, and a spline that follows skewed values.

    The spline's argument is the linear fit of the quantity's normal scores.
    """
    values, masses = pool.values[known], pool.masses[known] / pool.masses[known].sum()
    scores = special.ndtri((stats.rankdata(values, axis=0) - 0.5) / len(values))
    linear, ranked = np.split(_ridge(features, known, np.hstack([values, scores]), masses), 2, axis=1)
    curved = []
    for fit, index, own in zip(linear.T, ranked.T, values.T, strict=True):
        spline = np.column_stack([fit, index, np.maximum(index[:, None] - np.quantile(index, _KNOTS), 0)])
        curved.append(_ridge(spline, known, own[:, None], masses))
    return np.stack([linear, np.hstack(curved)])


def _ridge(features: Array, known: Mask, values: Array, masses: Array) -> Array:
    """Ridge regression of `values` [known draws, columns], at all draws. Leaving one out chooses each ridge."""
    features = features[:, np.ptp(features[known], axis=0) > 0]
    features = features - masses @ features[known]
    features /= np.sqrt(masses @ features[known] ** 2)
    roots, mean = np.sqrt(masses)[:, None], masses @ values
    basis, singular, axes = np.linalg.svd(roots * features[known], full_matrices=False)
    along, errors = basis.T @ (roots * (values - mean)), []
    for ridge in _RIDGES:
        kept = singular**2 / (singular**2 + ridge)
        leverage = np.minimum(basis**2 @ kept + masses, 1 - 1e-12)
        errors.append(
            masses @ ((values - mean - basis @ (kept[:, None] * along) / roots) / (1 - leverage)[:, None]) ** 2
        )
    factors = singular[:, None] / (singular[:, None] ** 2 + _RIDGES[np.argmin(errors, axis=0)])
    return np.asarray(mean + features @ (axes.T @ (factors * along)))
