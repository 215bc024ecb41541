"""A design criterion as a function of a population's Fisher matrices.

The information gain is Laplace's approximation: the posterior is Gaussian about the true parameters, with the precision
of the prior plus the Fisher matrix. The prior's is taken in its own normal scores, at each of many draws.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Literal

import numpy as np

from pyoed.arrays import Array, Mask
from pyoed.errors import InputError
from pyoed.population.confounding import NULL
from pyoed.probability.nodes import HYPOTHESES, Nodes
from pyoed.probability.prior import ContinuousPrior, SamplePrior
from pyoed.problem.criteria import Fisher, Linearised
from pyoed.problem.problem import Problem
from pyoed.problem.subjects import typical_of
from pyoed.simulation.fisher_spec import earlier_matrix
from pyoed.simulation.independence import check_independent
from pyoed.simulation.quantities import Quantities
from pyoed.simulation.scope import TOLERATED_MASS, unknown_parameters
from pyoed.simulation.simulator import Simulator
from pyoed.simulation.targets import target_jacobian, target_values

_RIDGE = 1e-11  # of the diagonal, which lets a search compare singular designs
_LEAST = 1e-14  # and the ridge under a diagonal of zero, for natural steps of the parameters


@dataclass(frozen=True, eq=False)
class MatrixCriterion:
    """The mean over `nodes` of `offset + factor * f(V)`, with the targets' covariance V = G (base + F)⁻¹ Gᵀ.

    By `kind`, f is tr V for "a", -ln det V for "d", and the least eigenvalue of V⁻¹ for "e". Nodes at which the model
    fails are left out, unless they are too many.
    """

    nodes: Nodes
    kind: Literal["a", "d", "e"] | str
    base: Array  # [points, unknown, unknown]
    targets: Array  # G [points, targets, unknown]
    steps: Array  # [unknown]: a natural change of each parameter
    offset: Array | float = 0.0  # [points]
    factor: float = 1.0

    @property
    def sense(self) -> int:
        return -1 if self.kind == "a" else 1

    def merit(self, matrices: Array) -> Array:
        """What a search maximises, for `matrices` [..., points, unknown, unknown]: free of units, and finite."""
        scaled = (matrices + self.base) * self._scaling
        diagonal = np.einsum("...ii->...i", scaled)
        diagonal += _RIDGE * diagonal + _LEAST
        with np.errstate(all="ignore"):
            if self._log_volume is not None:
                values = np.linalg.slogdet(scaled)[1] - self._log_volume
            else:
                values = self._of_covariance(self._targets @ np.linalg.solve(scaled, self._targets.mT))
            mean = self.mean(self.offset + self.factor * values)
            return np.fmax(mean if self.kind == "d" else self.sense * np.log(mean), -np.inf)

    def from_merit(self, merit: float) -> float:
        return merit if self.kind == "d" else float(np.exp(self.sense * merit))

    def values(self, matrices: Array) -> Array:
        """Each point's value as it is reported: inf, -inf or 0 where a target is not identified, NaN on failure."""
        covariance = self.covariance(matrices)
        is_lost, is_failed = np.isinf(covariance).any(axis=(1, 2)), np.isnan(covariance).any(axis=(1, 2))
        with np.errstate(all="ignore"):
            found = np.where(is_lost, {"a": np.inf, "d": -np.inf, "e": 0}[self.kind], self._of_covariance(covariance))
        return np.where(is_failed, np.nan, self.offset + self.factor * found)

    def covariance(self, matrices: Array) -> Array:
        """V [points, targets, targets], by the inverse on the range. A target that leaves it has the variance inf."""
        total = matrices + self.base
        is_failed = ~np.isfinite(total).all(axis=(1, 2), keepdims=True) | np.isnan(self.targets).any(
            (1, 2), keepdims=True
        )
        total = np.where(is_failed, np.eye(len(self.steps)), total)
        diagonal = np.einsum("pii->pi", total)
        scales = np.where(diagonal > 0, 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1)), self.steps)[:, None]
        spread, axes = np.linalg.eigh(total * scales * scales.mT)
        known, along = (spread > NULL * spread[:, -1:])[:, None], (self.targets * scales) @ axes
        found = (along / np.where(known, spread[:, None], np.inf)) @ along.mT
        np.einsum("pii->pi", found)[(along**2 * ~known).sum(axis=2) > 1e-12 * (along**2).sum(axis=2)] = np.inf
        return np.where(is_failed, np.nan, found)

    def mean(self, values: Array) -> Array:
        """Over the last axis, of the points that have a value; NaN if too few have."""
        masses = self.nodes.masses
        if not (failed := np.isnan(values)).any():
            return values @ masses
        lost = failed @ masses
        return np.where(failed, 0, values) @ masses / np.where(lost <= TOLERATED_MASS, 1 - lost, np.nan)

    def _of_covariance(self, covariance: Array) -> Array:
        if self.kind == "a":
            return np.einsum("...ii->...", covariance)
        if self.kind == "d":
            return -np.linalg.slogdet(covariance)[1]
        sound = np.isfinite(covariance).all(axis=(-2, -1))
        return np.where(
            sound, 1 / np.linalg.eigvalsh(np.where(np.expand_dims(sound, (-2, -1)), covariance, 0))[..., -1], np.nan
        )

    @cached_property
    def _scaling(self) -> Array:
        return np.outer(self.steps, self.steps)

    @cached_property
    def _targets(self) -> Array:
        return self.targets * self.steps

    @cached_property
    def _log_volume(self) -> Array | None:
        """ln det G Gᵀ, where the criterion is ln det F but for that."""
        is_plain = self.kind == "d" and self.targets.shape[1] == len(self.steps)
        return 2 * np.linalg.slogdet(self._targets)[1] if is_plain else None


def fisher_criterion(problem: Problem, engine: str, criterion: Fisher | Linearised, nodes: Nodes) -> MatrixCriterion:
    """A criterion at `nodes`. Targets are those of the typical subject."""
    simulator, unknown = _typical(problem, engine)
    earlier = earlier_matrix(simulator, criterion.earlier)[np.ix_(unknown, unknown)]
    if isinstance(criterion, Linearised):
        spread = np.tile(problem.prior_nodes.covariance, (len(nodes.masses), 1, 1))
        return _gain(simulator, unknown, nodes, spread, earlier)
    targets = _target_slopes(simulator, unknown, nodes)
    if criterion.relative:
        sizes = np.abs(target_values(simulator, nodes.values, strict=False))
        sizes = sizes if problem.targets else sizes[:, unknown]
        if not sizes.all():
            names = list(problem.targets) or np.array(problem.model.parameters)[unknown].tolist()
            name = names[sizes.min(axis=0).argmin()]
            raise InputError(f"A relative error of {name!r} has no meaning where it is 0. Use relative=False.")
        targets = targets / sizes[:, :, None]
    return MatrixCriterion(nodes, criterion.kind, earlier[None], targets, simulator.scales[unknown])


def laplace_gain(problem: Problem, engine: str, count: int, rng: np.random.Generator) -> MatrixCriterion:
    """The information gain about the targets, or else about all parameters, on `count` draws from the prior."""
    return _gain(*_typical(problem, engine), *_prior_draws(problem, count, rng), 0.0)


def laplace_variance(quantities: Quantities, count: int, rng: np.random.Generator) -> MatrixCriterion:
    """The summed posterior variances, on `count` draws. Under a point guess they are those of the Fisher matrix."""
    problem, unknown = quantities.simulator.problem, unknown_parameters(quantities.simulator.problem.ordered_prior)
    nodes, steps = Nodes(problem.reference_point[None], np.ones(1)), quantities.simulator.scales[unknown]
    base: Array = np.zeros((1, len(steps), len(steps)))
    if not problem.is_point_guess:
        nodes, spread = _prior_draws(problem, count, rng)
        base = _precision(spread, unknown, steps)
    slopes = _finite(partial(quantities.jacobian, nodes.values), nodes)
    return MatrixCriterion(nodes, "a", base, slopes[:, :, unknown], steps)


def _precision(spread: Array, unknown: Mask, steps: Array) -> Array:
    scaling = np.outer(steps, steps)
    return np.linalg.inv(spread[:, unknown][:, :, unknown] / scaling + 1e-12 * np.eye(len(steps))) / scaling


def mixture_notes(problem: Problem) -> list[str]:
    """A warning if Laplace's approximation has to merge the prior's components."""
    is_mixture = isinstance(prior := problem.ordered_prior, ContinuousPrior) and len(prior.components) > 1
    return ["Laplace's approximation takes the mixture prior as one Gaussian, so it may be far off."] * is_mixture


def _prior_draws(problem: Problem, count: int, rng: np.random.Generator) -> tuple[Nodes, Array]:
    """Draws, and about each the covariance [count, parameters, parameters] of the prior's linearised normal scores.

    Samples and mixtures count as one Gaussian, in the logarithms of those parameters that are positive.
    """
    prior = problem.ordered_prior
    if isinstance(prior, SamplePrior) and len(prior.values) <= HYPOTHESES:
        raise InputError(
            f"The prior lists only {len(prior.values)} values, but Laplace's approximation needs a continuous one. "
            "Give distributions or more samples, or use Fisher('d', average=True)."
        )
    masses = np.full(count, 1 / count)
    if isinstance(prior, ContinuousPrior) and len(prior.components) == 1:
        labels, normals = prior.draw_normals(count, rng)
        roots = prior.jacobian(labels, normals)
        return Nodes(prior.transform(labels, normals), masses), roots @ roots.mT
    (table, shares), drawn = prior.summary_points, prior.draw(count, rng)
    is_positive = np.vstack([table, drawn]).min(axis=0) > 0
    spread = Nodes(np.where(is_positive, np.log(np.where(is_positive, table, 1)), table), shares).covariance
    slopes = np.where(is_positive, drawn, 1)
    return Nodes(drawn, masses), slopes[:, :, None] * spread * slopes[:, None, :]


def _typical(problem: Problem, engine: str) -> tuple[Simulator, Mask]:
    return Simulator(typical_of(problem), engine), unknown_parameters(problem.ordered_prior)


def _finite(jacobian: Callable[..., Array], nodes: Nodes) -> Array:
    """A Jacobian [points, quantities, parameters], with NaN at the few points where the model may fail."""
    slopes = jacobian(strict=False)
    if nodes.masses @ ~(sound := np.isfinite(slopes).all(axis=(1, 2))) > TOLERATED_MASS:
        jacobian(strict=True)  # raises, with the cause
    return np.where(np.expand_dims(sound, (1, 2)), slopes, np.nan)


def _target_slopes(simulator: Simulator, unknown: Mask, nodes: Nodes) -> Array:
    """[points, targets, unknown]."""
    slopes = _finite(partial(target_jacobian, simulator, nodes.values), nodes)[:, :, unknown]
    slopes = slopes if simulator.problem.targets else slopes[:, unknown]
    check_independent(slopes[~np.isnan(slopes[:, 0, 0])] * simulator.scales[unknown], simulator.problem.targets)
    return slopes


def _gain(simulator: Simulator, unknown: Mask, nodes: Nodes, spread: Array, earlier: Array | float) -> MatrixCriterion:
    """Half of ln det V before the readings, less that after them, where the prior has the covariances `spread`."""
    steps, targets = simulator.scales[unknown], _target_slopes(simulator, unknown, nodes)
    base = _precision(spread, unknown, steps) + earlier
    before = MatrixCriterion(nodes, "d", base, targets, steps, factor=0.5).values(np.zeros(base.shape))
    return MatrixCriterion(nodes, "d", base, targets, steps, -before, 0.5)
