"""The delta method: the variances of functions of estimates, from a Fisher matrix that may be singular."""

import numpy as np

from pyoed.arrays import Array

_NULL = 1e-10  # of the largest eigenvalue, once the diagonal is scaled to one
_ESTIMABLE = 1e-4  # the share of a gradient that may lie along directions with no information


def delta_variances(matrix: Array, slopes: Array) -> Array:
    """g F⁻ gᵀ for each row g of `slopes` [quantities, parameters]; infinite where the quantity is not estimable."""
    is_seen = np.diag(matrix) > 0
    sizes = np.sqrt(np.diag(matrix)[is_seen])
    spread, axes = np.linalg.eigh(matrix[np.ix_(is_seen, is_seen)] / np.outer(sizes, sizes))
    is_known, scaled = spread > _NULL * spread.max(initial=0), slopes[:, is_seen] / sizes
    lost = np.linalg.norm(scaled @ axes[:, ~is_known], axis=1) > _ESTIMABLE * np.linalg.norm(scaled, axis=1)
    variances = ((scaled @ axes[:, is_known]) ** 2 / spread[is_known]).sum(axis=1)
    return np.where(lost | slopes[:, ~is_seen].any(axis=1), np.inf, variances)
