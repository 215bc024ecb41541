"""The relaxed problem, solved by the Ipopt that comes with CasADi."""

import threading
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from pyoed.arrays import Array
from pyoed.engines.protocol import Evaluator, Gradient, Monitor, Program, Solution
from pyoed.numerics.deadline import Stopped
from pyoed.problem.status import Status
from pyoed.spec.criteria import CriterionSpec, FisherSpec, merit

_STATUSES = {
    "Solve_Succeeded": Status.CONVERGED,
    "Solved_To_Acceptable_Level": Status.STALLED,
    "Search_Direction_Becomes_Too_Small": Status.STALLED,
    "Restoration_Failed": Status.STALLED,
    "Feasible_Point_Found": Status.STALLED,
    "Maximum_Iterations_Exceeded": Status.ITERATION_LIMIT,
    "User_Requested_Stop": Status.INTERRUPTED,
}
_LOCK = threading.Lock()  # MUMPS, Ipopt's linear solver, is not thread-safe


class _Callback(ca.Callback):
    """A CasADi function that fills its results in Python, without copies."""

    def __init__(self, name: str, inputs: list[int], outputs: list[int], fill: Callable[..., None]) -> None:
        super().__init__()
        self._inputs, self._outputs, self._fill = inputs, outputs, fill
        self.construct(name, {})

    def get_n_in(self) -> int:
        return len(self._inputs)

    def get_n_out(self) -> int:
        return len(self._outputs)

    def get_sparsity_in(self, index: int) -> Any:
        return ca.Sparsity.dense(self._inputs[index], 1)

    def get_sparsity_out(self, index: int) -> Any:
        return ca.Sparsity.dense(self._outputs[index], 1)

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Any, results: Any) -> int:
        self._fill(*(np.frombuffer(view) if view else np.empty(0) for view in (arguments[0], *results)))
        return 0


class _Run:
    """One solve, over the variables that are free. It remembers the last point and the best."""

    def __init__(self, evaluator: Evaluator, spec: CriterionSpec, program: Program, monitor: Monitor) -> None:
        self.evaluator, self.spec, self.program, self.monitor = evaluator, spec, program, monitor
        self.free = np.flatnonzero(program.lower < program.upper)
        self.variables = np.clip(program.start, program.lower, program.upper)
        self.best, self.best_merit = self.variables.copy(), -np.inf
        self.key, self.cost, self.slope = b"", np.nan, np.zeros(len(self.free))
        self.error: BaseException | None = None
        self.count = len(program.origin)
        self.times = len((spec.points if isinstance(spec, FisherSpec) else spec.nodes).timeline.readings)
        wanted = (self.free >= self.count).any() + 2 * (self.free < self.count).any()
        self.gradient = Gradient(int(wanted))

    def visit(self, point: Array) -> None:
        if (key := point.tobytes()) == self.key:
            return
        program, variables, count = self.program, self.variables, self.count
        variables[self.free] = np.clip(point, program.lower[self.free], program.upper[self.free])
        controls = program.origin + program.span * variables[:count]
        evaluation = self.evaluator.evaluate(controls, variables[count:].reshape(self.times, -1), self.gradient)
        value, scale = merit(self.spec, evaluation.value)
        with np.errstate(all="ignore"):
            slope = -scale * np.concatenate([evaluation.d_controls * program.span, evaluation.d_weights.ravel()])
        self.key, self.slope = key, slope[self.free]
        self.cost = -value if np.isfinite(value) and np.isfinite(self.slope).all() else np.nan
        if -self.cost > self.best_merit and (program.matrix @ variables <= program.bound + 1e-7).all():
            self.best, self.best_merit = variables.copy(), -self.cost

    def objective(self, point: Array, cost: Array, slope: Array | None = None) -> None:
        try:
            if self.error is None:
                self.visit(point)
        except BaseException as error:  # nothing may unwind through Ipopt
            self.error, self.cost = error, np.nan
        cost[:] = self.cost
        if slope is not None and len(slope):
            slope[:] = self.slope

    def iteration(self, point: Array, stop: Array) -> None:
        stop[:] = self.error is not None or not self.monitor(-self.cost)


def solve(evaluator: Evaluator, spec: CriterionSpec, program: Program, monitor: Monitor) -> Solution:
    run = _Run(evaluator, spec, program, monitor)
    start, size = run.variables[run.free], len(run.free)
    try:
        run.visit(start)
    except Stopped:
        return Solution(run.best, Status.INTERRUPTED, 0)
    if size == 0:
        return Solution(run.best, Status.CONVERGED, 0)
    matrix = sparse.csc_array(program.matrix)[:, run.free].tocsr()
    bound = program.bound - (program.matrix @ run.variables - matrix @ start)
    binding = np.diff(matrix.indptr) > 0
    columns = matrix[binding].tocsc()
    columns.sort_indices()
    pattern = ca.Sparsity(*columns.shape, columns.indptr.tolist(), columns.indices.tolist())
    with _LOCK:
        x, jacobian = ca.MX.sym("x", size), ca.DM(pattern, columns.data)
        cost = _Callback("cost", [size], [1], run.objective)
        slope = _Callback("slope", [size, 0], [1, size], run.objective)
        watch = _Callback("watch", [size, 1, columns.shape[0], size, columns.shape[0], 0], [1], run.iteration)
        options = {
            "grad_f": slope,
            "jac_g": ca.Function("jac_g", [x, ca.MX.sym("p", 0)], [jacobian @ x, jacobian]),
            "iteration_callback": watch,
            **dict.fromkeys(("print_time", "calc_lam_p", "show_eval_warnings", "error_on_fail"), False),
            "no_nlp_grad": True,
            "ipopt": {"print_level": 0, "sb": "yes", "hessian_approximation": "limited-memory", **program.options},
        }
        solver = ca.nlpsol("relaxed", "ipopt", {"x": x, "f": cost(x), "g": ca.densify(jacobian @ x)}, options)
        solver(x0=start, lbx=program.lower[run.free], ubx=program.upper[run.free], ubg=bound[binding])
        statistics = solver.stats()
    if run.error is not None and not isinstance(run.error, Stopped):
        raise run.error
    status = Status.INTERRUPTED if run.error else _STATUSES.get(statistics["return_status"], Status.FAILED)
    return Solution(run.best, status, statistics.get("iter_count", 0))
