"""The plain alternative to an optimised design."""

import numpy as np

from pyoed.problem.design import Design
from pyoed.problem.problem import Problem, as_problem


def even_design(problem: Problem) -> Design:
    """Controls held in the middle of their range, and the sensors read in turn at evenly spaced times.

    Each reading takes the nearest candidate time that keeps the problem's constraints.
    """
    rules = as_problem(problem).schedule_rules
    chosen, room = rules.required.copy(), np.minimum(rules.caps, rules.allowed.sum(axis=0)) - rules.required.sum(axis=0)
    left, turns = rules.budget * (1 + 1e-9) - chosen.sum(axis=0) @ rules.costs, []
    while len(buyable := np.flatnonzero((room >= 1) & (rules.costs <= left))):
        for sensor in buyable:
            if rules.costs[sensor] <= left:
                turns.append(sensor)
                left, room[sensor] = left - rules.costs[sensor], room[sensor] - 1
    # Where the spacing has no room for a time each, several sensors share one.
    spots = int(rules.capacity(np.ones(len(rules.times), dtype=bool), by_time=True))
    sharing = -(-len(turns) // spots) or 1
    moments = np.linspace(rules.times[0], rules.times[-1], -(-len(turns) // sharing) + 1)[1:]
    if len(moments) > 1 and moments[1] - moments[0] < rules.min_spacing:
        moments = np.linspace(rules.times[0], rules.times[-1], len(moments))
    for position, sensor in enumerate(turns):
        free = np.flatnonzero(rules.open(chosen)[:, sensor])
        if len(free):
            chosen[free[np.abs(rules.times[free] - moments[position // sharing]).argmin()], sensor] = True
    return problem.design(problem.control_rules.middle, chosen * 1.0)
