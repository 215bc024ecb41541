"""An experiment that has been run: its controls, and readings at the times really sampled."""

import inspect
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pyoed.arrays import Array, Indices, Mask
from pyoed.errors import InputError, InputTypeError
from pyoed.formats.measurements import read_measurements
from pyoed.messages import unknown
from pyoed.numerics.deadline import Deadline
from pyoed.probability.noise import Noise, natural
from pyoed.problem.design import Design
from pyoed.problem.problem import Layout, Problem, as_design, as_problem
from pyoed.simulation.forward_model import Readings
from pyoed.simulation.simulator import Simulator
from pyoed.simulation.tolerance import tighten
from pyoed.tables.columns.replicates import REPLICATE

LEAST_RTOL = 1e-14


def check_options(call: Callable[..., Any], options: Collection[str]) -> None:
    """Refuse a keyword that neither `call` nor the reader of its data takes."""
    parameters = (each for taker in (call, read_measurements) for each in inspect.signature(taker).parameters.values())
    known = [each.name for each in parameters if each.kind is each.KEYWORD_ONLY]
    if stray := [name for name in options if name not in known]:
        raise InputTypeError(unknown(f"argument of {call.__name__}", stray[0], known))


class Measured(Readings):
    """A row for each measured value, and one more where its noise has a scale of its own.

    The values of a reading with a covariance are whitened, over those of its outputs that were measured.
    """

    def __init__(
        self, problem: Problem, design: Any, data: Any, engine: str, deadline: Deadline | None = None, **options: Any
    ) -> None:
        data = read_measurements(data, as_problem(problem), **options)
        self.data = data = _without_exact_zeros(problem, as_design(design), data, engine)
        layout, point, sensor, channel = _placed(problem, as_design(design), data)
        noise = problem.noise
        values, self._log_slope = as_levels(data, noise, channel)
        super().__init__(Simulator(problem, engine), layout, deadline)
        keys = pd.DataFrame({"point": point, "sensor": sensor, "channel": channel})
        reading = keys.assign(copy=data.get(REPLICATE, keys.groupby(["point", "channel"]).cumcount()))
        reading = reading.groupby(["point", "sensor", "copy"], sort=False).ngroup().to_numpy()
        order = np.lexsort((channel, reading)) if noise.blocks else np.arange(len(data))
        source = np.repeat(order, 1 + np.isin(channel[order], noise.scaled))  # the value that each row belongs to
        is_scale = np.diff(source, prepend=-1) == 0
        self.shown: Indices = np.flatnonzero(~is_scale)[np.argsort(order)]
        """The row of each value in `data`."""
        channel, point, reading = channel[source] + is_scale, point[source], reading[source]
        row = np.zeros((len(layout.times), len(noise.sensor)), dtype=int)
        row[self._time, self._channel] = self.columns
        mixing = sparse.coo_array(sparse.csr_array(noise.mixing)[channel])
        shape = (len(source), len(self.columns))
        self._outputs = sparse.csr_array((mixing.data, (mixing.row, row[point[mixing.row], mixing.col])), shape=shape)
        self._whiten = _whitening(problem, channel, reading)
        self._map = self._whiten @ self._outputs
        self.noise, self.values = _marginal(noise, channel, reading), self._whiten @ values[source]

    @property
    def hidden(self) -> Mask:
        """The rows whose values lie below a detection limit."""
        return self.values < self.noise.limit

    @property
    def unit_factors(self) -> Array:
        """By which the whitening multiplies each row's own value."""
        return self._whiten.diagonal()

    @property
    def log_volume(self) -> float:
        """What the whitening and the logarithms add to the log likelihood."""
        return float(np.log(self.unit_factors).sum()) + self._log_slope

    def resolve(self, nodes: Array) -> list[str]:
        """Tighten the tolerance until the integration error at `nodes` is lost in the noise. Says if it cannot be."""
        rows, errors = tighten(self, nodes, LEAST_RTOL)
        if (excess := (errors / self.noise.scale(rows)).max(initial=0)) < 0.3:
            return []
        return [
            f"At the tightest tolerance the integration error is still {excess:.2g} times the noise, so the "
            "uncertainty is understated. Give the sensors a larger sigma, or a relative noise."
        ]

    def outputs(self, nodes: Array) -> Array:
        """What the model gives for each value, in the user's units: [count, values]."""
        levels = (self._outputs @ super().predict(nodes).T).T
        return natural(levels, self.noise.logarithmic)[:, self.shown]

    def predict(self, nodes: Array) -> Array:
        return (self._map @ super().predict(nodes).T).T

    def linearise(self, nodes: Array, directions: Array) -> tuple[Array, Array]:
        rows, slopes = super().linearise(nodes, directions)
        mapped = self._map @ slopes.transpose(1, 0, 2).reshape(rows.shape[1], -1)
        return (self._map @ rows.T).T, mapped.reshape(len(mapped), len(nodes), -1).transpose(1, 0, 2)


def _placed(problem: Problem, design: Design, data: pd.DataFrame) -> tuple[Layout, Indices, Indices, Indices]:
    """The layout of the readings in `data`, and for each value its row there, its column and its channel."""
    experiment_set, keys = problem.experiment_set, [name for name in ("experiment", "time") if name in data]
    owners = {label: name for name, sensor in problem.columns for label in sensor.labels(name)}
    schedule = data[keys].assign(sensor=[owners[label] for label in data["sensor"]])
    reading, distinct = pd.MultiIndex.from_frame(schedule).factorize()
    controls, distinct = experiment_set.matched(design).controls, distinct.to_frame(index=False, name=list(schedule))
    layout, rows = experiment_set.layout(Design(controls, distinct), single=True)
    column = experiment_set.locate(distinct, single=True)[1][reading]
    labels = [sensor.labels(name) for name, sensor in problem.columns]
    output = [labels[index].index(label) for index, label in zip(column, data["sensor"], strict=True)]
    shown = problem.noise.output_channels
    channel = shown[np.searchsorted(problem.noise.sensor[shown], column) + np.array(output, dtype=int)]
    return layout, rows[reading], column, channel


def _check_support(data: pd.DataFrame, noise: Noise, channel: Indices) -> None:
    if (wrong := noise.by_family("impossible", data["value"].to_numpy(float), among=channel)).any():
        time, sensor, value = data.iloc[wrong.argmax()][["time", "sensor", "value"]]
        if noise.family_of(channel[wrong.argmax()]).binary:
            raise InputError(
                f"{sensor!r} is a yes or no, but its value at t = {time:g} is {value:g}. Write 1 or 0, with a row for "
                "each outcome, or state another noise for the sensor."
            )
        raise InputError(
            f"{sensor!r} is a {type(noise.family_of(channel[wrong.argmax()])).__name__} count, but its value at "
            f"t = {time:g} is {value:g}. Give the raw counts, or state another noise for the sensor."
        )


def _without_exact_zeros(problem: Problem, design: Design, data: pd.DataFrame, engine: str) -> pd.DataFrame:
    """The data without the zeros that the model gives free of noise at every node of the prior, as before a dose."""
    noise = problem.noise
    zero = (data["value"] == 0).to_numpy() & ~(data["below"].to_numpy(bool) if "below" in data else np.False_)
    if not (zero.any() and (noise.logarithmic.any() or len(noise.scaled))):
        return data
    layout, point, _, channel = _placed(problem, design, data[zero])
    nodes = problem.prior_nodes.values
    readings = Simulator(problem, engine).readings(nodes, *layout[:2], strict=False).transpose(2, 0, 1)
    outputs = noise.outputs(readings)[:, point, np.searchsorted(noise.output_channels, channel)]
    exact = (outputs == 0) & (noise.logarithmic | noise.noiseless(readings))[:, point, channel]
    zero[zero] = exact.any(axis=0) & (exact | np.isnan(outputs)).all(axis=0)
    if zero.all():
        raise InputError("Every value is a zero that the model gives whatever its parameters. Add later readings.")
    return data[~zero].reset_index(drop=True)


def as_levels(data: pd.DataFrame, noise: Noise, channel: Indices) -> tuple[Array, float]:
    """The values as their channels hold them, with a hidden one below its limit; and the log slope of that map."""
    _check_support(data, noise, channel)
    values, logarithmic, limit = data["value"].to_numpy(float), noise.logarithmic[channel], noise.limit[channel]
    hidden = data["below"].to_numpy(bool) if "below" in data else np.zeros(len(data), dtype=bool)
    if len(wrong := data[logarithmic & ~hidden & (values <= 0)]):
        time, sensor, value = wrong.iloc[0][["time", "sensor", "value"]]
        raise InputError(
            f"The noise of {sensor!r} is on the logarithm, but its value at t = {time:g} is {value:g}. Give the "
            "sensor the detection_limit below which such a reading lies, or leave it out."
        )
    logs = np.log(np.where(logarithmic & ~hidden, values, 1))
    seen = np.maximum(np.where(logarithmic, logs, values), limit)
    return np.where(hidden, limit - 1 - np.abs(limit), seen), -float(logs.sum())


def _readings(among: Mask, reading: Indices) -> Iterator[Indices]:
    """The rows `among` some, by the reading that they belong to."""
    rows = np.flatnonzero(among)
    return (rows[each] for each in pd.Series(rows).groupby(reading[rows]).indices.values())


def _whitening(problem: Problem, channel: Indices, reading: Indices) -> sparse.csr_array:
    noise, whiten = problem.noise, sparse.lil_array(sparse.eye_array(len(channel)))
    mixed = [i for i, (_, each) in enumerate(problem.columns) if each.covariance is not None and not each.scaled.any()]
    for rows in _readings(np.isin(noise.sensor[channel], mixed), reading):
        mixing = noise.mixing[channel[rows]]
        whiten[np.ix_(rows, rows)] = np.linalg.inv(np.linalg.cholesky(mixing @ mixing.T))
    return sparse.csr_array(whiten)


def _marginal(noise: Noise, channel: Indices, reading: Indices) -> Noise:
    """The noise of the rows, in which coupled readings may lack some of their outputs."""
    own = noise.take(channel)
    first, place, covariances = channel - 2 * own.place, np.zeros_like(own.place), np.zeros_like(own.covariances)
    coupled = np.isin(channel, [each for block in noise.blocks for each in block.rows.ravel()])
    for rows in _readings(coupled, reading * len(noise.sensor) + first):
        place[rows] = np.arange(len(rows))
        covariances[rows, : len(rows)] = own.covariances[np.ix_(rows, own.place[rows])]
    return replace(own, place=place, covariances=covariances)
