"""Simulated runs of a population's design."""

import numpy as np

from pyoed.arrays import Array, Indices
from pyoed.errors import InputError
from pyoed.numerics.deadline import Deadline
from pyoed.population.cohort import Cohort, ElementaryDesign, Rows
from pyoed.population.information import groups_of
from pyoed.problem.problem import Layout, Problem
from pyoed.problem.subjects import subjects_of
from pyoed.simulation.scope import unknown_parameters
from pyoed.simulation.simulator import Simulator
from pyoed.size_limits import check_size


class Trial:
    """The subjects of a design, from its `single_layout` and its `repeats` [groups].

    Attributes:
        groups: the number and the time points of each group that is read, which are the designs of `rows`.
        design_of: [subjects], into those.
    """

    def __init__(self, problem: Problem, design: Layout, repeats: Indices, engine: str) -> None:
        self.subjects, self.unknown = subjects_of(problem), unknown_parameters(problem.ordered_prior)
        simulator = Simulator(self.subjects.problem, engine)
        groups = [each for each in groups_of(design) if repeats[each[0]] and each[2].any()]
        if not groups:
            raise InputError("The design takes no readings. Give it a schedule.")
        self.groups = [(group, times[counts.any(axis=1)]) for group, times, counts in groups]
        self.rows = Rows(
            simulator, [ElementaryDesign.counted(simulator, design.controls, *each[1:]) for each in groups]
        )
        self.design_of = np.repeat(np.arange(len(groups)), [repeats[each[0]] for each in groups])
        check_size("stored readings", len(self.design_of) * len(self.rows.channel), "Use fewer subjects or readings.")

    def draw(self, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """For each subject: the effects' standard normals, the covariates' offsets, and the noise's uniforms."""
        count, subjects = len(self.design_of), self.subjects
        normals = rng.standard_normal((count, len(subjects.effects)))
        offsets = rng.uniform(1e-16, 1, (count, len(subjects.model.offsets)))
        for number, (group, _) in enumerate(self.groups):
            offsets[self.design_of == number] = subjects.offsets(group, offsets[self.design_of == number])
        return normals, offsets, rng.uniform(1e-16, 1, (count, len(self.rows.channel)))

    def cohort(self, offsets: Array, deadline: Deadline | None = None) -> Cohort:
        """The subjects of one or more runs, one run after another, before they are read."""
        design_of = np.resize(self.design_of, len(offsets))
        return Cohort.planned(self.subjects, self.rows, design_of, offsets, self.unknown, deadline or Deadline())
