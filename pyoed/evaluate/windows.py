"""`windows`: how early and how late each reading may be taken."""

import warnings

import pandas as pd

from pyoed.checks import as_number
from pyoed.errors import InputError, PyOEDWarning
from pyoed.evaluate.fisher import of_population
from pyoed.numerics.executors import single_threaded_blas
from pyoed.problem.criteria import Fisher, as_criterion
from pyoed.problem.design import Design
from pyoed.problem.problem import Problem, as_problem
from pyoed.problem.result import Result


def windows(
    problem: Problem,
    design: Design | Result,
    efficiency: float = 0.95,
    *,
    criterion: str | Fisher = "d",
    engine: str = "auto",
) -> pd.DataFrame:
    """Sampling windows: a row for each reading, with its `time`, its `sensor`, and the `earliest` and `latest` time.

    The design keeps at least `efficiency` of its own even if all readings slip at once, in the worst way that a search
    finds; `table.attrs["efficiency"]` is that figure. At 0.95, 1/0.95 times the subjects would make up for the loss.
    A window ends at a dose, at the sensor's own window and at the horizon. It ignores `min_spacing`.

    Args:
        criterion: "d", "a", "e" or a `Fisher`. A population's matrix is that of first order.
    """
    from pyoed.population.sampling_windows import SamplingWindows  # numba loads with the first simulation

    if not 0 < as_number("efficiency", efficiency) < 1:
        raise InputError(f"efficiency must lie between 0 and 1, got {efficiency:g}. For 95%, write 0.95.")
    if not isinstance(chosen := as_criterion(criterion), Fisher) or chosen.method != "first-order":
        raise InputError("Windows keep an efficiency on the first-order Fisher matrix. Use 'd', 'a' or 'e'.")
    problem = as_problem(problem) if as_problem(problem).is_population else problem.single()
    with single_threaded_blas():
        slips = SamplingWindows(problem, problem.single_layout(design), problem.repeats_of(design), chosen, engine)
        ends, kept = slips.widest(efficiency)
    if problem.random:
        for note in of_population(problem, design, problem.reference_point, engine, "first-order", 0)[1]:
            warnings.warn(note, PyOEDWarning, stacklevel=2)
    names = [each.name for each in problem.experiment_set.experiments]
    rows = [
        (names[each.group], each.time, problem.columns[each.column].name, *own)
        for each, own in zip(slips.readings, ends, strict=True)
    ]
    table = pd.DataFrame(rows, columns=["experiment", "time", "sensor", "earliest", "latest"])
    table = table if problem.experiment_set.names else table.drop(columns="experiment")
    table.attrs["efficiency"] = kept
    return table
