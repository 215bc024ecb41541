"""How far a design will narrow each parameter and target, outcome by outcome."""

from typing import NamedTuple

import numpy as np

from pyoed.arrays import Array
from pyoed.numerics.deadline import Deadline
from pyoed.probability.random_numbers import generator
from pyoed.problem.design import Design
from pyoed.problem.problem import Problem
from pyoed.simulation.quantities import Quantities
from pyoed.simulation.scope import names_of, unknown_parameters
from pyoed.simulation.simulator import Simulator

_DRAWS = 1024  # on which skewness is judged


class Narrowing(NamedTuple):
    """The prior range and the expected narrowing of each target, and then of each uncertain parameter."""

    names: list[str]
    now: Array  # [3, names]: the prior's 5%, 50% and 95%
    left: Array  # [3, names]: the 10%, 50% and 90% of the standard deviation after, as a share of that before
    outcomes: int
    notes: list[str]


class _Symmetrised(Quantities):
    """The quantities, or their logarithms where those are less skewed under the prior."""

    @np.errstate(all="ignore")
    def __init__(self, simulator: Simulator, names: list[str]) -> None:
        super().__init__(simulator, names)
        values = super().values(simulator.problem.ordered_prior.draw(_DRAWS, generator(0)))
        values = values[np.isfinite(values).all(axis=1)]
        plain, logs = (
            np.abs((((v - v.mean(axis=0)) / v.std(axis=0)) ** 3).mean(axis=0)) for v in (values, np.log(values))
        )
        self.logarithmic = logs < plain - 0.1

    @np.errstate(all="ignore")
    def values(self, nodes: Array, strict: bool = False) -> Array:
        values = super().values(nodes, strict)
        return np.where(self.logarithmic, np.log(values), values)


def forecast(problem: Problem, design: Design, deadline: Deadline, seed: int, engine: str) -> Narrowing:
    from pyoed.estimators.preposterior.analysis import preposterior  # numba loads with the first simulation

    names = [*problem.targets, *names_of(problem, unknown_parameters(problem.ordered_prior))]
    quantities = _Symmetrised(simulator := Simulator(problem, engine), names)
    found = preposterior(simulator, problem.layout(design), quantities, seed, deadline)
    with np.errstate(all="ignore"):
        now, shares = (
            found.now.quantiles([0.05, 0.5, 0.95]),
            np.sqrt(found.posteriors.variances / found.source.variance),
        )
        now = np.where(quantities.logarithmic, np.exp(now), now)
    shares = np.nan_to_num(shares, nan=1.0)
    left = np.quantile(shares, [0.1, 0.5, 0.9], axis=0, weights=found.weights, method="inverted_cdf")
    return Narrowing(names, now, left, len(found.weights), found.notes)
