"""Sampling windows as level sets (after Bogacka et al. 2008), with a bound on the efficiency when all readings slip.

Each window holds the times at which moving that reading alone changes the criterion by no more than some level. Gains
count too, since readings that each gain by a far move can lose together. The level is common to all, and is the
highest at which the worst design within the windows, by coordinate descent, keeps the efficiency.
The criteria are concave, so it is worst if all subjects of a group slip alike.
"""

from typing import NamedTuple

import numpy as np

from pyoed.arrays import Array, Indices
from pyoed.errors import InputError, SimulationError
from pyoed.population.confounding import REMEDY, confounding
from pyoed.population.criteria import fisher_criterion
from pyoed.population.first_order import FirstOrder
from pyoed.population.information import groups_of
from pyoed.probability.nodes import Nodes
from pyoed.problem.criteria import Fisher
from pyoed.problem.problem import Layout, Problem
from pyoed.problem.time_tolerance import time_tolerance
from pyoed.simulation.criterion import OVERFLOW
from pyoed.simulation.scope import names_of
from pyoed.size_limits import check_size

_SLIPS = np.geomspace(1e-4, 1, 96)  # that are tried, as shares of the time up to the limit of a window
_COVARIATE_NODES = 32
_BISECTIONS = 12
_DESCENTS = 4  # from all early, all late, and two random corners
_SWEEPS = 3


class Reading(NamedTuple):
    group: int
    column: int
    time: float
    slips: Array  # increasing times, its own among them


class SamplingWindows:
    """The design on a fine grid about each of its `readings`. A place is an index into a reading's `slips`."""

    def __init__(self, problem: Problem, design: Layout, repeats: Indices, criterion: Fisher, engine: str) -> None:
        self.readings = [
            Reading(group, column, time, _slips(problem, group, column, time))
            for group, times, counts in groups_of(design)
            for row, column in np.argwhere(counts * repeats[group]).tolist()
            for time in [float(times.reshape(len(times), -1)[row, -1])]
        ]
        if not self.readings:
            raise InputError("The design has no readings, so there is nothing to give windows for.")
        most = np.bincount([each.group for each in self.readings]).max()
        check_size("candidate times", most * 2 * len(_SLIPS), "Windows take about 200 for each reading of a run.")
        nodes = problem.prior_nodes if criterion.average else Nodes(problem.reference_point[None], np.ones(1))
        self.criterion, self.repeats = fisher_criterion(problem, engine, criterion, nodes), repeats
        self.first_order = FirstOrder(problem, engine, nodes.values, nodes=_COVARIATE_NODES)
        self.grids, self.models, self.columns = dict[int, Array](), {}, len(problem.columns)
        for group in dict.fromkeys(each.group for each in self.readings):
            grid = self.grids[group] = np.unique(np.concatenate([e.slips for e in self.readings if e.group == group]))
            times = grid if design.times.ndim == 1 else np.stack([np.full(len(grid), group), grid], axis=1)
            self.models[group] = self.first_order.linearised(design.controls, times)
        self.rows = [self.grids[each.group].searchsorted(each.slips) for each in self.readings]
        self.planned = np.array([each.slips.searchsorted(each.time) for each in self.readings])
        self.size = self.criterion.targets.shape[1] if criterion.kind == "d" else 1
        total = np.sum(list(self._matrices(self.planned).values()), axis=0)
        if np.isnan(self.criterion.mean(values := self.criterion.values(total))):
            raise SimulationError(OVERFLOW)
        if (singular := np.isinf(values) | ((values == 0) & (criterion.kind == "e"))).any():
            lost = confounding(total[singular.argmax()], names_of(problem, self.first_order.unknown))
            raise InputError(f"The design {lost}, so it has no efficiency to keep. {REMEDY}")
        self.merit = self.criterion.merit(total)

    def _counts(self, places: Indices, group: int, but: int = -1) -> Indices:
        counts = np.zeros((len(self.grids[group]), self.columns), dtype=int)
        for index, (reading, rows) in enumerate(zip(self.readings, self.rows, strict=True)):
            if reading.group == group and index != but:
                counts[rows[places[index]], reading.column] += 1
        return counts

    def _matrix(self, places: Indices, group: int) -> Array:
        return self.repeats[group] * self.first_order.filtered(self.models[group], self._counts(places, group))[0]

    def _matrices(self, places: Indices) -> dict[int, Array]:
        return {group: self._matrix(places, group) for group in self.grids}

    def _losses(self, places: Indices, matrices: dict[int, Array], index: int, tried: slice) -> Array:
        """-ln efficiency with that reading at each of the `tried` places; inf where the model fails."""
        group, column = self.readings[index][:2]
        counts = self._counts(places, group, but=index)
        offers = np.zeros(counts.shape, dtype=bool)
        offers[self.rows[index][tried], column] = True
        own = self.first_order.filtered(self.models[group], counts, offers)
        others = sum(matrix for other, matrix in matrices.items() if other != group)
        totals = others + self.repeats[group] * (own.information + own.increments.swapaxes(0, 1))
        return (self.merit - self.criterion.merit(totals)) / self.size

    def _worst(self, ends: Indices, enough: float) -> float:
        """The largest loss found within the windows `ends` [readings, 2]. It stops at one past `enough`."""
        rng, count, worst = np.random.default_rng(0), len(ends), 0.0
        for sides in [0, 1, *rng.integers(2, size=(_DESCENTS - 2, count))]:
            places = ends[np.arange(count), sides]
            matrices = self._matrices(places)
            for _ in range(_SWEEPS):
                before = places.copy()
                for index, (first, last) in enumerate(ends):
                    losses, group = (
                        self._losses(places, matrices, index, slice(first, last + 1)),
                        self.readings[index][0],
                    )
                    if (worst := max(worst, losses.max())) > enough:
                        return worst
                    if places[index] != (place := first + losses.argmax()):
                        places[index] = place
                        matrices[group] = self._matrix(places, group)
                if (places == before).all():
                    break
        return worst

    def widest(self, efficiency: float) -> tuple[list[Array], float]:
        """The earliest and latest time of each reading, and the least efficiency within them."""
        matrices, allowed = self._matrices(self.planned), -np.log(efficiency)
        alone = [self._losses(self.planned, matrices, index, slice(None)) for index in range(len(self.readings))]
        best, loss, low, high = np.stack([self.planned] * 2, axis=1), 0.0, 1e-2 * allowed / len(alone), allowed
        for _ in range(_BISECTIONS):
            level = np.sqrt(low * high)
            ends = np.array([_level_set(own, place, level) for own, place in zip(alone, self.planned, strict=True)])
            if (found := loss if (ends == best).all() else self._worst(ends, allowed)) <= allowed:
                best, loss, low = ends, found, level
            else:
                high = level
        return [each.slips[own] for each, own in zip(self.readings, best, strict=True)], float(np.exp(-loss))


def _level_set(losses: Array, place: int, level: float) -> tuple[int, int]:
    """The first and the last index of the run about `place` in which the `losses` stay within `level`."""
    past = np.flatnonzero(np.abs(losses) > level)
    return past[past < place].max(initial=-1) + 1, past[past > place].min(initial=len(losses)) - 1


def _slips(problem: Problem, group: int, column: int, time: float) -> Array:
    """Times about a reading, up to the nearest dose, the ends of its sensor's window and those of the experiment."""
    if np.isinf(time):
        return np.array([time])
    setting, start = problem.experiment_set.settings[group], problem.model.t0
    doses, tolerance = problem.equations.fixed_dose_times, float(time_tolerance(np.array([time]), start)[0])
    own = [
        ends for ends in problem.columns[column].sensor.windows if ends[0] - tolerance <= time <= ends[1] + tolerance
    ]
    margin, is_given = 1e-6 * setting.span + 2 * tolerance, doses <= time + tolerance
    if problem.columns[column].sensor.before_dose:
        first, last = doses[doses < time - tolerance] + margin, doses[doses >= time - tolerance]
    else:
        first, last = doses[is_given], doses[~is_given] - margin
    first = min(max([start, *first, *(ends[0] for ends in own[:1])]), time)
    last = max(min([setting.horizon, *last, *(ends[1] for ends in own[:1])]), time)
    slips = np.concatenate([time + (first - time) * _SLIPS[:-1], time + (last - time) * _SLIPS[:-1]])
    return np.unique([first, time, last, *slips[np.abs(slips - time) > 2 * tolerance]])
