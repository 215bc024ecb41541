"""Three approximations of a Bayes risk R: the loss that is expected to remain after the readings.

Each has the value -ln(R / R₀) / 2, with R₀ the risk now. For a normal posterior's variance that is a gain in nats, so
the search's tolerances and the constraints' penalty mean here what they mean for the information gain.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from pyoed.arrays import Array, Indices
from pyoed.estimators.kernels.pairwise import LikelihoodTable
from pyoed.estimators.kernels.risks import posterior_risks
from pyoed.numerics.deadline import Deadline
from pyoed.objectives.base import ValueAndGradient, WeightedSum
from pyoed.objectives.draws import DrawObjective
from pyoed.objectives.laplace import LaplaceGain, Linearisation
from pyoed.objectives.nested import NestedGain
from pyoed.objectives.schedule import Schedule
from pyoed.objectives.stabilising import DISTANCE_UNIT, StabilisingTransform
from pyoed.probability.nodes import Nodes
from pyoed.simulation.simulator import Simulator

_RANKING_EXPERIMENTS = 64
_RANKING_TERMS = 6  # the principal components of the quantities that rank the candidates
_LEAST = 1e-200


class Units(NamedTuple):
    """The utility of a design is `offset + scale * R / R₀`."""

    offset: float
    scale: float

    def of(self, value: float) -> float:
        return self.offset + self.scale * math.exp(min(-2 * value, 600))


def _nats(risk: float) -> float:
    return -0.5 * math.log(max(risk, _LEAST))


def _by_sensor(falls: Array, channels: Sequence[Sequence[int]]) -> Array:
    """Marginal gains [time, sensor], from the share of the risk [time, channel] that each channel would remove."""
    return np.add.reduceat(-0.5 * np.log1p(-np.clip(falls, 0, 1 - 1e-15)), [own[0] for own in channels], axis=1)


class NestedRisk(NestedGain):
    """By nested Monte Carlo on weighted `draws`: the risk under that discrete prior.

    `terms` [draws, terms] are quantities or, with `is_regret`, the regrets of options, scaled so that R₀ is one. Truths
    are picked by `chances` [draws] and weighted back.
    """

    shortlist = 3

    def __init__(
        self,
        simulator: Simulator,
        solvable: Array,
        draws: Nodes,
        chances: Array,
        terms: Array,
        is_regret: bool,
        units: Units,
        experiments: int,
        stream: tuple[int, int],
        tolerance: float,
    ) -> None:
        super().__init__(simulator, solvable, draws, experiments, stream, tolerance, chances)
        self.terms, self.is_regret, self.units = np.ascontiguousarray(terms.T), is_regret, units
        self.emphasis = (self.masses / chances)[self.truths]
        self.emphasis /= self.emphasis.mean()
        centred = terms - self.masses @ terms
        axes = np.linalg.eigh((self.masses * centred.T) @ centred)[1][:, -_RANKING_TERMS:]
        self._ranked = self.terms if is_regret else (centred @ axes).T

    def _utilities(
        self, table: LikelihoodTable, values: Array, which: Indices | slice, gradient: bool = False
    ) -> tuple[Array, Array, Array]:
        found = posterior_risks(table, values, self.terms, self.is_regret, self.emphasis[which], gradient)
        return -found[0], -found[1], -found[2]

    def _total(self, mean: float) -> tuple[float, float]:
        return _nats(-mean), 0.5 / max(-mean, _LEAST)

    def as_utility(self, value: float) -> float:
        return self.units.of(value)

    def marginal_gains(self, controls: Array, schedule: Schedule, slot: int) -> Array:
        """By a linear Bayes update of each of some posteriors, with the candidate's stabilised reading."""
        if (grid := self.grid(controls)) is None:
            return np.zeros(self.rules.allowed.shape)
        which = self._ranking[:: max(len(self._ranking) // _RANKING_EXPERIMENTS, 1)]
        table, values = self._experiments(grid, schedule, which, slot)
        weights, z = special.softmax(table.posterior(values)[1], axis=1), grid.stabilised
        spreads = np.sqrt(1 + np.maximum(weights @ z**2 - (weights @ z) ** 2, 0))  # [experiments, candidates]
        means = weights @ self._ranked.T
        errors = self._ranked - means[:, :, None]  # [experiments, terms, draws]
        weighted = weights[:, None] * errors
        moves = (weighted.reshape(-1, len(z)) @ z).reshape(*means.shape, -1) / spreads[:, None]
        if self.is_regret:  # the unit normal loss integral, for each option against the best
            best, risks = (np.arange(len(means)), means.argmin(axis=1)), means.min(axis=1)
            moves = np.abs(moves - moves[best][:, None]) + _LEAST
            gaps = np.minimum((means - risks[:, None])[:, :, None] / moves, 30)
            falls = moves * (np.exp(-(gaps**2) / 2) / math.sqrt(2 * math.pi) - gaps * special.ndtr(-gaps))
        else:
            falls, risks = moves**2, np.einsum("ekd,ekd->e", weighted, errors)
        emphasis = self.emphasis[which]
        shares = emphasis @ falls.sum(axis=1) / max(emphasis @ risks, _LEAST)
        return _by_sensor(shares.reshape(len(self.times), -1) / 2, self.channels) * 2  # halved, so that none is clipped


class LaplaceRisk(LaplaceGain):
    """The Bayesian L-criterion (Chaloner and Verdinelli 1995): the mean over draws of tr G (I + JᵀJ)⁻¹ Gᵀ.

    The `slopes` G [draws, quantities, directions] are scaled so that R₀ is one. The prior counts as `vagueness` times
    wider than the directions: a large one gives the classical criterion, also where JᵀJ is singular.
    """

    def __init__(
        self,
        simulator: Simulator,
        solvable: Array,
        at: Linearisation,
        slopes: Array,
        units: Units,
        deadline: Deadline,
        vagueness: float = 1.0,
    ) -> None:
        super().__init__(simulator, solvable, at, deadline)
        self.slopes, self.units, self.ridge = np.asarray(np.linalg.qr(slopes, mode="r")), units, 1 / vagueness

    def as_utility(self, value: float) -> float:
        return self.units.of(value)

    def _gain(self, factor: Array) -> float:
        return _nats(float((np.linalg.solve(factor.mT, self.slopes.mT) ** 2).sum()) / len(factor))

    def _derivative(self, jacobian: Array, factor: Array) -> Array:
        inverse = np.linalg.inv(factor)
        roots = self.slopes @ inverse
        return (jacobian @ inverse @ roots.mT) @ (roots @ inverse.mT) / max((roots**2).sum(), _LEAST)

    def _channel_gains(self, white: Array, inverse: Array) -> Array:
        """By the Sherman-Morrison formula."""
        roots = self.slopes @ inverse
        moved = white @ roots.mT
        falls = np.einsum("pcq,pcq->pc", moved, moved) / (1 + np.einsum("pcd,pcd->pc", white, white))
        return -0.5 * np.log1p(-np.minimum(falls.sum(axis=0) / max((roots**2).sum(), _LEAST), 1 - 1e-15))


class _Grid(NamedTuple):
    readings: Array  # [times, channels, draws]
    signals: Array  # the same, stabilised, centred and times the root of each draw's mass
    source: Indices


class LinearRisk(DrawObjective[_Grid]):
    """The risk of the best estimate that is linear in the stabilised readings (Goldstein and Wooff 2007).

    It is an upper bound that needs no slopes, sees distant modes, and holds at any noise. `terms` [draws, quantities]
    are scaled so that R₀ is one.
    """

    shortlist = 1

    def __init__(self, simulator: Simulator, solvable: Array, draws: Nodes, terms: Array, units: Units) -> None:
        super().__init__(simulator, solvable, draws, 1e-3)
        self.terms, self.units = self._centred(terms.T).T, units

    def as_utility(self, value: float) -> float:
        return self.units.of(value)

    def _centred(self, values: Array) -> Array:
        return (values - (values @ self.masses)[..., None]) * np.sqrt(self.masses)

    def make_grid(self, controls: Array) -> _Grid | None:
        if (found := self.readings(controls, self.times)) is None:
            return None
        z = StabilisingTransform(self.noise, found.values)(found.values)[0] / DISTANCE_UNIT
        return _Grid(found.values, self._centred(z), found.source)

    def _fit(self, signals: Array) -> tuple[float, Array, Array]:
        """Ridge regression on `signals` [rows, draws]: the risk, and the residuals and basis over draws, then rows."""
        basis = np.linalg.qr(np.vstack([signals.T, np.eye(len(signals))]))[0]
        padded = np.pad(self.terms, ((0, len(signals)), (0, 0)))
        residuals = padded - basis @ (basis.T @ padded)
        return max(float((residuals**2).sum()), _LEAST), residuals, basis

    def value(self, controls: Array, schedule: Schedule) -> float:
        grid = self.grid(controls)
        return -np.inf if grid is None else _nats(self._fit(grid.signals[self.rows(schedule)[1:]])[0])

    def marginal_gains(self, controls: Array, schedule: Schedule, slot: int) -> Array:
        if (grid := self.grid(controls)) is None:
            return np.zeros(self.rules.allowed.shape)
        risk, residuals, basis = self._fit(grid.signals[self.rows(schedule, slot)[1:]])
        z, draws = grid.signals, slice(len(self.masses))
        novel = np.maximum((z**2).sum(axis=2) - ((z @ basis[draws]) ** 2).sum(axis=2), 0)
        return _by_sensor(((z @ residuals[draws]) ** 2).sum(axis=2) / (1 + novel) / risk, self.channels)

    def control_objective(self, controls: Array, schedule: Schedule) -> ValueAndGradient | None:
        if (grid := self.grid(controls)) is None:
            return None
        _, times, channels = self.rows(schedule)
        transform = StabilisingTransform(self.noise.take(channels), grid.readings[times, channels])

        def of_rows(rows: Array) -> tuple[float, Array]:
            z, slopes = transform(rows)
            risk, residuals, _ = self._fit(self._centred(z / DISTANCE_UNIT))
            by_draw, negated_coefficients = np.split(residuals, [len(self.masses)])
            by_z = -negated_coefficients @ by_draw.T * np.sqrt(self.masses) / risk
            return _nats(risk), transform.pullback(by_z, slopes / DISTANCE_UNIT)

        return self.through_adjoint(schedule, partial(self.simulator.batch, self.nodes[grid.source]), of_rows)


class MeanRisk(WeightedSum):
    """The geometric mean of several risks, with weights that sum to one."""

    def as_utility(self, value: float) -> float:
        return self.terms[0][1].as_utility(value)
