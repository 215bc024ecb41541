"""What `Variance` and `Decision` share: they reduce a Bayes risk, the loss that is expected after the readings."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

from pyoed.arrays import Array
from pyoed.errors import InputError, SimulationError
from pyoed.objectives.schedule import Schedule
from pyoed.problem.criteria import EIG
from pyoed.problem.problem import Layout
from pyoed.simulation.criterion import check_uncertain
from pyoed.simulation.quantities import Quantities
from pyoed.simulation.scope import faint_notes
from pyoed.simulation.simulator import Simulator
from pyoed.utilities.base import Context, Estimate, Pilot, Stage, Utility

if TYPE_CHECKING:  # numba loads with the first use, not with pyoed
    from pyoed.estimators.preposterior.analysis import Preposterior
    from pyoed.estimators.preposterior.moments import Pool
    from pyoed.utilities.risk_stages import Loss, RiskStages

_GRACE = 1.0  # seconds for an estimate after a stop


class RiskUtility(Utility):
    """A utility that depends on the posterior means and variances of some `quantities`."""

    _stages: "RiskStages | None" = None

    @abstractmethod
    def arguments(self) -> dict[str, Any]:
        """Those of the constructor."""

    def on(self, context: Context) -> Self:
        """A new object, so that nothing that was found out about another problem is kept."""
        return Utility.on(type(self)(**self.arguments()), context)

    def check(self) -> None:
        if self.problem.has_rivals:
            raise InputError(
                f"{self.name!r} needs the parameters of one model, but the problem has rivals. Use the default "
                "criterion, 'eig', to tell them apart, or take one model from problem.problems."
            )
        self.problem.check_alike(repr(self.name))
        if self.problem.has_open_repeats:
            raise InputError(f"{self.name!r} does not choose repeats. Give each experiment a number, not a range.")
        if not self.problem.is_point_guess:
            check_uncertain(self.problem, EIG())

    @cached_property
    def simulator(self) -> Simulator:
        return Simulator(self.problem, self.context.engine)

    @property
    @abstractmethod
    def quantities(self) -> Quantities: ...

    @abstractmethod
    def loss(self, pool: "Pool") -> "Loss":
        """The loss for a search, given the `quantities` on draws from the prior."""

    @abstractmethod
    def relative_error(self, found: "Preposterior") -> float:
        """What decides whether more experiments are simulated."""

    @abstractmethod
    def summary(self, found: "Preposterior") -> Estimate: ...

    def estimate(self, design: Layout) -> Estimate:
        from pyoed.estimators.preposterior.analysis import preposterior

        seed, deadline = self.context.seed, self.context.deadline.grace(_GRACE)
        try:
            found = preposterior(self.simulator, design, self.quantities, seed, deadline, None, self.relative_error)
        except SimulationError as error:
            if self._stages is None:
                raise
            return Estimate(math.nan, math.nan, warnings=[str(error)])
        return self.summary(found)

    def objectives(self, pilot: Pilot) -> Sequence[Stage]:
        from pyoed.utilities.risk_stages import RiskStages

        self._stages = RiskStages(self.context, self.simulator, self.quantities, self.loss, pilot)
        return self._stages.first()

    def fallback(self, controls: Array, schedule: Schedule, estimate: Estimate) -> Sequence[Stage]:
        return self._stages.second(controls, schedule, estimate.value) if self._stages else ()

    def review(self, design: Layout, estimate: Estimate) -> list[str]:
        return faint_notes(self.simulator, design)
