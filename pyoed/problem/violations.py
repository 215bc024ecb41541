"""The rules that a design breaks, in words."""

import numpy as np

from pyoed.arrays import Array, Indices
from pyoed.checks import SLACK
from pyoed.problem.experiment_set import ExperimentSet, Layout
from pyoed.problem.repeats import wording
from pyoed.problem.rules.schedule import ScheduleRules, in_windows, origin_of
from pyoed.problem.time_points import experiments_of, times_of
from pyoed.problem.time_tolerance import is_at


def broken_rules(
    experiment_set: ExperimentSet, rules: ScheduleRules, layout: Layout, repeats: Indices, cost: float
) -> list[str]:
    """A phrase for each rule that a design breaks, from the `layout` of single runs. No `Constraint` is checked."""
    controls, time_points, weights = layout
    numbers, found = experiments_of(time_points), []
    if cost > (rules.budget + rules.fixed_cost) * (1 + SLACK):
        found.append("the budget")
    if len(np.unique(numbers)) > rules.choose:
        found.append(f"the choice of at most {rules.choose} experiment(s)")
    if rules.is_shared:
        table = np.column_stack([times_of(time_points), weights])
        if len({table[numbers == number].tobytes() for number in np.flatnonzero(repeats)}) > 1:
            found.append("shared_times")
    for number, experiment in enumerate(experiment_set.experiments):
        own, is_optional = numbers == number, rules.choose < len(repeats) and repeats[number] == 0
        if experiment.choices and int(repeats[number]) not in experiment.choices and not is_optional:
            found.append(f"the repeats of experiment {experiment.name!r}, {wording(experiment.choices)}")
        if repeats[number] == 0:
            continue
        steered = experiment_set.settings[number].control_rules.broken(controls[experiment_set.control_slices[number]])
        read = _broken_schedule(experiment_set, rules, number, times_of(time_points)[own], weights[own])
        if not experiment.name:
            return [*steered, *found, *read]
        found += [f"{text} in experiment {experiment.name!r}" for text in steered + read]
    return found


def _broken_schedule(
    experiment_set: ExperimentSet, rules: ScheduleRules, number: int, times: Array, weights: Array
) -> list[str]:
    """The rules that the readings of experiment `number` break, with `weights` [times, columns]."""
    found, (distinct, moment) = [], np.unique(times, return_inverse=True)
    experiment = experiment_set.experiments[number]
    if weights.sum(axis=0) @ rules.costs > experiment.budget * (1 + SLACK):
        found.append("the budget")
    if (np.diff(distinct) < rules.least_gap).any():
        found.append("min_spacing")
    for name, sensor in experiment.sensors.items():
        column = weights[:, experiment_set.single_places[number][name]]
        if sensor.budget is not None and column.sum() > sensor.budget * (1 + SLACK):
            found.append(f"the budget of sensor {name!r}")
        if not in_windows(times[column > 0], sensor.windows, experiment).all():
            found.append(f"the window of sensor {name!r}")
        is_run = len(times) > 0 or not rules.has_entry_costs
        if is_run and not all(is_at(times[column == 1], time, origin_of(experiment)).any() for time in sensor.required):
            found.append(f"the required readings of sensor {name!r}")
        if sensor.replicates > 1 and (np.bincount(moment, column) > sensor.replicates * (1 + SLACK)).any():
            found.append(f"the replicates of sensor {name!r}")  # only a stated number limits a design by hand
    return found
