"""Whether two problems describe one experiment, so that a design and its data mean the same in both."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pyoed.messages import listed
from pyoed.problem.problem import Problem
from pyoed.problem.sensor import Sensor, StudentT
from pyoed.problem.statement import Statement

_OF_PROBLEMS = ("times", "budget", "min_spacing", "horizon")
_OF_A_MODEL = ("output", "sigma", "relative", "covariance", "noise")  # of a sensor's arguments


def unlike(first: Problem, second: Problem) -> str | None:
    """The first difference that matters, in words."""
    for what, ours, theirs in (("controls", first.controls, second.controls), ("sensors", first.sensors, second.sensors)):
        if set(ours) != set(theirs):
            return f"their {what}: {listed(ours)} against {listed(theirs)}. Give both the same names"
    for name in (name for name in _OF_PROBLEMS if not _same(getattr(first, name), getattr(second, name))):
        return f"their {name}. Give both the same"
    for name in (name for name, control in first.controls.items() if not _same(control, second.controls[name])):
        return f"the control {name!r}. Give both the same Control"
    for name, sensor in first.sensors.items():
        if what := _unlike_sensors(sensor, second.sensors[name]):
            return f"the {what} of sensor {name!r}. Only its output and the size and tails of its noise may differ"
    ours, theirs = first.control_rules, in_order_of(first, second).control_rules
    if not _same(ours.edges, theirs.edges):
        return "the times at which their controls switch. Give both models the same t0, or the controls their switches"
    if ours.matrix.shape != theirs.matrix.shape or not (_same(ours.bound, theirs.bound) and _same(ours.matrix, theirs.matrix)):
        return "what a control's total counts: it is a dose's amount in one, and not at the same times in the other"
    return None


def in_order_of(first: Problem, second: Problem) -> Problem:
    """`second`, with its controls and sensors in the order of `first`."""
    given = {what: (list(getattr(first, what)), getattr(second, what)) for what in ("controls", "sensors")}
    changes = {what: {name: own[name] for name in order} for what, (order, own) in given.items() if order != list(own)}
    return second.replace(**changes) if changes else second


def _unlike_sensors(first: Sensor, second: Sensor) -> str | None:
    if len(first.outputs) != len(second.outputs):
        return "number of outputs"
    if _scale(first) != _scale(second):
        return "kind of noise"
    if not _same(first.mixing, second.mixing):
        return "covariance"
    ours, theirs = first.arguments(), second.arguments()
    return next((name for name in ours if name not in _OF_A_MODEL and not _same(ours[name], theirs[name])), None)


def _scale(sensor: Sensor) -> str:
    """Densities can be compared only among values of one kind."""
    return "gaussian" if isinstance(sensor.noise, StudentT) or sensor.noise == "laplace" else sensor.noise


def _same(first: Any, second: Any) -> bool:
    if isinstance(first, Statement) and isinstance(second, Statement):
        return _same(first.arguments(), second.arguments())
    if isinstance(first, Mapping) and isinstance(second, Mapping):
        return set(first) == set(second) and all(_same(first[key], second[key]) for key in first)
    if first is None or second is None:
        return first is second
    first, second = (each.toarray() if hasattr(each, "toarray") else np.squeeze(each) for each in (first, second))
    return first.shape == second.shape and bool(np.allclose(first, second, rtol=1e-12, atol=0))
