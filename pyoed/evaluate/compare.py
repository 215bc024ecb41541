"""Several designs under every criterion, in one table."""

import warnings
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
import pandas as pd

from pyoed.checks import as_mapping
from pyoed.engines.workload import GAIN, engine_for_work, engine_of
from pyoed.errors import PyOEDWarning
from pyoed.evaluate.even import even_design
from pyoed.evaluate.gain import gain_until
from pyoed.evaluate.score import score
from pyoed.numerics.deadline import Stopped, limited
from pyoed.numerics.threads import CutShort
from pyoed.problem.criteria import EIG, Criterion, Fisher, Inst, Tilt
from pyoed.problem.design import Design
from pyoed.problem.problem import Problem, as_problem
from pyoed.problem.result import Result, stop_note
from pyoed.problem.status import Status
from pyoed.problem.subjects import typical_of
from pyoed.simulation.independence import dependence, is_singular
from pyoed.simulation.simulator import Simulator
from pyoed.simulation.stage_spec import stage_refusal
from pyoed.utilities.base import Context, Utility
from pyoed.utilities.risk import RiskUtility
from pyoed.utilities.selection import as_goal, name_of, utility_for
from pyoed.utilities.variance import Variance

_ALL = ("eig", "tilt", "inst", "linearised", "a", "d", "e")


def compare(
    problem: Problem,
    designs: Mapping[str, Design | Result] | Sequence[Design | Result],
    criteria: Sequence[str | Criterion | Utility] | None = None,
    *,
    even: bool = True,
    seed: int = 0,
    precision: float | None = None,
    engine: str = "auto",
    executor: Executor | None = None,
    time_limit: float | None = None,
) -> pd.DataFrame:
    """A row for each design and a column for each criterion, then `cost` and `feasible`.

    Args:
        designs: by name, or a list. They need not be feasible.
        criteria: by default all that have a meaning for the problem. "eig" brings `eig_stderr`, and
            uses the same parameter draws for every design. So do "variance" and a `Decision`, which have to be
            asked for. Smaller is better for "a" and "variance".
        even: add `even_design(problem)` as the row "even".
        precision: as in `information_gain`.
        time_limit: in seconds, shared among the designs. It and Ctrl-C give rougher gains and NaN for what was not
            reached, with a warning and `attrs["status"]`.
    """
    named = _named(designs)
    if even:
        named[_unused("even", named)] = even_design(problem)
    costs = {name: as_problem(problem).cost(design) for name, design in named.items()}
    asked = [criteria] if isinstance(criteria, str | Criterion | Utility) else criteria
    chosen = [as_goal(criterion) for criterion in asked or _ALL]
    chosen = _meaningful(problem, chosen, engine) if asked is None else chosen
    if any(isinstance(criterion, EIG) for criterion in chosen):
        engine = engine_for_work(engine, problem, GAIN.times(len(named)), time_limit)
    blank, scored = dict[str, Any](), dict[str, Criterion | Utility]()
    for criterion in chosen:
        if isinstance(criterion, EIG):
            blank |= {"eig": np.nan, "eig_stderr": np.nan}
        else:
            column = _unused(name_of(criterion), blank)
            blank[column], scored[column] = np.nan, criterion
            blank |= {f"{column}_stderr": np.nan} if isinstance(criterion, RiskUtility) else {}
    rows, notes, cut = {name: dict(blank) for name in named}, [], False
    with limited(time_limit) as deadline:
        for place, (name, design) in enumerate(named.items()):
            if "eig" in blank and not deadline.stopped:
                share = deadline.share(1 / (len(named) - place + bool(scored)))
                gain = gain_until(share, problem, design, seed, precision, engine, executor)
                rows[name] |= {"eig": gain.value, "eig_stderr": gain.stderr}
                notes += [f"For {name!r}: {note}" for note in gain.cautions]
                cut |= gain.status != Status.CONVERGED
            else:
                cut |= "eig" in blank
        try:
            for column, criterion in sorted(scored.items(), key=lambda item: not isinstance(item[1], Fisher)):
                for name, design in named.items():
                    deadline.check()
                    if isinstance(criterion, RiskUtility):
                        own, share = as_problem(problem, design), deadline.share(min(2 / len(named) / len(scored), 1))
                        utility = utility_for(criterion, Context(own, engine_of(engine, own), seed, None, share))
                        found = utility.estimate(own.layout(design))
                        rows[name] |= {column: found.value, f"{column}_stderr": found.stderr}
                        notes += [f"For {name!r}: {note}" for note in found.warnings]
                        continue
                    with CutShort(deadline):
                        rows[name][column] = score(problem, design, criterion, engine=engine)
        except Stopped:
            cut = True
        status = Status(deadline.stopped or Status.TIME_LIMIT) if cut else Status.CONVERGED
    for name, design in named.items():
        rows[name] |= {"cost": costs[name], "feasible": not problem.violations(design)}
    if cut:
        notes.append(f"{stop_note(status)} Gains may be rough, as eig_stderr shows, and what was not reached is NaN.")
    for note in notes:
        warnings.warn(note, PyOEDWarning, stacklevel=2)
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("design")
    table.attrs["status"] = status
    return table


def _meaningful(problem: Problem, criteria: list[Criterion | Utility], engine: str) -> list[Criterion | Utility]:
    """Where targets move in steps or follow from each other, "variance" takes the place of those that need slopes."""
    criteria = [each for each in criteria if _has_meaning(problem, each)]
    if (
        problem.has_rivals
        or not problem.targets
        or not is_singular(simulator := Simulator(typical_of(problem), engine))
    ):
        return criteria
    return [*(each for each in criteria if isinstance(each, EIG) and not dependence(simulator)), Variance()]


def _has_meaning(problem: Problem, criterion: Criterion | Utility) -> bool:
    if problem.has_rivals:
        return isinstance(criterion, EIG)
    if isinstance(criterion, Inst | Tilt) and (problem.is_population or stage_refusal(problem, criterion)):
        return False
    return isinstance(criterion, Fisher) or not problem.ordered_prior.is_point


def _named(designs: Any) -> dict[str, Any]:
    if isinstance(designs, Design | Result):
        designs = [designs]
    if not isinstance(designs, list | tuple):
        return as_mapping("designs", designs, '{"today": design, "new": result}')
    named: dict[str, Any] = {}
    for position, design in enumerate(designs):
        named[_unused(design.criterion if isinstance(design, Result) else f"design {position + 1}", named)] = design
    return named


def _unused(name: str, taken: Mapping[str, Any]) -> str:
    return next(option for option in (name, *(f"{name} ({n + 2})" for n in range(len(taken)))) if option not in taken)
