"""Importance samplers for the standard normal effects z of many subjects, each with a Gaussian mixture of its own."""

from typing import NamedTuple

import numpy as np
from scipy import special

from pyoed.arrays import Array
from pyoed.population.linearisation import regularised
from pyoed.probability.random_numbers import sobol

_BITS = 30
_POWER = 0.05  # of the likelihood, in the wide component about each mode
_SHARES = (0.5, 0.375, 0.125)  # of the modes' own components, the wide ones and the prior


class Mixtures(NamedTuple):
    """Component c of subject i is N(mean, (R Rᵀ)⁻¹), with R the lower triangular `roots[i, c]`."""

    shares: Array  # [subjects, components]
    means: Array  # [subjects, components, effects]
    roots: Array  # [subjects, components, effects, effects]

    @classmethod
    def defensive(cls, masses: Array, modes: Array, grams: Array) -> "Mixtures":
        """Laplace approximations N(mode, (I + G)⁻¹) with these `masses` [subjects, modes], wider ones, and the prior.

        The prior's share bounds the importance weights (Hesterberg 1995).
        """
        shares = np.hstack([_SHARES[0] * masses, _SHARES[1] * masses, np.full_like(masses[:, :1], _SHARES[2])])
        means = np.concatenate([modes, modes, 0 * modes[:, :1]], axis=1)
        grams = np.concatenate([grams, _POWER * grams, 0 * grams[:, :1]], axis=1)
        return cls(shares, means, np.linalg.cholesky(regularised(grams)))

    def with_component(self, means: Array, covariances: Array) -> "Mixtures":
        """With one more component, which takes half of the mass."""
        roots = np.linalg.cholesky(np.linalg.inv(covariances))
        added = Mixtures(np.ones(len(means)), means, roots)
        joined = Mixtures(*(np.concatenate([old, new[:, None]], axis=1) for old, new in zip(self, added, strict=True)))
        return joined._replace(shares=joined.shares / 2)

    def draw(self, uniforms: Array) -> tuple[Array, Array]:
        """Nodes [subjects, nodes, effects] from `uniforms` [subjects, nodes, 1 + effects], and ln(prior / proposal)."""
        edges, normals = np.cumsum(self.shares, axis=1), special.ndtri(uniforms[..., 1:])
        chosen, factors = (uniforms[..., :1] > edges[:, None, :-1]).sum(axis=2), np.linalg.inv(self.roots)
        nodes, logs = np.zeros_like(normals), np.empty((edges.shape[1], *chosen.shape))
        for c in range(edges.shape[1]):
            np.copyto(nodes, self.means[:, c, None] + normals @ factors[:, c], where=(chosen == c)[..., None])
        with np.errstate(divide="ignore"):
            heights = np.log(self.shares) + np.log(np.einsum("...ii->...i", self.roots)).sum(axis=-1)
        for c in range(edges.shape[1]):
            logs[c] = heights[:, c, None] - _squares((nodes - self.means[:, c, None]) @ self.roots[:, c]) / 2
        top = logs.max(axis=0)
        return nodes, -_squares(nodes) / 2 - top - np.log(np.exp(logs - top).sum(axis=0))


def random_shifts(count: int, effects: int, rng: np.random.Generator) -> np.ndarray:
    """[count, 2, 1 + effects]: the digital shifts of each subject's two independent sets of nodes."""
    return rng.integers(2**_BITS, size=(count, 2, 1 + effects))


def shifted_net(shifts: np.ndarray, count: int) -> Array:
    """[subjects, 2 count, 1 + effects]: two copies of a Sobol net of `count` points, each under its digital shift."""
    net = (sobol(count, shifts.shape[2], np.random.default_rng(0)) * 2**_BITS).astype(np.int64)
    return ((net ^ shifts[:, :, None]).reshape(len(shifts), 2 * count, -1) + 0.5) / 2**_BITS


def _squares(vectors: Array) -> Array:
    return np.einsum("...i,...i->...", vectors, vectors)
