"""Targets as the command states them: `all`, a formula in parameters, or a prediction.

A prediction is `FORMULA@TIME`, `peak(FORMULA)@START:END` or `area(FORMULA)@START:END`, perhaps with `@CONDITION`.
"""

import math
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from pyoed.errors import InputError
from pyoed.formats.petab.assays import read_formula
from pyoed.formats.petab.contents import Contents
from pyoed.formats.petab.maths import TIME, ids_of, substituted, symbol
from pyoed.formats.petab.options import ALL, read_number
from pyoed.formats.sbml.graph import Expression, Graph
from pyoed.formats.sbml.moments import Start
from pyoed.formats.sbml.network import Formula, Network
from pyoed.formats.sbml.roles import Roles
from pyoed.formats.sbml.scope import run
from pyoed.messages import listed
from pyoed.problem.target import Area, Functional, Peak, Value

_WINDOWED = re.compile(r"(peak|area)\s*(\([^@]*\))\s*(?:@([^@]*))?(?:@(.*))?", re.IGNORECASE)


class Target(NamedTuple):
    """A formula in the parameters or, with `times`, a prediction of some `kind` in the experiment `condition`.

    `is_assumed` if the user named no condition, and there are several.
    """

    formula: Formula
    times: tuple[float, ...] = ()
    condition: str = ""
    kind: Callable[..., Functional] = Value
    is_assumed: bool = False


@dataclass(frozen=True)
class OfParameters:
    """An expression as a function `(p)`."""

    expression: Expression

    def __call__(self, p: Any) -> Any:
        return self.expression.evaluate(p=p)[0]


def split_target(text: str) -> tuple[str, float | None, str]:
    """The formula, the time and the condition of a target's text."""
    formula, *rest = (part.strip() for part in text.split("@", 2))
    try:
        return formula, read_number(rest[0]) if rest else None, "".join(rest[1:])
    except InputError as error:
        raise InputError(f"{error} Write a prediction as FORMULA@TIME, or FORMULA@TIME@CONDITION.") from None


def of_parameters(formula: Formula, network: Network, names: Collection[str]) -> str | Callable[[Any], Any]:
    """A formula in the ids `names` as a target: the name if it is just one, and else a function `(p)`."""
    if len(formula) == 1 and formula[0].name in names:
        return formula[0].name
    start = Start(Roles(network, list(names)), Graph(), 0.0)
    return OfParameters(Expression(start.graph, run(start.formula(formula))))


def read_targets(contents: Contents, texts: Mapping[str, str], estimated: Collection[str]) -> dict[str, Target]:
    """The targets by label. `all` stands for the `estimated` parameters.

    A prediction that names no condition is for the first that was measured. If there are others, its label says so.
    """
    found, first = dict[str, Target](), contents.measurements[0].experiment
    for label, text in texts.items():
        if text == ALL and not contents.network.knows(ALL):
            found |= {name: _target(contents, name, first) for name in estimated}
            continue
        try:
            target = _target(contents, text, first)
        except InputError as error:
            raise InputError(f"In the target {text!r}: {error}") from None
        if text.count("@") == 1 and len({each.key() for each in contents.measured.values()}) > 1:
            target = target._replace(is_assumed=True)
        found[f"{label}@{first}" if target.is_assumed and label == text else label] = target
    return found


def _target(contents: Contents, text: str, usual: str) -> Target:
    if text.count("@") > 2:
        raise InputError("It has several times. Give each prediction as a target of its own.")
    if match := _WINDOWED.fullmatch(text):
        return _windowed(contents, match[1].lower(), match[2], match[3] or "", (match[4] or usual).strip())
    written, time, condition = split_target(text)
    formula = read_formula(contents, written, perturbed=time is not None)
    if time is None:
        formula = substituted(formula, {own: symbol(alias) for alias, own in contents.mapped})
        if TIME[0] in formula or not ids_of(formula) <= contents.parameters.keys():
            raise InputError(f"It reads more than the parameter table has, so it needs a time, as in {written}@60.")
        if ids_of(formula).isdisjoint(contents.estimated):
            raise InputError(f"It is known already. The estimated parameters are: {listed(contents.estimated)}.")
        return Target(formula)
    name = _experiment(contents, condition or usual)
    _check_readable(contents, formula, name, time)
    return Target(formula, (time,), name)


def _windowed(contents: Contents, kind: str, written: str, window: str, condition: str) -> Target:
    """A peak or an area. Its window starts by default with the experiment, and ends with its last measurement."""
    if len(ends := window.split(":")) != 2:
        raise InputError(f"It needs a window of time, as in {kind}{written}@0:60.")
    formula, name = read_formula(contents, written), _experiment(contents, condition)
    last = contents.horizon(name, [each.time for each in contents.measurements if each.experiment == name])
    usual = contents.experiments[name].start, last
    start, end = (read_number(text) if text.strip() else default for text, default in zip(ends, usual, strict=True))
    if not start < end or math.isinf(start):
        raise InputError(f"The window from t = {start:g} to {end:g} is empty. Give START:END, such as 0:60.")
    _check_readable(contents, formula, name, start)
    return Target(formula, (start, end), name, Peak if kind == "peak" else Area)


def _experiment(contents: Contents, condition: str) -> str:
    if len(names := contents.named(condition)) > 1:
        raise InputError(f"Several experiments apply {condition!r}. Name one of {listed(names)}.")
    return names[0]


def _check_readable(contents: Contents, formula: Formula, name: str, time: float) -> None:
    experiment = contents.experiments[name]
    if time < experiment.start:
        raise InputError(f"{name!r} starts at t = {experiment.start:g}. Give a later time.")
    steps = experiment.periods if contents.files.version == 1 else experiment.steps
    given = {each for step in steps if step.time <= time for each in step.settings}
    for unset in sorted(ids_of(formula) & contents.output_parameters - given):
        raise InputError(f"{unset!r} has no value in {name!r}. Name a condition that sets it.")
