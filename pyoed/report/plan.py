"""What to do and when: the protocol's rows, in words."""

from collections import Counter
from itertools import groupby
from typing import Any

import numpy as np

from pyoed.arrays import Array
from pyoed.evaluate.shares import constraint_shares
from pyoed.formats.parts import Part
from pyoed.formats.protocol import labelled_steps
from pyoed.formats.steps import Step, stated_steps, stated_words
from pyoed.problem.design import Design
from pyoed.problem.problem import Problem
from pyoed.report.markup import Markup, apart, joined, number, table, tag
from pyoed.report.population import Windows
from pyoed.report.words import bench_steps, shown, titles

_NAMED = 10


def steps_table(part: Part, units: dict[str, str], windows: Windows) -> Markup:
    """A row for each time, with a line for each kind of thing to do then."""
    rows, every = [], bench_steps(labelled_steps(part.problem, part.design, units))
    for time, together in groupby(every, lambda step: shown(step.time, 7)):
        lines = []
        for action, group in groupby(together, lambda step: step.action):
            steps = list(group)
            if action in ("read", "set"):
                lines.append(_readings(steps, windows) if action == "read" else _settings(steps))
            else:
                lines += [_words(step, units) for step in steps]
        rows.append([time, joined(tag("div", line) for line in lines)])
    return table(["Time" + in_brackets(units.get("time", "")), "What to do"], rows, "steps")


def overview(problem: Problem, parts: list[Part], units: dict[str, str]) -> Markup:
    """A row for each of several experiments, with the controls in which they differ, and a link to its steps."""
    settings = [{name: _span(values) for name, values in part.design.controls.items()} for part in parts]
    routine, stated = problem.model.routine, [_stated(part) for part in parts]
    hidden = routine.selectors if routine else ()
    differing = [name for name in settings[0] if name not in hidden and len({own[name] for own in settings}) > 1]
    rows = []
    for place, (part, own) in enumerate(zip(parts, settings, strict=True)):
        words = [f"{name} = {own[name]} {units.get(name, '')}".strip() for name in differing]
        own_words = ", ".join([*words, *(each for each in stated[place] if not all(each in other for other in stated))])
        link = tag("a", titles(problem)[part.name], href=f"#experiment-{place + 1}")
        rows.append([link, own_words, str(part.repeats), number(part.design.schedule["weight"].sum(), 6)])
    idle = [title for name, title in titles(problem).items() if name not in {part.name for part in parts}]
    named = "; ".join(idle) if len(idle) <= _NAMED else f"the other {len(idle)} that were on offer"
    remark = [tag("p", f"Not to be run: {named}.", kind="aside")] if idle else []
    unit, runs = ("Group", "Subjects") if problem.is_population else ("Experiment", "Runs")
    headings = [unit, "Settings" * any(row[1] for row in rows), runs, "Readings each"]
    return joined([table(headings, rows, "overview"), *remark])


def _stated(part: Part) -> list[str]:
    steps = stated_steps(part.problem, part.problem.control_vector(part.design.controls))
    return [stated_words(step, part.problem.model.t0) for step in bench_steps(steps) if step.action == "set"]


def limits_table(problem: Problem, design: Design, engine: str) -> Markup:
    """How likely each constraint is to hold throughout."""
    rows = []
    for row in constraint_shares(problem, design, engine=engine).to_dict("records"):
        limit = problem.members[row.get("model", "")].constraints[row["constraint"]]
        where = ", ".join(f"{key} {row[key]}" for key in ("experiment", "model") if key in row)
        shares = [f"{number(np.floor(1e4 * row[key] + 1e-6) / 100, 4)}%" for key in ("share", "probability")]
        shares[0] = f"all of {row['draws']:,} draws" if row["share"] == 1 and row["draws"] > 1 else shares[0]
        badge = tag("span", "kept" if row["kept"] else "not kept", kind=f"badge {'well' if row['kept'] else 'broken'}")
        rows.append([joined([tag("b", row["constraint"]), f" {limit.wording} ", tag("small", where)]), *shares, badge])
    text = "The chance is that of staying within the limit whenever it applies, given what is known now."
    return joined([table(["Limit", "Chance", "Asked for", ""], rows, "limits"), tag("p", text, kind="aside")])


def _span(values: Array) -> str:
    return " to ".join(dict.fromkeys([shown(values.min()), shown(values.max())]))


def in_brackets(remark: str) -> str:
    return f" ({remark})" if remark else ""


def _words(step: Step, units: dict[str, str]) -> Markup:
    item, amount = tag("b", step.item), f"{shown(step.setting)} {step.unit}".strip()
    words: list[Any] = [step.details.capitalize()]
    if step.action == "perturb":
        words = [tag("b", step.details)]
    elif step.action == "event":
        words = [item, " ", step.details]
    elif step.action == "record":
        words = ["Record each subject's ", item, in_brackets(step.unit), f": {step.details}"]
    elif step.action == "ramp":
        words = ["Ramp ", step.item, " ", tag("b", step.details)]
    elif step.action == "dose":
        words = ["Give ", tag("b", f"an amount that {step.setting}" if isinstance(step.setting, str) else amount)]
        words += [" into ", item]
        if step.duration and isinstance(step.duration, str):
            words.append(f" over a time that {step.duration}")
        elif step.duration:
            words += [" over ", tag("b", f"{shown(step.duration)} {units.get('time', '')}".strip())]
        words.append(in_brackets(step.details))
    return joined(words)


def _settings(steps: list[Step]) -> Markup:
    words: list[Any] = []
    for step in steps:
        words += [", " if words else "Set ", step.item, " to ", tag("b", f"{shown(step.setting)} {step.unit}".strip())]
    return joined(words)


def _readings(steps: list[Step], windows: Windows) -> Markup:
    words: list[Any] = []
    for (item, sensor, unit), count in Counter((step.item, step.sensor, step.unit) for step in steps).items():
        words += [", " if words else "Read ", tag("b", sensor, kind="read"), in_brackets(unit)]
        words += [f" {count} times"] * (count > 1)
        if ends := windows.get((steps[0].time, item or sensor)):
            words += [" ", tag("small", "window: ", " to ".join(dict.fromkeys(apart(ends))))]
    return joined([*words, in_brackets(steps[0].details)])
