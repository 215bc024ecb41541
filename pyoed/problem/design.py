"""A design: how to drive the system, and what to read when."""

import os
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from pyoed import display
from pyoed.checks import as_label, as_mapping, as_times, as_vector, is_number, numbered
from pyoed.errors import InputError, InputTypeError
from pyoed.messages import listed, unknown
from pyoed.problem.control_values import ControlValues
from pyoed.problem.repeats import as_stated
from pyoed.size_limits import check_size
from pyoed.tables.options import Options
from pyoed.tables.readers.schedules import find_schedule

COLUMNS = ("time", "sensor", "weight")


class Design:
    """Control values and a schedule of readings.

    Args:
        controls: each control's values, one for each interval. A lone number holds throughout.
        schedule: a DataFrame or dict with columns `time`, `sensor` and optionally `weight`, a list of
            such rows, or a file. A weight between 0 and 1 is the chance that the reading is taken. A repeated row is
            a replicate. Times may lie off the candidate grid.
        switches: the times at which each control changes, for use without the problem. A problem's designs have
            them, and where there is a problem its own intervals count, unless they are movable.
        ramps: in their place, for a control that ramps, the time of each value, from the start to the horizon.
        repeats: the number of runs, or subjects: by experiment, or one for all. Where it gives none, the problem's
            number counts. Experiments that the schedule does not name all follow it.

    In a design of several experiments, the schedule has the column `experiment`, and `controls`, `switches` and
    `ramps` have a dict for each experiment. `Design.join` makes one, and `experiments` takes it apart.
    """

    switches: Mapping[str, Any] = MappingProxyType({})
    ramps: Mapping[str, Any] = MappingProxyType({})
    repeats: Any = None

    def __init__(
        self,
        controls: Mapping[str, Any] | None,
        schedule: Any,
        *,
        switches: Mapping[str, Any] | None = None,
        repeats: int | Mapping[str, int] | None = None,
        ramps: Mapping[str, Any] | None = None,
    ) -> None:
        given: Any = controls if isinstance(controls, ControlValues) else None
        given = given or as_mapping(
            "A design's controls", {} if controls is None else numbered(controls), '{"feed": [0, 1]}'
        )
        nested = [isinstance(values, Mapping) for values in given.values()]
        self.schedule: pd.DataFrame = as_schedule(schedule, experiments=all(nested))
        known = [
            as_mapping(what, each or {}, '{"feed": [2.5]}') for what, each in (("switches", switches), ("ramps", ramps))
        ]
        if repeats is not None and not is_number(repeats):
            repeats = as_mapping("A design's repeats", numbered(repeats), '{"low": 20}') or None
        if isinstance(repeats, dict) and not (all(nested) and self.is_joined):
            check_size("experiments", len(repeats))
            if not any(nested):
                given, nested = dict.fromkeys(repeats, given), [True]
                known = [dict.fromkeys(repeats, each) for each in known]
            self.schedule = as_schedule(pd.concat([self.schedule.assign(experiment=name) for name in repeats]), True)
        if any(nested) and not (all(nested) and self.is_joined):
            raise InputError(
                "Controls by experiment need a dict for each, and a schedule with the column 'experiment'. "
                "Design.join(designs) makes both."
            )
        self.controls: dict[str, Any]
        if self.is_joined:
            names = dict.fromkeys([*given, *self.schedule["experiment"].unique()])
            if repeats is not None:
                counts = repeats if isinstance(repeats, dict) else dict.fromkeys(names, repeats)
                self.repeats = {name: as_stated(f"The repeats of {name!r}", each) for name, each in counts.items()}
            self.controls = {
                name: ControlValues(given.get(name, {}), *(each.get(name) for each in known)) for name in names
            }
            self.switches = {name: part.switches for name, part in self.controls.items()}
            self.ramps = {name: part.ramps for name, part in self.controls.items()}
        else:
            self.controls = values = ControlValues(given, *known)
            self.switches, self.ramps = values.switches, values.ramps
            self.repeats = None if repeats is None else as_stated("A design's repeats", repeats)

    @classmethod
    def join(cls, designs: Mapping[str, Any] | Sequence[Any]) -> "Design":
        """One design of several experiments, from a design or a result for each. A list is numbered from "1"."""
        named = as_mapping("designs", numbered(designs), '{"low": design, "high": result}')
        check_size("experiments", len(named))
        parts = {name: as_design(design) for name, design in named.items()}
        if not parts or any(part.is_joined for part in parts.values()):
            raise InputError(
                "Design.join takes at least one design, each of one experiment. Unpack others by **design.experiments."
            )
        schedules = [as_schedule(part.schedule).assign(experiment=name) for name, part in parts.items()]
        controls, switches = (
            {name: getattr(part, side) for name, part in parts.items()} for side in ("controls", "switches")
        )
        repeats = {name: part.repeats for name, part in parts.items() if part.repeats is not None}
        return cls(controls, pd.concat(schedules), switches=switches, repeats=repeats)

    def with_repeats(self, repeats: int | Mapping[str, int] | None) -> "Design":
        """A copy with other numbers of runs, or subjects. None leaves them to the problem."""
        return Design(self.controls, self.schedule, switches=self.switches, repeats=repeats)

    @property
    def is_joined(self) -> bool:
        """Whether its readings belong to named experiments."""
        nested = all(isinstance(values, Mapping) for values in getattr(self, "controls", {}).values())
        return nested and "experiment" in self.schedule.columns

    @property
    def experiments(self) -> dict[str, "Design"]:
        """The plain design of each of several experiments. Empty for a design that is plain itself."""
        if not self.is_joined:
            return {}
        whole = self.with_every_experiment()
        names, readings = whole.schedule["experiment"].to_numpy(), whole.schedule.drop(columns="experiment")
        repeats = self.repeats or {}
        return {
            name: Design(controls, readings[names == name], switches=whole.switches[name], repeats=repeats.get(name))
            for name, controls in whole.controls.items()
        }

    def with_every_experiment(self) -> "Design":
        """A copy with an entry in `controls` for every experiment, even one added to the schedule by hand."""
        return self.with_repeats(self.repeats) if self.is_joined else self

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Design) or self.repeats != other.repeats:
            return False
        return _same(self.controls, other.controls) and self.schedule.equals(other.schedule)

    def _shown_schedule(self) -> pd.DataFrame:
        whole = (self.schedule["weight"] == 1).all()
        return self.schedule.drop(columns="weight") if whole else self.schedule

    def _shown_controls(self) -> dict[str, str]:
        parts = {f" in {name}": part for name, part in self.experiments.items()} or {"": self}
        return {
            name + where: display.course(values, part.switches.get(name), part.ramps.get(name))
            for where, part in parts.items()
            for name, values in part.controls.items()
        }

    def _shown_repeats(self) -> dict[str, str]:
        counts = self.repeats if isinstance(self.repeats, dict) else {"runs": self.repeats}
        return {name: str(count) for name, count in counts.items() if count is not None}

    def __repr__(self) -> str:
        blocks = {"Repeats": self._shown_repeats(), "Controls": self._shown_controls()}
        controls = [display.as_text(title, rows) for title, rows in blocks.items() if rows]
        table = self._shown_schedule().to_string(index=False, max_rows=60, float_format="{:.6g}".format)
        readings = ["  " + line for line in table.splitlines()] if len(self.schedule) else ["  none"]
        return "\n".join([*controls, "Readings", *readings])

    def _repr_html_(self) -> str:
        repeats = {f"repeats of {name}": count for name, count in self._shown_repeats().items()}
        return display.as_html("", repeats | self._shown_controls(), self._shown_schedule().reset_index(drop=True))


def as_design(design: Any) -> Design:
    """A design, or the design of a result."""
    found = getattr(design, "design", design)
    if not isinstance(found, Design):
        raise InputTypeError(f"Expected a pyoed.Design(controls, schedule) or a result, got {type(design).__name__}.")
    return found


def _same(first: Any, second: Any) -> bool:
    if isinstance(first, Mapping) and isinstance(second, Mapping):
        if first.keys() != second.keys() or not all(_same(values, second[name]) for name, values in first.items()):
            return False
        return not (isinstance(first, ControlValues) and isinstance(second, ControlValues)) or first.has_times_of(
            second
        )
    return np.array_equal(first, second)


def as_schedule(schedule: Any, experiments: bool = False) -> pd.DataFrame:
    """A checked copy with the columns `time`, `sensor` and `weight`, in the rows' given order.

    With `experiments`, a column `experiment` is kept too, as the first.
    """
    columns = schedule_columns(schedule, experiments).items()
    return pd.DataFrame(
        {name: pd.Series(each, dtype=str) if isinstance(each, list) else each for name, each in columns}
    )


def schedule_columns(schedule: Any, experiments: bool = False) -> dict[str, Any]:
    """The columns of `as_schedule`, as new arrays of numbers and lists of names."""
    if isinstance(schedule, str | os.PathLike):
        schedule, table, _ = find_schedule(schedule, Options())
        table.warn()
    if isinstance(schedule, list | tuple):
        check_size("candidate readings", len(schedule))
    try:
        frame = schedule if isinstance(schedule, pd.DataFrame) else pd.DataFrame(schedule)
    except (TypeError, ValueError) as error:
        raise InputTypeError(f"A schedule is a table with the columns time, sensor and weight: {error}") from None
    check_size("candidate readings", len(frame))
    if frame.columns.empty:
        frame = pd.DataFrame(columns=COLUMNS)
    elif isinstance(frame.columns, pd.RangeIndex) and len(frame.columns) in (2, 3):
        frame = frame.set_axis(COLUMNS[: len(frame.columns)], axis=1)
    if missing := [name for name in COLUMNS[:2] if name not in frame.columns]:
        raise InputError(f"The schedule lacks the column {listed(missing)}. It has: {listed(frame.columns)}.")
    for name in frame.columns.tolist():
        if name != "weight" and str(name).strip().casefold() in ("weight", "weights"):
            raise InputError(unknown("schedule column", name, COLUMNS))
    times = as_times("The schedule's times", frame["time"].to_numpy())
    weights = (
        as_vector("The schedule's weights", frame["weight"].to_numpy()) if "weight" in frame else np.ones(len(frame))
    )
    if (outside := (weights < 0) | (weights > 1 + 1e-9)).any():
        raise InputError(
            f"A reading's weight lies between 0 and 1, got {weights[outside][0]:g}. For replicates, repeat the row."
        )
    sensors = frame["sensor"].to_numpy(object).tolist()
    for sensor in sensors:
        if not isinstance(sensor, str):
            raise InputTypeError(f"The schedule's sensor column must hold sensor names, got {sensor!r}.")
    found = {"time": times, "sensor": sensors, "weight": np.minimum(weights, 1.0)}
    if experiments and "experiment" in frame:
        names = [as_label(name) for name in frame["experiment"].to_numpy(object).tolist()]
        for name in (name for name in names if not isinstance(name, str) or not name.strip()):
            raise InputTypeError(f"The schedule's experiment column must hold names, got {name!r}.")
        return {"experiment": names, **found}
    return found
