"""The relaxed problem as the linear constraints and options that an engine's Ipopt is given."""

import numpy as np
from scipy import sparse

from pyoed.arrays import Array
from pyoed.engines.protocol import Program
from pyoed.problem.constraints import ControlRules, ScheduleRules

OPTIONS: dict[str, float | int | str] = {
    "tol": 1e-5,
    "acceptable_tol": 1e-2,
    "acceptable_obj_change_tol": 1e-6,
    "acceptable_iter": 6,
    # A barrier that falls steadily takes half the iterations of the adaptive one here, and finds better optima.
    "mu_strategy": "monotone",
    "mu_init": 1e-2,
    "barrier_tol_factor": 100.0,
    "limited_memory_max_history": 6,
    # The linear systems are small and well scaled, so MUMPS can skip its safeguards.
    "mumps_pivot_order": 0,
    "mumps_scaling": 0,
    "mumps_permuting_scaling": 0,
    "min_refinement_steps": 0,
    "fast_step_computation": "yes",
    "bound_relax_factor": 0.0,
    "nlp_scaling_method": "none",
    "jac_d_constant": "yes",
}


def even_weights(rules: ScheduleRules) -> Array:
    """The budget spread evenly over the allowed readings, strictly inside every limit."""
    free = rules.allowed & ~rules.required
    taken = rules.required.sum(axis=0)
    share = (rules.budget - taken @ rules.costs) / max(free.sum(axis=0) @ rules.costs, 1e-300)
    shares = np.minimum(share, (rules.caps - taken) / np.maximum(free.sum(axis=0), 1))
    free &= (rules.crowding(np.any(rules.required, axis=1)) == 0)[:, None]
    return rules.required + 0.9 * free * np.clip(shares, 0, 1 / (rules.last - np.arange(len(rules.times))).max())


def relaxed_program(
    limits: ControlRules, rules: ScheduleRules, controls: Array, weights: Array, iterations: int, spaced: bool
) -> Program:
    """Controls and weights are free. With `spaced`, each sensor's weights sum to at most 1 in any window."""
    times, sensors = weights.shape
    capped = np.flatnonzero(np.isfinite(rules.caps))
    totals = np.vstack([rules.costs / rules.costs.mean(), np.eye(sensors)[capped]])
    rows = [sparse.kron(np.ones((1, times)), sparse.csr_array(totals))]
    bounds = [np.array([rules.budget / rules.costs.mean()]), rules.caps[capped]]
    if spaced:
        rows.append(sparse.kron(_windows(rules), sparse.eye_array(sensors)))
        bounds.append(np.ones(rows[-1].shape[0]))
    upper = rules.required | rules.open(rules.required)
    weight_rows = (sparse.vstack(rows), np.concatenate(bounds))
    return _program(limits, controls, weights, rules.required * 1.0, upper * 1.0, weight_rows, iterations)


def control_program(limits: ControlRules, controls: Array, weights: Array, iterations: int) -> Program:
    """Only the controls are free."""
    return _program(
        limits, controls, weights, weights, weights, (sparse.csr_array((0, weights.size)), np.empty(0)), iterations
    )


def _windows(rules: ScheduleRules) -> sparse.csr_array:
    """A row for each largest run of times of which only one can be used.

    On a fine grid the runs are long and overlap almost wholly, which only slows Ipopt, so every few suffice.
    """
    starts = np.flatnonzero((np.diff(rules.last, prepend=0) > 0) & (rules.last - np.arange(len(rules.last)) > 1))
    kept: list[int] = []
    for start in starts.tolist():
        if not kept or start - kept[-1] >= (rules.last[kept[-1]] - kept[-1]) // 8 or start == starts[-1]:
            kept.append(start)
    columns = np.concatenate([np.empty(0, dtype=int), *(np.arange(start, rules.last[start]) for start in kept)])
    pointers = np.concatenate([[0], np.cumsum(rules.last[kept] - kept)])
    return sparse.csr_array((np.ones(len(columns)), columns, pointers), shape=(len(kept), len(rules.last)))


def scaled_limits(limits: ControlRules) -> tuple[sparse.csr_array, Array]:
    """The controls' linear limits on variables in [0, 1], each row of length one."""
    matrix = limits.matrix @ sparse.diags_array(limits.high - limits.low) if len(limits.bound) else limits.matrix
    lengths = np.sqrt(matrix.power(2).sum(axis=1))
    kept = np.flatnonzero(lengths)
    bound = (limits.bound - limits.matrix @ limits.low)[kept] / lengths[kept]
    return sparse.csr_array(matrix[kept] / lengths[kept, None]), bound


def _program(
    limits: ControlRules,
    controls: Array,
    weights: Array,
    lower: Array,
    upper: Array,
    weight_rows: tuple[sparse.sparray, Array],
    iterations: int,
) -> Program:
    matrix, bound = scaled_limits(limits)
    return Program(
        start=np.concatenate([limits.to_unit(controls), weights.ravel()]),
        lower=np.concatenate([np.zeros(len(controls)), lower.ravel()]),
        upper=np.concatenate([limits.high > limits.low, upper.ravel()]),
        origin=limits.low,
        span=limits.high - limits.low,
        matrix=sparse.block_diag([matrix, weight_rows[0]], format="csr"),
        bound=np.concatenate([bound, weight_rows[1]]),
        options={**OPTIONS, "max_iter": iterations},
    )
