"""`forecast`: how far a design will narrow each parameter and target."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from pyoed.arrays import Array
from pyoed.checks import as_number
from pyoed.errors import InputError, PyOEDWarning, SimulationError
from pyoed.evaluate.fisher import fisher_information
from pyoed.messages import listed
from pyoed.numerics.deadline import Deadline, limited
from pyoed.numerics.delta_method import delta_variances
from pyoed.numerics.executors import single_threaded_blas
from pyoed.probability.random_numbers import generator
from pyoed.problem.criteria import EIG, as_method
from pyoed.problem.design import Design
from pyoed.problem.problem import Problem, as_problem
from pyoed.problem.result import Result
from pyoed.problem.subjects import typical_of
from pyoed.simulation.criterion import check_uncertain, explained_overflow
from pyoed.simulation.quantities import Quantities, flat_notes, quantity_names
from pyoed.simulation.sample_error import spread_errors
from pyoed.simulation.simulator import Simulator

_STREAM, _DRAWS, _POOL = 41, 512, 2**14  # for a population: the draws with a Fisher matrix, and those of the prior


class Spreads(NamedTuple):
    """The columns of a forecast, each [quantities], and how they were found."""

    mean: Array
    sd_now: Array
    sd_after: Array
    stderr: Array
    lower_now: Array
    upper_now: Array
    lower_after: Array
    upper_after: Array
    method: str
    notes: list[str]


def forecast(
    problem: Problem,
    design: Design | Result,
    *,
    level: float = 0.9,
    precision: float | None = None,
    seed: int = 0,
    engine: str = "auto",
    time_limit: float | None = None,
    method: str = "first-order",
) -> pd.DataFrame:
    """What is known of each parameter and target now, and what will be known after the design.

    The rows are indexed by name. The columns are:
        mean, sd_now: under the prior.
        sd_after: the root of the expected posterior variance, and so the root mean square error of the posterior mean.
        stderr: the Monte Carlo error of `sd_after`, with that of the prior if it is a sampled posterior.
        lower_now, upper_now: the prior's central interval.
        lower_after, upper_after: the posterior's, after a typical outcome: one that leaves the median where it is.

    Under a point guess `sd_now` is infinite, and `sd_after` is the standard error from the Fisher matrix.
    `table.attrs["method"]` says how the posteriors were found.

    Args:
        level: the mass of the intervals.
        precision: the `stderr` to reach, as a share of `sd_after`. By default 0.01, as far as that is quick.
        time_limit: in seconds. It and Ctrl-C give rougher figures, with a warning where that matters.
        method: for a population's Fisher matrix. Under a prior, its posteriors are Laplace's approximation on that
            matrix, and `precision` has no effect. Its targets are those of the typical subject.
    """
    if not 0 < as_number("level", level) < 1:
        raise InputError(f"level must lie between 0 and 1, got {level}.")
    as_method(method)
    precision = None if precision is None else as_number("precision", precision, above=0)
    with limited(time_limit) as deadline, single_threaded_blas(), explained_overflow():
        if as_problem(problem).is_point_guess:
            found = _at_a_guess(problem, design, level, engine, method, seed)
        elif problem.is_population:
            found = _by_laplace(problem, design, level, engine, method, seed)
        else:
            found = _over_the_prior(as_problem(problem, design), design, level, precision, seed, engine, deadline)
    for note in found.notes:
        warnings.warn(note, PyOEDWarning, stacklevel=2)
    columns = {name: column for name, column in found._asdict().items() if isinstance(column, np.ndarray)}
    table = pd.DataFrame(columns, index=pd.Index(quantity_names(problem), name="quantity"))
    table.attrs["method"] = found.method
    return table


def _over_the_prior(
    problem: Problem,
    design: Design | Result,
    level: float,
    precision: float | None,
    seed: int,
    engine: str,
    deadline: Deadline,
) -> Spreads:
    from pyoed.estimators.preposterior.analysis import preposterior  # numba loads with the first simulation

    check_uncertain(problem.single(), EIG())
    simulator = Simulator(problem, engine)
    quantities = Quantities(simulator)
    found = preposterior(simulator, problem.layout(design), quantities, seed, deadline, precision)
    (variance, error), now = found.variances(), found.now
    after = np.sqrt(variance)
    stderr = np.divide(error, 2 * after, out=np.zeros(len(after)), where=after > 0)
    stderr = np.hypot(stderr, after * spread_errors(quantities))
    (low, high), (lower, upper) = now.quantiles([(1 - level) / 2, (1 + level) / 2]), found.intervals(level)
    notes = [*found.notes, *now.tail_notes(quantity_names(problem))]
    return Spreads(now.mean, np.sqrt(now.variance), after, stderr, low, high, lower, upper, found.method, notes)


def _by_laplace(
    problem: Problem, design: Design | Result, level: float, engine: str, method: str, seed: int
) -> Spreads:
    """Each interval narrows on the prior's normal scores, by the share of the spread that Laplace's posteriors keep."""
    from pyoed.estimators.preposterior.moments import Pool
    from pyoed.population.criteria import laplace_variance, mixture_notes
    from pyoed.population.methods import method_named

    quantities, rng = Quantities(Simulator(typical_of(problem), engine)), generator(seed, _STREAM)
    criterion, now = laplace_variance(quantities, _DRAWS, rng), Pool.of(problem.ordered_prior, quantities, _POOL, rng)
    information = method_named(method)(problem, engine, criterion.nodes.values, seed)
    found = information.of_design(problem.single_layout(design), problem.repeats_of(design))
    before, left = (np.einsum("pii->ip", criterion.covariance(each)) for each in (0 * found.values, found.values))
    if np.isnan(variance := criterion.mean(left)).any():
        raise SimulationError("The model fails for too much of the prior. Narrow the prior.")
    after = np.sqrt(np.minimum(variance, now.variance))
    stderr = np.divide(np.nanstd(left, axis=1), 2 * after * _DRAWS**0.5, out=np.zeros(len(after)), where=after > 0)
    kept = np.sqrt(np.nanmedian(np.divide(left, before, out=np.ones(left.shape), where=before != 0), axis=1))
    scores = special.ndtri([(1 - level) / 2, (1 + level) / 2])
    low, high = now.quantiles(special.ndtr(scores).tolist())
    lower, upper = np.transpose([now.quantiles(special.ndtr(k * scores).tolist())[:, i] for i, k in enumerate(kept)])
    varies = (now.variance > 0) & ~np.nan_to_num(before).any(axis=1)
    notes = [*found.notes, *mixture_notes(problem), *now.tail_notes(quantities.names)]
    if varies.any():
        names = listed(np.array(quantities.names)[varies].tolist())
        notes.append(f"{names} moves only in steps, for which Laplace's approximation has no forecast.")
    after = np.where(varies, np.nan, after)
    how = f"Laplace's approximation on the {method} Fisher matrix"
    return Spreads(now.mean, np.sqrt(now.variance), after, stderr, low, high, lower, upper, how, notes)


def _at_a_guess(
    problem: Problem, design: Design | Result, level: float, engine: str, method: str, seed: int
) -> Spreads:
    """Wald intervals, by the delta method."""
    matrix, point = (
        fisher_information(problem, design, engine=engine, method=method, seed=seed),
        problem.reference_point[None],
    )
    quantities = Quantities(Simulator(typical_of(problem), engine))
    how = f"the {method} Fisher matrix" if problem.random else "the Fisher matrix"
    mean, slopes = quantities.values(point, strict=True)[0], quantities.jacobian(point, strict=True)[0]
    after, unknown = np.sqrt(delta_variances(matrix.to_numpy(), slopes)), np.full(len(mean), np.inf)
    reach, notes = special.ndtri((1 + level) / 2) * after, flat_notes(quantities.names, slopes)
    intervals = -unknown, unknown, mean - reach, mean + reach
    return Spreads(mean, unknown, after, np.zeros(len(mean)), *intervals, how, notes)
