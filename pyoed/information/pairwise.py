"""The likelihood of each simulated experiment under each parameter draw.

An experiment's `values` are a row [rows] of noisy readings, with NaN for one that was not taken.
"""

import math
from typing import Any

import numpy as np

from pyoed.arrays import Array, Indices
from pyoed.compute.cache import inlined, kernel, routine
from pyoed.compute.density import describe, log_density
from pyoed.compute.simd import claim, exp, largest, maximum, store, total, vector_tools
from pyoed.compute.threads import counter, scratch, together
from pyoed.problem.noise import Noise

BLOCK = 32
splat, load, rows = vector_tools(BLOCK)

PLAIN = -1
"""In place of a family: Gaussian noise of constant variance, for which the readings are all the facts."""
ABSENT = -1e300
CUTOFF = 25.0
"""Blocks of draws whose log weights all lie this far below the largest are skipped."""
BATCH = 8
"""Experiments that share one pass over the draws."""


def pack(noise: Noise) -> tuple[Indices, Array, Array, Array]:
    """The channels' families, additive and proportional scales and df. A plain one has 1 / (sqrt(2) sigma) for df."""
    families = np.where(noise.plain, PLAIN, noise.family).astype(np.int64)
    shapes = np.divide(math.sqrt(0.5), noise.additive, out=noise.df.astype(float), where=noise.plain)
    return families, noise.additive, noise.proportional, shapes


@kernel
def _describe(noise: Any, facts: Array) -> None:
    family, additive, proportional, _ = noise
    plane, width = facts[0].size, facts.shape[2]
    for row in range(facts.shape[1]):
        c = row % len(family)
        for at in range(row * width, (row + 1) * width if family[c] != PLAIN else 0, BLOCK):
            centre, inverse, log_scale, growth = describe(family[c], additive[c], proportional[c], load(facts, at))
            store(facts, at, centre)
            store(facts, plane + at, inverse)
            store(facts, 2 * plane + at, log_scale)
            store(facts, 3 * plane + at, growth)


def facts_of(noise: Noise, readings: Array) -> Array:
    """What `describe` says of readings [rows, columns], as [planes, rows, columns padded to whole blocks].

    The noise's channels repeat down the rows.
    """
    count = readings.shape[1]
    blocks = math.ceil(count / BLOCK)
    blocks += blocks % 16 == 0  # else all rows would compete for the same lines of the processor's cache
    facts = np.empty((1 if noise.is_plain else 4, len(readings), BLOCK * blocks))
    facts[0, :, :count], facts[0, :, count:] = readings, readings[:, -1:]
    if not noise.is_plain:
        _describe(pack(noise), facts)
    return facts


@inlined
def pair_density(noise: Any, c: int, value: Any, facts: Array, at: int) -> Any:
    """The log density of `value` on channel c, for the block of facts at a flat index, up to a constant."""
    family = noise[0][c]
    if family == PLAIN:
        error = value * noise[3][c] - load(facts, at) * noise[3][c]
        return -(error * error)
    plane = facts.shape[1] * facts.shape[2]
    return log_density(
        family, noise[3][c], value, load(facts, at), load(facts, plane + at), load(facts, 2 * plane + at)
    )


@routine
def likelihoods(noise: Any, facts: Array, values: Array, out: Array) -> None:
    """Write the log likelihoods [experiments, draws] of a batch to `out`."""
    width = facts.shape[2]
    for l in range(0, width, BLOCK):
        for j in range(len(values)):
            fit = splat(0.0)
            for r in range(values.shape[1]):
                if values[j, r] == values[j, r]:
                    fit += pair_density(noise, r, splat(values[j, r]), facts, r * width + l)
            store(out, j * width + l, fit)


@inlined
def peak(logs: Array, log_masses: Array) -> float:
    """The largest log weight of one experiment's draws."""
    top = splat(-np.inf)
    for l in range(0, len(log_masses), BLOCK):
        top = maximum(load(logs, l) + load(log_masses, l), top)
    return largest(top)


@kernel
def _evidence(
    shared: Indices, table: Any, values: Array, left_out: Indices, evidence: Array, kept: Array, own: Array
) -> None:
    noise, facts, log_masses = table
    first = claim(shared) * BATCH
    while first < len(values):
        logs, batch = kept[first:] if len(kept) else own, values[first : first + BATCH]
        likelihoods(noise, facts, batch, logs)
        for j in range(len(batch)):
            if len(left_out):
                logs[j, left_out[first + j]] = ABSENT
            top, mass = peak(logs[j], log_masses), splat(0.0)
            for l in range(0, len(log_masses), BLOCK):
                weight = load(logs[j], l) + load(log_masses, l) - top
                if largest(weight) > -CUTOFF:
                    mass += exp(weight)
            evidence[first + j] = top + math.log(total(mass))
        first = claim(shared) * BATCH


class Table:
    """The readings [rows, draws] of weighted parameter draws. Near draws should be neighbours, for speed."""

    def __init__(self, noise: Noise, readings: Array, masses: Array) -> None:
        self.noise, self.draws = noise, len(masses)
        facts = facts_of(noise, readings)
        log_masses = np.full(facts.shape[2], ABSENT)
        np.log(masses, out=log_masses[: self.draws], where=masses > 0)
        self.packed = (pack(noise), facts, log_masses)

    def log_evidence(self, values: Array, left_out: Indices | None = None) -> Array:
        """`ln sum(masses * likelihood)` of each experiment, perhaps with one draw `left_out` of each sum."""
        return self._run(values, left_out, np.empty((0, 0)))

    def posterior(self, values: Array) -> tuple[Array, Array]:
        """`log_evidence`, and each draw's log weight [experiments, draws] up to a constant of the experiment."""
        kept = np.empty((len(values), len(self.packed[2])))
        return self._run(values, None, kept), (kept + self.packed[2])[:, : self.draws]

    def room(self) -> Array:
        """This thread's memory for the log likelihoods of a batch."""
        width = len(self.packed[2])
        memory = scratch((BATCH + 1) * width)
        start = -memory.ctypes.data % 64 // 8
        return memory[start : start + BATCH * width].reshape(BATCH, width)

    def _run(self, values: Array, left_out: Indices | None, kept: Array) -> Array:
        values, evidence, shared = np.ascontiguousarray(values), np.empty(len(values)), counter()
        skipped = np.array([] if left_out is None else left_out, dtype=np.int64)
        together(
            lambda: _evidence(shared, self.packed, values, skipped, evidence, kept, self.room()), len(values) // BATCH
        )
        scales = np.where(self.packed[0][0] == PLAIN, self.noise.additive, 1.0)
        return evidence + np.where(np.isnan(values), 0, self.noise.log_constant(values) - np.log(scales)).sum(axis=1)


def spatial_order(points: Array) -> Indices:
    """An order of `points` [count, dimension] in which each block is a compact cell."""
    from scipy.spatial import KDTree

    return KDTree(points, leafsize=BLOCK // 2, compact_nodes=False).indices if points.size else np.arange(len(points))
