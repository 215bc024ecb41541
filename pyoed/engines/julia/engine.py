"""The Julia engine's side of the seam."""

import ctypes

import numpy as np

from pyoed.arrays import Array
from pyoed.engines.julia import marshal, startup
from pyoed.engines.julia.bridge import Bridge, Handle, Operation, floats
from pyoed.engines.ordering import in_order_of_work
from pyoed.engines.protocol import Evaluation, Evaluator, Gradient, Monitor, Program, Propagation, Solution
from pyoed.problem.status import Status
from pyoed.spec.batch import Batch
from pyoed.spec.criteria import CriterionSpec, FisherSpec

_STATUSES = (Status.CONVERGED, Status.STALLED, Status.ITERATION_LIMIT, Status.INTERRUPTED, Status.FAILED)
_MONITOR = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_double)


class JuliaEngine:
    """PyOED.jl's lanes or, with a `solver`, that method of DifferentialEquations.jl, whose name it then bears."""

    def __init__(self, solver: str = "") -> None:
        self.name, self._solver = solver or "julia", solver
        self._bridge, self._versions = startup.start()

    def versions(self) -> dict[str, str]:
        return dict(self._versions)

    def propagate(self, batch: Batch, controls: Array) -> Propagation:
        if self._solver:  # it takes one lane at a time, so none waits for another
            return self._propagate(batch, controls)
        return in_order_of_work(lambda part: self._propagate(part, controls), batch)

    def _propagate(self, batch: Batch, controls: Array) -> Propagation:
        lanes = len(batch.parameters)
        readings, report = np.empty((len(batch.timeline.readings), batch.outputs, lanes)), np.empty((4, lanes))
        self._bridge.call(
            Operation.PROPAGATE,
            [*marshal.batch_message(batch, False, self._solver), floats(controls), readings, report],
        )
        return Propagation(readings, *report)

    def pullback(self, batch: Batch, controls: Array, cotangent: Array) -> Array:
        shape = (len(batch.timeline.readings), batch.outputs, len(batch.parameters))
        seeds, gradient = floats(np.broadcast_to(cotangent, shape)), np.empty(len(controls))
        self._bridge.call(
            Operation.PULLBACK, [*marshal.batch_message(batch, True, self._solver), floats(controls), seeds, gradient]
        )
        return gradient

    def evaluator(self, spec: CriterionSpec) -> Evaluator:
        handle = Handle()
        if isinstance(spec, FisherSpec):
            self._bridge.call(Operation.FISHER_EVALUATOR, [handle, *marshal.fisher_message(spec, self._solver)])
        else:
            self._bridge.call(Operation.STAGE_EVALUATOR, [handle, *marshal.stage_message(spec, self._solver)])
        return JuliaEvaluator(self._bridge, handle)


class JuliaEvaluator:
    def __init__(self, bridge: Bridge, handle: Handle) -> None:
        self._bridge, self._handle = bridge, handle

    def evaluate(self, controls: Array, weights: Array, gradient: Gradient) -> Evaluation:
        split = 2 + len(controls)
        results = np.empty(split + weights.size)
        wanted = (gradient in (Gradient.CONTROLS, Gradient.BOTH), gradient in (Gradient.WEIGHTS, Gradient.BOTH))
        self._bridge.call(Operation.EVALUATE, [self._handle, floats(controls), floats(weights), *wanted, results])
        return Evaluation(results.item(0), results[2:split], results[split:].reshape(weights.shape), results.item(1))

    def solve(self, program: Program, monitor: Monitor) -> Solution:
        raised: list[BaseException] = []

        def carry_on(merit: float) -> bool:
            try:
                return bool(monitor(merit))
            except BaseException as error:  # Ctrl-C lands here, the only Python that runs during a solve
                raised.append(error)
                return False

        callback = _MONITOR(carry_on)
        variables, ending = np.empty(len(program.start)), np.zeros(2, dtype=np.int64)
        address = ctypes.cast(callback, ctypes.c_void_p).value
        self._bridge.call(
            Operation.SOLVE, [self._handle, *marshal.program_message(program), address, variables, ending]
        )
        if raised:
            raise raised[0]
        return Solution(variables, _STATUSES[ending[0]], int(ending[1]))
