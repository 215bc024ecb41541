"""`Objective`: what a local search maximises."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Self, TypeAlias

import numpy as np

from pyoed.arrays import Array
from pyoed.objectives.schedule import Schedule, with_reading, without
from pyoed.problem.problem import Problem

ValueAndGradient: TypeAlias = Callable[[Array], tuple[float, Array]]
"""From flat controls to a value and its gradient. The value is not finite where the model fails."""

_DIFFERENCE = 1e-4  # of a control's range


class Objective(ABC):
    """A deterministic approximation of a utility, as a function of the flat controls and a schedule.

    Only `value` has to be written. The other methods default to brute force on it, and are there to be made fast.

    Attributes:
        solvable: controls under which the model has a solution. A start that fails is drawn toward them.
        tolerance: a smaller rise of the value is not worth another round of a local search.
        shortlist: how many candidates with the best `marginal_gains` an exchange evaluates, and as many local maxima
            in time. One is enough where those gains are nearly exact.
        spends_all: whether a further reading never does harm. If not, `marginal_gains` are net of their cost, and a
            search takes and keeps only the readings that raise the value.
    """

    shortlist = 2
    spends_all = True

    def __init__(self, problem: Problem, solvable: Array | None = None, tolerance: float = 1e-3) -> None:
        self.rules, self.control_rules = problem.schedule_rules, problem.control_rules
        self.solvable = self.control_rules.middle if solvable is None else solvable
        self.tolerance = tolerance

    @abstractmethod
    def value(self, controls: Array, schedule: Schedule) -> float:
        """Larger is better; -inf where the model fails. The schedule may be incomplete, or empty."""

    def value_once(self, controls: Array, schedule: Schedule) -> float:
        """`value`, where no other schedule will be tried under these controls. It is not cut short by a deadline."""
        return self.value(controls, schedule)

    def as_utility(self, value: float) -> float:
        """A `value` in the units of the utility, where it is a monotone transform of that."""
        return value

    def is_solvable(self, controls: Array) -> bool:
        """Whether the model has a solution under these controls."""
        return True

    def marginal_gains(self, controls: Array, schedule: Schedule, slot: int) -> Array:
        """The approximate gain [time, sensor] of each candidate in place of the reading in `slot`, or appended."""
        gains, others = np.zeros(self.rules.allowed.shape), self.value(controls, without(schedule, slot))
        for reading in np.flatnonzero(self.rules.allowed).tolist():
            gains.flat[reading] = self.value(controls, with_reading(schedule, slot, reading))
        return gains - others if np.isfinite(others) else gains

    def may_beat(self, controls: Array, schedule: Schedule, trial: Schedule) -> bool:
        """False where a cheap test shows that `trial` is no better than `schedule`, which saves its `value`."""
        return True

    def control_objective(self, controls: Array, schedule: Schedule) -> ValueAndGradient | None:
        """The value of this schedule as a smooth function of controls near these. None where the model fails."""
        low, high = self.control_rules.low, self.control_rules.high

        def central_differences(point: Array) -> tuple[float, Array]:
            gradient = np.zeros(len(point))
            for index in np.flatnonzero(high > low):
                step = _DIFFERENCE * (high - low) * (np.arange(len(point)) == index)
                up, down = np.minimum(point + step, high), np.maximum(point - step, low)
                gradient[index] = (self.value(up, schedule) - self.value(down, schedule)) / (up - down)[index]
            return self.value(point, schedule), gradient

        return central_differences

    def about(self, controls: Array, schedule: Schedule) -> "Objective | None":
        """The approximation that holds near this design: this one, or one that is fitted to it. None if that fails."""
        return self

    def for_task(self) -> Self:
        """The objective for one local search, which may run beside others. A copy, if it caches anything."""
        return self


class WeightedSum(Objective):
    """A linear combination of objectives of one problem, such as one with a control variate taken off."""

    def __init__(self, problem: Problem, terms: Sequence[tuple[float, Objective]]) -> None:
        super().__init__(problem, terms[0][1].solvable, max(term.tolerance for _, term in terms))
        self.problem, self.terms = problem, terms

    def for_task(self) -> Self:
        return type(self)(self.problem, [(weight, term.for_task()) for weight, term in self.terms])

    def is_solvable(self, controls: Array) -> bool:
        return all(term.is_solvable(controls) for _, term in self.terms)

    def value(self, controls: Array, schedule: Schedule) -> float:
        total = sum(weight * term.value(controls, schedule) for weight, term in self.terms)
        return total if np.isfinite(total) else -np.inf

    def marginal_gains(self, controls: Array, schedule: Schedule, slot: int) -> Array:
        return np.sum([weight * term.marginal_gains(controls, schedule, slot) for weight, term in self.terms], axis=0)

    def control_objective(self, controls: Array, schedule: Schedule) -> ValueAndGradient | None:
        functions = [each for _, term in self.terms if (each := term.control_objective(controls, schedule))]
        weights = np.array([weight for weight, _ in self.terms])

        def combined(point: Array) -> tuple[float, Array]:
            values, gradients = zip(*(function(point) for function in functions), strict=True)
            return float(weights @ values), weights @ np.array(gradients)

        return combined if len(functions) == len(self.terms) else None
