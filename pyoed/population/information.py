"""`Information`: the Fisher matrix of one subject of each group, by some method.

Subjects are independent, so a design's matrix is Σ n_g F_g over its groups (Mentré, Mallet and Baccar 1997).
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyoed.arrays import Array, Indices, Mask
from pyoed.errors import InputError
from pyoed.numerics.deadline import Deadline
from pyoed.problem.problem import Layout, Problem
from pyoed.problem.time_points import by_experiment
from pyoed.simulation.scope import unknown_parameters

ROUGH = (
    "The first-order Fisher matrix sees a detection limit, or a yes or no, only as the typical subject meets it, "
    "and can be far off. Check the design with method='exact', and search with Fisher(..., method='exact')."
)


class Matrices(NamedTuple):
    """A design's Fisher matrices, with what a user should be warned of."""

    values: Array  # [points, unknown, unknown]
    notes: Sequence[str] = ()
    replicates: Array | None = None  # [replicates, points, unknown, unknown]: independent, with the mean `values`


class Information(ABC):
    """One method's Fisher matrices about the `unknown` parameters, at `points` [points, parameters] of the population.

    A group is an experiment. `controls` are the flat ones of all groups, and `times` are time points of one.
    `counts` [times, columns] are the whole numbers of readings that one subject gives.
    """

    def __init__(
        self, problem: Problem, engine: str, points: Array, seed: int = 0, deadline: Deadline | None = None
    ) -> None:
        self.problem, self.engine, self.points = problem, engine, points
        self.seed, self.deadline = seed, deadline or Deadline()
        self.unknown: Mask = unknown_parameters(problem.ordered_prior)

    @abstractmethod
    def of_subject(self, controls: Array, times: Array, counts: Array) -> Array:
        """F_g [points, unknown, unknown], the same at each call; NaN at a point where the model fails."""

    @abstractmethod
    def conditional_covariance(self, controls: Array, times: Array, counts: Array) -> Array:
        """The expected covariance [points, effects, effects] of a subject's effects, given its readings."""

    def of_design(self, design: Layout, repeats: Indices) -> Matrices:
        """Σ n_g F_g as it is reported, from the `single_layout` and the subjects [groups] of a design."""
        found = np.zeros((len(self.points), *[int(self.unknown.sum())] * 2))
        for group, times, counts in groups_of(design):
            if repeats[group]:
                found += repeats[group] * self.of_subject(design.controls, times, counts)
        return Matrices(found)


def groups_of(design: Layout) -> list[tuple[int, Array, Array]]:
    """The number, the time points and the counts of each group that is read."""
    if (np.abs(design.weights - design.weights.round()) > 1e-9).any():
        raise InputError(
            "The design has fractional weights, but a subject's information is not linear in its readings. "
            "State whole readings, and put the subjects who are read differently into groups of their own."
        )
    return [(group, design.times[rows], design.weights[rows].round()) for group, rows in by_experiment(design.times)]
