"""`read_measurements`: measured values from a table, checked against a problem."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyoed.arrays import Indices
from pyoed.errors import InputError
from pyoed.formats.readings import checked_problem, output_sensors, placed
from pyoed.problem.problem import Problem
from pyoed.tables.columns.replicates import REPLICATE, in_turn
from pyoed.tables.columns.subjects import SubjectRecords
from pyoed.tables.options import Options
from pyoed.tables.readers.measurements import find_measurements
from pyoed.tables.sources.loading import Source
from pyoed.tables.table import Table


def read_measurements(
    source: Source,
    problem: Problem,
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    columns: Mapping[str, str | None] | None = None,
    select: Mapping[str, Any] | None = None,
    sensors: Mapping[Any, str | None] | None = None,
    missing: Sequence[Any] | None = None,
    time_unit: str | None = None,
    start: Any = None,
    dayfirst: bool | None = None,
    experiments: Mapping[Any, str | None] | str | None = None,
) -> pd.DataFrame:
    """Measurements as a DataFrame of `time`, `sensor` (one of `problem.channels`) and `value`, in the source's order.

    Missing readings are left out, with a warning that names their rows. If the problem has several experiments, the
    first column is `experiment`. If a sensor has a detection limit, the last is `below`: True, with the limit as the
    value, for a reading such as `<LOQ`. A column `replicate` pairs correlated outputs where their order does not.

    Args:
        source: a DataFrame, or a CSV, TSV or xlsx file. It is long (`time`, `sensor`, `value`), wide (`time` and
            a column for each sensor), a filled-in protocol, a NONMEM or Monolix data set, or holds mean, SD and N.
        sheet: the name of a workbook's sheet, or its position from 0.
        encoding: that of a text file, such as "cp1251".
        delimiter: the character between a text file's cells.
        decimal: the decimal mark, "." or ",". The other one then separates thousands.
        columns: new names for headings, as in `{"Zeit": "time"}`. None as the name skips a column.
        select: the rows to read, by their label in a column, as in `{"ID": 3}`. A list of labels pools them.
        sensors: the sensor that each label in the sensor column stands for, as in `{2: "plasma"}`. None skips it.
        missing: further marks for a missing reading, such as `[-99]`.
        time_unit: the model's unit of time, such as "h". Clock times, dates, and times whose heading states
            another unit are converted to it.
        start: the date and time, or the time of day, of t = 0.
        dayfirst: whether 01/02/2024 is in February.
        experiments: the experiment of all rows, or the one that each label in a column such as `ID` stands for, as
            in `{1: "low", 2: "low", 3: "high"}`. None skips a label.
    """
    options = Options(
        sheet, encoding, delimiter, decimal, columns, select, sensors, missing, time_unit, start, dayfirst, experiments
    )
    frame, table = checked_measurements(source, checked_problem(problem), options)
    table.warn()
    return frame.reset_index(drop=True)


def checked_measurements(
    source: Source, problem: Problem, options: Options, subjects: SubjectRecords | None = None
) -> tuple[pd.DataFrame, Table]:
    """The measurements by the position of their row, and the table. With `subjects`, the caller checks the times."""
    outputs = output_sensors(problem)
    limits = {key: float(sensor.limits[place]) for key, (sensor, place) in outputs.items()}
    limits = {key: limit for key, limit in limits.items() if limit > -np.inf}
    paired = any(sensor.covariance is not None and sensor.is_vector for sensor, _ in outputs.values())
    binary = {label for (_, label), (sensor, _) in outputs.items() if sensor.family.binary}
    known = problem.channels, problem.repeats, limits
    frame, table, time = find_measurements(source, options, *known, paired, binary, subjects)
    if subjects is None:
        frame = placed(frame, table, time, problem)
    elif frame["summarised"].any():
        raise InputError(
            f"{table.origin} holds means, but a population is fitted to each subject's readings. Give those."
        )
    for row, label in frame["sensor"][frame.pop("summarised").to_numpy()].items():
        sensor, _ = outputs[key := (table.experiments[row], label)]
        if not sensor.family.gaussian or sensor.is_logarithmic or sensor.covariance is not None or key in limits:
            raise InputError(
                f"{table.origin}, {table.row_list([row])}: a mean, SD and N stand for the readings only under "
                f"independent Gaussian noise with no detection limit, which {label!r} does not have. Give the single "
                "readings."
            )
    samples = frame.pop("sample").to_numpy()
    frame = frame.drop(columns=[] if limits else "below")
    runs = {} if subjects is None else {"experiment": table.series()[frame.index]}
    if paired and (numbers := _replicates(frame.assign(**runs).reset_index(drop=True), samples, problem)) is not None:
        frame.insert(frame.columns.get_loc("value"), REPLICATE, numbers.to_numpy())
    return frame, table


def _replicates(frame: pd.DataFrame, samples: Indices, problem: Problem) -> pd.Series | None:
    """Each value's replicate number, or None if the order of the rows pairs correlated outputs rightly without it."""
    owners = {
        label: name
        for name, sensor in problem.columns
        for label in sensor.labels(name)
        if sensor.covariance is not None
    }
    keys = frame.filter(["experiment", "time"]).assign(owner=frame["sensor"].map(owners))
    rows = keys.assign(sample=samples, turn=in_turn(frame)).dropna(subset="owner")
    pairs = [len(rows.drop_duplicates([*keys, *further])) for further in (["sample"], ["turn"], ["sample", "turn"])]
    if len(set(pairs)) == 1:
        return None
    numbers = rows.groupby(list(keys))["sample"].rank(method="dense")
    return numbers.reindex(frame.index).fillna(in_turn(frame)).astype(int)
