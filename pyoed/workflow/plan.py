"""From a design space to the problem that is searched, and from its design back to PEtab tables."""

import warnings
from dataclasses import fields
from typing import Any

import numpy as np

from pyoed.errors import InputError, PyOEDWarning
from pyoed.formats.parts import split
from pyoed.formats.petab.design_space import DesignSpace
from pyoed.formats.petab.options import DesignOptions
from pyoed.formats.petab.study import MeasuredStudy
from pyoed.messages import listed
from pyoed.planning.shortlist import most_telling
from pyoed.probability.prior import Prior
from pyoed.problem.design import Design
from pyoed.problem.problem import Problem

_MOST_CANDIDATES = 12  # experiments, unless the user names more
_DRAWS = 256  # that stand for the prior while the candidates are scored


def shortlisted(space: DesignSpace, prior: Prior, seed: int, engine: str) -> Problem:
    """The space's problem. Of many candidates it offers the most telling, and at least one for each perturbation."""
    options, changes = space.options, {name: space.perturbed.get(base) for name, base in space.bases.items()}
    groups = {name: change and (change.name, change.factor) for name, change in changes.items()}
    named = sum(change is None for change in changes.values()) if options.conditions else 0
    most = max(_MOST_CANDIDATES, options.choose or 0, named + len(set(groups.values())))
    if len(space.bases) <= most:
        return space.problem(prior)
    known = dict.fromkeys(space.assays.spreads, 1.0)  # an unknown scale would make all outcomes alike uncertain
    scored = Prior.from_samples(prior.sample(_DRAWS, seed).assign(**known)) if known else prior
    apart = {name: group or (name if named else None) for name, group in groups.items()}
    return space.problem(prior, most_telling(space.problem(scored), most, seed, engine, apart))


def space_of(study: MeasuredStudy, problem: Problem) -> DesignSpace:
    """The design space from which `problem` was made, built again from the options that its model keeps."""
    routine = problem.model.routine
    if routine is None or not isinstance(routine.plan, DesignOptions):
        raise InputError("This problem is no plan for a PEtab study. Make one with study.plan(prior, budget).")
    with warnings.catch_warnings(action="ignore", category=PyOEDWarning):  # they were given then
        space = DesignSpace(study.contents, routine.plan)
    if _identity(space.model) != _identity(problem.model):
        raise InputError("The problem was planned for another study, or its model was changed. Plan it again.")
    return space


def _identity(model: Any) -> str:
    """What two models from PEtab share if they simulate alike."""
    maths = [getattr(model.network, each.name) for each in fields(model.network) if each.name != "origin"]
    return repr([maths, len(model.events), model.parameters, model.controls, model.doses, model.values, model.t0])


def as_run(space: DesignSpace, problem: Problem, design: Design) -> Design:
    """The design with all its controls, and a row for each reading that is taken. What no table can say is refused."""
    runs = {}
    for part in split(problem, design):
        schedule = part.design.schedule[part.design.schedule["weight"] > 0]
        if schedule.empty or (schedule["weight"] < 1).any():
            raise InputError("The tables need whole readings. Give a result's design, not its relaxed one.")
        if part.name not in space.bases or not {*schedule["sensor"]} <= {*space.sensors[part.name]}:
            raise InputError(f"The plan has no such experiment or sensor as in {part.name!r}. Offer it in study.plan.")
        fixed = {name: value for name, value in space.settings[part.name].items() if name not in space.varied.values()}
        if changed := [name for name, each in part.design.controls.items() if np.any(each != fixed.get(name, each[0]))]:
            raise InputError(
                f"In {part.name!r}, the design changes {listed(changed)}, which the plan holds as it is. "
                "To design a value, plan with vary=."
            )
        runs[part.name] = Design(part.design.controls, schedule.loc[schedule.index.repeat(part.repeats)])
    return Design.join(runs)
