"""The prior and the data behind a sampled posterior, which give it a density that its samples lack."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from pyoed.arrays import Array, Indices
from pyoed.numerics.deadline import Deadline
from pyoed.probability.noise import Noise
from pyoed.probability.prior import ContinuousPrior
from pyoed.simulation.forward_model import Experiment


class Observed(Experiment, Protocol):
    """An experiment that has been run."""

    values: Array  # [rows]

    def until(self, deadline: Deadline) -> Self: ...


@dataclass(frozen=True)
class Origin:
    """The prior and the experiments behind a posterior."""

    prior: ContinuousPrior
    experiments: tuple[Observed, ...]
    evidence: float  # the log density of their whitened values
    start: Array | None = None  # [parameters]: the estimate from which it was sought, if not in the whole prior

    def describes(self, names: Sequence[str]) -> bool:
        """Whether chains can follow it, for samples in this order. They cannot cross the parts of a mixture."""
        return len(self.prior.components) == 1 and list(names) == self.prior.names


class Joined:
    """Several experiments on the same parameters, as one in which every row is read."""

    def __init__(self, parts: Sequence[Experiment]) -> None:
        self._parts, self.noise = parts, Noise.joined([part.noise for part in parts])
        self.columns: Indices = np.arange(sum(len(part.columns) for part in parts))
        self.chances: Array = np.ones(len(self.columns))
        self.groups: Indices = self.columns

    def predict(self, nodes: Array) -> Array:
        return np.concatenate([part.predict(nodes) for part in self._parts], axis=1)

    def linearise(self, nodes: Array, directions: Array) -> tuple[Array, Array]:
        rows, slopes = zip(*(part.linearise(nodes, directions) for part in self._parts), strict=True)
        return np.concatenate(rows, axis=1), np.concatenate(slopes, axis=1)
