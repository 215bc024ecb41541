"""The time, amount and duration of each dose under a design, with their ranges under the prior."""

from typing import Any, NamedTuple

import numpy as np

from pyoed.arrays import Array
from pyoed.probability.random_numbers import generator
from pyoed.problem.dose import is_periodic
from pyoed.problem.problem import Problem

_DRAWS = 256


class Range(NamedTuple):
    """The median and the central 90% under the prior. All three are one number unless it `is_uncertain`."""

    low: float
    median: float
    high: float
    is_uncertain: bool


class GivenDose(NamedTuple):
    """One dose at one time or, from `regimens`, the first of `doses` at the interval `every`."""

    state: str
    time: Range
    amount: Range
    duration: Range
    controls: list[str]  # those that it depends on
    amount_control: str | None  # the control that is its amount, if its time is a plain number
    every: Range | None = None
    doses: int = 1
    steady: bool = False


def given_doses(problem: Problem, controls: Array, nodes: Array | None = None) -> list[GivenDose]:
    """Each dose under the flat vector of `controls`. Ranges are over the parameter vectors `nodes`, or the prior."""
    from pyoed.spec.symbols import evaluated  # CasADi loads with the first problem

    equations, model, rules = problem.equations, problem.model, problem.control_rules
    if not (count := len(equations.dose_index)):
        return []
    uses: Any = equations.dependence(equations.doses, "u").reshape(3, count, len(model.controls)).any(axis=0)
    uncertain = equations.dependence(equations.doses, "p").any(axis=1).reshape(3, count)
    if nodes is None:
        nodes = problem.ordered_prior.draw(_DRAWS, generator(0)) if uncertain.any() else problem.reference_point[None]

    def evaluate(inputs: Array, chosen: Array) -> Array:
        """[3, doses, nodes]"""
        fixed = (np.tile(row, (len(chosen), 1)) for row in ([model.t0], np.zeros(len(model.states)), inputs))
        return evaluated(equations.doses, *fixed, chosen).T.reshape(3, count, len(chosen))

    starts = np.array([rules.slices[name].start for name in model.controls], dtype=int)
    values = evaluate(controls[starts], nodes)
    values[0] = np.maximum(values[0], model.t0)  # one that is due before the start is given at the start
    # The amount and the duration take the controls in force when the dose begins.
    stepped = [j for j in np.flatnonzero(uses.any(axis=0)) if problem.controls[model.controls[j]].intervals > 1]
    if stepped:
        intervals = np.stack([rules.interval(model.controls[j], values[0]) for j in stepped], axis=-1)
        uncertain[1] |= uncertain[0] & uses[:, stepped].any(axis=1)
        for each in np.unique(intervals.reshape(-1, len(stepped)), axis=0):
            entries, here = starts.copy(), (intervals == each).all(axis=-1)
            entries[stepped] += each
            values[1:, here] = evaluate(controls[entries], nodes)[1:, here]
    ranges = np.quantile(values, [0.05, 0.5, 0.95], axis=2, method="nearest")
    found = []
    for row, index in enumerate(equations.dose_index):
        dose = model.doses[index]
        time, amount, duration = (Range._make([*ranges[:, j, row].tolist(), bool(uncertain[j, row])]) for j in range(3))
        names = [name for name, used in zip(model.controls, uses[row], strict=True) if used]
        is_plain = isinstance(dose.amount, str) and not np.isnan(equations.dose_times[row])
        found.append(GivenDose(dose.state, time, amount, duration, names, dose.amount if is_plain else None))
    return found


def regimens(problem: Problem, controls: Array) -> list[GivenDose]:
    """`given_doses`, with a `Dose` that repeats as one entry, unless a control changes between its doses."""
    from pyoed.spec.symbols import evaluated  # CasADi loads with the first problem

    model, equations, rules = problem.model, problem.equations, problem.control_rules
    single, found = given_doses(problem, controls), []
    if all(dose.every is None for dose in model.doses):
        return single
    nodes, first = (
        problem.ordered_prior.draw(_DRAWS, generator(0)),
        [rules.slices[name].start for name in model.controls],
    )
    fixed = (np.tile(row, (len(nodes), 1)) for row in ([model.t0], np.zeros(len(model.states)), controls[first]))
    ranges = np.quantile(evaluated(equations.intervals, *fixed, nodes), [0.05, 0.5, 0.95], axis=0, method="nearest")
    by_control, by_parameter = (equations.dependence(equations.intervals, each) for each in "up")
    for index, dose in enumerate(model.doses):
        every = Range._make([*ranges[:, index].tolist(), bool(by_parameter[index].any())])
        spacing = [name for name, used in zip(model.controls, by_control[index], strict=True) if used]
        for row in np.flatnonzero(equations.dose_index == index)[:: dose.count].tolist():
            names = list(dict.fromkeys([*single[row].controls, *spacing]))
            count = 1 if any(problem.controls[name].intervals > 1 for name in names) else dose.count
            regimen = {"every": every, "doses": count, "steady": dose.steady, "controls": names}
            found += [single[row]._replace(**regimen) if count > 1 or dose.steady else single[row]]
            found += single[row + count : row + dose.count]
    return found


def only_dosed(problem: Problem) -> list[str]:
    """The controls that are nothing but the time, duration or amount of doses, so that there is nothing to set."""
    equations, model = problem.equations, problem.model
    others = (equations.rate, equations.initial, equations.output, equations.conditions, equations.effects)
    needed: Any = np.logical_or.reduce([equations.dependence(function, "u").any(axis=0) for function in others])
    shape = (3, len(equations.dose_index), len(model.controls))
    uses: Any = equations.dependence(equations.doses, "u").reshape(shape)
    drifts: Any = equations.dependence(equations.doses, "p")[: shape[1]].any(axis=1)
    stepped = np.array([problem.controls[name].intervals > 1 for name in model.controls], dtype=bool)
    for row, index in enumerate(equations.dose_index):
        needed |= uses[1, row] & callable(model.doses[index].amount)
        needed |= uses[:, row].any(axis=0) & stepped & drifts[row]
    used = uses.any(axis=(0, 1))
    if is_periodic(model.doses):
        used |= equations.dependence(equations.intervals, "u").any(axis=0)
    return [name for name, hidden in zip(model.controls, used & ~needed, strict=True) if hidden]
