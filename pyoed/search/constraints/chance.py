"""Keeping the chance constraints while a search moves the controls.

Starts are compared under a quadratic penalty. The winner is then finished on many draws by an augmented Lagrangian
(Hestenes 1969, Powell 1969), and checked on fresh ones. If that keeps failing, it is drawn toward feasible controls.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pyoed.arrays import Array
from pyoed.numerics.deadline import Deadline, Stopped
from pyoed.objectives.base import ValueAndGradient
from pyoed.objectives.criterion import Optimum
from pyoed.probability.random_numbers import generator
from pyoed.problem.problem import Problem
from pyoed.problem.rules.controls import ControlRules
from pyoed.search.constraints.penalty import Penalty
from pyoed.search.quasi_newton import ascend
from pyoed.simulation.constraint_check import ConstraintCheck, Share

_STREAM = 31
_FAR = 10.0  # a start with a larger margin is first bisected toward the feasible controls
_ROUNDS = 8  # of the method of multipliers
_TRIALS = 20  # points in a line search


def no_objective(controls: Array) -> tuple[float, Array]:
    """An objective that leaves only the penalty."""
    return 0.0, np.zeros(len(controls))


@dataclass(frozen=True, eq=False)
class ChanceConstraints:
    """The chance constraints of a search: a `Penalty` for each constrained model, by name. False if there is none."""

    problem: Problem
    feasible: Array  # controls that have passed the check
    penalties: dict[str, Penalty] = field(default_factory=dict)
    seed: int = 0
    _checked: dict[bytes, list[tuple[str, ConstraintCheck, Share]]] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.penalties)

    def penalty(self, controls: Array) -> float:
        return sum(penalty.value(controls)[0] for penalty in self.penalties.values())

    def penalised(self, objective: ValueAndGradient) -> ValueAndGradient:
        """The objective less the penalty."""

        def less_penalty(controls: Array) -> tuple[float, Array]:
            costs, gradients = zip(*(each.value(controls, True) for each in self.penalties.values()), strict=True)
            value, gradient = objective(controls) if np.isfinite(sum(costs)) else (np.nan, np.zeros(len(controls)))
            return value - sum(costs), gradient - sum(gradients)

        return less_penalty if self else objective

    def ascend(
        self, objective: ValueAndGradient, controls: Array, iterations: int, tolerance: float, deadline: Deadline
    ) -> Optimum:
        """Quasi-Newton steps on the penalised objective, with a longer line search for the penalty's steep edge."""
        rules = self.problem.control_rules
        return ascend(
            self.penalised(objective), rules, controls, iterations, tolerance, deadline, *[_TRIALS] * bool(self)
        )

    def toward_feasible(self, controls: Array, shares: Array) -> Array:
        """Each experiment's controls, moved by its share of the way to the feasible ones."""
        sizes = [part.stop - part.start for part in self.problem.experiment_set.control_slices]
        return self.problem.control_rules.repair(controls + np.repeat(shares, sizes) * (self.feasible - controls))

    def _bisected(self, controls: Array, peaks: Callable[[Array], Array], steps: int) -> Array:
        """The controls, drawn toward the feasible ones by bisection until no experiment's peak margin is positive."""
        near = np.zeros(len(self.problem.experiment_set.experiments))
        far = (peaks(controls) > 0) * 1.0
        for _ in range(steps if far.any() else 0):
            middle = np.where(near > 0, (near + far) / 2, far / (2 if steps < 8 else 8))
            broken = peaks(self.toward_feasible(controls, middle)) > 0
            near, far = np.where(broken, middle, near), np.where(broken, far, middle)
        return self.toward_feasible(controls, far) if far.any() else controls

    def projected(self, controls: Array, deadline: Deadline) -> Array:
        """A start moved to the nearest controls that about keep the limits.

        From far outside, a first step of the search could land where nothing is excited, and stay there.
        """
        rules = self.problem.control_rules
        if not self or not rules.is_steered:
            return controls
        controls = self._bisected(controls, lambda trial: self._peaks(trial) - _FAR, 4)
        cost = self.penalised(no_objective)

        def damped(trial: Array) -> tuple[float, Array]:
            value, gradient = cost(trial)
            return -np.log1p(-value), gradient / (1 - value)

        return ascend(_proximal(damped, controls, rules), rules, controls, 10, 0.1, deadline, _TRIALS)[0]

    def _peaks(self, controls: Array) -> Array:
        return np.max([penalty.peaks(controls) for penalty in self.penalties.values()], axis=0)

    def shares(self, controls: Array) -> list[tuple[str, ConstraintCheck, Share]]:
        """The check on fresh draws: for each model, experiment and constraint, the share of the prior that keeps it."""
        if (key := controls.tobytes()) not in self._checked:
            self._checked[key] = [
                (model, penalty.limits, share)
                for model, penalty in self.penalties.items()
                for share in penalty.limits.check(controls, list(penalty.rows))
            ]
        return self._checked[key]

    def broken(self, controls: Array) -> Array:
        """1 for each experiment that fails the check, else 0."""
        failing = [share.experiment for _, limits, share in self.shares(controls) if limits.is_broken(share)]
        return np.isin(np.arange(len(self.problem.experiment_set.experiments)), failing) * 1.0

    def enforced(
        self, controls: Array, objective: ValueAndGradient | None, iterations: int, tolerance: float, deadline: Deadline
    ) -> Array:
        """Nearby controls that pass the check, maximising `objective` if there is one and time allows."""
        for attempt in range(2):
            fine = self.finer(attempt, 1 + attempt)
            with suppress(Stopped):
                if objective and not deadline.stopped:
                    controls = fine._augmented_lagrangian(objective, controls, deadline, iterations, tolerance)
            if not deadline.stopped:
                controls = fine._augmented_lagrangian(None, controls, deadline, 40, 1e-6)
            if deadline.stopped or not self.broken(controls).any():
                break
        if self.broken(controls).any():  # time is up, or a peak is too brief for the grid
            controls = self._bisected(controls, self.broken, 3 if deadline.stopped else 10)
        return self.feasible if self.broken(controls).any() else controls

    def finer(self, attempt: int, caution: float) -> "ChanceConstraints":
        """A copy on as many draws as the check takes, and on four times as many times with each `attempt`."""
        penalties = {
            model: each.on(each.limits.count, 512 * 4**attempt, generator(self.seed, _STREAM, attempt), caution)
            for model, each in self.penalties.items()
        }
        return replace(self, penalties=penalties)

    @cached_property
    def on_more_draws(self) -> "ChanceConstraints":
        """A copy on four times the draws, for the best starts: a search soon overfits its controls to a few."""
        penalties = {
            model: each.on(4 * int(each.active[0, 0].sum()), each.times, generator(self.seed, _STREAM))
            for model, each in self.penalties.items()
        }
        return replace(self, penalties=penalties)

    def on_active_set(self, controls: Array, whole: "ChanceConstraints | None" = None) -> "ChanceConstraints":
        """A copy on only the draws that are active near `controls`, chosen from its own or from those of `whole`."""
        penalties = {
            model: (whole or self).penalties[model].on_active_set(controls).changed(weight=each.weight)
            for model, each in self.penalties.items()
        }
        return replace(self, penalties=penalties)

    def _augmented_lagrangian(
        self, objective: ValueAndGradient | None, controls: Array, deadline: Deadline, iterations: int, tolerance: float
    ) -> Array:
        """The method of multipliers, with a proximal term. Without an objective it projects onto the constraints."""
        constraints, before, rules = self.on_active_set(controls), np.inf, self.problem.control_rules
        precision = min(penalty.precision for penalty in self.penalties.values())
        # As far inside the limits as the rounds may err, unless the feasible controls get no further
        rooms = {
            model: np.clip(-each.margins(self.feasible).worst / 2, 0, 1.5 * precision)
            for model, each in constraints.penalties.items()
        }
        multipliers = {model: np.zeros(room.shape) for model, room in rooms.items()}
        worst = max(
            float((each.margins(controls).worst + rooms[model]).max()) for model, each in constraints.penalties.items()
        )
        if objective is None and worst <= precision:
            return controls
        for _ in range(_ROUNDS):
            for model, penalty in constraints.penalties.items():
                penalty.shifts = rooms[model] + multipliers[model]
            anchor, near = controls, _proximal(objective or no_objective, controls, rules)
            controls = constraints.ascend(near, controls, iterations, tolerance, deadline)[0]
            moving = objective and np.abs(rules.to_unit(controls) - rules.to_unit(anchor)).max() > 0.003
            constraints = constraints.on_active_set(controls, self)
            margins = {
                model: each.margins(controls).worst + rooms[model] for model, each in constraints.penalties.items()
            }
            steps = {model: np.maximum(margin, -multipliers[model]) for model, margin in margins.items()}
            error = max((np.abs(step) if objective else step).max() for step in steps.values())
            if deadline.stopped or np.isinf(error) or (error <= precision and not moving):
                break
            growth, before = 4 if error > max(before / 3, precision) else 1, error
            for model, penalty in constraints.penalties.items():
                multipliers[model] = (multipliers[model] + steps[model]) / growth
                penalty.weight *= growth
        return controls


def _proximal(objective: ValueAndGradient, anchor: Array, rules: ControlRules) -> ValueAndGradient:
    """The objective with a proximal term: less half the squared distance from `anchor`, in units of the ranges."""
    span = np.where(rules.high > rules.low, rules.high - rules.low, 1)

    def proximal(controls: Array) -> tuple[float, Array]:
        (value, gradient), moved = objective(controls), (controls - anchor) / span
        return value - float(moved @ moved) / 2, gradient - moved / span

    return proximal
