"""An experiment that has been run: its controls, and readings at the times really sampled."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pyoed.arrays import Array, Indices
from pyoed.bayes.experiment import Readings
from pyoed.bayes.tolerance import tighten
from pyoed.errors import InputError
from pyoed.formats.measurements import read_measurements
from pyoed.numerics.deadline import Deadline
from pyoed.problem.design import Design
from pyoed.problem.problem import Layout, Problem, as_design, as_problem
from pyoed.simulation.simulator import Simulator

LEAST_RTOL = 1e-14


class Measured(Readings):
    """A row for each measured value, in the order of `data`.

    The values of a reading with a covariance are whitened, over those of its outputs that were measured.
    """

    def __init__(
        self, problem: Problem, design: Any, data: Any, engine: str, deadline: Deadline | None = None, **options: Any
    ) -> None:
        self.data = data = read_measurements(data, as_problem(problem), **options)
        layout, moment, self.sensor, self.channel = _placed(problem, as_design(design), data)
        _check_counts(data[problem.noise.counts[self.channel]])
        super().__init__(Simulator(problem, engine), layout, deadline)
        row = np.zeros((len(layout.times), len(problem.noise.sensor)), dtype=int)
        row[self._time, self._channel] = self.columns
        mixing = sparse.coo_array(sparse.csr_array(problem.noise.mixing)[self.channel])
        shape = (len(data), len(self.columns))
        self._outputs = sparse.csr_array((mixing.data, (mixing.row, row[moment[mixing.row], mixing.col])), shape=shape)
        self._whiten = self._whitening(problem, moment)
        self._map = self._whiten @ self._outputs
        self.noise, self.values = problem.noise.take(self.channel), self._whiten @ data["value"].to_numpy()

    def _whitening(self, problem: Problem, moment: Any) -> sparse.csr_array:
        """The n-th value of each output of a sensor at one time make up its n-th reading there."""
        keys = pd.DataFrame({"moment": moment, "sensor": self.sensor, "channel": self.channel})
        keys["replicate"] = keys.groupby(["moment", "channel"]).cumcount()
        correlated = [index for index, (_, sensor) in enumerate(problem.columns) if sensor.covariance is not None]
        whiten = sparse.lil_array(sparse.eye_array(len(keys)))
        for _, reading in keys[keys["sensor"].isin(correlated)].groupby(["moment", "sensor", "replicate"]):
            mixing, rows = problem.noise.mixing[reading["channel"]], reading.index.to_numpy()
            whiten[np.ix_(rows, rows)] = np.linalg.inv(np.linalg.cholesky(mixing @ mixing.T))
        return sparse.csr_array(whiten)

    @property
    def log_volume(self) -> float:
        """What the whitening adds to the log likelihood."""
        return float(np.log(self._whiten.diagonal()).sum())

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
        """What the model gives for each value, in the user's units: [count, rows]."""
        return (self._outputs @ super().predict(nodes).T).T

    def predict(self, nodes: Array) -> Array:
        return (self._map @ super().predict(nodes).T).T

    def linearise(self, nodes: Array, directions: Array) -> tuple[Array, Array]:
        rows, slopes = super().linearise(nodes, directions)
        mapped = self._map @ slopes.transpose(1, 0, 2).reshape(rows.shape[1], -1)
        return (self._map @ rows.T).T, mapped.reshape(len(mapped), len(nodes), -1).transpose(1, 0, 2)


def _placed(problem: Problem, design: Design, data: pd.DataFrame) -> tuple[Layout, Indices, Indices, Indices]:
    """The layout of the readings in `data`, and for each value its row there, its column and its channel."""
    programme, keys = problem.programme, [name for name in ("experiment", "time") if name in data]
    owners = {label: name for name, sensor in problem.columns for label in sensor.labels(name)}
    schedule = data[keys].assign(sensor=[owners[label] for label in data["sensor"]])
    reading, distinct = pd.MultiIndex.from_frame(schedule).factorize()
    controls, distinct = programme.matched(design).controls, distinct.to_frame(index=False, name=list(schedule))
    layout, rows = programme.layout(Design(controls, distinct), single=True)
    column = programme.locate(distinct, single=True)[1][reading]
    labels = [sensor.labels(name) for name, sensor in problem.columns]
    output = [labels[index].index(label) for index, label in zip(column, data["sensor"], strict=True)]
    return layout, rows[reading], column, np.searchsorted(problem.noise.sensor, column) + np.array(output, dtype=int)


def _check_counts(counts: pd.DataFrame) -> None:
    wrong = counts[(counts["value"] < 0) | (counts["value"] % 1 != 0)]
    if len(wrong):
        time, sensor, value = wrong.iloc[0][["time", "sensor", "value"]]
        raise InputError(
            f"{sensor!r} is a Poisson count, but its value at t = {time:g} is {value:g}. "
            "Give the raw counts, or state another noise for the sensor."
        )
