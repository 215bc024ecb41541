"""What an experiment would read."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pyoed.arrays import Array
from pyoed.checks import as_times
from pyoed.probability.random_numbers import generator
from pyoed.problem.design import Design, as_design
from pyoed.problem.problem import Problem, as_problem
from pyoed.problem.result import Result
from pyoed.problem.time_points import experiments_of, times_of
from pyoed.simulation.simulator import Simulator
from pyoed.size_limits import check_size


def simulate(
    problem: Problem,
    design: Design | Result,
    parameters: Mapping[str, float] | None = None,
    *,
    noise: bool = False,
    seed: int = 0,
    times: ArrayLike | None = None,
    engine: str = "auto",
    model: str | None = None,
) -> pd.DataFrame:
    """The design's readings as a table of `time`, `sensor` and `value`, which `fit` accepts.

    With several experiments it starts with the column `experiment`, and has each reading once for every repeat.
    If a sensor has a detection limit, the column `below` marks the readings under it, whose value is the limit.
    A population's table has a column `subject`, and one for each covariate. Its subjects are drawn from `seed`, with or
    without `noise`.

    Args:
        parameters: the values to simulate; by default the problem's reference.
        noise: add the sensors' noise, drawn from `seed`.
        times: read every sensor at these times instead, under the design's controls.
        model: for `rivals`, the name of the one that is true. The `parameters` are then its own.
    """
    if as_problem(problem).is_population:
        return _of_population(problem.rival(model), as_design(design), parameters, noise, seed, times, engine)
    problem = problem if problem.parts else as_problem(problem, design)
    true = problem.rival(model)
    return problem.relabelled(_simulated(true, design, parameters, noise, seed, times, engine), true, problem.first)


def _simulated(
    problem: Problem,
    design: Design | Result,
    parameters: Mapping[str, float] | None,
    noise: bool,
    seed: int,
    times: ArrayLike | None,
    engine: str,
) -> pd.DataFrame:
    experiment_set = problem.experiment_set
    design = experiment_set.matched(as_design(design))
    point = problem.reference_point if parameters is None else problem.parameter_vector("parameters", parameters)
    if times is not None:
        design = _read_at(problem, design, times)
    elif experiment_set.names:
        repeats = problem.repeats_of(design)[experiment_set.numbers(design.schedule["experiment"])]
        check_size("candidate readings", repeats.sum(), "Use fewer repeats.")
        design = Design(
            design.controls, design.schedule.loc[design.schedule.index.repeat(repeats)], repeats=design.repeats
        )
    controls, time_points, weights = experiment_set.layout(design, single=True)[0]
    values: Array = np.empty((0, len(problem.noise.sensor)))
    if len(time_points):
        values = Simulator(problem, engine).readings(point[None], controls, time_points)[:, :, 0]
    if noise:
        values = problem.noise.sample(values, generator(seed).uniform(1e-16, 1, values.shape))
    time, channel = np.nonzero(weights[:, problem.noise.sensor[problem.noise.output_channels]])
    every = [label for name, sensor in problem.columns for label in sensor.labels(name)]
    labels = pd.Series([every[index] for index in channel], dtype=str)
    outputs = problem.noise.outputs(values)
    table = pd.DataFrame({"time": times_of(time_points)[time], "sensor": labels, "value": outputs[time, channel]})
    if len(problem.noise.censored):
        limits = np.concatenate([sensor.limits for _, sensor in problem.columns])[channel]
        table = table.assign(value=np.maximum(table["value"], limits), below=table["value"] < limits)
    if experiment_set.names:
        names = [experiment_set.names[number] for number in experiments_of(time_points)[time]]
        table.insert(0, "experiment", pd.Series(names, dtype=str))
    return table


def _of_population(
    problem: Problem,
    design: Design,
    parameters: Mapping[str, float] | None,
    noise: bool,
    seed: int,
    times: ArrayLike | None,
    engine: str,
) -> pd.DataFrame:
    from pyoed.population.trials import Trial  # numba loads with the first simulation

    design, repeats = problem.experiment_set.matched(design), problem.repeats_of(design)
    point = problem.reference_point if parameters is None else problem.parameter_vector("parameters", parameters)
    problem.effects.check(point, problem.prior_nodes)
    if times is not None:
        design = _read_at(problem, design, times)
    trial = Trial(problem, layout := problem.single_layout(design), repeats, engine)
    (normals, offsets, uniforms), rows = trial.draw(generator(seed)), trial.rows
    values = trial.cohort(offsets).predict(trial.subjects.from_normals(point, normals, offsets)[:, None], True)[:, 0]
    values = rows.outputs(rows.noise.sample(values, uniforms) if noise else values)
    labels = np.array([label for name, sensor in problem.columns for label in sensor.labels(name)], dtype=object)
    limits, parts = np.concatenate([sensor.limits for _, sensor in problem.columns]), []
    for number, (group, time_points) in enumerate(trial.groups):
        row = np.flatnonzero((rows.reading[number] >= 0) & ~rows.noise.is_scale)
        row = row[np.argsort(rows.reading[number, row], kind="stable")]
        who, row = (each.ravel() for each in np.meshgrid(np.flatnonzero(trial.design_of == number), row, indexing="ij"))
        output, experiment_set = (
            np.searchsorted(problem.noise.output_channels, rows.channel[row]),
            problem.experiment_set,
        )
        columns: dict[str, Any] = {"experiment": experiment_set.names[group]} if experiment_set.names else {}
        controls, slices = (
            layout.controls[experiment_set.control_slices[group]],
            experiment_set.settings[group].control_rules.slices,
        )
        columns["subject"] = who + 1
        columns |= {name: controls[slices[name].start] + offsets[who, k] for k, name in enumerate(problem.covariates)}
        columns["time"] = times_of(time_points)[rows.designs[number].time[rows.reading[number, row]]]
        columns |= {
            "sensor": pd.Series(labels[output], dtype=str),
            "value": np.maximum(values[who, row], limits[output]),
        }
        parts.append(
            pd.DataFrame(
                columns | ({"below": values[who, row] < limits[output]} if len(problem.noise.censored) else {})
            )
        )
    return pd.concat(parts, ignore_index=True)


def _read_at(problem: Problem, design: Design, times: ArrayLike) -> Design:
    """The design's controls, with every sensor read at these times."""
    return Design(design.controls, _everything(problem, design, as_times("times", times, limit="candidate times")))


def _everything(problem: Problem, design: Design, times: Array) -> pd.DataFrame:
    """A schedule of every sensor at `times`, in each of the design's experiments that lasts so long."""
    problem.setting.check_within("One of the times", times)
    experiment_set, rows = problem.experiment_set, []
    for number in experiment_set.numbers(list(design.controls)) if experiment_set.names else [0]:
        experiment, setting = experiment_set.experiments[number], experiment_set.settings[number]
        rows += [
            (experiment.name, time, name) for time in times[~setting.is_past(times)] for name in experiment.sensors
        ]
    return pd.DataFrame(rows, columns=["experiment", "time", "sensor"]).drop(
        columns=[] if experiment_set.names else "experiment"
    )
