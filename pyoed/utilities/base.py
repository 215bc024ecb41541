"""`Utility`: what an experiment is for, and how a search approximates that."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import Any, Self, TypeAlias

from pyoed.arrays import Array, Indices
from pyoed.errors import SimulationError
from pyoed.numerics.deadline import Deadline
from pyoed.objectives.base import Objective
from pyoed.objectives.schedule import Schedule, as_layout
from pyoed.problem.problem import Layout, Problem

Pilot: TypeAlias = Callable[[Objective], tuple[Array, Schedule]]
"""A short local search on an objective, from no random start. Its controls and schedule also become a start."""


@dataclass(frozen=True)
class Context:
    """What one call has to work with. `starts` is the number of random starts, if the user gave one."""

    problem: Problem
    engine: str
    seed: int = 0
    executor: Executor | None = None
    deadline: Deadline = field(default_factory=Deadline)
    starts: int | None = None


@dataclass(frozen=True)
class Estimate:
    """The utility of one design. `value` is NaN where there is none, and `warnings` then says why."""

    value: float
    stderr: float = 0.0
    diagnostics: Mapping[str, Any] = field(default_factory=dict)
    warnings: Sequence[str] = ()


class Method(Enum):
    """What a stage does with each of its designs. The last three need a `CriterionObjective`."""

    RANK = auto()  # only evaluates it
    EXCHANGE = auto()  # fills the schedule greedily, then alternates control steps and coordinate exchange
    EVEN_WEIGHTS = auto()  # moves the controls, with the budget spread evenly over all candidates
    RELAXATION = auto()  # solves the continuous relaxation and rounds it, then alternates as above
    ROUNDING = auto()  # the paper's way: a relaxation without the spacing, and nothing after its rounding


@dataclass(frozen=True)
class Stage:
    """One step of a search: a local search on one objective, from each of several designs.

    Attributes:
        name: for `Result.stages`.
        starts: the number of new random starts, unless the user gave one. Zero where the stage takes none.
        keep: how many of the best distinct designs of the stage before go on in this one.
        rounds: the most alternations of control steps and exchanges.
        iterations: the most control steps in a round.
        restarts: whether the stage is cheap enough for successive halving and perturbation of its best designs.
    """

    name: str
    objective: Objective
    starts: int = 0
    keep: int = 1
    rounds: int = 4
    iterations: int = 20
    method: Method = Method.EXCHANGE
    restarts: bool = False


class Utility(ABC):
    """The expected utility of a design (Lindley 1972), which `optimize`, `score` and `compare` take as a criterion.

    A subclass writes `estimate`, and for speed `objectives`. Each call works on a copy that `on` has given its
    `context`, and may keep in it whatever it finds out about the problem.

    Attributes:
        name: for `Result.criterion`, and the column in `compare`.
        maximise: whether larger is better.
    """

    name = "utility"
    maximise = True
    context: Context

    def on(self, context: Context) -> Self:
        bound = copy.copy(self)
        bound.context = context
        bound.check()
        return bound

    @property
    def problem(self) -> Problem:
        return self.context.problem

    def check(self) -> None:
        """Raise an `InputError` if the utility has no meaning for the problem."""
        return

    @abstractmethod
    def estimate(self, design: Layout) -> Estimate:
        """The utility of any design, with random numbers from `context.seed` that no objective has seen."""

    def objectives(self, pilot: Pilot) -> Sequence[Stage]:
        """The stages of a search, from cheap to accurate. `pilot` finds a first design to size them by.

        By default one stage optimises `estimate` itself under another seed, by brute force.
        """
        fixed = self.on(replace(self.context, seed=self.context.seed + 1, executor=None))
        return [Stage("search", _EstimateObjective(fixed), starts=4)]

    def fallback(self, controls: Array, schedule: Schedule, estimate: Estimate) -> Sequence[Stage]:
        """Further stages, where the estimate shows that the objectives were wrong about their best design."""
        return ()

    def repeats(self, design: Layout) -> Indices:
        """The runs of each experiment, for the design that a search returns where the problem leaves them open."""
        raise NotImplementedError

    def review(self, design: Layout, estimate: Estimate) -> list[str]:
        """Warnings about the design that a search returns. It may also refuse it, with an `InputError`."""
        return []


class _EstimateObjective(Objective):
    def __init__(self, utility: Utility) -> None:
        super().__init__(utility.problem)
        self.utility, self.sign = utility, 1 if utility.maximise else -1

    def value(self, controls: Array, schedule: Schedule) -> float:
        try:
            value = self.sign * self.utility.estimate(as_layout(self.utility.problem, controls, schedule)).value
        except SimulationError:
            return -math.inf
        return -math.inf if math.isnan(value) else value

    def as_utility(self, value: float) -> float:
        return self.sign * value
