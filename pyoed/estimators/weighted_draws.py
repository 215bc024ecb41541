"""A lower bound on the gain that needs no density and no derivative: draws weigh each other's simulated data.

About all parameters it is the prior contrastive bound. About targets it is the variational bound of Barber and Agakov
(2003), the mean of ln q(z | y) - ln p(z) for their normal scores z. Both q and p are Gaussian, and q has the moments of
the other draws, weighted by the likelihood of y.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from pyoed.arrays import Array, Indices
from pyoed.estimators.nested import with_truth
from pyoed.probability.likelihood import log_likelihood
from pyoed.simulation.forward_model import Draws, Readings, run

NAME = "weighted draws"
_POOLED = 4.0  # draws for each target that the covariance of all data sets counts for, in that of one
_SLACK = 0.2, 0.15  # the share and the further nats by which the gain tends to lie above the bound


class Bound(NamedTuple):
    """`fitting` is the effective number of draws that fit a typical data set. With few, the bound is loose."""

    value: float
    error: float
    fitting: float


def slack(bound: float) -> float:
    """The allowance for a bound's bias."""
    return _SLACK[0] * bound + _SLACK[1]


def weighted_bound(readings: Readings, rows: Array, targets: Array, groups: Indices, rng: np.random.Generator) -> Bound:
    """From draws of equal mass: their `rows`, their `targets` [draws, 0 or more], and their independent `groups`."""
    if (count := len(rows)) < 8 * (1 + targets.shape[1]):
        return Bound(0.0, 0.0, 0.0)
    truths = Draws(rows[:, :0], np.zeros(count, dtype=int), rows[:, :0])
    runs = run(readings, truths, rows, rng.uniform(1e-16, 1, rows.shape), rng.random(rows.shape))
    fits, others = [log_likelihood(readings.noise, each, rows) for each in runs.values], groups[:, None] != groups
    weights = special.softmax(logs := np.where(others, np.maximum(fits, -1e300), -np.inf), axis=1)
    fitting = 1 / (weights**2).sum(axis=1)
    if targets.size:
        terms = _gaussian_terms(targets, weights, fitting)
    else:
        upper = runs.log_likelihood - special.logsumexp(logs, axis=1) + np.log(others.sum(axis=1))
        terms = with_truth(upper, int(others.sum(axis=1).min()))
    labels = np.unique(groups, return_inverse=True)[1]
    error = math.sqrt((np.bincount(labels, terms - terms.mean()) ** 2).sum()) / count
    return Bound(max(float(terms.mean()), 0.0), error, float(np.median(fitting)))


def _gaussian_terms(targets: Array, weights: Array, fitting: Array) -> Array:
    """ln q(z | y) - ln p(z) for each draw, in the directions in which the targets vary."""
    scores = special.ndtri((stats.rankdata(targets, axis=0) - 0.5) / len(targets))
    basis, sizes, _ = np.linalg.svd(scores - scores.mean(axis=0), full_matrices=False)
    scores = basis[:, sizes > 1e-3 * math.sqrt(len(basis))] * math.sqrt(len(basis))  # white
    (count, size), means = scores.shape, weights @ scores
    squares = (weights @ (scores[:, :, None] * scores[:, None]).reshape(count, size**2)).reshape(count, size, size)
    own, misses = squares - means[:, :, None] * means[:, None], scores - means
    share = (fitting / (fitting + _POOLED * max(size, 1)))[:, None, None]
    spread = share * own + (1 - share) * (misses.T @ misses / count) + 1e-9 * np.eye(size)
    distances = (misses * np.linalg.solve(spread, misses[:, :, None])[:, :, 0]).sum(axis=1)
    return ((scores**2).sum(axis=1) - distances - np.linalg.slogdet(spread)[1]) / 2
