"""The nested Monte Carlo information gain on common random numbers, its gradient, and marginal gains.

The draws serve as a discrete prior, and each simulated data set has one of them as its truth. The gain is the mean
Kullback-Leibler divergence of the posterior from that prior, Σ w (ln likelihood - ln evidence) with the posterior
weights w. That has the same mean as the log likelihood ratio at the truth, and varies less between data sets.
"""

import math
from typing import Any

import numpy as np

from pyoed.arrays import Array, Indices
from pyoed.estimators.kernels import extensions
from pyoed.estimators.kernels.extensions import BLOCK, load, rows, splat
from pyoed.estimators.kernels.pairwise import (
    BATCH,
    FIXED_GAUSSIAN,
    LikelihoodTable,
    log_likelihoods,
    pack,
    pair_density,
)
from pyoed.numerics import simd
from pyoed.numerics.cache import kernel, routine
from pyoed.numerics.density import density_gradient
from pyoed.numerics.simd import claim, exp, log, maximum, store, total
from pyoed.numerics.threads import counter, together
from pyoed.probability.noise import Noise

PARTS = 8  # sums are split this way whatever the number of threads, so that their rounding never varies
_CUTOFF = 16.0  # blocks whose log weights all lie this far below the largest are skipped
_NEIGHBOURS = 16  # the draws that stand for a posterior in `marginal_gains`


@routine
def posterior_weights(table: Any, values: Array, place: int, workspace: Any, weights: Array, live: Indices) -> Any:
    """The unnormalised posterior weights of data set `place`, on the blocks that matter. Call it on each in turn.

    Gives the number of those blocks, whose starts are in `live`; the total weight; and the log evidence. The log
    likelihoods are in row `place % BATCH` of the table's `workspace`.
    """
    log_masses, (batch, maxima), row = table[2], workspace, place % BATCH
    if row == 0:
        log_likelihoods(table, values[place : place + BATCH], live[:0], _CUTOFF, batch, maxima)
    logs, block_maxima, top, count, mass = batch[row], maxima[0][row], maxima[1][row], 0, splat(0.0)
    for l in range(0, len(log_masses), BLOCK):
        if block_maxima[l // BLOCK] > top - _CUTOFF:
            weight = exp(load(logs, l) + load(log_masses, l) - top)
            store(weights, l, weight)
            mass += weight
            live[count] = l
            count += 1
    return count, total(mass), top + math.log(total(mass))


@routine
def add_gradients(table: Any, values: Array, weights: Array, live: Indices, d_values: Array, d_readings: Array) -> None:
    """From `weights`, the derivatives in one data set's log likelihoods, those in its values and in the readings."""
    noise, terms = table[:2]
    width, plane = terms.shape[2], terms.shape[1] * terms.shape[2]
    for r in range(len(values)):
        code, value, by_value, gradient = noise[0][r], splat(values[r]), splat(0.0), d_readings[r]
        if extensions.has_gradient(noise[4], noise[0], r):
            own = (values, weights, live)
            d_values[r] = extensions.add_gradient(noise[4], noise, terms, r, own, d_readings)
            continue
        for l in live:
            at, share = r * width + l, load(weights, l)
            if code == FIXED_GAUSSIAN:
                slope = (value * noise[3][r] - load(terms, at)) * (2 * noise[3][r])
                slopes = (-slope, slope)
            else:
                known = (load(terms, at), load(terms, plane + at), load(terms, 2 * plane + at))
                slopes = density_gradient(code, noise[3][r], value, *known, load(terms, 3 * plane + at))
            by_value += share * slopes[0]
            store(gradient, l, load(gradient, l) + share * slopes[1])
        d_values[r] = total(by_value)


@kernel
def _kl_divergences(shared: Indices, table: Any, values: Array, gains: Array, gradients: Any, work: Any) -> None:
    """The derivative of a divergence in a draw's log likelihood is w (ln likelihood - ln evidence - divergence)."""
    (d_values, d_readings), (workspace, weights, live) = gradients, work
    part = claim(shared)
    while part < PARTS:
        first, last = part * len(values) // PARTS, (part + 1) * len(values) // PARTS
        for j in range(first, last):
            count, mass, evidence = posterior_weights(table, values[first:last], j - first, workspace, weights, live)
            logs, moment = workspace[0][(j - first) % BATCH], splat(0.0)
            for l in live[:count]:
                moment += load(weights, l) * (load(logs, l) - evidence)
            gains[j] = total(moment) / mass
            if len(d_values) == 0:
                continue
            for l in live[:count]:
                store(weights, l, load(weights, l) * (load(logs, l) - (evidence + gains[j])) * (1 / mass))
            add_gradients(table, values[j], weights, live[:count], d_values[j], d_readings[part])
        part = claim(shared)


def work_memory(table: LikelihoodTable) -> tuple[Any, Array, Indices]:
    width = len(table.packed[2])
    return table.workspace(), np.empty(width), np.empty(width // BLOCK, dtype=np.int64)


def kl_divergences(table: LikelihoodTable, values: Array, gradient: bool = False) -> tuple[Array, Array, Array]:
    """The divergence [data sets] of each posterior from the prior.

    With `gradient`, also the derivatives of their mean in the values [data sets, rows] and the readings [rows, draws].
    """
    shared, gains, values = counter(), np.empty(len(values)), np.ascontiguousarray(values)
    shape = table.packed[1].shape[1:]
    gradients = (np.empty(values.shape if gradient else (0, 0)), np.zeros((PARTS * gradient, *shape)))
    together(lambda: _kl_divergences(shared, table.packed, values, gains, gradients, work_memory(table)), PARTS)
    return gains, gradients[0] / len(values), gradients[1].sum(axis=0)[:, : table.draws] / len(values)


@routine
def systematic_resample(count: int, mass: float, offset: float, weights: Array, live: Indices, chosen: Indices) -> None:
    """Fill `chosen[1:]` with draws from the `count` blocks that start at `live`, whose `weights` sum to `mass`."""
    step = mass / (len(chosen) - 1)
    goal, filled = offset * step, 1
    for start in live[:count]:
        for group in range(start, start + BLOCK, simd.WIDTH):
            held = total(simd.load(weights, group))
            if held <= goal:
                goal -= held
                continue
            for l in range(group, group + simd.WIDTH):
                goal -= weights[l]
                while goal < 0 and filled < len(chosen):
                    chosen[filled] = l
                    goal, filled = goal + step, filled + 1
    for i in range(filled, len(chosen)):
        chosen[i] = chosen[0]


@kernel
def _marginal_gains(
    shared: Indices, table: Any, values: Array, truths: Indices, candidates: Any, sums: Array, work: Any
) -> None:
    """Add to `sums` [parts, sensors, times]. The SIMD lanes run over the candidate times."""
    noise, first, terms, outcomes = candidates
    workspace, weights, live, chosen, memory = work
    channels, width, each = len(noise[0]), terms.shape[2], rows(memory)
    part = claim(shared)
    while part < PARTS:
        begin, end = part * len(values) // PARTS, (part + 1) * len(values) // PARTS
        for j in range(begin, end):
            count, mass, _ = posterior_weights(table, values[begin:end], j - begin, workspace, weights, live)
            chosen[0] = truths[j]
            systematic_resample(count, mass, (j * 0.6180339887498949 + 0.5) % 1, weights, live, chosen)
            for sensor in range(len(first) - 1):
                for t in range(0, width, BLOCK):
                    top = splat(-np.inf)
                    for i in range(_NEIGHBOURS):
                        logs = splat(0.0)
                        for c in range(first[sensor], first[sensor + 1]):
                            where, at = (j * channels + c) * width + t, (chosen[i] * channels + c) * width + t
                            logs += pair_density(noise, c, load(outcomes, where), (outcomes, where, width), terms, at)
                        each[i], top = logs, maximum(logs, top)
                    norm, moment = splat(0.0), splat(0.0)
                    for i in range(_NEIGHBOURS):
                        weight = exp(each[i] - top)
                        norm, moment = norm + weight, moment + weight * (each[i] - top)
                    own = sums[part, sensor]
                    store(own, t, load(own, t) + moment / norm - log(norm * (1 / _NEIGHBOURS)))
        part = claim(shared)


def marginal_gains(
    table: LikelihoodTable, values: Array, truths: Indices, noise: Noise, terms: Array, outcomes: Array
) -> Array:
    """The approximate marginal gain of one more reading, for every candidate: [sensors, padded times].

    Each data set's posterior is resampled to its truth and a few draws, and the gain is the mean divergence that
    the reading causes among those. `terms` are the `density_terms` of every candidate's readings, with rows (draw,
    channel) and a column for each time. `outcomes` [data sets, channels, padded times] are the values it would give.
    """
    first = np.searchsorted(noise.sensor, np.arange(noise.sensor[-1] + 2)).astype(np.int64)
    shared, sums = counter(), np.zeros((PARTS, len(first) - 1, terms.shape[2]))
    given = (table.packed, np.ascontiguousarray(values), truths, (pack(noise), first, terms, outcomes.ravel()), sums)

    def work() -> None:
        own = (np.empty(_NEIGHBOURS, dtype=np.int64), np.empty(BLOCK * (_NEIGHBOURS + 1)))
        _marginal_gains(shared, *given, (*work_memory(table), *own))

    together(work, PARTS)
    return sums.sum(axis=0) / len(values)
