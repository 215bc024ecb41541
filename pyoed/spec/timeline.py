"""The times at which an integration must stop: readings, changes of the controls, doses and switches in time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from enum import IntEnum
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pyoed.arrays import Array, Indices, Mask
from pyoed.problem.control import Course
from pyoed.problem.dose import is_periodic
from pyoed.problem.rules.controls import ControlRules
from pyoed.problem.setting import Setting
from pyoed.problem.time_points import by_experiment, times_of
from pyoed.problem.time_tolerance import is_distinct, time_tolerance

if TYPE_CHECKING:
    from pyoed.spec.clock import Clock

_OPENING = 1e-5
_PAST = -1e300  # the branch time while a periodic steady state is sought
_LEAD = 1e-11  # of the span, by which a trough precedes its reading, beside the tolerance of the time


class Phase(IntEnum):
    """Why a system's jump is called."""

    NONE = 0
    START = 1  # the initial values
    BEGIN = 2  # the clock starts at t0
    TIMED = 3  # at a grid point itself: its doses are given
    SETTLE = 4  # just after one, where `t > c` has turned true
    ROOT = 5  # a mode has turned false
    KNOT = 6  # at a knot of a continuous table, or before a trough: nothing jumps, so the steps need not start short


@dataclass(frozen=True, eq=False)
class Timeline:
    """At each point, in this order: the controls change, the state jumps, readings are taken, time runs to `ends`.

    Several points may share a time. Where `ends` is inf, time runs until the state is steady.
    """

    grid: Array  # [points]
    ends: Array  # [points]
    branches: Array  # [points]: the time at which switches in time alone are evaluated
    phases: Indices  # [points]
    control_index: Indices  # [points, inputs]: the entries of the flat controls in force from each point
    restarts: Mask  # [points]: where the rate or the state may be discontinuous, the first point included
    readings: Indices  # [times], never decreasing: the point of each reading
    span: float  # the length of the experiment, which is the scale of time
    opening: float  # the longest step after a jump


class Held(NamedTuple):
    """An input that takes a control's value at each of `times`, and holds it until the next."""

    control: int
    times: Array

    def taken_at(self, grid: Array) -> Array:
        return self.times[np.maximum(np.searchsorted(self.times, grid, "right") - 1, 0)]


@dataclass(frozen=True, eq=False)
class Calendar:
    """What happens in a setting at times that are known in advance."""

    setting: Setting
    clock: "Clock"
    courses: Mapping[str, Course]  # whose inputs follow the controls
    held: tuple[Held, ...]  # the inputs after those
    has_modes: bool
    may_pulse: bool  # whether a pulse may start from zero at a jump, as `s * exp(-s / width)` does
    has_troughs: bool = False

    @cached_property
    def _landmarks(self) -> dict[bool, tuple[Array, Array, Array, Array]]:
        return {}

    def _fixed_times(self, endless: bool) -> tuple[Array, Array, Array, Array]:
        """Whatever the readings: the doses and breaks; those with the controls' switches; the knots; and with turns."""
        if endless in self._landmarks:
            return self._landmarks[endless]
        setting, rules, start = self.setting, self.setting.control_rules, self.setting.model.t0
        breaks, knots, turns = self.clock.times(setting.horizon, endless)
        doses = setting.equations.fixed_dose_times  # these stay exact: the jump compares the time with them
        events = known = _merged(np.union1d([start], doses), breaks, start)
        for name, control in rules.controls.items():
            switches = rules.edges[name][1 : 1 if control.movable else -1]
            events = _merged(events, np.append(switches, [setting.horizon] * control.is_ramp), start)
        return self._landmarks.setdefault(endless, (known, events, knots, np.union1d(knots, turns)))

    def timeline(self, times: Array) -> Timeline:
        """The timeline of readings at `times`, which never decrease."""
        setting, start, finite = self.setting, self.setting.model.t0, times[np.isfinite(times)]
        known, events, knots, stops = self._fixed_times(endless := len(finite) < len(times))
        grid = _merged(_merged(events, finite, start), stops, start)
        grid = np.append(_merged(grid, np.array([setting.horizon]), start), np.inf) if endless else grid
        readings = np.append(_nearest(grid, finite), np.full(len(times) - len(finite), len(grid) - 1))
        grid = grid[: readings.max(initial=0) + 1]
        ends = np.append(grid[1:], grid[-1])
        last = grid[np.isfinite(grid)].max()
        branches = np.where(np.isinf(ends), last + max(setting.span, last - start), (grid + ends) / 2)
        restarts = np.isin(grid, events)
        phases = np.where(restarts & (self.has_modes | np.isin(grid, known)), Phase.TIMED, Phase.NONE)
        if self.has_modes:
            bends = _nearest(grid, knots[knots < grid[-1]])
            phases[bends[~restarts[bends]]] = Phase.KNOT

        # Each restart gets a point of no length before it, at which switches in time have their exact outcome.
        copies = 1 + (restarts & self.has_modes & self.clock.has_switches)
        readings = (np.cumsum(copies) - copies)[readings]
        index = np.repeat(np.arange(len(grid)), copies)
        exact, second = np.append(index[:-1] == index[1:], False), np.append(False, index[:-1] == index[1:])
        grid = grid[index]
        ends, branches = np.where(exact, grid, ends[index]), np.where(exact, grid, branches[index])
        phases = np.where(second, Phase.SETTLE, phases[index])

        waits = [-np.inf] * (setting.model.equilibrate is not None) + [_PAST] * is_periodic(setting.model.doses)
        opening = [(np.inf, branch, Phase.SETTLE if k else Phase.START) for k, branch in enumerate(waits)]
        opening = opening or [(start, -np.inf, Phase.START)]
        opening += [(start, start, Phase.BEGIN)] * self.has_modes
        first_ends, first_branches, first_phases = zip(*opening, strict=True)
        grid = np.append([start] * len(opening), grid)
        line = Timeline(
            grid,
            np.append(first_ends, ends),
            np.append(first_branches, branches),
            np.append(first_phases, phases).astype(np.int64),
            self._control_index(grid),
            np.append([True] * len(opening), restarts[index]),
            (readings + len(opening)).astype(np.int64),
            setting.span,
            _OPENING * setting.span if self.may_pulse else np.inf,
        )
        return _with_troughs(line, start) if self.has_troughs else line

    def _control_index(self, grid: Array) -> Indices:
        rules, names = self.setting.control_rules, self.setting.model.controls
        inputs = [(name, grid) for name in names] + [(names[each.control], each.taken_at(grid)) for each in self.held]
        columns = [rules.slices[name].start + rules.interval(name, times) for name, times in inputs]
        further = (_course_entries(course, rules, name, grid).T for name, course in self.courses.items())
        columns[len(names) : len(names)] = [each for table in further for each in table]
        return np.array(columns, dtype=np.int64).reshape(len(columns), len(grid)).T.copy()


@dataclass(frozen=True, eq=False)
class Calendars:
    """Experiments as one timeline, on which each starts afresh when the one before has been read."""

    calendars: Sequence[Calendar]
    offsets: Sequence[int]  # of each experiment's values among the flat controls

    def timeline(self, time_points: Array) -> Timeline:
        if len(self.calendars) == 1:
            return self.calendars[0].timeline(times_of(time_points))
        lines, points = [], 0
        for number, rows in by_experiment(time_points) if len(time_points) else [(0, slice(0))]:
            line = self.calendars[number].timeline(time_points[rows, 1])
            index = line.control_index + self.offsets[number]
            lines.append(replace(line, control_index=index, readings=line.readings + points))
            points += len(line.grid)
        arrays = (np.concatenate([getattr(line, field.name) for line in lines]) for field in fields(Timeline)[:-2])
        span = max(calendar.setting.span for calendar in self.calendars)
        return Timeline(*arrays, span, min(line.opening for line in lines))  # type: ignore[call-arg, arg-type]


def _with_troughs(line: Timeline, start: float) -> Timeline:
    """The timeline with a point in the phase KNOT before each reading, and before all that happens at its instant."""
    phases, read = line.phases.copy(), np.unique(line.readings)
    phases[read[phases[read] == Phase.KNOT]] = Phase.SETTLE
    phases[np.isinf(line.grid)] = Phase.KNOT
    times = np.unique(line.grid[read[np.isfinite(line.grid[read])]])
    places = np.maximum(np.searchsorted(line.grid, times), (line.branches < start).sum())
    lead = np.minimum(8 * time_tolerance(times, start) + _LEAD * line.span, (times - line.grid[places - 1]) / 2)
    ends = line.ends.copy()
    ends[places[lead > 0] - 1] = (times - lead)[lead > 0]
    return replace(
        line,
        grid=np.insert(line.grid, places, times - lead),
        ends=np.insert(ends, places, times),
        branches=np.insert(line.branches, places, line.branches[places - 1]),
        phases=np.insert(phases, places, Phase.KNOT),
        control_index=np.insert(line.control_index, places, line.control_index[places - 1], axis=0),
        restarts=np.insert(line.restarts, places, False),
        readings=line.readings + np.searchsorted(places, line.readings, side="right"),
    )


def _course_entries(course: Course, rules: ControlRules, name: str, grid: Array) -> Indices:
    """[points, inputs]: the entries of the flat controls behind a control's further inputs, from each point on.

    An experiment that needs fewer pieces than the `course` has repeats its last value. So does a ramp past the horizon.
    """
    control, values, pieces = rules.controls[name], rules.slices[name], np.arange(course.pieces + 1)
    first = np.zeros((len(grid), 1), dtype=int) if control.movable else rules.interval(name, grid)[:, None]
    count = control.intervals if control.movable else 1
    edges = first + np.minimum(pieces, count)
    starts, ends = (first + np.minimum(pieces[:-1] + k, count - 1 + control.is_ramp) for k in (0, control.is_ramp))
    if control.is_ramp:
        start, horizon = rules.edges[name][[0, -1]]
        is_over = grid + time_tolerance(grid, start) >= horizon
        starts[is_over] = ends[is_over] = control.size - 1
    # Where all pieces have one value, any number serves as their edges.
    edges = rules.timing[name].start + edges if control.is_timed else np.broadcast_to(values.start + first, edges.shape)
    starts, ends = values.start + starts, values.start + ends
    return np.hstack([edges, starts, ends] if course.is_linear else [edges[:, 1:-1], starts])


def _nearest(grid: Array, times: Array) -> Indices:
    return np.searchsorted((grid[:-1] + grid[1:]) / 2, times).astype(np.int64)


def _merged(grid: Array, times: Array, start: float) -> Array:
    """`grid` with those of `times` that it does not hold already, up to rounding."""
    if not len(times):
        return grid
    times = np.sort(times[np.abs(grid[_nearest(grid, times)] - times) > time_tolerance(times, start)])
    return np.sort(np.concatenate([grid, times[is_distinct(times, start)]]))
