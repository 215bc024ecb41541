"""Simulated trials of a population's design, each with its fit."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyoed.arrays import Array, Indices, Mask
from pyoed.inference.marginal_search import MarginalSearch, spaces
from pyoed.numerics.deadline import Deadline
from pyoed.numerics.executors import run_tasks
from pyoed.population.conditional import Integration
from pyoed.population.marginal import MarginalLikelihood
from pyoed.population.trials import Trial
from pyoed.probability.random_numbers import generator
from pyoed.problem.problem import Layout, Problem

_ROUGH, _FINE = Integration(nodes=8, starts=1, refinements=1, table=32), 16
_SUBJECTS = 512  # in a batch of trials
_TRIAL, _NODES = 320, 321  # random streams


@dataclass(frozen=True)
class TrialFits:
    """Simulates and fits a batch of trials, as a task that pickles. Each search starts at the problem's reference."""

    problem: Problem
    design: Layout
    repeats: Indices
    engine: str
    reach: float
    seed: int
    deadline: Deadline

    def __call__(self, task: tuple[Indices, Array]) -> tuple[Indices, Array, Mask]:
        """From the trials' numbers and truths: their numbers, estimates (NaN for none) and convergence."""
        (numbers, truths), trial = task, Trial(self.problem, self.design, self.repeats, self.engine)
        drawn = (trial.draw(generator(self.seed, _TRIAL, number)) for number in numbers.tolist())
        normals, offsets, uniforms = map(np.concatenate, zip(*drawn, strict=True))
        members, points = np.arange(len(normals)).reshape(len(numbers), -1), truths.repeat(len(trial.design_of), axis=0)
        cohort = trial.cohort(offsets, self.deadline).sampled(points, normals, uniforms)
        estimates, converged = np.full(truths.shape, np.nan), np.zeros(len(numbers), dtype=bool)
        if len(sets := np.flatnonzero(~np.isinf(cohort.values[members]).any(axis=(1, 2)))):
            likelihood = MarginalLikelihood(cohort, members, _ROUGH, generator(self.seed, _NODES, int(numbers[0])))
            nodes = np.tile(self.problem.reference_point, (len(sets), 1))
            for space in spaces(self.problem, self.reach):
                nodes = space.parameters((search := MarginalSearch(likelihood, space)).approach(nodes, sets).points)
            likelihood.tuning = replace(_ROUGH, nodes=_FINE)
            likelihood.forget()
            found, converged[sets] = search.finish(search.expand(space.points(nodes), sets), sets)
            estimates[sets] = np.where(np.isfinite(found.log_density)[:, None], space.parameters(found.points), np.nan)
        if not converged.all():  # the first to converge are no fair sample
            self.deadline.check()
        return numbers, estimates, converged

    def run(self, truths: Array, pool: Any) -> Iterator[tuple[Indices, Array, Mask]]:
        step = max(_SUBJECTS // len(Trial(self.problem, self.design, self.repeats, self.engine).design_of), 1)
        parts = np.split(np.arange(len(truths)), np.arange(step, len(truths), step))
        return run_tasks(self, [(part, truths[part]) for part in parts], pool, self.deadline)
