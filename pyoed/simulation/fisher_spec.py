"""From the criteria on the Fisher matrix to what an engine evaluates."""

from typing import Any, Literal

import numpy as np

from pyoed.arrays import Array
from pyoed.checks import as_symmetric
from pyoed.errors import InputError
from pyoed.messages import listed
from pyoed.probability.nodes import Nodes
from pyoed.problem.criteria import Fisher, Linearised
from pyoed.simulation.independence import check_independent
from pyoed.simulation.scope import Scope, names_of, unknown_parameters
from pyoed.simulation.simulator import Simulator
from pyoed.simulation.targets import target_jacobian, target_values
from pyoed.spec.criteria import FisherSpec

_KINDS: dict[str, Literal["trace", "logdet", "eigen"]] = {"a": "trace", "d": "logdet", "e": "eigen"}


def fisher_spec(simulator: Simulator, criterion: Fisher | Linearised, times: Array, scope: Scope) -> FisherSpec:
    problem, scales = simulator.problem, simulator.scales
    points, masses = scope.nodes(problem) if criterion.average else (problem.reference_point[None], np.ones(1))
    earlier = earlier_matrix(simulator, criterion.earlier)
    if isinstance(criterion, Linearised):
        values, shares = problem.prior_nodes
        spread, axes = np.linalg.eigh(Nodes(values / scales, shares).covariance)
        kept = spread > 1e-12 * spread.max()
        if not kept.any():
            raise InputError("'linearised' needs prior nodes with some spread. Use more than one node.")
        root = scales[:, None] * axes[:, kept] * np.sqrt(spread[kept])
        return _gain_spec(simulator, points, masses, np.tile(root, (len(points), 1, 1)), times, earlier)
    unknown = unknown_parameters(problem.ordered_prior)
    free, targets = unknown & ~scope.unseen, target_jacobian(simulator, points) * scales
    wanted = free
    if problem.targets:  # one that only unseen parameters move is left out with them
        wanted = np.any(targets[:, :, free], axis=(0, 2)) | ~np.any(targets[:, :, scope.unseen], axis=(0, 2))
    if not wanted.any():
        raise InputError(
            f"No sensor can see the parameter {listed(names_of(problem, scope.unseen))}, on which alone the target "
            "depends. Add a sensor that it affects."
        )
    targets = targets[:, wanted][:, :, free]
    names = np.array(list(problem.targets or problem.model.parameters))[wanted].tolist()
    if criterion.relative:
        sizes = np.abs(target_values(simulator, points))[:, wanted]
        if not sizes.all():
            name = names[sizes.min(axis=0).argmin()]
            raise InputError(f"A relative error of {name!r} has no meaning where it is 0. Use relative=False.")
        targets = targets / sizes[:, :, None]
    check_independent(targets, names)
    return FisherSpec(
        points=simulator.tangent_batch(points, np.diag(scales)[:, free], times),
        masses=masses,
        sensor=problem.noise.sensor,
        base=np.tile((earlier * np.outer(scales, scales))[np.ix_(free, free)], (len(points), 1, 1)),
        targets=np.ascontiguousarray(targets),
        kind=_KINDS[criterion.kind],
    )


def _gain_spec(
    simulator: Simulator, points: Array, masses: Array, roots: Array, times: Array, earlier: Array
) -> FisherSpec:
    """The mean information gain of the model linearised at each of `points`.

    About each, the prior is Gaussian with the covariance `root @ root.T`; `roots` is [points, parameters,
    directions]. `earlier` is a Fisher matrix that has narrowed it already.
    """
    count, _, size = roots.shape
    base = np.eye(size) + roots.transpose(0, 2, 1) @ earlier @ roots
    targets = np.tile(np.eye(size), (count, 1, 1))
    if simulator.problem.targets:
        targets = target_jacobian(simulator, points) @ roots
        check_independent(targets, simulator.problem.targets)
    spread, axes = np.linalg.eigh(base)  # none is below 1, but for rounding
    before = 2 * np.log(np.linalg.svd(targets @ axes / np.sqrt(np.maximum(spread, 1))[:, None], compute_uv=False))
    batch = simulator.tangent_batch(points, roots, times)
    offset = float(masses @ before.sum(axis=1)) / 2
    return FisherSpec(batch, masses / 2, simulator.problem.noise.sensor, base, targets, "logdet", offset)


def earlier_matrix(simulator: Simulator, matrix: Any) -> Array:
    """The Fisher matrix of earlier experiments over all parameters. It may lack those that are known."""
    problem, scales = simulator.problem, simulator.scales
    names, unknown = problem.model.parameters, unknown_parameters(problem.ordered_prior)
    if matrix is None:
        return np.zeros((len(names), len(names)))
    what = "earlier, the Fisher matrix of earlier experiments,"
    given = np.array([name in matrix.columns for name in names]) | unknown if hasattr(matrix, "columns") else unknown
    if hasattr(matrix, "__len__") and len(matrix) == len(names):
        given = np.ones(len(names), dtype=bool)
    array = np.zeros((len(names), len(names)))
    array[np.ix_(given, given)] = as_symmetric(what, matrix, int(given.sum()), names_of(problem, given))
    spread = np.linalg.eigvalsh(array * np.outer(scales, scales))
    if spread[0] < -1e-9 * abs(spread[-1]):
        raise InputError(f"{what} has a negative eigenvalue. Compute it with pyoed.fisher_information.")
    return array
