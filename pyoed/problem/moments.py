"""Moments: when readings are taken, also across experiments.

With one experiment they are plain times. With several they have two columns, the experiment's number and the time,
and are sorted by both. Either way they are indexed and counted along the first axis, which is all that a search does.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from pyoed.arrays import Array, Indices


def joined_moments(times: Sequence[Array]) -> Array:
    """From each experiment's times."""
    numbers = np.repeat(np.arange(len(times)), [len(own) for own in times])
    return np.stack([numbers, np.concatenate(times)], axis=1)


def times_of(moments: Array) -> Array:
    return moments if moments.ndim == 1 else moments[:, 1]


def experiments_of(moments: Array) -> Indices:
    return np.zeros(len(moments), dtype=int) if moments.ndim == 1 else moments[:, 0].astype(int)


def by_experiment(moments: Array) -> Iterator[tuple[int, slice]]:
    """The number and the rows of each experiment that has any."""
    numbers, firsts, counts = np.unique(experiments_of(moments), return_index=True, return_counts=True)
    for number, first, count in zip(numbers.tolist(), firsts.tolist(), counts.tolist(), strict=True):
        yield number, slice(first, first + count)
