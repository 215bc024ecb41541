"""How many subjects each group gets, under one budget. The work does not grow with their number."""

from collections.abc import Callable
from itertools import permutations

import numpy as np

from pyoed.arrays import Array, Indices, Mask
from pyoed.checks import SLACK
from pyoed.problem.problem import Problem

_STEP_SIZES = np.linspace(0, 1, 6)  # exponents: an exchange gives up between one step and all that a group can spare
_LEAST_GAIN = 1e-9


class Allocation:
    """The numbers of subjects that a problem allows. `readings` [groups] is what those of one subject cost."""

    def __init__(self, problem: Problem) -> None:
        groups = problem.experiment_set.experiments
        choices = [each.choices if each.is_open and each.choices else [each.repeats] for each in groups]
        self.low, self.high = (np.array([float(each[end]) for each in choices]) for end in (0, -1))
        self.step = np.array([getattr(each, "step", 1.0) for each in choices])
        self.entry, self.budget = np.array([each.cost for each in groups]), problem.budget * (1 + SLACK)
        self.is_open, self.is_chosen = problem.has_open_repeats, problem.choose is not None

    def _bounds(self, readings: Array) -> tuple[Array, Array]:
        """A group that is not read has its fewest subjects, or none where the groups are a choice."""
        low = self.low * (readings > 0) if self.is_chosen else self.low
        return low, np.where(readings > 0, self.high, low)

    def by_shares(self, readings: Array, shares: Array) -> Array:
        """Fractional numbers, which split the budget in proportion to `shares` as far as their ranges allow."""
        (low, high), costs = self._bounds(readings), self.entry + readings
        if not self.is_open or not (free := (high > low) & (shares > 0)).any():
            return low
        rates = np.where(free, shares / np.where(free, costs, 1), 0)
        kinks = np.unique(np.concatenate([low[free], high[free]]) / np.tile(rates[free], 2))
        spends = np.clip(kinks[:, None] * rates, low, high) @ costs
        return np.clip(np.interp(self.budget, spends, kinks) * rates, low, high)

    def spent(self, numbers: Array | Indices, readings: Array) -> float:
        return float(numbers @ (self.entry + readings))

    def equal(self, readings: Array) -> Indices:
        """Whole numbers, from equal shares of the budget."""
        numbers = self.by_shares(readings, np.ones(len(readings)))
        return self._rounded(numbers, slice(None), *self._bounds(readings)).astype(int)

    def first_come(self, readings: Array) -> Indices:
        """The fewest subjects, and one step of them in as many of the empty groups as the budget allows."""
        low, high = self._bounds(readings)
        more = self.step * (low == 0) * (high > 0)
        spends = self.spent(low, readings) + np.cumsum(more * (self.entry + readings))
        return (low + more * (spends <= self.budget)).astype(int)

    def best(self, readings: Array, merit: Callable[[Array], Array]) -> Indices:
        """Whole numbers that no exchange between two groups improves. `merit` takes numbers [trials, groups]."""
        (low, high), costs = self._bounds(readings), self.entry + readings
        numbers = self.equal(readings) * 1.0
        if (free := high > low).sum() < 2:
            return numbers.astype(int)
        giver, taker = np.repeat(_pairs(free), len(_STEP_SIZES) + 1, axis=0).T
        rows, value = np.arange(len(giver)), merit(numbers[None])[0]
        sizes = np.tile(np.append(-np.inf, _STEP_SIZES), len(giver) // (len(_STEP_SIZES) + 1))
        while True:
            trials, spare = np.tile(numbers, (len(giver), 1)), np.maximum((numbers - low) / self.step, 1)[giver]
            given = np.where(sizes < 0, 0, np.round(spare ** np.maximum(sizes, 0))) * self.step[giver]
            trials[rows, giver] = np.maximum(numbers[giver] - given, low[giver])
            for group in (taker, giver):  # each in turn gets what the budget has left
                affordable = trials[rows, group] + (self.budget - trials @ costs) / costs[group]
                trials[rows, group] = self._rounded(affordable, group, low, high)
            if not (values := merit(trials)).max() > value + _LEAST_GAIN:
                return numbers.astype(int)
            numbers, value = trials[values.argmax()], values.max()

    def _rounded(self, numbers: Array, groups: Indices | slice, low: Array, high: Array) -> Array:
        """Down to the next number in each group's range."""
        steps = np.floor((np.clip(numbers, low[groups], high[groups]) - low[groups]) / self.step[groups] + 1e-12)
        return low[groups] + self.step[groups] * steps


def _pairs(groups: Mask) -> Indices:
    return np.array(list(permutations(np.flatnonzero(groups), 2)))
