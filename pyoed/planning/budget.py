"""How many readings are enough."""

import warnings
from collections.abc import Sequence
from concurrent.futures import Executor

import numpy as np
import pandas as pd

from pyoed.checks import SLACK, as_vector
from pyoed.engines.workload import engine_for
from pyoed.errors import InputError, PyOEDWarning
from pyoed.numerics.deadline import limited
from pyoed.numerics.executors import as_executor
from pyoed.problem.criteria import EIG, Criterion, Inst, Linearised, Tilt
from pyoed.problem.problem import Problem, as_problem
from pyoed.problem.result import Result
from pyoed.problem.status import Status
from pyoed.progress import progress_bar
from pyoed.search.optimize import search
from pyoed.utilities.base import Context, Utility
from pyoed.utilities.decision import Decision
from pyoed.utilities.selection import as_goal, name_of, utility_for

_DEFAULT_POINTS = 6


def budget_curve(
    problem: Problem,
    budgets: Sequence[float] | None = None,
    *,
    criterion: str | Criterion | Utility = "eig",
    starts: int | None = 4,
    seed: int = 0,
    engine: str = "auto",
    time_limit: float | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """The best value of the `criterion` found at each budget, by default a few up to the problem's own.

    The rows are indexed by `budget`; the columns are the criterion's name, `stderr`, `readings`, and `marginal`, the
    improvement for each unit of budget since the row before. `table.attrs["results"]` holds each budget's `Result`.
    Each search also starts from the design of the budget before.

    The searches share `time_limit`, in seconds. The limit or Ctrl-C gives the rows so far, with a warning;
    `table.attrs["status"]` and each result's status say so too.
    """
    rules, goal = as_problem(problem).schedule_rules, as_goal(criterion)
    if budgets is None and (problem.is_population or problem.has_open_repeats or rules.fixed_cost):
        budgets = _whole_rounds(problem)
    elif budgets is None:
        unit, entry = rules.costs[rules.allowed.any(axis=0)].min(), rules.counts(rules.needed) @ rules.costs
        cheapest = np.minimum.reduceat(np.where(rules.allowed, rules.costs, np.inf).min(axis=1), rules.starts[:-1])
        first = np.where(entry > 0, entry, np.where(cheapest <= rules.budgets * (1 + SLACK), cheapest, np.inf)).min()
        least = min(max(rules.required.sum(axis=0) @ rules.costs, first), rules.budget)
        steps = np.ceil(np.geomspace(least, rules.budget, _DEFAULT_POINTS) / unit - 1e-9) * unit
        budgets = np.minimum(steps, rules.budget).tolist()
    levels = np.unique(as_vector("budgets", budgets)).tolist()
    if not levels:
        raise InputError("budgets is empty. Give at least one, or leave it out.")
    variants = [problem.replace(budget=budget) for budget in levels]
    results, pool = list[Result](), as_executor(executor)
    engine = engine_for(engine, problem, EIG(), starts, time_limit, len(variants))
    with limited(time_limit) as deadline, progress_bar("Budgets", len(variants), progress) as bar:
        for done, variant in enumerate(variants):
            share = deadline.share(levels[done] / sum(levels[done:]))
            results.append(search(Context(variant, engine, seed, pool, share, starts), goal, results[-1:]))
            bar.update()
            if deadline.stopped:
                break
    cut = [result.status for result in results if result.status in (Status.TIME_LIMIT, Status.INTERRUPTED)]
    status = Status(deadline.stopped or Status.TIME_LIMIT) if cut or len(results) < len(levels) else Status.CONVERGED
    if status is not Status.CONVERGED:
        text = f"The curve stopped early ({status}), with {len(results) - len(cut)} of {len(levels)} budgets finished."
        warnings.warn(text, PyOEDWarning, stacklevel=2)
    index = pd.Index(levels[: len(results)], name="budget")
    rows = [(result.value, result.stderr, len(result.design.schedule)) for result in results]
    table = pd.DataFrame(rows, index=index, columns=[name := name_of(goal), "stderr", "readings"])
    is_maximised = utility_for(goal, Context(problem, engine, seed)).maximise
    is_gain = isinstance(goal, EIG | Inst | Tilt | Linearised | Decision)
    unread = 0 if is_gain else results[0].diagnostics.get("variance now", np.nan)  # the value of no readings
    table["marginal"] = (1 if is_maximised else -1) * np.diff(table[name], prepend=unread) / np.diff(index, prepend=0)
    table.attrs["results"] = dict(zip(index, results, strict=True))
    table.attrs["status"] = status
    return table


def _whole_rounds(problem: Problem) -> list[float]:
    """Budgets that pay for the runs, and for whole numbers of readings in each. Open repeats begin at an eighth."""
    rules = problem.schedule_rules
    offered = np.isfinite(rules.cheapest)
    each = float(rules.cheapest[offered] @ rules.runs[offered])
    least = max(each, rules.spent(rules.needed).sum(), problem.budget / 8 * problem.has_open_repeats)
    rounds = np.ceil(np.geomspace(min(least, rules.budget), rules.budget, _DEFAULT_POINTS) / each - 1e-9)
    return np.minimum(rules.fixed_cost + rules.entry.sum() + rounds * each, problem.budget).tolist()
