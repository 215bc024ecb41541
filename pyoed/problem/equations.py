"""Tracing: the user's functions are called once, with symbols, and become expression graphs."""

import traceback
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from pyoed.arrays import Array, Indices, Mask
from pyoed.checks import match_names
from pyoed.errors import InputError, InputTypeError, PyOEDError
from pyoed.messages import listed
from pyoed.problem.algebraic import reduced
from pyoed.problem.model import Dose, Event, Model
from pyoed.problem.sensor import Output
from pyoed.problem.target import Functional, Quantity, leaves
from pyoed.size_limits import check_size
from pyoed.tracing.tables import tables_in
from pyoed.tracing.values import Traced, Variables, call, symbol


@dataclass(frozen=True, eq=False)
class Equations:
    """A model as it was written, in CasADi functions of `(t, x, u, p)`. `pyoed.spec` finds the switches in them."""

    rate: Any  # without the doses
    initial: Any
    output: Any  # every sensor's outputs, in order
    target: Any  # the `leaves` of each target: a function's value, or a functional's output
    conditions: Any  # [events]
    effects: Any  # [states, events]: the state after each event
    doses: Any  # [single doses, 3]: the time, the amount and the duration of each
    dose_index: Indices  # [single doses]: which of the model's `doses` each belongs to
    limited: Any  # the output of each constraint
    intervals: Any = None  # [the model's doses]: `every`, or zero; None in pickles of earlier releases
    blocks: tuple[tuple[int, ...], ...] = ()  # algebraic states to solve for, in turn; `rate` has their residuals
    eliminated: tuple[int, ...] = ()  # those with an explicit solution, which no function reads; they stay zero
    orientations: Any = None  # the signs of the latter's determinants, which must not change

    def __getstate__(self) -> dict[str, Any]:
        """The graphs only name their tables, so those are pickled beside them, and register when they are loaded."""
        functions = [value for value in self.__dict__.values() if isinstance(value, ca.Function)]
        return self.__dict__ | {"tables": [table for function in functions for table in tables_in(function)]}

    @property
    def implicit(self) -> list[int]:
        return [place for block in self.blocks for place in block]

    @cached_property
    def dose_times(self) -> Array:
        """The time of each single dose; NaN where it depends on a control or a parameter."""
        times = ca.vertsplit(self.doses(*self.doses.sx_in())[:, 0]) if len(self.dose_index) else []
        return np.array([float(time) if time.is_constant() else np.nan for time in times])

    @property
    def fixed_dose_times(self) -> Array:
        return np.unique(self.dose_times[~np.isnan(self.dose_times)])

    def dependence(self, function: Any, argument: str) -> Mask:
        """[results, elements]: which elements of "x", "u" or "p" each result depends on, also through a switch."""
        return np.array(function.jac_sparsity(0, "txup".index(argument)), dtype=bool)

    def dose_dependence(self, argument: str) -> Mask:
        """[3, single doses, elements]: `dependence` for the time, the amount and the duration."""
        found = self.dependence(self.doses, argument)
        return found.reshape(3, len(self.dose_index), found.shape[1])

    def influences(self, model: Model, argument: str) -> Mask:
        """[states, elements]: which elements of "x", "u" or "p" act on each state, in whatever way."""
        count = len(model.states)
        found = self.dependence(self.rate, argument) | self.dependence(self.initial, argument)
        by_dose: Any = np.any(self.dose_dependence(argument), axis=0)
        for index, row in zip(self.dose_index, by_dose, strict=True):
            found[list(model.states).index(model.doses[index].state)] |= row
        effects = self.dependence(self.effects, argument).reshape(len(model.events), count, found.shape[1])
        for event, trigger, effect in zip(
            model.events, self.dependence(self.conditions, argument), effects, strict=True
        ):
            changed = np.isin(list(model.states), list(event.then))
            found[changed] |= effect[changed] | trigger
        return found

    def with_algebraic(self, states: Mask) -> Mask:
        """The mask of `states` and of the algebraic states that jump with them."""
        found, reads = states.copy(), self.dependence(self.rate, "x")
        for block in map(list, self.blocks):
            found[block] |= reads[block][:, found].any()
        return found

    def upstream(self, model: Model, states: Mask) -> Mask:
        """The mask of `states` and of all states that influence them, directly or not."""
        feeds = self.influences(model, "x")
        while (more := states | feeds[states].any(axis=0)).sum() > states.sum():
            states = more
        return states


class _Tracer:
    def __init__(self, model: Model) -> None:
        self.model = model
        groups = {"state": list(model.states), "control": model.controls, "parameter": model.parameters}
        self.symbols = [ca.SX.sym("t"), *(ca.SX.sym(kind, len(names)) for kind, names in groups.items())]
        self.t = Traced(self.symbols[0])
        self.x, self.u, self.p = (
            Variables(kind, names, symbols)
            for (kind, names), symbols in zip(groups.items(), self.symbols[1:], strict=True)
        )

    def call(self, what: str, function: Callable[..., Any], signature: str) -> Any:
        """Call a user's function with the named arguments, and say where it went wrong."""
        try:
            return call(function, *(getattr(self, name) for name in signature))
        except Exception as error:
            cause = error.__cause__ if isinstance(error.__cause__, PyOEDError) else error
            place = f"{what}, line {line}" if (line := _users_line(error)) else what
            kind = InputTypeError if isinstance(cause, TypeError) else InputError
            if isinstance(cause, PyOEDError):
                raise kind(f"In {place}: {cause}") from error
            raise kind(
                f"In {place}: {type(error).__name__}: {error}. It is called once, as a function "
                f"({', '.join(signature)}) of symbols, and may use arithmetic and NumPy's functions."
            ) from error

    def scalar(self, what: str, value: Any, signature: str = "") -> Any:
        """The expression of a value, or of what a function with this `signature` returns."""
        if signature and callable(value):
            value = self.call(what, value, signature)
        try:
            if isinstance(value, str):
                raise TypeError
            return symbol(value)
        except (TypeError, ValueError):
            raise InputTypeError(f"{what[0].upper()}{what[1:]} must be one number, got {value!r}.") from None

    def output(self, what: str, output: Output) -> Any:
        try:
            function = self.model.output(output) if isinstance(output, str) else output
        except InputError as error:
            raise InputError(f"In {what}: {error}") from None
        return self.scalar(what, function, "txup")

    def rates(self) -> list[Any]:
        states = list(self.model.states)
        rates = self.call("dynamics", self.model.dynamics, "txup")
        if isinstance(rates, Mapping):
            match_names("what dynamics returns", "state", list(rates), states)
            rates = [rates[name] for name in states]
        elif rates is None:
            raise InputTypeError("dynamics returned None. Return the derivatives, as a dict by state or a list.")
        elif not np.iterable(rates):
            rates = [rates]
        rates = list(rates)
        if len(rates) != len(states):
            raise InputError(
                f"dynamics returned {len(rates)} derivative(s), but the model has {len(states)} state(s): "
                f"{listed(states)}. Return one for each."
            )
        return [self.scalar(f"the derivative of {name!r}", rate) for name, rate in zip(states, rates, strict=True)]

    def condition(self, number: int, event: Event) -> Any:
        what = f"the condition of event {number}"
        condition = self.scalar(what, event.when, "txup")
        if not ca.jtimes(condition, moving := ca.vertcat(*self.symbols[:2]), ca.SX.ones(moving.shape)).is_zero():
            raise InputTypeError(f"In {what}: when must give a comparison, such as x.level > 1, not a number.")
        return condition

    def effect(self, number: int, event: Event) -> Any:
        what = f"the value that event {number} gives"
        after = [event.then.get(name, self.x[name]) for name in self.model.states]
        pairs = zip(self.model.states, after, strict=True)
        return ca.vertcat(*(self.scalar(f"{what} {name!r}", value, "txup") for name, value in pairs))

    def single_doses(self, dose: Dose) -> tuple[Any, Any]:
        """[single doses, 3]: the time, the amount and the duration of each; and the interval, or zero."""

        def value(what: str, given: Any) -> Any:
            what = f"the {what} of the dose into {dose.state!r}"
            return (
                self.call(what, given, "up") if callable(given) else self.u[given] if isinstance(given, str) else given
            )

        times = list(dose.firsts)
        for found in (value("time", moment) for moment in dose.moments):
            times += list(found) if np.iterable(found) else [found]
            check_size("doses", len(times) * dose.count, "Model them as a continuous input.")
        amount, duration, every = (
            self.scalar(f"the {what} of the dose into {dose.state!r}", value(what, given))
            for what, given in (("amount", dose.amount), ("duration", dose.duration), ("interval", dose.every or 0))
        )
        firsts = [self.scalar(f"the time of the dose into {dose.state!r}", at) for at in times]
        later = every * ca.DM(np.arange(dose.count))
        at = ca.vertcat(ca.SX(0, 1), *(first + later for first in firsts))
        return ca.horzcat(at, ca.repmat(ca.horzcat(amount, duration), at.numel(), 1)), every

    def target(self, label: str, quantity: str | Callable[..., Any] | Functional) -> Any:
        what = f"the target {label!r}"
        if isinstance(quantity, Functional):
            return self.output(what, quantity.output)
        return self.scalar(what, self.p[quantity] if isinstance(quantity, str) else quantity, "p")

    def function(self, value: Any) -> Any:
        column = ca.vertcat(ca.SX(0, 1), *value) if isinstance(value, list) else value
        return ca.Function("f", self.symbols, [ca.densify(column)], {"cse": True})


def trace(
    model: Model,
    outputs: Sequence[tuple[str, Output]],
    targets: Mapping[str, Quantity],
    limited: Sequence[tuple[str, Output]] = (),
) -> Equations:
    """Trace the model with CasADi. `outputs` and the constraints' `limited` are (label for errors, output)."""
    tracer, events = _Tracer(model), list(enumerate(model.events, 1))
    rate = tracer.function(tracer.rates())
    initial = [tracer.scalar(f"the initial value of {name!r}", value, "up") for name, value in model.states.items()]
    doses = [tracer.single_doses(dose) for dose in model.doses]
    counts = [rows.size1() for rows, _ in doses]
    check_size("doses", sum(counts), "Model them as a continuous input.")
    equations = Equations(
        rate=rate,
        initial=tracer.function(initial),
        output=tracer.function([tracer.output(what, output) for what, output in outputs]),
        target=tracer.function([tracer.target(label, leaf) for label in targets for leaf in leaves(targets[label])]),
        conditions=tracer.function([tracer.condition(*event) for event in events]),
        effects=tracer.function(ca.horzcat(ca.SX(len(initial), 0), *(tracer.effect(*event) for event in events))),
        doses=tracer.function(ca.vertcat(ca.SX(0, 3), *(rows for rows, _ in doses))),
        dose_index=np.repeat(np.arange(len(doses)), counts),
        limited=tracer.function([tracer.output(what, output) for what, output in limited]),
        intervals=tracer.function([every for _, every in doses]),
    )
    return reduced(equations, list(model.states), model.algebraic) if model.algebraic else equations


def _users_line(error: Exception) -> int | None:
    """The last line that ran in the first file that is neither pyoed's nor a library's that pyoed called."""
    frames = [
        (frame.f_code.co_filename, line)
        for frame, line in traceback.walk_tb(error.__traceback__)
        if str(frame.f_globals.get("__name__")).partition(".")[0] not in ("pyoed", "casadi", "numpy", "scipy")
    ]
    return next((line for file, line in reversed(frames) if file == frames[0][0]), None)
