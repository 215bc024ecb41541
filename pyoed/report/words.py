"""Experiments in the words of the bench: by their conditions' names, and each in a sentence."""

from collections import Counter
from collections.abc import Iterable

import pandas as pd

from pyoed.formats.parts import Part, split
from pyoed.formats.petab.experiments import FACTOR
from pyoed.formats.protocol import labelled_steps
from pyoed.formats.steps import BEFORE, Step
from pyoed.problem.design import Design
from pyoed.problem.problem import Problem
from pyoed.problem.routine import perturbed_words
from pyoed.report.markup import counted, number, series

_LISTED, _LEVELS = 8, 3  # the most times of a sensor, and levels of an input, that a sentence lists


def titles(problem: Problem) -> dict[str, str]:
    """By the name of each experiment, what to call it. Those of a PEtab plan go by the conditions that they copy."""
    routine, found = problem.first.model.routine, {}
    for name in problem.experiment_set.names:
        stated = dict(routine.titles).get(name) if routine else None
        found[name] = stated or (f"{'Group' if problem.is_population else 'Experiment'} " * name.isdecimal() + name)
    return found


def heading(part: Part) -> str:
    """An experiment's title, with its number of subjects or runs."""
    title = titles(part.whole).get(part.name, "")
    if part.whole.is_population:
        return ", ".join(filter(None, [title, counted(part.repeats, "subject")]))
    return title + f", run {part.repeats} times" * (part.repeats > 1)


def bench_steps(steps: Iterable[Step]) -> list[Step]:
    """The steps, with an action "perturb" in place of each new setting of a PEtab plan's factor on a rate or amount."""
    found, factors = list[Step](), dict[str, float]()
    for step in steps:
        if step.action != "set" or not step.item.startswith(FACTOR) or isinstance(step.setting, str):
            found.append(step)
        elif factors.get(step.item, 1) != step.setting:
            factors[step.item], name = step.setting, step.item.removeprefix(FACTOR)
            is_set = any((each.time, each.action, each.item) == (step.time, "set", name) for each in found)
            words = perturbed_words(name, step.setting, imperative=True)
            found.append(Step(step.time, "perturb", name, details=words + " (its setting allows for that)" * is_set))
    return found


def sentence(part: Part, units: dict[str, str]) -> str:
    """What is set, given and read in one experiment. Long lists are only counted."""
    steps, unit = labelled_steps(part.problem, part.design, units), units.get("time", "")
    designed = {name for name, each in part.problem.controls.items() if each.low < each.high}
    clauses, new = [], getattr(getattr(part.problem.model.routine, "plan", None), "new_observables", ())
    for name in dict.fromkeys(step.item for step in steps if step.action == "set" and step.item in designed):
        own = [step for step in steps if step.item == name and step.action in ("set", "ramp") and step.time != BEFORE]
        if len(own) > _LEVELS or any(step.action == "ramp" for step in own):
            clauses.append(f"steer {name} as in the steps")
        elif own:
            levels = [_amount(step) + f" from {_times([step.time], unit)}" * (step is not own[0]) for step in own]
            clauses.append(f"set {name.removeprefix('varied ')} to {', then '.join(levels)}")
    doses = [step for step in steps if step.action == "dose"]
    if 0 < len(doses) <= 2 and not any(isinstance(step.setting, str) or step.details for step in doses):
        clauses += [f"give {_amount(step)} into {step.item} at {_times([step.time], unit)}" for step in doses]
    elif doses:
        clauses.append("dose as in the steps")
    for sensor in dict.fromkeys(step.item or step.sensor for step in steps if step.action == "read"):
        first = part.problem.sensors[sensor].labels(sensor)[0]
        times = [step.time for step in steps if step.action == "read" and step.sensor == first]
        clauses.append(
            f"read {sensor} {'(a new assay) ' * (sensor in new)}"
            + ("at " * (len(set(times)) <= _LISTED))
            + _times(times, unit)
        )
    text = "; ".join(clauses) or "read nothing"
    return f"{heading(part)}: {text}." if heading(part) else f"{text[0].upper()}{text[1:]}."


def steps_text(problem: Problem, design: Design, units: dict[str, str]) -> str:
    """Each experiment's steps, once however often it is run, as a table for a terminal."""
    blocks = []
    for part in split(problem, design):
        steps = pd.DataFrame(bench_steps(labelled_steps(part.problem, part.design, units)), columns=Step._fields)
        steps = steps.map(lambda cell: shown(cell, 6))
        steps = steps.loc[:, (steps != "").any()].rename(
            columns={"time": f"time ({units['time']})"} if "time" in units else {}
        )
        blocks.append("\n".join(filter(None, [heading(part), steps.to_string(index=False, max_rows=60)])))
    return "\n\n".join(blocks)


def _amount(step: Step) -> str:
    return f"{shown(step.setting)} {step.unit}".strip()


def _times(times: list[float | str], unit: str) -> str:
    counts = Counter(times)
    if len(counts) > _LISTED:
        return f"{len(times)} times, from {_times(times[:1], unit)} to {_times(times[-1:], unit)}"
    words = [
        ("the steady state" if isinstance(time, str) else f"{shown(time, 7)} {unit}".strip())
        + f" ({count} replicates)" * (count > 1)
        for time, count in counts.items()
    ]
    return "t = " * (not unit and not isinstance(times[0], str)) + series(words)


def shown(value: float | str, digits: int = 4) -> str:
    return value if isinstance(value, str) else number(value, digits)
