"""`estimation_errors`: simulate the experiment many times, fit each, and see how far off the fits are."""

import warnings
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pyoed.arrays import Array, Indices, Mask
from pyoed.checks import as_count
from pyoed.engines.workload import LOCAL_FIT, engine_for_work
from pyoed.errors import InputError, PyOEDWarning
from pyoed.inference.space import Space
from pyoed.numerics.deadline import Deadline, Stopped, limited
from pyoed.numerics.executors import as_executor, run_tasks, single_threaded_blas
from pyoed.probability.random_numbers import generator
from pyoed.problem.design import Design
from pyoed.problem.problem import Layout, Problem, as_problem
from pyoed.problem.result import Result, stop_note
from pyoed.problem.status import Status
from pyoed.problem.subjects import subjects_of
from pyoed.progress import progress_bar
from pyoed.sampling.optimisation import LevenbergMarquardt
from pyoed.simulation.effort import Effort
from pyoed.simulation.forward_model import Draws, Readings, noise_uniforms, run
from pyoed.simulation.overflow import plain_failures
from pyoed.simulation.simulator import Simulator
from pyoed.simulation.targets import target_values
from pyoed.simulation.tolerance import tighten
from pyoed.size_limits import check_size

if TYPE_CHECKING:
    from pyoed.inference.fitter import Fitter

REACH = 6.0
"""The study's fits stay within this many deviations of the prior, since a parameter may go unseen."""
_TRUTHS, _NOISE, _COINS, _TABLE = range(200, 204)  # random streams
_LEAST_RTOL = 1e-13
Batch = tuple[Any, ...]
"""Of some experiments: their numbers, truths, estimates and convergence."""


@dataclass(frozen=True)
class Fits:
    """The best fit to each of a batch of data sets, as a task that pickles."""

    fitter: "Fitter"

    @classmethod
    def of(cls, readings: Readings, seed: int) -> "Fits":
        from pyoed.inference.fitter import Fitter, table_size

        space = Space.of(readings.simulator.problem.ordered_prior, REACH)
        points = space.scattered(table_size(readings), generator(seed, _TABLE))
        return cls(Fitter(readings, space, points, penalised=False))

    def __call__(self, values: Array) -> tuple[Array, Mask]:
        """The estimates [data sets, parameters], NaN where there is none, and whether each search converged."""
        space, starts = self.fitter.space, Effort.of(self.fitter.readings.simulator).fit_starts
        owners, optima, ended = self.fitter.optima(values, starts, LevenbergMarquardt(1e-5, 150))
        estimates, converged = np.full((len(values), len(space.fixed)), np.nan), np.zeros(len(values), dtype=bool)
        order = np.argsort(optima.log_density)  # so that each data set's best optimum is written last
        order = order[np.isfinite(optima.log_density[order])]
        estimates[owners[order]], converged[owners[order]] = space.parameters(optima.points[order]), ended[order]
        return estimates, converged

    def batch(self, task: tuple[Indices, Array]) -> tuple[Indices, Array, Mask]:
        """The fits of numbered data sets. A deadline leaves none, since the first to converge are no fair sample."""
        found = self(task[1])
        if not found[1].all():
            self.fitter.readings.deadline.check()
        return task[0], *found


def simulated(readings: Readings, count: int, seed: int) -> tuple[Array, Array, Mask]:
    """Truths [count, parameters], their noisy values [count, rows], and for which truths the model has a solution."""
    truths = Draws.of(readings.simulator.problem.ordered_prior, count, generator(seed, _TRUTHS))
    usable = readings.usable(truths.nodes, rows := readings.predict(truths.nodes))
    uniforms = noise_uniforms(count, len(readings.columns), generator(seed, _NOISE))
    coins = generator(seed, _COINS).random(rows.shape)
    return truths.nodes, run(readings, truths, np.nan_to_num(rows), uniforms, coins).values, usable


def estimation_errors(
    problem: Problem,
    design: Design | Result,
    *,
    experiments: int = 1000,
    relative: bool = True,
    seed: int = 0,
    engine: str = "auto",
    executor: Executor | None = None,
    progress: bool | None = None,
    time_limit: float | None = None,
) -> pd.DataFrame:
    """The errors of maximum-likelihood fits to simulated experiments, a row each.

    Each experiment draws its truth from the prior; designs share these draws at one seed. The fit is global, and
    knows nothing of the truth. There is a column for each uncertain parameter and each target. `overall` is their
    root mean square, over the targets if there are any. `failed` marks the fits that did not converge: they keep
    the error of the best point found, or inf.

    For a population each experiment is a whole trial, with new subjects. Its fit is a local one of the marginal
    likelihood, from the problem's reference.

    Args:
        relative: divide each error by the size of the true value.
        executor: runs the batches of fits, with the same result as without.
        time_limit: in seconds. It and Ctrl-C give the rows so far, with a warning and `attrs["status"]`.
    """
    problem = as_problem(problem, design)
    layout, pool = (problem.single_layout if problem.is_population else problem.layout)(design), as_executor(executor)
    count, seed = as_count("experiments", experiments), as_count("seed", seed, least=0)
    if not layout.weights.any():
        raise InputError("The design takes no readings, so there is nothing to fit. Give it a schedule.")
    check_size("prior samples", count, "Simulate fewer experiments.")
    engine = engine_for_work(engine, problem, LOCAL_FIT.times(count), time_limit)
    simulator = Simulator(subjects_of(problem).typical if problem.is_population else problem, engine)
    readings = Readings(simulator, layout)
    check_size("stored readings", count * len(readings.columns), "Simulate fewer experiments.")
    with limited(time_limit) as deadline, single_threaded_blas(), plain_failures():
        readings.deadline = deadline
        if problem.is_population:
            batches = _trials(problem, layout, problem.repeats_of(design), engine, count, seed, pool, deadline)
        else:
            batches = _experiments(readings, count, seed, pool)
        index, truths, estimates, converged = _gathered(batches, count, len(problem.model.parameters), progress)
        status = Status(deadline.stopped or Status.TIME_LIMIT) if len(index) < count else Status.CONVERGED
    names = problem.model.parameters
    pairs = {names[j]: (estimates[:, j], truths[:, j]) for j in Space.of(problem.ordered_prior, REACH).active}
    if problem.targets and len(index) == 0:
        pairs |= dict.fromkeys(problem.targets, (np.empty(0), np.empty(0)))
    elif problem.targets:
        found = (target_values(simulator, each, strict=False).T for each in (estimates, truths))
        pairs |= dict(zip(problem.targets, zip(*found, strict=True), strict=True))
    with np.errstate(all="ignore"):
        errors = {
            name: np.abs(guess - true) / (np.abs(true) if relative else 1) for name, (guess, true) in pairs.items()
        }
    table = pd.DataFrame(errors, index=index).fillna(np.inf)
    overall = np.sqrt((table[list(problem.targets or errors)] ** 2).mean(axis=1))
    table = table.rename(columns={name: f"{name} (parameter)" for name in ("overall", "failed")})
    table.insert(0, "overall", overall)
    table["failed"] = ~converged
    table.attrs["status"] = status
    if status != Status.CONVERGED:
        text = f"{stop_note(status)} The table has {len(table)} of the {count} experiments."
        warnings.warn(text, PyOEDWarning, stacklevel=2)
    if (failed := table["failed"].sum()) > 0.01 * len(table):
        text = f"{failed} of {len(table)} fits did not converge. They are in the table, marked in the column 'failed'."
        warnings.warn(text, PyOEDWarning, stacklevel=2)
    return table.rename_axis("experiment")


def _gathered(batches: Iterator[Batch], count: int, parameters: int, progress: bool | None) -> list[Any]:
    """The batches that were fitted before the deadline, joined."""
    parts = [(np.empty(0, dtype=int), *np.empty((2, 0, parameters)), np.empty(0, dtype=bool))]
    with suppress(Stopped), progress_bar("Fits", count, progress) as bar:
        for batch in batches:
            parts.append(batch)
            bar.update(len(batch[0]))
    return [np.concatenate(column) for column in zip(*parts, strict=True)]


def _experiments(readings: Readings, count: int, seed: int, pool: Any) -> Iterator[Batch]:
    prior, effort = readings.simulator.problem.ordered_prior, Effort.of(readings.simulator)
    tighten(readings, prior.draw(16, generator(seed, _TRUTHS)), _LEAST_RTOL)
    truths, values, usable = simulated(readings, count, seed)
    fits = Fits.of(readings, seed)
    step = int(np.clip(2**17 // values.shape[1], 1, effort.fits_at_once))
    tasks = [(part, values[part]) for part in np.split(np.arange(count), np.arange(step, count, step))]
    for part, estimates, converged in run_tasks(fits.batch, tasks, pool, readings.deadline):
        estimates[~usable[part]] = np.nan
        yield part, truths[part], estimates, converged & usable[part]


def _trials(
    problem: Problem,
    design: Layout,
    repeats: Indices,
    engine: str,
    count: int,
    seed: int,
    pool: Any,
    deadline: Deadline,
) -> Iterator[Batch]:
    from pyoed.inference.population_study import TrialFits  # numba loads with the first simulation

    truths = Draws.of(problem.ordered_prior, count, generator(seed, _TRUTHS)).nodes
    for part, *found in TrialFits(problem, design, repeats, engine, REACH, seed, deadline).run(truths, pool):
        yield part, truths[part], *found
