"""Nested Monte Carlo (Ryan 2003): the gain as the mean of ln p(y | θ) - ln p(y), with p(y) a mean over prior draws.

That is too high on average. With the true θ among the draws it is too low: the prior contrastive bound of Foster et
al. (2020).
"""

from typing import NamedTuple

import numpy as np

from pyoed.arrays import Array
from pyoed.estimators.kernels.pairwise import LikelihoodTable, spatial_order
from pyoed.probability.nodes import EXACT_SAMPLES
from pyoed.probability.noise import Noise
from pyoed.probability.prior import Prior, SamplePrior
from pyoed.simulation.forward_model import Draws, Experiment, Readings, Runs

LARGEST_GAP = 4.0  # nats of one run's gap between the bounds that count toward the value; the upper has a heavy tail


class Bounds(NamedTuple):
    """For each run, numbers whose means lie below and above the information gain."""

    lower: Array
    upper: Array

    @property
    def gap(self) -> float:
        return float(np.minimum(self.upper - self.lower, LARGEST_GAP).mean())

    @property
    def means(self) -> Array:
        """Of the lower bound, the value and the upper bound."""
        return np.array([self.lower.mean(), self.lower.mean() + self.gap / 2, self.upper.mean()])


class Nested:
    """From inner `draws` and their `rows` [draws, rows]. With `masses` they are a discrete prior, summed exactly."""

    name = "nested Monte Carlo"

    def __init__(self, noise: Noise, draws: Draws, rows: Array, masses: Array | None = None) -> None:
        order = spatial_order((rows / noise.scale(np.median(rows, axis=0)))[:, :: 1 + rows.shape[1] // 16])
        self.draws, self.exact = draws[order], masses is not None
        shares = np.full(len(rows), 1 / len(rows)) if masses is None else masses[order] / masses.sum()
        self.table = LikelihoodTable(noise, rows[order].T, shares)

    def bounds(self, runs: Runs) -> Bounds:
        upper = runs.log_likelihood - self.table.log_evidence(runs.values)
        return Bounds(upper if self.exact else with_truth(upper, self.table.draws), upper)


def with_truth(upper: Array, count: int) -> Array:
    """ln p(y | θ) - ln p(y), once the true θ has joined the `count` inner draws that gave `upper`."""
    return np.log(count + 1) - np.logaddexp(0, np.log(count) - upper)


def inner_draws(
    readings: Readings, experiment: Experiment, prior: Prior, count: int, rng: np.random.Generator
) -> tuple[Draws, Array, Array | None, int]:
    """The last three arguments of `Nested`, and the number of draws left out since the model fails for them."""
    if isinstance(prior, SamplePrior) and (size := len(prior.values)) <= max(count, EXACT_SAMPLES):
        draws, masses = Draws(prior.values, np.zeros(size, dtype=int), np.empty((size, 0))), prior.masses
    else:
        draws, masses = Draws.of(prior, count, rng), None
    usable = readings.usable(draws.nodes, rows := experiment.predict(draws.nodes))
    return draws[usable], rows[usable], None if masses is None else masses[usable], int((~usable).sum())
