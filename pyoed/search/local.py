"""The local search of one stage from one design: block coordinate ascent in the controls and the schedule."""

import time
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from pyoed.arrays import Array
from pyoed.numerics.deadline import Deadline, Stopped
from pyoed.objectives.base import Objective
from pyoed.objectives.criterion import CriterionObjective, Optimum
from pyoed.objectives.relaxation import even_weights
from pyoed.objectives.schedule import Schedule
from pyoed.problem.status import Status
from pyoed.search.constraints.chance import ChanceConstraints
from pyoed.search.exchange import sweep
from pyoed.search.iterate import Iterate
from pyoed.search.rounding import fill, round_weights
from pyoed.utilities.base import Method, Stage

_RELAXED_ITERATIONS = 300
_TOWARD_SOLVABLE = (0.9, 0.5, 0.25, 0.0)  # the shares of its distance from solvable controls that a failing start keeps
_BACKTRACKING = (1.0, 0.4, 0.0)  # the shares of a control step that are tried under a refitted objective


@dataclass(frozen=True)
class LocalSearch:
    """A stage's search, as a picklable task. Past its `deadline` it gives a full schedule or raises `Stopped`."""

    stage: Stage
    constraints: ChanceConstraints
    deadline: Deadline

    def __call__(self, iterate: Iterate) -> Iterate:
        began, objective, method = time.perf_counter(), self.stage.objective.for_task(), self.stage.method
        try:
            if method is Method.RANK:
                value = objective.value_once(iterate.controls, iterate.schedule)
                value -= self.constraints.penalty(iterate.controls)
                return replace(iterate, value=value).recorded(self.stage.name, objective.as_utility(value), began)
            iterate = replace(iterate, controls=self._admissible(objective, iterate))
            if method is Method.EXCHANGE:
                iterate = self._filled(objective, iterate, "" if iterate.records else "start", began)
                return self._improved(objective, iterate)
            if method is Method.EVEN_WEIGHTS:
                return self._under_even_weights(cast(CriterionObjective, objective), iterate)
            return self._from_relaxation(cast(CriterionObjective, objective), iterate)
        except np.linalg.LinAlgError:  # an overflow ends this start, not the search
            failed = replace(iterate, value=-np.inf, status=Status.FAILED)
            return failed.recorded(self.stage.name, np.nan, began, 0, Status.FAILED)

    def _admissible(self, objective: Objective, iterate: Iterate) -> Array:
        """Controls near the iterate's, under which the model has a solution and about keeps the constraints."""
        first = iterate.controls if iterate.records else self.constraints.projected(iterate.controls, self.deadline)
        trials = [first, *(objective.solvable + share * (first - objective.solvable) for share in _TOWARD_SOLVABLE)]
        trials = [objective.control_rules.on_levels(each) for each in trials]
        return next((controls for controls in trials if objective.is_solvable(controls)), objective.solvable)

    def _penalised(self, objective: Objective | None, controls: Array, schedule: Schedule) -> float:
        return objective.value(controls, schedule) - self.constraints.penalty(controls) if objective else -np.inf

    def _filled(self, objective: Objective, iterate: Iterate, record: str, began: float) -> Iterate:
        """The iterate with the rest of the budget spent greedily. Unless `record` is empty, it names a new record."""
        iterate = replace(iterate, schedule=fill(objective, iterate.controls, iterate.schedule, self.deadline))
        if not record:
            return iterate
        value = self._penalised(objective, iterate.controls, iterate.schedule)
        return replace(iterate, value=value).recorded(record, objective.as_utility(value), began)

    def _under_even_weights(self, objective: CriterionObjective, iterate: Iterate) -> Iterate:
        began, weights = time.perf_counter(), even_weights(objective.rules)
        function, tolerance = objective.at_weights(objective.evaluator, weights), 10 * objective.tolerance
        found = self.constraints.ascend(function, iterate.controls, self.stage.iterations, tolerance, self.deadline)
        value = objective.weighted_value(found.controls, weights) - self.constraints.penalty(found.controls)
        iterate = replace(iterate, controls=found.controls, value=value)
        return iterate.recorded("screening", objective.as_utility(value), began, found.iterations, found.status)

    def _from_relaxation(self, objective: CriterionObjective, iterate: Iterate) -> Iterate:
        """Solve the continuous relaxation, round it and improve it. A design that has readings skips the first two."""
        plain, began, record, status = (
            self.stage.method is Method.ROUNDING,
            time.perf_counter(),
            "given",
            Status.CONVERGED,
        )
        if not iterate.schedule:
            if self.constraints:  # Ipopt is given linear constraints only, so it does not move the controls
                iterate, began = self._under_even_weights(objective, iterate), time.perf_counter()
            (controls, used, status), weights = objective.solve_relaxation(
                iterate.controls, _RELAXED_ITERATIONS, spaced=not plain, held=bool(self.constraints)
            )
            value = objective.as_utility(objective.weighted_value(controls, weights))
            iterate = iterate.recorded("relaxed", value, began, used, status)
            began, record, schedule = time.perf_counter(), "rounded", round_weights(objective.rules, weights)
            iterate = replace(iterate, controls=controls, schedule=schedule, relaxed=(controls, weights), status=status)
        iterate = self._filled(objective, iterate, record, began)
        if plain or self.deadline.stopped:
            return iterate
        iterate = self._improved(objective, iterate)
        statuses = [iterate.status, *[status] * (status is not Status.STALLED)]  # the exchange takes over from a stall
        return replace(iterate, status=max(statuses, key=list(Status).index))

    def _improved(self, objective: Objective, iterate: Iterate) -> Iterate:
        began, local = time.perf_counter(), objective.about(iterate.controls, iterate.schedule)
        if local is objective:
            iterate, spent = self._alternated(objective, iterate, self.stage.rounds)
        else:
            iterate, spent = self._sequentially_approximated(objective, local, iterate)
        iterate = replace(iterate, status=Status(self.deadline.stopped or iterate.status))
        return iterate.recorded(self.stage.name, objective.as_utility(iterate.value), began, spent, iterate.status)

    def _alternated(self, objective: Objective, iterate: Iterate, rounds: int) -> tuple[Iterate, int]:
        """Alternate control steps and exchange sweeps while the value rises. Also gives the control iterations used."""
        controls, schedule, spent, status = iterate.controls, iterate.schedule, 0, Status.ITERATION_LIMIT
        value, penalty = objective.value(controls, schedule), self.constraints.penalty(controls)
        with suppress(Stopped):
            for turn in range(rounds):
                step = self._control_step(objective, controls, schedule)
                if step.controls is not controls:
                    reached, cost = objective.value(step.controls, schedule), self.constraints.penalty(step.controls)
                    if reached - cost >= value - penalty:
                        controls, value, penalty = step.controls, reached, cost
                spent, before = spent + step.iterations, value
                schedule, value = sweep(objective, controls, schedule, value, self.deadline, turn)
                is_level = value <= before + objective.tolerance and step.status is not Status.ITERATION_LIMIT
                if is_level or self.deadline.stopped:
                    status = step.status
                    break
        return replace(iterate, controls=controls, schedule=schedule, value=value - penalty, status=status), spent

    def _sequentially_approximated(
        self, objective: Objective, local: Objective | None, iterate: Iterate
    ) -> tuple[Iterate, int]:
        """Optimise a local approximation, refit it, and accept the step, with backtracking, only if it still gains."""
        best, spent = replace(iterate, value=self._penalised(local, iterate.controls, iterate.schedule)), 0
        for _ in range(self.stage.rounds):
            if local is None:
                return replace(best, status=Status.FAILED), spent
            (moved, used), before = self._alternated(local, best, 1), best
            spent += used
            for share in _BACKTRACKING if objective.control_rules.is_steered else (1.0,):
                controls = objective.control_rules.on_levels(
                    before.controls + share * (moved.controls - before.controls)
                )
                refitted = objective.about(controls, moved.schedule)
                if (value := self._penalised(refitted, controls, moved.schedule)) > before.value:
                    best, local = replace(moved, controls=controls, value=value), refitted
                    break
            if not best.value > before.value + objective.tolerance:
                return replace(best, status=Status.CONVERGED), spent
        return replace(best, status=Status.ITERATION_LIMIT), spent

    def _control_step(self, objective: Objective, controls: Array, schedule: Schedule) -> Optimum:
        iterations = self.stage.iterations
        if not objective.control_rules.is_steered or self.deadline.stopped:
            return Optimum(controls, 0, Status.CONVERGED)
        if isinstance(objective, CriterionObjective) and not self.constraints and not objective.control_rules.levels:
            return objective.solve_controls(controls, schedule, iterations)
        if (function := objective.control_objective(controls, schedule)) is None:
            return Optimum(controls, 0, Status.FAILED)
        iterations *= 2 if self.constraints else 1
        return self.constraints.ascend(function, controls, iterations, objective.tolerance, self.deadline)

    def made_feasible(self, iterate: Iterate, polish: bool = True) -> Iterate:
        """The iterate with controls that pass the constraints' check; with `polish`, re-optimised for its schedule."""
        if not self.constraints or not self.stage.objective.control_rules.is_steered or iterate.is_checked:
            return iterate
        began, objective, function = time.perf_counter(), self.stage.objective.for_task(), None
        controls, schedule, value = iterate.controls, iterate.schedule, iterate.value
        with suppress(Stopped):
            if polish and not self.deadline.stopped and (local := objective.about(controls, schedule)):
                function = local.control_objective(controls, schedule)
        iterations = self.stage.iterations // 2
        controls = self.constraints.enforced(controls, function, iterations, objective.tolerance, self.deadline)
        with suppress(Stopped):
            value = objective.value(controls, schedule) if polish else value
            if polish and self.stage.method is Method.RELAXATION:
                schedule, value = sweep(objective, controls, schedule, value, self.deadline)
        iterate = replace(iterate, controls=controls, checked=controls, schedule=schedule, value=value)
        return iterate.recorded("limits", objective.as_utility(value), began)
