"""The stages of a search on a Bayes risk.

While draws from the prior can resolve the posteriors, nested Monte Carlo gives the risk itself. Sharper designs
take the Laplace approximation, or where slopes do not describe the loss, the linear Bayes risk. If the estimate shows
that Laplace's has missed something, such as distant modes, a second search takes the geometric mean of those two.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pyoed.arrays import Array, Indices
from pyoed.errors import InputError, SimulationError
from pyoed.estimators.estimate import continuous
from pyoed.estimators.kernels.pairwise import spatial_order
from pyoed.estimators.preposterior.moments import Pool
from pyoed.numerics.deadline import Deadline
from pyoed.objectives.draws import most_draws
from pyoed.objectives.laplace import Linearisation
from pyoed.objectives.risk import LaplaceRisk, LinearRisk, MeanRisk, NestedRisk, Units
from pyoed.objectives.schedule import Schedule
from pyoed.probability.nodes import HYPOTHESES, Nodes
from pyoed.probability.prior import SamplePrior
from pyoed.probability.random_numbers import generator
from pyoed.problem.criteria import EIG
from pyoed.simulation.criterion import check_visible
from pyoed.simulation.effort import Effort
from pyoed.simulation.quantities import Quantities
from pyoed.simulation.simulator import Simulator
from pyoed.utilities.base import Context, Method, Pilot, Stage
from pyoed.utilities.information import COARSE, FINE, PILOT, RANKING, SCREENING
from pyoed.utilities.pilot import draws_for, run_pilot
from pyoed.utilities.preflight import working_regimes


@dataclass(frozen=True)
class Tuning:
    pool: tuple[int, int, int] = (2**14, 2048, 64)  # the draws among which all stages choose, as for `Effort.afford`
    headroom: tuple[float, float] = (1.5, 3.3)  # nats by which ln(draws) passes the gain: in screening, and at the end
    linear_draws: tuple[int, int, int] = (1024, 256, 64)
    smooth_share: float = 0.5  # of the variance that slopes must account for; by Poincaré's inequality, all if smooth
    mismatch: float = 1.3  # the factor between Laplace's risk and the estimate that starts a second search
    vagueness: float = 1e5  # the prior's width under a point guess, in units of each value


TUNING = Tuning()


class Loss:
    """The summed squared error of `factors` times the quantities. The risk now is one, and `units` give the utility."""

    is_regret = False

    def __init__(self, factors: Array, units: Units) -> None:
        self.factors, self.units = factors, units

    def terms(self, values: Array) -> Array:
        """From the quantities [draws, quantities], the `terms` of `NestedRisk`."""
        return values * self.factors

    def squared_terms(self, values: Array) -> Array:
        """The quantities whose summed variance stands for the risk in `LinearRisk`."""
        return self.terms(values)

    def linearisation(self, pool: Pool, count: int, rng: np.random.Generator) -> tuple[Indices, Array]:
        """Draws of the pool, and matrices [draws, terms, quantities] that give the terms that count there."""
        chosen, weights = pool.tilted(count, rng)
        return chosen, np.sqrt(weights / weights.mean())[:, None, None] * np.diag(self.factors)


class Regret(Loss):
    """The regret of the option that is chosen. The quantities are the options' regrets, and the pool the prior.

    Where the posterior is narrow, the risk is the variance of the difference between the two best options, times half
    the density at which they tie. So variances of such differences stand for it in the other two approximations.
    """

    is_regret = True
    _NEAR = 0.25  # the share of the prior that counts as near a tie

    def __init__(self, pool: Pool) -> None:
        perfect = float(pool.mean.min())
        super().__init__(np.full(len(pool.mean), 1 / perfect), Units(perfect, -perfect))
        chances = np.sqrt(pool.masses @ (pool.values == 0))
        self._contrasts = (np.eye(len(chances)) - chances[:, None] / chances.sum()) * np.sqrt(chances)
        self._contrasts /= np.sqrt(np.var(pool.values @ self._contrasts, axis=0).sum())

    def squared_terms(self, values: Array) -> Array:
        terms = values @ self._contrasts
        return np.clip(terms, *np.quantile(terms, [0.002, 0.998], axis=0))

    def linearisation(self, pool: Pool, count: int, rng: np.random.Generator) -> tuple[Indices, Array]:
        """The draws nearest to a tie, and at each the regret of the second best option."""
        second = np.argsort(pool.values, axis=1)[:, 1]
        gaps, others = pool.values[np.arange(len(second)), second], 1 - (pool.values == 0).mean(axis=0).max()
        near = np.argsort(gaps)[: max(int(len(gaps) * min(self._NEAR, 2 * others)), count)]
        chosen = rng.choice(near, count, replace=len(near) < count)
        spread = np.sqrt(
            np.mean(
                [np.var(pool.values[:, second[each]] - pool.values[:, pool.values[each].argmin()]) for each in chosen]
            )
        )
        return chosen, np.eye(len(self.factors))[second[chosen], None] / max(spread, 1e-300)


class RiskStages:
    def __init__(
        self,
        context: Context,
        simulator: Simulator,
        quantities: Quantities,
        loss: Callable[[Pool], Loss],
        pilot: Pilot,
    ) -> None:
        self.context, self.problem, self.quantities = context, context.problem, quantities
        self.effort, self.is_steered = Effort.of(simulator), context.problem.control_rules.is_steered
        self.pool = Pool.of(self.problem.ordered_prior, quantities, self.effort.afford(*TUNING.pool), self._rng(PILOT))
        self.loss = loss(self.pool)
        self.pilot = run_pilot(simulator, pilot, context.deadline)
        check_visible(simulator, EIG(), self.pilot.solvable)
        self._order = spatial_order(self.pool.draws.nodes / simulator.scales)
        self._laplace: list[LaplaceRisk] = []  # on few draws and on many

    def _rng(self, stream: int) -> np.random.Generator:
        return generator(self.context.seed, stream, 0, 0)

    def first(self) -> Sequence[Stage]:
        most = min(2 * self.effort.tuning_draws(self.is_steered), most_draws(self.problem))
        if self.pool.is_exact or self.pilot.gain + TUNING.headroom[1] <= math.log(most):
            return self._nested_stages(most)
        starts, draws = self.effort.laplace_starts if self.is_steered else 4, self.effort.laplace_draws(self.is_steered)
        if (laplace := self._laplace_risks(max(draws // 8, 8), draws)) is None:
            linear = self._linear()
            return [Stage("screening", linear, starts, rounds=2, iterations=6, restarts=True), Stage("linear", linear)]
        screening, fine = self._laplace = laplace
        return [
            Stage("laplace screening", screening, starts, rounds=2, iterations=6, restarts=True),
            Stage("laplace", fine, keep=2, rounds=6, iterations=25),
        ]

    def second(self, controls: Array, schedule: Schedule, estimate: float) -> Sequence[Stage]:
        """A further stage, unless Laplace's approximation has proved right about its best design."""
        if not self._laplace:
            return ()
        starts = max(self.effort.laplace_starts // 4, 1) if self.is_steered else 3
        if isinstance(prior := self.problem.ordered_prior, SamplePrior) and prior.curved:  # which smoothing distorts
            return [Stage("linear", self._linear(), starts, rounds=3, iterations=10)]
        offset, scale = self.loss.units
        ratio = (estimate - offset) / scale * math.exp(2 * min(self._laplace[1].value_once(controls, schedule), 300))
        if not self.loss.is_regret and 1 / TUNING.mismatch < ratio < TUNING.mismatch:
            return ()
        linear = self._linear()
        rough, fine = (MeanRisk(self.problem, [(0.5, each), (0.5, linear)]) for each in self._laplace)
        return [Stage("multimodal", rough, starts, rounds=2, iterations=6), Stage("multimodal fine", fine, rounds=2)]

    def _draws(self, count: int, stream: int) -> tuple[Nodes, Array, Array]:
        """Weighted draws in spatial order, the chance of each to be a truth, and their quantities."""
        pool, chosen = self.pool, self._order
        masses = chances = pool.masses[chosen]
        if len(chosen) > max(count := min(count, most_draws(self.problem)), HYPOTHESES):
            chosen, masses = pool.tilted(count, self._rng(stream), chosen)
            chances = np.full(count, 1 / count)
        return Nodes(pool.draws.nodes[chosen], masses / masses.sum()), chances, pool.values[chosen]

    def _nested(self, draws: int, experiments: int, stream: int, tolerance: float) -> NestedRisk:
        (nodes, chances, values), loss = self._draws(draws, stream), self.loss
        arguments = loss.terms(values), loss.is_regret, loss.units, experiments, (self.context.seed, stream), tolerance
        return NestedRisk(self.pilot.simulator, self.pilot.solvable, nodes, chances, *arguments)

    def _nested_stages(self, most: int) -> Sequence[Stage]:
        few, many = (
            min(draws_for(self.pilot.gain + room, n), most)
            for room, n in zip(TUNING.headroom, (128, most // 2), strict=True)
        )
        starts = self.effort.screened_starts(2 * few, self.pilot.readings) if self.is_steered else 4
        experiments = 4096 // (2 if self.problem.noise.is_costly else 1)
        return [
            Stage("screening", self._nested(few, 512, SCREENING, 3e-3), starts, rounds=2, iterations=6, restarts=True),
            Stage("coarse", self._nested(min(4 * few, many), 1024, COARSE, 2e-3), 0, 4, 2, 10),
            Stage("ranking", self._nested(2 * many, 4096, RANKING, 1e-3), keep=4, method=Method.RANK),
            Stage("fine", self._nested(many, experiments, FINE, 1e-3)),
        ]

    def _linear(self) -> LinearRisk:
        nodes, _, values = self._draws(self.effort.afford(*TUNING.linear_draws), COARSE)
        terms = self.loss.squared_terms(values)
        terms = terms / max(np.sqrt((nodes.masses @ (terms - nodes.masses @ terms) ** 2).sum()), 1e-300)
        return LinearRisk(self.pilot.simulator, self.pilot.solvable, nodes, terms, self.loss.units)

    def _laplace_risks(self, *counts: int) -> list[LaplaceRisk] | None:
        """One for each number of draws. None if the quantities move in steps, which slopes do not see."""
        prior, pool, found = continuous(self.problem.ordered_prior, HYPOTHESES), self.pool, []
        assert prior is not None
        if prior is not self.problem.ordered_prior:
            try:
                pool = Pool.of(prior, self.quantities, TUNING.pool[1], self._rng(FINE))
            except (InputError, SimulationError):  # smoothing has left the samples' support
                return None
        for count, stream in zip(counts, (SCREENING, FINE), strict=True):
            count = min(count, max(most_draws(self.problem) // self.effort.parameters, 2))
            chosen, mixing = self.loss.linearisation(pool, count, self._rng(stream))
            draws = pool.draws[chosen]
            directions = prior.jacobian(draws.labels, draws.normals)
            directions = directions[:, :, directions.any(axis=(0, 1))]
            slopes = mixing @ self.quantities.jacobian(draws.nodes) @ directions
            if not (kept := np.isfinite(slopes).all(axis=(1, 2))).any():
                return None
            at = Linearisation(draws.nodes[kept], directions[kept])
            arguments = at, slopes[kept], self.loss.units, self.context.deadline
            found.append(LaplaceRisk(self.pilot.simulator, self.pilot.solvable, *arguments))
        terms, labels = self.loss.squared_terms(pool.values), pool.draws.labels
        within = sum((labels == each).mean() * terms[labels == each].var(axis=0).sum() for each in np.unique(labels))
        return found if (found[-1].slopes ** 2).sum(axis=(1, 2)).mean() >= TUNING.smooth_share * within else None


def stages_at_a_guess(simulator: Simulator, slopes: Array, deadline: Deadline) -> Sequence[Stage]:
    """The classical L-criterion tr G F⁻¹ Gᵀ, for the `slopes` G [quantities, parameters] at the guess."""
    problem, scales = simulator.problem, simulator.scales
    point = problem.reference_point[None]
    solvable = working_regimes(simulator, Nodes(point, np.ones(1)), deadline).controls[0]
    check_visible(simulator, EIG(), solvable)
    at, size = Linearisation(point, np.diag(scales)[None]), max(float(np.linalg.norm(slopes * scales)), 1e-150)
    arguments = (slopes * scales / size)[None], Units(0, size**2), Deadline(), TUNING.vagueness
    objective = LaplaceRisk(simulator, solvable, at, *arguments)
    starts = Effort.of(simulator).laplace_starts if problem.control_rules.is_steered else 8
    return [
        Stage("screening", objective, starts, rounds=2, iterations=10, restarts=True),
        Stage("fine", objective, keep=3, rounds=8, iterations=50),
    ]
