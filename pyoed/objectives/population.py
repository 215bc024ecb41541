"""A criterion on Σ n_g F_g, the Fisher matrix of a population, as the objective of a search."""

import copy
from typing import Self

import numpy as np

from pyoed.arrays import Array, Indices, Mask
from pyoed.objectives.base import Objective, ValueAndGradient
from pyoed.objectives.schedule import Schedule, as_counts, without
from pyoed.population.allocation import Allocation
from pyoed.population.criteria import MatrixCriterion
from pyoed.population.first_order import FirstOrder
from pyoed.population.information import Information
from pyoed.population.innovations import MixedModels

_HELD = 2**21  # numbers
_TRIAL_SHARE = 0.05  # of the budget, at which the readings of a group without subjects are judged
_REMEMBERED = 4096  # values


class PopulationObjective(Objective):
    """A schedule lists the readings of one subject of each group.

    Where the numbers of subjects are open, its value is that under the best of them, so that a reading is worth taking
    only if it tells more than the subjects that it costs. With `equal_shares` each group that is read gets the same
    part of the budget instead, which is cheaper and keeps every group in play.

    Values are those of `information`, by default the `first_order` one. Marginal gains are of first order.
    """

    difference = 1e-4  # of a control's range

    def __init__(
        self,
        first_order: FirstOrder,
        criterion: MatrixCriterion,
        information: Information | None = None,
        solvable: Array | None = None,
        tolerance: float = 1e-4,
        equal_shares: bool = False,
    ) -> None:
        super().__init__(problem := first_order.problem, solvable, tolerance)
        self.first_order, self.information = first_order, information or first_order
        self.criterion, self.equal_shares = criterion, equal_shares
        self.allocation, self.parts = Allocation(problem), problem.experiment_set.control_slices
        self.spends_all = not problem.has_open_repeats
        self.shortlist = 1 if self.spends_all and problem.noise.output_channels.size == len(problem.columns) else 2
        self._values: dict[tuple[bytes, Schedule], float] = {}
        self._linearised: dict[int, tuple[bytes, MixedModels]] = {}
        self._subjects: dict[tuple[int, bytes, bytes], Array] = {}

    def for_task(self) -> Self:
        other = copy.copy(self)
        other._values, other._linearised, other._subjects = {}, dict(self._linearised), {}
        return other

    def as_utility(self, value: float) -> float:
        return self.criterion.from_merit(value)

    def is_solvable(self, controls: Array) -> bool:
        ends = np.zeros(self.rules.allowed.shape, dtype=int)
        ends[self.rules.starts[1:] - 1] = 1
        return bool(np.isfinite(self.criterion.merit(self.matrices(controls, ends, True).sum(axis=0))))

    def _counts(self, schedule: Schedule) -> Indices:
        return self.rules.expanded(as_counts(self.rules, schedule))

    def _models(self, controls: Array, group: int) -> MixedModels:
        """The group's linearised models on all its candidate times."""
        key = controls[self.parts[group]].tobytes()
        if group not in self._linearised or self._linearised[group][0] != key:
            self._linearised[group] = (
                key,
                self.first_order.linearised(controls, self.rules.times[self.rules.rows(group)]),
            )
        return self._linearised[group][1]

    def matrices(self, controls: Array, counts: Indices, first_order: bool = False) -> Array:
        """F_g [groups, points, unknown, unknown], for the readings `counts` [candidate times, columns]."""
        found = []
        for group, part in enumerate(self.parts):
            own, times = counts[self.rules.rows(group)], self.rules.times[self.rules.rows(group)]
            if first_order or self.information is self.first_order or not own.any():
                found.append(self.first_order.filtered(self._models(controls, group), own).information)
                continue
            if (key := (group, controls[part].tobytes(), own.tobytes())) not in self._subjects:
                self._subjects[key] = self.information.of_subject(
                    controls, times[own.any(axis=1)], 1.0 * own[own.any(axis=1)]
                )
            found.append(self._subjects[key])
        return np.array(found)

    def _merit(self, numbers: Array | Indices, matrices: Array) -> Array:
        """Under `numbers` [..., groups] of subjects."""
        total = numbers @ matrices.reshape(len(matrices), -1)
        return self.criterion.merit(total.reshape(*numbers.shape[:-1], *matrices.shape[1:]))

    def numbers(self, counts: Array | Indices, matrices: Array) -> Array | Indices:
        """The subjects [groups] for the readings `counts` [candidate times, columns], whose F_g are `matrices`."""
        readings = self.rules.counts(counts) @ self.rules.costs
        if self.equal_shares or not self.allocation.is_open:
            return self.allocation.by_shares(readings, np.ones(len(readings)))
        return self.allocation.best(readings, lambda trials: self._merit(trials, matrices))

    def value(self, controls: Array, schedule: Schedule) -> float:
        if (key := (controls.tobytes(), tuple(sorted(schedule)))) not in self._values:
            if len(self._values) > _REMEMBERED:
                self._values.clear()
            matrices = self.matrices(controls, counts := self._counts(schedule))
            self._values[key] = float(self._merit(self.numbers(counts, matrices), matrices))
        return self._values[key]

    def is_known(self, controls: Array, schedule: Schedule) -> bool:
        """Whether its `value` is remembered."""
        return (controls.tobytes(), tuple(sorted(schedule))) in self._values

    def first_order_value(self, controls: Array, schedule: Schedule) -> float:
        matrices = self.matrices(controls, counts := self._counts(schedule), True)
        return float(self._merit(self.numbers(counts, matrices), matrices))

    def marginal_gains(self, controls: Array, schedule: Schedule, slot: int) -> Array:
        """Each group keeps its share of the budget, so a costlier schedule has fewer subjects."""
        rules, others = self.rules, as_counts(self.rules, without(schedule, slot))
        counts, gains = rules.expanded(others), np.full(rules.allowed.shape, -np.inf)
        matrices, readings = self.matrices(controls, counts, True), rules.counts(counts) @ rules.costs
        shares, offers = np.ones(len(readings)), rules.allowed if rules.has_entry_costs else rules.open(others)
        if self.allocation.is_open and not self.equal_shares:
            now = self._counts(schedule)
            prices = self.allocation.entry + rules.counts(now) @ rules.costs
            shares = self.numbers(now, self.matrices(controls, now, True)) * prices / self.allocation.budget
        before = self._merit(self.allocation.by_shares(readings, shares), matrices)
        for group in np.flatnonzero(rules.counts(offers).any(axis=1)).tolist():
            changed = rules.is_run if rules.is_shared else np.arange(len(readings)) == group
            tried = np.where(changed & (shares == 0) & (not rules.is_shared or not shares.any()), _TRIAL_SHARE, shares)
            for cost, own in self._offers(offers[rules.rows(group)], matrices[0].size):
                numbers = self.allocation.by_shares(readings + cost * changed, tried)
                total = np.einsum("g,g...->...", numbers, matrices)
                for g in np.flatnonzero(changed & (numbers > 0)).tolist():
                    added = self.first_order.filtered(self._models(controls, g), counts[rules.rows(g)], own).increments
                    total = total + numbers[g] * added.swapaxes(0, 1)
                gains[rules.rows(group)][own] = self.criterion.merit(total) - (before if np.isfinite(before) else 0)
        return gains

    def _offers(self, offers: Mask, size: int) -> list[tuple[float, Mask]]:
        """Those of one group in batches that fit the memory, each with the one cost that the allocation sees."""
        costs, found = self.rules.costs if self.allocation.is_open else np.ones(offers.shape[1]), []
        for cost in set(costs[offers.any(axis=0)].tolist()):
            own, most = offers & (costs == cost), max(_HELD // size, 1)
            batches = (own.cumsum().reshape(own.shape) - 1) // most
            found += [(cost, own & (batches == batch)) for batch in range(batches.max() + 1)]
        return found

    def control_objective(self, controls: Array, schedule: Schedule) -> ValueAndGradient | None:
        """By central differences, each of which integrates only its own group, at its own times."""
        counts, rules = self._counts(schedule), self.rules
        matrices, low, high = self.matrices(controls, counts), self.control_rules.low, self.control_rules.high
        numbers, candidates = self.numbers(counts, matrices), rules.times
        read = {g: counts.any(axis=1) & (rules.experiment == g) for g in np.flatnonzero(numbers).tolist()}
        read = {g: rows for g, rows in read.items() if rows.any() and (high > low)[self.parts[g]].any()}

        def with_groups(point: Array, groups: list[int], known: Array) -> Array:
            found = known.copy()
            for group in groups:
                found[group] = self.information.of_subject(point, candidates[read[group]], counts[read[group]])
            return found

        def value_and_gradient(point: Array) -> tuple[float, Array]:
            here, gradient = with_groups(point, list(read), matrices), np.zeros(len(point))
            for group in read:
                for index in np.flatnonzero((high > low)[self.parts[group]]) + self.parts[group].start:
                    step = self.difference * (high - low) * (np.arange(len(point)) == index)
                    ends = np.minimum(point + step, high), np.maximum(point - step, low)
                    up, down = (float(self._merit(numbers, with_groups(end, [group], here))) for end in ends)
                    gradient[index] = (up - down) / (ends[0] - ends[1])[index]
            return float(self._merit(numbers, here)), gradient

        return value_and_gradient
