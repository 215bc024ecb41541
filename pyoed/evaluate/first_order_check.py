"""Whether the first-order Fisher matrix of a population's design can be trusted."""

from typing import NamedTuple

import numpy as np

from pyoed.errors import SimulationError
from pyoed.evaluate.fisher import FisherMatrix, of_population
from pyoed.population.information import ROUGH
from pyoed.problem.design import Design
from pyoed.problem.problem import Problem
from pyoed.problem.result import Result

_TOLERATED = 1.15  # the ratio of two standard errors, beyond three Monte Carlo errors
_SHOWN = 4


class FirstOrderCheck(NamedTuple):
    """Both matrices at the problem's reference. There is no exact one if the model fails for many subjects."""

    first_order: FisherMatrix
    exact: FisherMatrix | None
    cautions: list[str]


def check_first_order(
    problem: Problem, design: Design | Result, engine: str = "auto", seed: int = 0
) -> FirstOrderCheck:
    """Compare the standard errors of both methods. The cautions name those that differ by more than 15%."""
    first, notes = of_population(problem, design, problem.reference_point, engine, "first-order")
    try:
        exact, more = of_population(problem, design, problem.reference_point, engine, "exact", seed)
    except SimulationError as error:
        return FirstOrderCheck(first, None, [*notes, f"The first-order errors could not be checked. {error}"])
    rough, true, slack = first.standard_errors, exact.standard_errors, 3 * exact.monte_carlo_errors
    differs = (true - slack > _TOLERATED * rough) | (true + slack < rough / _TOLERATED)
    cautions = [note for note in dict.fromkeys([*notes, *more]) if note != ROUGH]  # this is that check
    if differs.any():
        ratios = (true / rough)[differs].sort_values(ascending=False)
        named = [f"{name!r} ({true[name]:.3g}, not {rough[name]:.3g})" for name in ratios.index[:_SHOWN]]
        others = f", and {len(ratios) - _SHOWN} more" * (len(ratios) > _SHOWN)
        verdict = "promises too much" if np.any(ratios > 1) else "understates what the design tells"
        cautions.append(
            f"The first-order approximation {verdict}. The exact standard error differs for {', '.join(named)}"
            f"{others}. Size the study by method='exact', and search with Fisher(..., method='exact')."
        )
    return FirstOrderCheck(first, exact, cautions)
