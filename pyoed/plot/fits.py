"""A fit beside its data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyoed.arrays import Array
from pyoed.checks import match_names
from pyoed.errors import InputTypeError
from pyoed.formats.doses import given_doses
from pyoed.formats.parts import Part, split
from pyoed.inference.fit import Fit
from pyoed.plot.bands import draw_limit, noise_band, stretches, time_grid
from pyoed.plot.canvas import BLUE, PLAIN, RED, Panels, common_legend, headline, legend, panels, wrapped
from pyoed.plot.predictions import model_colours
from pyoed.plot.timeline import places, stacks
from pyoed.problem.design import Design
from pyoed.problem.problem import Problem, as_problem
from pyoed.simulation.simulator import Simulator


def fit(problem: Problem, fit: Fit | Mapping[str, Fit], *, engine: str = "auto", ax: Any = None) -> Panels:
    """A panel for each measured output, with the fitted curve and twice the stated noise, and one of residuals.

    Several experiments stand side by side. Rival models each have a curve and residuals in their own colour.
    A population has three panels for each output: the data against the typical and the subjects' own fitted values
    (DV against PRED and IPRED), and the residuals against time.
    """
    fits = _by_model(as_problem(problem), fit)
    if isinstance(fit, Fit) and fit.subjects is not None:
        return _goodness_of_fit(fit.residuals, ax)
    first, experiments = next(iter(fits.values())), problem.experiment_set.experiments
    owners = {
        label: name
        for experiment in experiments
        for name, sensor in experiment.sensors.items()
        for label in sensor.labels(name)
    }
    data, entries = first.residuals, dict[str, Any]()
    readings = data.assign(sensor=data["sensor"].map(owners))
    parts = split(problem, Design(first.controls, readings, repeats=1 if problem.has_open_repeats else None))
    pairs = [(part, _within(part, data)) for part in parts]
    blocks = stacks(ax, [(own["sensor"].nunique() + 1, part.problem, own["time"]) for part, own in pairs])
    for axes, (part, own) in zip(blocks, pairs, strict=True):
        measured = {index: name for index, name in enumerate(part.problem.channels) if (own["sensor"] == name).any()}
        for each, name in zip(axes, measured.values(), strict=False):
            entries |= _points(each, part.problem, own[own["sensor"] == name], "value", RED)
            each.set_ylabel(wrapped(name), **PLAIN)
        for model, colour in model_colours(fits).items():
            member = part._replace(whole=problem.members[model])
            entries |= _curves(dict(zip(measured, axes, strict=False)), member, fits[model], model, colour, engine)
            _points(axes[-1], part.problem, _within(part, fits[model].residuals), "residual", colour if model else RED)
        reach = max(3.0, *(1.15 * _within(part, each.residuals)["residual"].abs().max() for each in fits.values()))
        axes[-1].axhspan(-2, 2, color=BLUE if len(fits) == 1 else "k", alpha=0.16 if len(fits) == 1 else 0.08, lw=0)
        axes[-1].set(ylabel="residual / σ", ylim=(-reach, reach))
    common_legend(blocks, entries, ax is None)
    for axes, part in zip(blocks, parts, strict=True):
        headline(axes[0], part.title, 36)
    return np.concatenate(blocks)


def _goodness_of_fit(data: pd.DataFrame, ax: Any) -> Panels:
    """From the residuals alone, since each subject has its own doses, times and covariates."""
    outputs = data.groupby("sensor", sort=False)
    axes = panels(ax, 3 * outputs.ngroups, 3, (3.2, 2.6))
    pairs = {"typical value": "typical", "subject's fitted value": "fitted"}
    for (name, own), (*agreements, over_time) in zip(outputs, axes.reshape(-1, 3), strict=True):
        for each, (label, column) in zip(agreements, pairs.items(), strict=True):
            entries = _markers(each, own[column].to_numpy(), own, "value", RED)
            each.axline((own["value"].iloc[0],) * 2, slope=1, color=BLUE, lw=1.4)
            each.set_xlabel(label)
            each.set_ylabel(wrapped(name), **PLAIN)
        if "below the limit" in entries:
            legend(agreements[0], entries)
        _markers(over_time, own["time"].to_numpy(), own, "residual", RED)
        reach = max(3.0, 1.15 * own["residual"].abs().max())
        over_time.axhspan(-2, 2, color=BLUE, alpha=0.16, lw=0)
        over_time.set(xlabel="time", ylabel="residual / σ", ylim=(-reach, reach))
    return axes


def _by_model(problem: Problem, fit: Any) -> dict[str, Fit]:
    fits = {"": fit}
    if problem.has_rivals:
        if isinstance(fit, Fit):
            raise InputTypeError("The problem has rivals. Pass all their fits, or one with its problem.problems[name].")
        if isinstance(fit, Mapping):
            match_names("the fits", "model", fit, problem.members)
            fits = {model: fit[model] for model in problem.members}
    if not all(isinstance(each, Fit) for each in fits.values()):
        raise InputTypeError(f"Expected the result of pyoed.fit as the second argument, got {type(fit).__name__}.")
    for model, each in fits.items():
        problem.members[model].parameter_vector("the estimate", each.estimate)
    return fits


def _within(part: Part, data: pd.DataFrame) -> pd.DataFrame:
    return data[data["experiment"] == part.name] if part.name else data


def _curves(axes: Mapping[int, Any], part: Part, fit: Fit, model: str, colour: str, engine: str) -> dict[str, Any]:
    """Draw one model's fit to one experiment on the `axes` of each output. Gives the entries of the legend."""
    problem, entries = part.problem, dict[str, Any]()
    point, controls = (
        problem.parameter_vector("the estimate", fit.estimate),
        problem.control_vector(part.design.controls),
    )
    times = time_grid(
        problem, controls, part.design.schedule["time"].to_numpy(), given_doses(problem, controls, point[None])
    )
    curves = noise_band(Simulator(problem, engine), point, controls, times, 2)
    for output, ax in axes.items():
        for where, (low, middle, high) in stretches(problem, times, curves[:, :, output]):
            (line,) = ax.plot(where, middle, color=colour, lw=1.4)
            shade = ax.fill_between(where, low, high, color=colour, alpha=0.16, lw=0)
        entries |= {model: (shade, line)} if model else {"fit": line, "± 2 σ of noise": shade}
        entries |= draw_limit(ax, problem, output)
    return entries


def _points(ax: Any, problem: Problem, data: pd.DataFrame, column: str, colour: str) -> dict[str, Any]:
    """Draw `column` of the data against time."""
    return _markers(ax, places(problem, data["time"]), data, column, colour)


def _markers(ax: Any, where: Array, data: pd.DataFrame, column: str, colour: str) -> dict[str, Any]:
    """A reading below the detection limit is an open triangle. Gives the entries of the legend."""
    below = data["below"].to_numpy() if "below" in data else np.zeros(len(data), dtype=bool)
    kinds = {"data": (~below, "o", colour), "below the limit": (below, "v", "none")}
    return {
        name: ax.plot(where[own], data[column][own], marker, color=colour, mfc=fill, ms=4.5, zorder=3)[0]
        for name, (own, marker, fill) in kinds.items()
        if own.any()
    }
