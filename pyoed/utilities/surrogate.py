"""The paper's surrogates of the information gain, and the criteria on the Fisher matrix, as a utility.

They take fractional weights, so each start solves the continuous relaxation before it exchanges whole readings.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from pyoed.arrays import Array, Mask
from pyoed.errors import InputError, SimulationError
from pyoed.numerics.deadline import Stopped
from pyoed.numerics.threads import CutShort
from pyoed.objectives.criterion import CriterionObjective
from pyoed.objectives.schedule import Schedule
from pyoed.probability.nodes import Nodes
from pyoed.problem.criteria import Fisher, Inst, Surrogate, Tilt
from pyoed.problem.problem import Layout
from pyoed.simulation.criterion import check_uncertain, check_visible, evaluate_layout, is_singular
from pyoed.simulation.effort import Effort
from pyoed.simulation.scope import Scope, failing_nodes, faint_notes, reference_notes, unknown_parameters, uses_nodes
from pyoed.simulation.simulator import Simulator
from pyoed.spec.criteria import FisherSpec
from pyoed.utilities.base import Estimate, Method, Pilot, Stage, Utility
from pyoed.utilities.preflight import check_identifiable, working_regimes

_STARTS, _SCREENED_STARTS = 6, 3  # random ones, and those that go on from a screening
_NEGLIGIBLE = 1e-6  # the mass of the lightest nodes, far out, which must not rule out controls by failing
_COLLAPSED_SIZE = 2.0  # effective nodes
_ALLOWED_ERROR = 100.0  # times rtol, relative to the criterion


class SurrogateUtility(Utility):
    """A surrogate or Fisher criterion. With `plain_rounding` the relaxation is only rounded, as in the paper."""

    def __init__(self, criterion: Surrogate, plain_rounding: bool) -> None:
        self.criterion, self.name, self.maximise = criterion, criterion.name, criterion.name != "a"
        self.method = Method.ROUNDING if plain_rounding else Method.RELAXATION

    def check(self) -> None:
        check_uncertain(self.problem, self.criterion)
        if isinstance(self.criterion, Inst | Tilt) and self.problem.schedule_rules.most.max() > 1:
            raise InputError(
                f"{self.name!r} cannot choose replicates: it takes a weight as the chance of one reading, and sees "
                "no loss in repeating it. Use 'eig', 'linearised', 'a', 'd' or 'e'."
            )

    @property
    def _negligible(self) -> Mask:
        masses = self.problem.prior_nodes.masses
        return masses < _NEGLIGIBLE / len(masses)

    def objectives(self, pilot: Pilot) -> Sequence[Stage]:
        """A stage of relaxation and exchange. A Fisher matrix is cheap, so by default it screens more starts."""
        problem, criterion, deadline = self.problem, self.criterion, self.context.deadline
        simulator, failed = Simulator(problem, self.context.engine), Scope.whole(problem).failed
        if uses_nodes(criterion):
            failing = partial(failing_nodes, simulator, criterion, times=problem.candidates)
            regimes, failed = working_regimes(simulator, problem.prior_nodes, deadline, failing)
            failed |= self._negligible
        else:
            regimes = working_regimes(simulator, Nodes(problem.reference_point[None], np.ones(1)), deadline).controls
        scope = Scope(failed, check_visible(simulator, criterion, regimes[0]))
        self._objective = objective = CriterionObjective(simulator, criterion, scope, regimes, deadline)
        screened = 0
        if isinstance(spec := objective.exact, FisherSpec):
            if isinstance(criterion, Fisher) and not deadline.stopped:
                with suppress(Stopped), CutShort(deadline):
                    check_identifiable(
                        simulator, spec, regimes, unknown_parameters(problem.ordered_prior) & ~scope.unseen
                    )
            if self.context.starts is None and problem.control_rules.is_steered and self.method is Method.RELAXATION:
                screened = Effort.of(simulator).fisher_starts(len(spec.masses))
        screening = Stage("screening", objective, screened, rounds=0, method=Method.EVEN_WEIGHTS, restarts=True)
        return [*[screening] * bool(screened), self._refining(objective, _STARTS, _SCREENED_STARTS)]

    def _refining(self, objective: CriterionObjective, starts: int, keep: int) -> Stage:
        return Stage("refined", objective, starts, keep, rounds=12, iterations=100, method=self.method)

    def estimate(self, design: Layout) -> Estimate:
        """The criterion, at a tolerance that a hundredfold finer one confirms: optimisers exploit integration error."""
        problem, objective, stopped = self.problem, self._objective, self.context.deadline.stopped
        simulator, allowed, error = objective.simulator, max(_ALLOWED_ERROR * objective.simulator.rtol, 1e-9), np.nan
        evaluation, scope = evaluate_layout(simulator, self.criterion, design, objective.scope if stopped else None)
        with suppress(SimulationError):  # finer steps can exhaust the integrator
            while not self.context.deadline.stopped:
                finer, error = Simulator(problem, self.context.engine, max(simulator.rtol / 100, 1e-14)), np.nan
                closer = evaluate_layout(finer, self.criterion, design)
                exact = closer[0].value
                error = 0.0 if exact == evaluation.value else abs(exact - evaluation.value)
                if not error > allowed * max(abs(exact), not objective.exact.logarithmic) or finer.rtol < 1e-12:
                    break
                simulator, (evaluation, scope) = finer, closer
        scope = Scope(scope.failed & ~self._negligible if stopped else scope.failed, objective.scope.unseen)
        notes, diagnostics = scope.notes(problem), {"integration_error": error, "rtol": simulator.rtol}
        if (rtol := simulator.rtol) < problem.rtol:
            notes.append(
                f"The best design needed finer steps, and was finished at rtol={rtol:g}. Use that to score it."
            )
        if isinstance(self.criterion, Tilt):
            diagnostics["effective_size"] = evaluation.effective_size
            notes += _collapse(evaluation.effective_size, problem.prior_nodes.masses)
        return Estimate(evaluation.value, 0.0, diagnostics, notes)

    def fallback(self, controls: Array, schedule: Schedule, estimate: Estimate) -> Sequence[Stage]:
        """A stage that refines the winner at a finer tolerance, if its estimate needed one."""
        old, rtol = self._objective, estimate.diagnostics["rtol"]
        if rtol >= old.simulator.rtol or self.method is Method.ROUNDING:
            return ()
        finer = Simulator(self.problem, self.context.engine, rtol)
        return [self._refining(CriterionObjective(finer, self.criterion, old.scope, old.regimes, old.deadline), 0, 1)]

    def review(self, design: Layout, estimate: Estimate) -> list[str]:
        if is_singular(self._objective.exact, estimate.value) and not self.context.deadline.stopped:
            raise InputError(
                "The Fisher matrix of the best design is singular: the budget buys too few readings for the "
                "parameters. Raise the budget, set a target, or use 'eig' or 'linearised'."
            )
        return reference_notes(self.problem, self.criterion) + faint_notes(self._objective.simulator, design)


def _collapse(size: float, masses: Array) -> list[str]:
    if size >= min(_COLLAPSED_SIZE, 0.75 / float(masses @ masses)):
        return []
    return [
        f"The tilt has collapsed to an effective sample size of {size:.2f} nodes, so later readings look worthless "
        "to it. Use the default criterion 'eig', Tilt(alpha='auto'), or more prior nodes."
    ]
