"""What is left of a problem once its run has begun."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from pyoed.checks import SLACK
from pyoed.errors import InputError
from pyoed.planning.underway import controls_from
from pyoed.problem.constraints import Constraint
from pyoed.problem.design import Design
from pyoed.problem.experiment import Experiment, ResolvedExperiment, within
from pyoed.problem.experiment_set import ExperimentSet
from pyoed.problem.problem import Problem
from pyoed.problem.repeats import Settled
from pyoed.problem.rules.schedule import ScheduleRules, in_windows
from pyoed.problem.time_tolerance import is_after, is_at, is_before


def remainder(problem: Problem, past: Design, now: Mapping[str, float]) -> Problem:
    """The problem of the readings and settings that follow the `past` design, at each experiment's time `now`.

    It keeps the clock and the model's start, so the state at `now` is simulated and has the parameters' uncertainty.
    """
    whole, flat = problem.experiment_set, problem.single_layout(past).controls
    parts, running = past.experiments or {"": past}, []
    for experiment, setting, own in zip(whole.experiments, whole.settings, whole.control_slices, strict=True):
        moment, read = now[experiment.name], parts[experiment.name].schedule
        if _is_over(experiment, setting.horizon, moment, problem.model.t0):
            continue
        with within(experiment.name):
            is_read_now = bool(is_at(read["time"].to_numpy(), moment, problem.model.t0).any())
            controls = controls_from(setting, flat[own], moment, is_read_now)
        left = _readings_left(problem, experiment, read, moment, is_read_now)
        running.append(left._replace(controls=controls, horizon=setting.horizon, cost=0))
    budget = _budget(problem, running, problem.budget - problem.cost(past))
    changes = {"budget": budget, "constraints": _constraints(problem, min(now[each.name] for each in running))}
    if not whole.names:
        (_, controls, sensors, times), horizon = running[0][:4], problem.horizon
        return problem.replace(**changes, controls=controls, sensors=sensors, times=times, horizon=horizon)
    experiments = {
        each.name: Experiment(
            *(each.controls, each.sensors, each.times, each.budget if each.budget < np.inf else None, each.repeats),
            horizon=each.horizon,
        )
        for each in running
    }
    used = {name: each for name, each in problem.sensors.items() if any(name in own.sensors for own in running)}
    return problem.replace(**changes, experiments=experiments, sensors=used)


def _is_over(experiment: ResolvedExperiment, horizon: float, now: float, start: float) -> bool:
    """Whether the horizon has passed, and no steady state is left to read."""
    return bool(now == np.inf or (is_after(now, horizon, start) and np.isfinite(experiment.times[-1])))


def _readings_left(
    problem: Problem, experiment: ResolvedExperiment, read: pd.DataFrame, now: float, is_read_now: bool
) -> ResolvedExperiment:
    """The experiment with the times, sensor budgets, required readings and budget that the readings so far leave."""
    start, counts = problem.model.t0, read["sensor"].value_counts()

    def is_ahead(times: np.ndarray) -> np.ndarray:
        return is_after(times, now, start) if is_read_now else ~is_before(times, now, start)

    sensors = {
        name: each.replace(
            budget=None if each.budget is None else max(each.budget - counts.get(name, 0), 0),
            required=each.required[is_ahead(each.required)],
        )
        for name, each in experiment.sensors.items()
    }
    times, required = experiment.times, np.concatenate([each.required for each in sensors.values()])
    is_clear = times >= read["time"].to_numpy().max(initial=-np.inf) + problem.schedule_rules.least_gap
    times = times[is_ahead(times) & (is_clear | is_at(times[:, None], required, start).any(axis=1))]
    spent = sum(count * experiment.sensors[str(name)].cost for name, count in counts.items())
    left = experiment._replace(sensors=sensors, times=times, budget=max(experiment.budget - spent, 0))
    usable = (each for each in sensors.values() if each.budget is None or each.budget >= 1 - SLACK)
    if len(required) or any(in_windows(times, each.windows, experiment).any() for each in usable):
        return left
    idle = {name: each.replace(required=()) for name, each in experiment.sensors.items()}
    return experiment._replace(sensors=idle, budget=0)  # it runs on, within the constraints


def _budget(problem: Problem, running: list[ResolvedExperiment], left: float) -> float:
    """What is `left`, or as much of it as the remaining times have room for."""
    if running:
        joined = ExperimentSet([each.run(Settled(each.repeats)) for each in running])
        rules = ScheduleRules(
            joined.experiments, joined.candidates, joined.columns, joined.places, left, problem.min_spacing
        )
        if (needed := rules.spent(rules.required).sum()) > max(left, 0) * (1 + SLACK):
            raise InputError(f"The required readings to come cost {needed:g}, but {left:g} is left. Raise the budget.")
        if needed or rules.open(rules.required).any():
            return min(left, max(rules.capacity(rules.crowding(np.any(rules.needed, axis=1)) == 0), needed))
    raise InputError(
        f"No reading is left to plan: {max(left, 0):g} of the budget of {problem.budget:g} remains, and it buys none "
        "at the candidate times to come. Raise the budget or add later times. For what the run has taught, use update."
    )


def _constraints(problem: Problem, now: float) -> dict[str, Constraint]:
    """The constraints from `now` on. No plan can mend what came before."""
    found = {}
    for name, each in problem.constraints.items():
        first, last = each.window if isinstance(each.window, tuple) else (problem.model.t0, np.inf)
        if each.window == "end" or first >= now:
            found[name] = each
        elif last > now:
            found[name] = each.replace(window=(now, last))
    return found
