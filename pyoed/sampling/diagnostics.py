"""Convergence diagnostics of Markov chains [draws, chains, dimension], and of importance weights.

R-hat and the bulk and tail effective sample sizes are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021),
and Pareto k that of Vehtari, Simpson, Gelman, Yao and Gabry (2024). They agree with ArviZ's.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from pyoed.arrays import Array, Indices, Mask

LEAST_DRAWS = 4  # of each chain
MIXED_R_HAT, ENOUGH_DRAWS = 1.05, 200  # a quantity has converged below this R-hat and above this effective size


class Convergence(NamedTuple):
    """The diagnostics [size] of each of some quantities. NaN where the chains are too short to judge."""

    r_hat: Array
    ess_bulk: Array
    ess_tail: Array

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, draws: Array) -> "Convergence":
        """Of `draws` [draws, chains, size]."""
        if len(draws) < LEAST_DRAWS or not draws.size:
            return cls.unknown(draws.shape[2])
        return cls(r_hat(draws), bulk_ess(draws), tail_ess(draws))

    @classmethod
    def unknown(cls, size: int) -> "Convergence":
        return cls(*np.full((3, size), np.nan))

    @property
    def effective_size(self) -> float:
        """The least of any quantity, in the bulk or the tails."""
        return float(np.min(self[1:]))

    @property
    def converged(self) -> Mask:
        return (self.r_hat < MIXED_R_HAT) & (np.minimum(self.ess_bulk, self.ess_tail) > ENOUGH_DRAWS)


@np.errstate(all="ignore")
def r_hat(draws: Array) -> Array:
    """Rank-normalised split R-hat [dimension]: the larger of those of the draws and of their distance to the median."""
    halves = _split(draws)
    scores = np.stack([_ranked(halves), _ranked(np.abs(halves - np.median(halves, axis=(0, 1))))], axis=2)
    between, within = scores.mean(axis=0).var(axis=0, ddof=1), scores.var(axis=0, ddof=1).mean(axis=0)
    return np.sqrt(1 - 1 / len(halves) + between / within).max(axis=0)


def bulk_ess(draws: Array) -> Array:
    """The effective sample size [dimension] of the rank-normalised split chains."""
    return _geyer_ess(_ranked(_split(draws)))


def tail_ess(draws: Array) -> Array:
    """The smaller of the effective sample sizes [dimension] of the 5% and the 95% quantile."""
    ends = np.quantile(draws, [0.05, 0.95], axis=(0, 1))
    return np.min([_geyer_ess(_split(1.0 * (draws <= end))) for end in ends], axis=0)


def genealogical_ess(draws: Array, ancestors: Indices) -> Array:
    """The effective sample size [dimension] of a mean over many short chains, some of which share `ancestors` [chains].

    The sizes above take the chains for independent, and longer than their autocorrelation. Here the variance of the
    mean is that between the families of one ancestor (Chan and Lai 2013). Few families cannot show it, so it is at
    least that between chains, raised by the share of the variance that related chains have yet to shake off.
    """
    centred = draws - draws.mean(axis=(0, 1))
    means, variance = centred.mean(axis=0), (centred**2).mean(axis=(0, 1))
    sums, related = np.zeros_like(means), ((np.bincount(ancestors) / len(means)) ** 2).sum()
    np.add.at(sums, ancestors, means / len(means))
    between = (means**2).mean(axis=0)
    by_chain = between / len(means) / np.maximum(1 - related * between / np.maximum(variance, 1e-300), 1e-3)
    return variance / np.maximum(np.maximum((sums**2).sum(axis=0) / max(1 - related, 0.1), by_chain), 1e-300)


@np.errstate(all="ignore")
def between_groups_ess(values: Array, masses: Array, groups: Indices) -> Array:
    """The effective sample size [size] of weighted `values` [count, size] that come in independent `groups` [count].

    It is from how far the groups differ in the mean and in the variance of the normal scores, as by batch means.
    Equal values share a score.
    """
    scores, members = np.empty(values.shape), (groups == np.unique(groups)[:, None]) * masses
    for column, own in zip(values.T, scores.T, strict=True):
        levels = np.unique(column, return_inverse=True)[1]
        shares = np.bincount(levels, masses)
        own[:] = special.ndtri((np.cumsum(shares) - shares / 2).clip(1e-9, 1 - 1e-9))[levels]
    scores -= masses @ scores
    moments = [scores, scores**2 - masses @ scores**2]
    errors = [((members @ each) ** 2).sum(axis=0) / np.maximum(masses @ each**2, 1e-12) for each in moments]
    sizes = 2 * (1 - 1 / len(members)) / np.maximum(sum(errors), 1e-300)
    return np.where(np.ptp(values, axis=0) > 0, np.minimum(sizes, len(values)), np.inf)


def weights_ess(log_weights: Array) -> float:
    """Kish's effective sample size, (Σ w)² / Σ w²."""
    return float(1 / (special.softmax(log_weights) ** 2).sum()) if np.isfinite(log_weights).any() else 0.0


@np.errstate(all="ignore")
def pareto_k(log_weights: Array) -> float:
    """The shape of a generalised Pareto law fitted to the largest weights, as Zhang and Stephens (2009) fit it."""
    weights = np.sort(np.exp(log_weights - log_weights.max()))
    threshold = weights[-1 - int(np.ceil(min(len(weights) / 5, 3 * np.sqrt(len(weights)))))]
    if (count := len(excess := weights[weights > threshold] - threshold)) < 5:
        return np.inf
    grid = np.arange(30 + int(np.sqrt(count))) + 0.5
    thetas = 1 / excess[-1] + (1 - np.sqrt(len(grid) / grid)) / (3 * excess[int(count / 4 + 0.5) - 1])
    shapes = np.log1p(-thetas[:, None] * excess).mean(axis=1)
    theta = thetas @ special.softmax(count * (np.log(-thetas / shapes) - shapes))
    return float((np.log1p(-theta * excess).sum() + 5) / (count + 10))  # shrunk towards 0.5, by ten draws' weight


def _split(draws: Array) -> Array:
    return np.concatenate([draws[: len(draws) // 2], draws[-(len(draws) // 2) :]], axis=1)


def _ranked(draws: Array) -> Array:
    """The normal scores of the ranks among all chains."""
    from scipy.stats import rankdata

    ranks = rankdata(draws.reshape(-1, draws.shape[2]), axis=0)
    return special.ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(draws.shape)


def _geyer_ess(draws: Array) -> Array:
    """The draws over the autocorrelation time, which is summed by Geyer's (1992) initial monotone sequence."""
    (length, chains, size), means = draws.shape, draws.mean(axis=0)
    spectrum = (np.abs(np.fft.rfft(draws - means, 2 * length, axis=0)) ** 2).mean(axis=1)
    covariances = np.fft.irfft(spectrum, axis=0)[:length] / length
    within, total = covariances[0] * length / (length - 1), covariances[0] + means.var(axis=0, ddof=1)
    correlations = 1 - (within - covariances) / np.maximum(total, 1e-300)
    correlations[0], last = 1, max((length - 3) // 2, 0)
    pairs = correlations[: 2 * last + 2].reshape(-1, 2, size).sum(axis=1)
    summed = np.logical_and.accumulate(pairs[:last] > 0, axis=0)
    end = summed.sum(axis=0), np.arange(size)
    rest = np.maximum(correlations[::2][end], np.where(pairs[end] < 0, 0, -np.inf))
    time = 2 * (np.minimum.accumulate(pairs[:last], axis=0) * summed).sum(axis=0) - 1 + rest
    return length * chains / np.where(total > 0, np.maximum(time, 1 / np.log10(length * chains)), 1)
