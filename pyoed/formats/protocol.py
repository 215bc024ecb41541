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
from pyoed.formats.parts import Part, rejoined, split
from pyoed.formats.resolution import rounded
from pyoed.formats.steps import WAIT, Step, list_steps
from pyoed.messages import unknown
from pyoed.problem.design import Design
from pyoed.problem.problem import Problem, as_design, as_problem
from pyoed.problem.result import Result
from pyoed.tables.cells.names import fold, without_unit
from pyoed.tables.cells.values import is_blank
from pyoed.tables.columns.experiments import HEADING, REPEAT
from pyoed.tables.opening import as_path, check_limit, read_bytes
from pyoed.tables.options import Options
from pyoed.tables.readers.readings import INSTRUCTIONS, OPTIONAL, PROTOCOL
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
) -> Path:
    """Write a design as a CSV or xlsx file for the bench, and return its path.

    A row says when to `set` an input, to give a `dose` or to `read` a sensor. Fill in the column `value`, correct
    the times if readings were late, and give the file to `read_measurements`, `fit` or `update`. Several
    experiments follow one another, with their names in the column `experiment`, and their runs counted in `repeat`.

    Args:
        decimal: "," writes decimal commas between semicolons, for a spreadsheet that expects them.
        overwrite: whether to replace a file that is anything but a protocol with no values.
        units: the units of "time", and of controls, dosed states and sensors by name. They are labels only.
        resolution: the step in which the controls can be set, one for all or by name. The file then holds the
            rounded design, which `read_protocol` gives back.
    """
    problem, exact, path = as_problem(problem, design), as_design(design), as_path(path)
    if problem.covariates:
        problem.check_alike("A protocol")
    labels = checked_units(problem, units)
    exact = rejoined(split(problem, exact))
    design = exact if resolution is None else rounded(problem, exact, resolution)
    broken = problem.violations(design)
    frame = protocol_table(problem, design, labels)
    if not overwrite and os.path.isfile(path) and not is_unused(path):
        raise InputError(
            f"{path} exists and holds more than an empty protocol, such as values that were filled in. "
            "Choose another name, or pass overwrite=True to lose them."
        )
    place = list(frame.columns).index("value")
    to_fill = {(row, place) for row, action in enumerate(frame["action"], start=1) if action == "read"}
    write_table(frame, path, decimal=decimal, to_fill=to_fill)
    remarks = [f"The design in {path} breaks {', '.join(broken)}."] if broken else []
    if not np.allclose(
        problem.control_vector(design.controls), problem.control_vector(exact.controls), rtol=1e-12, atol=0
    ):
        remarks.append(f"The settings in {path} are rounded. To fit its data, use the design from pyoed.read_protocol.")
    if remarks:
        warnings.warn(" ".join(remarks), PyOEDWarning, stacklevel=2)
    return path


def protocol_table(problem: Problem, design: Design, units: dict[str, str]) -> pd.DataFrame:
    """The protocol's rows, without the optional columns that no row needs."""
    frame = _rows(split(problem, design), problem.experiment_set.names, units)
    frame = frame.drop(columns=[name for name in OPTIONAL if (frame[name] == "").all()])
    if units.get("time"):
        frame = frame.rename(columns={name: f"{name} ({units['time']})" for name in ("time", "duration")})
    return frame


def _rows(parts: list[Part], names: list[str], units: dict[str, str]) -> pd.DataFrame:
    """The steps of every run of every experiment. The column `repeat` is filled only if some experiment is repeated."""
    steps = [labelled_steps(part.problem, part.design, units) for part in parts]
    check_limit("The protocol", "rows", sum(len(own) * part.repeats for own, part in zip(steps, parts, strict=True)))
    is_repeated, rows = any(part.repeats > 1 for part in parts), list[tuple[Any, ...]]()
    # Names that are whole numbers are written as numbers, since as text they would get an apostrophe.
    are_numbers = bool(names) and all(re.fullmatch("[1-9][0-9]{0,8}", name) for name in names)
    for part, own in zip(parts, steps, strict=True):
        name = int(part.name) if are_numbers else part.name
        rows += [(name, run + 1 if is_repeated else "", *step) for run in range(part.repeats) for step in own]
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
    return [step._replace(unit=_unit(problem, step, units)) for step in list_steps(problem, design)]


def _unit(problem: Problem, step: Step, units: dict[str, str]) -> str:
    """The unit of a step's number. A dose has that of the control that is its amount, or else that of its state."""
    amounts = [dose.amount for dose in problem.model.doses if dose.state == step.item and isinstance(dose.amount, str)]
    names = {"set": [step.item], "dose": [*amounts, step.item], "read": [step.sensor, step.item]}.get(step.action, [])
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
            step.get("action") == "read" and step.get("details", "") in ("", WAIT)
        )
        if not is_known or step.get("value") or filled(cells[len(keys) :]):
            return False
    return True
