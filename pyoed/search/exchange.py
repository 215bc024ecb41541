"""Coordinate exchange on a schedule of whole readings (Meyer and Nachtsheim 1995), under fixed controls."""

from collections.abc import Iterator
from itertools import compress

import numpy as np

from pyoed.arrays import Array, Mask
from pyoed.checks import SLACK
from pyoed.numerics.deadline import Deadline
from pyoed.objectives.base import Objective
from pyoed.objectives.schedule import Schedule, as_counts, is_required, with_reading, without
from pyoed.problem.rules.schedule import ScheduleRules
from pyoed.search.rounding import added_gains, fill

_MOST_SLOTS = 48  # a sweep over a longer schedule visits this many readings, and the next sweep others
_MOST_SWAPS = 6  # the unused experiments that are tried in place of one


def sweep(
    objective: Objective, controls: Array, schedule: Schedule, best: float, deadline: Deadline, turn: int = 0
) -> tuple[Schedule, float]:
    """The schedule and its value after each kind of move has been tried once. `best` is its value before."""

    def attempt(trials: Iterator[Schedule]) -> bool:
        nonlocal schedule, best
        screened = (
            [] if deadline.stopped else [trial for trial in trials if objective.may_beat(controls, schedule, trial)]
        )
        scored = [(objective.value(controls, trial), trial) for trial in screened]
        value, trial = max(scored, default=(-np.inf, schedule), key=lambda pair: pair[0])
        if improved := value > best + 1e-3 * objective.tolerance:
            schedule, best = trial, value
        return improved

    stride = -(-len(schedule) // _MOST_SLOTS) or 1
    for slot in range(turn % stride, len(schedule), stride):
        attempt(_replacements(objective, controls, schedule, slot))
    sensors = len(objective.rules.costs)
    for time in sorted({reading // sensors for reading in schedule})[turn % stride :: stride]:
        for step in (1, -1):
            moment = time
            while attempt(_shifts(objective, schedule, moment, step)):
                moment += step
            if moment != time:
                break
    while not objective.spends_all and attempt(_removals(objective.rules, schedule)):
        pass
    for wanted in _price_classes(objective.rules) if objective.spends_all else ():
        attempt(_purchases(objective, controls, schedule, wanted))
    if objective.rules.choose < len(objective.rules.budgets):
        for experiment in np.flatnonzero(
            objective.rules.counts(as_counts(objective.rules, schedule)).any(axis=1)
        ).tolist():
            attempt(_swaps(objective, controls, schedule, experiment))
    if len(filled := fill(objective, controls, schedule, deadline)) > len(schedule):
        schedule, best = filled, objective.value(controls, filled)
    return schedule, best


def _replacements(objective: Objective, controls: Array, schedule: Schedule, slot: int) -> Iterator[Schedule]:
    """The schedule with the reading in `slot` moved to each place with one of the best marginal gains."""
    rules = objective.rules
    if slot >= len(schedule) or is_required(rules, schedule, slot):
        return
    free = rules.next_open(as_counts(rules, without(schedule, slot)))
    if free.sum() < 2:
        return
    gains = objective.marginal_gains(controls, schedule, slot)
    scores = np.where(free & ~np.isnan(gains), gains, -np.inf)
    for reading in _shortlist(scores, objective.shortlist):
        if reading != schedule[slot] and free.flat[reading]:
            trial = with_reading(schedule, slot, reading)
            if not rules.has_entry_costs or rules.holds(as_counts(rules, trial)):
                yield trial


def _removals(rules: ScheduleRules, schedule: Schedule) -> Iterator[Schedule]:
    """The schedule without each optional reading, and without all those of each experiment."""
    optional = [slot for slot in range(len(schedule)) if not is_required(rules, schedule, slot)]
    experiments = rules.experiment[np.array(schedule, dtype=int) // len(rules.costs)]
    is_last = rules.must_be_read & (np.bincount(experiments, minlength=len(rules.runs)) == 1)
    optional = [slot for slot in optional if not is_last[experiments[slot]]]
    yield from (without(schedule, slot) for slot in optional[:: 1 + len(optional) // _MOST_SLOTS] if len(schedule) > 1)
    for experiment in np.unique(experiments) if np.ptp(experiments if schedule else 0) else ():
        if rules.holds(as_counts(rules, trial := tuple(compress(schedule, experiments != experiment)))):
            yield trial


def _shortlist(scores: Array, count: int) -> list[int]:
    """The best `count` candidates and, where that is more than one, as many further local maxima in time."""
    if count == 1:
        return [int(scores.argmax())]
    maxima = scores > -np.inf
    maxima[1:] &= scores[1:] >= scores[:-1]
    maxima[:-1] &= scores[:-1] > scores[1:]
    order = np.argsort(-scores, axis=None, kind="stable")
    rest = order[count:]
    return [*order[:count].tolist(), *rest[maxima.flat[rest]][:count].tolist()]


def _shifts(objective: Objective, schedule: Schedule, time: int, step: int) -> Iterator[Schedule]:
    """All readings of one time moved to the next candidate time, pushing ahead those they would crowd."""
    rules, sensors = objective.rules, len(objective.rules.costs)
    used = sorted({reading // sensors for reading in schedule}, reverse=step < 0)
    moved: dict[int, int] = {}
    goal = time + step
    for current in used[used.index(time) :] if time in used else ():
        if moved and (current - goal) * step >= 0:
            break
        if not 0 <= goal < len(rules.times) or rules.experiment[goal] != rules.experiment[current]:
            return
        moved[current] = goal
        goal = int(rules.last[goal] if step > 0 else rules.first[goal] - 1)
    trial = tuple(
        moved.get(reading // sensors, reading // sensors) * sensors + reading % sensors for reading in schedule
    )
    if moved and rules.holds(as_counts(rules, trial)):
        yield trial


def _swaps(objective: Objective, controls: Array, schedule: Schedule, experiment: int) -> Iterator[Schedule]:
    """The readings of one experiment given up for each of the unused ones with the best marginal gains."""
    rules, sensors = objective.rules, len(objective.rules.costs)
    kept = tuple(reading for reading in schedule if rules.experiment[reading // sensors] != experiment)
    unused = ~rules.counts(as_counts(rules, schedule)).any(axis=1)
    free = rules.open(as_counts(rules, kept)) & unused[rules.experiment, None]
    scores = np.where(free, added_gains(objective, controls, kept) / rules.prices, -np.inf)
    for _ in range(_MOST_SWAPS):
        if scores.max() > -np.inf:
            yield fill(objective, controls, (*kept, first := int(scores.argmax())))
            scores[rules.rows(rules.experiment[first // sensors])] = -np.inf


def _price_classes(rules: ScheduleRules) -> Iterator[Mask]:
    """Where prices differ, the candidates [time, sensor] of each sensor at each of its prices."""
    if np.ptp(rules.prices) > 0:
        for sensor in np.flatnonzero(rules.allowed.any(axis=0)):
            own = rules.allowed & (np.arange(len(rules.costs)) == sensor)
            yield from (own & (rules.prices == price) for price in np.unique(rules.prices[own]))


def _purchases(objective: Objective, controls: Array, schedule: Schedule, wanted: Mask) -> Iterator[Schedule]:
    """One of the `wanted` readings bought by giving up those others that are missed the least."""
    rules, prices = objective.rules, objective.rules.prices.ravel()
    while prices[list(schedule)].sum() + prices[wanted.argmax()] > rules.budget * (1 + SLACK):
        slots = [slot for slot, reading in enumerate(schedule) if not wanted.flat[reading]]
        slots = [slot for slot in slots if not is_required(rules, schedule, slot)]
        if not slots:
            return
        now, slots = objective.value(controls, schedule), slots[:: 1 + len(slots) // _MOST_SLOTS]
        losses = [(now - objective.value(controls, without(schedule, s))) / prices[schedule[s]] for s in slots]
        schedule = without(schedule, slots[int(np.argmin(np.nan_to_num(losses, nan=np.inf)))])
    free = rules.open(as_counts(rules, schedule)) & wanted
    if free.any():
        gains = np.nan_to_num(objective.marginal_gains(controls, schedule, len(schedule)))
        yield fill(objective, controls, (*schedule, int(np.flatnonzero(free)[gains[free].argmax()])))
