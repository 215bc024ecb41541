"""The Laplace approximation of the expected information gain (Long, Scavino, Tempone and Wang 2013).

In coordinates in which the prior is standard normal, it is the mean over draws of `ln det(I + J'J) / 2`, where J is the
Jacobian of the readings in units of their noise. The gain about targets is that, less this mean for the columns of J
along which the targets stay constant. It is exact in a linear-Gaussian model at any noise, but blind to distant
parameters that give the same readings.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from pyoed.arrays import Array, Indices
from pyoed.numerics.deadline import Deadline
from pyoed.objectives.base import ValueAndGradient
from pyoed.objectives.draws import DrawObjective, Imputed, imputed
from pyoed.objectives.schedule import Schedule
from pyoed.probability.nodes import Nodes
from pyoed.probability.prior import ContinuousPrior
from pyoed.simulation.forward_model import Draws
from pyoed.simulation.independence import check_independent
from pyoed.simulation.simulator import Simulator
from pyoed.simulation.targets import target_jacobian

_LANES = 1024  # in one propagation, between two looks at the deadline


class Linearisation(NamedTuple):
    """The draws at which a model is linearised, and the directions of J's columns at each."""

    nodes: Array  # [draws, parameters]
    directions: Array  # [draws, parameters, directions]: a square root of the prior's local covariance
    nuisances: int = 0  # the number of leading directions along which the targets stay constant

    @classmethod
    def of(cls, prior: ContinuousPrior, count: int, rng: np.random.Generator) -> "Linearisation":
        draws = Draws.of(prior, count, rng)
        directions = prior.jacobian(draws.labels, draws.normals)
        return cls(draws.nodes, directions[:, :, directions.any(axis=(0, 1))])

    def about_targets(self, simulator: Simulator) -> "Linearisation":
        """A copy on the draws where the targets are smooth, rotated so that the nuisance directions come first."""
        nodes, directions, _ = self
        jacobian = target_jacobian(simulator, nodes, strict=False) @ directions
        smooth = np.isfinite(jacobian).all(axis=(1, 2))
        if 2 * smooth.sum() < len(nodes):
            target_jacobian(simulator, nodes)  # raises, with the cause
        varying = smooth & np.all(np.any(jacobian, axis=2), axis=1)
        kept = varying if varying.any() else smooth
        check_independent(jacobian[kept], simulator.problem.targets, anywhere=True)
        axes = np.linalg.qr(jacobian[kept].transpose(0, 2, 1), mode="complete")[0]
        return Linearisation(nodes[kept], directions[kept] @ axes[:, :, ::-1], directions.shape[2] - jacobian.shape[1])


class _Grid(NamedTuple):
    jacobian: Array  # [draws, times, channels, directions]
    source: Indices


class LaplaceGain(DrawObjective[_Grid]):
    """The Laplace gain, with the noise multiplied by `inflation`. The `deadline` can interrupt its Jacobians."""

    shortlist = 1
    ridge = 1.0  # the root of the prior's precision

    def __init__(
        self, simulator: Simulator, solvable: Array, at: Linearisation, deadline: Deadline, inflation: float = 1.0
    ) -> None:
        super().__init__(simulator, solvable, Nodes(at.nodes, np.full(len(at.nodes), 1 / len(at.nodes))), 1e-3)
        self.directions, self.nuisances, self.deadline = at.directions / inflation, at.nuisances, deadline

    def _jacobian(self, controls: Array, times: Array, deadline: Deadline) -> Imputed | None:
        """The readings' Jacobian [times, channels, directions, draws], in units of the noise."""
        simulator, step = self.simulator, max(_LANES // self.directions.shape[2], 1)

        def evaluate(each: Array) -> Array:
            parts = []
            for part in (slice(start, start + step) for start in range(0, len(self.nodes), step)):
                deadline.check()
                nodes, directions = self.nodes[part], self.directions[part]
                parts.append(simulator.slopes(simulator.systems, nodes, each, times, directions, False)[1])
            return np.concatenate(parts, axis=2).transpose(0, 1, 3, 2)

        return imputed(evaluate, controls, self.solvable)

    def make_grid(self, controls: Array) -> _Grid | None:
        found = self._jacobian(controls, self.times, self.deadline)
        return found and _Grid(np.ascontiguousarray(found.values.transpose(3, 0, 1, 2)), found.source)

    def _factor(self, jacobian: Array) -> Array:
        """The triangular R with `R'R = I + J'J` for each draw, by QR. The product would lose the I to rounding."""
        count, _, size = jacobian.shape
        stacked = np.concatenate([jacobian, np.broadcast_to(self.ridge * np.eye(size), (count, size, size))], axis=1)
        return np.asarray(np.linalg.qr(stacked, mode="r"))

    def _derivative(self, jacobian: Array, factor: Array) -> Array:
        """Of `_gain` in the `jacobian` [draws, rows, directions]."""
        inverse = np.linalg.inv(factor)[:, :, self.nuisances :]
        return np.asarray(jacobian @ inverse @ inverse.transpose(0, 2, 1) / len(self.nodes))

    def _channel_gains(self, white: Array, inverse: Array) -> Array:
        """By the matrix determinant lemma, from J R⁻¹ [draws, candidates, directions] and R⁻¹."""
        nuisance, wanted = (np.einsum("pcd,pcd->pc", part, part) for part in np.split(white, [self.nuisances], axis=2))
        return np.asarray(np.log1p(wanted / (1 + nuisance)).mean(axis=0) / 2)

    def _gain(self, factor: Array) -> float:
        """The mean over draws of `sum(ln |R[i, i]|)` for the triangular `factor` R, past the nuisance directions."""
        return float(np.log(np.abs(np.einsum("pii->pi", factor)[:, self.nuisances :])).sum(axis=1).mean())

    def value(self, controls: Array, schedule: Schedule) -> float:
        _, times, channels = self.rows(schedule)
        grid = self.grid(controls)
        return -np.inf if grid is None else self._gain(self._factor(grid.jacobian[:, times, channels]))

    def value_once(self, controls: Array, schedule: Schedule) -> float:
        if self.has_grid(controls):
            return self.value(controls, schedule)
        times, rows = self.own_times(schedule)
        found = self._jacobian(controls, times, Deadline())
        return -np.inf if found is None else self._gain(self._factor(found.values[rows].transpose(2, 0, 1)))

    def marginal_gains(self, controls: Array, schedule: Schedule, slot: int) -> Array:
        """Each candidate's gain [time, sensor]; exact for a sensor with one output."""
        if (grid := self.grid(controls)) is None:
            return np.zeros(self.rules.allowed.shape)
        _, times, channels = self.rows(schedule, slot)
        jacobian, inverse = grid.jacobian, np.linalg.inv(self._factor(grid.jacobian[:, times, channels]))
        white = jacobian.reshape(len(jacobian), -1, jacobian.shape[3]) @ inverse
        gains = self._channel_gains(white, inverse).reshape(jacobian.shape[1:3])
        return np.add.reduceat(gains, [own[0] for own in self.channels], axis=1)

    def control_objective(self, controls: Array, schedule: Schedule) -> ValueAndGradient | None:
        if (grid := self.grid(controls)) is None:
            return None

        def of_rows(rows: Array) -> tuple[float, Array]:
            jacobian = rows.reshape(len(rows), len(self.nodes), -1).transpose(1, 0, 2)
            factor = self._factor(jacobian)
            derivative = self._derivative(jacobian, factor)
            self.deadline.check()
            return self._gain(factor), derivative.transpose(1, 0, 2).reshape(rows.shape)

        batch_at = partial(self.simulator.tangent_batch, self.nodes[grid.source], self.directions[grid.source])
        return self.through_adjoint(schedule, batch_at, of_rows, len(self.noise.sensor))
