"""Targets: the quantities that an experiment is meant to pin down. Predictions are those that take a simulation."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np

from pyoed.arrays import Array
from pyoed.checks import as_mapping, as_names, as_number, is_number
from pyoed.errors import InputError, InputTypeError
from pyoed.messages import unknown
from pyoed.problem.sensor import Output
from pyoed.problem.statement import Statement
from pyoed.size_limits import check_size

_SIGNS: dict[Any, str] = {
    **{np.add: "+", np.subtract: "-", np.multiply: "*", np.divide: "/", np.power: "**"},
    **{np.less: "<", np.less_equal: "<=", np.greater: ">", np.greater_equal: ">="},
    **{np.logical_and: "&", np.logical_or: "|"},
}


def _operator(function: Any, reflected: bool = False) -> Callable[..., "Formula"]:
    return lambda *operands: Formula(function, operands[::-1] if reflected else operands)


class Prediction(Statement):
    """A number that the model predicts: a `Value`, a `Peak`, an `Area`, or a formula in them.

    Predictions combine with each other, with numbers and with functions of `p`, by arithmetic, by NumPy's elementwise
    functions such as `np.log` and `np.maximum`, and by `np.where` and `np.clip`. A comparison gives 1 or 0.
    """

    __add__, __radd__ = _operator(np.add), _operator(np.add, True)
    __sub__, __rsub__ = _operator(np.subtract), _operator(np.subtract, True)
    __mul__, __rmul__ = _operator(np.multiply), _operator(np.multiply, True)
    __truediv__, __rtruediv__ = _operator(np.divide), _operator(np.divide, True)
    __pow__, __rpow__ = _operator(np.power), _operator(np.power, True)
    __neg__, __pos__, __abs__ = _operator(np.negative), _operator(np.positive), _operator(np.absolute)
    __lt__, __le__ = _operator(np.less), _operator(np.less_equal)
    __gt__, __ge__ = _operator(np.greater), _operator(np.greater_equal)
    __and__, __or__, __invert__ = _operator(np.logical_and), _operator(np.logical_or), _operator(np.logical_not)

    def __array_ufunc__(self, function: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        return Formula(function, operands) if method == "__call__" and not options else NotImplemented

    def __array_function__(self, function: Any, types: Any, operands: tuple[Any, ...], options: Any) -> Any:
        if function in (np.where, np.clip) and len(operands) == 3 and not options:
            return Formula(function, operands)
        raise InputTypeError(
            f"np.{function.__name__} does not apply to a prediction, which is one number. Use arithmetic, elementwise "
            "functions such as np.log and np.maximum, np.where(condition, a, b) or np.clip(a, low, high)."
        )

    def __float__(self) -> float:
        raise InputTypeError(
            "A prediction has no value until the model is simulated. In a formula use NumPy's functions, such as "
            "np.log for math.log, and outside any function of p. For its values, call pyoed.predict."
        )


class Formula(Prediction):
    """A NumPy function of predictions, numbers and functions of `p`. A sum or a product may have many operands."""

    def __init__(self, function: Any, operands: tuple[Any, ...]) -> None:
        operands = tuple(map(_as_operand, operands))
        if function in (np.add, np.multiply) and isinstance(first := operands[0], Formula):
            operands = (*first.operands, *operands[1:]) if first.function is function else operands
        self.function: Any = function
        self.operands: tuple[Any, ...] = operands

    def __bool__(self) -> bool:
        raise InputTypeError(
            "A prediction is neither true nor false until the model is simulated. Use np.maximum and np.minimum for "
            "max and min, np.where for if, and & and | for and and or."
        )

    def __repr__(self) -> str:
        shown = [getattr(each, "__name__", None) or repr(each) for each in self.operands]
        if self.function in _SIGNS:
            return f"({f' {_SIGNS[self.function]} '.join(shown)})"
        return f"{self.function.__name__}({', '.join(shown)})"


def _as_operand(operand: Any) -> Any:
    if isinstance(operand, Prediction) or callable(operand):
        return operand
    if not is_number(operand):
        raise InputTypeError(
            f"A prediction combines with predictions, numbers and functions of p, such as lambda p: p.k; "
            f"got {operand!r}."
        )
    return float(operand) if np.isinf(operand) else as_number("A number in a formula", operand)


class Functional(Prediction):
    """A prediction from the course of one `output`, under the `controls` of an experiment that need never be run."""

    def __init__(self, output: Output, controls: Mapping[str, Any] | None) -> None:
        kind = type(self).__name__
        if not isinstance(output, str) and not callable(output):
            raise InputTypeError(f"{kind}'s output is a state's name or a function (t, x, u, p), got {output!r}.")
        self.output, self.controls = output, controls

    def times(self, first: float, last: float) -> Array:
        """The times that define it, in an experiment from `first` to `last`."""
        raise NotImplementedError


class Value(Functional):
    """The value of `output`, a state's name or a function `(t, x, u, p)`, at `time`; `inf` is the steady state.

    The time may lie past the horizon. A model with controls needs `controls`, the regime under which the value is of
    interest: were it the design's own, the search could shrink the value instead of learning it. Each entry is a
    number, a list with a value for each of that control's intervals, or a `Control.fixed` with switches of its own.
    Past the horizon a control keeps its last value.
    """

    def __init__(self, output: Output, time: float, *, controls: Mapping[str, Any] | None = None) -> None:
        super().__init__(output, controls)
        self.time = _as_time("Value's time", time)

    def times(self, first: float, last: float) -> Array:
        return np.array([self.time])


class _Beginning(float):
    """The default start of a window. It reads as 0, and stands for the model's `t0`."""


_BEGINNING = _Beginning(0)


class _Windowed(Functional):
    def __init__(
        self,
        output: Output,
        start: float = _BEGINNING,
        end: float | None = None,
        *,
        controls: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(output, controls)
        kind = type(self).__name__
        self.start = start if isinstance(start, _Beginning) else as_number(f"{kind}'s start", start)
        least = None if isinstance(start, _Beginning) else self.start
        self.end = None if end is None else _as_time(f"{kind}'s end", end, least)

    def between(self, first: float, last: float) -> Array:
        """The start and the end, in an experiment from `first` to `last`."""
        start = first if isinstance(self.start, _Beginning) else self.start
        ends = np.array([start, last if self.end is None else self.end])
        if ends[1] <= ends[0]:
            kind = type(self).__name__.lower()
            raise InputError(f"The {kind} from t = {ends[0]:g} to {ends[1]:g} is empty. Move its start or its end.")
        return ends

    times = between


class Area(_Windowed):
    """The area under `output`, a state's name or a function `(t, x, u, p)`, from `start` to `end`.

    They default to the model's `t0` and the horizon, and may pass the horizon. `end` may be `inf` if the output decays
    to zero. `controls` are as for `Value`.
    """


class Peak(_Windowed):
    """The largest value of `output`, a state's name or a function `(t, x, u, p)`, from `start` to `end`.

    The integrator locates it, also at a dose, a kink or an end of the window. The window and `controls` are as for
    `Area`. The least value is minus the peak of minus the output.
    """


def _as_time(what: str, time: Any, above: float | None = None) -> float:
    return np.inf if is_number(time) and time == np.inf else as_number(what, time, above=above)


Quantity: TypeAlias = str | Callable[..., Any] | Prediction


def leaves(quantity: Any) -> Iterator[str | Callable[..., Any] | Functional]:
    """The parts of a quantity that depend on the parameters and are no formulas, from left to right."""
    if isinstance(quantity, Formula):
        for operand in quantity.operands:
            yield from leaves(operand)
    elif not isinstance(quantity, float):
        yield quantity


def as_targets(target: Any, parameters: list[str]) -> dict[str, Quantity]:
    """Quantities by label, from one quantity, a list or a dict. Empty when they are just all the parameters."""
    if target is None:
        return {}
    if isinstance(target, Mapping):
        targets = as_mapping("target", target, '{"half-life": lambda p: np.log(2) / p.k}')
    else:
        items = list(target) if isinstance(target, list | tuple) else [target]
        suffixes = [""] if len(items) == 1 else [f" {position + 1}" for position in range(len(items))]
        labels = [item if isinstance(item, str) else f"target{end}" for item, end in zip(items, suffixes, strict=True)]
        targets = dict(zip(as_names("The targets", labels), items, strict=True))
    if not targets:
        raise InputError("target is empty. Give at least one, or leave it out to learn all parameters.")
    for quantity in targets.values():
        if isinstance(quantity, str) and quantity not in parameters:
            raise InputError(f"In target: {unknown('parameter', quantity, parameters)}")
        if not isinstance(quantity, str | Prediction) and not callable(quantity):
            raise InputTypeError(
                f"A target is a parameter's name, a function of p, or a pyoed.Value, Peak or Area; got {quantity!r}."
            )
    check_size("terms of targets", sum(1 for quantity in targets.values() for _ in leaves(quantity)))
    names = [quantity for quantity in targets.values() if isinstance(quantity, str)]
    return {} if len(targets) == len(parameters) and set(names) == set(parameters) else targets
