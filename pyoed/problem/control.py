"""Inputs that are piecewise constant or piecewise linear."""

from collections.abc import Iterable
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pyoed.arrays import Array
from pyoed.checks import SLACK, as_count, as_number, as_vector
from pyoed.errors import InputError, InputTypeError
from pyoed.messages import unknown
from pyoed.problem.statement import Statement
from pyoed.size_limits import check_size

Shape = Literal["constant", "linear"]
_MOST_MOVABLE = 100  # switches of one control, among which each step of the integration chooses
_SHAPES = ("constant", "linear")


class Control(Statement):
    """An input between `low` and `high`, constant or linear on each of its intervals.

    Args:
        intervals: the number of equal intervals. One makes it a constant of the experiment, or a single ramp.
        switches: instead, the times between the intervals; n switches give n + 1 intervals.
        max_step: the largest change from one value to the next.
        max_total: the limit on its integral over the experiment or, for a control that a `Dose`
            names as its amount, on the sum of those doses.
        shape: "linear" ramps between values at the ends of the intervals, so there is one value more.
        movable: the search places the switches. It sets out from those that are stated.
        levels: the only values that it may take. They make `low` and `high` needless.
        max_rate: the largest change of a ramp in a unit of time, up or down.
        min_duration: the shortest interval between movable switches; by default a twentieth of the mean one.
    """

    held = held_edges = 0  # how many of its first values, and of its edges, are over: see `Underway`

    def __init__(
        self,
        low: float | None = None,
        high: float | None = None,
        intervals: int = 1,
        *,
        switches: ArrayLike | None = None,
        max_step: float | None = None,
        max_total: float | None = None,
        shape: Shape = "constant",
        movable: bool = False,
        levels: ArrayLike | None = None,
        max_rate: float | None = None,
        min_duration: float | None = None,
    ) -> None:
        self.levels = None if levels is None else _levels(levels, low, high)
        if self.levels is not None:
            low, high = self.levels[[0, -1]]
        self.low = as_number("A control's low bound", low)
        self.high = as_number("A control's high bound", high)
        if self.low > self.high:
            raise InputError(f"A control's bounds are reversed: low={low:g} is above high={high:g}. Swap them.")
        count = as_count("A control's intervals", intervals)
        times = None if switches is None else as_vector("switches", switches, limit="control values")
        if times is not None:
            if (np.diff(times) <= 0).any():
                raise InputError("switches must increase. List only the times of change.")
            if count not in (1, len(times) + 1):
                raise InputError(f"{len(times)} switches make {len(times) + 1} intervals, not {count}. Give one.")
            count = len(times) + 1
        check_size("control values", count, "Use fewer intervals.")
        self.intervals = count
        self.switches = times
        self.max_step = None if max_step is None else as_number("max_step", max_step, above=0)
        self.max_total = None if max_total is None else as_number("max_total", max_total)
        if not isinstance(shape, str) or shape not in _SHAPES:
            raise InputError(unknown("shape", shape, _SHAPES))
        if not isinstance(movable, bool | np.bool_):
            raise InputTypeError(f"A control's movable must be True or False, got {movable!r}.")
        self.shape, self.movable = shape, bool(movable)
        self.max_rate = None if max_rate is None else as_number("max_rate", max_rate, above=0)
        self.min_duration = None if min_duration is None else as_number("min_duration", min_duration, above=0)
        self._check_pairings()

    def _check_pairings(self) -> None:
        if self.max_rate is not None and not self.is_ramp:
            raise InputError("max_rate limits a ramp, but this control jumps. Give shape='linear', or use max_step.")
        if self.min_duration is not None and not self.movable:
            raise InputError("min_duration keeps movable switches apart. Give movable=True, or drop it.")
        if self.movable:
            if self.intervals == 1:
                raise InputError("A control with one interval has no switch to move. Give intervals= or switches=.")
            if self.intervals - 1 > _MOST_MOVABLE:
                raise InputError(
                    f"{self.intervals - 1:,} movable switches are past the limit of {_MOST_MOVABLE}. Use fewer, or "
                    "fix their times."
                )
            if self.max_total is not None:
                raise InputError(
                    "With movable switches, max_total is not linear in the design. Add a state whose rate is this "
                    "control, such as a volume, and limit that: Constraint(state, high=..., window='end')."
                )
        if self.levels is not None:
            if self.is_ramp:
                raise InputError("A ramp passes through the values between the levels. Drop levels or shape='linear'.")
            if (gap := np.diff(self.levels).max(initial=0)) > (self.max_step or np.inf) * (1 + SLACK):
                raise InputError(f"Two levels lie {gap:g} apart, which max_step forbids. Raise it, or add a level.")

    @staticmethod
    def fixed(
        values: ArrayLike,
        *,
        switches: ArrayLike | None = None,
        shape: Shape = "constant",
        movable: bool = False,
        min_duration: float | None = None,
    ) -> "Control":
        """A control that takes these values, on equal intervals or between `switches`. Only those may be designed."""
        return _Fixed(values, switches=switches, shape=shape, movable=movable, min_duration=min_duration)

    @property
    def is_ramp(self) -> bool:
        return self.shape == "linear"

    @property
    def is_timed(self) -> bool:
        """Whether the model has to know its edges, since it changes between the points of a timeline."""
        return self.is_ramp or self.movable

    @property
    def size(self) -> int:
        """The number of its values."""
        return self.intervals + self.is_ramp

    def bounds(self) -> tuple[Array, Array]:
        """The least and the largest of each value."""
        return np.full(self.size, self.low), np.full(self.size, self.high)

    def edges(self, horizon: float, start: float = 0.0) -> Array:
        """The start of each interval, as stated, then the horizon. Shape [intervals + 1]."""
        if self.switches is None:
            return np.linspace(start, horizon, self.intervals + 1)
        return np.concatenate([[start], self.switches, [horizon]])


def _levels(levels: Any, low: Any, high: Any) -> Array:
    found = np.unique(as_vector("A control's levels", levels, limit="control values"))
    if len(found) == 0:
        raise InputError("levels is empty. List the values that the control may take, such as [0, 1].")
    least = -np.inf if low is None else as_number("A control's low bound", low)
    most = np.inf if high is None else as_number("A control's high bound", high)
    for level in found[(found < least) | (found > most)][:1]:
        raise InputError(f"The level {level:g} lies outside the control's bounds. Drop it, or leave the bounds out.")
    return found


class _Fixed(Control):
    def __init__(
        self,
        values: ArrayLike,
        *,
        switches: ArrayLike | None = None,
        shape: Shape = "constant",
        movable: bool = False,
        min_duration: float | None = None,
    ) -> None:
        self.values = as_vector("A fixed control's values", values, limit="control values")
        if len(self.values) == 0:
            raise InputError("A fixed control has no value. Give one, or one for each interval.")
        intervals = max(len(self.values) - (shape == "linear"), 1)
        timing: dict[str, Any] = {"shape": shape, "movable": movable, "min_duration": min_duration}
        super().__init__(self.values.min(), self.values.max(), intervals, switches=switches, **timing)
        if self.size != len(self.values):
            raise InputError(f"{self.intervals - 1} switches need {self.size} values, got {len(self.values)}.")

    def bounds(self) -> tuple[Array, Array]:
        return self.values, self.values

    def __repr__(self) -> str:
        return f"Control.fixed{super().__repr__().removeprefix(type(self).__name__)}"


class Underway(Control):
    """A `control` of a run that has begun. Its first `held` values and `held_edges` edges can no longer change.

    Args:
        limits: the least and the largest of each value [2, values].
        edge_bounds: likewise of each edge [2, edges].
        centre: values that keep all its limits, with room where there is any.
    """

    def __init__(
        self, control: Control, held: int, held_edges: int, limits: Array, edge_bounds: Array, centre: Array
    ) -> None:
        self.__dict__.update(vars(control), low=min(control.low, limits.min()), high=max(control.high, limits.max()))
        self.control, self.held, self.held_edges = control, held, held_edges
        self.limits, self.edge_bounds, self.centre = limits, edge_bounds, centre

    def bounds(self) -> tuple[Array, Array]:
        return self.limits[0], self.limits[1]

    def replace(self, **changes: Any) -> Any:
        """The control as it was stated, with these changes: what is over belongs to this one run."""
        return self.control.replace(**changes)


def following(values: Array, edges: Array, horizon: float) -> Control:
    """The fixed control with these `values` and `edges`, cut off at another `horizon` or held until then.

    As many values as edges make a ramp.
    """
    if len(values) == len(edges):
        times = np.append(edges[edges < horizon], horizon)
        return Control.fixed(np.interp(times, edges, values), switches=times[1:-1], shape="linear")
    switches = edges[1:-1][edges[1:-1] < horizon]
    return Control.fixed(values[: len(switches) + 1], switches=switches)


class Course(NamedTuple):
    """How a model computes a timed control, in all its experiments: from so many pieces, which may be linear."""

    pieces: int
    is_linear: bool

    @classmethod
    def covering(cls, controls: Iterable[Control]) -> "Course | None":
        """None if the timeline alone can give all these controls. Of fixed switches it gives the piece in force."""
        timed = [each for each in controls if each.is_timed]
        pieces = max((each.intervals for each in timed if each.movable), default=1)
        return cls(pieces, any(each.is_ramp for each in timed)) if timed else None
