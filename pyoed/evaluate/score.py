"""The value of a criterion at a design, and its gradient for users' own optimisers."""

import warnings
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pyoed.arrays import Array
from pyoed.engines.protocol import Gradient
from pyoed.engines.selection import installed_engine
from pyoed.engines.workload import engine_of
from pyoed.errors import InputError, PyOEDWarning
from pyoed.evaluate.gain import information_gain
from pyoed.problem.criteria import EIG, Criterion, Fisher, Linearised, as_criterion
from pyoed.problem.design import Design
from pyoed.problem.problem import Problem, as_problem
from pyoed.problem.result import Result
from pyoed.simulation.criterion import (
    check_uncertain,
    check_visible,
    criterion_spec,
    evaluate_layout,
    explain_failure,
    explained_overflow,
    scope_at,
)
from pyoed.simulation.scope import reference_notes
from pyoed.simulation.simulator import Simulator
from pyoed.utilities.base import Context, Utility
from pyoed.utilities.selection import as_goal, utility_for


def score(
    problem: Problem, design: Design | Result, criterion: str | Criterion | Utility, *, engine: str = "auto"
) -> float:
    """The criterion at any design, feasible or not.

    Nats for "eig", "tilt", "inst" and "linearised"; `tr inv(F)`, `ln det F` and the least eigenvalue of the
    Fisher matrix for "a", "d" and "e". For "eig" it is the value of `information_gain` at its defaults.
    """
    chosen = as_goal(criterion)
    if isinstance(chosen, Fisher | Linearised) and not as_problem(problem).is_population:
        layout = problem.summed_layout(design)
    else:
        layout = (problem := as_problem(problem, design)).layout(design)
    if isinstance(chosen, Utility) or problem.is_population:
        estimate = utility_for(chosen, Context(problem, engine_of(engine, problem))).estimate(layout)
        _warn(list(estimate.warnings))
        return estimate.value
    if isinstance(chosen, EIG):
        return information_gain(problem, design, engine=engine).value
    check_uncertain(problem, chosen)
    with explained_overflow():
        evaluation, scope = evaluate_layout(Simulator(problem, engine), chosen, layout)
    _warn([*scope.notes(problem), *reference_notes(problem, chosen)])
    return evaluation.value


def _warn(notes: list[str]) -> None:
    for note in notes:
        warnings.warn(note, PyOEDWarning, stacklevel=3)


class Objective:
    """A criterion on the candidate times, with its exact gradient.

    `objective(controls, weights)` takes the flat control vector, in the order of `problem.controls`, and
    weights [time, sensor]. It returns `(score, d_controls, d_weights)`. The score is that of `score`: smaller
    is better for "a", larger for the rest. `problem.design(controls, weights)` makes a `Design` of them.
    """

    def __init__(self, problem: Problem, criterion: str | Criterion, *, engine: str = "auto") -> None:
        chosen = as_criterion(criterion)
        if isinstance(chosen, EIG):
            raise InputError(
                "The true EIG has no usable gradient in fractional weights. "
                "Use Objective with 'tilt', 'inst' or 'linearised', or let optimize(problem) search."
            )
        as_problem(problem).check_alike("Objective, whose weights are fractions of a reading,")
        if problem.has_open_repeats:
            raise InputError("Objective has no place for the repeats that the problem leaves open. Give them numbers.")
        self.problem, self.criterion = problem, criterion
        self._simulator = Simulator(problem, engine)
        self.engine = self._simulator.engine.name
        with explained_overflow():
            scope = scope_at(self._simulator, chosen, problem.control_rules.middle, problem.candidates)
            if isinstance(chosen, Fisher):
                with suppress(InputError):
                    scope = scope._replace(unseen=check_visible(self._simulator, chosen, problem.control_rules.middle))
            self._spec = criterion_spec(self._simulator, chosen, problem.candidates, scope)
        self._evaluator = self._simulator.engine.evaluator(self._spec)
        _warn([*scope.notes(problem), *reference_notes(problem, chosen)])

    def __call__(self, controls: ArrayLike, weights: ArrayLike) -> tuple[float, Array, Array]:
        flat, table = self.problem.design_arrays(controls, weights)
        with explained_overflow():
            value, d_controls, d_weights, _ = self._evaluator.evaluate(flat, table, Gradient.BOTH)
        if np.isnan(value + d_controls.sum()):
            raise explain_failure(self._simulator, self._spec, flat)
        return value, d_controls, d_weights

    def __getstate__(self) -> tuple[Any, ...]:
        return self.problem, self.criterion, self.engine

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        Objective.__init__(self, state[0], state[1], engine=installed_engine(state[2]).name)
