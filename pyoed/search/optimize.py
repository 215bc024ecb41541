"""`optimize`: from a problem to the best design that we can find."""

import platform
import time
import warnings
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd
import scipy

from pyoed.arrays import Array
from pyoed.checks import as_count
from pyoed.engines.selection import get_engine
from pyoed.engines.workload import engine_for
from pyoed.errors import InputError, PyOEDWarning
from pyoed.messages import listed, unknown
from pyoed.numerics.deadline import limited
from pyoed.numerics.executors import as_executor, single_threaded_blas
from pyoed.objectives.schedule import as_counts, as_layout
from pyoed.problem.criteria import EIG, Criterion
from pyoed.problem.design import Design
from pyoed.problem.problem import Problem, as_problem
from pyoed.problem.result import Result
from pyoed.problem.solvers import SOLVERS
from pyoed.problem.subjects import lanes_of
from pyoed.progress import progress_bar
from pyoed.search.constraints.chance import ChanceConstraints
from pyoed.search.constraints.feasibility import constraints_of, without_left_out
from pyoed.search.multistart import Multistart, Outcome
from pyoed.search.starts import given_starts
from pyoed.simulation.criterion import explained_overflow
from pyoed.simulation.simulator import Simulator
from pyoed.simulation.verification import verify
from pyoed.utilities.base import Context, Utility
from pyoed.utilities.selection import as_goal, name_of, utility_for
from pyoed.utilities.variance import Variance
from pyoed.version import __version__

_MOST_STARTS = 10_000


def optimize(
    problem: Problem,
    criterion: str | Criterion | Utility = "eig",
    *,
    starts: int | None = None,
    seed: int = 0,
    engine: str = "auto",
    start: Design | Result | Sequence[Design | Result] | None = None,
    time_limit: float | None = None,
    executor: Executor | None = None,
    rounding: Literal["exchange", "plain"] = "exchange",
    progress: bool | None = None,
) -> Result:
    """Find controls and a schedule of readings that are best by `criterion`.

    The result is never worse than `even_design(problem)`, where that is feasible. Ctrl-C and the time limit
    return the best design so far, with a status that says so.

    Args:
        criterion: "eig", "tilt", "inst", "linearised", "a", "d", "e", an object such as `Tilt(alpha=0.5)`, or a
            `Utility` of your own.
        starts: how many random starts to make. By default the search goes on while it finds better optima.
        seed: the same seed gives the same design, unless a time limit cuts the search short.
        engine: "auto", "julia" or "embedded".
        start: your own designs, as further starts. With `starts=0` they are the only ones.
        time_limit: in seconds. Scoring the winner may take a second more, and compiling is not cut short.
        executor: runs the starts, with the same result as without. A Dask client will do too.
        rounding: "plain" is the paper's way: the spacing is left to a greedy rounding, and nothing follows.
        progress: whether to show a bar; by default on a terminal and in notebooks.
    """
    goal, problem = as_goal(criterion), as_problem(problem)
    if rounding not in ("exchange", "plain"):
        raise InputError(unknown("rounding", rounding, ("exchange", "plain")))
    if rounding == "plain" and isinstance(goal, EIG | Utility):
        raise InputError(
            f"{goal.name!r} searches whole readings and rounds nothing. Use rounding='plain' with a surrogate."
        )
    with limited(time_limit) as deadline:
        engine = engine_for(engine, problem, goal, starts, time_limit)
        context = Context(problem, engine, seed, as_executor(executor), deadline, starts)
        return search(context, goal, start, progress, plain_rounding=rounding == "plain")


def search(
    context: Context, goal: Criterion | Utility, start: Any, progress: bool | None = False, plain_rounding: bool = False
) -> Result:
    """`optimize`, within a longer call that owns the deadline."""
    if plain_rounding and (context.problem.is_population or context.problem.has_open_repeats):
        raise InputError("A search for a population or for repeats rounds nothing. Drop rounding='plain'.")
    found = _search(context, goal, start, progress, plain_rounding)
    is_bayesian = isinstance(goal, EIG | Variance) and not context.problem.is_point_guess
    if context.problem.is_population or not context.problem.has_open_repeats or not is_bayesian:
        return found
    # Laplace's approximation has chosen the repeats. Under those, runs that are alike have their true utility.
    settled = context.problem.with_repeats(context.problem.repeats_of(found))
    return _search(replace(context, problem=settled), goal, found, progress, False)


def _search(
    context: Context, goal: Criterion | Utility, start: Any, progress: bool | None, plain_rounding: bool
) -> Result:
    began, problem, given = time.perf_counter(), context.problem, given_starts(context.problem, start)
    starts = None if context.starts is None else as_count("starts", context.starts, least=0 if given else 1)
    if (starts or 0) > _MOST_STARTS:
        raise InputError(f"{starts:,} starts are past the limit of {_MOST_STARTS:,}. Use fewer.")
    context = replace(context, starts=starts, seed=as_count("seed", context.seed, least=0))
    utility, notes = utility_for(goal, context, plain_rounding), _unused_sensors(problem)
    if problem.has_open_repeats and type(utility).repeats is Utility.repeats:
        raise InputError(f"{goal.name!r} has no method `repeats`. Give each experiment a number of them, not a range.")
    with single_threaded_blas(), explained_overflow(), progress_bar("Designing", 1, progress) as bar:
        constraints, more = constraints_of(context, [each.controls for each in given])
        if constraints.problem is not problem:
            problem = constraints.problem
            given = given_starts(problem, without_left_out(start, problem))
            utility = utility.on(replace(context, problem=problem, starts=starts if given else starts or None))
        outcome = Multistart(utility, constraints, given, bar).run()
        winner, estimate = outcome.winner, outcome.estimate
        layout = as_layout(problem, winner.controls, winner.schedule)
        notes += [*more, *utility.review(layout, estimate), *estimate.warnings]
        checked, more = ({}, []) if context.deadline.stopped else verify(problem, layout, context.engine)
        notes += more
        if problem.has_open_repeats:
            problem = problem.with_repeats(utility.repeats(layout), pooled=False)
    for text in notes:
        warnings.warn(text, PyOEDWarning, stacklevel=4)
    weights, engine = as_counts(problem.schedule_rules, winner.schedule) * 1.0, get_engine(context.engine)
    weights = (rules := problem.schedule_rules).expanded(weights) * rules.is_run[rules.experiment, None]
    design = problem.design(winner.controls, weights)
    libraries = {"python": platform.python_version(), "numpy": np.__version__, "scipy": scipy.__version__}
    return Result(
        design=design,
        relaxed=design if winner.relaxed is None else problem.design(*winner.relaxed),
        value=estimate.value,
        status=outcome.status,
        engine="julia" if engine.name in SOLVERS else engine.name,
        criterion=name_of(goal),
        seed=context.seed,
        stderr=estimate.stderr,
        stages=_stages(outcome),
        diagnostics={
            **estimate.diagnostics,
            **outcome.diagnostics,
            **checked,
            **({"solver": problem.solver} if problem.solver else {}),
            **_shares(constraints, winner.controls, weights),
            "warnings": "\n".join(notes),
            "stiff": Simulator(lanes_of(problem.first), engine.name).systems.stiff,
            "seconds": time.perf_counter() - began,
        },
        versions={"pyoed": __version__, **libraries, **engine.versions()},
        cost=problem.cost(design),
    )


def _unused_sensors(problem: Problem) -> list[str]:
    used = {name for experiment in problem.experiment_set.experiments for name in experiment.sensors}
    if not (unused := [name for name in problem.sensors if name not in used]):
        return []
    return [
        f"No experiment may use the sensor {listed(unused)}, so no design reads it. "
        "Add it to the sensors of an Experiment, or drop it from the problem."
    ]


def _shares(constraints: ChanceConstraints, controls: Array, weights: Array) -> dict[str, float]:
    """For each constraint, the least share of fresh draws that keep it in any model, and experiment that is run."""
    found: dict[str, float] = {}
    run = constraints.problem.schedule_rules.counts(weights).any(axis=1) | (constraints.problem.choose is None)
    for _, limits, share in constraints.shares(controls):
        key = f"share within {limits.names[share.constraint]}"
        found[key] = min(found.get(key, 1.0), share.share if run[share.experiment] else 1.0)
    return found


def _stages(outcome: Outcome) -> pd.DataFrame:
    rows = [
        (each.start, stage, value, iterations, str(status), seconds, each is outcome.winner)
        for each in outcome.iterates
        for stage, value, iterations, status, seconds in each.records
    ]
    table = pd.DataFrame(rows, columns=["start", "stage", "value", "iterations", "status", "seconds", "chosen"])
    table.insert(3, "gain", table.groupby("start")["value"].diff())
    return table
