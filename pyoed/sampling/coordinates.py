"""The coordinates in which Metropolis chains move, and the prior's density in them."""

from typing import NamedTuple

import numpy as np
from scipy import special

from pyoed.arrays import Array, Mask
from pyoed.sampling.protocol import LogDensity

_WIDTH = 12**0.5  # of the uniform distribution with unit variance
_FAR = 1e6  # stands for no bound


class Coordinates(NamedTuple):
    """x = √12 Φ(z) where the prior is uniform or log-uniform, and else the standard normal z itself.

    So x is linear in the parameter or in its logarithm, where the ridges of sums and of products are straight, and the
    prior has unit variance. Coordinates that the likelihood cannot depend on are left out.
    """

    informed: Mask  # [dimension]
    bounded: Mask  # [informed]

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, density: LogDensity) -> "Coordinates":
        informed, bounded = density.informed, []
        for axis in np.eye(len(informed))[informed]:
            values = density.parameters(special.ndtri(np.linspace(0.1, 0.9, 5))[:, None] * axis)
            values = values[:, np.ptp(values, axis=0) > 0]
            steps = np.diff([values, np.log(values)], axis=1)
            bounded.append(values.shape[1] == 1 and (np.ptp(steps, axis=1) < 1e-6 * np.abs(steps[:, 0])).any())
        return cls(informed, np.array(bounded, dtype=bool))

    @property
    def box(self) -> Array:
        """[2, informed]: the lower and the upper bounds."""
        return np.where(self.bounded, np.array([[0], [_WIDTH]]), [[-_FAR], [_FAR]])

    def points(self, normals: Array) -> Array:
        own = normals[..., self.informed]
        return np.where(self.bounded, _WIDTH * special.ndtr(own.clip(-30, 8)), own)

    def normals(self, points: Array) -> Array:
        normals = np.zeros((*points.shape[:-1], len(self.informed)))
        quantiles = (points / _WIDTH).clip(1e-300, 1 - 1e-15)
        normals[..., self.informed] = np.where(self.bounded, special.ndtri(quantiles), points)
        return normals

    def log_posterior(self, density: LogDensity, points: Array) -> Array:
        """[...] at `points` [..., informed], up to a constant."""
        logs = density.log_likelihood(self.normals(points).reshape(-1, len(self.informed)))
        return logs.reshape(points.shape[:-1]) - 0.5 * (points**2 * ~self.bounded).sum(axis=-1)

    def information(self, density: LogDensity, points: Array) -> Array:
        """The likelihood's Gauss-Newton matrices [count, informed, informed]; zero where it has no derivative."""
        normals, own = self.normals(points), self.informed
        curvature = (density.expand(normals).curvature - np.eye(len(own)))[:, own][:, :, own]
        slopes = np.exp(0.5 * (normals[:, own] * self.bounded) ** 2) * np.where(self.bounded, (np.pi / 6) ** 0.5, 1)
        return np.nan_to_num(curvature * slopes[:, :, None] * slopes[:, None, :], posinf=0, neginf=0)
