"""How well each parameter and target will be known: narrowed from a prior, or estimated about a guess."""

from typing import NamedTuple

import numpy as np

from pyoed.arrays import Array, Mask
from pyoed.evaluate.first_order_check import check_first_order
from pyoed.evaluate.fisher import fisher_information
from pyoed.evaluate.forecast import forecast
from pyoed.messages import listed
from pyoed.numerics.deadline import Deadline
from pyoed.numerics.delta_method import delta_variances
from pyoed.probability.prior import SamplePrior
from pyoed.probability.random_numbers import generator
from pyoed.problem.design import Design
from pyoed.problem.problem import Problem
from pyoed.problem.subjects import typical_of
from pyoed.sampling.diagnostics import between_groups_ess
from pyoed.simulation.quantities import Quantities, flat_notes
from pyoed.simulation.scope import names_of, unknown_parameters
from pyoed.simulation.simulator import Simulator

_DRAWS = 1024  # on which skewness is judged
_ROUGH = 0.1  # a larger relative Monte Carlo error in a standard deviation bars a verdict
_FEW = 50  # effective samples, which give that error
_AFTER = ["lower_after", "upper_after"]


class Narrowing(NamedTuple):
    """The prior range and the expected narrowing of each target, and then of each uncertain parameter."""

    names: list[str]
    now: Array  # [3, names]: the prior's 5%, 50% and 95%; a population has the mean in the middle
    after: Array  # [2, names]: the posterior's 5% and 95%, after a typical outcome
    left: Array  # [3, names]: the 10%, 50% and 90% of the standard deviation after, as a share of that before
    is_rough: Mask
    method: str
    notes: list[str]


class Precision(NamedTuple):
    """The value and the standard error of each target, and then of each parameter."""

    names: list[str]
    values: Array
    errors: Array
    first_order: Array | None  # where `errors` are those of a population's exact matrix
    is_rough: Mask
    notes: list[str]

    def relative(self, errors: Array | None = None) -> Array:
        """Errors, by default the `errors`, as a share of the values. That of a value of zero is infinite."""
        given = self.errors if errors is None else errors
        return np.divide(given, np.abs(self.values), out=np.full(len(given), np.inf), where=self.values != 0)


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


def narrowing(problem: Problem, design: Design, deadline: Deadline, seed: int, engine: str) -> Narrowing:
    """By the analysis behind `forecast`, with skewed quantities on a logarithmic scale."""
    from pyoed.estimators.preposterior.analysis import preposterior  # numba loads with the first simulation

    if problem.is_population:
        return _of_population(problem, design, seed, engine)
    quantities = _Symmetrised(simulator := Simulator(problem, engine), names := _names(problem))
    found = preposterior(simulator, problem.layout(design), quantities, seed, deadline)
    with np.errstate(all="ignore"):
        now, after = (
            np.where(quantities.logarithmic, np.exp(each), each)
            for each in (found.now.quantiles([0.05, 0.5, 0.95]), found.intervals(0.9))
        )
        shares = np.nan_to_num(np.sqrt(found.posteriors.variances / found.source.variance), nan=1.0)
    left = np.quantile(shares, [0.1, 0.5, 0.9], axis=0, weights=found.weights, method="inverted_cdf")
    method = f"It is the median over {len(found.weights)} simulated outcomes, followed by the range of the middle 80%."
    is_rough, notes = _unconverged(problem, quantities)
    return Narrowing(names, now, after, left, is_rough | bool(found.notes), method, [*found.notes, *notes])


def _names(problem: Problem) -> list[str]:
    return list(dict.fromkeys([*problem.targets, *names_of(problem, unknown_parameters(problem.ordered_prior))]))


def _unconverged(problem: Problem, quantities: Quantities) -> tuple[Mask, list[str]]:
    """The quantities for which a sampled prior is too rough, and a warning unless it has one of its own."""
    prior, names = problem.ordered_prior, np.array(quantities.names)
    if parameters := getattr(prior, "unconverged", ()):  # and so may be any target that is no parameter
        return np.isin(names, parameters) | ~np.isin(names, problem.model.parameters), []
    if not isinstance(prior, SamplePrior) or prior.groups is None:
        return np.zeros(len(names), dtype=bool), []
    is_rough = between_groups_ess(np.nan_to_num(quantities.values(prior.values)), prior.masses, prior.groups) < _FEW
    text = (
        f"The prior's samples are worth fewer than {_FEW} independent draws for {listed(names[is_rough].tolist())}, so "
        "those figures are rough. Sample for longer."
    )
    return is_rough, [text] * bool(is_rough.any())


def _of_population(problem: Problem, design: Design, seed: int, engine: str) -> Narrowing:
    table = forecast(problem, design, seed=seed, engine=engine).loc[_names(problem)]
    now, after = (table[columns].to_numpy().T for columns in (["lower_now", "mean", "upper_now"], _AFTER))
    left = np.tile((table["sd_after"] / table["sd_now"]).fillna(1), (3, 1))
    is_rough = ~(table["stderr"] <= _ROUGH * table["sd_after"]).to_numpy()
    return Narrowing(list(table.index), now, after, left, is_rough, f"It is by {table.attrs['method']}.", [])


def precision(problem: Problem, design: Design, seed: int, engine: str) -> Precision:
    """The standard errors at the reference. A population's are those of the exact matrix, where that can be had."""
    notes, rougher = list[str](), None
    if problem.random:
        first, exact, notes = check_first_order(problem, design, engine, seed)
        matrix, rougher = (first, None) if exact is None else (exact, first)
    else:
        matrix = fisher_information(problem, design, engine=engine)
    names, point = list(dict.fromkeys([*problem.targets, *matrix.index])), problem.reference_point[None]
    quantities = Quantities(Simulator(typical_of(problem), engine), names)
    slopes = quantities.jacobian(point, strict=True)[0][:, np.isin(problem.model.parameters, matrix.index)]
    errors = np.sqrt(delta_variances(matrix.to_numpy(), slopes))
    first_order = None if rougher is None else np.sqrt(delta_variances(rougher.to_numpy(), slopes))
    noise = (matrix.monte_carlo_errors / matrix.standard_errors).fillna(0)
    is_rough = (noise.reindex(names, fill_value=noise.max()) > _ROUGH).to_numpy() | ~slopes.any(axis=1)
    if noise.max() > _ROUGH:
        notes.append(
            f"The exact standard errors have a Monte Carlo error of up to {noise.max():.0%}, so they are rough."
        )
    values = quantities.values(point, strict=True)[0]
    return Precision(names, values, errors, first_order, is_rough, [*notes, *flat_notes(names, slopes)])
