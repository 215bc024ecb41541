"""The choice of estimator for the gain about all parameters: the cheapest whose bounds meet on a pilot sample.

In order of cost these are nested Monte Carlo, importance sampling and I-MMSE integration.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from pyoed.arrays import Array
from pyoed.errors import InputError, SimulationError
from pyoed.estimators import immse, importance
from pyoed.estimators.immse import Immse, RemainderGap
from pyoed.estimators.importance import Importance, PooledEvidence
from pyoed.estimators.laplace import linearised_gains
from pyoed.estimators.nested import Nested, inner_draws
from pyoed.estimators.rough import rough_gain
from pyoed.estimators.terms import INNER, LOCAL, PILOT, BelowFloor, LogRatio, Term
from pyoed.probability.mixture import smoothed
from pyoed.probability.nodes import EXACT_SAMPLES
from pyoed.probability.prior import ContinuousPrior, Prior, SamplePrior
from pyoed.problem.result import InformationGain
from pyoed.simulation.effort import HELD, Effort
from pyoed.simulation.forward_model import Draws, Experiment, Readings, Runs, Trials
from pyoed.simulation.tolerance import floored, loosen, tighten

Method = Literal["auto", "nested", "importance", "chains"]


@dataclass(frozen=True)
class Settings:
    seed: int
    stream: int  # keeps the draws of different purposes apart
    gap: float  # nats between the bounds, that the choice of method aims for
    method: Method = "auto"
    inner: int | None = None  # draws from the prior, if the user fixes them


@dataclass(frozen=True)
class Tuning:
    least_rtol: float = 1e-10  # beyond it, a floor under the noise is cheaper
    nested_gap: float = 2.5  # times the wanted gap, up to which nested Monte Carlo is kept
    relative_gap: float = 0.004  # the share of a large gain that is as good as no gap
    restarts: tuple[int, int] = (3, 7)  # of the search for modes: usually, and where there are many
    novelty: float = 0.12  # if the last start finds a new mode more often, there are too many to count
    distant_shares: tuple[float, float] = (0.002, 0.6)  # of the evidence, from which each number of restarts is used
    near_nested: float = 3.0  # nats past ln(draws), up to which more draws shorten an I-MMSE integral by a good share
    costly_gap: float = 0.2  # the `RemainderGap.root` with the least error, where few chains can be afforded
    far_from_linear: float = 0.25  # the share of the linearised gain that chains may fall short without a warning


TUNING = Tuning()


def continuous(prior: Prior, exact: int = EXACT_SAMPLES) -> ContinuousPrior | None:
    """The prior with a density. A table is smoothed, unless it has at most `exact` rows: that one has none."""
    if isinstance(prior, SamplePrior) and len(prior.values) > exact:
        return smoothed(prior)
    return prior if isinstance(prior, ContinuousPrior) else None


class Estimator:
    """A gain as `offset` plus a signed sum of `terms`, in batches that are independent given the inner draws."""

    is_difference = False  # of much larger gains, whose bounds must then meet in nats and not as a share

    def __init__(self, readings: Readings, settings: Settings, extra_rows: int = 0) -> None:
        self.readings, self.settings, self.effort = readings, settings, Effort.of(readings.simulator)
        prior, columns = readings.simulator.problem.ordered_prior, len(readings.columns) + extra_rows
        self.trials = Trials(prior, settings.seed, settings.stream, columns)
        self.offset, self.offset_bias, self.left_out, self._exact_noise = 0.0, 0.0, 0, readings.noise
        self.terms = self._terms()

    @staticmethod
    def rough(readings: Readings, rng: np.random.Generator) -> InformationGain:
        """What stands in when a deadline leaves no batch."""
        return rough_gain(readings, rng)

    @property
    def name(self) -> str:
        name = immse.NAME if self.integrals else importance.NAME if self.uses_importance else Nested.name
        return f"{name} on smoothed samples" if self.is_smoothed else name

    @property
    def is_smoothed(self) -> bool:
        return self.trials.prior is not self.readings.simulator.problem.ordered_prior

    @property
    def integrals(self) -> list[Immse]:
        return [term for _, term in self.terms if isinstance(term, Immse)]

    @property
    def uses_importance(self) -> bool:
        return any(isinstance(term, LogRatio) and isinstance(term.method, Importance) for _, term in self.terms)

    def batch_sizes(self) -> tuple[int, int]:
        """The simulated experiments in a batch, and the most batches of a default estimate."""
        effort = self.effort
        if self.integrals:
            return effort.chains, effort.chain_batches * (2 if self.is_difference and len(self.integrals) == 1 else 1)
        if self.uses_importance:
            return effort.sampled_experiments, effort.sampled_batches
        methods = [term.method for _, term in self.terms if isinstance(term, LogRatio)]
        draws = max((each.table.draws for each in methods if isinstance(each, Nested)), default=1)
        return effort.nested_experiments(draws * len(self.readings.columns)), effort.nested_batches

    def batch(self, task: tuple[Sequence[int], int]) -> Array:
        """[batches, 3]: the lower bound, the value and the upper bound, for numbered batches of so many runs."""
        batches, count = task
        means = np.tile(self.offset + self.offset_bias * np.array([-1, 0, 1]), (len(batches), 1))
        for sign, term in self.terms:
            nested = isinstance(term, LogRatio) and isinstance(term.method, Nested)
            cheap = (self.integrals or (nested and self.uses_importance)) and not isinstance(term, Immse)
            means += sign * self._means(term, batches, count * immse.TUNING.plain_runs if cheap else count)[:, ::sign]
        return means

    def _means(self, term: Term, batches: Sequence[int], count: int) -> Array:
        return term.means(batches, count)

    def qualified(self, gain: InformationGain) -> InformationGain:
        """With a note and a larger error where chains seem to have missed modes."""
        if not self.integrals or (linear := self._linearised(self.readings)) is None:
            return gain
        if not linear - gain.value > max(TUNING.far_from_linear * linear, 2):
            return gain
        note = (
            f"The gain lies far below that of the linearised model, {linear:.3g} nats, so posteriors have "
            "many separate modes. Chains cannot cross between them, and the gain may be anywhere up to that."
        )
        bias, upper = (linear - gain.value) / 2, max(linear, gain.upper)
        stderr = float(np.hypot(gain.monte_carlo_error or 0, bias))
        return replace(gain, stderr=stderr, bias_allowance=bias, upper=upper, notes=(*gain.notes, note))

    def _linearised(self, experiment: Experiment) -> float | None:
        gains = linearised_gains(
            experiment, self._density("A chain"), self.trials.truths(64, PILOT), [experiment.noise]
        )[0]
        return float(gains.mean()) if len(gains) else None

    def _terms(self) -> list[tuple[int, Term]]:
        if self.settings.method in ("importance", "chains"):
            self._density(f"The method {self.settings.method!r}")
        self._set_tolerance()
        terms = [(1, self._log_ratio(self.readings) or self._integral(self.readings))]
        if self.readings.noise is not self._exact_noise and isinstance(prior := self.trials.prior, ContinuousPrior):
            terms.append((1, BelowFloor(self.trials, self.readings, prior, self._exact_noise)))
        return terms

    def _density(self, needed_by: str) -> ContinuousPrior:
        """The prior as a density, from which all draws come from now on."""
        if (density := continuous(self.trials.prior)) is None:
            raise InputError(
                f"{needed_by} needs a prior with a density, or more than {EXACT_SAMPLES} samples from one. "
                "State the prior by distributions."
            )
        self.trials.prior = density
        return density

    def _set_tolerance(self) -> None:
        """Bring the integration error below the noise, and where that cannot be done, the noise above the error."""
        readings, prior = self.readings, self.trials.prior
        rows, errors = tighten(readings, self.trials.truths(16, PILOT).nodes, TUNING.least_rtol)
        sharp = (errors + 1e-11 * np.abs(rows) > 1e-4 * readings.noise.scale(rows)).any()
        if sharp and (isinstance(prior, ContinuousPrior) or len(prior.summary_points[1]) > EXACT_SAMPLES):
            extremes = np.nan_to_num(np.abs(readings.predict(self.trials.truths(256, PILOT).nodes))).max(axis=0)
            readings.noise = floored(readings.noise, rows, errors, extremes)

    def _inner_draws(self, experiment: Experiment, count: int) -> tuple[Draws, Array, Array | None]:
        found = inner_draws(self.readings, experiment, self.trials.prior, count, self.trials.rng(INNER))
        self.left_out = found[3]
        return found[:3]

    def _integral_draws(self, experiment: Experiment, count: int | None = None) -> tuple[Draws, Array]:
        """An I-MMSE integral's inner draws and their rows. It takes many trajectories, so the tolerance loosens."""
        if self.readings.simulator.rtol == self.readings.simulator.problem.rtol:
            loosen(self.readings, self.trials.truths(32, PILOT).nodes)
        most = 2 ** int(np.log2(max(HELD // len(experiment.columns), 256)))
        return self._inner_draws(experiment, self.settings.inner or min(count or self.effort.immse_draws, most))[:2]

    def _integral(self, experiment: Experiment) -> Immse:
        """Where chains are costly and the gain is not far beyond nested Monte Carlo, more inner draws replace some."""
        self._density("A chain")
        many, goal = self.effort.costly_immse_draws, self.settings.gap
        near = many and (self._linearised(experiment) or np.inf) < np.log(many) + TUNING.near_nested
        gap = RemainderGap(2 * goal, 0.8 * min(goal, 0.01), TUNING.costly_gap if near else 0)
        return Immse(self.trials, experiment, *self._integral_draws(experiment, many if near else None), gap)

    def _log_ratio(self, experiment: Experiment, method: Method | None = None) -> Term | None:
        """By nested Monte Carlo or else importance sampling; None if the bounds of neither meet."""
        method, goal = method or self.settings.method, self.settings.gap
        if method == "chains":
            return None
        most = max(min(HELD // len(experiment.columns), self.effort.most_inner_draws), 256)
        count = self.settings.inner or min(self.effort.inner_draws, most)
        first = nested = Nested(experiment.noise, *self._inner_draws(experiment, count))
        if self.settings.inner and method != "importance":
            return LogRatio(self.trials, experiment, nested)
        pilot = self.trials.runs(experiment, self.effort.pilot_experiments, PILOT)
        while method != "importance":  # the gap falls as one over the draws
            bounds = nested.bounds(pilot)
            table = nested.exact and nested.table.draws > EXACT_SAMPLES  # stands for a density, and can saturate too
            gap = np.exp(bounds.lower).mean() / nested.table.draws if table else bounds.gap
            if gap <= goal * (10 if table else 1) or (nested.exact and not table):
                return LogRatio(self.trials, experiment, nested)
            if not np.isfinite(gap):
                raise SimulationError("The readings or their noise pass what floating point can hold. Change units.")
            if table or 2 * count > most or (method == "auto" and gap * count > 4 * goal * most):
                break
            count = min(count * 2 ** int(np.ceil(np.log2(gap / goal))), 2 ** int(np.log2(most)))
            nested = Nested(experiment.noise, *self._inner_draws(experiment, count))
        if method == "nested" or (method == "auto" and gap < TUNING.nested_gap * goal):
            return LogRatio(self.trials, experiment, nested)
        if not isinstance(prior := self.trials.prior, ContinuousPrior):
            self._density("Importance sampling")
            return self._log_ratio(experiment, method)
        sampler = Importance(PooledEvidence(experiment, prior, first, self.effort.local_draws[0]), TUNING.restarts[0])
        reached, allowed = self._tune(sampler, pilot := pilot.take(slice(self.effort.sampled_pilot)))
        if method == "auto" and min(gap, reached) > allowed:
            return None
        if method == "auto" and gap < reached:
            return LogRatio(self.trials, experiment, nested)
        sampler.fit_control_variate(pilot)
        return LogRatio(self.trials, experiment, sampler)

    def _tune(self, sampler: Importance, pilot: Runs) -> tuple[float, float]:
        """Fit the numbers of restarts and samples to the pilot. Gives the gap reached, and one that would do."""
        bounds, samples = sampler.bounds(pilot, self.trials.rng(LOCAL)), sampler.evidence.samples
        goal, allowed, most = self.settings.gap, 3 * self.settings.gap, self.effort.local_draws[1]
        if not self.is_difference:
            goal = max(goal, TUNING.relative_gap * bounds.lower.mean() * min(goal / 0.01, 1))
            allowed = max(5 * self.settings.gap, 2 * goal)
        if bounds.gap * samples > 2 * allowed * most and self.settings.method == "auto":
            return bounds.gap, allowed
        many = sampler.novelty > TUNING.novelty or sampler.distant_share > TUNING.distant_shares[1]
        sampler.restarts = TUNING.restarts[int(many)] * (many or sampler.distant_share >= TUNING.distant_shares[0])
        if bounds.gap > goal or many:
            samples = int(np.clip(samples * 2 ** np.ceil(np.log2(bounds.gap / goal + 0.5)), 16, most))
            sampler.evidence = sampler.evidence._replace(samples=samples)
            bounds = sampler.bounds(pilot, self.trials.rng(LOCAL))
        return bounds.gap + (allowed if many and sampler.novelty > TUNING.novelty else 0), allowed
