"""From a design space to the problem that is searched, and from its design back to PEtab tables."""

import warnings
from collections.abc import Collection
from dataclasses import fields
from typing import Any

import numpy as np

from pyoed.errors import InputError, PyOEDWarning
from pyoed.formats.parts import split
from pyoed.formats.petab.design_space import DesignSpace
from pyoed.formats.petab.options import DesignOptions
from pyoed.formats.petab.study import MeasuredStudy
from pyoed.messages import listed
from pyoed.planning.screening import Screening
from pyoed.probability.prior import Prior, SamplePrior
from pyoed.problem.design import Design
from pyoed.problem.problem import Problem

_MOST_CANDIDATES = 12  # experiments, unless the user names more
_NAMED = 6  # perturbations in one warning
_FEW_DRAWS = 64  # enough to tell where the model fails, and which outcomes are least certain


def shortlisted(space: DesignSpace, prior: Prior, seed: int, engine: str) -> Problem:
    """The space's problem, without the perturbations under which the model has no solution.

    Of many candidates it offers those that a screening finds best, and at least one for each perturbation.
    """
    options, changes = space.options, {name: space.perturbed.get(base) for name, base in space.bases.items()}
    groups: dict[str, object] = {
        name: (change.name, change.factor) if change else name if options.conditions else None
        for name, change in changes.items()
    }
    most = max(_MOST_CANDIDATES, options.choose or 0, len(set(groups.values())))
    problem = space.problem(prior)
    _check_smoothing(space, prior, problem, seed, engine)
    if len(groups) <= most and not any(changes.values()):
        return problem
    if len(groups) > most and space.targets:
        screening = Screening(problem, seed, engine)
    else:  # an unknown scale would make all outcomes alike uncertain
        screening = _on_few_draws(space, problem.ordered_prior, problem, seed, engine)
    names = solvable(space, screening.failed)
    if len(names) > most:
        gains = {name: screening.gains([name], [space.sensors[name]])[0] for name in names}
        order = sorted(names, key=lambda name: -np.nan_to_num(gains[name], nan=-1))
        leaders = {groups[name]: name for name in reversed(order)}.values()
        kept = sorted(order, key=lambda name: name not in leaders)[:most]
        names = [name for name in names if name in kept]
    return problem if len(names) == len(groups) else space.problem(prior, names)


def _on_few_draws(space: DesignSpace, prior: Prior, problem: Problem, seed: int, engine: str) -> Screening:
    """A screening on some draws from the `prior`, with each new scale at 1."""
    known = prior.sample(_FEW_DRAWS, seed).assign(**dict.fromkeys(space.assays.spreads, 1.0))
    return Screening(problem.replace(prior=Prior.from_samples(known), target=None), seed, engine, _FEW_DRAWS)


def _check_smoothing(space: DesignSpace, prior: Prior, problem: Problem, seed: int, engine: str) -> None:
    """Refuse new scales if the model fails under the density that they need, though not under the samples."""
    if not isinstance(prior, SamplePrior) or isinstance(problem.ordered_prior, SamplePrior):
        return
    failed = _on_few_draws(space, problem.ordered_prior, problem, seed, engine).failed
    failed = [name for name in failed if space.bases[name] not in space.perturbed]
    if failed and {*failed}.isdisjoint(_on_few_draws(space, prior, problem, seed, engine).failed):
        raise InputError(
            "A new unknown scale needs a smooth density about the posterior's samples, and that reaches where the "
            "model has no solution. Plan without --new-scale and without a scale in --new-observable, and read a "
            "reference sample on each gel."
        )


def solvable(space: DesignSpace, failed: Collection[str]) -> list[str]:
    """The candidates but for the perturbations that `failed`, of which it warns."""
    lost = [name for name in failed if space.bases[name] in space.perturbed]
    if lost:
        changes = (space.perturbed[space.bases[name]] for name in lost)
        texts = [f"{each.name}={each.factor:g}@{each.base}" for each in changes]
        more = f" and {len(texts) - _NAMED} more" * (len(texts) > _NAMED)
        warnings.warn(
            f"Under {listed(texts[:_NAMED])}{more}, the model has no solution for many plausible parameters, as when "
            "it blows up. That is left out of the plan. A factor nearer to 1, or earlier times, may do.",
            PyOEDWarning,
            stacklevel=4,
        )
    return [name for name in space.bases if name not in lost]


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
