"""The tilted masses of each stage, and their adjoint. `TiltSpec` states the formulas."""

import numpy as np

from pyoed.arrays import Array, Indices
from pyoed.engines.spec import TiltSpec

_BISECTIONS = 56


class Tilting:
    """The masses [stages, nodes] of one design."""

    def __init__(
        self, spec: TiltSpec, masses: Array, sensor: Indices, joint: bool, outputs: Array, weights: Array
    ) -> None:
        """`outputs` are those of the spec's centres, [times, 2 * channels, lanes]."""
        self._spec, self._prior, self._shape = spec, masses, outputs.shape
        (times, sensors), (nodes, directions) = weights.shape, spec.offsets.shape
        # Each node's offset, placed in the lanes of its own centre: [lanes, nodes].
        self._offsets = np.zeros((outputs.shape[2] // directions, directions, nodes))
        self._offsets[spec.centre, :, np.arange(nodes)] = spec.offsets
        self._offsets = self._offsets.reshape(-1, nodes)
        self._sensor, self._weights = sensor, weights
        self._first = np.searchsorted(sensor, np.arange(sensors))
        self._shifts = (outputs[:, len(sensor) :].reshape(-1, outputs.shape[2]) @ self._offsets).reshape(
            times, -1, nodes
        )
        self._squares = self._shifts**2
        if len(sensor) > sensors:
            self._squares = np.add.reduceat(self._squares, self._first, axis=1)
        gains = np.einsum("td,tdk->tk" if joint else "td,tdk->tdk", weights, self._squares).reshape(-1, nodes)
        self._exponents = np.zeros_like(gains)
        np.cumsum(gains[:-1], axis=0, out=self._exponents[1:])
        self._exponents -= self._exponents.min(axis=1, keepdims=True)
        self._alpha = self._tempering() if spec.keep else np.full((len(gains), 1), spec.alpha)
        self.masses = self._tilted(self._alpha)

    def _tilted(self, alpha: Array) -> Array:
        masses = self._prior * np.exp(np.maximum(-0.5 * alpha * self._exponents, -600))
        return masses / masses.sum(axis=1, keepdims=True)

    def _tempering(self) -> Array:
        """The largest alpha [stages, 1] that keeps the share `keep`, by Newton's method inside a bracket."""
        high = np.full((len(self._exponents), 1), np.log(self._spec.alpha))
        low = np.minimum(np.log(-np.log(self._spec.keep) / (self._exponents.max(axis=1, keepdims=True) + 1e-300)), high)
        guess = high
        for _ in range(_BISECTIONS):
            alpha = np.exp(guess)
            masses = self._tilted(alpha)
            squared = masses * masses / self._prior
            norm = squared.sum(axis=1, keepdims=True)
            excess = np.log(norm * self._spec.keep)
            low, high = np.where(excess < 0, guess, low), np.where(excess < 0, high, guess)
            if ((np.abs(excess) < 1e-13) | (high - low < 1e-13)).all():
                break
            slope = alpha * ((masses - squared / norm) * self._exponents).sum(axis=1, keepdims=True)
            newton = guess - excess / np.maximum(slope, 1e-300)
            guess = np.where((newton >= low) & (newton <= high), newton, (low + high) / 2)
        return np.where(guess < np.log(self._spec.alpha), alpha, self._spec.alpha)

    def pull(self, d_log_masses: Array) -> tuple[Array, Array]:
        """The cotangents of the centres' outputs and of the weights."""
        back = d_log_masses - self.masses * d_log_masses.sum(axis=1, keepdims=True)
        if self._spec.keep:  # alpha moves with the exponents, so as to hold the effective size
            lean = self._tilted(2 * self._alpha) - self.masses
            moved = (back * self._exponents).sum(axis=1, keepdims=True)
            held = (lean * self._exponents).sum(axis=1, keepdims=True)
            back -= lean * np.divide(moved, held, out=np.zeros_like(held), where=self._alpha < self._spec.alpha)
        back *= -0.5 * self._alpha
        later = np.zeros_like(back)
        np.cumsum(back[:0:-1], axis=0, out=later[-2::-1] if len(back) > 1 else later[:0])
        later = later.reshape(len(self._weights), -1, back.shape[1])  # [times, 1 or sensors, nodes]
        d_weights = np.einsum("tdk,tdk->td", np.broadcast_to(later, self._squares.shape), self._squares)
        d_shifts = (later * (2 * self._weights)[:, :, None])[:, self._sensor] * self._shifts
        d_outputs = np.zeros(self._shape)
        d_outputs[:, len(self._sensor) :] = d_shifts @ self._offsets.T
        return d_outputs, d_weights
