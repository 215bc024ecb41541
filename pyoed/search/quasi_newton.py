"""Quasi-Newton steps in the controls. Unlike an interior-point method, they profit from a start near the optimum."""

from functools import partial
from typing import Any

import numpy as np
from scipy import optimize

from pyoed.arrays import Array
from pyoed.numerics.deadline import Deadline
from pyoed.objectives.base import ValueAndGradient
from pyoed.objectives.criterion import Optimum
from pyoed.objectives.relaxation import scaled_constraints
from pyoed.problem.rules.controls import ControlRules
from pyoed.problem.status import Status
from pyoed.search.levels import ascend_on_levels

_TRUST_REGIONS = 3
_LEAST_RADIUS = 1e-3  # of the controls' ranges


def ascend(
    function: ValueAndGradient,
    rules: ControlRules,
    controls: Array,
    iterations: int,
    tolerance: float,
    deadline: Deadline,
    trials: int = 6,
) -> Optimum:
    """L-BFGS-B within the controls' bounds, or SLSQP under their linear constraints. `trials` caps a line search.

    A line search learns little from a point at which the model fails. After one, the steps go on within a trust region
    that ends halfway to it.
    """
    if rules.levels:
        smooth = partial(ascend, function, iterations=iterations, tolerance=tolerance, deadline=deadline, trials=trials)
        return ascend_on_levels(function, smooth, rules, controls, 2 * iterations, tolerance, deadline)
    free, lowest, failures = np.flatnonzero(rules.high > rules.low), 0.0, list[Array]()
    span = (rules.high - rules.low)[free]
    if len(free) == 0:
        return Optimum(controls, 0, Status.CONVERGED)

    def spread(values: Array) -> Array:
        every = np.zeros(len(controls))
        every[free] = values
        return every

    def cost(places: Array) -> tuple[float, Array]:
        nonlocal lowest
        value, gradient = function(rules.low + spread(span * places))
        if not np.isfinite(value):
            failures.append(places.copy())
            return 1 - lowest, np.zeros(len(places))  # worse than any so far, so the line search steps back
        lowest = min(lowest, value)
        return -value, np.where(np.isfinite(gradient[free]), -span * gradient[free], 0)

    def check(_: Array) -> None:
        if deadline.stopped:
            raise StopIteration

    options: dict[str, Any] = {"maxiter": iterations, "ftol": tolerance / 100}
    how: dict[str, Any] = {"method": "L-BFGS-B", "options": {**options, "gtol": tolerance / 3, "maxls": trials}}
    if len(rules.bound) and len((linear := scaled_constraints(rules))[1]):
        how = {
            "method": "SLSQP",
            "options": options,
            "constraints": optimize.LinearConstraint(linear[0][:, free].toarray(), ub=linear[1]),
        }
    places, radius, spent = rules.to_unit(controls)[free], 1.0, 0
    for _ in range(1 + _TRUST_REGIONS):
        bounds = optimize.Bounds(np.maximum(places - radius, 0), np.minimum(places + radius, 1))
        try:
            found = optimize.minimize(cost, places, jac=True, bounds=bounds, callback=check, **how)
        except StopIteration:  # older versions of SLSQP pass it on
            return Optimum(controls, 0, Status.INTERRUPTED)
        places, spent = found.x, spent + found.nit
        radius = min((np.abs(failure - places).max() / 2 for failure in failures), default=0.0)
        if radius < _LEAST_RADIUS or spent >= iterations or deadline.stopped:
            break
    status = Status.CONVERGED if found.success else Status.ITERATION_LIMIT if spent >= iterations else Status.STALLED
    return Optimum(rules.from_unit(spread(places)), spent, status)
