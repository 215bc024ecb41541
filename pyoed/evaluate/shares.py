"""How often a design keeps the limits on its states and outputs."""

from collections.abc import Iterator

import pandas as pd

from pyoed.problem.design import Design, as_design
from pyoed.problem.problem import Problem, as_problem
from pyoed.problem.result import Result
from pyoed.simulation.constraint_check import ConstraintCheck, Share


def constraint_shares(problem: Problem, design: Design | Result, *, engine: str = "auto") -> pd.DataFrame:
    """A row for each constraint, in each experiment and under each rival model.

    `share` is the part of the prior on which the output keeps its limits at all times, and `kept` says whether that
    reaches the constraint's `probability`. With that probability the output stays above `least`, and likewise below
    `most`, on a grid of times. `draws` is the number of draws behind them, which no search has tuned on.
    In a population the share is that of the subjects, over the prior too.
    """
    rows = [
        (
            *(model, problem.experiment_set.experiments[share.experiment].name, limits.names[share.constraint]),
            *(share.share, limits.probability[share.constraint], not limits.is_broken(share)),
            *(share.least, share.most, int(limits.members(limits.checked)[share.experiment].sum())),
        )
        for model, limits, share in _shares(problem, design, engine)
    ]
    columns = ["model", "experiment", "constraint", "share", "probability", "kept", "least", "most", "draws"]
    idle = ["model"] * (not problem.has_rivals) + ["experiment"] * (not problem.parts)
    return pd.DataFrame(rows, columns=columns).drop(columns=idle)


def _shares(problem: Problem, design: Design | Result, engine: str) -> Iterator[tuple[str, ConstraintCheck, Share]]:
    controls, experiment_set = as_problem(problem).single_layout(design).controls, problem.experiment_set
    repeats = problem.repeats_of(design)
    run = (
        experiment_set.numbers(list(experiment_set.matched(as_design(design)).controls)).tolist()
        if problem.parts
        else [0]
    )
    run = [number for number in run if repeats[number]]
    for model, member in problem.members.items():
        if member.constraints:
            limits = ConstraintCheck.of(member, engine)
            yield from ((model, limits, share) for share in limits.check(controls, run))


def broken_limits(problem: Problem, design: Design | Result) -> list[str]:
    return [
        f"{limits.label(share, model)}: {limits.account(share)}"
        for model, limits, share in _shares(problem, design, "auto")
        if limits.is_broken(share)
    ]
