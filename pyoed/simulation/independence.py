"""Whether targets vary independently, as a joint gain or a determinant needs. Sums of variances need no such thing."""

from collections.abc import Iterable

import numpy as np

from pyoed.arrays import Array
from pyoed.errors import InputError
from pyoed.messages import listed
from pyoed.probability.random_numbers import generator
from pyoed.simulation.scope import unknown_parameters
from pyoed.simulation.simulator import Simulator
from pyoed.simulation.targets import target_jacobian

_DRAWS = 16
_ROUNDING, _INTEGRATION = 1e-7, 1e-5  # the least singular value of scaled rows that count as independent


def check_independent(targets: Array, names: Iterable[str], anywhere: bool = False) -> None:
    """Refuse Jacobians [points, targets, directions] unless rows are independent at all points, or `anywhere`."""
    if reason := _refusal(targets, list(names), anywhere, _ROUNDING):
        raise InputError(reason)


def dependence(simulator: Simulator) -> str | None:
    """Why the targets have no joint density under the prior, if they are smooth and one follows from the others."""
    if len(names := list(simulator.problem.targets)) < 2:
        return None
    slopes = _slopes(simulator, simulator.problem.ordered_prior.draw(_DRAWS, generator(0)))
    smooth = np.isfinite(slopes).all(axis=(1, 2)) & np.all(np.any(slopes, axis=2), axis=1)
    return _refusal(slopes[smooth], names, True, _INTEGRATION) if smooth.any() else None


def is_singular(simulator: Simulator) -> bool:
    """Whether the targets' slopes at the reference are dependent or zero, so that no Fisher criterion has a value."""
    if not (names := list(simulator.problem.targets)):
        return False
    slopes = _slopes(simulator, simulator.problem.reference_point[None])
    return bool(np.isfinite(slopes).all() and _refusal(slopes, names, False, _ROUNDING))


def _slopes(simulator: Simulator, nodes: Array) -> Array:
    slopes = target_jacobian(simulator, nodes, strict=False) * simulator.scales
    return slopes[:, :, unknown_parameters(simulator.problem.ordered_prior)]


def _refusal(targets: Array, names: list[str], anywhere: bool, tolerance: float) -> str | None:
    """It names the first target that adds no direction to those before it."""
    sizes = np.abs(targets).max(axis=2, keepdims=True)
    scaled = targets / np.where(sizes > 0, sizes, 1)

    def holds(rows: Array) -> bool:
        if rows.shape[1] > rows.shape[2]:
            return False
        independent = np.linalg.svd(rows, compute_uv=False)[:, -1] > tolerance
        return bool(independent.any() if anywhere else independent.all())

    if holds(scaled):
        return None
    last = next(place for place in range(targets.shape[1]) if not holds(scaled[:, : place + 1]))
    if not holds(scaled[:, [last]]):
        return (
            f"The target {names[last]!r} does not vary with the uncertain parameters, or varies only in steps. "
            "Drop it, or target the smooth quantity behind its steps."
        )
    return (
        f"The target {names[last]!r} follows from {listed(names[:last])}, so they have no joint gain or determinant. "
        "Drop it, or use the criterion 'variance', which takes any targets."
    )
