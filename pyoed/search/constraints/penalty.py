"""One model's chance constraints as a quadratic penalty on the controls, on fixed draws and a grid of times.

A margin is by how much an output passes its limits, in units of its scale. This is a scenario approximation with
discarding (Campi and Garatti 2011): in each experiment, a constraint keeps the draws with the least peak margins, as
many as its probability asks for. At each time the worst of those counts.
"""

import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from pyoed.arrays import Array, Indices, Mask
from pyoed.probability.nodes import Nodes
from pyoed.problem.time_points import by_experiment, experiments_of
from pyoed.simulation.constraint_check import ConstraintCheck, best_share
from pyoed.spec.batch import Batch

_SAFETY = 1.5  # standard errors by which it aims above a probability, so that fresh draws reach it
_ACTIVE = 32  # the draws on each side of the last one kept, on which a limit is finally tuned
_HELD = 2**22


class Margins(NamedTuple):
    """The worst margin among the kept draws, that draw, and the margin's slope; all [time points, constraints]."""

    worst: Array  # inf where the model fails, and -inf outside a constraint's window
    draw: Indices
    slope: Array  # of the margin in the output


class Penalty:
    """`weight * sum(max(margin + shifts, 0)**2)`, where `shifts` are an augmented Lagrangian's scaled multipliers.

    It aims a little above each probability, so that fresh draws reach it too, and further with `caution`.
    """

    def __init__(self, limits: ConstraintCheck, draws: Nodes, scales: Array, times: int, caution: float = 1) -> None:
        self.limits, self.draws, self.scales, self.times = limits, draws, scales, times
        chance = limits.probability
        error = np.sqrt(2 * chance * (1 - chance) / limits.count) * limits.is_sampled
        self.aims = chance + caution * _SAFETY * error
        self.precision = 1e-3 if limits.is_sampled else 1e-4  # of the margins, that is worth having
        self.time_points = limits.time_points(range(len(limits.problem.experiment_set.experiments)), times)
        self._applies = limits.applies(self.time_points)
        self.rows = dict(by_experiment(self.time_points))
        self.weight = 0.0
        self.shifts: Array = np.zeros((len(self.time_points), len(scales)))
        self.active: Mask = np.repeat(limits.members(draws)[:, None], len(scales), axis=1)
        self.to_keep: Array = np.tile(self.aims, (len(self.rows), 1))  # the mass, of the draws in play

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "batch"}

    @cached_property
    def batch(self) -> Batch:
        return self.limits.batch(self.draws.values, self.time_points)

    def on(self, draws: int, times: int, rng: np.random.Generator, caution: float = 1) -> "Penalty":
        """A copy on new draws and another grid of times, with the weight rescaled to that grid."""
        other = Penalty(self.limits, self.limits.draws(draws, rng), self.scales, times, caution)
        other.weight = self.weight * len(self.time_points) / len(other.time_points)
        return other

    def changed(self, **changes: Any) -> Self:
        twin = copy.copy(self)  # without the batch
        twin.__dict__.update(changes)
        return twin

    def _margins(self, least: Array, most: Array) -> Array:
        """By how many scales the range `least` to `most` [..., constraints, draws] passes the bounds; inf for NaN."""
        low, high = self.limits.allowed[:, :, None]
        with np.errstate(invalid="ignore"):
            margins = np.fmax(low - least, most - high) / self.scales[:, None]
        return np.where(np.isnan(margins), np.inf, margins)

    def _keep(self, place: int, peaks: Array) -> Mask:
        """The mask [constraints, draws] of scenarios kept in experiment `place`: those of the least peak margins."""
        pairs = zip(peaks, self.active[place] * self.draws.masses, self.to_keep[place], strict=True)
        return np.array([best_share(*pair) for pair in pairs]) & self.active[place]

    def margins(self, controls: Array) -> Margins:
        values = self.limits.simulator.propagate(self.batch, controls, strict=False)
        margins = np.where(self._applies, self._margins(values, values), -np.inf)
        for place, rows in enumerate(self.rows.values()):
            kept = self._keep(place, margins[rows].max(axis=0))
            margins[rows] = np.where(kept, margins[rows], -np.inf)
        draw = margins.argmax(axis=2)[:, :, None]
        worst, value = (np.take_along_axis(each, draw, axis=2)[:, :, 0] for each in (margins, values))
        above = value - self.limits.high >= self.limits.low - value
        return Margins(worst, draw[:, :, 0], np.where(above, 1, -1) / self.scales)

    def peaks(self, controls: Array) -> Array:
        """The largest margin in each of all experiments."""
        peaks = np.full(len(self.limits.problem.experiment_set.experiments), -np.inf)
        np.maximum.at(peaks, experiments_of(self.time_points), self.margins(controls).worst.max(axis=1))
        return peaks

    def value(self, controls: Array, gradient: bool = False) -> tuple[float, Array]:
        found, slope = self.margins(controls), np.zeros_like(controls)
        excess = np.maximum(found.worst + self.shifts, 0)
        with np.errstate(over="ignore"):
            value = self.weight * float((excess**2).sum())
        if gradient and 0 < value < np.inf:
            rows, columns = np.nonzero(excess)
            lanes, lane = np.unique(found.draw[rows, columns], return_inverse=True)
            cotangent = np.zeros((*excess.shape, len(lanes)))
            cotangent[rows, columns, lane] = (2 * self.weight * excess * found.slope)[rows, columns]
            few = replace(self.batch, parameters=self.batch.parameters[lanes])
            slope = self.limits.simulator.engine.pullback(few, controls, cotangent)
        return value, slope

    def on_active_set(self, controls: Array) -> Self:
        """The penalty on an active set: only the few draws whose margins decide near `controls`."""
        nodes, active, to_keep = self.draws.values, np.zeros_like(self.active), np.zeros_like(self.to_keep)
        for place, number in enumerate(self.rows):
            time_points = self.limits.time_points([number], 64)
            least, most = self.limits.extremes(nodes, controls, time_points)
            # Draws that all start on one limit have the same peak. Their other extreme then sets their order.
            other = np.minimum(self._margins(least, least), self._margins(most, most))
            peaks = self._margins(least, most) + 1e-9 * np.where(np.isfinite(other), other, 0)
            for index, kept in enumerate(self._keep(place, peaks)):
                order = np.argsort(-peaks[index], kind="stable")
                order = order[self.active[place, index, order]]
                dropped, order = np.split(order, [len(order) - kept.sum()])
                order = order[: np.clip(_HELD // len(time_points) // len(peaks), 1, 1024)]
                values = self.limits.values(nodes[order], controls, time_points)
                nearest = self._margins(values, values)[self.limits.applies(time_points)[:, index, 0], index]
                at_times = nearest.argmax(axis=1)[nearest.max(axis=1) > nearest.max() - 0.2]
                active[place, index, [*order[:_ACTIVE], *order[at_times]]] = True
                to_keep[place, index] = self.draws.masses @ active[place, index]
                active[place, index, dropped[-_ACTIVE:]] = True
        few = active.any(axis=(0, 1))
        return self.changed(draws=Nodes(nodes[few], self.draws.masses[few]), active=active[:, :, few], to_keep=to_keep)
