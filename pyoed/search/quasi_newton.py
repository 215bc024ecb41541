"""Quasi-Newton steps in the controls. Unlike an interior-point method, they profit from a start near the optimum."""

from typing import Any

import numpy as np
from scipy import optimize

from pyoed.arrays import Array
from pyoed.problem.control_rules import ControlRules
from pyoed.problem.status import Status
from pyoed.search.plan import Gain
from pyoed.search.program import scaled_limits
from pyoed.search.watch import Watch

__all__ = ["Gain", "ascend"]


def ascend(
    gain: Gain, limits: ControlRules, controls: Array, iterations: int, tolerance: float, watch: Watch, trials: int = 6
) -> tuple[Array, int, Status]:
    """Better controls, the iterations spent, and how they ended. A line search takes up to `trials` points."""
    free, lowest = np.flatnonzero(limits.high > limits.low), 0.0
    span = (limits.high - limits.low)[free]
    if len(free) == 0:
        return controls, 0, Status.CONVERGED

    def spread(values: Array) -> Array:
        every = np.zeros(len(controls))
        every[free] = values
        return every

    def cost(places: Array) -> tuple[float, Array]:
        nonlocal lowest
        value, slope = gain(limits.low + spread(span * places))
        if not np.isfinite(value):
            return 1 - lowest, np.zeros(len(places))  # worse than any so far, so the line search steps back
        lowest = min(lowest, value)
        return -value, np.where(np.isfinite(slope[free]), -span * slope[free], 0)

    def check(_: Array) -> None:
        if watch.stopped:
            raise StopIteration

    options: dict[str, Any] = {"maxiter": iterations, "ftol": tolerance / 100}
    how: dict[str, Any] = {"method": "L-BFGS-B", "options": {**options, "gtol": tolerance / 3, "maxls": trials}}
    if len(limits.bound) and len((linear := scaled_limits(limits))[1]):
        how = {
            "method": "SLSQP",
            "options": options,
            "constraints": optimize.LinearConstraint(linear[0][:, free].toarray(), ub=linear[1]),
        }
    start, bounds = limits.to_unit(controls)[free], optimize.Bounds(0, 1)
    try:
        found = optimize.minimize(cost, start, jac=True, bounds=bounds, callback=check, **how)
    except StopIteration:  # older versions of SLSQP pass it on
        return controls, 0, Status.INTERRUPTED
    status = (
        Status.CONVERGED if found.success else Status.ITERATION_LIMIT if found.nit >= iterations else Status.STALLED
    )
    return limits.from_unit(spread(found.x)), found.nit, status
