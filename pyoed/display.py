"""How problems, priors and designs are shown, in a terminal and in a notebook."""

import html
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyoed.arrays import Array

_MOST = 60  # rows of a table, or changes of a control
_WIDTH = 100
_LEFT = ' style="text-align:left"'


def as_text(title: str, rows: Mapping[str, str]) -> str:
    """A title, and below it each row that has something to say."""
    width = max(map(len, rows), default=0)
    lines = (
        f"  {name:<{width}}  " + text.replace("\n", "\n" + " " * (width + 4)) for name, text in rows.items() if text
    )
    return "\n".join([title, *lines])


def as_html(title: str, rows: Mapping[str, str], table: pd.DataFrame | None = None, notes: Iterable[str] = ()) -> str:
    texts = {html.escape(name): html.escape(text).replace("\n", "<br>") for name, text in rows.items() if text}
    cells = [f"<tr><th{_LEFT}>{name}</th><td{_LEFT}>{text}</td></tr>" for name, text in texts.items()]
    parts = [f"<p><b>{html.escape(title)}</b></p>"] if title else []
    parts += [f"<table>{''.join(cells)}</table>"] if cells else []
    if table is not None:
        labelled = not isinstance(table.index, pd.RangeIndex)
        parts.append(
            table.to_html(index=labelled, max_rows=_MOST, float_format=f"{{:.{4 if labelled else 6}g}}".format)
        )
    return "".join([*parts, *(f"<p>{html.escape(note)}</p>" for note in notes)])


def course(values: Array, switches: Array | None, ramps: Array | None = None) -> str:
    """A control's values and, where they are known, the times at which it changes, or between which it ramps."""
    shown = [f"{value:.4g}" for value in values]
    if ramps is not None:
        changes = [f"ramp to {{}} from t = {a:.6g} to {b:.6g}" for a, b in zip(ramps, ramps[1:], strict=False)]
    elif switches is not None:
        changes = [f"{{}} from t = {time:.6g}" for time in switches]
    else:
        return " ".join(shown)
    pairs = zip(shown, shown[1:], changes, strict=False)
    steps = [shown[0], *(change.format(after) for before, after, change in pairs if after != before)]
    if len(steps) > 1:
        steps[0] += " at first"
    lines = [""]
    for step in _some(steps):
        if len(lines[-1]) + len(step) > _WIDTH:
            lines.append("")
        lines[-1] += f"{step}, "
    return "\n".join(line.strip() for line in lines).removesuffix(",")


def problem_rows(problem: Any) -> dict[str, str]:
    experiments = [
        _experiment(experiment, problem) for experiment in problem.experiment_set.experiments if experiment.name
    ]
    choice = [f"at most {problem.choose} of"] if problem.choose else ["all read alike"] * problem.shared_times
    return {
        "states": ", ".join(problem.model.states),
        "parameters": f"{', '.join(problem.model.parameters)} ({len(problem.prior_nodes.masses)} prior nodes)",
        "random": "\n".join(f"{name}: {each}" for name, each in problem.random.items()),
        "targets": ", ".join(problem.targets),
        "controls": "\n".join(_control(name, control) for name, control in problem.controls.items()),
        "sensors": "\n".join(_sensor(name, sensor) for name, sensor in problem.sensors.items()),
        "times": _times(problem.times),
        "experiments": "\n".join([*choice, *_some(experiments)]),
        "constraints": "\n".join(_constraint(*pair) for pair in problem.constraints.items()),
        "solver": problem.solver or "",
        "budget": f"{problem.budget:g}" + (f", at least {problem.min_spacing:g} apart" if problem.min_spacing else ""),
    }


def _some(items: Sequence[str]) -> list[str]:
    return [*items[:_MOST], *[f"and {len(items) - _MOST:,} more"] * (len(items) > _MOST)]


def _times(times: Array) -> str:
    return f"{len(times)} candidates from {times[0]:g} to {times[-1]:g}" if len(times) > 1 else f"only {times[0]:g}"


def _control(name: str, control: Any) -> str:
    if hasattr(control, "distribution"):
        return f"{name} about {control}"
    low, high = control.bounds()
    timing = ", in ramps" * control.is_ramp + ", with movable switches" * control.movable
    if (low == high).all():
        return f"{name} = {' '.join(f'{value:g}' for value in (low if np.ptp(low) else low[:1]))}{timing}"
    intervals = f" on {control.intervals} intervals" * (control.intervals > 1)
    if control.levels is not None:
        return f"{name} in {{{', '.join(_some([f'{level:g}' for level in control.levels]))}}}{intervals}{timing}"
    return f"{name} in [{control.low:g}, {control.high:g}]{intervals}{timing}"


def _sensor(name: str, sensor: Any) -> str:
    """With the arguments that are not at their defaults."""
    return f"{name}: {' '.join(repr(sensor).split()).partition('(')[2].removesuffix(')')}"


def _experiment(experiment: Any, problem: Any) -> str:
    """What sets it apart."""
    own = [
        _control(name, control)
        for name, control in experiment.controls.items()
        if control is not problem.controls.get(name)
    ]
    own += [f"sensors {', '.join(experiment.sensors)}"] * (experiment.sensors != problem.sensors)
    own += [_times(experiment.times)] * (not np.array_equal(experiment.times, problem.times))
    own += [f"budget {experiment.budget:g}"] * bool(np.isfinite(experiment.budget))
    runs = f"{experiment.choices[0]} to {experiment.choices[-1]}" if experiment.is_open else str(experiment.repeats)
    own += [f"{runs} subjects" if problem.is_population else f"run {runs} times"] * (runs != "1")
    own += [f"cost {experiment.cost:g} each"] * bool(experiment.cost)
    return experiment.name + (f": {'; '.join(own)}" if own else "")


def _constraint(name: str, limit: Any) -> str:
    return f"{name} {limit.wording}, with probability {limit.probability:g}"
