"""The dates and times of day at which a protocol's steps fall."""

import datetime as dt
from collections.abc import Iterable
from typing import Any

from pyoed.errors import InputError
from pyoed.tables.cells.dates import DAY, SECONDS, clock_seconds, moments
from pyoed.tables.cells.names import fold

_WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")  # whatever the locale


def clock_times(times: Iterable[float | str], t0: float, unit: str, start: Any) -> list[str]:
    """Each of the model's `times` on the wall clock, which shows `start` at `t0`. A time in words gets none.

    A `start` with a time zone follows daylight saving time. A mere time of day counts the days from 1.
    """
    if fold(unit) not in SECONDS:
        raise InputError(
            f"Clock times need the unit of the model's time, as in units={{'time': 'h'}}; got {unit!r}. "
            "It may be s, min, h, d or wk."
        )
    seconds = [None if isinstance(time, str) else round((time - t0) * SECONDS[fold(unit)]) for time in times]
    first, is_dated = _moment(start)
    pattern = "%H:%M:%S" if first.second or 0 < max(filter(None, seconds), default=0) < 7200 else "%H:%M"

    def shown(elapsed: int) -> str:
        later = dt.timedelta(seconds=elapsed + 30 * (pattern == "%H:%M"))
        moment = (first.astimezone(dt.UTC) + later).astimezone(first.tzinfo) if first.tzinfo else first + later
        day = (
            f"{_WEEKDAYS[moment.weekday()]} {moment.date()}"
            if is_dated
            else f"day {(moment.date() - first.date()).days + 1},"
        )
        return f"{day} {moment:{pattern}}"

    try:
        return ["" if each is None else shown(each) for each in seconds]
    except OverflowError:
        raise InputError(f"In {unit!r}, the protocol would last past the year 9999. Check the unit of time.") from None


def _moment(start: Any) -> tuple[dt.datetime, bool]:
    """The start, and whether it has a date."""
    if isinstance(start, str | dt.time) and (seconds := clock_seconds(start, 3600)) is not None and 0 <= seconds < DAY:
        return dt.datetime(2001, 1, 1) + dt.timedelta(seconds=seconds), False
    found = {each for each in moments(start) if each is not None}
    if len(found) != 1:
        raise InputError(f"start must be one clear moment, such as '2027-03-01 08:00' or '08:00'; got {start!r}.")
    return found.pop(), True
