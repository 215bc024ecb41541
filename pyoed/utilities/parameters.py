"""The expected information gain about all parameters.

While draws from the prior can resolve the posterior, the pairwise-distance estimator screens the starts, and nested
Monte Carlo finishes the best. Larger gains take the Laplace approximation. Where the estimate shows that this has
missed distant modes, the search goes on with a correction that sees them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

from pyoed.arrays import Array
from pyoed.estimators.estimate import Method, Settings, continuous
from pyoed.estimators.gain import parameter_gain
from pyoed.estimators.sampled import sampled_gain
from pyoed.objectives.base import Objective, WeightedSum
from pyoed.objectives.draws import most_draws, ordered_draws
from pyoed.objectives.laplace import LaplaceGain, Linearisation
from pyoed.objectives.nested import NestedGain
from pyoed.objectives.pairwise_distance import PairwiseDistanceGain
from pyoed.objectives.schedule import Schedule
from pyoed.probability.nodes import Nodes
from pyoed.probability.prior import ContinuousPrior
from pyoed.probability.random_numbers import generator
from pyoed.problem.problem import Layout
from pyoed.problem.result import InformationGain
from pyoed.simulation.criterion import check_visible
from pyoed.simulation.effort import Effort
from pyoed.simulation.scope import Scope, faint_notes
from pyoed.simulation.simulator import Simulator
from pyoed.utilities import base
from pyoed.utilities.base import Context, Estimate, Pilot, Stage
from pyoed.utilities.information import COARSE, FINE, LAPLACE, RANKING, REPORTED, SCREENING, InformationUtility
from pyoed.utilities.pilot import draws_for, run_pilot


@dataclass(frozen=True)
class Tuning:
    """Thresholds for choosing objectives and estimators, in nats unless they count draws or are a share."""

    screening_headroom: float = 1.0  # by which ln(draws) passes the gain while starts are screened
    final_headroom: float = 2.5  # and while the winner is finished
    most_screening_draws: int = 512
    small_gain: float = 3.0  # up to it, a nested estimate on a few thousand draws is good enough to report
    reported_gap: float = 0.02  # between the bounds of the reported gain; half of it enters the standard error
    hurried_gap: float = 0.1  # the gap between those bounds after a stop
    laplace_error: float = 0.15  # a Laplace value that is further above the estimate has missed distant modes,
    laplace_share: float = 0.07  # unless by no more than this share of it, as it is on curved ridges


TUNING = Tuning()


class ParameterGain(InformationUtility):
    estimator = staticmethod(partial(sampled_gain, parameter_gain))

    @cached_property
    def simulator(self) -> Simulator:
        return Simulator(self.problem, self.context.engine)

    @cached_property
    def effort(self) -> Effort:
        return Effort.of(self.simulator)

    @cached_property
    def density(self) -> ContinuousPrior | None:
        return continuous(self.problem.ordered_prior)

    @property
    def is_steered(self) -> bool:
        return self.problem.control_rules.is_steered

    def information_gain(
        self,
        design: Layout,
        stream: int,
        precision: float | None,
        method: Method,
        outer: int | None,
        inner: int | None,
        progress: bool | None,
    ) -> InformationGain:
        context, settings = self.context, Settings(self.context.seed, stream, precision or 0.01, method, inner)
        arguments = precision, outer, context.executor, progress, context.deadline
        return self.estimator(self.simulator, design, settings, *arguments)

    def reported_gain(self, design: Layout, context: Context, hurried: bool) -> InformationGain:
        """The winner's gain. Free controls can exploit integration error, so they get the problem's tolerance."""
        is_small = self._is_resolved() and self.pilot.gain < TUNING.small_gain
        draws = self.effort.capped_draws(self.pilot.steps) if is_small else None
        gap = TUNING.hurried_gap if hurried else TUNING.reported_gap
        settings = Settings(context.seed, REPORTED, gap, "nested" if draws else "auto", draws)
        simulator = self.simulator if self.is_steered else self.pilot.simulator
        return self.estimator(simulator, design, settings, None, draws, context.executor, False, context.deadline)

    def objectives(self, pilot: Pilot) -> Sequence[Stage]:
        self.pilot = run_pilot(self.simulator, pilot, self.context.deadline)
        self._unseen = check_visible(self.simulator, self.criterion, self.pilot.solvable)
        return self._stages()

    def _stages(self) -> Sequence[Stage]:
        if self._is_resolved() or self.density is None:
            return self._nested_stages()
        return self._laplace_stages(self.pilot.simulator, self.density)

    def _is_resolved(self) -> bool:
        """Whether the pilot's gain lies far enough below ln(draws), at which a screening's estimate saturates."""
        most = min(
            TUNING.most_screening_draws, most_draws(self.problem) // 2, self.effort.tuning_draws(self.is_steered)
        )
        return self.pilot.gain + TUNING.screening_headroom <= math.log(most)

    def _draws(self, count: int, stream: int) -> Nodes:
        rng = generator(self.context.seed, stream)
        return ordered_draws(self.simulator, min(count, most_draws(self.problem)), rng)

    def _nested_stages(self) -> Sequence[Stage]:
        simulator, solvable, seed = self.pilot.simulator, self.pilot.solvable, self.context.seed
        few, most = (
            draws_for(self.pilot.gain + TUNING.screening_headroom, 64),
            self.effort.tuning_draws(self.is_steered),
        )
        many = self.criterion.draws or draws_for(self.pilot.gain + TUNING.final_headroom, most)
        many, starts = min(many, most_draws(self.problem)), self.effort.screened_starts(few, self.pilot.readings)
        experiments = max(2 * many, 4096) // (2 if self.problem.noise.is_costly else 1)
        screening = PairwiseDistanceGain(simulator, solvable, self._draws(few, SCREENING), 3e-3)
        coarse_draws = self._draws(min(4 * few, max(2 * few, 512), most), COARSE)
        ranking = NestedGain(simulator, solvable, 2 * many, 4096, (seed, RANKING), 1e-3)
        return [
            self._screening("screening", screening, starts),
            Stage("coarse", PairwiseDistanceGain(simulator, solvable, coarse_draws, 1e-3), 0, 5, 3, 10),
            Stage("ranking", ranking, keep=5, method=base.Method.RANK),
            Stage("fine", NestedGain(simulator, solvable, many, experiments, (seed, FINE), 1e-3)),
        ]

    def _laplace_stages(self, simulator: Simulator, prior: ContinuousPrior) -> Sequence[Stage]:
        self.approximation, draws = LAPLACE, self.effort.laplace_draws(self.is_steered)
        few = self._linearisation(simulator, prior, max(draws // 8, 8), SCREENING)
        self._at = self._linearisation(simulator, prior, self.criterion.draws or draws, FINE)
        self._laplace = LaplaceGain(simulator, self.pilot.solvable, self._at, self.context.deadline)
        screening = LaplaceGain(simulator, self.pilot.solvable, few, self.context.deadline)
        return [
            self._screening("laplace screening", screening, self.effort.laplace_starts),
            Stage("laplace", self._laplace, keep=2, rounds=6, iterations=25),
        ]

    def _linearisation(self, simulator: Simulator, prior: ContinuousPrior, count: int, stream: int) -> Linearisation:
        count = min(count, max(most_draws(self.problem) // self.effort.parameters, 2))
        return Linearisation.of(prior, count, generator(self.context.seed, stream))

    def fallback(self, controls: Array, schedule: Schedule, estimate: Estimate) -> Sequence[Stage]:
        """A stage that sees distant modes, if the Laplace value lies well above the estimate.

        Its objective is pairwise(inflated noise) + Laplace(true noise) - Laplace(inflated noise): the pairwise-distance
        estimator sees such modes, but only under noise that its draws can resolve.
        """
        if self.approximation != LAPLACE:
            return ()
        excess = self._laplace.value_once(controls, schedule) - estimate.value
        if not excess > max(TUNING.laplace_error, TUNING.laplace_share * estimate.value):
            return ()
        simulator, solvable, deadline = self.pilot.simulator, self.pilot.solvable, self.context.deadline
        inflation = self.pilot.inflation(math.log(TUNING.most_screening_draws) - TUNING.screening_headroom)
        inflated = LaplaceGain(simulator, solvable, self._at, deadline, inflation)
        draws = self._draws(2 * TUNING.most_screening_draws, COARSE)
        targets = self._kernel_targets(draws.values, inflated.value_once(controls, schedule))
        objective: Objective = PairwiseDistanceGain(simulator, solvable, draws, 3e-3, inflation, targets)
        if inflation > 1:
            objective = WeightedSum(self.problem, [(1, objective), (1, self._laplace), (-1, inflated)])
        starts = self.effort.laplace_starts // 4 if self.is_steered else 3
        return [Stage("multimodal", objective, max(starts, 1), rounds=3, iterations=10)]

    def _kernel_targets(self, nodes: Array, gain: float) -> Array | None:
        """The targets at the draws, for `PairwiseDistanceGain`."""
        return None

    def review(self, design: Layout, estimate: Estimate) -> list[str]:
        scope = Scope.whole(self.problem)._replace(unseen=self._unseen)
        return scope.notes(self.problem) + faint_notes(self.simulator, design)
