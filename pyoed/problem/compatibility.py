"""Whether two problems describe one study, so that a design and its data mean the same in both."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyoed.checks import is_number
from pyoed.errors import InputError
from pyoed.messages import listed
from pyoed.problem.experiment import ResolvedExperiment, as_experiments
from pyoed.problem.problem import Problem
from pyoed.problem.sensor import Sensor
from pyoed.problem.statement import Statement

_OF_A_MODEL = ("output", "sigma", "relative", "covariance", "noise")  # of a sensor's arguments


def unlike(first: Problem, second: Problem) -> str | None:
    """The first difference between the problems' design spaces, in words, or None."""
    experiments = {experiment.name: experiment for experiment in second.experiment_set.experiments}
    if set(experiments) != {experiment.name for experiment in first.experiment_set.experiments}:
        return f"their experiments: {listed(first.experiment_set.names)} against {listed(second.experiment_set.names)}"
    for experiment in first.experiment_set.experiments:
        if difference := _unlike_experiments(experiment, experiments[experiment.name]):
            return f"experiment {experiment.name!r}, in {difference}" if experiment.name else difference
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
    """Why the flat controls or readings of two compatible problems do not match entry by entry, or None."""
    ours, theirs = first.control_rules, second.control_rules
    if list(ours.slices) != list(theirs.slices) or first.experiment_set.places != second.experiment_set.places:
        return "how their experiments list or share controls and sensors. State the experiments in the same way"
    pairs = zip(first.experiment_set.settings, second.experiment_set.settings, strict=True)
    if not all(_same(one.control_rules.edges, other.control_rules.edges) for one, other in pairs):
        return "the times at which their controls switch. Give both models the same t0"
    if not (_same(ours.bound, theirs.bound) and _same(ours.matrix.toarray(), theirs.matrix.toarray())):
        return "what a control's total counts: as a dose's amount, it is not given at the same times in both"
    return None


def on_common_channels(problems: Mapping[str, Problem]) -> dict[str, Problem]:
    """Compatible problems, restated so that their simulated data have the same channels.

    Where one model computes the size of a sensor's noise, all do. So do all where their noise differs and runs are
    repeated, since the mean of the repeats then leaves out what their scatter says.
    """
    names = set()
    for experiments in zip(*(problem.experiment_set.experiments for problem in problems.values()), strict=True):
        for name in experiments[0].sensors:
            sensors = [experiment.sensors[name] for experiment in experiments]
            kinds = [
                (each.noise, each.sigmas, each.relatives) if experiments[0].repeats > 1 else None for each in sensors
            ]
            if any(kind != kinds[0] for kind in kinds) or len({each.scaled.tobytes() for each in sensors}) > 1:
                names.add(name)
    found = {model: _with_computed_noise(problem, names) if names else problem for model, problem in problems.items()}
    first, *others = found.values()
    if any(misaligned(first, each) or not np.array_equal(first.noise.sensor, each.noise.sensor) for each in others):
        raise InputError(f"The rivals' noise in {listed(sorted(names))} cannot be compared. State it in the same way.")
    return found


@dataclass(frozen=True)
class _Constant:
    value: float

    def __call__(self, t: Any, x: Any, u: Any, p: Any) -> float:
        return self.value


def _with_computed_noise(problem: Problem, names: set[str]) -> Problem:
    def restated(sensors: Any) -> Any:
        if not isinstance(sensors, Mapping):
            return sensors
        return dict(sensors) | {
            name: sensor.replace(sigma=[_Constant(each) if is_number(each) else each for each in sensor.sigmas])
            for name, sensor in sensors.items()
            if name in names and sensor.sigma is not None
        }

    experiments = None if problem.experiments is None else as_experiments(problem.experiments)
    return problem.replace(
        sensors=restated(problem.sensors),
        experiments=experiments
        and {name: each.replace(sensors=restated(each.sensors)) for name, each in experiments.items()},
    )


def _unlike_experiments(first: ResolvedExperiment, second: ResolvedExperiment) -> str | None:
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
    if len({(each.is_logarithmic, each.family.discrete, each.family.binary) for each in (first, second)}) > 1:
        return "kind of noise"
    if not _same(first.mixing, second.mixing):
        return "covariance"
    ours, theirs = first.arguments(), second.arguments()
    return next((name for name in ours if name not in _OF_A_MODEL and not _same(ours[name], theirs[name])), None)


def _same(first: Any, second: Any) -> bool:
    if isinstance(first, Statement) and isinstance(second, Statement):
        return _same(first.arguments(), second.arguments())
    if isinstance(first, Mapping) and isinstance(second, Mapping):
        return set(first) == set(second) and all(_same(first[key], second[key]) for key in first)
    if first is None or second is None:
        return first is second
    if isinstance(first, str):
        return first == second
    first, second = np.squeeze(first), np.squeeze(second)
    return first.shape == second.shape and bool(np.allclose(first, second, rtol=1e-12, atol=0))
