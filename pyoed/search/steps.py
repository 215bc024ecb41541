"""The steps of the search on the true information gain, as tasks that pickle."""

import time
from dataclasses import dataclass, replace
from typing import TypeAlias

from pyoed.search.exchange import improve
from pyoed.search.guard import Guard
from pyoed.search.laplace_judge import LaplaceJudge
from pyoed.search.nested_judge import NestedJudge
from pyoed.search.overlap_judge import OverlapJudge
from pyoed.search.plan import Plan
from pyoed.search.rival_judge import RivalJudge
from pyoed.search.rounding import fill
from pyoed.search.watch import Watch

GainJudge: TypeAlias = NestedJudge | OverlapJudge | LaplaceJudge | RivalJudge


@dataclass(frozen=True)
class Improve:
    """Rounds of control steps and exchanges. A plan's first such step completes its schedule."""

    name: str
    judge: GainJudge
    rounds: int
    iterations: int
    watch: Watch
    guard: Guard | None = None

    def __call__(self, plan: Plan) -> Plan:
        began, judge = time.perf_counter(), self.judge.fresh()
        if self.guard and not plan.stages:
            plan = replace(plan, controls=self.guard.admitted(plan.controls, self.watch))
        for share in (1.0, 0.9, 0.5, 0.25, 0.0):  # toward controls under which the model has a solution
            controls = plan.controls if share == 1 else judge.safe + share * (plan.controls - judge.safe)
            if judge.grid(controls) is not None:
                break
        plan = replace(plan, controls=controls, picks=fill(judge, controls, plan.picks, self.watch))
        if not plan.stages:
            plan = plan.noted("start", judge.merit(controls, plan.picks), began)
            began = time.perf_counter()
        plan, iterations, status = improve(judge, plan, self.rounds, self.iterations, self.watch, self.guard)
        return plan.noted(self.name, plan.merit, began, iterations, status)


@dataclass(frozen=True)
class Score:
    """A plan's gain on draws that no step has seen, and that all its rivals share."""

    name: str
    judge: NestedJudge
    guard: Guard | None = None

    def __call__(self, plan: Plan) -> Plan:
        began, value = time.perf_counter(), self.judge.fresh().score(plan.controls, plan.picks)
        value -= self.guard.penalty(plan.controls) if self.guard and not plan.is_secured else 0
        return replace(plan, merit=value).noted(self.name, value, began)
