"""From a protocol's rows back to a control that ramps, or whose switches move.

A protocol lists only changes. Where a movable control makes fewer than it may, the spare switches divide its longest
intervals, which leaves its course as it is.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pyoed.arrays import Array
from pyoed.errors import InputError
from pyoed.formats.readings import same_time
from pyoed.problem.setting import Setting


class Change(NamedTuple):
    row: int
    time: float
    value: float
    duration: float  # zero for a `set` row


def timed_control(
    name: str, changes: Sequence[Change], setting: Setting, error: Callable[[int, str], InputError]
) -> tuple[Array, Array]:
    """The values and the edges of a control, from its rows in the order of time, of which the first sets the start."""
    control, edges = setting.controls[name], setting.control_rules.edges[name]
    times, values = [edges[0]], [changes[0].value]
    for row, time, value, duration in changes[1:]:
        if control.is_ramp != (duration > 0):
            way = "Write a `ramp` row, with its duration." if control.is_ramp else "Write a `set` row."
            raise error(row, f"{name!r} {'cannot jump' if control.is_ramp else 'does not ramp'}. {way}")
        for moment, level in [(time, values[-1]), (time + duration, value)] if duration else [(time, value)]:
            nearest = edges[np.abs(edges - moment).argmin()]
            if same_time(moment, nearest, setting) and (not control.movable or nearest in edges[[0, -1]]):
                moment = nearest
            elif not control.movable:
                text = f"{name!r} cannot bend at t = {moment:.15g}, but at {nearest:.15g}."
                raise error(row, f"{text} Give its Control such switches, or movable=True.")
            if same_time(moment, times[-1], setting) and level == values[-1]:
                continue
            if not times[-1] < moment <= edges[-1] or (moment == edges[-1] and not control.is_ramp):
                text = f"a change of {name!r} must lie after the last, at t = {times[-1]:.15g}, and within the horizon"
                raise error(row, f"{text}, {edges[-1]:.15g}. Check its time and duration.")
            times.append(moment)
            values.append(level)
    if control.movable:
        edges = np.union1d(times, edges[-1:])
        if len(edges) > control.intervals + 1:
            text = f"the rows give {name!r} {len(edges) - 1} intervals, but its Control has {control.intervals}."
            raise error(changes[-1].row, f"{text} Give it more.")
        edges = _divided(edges, control.intervals)
    if control.is_ramp:
        return np.interp(edges, times, values), edges
    return np.array(values)[np.searchsorted(times, edges[:-1], side="right") - 1], edges


def _divided(edges: Array, count: int) -> Array:
    """The edges with more between them, for `count` intervals of which the shortest is as long as can be."""
    pieces = np.ones(len(edges) - 1, dtype=int)
    while pieces.sum() < count:
        pieces[(np.diff(edges) / (pieces + 1)).argmax()] += 1
    parts = (np.linspace(edges[k], edges[k + 1], number, endpoint=False) for k, number in enumerate(pieces))
    return np.concatenate([*parts, edges[-1:]])
