"""A target that moves only in steps: an objective for the choice among its values, and its smooth counterpart."""

from collections.abc import Iterator
from typing import Any

import casadi as ca
import numpy as np

from pyoed.arrays import Array
from pyoed.objectives.discrimination import DiscriminationGain
from pyoed.objectives.draws import in_spatial_order
from pyoed.objectives.evidence import SampledEvidence
from pyoed.probability.prior import ContinuousPrior
from pyoed.probability.random_numbers import generator
from pyoed.problem.problem import Problem
from pyoed.problem.target import Formula, Functional, leaves
from pyoed.simulation.simulator import Simulator
from pyoed.simulation.targets import target_jacobian, target_values
from pyoed.tracing.values import Traced, symbol

_STREAM = 25
_POOL = 2**14  # draws that are sorted by their value
_MOST_LEVELS, _FEWEST_DRAWS, _MOST_ARGUMENTS = 8, 16, 64
_COMPARISONS = (ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE)
_ROUNDINGS = (ca.OP_FLOOR, ca.OP_CEIL, ca.OP_SIGN)


def is_discrete(simulator: Simulator, prior: ContinuousPrior) -> bool:
    """Whether the only target takes several values, but has a slope nowhere."""
    targets = list(simulator.problem.targets.values())
    if len(targets) != 1 or isinstance(targets[0], str | Functional):
        return False
    nodes = prior.draw(1024, generator(0, _STREAM))
    if np.nan_to_num(target_jacobian(simulator, nodes, strict=False)).any():
        return False
    return bool(np.ptp(target_values(simulator, prior.draw(_POOL, generator(0, _STREAM)))) > 0)


def discrete_objective(
    simulator: Simulator, solvable: Array, prior: ContinuousPrior, draws: int, stream: tuple[int, int], tolerance: float
) -> DiscriminationGain | None:
    """The gain about which value the target takes. None unless 2 to `_MOST_LEVELS` values are common in the prior."""
    rng = generator(*stream, _STREAM, 0)
    pool = prior.draw(_POOL, rng)
    _, level, counts = np.unique(target_values(simulator, pool)[:, 0], return_inverse=True, return_counts=True)
    if not 2 <= len(common := np.flatnonzero(counts >= _FEWEST_DRAWS)) <= _MOST_LEVELS:
        return None
    sources, draws = [], max(2 * draws // len(common), _FEWEST_DRAWS)
    for each in common:
        nodes = pool[level == each][:draws]  # the first of a Sobol sequence are evenly spread too
        sources.append(SampledEvidence(simulator, solvable, in_spatial_order(simulator, nodes), exact=False))
    return DiscriminationGain(sources, counts[common] / counts[common].sum(), draws, 2, stream, tolerance)


def smooth_counterpart(simulator: Simulator, prior: ContinuousPrior) -> Problem | None:
    """The problem whose targets are the independent quantities that this one's target compares or rounds, or None."""
    problem, draws = simulator.problem, prior.draw_normals(16, generator(0, _STREAM))
    (target,), p = problem.targets.values(), ca.SX.sym("p", len(problem.model.parameters))
    if isinstance(target, Formula):
        found: list[Any] = list(_compared(target)) or list(leaves(target))
    else:
        found = [_Quantity(ca.Function("f", [p], [each])) for each in _arguments(problem.equations.target(0, 0, 0, p))]
    if not (found := found[:_MOST_ARGUMENTS]):
        return None
    every = Simulator(problem.replace(target=found), simulator.engine.name)
    slopes = np.nan_to_num(target_jacobian(every, prior.transform(*draws), strict=False), posinf=0, neginf=0)
    slopes, kept = slopes @ prior.jacobian(*draws), list[int]()
    slopes /= np.maximum(np.linalg.norm(slopes, axis=2, keepdims=True), 1e-300)
    for index in range(len(found)):
        if np.median(np.linalg.matrix_rank(slopes[:, [*kept, index]], 1e-6)) > len(kept):
            kept.append(index)
    return problem.replace(target=[found[index] for index in kept]) if kept else None


def _compared(quantity: Any) -> Iterator[Formula]:
    """`a - b` for each comparison in a formula, from the outside in."""
    if isinstance(quantity, Formula):
        if quantity.function in (np.less, np.less_equal, np.greater, np.greater_equal):
            yield Formula(np.subtract, quantity.operands)
        for operand in quantity.operands:
            yield from _compared(operand)


def _arguments(root: Any) -> Iterator[Any]:
    """The argument of each rounding in an expression, and `a - b` for each comparison, from the outside in."""
    waiting, seen = [root], set()
    for node in waiting:
        if node.is_leaf() or node.element_hash() in seen:
            continue
        seen.add(node.element_hash())
        if node.op() in _COMPARISONS + _ROUNDINGS:
            yield node.dep(0) - node.dep(1) if node.op() in _COMPARISONS else node.dep(0)
        waiting += [node.dep(index) for index in range(node.n_dep())]


class _Quantity:
    def __init__(self, function: Any) -> None:
        self._function = function

    def __call__(self, p: Any) -> Traced:
        return Traced(self._function(ca.vertcat(*map(symbol, p))))
