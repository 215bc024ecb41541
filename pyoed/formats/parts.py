"""A design as its experiments, so that code for one serves several."""

from typing import NamedTuple

from pyoed.problem.design import Design, as_schedule
from pyoed.problem.problem import Problem


class Part(NamedTuple):
    name: str  # empty for the only experiment of a plain problem
    whole: Problem
    design: Design
    repeats: int = 1

    @property
    def problem(self) -> Problem:
        """One run of this experiment. It is traced when it is first asked for."""
        return self.whole.parts[self.name] if self.name else self.whole


def split(problem: Problem, design: Design) -> list[Part]:
    """The experiments that are run, in the problem's order. One with no readings is not, unless none has any."""
    controls, programme = problem.layout(design).controls, problem.programme
    if not programme.names:
        return [Part("", problem, programme.settings[0].design(controls, as_schedule(design.schedule)))]
    given = design.experiments or {programme.names[0]: design}
    read = {name: own for name, own in given.items() if own.schedule["weight"].any()} or given
    return [
        Part(arm.name, problem, setting.design(controls[entries], read[arm.name].schedule), arm.repeats)
        for arm, setting, entries in zip(programme.arms, programme.settings, programme.control_slices, strict=True)
        if arm.name in read
    ]


def rejoined(parts: list[Part]) -> Design:
    return Design.join({part.name: part.design for part in parts}) if parts[0].name else parts[0].design
