"""Quadrature rules for a prior: the weighted nodes on which "inst" and "tilt" are computed."""

from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import special

from pyoed.arrays import Array
from pyoed.checks import as_count
from pyoed.errors import InputError, InputTypeError
from pyoed.probability.component import Component
from pyoed.probability.links import Exponential, Identity
from pyoed.probability.prior import Prior, SamplePrior
from pyoed.probability.random_numbers import generator, pick, sobol
from pyoed.size_limits import check_size

EXACT_SAMPLES = 512
"""A table of up to this many samples is used as the nodes as it is."""
FEW_HYPOTHESES = 16
"""Rows that nobody would take for a sample."""
HYPOTHESES = 64
"""A table of up to this many rows lists all the values that are possible. A longer one is a sample."""
THINNED_SAMPLES = 128


class Nodes(NamedTuple):
    values: Array  # [nodes, parameters]
    masses: Array  # [nodes], summing to one

    @property
    def mean(self) -> Array:
        return self.masses @ self.values

    @property
    def covariance(self) -> Array:
        centred = (self.values - self.mean) * (np.ptp(self.values, axis=0) > 0)
        return (self.masses * centred.T) @ centred


@dataclass(frozen=True)
class GaussHermite:
    """A tensor rule with `order` nodes for each uncertain parameter, in each component of the prior."""

    order: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "order", as_count("GaussHermite's order", self.order))


@dataclass(frozen=True)
class Sobol:
    """`count` Sobol points, best a power of two. A `seed` scrambles them."""

    count: int
    seed: int | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "count", as_count("Sobol's count", self.count))


@dataclass(frozen=True)
class MonteCarlo:
    """`count` independent draws."""

    count: int
    seed: int = 0

    def __post_init__(self) -> None:
        object.__setattr__(self, "count", as_count("MonteCarlo's count", self.count))


NodeRule: TypeAlias = GaussHermite | Sobol | MonteCarlo


def default_rule(prior: Prior) -> NodeRule | None:
    """The rule that suits the prior's kind and dimension. None keeps a small table as it is."""
    if isinstance(prior, SamplePrior):
        return None if len(prior.values) <= EXACT_SAMPLES else Sobol(THINNED_SAMPLES)
    components = prior.as_components()
    dimension = max(len(component.active) for component in components)
    smooth = all(isinstance(link, Identity | Exponential) for part in components for link in part.links)
    if dimension == 0:
        return GaussHermite(1)
    if smooth and dimension <= 3 and len(components) <= 3:
        return GaussHermite({1: 24, 2: 6 if len(components) == 1 else 5, 3: 4}[dimension])
    if dimension <= 2 and len(components) == 1:
        return Sobol(32 * dimension)
    return Sobol(128, seed=0)


def make_nodes(prior: Prior, rule: NodeRule | None) -> Nodes:
    """The nodes of `prior` under `rule`, or under its default rule."""
    rule = default_rule(prior) if rule is None else rule
    if rule is None:
        return Nodes(*prior.summary_points)
    if isinstance(rule, GaussHermite):
        if isinstance(prior, SamplePrior):
            raise InputError("Gauss-Hermite nodes need a continuous prior. For samples, use Sobol or MonteCarlo.")
        return _gauss_hermite(prior.as_components(), rule.order)
    if not isinstance(rule, Sobol | MonteCarlo):
        raise InputTypeError(f"nodes must be pyoed.GaussHermite, pyoed.Sobol or pyoed.MonteCarlo, got {rule!r}.")
    check_size("prior nodes", rule.count, "The surrogates cost the square of this number; use fewer.")
    if isinstance(prior, SamplePrior):
        return _thinned(prior, rule)
    components = prior.as_components()
    mixed = int(len(components) > 1)
    shape = (rule.count, len(prior.names) + mixed)
    if isinstance(rule, Sobol):
        uniforms = sobol(*shape, None if rule.seed is None else generator(rule.seed))
    else:
        uniforms = generator(rule.seed).random(shape)
    labels = pick(np.array([component.weight for component in components]), uniforms[:, 0])
    values = np.empty((rule.count, len(prior.names)))
    for label, component in enumerate(components):
        values[labels == label] = component.transform(special.ndtri(uniforms[labels == label, mixed:]))
    return Nodes(values, np.full(rule.count, 1 / rule.count))


def hermite_rule(order: int, dimension: int) -> tuple[Array, Array]:
    """Nodes [order**dimension, dimension] and masses of the tensor rule for a standard normal."""
    points, masses = special.roots_hermitenorm(order)
    index = np.indices((order,) * dimension).reshape(dimension, order**dimension).T
    return points[index], (masses / masses.sum())[index].prod(axis=1)


def _gauss_hermite(components: list[Component], order: int) -> Nodes:
    count = sum(order ** len(component.active) for component in components)
    check_size("prior nodes", count, "Lower the order, or use nodes=pyoed.Sobol(128).")
    values, masses = [], []
    for component in components:
        points, shares = hermite_rule(order, len(component.active))
        normals = np.zeros((len(points), len(component.mean)))
        normals[:, component.active] = points
        values.append(component.transform(normals[shares > 0]))
        masses.append(component.weight * shares[shares > 0])
    return Nodes(np.concatenate(values), np.concatenate(masses))


def _thinned(prior: SamplePrior, rule: Sobol | MonteCarlo) -> Nodes:
    rng = generator(rule.seed or 0)
    if isinstance(rule, Sobol):
        drawn = prior.draw(rule.count, rng)
    else:
        drawn = prior.values[pick(prior.masses, rng.random(rule.count))]
    values, counts = np.unique(drawn, axis=0, return_counts=True)
    return Nodes(values, counts / rule.count)
