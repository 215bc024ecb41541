"""Checking the rows of a table of measurements or of a schedule against a problem's sensors and times."""

from typing import Any

import numpy as np
import pandas as pd

from pyoed.arrays import Array
from pyoed.errors import InputError, InputTypeError
from pyoed.messages import listed
from pyoed.problem.constraints import SLACK
from pyoed.problem.experiment import ResolvedExperiment
from pyoed.problem.problem import Problem
from pyoed.problem.sensor import Sensor
from pyoed.problem.setting import Setting
from pyoed.tables.table import Column, Table

TROUGH_LEAD = 1e-8  # the share of the experiment's length by which a trough precedes its dose


def checked_problem(problem: Any) -> Problem:
    if not isinstance(problem, Problem):
        raise InputTypeError(f"Give the source first and then the pyoed.Problem; got {type(problem).__name__} for it.")
    return problem


def output_sensors(problem: Problem) -> dict[tuple[str, str], tuple[Sensor, int]]:
    """By the name of an experiment and the label of an output: its sensor, and its place in that."""
    return {
        (experiment.name, label): (sensor, place)
        for experiment in problem.experiment_set.experiments
        for name, sensor in experiment.sensors.items()
        for place, label in enumerate(sensor.labels(name))
    }


def placed(frame: pd.DataFrame, table: Table, time: Column, problem: Problem) -> pd.DataFrame:
    """The readings with checked times and, if the problem has several, their `experiment`.

    `frame` and the result are indexed by the position of each reading's row in the table.
    """
    names, times = table.experiments[frame.index], frame["time"].to_numpy(copy=True)
    for experiment, setting in zip(problem.experiment_set.experiments, problem.experiment_set.settings, strict=True):
        own = frame[names == experiment.name]
        known = [
            *experiment.sensors,
            *(label for name, sensor in experiment.sensors.items() for label in sensor.labels(name)),
        ]
        for row, sensor in own["sensor"][~own["sensor"].isin(known)][:1].items():
            raise InputError(
                f"{table.origin}, {table.row_list([row])}: experiment {experiment.name!r} has no sensor {sensor!r}, "
                f"only {listed(experiment.sensors)}. Check the row, or give that Experiment the sensor."
            )
        checked = _checked_times(table, time, own["time"], experiment, setting)
        times[names == experiment.name] = _before_doses(
            table, time, own.assign(time=checked), experiment.sensors, problem, setting
        )
    frame = frame.assign(time=times)
    if problem.experiment_set.names:
        frame.insert(0, "experiment", pd.Series(names, frame.index, dtype=str))
    return frame


def _checked_times(
    table: Table, column: Column, given: pd.Series, experiment: ResolvedExperiment, setting: Setting
) -> Array:
    times, start = restored(given.to_numpy(), experiment.times, setting), setting.model.t0
    for row in np.flatnonzero(times < start)[:1]:
        text = (
            f"the time {times[row]:.15g} lies before the start, t = {start:.15g}. Shift the clock, or the model's t0."
        )
        raise table.error(given.index[row], column, text)
    for row in np.flatnonzero((times > setting.horizon) & np.isfinite(times))[:1]:
        raise table.error(
            given.index[row],
            column,
            f"the time {times[row]:.15g} lies past the horizon, {setting.horizon:.15g}. Check its unit, "
            f"or give {f'experiment {experiment.name!r}' if experiment.name else 'the Problem'} a later horizon.",
        )
    return times


def restored(times: Array, candidates: Array, setting: Setting) -> Array:
    """Undo a spreadsheet's rounding of the problem's own times, which could put a reading before its dose."""
    edges = setting.control_rules.edges.values()
    exact = np.unique(
        np.concatenate([candidates, setting.equations.dose_times, [setting.model.t0, setting.horizon], *edges])
    )
    exact = exact[np.isfinite(exact)]
    nearest = exact[np.searchsorted((exact[1:] + exact[:-1]) / 2, times)]
    inside = np.clip(times, setting.model.t0, setting.horizon)
    times = np.where(np.abs(times - inside) <= SLACK * setting.span + rounding_error(inside), inside, times)
    for row in np.flatnonzero((times != nearest) & same_time(times, nearest, setting)):
        if any(float(f"{nearest[row]:.{digits}g}") == times[row] for digits in range(7, 16)):
            times[row] = nearest[row]
    return times


def rounding_error(times: Any) -> Any:
    """What a time may lose in a spreadsheet, which keeps 15 significant digits."""
    return 1e-14 * np.abs(times)


def same_time(written: Any, exact: Any, setting: Setting) -> Any:
    """Whether a time in a table is `exact` with digits dropped: to a millionth of the time since the start."""
    elapsed = np.abs(exact - setting.model.t0)
    return np.abs(written - exact) <= 1e-6 * elapsed + 1e-12 * setting.span + rounding_error(exact)


def _before_doses(
    table: Table, column: Column, readings: pd.DataFrame, sensors: dict[str, Sensor], problem: Problem, setting: Setting
) -> Array:
    """The readings' times, with each trough moved to just before its dose, unless its sensor is read there anyway."""
    times = readings["time"].to_numpy()
    if table.troughs is None:
        return times
    early = [each for name, own in sensors.items() if own.before_dose for each in (name, *own.labels(name))]
    is_early = readings["sensor"].isin(early).to_numpy()
    troughs = table.troughs.cells[readings.index] & np.isfinite(times) & ~is_early
    earlier = times - TROUGH_LEAD * setting.span - 4 * rounding_error(np.where(troughs, times, 0))
    if (moved := troughs & (earlier > setting.model.t0)).any():
        rows = table.row_list(readings.index[moved].unique())
        table.remarks.append(f"Read each sample that comes before a dose at the same time as a trough: {rows}.")
    if len(first := readings[troughs & ~moved]):
        _check_predose(table, column, first, problem, setting)
    return np.where(moved, earlier, times)


def _check_predose(table: Table, column: Column, readings: pd.DataFrame, problem: Problem, setting: Setting) -> None:
    """Nothing can be read before the start. Refuse a sample before a dose there, if the dose changes it at once."""
    model, equations = setting.model, setting.equations
    doses = [model.doses[index] for index in equations.dose_index[~(equations.dose_times > model.t0)]]
    if not doses:
        table.remarks.append(
            f"The model gives no dose at the start, where {table.row_list(readings.index.unique())} comes before a "
            "dose. If its initial values hold that dose, set MDV to 1 there."
        )
    jumps = equations.with_algebraic(np.isin(list(model.states), [dose.state for dose in doses if not dose.duration]))
    member = next(iter(problem.members.values()))
    changed = member.noise.sensor[equations.dependence(member.equations.output, "x")[:, jumps].any(axis=1)]
    names = [each for name, own in (member.columns[j] for j in changed) for each in (name, *own.labels(name))]
    for row in readings.index[readings["sensor"].isin(names)][:1]:
        raise table.error(
            row,
            column,
            "this sample comes before the dose at the same time, but the model starts with that dose. Give it a sensor "
            "with before_dose=True, set MDV to 1 to leave it out, or give the Model an earlier t0.",
        )
