"""What a plan takes from a posterior: the readings and the targets at each of its samples."""

import numpy as np
import pandas as pd

from pyoed.arrays import Array
from pyoed.problem.design import Design
from pyoed.problem.problem import Layout, Problem, as_problem
from pyoed.problem.result import Result
from pyoed.problem.time_points import experiments_of, times_of
from pyoed.simulation.forward_model import Readings
from pyoed.simulation.simulator import Simulator
from pyoed.simulation.targets import target_values
from pyoed.size_limits import check_size


def planned_quantities(
    problem: Problem, design: Design | Result | None, samples: pd.DataFrame, engine: str
) -> pd.DataFrame:
    """A row for each sample, and a column for each target and each distinct reading; NaN where the model fails.

    The readings are the `design`'s, or else all candidates under the middle controls. A reading of several outputs has
    a column for each.
    """
    problem = as_problem(problem, design).single()
    problem.parameter_vector("The posterior", samples.iloc[0])
    nodes, simulator = samples[list(problem.model.parameters)].to_numpy(), Simulator(problem, engine)
    everything = Layout(problem.control_rules.middle, problem.candidates, 1.0 * problem.schedule_rules.allowed)
    layout, noise = everything if design is None else problem.single_layout(design), problem.noise
    times, channels = np.nonzero(layout.weights[:, noise.sensor])
    check_size("stored readings", len(nodes) * len(times), "Give a design, whose readings are fewer.")
    rows = Readings(simulator, layout).predict(nodes) if len(times) else np.empty((len(nodes), 0))
    columns: dict[str, Array] = {}
    if problem.targets:
        columns |= dict(zip(problem.targets, target_values(simulator, nodes, strict=False).T, strict=True))
    outputs = [label for name, sensor in problem.columns for label in sensor.labels(name)]
    labels, experiments = dict(zip(noise.output_channels, outputs, strict=True)), list(problem.parts)
    points = layout.times[times]
    for number, time, channel, values in zip(experiments_of(points), times_of(points), channels, rows.T, strict=True):
        if channel in labels:
            place = f" in {experiments[number]}" if len(experiments) > 1 else ""
            columns[f"{labels[channel]} at {time:g}{place}"] = values
    return pd.DataFrame(columns, index=samples.index).replace([-np.inf, np.inf], np.nan)
