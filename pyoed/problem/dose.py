"""A dose, or a regimen of them."""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pyoed.arrays import Array
from pyoed.checks import as_count, as_number, as_vector
from pyoed.errors import InputError, InputTypeError
from pyoed.messages import unknown
from pyoed.problem.statement import Statement
from pyoed.size_limits import check_size


def _is_free(value: Any) -> bool:
    """Whether a dose's argument is a control's name or a function, and so not known yet."""
    return isinstance(value, str) or callable(value)


class Dose(Statement):
    """`amount` is added to `state` at `time`: at once, or at a constant rate over `duration`.

    Each of the three is a number, the name of a control (so that it is designed), or a function `(u, p)` (so that
    it may be uncertain). `time` may be a list, or a function that gives one. The amount and the duration take the
    controls that are in force when the dose begins. A reading at the very time of a dose sees the dose. A
    trajectory fails if its dose would come before the start.

    With `every`, which is given in the same three ways, each `time` is the first of `count` doses at that interval.
    With `steady`, that regimen has also been kept for ever before: the model starts from its periodic steady state.
    """

    def __init__(
        self,
        state: str,
        time: ArrayLike | str | Callable[..., Any],
        amount: float | str | Callable[..., Any],
        duration: float | str | Callable[..., Any] = 0,
        every: float | str | Callable[..., Any] | None = None,
        count: int = 1,
        steady: bool = False,
    ) -> None:
        if not isinstance(state, str):
            raise InputTypeError(f"Write Dose(state, time, amount), with the state's name first; got {state!r}.")
        self.state = state
        self.time = time
        listed: Any = list(time) if isinstance(time, list | tuple) else [time]
        self.moments: list[Any] = [each for each in listed if _is_free(each)]
        """The times that are designed or uncertain."""
        fixed = [each for each in listed if not _is_free(each)] if self.moments else time
        self.firsts: Array = as_vector("A dose's time", fixed, limit="doses")
        """The times that are given as numbers."""
        self.amount = amount if _is_free(amount) else as_number("A dose's amount", amount)
        self.duration = duration if _is_free(duration) else as_number("A dose's duration", duration, least=0)
        self.every = every if every is None or _is_free(every) else as_number("A dose's every", every, above=0)
        self.count = as_count("A dose's count", count)
        if not isinstance(steady, bool | np.bool_):
            raise InputTypeError(f"A dose's steady must be True or False, got {steady!r}.")
        self.steady = bool(steady)
        if every is None and (self.count > 1 or self.steady):
            raise InputError(f"A dose with {'steady' if steady else 'count'}= needs its interval. Give every=.")
        if every is not None and self.count == 1 and not self.steady:
            raise InputError("every= repeats a dose, but count is 1. Give count=, the number of doses, or steady=True.")
        check_size("doses", self.count * (len(self.firsts) + len(self.moments)), "Use steady=True for a long run-in.")
        later = self.every * np.arange(self.count) if isinstance(self.every, float) else np.zeros(1)
        self.times: Array = np.add.outer(self.firsts, later).ravel()
        """The times of all its doses that are known as numbers."""

    def check(self, states: Collection[str], controls: Collection[str], start: float) -> None:
        """Refuse a dose that does not fit a model with these names and this `t0`."""
        if self.state not in states:
            raise InputError(f"In a dose: {unknown('state', self.state, states)}")
        given = [("amount", self.amount), ("duration", self.duration), ("every", self.every)]
        for what, name in (*given, *(("time", each) for each in self.moments)):
            if isinstance(name, str) and name not in controls:
                raise InputError(f"In a dose's {what}: {unknown('control', name, controls)}")
        if (self.times < start).any():
            raise InputError(
                f"A dose's time must be at least {start:g}, the start, got {self.times.min():g}. "
                "Move it, or give the Model an earlier t0."
            )


def is_periodic(doses: Collection[Dose]) -> bool:
    """Whether a model with these doses starts from a periodic steady state."""
    return any(dose.steady for dose in doses)
