"""What to do and when: the protocol's rows, in words."""

from collections import Counter
from itertools import groupby
from typing import Any

from pyoed.formats.protocol import labelled_steps
from pyoed.formats.steps import Step
from pyoed.problem.design import Design
from pyoed.problem.problem import Problem
from pyoed.report.markup import Markup, joined, number, table, tag


def steps_table(problem: Problem, design: Design, units: dict[str, str]) -> Markup:
    """A row for each time, with a line for each thing to do then."""
    rows = []
    for time, together in groupby(labelled_steps(problem, design, units), lambda step: _shown(step.time, 7)):
        lines = []
        for action, group in groupby(together, lambda step: step.action):
            steps = list(group)
            lines += [_readings(steps)] if action == "read" else [_words(step, units) for step in steps]
        rows.append([time, joined(tag("div", line) for line in lines)])
    return table(["Time" + in_brackets(units.get("time", "")), "What to do"], rows, "steps")


def in_brackets(remark: str) -> str:
    return f" ({remark})" if remark else ""


def _shown(value: float | str, digits: int = 4) -> str:
    return value if isinstance(value, str) else number(value, digits)


def _words(step: Step, units: dict[str, str]) -> Markup:
    item, amount = tag("b", step.item), f"{_shown(step.setting)} {step.unit}".strip()
    words: list[Any] = [step.details.capitalize()]
    if step.action == "set":
        words = ["Set ", item, " to ", tag("b", amount)]
    elif step.action == "event":
        words = [item, " ", step.details]
    elif step.action == "dose":
        words = ["Give ", tag("b", f"an amount that {step.setting}" if isinstance(step.setting, str) else amount)]
        words += [" into ", item]
        if step.duration and isinstance(step.duration, str):
            words.append(f" over a time that {step.duration}")
        elif step.duration:
            words += [" over ", tag("b", f"{_shown(step.duration)} {units.get('time', '')}".strip())]
        words.append(in_brackets(step.details))
    return joined(words)


def _readings(steps: list[Step]) -> Markup:
    words: list[Any] = []
    for (sensor, unit), count in Counter((step.sensor, step.unit) for step in steps).items():
        words += [", " if words else "Read ", tag("b", sensor, kind="read"), in_brackets(unit)]
        words += [f" {count} times"] * (count > 1)
    return joined([*words, in_brackets(steps[0].details)])
