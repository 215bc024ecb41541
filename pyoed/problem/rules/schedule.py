"""What makes a schedule feasible: budgets, spacing, windows, replicates and required readings."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pyoed.arrays import Array, Indices, Mask
from pyoed.checks import SLACK
from pyoed.errors import InputError
from pyoed.problem.experiment import ResolvedExperiment, within
from pyoed.problem.sensor import Sensor
from pyoed.problem.time_points import experiments_of, times_of
from pyoed.problem.time_tolerance import ROUNDING, STATED, is_after, is_at, is_before


class Column(NamedTuple):
    """A column of a table of weights: one sensor or, with repeats, that sensor's reading in all runs together."""

    name: str
    sensor: Sensor


class ScheduleRules:
    """The rules on a schedule: a table [row, column] of counts or weights, with a row for each of `times`.

    Those are the candidate time points of all `experiments`, and `places` gives the column of each one's sensors.
    At most `choose` experiments may have readings. The `needed` readings of one are then taken only if it is used;
    without a choice they are `required`.

    Attributes:
        costs: [columns], of one reading. Unless the repeats are `pooled` into the columns, that is in one run.
        runs: [experiments], the factor on those costs.
        prices: [rows, columns], what a reading takes from the budget.
        budget: what is left for the readings, once the runs that are certain have been paid for.
        entry: [experiments], what its runs cost beside their readings, if it need not be run.
        must_be_read: [experiments], whether it needs some reading: its range of repeats leaves out 0, or it has a
            fixed number of subjects, who are paid for.
        is_shared: whether all experiments follow the schedule of the first, which then pays for them.
    """

    def __init__(
        self,
        experiments: Sequence[ResolvedExperiment],
        times: Array,
        columns: Sequence[Column],
        places: Sequence[dict[str, int]],
        budget: float,
        min_spacing: float,
        choose: int | None = None,
        pooled: bool = True,
        is_shared: bool = False,
    ) -> None:
        repeats = np.array([experiment.repeats for experiment in experiments])
        entry = repeats * np.array([experiment.cost for experiment in experiments], dtype=float)
        may_be_none = [bool(each.is_open and each.choices and each.choices[0] == 0) for each in experiments]
        is_optional = (np.array(may_be_none) & (not is_shared)) | (choose is not None)
        self.entry, self.fixed_cost = entry * is_optional, float(entry @ ~is_optional)
        self.times, self.budget, self.min_spacing = times, budget - self.fixed_cost, min_spacing
        self.is_shared, self.is_run = is_shared, repeats > 0
        self.choose = choose or len(experiments)
        self.experiment = experiments_of(times)  # [rows]
        self.starts = np.cumsum([0, *(len(experiment.times) for experiment in experiments)])
        self.costs = np.array([column.sensor.cost for column in columns])
        own = np.array([experiment.budget for experiment in experiments], dtype=float)
        if is_shared:
            own[0], repeats = own[self.is_run].min(initial=np.inf), repeats.sum() * (np.arange(len(repeats)) == 0)
        self.budgets = own * np.maximum(repeats, 1)
        self.runs = np.ones(len(repeats)) if pooled else np.maximum(repeats, 1.0)
        self.prices = self.runs[self.experiment, None] * self.costs
        self.caps = np.zeros((len(experiments), len(columns)))
        self.most = np.zeros((len(times), len(columns)), dtype=int)  # readings
        self.needed = np.zeros(self.most.shape, dtype=bool)
        # Rows first[i] <= j < last[i], other than i, are too close to row i.
        self.first, self.last = np.arange(len(times)), np.arange(len(times)) + 1
        clock = times_of(times)
        self.least_gap = min_spacing * (1 - STATED) - ROUNDING * np.abs(clock[np.isfinite(clock)]).max(initial=0)
        for number, experiment in enumerate(experiments):
            with within(experiment.name):
                self._add(number, experiment, places[number])
        self.most[repeats[self.experiment] == 0], self.needed[repeats[self.experiment] == 0] = 0, False
        self.allowed, self.required = self.most > 0, self.needed & (choose is None)
        self.has_entry_costs = bool(choose and self.needed.any())
        never_none = np.array(
            [bool(each.choices[0] if each.choices else each.cost and not pooled) for each in experiments]
        )
        self.must_be_read = never_none & (repeats > 0) & (choose is None)
        self._first_price = np.where(self.must_be_read, self.cheapest * self.runs, 0)
        for number in np.flatnonzero(repeats).tolist():
            with within(experiments[number].name):
                self._check_required(number, places[number])
        if any(experiment.is_open for experiment in experiments):
            self._check_fewest(experiments)
        elif not any(experiment.is_settled for experiment in experiments):
            self._check_budget()

    def rows(self, experiment: int) -> slice:
        return slice(self.starts[experiment], self.starts[experiment + 1])

    def _add(self, number: int, experiment: ResolvedExperiment, places: dict[str, int]) -> None:
        rows, times = self.rows(number), experiment.times
        for name, sensor in experiment.sensors.items():
            cap = self.caps[number, places[name]] = np.inf if sensor.budget is None else sensor.budget
            usable = in_windows(times, sensor.windows, experiment) & (cap >= 1 - SLACK)
            self.most[rows, places[name]] = sensor.replicates * usable
            self.needed[rows, places[name]] = _required(name, sensor, experiment)
        self.first[rows] = np.minimum(
            rows.start + times.searchsorted(times - self.least_gap, "right"), self.first[rows]
        )
        self.last[rows] = np.maximum(rows.start + times.searchsorted(times + self.least_gap, "left"), self.last[rows])

    def _check_required(self, number: int, places: dict[str, int]) -> None:
        rows = self.rows(number)
        required, allowed, used = self.needed[rows], self.allowed[rows], np.any(self.needed, axis=1)
        for name, place in places.items():
            if required[:, place].sum() > self.caps[number, place] * (1 + SLACK):
                raise InputError(f"Sensor {name!r} has more required readings than its budget. Raise the budget.")
            if (required & ~allowed)[:, place].any():
                raise InputError(f"Sensor {name!r} has a required reading outside its window. Widen the window.")
        if (required * self.prices[rows]).sum() > self.budgets[number] * (1 + SLACK):
            raise InputError("The required readings cost more than the experiment's budget. Raise it.")
        if required.any() and (self.crowding(used) * used)[rows].any():
            raise InputError(f"Required readings are closer than min_spacing={self.min_spacing:g}. Lower it.")
        if not allowed.any():
            raise InputError("No sensor can be read at any candidate time. Check the windows and sensor budgets.")

    def _check_budget(self) -> None:
        whole = self.budget + self.fixed_cost
        if (spent := self.spent(self.required).sum()) > self.budget * (1 + SLACK):
            what = " and ".join(["required readings"] * bool(spent) + ["runs"] * bool(self.fixed_cost))
            raise InputError(f"The {what} cost {spent + self.fixed_cost:g}, over the budget of {whole:g}. Raise it.")
        if not self.required.any() and not self.open(self.required).any():
            beside = " beside the cost of the runs" * bool(self.fixed_cost or self.entry.any())
            raise InputError(
                f"A budget of {min(whole, self.budgets.max()):g} buys no reading{beside}. "
                f"Raise it, or lower the sensors' costs: the least is {self.prices[self.allowed].min():g}."
            )
        room = self.capacity(self.crowding(np.any(self.needed, axis=1)) == 0)
        total = self._chosen(np.minimum(self.counts(self.most), self.caps) @ self.costs * self.runs)
        if min(self.budget, total) >= room + self.prices.min() * (1 - SLACK):
            raise InputError(
                f"A budget of {self.budget:g} does not fit: with min_spacing={self.min_spacing:g}, the candidate "
                f"times have room for at most {room:g}. Lower the budget or the spacing, or extend the times."
            )

    def _check_fewest(self, experiments: Sequence[ResolvedExperiment]) -> None:
        """Refuse a budget that does not pay for the cheapest design with a reading, where repeats are open."""
        fewest = np.array([each.choices[0] if each.choices else each.repeats for each in experiments])
        some, entry = np.maximum(fewest, [each.repeats for each in experiments]), [each.cost for each in experiments]
        needed, cheapest = self.counts(self.needed) @ self.costs, self.cheapest
        if self.is_shared:
            needed, cheapest = np.full(len(some), needed[0]), np.full(len(some), cheapest[0])
        first = some * (entry + np.where(needed > 0, needed, cheapest))
        base = np.where(self.must_be_read, first, fewest * (entry + needed))
        base *= self.choose == len(experiments)
        if (least := base.sum() + (first - base).min()) > (budget := self.budget + self.fixed_cost) * (1 + SLACK):
            raise InputError(f"The fewest repeats and a reading cost {least:g}. Raise the budget of {budget:g}.")

    @property
    def cheapest(self) -> Array:
        """The least of the `costs` that each experiment may incur; inf where it may read nothing."""
        return np.where(self.counts(self.allowed) > 0, self.costs, np.inf).min(axis=1)

    def spent(self, chosen: Any) -> Array:
        """What the readings of a schedule cost in each experiment, in all its runs."""
        return self.counts(chosen) @ self.costs * self.runs

    def expanded(self, chosen: Any) -> Any:
        """A schedule, with the first experiment's readings in all that are run if it `is_shared`."""
        if not self.is_shared:
            return chosen
        return np.tile(chosen[self.rows(0)], (len(self.runs), 1)) * self.is_run[self.experiment, None]

    def _chosen(self, spends: Array) -> float:
        """The most that `choose` experiments can spend together, given what each could: `spends` [experiments]."""
        return float(np.sort(np.minimum(spends, self.budgets))[-self.choose :].sum())

    def counts(self, chosen: Any) -> Any:
        """The readings [experiments, columns] of a schedule."""
        return np.add.reduceat(chosen, self.starts[:-1], axis=0, dtype=float)

    def capacities(self, usable: Mask, by_time: bool = False) -> Array:
        """The most [experiments] that `min_spacing` lets each spend on `usable` rows; `by_time` counts times."""
        best, spends = [0.0], usable * (self.allowed.any(axis=1) if by_time else (self.most * self.prices).sum(axis=1))
        for first, spend in zip(self.first.tolist(), spends.tolist(), strict=True):
            best.append(max(best[-1], best[first] + spend))
        return np.diff(np.array(best)[self.starts])

    def capacity(self, usable: Mask) -> float:
        """The most that the spacing lets one spend at the `usable` rows."""
        return self._chosen(self.capacities(usable))

    def crowding(self, used: Mask) -> Indices:
        """For each row, how many other `used` rows are too close to it."""
        counts = np.concatenate([[0], np.cumsum(used)])
        return counts[self.last] - counts[self.first] - used

    def open(self, chosen: Any) -> Mask:
        """The mask [rows, columns] of readings that may be added to `chosen`. Missing `needed` ones come first."""
        if not self.has_entry_costs:
            return self._fitting(chosen)
        spent, entry = self.spent(chosen), self.spent(self.needed)
        if (missing := self._missing(chosen)).any():
            return missing
        payable = (entry <= self._left(spent))[self.experiment, None]
        return self._fitting(chosen) & (((spent > 0) | (entry == 0))[self.experiment, None] | (self.needed & payable))

    def next_open(self, chosen: Any) -> Mask:
        """Those of the `open` readings that lie in an experiment that must be read and is not; without any, all."""
        free = self.open(chosen)
        if not self.must_be_read.any():
            return free
        owed = free & (self.must_be_read & (self.spent(chosen) == 0))[self.experiment, None]
        return owed if owed.any() else free

    def _missing(self, chosen: Any) -> Mask:
        return self.needed & (chosen == 0) & self.counts(chosen).any(axis=1)[self.experiment, None]

    def _left(self, spent: Array) -> Array:
        """What the budget leaves for further readings in each experiment, once that one's runs are paid for.

        A first reading is set aside for each other experiment that must be read.
        """
        aside = self._first_price * (spent == 0)
        left = self.budget * (1 + SLACK) - spent.sum() - self.entry @ (spent > 0) - (aside.sum() - aside)
        return left - self.entry * (spent == 0)

    def _fitting(self, chosen: Any) -> Mask:
        counts = self.counts(chosen)
        spent = counts @ self.costs * self.runs
        left = np.minimum(self._left(spent), self.budgets * (1 + SLACK) - spent) / self.runs
        affordable = (self.costs <= left[:, None]) & (counts + 1 <= self.caps * (1 + SLACK))
        if np.count_nonzero(spent) >= self.choose:
            affordable[spent == 0] = False
        return (chosen < self.most) & affordable[self.experiment] & (self.crowding(chosen.any(axis=1)) == 0)[:, None]

    @property
    def ceiling(self) -> Array:
        """The upper bound [rows, columns] on each weight, given that the required readings are taken."""
        return np.where(self._fitting(self.required), self.most, self.required) * 1.0

    def repair(self, weights: Array) -> Array:
        """Fractional weights with tiny ones set to zero, scaled down to fit every budget."""
        free = np.minimum(weights, self.most) - self.required
        free, taken = np.where(free > 1e-6, free, 0.0), self.counts(self.required)
        free *= np.clip((self.caps - taken) / (self.counts(free) + 1e-12), 0, 1)[self.experiment]
        own = np.clip((self.budgets - self.spent(self.required)) / (self.spent(free) + 1e-12), 0, 1)
        free *= own[self.experiment, None]
        free *= np.clip((self.budget - self.spent(self.required).sum()) / (self.spent(free).sum() + 1e-12), 0, 1)
        return free + self.required

    def holds(self, chosen: Any) -> bool:
        """Whether `chosen` keeps every rule."""
        counts, used = self.counts(chosen), np.any(chosen, axis=1)
        spent = counts @ self.costs * self.runs
        return bool(
            spent.sum() + self.entry @ (spent > 0) <= self.budget * (1 + SLACK)
            and (spent <= self.budgets * (1 + SLACK)).all()
            and np.count_nonzero(spent) <= self.choose
            and spent[self.must_be_read].all()
            and (counts <= self.caps * (1 + SLACK)).all()
            and ((self.required <= chosen) & (chosen <= self.most)).all()
            and not self._missing(chosen).any()
            and not self.crowding(used)[used].any()
        )


def check_shareable(experiments: Sequence[ResolvedExperiment], is_population: bool, choose: int | None) -> None:
    """Refuse `shared_times` where the experiments cannot follow one schedule."""
    if not is_population or choose:
        raise InputError("shared_times is for the groups of a population, all of them. Give random=, and drop choose=.")
    first = experiments[0]
    for other in experiments[1:]:
        if other.sensors != first.sensors or not np.array_equal(other.times, first.times):
            raise InputError(f"With shared_times, {other.name!r} needs the sensors and times of {first.name!r}.")


def _required(name: str, sensor: Sensor, experiment: ResolvedExperiment) -> Mask:
    times, mask = experiment.times, np.zeros(len(experiment.times), dtype=bool)
    for time in sensor.required:
        nearest = len(times) - 1 if np.isinf(time) else int(np.abs(times - time).argmin())
        if not is_at(times[nearest], time, origin_of(experiment)):
            raise InputError(
                f"Sensor {name!r} must be read at {time:.14g}, which is not a candidate time (the nearest is "
                f"{times[nearest]:.14g}). Add it: times=np.union1d(times, [{time:.14g}])."
            )
        mask[nearest] = True
    return mask


def origin_of(experiment: ResolvedExperiment) -> float:
    """The start for the tolerances of a schedule: one gap before the first candidate time.

    The model's own start would not do, since it may lie decades before candidates that are seconds apart.
    """
    times = experiment.times[np.isfinite(experiment.times)]
    return float(2 * times[0] - times[1]) if len(times) > 1 else float(times.sum())


def in_windows(times: Array, windows: Array, experiment: ResolvedExperiment) -> Mask:
    column, start = times[:, None], origin_of(experiment)
    return ~np.all(is_before(column, windows[:, 0], start) | is_after(column, windows[:, 1], start), axis=1)
