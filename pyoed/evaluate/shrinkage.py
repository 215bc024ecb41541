"""`shrinkage`: how much of the differences between subjects their own readings leave unresolved."""

import warnings

import numpy as np
import pandas as pd

from pyoed.errors import InputError, PyOEDWarning, SimulationError
from pyoed.population.information import groups_of
from pyoed.problem.criteria import as_method
from pyoed.problem.design import Design
from pyoed.problem.problem import Problem, as_problem
from pyoed.problem.result import Result
from pyoed.problem.subjects import subjects_of


def shrinkage(
    problem: Problem, design: Design | Result, *, method: str = "first-order", seed: int = 0, engine: str = "auto"
) -> pd.Series:
    """By random parameter, the share of its effect's variance that a subject's own readings leave (Combes et al. 2013).

    It is the expected conditional variance of the effect over its variance, as a mean over all subjects, with the
    population at the problem's reference. Near 1, the subjects' estimates all lie at the typical value. A parameter
    with several effects has that of their sum, as a mean over its occasions. On the scale of standard deviations,
    shrinkage is `1 - sqrt(1 - share)`.

    Args:
        method: "first-order" linearises the model at the typical subject. "exact" simulates subjects from `seed`.
    """
    from pyoed.population.methods import method_named  # numba loads with the first simulation

    if not as_problem(problem).random:
        raise InputError("Shrinkage is that of random effects, and the problem has none. Give it random=.")
    layout, repeats, subjects = problem.single_layout(design), problem.repeats_of(design), subjects_of(problem)
    groups = [each for each in groups_of(layout) if repeats[each[0]]]
    if not groups:
        raise InputError("The design reads no subject. Give it readings and repeats.")
    information = method_named(as_method(method))(problem, engine, problem.reference_point[None], seed)
    left = [information.conditional_covariance(layout.controls, times, counts)[0] for _, times, counts in groups]
    if not np.isfinite(left).all():
        raise SimulationError("The model has no solution for many subjects. Make the random effects smaller.")
    for note in information.of_design(layout, repeats).notes if method == "first-order" else ():
        warnings.warn(note, PyOEDWarning, stacklevel=2)
    after = np.average(left, axis=0, weights=[repeats[each[0]] for each in groups])
    sums, root = subjects.incidence[: len(subjects.source)], problem.effects.root(problem.reference_point)
    with np.errstate(invalid="ignore"):  # an effect of no size has no share
        shares = np.einsum("ve,ef,vf->v", sums, after, sums) / ((sums @ root) ** 2).sum(axis=1)
    by_name = {name: shares[subjects.source == problem.model.parameters.index(name)].mean() for name in problem.random}
    return pd.Series(by_name, name="shrinkage")
