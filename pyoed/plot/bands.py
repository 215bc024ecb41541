"""Prior predictive quantiles of the sensors' outputs over time."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from pyoed.arrays import Array
from pyoed.errors import PyOEDWarning
from pyoed.formats.doses import GivenDose
from pyoed.plot.canvas import BLUE, GREY
from pyoed.plot.timeline import first_decade, steady_stretch
from pyoed.problem.problem import Problem
from pyoed.problem.time_tolerance import STATED, time_tolerance
from pyoed.simulation.simulator import Simulator

_POINTS = 400
_SHARES = (0.05, 0.25, 0.5, 0.75, 0.95)


@dataclass(frozen=True)
class Bands:
    problem: Problem
    times: Array  # [times]
    quantiles: Array  # [5, times, outputs], at `_SHARES`
    deviations: Array  # [times, outputs], of the noise about the median

    def draw(self, ax: Any, output: int) -> list[Any]:
        """Draw the central 90% and 50% bands, unless there is no spread, and the median. Gives the artists."""
        is_wide, artists = (self.quantiles[0] < self.quantiles[-1]).any(), []
        for times, (low, lower, median, upper, high) in stretches(
            self.problem, self.times, self.quantiles[:, :, output]
        ):
            pairs = [(low, high, 0.16), (lower, upper, 0.3)] if is_wide else []
            shades = [ax.fill_between(times, *edges, color=BLUE, alpha=alpha, lw=0) for *edges, alpha in pairs]
            artists = [*shades, *ax.plot(times, median, color=BLUE, lw=1.4)]
        return artists

    def median(self, times: Array, output: int) -> Array:
        """The median of one output at `times`, which must be among `self.times`."""
        return self.quantiles[2, np.searchsorted(self.times, times), output]

    def bars(self, times: Array, output: int) -> tuple[Array, Array]:
        """One standard deviation of the noise below and above the `median`."""
        rows = np.searchsorted(self.times, times)
        low, high = _about(self.problem, self.quantiles[2, rows], self.deviations[rows])
        return low[:, output], high[:, output]


def stretches(problem: Problem, times: Array, curves: Array) -> list[tuple[Any, Array]]:
    """`curves` [..., times] over the finite times and, apart from them, as a short level at the steady state."""
    finite = np.isfinite(times)
    steady = [] if finite.all() else [(steady_stretch(problem), curves[..., [-1, -1]])]
    return [(times[finite], curves[..., finite]), *steady]


def bands(simulator: Simulator, nodes: Array, controls: Array, readings: Array, doses: list[GivenDose]) -> Bands:
    """The quantiles over `nodes`, at enough times to show doses and switches, and at the times of `readings`."""
    times = time_grid(simulator.problem, controls, readings, doses)
    channels = simulator.readings(nodes, controls, times, strict=False)
    values = simulator.problem.noise.outputs(channels.swapaxes(1, 2)).swapaxes(1, 2)
    values = np.where(np.isfinite(values), values, np.nan)
    failed = np.isnan(values[-1]).any(axis=0)
    if np.isnan(values[1:]).all():
        simulator.readings(nodes, controls, times)  # raises, and says why
    if failed.any():
        text = f"The model fails for {failed.sum()} of {len(nodes)} draws. The bands leave them out from there on."
        warnings.warn(text, PyOEDWarning, stacklevel=3)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # a time with no value is a gap
        deviations = _deviations(simulator.problem, np.nanmedian(channels, axis=2))
        return Bands(simulator.problem, times, np.nanquantile(values, _SHARES, axis=2), deviations)


def time_grid(problem: Problem, controls: Array, readings: Array, doses: list[GivenDose]) -> Array:
    t0, horizon, start = problem.model.t0, problem.horizon, first_decade(problem)
    grids: list[Array] = [np.linspace(t0, horizon, _POINTS)]
    if start is not None:
        grids = [np.linspace(-start, start, 31), np.geomspace(start, horizon, _POINTS)]
        grids += [-np.geomspace(start, -t0, _POINTS // 2)] if t0 < 0 else []
    given = np.array([dose.time.median for dose in doses])
    grids += [given, given - 2 * time_tolerance(given, t0, STATED)]
    grids += [given + [dose.duration.median for dose in doses]]
    switches = (problem.control_rules.edges_under(name, controls) for name in problem.controls)
    grids += [edges for edges in switches if len(edges) < _POINTS]
    times = np.concatenate(grids)
    return np.unique(np.concatenate([[t0], times[(times >= t0) & (times <= horizon)], readings]))


def noise_band(simulator: Simulator, point: Array, controls: Array, times: Array, deviations: float) -> Array:
    """The lower edge, curve and upper edge [3, times, outputs] at one `point`, `deviations` of the noise apart."""
    noise, readings = simulator.problem.noise, simulator.readings(point[None], controls, times, strict=False)[:, :, 0]
    curves = noise.outputs(readings)
    low, high = _about(simulator.problem, curves, deviations * _deviations(simulator.problem, readings))
    band = np.stack([low, curves, high])
    return np.where(np.isfinite(band), band, np.nan)


@np.errstate(all="ignore")
def _deviations(problem: Problem, readings: Array) -> Array:
    """The noise's standard deviation [times, outputs] at `readings` [times, channels]; under log noise, of the log."""
    noise, units = problem.noise, np.array([sensor.family.unit_scale for _, sensor in problem.columns])
    variances = (noise.scale(readings) / units[noise.sensor]) ** 2
    mixing = sparse.csr_array(noise.mixing[noise.output_channels] ** 2)  # sparse, so that no NaN spreads
    return np.sqrt(mixing @ variances.T).T


@np.errstate(all="ignore")
def _about(problem: Problem, curves: Array, spread: Array) -> tuple[Array, Array]:
    logarithmic = problem.noise.logarithmic[problem.noise.output_channels]
    low, high = (np.where(logarithmic, curves * np.exp(side * spread), curves + side * spread) for side in (-1, 1))
    return low, high


def draw_limit(ax: Any, problem: Problem, output: int) -> dict[str, Any]:
    """An output's detection limit, if it has one. Gives its entry for the legend."""
    limit = np.concatenate([sensor.limits for _, sensor in problem.columns])[output]
    return {"detection limit": ax.axhline(limit, color=GREY, lw=1, ls="--", zorder=1)} if np.isfinite(limit) else {}
