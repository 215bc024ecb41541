"""Tables of readings, held against a problem."""

from typing import Any

import numpy as np
import pandas as pd

from pyoed.arrays import Array
from pyoed.errors import InputError, InputTypeError
from pyoed.messages import listed
from pyoed.problem.constraints import SLACK
from pyoed.problem.experiment import Arm
from pyoed.problem.problem import Problem
from pyoed.problem.sensor import Sensor
from pyoed.problem.setting import Setting
from pyoed.tables.table import Column, Table


def checked_problem(problem: Any) -> Problem:
    if not isinstance(problem, Problem):
        raise InputTypeError(f"Give the source first and then the pyoed.Problem; got {type(problem).__name__} for it.")
    return problem


def output_sensors(problem: Problem) -> dict[tuple[str, str], tuple[Sensor, int]]:
    """By the name of an experiment and the label of an output: its sensor, and its place in that."""
    return {
        (arm.name, label): (sensor, place)
        for arm in problem.programme.arms
        for name, sensor in arm.sensors.items()
        for place, label in enumerate(sensor.labels(name))
    }


def placed(frame: pd.DataFrame, table: Table, time: Column, problem: Problem) -> pd.DataFrame:
    """The readings with checked times and, if there are several, their `experiment`.

    They are indexed by the position of their row in the table.
    """
    names, times = table.experiments[frame.index], frame["time"].to_numpy(copy=True)
    for arm, setting in zip(problem.programme.arms, problem.programme.settings, strict=True):
        own = frame[names == arm.name]
        known = [*arm.sensors, *(label for name, sensor in arm.sensors.items() for label in sensor.labels(name))]
        for row, sensor in own["sensor"][~own["sensor"].isin(known)][:1].items():
            raise InputError(
                f"{table.origin}, {table.row_list([row])}: experiment {arm.name!r} has no sensor {sensor!r}, only "
                f"{listed(arm.sensors)}. Check the row, or give that Experiment the sensor."
            )
        times[names == arm.name] = _checked_times(table, time, own["time"], arm, setting)
    frame = frame.assign(time=times)
    if problem.programme.names:
        frame.insert(0, "experiment", pd.Series(names, frame.index, dtype=str))
    return frame


def _checked_times(table: Table, column: Column, given: pd.Series, arm: Arm, setting: Setting) -> Array:
    times, start = _restored(given.to_numpy(), arm.times, setting), setting.model.t0
    for row in np.flatnonzero(times < start - SLACK * abs(start))[:1]:
        text = f"the time {times[row]:g} lies before the start, t = {start:g}. Shift the clock, or the model's t0."
        raise table.error(given.index[row], column, text)
    end = setting.horizon + SLACK * max(abs(setting.horizon), setting.horizon - start)
    for row in np.flatnonzero((times > end) & np.isfinite(times))[:1]:
        raise table.error(
            given.index[row],
            column,
            f"the time {times[row]:.10g} lies past the horizon, {setting.horizon:.10g}. Check its unit, "
            f"or give {f'experiment {arm.name!r}' if arm.name else 'the Problem'} a later horizon.",
        )
    return times


def _restored(times: Array, candidates: Array, setting: Setting) -> Array:
    """Undo a spreadsheet's rounding of the problem's own times, which could put a reading before its dose."""
    edges = setting.control_rules.edges.values()
    exact = np.unique(
        np.concatenate([candidates, setting.equations.dose_times, [setting.model.t0, setting.horizon], *edges])
    )
    exact = exact[np.isfinite(exact)]
    nearest = exact[np.searchsorted((exact[1:] + exact[:-1]) / 2, times)]
    gap, times = np.abs(times - nearest), times.copy()
    for row in np.flatnonzero((gap > 1e-12 * np.abs(nearest)) & (gap < 1e-6 * np.abs(nearest))):
        if any(float(f"{nearest[row]:.{digits}g}") == times[row] for digits in range(7, 13)):
            times[row] = nearest[row]
    return times
