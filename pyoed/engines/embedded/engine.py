"""The embedded engine's side of the seam."""

import casadi
import numba

from pyoed.arrays import Array
from pyoed.engines.embedded import propagation
from pyoed.engines.embedded.fisher import FisherEvaluator
from pyoed.engines.embedded.surrogates import StageEvaluator
from pyoed.engines.ordering import in_order_of_work
from pyoed.engines.protocol import Evaluator, Propagation
from pyoed.spec.batch import Batch
from pyoed.spec.criteria import CriterionSpec, FisherSpec


class EmbeddedEngine:
    name = "embedded"

    def versions(self) -> dict[str, str]:
        return {"casadi": casadi.__version__, "numba": numba.__version__}

    def propagate(self, batch: Batch, controls: Array) -> Propagation:
        return in_order_of_work(lambda part: propagation.propagate([propagation.Propagator(part)], controls)[0], batch)

    def pullback(self, batch: Batch, controls: Array, cotangent: Array) -> Array:
        return propagation.pullback([propagation.Propagator(batch)], controls, [cotangent])

    def evaluator(self, spec: CriterionSpec) -> Evaluator:
        return FisherEvaluator(spec) if isinstance(spec, FisherSpec) else StageEvaluator(spec)
