"""Limits on states and outputs."""

from typing import Any, Literal

import numpy as np

from pyoed.checks import SLACK, as_number, is_number
from pyoed.errors import InputError, InputTypeError
from pyoed.problem.rules.controls import ControlRules
from pyoed.problem.rules.schedule import ScheduleRules
from pyoed.problem.sensor import Output
from pyoed.problem.statement import Statement
from pyoed.problem.time_tolerance import is_after, is_before

__all__ = ["SLACK", "Constraint", "ControlRules", "ScheduleRules"]  # pickled problems look for the rules here


class Constraint(Statement):
    """With `probability` under the prior, `output` stays between `low` and `high` at all times of an experiment.

    Args:
        output: a state's name or a function `(t, x, u, p)`.
        low, high: at least one of them.
        probability: a trajectory that fails counts as one that leaves the limits.
        window: the limits hold only within `(start, end)`, both included; only at one time; or, with "end", only at the
            horizon of each experiment.
    """

    def __init__(
        self,
        output: Output,
        low: float | None = None,
        high: float | None = None,
        probability: float = 0.95,
        window: tuple[float, float] | float | Literal["end"] | None = None,
    ) -> None:
        if not isinstance(output, str) and not callable(output):
            raise InputTypeError(f"A constraint's output is a state's name or a function (t, x, u, p), got {output!r}.")
        self.output = output
        self.low, self.high = _limit("low", low, -np.inf), _limit("high", high, np.inf)
        if self.low is None and self.high is None:
            raise InputError("A constraint needs a limit. Give low, high or both.")
        if self.low is not None and self.high is not None and self.low >= self.high:
            raise InputError(f"A constraint's limits leave no room: low={self.low:g} is not below high={self.high:g}.")
        self.probability = as_number("A constraint's probability", probability, above=0)
        if self.probability > 1:
            raise InputError(f"A constraint's probability is at most 1, got {self.probability:g}. For 95%, write 0.95.")
        self.window = _window(window)

    def between(self, start: float, horizon: float) -> tuple[float, float]:
        """The first and the last time at which it holds in an experiment. An endless window covers a steady state."""
        if isinstance(self.window, str):
            return horizon, horizon
        first, last = self.window or (start, np.inf)
        if is_after(first, horizon, start) or is_before(last, start, start):
            raise InputError(
                f"The limit {self.wording} lies outside the experiment, from t = {start:g} to {horizon:g}. "
                "Move its window, or give the experiment a later horizon."
            )
        return min(max(first, start), horizon), last if last == np.inf else max(min(last, horizon), start)

    @property
    def range(self) -> tuple[float, float]:
        return -np.inf if self.low is None else self.low, np.inf if self.high is None else self.high

    @property
    def wording(self) -> str:
        if self.low is None or self.high is None:
            return (f"at most {self.high:g}" if self.low is None else f"at least {self.low:g}") + self._when
        return f"between {self.low:g} and {self.high:g}{self._when}"

    @property
    def _when(self) -> str:
        if not isinstance(self.window, tuple):
            return " at the end" if self.window else ""
        first, last = self.window
        if first == last:
            return f" at t = {first:g}"
        if first == -np.inf:
            return f" until t = {last:g}" * (last < np.inf)
        return f" from t = {first:g} " + ("on" if last == np.inf else f"to {last:g}")


def _window(window: Any) -> tuple[float, float] | str | None:
    if window is None or (isinstance(window, str) and window == "end"):
        return window
    ends = [window] * 2 if is_number(window) else list(window) if np.iterable(window) else []
    if len(ends) != 2 or not all(map(is_number, ends)):
        raise InputTypeError(f"A constraint's window is a pair (start, end), one time or 'end'; got {window!r}.")
    first, last = map(float, ends)
    if not first <= last or first == np.inf:
        raise InputError(f"A constraint's window must begin at a finite time, and not after its end; got {window!r}.")
    return first, last


def _limit(what: str, value: Any, endless: float) -> float | None:
    absent = value is None or (is_number(value) and value == endless)
    return None if absent else as_number(f"A constraint's {what}", value)
