"""A design as the search holds it, with the record of how it came about."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol

import numpy as np

from pyoed.arrays import Array, Indices
from pyoed.problem.control_rules import ControlRules
from pyoed.problem.problem import Layout, Problem
from pyoed.problem.schedule_rules import ScheduleRules
from pyoed.problem.status import Status
from pyoed.search.watch import Watch

Gain = Callable[[Array], tuple[float, Array]]
"""A merit and its gradient in the controls. The merit is NaN where the model fails."""
Picks = tuple[int, ...]
"""Readings as flat indices into [time, sensor]. A reading's place in the tuple is its slot. Replicates repeat."""


class Stage(NamedTuple):
    name: str
    value: float
    iterations: int
    status: Status
    seconds: float


@dataclass(frozen=True, eq=False)
class Plan:
    """`merit` is what the last stage maximised; `relaxed` holds the controls and weights it came from."""

    start: str
    controls: Array
    picks: Picks = ()
    merit: float = -np.inf
    relaxed: tuple[Array, Array] | None = None
    stages: tuple[Stage, ...] = field(default=())
    checked: Array | None = None  # the last of its controls that passed the check of the constraints

    @property
    def is_secured(self) -> bool:
        """Whether its controls have passed the check of the constraints."""
        return self.checked is self.controls

    def noted(
        self, name: str, value: float, began: float, iterations: int = 0, status: Status = Status.CONVERGED
    ) -> "Plan":
        """The plan with one more stage, which started at the `perf_counter` time `began`."""
        stage = Stage(name, value, iterations, status, time.perf_counter() - began)
        return replace(self, stages=(*self.stages, stage))


class Judge(Protocol):
    """A criterion, as the search on whole readings needs it."""

    rules: ScheduleRules
    limits: ControlRules
    tolerance: float  # gains in merit below it are not worth another round
    shortlist: int  # how many of the most promising candidates, and again of the separate peaks, are worth a `merit`

    def merit(self, controls: Array, picks: Picks) -> float:
        """Larger is better; -inf where the model fails."""

    def may_beat(self, controls: Array, picks: Picks, trial: Picks) -> bool:
        """False where a cheap look shows that `trial` is not worth its `merit`."""

    def promise(self, controls: Array, picks: Picks, slot: int) -> Array:
        """Roughly what each candidate [time, sensor] would add in `slot`, which may be one past the last."""

    def steering(self, controls: Array, picks: Picks) -> Gain | None:
        """The merit of these readings as a smooth function of controls near `controls`. None where the model fails."""

    def move_controls(self, controls: Array, picks: Picks, iterations: int, watch: Watch) -> tuple[Array, int, Status]:
        """Better controls for these readings, the iterations spent, and how they ended."""


def is_steered(limits: ControlRules) -> bool:
    """Whether any control has room to move."""
    return bool(np.any(limits.high > limits.low))


def as_counts(rules: ScheduleRules, picks: Picks) -> Indices:
    """The readings [time, sensor]."""
    return np.bincount(np.array(picks, dtype=int), minlength=rules.allowed.size).reshape(rules.allowed.shape)


def is_required(rules: ScheduleRules, picks: Picks, slot: int) -> bool:
    """Of replicates, only the first is."""
    return bool(rules.needed.flat[picks[slot]]) and picks.index(picks[slot]) == slot


def without(picks: Picks, slot: int) -> Picks:
    return picks[:slot] + picks[slot + 1 :]


def with_pick(picks: Picks, slot: int, pick: int) -> Picks:
    return (*picks[:slot], int(pick), *picks[slot + 1 :])


def as_layout(problem: Problem, plan: Plan) -> Layout:
    counts = as_counts(problem.schedule_rules, plan.picks)
    copies = counts.max(axis=1)
    rows = np.repeat(np.arange(len(counts)), copies)
    replicate = np.arange(len(rows)) - (np.cumsum(copies) - copies)[rows]
    return Layout(plan.controls, problem.candidates[rows], (counts[rows] > replicate[:, None]) * 1.0)
