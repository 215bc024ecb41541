"""What a search is given, and what it hands back."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any

from pyoed.numerics.executors import run_tasks
from pyoed.problem.status import Status
from pyoed.search.guard import Guard
from pyoed.search.plan import Plan
from pyoed.search.watch import Watch
from pyoed.simulation.simulator import Simulator


@dataclass(frozen=True)
class Job:
    simulator: Simulator
    starts: int | None
    seed: int
    given: list[Plan]
    executor: Executor | None
    watch: Watch
    guard: Guard

    def run(self, step: Callable[[Plan], Plan], plans: Sequence[Plan], share: float, name: str) -> list[Plan]:
        """`step` of each plan in order, as `share` of the search; after a stop, of as many as are done, or none."""
        done: list[Plan] = []
        for plan in run_tasks(step, plans, self.executor, self.watch.deadline):
            done.append(plan)
            self.watch.advance(share / len(plans), f"{name} {len(done)}/{len(plans)}")
        return done


@dataclass(frozen=True)
class Outcome:
    winner: Plan
    plans: list[Plan]  # the last state of every start, the winner among them
    value: float
    status: Status
    stderr: float = 0.0
    diagnostics: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
