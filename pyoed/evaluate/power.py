"""`power`: the chance that a study will detect an effect."""

import warnings

import numpy as np
from scipy import special

from pyoed.checks import as_number
from pyoed.errors import InputError, PyOEDWarning
from pyoed.evaluate.fisher import fisher_information
from pyoed.numerics.delta_method import delta_variances
from pyoed.problem.design import Design
from pyoed.problem.problem import Problem, as_problem
from pyoed.problem.result import Result
from pyoed.problem.subjects import typical_of
from pyoed.simulation.quantities import Quantities
from pyoed.simulation.scope import unknown_parameters
from pyoed.simulation.simulator import Simulator


def power(
    problem: Problem,
    design: Design | Result,
    parameter: str,
    level: float = 0.05,
    *,
    method: str = "first-order",
    engine: str = "auto",
) -> float:
    """The power of the two-sided Wald test of a parameter, or a target, against zero (Retout et al. 2007).

    It is Φ(|β|/s - z) + Φ(-|β|/s - z), with the value β at the problem's reference, its standard error s from
    `fisher_information` by `method`, and the normal quantile z at 1 - level/2. To test against another value, state the
    difference as a target.
    """
    if not 0 < as_number("level", level) < 1:
        raise InputError(f"level must lie between 0 and 1, got {level:g}. For 5%, write 0.05.")
    quantities = Quantities(Simulator(typical_of(as_problem(problem)), engine), [parameter])
    if any(each.random.sd == parameter for each in problem.effects.effects):
        raise InputError(
            f"{parameter!r} is a standard deviation, so zero lies on the edge of its range, where a Wald test does not "
            "hold. Go by its relative standard error."
        )
    point = problem.reference_point[None]
    slopes = quantities.jacobian(point, strict=True)[0][:, unknown_parameters(problem.ordered_prior)]
    if not slopes.any():
        raise InputError(
            f"{parameter!r} is known, or has no slope, so there is nothing to test. Give it a distribution."
        )
    matrix = fisher_information(problem, design, engine=engine, method=method)
    error = np.sqrt(delta_variances(matrix.to_numpy(), slopes)[0])
    if np.isinf(error) and not problem.is_population:  # whose matrix has warned already
        warnings.warn(f"The design cannot determine {parameter!r}, so it has no power.", PyOEDWarning, stacklevel=2)
    shift, critical = abs(quantities.values(point, strict=True)[0, 0]) / error, special.ndtri(1 - level / 2)
    return float(special.ndtr(shift - critical) + special.ndtr(-shift - critical))
