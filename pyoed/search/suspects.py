"""The two ways in which a search knows the evidence of one of several models: from draws, or linearised.

Both hold arrays about every candidate reading under one set of controls, and give the evidence of simulated `values`
[experiments, rows] on the rows of a schedule, with its derivatives.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from pyoed.arrays import Array, Indices
from pyoed.bayes.likelihood import likelihood_about, log_likelihood, score
from pyoed.bayes.pairwise import Table
from pyoed.problem.noise import Noise

_RESAMPLED = 8  # draws that stand for a posterior in a derivative
_STEP = 1e-4  # of a difference, in units of the noise

Pullback = Callable[[Array], tuple[Array, list[Array]]]
"""From a weight for each experiment's evidence, the derivatives in the values and in a model's own arrays."""


class Drawn(NamedTuple):
    """The mean likelihood over draws."""

    noise: Noise
    rows: Array  # [rows, draws]
    masses: Array
    left_out: Indices  # [experiments]: the draw that made each, where that is not to be counted, or -1

    def evidence(self, values: Array) -> Array:
        return Table(self.noise, self.rows, self.masses).log_evidence(values, self.left_out)

    def _shares(self, values: Array, left_out: Indices) -> Array:
        logs = Table(self.noise, self.rows, self.masses).posterior(values)[1]
        logs[np.flatnonzero(left_out >= 0), left_out[left_out >= 0]] = -np.inf
        return special.softmax(logs.astype(np.float32) if np.abs(logs.max(axis=1)).max() < 1e3 else logs, axis=1)

    def predictive(self, values: Array, which: Indices, grid: Array) -> tuple[Array, Array]:
        """The mean and the variance [experiments, candidates] of `grid` [candidates, draws] after `values`."""
        shares, centre = self._shares(values, self.left_out[which]), grid.mean(axis=1)
        mean = shares @ (grid.T - centre)
        return mean + centre, np.maximum(shares @ (grid.T - centre) ** 2 - mean**2, 0)

    def pullback(self, values: Array, weights: Array) -> tuple[Array, Array]:
        d_values, live = np.zeros(values.shape), np.flatnonzero(np.abs(weights) > 1e-4 * np.abs(weights).max())
        d_rows = np.zeros(self.rows.shape)
        if len(live):
            offsets = np.arange(len(live))[:, None]
            ends = np.cumsum(self._shares(values[live], self.left_out[live]), axis=1, dtype=float)
            goals = (np.arange(_RESAMPLED) + 0.01 + 0.98 * (live[:, None] * 0.6180339887498949 % 1)) / _RESAMPLED
            draws = np.searchsorted((ends / ends[:, -1:] + offsets).ravel(), goals + offsets) % ends.shape[1]
            by_value, by_row = slopes_of(self.noise, values[live, None], self.rows.T[draws])
            d_values[live] = weights[live, None] * by_value.mean(axis=1)
            pulls = (weights[live, None, None] / _RESAMPLED * by_row).reshape(draws.size, -1)
            d_rows[:] = [np.bincount(draws.ravel(), pull, d_rows.shape[1]) for pull in pulls.T]
        return d_values, d_rows


def slopes_of(noise: Noise, values: Array, rows: Array) -> tuple[Array, Array]:
    """The derivatives of the log likelihood in the values and in the rows."""
    by_row = score(noise, values, rows)
    if noise.is_plain:
        return -by_row, by_row
    step = _STEP * noise.scale(rows)
    with np.errstate(all="ignore"):
        by_value = (noise.log_density(values + step, rows) - noise.log_density(values - step, rows)) / (2 * step)
    return np.nan_to_num(by_value, posinf=0, neginf=0), by_row
