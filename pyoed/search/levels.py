"""Steps in controls of which some have levels: relax and round, then a local search among neighbouring levels."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyoed.arrays import Array
from pyoed.numerics.deadline import Deadline
from pyoed.objectives.base import ValueAndGradient
from pyoed.objectives.criterion import Optimum
from pyoed.problem.rules.controls import ControlRules


class _Point(NamedTuple):
    controls: Array
    value: float
    gradient: Array


def ascend_on_levels(
    function: ValueAndGradient,
    smooth_ascent: Callable[[ControlRules, Array], Optimum],
    rules: ControlRules,
    controls: Array,
    patience: int,
    tolerance: float,
    deadline: Deadline,
) -> Optimum:
    """Maximise `function` from `controls`, which lie on their levels, as the result does.

    The rounded optimum of the relaxation replaces them if it is better. Then the first neighbour that gains is taken,
    again and again, until none does or `patience` in a row have not. Last, the other controls move on their own.
    """

    def at(point: Array) -> _Point:
        value, gradient = function(point)
        return _Point(point, value if np.isfinite(value) else -np.inf, np.where(np.isfinite(gradient), gradient, 0))

    relaxed = smooth_ascent(rules.relaxed(), controls)
    best = max(at(controls), at(rules.on_levels(relaxed.controls)), key=lambda each: each.value)
    while not deadline.stopped:
        trials = (at(each) for each in _neighbours(rules, best, patience) if not deadline.stopped)
        if (better := next((each for each in trials if each.value > best.value + tolerance / 10), None)) is None:
            break
        best = better
    found = smooth_ascent(rules.relaxed(best.controls), best.controls)
    return found._replace(iterations=relaxed.iterations + found.iterations)


def _neighbours(rules: ControlRules, point: _Point, count: int) -> list[Array]:
    """The `count` feasible neighbours to which the gradient promises most.

    In a neighbour one value is a level higher or lower, or two that follow each other have changed places.
    """
    moves: list[tuple[list[int], Array]] = []
    for name, levels in rules.levels.items():
        first, values = rules.slices[name].start, point.controls[rules.slices[name]]
        for k, rank in enumerate(np.abs(values[:, None] - levels).argmin(axis=1).tolist()):
            moves += [([first + k], levels[[other]]) for other in (rank - 1, rank + 1) if 0 <= other < len(levels)]
        moves += [([first + k, first + k + 1], values[[k + 1, k]]) for k in np.flatnonzero(np.diff(values)).tolist()]
    found: list[Array] = []
    for places, values in sorted(moves, key=lambda move: point.gradient[move[0]] @ (point.controls[move[0]] - move[1])):
        trial = point.controls.copy()
        trial[places] = values
        found += [trial] * (not rules.broken(trial))
        if len(found) == count:
            break
    return found
