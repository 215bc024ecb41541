"""The expected information gain about targets: functions of the parameters, of which the rest are nuisances.

The Laplace approximation steers the search. A target that moves only in steps has no slope to linearise, so it is a
choice among its values, as one among rival models is.
"""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np
from scipy import special, stats

from pyoed.arrays import Array
from pyoed.errors import InputError
from pyoed.estimators.estimate import continuous
from pyoed.estimators.sampled import sampled_gain
from pyoed.estimators.targets.gain import target_gain
from pyoed.estimators.targets.hypotheses import target_levels
from pyoed.objectives.discrimination import RESOLVED, DiscriminationGain
from pyoed.objectives.draws import in_spatial_order, most_draws
from pyoed.objectives.evidence import SampledEvidence
from pyoed.objectives.laplace import Linearisation
from pyoed.objectives.schedule import Schedule
from pyoed.probability.nodes import HYPOTHESES
from pyoed.probability.prior import ContinuousPrior, SamplePrior
from pyoed.problem.problem import Layout
from pyoed.simulation.independence import dependence
from pyoed.simulation.scope import Scope, faint_notes
from pyoed.simulation.simulator import Simulator
from pyoed.simulation.targets import target_values
from pyoed.utilities.base import Estimate, Stage
from pyoed.utilities.discrete_target import discrete_objective, is_discrete, smooth_counterpart
from pyoed.utilities.information import FINE, SCREENING
from pyoed.utilities.parameters import ParameterGain

_EXPERIMENTS = 512  # pairs of them, simulated from a list of hypotheses
_BANDWIDTH = 0.5  # of the targets' posterior standard deviation


class TargetGain(ParameterGain):
    estimator = staticmethod(partial(sampled_gain, target_gain))
    _discrete: DiscriminationGain | None = None
    _is_discrete = False

    def check(self) -> None:
        super().check()
        is_listed = isinstance(prior := self.problem.ordered_prior, SamplePrior) and len(prior.values) <= HYPOTHESES
        if not is_listed and (reason := dependence(self.simulator)):
            raise InputError(reason)

    @cached_property
    def density(self) -> ContinuousPrior | None:
        """Any sample is smoothed: on its rows a target's value would single out one, and leave no nuisance."""
        return continuous(self.problem.ordered_prior, HYPOTHESES)

    @property
    def prior(self) -> ContinuousPrior:
        assert self.density is not None
        return self.density

    def _is_resolved(self) -> bool:
        return False

    def _stages(self) -> Sequence[Stage]:
        if self.density is None:
            return self._hypothesis_stages()
        self._is_discrete = is_discrete(self.simulator, self.prior)
        if not self._is_discrete:
            return self._laplace_stages(self.pilot.simulator, self.prior)
        draws = min(self.criterion.draws or self.effort.tuning_draws(self.is_steered), most_draws(self.problem) // 2)
        arguments, seed = (self.pilot.simulator, self.pilot.solvable, self.prior), self.context.seed
        screening = discrete_objective(*arguments, max(draws // 4, 64), (seed, SCREENING), 3e-3)
        self._discrete = screening and discrete_objective(*arguments, draws, (seed, FINE), 1e-3)
        if screening and self._discrete:
            starts = self.effort.screened_starts(512, self.pilot.readings)
            return [self._screening("screening", screening, starts), Stage("fine", self._discrete, keep=2)]
        if not (stages := self._smooth_stages()):
            raise InputError("The target's steps are too many, or too rare, to design for. Target a smooth quantity.")
        return stages

    def _hypothesis_stages(self) -> Sequence[Stage]:
        """For a prior that lists all possible values: a choice among the groups of rows that agree in the targets."""
        levels, (nodes, masses) = target_levels(self.simulator), self.problem.ordered_prior.summary_points
        if levels.max() + 1 == len(levels):
            return self._nested_stages()
        simulator, groups = self.pilot.simulator, [levels == each for each in np.unique(levels)]
        draws = (in_spatial_order(simulator, nodes[each], masses[each]) for each in groups)
        sources = [SampledEvidence(simulator, self.pilot.solvable, each, exact=True) for each in draws]
        truths, stream = max(_EXPERIMENTS // len(groups), 8), (self.context.seed, FINE)
        objective = DiscriminationGain(sources, np.bincount(levels, masses) * 1.0, truths, 2, stream, 1e-3)
        starts = self.effort.screened_starts(len(nodes), self.pilot.readings)
        return [self._screening("screening", objective, starts), Stage("fine", objective)]

    def _smooth_stages(self) -> Sequence[Stage]:
        """Laplace stages for the smooth quantities that a discrete target compares or rounds, if it has any."""
        if (smooth := smooth_counterpart(self.simulator, self.prior)) is None:
            return ()
        return self._laplace_stages(Simulator(smooth, self.context.engine, self.pilot.simulator.rtol), self.prior)

    def fallback(self, controls: Array, schedule: Schedule, estimate: Estimate) -> Sequence[Stage]:
        if not self._is_discrete:
            return super().fallback(controls, schedule, estimate)
        return self._smooth_stages() if self._discrete and self._discrete.gap(controls, schedule) > RESOLVED else ()

    def review(self, design: Layout, estimate: Estimate) -> list[str]:
        """A parameter that no sensor sees is worth a warning only if a target depends on it."""
        unseen = self._unseen.copy()
        if unseen.any():
            nodes, others = self.problem.ordered_prior.draw(16, np.random.default_rng(0)).reshape(2, 8, -1)
            swapped = np.where(np.eye(len(unseen), dtype=bool)[unseen, None], others, nodes)
            values = target_values(self.simulator, np.vstack([nodes, *swapped]), strict=False)
            before, *after = values.reshape(len(swapped) + 1, len(nodes), -1)
            unseen[unseen] = [not np.allclose(each, before, 1e-4, 0, equal_nan=True) for each in after]
        scope = Scope.whole(self.problem)._replace(unseen=unseen)
        return scope.notes(self.problem) + faint_notes(self.simulator, design)

    def _linearisation(self, simulator: Simulator, prior: ContinuousPrior, count: int, stream: int) -> Linearisation:
        return super()._linearisation(simulator, prior, count, stream).about_targets(simulator)

    def _kernel_targets(self, nodes: Array, gain: float) -> Array:
        """The targets' normal scores [targets, draws], in bandwidths: a share of the spread left after `gain` nats."""
        values = np.nan_to_num(target_values(self.simulator, nodes, strict=False)).T
        scores = special.ndtri((stats.rankdata(values, axis=1) - 0.5) / len(nodes))
        return np.asarray(scores * np.exp(max(gain, 0) / len(values)) / _BANDWIDTH)
