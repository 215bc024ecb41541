"""A schedule of whole readings, as a search holds it."""

from typing import TypeAlias

import numpy as np

from pyoed.arrays import Array, Indices
from pyoed.problem.problem import Layout, Problem
from pyoed.problem.rules.schedule import ScheduleRules

Schedule: TypeAlias = tuple[int, ...]
"""Readings as flat indices into the table [candidate time, sensor]. A replicate repeats its index.

A reading's position in the tuple is its slot. Simulated noise belongs to the slot, so two candidates for one slot are
compared on common random numbers.
"""


def as_counts(rules: ScheduleRules, schedule: Schedule) -> Indices:
    """The number of readings at each [candidate time, sensor]."""
    return np.bincount(np.array(schedule, dtype=int), minlength=rules.allowed.size).reshape(rules.allowed.shape)


def as_schedule(counts: Indices) -> Schedule:
    """The inverse of `as_counts`."""
    return tuple(np.repeat(np.arange(counts.size), counts.ravel()).tolist())


def as_layout(problem: Problem, controls: Array, schedule: Schedule) -> Layout:
    """The design on its own times, with a row for each replicate."""
    counts = problem.schedule_rules.expanded(as_counts(problem.schedule_rules, schedule))
    copies = counts.max(axis=1)
    rows = np.repeat(np.arange(len(counts)), copies)
    replicate = np.arange(len(rows)) - (np.cumsum(copies) - copies)[rows]
    return Layout(controls, problem.candidates[rows], (counts[rows] > replicate[:, None]) * 1.0)


def is_required(rules: ScheduleRules, schedule: Schedule, slot: int) -> bool:
    """Whether the user asked for the reading in `slot`. Of replicates, that is only the first."""
    return bool(rules.needed.flat[schedule[slot]]) and schedule.index(schedule[slot]) == slot


def without(schedule: Schedule, slot: int) -> Schedule:
    return schedule[:slot] + schedule[slot + 1 :]


def with_reading(schedule: Schedule, slot: int, reading: int) -> Schedule:
    """`slot` may be one past the last, which appends the reading."""
    return (*schedule[:slot], int(reading), *schedule[slot + 1 :])
