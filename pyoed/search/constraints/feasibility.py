"""Before a search: controls that keep the chance constraints, or why there are none."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from pyoed.arrays import Array
from pyoed.errors import InputError
from pyoed.numerics.deadline import Deadline
from pyoed.probability.random_numbers import generator
from pyoed.problem.design import Design, as_design
from pyoed.problem.problem import Problem
from pyoed.search.constraints.chance import ChanceConstraints, no_objective
from pyoed.search.constraints.penalty import Penalty
from pyoed.simulation.constraint_check import ConstraintCheck
from pyoed.simulation.effort import Effort
from pyoed.utilities.base import Context
from pyoed.utilities.preflight import random_controls

_STREAM = 32
_TIMES = 96
_WEIGHT = 30.0  # nats for a squared margin at one time
_DEPTHS = (0.1, 0.02, 2e-3)  # the margins that are aimed for in turn


class Feasibility(NamedTuple):
    constraints: ChanceConstraints  # their problem lacks the experiments on offer that cannot keep them
    notes: list[str]


def constraints_of(context: Context, given: Sequence[Array] = ()) -> Feasibility:
    """The constraints, with controls that pass their check. The user's starts are among those tried, as `given`."""
    problem, rules, deadline, seed = context.problem, context.problem.control_rules, context.deadline, context.seed
    if not problem.is_constrained:
        return Feasibility(ChanceConstraints(problem, rules.middle), [])
    trials = [rules.middle, rules.repair(rules.low), rules.repair(rules.high)]
    trials = trials + [random_controls(rules, 0, i) for i in range(1, 6)] if rules.is_steered else trials[:1]
    penalties = {
        model: _penalty(ConstraintCheck.of(member, context.engine), trials, seed)
        for model, member in problem.members.items()
        if member.constraints
    }
    constraints = ChanceConstraints(problem, trials[0], penalties, seed)
    best = _most_feasible(constraints, trials, deadline)
    for caution in (1, 0.3, 0.3) if rules.is_steered else ():  # few draws may have misled, or there is little room
        if constraints.broken(best).any() and not deadline.stopped:
            best = _most_feasible(constraints.finer(0, caution).on_active_set(best), [best], deadline)
    for trial in [*given, *trials[1:3]]:  # or the grid has missed a peak
        if (failing := constraints.broken(best)).any() and (better := failing > constraints.broken(trial)).any():
            best = replace(constraints, feasible=trial).toward_feasible(best, better * 1.0)
    constraints = replace(constraints, feasible=best)
    broken = [(model, limits, share) for model, limits, share in constraints.shares(best) if limits.is_broken(share)]
    if not broken:
        return Feasibility(constraints, _thin_notes(constraints))
    words = [f"{limits.label(share, model)}: {limits.account(share)}" for model, limits, share in broken]
    infeasible = constraints.broken(best) > 0
    if problem.choose is None or infeasible.all():
        raise InputError(
            f"No design was found{' in the time allowed' * bool(deadline.stopped)} that keeps the limits. "
            f"The nearest breaks {_first(words)}. "
            "Loosen the limit, lower its probability, or widen the controls' bounds."
        )
    kept = problem.with_experiments(list(compress(problem.parts, ~infeasible)))
    constraints, notes = constraints_of(replace(context, problem=kept))
    left_out = f"{infeasible.sum()} experiment(s) on offer were left out for breaking {_first(words)}."
    return Feasibility(constraints, [left_out, *notes])


def without_left_out(start: Any, problem: Problem) -> list[Any]:
    """The user's starts as a list, less the experiments that `constraints_of` took out of the `problem`."""
    designs = [] if start is None else list(start) if isinstance(start, list | tuple) else [start]
    if not (problem.choose and problem.is_constrained):
        return designs
    kept = (
        {key: part for key, part in as_design(each).experiments.items() if key in problem.parts} for each in designs
    )
    return [Design.join(parts) for parts in kept if parts]


def _first(words: Sequence[str]) -> str:
    return ". And ".join(words[:3]) + f". And {len(words) - 3} more" * (len(words) > 3)


def _penalty(limits: ConstraintCheck, trials: list[Array], seed: int) -> Penalty:
    """A model's first penalty. An output's scale is its typical distance from its bounds, at most their size or gap."""
    count = Effort.of(limits.simulator).penalty_draws
    penalty = Penalty(limits, limits.draws(count, generator(seed, _STREAM)), np.ones(len(limits.names)), _TIMES)
    distances = np.abs([penalty.margins(controls).worst for controls in trials])
    reach = np.median(np.where(np.isfinite(distances), distances, 0).max(axis=1), axis=0)
    ends = np.abs([limits.low, limits.high, limits.high - limits.low])
    sizes = np.where(ends > 0, ends, np.inf).min(axis=0)
    scales = np.minimum(np.where(reach > 0, reach, np.inf), np.where(np.isfinite(ends[2]), ends[2], sizes))
    return penalty.changed(scales=np.where(np.isfinite(scales), scales, 1), weight=_WEIGHT)


def _most_feasible(constraints: ChanceConstraints, trials: list[Array], deadline: Deadline) -> Array:
    """For each experiment, the controls that stay furthest inside the limits, of `trials` and of descents from them."""
    problem, found, ranks = constraints.problem, list[Array](), list[Array]()
    parts = problem.experiment_set.control_slices

    def note(controls: Array) -> None:
        found.append(controls)
        violations = np.zeros((2, len(parts)))
        for penalty in constraints.penalties.values():
            worst = np.minimum(penalty.margins(controls).worst, 1e100)
            for number, rows in penalty.rows.items():
                violations[0, number] = max(violations[0, number], worst[rows].max())
                violations[1, number] += (np.maximum(worst[rows] + _DEPTHS[0], 0) ** 2).sum()
        ranks.append(violations)

    def best(place: int = 0) -> Array:
        order = np.lexsort(np.transpose(ranks, (1, 2, 0))[::-1])[:, place]
        return np.concatenate([found[index][part] for index, part in zip(order, parts, strict=True)])

    for controls in trials:
        note(controls)
    starts = [best(place) for place in range(min(len(trials), 4))] if problem.control_rules.is_steered else []
    for controls in starts:
        for depth in _DEPTHS:
            deep = {
                model: each.changed(shifts=np.full(each.shifts.shape, depth), weight=1 / (depth * _DEPTHS[0]))
                for model, each in constraints.penalties.items()
            }
            controls = replace(constraints, penalties=deep).ascend(no_objective, controls, 40, 1e-4, deadline).controls
            note(controls)
            if not np.min(ranks, axis=0)[0].any():
                return best()
    return best()


def _thin_notes(constraints: ChanceConstraints) -> list[str]:
    """A warning for each constraint whose probability is too high for the check's draws to confirm."""
    return [
        f"The limit {name!r} is checked on {limits.count:,} draws, which confirms a probability of "
        f"{1 - 3 / limits.count:.5f} at best, not {chance:g}."
        for limits in (penalty.limits for penalty in constraints.penalties.values())
        for name, chance in zip(limits.names, limits.probability, strict=True)
        if limits.is_sampled and (1 - chance) * limits.count < 3
    ]
