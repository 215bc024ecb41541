"""What the samplers share: the density that they sample, the skeleton of a Markov kernel, and their result."""

from abc import ABC, abstractmethod
from typing import Any, Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np
from numpy.random import Generator
from scipy import special

from pyoed.arrays import Array, Indices, Mask
from pyoed.probability.likelihood import QuadraticExpansion

Batch = TypeVar("Batch", bound=tuple[Any, ...])
State = TypeVar("State")  # of a kernel: it has `points` [chains, dimension] and `log_likelihood` [chains]
GROUPS = 8  # the independent parts of a sample, whose spread gives the error of any figure that rests on it


def take(batch: Batch, index: Indices | Mask) -> Batch:
    """Some rows of each array in a named tuple."""
    return type(batch)(*(part[index] for part in batch))


def concatenate(*batches: Batch) -> Batch:
    """Named tuples of arrays, joined along their first axis."""
    return type(batches[0])(*map(np.concatenate, zip(*batches, strict=True)))


class Geometry(NamedTuple):
    """A density at some points z, as a density on the manifold of `LogDensity.embed`."""

    points: Array  # [count, dimension]
    outputs: Array  # [count, outputs] of the forward model, which is the costly part
    jacobian: Array  # [count, outputs, dimension] of those
    embedded: Array  # [count, dimension + outputs]
    tangent: Array  # [count, dimension + outputs, dimension]: an orthonormal basis of the tangent space
    gradient: Array  # [count, dimension] of the log density in that basis, without the volume element's share
    log_likelihood: Array  # [count]
    log_density: Array  # [count] for the manifold's surface measure; -inf where the model or its derivative fails

    def updated(self, index: Indices, others: "Geometry") -> "Geometry":
        """A copy with `others` in the rows `index`."""
        copy = Geometry(*(part.copy() for part in self))
        for own, other in zip(copy, others, strict=True):
            own[index] = other
        return copy


class LogDensity(Protocol):
    """The density N(z; 0, I) L(z)^power, at a batch of points z [count, dimension].

    Either all points share one likelihood L, or each has its own; `density[index]` is that of `points[index]`.
    """

    @property
    def power(self) -> float: ...

    @property
    def informed(self) -> Mask:
        """[dimension]: the coordinates on which L may depend."""

    @property
    def outputs(self) -> int:
        """The length of r in `embed`."""

    def __getitem__(self, index: Indices | Mask) -> Self: ...

    def tempered(self, power: float) -> Self: ...

    def parameters(self, points: Array) -> Array:
        """What the points stand for, in the user's units."""

    def log_likelihood(self, points: Array) -> Array:
        """ln L [count]; -inf where it cannot be evaluated."""

    def expand(self, points: Array) -> QuadraticExpansion:
        """The log density at the power one, with its gradient and Gauss-Newton matrix."""

    def embed(self, points: Array) -> Array:
        """(z, r(z)) [count, dimension + outputs], where L^power is about one unit wide in each coordinate of r."""

    def geometry(self, points: Array, known: tuple[Array, Array] | None = None) -> Geometry:
        """`known` are the outputs and their Jacobian at `points`, which do not depend on the power."""


class Info(NamedTuple):
    """What happened in one step of a kernel."""

    accepted: Mask  # [chains]


class Kernel(ABC, Generic[State]):
    """A Markov transition that leaves a density invariant, for a batch of chains."""

    @abstractmethod
    def init(self, points: Array, density: LogDensity) -> State: ...

    @abstractmethod
    def step(self, rng: Generator, state: State, density: LogDensity) -> tuple[State, Info]: ...

    def warm_up(self, rng: Generator, state: State, density: LogDensity) -> tuple[State, Info]:
        """A step that may also tune the kernel."""
        return self.step(rng, state, density)

    def resample(self, state: Any, parents: Indices, density: LogDensity) -> State:
        """Chains that go on from their `parents`, under a density with another power."""
        return self.init(state.points[parents], density)


class Sample(NamedTuple):
    """Weighted points, and how far they can be trusted."""

    points: Array  # [count, dimension]
    log_weights: Array  # [count]; the weights sum to the evidence
    effective_size: float  # zero for a mere approximation
    method: str  # for users to read
    log_evidence_variance: float = 0.0
    pareto_k: float | None = None  # of importance weights
    r_hat: float | None = None  # of Markov chains: the largest of any coordinate
    groups: Indices | None = None  # [count]: the independent part that each point belongs to

    @classmethod
    def unweighted(cls, points: Array, log_evidence: float, method: str) -> "Sample":
        return cls(points, np.full(len(points), log_evidence - np.log(len(points))), 0.0, method)

    @property
    def masses(self) -> Array:
        return special.softmax(self.log_weights)

    @property
    def log_evidence(self) -> float:
        return float(special.logsumexp(self.log_weights))
