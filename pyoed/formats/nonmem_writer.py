"""A design as a NONMEM-style data set: for each subject, the dose records and empty observation records."""

import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyoed.arrays import Array
from pyoed.errors import InputError, PyOEDWarning
from pyoed.formats.doses import only_dosed
from pyoed.formats.parts import Part, split
from pyoed.formats.readings import same_time
from pyoed.formats.steps import whole_readings
from pyoed.messages import listed
from pyoed.problem.covariate import Covariate
from pyoed.problem.design import Design, as_design
from pyoed.problem.problem import Problem, as_problem
from pyoed.problem.result import Result
from pyoed.tables.opening import as_path, check_limit
from pyoed.tables.writing import write_table

Record = dict[str, Any]

_MISSING = "."
_ITEMS = ("ID", "TIME", "EVID", "AMT", "CMT", "RATE", "II", "ADDL", "SS", "DV", "MDV", "DVID")
_OPTIONAL = ("RATE", "II", "ADDL", "SS")
_LABELS = ("experiment", "sensor")
_TROUGH, _CHANGE, _STEADY, _DOSE, _READING = range(5)  # the order of the records at one time
_MODELLED = -2  # the RATE of an infusion whose duration the model gives


def write_nonmem(
    problem: Problem, design: Design | Result, path: str | os.PathLike[str], *, overwrite: bool = False
) -> Path:
    """Write a design as a data set for NONMEM, Monolix or nlmixr2, and return its path.

    Each subject has an `ID`, dose records and observation records, whose `DV` is a dot. `CMT` counts the model's
    states, and `DVID` the problem's `channels`. Regimens use `ADDL`, `II` and `SS`. A lag or a bioavailability that
    depends on the parameters is left to the model. Each control or covariate that is not just a dose's time or size
    has a column. The last columns, `experiment` and `sensor`, are text: have NONMEM drop them.

    Args:
        overwrite: whether to replace a file that exists.
    """
    problem, path = as_problem(problem, design), as_path(path)
    if not overwrite and os.path.isfile(path) and os.path.getsize(path):
        raise InputError(f"{path} exists, and may hold data. Choose another name, or pass overwrite=True to lose them.")
    parts = split(problem, as_design(design))
    shown = [
        name
        for name in problem.model.controls
        if name not in only_dosed(parts[0].problem) or name in problem.covariates
    ]
    if taken := [name for name in shown if name.upper() in _ITEMS or name.lower() in _LABELS]:
        raise InputError(f"The control {listed(taken)} has the name of one of the data set's own columns. Rename it.")
    groups = [pd.DataFrame(_records(part, shown), columns=[*_ITEMS, *shown, *_LABELS], dtype=object) for part in parts]
    subjects = [records for records, part in zip(groups, parts, strict=True) for _ in range(part.repeats)]
    check_limit("The data set", "rows", sum(map(len, subjects)))
    table = pd.concat(subjects).assign(ID=np.repeat(np.arange(1, len(subjects) + 1), list(map(len, subjects))))
    table = table.drop(columns=[name for name in (*_OPTIONAL, *_LABELS) if table[name].isna().all()])
    write_table(table.map(_cell).reset_index(drop=True), path)
    if any(map(_precedes_steady_state, groups)):
        warnings.warn(
            f"In {path}, a dose or a sample comes before a record with SS. NONMEM knows nothing of the regimen "
            "until then, and drops earlier doses there. For NONMEM, begin the steady regimen before all else.",
            PyOEDWarning,
            stacklevel=2,
        )
    return path


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        return value
    if pd.isna(value):
        return _MISSING
    return int(value) if value % 1 == 0 and abs(value) < 1e15 else float(f"{value:.15g}")


def _precedes_steady_state(records: pd.DataFrame) -> bool:
    first = records["SS"][records["EVID"] != 2].tolist()[:1]
    return bool(records["SS"].notna().any() and first != [1])


def _records(part: Part, shown: list[str]) -> list[Record]:
    """Those of one subject. A change of a control has a record on each side, so that either may be carried over."""
    problem, rules = part.problem, part.problem.control_rules
    controls, readings = problem.control_vector(part.design.controls), list(_observations(part))
    after = np.array([each["TIME"] for rank, each in readings if rank == _READING])
    ranked, changes = [*readings, *_doses(problem, controls, after)], {}
    for name in shown:
        if problem.controls[name].is_ramp:
            raise InputError(f"A data set holds controls that jump, but {name!r} ramps. Use write_protocol.")
        changes[name] = rules.edges_under(name, controls)[1:-1]
    for time in {time for name in shown for time in changes[name][np.diff(controls[rules.slices[name]]) != 0]}:
        ranked += [(rank, {"TIME": time, "EVID": 2, "MDV": 1}) for rank in (_TROUGH, _CHANGE)]
    if not any(each["TIME"] == problem.model.t0 for _, each in ranked):
        ranked.append((_CHANGE, {"TIME": problem.model.t0, "EVID": 2, "MDV": 1}))
    for rank, record in ranked:
        record["TIME"], record["experiment"] = float(f"{record['TIME']:.15g}"), part.name or None
        for name in (name for name in shown if not isinstance(problem.controls[name], Covariate)):
            is_then = same_time(record["TIME"], changes[name], problem.setting)
            passed = np.where(is_then, rank > _TROUGH, changes[name] < record["TIME"]).sum()
            record[name] = controls[rules.slices[name]][passed]
    return [record for _, record in sorted(ranked, key=lambda pair: (pair[1]["TIME"], pair[0]))]


def _observations(part: Part) -> Iterator[tuple[int, Record]]:
    channels = part.whole.first.channels
    for time, name in whole_readings(part.design):
        if np.isinf(time):
            raise InputError("A data set has no time for a steady state. Read at a late time, or use write_protocol.")
        sensor = part.problem.sensors[name]
        for label in sensor.labels(name):
            record = {"TIME": time, "EVID": 0, "MDV": 0, "DVID": channels.index(label) + 1, "sensor": label}
            yield _TROUGH if sensor.before_dose else _READING, record


def _doses(problem: Problem, controls: Array, after: Array) -> Iterator[tuple[int, Record]]:
    """NONMEM gives an additional dose after all records of its time, so one that a reading must see is spelt out."""
    model, equations, regimens = problem.model, problem.equations, 0
    times, amounts, rates = _nominal(problem, controls)
    uses: Any = equations.dose_dependence("u").any(axis=0)
    is_stepped = uses[:, [problem.controls[name].intervals > 1 for name in model.controls]].any(axis=1)
    for index, dose in enumerate(model.doses):
        state, every = list(model.states).index(dose.state) + 1, _interval(problem, controls, index)
        for first in np.flatnonzero(equations.dose_index == index)[:: dose.count].tolist():
            rows = np.arange(first, first + dose.count)
            is_seen = same_time(after[:, None], times[rows], problem.setting).any(axis=0)
            starts = rows[is_seen | is_stepped[rows] | (rows == first)]
            for row, additional in zip(starts, np.diff(starts, append=rows[-1] + 1) - 1, strict=True):
                record = {
                    "TIME": times[row],
                    "EVID": 1,
                    "AMT": amounts[row],
                    "CMT": state,
                    "RATE": rates[row],
                    "MDV": 1,
                }
                record |= {"II": every, "ADDL": additional} if additional else {}
                if is_steady := dose.steady and row == first:
                    regimens += 1
                    record |= {"II": every, "SS": min(regimens, 2)}
                yield _STEADY if is_steady else _DOSE, record


def _interval(problem: Problem, controls: Array, index: int) -> float:
    """`every` of the model's dose of that index, or zero."""
    equations, dose = problem.equations, problem.model.doses[index]
    if dose.every is None:
        return 0.0
    if equations.dependence(equations.intervals, "p")[index].any():
        raise InputError(f"The interval of the dose into {dose.state!r} is uncertain, which a data set cannot hold.")
    first = [problem.control_rules.slices[name].start for name in problem.model.controls]
    return float(equations.intervals(0, 0, controls[first], problem.reference_point)[index])


def _nominal(problem: Problem, controls: Array) -> tuple[Array, Array, Array]:
    """The TIME, AMT and RATE of each single dose, less the terms and factors that hold parameters.

    Where one control sizes a dose and does nothing else, AMT is its value, and all other factors are bioavailability.
    AMT is NaN where it depends on a covariate, and so is the RATE of a bolus.
    """
    import casadi as ca

    from pyoed.tracing.columns import constant_factors, constant_terms  # CasADi loads with the first problem

    model, equations, rules = problem.model, problem.equations, problem.control_rules
    if not len(equations.dose_index):
        return np.empty(0), np.empty(0), np.empty(0)
    p, first = (
        ca.SX.sym("p", len(model.parameters)),
        np.array([rules.slices[name].start for name in model.controls], int),
    )
    times = constant_terms(ca.vertsplit(equations.doses(0, 0, controls[first], p)[:, 0]))[0]
    entries = first + np.array([rules.interval(name, times) for name in model.controls], int).reshape(-1, len(times)).T
    inputs, amounts, rates = controls[entries], np.empty(len(times)), np.full(len(times), np.nan)
    sizing = equations.dose_dependence("u")[1]
    acting = np.vstack([equations.dependence(each, "u") for each in (equations.rate, equations.output)]).any(axis=0)
    is_sized = (sizing.sum(axis=1) == 1) & ~sizing[:, acting].any(axis=1)
    for each in np.unique(inputs, axis=0) if model.controls else inputs[:1]:
        rows = np.flatnonzero((inputs == each).all(axis=1))
        given = equations.doses(0, 0, each, p)[rows, :]
        amounts[rows] = np.where(is_sized[rows], sizing[rows] @ each, constant_factors(ca.vertsplit(given[:, 1]))[0])
        for row, length in zip(rows, ca.vertsplit(given[:, 2]), strict=True):
            if not length.is_zero():
                rates[row] = amounts[row] / float(length) if length.is_constant() else _MODELLED
    varying = [isinstance(problem.controls[name], Covariate) for name in model.controls]
    moved, scaled, stretched = equations.dose_dependence("u")[:, :, varying].any(axis=2)
    if moved.any():
        raise InputError("The time of a dose depends on a covariate, so the records have no order. Fix it by group.")
    is_open = (scaled | stretched) & ~np.isnan(rates)
    return times, np.where(scaled, np.nan, amounts), np.where(is_open, _MODELLED, rates)
