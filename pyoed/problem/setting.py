"""A traced model with its controls over a span of time: all that a simulation needs, and the core of a problem."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pyoed import checks
from pyoed.arrays import Array, Mask
from pyoed.errors import InputError
from pyoed.problem.control import Control, Course
from pyoed.problem.control_values import ControlValues
from pyoed.problem.covariate import Covariate
from pyoed.problem.design import Design
from pyoed.problem.dose import is_periodic
from pyoed.problem.model import Model
from pyoed.problem.rules.controls import ControlRules
from pyoed.problem.sensor import Output, Trough
from pyoed.problem.subject_model import SubjectModel
from pyoed.problem.target import Quantity
from pyoed.problem.time_tolerance import is_after, is_at, is_before


class Setting:
    """A traced model and its controls. `outputs` and the constraints' `limited` are (label for errors, output)."""

    troughs: Sequence[int] = ()
    """The outputs that are read just before the doses of their instant."""

    def __init__(
        self,
        model: Model,
        controls: Mapping[str, Control],
        horizon: float,
        outputs: Sequence[tuple[str, Output]],
        targets: Mapping[str, Quantity],
        limited: Sequence[tuple[str, Output]] = (),
    ) -> None:
        from pyoed.problem.equations import trace  # CasADi loads with the first problem, not with pyoed

        self.model = model
        self.troughs = [row for row, (_, output) in enumerate(outputs) if isinstance(output, Trough)]
        if isinstance(model, SubjectModel):
            self.equations = model.lowered(trace(model.written, outputs, targets, limited))
        else:
            self.equations = trace(model, outputs, targets, limited)
        self._steer(controls, horizon)
        self.check_doses()

    def _steer(self, controls: Mapping[str, Control], horizon: float) -> None:
        self.controls, self.horizon = controls, horizon
        self.cover([controls])
        dosed = [self.model.doses[index].amount for index in self.equations.dose_index]
        dose_times = {name: self.equations.dose_times[[each == name for each in dosed]] for name in controls}
        self.control_rules = ControlRules(controls, self.model.t0, horizon, dose_times)

    def cover(self, experiments: Sequence[Mapping[str, Control]]) -> None:
        """Set the `courses` of the timed controls, so that one lowered model serves all these `experiments`."""
        found = {name: Course.covering(each[name] for each in experiments) for name in self.model.controls}
        self.courses = {name: course for name, course in found.items() if course}
        dosing = self.equations.dose_dependence("u").any(axis=(0, 1))
        if self.equations.intervals is not None:
            dosing = dosing | self.equations.dependence(self.equations.intervals, "u").any(axis=0)
        for name in (name for name in self.courses if dosing[self.model.controls.index(name)]):
            raise InputError(
                f"Control {name!r} sets a dose, so it can neither ramp nor have movable switches. To design when a "
                "dose is given, make its time a control of its own."
            )

    def under(self, controls: Mapping[str, Control], horizon: float) -> "Setting":
        """A copy with other controls and horizon. A control with one interval here must have one there too."""
        other = copy.copy(self)
        other._steer(controls, horizon)
        return other

    @property
    def span(self) -> float:
        return self.horizon - self.model.t0

    def check_doses(self) -> None:
        equations, names = self.equations, self.model.controls
        self.check_started("A dose", equations.dose_times)
        if is_periodic(self.model.doses) and not isinstance(self.model, SubjectModel):  # whose occasions read t
            from pyoed.problem.periodic import check_periodic  # CasADi loads with the first problem

            check_periodic(self.model, equations, np.array([self.controls[name].intervals > 1 for name in names], bool))
        uses = equations.dose_dependence("u")
        symbols = equations.doses.sx_in()
        durations = equations.doses(*symbols)[:, 2]
        lasting = np.array([not durations[row].is_zero() for row in range(len(equations.dose_index))], dtype=bool)
        unsettled = uses[0].any(axis=0) | uses[1:, lasting & np.isnan(equations.dose_times)].any(axis=(0, 1))
        for name in (name for name, used in zip(names, unsettled, strict=True) if used):
            if self.controls[name].intervals > 1:
                raise InputError(
                    f"Control {name!r} has several intervals, but it sets the time of a dose, or an infusion whose "
                    "time is not fixed. Give it one interval, and give each dose a control of its own."
                )

    def check_started(self, what: str, times: Array) -> None:
        start = self.model.t0
        if np.any(is_before(times, start, start)):
            raise InputError(
                f"{what} at t = {np.nanmin(times):.12g} lies before the start: the experiment starts at "
                f"t = {start:.12g}. Shift the clock, or give the Model an earlier t0."
            )

    def is_past(self, times: Array) -> Mask:
        """Which times are finite and lie past the horizon."""
        return np.isfinite(times) & is_after(times, self.horizon, self.model.t0)

    def check_within(self, what: str, times: Array) -> None:
        """Refuse finite times outside the experiment."""
        self.check_started(what, times)
        if len(late := times[self.is_past(times)]):
            raise InputError(
                f"{what} at t = {late.max():.12g} lies past the horizon, {self.horizon:.12g}. "
                "Move it, or give the Problem a later horizon."
            )

    def design(self, controls: Array, schedule: Any) -> Design:
        """The design of a flat control vector, which knows when its controls change. Covariates have no value in it."""
        rules = self.control_rules
        names = [name for name, each in self.controls.items() if not isinstance(each, Covariate)]
        values = {name: controls[rules.slices[name]] for name in names}
        edges = {name: rules.edges_under(name, controls) for name in names}
        ramps = {name: edges.pop(name) for name in names if self.controls[name].is_ramp}
        return Design(values, schedule, switches={name: each[1:-1] for name, each in edges.items()}, ramps=ramps)

    def control_vector(self, controls: Any, where: str = "the design's controls") -> Array:
        """Control values by name as one flat vector, as `ControlRules` lays it out. Fixed ones may be left out."""
        bounds = {name: control.bounds() for name, control in self.controls.items()}
        fixed = {name: low for name, (low, high) in bounds.items() if np.array_equal(low, high)}
        given = fixed | checks.as_mapping(where, controls, '{"feed": [0, 1]}')
        checks.match_names(where, "control", given, self.controls)
        known = controls if isinstance(controls, ControlValues) else ControlValues({})
        parts, edges = [np.empty(0)], []
        for name, control in self.controls.items():
            values = checks.as_vector(f"The values of control {name!r}", given[name])
            if len(values) not in (1, control.size):
                raise InputError(
                    f"In {where}: {name!r} has {control.intervals} interval(s) but {len(values)} values. "
                    + (
                        "It ramps, so give one value more than intervals."
                        if control.is_ramp
                        else "Give one for each interval."
                    )
                )
            if isinstance(control, Covariate) and values[0] != control.low:
                raise InputError(f"In {where}: {name!r} is a covariate, which follows its distribution. Leave it out.")
            parts.append(np.broadcast_to(values, control.size))
            if np.ptp(values) and name in (known.switches if control.is_ramp else known.ramps):
                ours, theirs = ("ramps", "jumps") if control.is_ramp else ("jumps", "ramps")
                raise InputError(f"In {where}: {name!r} {theirs}, but its Control {ours}. Give both the same shape.")
            if control.is_timed:
                edges.append(self._edges(name, values, known, where))
        return np.concatenate([*parts, *edges])

    def _edges(self, name: str, values: Array, known: ControlValues, where: str) -> Array:
        """Those of a timed control: as it states them or, if they are movable, as the design does."""
        control, edges = self.controls[name], self.control_rules.edges[name].copy()
        times = known.ramps.get(name) if control.is_ramp else known.switches.get(name)
        if not control.movable or len(values) == 1 or (times is None and not np.ptp(values)):
            return edges
        if times is None:
            example = (
                f"ramps={{{name!r}: the time of each value}}" if control.is_ramp else f"switches={{{name!r}: times}}"
            )
            raise InputError(
                f"In {where}: the switches of {name!r} are movable, but their times are not given. Give the Design "
                f"{example}."
            )
        edges[1:-1] = times[1:-1] if control.is_ramp else times
        if (np.diff(edges) <= 0).any() or (control.is_ramp and not is_at(times, edges, edges[0]).all()):
            ends = "from {:g} to {:g}" if control.is_ramp else "between {:g} and {:g}"
            raise InputError(f"In {where}: the times of {name!r} must increase {ends.format(*edges[[0, -1]])}.")
        return edges


def last_time(start: float, times: Array) -> float:
    """The default horizon: the last finite time or, where a steady state is all that is read, one unit."""
    last = float(times[np.isfinite(times)].max(initial=start))
    return start + 1 if last <= start and np.isinf(times).any() else last
