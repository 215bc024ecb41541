"""`predict`: the values of a problem's targets, at given parameters or over its prior."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyoed.errors import PyOEDWarning
from pyoed.evaluate.trajectories import parameter_rows
from pyoed.probability.prior import Prior
from pyoed.problem.problem import Problem, as_problem
from pyoed.problem.subjects import typical_of
from pyoed.simulation.simulator import Simulator
from pyoed.simulation.targets import target_values

_DRAWS = 4096


def predict(
    problem: Problem,
    parameters: Mapping[str, float] | pd.DataFrame | Prior | None = None,
    *,
    target: Any = None,
    seed: int = 0,
    engine: str = "auto",
) -> pd.DataFrame:
    """The targets' values: a row for each set of parameters, and a column for each target.

    For a population they are those of the typical subject.

    Args:
        parameters: a dict; a DataFrame with a row for each set, whose index is kept; or a prior or a posterior, which
            gives 4,096 equally likely draws. By default the problem's prior.
        target: as for `Problem`, in place of the problem's own. Without any, the columns are the parameters.

    A target that has no finite value is an error if that holds for every row. Else it is NaN there, with a warning.
    """
    problem = typical_of(as_problem(problem)).single()
    problem = problem if target is None else problem.replace(target=target)
    given = problem.prior if parameters is None else parameters
    if isinstance(given, Prior):
        given = given.sample(1 if given.is_point else _DRAWS, seed)
    simulator, (index, nodes) = Simulator(problem, engine), parameter_rows(problem.model, given)
    values = target_values(simulator, nodes, strict=False)
    if (failed := ~np.isfinite(values)).all(axis=0).any():
        target_values(simulator, nodes[:1])  # raises, with the cause
    table = pd.DataFrame(np.where(failed, np.nan, values), index, list(problem.targets or problem.model.parameters))
    for name, count in ((name, count) for name, count in table.isna().sum().items() if count):
        text = f"{name!r} has no finite value for {count} of the {len(table)} sets of parameters, and is NaN there."
        warnings.warn(text, PyOEDWarning, stacklevel=2)
    return table
