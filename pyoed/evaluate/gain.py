"""`information_gain`: what an experiment will teach, on average."""

import warnings
from concurrent.futures import Executor
from dataclasses import astuple, replace
from math import nan
from typing import Literal

from pyoed.checks import as_count, as_number
from pyoed.engines.workload import GAIN, engine_for_work
from pyoed.errors import InputError, PyOEDWarning
from pyoed.messages import unknown
from pyoed.numerics.deadline import Deadline, limited
from pyoed.numerics.executors import as_executor, single_threaded_blas
from pyoed.problem.criteria import EIG
from pyoed.problem.design import Design
from pyoed.problem.problem import Layout, Problem, as_problem
from pyoed.problem.result import InformationGain, Result
from pyoed.problem.status import Status
from pyoed.simulation.overflow import plain_failures
from pyoed.simulation.simulator import Simulator
from pyoed.size_limits import check_size
from pyoed.utilities.base import Context
from pyoed.utilities.selection import information_utility

_METHODS = ("auto", "nested", "importance", "chains", "paper")
_STREAM = 100  # no search uses it, so these draws are fresh for every seed


def information_gain(
    problem: Problem,
    design: Design | Result,
    *,
    seed: int = 0,
    precision: float | None = None,
    method: Literal["auto", "nested", "importance", "chains", "paper"] = "auto",
    outer: int | None = None,
    inner: int | None = None,
    engine: str = "auto",
    executor: Executor | None = None,
    progress: bool | None = None,
    time_limit: float | None = None,
) -> InformationGain:
    """The expected information gain of all the design's readings together, under the full prior.

    With a `target` in the problem, it is the gain about the target, and for `rivals` about which model is true.
    Designs share their draws at one seed. For a population it is Laplace's approximation of the gain about the
    population's parameters, with no bounds.

    Args:
        precision: the standard error to reach, in nats. By default 0.01, or 0.2% of a large gain, as far
            as a modest number of draws allows.
        method: "auto" takes nested Monte Carlo while its bounds meet, then importance sampling, and "chains",
            which is I-MMSE integration, where posteriors are curved ridges. "paper" is the paper's estimator: 1,000
            draws, each with 200 noise replications.
        outer: simulate this many experiments, whatever the precision.
        inner: the number of draws from the prior over which each likelihood is averaged.
        executor: runs the batches of experiments, with the same result as without.
        time_limit: in seconds. It and Ctrl-C give the best estimate so far, with a warning and that `status`.
    """
    with limited(time_limit) as deadline:
        engine = engine_for_work(engine, as_problem(problem), GAIN, time_limit)
        gain = gain_until(deadline, problem, design, seed, precision, engine, executor, method, outer, inner, progress)
    for note in gain.cautions:
        warnings.warn(note, PyOEDWarning, stacklevel=2)
    return gain


def gain_until(
    deadline: Deadline,
    problem: Problem,
    design: Design | Result,
    seed: int,
    precision: float | None,
    engine: str,
    executor: Executor | None,
    method: Literal["auto", "nested", "importance", "chains", "paper"] = "auto",
    outer: int | None = None,
    inner: int | None = None,
    progress: bool | None = None,
) -> InformationGain:
    """`information_gain` under a caller's `deadline`. It does not warn: the caller reports the `cautions`."""
    from pyoed.estimators.gain import MOST_RUNS, paper_gain

    problem = as_problem(problem, design)
    layout, seed, pool = problem.layout(design), as_count("seed", seed, least=0), as_executor(executor)
    context = Context(problem, engine, seed, pool, deadline)
    if method not in _METHODS:
        raise InputError(unknown("method", method, _METHODS))
    precision = None if precision is None else as_number("precision", precision, least=1e-4)
    outer = None if outer is None else as_count("outer", outer, least=16)
    inner = None if inner is None else as_count("inner", inner, least=16)
    if (outer or 0) > MOST_RUNS:
        raise InputError(f"outer={outer:,} is past the limit of {MOST_RUNS:,} experiments. Use fewer.")
    if problem.is_population:
        return _of_population(context, layout, method, outer, inner)
    utility = information_utility(EIG(), context)
    check_size("prior samples", inner or 0, "Use a smaller inner.")
    check_size("stored readings", (inner or 1000) * layout.weights[:, problem.noise.sensor].astype(bool).sum())
    with single_threaded_blas(), plain_failures():
        if method == "paper" and layout.weights.any():
            if problem.targets or problem.has_rivals:
                raise InputError("The paper's estimator knows no targets and no rival models. Use method='auto'.")
            draws = inner or 1000
            gain = paper_gain(
                Simulator(problem, engine), layout, seed, draws, -(-outer // draws) if outer else 200, deadline
            )
        else:
            chosen = "auto" if method == "paper" else method
            gain = utility.information_gain(layout, _STREAM, precision, chosen, outer, inner, progress)
    if precision and not outer and not gain.cautions and gain.stderr > 1.5 * precision:
        note = f"The standard error stays at {gain.stderr:.2g}, above the precision of {precision:g}."
        return replace(gain, notes=(note,))
    return gain


def _of_population(
    context: Context, design: Layout, method: str, outer: int | None, inner: int | None
) -> InformationGain:
    from pyoed.utilities.population import REPORTED_DRAWS, PopulationUtility

    if method != "auto" or inner:
        raise InputError("A population's gain has one estimator, Laplace's approximation. Drop method and inner.")
    check_size("prior nodes", draws := outer or REPORTED_DRAWS, "Use a smaller outer.")
    value, stderr, diagnostics, notes = astuple(PopulationUtility(EIG()).on(context).on_draws(design, draws))
    return InformationGain.of(
        value, stderr, 0, nan, nan, diagnostics["estimator"], draws, 0, Status.CONVERGED, (*notes,)
    )
