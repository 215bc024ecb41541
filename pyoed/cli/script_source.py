"""A problem from a Python file, as the command's flags change it."""

import argparse
import runpy
import sys
import traceback
from pathlib import Path
from typing import Any

import numpy as np

from pyoed.cli.design_flags import PETAB_OFFERS
from pyoed.cli.folder import PlanFolder
from pyoed.cli.script_targets import script_targets
from pyoed.cli.source import Source
from pyoed.errors import InputError
from pyoed.formats.petab.options import read_names, read_targets, read_times
from pyoed.formats.samples import read_samples
from pyoed.inference.check import Check, check_posterior
from pyoed.inference.update import update
from pyoed.messages import unknown
from pyoed.problem.design import Design, as_design
from pyoed.problem.experiment import Experiment, as_experiments
from pyoed.problem.problem import Problem
from pyoed.workflow.precision import read_precisions, with_precise


class Script(Source):
    """A Python file that defines `problem`. It is run, as any script would be."""

    def __init__(self, options: argparse.Namespace) -> None:
        super().__init__(options)
        _refuse(options, [*PETAB_OFFERS, "explore", "knock_down", "search_bounds", "draws"])
        problem, shares = _run(options.problem)["problem"], read_precisions(options.precision)
        if options.target or not {*shares} <= {*problem.targets, *problem.first.model.parameters}:
            problem = _targeted(problem, with_precise(options.target, shares))
        if options.posterior:
            problem = problem.replace(prior=read_samples(options.posterior, problem.single().model.parameters))
        self.draft = problem.map(self._changed)

    def _changed(self, problem: Problem) -> Problem:
        """One model's problem, as the flags change it."""
        options = self.options
        changes = {"budget": options.budget, "choose": options.experiments} | self._restricted(problem)
        if options.experiments and problem.experiments is None:
            changes |= {"choose": None, "experiments": options.experiments}
        changes = {name: value for name, value in changes.items() if value is not None}
        return problem.replace(**changes) if changes else problem

    def _restricted(self, problem: Problem) -> dict[str, Any]:
        """The times, sensors and experiments that the flags leave."""
        options = self.options
        times = options.times and read_times(options.times)
        wanted, kept = (given and read_names(given) for given in (options.observables, options.conditions))
        if not (times or wanted or kept or options.replicates):
            return {}
        resolved, grid = (
            {experiment.name: experiment for experiment in problem.experiment_set.experiments},
            np.unique(times) if times else None,
        )
        known = {name for experiment in resolved.values() for name in experiment.sensors}
        for kind, names, choices in (("sensor", wanted, sorted(known)), ("experiment", kept, list(problem.parts))):
            for name in (name for name in names or () if name not in choices):
                raise InputError(unknown(kind, name, choices))

        def chosen(sensors: Any) -> Any:
            names = [name for name in sensors if name in (wanted or known)]
            if not isinstance(sensors, dict):
                return names
            changes = {"replicates": options.replicates} if options.replicates else {}
            return {name: sensors[name].replace(**changes) for name in names}

        found = {"times": grid, "sensors": chosen(problem.sensors)}
        if problem.experiments is not None:
            experiments: dict[str, Experiment] = {}
            for name, each in as_experiments(problem.experiments).items():
                if name in (kept or resolved) and chosen(list(resolved[name].sensors)):
                    own = each.sensors and chosen(each.sensors)
                    experiments[name] = each.replace(sensors=own, times=None if times else each.times)
            choose = options.experiments or problem.choose
            found |= {"experiments": experiments, "choose": choose and min(choose, len(experiments))}
            used = {name for each in experiments for name in resolved[each].sensors}
            found["sensors"] = {name: each for name, each in found["sensors"].items() if name in used or not kept}
        return found


class ScriptData:
    """What `pyoed check` takes from a Python file: `problem` and, if it has them, `data` and their `design`."""

    def __init__(self, options: argparse.Namespace) -> None:
        _refuse(options, ["search_bounds"])
        self.options, names = options, _run(options.problem)
        self.problem, self.data = _targeted(names["problem"].single(), options.target), names.get("data")
        if self.data is None and self.problem.is_point_guess and not options.posterior:
            raise InputError(f"{options.problem} has neither data nor uncertainty to check. Define `data` in it.")
        if self.data is not None and "design" not in names and self.problem.model.controls:
            raise InputError(f"{options.problem} defines `data`, but not their `design`, which gives the controls.")
        if options.draws and (self.data is None or options.posterior):
            raise InputError("--draws says how long to sample, but there is nothing to sample. Drop it.")
        unread = (
            Design.join(dict.fromkeys(self.problem.parts, Design({}, []))) if self.problem.parts else Design({}, [])
        )
        self.design, self.sensors = as_design(names.get("design", unread)), self.problem.channels

    def check(self, seconds: float, folder: PlanFolder) -> Check:
        options, problem, posterior = self.options, self.problem, self.problem.ordered_prior
        common = {"seed": options.seed, "engine": options.engine}
        if options.posterior:
            posterior = read_samples(options.posterior, problem.model.parameters)
        elif self.data is not None:
            print("Finding the posterior.", flush=True)
            posterior = update(problem, self.design, self.data, samples=options.draws, time_limit=seconds, **common)
        asked = problem.replace(prior=posterior) if problem.targets else None
        return check_posterior(problem, self.design, self.data, posterior, asked, **common)


def script_problem(path: Path) -> Problem:
    """The `problem` that a Python file defines."""
    return _run(path)["problem"]


def _refuse(options: argparse.Namespace, flags: list[str]) -> None:
    for name in (name for name in flags if getattr(options, name)):
        raise InputError(
            f"--{name.replace('_', '-')} is for PEtab. A Python problem states its own sensors, controls, experiments "
            "and prior: add it there."
        )


def _targeted(problem: Problem, target: Any) -> Problem:
    return problem.replace(target=script_targets(problem.single(), read_targets(target))) if target else problem


def _run(path: Path) -> dict[str, Any]:
    """The names that a Python file defines, among them a `problem`."""
    folder = str(path.resolve().parent)
    sys.path.insert(0, folder)
    try:
        names = runpy.run_path(str(path), run_name=f"pyoed_{path.stem}")
    except (Exception, SystemExit) as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        raise InputError(f"{path}{f', line {lines[-1]}' if lines else ''}: {type(error).__name__}: {error}") from error
    finally:
        sys.path.remove(folder)
    if not isinstance(names.get("problem"), Problem):
        found = f"it is a {type(names['problem']).__name__}" if "problem" in names else "there is none"
        raise InputError(f"{path} must define `problem = pyoed.Problem(...)` outside any function or guard; {found}.")
    return names
