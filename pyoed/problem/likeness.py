"""Whether two problems describe one study, so that a design and its data mean the same in both."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pyoed.messages import listed
from pyoed.problem.experiment import Arm
from pyoed.problem.problem import Problem
from pyoed.problem.sensor import Sensor, StudentT
from pyoed.problem.statement import Statement

_OF_A_MODEL = ("output", "sigma", "relative", "covariance", "noise")  # of a sensor's arguments


def unlike(first: Problem, second: Problem) -> str | None:
    """The first difference that matters, in words."""
    arms = {arm.name: arm for arm in second.programme.arms}
    if set(arms) != {arm.name for arm in first.programme.arms}:
        return f"their experiments: {listed(first.programme.names)} against {listed(second.programme.names)}"
    for arm in first.programme.arms:
        if difference := _unlike_arms(arm, arms[arm.name]):
            return f"experiment {arm.name!r}, in {difference}" if arm.name else difference
    for name in ("budget", "min_spacing", "horizon", "choose"):
        if not _same(getattr(first, name), getattr(second, name)):
            return f"their {name}. Give both the same"
    return None


def in_order_of(first: Problem, second: Problem) -> Problem:
    """`second`, with its controls, sensors and experiments in the order of `first`."""
    changes: dict[str, Any] = {}
    for what in ("controls", "sensors", "experiments"):
        ours, theirs = getattr(first, what), getattr(second, what)
        if isinstance(ours, Mapping) and isinstance(theirs, Mapping) and list(ours) != list(theirs):
            changes[what] = {name: theirs[name] for name in (*ours, *theirs) if name in theirs}
    return second.replace(**changes) if changes else second


def misaligned(first: Problem, second: Problem) -> str | None:
    """Why the flat controls or readings of two like problems do not match entry by entry."""
    ours, theirs = first.control_rules, second.control_rules
    if list(ours.slices) != list(theirs.slices) or first.programme.places != second.programme.places:
        return "how their experiments list or share controls and sensors. State the experiments in the same way"
    pairs = zip(first.programme.settings, second.programme.settings, strict=True)
    if not all(_same(one.control_rules.edges, other.control_rules.edges) for one, other in pairs):
        return "the times at which their controls switch. Give both models the same t0"
    if not (_same(ours.bound, theirs.bound) and _same(ours.matrix.toarray(), theirs.matrix.toarray())):
        return "what a control's total counts: as a dose's amount, it is not given at the same times in both"
    return None


def _unlike_arms(first: Arm, second: Arm) -> str | None:
    for what in ("controls", "sensors"):
        if set(ours := getattr(first, what)) != set(theirs := getattr(second, what)):
            return f"their {what}: {listed(ours)} against {listed(theirs)}. Give both the same names"
    for name in ("times", "budget", "repeats"):
        if not _same(getattr(first, name), getattr(second, name)):
            return f"their {name}. Give both the same"
    for name, control in first.controls.items():
        if not _same(control, second.controls[name]):
            return f"the control {name!r}. Give both the same Control"
    for name, sensor in first.sensors.items():
        if difference := _unlike_sensors(sensor, second.sensors[name]):
            return (
                f"the {difference} of sensor {name!r}. Only its output and the size and tails of its noise may differ"
            )
    return None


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
    kind = "gaussian" if isinstance(sensor.noise, StudentT) else sensor.noise
    return {"laplace": "gaussian", "loglaplace": "lognormal"}.get(kind, kind)


def _same(first: Any, second: Any) -> bool:
    if isinstance(first, Statement) and isinstance(second, Statement):
        return _same(first.arguments(), second.arguments())
    if isinstance(first, Mapping) and isinstance(second, Mapping):
        return set(first) == set(second) and all(_same(first[key], second[key]) for key in first)
    if first is None or second is None:
        return first is second
    first, second = np.squeeze(first), np.squeeze(second)
    return first.shape == second.shape and bool(np.allclose(first, second, rtol=1e-12, atol=0))
