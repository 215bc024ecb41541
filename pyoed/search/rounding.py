"""From fractional weights, or from nothing, to a feasible schedule that spends the budget."""

import numpy as np

from pyoed.arrays import Array, Indices
from pyoed.checks import SLACK
from pyoed.numerics.deadline import Deadline
from pyoed.objectives.base import Objective
from pyoed.objectives.schedule import Schedule, as_counts
from pyoed.problem.rules.schedule import ScheduleRules

_LEAST_WEIGHT = 0.02  # smaller weights are the interior-point method's residue


def required(rules: ScheduleRules) -> Schedule:
    return tuple(np.flatnonzero(rules.required).tolist())


def round_weights(rules: ScheduleRules, weights: Array, least: float = _LEAST_WEIGHT, most: float = np.inf) -> Schedule:
    """The required readings, then at `most` so many others by falling weight, as far as the rules allow."""
    schedule, left = required(rules), weights - 1.0 * rules.required
    if rules.choose < len(rules.budgets) or rules.has_entry_costs:
        spent = rules.spent(weights)
        left += rules.needed * np.where(spent > least, rules.most.max() + spent, 0)[rules.experiment, None]
        left[~np.isin(rules.experiment, np.argsort(-spent, kind="stable")[: rules.choose])] = 0
    while (reading := best_open(rules, schedule, np.where(left > least, left, -np.inf))) is not None:
        schedule += (reading,)
        left.flat[reading] -= 1
        if (most := most - (not rules.needed.flat[reading])) <= 0:
            break
    return schedule


def fill(objective: Objective, controls: Array, schedule: Schedule, deadline: Deadline | None = None) -> Schedule:
    """The greedy algorithm: spend what is left of the budget on the largest marginal gain for its cost, in turn."""
    rules = objective.rules
    while rules.open(as_counts(rules, schedule)).any():
        gains = added_gains(objective, controls, schedule)
        if not objective.spends_all:
            if (longer := _paying(objective, controls, schedule, gains)) is None:
                break
            schedule = longer
            continue
        # In a long schedule, one look at the criterion serves for several readings; and so it does once time is up.
        for _ in range(1 + len(schedule) // (2 if deadline and deadline.stopped else 16)):
            if (reading := best_open(rules, schedule, gains / rules.prices)) is not None:
                schedule += (reading,)
                gains.flat[reading] /= 2  # for a replicate
    return schedule


def _paying(objective: Objective, controls: Array, schedule: Schedule, gains: Array) -> Schedule | None:
    """The schedule with the reading of the best net gain, if that raises the value or the rules ask for it."""
    rules = objective.rules
    reading = int(np.where(rules.next_open(counts := as_counts(rules, schedule)), gains, -np.inf).argmax())
    is_owed = not schedule or not rules.holds(counts)
    pays = is_owed or objective.value(controls, (*schedule, reading)) > objective.value(controls, schedule)
    return (*schedule, reading) if pays else None


def added_gains(objective: Objective, controls: Array, schedule: Schedule) -> Array:
    """The gain [time, sensor] of one more reading. One that opens an experiment gets that experiment's best gain."""
    rules = objective.rules
    gains = np.nan_to_num(
        objective.marginal_gains(controls, schedule, len(schedule)), nan=0, posinf=1e300, neginf=-1e300
    )
    if not rules.has_entry_costs:
        return gains
    best = np.maximum.reduceat(np.where(rules.allowed, gains, -1e300).max(axis=1), rules.starts[:-1])
    return np.where(rules.needed, best[rules.experiment, None], gains)


def best_open(rules: ScheduleRules, schedule: Schedule, scores: Array) -> int | None:
    """The allowed reading of the best finite score that leaves room, at `min_spacing`, for the budget; or None."""
    chosen = as_counts(rules, schedule)
    scores = np.where(rules.open(chosen), scores, -np.inf)
    if not np.isfinite(scores.max()):
        return None
    best = int(scores.argmax())
    if rules.needed.flat[best] or _is_roomy(rules, len(schedule)):
        return best
    needed = min(_room(rules, chosen), rules.budget) * (1 - SLACK)
    needed -= rules.prices[rules.allowed].min() * (1 - SLACK)
    while np.isfinite(scores.max()):
        reading = int(scores.argmax())
        if _room(rules, as_counts(rules, (*schedule, reading))) > needed:
            return reading
        scores[reading // scores.shape[1]] = -np.inf
    return None


def _is_roomy(rules: ScheduleRules, count: int) -> bool:
    """Whether the spacing cannot run out of room before the budget does."""
    blocked = int((rules.last - rules.first).max())
    usable = rules.counts(rules.allowed.any(axis=1))
    usable = usable[usable > 0].min()
    return blocked == 1 or blocked * (count + rules.budget / rules.prices[rules.allowed].min()) < usable


def _room(rules: ScheduleRules, chosen: Indices) -> float:
    return rules.capacity(rules.crowding(np.any(chosen, axis=1)) == 0)
