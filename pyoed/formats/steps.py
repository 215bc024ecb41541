"""A design as the steps of a bench protocol, in the order of time: settings, doses and readings."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from pyoed.arrays import Array
from pyoed.errors import InputError
from pyoed.formats.doses import GivenDose, given_doses, only_dosed, regimens
from pyoed.formats.readings import rounding_error, same_time
from pyoed.problem.constraints import SLACK
from pyoed.problem.covariate import Covariate
from pyoed.problem.design import Design, as_schedule
from pyoed.problem.problem import Problem
from pyoed.tables.columns.times import STEADY

BEFORE = "before the start"
UNCERTAIN = "depends on the parameters"
WAIT = "keep the last settings until nothing changes"
TROUGH, AFTER_DOSE = "just before the dose", "just after the dose"
STEADY_STATE = "at steady state on this regimen"


class Step(NamedTuple):
    """One row of a protocol."""

    time: float | str
    action: str
    item: str = ""
    setting: float | str = ""
    duration: float | str = ""
    sensor: str = ""
    value: str = ""
    unit: str = ""
    details: str = ""


def list_steps(problem: Problem, design: Design, units: Mapping[str, str]) -> list[Step]:
    """The steps of one experiment. At one time, troughs come first, then settings, doses and other readings."""
    controls, hidden = problem.control_vector(design.controls), hidden_controls(problem)
    stated = stated_steps(problem, controls)
    readings = list(_readings(problem, design, controls))
    timed = [
        *((time, step) for time, step in readings if step.details == TROUGH),
        *((float(step.time), step) for step in stated if step.time != BEFORE),
        *((step.time, step) for step in _settings(problem, controls, hidden, units)),
        *(
            (dose.time.median, dose_step(problem, controls, dose, hidden, units))
            for dose in regimens(problem, controls)
        ),
        *((time, step) for time, step in readings if step.details != TROUGH),
    ]
    times = np.unique([time for time, _ in timed if np.isfinite(time)])
    apart = np.diff(times, prepend=-np.inf) > 1e-12 * problem.setting.span + rounding_error(times)
    moments = np.append(times[apart], np.inf)  # times that differ only by rounding are one, and keep the order above
    timed.sort(key=lambda pair: np.searchsorted(moments, pair[0], side="right"))
    early = [*preparation(problem, controls, hidden), *(step for step in stated if step.time == BEFORE)]
    return [*_covariates(problem), *early, *_events(problem), *(step for _, step in timed)]


def hidden_controls(problem: Problem) -> list[str]:
    """The controls that get no `set` row: those that only time or size a dose, covariates, and PEtab's selectors."""
    selectors = problem.model.routine.selectors if problem.model.routine else ()
    return [*only_dosed(problem), *problem.covariates, *selectors]


def _covariates(problem: Problem) -> Iterator[Step]:
    for name, control in problem.controls.items():
        if isinstance(control, Covariate):
            yield Step(BEFORE, "record", name, details=f"about {control}")


def stated_steps(problem: Problem, controls: Array) -> list[Step]:
    """For a model from PEtab, the condition table's settings in the experiment that `controls` select; else none."""
    if problem.model.routine is None:
        return []
    own = problem.model.routine.followed({name: controls[part] for name, part in problem.control_rules.slices.items()})
    steps = [Step(BEFORE if time == -np.inf else time, "set", item, setting) for time, item, setting in own.changes]
    return [*steps, *[_equilibration(own.start)] * own.equilibrates]


def stated_words(step: Step, start: float | str = BEFORE) -> str:
    """A `set` step as a caption, such as `feed = 2 from t = 4`. The time is left out if it is `start`."""
    value = step.setting if isinstance(step.setting, str) else f"{step.setting:.4g}"
    when = "" if step.time == start else f" {BEFORE}" if step.time == BEFORE else f" from t = {step.time:.12g}"
    return f"{step.item} = {value}{when}"


def preparation(problem: Problem, controls: Array, hidden: list[str]) -> Iterator[Step]:
    """The steps that lead to the steady state from which the experiment starts."""
    if (levels := problem.model.equilibrate) is not None and problem.model.routine is None:
        for name, part in problem.control_rules.slices.items():
            if name not in hidden:
                yield Step(BEFORE, "set", name, float(levels.get(name, controls[part.start])))
        yield _equilibration(problem.model.t0)


def _equilibration(start: float) -> Step:
    return Step(BEFORE, "equilibrate", details=f"wait until nothing changes, then start at t = {start:.15g}")


def _events(problem: Problem) -> Iterator[Step]:
    """A note for each of the model's own events. Those that only apply PEtab conditions are left out."""
    devices = problem.model.routine.events if problem.model.routine else 0
    for number, event in enumerate(problem.model.events[devices:], start=1):
        details = f"changes whenever the condition of the model's event {number} turns true"
        yield Step("any", "event", ", ".join(event.then), details=details)


def _settings(problem: Problem, controls: Array, hidden: list[str], units: Mapping[str, str]) -> Iterator[Step]:
    """Each input's first value, and every change."""
    rules = problem.control_rules
    for name, part in rules.slices.items():
        values = controls[part].tolist()
        edges = [float(f"{each:.15g}") for each in rules.edges_under(name, controls)]
        for k in [] if name in hidden else np.flatnonzero(np.diff(values, prepend=np.nan) != 0).tolist():
            if k and rules.controls[name].is_ramp:
                length = float(f"{np.diff(rules.edges_under(name, controls))[k - 1]:.15g}")
                words = f"from {values[k - 1]:.4g} to {quantity(values[k], units.get(name))}"
                words += f" over {quantity(length, units.get('time'))}"
                yield Step(edges[k - 1], "ramp", name, values[k], length, details=words)
            else:
                yield Step(edges[k], "set", name, values[k])


def quantity(value: float, unit: str | None, digits: int = 4) -> str:
    return f"{value:.{digits}g} {unit or ''}".strip()


def dose_step(problem: Problem, controls: Array, dose: GivenDose, hidden: list[str], units: Mapping[str, str]) -> Step:
    """The row of a dose. Its details give its regimen, the values of the `hidden` controls behind it, and the range of
    what is uncertain.
    """
    rules, parts = problem.control_rules, {"time": dose.time, "amount": dose.amount, "duration": dose.duration}
    if varying := [name for name in dose.controls if name in problem.covariates]:
        hidden = [name for name in hidden if name not in varying]
    details = regimen_words(dose, units.get("time")) + [f"for the median {name}" for name in varying]
    details += [
        f"with {name} = {float(controls[rules.slices[name]][rules.interval(name, np.array(dose.time.median))])!r}"
        for name in dose.controls
        if name in hidden and name != dose.amount_control
    ]
    details += [
        f"the {what} is {part.median:.3g}"
        + f", and {part.low:.3g} to {part.high:.3g} in 90% of the prior" * (part.low < part.high)
        for what, part in parts.items()
        if part.is_uncertain and what != "amount"
    ]
    time, amount, duration = (UNCERTAIN if part.is_uncertain else part.median for part in parts.values())
    return Step(time, "dose", dose.state, amount, duration or "", details="; ".join(details))


def regimen_words(dose: GivenDose, unit: str | None) -> list[str]:
    """Such as "every 12 h, 6 doses in all"."""
    if dose.every is None:
        return []
    every = (
        f"at an interval that {UNCERTAIN}"
        if dose.every.is_uncertain
        else f"every {quantity(dose.every.median, unit, 7)}"
    )
    return [every + f", {dose.doses} doses in all" * (dose.doses > 1), *[STEADY_STATE] * dose.steady]


def whole_readings(design: Design) -> Iterator[tuple[float, str]]:
    """The time and the sensor of each reading that is taken."""
    for time, name, weight in as_schedule(design.schedule).itertuples(index=False):
        if SLACK < weight < 1 - SLACK:
            raise InputError(
                f"The reading of {name!r} at t = {time:g} has the weight {weight:g}, but a protocol needs whole "
                "readings. Pass result.design, not result.relaxed."
            )
        if weight > SLACK:
            yield time, name


def _readings(problem: Problem, design: Design, controls: Array) -> Iterator[tuple[float, Step]]:
    """A reading at the time of a dose says on which side of it, where the order of the rows does not."""
    doses, listed = (
        np.array([each.time.median for each in find(problem, controls)]) for find in (given_doses, regimens)
    )
    for time, name in whole_readings(design):
        sensor = problem.sensors[name]
        when, details = (STEADY, WAIT) if np.isinf(time) else (time, "")
        if np.isfinite(time) and same_time(time, doses, problem.setting).any():
            is_clear = same_time(time, listed, problem.setting).any()
            details = TROUGH if sensor.before_dose else "" if is_clear else AFTER_DOSE
        for label in sensor.labels(name):
            yield time, Step(when, "read", name if sensor.is_vector else "", sensor=label, details=details)
