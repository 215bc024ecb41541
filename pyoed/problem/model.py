"""The ODE model and its events."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from pyoed.checks import as_mapping, as_names, as_number
from pyoed.errors import InputError, InputTypeError
from pyoed.messages import unknown
from pyoed.problem.dose import Dose as Dose  # pickles of earlier releases look for it here
from pyoed.problem.routine import Routine
from pyoed.problem.statement import Statement
from pyoed.size_limits import check_size


class Event(Statement):
    """A change of the state whenever a comparison turns true.

    Events that fire together act in the order of their list, and may set off others at the same instant.

    Args:
        when: a function `(t, x, u, p)` that gives a comparison, or several joined by `&` and `|`.
        then: the new values by state, as numbers or as functions `(t, x, u, p)` of the values just before.
        at_start: also fire if `when` is true from the start.
    """

    reads_at_trigger = False
    """Whether `then` sees the state before any of the events that fire together, rather than just before this one."""
    persistent = True
    """Whether it still fires when an earlier one of them has made `when` false."""

    def __init__(
        self, when: Callable[..., Any], then: Mapping[str, float | Callable[..., Any]], *, at_start: bool = False
    ) -> None:
        if not callable(when):
            raise InputTypeError(
                f"An event's when must be a function such as lambda t, x, u, p: x.level > 1; got {when!r}."
            )
        self.when = when
        self.then = {
            name: value if callable(value) else as_number(f"An event's value for {name!r}", value)
            for name, value in as_mapping("An event's then", then, '{"level": lambda t, x, u, p: x.level / 2}').items()
        }
        self.at_start = bool(at_start)


class Model(Statement):
    """An ODE model, `dx/dt = dynamics(t, x, u, p)`, perhaps with algebraic equations.

    Args:
        dynamics: returns the derivatives as a dict by state or a sequence in the order of `states`.
            `x`, `u` and `p` allow attributes, keys, indices and unpacking. Use NumPy functions.
        states: each state's initial value, a number or a function `(u, p)`.
        parameters: the names of the uncertain parameters.
        controls: the names of the inputs.
        doses: `Dose`s.
        events: `Event`s.
        t0: the time at which the experiment starts.
        equilibrate: control values under which the model first runs from its initial values to a steady state,
            with the time held at `t0`. That is then the state at `t0`. Controls that it leaves out keep their
            first values.
        algebraic: the states for which `dynamics` gives a residual that must be zero, and `states` a first guess.
            The residuals must determine these states (index 1). Which residual stands for which does not matter.
    """

    routine: Routine | None = None
    algebraic: Sequence[str] = ()

    def __init__(
        self,
        dynamics: Callable[..., Any],
        states: Mapping[str, float | Callable[..., Any]],
        parameters: Sequence[str],
        controls: Sequence[str] = (),
        doses: Sequence[Dose] = (),
        events: Sequence[Event] = (),
        t0: float = 0,
        equilibrate: Mapping[str, float] | None = None,
        algebraic: Sequence[str] = (),
    ) -> None:
        if not callable(dynamics):
            raise InputTypeError(f"dynamics must be a function (t, x, u, p), got {type(dynamics).__name__}.")
        self.dynamics = dynamics
        self.states = {
            name: value if callable(value) else as_number(f"The initial value of {name!r}", value)
            for name, value in as_mapping("states", states, '{"prey": 0.5}').items()
        }
        self.parameters = as_names("parameters", parameters)
        self.controls = as_names("controls", controls)
        if not self.states:
            raise InputError("The model has no states. Give at least one.")
        check_size("states", len(self.states), "Reduce the model.")
        check_size("parameters", len(self.parameters), "Reduce the model.")
        self.t0 = as_number("t0", t0)
        self.doses: list[Any] = _listed("doses", doses, Dose, "state, time, amount")
        self.events: list[Any] = _listed("events", events, Event, "when, then")
        self.equilibrate = None if equilibrate is None else self._levels(equilibrate)
        self._check_doses()
        check_size("events", len(self.events))
        for name in (name for event in self.events for name in event.then if name not in self.states):
            raise InputError(f"In an event: {unknown('state', name, self.states)}")
        self.algebraic = as_names("algebraic", algebraic)
        self._check_algebraic()

    def _check_algebraic(self) -> None:
        changed = {dose.state for dose in self.doses}.union(*(event.then for event in self.events))
        for name in self.algebraic:
            if name not in self.states:
                raise InputError(f"In algebraic: {unknown('state', name, self.states)}")
            if name in changed:
                raise InputError(
                    f"The algebraic state {name!r} follows from the others at all times, so no dose or event can "
                    "change it. Change a state that it follows from, such as a total amount."
                )

    def _levels(self, equilibrate: Any) -> dict[str, float]:
        levels = as_mapping("equilibrate", equilibrate, '{"feed": 0}, or {}')
        for name in (name for name in levels if name not in self.controls):
            raise InputError(f"In equilibrate: {unknown('control', name, self.controls)}")
        return {name: as_number(f"equilibrate[{name!r}]", level) for name, level in levels.items()}

    def _check_doses(self) -> None:
        for dose in self.doses:
            dose.check(self.states, self.controls, self.t0)
        count = sum(len(dose.times) + len(dose.moments) for dose in self.doses)
        check_size("doses", count, "Model them as a continuous input.")

    @property
    def default_outputs(self) -> list[str]:
        """What `trajectories` gives unless it is asked for something else."""
        return list(self.states)

    def output(self, name: str) -> Callable[..., Any]:
        """The function `(t, x, u, p)` that a name stands for where an output is asked for."""
        if name not in self.states:
            raise InputError(unknown("state", name, self.states))
        return lambda t, x, u, p: x[name]


def _listed(what: str, items: Any, kind: type, arguments: str) -> list[Any]:
    found = list(items) if isinstance(items, list | tuple) else [items]
    for item in found:
        if not isinstance(item, kind):
            raise InputTypeError(f"{what} must be a list of pyoed.{kind.__name__}({arguments}), got {item!r}.")
    return found
