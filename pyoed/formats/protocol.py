"""Writing the bench protocol: a table of what to set, dose and read, and when, with empty cells for the values."""

import io
import os
import re
import warnings
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyoed.checks import as_mapping
from pyoed.errors import InputError, InputTypeError, PyOEDError, PyOEDWarning
from pyoed.formats.clock import clock_times
from pyoed.formats.parts import Part, rejoined, split
from pyoed.formats.resolution import rounded
from pyoed.formats.steps import AFTER_DOSE, BEFORE, TROUGH, WAIT, Step, list_steps
from pyoed.messages import unknown
from pyoed.problem.design import Design
from pyoed.problem.problem import Problem, as_design, as_problem
from pyoed.problem.result import Result
from pyoed.tables.cells.names import fold, without_unit
from pyoed.tables.cells.values import is_blank
from pyoed.tables.columns.experiments import HEADING, REPEAT
from pyoed.tables.opening import as_path, check_limit, read_bytes
from pyoed.tables.options import Options
from pyoed.tables.readers.readings import INSTRUCTIONS, OPTIONAL, PLANNED, PROTOCOL, WINDOW
from pyoed.tables.sources.grid import filled
from pyoed.tables.sources.loading import read_grid
from pyoed.tables.writing import write_table


def write_protocol(
    problem: Problem,
    design: Design | Result,
    path: str | os.PathLike[str],
    *,
    decimal: str = ".",
    overwrite: bool = False,
    units: Mapping[str, str] | None = None,
    resolution: float | Mapping[str, float] | None = None,
    start: Any = None,
    by_group: bool = False,
    windows: pd.DataFrame | None = None,
) -> Path:
    """Write a design as a CSV or xlsx file for the bench, and return its path.

    A row says when to `set` or `ramp` an input, to give a `dose` or to `read` a sensor. Fill in the column `value`,
    correct the times if readings were late, and give the file to `read_measurements`, `fit` or `update`. Several
    experiments follow one another, with their names in the column `experiment`, and their runs counted in `repeat`.

    Args:
        decimal: "," writes decimal commas between semicolons, for a spreadsheet that expects them.
        overwrite: whether to replace a file that is anything but a protocol with no values.
        units: the units of "time", and of controls, dosed states and sensors by name. They are labels only.
        resolution: the step in which the controls can be set, one for all or by name. That of "time" is for
            movable switches. The file then holds the rounded design, which `read_protocol` gives back.
        start: when each experiment starts, as a `datetime`, "2027-03-01 08:00" or "08:00". The column `planned for`
            then gives each step's clock time. It needs the unit of time.
        by_group: list each experiment once, with its number of subjects or runs, and not once for each of them.
        windows: the table from `pyoed.windows`. Each reading then has its `earliest` and `latest` time.
    """
    problem, exact, path = as_problem(problem, design), as_design(design), as_path(path)
    labels = checked_units(problem, units)
    exact = rejoined(split(problem, exact))
    design = exact if resolution is None else rounded(problem, exact, resolution)
    broken = problem.violations(design)
    frame = protocol_table(problem, design, labels, start, by_group, windows)
    if not overwrite and os.path.isfile(path) and not is_unused(path):
        raise InputError(
            f"{path} exists and holds more than an empty protocol, such as values that were filled in. "
            "Choose another name, or pass overwrite=True to lose them."
        )
    places = {action: list(frame.columns).index(name) for action, name in (("read", "value"), ("record", "setting"))}
    to_fill = {(row, places[action]) for row, action in enumerate(frame["action"], start=1) if action in places}
    write_table(frame, path, decimal=decimal, to_fill=to_fill)
    name = os.path.basename(path)  # its folder may be a draft that is moved later
    remarks = [f"The design in {name} breaks {', '.join(broken)}."] if broken else []
    if not np.allclose(
        problem.control_vector(design.controls), problem.control_vector(exact.controls), rtol=1e-12, atol=0
    ):
        remarks.append(f"The settings in {name} are rounded. To fit its data, use the design from pyoed.read_protocol.")
    if remarks:
        warnings.warn(" ".join(remarks), PyOEDWarning, stacklevel=2)
    return path


def protocol_table(
    problem: Problem,
    design: Design,
    units: dict[str, str],
    start: Any = None,
    by_group: bool = False,
    windows: Any = None,
) -> pd.DataFrame:
    """The protocol's rows, without the optional columns that no row needs."""
    frame = _rows(split(problem, design), problem.experiment_set.names, units, by_group)
    clock = "" if start is None else clock_times(frame["time"], problem.model.t0, units.get("time", ""), start)
    frame.insert(3, PLANNED, clock)
    for place, name in enumerate(WINDOW):
        frame.insert(4 + place, name, "" if windows is None else _window_ends(frame, windows, name))
    frame = frame.drop(columns=[name for name in OPTIONAL if (frame[name] == "").all()])
    if units.get("time"):
        frame = frame.rename(columns={name: f"{name} ({units['time']})" for name in ("time", *WINDOW, "duration")})
    return frame


def _window_ends(frame: pd.DataFrame, windows: Any, end: str) -> list[Any]:
    """The earliest or the latest time for each row that is a reading. Replicates get the window that they share."""
    if not isinstance(windows, pd.DataFrame) or not {"time", "sensor", *WINDOW} <= set(windows.columns):
        raise InputTypeError("windows must be the table that pyoed.windows(problem, design) gives.")
    keys = [windows[HEADING].astype(str) if HEADING in windows else [""] * len(windows), "time", "sensor"]
    ends = windows.groupby(keys)[end].agg("max" if end == WINDOW[0] else "min").to_dict()
    found: list[Any] = []
    for row in frame.to_dict("records"):
        key = (str(row[HEADING]), row["time"], row["item"] or row["sensor"])
        if (is_timed := row["action"] == "read" and not isinstance(row["time"], str)) and key not in ends:
            raise InputError(f"windows lacks the reading of {key[2]!r} at t = {key[1]:g}. Give those of this design.")
        found.append(_inward(float(ends[key]), row["time"]) if is_timed else "")
    return found


def _inward(end: float, time: float) -> float:
    """The end of a window, moved toward its reading's `time` to a number with few digits."""
    if not 0 < abs(end - time) < np.inf:
        return end
    step = 10 ** (np.floor(np.log10(abs(end - time))) - 1)
    return float(f"{(np.ceil(end / step) if end < time else np.floor(end / step)) * step:.15g}")


def _rows(parts: list[Part], names: list[str], units: dict[str, str], by_group: bool) -> pd.DataFrame:
    """The steps of every run of every experiment. The column `repeat` is filled only if some experiment is repeated."""
    steps = [labelled_steps(part.problem, part.design, units) for part in parts]
    runs = [1 if by_group else part.repeats for part in parts]
    check_limit("The protocol", "rows", sum(len(own) * count for own, count in zip(steps, runs, strict=True)))
    is_repeated, rows, whole = max(runs) > 1, list[tuple[Any, ...]](), parts[0].whole
    is_counted = by_group or whole.is_population or any(each.choices for each in whole.experiment_set.experiments)
    # Names that are whole numbers are written as numbers, since as text they would get an apostrophe.
    are_numbers = bool(names) and all(re.fullmatch("[1-9][0-9]{0,8}", name) for name in names)
    for part, own, count in zip(parts, steps, runs, strict=True):
        name = int(part.name) if are_numbers else part.name
        if is_counted and part.name:
            counted = Step(BEFORE, "enrol", "subjects" if whole.is_population else "runs", part.repeats)
            rows.append((name, 1 if is_repeated else "", *counted))
        rows += [(name, run + 1 if is_repeated else "", *step) for run in range(count) for step in own]
    return pd.DataFrame(rows, columns=[HEADING, REPEAT, *Step._fields], dtype=object)


def checked_units(problem: Problem, units: Any) -> dict[str, str]:
    """The argument `units` as a dict, after checking that its keys name something in the problem."""
    given = {} if units is None else as_mapping("units", units, '{"time": "h", "plasma": "mg/L"}')
    dosed = [dose.state for dose in problem.model.doses]
    sensors = [name for experiment in problem.experiment_set.experiments for name in experiment.sensors]
    limited = [name for member in problem.members.values() for name in member.constraints]
    stated = problem.model.routine.items if problem.model.routine else []
    names = dict.fromkeys(["time", *problem.model.controls, *stated, *dosed, *sensors, *problem.channels, *limited])
    for name, unit in given.items():
        if name not in names:
            raise InputError(f"In units: {unknown('name', name, names)}")
        if not isinstance(unit, str):
            raise InputTypeError(f"The unit of {name!r} must be text, such as 'mg/L'; got {unit!r}.")
    if without_unit(f"time ({given.get('time', '')})") != "time":
        raise InputError(f"The unit of time must be short and without brackets, got {given['time']!r}.")
    return given


def labelled_steps(problem: Problem, design: Design, units: dict[str, str]) -> list[Step]:
    """The steps of one experiment, each with its unit."""
    return [step._replace(unit=_unit(problem, step, units)) for step in list_steps(problem, design, units)]


def _unit(problem: Problem, step: Step, units: dict[str, str]) -> str:
    """The unit of a step's number. A dose has that of the control that is its amount, or else that of its state."""
    amounts = [dose.amount for dose in problem.model.doses if dose.state == step.item and isinstance(dose.amount, str)]
    names = {"set": [step.item], "dose": [*amounts, step.item], "read": [step.sensor, step.item]}.get(
        "set" if step.action in ("ramp", "record") else step.action, []
    )
    return next((units[name] for name in names if name in units), "")


def is_unused(path: Path) -> bool:
    """Whether a file is empty, or a protocol with no values and no notes."""
    try:
        content = read_bytes(path, "bytes in a table file")
        rows = read_grid(str(path), content, Options(), lambda rows: 0 if rows else None, ()).rows
    except PyOEDError:
        return False
    if content.startswith(b"PK\x03\x04"):
        parts = [name for name in zipfile.ZipFile(io.BytesIO(content)).namelist() if name.endswith(".xml")]
        if sum(any(word in name.lower() for word in ("sheets/", "comment", "drawing")) for name in parts) > 1:
            return False
    if not rows:
        return True
    keys = [fold(without_unit(str(cell))) for cell in filled(rows[0][1])]
    if tuple(key for key in keys if key not in OPTIONAL) != PROTOCOL:
        return False
    for _, cells in rows[1:]:
        step = {key: "" if is_blank(cell) else fold(cell) for key, cell in zip(keys, cells, strict=False)}
        is_known = step.get("action") in INSTRUCTIONS or (
            step.get("action") == "read" and step.get("details", "") in ("", WAIT, TROUGH, AFTER_DOSE)
        )
        is_filled = step.get("value") or (step.get("action") == "record" and step.get("setting"))
        if not is_known or is_filled or filled(cells[len(keys) :]):
            return False
    return True
