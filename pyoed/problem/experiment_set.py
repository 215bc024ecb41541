"""A problem's experiments as one: a flat vector of controls, and a table whose rows are all their times in turn."""

import copy
import itertools
from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyoed import checks
from pyoed.arrays import Array, Indices
from pyoed.errors import InputError
from pyoed.messages import listed, unknown
from pyoed.problem.control import Control
from pyoed.problem.covariate import Covariate
from pyoed.problem.design import Design, schedule_columns
from pyoed.problem.experiment import ResolvedExperiment, within
from pyoed.problem.model import Model
from pyoed.problem.rules.controls import ControlRules
from pyoed.problem.rules.schedule import Column
from pyoed.problem.sensor import REPEATED, Output
from pyoed.problem.setting import Setting, last_time
from pyoed.problem.target import Quantity
from pyoed.problem.time_points import experiments_of, joined_time_points, times_of
from pyoed.problem.time_tolerance import is_distinct
from pyoed.size_limits import check_size

_SHARE = "Let experiments share their sensors."


class Layout(NamedTuple):
    """A design as arrays. `times` are time points, which never decrease; one repeats only for replicate readings."""

    controls: Array  # [control values]
    times: Array  # [times]
    weights: Array  # [times, columns]


class ExperimentSet:
    """The `experiments` of a problem. One without a name makes a plain problem, whose designs name no experiment.

    If `pooled`, a reading in all the repeats of an experiment is one reading of a better sensor. Subjects that differ
    cannot be pooled, and neither can a number of runs that is still open.

    Attributes:
        columns: every distinct sensor.
        places: for each experiment, the column of each sensor's reading in all its repeats together.
        single_places: for each experiment, the column of each sensor's reading in one run.
    """

    arms = property(attrgetter("experiments"), doc="The released name of `experiments`.")

    def __init__(self, experiments: Sequence[ResolvedExperiment], pooled: bool = True) -> None:
        self.pooled = pooled
        self.experiments, self.names = experiments, [experiment.name for experiment in experiments if experiment.name]
        self.columns: list[Column] = []
        known: dict[tuple[Any, ...], int] = {}

        def places(experiment: ResolvedExperiment, repeats: int) -> dict[str, int]:
            found = {}
            for name, sensor in experiment.sensors.items():
                found[name] = known.setdefault((name, repeats, _key(list(sensor.arguments().values()))), len(known))
                if found[name] == len(self.columns):
                    check_size("sensor outputs", len(known), _SHARE if self.names else "")
                    with within(experiment.name):
                        self.columns.append(Column(name, sensor.repeated(repeats)))
            return found

        self.single_places = [places(experiment, 1) for experiment in experiments]
        self.places = [places(experiment, pooled * experiment.repeats or 1) for experiment in experiments]
        self._check_sizes()
        self.candidates = (
            joined_time_points([experiment.times for experiment in experiments]) if self.names else experiments[0].times
        )
        self.candidates.flags.writeable = False

    def with_runs(self, repeats: Sequence[int]) -> "ExperimentSet":
        """A copy with other repeats, which it does not pool."""
        other = copy.copy(self)
        other.experiments = [each.run(count) for each, count in zip(self.experiments, repeats, strict=True)]
        other.places, other.pooled = self.single_places, False
        return other

    def repeats_of(self, design: Design) -> Indices:
        """The runs of each experiment: as the design states them, else the problem's."""
        stated = None if design.repeats is None else self.matched(design).repeats
        stated = {} if stated is None else stated if self.names else {"": stated}
        if self.names:
            self.numbers(list(stated))
        for each in (each for each in self.experiments if each.is_open and each.name not in stated):
            if each.name in self.matched(design).controls:
                raise InputError(
                    f"The problem leaves the repeats of experiment {each.name!r} open, and the design states none. "
                    f"Give it repeats={{{each.name!r}: {each.repeats}}}, or use design.with_repeats."
                )
            stated = {**stated, each.name: 0}
        return np.array([stated.get(each.name, each.repeats) for each in self.experiments])

    def _check_sizes(self) -> None:
        rows, outputs = (
            sum(len(experiment.times) for experiment in self.experiments),
            sum(len(each.sensor.outputs) for each in self.columns),
        )
        controls = [control for experiment in self.experiments for control in experiment.controls.values()]
        free = sum(each.size for each in controls if not self.names or np.not_equal(*each.bounds()).any())
        free += sum(each.intervals - 1 for each in controls if each.movable)
        single = {place for places in self.single_places for place in places.values()}
        widest = max(len(self.columns[place].sensor.outputs) for place in single)
        is_repeated = any(len(each.sensor.outputs) > widest for each in self.columns)
        check_size("sensor outputs", outputs, REPEATED if is_repeated else _SHARE if self.names else "")
        check_size("candidate times", rows, "Use fewer times or experiments.")
        check_size("candidate readings", rows * outputs, "Use fewer candidate times.")
        check_size("control values", free)
        check_size("fixed control values", sum(each.intervals for each in controls))

    def trace(
        self,
        model: Model,
        controls: Mapping[str, Control],
        horizon: float,
        outputs: Sequence[tuple[str, Output]],
        targets: Mapping[str, Quantity],
        limited: Sequence[tuple[str, Output]],
    ) -> Setting:
        """A setting that spans all experiments. `controls` are the problem's, and `horizon` the latest."""
        if not self.names:
            setting = Setting(model, controls, horizon, outputs, targets, limited)
            self.settings, self.control_rules = [setting], setting.control_rules
        else:
            widest = {
                name: _envelope(name, controls, self.experiments, horizon) for name in self.experiments[0].controls
            }
            setting, self.settings = Setting(model, widest, horizon, outputs, targets, limited), []
            for experiment in self.experiments:
                with within(experiment.name):
                    self.settings.append(setting.under(experiment.controls, _horizon(experiment, setting)))
            setting.cover([widest, *(experiment.controls for experiment in self.experiments)])
            rules = (each.control_rules for each in self.settings)
            self.control_rules = ControlRules.joined(dict(zip(self.names, rules, strict=True)))
        for experiment, own in zip(self.experiments, self.settings, strict=True):
            with within(experiment.name):
                own.check_within("A candidate time", experiment.times)
                own.check_within("A dose", own.equations.dose_times)
        ends = np.cumsum([0, *(len(each.control_rules.low) for each in self.settings)]).tolist()
        self.control_slices = [slice(start, end) for start, end in zip(ends, ends[1:], strict=False)]
        return setting

    def check_regime(self, regime: Any, controls: Mapping[str, Control], where: str) -> None:
        """Refuse a profile for a control whose intervals differ between experiments, unless `controls` has them."""
        for name, values in checks.as_mapping(where, regime, '{"feed": [0, 1]}').items():
            if np.size(values) == 1 or (name in controls and controls[name].size > 1):
                continue
            own = [experiment.controls[name] for experiment in self.experiments if name in experiment.controls]
            if len({(each.intervals, _key(each.switches), each.shape) for each in own if each.size > 1}) > 1:
                raise InputError(
                    f"The experiments switch {name!r} at different times, so those of {where} are unknown. "
                    f"Give the problem's own Control {name!r} the intervals that are meant, or give one value."
                )

    def numbers(self, names: Any) -> Indices:
        """The index of each named experiment."""
        places = {name: place for place, name in enumerate(self.names)}
        for name in (name for name in names if name not in places):
            raise InputError(unknown("experiment", name, self.names))
        return np.array([places[name] for name in names], dtype=int)

    def control_vector(self, controls: Any, where: str) -> Array:
        """The flat vector of controls given by name. An experiment that is left out gets its middle values."""
        if not self.names:
            return self.settings[0].control_vector(controls, where)
        given = checks.as_mapping(where, checks.numbered(controls), '{"1": {"feed": [0, 1]}}')
        flat = self.control_rules.middle.copy()
        for number, (name, values) in zip(self.numbers(list(given)), given.items(), strict=True):
            with within(name):
                flat[self.control_slices[number]] = self.settings[number].control_vector(values, where)
        return flat

    def locate(self, table: pd.DataFrame | Mapping[str, Any], single: bool = False) -> tuple[Indices, Indices]:
        """The experiment and the column of each row. A `single` row is the reading of one run, not of all repeats."""
        numbers = self.numbers(table["experiment"]) if self.names else np.zeros(len(table["sensor"]), dtype=int)
        places, columns = self.single_places if single else self.places, []
        for number, name in zip(numbers.tolist(), table["sensor"], strict=True):
            if name not in places[number]:
                where = f" of experiment {self.names[number]!r}" if self.names else ""
                raise InputError(f"In the schedule{where}: {unknown('sensor', name, places[number])}")
            columns.append(places[number][name])
        return numbers, np.array(columns, dtype=int)

    def layout(self, design: Design, single: bool = False) -> tuple[Layout, Indices]:
        """The design as arrays, and the layout's row for each of its readings, or -1 for one of no weight."""
        schedule, given, stated = self._unpacked(design)
        numbers, columns = self.locate(schedule, single)
        times, taken = schedule["time"], schedule["weight"] > 0
        if stated or any(each.repeats == 0 for each in self.experiments):
            taken &= np.array([stated.get(each.name, each.repeats) != 0 for each in self.experiments])[numbers]
        for number in np.unique(numbers):
            with within(self.experiments[number].name):
                self.settings[number].check_within("A reading", times[numbers == number])
            own = taken & (numbers == number)
            times[own] = _merged(times[own], self.settings[number].model.t0)
        earlier: defaultdict[Hashable, Iterator[int]] = defaultdict(itertools.count)
        readings = zip(*(each[taken].tolist() for each in (numbers, times, columns)), strict=True)
        keys = [(*reading[:2], next(earlier[reading])) for reading in readings]  # the last tells replicates apart
        row = {key: index for index, key in enumerate(sorted(set(keys)))}
        rows = np.array(list(row), dtype=float).reshape(-1, 3)
        weights, place = np.zeros((len(rows), len(self.columns))), np.full(len(times), -1)
        place[taken] = [row[key] for key in keys]
        weights[place[taken], columns[taken]] = schedule["weight"][taken]
        controls = self.control_vector(given, "the design's controls")
        return Layout(controls, (rows[:, :2] if self.names else rows[:, 1]).copy(), weights), place

    def _unpacked(self, design: Design) -> tuple[dict[str, Any], Any, Mapping[str, int]]:
        """The schedule's columns, the controls and the stated repeats of the `matched` design, without building it."""
        is_joined = design.is_joined
        if is_joined and self.names:
            schedule = schedule_columns(design.schedule, experiments=True)
            return schedule, {name: {} for name in schedule["experiment"]} | design.controls, design.repeats or {}
        if is_joined or len(self.names) > 1:
            design = self.matched(design)
        schedule, name = schedule_columns(design.schedule), self.experiments[0].name
        schedule["experiment"], controls = [name] * len(schedule["time"]), design.controls
        return (
            schedule,
            {name: controls} if name else controls,
            {} if design.repeats is None else {name: design.repeats},
        )

    def matched(self, design: Design) -> Design:
        """The design, with experiments if and only if the problem has them."""
        if design.is_joined == bool(self.names):
            return design.with_every_experiment()
        if len(self.names) == 1:
            return Design.join({self.names[0]: design})
        if self.names:
            raise InputError(
                f"The problem has the experiments {listed(self.names)}, but the design names none. "
                f"Make one with pyoed.Design.join({{{self.names[0]!r}: design, ...}})."
            )
        if len(parts := design.experiments) == 1:
            return next(iter(parts.values()))
        if not self.experiments[0].controls and design.repeats is None:  # nothing tells them apart: replicates
            return Design(None, design.schedule.drop(columns="experiment"))
        raise InputError(
            f"The design has the experiments {listed(parts)}, but the problem has one. "
            "Give the Problem experiments=, or pass one of design.experiments."
        )

    def design(self, controls: Array, weights: Array, only_read: bool) -> Design:
        """The design of flat controls and weights [candidate time, column]. `only_read` drops unread experiments."""
        row, column = np.nonzero(weights)
        copies = np.ceil(np.maximum(weights[row, column] - 1e-9, 1)).astype(int)
        row, column = np.repeat(row, copies), np.repeat(column, copies)
        earlier = np.arange(len(row)) - np.repeat(np.cumsum(copies) - copies, copies)
        shares = np.minimum(weights[row, column] - earlier, 1)
        sensors = [self.columns[index].name for index in column]
        schedule = pd.DataFrame({"time": times_of(self.candidates)[row], "sensor": sensors, "weight": shares})
        numbers, parts = experiments_of(self.candidates)[row], {}
        for number, (experiment, setting) in enumerate(zip(self.experiments, self.settings, strict=True)):
            if number in numbers or not only_read or not len(numbers):
                parts[experiment.name] = setting.design(
                    controls[self.control_slices[number]], schedule[numbers == number]
                )
        if not self.names:
            return parts[""]
        joined = Design.join(parts)
        if not any(each.choices for each in self.experiments):
            return joined
        return joined.with_repeats({e.name: e.repeats * (e.name in parts) for e in self.experiments if not e.is_open})


def _key(value: Any) -> Any:
    """A hashable key for comparing arguments: numbers and names by their value, functions by their identity."""
    if isinstance(value, list | tuple | np.ndarray | pd.Series | pd.DataFrame):
        return tuple(map(_key, np.asarray(value, dtype=object).ravel()))
    return value if isinstance(value, Hashable) else id(value)


def _merged(times: Array, start: float) -> Array:
    """The times, with those that differ only by rounding made equal, such as 0.1 * 3 and 0.3."""
    distinct = np.unique(times)
    distinct = distinct[is_distinct(distinct, start)]
    return distinct[np.searchsorted(distinct, times, side="right") - 1]


def _envelope(
    name: str, controls: Mapping[str, Control], experiments: Sequence[ResolvedExperiment], horizon: float
) -> Control:
    """A control that holds the bounds of all experiments, on the problem's own intervals if it has several."""
    own = [controls[name]] if name in controls else []
    every = [*own, *(experiment.controls[name] for experiment in experiments)]
    if any(isinstance(each, Covariate) for each in every) and any(each.size > 1 for each in every):
        raise InputError(f"{name!r} is a covariate in one experiment, so it needs a single interval in all.")
    shape = next((each for each in every if each.size > 1), every[0])
    switches = shape.switches if shape.switches is not None and (shape.switches < horizon).all() else None
    low, high = min(each.low for each in every), max(each.high for each in every)
    return Control(low, high, shape.intervals, switches=switches, shape=shape.shape)


def _horizon(experiment: ResolvedExperiment, whole: Setting) -> float:
    """An experiment's horizon: as given, else its last time, or the problem's if a dose or a switch comes later."""
    if experiment.horizon is not None:
        return checks.as_number("The horizon", experiment.horizon, above=whole.model.t0)
    end = last_time(whole.model.t0, experiment.times)
    switches = [control.switches for control in experiment.controls.values() if control.switches is not None]
    late = (np.concatenate([[whole.model.t0], *switches]) >= end).any() or (whole.equations.dose_times > end).any()
    return whole.horizon if late else end
