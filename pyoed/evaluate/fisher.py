"""The Fisher matrix of a design, and what it says of the estimates."""

import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd

from pyoed.arrays import Array
from pyoed.errors import PyOEDWarning
from pyoed.population.confounding import NULL, REMEDY, confounding
from pyoed.problem.criteria import as_method
from pyoed.problem.design import Design
from pyoed.problem.problem import Problem, as_problem
from pyoed.problem.result import Result
from pyoed.simulation.fisher_matrix import converged_matrix
from pyoed.simulation.scope import names_of, reference_notes, unknown_parameters


class FisherMatrix(pd.DataFrame):
    """A DataFrame of parameters by parameters, with the errors that it implies as properties."""

    _metadata = ["_replicates"]
    _replicates: Array | None = None  # independent estimates, where the matrix comes from simulated subjects

    def _split(self) -> tuple[Array, Array, Array]:
        """The inverse on the identifiable subspace; the null directions as rows; and the scales `diag(F)**-0.5`."""
        matrix = self.to_numpy()
        scales = 1 / np.sqrt(np.where(np.diag(matrix) > 0, np.diag(matrix), 1))
        spread, axes = np.linalg.eigh(matrix * np.outer(scales, scales))
        known = spread > NULL * spread[-1]
        inverse = (axes[:, known] / spread[known]) @ axes[:, known].T
        return inverse * np.outer(scales, scales), axes[:, ~known].T, scales

    @property
    def covariance(self) -> pd.DataFrame:
        """The expected covariance of the estimates. A parameter that is not identified has inf and NaN."""
        inverse, lost, _ = self._split()
        unknown = np.linalg.norm(lost, axis=0) > 1e-5
        inverse[unknown, :] = inverse[:, unknown] = np.nan
        inverse[unknown, unknown] = np.inf
        return pd.DataFrame(inverse, index=self.index, columns=self.columns)

    @property
    def standard_errors(self) -> pd.Series:
        return pd.Series(np.sqrt(np.diag(self.covariance)), index=self.index, name="standard error")

    @property
    def monte_carlo_errors(self) -> pd.Series:
        """The standard error of each of the `standard_errors`, by the delta method. Zero unless the method is exact."""
        inverse = self._split()[0]
        with np.errstate(invalid="ignore", divide="ignore"):
            errors = self._spread(inverse[:, :, None] * inverse[:, None]) / (2 * self.standard_errors)
        return errors.fillna(0).rename("Monte Carlo error")

    @property
    def log_det_error(self) -> float:
        """The Monte Carlo standard error of ln det. Zero unless the method is exact."""
        return float(self._spread(self._split()[0][None])[0])

    def _spread(self, gradients: Array) -> Array:
        """The standard error of functions of the matrix that have these `gradients` [functions, size, size]."""
        if self._replicates is None:
            return np.zeros(len(gradients))
        terms = np.einsum("fij,rij->rf", gradients, self._replicates)
        return terms.std(axis=0, ddof=1) / np.sqrt(len(terms))

    @property
    def correlations(self) -> pd.DataFrame:
        return self.covariance / np.outer(self.standard_errors, self.standard_errors)

    @property
    def unidentifiable(self) -> pd.DataFrame:
        """A row for each direction in which the parameters can move without changing any reading."""
        _, lost, scales = self._split()
        directions = np.where(np.abs(lost) > 1e-5, lost, 0) * scales
        largest = np.take_along_axis(directions, np.abs(directions).argmax(axis=1)[:, None], axis=1)
        return pd.DataFrame(directions / largest, columns=self.columns).rename_axis("direction")


def fisher_information(
    problem: Problem,
    design: Design | Result,
    parameters: Mapping[str, float] | None = None,
    *,
    engine: str = "auto",
    method: str = "first-order",
    seed: int = 0,
) -> FisherMatrix:
    """The design's Fisher matrix at `parameters`, by default the problem's reference.

    The result also has `standard_errors`, `covariance`, `correlations` and `unidentifiable`. A parameter that the
    prior gives as a number, beside uncertain ones, is known and has no row.

    Args:
        method: for a population. "first-order" is the block-diagonal matrix of the model linearised in the random
            effects. Its rows are the model's parameters, so standard deviations and not variances. "exact" is the
            covariance of the scores of subjects that are simulated from `seed`. It takes some seconds, and has
            `monte_carlo_errors` and a `log_det_error`.
    """
    as_method(method)
    problem = as_problem(problem) if as_problem(problem).is_population else problem.single()
    point = problem.reference_point if parameters is None else problem.parameter_vector("parameters", parameters)
    if problem.is_population:
        matrix, notes = of_population(problem, design, point, engine, method, seed)
    else:
        matrix, notes = _of_alike_runs(problem, design, point, engine)
    for note in [*notes, *(reference_notes(problem) if parameters is None else ())]:
        warnings.warn(note, PyOEDWarning, stacklevel=2)
    return matrix


def of_population(
    problem: Problem, design: Design | Result, point: Array, engine: str, method: str, seed: int = 0
) -> tuple[FisherMatrix, list[str]]:
    """A population's Fisher matrix at `point`, and what a user should be warned of."""
    from pyoed.population.methods import method_named  # numba loads with the first simulation

    if point is not problem.reference_point:
        problem.effects.check(point, problem.prior_nodes)
    information = method_named(method)(problem, engine, point[None], seed)
    found = information.of_design(problem.single_layout(design), problem.repeats_of(design))
    names, notes = names_of(problem, information.unknown), list(found.notes)
    if lost := confounding(found.values[0], names):
        notes.append(f"The design {lost}. {REMEDY}")
    matrix = FisherMatrix(found.values[0], labels := pd.Index(names), labels.view(), copy=False)
    matrix._replicates = None if found.replicates is None else found.replicates[:, 0]
    return matrix, notes


def _of_alike_runs(
    problem: Problem, design: Design | Result, point: Array, engine: str
) -> tuple[FisherMatrix, list[str]]:
    matrix, notes = converged_matrix(problem, engine, problem.summed_layout(design), point)
    names = names_of(problem, unknown_parameters(problem.ordered_prior))
    return FisherMatrix(matrix, index=names, columns=names), notes
