"""When two times count as one.

A tolerance has two terms: a share of the time that has elapsed since the start, and the rounding error of the clock's
reading itself. Neither depends on the unit of time, and a distant origin, as of a Unix clock, widens only the second.
"""

from typing import Any

import numpy as np

from pyoed.arrays import Array, Mask

COMPUTED = 1e-12
"""The share for times that arithmetic gave. The integrator takes `1.1 + 2.2` and `3.3` for one instant."""
STATED = 1e-9
"""The share for a limit that the user typed, such as the end of a window, and a time that is held against it."""
ROUNDING = 1e-15
"""The relative rounding error of a time: 4.5 to 9 units in its last place."""


def time_tolerance(time: Any, start: float, share: float = COMPUTED) -> Any:
    """How far another time may lie from `time` and count as the same. It is zero for the steady state, `inf`."""
    with np.errstate(invalid="ignore"):
        found = share * np.abs(time - start) + ROUNDING * np.abs(time)
    return np.where(found < np.inf, found, 0.0)[()]


def is_before(times: Any, limit: Any, start: float) -> Any:
    """Whether `times` lie before a stated `limit` by more than the tolerance."""
    return times + time_tolerance(times, start, STATED) < limit


def is_after(times: Any, limit: Any, start: float) -> Any:
    """Whether `times` lie after a stated `limit` by more than the tolerance."""
    return times - time_tolerance(times, start, STATED) > limit


def is_at(times: Any, stated: Any, start: float) -> Any:
    return ~(is_before(times, stated, start) | is_after(times, stated, start))


def is_distinct(times: Array, start: float) -> Mask:
    """For increasing `times`, whether each is another instant than the one before it."""
    return times - time_tolerance(times, start) > np.append(-np.inf, times[:-1])
