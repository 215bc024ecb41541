"""A PEtab study: a model, its data and what is known of its parameters."""

import math
from collections import Counter
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pyoed.arrays import Array
from pyoed.checks import as_mapping
from pyoed.errors import InputError
from pyoed.evaluate.trajectories import trajectories
from pyoed.formats.petab.assembly import Assembly
from pyoed.formats.petab.contents import Contents
from pyoed.formats.petab.readouts import during, measured_readouts
from pyoed.messages import listed, unknown
from pyoed.problem.design import Design
from pyoed.problem.experiment import Experiment
from pyoed.problem.problem import Problem
from pyoed.size_limits import LIMITS


class MeasuredStudy:
    """What has been measured. `fit(study.problem, study.design, study.data)` fits it.

    Attributes:
        model: one model for all experiments, whose controls stand for the conditions.
        data: the measurements in the file's order: `experiment`, `time`, `sensor` and `value`. If some are
            censored, `below` says which, and their `value` is their sensor's detection limit.
        nominal: the nominal value of each estimated parameter, on the linear scale; NaN where the file has none.
    """

    def __init__(self, contents: Contents) -> None:
        self.contents, assembly = contents, Assembly(contents, contents.measured)
        self._readouts, sensors = measured_readouts(assembly)
        rows = [(each.experiment, each.time, each.value) for each in contents.measurements]
        self.data = pd.DataFrame(rows, columns=["experiment", "time", "value"])
        self.data.insert(2, "sensor", sensors)
        limits = np.array([self._readouts[sensor].detection_limit for sensor in sensors], dtype=float)
        if (below := ~np.isnan(limits)).any():
            self.data = self.data.assign(value=np.where(below, limits, self.data["value"]), below=below)
        groups = self.data.groupby("experiment")["time"]
        self._ends = {name: contents.horizon(name, times) for name, times in groups}
        read = self.data.groupby(["sensor", "experiment"])["time"].agg(list).to_dict()
        self._read = {
            sensor: assembly.pick(
                [during(read.get((sensor, name), []), assembly.t0, self._ends[name]) for name in assembly.names]
            )
            for sensor in self._readouts
        }
        formulas = [formula for each in self._readouts.values() for formula in (each.output, each.sigma)]
        self.model, self._controls = assembly.build([*formulas, *self._read.values()])
        self.nominal = {name: contents.parameters[name].nominal for name in contents.estimated}

    @cached_property
    def problem(self) -> Problem:
        """The experiments that were run, under the file's priors. Its budget is the number of measurements."""
        counts = Counter(zip(self.data["sensor"], self.data["experiment"], self.data["time"], strict=True))
        moments, sensors, experiments = {key[1:] for key in counts}, {}, {}
        for name, readout in self._readouts.items():
            own = [count for key, count in counts.items() if key[0] == name]
            safe = readout if len(own) == len(moments) else readout.guarded(self.model, self._read[name])
            sensors[name] = safe.sensor(self.model, min(max(own), LIMITS["replicates"]))
        for name, rows in self.data.groupby("experiment", sort=False):
            times, end = np.unique(rows["time"]), self._ends[name]
            experiments[name] = Experiment(self._controls[name], list(rows["sensor"].unique()), times, horizon=end)
        prior = {name: self.contents.parameters[name].distribution(name) for name in self.nominal}
        return Problem(
            *(self.model, prior, sensors, np.unique(self.data["time"]), len(self.data)),
            reference=self.nominal if np.isfinite(list(self.nominal.values())).all() else "central",
            experiments=experiments,
        )

    @cached_property
    def design(self) -> Design:
        """The conditions and readings of the experiments that were run."""
        groups = self.data.groupby("experiment", sort=False)
        return Design.join({name: Design(self._controls[name], rows[["time", "sensor"]]) for name, rows in groups})

    def simulate(
        self, parameters: Mapping[str, float] | None = None, *, rtol: float = 1e-10, engine: str = "auto"
    ) -> pd.DataFrame:
        """`data`, with the model's value in `simulation` and the `sigma` of its sensor's noise.

        Args:
            parameters: values on the linear scale. Those that are left out have their nominal values.
        """
        given = {} if parameters is None else as_mapping("parameters", parameters, '{"k": 0.5}')
        for name in (name for name in given if name not in self.nominal):
            raise InputError(unknown("estimated parameter", name, self.nominal))
        if lacking := [name for name, value in self.nominal.items() if name not in given and math.isnan(value)]:
            raise InputError(f"The parameter table has no nominalValue for {listed(lacking)}. Pass their values.")
        outputs: dict[str, Any] = {}
        for name, each in self._readouts.items():
            outputs |= {
                f"{name} output": self.model.function(each.output),
                f"{name} sigma": self.model.function(each.sigma),
            }
        found = np.empty((len(self.data), 2))
        for name, rows in self.data.groupby("experiment", sort=False):
            run = self.model, self.nominal | given, rows["time"], self._controls[name]
            table = trajectories(*run, outputs=outputs, rtol=rtol, engine=engine)
            for place, kind in enumerate(("output", "sigma")):
                columns = table.columns.get_indexer(rows["sensor"] + f" {kind}")
                found[rows.index, place] = table.to_numpy()[np.arange(len(rows)), columns]
        return self.data.assign(simulation=found[:, 0], sigma=found[:, 1])

    def log_likelihood(
        self, parameters: Mapping[str, float] | None = None, *, rtol: float = 1e-10, engine: str = "auto"
    ) -> float:
        """The log density of the measurements, as PEtab defines it. The arguments are those of `simulate`."""
        total = 0.0
        for sensor, rows in self.simulate(parameters, rtol=rtol, engine=engine).groupby("sensor"):
            readout = self._readouts[sensor]
            law = _log_density if readout.detection_limit is None else _log_cdf
            terms = law(readout.noise, *rows[["value", "simulation", "sigma"]].to_numpy().T)
            for _, row in rows[np.isnan(terms)].head(1).iterrows():
                raise InputError(
                    f"The measurement of {sensor!r} at t = {row['time']:g} in {row['experiment']!r} has no likelihood: "
                    f"the model gives {row['simulation']:g} with a sigma of {row['sigma']:g}. Check both formulas."
                )
            total += terms.sum()
        return float(total)

    def __repr__(self) -> str:
        counts = {"measurement": len(self.data), "experiment": len(self._controls), "parameter": len(self.nominal)}
        sizes = ", ".join(f"{count} {word}{'s' * (count != 1)}" for word, count in counts.items())
        return f"<PEtab study of {self.contents.files.path}: {sizes}>"


@np.errstate(all="ignore")
def _log_cdf(noise: str, limits: Array, outputs: Array, sigmas: Array) -> Array:
    """The log probability of a reading below each limit. `sigmas` are standard deviations."""
    if noise.startswith("log"):
        limits, outputs = np.log(limits), np.log(outputs)
    scores = (limits - outputs) / np.where(sigmas > 0, sigmas, np.nan)
    if noise.endswith("laplace"):
        log_tail = -np.sqrt(2) * np.abs(scores) - np.log(2)
        return np.where(scores < 0, log_tail, np.log1p(-np.exp(log_tail)))
    return np.asarray(special.log_ndtr(scores))


@np.errstate(all="ignore")
def _log_density(noise: str, values: Array, outputs: Array, sigmas: Array) -> Array:
    """The log density of each value, on its linear scale. `sigmas` are standard deviations."""
    if noise.startswith("log"):
        return _log_density(noise.removeprefix("log"), np.log(values), np.log(outputs), sigmas) - np.log(values)
    scores = (values - outputs) / sigmas
    if noise == "laplace":
        return -np.sqrt(2) * np.abs(scores) - np.log(np.sqrt(2) * sigmas)
    return -0.5 * scores**2 - np.log(np.sqrt(2 * np.pi) * sigmas)
