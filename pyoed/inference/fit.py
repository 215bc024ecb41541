"""`fit`: the parameters that explain the data best."""

import html
import warnings
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import special

from pyoed.arrays import Array
from pyoed.checks import as_count, as_number
from pyoed.engines.workload import LOCAL_FIT, engine_for_work
from pyoed.errors import InputError, InputTypeError, PyOEDWarning
from pyoed.evaluate.fisher import FisherMatrix
from pyoed.formats.measurements import read_measurements
from pyoed.inference.measured import Measured, check_options
from pyoed.inference.repeats import repeat_cautions
from pyoed.inference.residuals import correlation_cautions, noise_cautions
from pyoed.inference.rival_fits import fit_each
from pyoed.inference.space import Space
from pyoed.messages import listed, unknown
from pyoed.numerics.deadline import Deadline, limited
from pyoed.numerics.executors import single_threaded_blas
from pyoed.probability.likelihood import QuadraticExpansion, log_likelihood
from pyoed.probability.random_numbers import generator
from pyoed.problem.design import Design
from pyoed.problem.problem import Problem, as_design, as_problem
from pyoed.problem.result import Result, stop_note
from pyoed.problem.status import Status
from pyoed.simulation.overflow import plain_failures

_METHODS = {"ml": "maximum likelihood", "map": "posterior mode"}


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """An estimate, and how far it can be trusted.

    Attributes:
        estimate: a value for each parameter.
        covariance: from the curvature at the estimate; inf for a parameter that the data do not determine.
        log_likelihood: of the data at the estimate.
        residuals: the data, with the model's `fitted` value and a `residual` that should be standard normal.
            For a value below a detection limit it is the median of what the residual may have been.
        peaks: the estimate and every other local optimum that fits nearly as well, with its `log_ratio` to the best.
        method: "ml" or "map".
        controls: those of the experiment.
        cautions: what was warned of.
        status: "converged", or how else the search ended, such as "time_limit" or "interrupted".
        subjects: for a population, a row for each subject. It has each random parameter and its effect `eta` at the
            subject's conditional mode (the empirical Bayes estimates), and the effect's conditional sd. The
            `residuals` are then about those, and `typical` is the value without random effects.
        log_likelihood_error: the Monte Carlo error of a population's marginal `log_likelihood`.
    """

    estimate: pd.Series
    covariance: pd.DataFrame
    log_likelihood: float
    residuals: pd.DataFrame
    peaks: pd.DataFrame
    method: str
    controls: dict[str, Array]
    cautions: list[str]
    status: Status = Status.CONVERGED
    subjects: pd.DataFrame | None = None
    log_likelihood_error: float = 0.0

    @property
    def standard_errors(self) -> pd.Series:
        return pd.Series(np.sqrt(np.diag(self.covariance)), index=self.estimate.index, name="standard error")

    @property
    def correlations(self) -> pd.DataFrame:
        return self.covariance / np.outer(self.standard_errors, self.standard_errors)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Each estimate with its standard error and its normal interval of mass `level`."""
        if not 0 < as_number("level", level) < 1:
            raise InputError(f"level must lie between 0 and 1, got {level}.")
        reach = special.ndtri((1 + level) / 2) * self.standard_errors
        ends = {"lower": self.estimate - reach, "upper": self.estimate + reach}
        return pd.DataFrame({"estimate": self.estimate, "standard error": self.standard_errors, **ends})

    def _headline(self) -> str:
        whose = "" if self.subjects is None else f" of {len(self.subjects)} subjects"
        return f"Fit by {_METHODS[self.method]} to {len(self.residuals)} values{whose}, with 95% intervals"

    def __repr__(self) -> str:
        return "\n".join([self._headline(), self.summary().to_string(float_format="{:.4g}".format), *self.cautions])

    def _repr_html_(self) -> str:
        notes = "".join(f"<p>{html.escape(text)}</p>" for text in self.cautions)
        return f"<p><b>{self._headline()}</b></p>{self.summary().to_html()}{notes}"


def fit(
    problem: Problem,
    design: Design | Result | None,
    data: Any,
    *,
    method: Literal["ml", "map"] = "ml",
    starts: int = 48,
    seed: int = 0,
    engine: str = "auto",
    time_limit: float | None = None,
    **options: Any,
) -> Fit | Any:
    """The global best `Fit` of the parameters to the data. For `rivals`, that of each model, by name.

    It warns when the residuals contradict the stated noise or are correlated in time, and when the data leave the
    estimate open.

    For a population it maximises the marginal likelihood. The data then need a column `subject` or `ID`. A column that
    is named like a control gives each subject's own value, and dose records such as NONMEM's replace the model's doses.

    Args:
        design: gives the controls. The times and sensors are those of the data. A population's fit takes None,
            if the data and the problem fix all controls.
        data: a DataFrame or a file, as for `read_measurements`.
        method: "ml" maximises the likelihood within the prior's support, and "map" the posterior density. A
            parameter that the prior gives as a number is held there, unless all are. They are then a guess, and an
            estimate takes the other sign if the data demand it.
        starts: the most local searches, each from a basin of its own.
        time_limit: in seconds. It and Ctrl-C give the best fit so far, with a warning and that `status`.
        options: those of `read_measurements`, such as `select={"ID": 3}`.
    """
    from pyoed.inference.global_fit import global_fit

    check_options(fit, options)
    if not isinstance(method, str) or method not in _METHODS:
        raise InputError(unknown("method", method, _METHODS))
    starts, rng = as_count("starts", starts), generator(seed)
    engine = engine_for_work(engine, as_problem(problem), LOCAL_FIT.times(starts), time_limit)
    problem = as_problem(problem, design)
    if problem.is_population:
        with limited(time_limit) as deadline, single_threaded_blas(), plain_failures():
            found, converged = _fit_population(problem, design, data, method, starts, rng, engine, deadline, options)
            return _announced(found, deadline.stopped, converged)
    if design is None:
        raise InputTypeError("Only a population is fitted without a design. Give one, or give the problem random=.")
    design = as_design(design)
    if problem.has_rivals:
        one = partial(fit, design=design, method=method, starts=starts, seed=seed, engine=engine)
        return fit_each(problem, read_measurements(data, problem.first, **options), time_limit, one)
    with limited(time_limit) as deadline, single_threaded_blas(), plain_failures():
        measured = Measured(problem, design, data, engine, deadline, **options)
        space, modes, converged, cautions = global_fit(measured, method == "map", starts, rng)
        stop = deadline.stopped
        found = _describe(measured.until(Deadline()), space, modes, method, design, finished=not stop)
    found.cautions.extend(cautions)
    if method == "map" and (earlier := getattr(problem.prior, "seen", ())):
        found.cautions.extend(repeat_cautions(measured.until(Deadline()), earlier, found.estimate.to_numpy()[None]))
    return _announced(found, stop, converged)


def _fit_population(
    problem: Problem,
    design: Design | Result | None,
    data: Any,
    method: str,
    starts: int,
    rng: np.random.Generator,
    engine: str,
    deadline: Deadline,
    options: dict[str, Any],
) -> tuple[Fit, bool]:
    from pyoed.formats.subjects import read_subjects  # numba loads with the first simulation
    from pyoed.inference.population_fit import PopulationFit
    from pyoed.inference.recorded import Recorded

    design = None if design is None else as_design(design)
    recorded = Recorded(problem, read_subjects(data, problem, design, **options), engine, deadline)
    (search := PopulationFit(recorded, method == "map", rng)).run(starts)
    return Fit(**search.describe(), method=method, controls={} if design is None else design.controls), search.converged


def _announced(found: Fit, stop: Any, converged: bool) -> Fit:
    """The fit with its status, once its cautions have been issued."""
    if stop:
        found = replace(found, status=Status(stop))
        found.cautions.insert(0, f"{stop_note(stop)} The estimate is the best so far, and a better one may exist.")
    elif not converged:
        found = replace(found, status=Status.ITERATION_LIMIT)
        found.cautions.append("The search did not converge. Narrow the prior, or lower the problem's rtol.")
    for text in found.cautions:
        warnings.warn(text, PyOEDWarning, stacklevel=3)
    return found


def _describe(
    measured: Measured, space: Space, modes: QuadraticExpansion, method: str, design: Design | Result, finished: bool
) -> Fit:
    names, noise, point = measured.simulator.problem.model.parameters, measured.noise, modes.points[:1]
    nodes, jacobian = space.parameters(modes.points), space.jacobian(point)
    rows, weighted = (part[0] for part in measured.linearise(nodes[:1], jacobian))
    weighted = noise.weighted(rows, weighted)
    if not np.isfinite(weighted).all():  # a start that no time was left to check
        rows, weighted = measured.predict(nodes[:1])[0], np.zeros_like(weighted)
    precision = weighted.T @ weighted + (space.expand_prior(point).curvature[0] if method == "map" else 0)
    leverages = np.einsum("ri,ij,rj->r", weighted, np.linalg.pinv(precision, 1e-12, hermitian=True), weighted)
    units, covariance = jacobian[0].sum(axis=0), np.zeros((len(names), len(names)))
    covariance[np.ix_(space.active, space.active)] = FisherMatrix(precision).covariance * np.outer(units, units)

    scores = noise.normal_scores(measured.values, rows)
    fitted, errors, cautions = np.array(names)[space.active], np.sqrt(np.diag(covariance))[space.active], []
    if finished:  # else the search is to blame for the residuals
        cautions = noise_cautions(measured, scores, leverages) + correlation_cautions(measured, rows, scores, weighted)
    near = np.clip(1e-3 * errors / units, 2e-9 if method == "map" else 1e-15, 1e-6)  # to the edge, in the box's units
    if (
        ordered_prior := measured.simulator.problem.ordered_prior
    ).is_point:  # an estimate of zero is no scale for its error
        units = np.maximum(units, 1e-3 * np.abs(ordered_prior.summary_points[0][0, space.active]))
    if len(lost := fitted[~(errors < 1e3 * units)]):
        cautions.append(f"The data do not determine {listed(lost.tolist())}. Measure more, or use method='map'.")
    elif len(edge := fitted[np.minimum(point[0] - space.low, space.high - point[0]) < near]):
        cautions.append(f"The estimate of {listed(edge.tolist())} lies on the edge of the prior. Consider a wider one.")
    if len(nodes) > 1 and not len(lost):
        cautions.append(f"{len(nodes)} separate estimates fit about equally well. See .peaks; update keeps them all.")
    table = pd.DataFrame(nodes, columns=names)
    table.insert(len(names), "log_ratio", modes.log_density - modes.log_density[0], allow_duplicates=True)
    return Fit(
        estimate=pd.Series(nodes[0], index=names, name="estimate"),
        covariance=pd.DataFrame(covariance, index=names, columns=names),
        log_likelihood=float(log_likelihood(noise, measured.values, rows)) + measured.log_volume,
        residuals=measured.data.assign(fitted=measured.outputs(nodes[:1])[0], residual=scores[measured.shown]),
        peaks=table,
        method=method,
        controls=as_design(design).controls,
        cautions=cautions,
    )
