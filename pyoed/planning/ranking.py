"""`rank`: which sensor or experiment is worth the most on its own."""

import copy
import math
import warnings
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from pyoed.arrays import Mask
from pyoed.checks import as_names
from pyoed.engines.workload import engine_for
from pyoed.errors import InputError, PyOEDWarning
from pyoed.evaluate.even import even_design
from pyoed.evaluate.score import score
from pyoed.messages import listed, unknown
from pyoed.numerics.deadline import limited
from pyoed.numerics.executors import as_executor
from pyoed.problem.criteria import Criterion, Fisher
from pyoed.problem.experiment import as_experiments
from pyoed.problem.problem import Problem, as_problem
from pyoed.problem.result import Result, stop_note
from pyoed.problem.rules.schedule import in_windows
from pyoed.problem.status import Status
from pyoed.progress import progress_bar
from pyoed.search.optimize import search
from pyoed.simulation.scope import UNSEEN
from pyoed.utilities.base import Context, Utility
from pyoed.utilities.selection import as_goal, name_of, utility_for


def rank(
    problem: Problem,
    by: Literal["sensor", "experiment"] = "sensor",
    criterion: str | Criterion | Utility = "eig",
    *,
    among: Sequence[str] | None = None,
    starts: int | None = None,
    seed: int = 0,
    engine: str = "auto",
    time_limit: float | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Each sensor alone, or each experiment alone, with its best design for the budget, best first.

    The rows are indexed by name. The columns are the criterion's `value` and `stderr`, the `design`, its `cost`, and a
    `note` with the warnings of that search. A candidate with no design, such as one that the budget cannot buy, comes
    last with a value of NaN, and its note says why. `table.attrs["results"]` holds each `Result`.

    Args:
        among: the names to rank; by default all.
        time_limit: in seconds, shared by the searches. The limit or Ctrl-C gives the rows so far, with a warning.
    """
    problem, goal = as_problem(problem), as_goal(criterion)
    names, pool = _names(problem, by, among), as_executor(executor)
    engine = engine_for(engine, problem, goal, starts, time_limit, len(names))
    is_maximised = utility_for(goal, Context(problem, engine, seed)).maximise
    results, rows, errors = dict[str, Result](), list[tuple[Any, ...]](), list[InputError]()
    with limited(time_limit) as deadline, progress_bar("Ranking", len(names), progress) as bar:
        for done, name in enumerate(names):
            if done and deadline.stopped:
                rows.append(_no_row(f"{stop_note(deadline.stopped)} It was not searched."))
                continue
            try:
                own = with_sensor(problem, name) if by == "sensor" else with_experiment(problem, name)
                context = Context(own, engine, seed, pool, deadline.share(1 / (len(names) - done)), starts)
                with warnings.catch_warnings(action="ignore", category=PyOEDWarning):
                    results[name] = result = _best(problem, context, goal)
                rows.append((result.value, result.stderr, result.design, result.cost, result.diagnostics["warnings"]))
            except InputError as error:
                errors.append(error)
                rows.append(_no_row(str(error)))
            bar.update()
    if not results:
        raise type(errors[0])(f"No {by} has a design of its own. For {names[0]!r}: {errors[0]}") from None
    table = pd.DataFrame(rows, index=pd.Index(names, name=by), columns=["value", "stderr", "design", "cost", "note"])
    table = table.sort_values("value", ascending=not is_maximised, kind="stable")
    is_cut = deadline.stopped or any(each.status is Status.TIME_LIMIT for each in results.values())
    table.attrs["results"] = results
    table.attrs["status"] = Status(deadline.stopped or Status.TIME_LIMIT) if is_cut else Status.CONVERGED
    for text in _cautions(table):
        warnings.warn(text, PyOEDWarning, stacklevel=2)
    return table


def _names(problem: Problem, by: str, among: Sequence[str] | None) -> list[str]:
    if by not in ("sensor", "experiment"):
        raise InputError(unknown("by=", by, ("sensor", "experiment")))
    if by == "experiment" and not problem.experiment_set.names:
        raise InputError("The problem has one experiment. List the possible ones in experiments=, or rank by sensor.")
    sensors = list(dict.fromkeys(column.name for column in problem.columns))
    offered = sensors if by == "sensor" else problem.experiment_set.names
    if not (names := offered if among is None else as_names("among", among)):
        raise InputError("among is empty. Give at least one name, or leave it out.")
    for name in (name for name in names if name not in offered):
        raise InputError(unknown(by, name, offered))
    return names


def _best(whole: Problem, context: Context, goal: Criterion | Utility) -> Result:
    """The result for one candidate, with a value that compares with the others'."""
    try:
        result = search(context, goal, None)
    except InputError as error:
        if not str(error).startswith(UNSEEN):
            raise
        design = even_design(context.problem)  # as good as any
        known = (Status.CONVERGED, context.engine, name_of(goal), context.seed)
        result = Result(design, design, math.nan, *known, diagnostics={"warnings": str(error)}, cost=whole.cost(design))
    if isinstance(goal, Fisher) or math.isnan(result.value):  # the search leaves out the parameters that it cannot see
        return replace(result, value=score(whole, result.design, goal, engine=context.engine))
    return result


def _no_row(note: str) -> tuple[Any, ...]:
    return math.nan, math.nan, None, math.nan, note


def _cautions(table: pd.DataFrame) -> list[str]:
    status, valued, found = table.attrs["status"], table["value"].notna(), []
    if status is not Status.CONVERGED:
        found.append(f"{stop_note(status)} Some searches were cut short, so the order may be wrong.")
    if not valued.all():
        first = table.index[~valued][0]
        found.append(f"There is no value for {listed(table.index[~valued])}. For {first!r}: {table['note'][first]}")
    lines = {name: note.splitlines() for name, note in table["note"][valued].items()}
    if noted := {name: line for name, own in lines.items() for line in own if not line.startswith(UNSEEN)}:
        first = next(iter(noted))
        found.append(f"See the column 'note' for {listed(noted)}. For {first!r}: {noted[first]}")
    return found


def with_sensor(problem: Problem, name: str) -> Problem:
    """The problem with only that sensor, in the experiments that have it."""
    budget = _spendable(problem, np.array([column.name == name for column in problem.columns])[None, :])

    def restricted(member: Problem) -> Problem:
        having = {
            each.name: sensor
            for each in member.experiment_set.experiments
            if (sensor := each.sensors.get(name)) and sensor.budget != 0
            if in_windows(each.times, sensor.windows, each).any()
        }
        if not having:
            raise InputError("It cannot be read at any candidate time. Check its window and its budget.")
        sensors = {name: member.sensors.get(name) or next(iter(having.values()))}
        if member.experiments is None:
            return member.replace(sensors=sensors, budget=budget)
        experiments = {
            key: each.replace(sensors={name: having[key]})
            for key, each in as_experiments(member.experiments).items()
            if key in having
        }
        choose = member.choose and min(member.choose, len(experiments))
        return member.narrowed(experiments, sensors=sensors, budget=budget, choose=choose)

    return problem.map(restricted)


def with_experiment(problem: Problem, name: str) -> Problem:
    """The problem with only that experiment."""
    own = problem.schedule_rules.experiment == problem.experiment_set.names.index(name)
    budget = _spendable(problem, own[:, None])

    def restricted(member: Problem) -> Problem:
        kept, offered = {name: as_experiments(member.experiments)[name]}, member.experiment_set
        sensors = offered.experiments[offered.names.index(name)].sensors
        return member.narrowed(kept, sensors=sensors, choose=None, budget=budget)

    return problem.map(restricted)


def _spendable(problem: Problem, kept: Mask) -> float:
    """The budget, or less where the spacing leaves no room for it among the `kept` readings [rows, columns]."""
    rules = copy.copy(problem.schedule_rules)
    if problem.has_open_repeats or problem.shared_times or not problem.min_spacing:
        return problem.budget
    rules.most = rules.most * kept
    entries = np.array([each.repeats * each.cost for each in problem.experiment_set.experiments])
    entry = np.sort(entries * rules.counts(rules.most).any(axis=1))[-rules.choose :].sum()
    room = rules.capacity(rules.crowding(np.asarray((rules.needed & kept).any(axis=1))) == 0)
    return min(problem.budget, room + entry) if room else problem.budget
