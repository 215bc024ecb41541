"""A criterion on a population's exact Fisher matrix, each value of which takes thousands of simulated subjects."""

from collections.abc import Callable

import numpy as np

from pyoed.arrays import Array
from pyoed.objectives.population import PopulationObjective
from pyoed.objectives.schedule import Schedule, as_counts, with_reading, without

_RESOLVED = 0.006  # the change of ln det, for each parameter, that stands out from the noise of common random numbers
_MOST_DOUBLINGS = 5


class ExactObjective(PopulationObjective):
    """An exchange moves a reading by a line search in time, on exact values. First order only sizes its first step."""

    difference = 0.04  # wide, since censored and discrete readings make the value a step function on a fine scale

    def marginal_gains(self, controls: Array, schedule: Schedule, slot: int) -> Array:
        """Exact gains where the search looked, and at the best place by first order; -inf elsewhere."""
        rough = super().marginal_gains(controls, schedule, slot)
        if slot >= len(schedule):
            return rough
        rules, (time, column) = self.rules, divmod(schedule[slot], rough.shape[1])
        free = rules.next_open(as_counts(rules, without(schedule, slot))) & np.isfinite(rough)
        gains, now = np.full(rough.shape, -np.inf), self.value(controls, schedule)
        free[time, column] = True

        def gain(reading: int) -> float:
            gains.flat[reading] = self.value(controls, with_reading(schedule, slot, int(reading))) - now
            return gains.flat[reading]

        line = np.flatnonzero(free[:, column] & (rules.experiment == rules.experiment[time]))
        here = int(np.searchsorted(line, time))
        with np.errstate(invalid="ignore"):
            differs = ~(np.abs(rough[line, column] - rough[time, column]) < self._resolved)
        left, right = np.flatnonzero(differs[:here]), here + 1 + np.flatnonzero(differs[here + 1 :])
        first = [left.max(initial=0), here, right.min(initial=len(line) - 1)]
        _line_search(lambda place: gain(line[place] * rough.shape[1] + column), first, len(line) - 1)
        best = int(np.where(free, rough, -np.inf).argmax())
        if best % rough.shape[1] != column or not line[0] <= best // rough.shape[1] <= line[-1]:
            gain(best)  # another sensor or group, which the line search does not reach
        return np.where(gains > self.tolerance / 5, gains, np.where(gains == 0, 0, -np.inf))

    @property
    def _resolved(self) -> float:
        return _RESOLVED * (self.criterion.targets.shape[1] if self.criterion.kind == "d" else 1)

    def may_beat(self, controls: Array, schedule: Schedule, trial: Schedule) -> bool:
        """A shift by one candidate time is left to the line search, unless it moves several readings far enough."""
        if self.is_known(controls, trial) or len(trial) != len(schedule):
            return True
        if sum(old != new for old, new in zip(schedule, trial, strict=True)) == 1:
            return False
        values = [self.first_order_value(controls, each) for each in (schedule, trial)]
        return not abs(values[1] - values[0]) < self._resolved / 2


def _line_search(function: Callable[[int], float], places: list[int], last: int) -> None:
    """Bracket a maximum over 0 … `last` from three `places` by doubling steps, then try the vertex of the parabola."""
    values = {int(place): function(place) for place in places}
    for _ in range(_MOST_DOUBLINGS):
        order, best = sorted(values), max(values, key=values.__getitem__)
        if len(order) == 1 or best in (0, last) or order[0] < best < order[-1]:
            break
        place = int(np.clip(3 * best - 2 * (order[1] if best == order[0] else order[-2]), 0, last))
        values[place] = function(place)
    order, best = sorted(values), max(values, key=values.__getitem__)
    around = order[max(min(order.index(best) - 1, len(order) - 3), 0) :][:3]
    if len(around) == 3 and np.isfinite(heights := [values[place] for place in around]).all():
        bend, slope, _ = np.polyfit(np.subtract(around, best), heights, 2)
        if bend < 0:
            function(int(np.clip(round(best - slope / (2 * bend)), around[0], around[2])))
