"""The marginal likelihood of a population's parameters, for a batch of data sets with equally many subjects."""

import copy
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from pyoed.arrays import Array, Indices
from pyoed.population.cohort import Cohort
from pyoed.population.conditional import Conditionals, Integration, find_modes, integrate
from pyoed.population.proposal import random_shifts


class Marginals(NamedTuple):
    """Sums over the subjects of each data set, in the cohort's `unknown` parameters."""

    log_likelihood: Array  # [sets]; -inf where the model fails for a subject
    score: Array  # [sets, unknown]
    information: Array  # [sets, unknown, unknown]: first order, about each subject's mode
    score_covariance: Array  # [sets, unknown, unknown]: the Monte Carlo error of the score


class MarginalLikelihood:
    """On common random numbers. Each data set remembers its subjects' modes, from which the next search sets out.

    Args:
        members: [sets, subjects], into the `cohort`. Sets may share subjects.
    """

    def __init__(self, cohort: Cohort, members: Indices, tuning: Integration, rng: np.random.Generator) -> None:
        self.cohort, self.members, self.tuning, size = cohort, members, tuning, len(cohort.subjects.effects)
        self._shifts = random_shifts(len(cohort), size, rng)
        self.modes = np.zeros((*members.shape, tuning.modes, size))
        self._kept = np.zeros(len(members), dtype=int)  # of the modes; not positive while further ones are to be sought

    def only(self, sets: Indices) -> Self:
        other = copy.copy(self)
        other.members, other.modes, other._kept = self.members[sets], self.modes[sets], self._kept[sets]
        return other

    def forget(self) -> None:
        """Have the next evaluation search for modes afresh, beside those it knows."""
        self._kept = -np.abs(self._kept)

    def subjects(self, points: Array, sets: Indices, scores: bool = True) -> tuple[Conditionals, Array]:
        """For each subject of the `sets`, at `points` [sets, parameters]: its conditionals and its information."""
        who, points = self.members[sets].ravel(), np.repeat(points, self.members.shape[1], axis=0)
        cohort, known = self.cohort.take(who), max(np.abs(self._kept[sets]).max(), 1)
        starts = self.modes[sets, :, :known].reshape(len(who), known, self.modes.shape[3])
        tuning = self.tuning if (self._kept[sets] <= 0).any() else replace(self.tuning, starts=0)
        modes = find_modes(cohort, points, starts, tuning)
        found, about = integrate(cohort, points, modes, self._shifts[who], self.tuning, scores)
        sound = np.isfinite(found.log_likelihood).any(axis=1).reshape(len(sets), -1).all(axis=1)
        normals = modes.normals.reshape(len(sets), self.members.shape[1], *modes.normals.shape[1:])[sound]
        self.modes[sets[sound]] = normals[:, :, np.minimum(np.arange(self.tuning.modes), normals.shape[2] - 1)]
        self._kept[sets[sound]] = normals.shape[2]
        return found, about.information()

    def __call__(self, points: Array, sets: Indices) -> Marginals:
        size, count = self.cohort.unknown.sum(), len(sets)
        found = Marginals(np.full(count, -np.inf), np.zeros((count, size)), *np.zeros((2, count, size, size)))
        if (valid := np.isfinite(self.cohort.subjects.effects.root(points)).all(axis=(1, 2))).any():
            halves, information = self.subjects(points[valid], sets[valid])
            pooled, gaps = halves.pooled(), (halves.score[:, 0] - halves.score[:, 1]) / 2
            terms = (pooled.log_likelihood, pooled.score, information, gaps[:, None] * gaps[..., None])
            for total, own in zip(found, terms, strict=True):
                total[valid] = own.reshape(valid.sum(), -1, *own.shape[1:]).sum(axis=1)
        failed = ~np.isfinite(found.log_likelihood + found.score.sum(axis=1) + found.information.sum(axis=(1, 2)))
        for total, blank in zip(found, (-np.inf, 0, 0, 0), strict=True):
            total[failed] = blank
        return found
