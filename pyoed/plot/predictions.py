"""What each model predicts for one experiment: its outputs with their readings, and those that must keep limits."""

import warnings
from collections.abc import Mapping
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np

from pyoed.arrays import Array
from pyoed.formats.doses import given_doses
from pyoed.plot.bands import Bands, bands, draw_limit, stretches
from pyoed.plot.canvas import BLUE, COLOURS, GREEN, RED
from pyoed.plot.timeline import places
from pyoed.probability.random_numbers import generator
from pyoed.problem.design import Design
from pyoed.problem.problem import Problem
from pyoed.problem.subject_model import SubjectModel
from pyoed.problem.subjects import lanes_of, subjects_of
from pyoed.simulation.constraint_check import ConstraintCheck
from pyoed.simulation.effort import Effort
from pyoed.simulation.simulator import Simulator

FAINT = 0.01  # a relaxed weight below this is not drawn as a reading


class Prediction(NamedTuple):
    """One model's prior predictive bands."""

    outputs: Bands
    limited: Bands  # the outputs of its constraints


def model_colours(names: Any) -> dict[str, str]:
    """A colour for each model, other than green and red, which mark inputs and readings."""
    return dict(zip(names, cycle(colour for colour in COLOURS if colour not in (GREEN, RED))))


def predict(problem: Problem, design: Design, seed: int, engine: str) -> Prediction:
    controls, times, _ = problem.layout(design)
    simulator, prior, rng = Simulator(lanes_of(problem), engine), problem.ordered_prior, generator(seed)
    if problem.is_population:
        nodes = subjects_of(problem).draw(prior, Effort.of(simulator).band_draws, rng, group=0)
    else:
        nodes = prior.draw(1 if prior.is_point else Effort.of(simulator).band_draws, rng)
    outputs = bands(simulator, nodes, controls, times, given_doses(problem, controls))
    quantiles = np.empty((5, len(outputs.times), 0))
    if problem.constraints:
        values = ConstraintCheck(simulator).values(nodes, controls, outputs.times)
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # a time with no value is a gap
            quantiles = np.nanquantile(values, [0.05, 0.25, 0.5, 0.75, 0.95], axis=2)
    return Prediction(outputs, Bands(simulator.problem, outputs.times, quantiles, np.zeros_like(quantiles[0])))


def draw_output(models: Mapping[str, Prediction], output: int, times: Array, shares: Array, ax: Any) -> dict[str, Any]:
    """One output under each model, with the readings of weight `shares` at `times`."""
    entries, taken = dict[str, Any](), shares >= FAINT
    for (model, (spread, _)), colour in zip(models.items(), model_colours(models).values(), strict=True):
        entries |= _band(ax, spread, output, model, colour)
    for spread, _ in models.values():
        entries |= draw_limit(ax, spread.problem, output)
        if taken.any():
            level = spread.median(times[taken], output)
            where = places(spread.problem, times[taken])
            entries["reading ± noise"] = _readings(ax, where, level, spread.bars(times[taken], output), shares[taken])
    if taken.any():
        _count_replicates(ax, where, level)
    return entries


def draw_constraint(models: Mapping[str, Prediction], name: str, ax: Any) -> dict[str, Any]:
    """A limited output under each model that limits it. What lies past a limit is grey."""
    entries, limits = dict[str, Any](), set[tuple[float, ...]]()
    for (model, (_, spread)), colour in zip(models.items(), model_colours(models).values(), strict=True):
        if name in (constraints := spread.problem.constraints):
            entries |= _band(ax, spread, list(constraints).index(name), model, colour)
            own, problem = constraints[name], spread.problem
            window = own.between(problem.model.t0, problem.horizon) if own.window else (-np.inf, np.inf)
            limits |= {(limit, side, *np.clip(window, *ax.get_xlim())) for side, limit in enumerate(own.range)}
    finite = [each for each in sorted(limits) if np.isfinite(each[0])]
    ax.update_datalim([(ax.get_xlim()[0], limit) for limit, *_ in finite], updatex=False)
    ax.margins(y=0.12)
    ends = ax.set_ylim(ax.get_ylim())
    for limit, side, first, last in finite:
        style = {"color": "k", "lw": 1.1, "marker": "_" if first == last else "", "ms": 12}
        entries["limit"] = ax.plot([first, last], [limit, limit], **style)[0]
        if first == last:
            ax.vlines(first, limit, ends[int(side)], color="k", alpha=0.25, lw=6)
        else:
            ax.fill_between([first, last], limit, ends[int(side)], color="k", alpha=0.12, lw=0)
    return entries


def _band(ax: Any, spread: Bands, output: int, model: str, colour: str = BLUE) -> dict[str, Any]:
    """Draw an output's bands, and give their legend entries. A rival model gets only its median and central 90%."""
    if not model:
        artists = spread.draw(ax, output)
        widest = "90% of subjects" if isinstance(spread.problem.model, SubjectModel) else "prior 90%"
        return dict(zip([widest, "50%", "median"] if len(artists) > 1 else ["prediction"], artists, strict=True))
    for times, (low, _, median, _, high) in stretches(spread.problem, spread.times, spread.quantiles[:, :, output]):
        shade = ax.fill_between(times, low, high, color=colour, alpha=0.2, lw=0)
        (line,) = ax.plot(times, median, color=colour, lw=1.4)
    return {model: (shade, line)}


def _readings(ax: Any, times: Array, levels: Array, bars: tuple[Array, Array], shares: Array) -> Any:
    strength = 0.15 + 0.85 * shares
    ax.vlines(times, 0, 1, transform=ax.get_xaxis_transform(), color=RED, lw=0.6, alpha=0.3 * strength, zorder=0.5)
    ax.vlines(times, *bars, color=RED, lw=1.5, alpha=strength, zorder=3)
    return ax.scatter(times, levels, s=30, color=RED, alpha=strength, edgecolor="white", lw=0.6, zorder=4)


def _count_replicates(ax: Any, times: Array, levels: Array) -> None:
    for time, first, count in zip(*np.unique(times, return_index=True, return_counts=True), strict=True):
        if count > 1:
            side = (
                -1 if ax.transLimits.transform(ax.transScale.transform((time, 0)))[0] > 0.9 else 1
            )  # inside the panel
            style = {"ha": "left" if side > 0 else "right", "size": "small", "weight": "bold", "zorder": 5}
            ax.annotate(f"×{count}", (time, levels[first]), (4 * side, 5), textcoords="offset points", **style)
