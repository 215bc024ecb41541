"""Rounding a design's controls to the steps in which a pump or a pipette can be set."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pyoed.arrays import Array
from pyoed.checks import as_number
from pyoed.errors import InputError
from pyoed.formats.parts import rejoined, split
from pyoed.messages import unknown
from pyoed.problem.constraints import SLACK
from pyoed.problem.control import Control
from pyoed.problem.design import Design
from pyoed.problem.problem import Problem


def rounded(problem: Problem, design: Design, resolution: Any) -> Design:
    """Each control at the nearest multiple of its resolution within its bounds.

    Values go down where `max_total`, `max_step` or `max_rate` needs that. One that is fixed, or has levels, stays as it
    was stated. The resolution of "time" is that of movable switches.
    """
    parts = split(problem, design)
    return rejoined([part._replace(design=_rounded(part.problem, part.design, resolution)) for part in parts])


def _rounded(problem: Problem, design: Design, resolution: Any) -> Design:
    """`rounded` for one experiment."""
    rules, controls = problem.control_rules, problem.control_vector(design.controls)
    given = resolution if isinstance(resolution, Mapping) else dict.fromkeys(problem.controls, resolution)
    widths = {name: np.diff(rules.edges_under(name, controls)) for name in problem.controls}
    if "time" in given and "time" not in problem.controls:
        step = as_number("The resolution of 'time'", given["time"], above=0)
        for name, gap in rules.gaps.items():
            controls[rules.timing[name]] = _rounded_edges(name, controls[rules.timing[name]], gap, step)
        ramps = (name for name in rules.gaps if problem.controls[name].max_rate and name not in given)
        for name in ramps:
            controls[rules.slices[name]] = _smoothed(
                controls[rules.slices[name]],
                _largest_steps(problem.controls[name], np.diff(controls[rules.timing[name]])),
            )
        given = {name: size for name, size in given.items() if name != "time"}
    for name, size in given.items():
        if name not in problem.controls:
            raise InputError(f"In resolution: {unknown('control', name, [*problem.controls, 'time'])}")
        step, control = as_number(f"The resolution of {name!r}", size, above=0), problem.controls[name]
        if (
            step < 1e-12 * max(abs(control.low), abs(control.high))
            or control.levels is not None
            or (rules.low == rules.high)[rules.slices[name]].all()
        ):
            continue
        least, most = np.ceil(control.low / step - SLACK), np.floor(control.high / step + SLACK)
        if least > most:
            raise InputError(
                f"No multiple of {step:g} lies between the bounds of {name!r}, {control.low:g} and {control.high:g}. "
                "Give it a finer resolution."
            )
        part, total = rules.slices[name], np.array([each == f"max_total of control {name!r}" for each in rules.labels])
        counts = controls[part] / step
        inside = (counts >= control.low / step - SLACK) & (counts <= control.high / step + SLACK)
        whole = np.where(inside, np.floor(counts + 0.5).clip(least, most), np.floor(counts + 0.5))
        jumps = np.floor(_largest_steps(control, np.diff(rules.edges_under(name, controls))) / step + SLACK)
        was_broken = (
            np.abs(np.diff(counts)) > _largest_steps(control, widths[name]) / step * (1 + SLACK) + SLACK
        ).any()
        if was_broken or not jumps.any():  # with a step that the limits forbid, only a flat line would do
            jumps[:] = np.inf
        whole = _smoothed(whole, jumps)
        for _ in range(len(whole) + 1):
            controls[part] = [float(f"{each * step:.14g}") + 0.0 for each in whole]
            is_over = (total * (rules.matrix @ controls > rules.bound + SLACK * np.abs(rules.bound))).any()
            if not is_over or not (raised := np.where(whole > least, whole - counts, 0)).max() > SLACK:
                break
            whole[len(whole) - 1 - raised[::-1].argmax()] -= 1
            whole = _smoothed(whole, jumps)
    return problem.setting.design(controls, design.schedule)


def _largest_steps(control: Control, widths: Array) -> Array:
    """From each value to the next, where the intervals have these `widths`."""
    return np.minimum((control.max_rate or np.inf) * widths, control.max_step or np.inf)[: control.size - 1]


def _rounded_edges(name: str, edges: Array, gap: float, step: float) -> Array:
    """The inner edges at multiples of `step` after the start, and still `gap` apart."""
    apart = max(np.ceil(gap / step - SLACK), 1) * np.arange(1, len(edges) - 1)
    most = np.floor((edges[-1] - edges[0] - gap) / step + SLACK) - apart[-1]
    if most < 0:
        raise InputError(
            f"The switches of {name!r} do not fit on multiples of {step:g}. Give 'time' a finer resolution."
        )
    counts = np.maximum.accumulate(np.clip(np.round((edges[1:-1] - edges[0]) / step) - apart, 0, most)) + apart
    return np.array([edges[0], *(float(f"{edges[0] + each * step:.15g}") for each in counts), edges[-1]])


def _smoothed(values: Array, jumps: Array) -> Array:
    """The largest sequence that nowhere exceeds `values`, and changes by at most `jumps` from one entry to the next."""
    values = values.copy()
    for k in range(len(jumps)):
        values[k + 1] = min(values[k + 1], values[k] + jumps[k])
    for k in reversed(range(len(jumps))):
        values[k] = min(values[k], values[k + 1] + jumps[k])
    return values
