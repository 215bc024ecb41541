"""The search on a criterion that an engine evaluates: relax, round, then improve."""

import time
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from pyoed.arrays import Array
from pyoed.engines.protocol import Evaluator, Gradient, Program, Solution
from pyoed.numerics.deadline import Deadline, Stopped
from pyoed.numerics.threads import CutShort
from pyoed.problem.status import Status
from pyoed.search.exchange import improve, sweep
from pyoed.search.guard import Guard
from pyoed.search.plan import Gain, Picks, Plan, as_counts, without
from pyoed.search.program import control_program, even_weights, relaxed_program
from pyoed.search.rounding import fill, round_weights
from pyoed.search.watch import Watch
from pyoed.simulation.simulator import Simulator
from pyoed.spec.criteria import CriterionSpec, FisherSpec, merit

RELAXED_ITERATIONS = 300
_CONTROL_ITERATIONS = 100
_ROUNDS = 12
_RIDGE = 1e-10
_SHARPNESS = 100.0  # the least eigenvalue has kinks, so the search follows this smooth norm of all


class SurrogateJudge:
    """A `Judge` on an engine's evaluator. Its gradients in the controls are cut short at the `deadline`."""

    shortlist = 2

    def __init__(
        self, simulator: Simulator, spec: CriterionSpec, tolerance: float = 1e-4, deadline: Deadline | None = None
    ) -> None:
        self._cut_short = CutShort(deadline or Deadline())
        self.simulator, self.spec, self.tolerance = simulator, spec, tolerance
        self.rules, self.limits = simulator.problem.schedule_rules, simulator.problem.control_rules

    @cached_property
    def evaluator(self) -> Evaluator:
        return self.simulator.engine.evaluator(self.spec)

    def value(self, controls: Array, weights: Array) -> float:
        return self.evaluator.evaluate(controls, weights, Gradient.NONE).value

    def merit(self, controls: Array, picks: Picks) -> float:
        value = merit(self.spec, self.value(controls, as_counts(self.rules, picks) * 1.0))[0]
        return value if np.isfinite(value) else -np.inf

    def may_beat(self, controls: Array, picks: Picks, trial: Picks) -> bool:
        return True

    def promise(self, controls: Array, picks: Picks, slot: int) -> Array:
        weights = as_counts(self.rules, without(picks, slot)) * 1.0
        return self.spec.sense * self.evaluator.evaluate(controls, weights, Gradient.WEIGHTS).d_weights

    def on_schedule(self, picks: Picks) -> tuple[Evaluator, Array]:
        """An evaluator on the schedule's own times, and the weights there."""
        mask = as_counts(self.rules, picks)
        used = mask.any(axis=1)
        spec = self.spec.on(self.simulator.timeline(self.rules.times[used]))
        return self.simulator.engine.evaluator(spec), mask[used] * 1.0

    def steering(self, controls: Array, picks: Picks) -> Gain:
        return self._height(*self.on_schedule(picks))

    def _height(self, evaluator: Evaluator, weights: Array) -> Gain:
        def height(controls: Array) -> tuple[float, Array]:
            try:
                with self._cut_short:
                    found = evaluator.evaluate(controls, weights, Gradient.CONTROLS)
            except Stopped:  # as a failed step, which leaves the best controls so far
                return -np.inf, np.zeros(len(controls))
            value, slope = merit(self.spec, found.value)
            return value, slope * found.d_controls

        return height

    def _solve(self, evaluator: Evaluator, program: Program, watch: Watch) -> Solution:
        with self._cut_short:
            return evaluator.solve(program, lambda _: not watch.stopped)

    def move_controls(self, controls: Array, picks: Picks, iterations: int, watch: Watch) -> tuple[Array, int, Status]:
        evaluator, weights = self.on_schedule(picks)
        program = control_program(self.limits, controls, weights, iterations)
        solution = self._solve(evaluator, program, watch)
        return self.limits.from_unit(solution.variables[: len(controls)]), solution.iterations, solution.status

    def steer(self, plan: Plan, iterations: int, watch: Watch, guard: Guard) -> Plan:
        """The plan with better controls for even weights: a quick look at where a start leads."""
        began, weights = time.perf_counter(), even_weights(self.rules)
        height = self._height(self.evaluator, weights)
        controls, used, status = guard.ascend(height, plan.controls, iterations, 10 * self.tolerance, watch)
        value = self.value(controls, weights)
        reached = np.nan_to_num(merit(self.spec, value)[0], nan=-np.inf) - guard.penalty(controls)
        plan = replace(plan, controls=controls, merit=reached)
        return plan.noted("screening", value, began, used, Status.CONVERGED if used else status)

    def workable(self, plan: Plan, safe: Array) -> Plan:
        """The plan with its controls drawn toward the `safe` ones until the model has a solution."""
        for share in (1.0, 0.5, 0.25):
            controls = plan.controls if share == 1 else safe + share * (plan.controls - safe)
            if not np.isnan(self.value(controls, self.rules.required * 1.0)):
                return replace(plan, controls=controls)
        return replace(plan, controls=safe)

    def relax(self, plan: Plan, iterations: int, spaced: bool, watch: Watch, held: bool = False) -> Plan:
        """The plan with the optimum of the relaxed problem, from even weights and its controls, maybe `held`."""
        began, count = time.perf_counter(), len(plan.controls)
        program = relaxed_program(self.limits, self.rules, plan.controls, even_weights(self.rules), iterations, spaced)
        if held:
            program.lower[:count] = program.upper[:count] = program.start[:count]
        variables, status, used = program.start, Status.INTERRUPTED, 0
        if not watch.stopped:
            variables, status, used = self._solve(self.evaluator, program, watch)
        controls = self.limits.from_unit(variables[:count])
        weights = self.rules.repair(variables[count:].reshape(self.rules.allowed.shape))
        plan = replace(plan, controls=controls, relaxed=(controls, weights))
        status = (watch.stopped or status) if status is Status.INTERRUPTED else status
        return plan.noted("relaxed", self.value(controls, weights), began, used, status)


def solvable(simulator: Simulator, spec: CriterionSpec, regimes: list[Array], watch: Watch) -> CriterionSpec:
    """The spec made smooth and finite, also where the Fisher matrix is singular.

    The ridge is a tiny share of the information that `regimes`, a few control vectors, would give. Once the
    search is stopped, the first point stands for all.
    """
    if not isinstance(spec, FisherSpec):
        return spec
    size = spec.base.shape[1]
    weights = even_weights(simulator.problem.schedule_rules)[:, spec.sensor]
    try:
        with CutShort(watch.deadline):
            found = [simulator.propagate(spec.points, controls, strict=False) for controls in _until(watch, regimes)]
    except Stopped:
        first = replace(spec.points, parameters=spec.points.parameters[:size])
        found = [simulator.propagate(first, regimes[0], strict=False)]
    outputs = [each[:, len(spec.sensor) :] for each in found]
    typical = np.max([np.einsum("tc,tcl->l", weights, np.nan_to_num(each) ** 2) for each in outputs], axis=0)
    typical = np.where(typical > 0, typical, typical.max() or 1.0).reshape(-1, size)
    ridge = _RIDGE * typical * (np.einsum("pii->pi", spec.base) < _RIDGE * typical)
    return replace(spec, base=spec.base + ridge[:, :, None] * np.eye(size), sharpness=_SHARPNESS)


def _until(watch: Watch, regimes: list[Array]) -> Iterator[Array]:
    """Raises `Stopped` between them, for an engine whose calls cannot be cut short."""
    for controls in regimes:
        watch.deadline.check()
        yield controls


def run_start(
    judge: SurrogateJudge, exact: SurrogateJudge, plan: Plan, plain: bool, watch: Watch, guard: Guard
) -> Plan:
    """One start from end to end. A plan that has readings already is only improved.

    `exact` lacks the ridge. Where it stays singular, the controls would only chase rounding errors.
    `plain` is the paper's way: no spacing in the relaxed problem, and nothing after a greedy rounding.
    """
    if not plan.picks:
        plan = judge.steer(plan, _CONTROL_ITERATIONS, watch, guard) if guard else plan  # Ipopt's limits are linear
        plan = judge.relax(plan, RELAXED_ITERATIONS, not plain, watch, held=bool(guard))
    began, rules = time.perf_counter(), judge.rules
    picks = plan.picks if plan.relaxed is None else round_weights(rules, plan.relaxed[1])
    picks = fill(judge, plan.controls, picks, watch)
    plan = replace(plan, picks=picks, merit=judge.merit(plan.controls, picks) - guard.penalty(plan.controls))
    name = "given" if plan.relaxed is None else "rounded"
    plan = plan.noted(name, judge.value(plan.controls, as_counts(rules, picks) * 1.0), began)
    if plain or watch.stopped:
        return plan
    began = time.perf_counter()
    if exact.spec is not judge.spec and exact.merit(plan.controls, plan.picks) == -np.inf:
        picks, height = sweep(judge, plan.controls, plan.picks, judge.merit(plan.controls, plan.picks), watch)
        plan = replace(plan, picks=picks, merit=height)
        if exact.merit(plan.controls, picks) == -np.inf:
            return plan.noted("refined", np.nan, began, 0, Status.FAILED)
    plan, iterations, status = improve(judge, plan, _ROUNDS, _CONTROL_ITERATIONS, watch, guard)
    return plan.noted(
        "refined", judge.value(plan.controls, as_counts(rules, plan.picks) * 1.0), began, iterations, status
    )
