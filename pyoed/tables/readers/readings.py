"""The steps that measurements and schedules share: finding the header, choosing rows, and taking time and sensor."""

import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from pyoed.errors import InputError
from pyoed.messages import listed
from pyoed.tables.cells.dates import SECONDS
from pyoed.tables.cells.names import Names, fold, without_unit, words
from pyoed.tables.cells.values import interpretations, is_blank, is_missing, is_numeric, shown
from pyoed.tables.columns.exclusions import drop_flagged, drop_summary_rows
from pyoed.tables.columns.experiments import take_experiments, take_repeats
from pyoed.tables.columns.groups import as_label, labels, refuse_named, select
from pyoed.tables.columns.nonmem import DATES, OUTPUT, as_code, drop_comments, is_records, keep_observations
from pyoed.tables.columns.subjects import SubjectRecords
from pyoed.tables.columns.troughs import Records
from pyoed.tables.opening import check_limit
from pyoed.tables.options import Options
from pyoed.tables.sources.blocks import BLOCK, repeated_header
from pyoed.tables.sources.grid import Rows, filled
from pyoed.tables.sources.loading import Expectation, read_table
from pyoed.tables.table import WEIGHT, Column, Table, row_list

TIME = ("time", "t", "times", "time point", "timepoint")
TICKS = {**dict.fromkeys(("x", "yes", "true", "✓", "✔"), 1.0), **dict.fromkeys(("no", "false"), 0.0)}
SENSOR = ("sensor", "sensors", "channel")
VALUE = ("value", "values", "dv", "reading", "measurement", "observation", "y", "concentration", "conc")
PROTOCOL = ("time", "action", "item", "setting", "sensor", "value")
PLANNED, WINDOW = "planned for", ("earliest", "latest")  # a step's clock time and its window, which are never read
OPTIONAL = ("experiment", "repeat", PLANNED, *WINDOW, "duration", "unit", "details")  # only where a row needs them
INSTRUCTIONS = ("enrol", "record", "equilibrate", "event", "set", "ramp", "dose")

_UNITS = "|".join(SECONDS)
_DEGREES = re.compile(r"([°o]|deg\.?|degrees?)? ?(c|f|k|celsius|kelvin|fahrenheit)")
_OTHER_TIMES = [  # further headings of times, in order of preference, for a table that has none of `TIME`
    re.compile(rf"(elapsed time|time elapsed|elapsed|time|t)( in)?( ({_UNITS}))?"),
    re.compile("seconds|minutes|hours?|days?|weeks?"),
    re.compile("time ?stamp|date ?time"),
    re.compile("date|years?"),
]


def open_readings(
    source: Any, options: Options, known: Names, repeats: Mapping[str, int], subjects: SubjectRecords | None = None
) -> tuple[Table, Column, Column | None]:
    """The table with only its rows of readings, its time column and, in the long layout, its sensor column.

    `known` are the sensors' names. `repeats` has the number of runs of each experiment, and is empty where there is
    only one experiment. `subjects` takes a population's labels, covariates and doses.
    """
    names, is_time = [*known.names, *repeats], partial(_is_time, known)
    expected = Expectation(partial(_find_header, known), "a column 'time'", names, False, is_time, known.names)
    table = read_table(source, options, expected)
    for number in table.repeated_headers[:1]:
        raise repeated_header(table.origin, number)
    if hidden := [
        row for row, text in table.comments.items() if row > (table.header_row or 0) and re.search(r"\d", text)
    ]:
        table.remarks.append(f"Left out {row_list(hidden)}, marked as a comment.")
    drop_comments(table, known)
    records = Records(table, known, options) if is_records(table, known) else None
    select(
        table, {key: own for key, own in (options.select or {}).items() if key != BLOCK or not table.is_chosen_block}
    )
    selected = records.places.cells if records else np.arange(0)
    drop_flagged(table, known)
    drop_summary_rows(table)
    check_limit(table.origin, "readings", len(table.rows))
    headings = [column.heading for column in table.columns]
    sensor = table.take(SENSOR, known.names)
    time = _take_time(table, known if sensor is None else Names())
    if time is None:
        raise InputError(
            f"{table.origin} has no column 'time'. It has: {listed(headings)}. Rename one, as in "
            "columns={'Zeit': 'time'}."
        )
    others = [column for column in table.columns if sensor or not known.heading_matches(column.heading)]
    others = [column for column in others if known.names or sensor or not _may_be_ticks(column)]
    table.columns += [time, sensor] if sensor else [time]  # put back, so that `table.keep` filters them too
    take_experiments(table, others, repeats, options.experiments)
    if not subjects:
        take_repeats(table, others, repeats)
        refuse_named(table, (each for each in others if each in table.columns and not (records and each.key == "dose")))
    others += subjects.recorded_columns(table) if subjects else []
    _drop_instructions(table)
    if subjects:
        subjects.take(table, time, others)
    elif records:
        table.troughs = Column("", 0, records.troughs(table, time, selected))
    if (doses_read := subjects is not None and subjects.doses is not None) or records:
        keep_observations(table, known, doses_read)
        _remark_on_dates(table, time)
        refuse_named(table, (column for column in others if column in table.columns and not subjects))
        if sensor:
            _drop_output_numbers(table, sensor)
        sensor = sensor or _output_column(table, known, options)
    if options.sensors:
        _rename_sensors(table, sensor, options.sensors)
    table.columns = [column for column in table.columns if column not in (time, sensor)]
    return table, time, sensor


def _remark_on_dates(table: Table, time: Column) -> None:
    """Beside a column DATE, NONMEM takes a plain number for the hour of that day. Others mean the time elapsed."""
    if all(is_numeric(cell) and as_code(cell) <= 24 for cell in time.cells):
        for date in (each for each in table.columns if each.key in DATES[:4] and each is not time):
            if len(set(labels(date))) > 1:
                table.remarks.append(
                    f"Read column {time} as the time since the start, whatever the day in column {date}. If it is the "
                    "hour of that day, as NONMEM takes it, write dates and times such as 04:00, and pass start=."
                )


def _find_header(known: Names, rows: Rows, heading: Callable[[Any], str]) -> int | None:
    """The position of the row that has a heading of times and the most other headings that mean something."""

    def merit(position: int) -> tuple[int, int, int]:
        titles = [heading(cell) for cell in filled(rows[position][1])]
        keys = [fold(without_unit(title)) for title in titles]
        roles = len({key for key in keys if key in (*SENSOR, *VALUE, *WEIGHT, "mean")})
        roles += sum(bool(known.heading_matches(title)) for title in titles)
        if not set(keys) & set(TIME) and not (roles and any(_rank(title) < len(_OTHER_TIMES) for title in titles)):
            return 0, 0, 0
        # A line of export details such as "Time, 14:05" must lose to the header.
        return 1 + roles, sum(not title.strip()[:1].isdigit() for title in titles), len(titles)

    best = max(range(len(rows)), key=merit, default=None)
    return best if best is not None and merit(best)[0] else None


def _is_time(known: Names, heading: str) -> bool:
    """Whether a heading may be that of the times. `T` and `Date` often stand beside them."""
    key = fold(without_unit(heading))
    is_doubtful = without_unit(heading) == "T" or key == "date" or known.heading_matches(heading)
    return not is_doubtful and (key in TIME or _rank(heading) < len(_OTHER_TIMES))


def _rank(heading: str) -> int:
    """The position of the first of `_OTHER_TIMES` that a heading matches, or their number if it matches none."""
    text = " ".join(words(without_unit(heading)))
    return next((rank for rank, form in enumerate(_OTHER_TIMES) if form.fullmatch(text)), len(_OTHER_TIMES))


def _take_time(table: Table, known: Names) -> Column | None:
    """Remove and return the column of times: that with the first heading in `TIME`, or else in `_OTHER_TIMES`."""
    free = [each for each in table.columns if not known.heading_matches(each.heading) and not each.selected]
    temperatures = [column for column in free if column.key == "t" and _is_temperature(table, column, free)]
    if time := table.take(TIME, [*known.names, *(column.bare for column in temperatures)]):
        return time
    free = [column for column in free if column not in temperatures]
    found = sorted(
        (each for each in free if _rank(each.heading) < len(_OTHER_TIMES)), key=lambda each: _rank(each.heading)
    )
    if len(found) > 1 and _rank(found[0].heading) == _rank(found[1].heading):
        text = f"this or column {found[1]} may hold the times. Choose, as in columns={{{found[0]}: 'time'}}."
        raise table.error(None, found[0], text)
    return table.take([found[0].key]) if found else None


def _is_temperature(table: Table, column: Column, free: list[Column]) -> bool:
    """Whether a column `T` or `t` is shown to be no time, by its unit, by a `t` beside it, or by being constant
    beside a column of times.

    A capital `T` that varies beside such a column, and has no unit, is refused as ambiguous.
    """
    if column.unit:
        return bool(_DEGREES.fullmatch(fold(column.unit).strip("()[]")))
    if column.bare == "T" and any(each.bare == "t" for each in free):
        return True
    others = [each for each in free if each.key != "t" and (each.key in TIME or _rank(each.heading) < 3)]
    if not others or any(each.key == "time" for each in others):
        return False
    is_constant, other_is_constant = (len(set(labels(each))) == 1 for each in (column, others[0]))
    if column.bare == "T" and is_constant == other_is_constant:
        text = f"this or column {others[0]} may hold the times. Choose, as in columns={{{others[0]}: 'time'}}."
        raise table.error(None, column, text)
    return is_constant and not other_is_constant


def _may_be_ticks(column: Column) -> bool:
    """Whether a column could be a sensor's, in a wide schedule whose sensors are not known."""
    return all(
        is_missing(cell) or fold(cell) in TICKS or any(0 <= each <= 1 for each in interpretations(cell))
        for cell in column.cells
    )


def _output_column(table: Table, known: Names, options: Options) -> Column | None:
    """The column, such as DVID or CMT, that says which sensor each record is of. None if all are of one."""
    columns = [each for key in OUTPUT for each in table.columns if each.key == key]
    table.columns = [each for each in table.columns if each not in columns[1:] or len(set(labels(each))) > 1]
    for column in columns[:1]:
        found = [label for label in dict.fromkeys(labels(column)) if label is not None]
        if options.sensors or all(known.matches(label) for label in found) and found:
            table.columns = [each for each in table.columns if each not in columns[1:]]
            return column
        is_wide = any(known.heading_matches(each.heading) for each in table.columns)
        if len(found) > 1 or (found and len(known.names) > 1 and not is_wide):
            raise table.error(
                None,
                column,
                f"this column numbers the outputs: {listed(found[:20])}. Say which sensor each is, or None to skip "
                f"it, as in sensors={{{found[0]!r}: {[*known.names, 'plasma'][0]!r}}}.",
            )
        table.columns.remove(column)
    return None


def _drop_output_numbers(table: Table, sensor: Column) -> None:
    """Remove a column DVID that only numbers the names in the column `sensor`."""
    for column in [each for each in table.columns if each.key == OUTPUT[0]]:
        if len(set(zip(labels(column), labels(sensor), strict=True))) == len(set(labels(sensor))):
            table.columns.remove(column)


def _rename_sensors(table: Table, column: Column | None, renamed: Mapping[Any, str | None]) -> None:
    """Apply the option `sensors=`: replace the labels, and drop the rows of those that map to None."""
    if column is None:
        raise InputError(f"{table.origin} has no column 'sensor' for sensors= to rename. For headings, use columns=.")
    new = {as_label(old): name for old, name in renamed.items()}
    old_names = Names(new)
    found = [old_names.matches(as_label(cell)) for cell in column.cells]
    cells = [new[old[0]] if old else cell for old, cell in zip(found, column.cells, strict=True)]
    column.cells = np.array(cells, dtype=object)
    table.keep(np.array([not old or new[old[0]] is not None for old in found], dtype=bool))


def _drop_instructions(table: Table) -> None:
    """Remove a protocol's rows that are no readings, and the columns that only they need."""
    columns = {column.key: column for column in table.columns}
    if not {"action", "sensor"} <= columns.keys():
        return
    pairs = zip(columns["action"].cells, columns["sensor"].cells, strict=True)
    steps = np.array([fold(action) in INSTRUCTIONS and is_blank(sensor) for action, sensor in pairs], dtype=bool)
    for row in np.flatnonzero(steps).tolist() if "value" in columns else ():
        if not is_missing(cell := columns["value"].cells[row]):
            raise table.error(
                row,
                columns["value"],
                f"{shown(cell)} stands in a row that is not a reading. Check that the values have not slipped "
                "by a row, and empty this cell.",
            )
    table.keep(~steps)
    unread = ("action", PLANNED, *WINDOW, "setting", "duration", "details")
    table.columns = [each for each in table.columns if each.key not in unread]
