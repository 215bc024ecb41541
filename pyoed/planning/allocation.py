"""The numbers of runs, or subjects, with which the experiments of one design can be repeated."""

from bisect import bisect_right
from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np

from pyoed.checks import SLACK
from pyoed.errors import InputError
from pyoed.numerics.deadline import Deadline
from pyoed.problem.design import Design
from pyoed.problem.problem import Problem
from pyoed.size_limits import LIMITS

Counts: TypeAlias = tuple[int, ...]


class Allocation:
    """Counts by experiment. Each keeps to its `range` of repeats if it has one, and is otherwise at least 1.

    An experiment that the design does not read keeps its count.

    Attributes:
        given: the design's own counts.
        prices: [experiments], the cost of one run with its readings.
        step: the least of those.
    """

    def __init__(self, problem: Problem, design: Design) -> None:
        self._problem, self._design = problem, problem.experiment_set.matched(design)
        self.given = self.counts(design)
        is_read = np.isin(np.arange(len(self.given)), self._read_experiments())
        if not is_read.any():
            raise InputError("The design has no readings to repeat. Give one that has, or leave design= out.")
        self.choices = [
            (each.choices or range(1, LIMITS["repeats"] + 1)) if read else range(count, count + 1)
            for each, read, count in zip(problem.experiment_set.experiments, is_read, self.given, strict=True)
        ]
        self.prices = np.array([problem.cost(self.design(tuple(one))) for one in np.eye(len(is_read), dtype=int)])
        self.step = float(self.prices[is_read].min())
        self._open = np.flatnonzero([len(each) > 1 for each in self.choices]).tolist()

    def _read_experiments(self) -> list[int]:
        schedule = self._design.schedule[self._design.schedule["weight"] > 0]
        return self._problem.experiment_set.locate(schedule, single=True)[0].tolist()

    def counts(self, design: Design) -> Counts:
        return tuple(self._problem.repeats_of(design).tolist())

    def design(self, counts: Counts) -> Design:
        names = self._problem.experiment_set.names
        return self._design.with_repeats(dict(zip(names, map(int, counts), strict=True)) if names else int(counts[0]))

    def cost(self, counts: Counts) -> float:
        return float(self.prices @ counts)

    def scaled(self, shares: Counts, budget: float) -> Counts | None:
        """The most that the budget buys in about these proportions. None if that is no run at all."""

        def below(factor: float) -> Counts:
            return tuple(_at_most(own, factor * share) for own, share in zip(self.choices, shares, strict=True))

        low, high, budget = 0.0, LIMITS["repeats"] + 1.0, budget * (1 + SLACK)
        for _ in range(50):
            low, high = (
                ((low + high) / 2, high) if self.cost(below((low + high) / 2)) <= budget else (low, (low + high) / 2)
            )
        counts = below(low)
        for number in sorted(
            (each for each in self._open if shares[each]), key=lambda each: counts[each] / shares[each]
        ):
            counts = more if self.cost(more := self._moved(counts, number, 1)) <= budget else counts
        return counts if 0 < self.cost(counts) <= budget else None

    def fewer(self, counts: Counts) -> Iterator[Counts]:
        """The counts with one experiment run less often."""
        return (less for number in self._open if (less := self._moved(counts, number, -1)) != counts and any(less))

    def improved(self, counts: Counts, loss: Callable[[Counts], float], margin: float, deadline: Deadline) -> Counts:
        """Counts of no higher cost and a lower `loss`, by a pattern search. A move must save the share `margin`.

        Each move takes an amount from the experiment that misses it the least, and gives it to the one that gains most.
        """
        budget, amount = self.cost(counts) * (1 + SLACK), self.cost(counts) / 4
        while len(self._open) > 1 and amount >= self.step / 2 and not deadline.stopped:
            less = {each: self._moved(counts, each, -self._places(each, amount, np.ceil)) for each in self._open}
            rise = {
                each: (loss(own) - loss(counts)) / (self.cost(counts) - self.cost(own))
                for each, own in less.items()
                if own != counts
            }
            donor = min(rise, key=lambda each: np.nan_to_num(rise[each], nan=np.inf), default=None)
            left = counts if donor is None else less[donor]
            moves = [
                self._moved(left, each, self._places(each, budget - self.cost(left), np.floor)) for each in self._open
            ]
            best = min(moves, key=loss)
            counts, amount = (best, amount) if loss(best) < loss(counts) * (1 - margin) else (counts, amount / 2)
        return counts

    def _places(self, number: int, amount: float, rounded: Callable[[float], float]) -> int:
        """How many places in that experiment's choices the amount is worth."""
        return int(rounded(amount / (self.prices[number] * self.choices[number].step)))

    def _moved(self, counts: Counts, number: int, places: int) -> Counts:
        own = self.choices[number]
        return (*counts[:number], _at_most(own, counts[number] + places * own.step), *counts[number + 1 :])


def _at_most(choices: range, count: float) -> int:
    """The largest of the choices up to `count`, or else the least."""
    return choices[max(bisect_right(choices, count) - 1, 0)]
