"""The overlap gain: close to the information gain, but with no noise to simulate.

Readings become coordinates `z` in which the noise has about unit size. Two draws overlap by
`exp(-|z_i - z_j|**2 / 5)`, and the gain is the mean over i of `-ln sum_j masses[j] * overlap[i, j]`. With 1/8 and
1/2 in place of 1/5 it would be the lower and the upper bound of Kolchinsky and Tracey (2017). With 1/5 it is within
0.05 nat for each dimension of a linear-Gaussian model, at any noise. It cannot exceed ln(draws).
"""

import math
from typing import Any

import numpy as np

from pyoed.arrays import Array, Indices
from pyoed.numerics.cache import kernel, routine
from pyoed.numerics.simd import largest, log, rough_exp, store, total, vector_tools

BLOCK = 16
splat, load, _ = vector_tools(BLOCK)

_CUTOFF = 18.0  # blocks of draws that are all further away than this, squared, overlap by nothing
_SLIGHT = 0.02  # a pair that makes up less of either draw's sum is visited with a probability in proportion


def padded(values: Array) -> Array:
    """The last axis filled up to whole blocks, with zeros."""
    wide = np.zeros((*values.shape[:-1], BLOCK * math.ceil(values.shape[-1] / BLOCK)))
    wide[..., : values.shape[-1]] = values
    return wide


@routine
def _neighbours(z: Array, masses: Array, i: int, overlaps: Array, live: Indices) -> Any:
    """Draw i's `overlaps` on the blocks that matter, whose starts are in `live`. Gives their number, and its sum."""
    width, count, mass = z.shape[1], 0, splat(0.0)
    for j in range(0, width, BLOCK):
        exponent = splat(0.0)
        for r in range(len(z)):
            gap = load(z, r * width + j) - z[r, i]
            exponent -= gap * gap
        if largest(exponent) > -_CUTOFF:
            overlap = rough_exp(exponent)
            store(overlaps, j, overlap)
            mass += overlap * load(masses, j)
            live[count] = j
            count += 1
    return count, total(mass)


@kernel
def _gain(z: Array, masses: Array, sums: Array, back: Array, overlaps: Array, live: Indices) -> None:
    width = z.shape[1]
    for i in range(len(sums)):
        count, sums[i] = _neighbours(z, masses, i, overlaps, live)
        if len(back) == 0:
            continue
        for j in live[:count]:
            store(overlaps, j, load(overlaps, j) * load(masses, j) * (2 * masses[i] / sums[i]))
        for r in range(len(z)):
            own = splat(0.0)
            for j in live[:count]:
                pull = (load(z, r * width + j) - z[r, i]) * load(overlaps, j)
                store(back, r * width + j, load(back, r * width + j) + pull)
                own += pull
            back[r, i] -= total(own)


@kernel
def _promise(
    z: Array, masses: Array, sums: Array, candidates: Any, gains: Array, overlaps: Array, live: Indices
) -> None:
    first, grid, after = candidates
    channels, width, sensors, luck = grid.shape[1], grid.shape[2], len(first) - 1, 0.5
    for i in range(len(sums)):
        count, _ = _neighbours(z, masses, i, overlaps, live)
        for start in live[:count]:
            for j in range(start, min(start + BLOCK, i)):
                weight = overlaps[j]
                chance = weight * max(masses[j] / sums[i], masses[i] / sums[j]) * (1 / _SLIGHT)
                if chance < 1:
                    luck += chance
                    if luck < 1:
                        continue
                    luck, weight = luck - 1, weight / chance
                mine, theirs = weight * masses[j], weight * masses[i]
                for sensor in range(sensors):
                    for t in range(0, width, BLOCK):
                        exponent = splat(0.0)
                        for c in range(first[sensor], first[sensor + 1]):
                            gap = load(grid, (i * channels + c) * width + t) - load(
                                grid, (j * channels + c) * width + t
                            )
                            exponent -= gap * gap
                        overlap = rough_exp(exponent)
                        a, b = (i * sensors + sensor) * width + t, (j * sensors + sensor) * width + t
                        store(after, a, load(after, a) + overlap * mine)
                        store(after, b, load(after, b) + overlap * theirs)
    for i in range(len(sums)):
        for t in range(0, gains.size, BLOCK):
            share = (load(after, i * gains.size + t) + masses[i]) * (1 / sums[i])
            store(gains, t, load(gains, t) - log(share) * masses[i])


class Overlaps:
    """The kernels on draws of given `masses`. Their `z` is [rows, draws padded to whole blocks]."""

    def __init__(self, masses: Array) -> None:
        self.masses, self._padded = masses, padded(masses)

    def _room(self) -> tuple[Array, Indices]:
        return np.empty(len(self._padded)), np.empty(len(self._padded) // BLOCK, dtype=np.int64)

    def _sums(self, z: Array, back: Array) -> Array:
        sums = np.empty(len(self.masses))
        _gain(z, self._padded, sums, back, *self._room())
        return sums

    def gain(self, z: Array) -> float:
        return -float(self.masses @ np.log(self._sums(z, z[:0])))

    def gradient(self, z: Array) -> tuple[float, Array]:
        """The gain, and its derivative [rows, draws]."""
        back = np.zeros(z.shape)
        return -float(self.masses @ np.log(self._sums(z, back))), back[:, : len(self.masses)]

    def promise(self, z: Array, grid: Array, first: Indices) -> Array:
        """What each candidate would add, [sensors, padded times].

        `grid` is their `z` [draws, channels, padded times], and sensor s has the channels from `first[s]` on.
        """
        gains = np.zeros((len(first) - 1, grid.shape[2]))
        after = np.zeros((len(grid), *gains.shape))
        _promise(z, self._padded, self._sums(z, z[:0]), (first, grid, after), gains, *self._room())
        return gains
