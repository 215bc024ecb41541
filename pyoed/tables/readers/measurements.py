"""Reading measured values from a table: long, wide, a filled-in protocol, a NONMEM data set, or means with SD and N."""

from collections import Counter
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyoed.arrays import Array, Indices
from pyoed.errors import InputError
from pyoed.messages import listed
from pyoed.tables.cells.names import Names, fold
from pyoed.tables.cells.values import ABSENT
from pyoed.tables.columns.censoring import censored, check_stated, refuse_intervals, take_limit_column, take_marks
from pyoed.tables.columns.groups import refuse_series
from pyoed.tables.columns.nonmem import as_code
from pyoed.tables.columns.numbers import require
from pyoed.tables.columns.replicates import samples_in_rows, take_replicates
from pyoed.tables.columns.subjects import SubjectRecords
from pyoed.tables.columns.summaries import Series, as_readings, find_summaries
from pyoed.tables.columns.times import Times
from pyoed.tables.columns.wide import refuse_misspelt, sensor_columns
from pyoed.tables.opening import check_limit
from pyoed.tables.options import Options
from pyoed.tables.readers.readings import PROTOCOL, VALUE, open_readings
from pyoed.tables.sources.loading import Source
from pyoed.tables.table import NOTES, Column, Table

_CODES = (-99, -999, -9999, -99999)
_OUTCOMES = {"yes": 1.0, "y": 1.0, "true": 1.0, "no": 0.0, "n": 0.0, "false": 0.0}


class Measurements(NamedTuple):
    """The values in a table, and where they stand in it."""

    frame: pd.DataFrame  # `time`, `sensor`, `value`, `below`, `summarised`, `sample`; by the position of the row
    table: Table
    time: Column


def find_measurements(
    source: Source,
    options: Options,
    channels: list[str],
    repeats: Mapping[str, int],
    limits: Mapping[tuple[str, str], float],
    paired: bool,
    binary: Collection[str] = (),
    subjects: SubjectRecords | None = None,
) -> Measurements:
    """The readings in a source, checked against the names of the sensors' outputs, `channels`.

    `limits` are the detection limits, by experiment and output. With `paired`, the outputs of one sample of a vector
    sensor have the same number in the column `sample`. The outputs in `binary` may be written as yes or no.
    """
    known = Names(channels)
    table, time, sensor = open_readings(source, options, known, repeats, subjects)
    found = _find_series(table, known, sensor)
    names = None if sensor is None else table.names(sensor, "sensor", known)
    if names is None and len(channels) > 1 and any(series.sensor is None for series in found):
        raise InputError(f"{table.origin} has no column 'sensor'. Add one that holds {listed(channels)}.")
    for series in found if binary else ():
        _spell_outcomes(series.values, names or [series.sensor or channels[0]] * len(table.rows), binary)
    marks = take_marks(table, known, [series[:2] for series in found], {label for _, label in limits})
    stated = take_limit_column(table) if len(found) == 1 and (limits or marks[0].below.any()) else None
    interval_end = table.take(("limit",))
    columns = list(dict.fromkeys(column for series in found for column in series[1:4] if isinstance(column, Column)))
    clock = Times(table, time, options)
    times, *parts = clock.read(columns)
    numbers: dict[Column | None, Array] = dict(zip(columns, parts, strict=True))
    taken = np.any(
        [~np.isnan(numbers[each.values]) | own.below for each, own in zip(found, marks, strict=True)], axis=0
    )
    replicates = take_replicates(table) if paired else []
    samples = samples_in_rows(table, replicates, times, names) if paired and names else np.arange(len(times))
    times = np.where(taken, times, np.nan)
    if (weight := table.take(("weight",))) and any(as_code(cell) != 1 for cell in weight.cells[taken]):
        table.remarks.append(f"Left out the column {weight}: every reading counts in full.")
    table.columns = [each for each in table.columns if each.key not in PROTOCOL[1:4]]
    refuse_series(table, times, names)
    if found[0].sensor is not None:
        refuse_misspelt(table, known, [str(series.sensor) for series in found])
    table.leave_out(table.columns, ("unit",))
    if not taken.any():
        raise InputError(f"{table.origin} holds no readings. Fill in the values, and save the file.")
    require(table, time, np.where(taken, times, 0.0), "time")
    clock.check_midnight(times, names)
    frames, count, turns = [], 0, Counter[str | None]()
    for series, own in zip(found, marks, strict=True):
        values, labels = numbers[series.values], names or [series.sensor or channels[0]] * len(table.rows)
        _check_missing(table, series.values, np.where(own.below, 0, values), options)
        bounds = np.array([limits.get(key, np.nan) for key in zip(table.experiments, labels, strict=True)])
        values, below = censored(table, series.values, values, own, bounds, labels)
        if stated is not None:
            check_stated(table, stated, below, bounds, labels)
        if interval_end is not None:
            refuse_intervals(table, interval_end, below, bounds)
        rows: Indices = np.flatnonzero(~np.isnan(values))
        if summarised := series.size is not None:
            rows, values = as_readings(table, series, values, numbers[series.spread], numbers[series.size])
            table.remarks.append(f"Read each mean in column {series.values} as N readings with that mean and SD.")
        else:
            values = values[rows]
        check_limit(table.origin, "readings", count := count + len(rows))
        cells = {"time": times[rows], "sensor": np.array(labels, dtype=object)[rows], "value": values}
        cells |= {"below": below[rows], "sample": samples[rows] + len(samples) * turns[series.sensor]}
        frames.append(pd.DataFrame({**cells, "summarised": summarised}, index=rows))
        turns[series.sensor] += 1
    return Measurements(pd.concat(frames).sort_index(kind="stable").astype({"sensor": str}), table, time)


def _spell_outcomes(column: Column, labels: list[str], binary: Collection[str]) -> None:
    """Turn yes, no, true and false into 1 and 0, in the rows whose `labels` are those of `binary` outputs."""
    if column.cells.dtype != float:
        pairs = zip(column.cells, labels, strict=True)
        column.cells = np.array(
            [_OUTCOMES.get(fold(cell), cell) if own in binary else cell for cell, own in pairs], "O"
        )


def _find_series(table: Table, known: Names, sensor: Column | None) -> list[Series]:
    """The columns of values: summaries, the one column of a long table, or a column for each sensor."""
    headings = [column.heading for column in table.columns]
    if summaries := find_summaries(table, known if sensor is None else Names(), VALUE):
        return summaries
    is_wide = sensor is None and any(known.heading_matches(heading) for heading in headings)
    if not is_wide and (value := _take_value(table)):
        if sensor is None and value.key in VALUE[-3:] and not value.key.startswith(fold(known.names[0])):
            table.remarks.append(f"Read column {value} as the sensor {known.names[0]!r}.")
        return [Series(None, value)]
    if sensor is not None:
        raise InputError(
            f"{table.origin} has no column 'value'. Besides time and sensor it has: {listed(headings)}. "
            "Add it, or rename one, as in columns={'result': 'value'}."
        )
    return [Series(name, column) for name, column in sensor_columns(table, known, replicates=True)]


def _take_value(table: Table) -> Column | None:
    """Remove and return a long table's column of values. A `Reading` that only numbers the rows is not it."""
    if column := table.take(VALUE[:3]):
        return column
    found = [column for column in table.columns if column.key in VALUE]
    rivals = [each for each in table.columns if each.has_numbers and not (each.is_counter or each.key in NOTES)]
    if any(each.key not in (*PROTOCOL, "weight") for each in rivals):
        found = [column for column in found if not column.is_counter]
    if len(found) > 1:
        raise table.error(
            None,
            found[0],
            f"this or column {found[1]} may hold the values. Choose, as in columns={{{found[1]}: 'value'}}.",
        )
    return table.take([found[0].key]) if found else None


def _check_missing(table: Table, column: Column, values: Array, options: Options) -> None:
    """Remark on missing readings, and stop at a number that is likely a code for one."""
    coded = np.isin(values, _CODES)
    if options.missing is None and coded.any() and not (values[~coded] < values[coded].max() / 10).any():
        code = values[row := int(coded.argmax())]
        text = f"{code:g} looks like a code for a missing reading. Pass missing=[{code:g}] if so, and else missing=[]."
        raise table.error(row, column, text)
    if rows := [row for row in np.flatnonzero(np.isnan(values)).tolist() if column.cells[row] is not ABSENT]:
        count = f"{len(rows)} missing reading{'s' * (len(rows) > 1)}"
        table.remarks.append(f"Left out {count} in column {column}: {table.row_list(rows)}.")
