"""Batches of trajectories of published networks, against libroadrunner at equal error.

    PYOED_THREADS=1 python -m benchmarks.trajectories FOLDER [NETWORK ...]

FOLDER is a copy of Benchmarking-Initiative/Benchmark-Models-PEtab, and libroadrunner must be installed. The draws are
log-normal about the nominal values. An error is the largest in any state and at any measurement time, as a share of
that state's peak, against libroadrunner at rtol = 1e-12; the figure is its median over the draws. libroadrunner gets
the loosest tolerance at which its error is no larger than ours, and only its integration is timed.
"""

import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import libsbml
import numpy as np
import pandas as pd
import roadrunner

import pyoed
from benchmarks import networks
from benchmarks.timing import ENGINES, Row
from pyoed.arrays import Array
from pyoed.simulation.simulator import Simulator

DRAWS, COMPARED = 1024, 16
# libroadrunner fails for half of Crauste's draws, and SalazarCavazos takes longer than all the others together.
NAMES = [name for name in networks.NAMES if name not in ("Crauste", "SalazarCavazos")]


def cpu_seconds(function: Callable[[], Any]) -> float:
    """The least of three calls, after one that compiles."""
    seconds = []
    for _ in range(4):
        began = time.process_time()
        function()
        seconds.append(time.process_time() - began)
    return min(seconds[1:])


def with_values(network: networks.Network, values: dict[str, float]) -> str:
    """The network's SBML, with its settings and `values` in place of the file's."""
    document = libsbml.readSBML(str(network.path))
    model = document.getModel()
    for name, value in (network.settings | values).items():
        model.removeInitialAssignment(name)
        assignment = model.createInitialAssignment()
        assignment.setSymbol(name)
        assignment.setMath(libsbml.parseL3Formula(repr(float(value))))
    return libsbml.writeSBMLToString(document)


class Peer:
    """libroadrunner, with a model for each draw, since parameters may set initial values."""

    def __init__(self, network: networks.Network, draws: pd.DataFrame, times: Array) -> None:
        self.times, self.runners = times, []
        for _, draw in draws.iterrows():
            runner = roadrunner.RoadRunner(with_values(network, draw.to_dict()))
            amounts = {each for each in runner.model.getFloatingSpeciesIds() if runner.getHasOnlySubstanceUnits(each)}
            species = set(runner.model.getFloatingSpeciesIds()) - amounts
            runner.selections = [f"[{name}]" if name in species else name for name in network.model.states]
            runner.integrator.maximum_num_steps = 1_000_000
            self.runners.append(runner)

    def run(self, rtol: float, atol: float) -> tuple[float, Array]:
        """CPU seconds for each trajectory, and the states [draws, times, states]."""
        seconds, paths = 0.0, []
        for runner in self.runners:
            runner.reset()
            runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = rtol, atol
            began = time.process_time()
            paths.append(runner.simulate(times=self.times))
            seconds += time.process_time() - began
        return seconds / len(self.runners), np.array(paths)


def error(paths: Array, truth: Array) -> float:
    peaks = np.abs(truth).max(axis=1, keepdims=True)
    return float(np.median((np.abs(paths - truth) / np.where(peaks > 0, peaks, 1)).max(axis=(1, 2))))


def compare(folder: str, name: str) -> Row:
    network = networks.network(folder, name)
    model, problem, times = network.model, networks.problem(network), np.union1d([0], network.times)
    draws = problem.prior.sample(DRAWS)[model.parameters]
    peer = Peer(network, draws[:COMPARED], times)
    truth = peer.run(1e-12, 1e-20)[1]
    row: Row = {"network": name, "states": len(model.states), "parameters": len(model.parameters)}
    for engine in ENGINES:
        simulate = partial(pyoed.trajectories, model, draws, times, outputs=list(model.states), engine=engine)
        row["error"] = error(simulate()[list(model.states)].to_numpy().reshape(DRAWS, len(times), -1)[:COMPARED], truth)
        row[f"{engine} us"] = 1e6 * cpu_seconds(simulate) / DRAWS
        simulator, nodes, none = Simulator(problem, engine), draws.to_numpy(), np.empty(0)
        plain = cpu_seconds(partial(simulator.readings, nodes, none, times)) / DRAWS
        slopes = cpu_seconds(partial(simulator.sensitivities, nodes[:256], none, times)) / 256
        row |= {f"{engine} bare us": 1e6 * plain, f"{engine} slope": slopes / plain / len(model.parameters)}
    for rtol in 10 ** np.arange(-4, -11.1, -0.5):
        if error(peer.run(rtol, 1e-6 * rtol)[1], truth) <= row["error"]:
            break
    row["peer us"] = 1e6 * min(peer.run(rtol, 1e-6 * rtol)[0] for _ in range(3))
    return row | {f"{engine} ratio": row["peer us"] / row[f"{engine} us"] for engine in ENGINES}


if __name__ == "__main__":
    roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)
    table = (
        pd.DataFrame([compare(sys.argv[1], name) for name in sys.argv[2:] or NAMES]).set_index("network").astype(float)
    )
    table.loc["median"] = table.median()
    print(table.to_string(float_format="{:.3g}".format))
