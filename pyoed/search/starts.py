"""Where local searches begin: random designs, perturbations of good ones, and those that the user brings."""

from itertools import compress
from typing import Any

import numpy as np

from pyoed.arrays import Array
from pyoed.objectives.schedule import Schedule, is_required
from pyoed.probability.random_numbers import generator
from pyoed.problem.problem import Problem
from pyoed.problem.rules.controls import ControlRules
from pyoed.problem.time_points import by_experiment, times_of
from pyoed.search.iterate import Iterate
from pyoed.search.rounding import required, round_weights
from pyoed.utilities.base import Context, Method, Stage
from pyoed.utilities.preflight import random_controls

_STREAM = 1


def given_starts(problem: Problem, start: Any) -> list[Iterate]:
    """The user's designs, moved to the nearest candidate times and made feasible."""
    designs = [] if start is None else list(start) if isinstance(start, list | tuple) else [start]
    iterates = []
    for index, design in enumerate(designs):
        (controls, time_points, weights), rules = problem.layout_as_planned(design), problem.schedule_rules
        on_grid = np.zeros(rules.allowed.shape)
        for number, rows in by_experiment(time_points):
            grid, times = problem.experiment_set.experiments[number].times, times_of(time_points)[rows]
            nearest = np.searchsorted((grid[:-1] + grid[1:]) / 2, times)
            nearest[np.isinf(times)] = len(grid) - 1  # a steady state
            np.add.at(on_grid, rules.starts[number] + nearest, weights[rows])
        schedule = round_weights(rules, np.minimum(on_grid, rules.most), least=0)
        iterates.append(Iterate(f"given {index + 1}", problem.control_rules.repair(controls), schedule))
    return iterates


def random_start(context: Context, index: int, stage: Stage, suffix: str = "") -> Iterate:
    """Start number `index`. For an exchange, every other one has a random schedule, and the rest get a greedy one."""
    problem, seed = context.problem, context.seed
    rules, schedule = problem.schedule_rules, Schedule()
    if stage.method is Method.EXCHANGE:
        schedule = required(rules)
        if index % 2 or not problem.control_rules.is_steered:
            rng, most = generator(seed, _STREAM, index, 1), np.inf
            weights = rng.random(rules.allowed.shape)
            if problem.has_open_repeats:  # the budget is for many runs, of a few readings each
                most = (1.0 + rng.integers(len(problem.model.parameters)).item()) * (
                    1 if rules.is_shared else len(rules.runs)
                )
            schedule = round_weights(rules, weights, 0, most)
    return Iterate(f"start {index + 1}{suffix}", random_controls(problem.control_rules, seed, index), schedule)


def perturbed(problem: Problem, parent: Iterate, rng: np.random.Generator, name: str) -> Iterate:
    """A new start near a good design: with some controls changed, and without half its readings."""
    rules, schedule = problem.control_rules, parent.schedule
    controls = _perturbed_controls(rules, parent.controls, rng) if rules.is_steered else parent.controls
    kept = (is_required(problem.schedule_rules, schedule, slot) or rng.random() < 0.5 for slot in range(len(schedule)))
    return Iterate(name, controls, tuple(compress(schedule, kept)), ancestor=parent.ancestor or parent.start)


def _perturbed_controls(rules: ControlRules, controls: Array, rng: np.random.Generator) -> Array:
    """The controls with a stretch redrawn or shifted by one interval, or a few values moved to their farther bound."""
    places, free = rules.to_unit(controls), np.flatnonzero(rules.high > rules.low)
    chosen = rng.choice(free, 1 + rng.integers(2 + len(places) // 16))
    part = next(
        part for part in (*rules.slices.values(), *rules.timing.values()) if part.start <= chosen[0] < part.stop
    )
    if (move := rng.integers(3)) == 0:
        width = max(round(len(free) * rng.uniform(0.1, 0.4)), 1)
        first = rng.integers(len(free) - width + 1)
        places[free[first : first + width]] = rng.random(width)
    elif move == 1 and part.stop - part.start > 1:
        first, last = np.sort(rng.choice(np.arange(part.start, part.stop), 2, replace=False))
        places[first : last + 1] = np.roll(places[first : last + 1], rng.choice([-1, 1]))
    else:
        places[chosen] = places[chosen] < 0.5
    return rules.from_unit(places)


def distinct(rules: ControlRules, iterates: list[Iterate], count: int) -> list[Iterate]:
    """The first `count` iterates that are not near copies of an earlier one."""

    def alike(iterate: Iterate, other: Iterate) -> bool:
        apart = np.abs(rules.to_unit(iterate.controls) - rules.to_unit(other.controls)).max(initial=0)
        return (
            apart < 0.2
            and len(set(iterate.schedule) - set(other.schedule)) <= rules.is_steered * len(iterate.schedule) // 2
        )

    kept: list[Iterate] = []
    for iterate in iterates:
        if len(kept) < count and not any(alike(iterate, other) for other in kept):
            kept.append(iterate)
    return kept
