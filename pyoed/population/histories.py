"""Subjects who each have doses, covariates and times of their own, on one compiled system."""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np

from pyoed.arrays import Array, Indices
from pyoed.population import dose_slots
from pyoed.population.cohort import ElementaryDesign, Rows
from pyoed.population.dose_slots import AMOUNT, DURATION, ROUTE, TIME, Route, altered
from pyoed.problem.control import Control, Course
from pyoed.problem.problem import Problem
from pyoed.problem.setting import Setting
from pyoed.problem.subjects import subjects_of
from pyoed.problem.time_points import joined_time_points
from pyoed.problem.time_tolerance import time_tolerance
from pyoed.simulation.simulator import Simulator
from pyoed.simulation.systems import TYPICAL, Systems
from pyoed.size_limits import check_size
from pyoed.spec.timeline import Calendar, Calendars

LONGEST_RUN_IN = 1024
_SURVEYED, _SURVEYED_STEPS = 3, 500  # periods from which the integrator takes its scales, and the steps of each


class Period(NamedTuple):
    """A stretch of a subject's history that begins afresh, from the model's initial values."""

    start: float
    edges: Array  # [steps]: from when each row of `controls` holds. The first also holds before.
    controls: Array  # [steps, the model's controls]
    doses: Array  # [doses, 4], as `dose_slots` has them
    every: float  # if positive, the first dose has been given at this interval for ever
    times: Array  # [readings]
    column: Indices  # [readings]
    knots: Array  # [knots, 3]: a control's place, a time among the `edges`, and the value that it ramps through there

    def key(self) -> tuple[bytes, ...]:
        return tuple(np.asarray(part).tobytes() for part in self)

    def after(self, run_in: int) -> "Period":
        """With so many earlier doses in place of the steady state."""
        if not self.every:
            return self
        earlier = np.tile(self.doses[0], (run_in, 1))
        earlier[:, TIME] -= self.every * np.arange(run_in, 0, -1)
        return self._replace(start=earlier[0, TIME], doses=np.vstack([earlier, self.doses]), every=0.0)


class Allowance(NamedTuple):
    """What the histories provide for, which depends on the subjects' parameters."""

    run_in: int = 8  # the doses that stand for a steady state
    reach: float = 0.0  # the longest lag and modelled duration of a dose


class _Steps(NamedTuple):
    """A model's clock from a period's start on, with the period's steps among its breaks."""

    clock: Any
    edges: Array

    @property
    def has_switches(self) -> bool:
        return self.clock.has_switches

    def times(self, horizon: float, endless: bool) -> tuple[Array, ...]:
        breaks, *others = (each[each >= self.edges[0]] for each in self.clock.times(horizon, endless))
        return np.union1d(breaks, self.edges), *others


class _SteppedCalendar(Calendar):
    """Its clock is `_Steps`, and its flat controls are a table [steps, inputs], row by row."""

    clock: Any

    def _control_index(self, grid: Array) -> Indices:
        width = len(self.setting.model.controls) + 4 * len(self.courses)
        inputs = [*range(width), *(each.control for each in self.held)]
        times = np.array([grid] * width + [each.taken_at(grid) for each in self.held]).reshape(-1, len(grid)).T
        steps = np.searchsorted(self.clock.edges, times + time_tolerance(times, grid[0]), "right") - 1
        return np.ascontiguousarray(np.maximum(steps, 0) * width + inputs, dtype=np.int64)


def history_rows(
    problem: Problem,
    engine: str,
    histories: Sequence[Sequence[Period]],
    routes: Mapping[int, Route],
    allowance: Allowance,
) -> Rows:
    """An elementary design for each history. With `routes`, its doses replace those of the model."""
    subjects, periods = subjects_of(problem), [period for history in histories for period in history]
    model, equations, base = subjects.model, subjects.problem.equations, subjects.problem.setting
    earliest = min(model.t0, *(each.after(LONGEST_RUN_IN).start for each in periods))
    horizon = max(base.horizon, *(each.times[np.isfinite(each.times)].max(initial=-np.inf) for each in periods))
    periods = [each.after(allowance.run_in) for each in periods]
    steps = [(each.edges, each.controls) for each in periods]
    if routes:
        counts, steps = _with_doses(periods, list(routes), allowance.reach, 2 * horizon - earliest)
        doses = np.vstack([each.doses for each in periods])
        infused = {
            number
            for number, route in routes.items()
            if np.nan_to_num(doses[doses[:, ROUTE] == number, DURATION], nan=route.lasts).any()
        }
        model, equations = dose_slots.with_slots(model, problem.equations, routes, counts, infused)
    steps = [_since(period.start, *own) for period, own in zip(periods, steps, strict=True)]
    low, high = (bound([bound(table, axis=0) for _, table in steps], axis=0) for bound in (np.min, np.max))
    varies = np.any([np.ptp(table, axis=0) > 0 for _, table in steps], axis=0) & (not routes)
    bounds = list(zip(model.controls, low, high, 1 + varies, strict=True))
    setting = altered(base, model=altered(model, t0=earliest), equations=equations)
    plain = setting.under({name: Control(least, most) for name, least, most, _ in bounds}, horizon)
    setting = setting.under({name: Control(*own) for name, *own in bounds}, horizon)
    setting.check_doses()
    ramped = np.unique(np.vstack([each.knots for each in periods])[:, 0]).astype(int).tolist()
    setting = altered(setting, courses={model.controls[place]: Course(1, True) for place in ramped})
    simulator = Simulator(subjects.problem, engine)
    simulator.systems = _systems(simulator, setting, periods, steps)
    steps = [_with_ramps(period.knots, ramped, *own) for period, own in zip(periods, steps, strict=True)]
    calendar, designs, first = simulator.systems.calendar.calendars[0], [], 0
    shared = {each.name: getattr(calendar, each.name) for each in fields(Calendar)}
    for history in histories:
        own, calendars = range(first, first := first + len(history)), []
        for place in own:
            since, edges = altered(plain, model=altered(model, t0=periods[place].start)), steps[place][0]
            changed: dict[str, Any] = {"setting": since, "clock": _Steps(calendar.clock, edges)}
            calendars.append(_SteppedCalendar(**shared | changed))
        tables = [steps[place][1].ravel() for place in own]
        points = np.vstack([np.column_stack([0 * each.column + k, each.times]) for k, each in enumerate(history)])
        points, time = np.unique(points, axis=0, return_inverse=True)
        timeline = Calendars(calendars, np.cumsum([0, *map(len, tables)]).tolist()).timeline(points)
        columns = np.concatenate([each.column for each in history])
        designs.append(ElementaryDesign(timeline, np.concatenate(tables), time.ravel(), columns))
    return Rows(simulator, designs)


def _with_doses(
    periods: list[Period], routes: list[int], reach: float, never: float
) -> tuple[dict[int, int], list[tuple[Array, Array]]]:
    """The slots of each route, and each period's steps with the controls of those."""
    plans, counts, steps = [], dict.fromkeys(routes, 1), []
    for period in periods:
        doses = period.doses[np.argsort(period.doses[:, TIME], kind="stable")]
        own = {route: doses[doses[:, ROUTE] == route] for route in routes}
        plans.append({route: (each, *dose_slots.allotted(each, reach)) for route, each in own.items()})
        counts = {route: max(counts[route], plans[-1][route][1].max(initial=0) + 1) for route in routes}
    check_size("doses under way at once", sum(counts.values()), "Merge doses that overlap, or shorten the lag.")
    size = sum(len(each.doses) + len(each.edges) for each in periods) * 4 * sum(counts.values())
    check_size("stored readings", size, "Fit fewer subjects, or fewer doses.")
    for period, plan in zip(periods, plans, strict=True):
        edges = np.union1d(np.append(period.edges, period.start), period.doses[:, TIME])
        tables = [dose_slots.loaded(*plan[route], counts[route], edges, never) for route in routes]
        before = np.maximum(np.searchsorted(period.edges, edges, "right") - 1, 0)
        steps.append((edges, np.hstack([period.controls[before], *tables])))
    return counts, steps


def _with_ramps(knots: Array, ramped: list[int], edges: Array, table: Array) -> tuple[Array, Array]:
    """The steps with the inputs of each ramp's course: the two ends of the piece in force, and its values there."""
    tables = [table]
    for place in ramped:
        times, values = knots[knots[:, 0] == place, 1:].T
        inputs = np.outer(table[:, place], [0, 0, 1, 1])
        piece = np.searchsorted(times, edges, "right") - 1
        ends = piece[inside := (piece >= 0) & (piece < len(times) - 1), None] + [0, 1]
        inputs[inside] = np.hstack([times[ends], values[ends]])
        tables.append(inputs)
    return edges, np.hstack(tables)


def _since(start: float, edges: Array, table: Array) -> tuple[Array, Array]:
    """The steps from `start` on, which is then the first edge."""
    first = max(int(np.searchsorted(edges, start, "right")) - 1, 0)
    return np.append(start, edges[first + 1 :]), table[first:]


def _systems(
    simulator: Simulator, setting: Setting, periods: list[Period], steps: list[tuple[Array, Array]]
) -> Systems:
    """With tolerances from the periods that have the middle and the larger doses, or else the most readings."""
    problem, parts, times = simulator.problem, [], []
    order = np.lexsort(np.array([(len(each.times), each.doses[:, AMOUNT].sum()) for each in periods]).T)
    for place in np.unique(order[np.linspace(len(order) // 2, len(order) - 1, _SURVEYED).astype(int)]):
        edges, table = (
            each[: min(_SURVEYED_STEPS, np.sum(steps[place][0] < setting.horizon) or 1)] for each in steps[place]
        )
        controls = {
            name: Control.fixed(values, switches=edges[1:]) if np.ptp(values) else Control.fixed(values[0])
            for name, values in zip(setting.model.controls, table.T, strict=True)
        }
        since = altered(setting, model=altered(setting.model, t0=min(edges[0], problem.model.t0)))
        parts.append(since.under(controls, setting.horizon))
        times.append(np.unique(periods[place].times))
    drawn = problem.ordered_prior.draw(TYPICAL - 1, np.random.default_rng(0))
    regime = np.concatenate([each.control_rules.low for each in parts])
    points = np.vstack([problem.reference_point, drawn])
    return Systems(setting, simulator.engine, points, [regime], joined_time_points(times), problem.noise, parts=parts)
