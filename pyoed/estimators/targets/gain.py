"""The information gain about targets, as a signed sum of gains about all parameters.

Let t be the targets' normal scores plus Gaussian noise of a small bandwidth. Given the parameters θ, it is independent
of the readings y, so I(t; y) = I(θ; t) + I(θ; y) - I(θ; y, t). Each term is estimated by nested Monte Carlo or
importance sampling. Where their bounds do not meet, I-MMSE integration takes the last two terms as one, -I(θ; t | y),
or singly if the posterior has separate modes. `smoothing` adds back the gain that the kernel's noise removes.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pyoed.arrays import Array
from pyoed.estimators.estimate import Estimator, Settings, continuous
from pyoed.estimators.gain import estimate_gain
from pyoed.estimators.immse import Immse, RemainderGap
from pyoed.estimators.rough import rough_gain
from pyoed.estimators.targets.hypotheses import LevelGain
from pyoed.estimators.targets.immse import ConditionalImmse
from pyoed.estimators.targets.smoothing import Smoothing, smoothing
from pyoed.estimators.terms import INNER, LogRatio, Term
from pyoed.probability.nodes import HYPOTHESES
from pyoed.problem.result import InformationGain
from pyoed.simulation.forward_model import Draws, Experiment, Readings


@dataclass(frozen=True)
class Tuning:
    shrink: float = 3.0  # the factor between the bandwidths that pilots compare
    most_shrinks: int = 3
    chains_bandwidth: float = 0.02  # of the usual bandwidth, under I-MMSE integration, where a small one costs little
    pilot_batches: range = range(2**20, 2**20 + 8)  # batch numbers, past those of any estimate


TUNING = Tuning()


class TargetEstimator(Estimator):
    is_difference = True

    def __init__(self, readings: Readings, settings: Settings) -> None:
        self._flat = 0.0  # the share of the prior on which the target does not vary
        self._twin: Immse | None = None  # I(θ; y): it errs as I(θ; y, t) does, whose allowance for bias covers both
        super().__init__(readings, settings, len(readings.simulator.problem.targets))

    @staticmethod
    def rough(readings: Readings, rng: np.random.Generator) -> InformationGain:
        return rough_gain(readings, rng, about_targets=True)

    def qualified(self, gain: InformationGain) -> InformationGain:
        """The gain, with a warning if I-MMSE integration was used on a target that is partly flat."""
        if isinstance(term := self.terms[0][1], LevelGain):
            return replace(gain, notes=term.notes)
        note = (
            f"The target is flat over {self._flat:.0%} of the prior, and chains cross its steps poorly, so the "
            "gain may be off by more than its error. The default method avoids chains where it can."
        )
        return replace(gain, notes=(*gain.notes, note)) if self.integrals and self._flat else gain

    def _means(self, term: Term, batches: Sequence[int], count: int) -> Array:
        found = term.means(batches, count)
        if isinstance(term, LogRatio):  # in a difference, the upper bound's heavy tail would spoil both bounds
            found[:, 2] = 2 * found[:, 1] - found[:, 0]
        return found[:, [1, 1, 1]] if term is self._twin else found

    def _integral(self, experiment: Experiment, pace: Array | None = None) -> Immse:
        gap = RemainderGap(2 * self.settings.gap)
        return Immse(self.trials, experiment, *self._integral_draws(experiment), gap, pace)

    def _terms(self) -> list[tuple[int, Term]]:
        """The signs and estimators of the terms of I(t; y). Also sets `offset`, the correction for the bandwidth."""
        if (prior := continuous(self.trials.prior, HYPOTHESES)) is None:
            if self.settings.method in ("importance", "chains"):
                self._density(f"The method {self.settings.method!r}")
            self._set_tolerance()
            return [(1, LevelGain(self.trials, self.readings))]
        self.trials.prior, readings = prior, self.readings
        self._set_tolerance()
        draws = Draws.of(prior, self.effort.inner_draws, self.trials.rng(INNER))
        smoothed = partial(smoothing, readings, self._exact_noise, prior, draws, self.effort.linearised_draws)
        alone, joint, self.offset, self.offset_bias, self._flat, _ = smoothed()
        before = self._log_ratio(alone, "auto" if self.settings.method == "chains" else None) or self._integral(alone)
        if (plain := self._log_ratio(readings)) and (after := self._log_ratio(joint)):
            if self._flat < 1:
                before, after = self._refined(before, after, smoothed)
            return [(1, before), (1, plain), (-1, after)]
        fine = smoothed(TUNING.chains_bandwidth)
        if finer := (self._log_ratio(fine.alone, "auto") if fine.tied else before):
            before, joint, self.offset, self.offset_bias = finer, fine.joint, fine.offset, fine.bias
        conditional = ConditionalImmse(self.trials, joint, *self._integral_draws(joint), len(readings.columns))
        if not conditional.has_separate_modes():
            return [(1, before), (-1, conditional)]
        self._twin = whole = self._integral(readings)
        return [(1, before), (1, whole), (-1, self._integral(joint, conditional.pace_beside(whole.exhausted)))]

    def _refined(self, alone: Term, joint: Term, smoothed: Callable[[float], Smoothing]) -> tuple[Term, Term]:
        """The terms I(θ; t) and I(θ; y, t), with the bandwidth shrunk until a pilot's gain stops rising.

        That matters where a posterior has a sharp edge, at which the linearised model misses what the bandwidth hides.
        """

        def terms(each: Smoothing) -> tuple[Term, Term] | None:
            before = self._log_ratio(each.alone) if each.tied else alone
            return (before, after) if before and (after := self._log_ratio(each.joint)) else None

        def pilot(before: Term, after: Term, offset: float) -> Array:
            batches = TUNING.pilot_batches, self.effort.sampled_experiments
            return offset + (before.means(*batches)[:, 1] if coarse.tied else 0) - after.means(*batches)[:, 1]

        if (coarser := terms(coarse := smoothed(TUNING.shrink))) is None:
            return alone, joint
        kept = alone, joint
        last, now = pilot(*coarser, coarse.offset), pilot(*kept, self.offset)
        for turn in range(1, TUNING.most_shrinks + 2):
            rise = now - last
            if not rise.mean() > max(self.settings.gap, 2 * rise.std() / np.sqrt(len(rise) - 1)):
                break
            if turn > TUNING.most_shrinks or (finer := terms(fine := smoothed(TUNING.shrink**-turn))) is None:
                self.offset, self.offset_bias = (
                    self.offset + rise.mean(),
                    self.offset_bias + rise.mean(),
                )  # extrapolated
                break
            kept, self.offset, self.offset_bias = finer, fine.offset, fine.bias
            last, now = now, pilot(*kept, self.offset)
        return kept


target_gain = partial(estimate_gain, TargetEstimator)
"""The gain about the targets of the simulator's problem, with the other arguments of `estimate_gain`."""
