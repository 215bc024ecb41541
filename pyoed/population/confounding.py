"""Which parameters a singular Fisher matrix cannot tell apart."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csgraph

from pyoed.arrays import Array
from pyoed.messages import listed

NULL = 1e-10
"""An eigenvalue below this share of the largest is zero, once the diagonal is scaled to one."""
REMEDY = "Read each subject more often or at other times, add a group, or give such a parameter as a known number."


def confounding(matrix: Array, names: Sequence[str]) -> str:
    """In words, the sets of parameters that the projector on the null space links. Empty for a regular matrix."""
    scales = 1 / np.sqrt(np.where(np.diag(matrix) > 0, np.diag(matrix), 1))
    spread = np.linalg.eigvalsh(scaled := matrix * scales * scales[:, None])
    if spread[0] > NULL * spread[-1]:
        return ""
    null = np.linalg.eigh(scaled)[1][:, spread <= NULL * spread[-1]]
    linked = np.abs(null @ null.T) > 1e-8
    labels = csgraph.connected_components(linked)[1]
    sets = [
        [names[i] for i in np.flatnonzero(labels == label).tolist()] for label in np.unique(labels[np.diag(linked)])
    ]
    unseen = [each[0] for each in sets if len(each) == 1]
    parts = [f"cannot tell {listed(each)} apart" for each in sets if len(each) > 1]
    return ", and ".join([f"tells nothing of {listed(unseen)}"] * bool(unseen) + parts)
