"""The plain alternative to an optimised design."""

from itertools import cycle

import numpy as np

from pyoed.arrays import Array, Indices
from pyoed.checks import SLACK
from pyoed.numerics.deadline import Deadline
from pyoed.population.allocation import Allocation
from pyoed.problem.design import Design
from pyoed.problem.problem import Problem, as_problem
from pyoed.problem.rules.schedule import ScheduleRules
from pyoed.simulation.constraint_check import ConstraintCheck


def even_design(problem: Problem) -> Design:
    """Controls held in the middle of their range, and the sensors read in turn at evenly spaced times.

    Where the candidate times are logarithmic, so is the spacing. A steady state among them takes the last turn.
    Each reading takes the nearest candidate time that keeps the problem's constraints. Several experiments take
    turns too. Controls that break a `Constraint` move toward a bound, in eighths, if that mends it. Of a choice of
    experiments, those that still break one are left out. Open numbers of repeats take equal shares of the budget,
    for as many readings in a run as there are parameters.
    """
    problem = _evenly_repeated(as_problem(problem))
    controls, counts = even_arrays(problem, "auto", Deadline())
    return problem.design(controls, problem.schedule_rules.expanded(counts) * 1.0)


def even_arrays(problem: Problem, engine: str, deadline: Deadline) -> tuple[Array, Indices]:
    """The even design's flat controls, and its readings [candidate time, sensor]."""
    problem = _evenly_repeated(problem)
    rules, (controls, infeasible) = problem.schedule_rules, _levels(problem, engine, deadline)
    used = _used(rules, infeasible if problem.choose else set())
    chosen = 1 * rules.needed * np.isin(rules.experiment, used)[:, None]
    spots = rules.capacities(np.ones(len(rules.times), dtype=bool), by_time=True)
    for number, turns in enumerate(_turns(rules, used, rules.counts(chosen))):
        rows, times = rules.rows(number), problem.experiment_set.experiments[number].times
        sharing = -(-len(turns) // max(int(spots[number]), 1)) or 1  # where the spacing has no room for a time each
        moments = _moments(times, -(-len(turns) // sharing), rules.min_spacing, problem.model.t0)
        for position, sensor in enumerate(turns):
            free, own = np.flatnonzero(rules.open(chosen)[rows, sensor]), chosen[rows, sensor]
            if len(free):
                free, moment = free[own[free] == own[free].min()], moments[position // sharing]  # replicates come last
                own[free[-1 if np.isinf(moment) else np.abs(times[free] - moment).argmin()]] += 1
    return controls, chosen


def _evenly_repeated(problem: Problem) -> Problem:
    """The problem with numbers in place of its ranges of repeats."""
    if not problem.has_open_repeats:
        return problem
    rules, allocation = problem.schedule_rules, Allocation(problem)
    room = np.minimum(rules.capacities(np.ones(len(rules.times), dtype=bool)), rules.budgets) / rules.runs
    needed, run = rules.spent(rules.needed) / rules.runs, np.isin(range(len(room)), _used(rules, set()))
    for count in range(len(problem.model.parameters), 0, -1):
        readings = np.maximum(np.minimum(count * rules.cheapest, room), needed)
        readings = np.full(len(run), readings[0]) if rules.is_shared else np.where(run, readings, 0)
        numbers = allocation.equal(readings)
        if allocation.spent(numbers, readings) <= allocation.budget and numbers[readings > 0].all():
            break
    else:  # too many groups for a run of each
        numbers = allocation.first_come(readings)
    return problem.with_repeats(numbers, pooled=False)


def _levels(problem: Problem, engine: str, deadline: Deadline) -> tuple[Array, set[int]]:
    """Flat controls for the even design, and the experiments in which they still break a constraint.

    They are the middle ones or, where those break a constraint, the first on the way to a bound that do not.
    """
    rules, parts = problem.control_rules, problem.experiment_set.control_slices
    checks = [ConstraintCheck.of(member, engine) for member in problem.members.values() if member.constraints]
    levels, infeasible = rules.middle.copy(), set(range(len(parts)) if checks else ())
    steps = [(share, end) for share in np.linspace(0, 1, 9)[1:] for end in (rules.low, rules.high)]
    for share, end in [(0, levels), *steps * rules.is_steered]:
        if deadline.stopped or not infeasible:
            break
        trial = rules.repair(rules.middle + share * (end - rules.middle))
        shares = ((limits, each) for limits in checks for each in limits.check(trial, sorted(infeasible)))
        broken = {each.experiment for limits, each in shares if limits.is_broken(each)}
        for number in infeasible - broken:
            levels[parts[number]] = trial[parts[number]]
        infeasible = broken
    return levels, infeasible


def _used(rules: ScheduleRules, infeasible: set[int]) -> list[int]:
    """The experiments to run: evenly spread over the feasible ones, while the budget pays for required readings."""
    offered, entry, used = list(range(len(rules.budgets))), rules.spent(rules.needed) + rules.entry, list[int]()
    offered = [number for number in offered if np.isfinite(rules.cheapest[number])]
    offered = [number for number in offered if number not in infeasible] or offered
    spread = np.linspace(0, len(offered) - 1, min(rules.choose, len(offered))).round().astype(int)
    for number in dict.fromkeys([*(offered[place] for place in spread), *offered]):
        if len(used) < rules.choose and entry[[*used, number]].sum() <= rules.budget * (1 + SLACK):
            used.append(number)
    return sorted(used)


def _turns(rules: ScheduleRules, used: list[int], taken: Array) -> list[list[int]]:
    """The sensors that each experiment reads in turn, beside the readings [experiments, columns] already `taken`."""
    room, turns = np.minimum(rules.caps, rules.counts(rules.most)) - taken, [list[int]() for _ in taken]
    prices = rules.runs[:, None] * rules.costs
    spent = (taken * prices).sum(axis=1)
    left, entry = rules.budget * (1 + SLACK) - spent.sum() - rules.entry @ (spent > 0), rules.entry * (spent == 0)
    own = np.minimum(rules.budgets, rules.capacities(np.ones(len(rules.times), dtype=bool))) * (1 + SLACK) - spent
    queues = {number: cycle(np.flatnonzero(room[number] >= 1).tolist()) for number in used}
    while queues:
        for number, queue in list(queues.items()):
            buyable = (room[number] >= 1) & (prices[number] <= min(left - entry[number], own[number]))
            if not buyable.any():
                del queues[number]
                continue
            turns[number].append(sensor := next(each for each in queue if buyable[each]))
            left, own[number] = left - prices[number, sensor] - entry[number], own[number] - prices[number, sensor]
            entry[number] = 0
            room[number, sensor] -= 1
    return turns


def _moments(candidates: Array, count: int, spacing: float, start: float) -> Array:
    """`count` evenly spaced times, by rank on a logarithmic grid. The last is a steady state if one is a candidate."""
    times = candidates[np.isfinite(candidates)]
    if len(times) == 0 or count == 0:
        return np.full(count, np.inf)
    if len(times) < len(candidates):
        return np.append(_moments(times, count - 1, spacing, start), np.inf)
    if _is_logarithmic(times - start) or _is_logarithmic(times):
        return np.interp(np.linspace(0, len(times) - 1, count + 1)[1:], np.arange(len(times)), times)
    moments = np.linspace(times[0], times[-1], count + 1)[1:]
    is_crowded = count > 1 and moments[1] - moments[0] < spacing
    return np.linspace(times[0], times[-1], count) if is_crowded else moments


def _is_logarithmic(times: Array) -> bool:
    """Whether the logarithms of the positive times are much closer to evenly spaced than the times are."""
    times = times[times > 0]
    if len(times) < 3:
        return False

    def unevenness(values: Array) -> float:
        return float(np.abs((values - values[0]) / np.ptp(values) - np.linspace(0, 1, len(values))).max())

    return 2 * unevenness(np.log(times)) + 1e-9 < unevenness(times)
