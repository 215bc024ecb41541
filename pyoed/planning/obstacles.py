"""Why no design reaches a precision: the budget, the readings on offer, or parameters that they cannot tell apart.

This is judged in the model linearised at the reference, where a design with the Fisher matrix F leaves the covariance
inv(inv(prior covariance) + F). Its standard deviations are scaled to agree with the forecast at the best design.
"""

import warnings

import numpy as np

from pyoed.arrays import Array
from pyoed.errors import PyOEDWarning
from pyoed.evaluate.fisher import fisher_information
from pyoed.messages import listed
from pyoed.planning.requirements import Attainment, Requirements
from pyoed.problem.design import Design
from pyoed.problem.problem import Problem
from pyoed.problem.subjects import typical_of
from pyoed.simulation.scope import unknown_parameters
from pyoed.simulation.simulator import Simulator
from pyoed.simulation.targets import target_jacobian
from pyoed.size_limits import LIMITS

_FACTORS = np.geomspace(1, 1e5, 241)  # on the number of readings; the last stands for any number
_VAGUE = 1e3  # the standard deviation that stands for no prior at all, in the parameters' own scales
_CONFOUNDED = 0.5  # a correlation that is worth naming


def obstacles(requirements: Requirements, design: Design, found: Attainment, engine: str, is_fixed: bool) -> list[str]:
    """What keeps each requirement from being met, and the way out. With `is_fixed`, only the repeats could change."""
    problem = requirements.problem
    with warnings.catch_warnings(action="ignore", category=PyOEDWarning):
        own = fisher_information(problem, design, engine=engine)
        fullest = fisher_information(problem, _fullest(problem, design, is_fixed), engine=engine).to_numpy()
    linear, texts = _Linearised(problem, list(own.index), engine), []
    for each, ratio, needed in zip(requirements.each, found.ratios, found.needed, strict=True):
        if ratio <= 1:
            continue
        repeated, at_most = (linear.deviations(each.name, matrix) for matrix in (own.to_numpy(), fullest))
        scale = ratio / repeated[0] if np.isfinite(ratio) and repeated[0] > 0 else 1 / needed
        if at_most[-1] * scale > 1:
            texts.append(_confounding(each.name, linear.partners(each.name, fullest), is_fixed))
        elif at_most[0] * scale > 1:
            texts.append(
                f"For {each.name!r} there are too few readings on offer: it would take roughly "
                f"{_FACTORS[(at_most * scale <= 1).argmax()]:.2g} times all of them. Allow more "
                + ("repeats." if is_fixed else "times, replicates or repeats, or use more precise sensors.")
            )
        else:
            factor, cost = _FACTORS[(repeated * scale <= 1).argmax()], problem.cost(design)
            amount = f": repeating this design would take roughly {float(f'{factor * cost:.2g}'):g}" * bool(factor > 1)
            texts.append(f"For {each.name!r} the budget stands in the way{amount}. Raise it.")
    return list(dict.fromkeys(texts))


def _confounding(name: str, partners: list[str], is_fixed: bool) -> str:
    cause = f"cannot tell {name!r} apart from {listed(partners)}" if partners else f"hardly depend on {name!r}"
    way = "Change the design's readings or controls" if is_fixed else "Offer another sensor, control or experiment"
    return f"No number of these readings would do, since they {cause}. {way}."


def _fullest(problem: Problem, design: Design, is_fixed: bool) -> Design:
    """The design with every reading and repeat on offer, whatever the budget and the spacing."""
    counts, rules, whole = problem.repeats_of(design), problem.schedule_rules, problem.experiment_set
    if not is_fixed:
        weights = rules.most if rules.most.sum() <= LIMITS["candidate readings"] else rules.allowed
        design = problem.design(problem.single_layout(design).controls, rules.expanded(weights) * 1.0)
    if not problem.has_open_repeats and not is_fixed:
        return design
    most = [each.choices[-1] if each.choices else count for each, count in zip(whole.experiments, counts, strict=True)]
    return design.with_repeats(dict(zip(whole.names, map(int, most), strict=True)) if whole.names else int(most[0]))


class _Linearised:
    """The parameters and targets as linear functions of parameters that are standard normal under the prior."""

    def __init__(self, problem: Problem, names: list[str], engine: str) -> None:
        simulator = Simulator(typical_of(problem), engine)
        unknown, self.names = unknown_parameters(problem.ordered_prior), names
        covariance = (
            np.diag(_VAGUE * simulator.scales) ** 2 if problem.is_point_guess else problem.prior_nodes.covariance
        )
        covariance = covariance[np.ix_(unknown, unknown)]
        sizes = np.sqrt(np.diag(covariance)) + np.finfo(float).tiny ** 0.25
        variances, axes = np.linalg.eigh(covariance / np.outer(sizes, sizes))
        self.root = sizes[:, None] * axes * np.sqrt(np.maximum(variances, 0))
        self.rows = dict(zip(names, self.root, strict=True))
        if problem.targets:
            slopes = target_jacobian(simulator, problem.reference_point[None], strict=False)[0][:, unknown]
            self.rows |= dict(zip(problem.targets, np.nan_to_num(slopes) @ self.root, strict=True))

    def _spectrum(self, matrix: Array) -> tuple[Array, Array]:
        values, axes = np.linalg.eigh(self.root.T @ matrix @ self.root)
        return np.where(values > 1e-12 * values[-1], values, 0), axes

    def deviations(self, name: str, matrix: Array) -> Array:
        """Its standard deviation under each of `_FACTORS` times that Fisher matrix."""
        values, axes = self._spectrum(matrix)
        return np.sqrt((1 / (1 + np.outer(_FACTORS, values))) @ (self.rows[name] @ axes) ** 2)

    def partners(self, name: str, matrix: Array) -> list[str]:
        """The parameters with which it stays correlated after any number of those readings."""
        values, axes = self._spectrum(matrix)
        left = np.array([self.rows[each] for each in (name, *self.names)]) @ axes / np.sqrt(1 + _FACTORS[-1] * values)
        left /= np.maximum(np.linalg.norm(left, axis=1, keepdims=True), np.finfo(float).tiny)
        strengths = dict(zip(self.names, np.abs(left[1:] @ left[0]), strict=True))
        strong = (each for each in self.names if each != name and strengths[each] > _CONFOUNDED)
        return sorted(strong, key=lambda each: -strengths[each])[:4]
