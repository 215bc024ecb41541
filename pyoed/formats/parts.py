"""Splitting a design into its experiments and joining them again, so that code for one experiment serves several."""

from typing import NamedTuple

from pyoed.problem.design import Design
from pyoed.problem.problem import Problem, as_problem


class Part(NamedTuple):
    """One experiment of the problem `whole`, with its share of a design."""

    name: str  # empty for the only experiment of a plain problem
    whole: Problem
    design: Design
    repeats: int = 1

    @property
    def problem(self) -> Problem:
        """The problem of a single run of this experiment. It is traced on first use."""
        first = next(iter(self.whole.members.values()))  # rival models share their experiments
        return first.parts[self.name] if self.name else first

    @property
    def title(self) -> str:
        if not self.name:
            return ""
        name = f"Experiment {self.name}" if self.name.isdecimal() else self.name
        return name + f", run {self.repeats} times" * (self.repeats > 1)


def split(problem: Problem, design: Design) -> list[Part]:
    """The experiments that a design runs, in the problem's order: those with readings or, if none has any, all."""
    problem = as_problem(problem, design)
    controls, experiment_set = problem.layout(design).controls, problem.experiment_set
    design = experiment_set.matched(design)
    given = design.experiments or {"": design}
    read = {name: own for name, own in given.items() if own.schedule["weight"].any()} or given
    return [
        Part(
            experiment.name,
            problem,
            setting.design(controls[entries], read[experiment.name].schedule),
            experiment.repeats,
        )
        for experiment, setting, entries in zip(
            experiment_set.experiments, experiment_set.settings, experiment_set.control_slices, strict=True
        )
        if experiment.name in read and experiment.repeats
    ]


def rejoined(parts: list[Part]) -> Design:
    """The inverse of `split`. Where the problem leaves the repeats open, the design states them."""
    design = Design.join({part.name: part.design for part in parts}) if parts[0].name else parts[0].design
    if not any(each.choices for each in parts[0].whole.experiment_set.experiments):
        return design
    return design.with_repeats({part.name: part.repeats for part in parts} if parts[0].name else parts[0].repeats)
