"""What algebraic equations cost, beside an ODE with the same solution."""

import runpy
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

import pyoed
from benchmarks.timing import ENGINES, Row
from pyoed.simulation.simulator import Simulator

_DRAWS = 512


class Pair(NamedTuple):
    dae: pyoed.Model
    ode: pyoed.Model
    medians: dict[str, float]
    level: float  # of the one control
    times: Any


def akzo_nobel() -> Pair:
    """The ODE has the equilibrium put in."""

    def rates(x: Any, u: Any, p: Any, y6: Any) -> list[Any]:
        r1, r2, r3 = p.k1 * x.y1**4 * np.sqrt(x.y2), p.k2 * x.y3 * x.y4, p.k2 / 34.4 * x.y1 * x.y5
        r4, r5 = 0.09 * x.y1 * x.y4**2, 0.42 * y6**2 * np.sqrt(x.y2)
        oxygen = -r1 / 2 - r4 - r5 / 2 + 3.3 * (u.pressure / 737 - x.y2)
        return [-2 * r1 + r2 - r3 - r4, oxygen, r1 - r2 + r3, -r2 + r3 - 2 * r4, r2 - r3 + r5]

    medians, states = (
        {"k1": 18.7, "k2": 0.58, "Ks": 115.83},
        {"y1": 0.444, "y2": 0.00123, "y3": 0, "y4": 0.007, "y5": 0},
    )
    ode = pyoed.Model(lambda t, x, u, p: rates(x, u, p, p.Ks * x.y1 * x.y4), states, list(medians), ["pressure"])
    dae = ode.replace(
        dynamics=lambda t, x, u, p: [*rates(x, u, p, x.y6), p.Ks * x.y1 * x.y4 - x.y6],
        states=states | {"y6": 0},
        algebraic=["y6"],
    )
    return Pair(dae, ode, medians, 0.9, np.linspace(15, 180, 12))


def robertson() -> Pair:
    """The ODE has a third rate in place of the conservation law."""

    def rates(x: Any, u: Any, p: Any) -> list[Any]:
        first = p.k3 * x.b * x.c - p.k1 * u.speed * x.a
        return [first, -first - p.k2 * x.b**2, p.k2 * x.b**2]

    medians = {"k1": 0.04, "k2": 3e7, "k3": 1e4}
    ode = pyoed.Model(lambda t, x, u, p: rates(x, u, p), {"a": 1, "b": 0, "c": 0}, list(medians), ["speed"])
    dae = ode.replace(dynamics=lambda t, x, u, p: [*rates(x, u, p)[:2], x.a + x.b + x.c - 1], algebraic=["c"])
    return Pair(dae, ode, medians, 1.0, np.geomspace(0.1, 1e5, 12))


def binding() -> Pair:
    """A drug that binds to a protein, and is dosed four times. The ODE has the root of the quadratic written out."""

    def rates(x: Any, u: Any, p: Any, free: Any) -> list[Any]:
        return [u.feed - p.ka * x.gut, p.ka * x.gut - p.k * free]

    def explicit(t: Any, x: Any, u: Any, p: Any) -> list[Any]:
        gap = x.drug - p.protein - p.K
        return rates(x, u, p, (gap + np.sqrt(gap**2 + 4 * p.K * x.drug)) / 2)

    def implicit(t: Any, x: Any, u: Any, p: Any) -> list[Any]:
        return [*rates(x, u, p, x.free), x.free + p.protein * x.free / (p.K + x.free) - x.drug]

    medians, doses = {"ka": 1.5, "k": 0.4, "protein": 2, "K": 0.3}, [pyoed.Dose("gut", [0, 12, 24, 36], 5)]
    ode = pyoed.Model(explicit, {"gut": 0, "drug": 0}, list(medians), ["feed"], doses)
    dae = ode.replace(dynamics=implicit, states=ode.states | {"free": 0}, algebraic=["free"])
    return Pair(dae, ode, medians, 0.05, np.linspace(4, 48, 12))


def dow_reactor() -> Pair:
    """The ODE has the anions put in, and the balance of charges differentiated by hand."""
    made = runpy.run_path(str(Path(__file__).parent.parent / "examples" / "dow_reactor.py"))
    dae, medians = made["model"], made["RATES"] | made["ENERGIES"]
    acids = {"A": ("HA", made["K_HA"]), "ABM": ("HABM", made["K_HABM"]), "MBM": ("MBMH", made["K_MBMH"])}
    start = pyoed.trajectories(dae, medians, [0], {"celsius": 67}).iloc[0]
    states = {name: start[name] for name in dae.states if name not in acids}

    def dynamics(t: Any, x: Any, u: Any, p: Any) -> dict[str, Any]:
        anions = {name: K * x[acid] / (K + x.H) for name, (acid, K) in acids.items()}
        rates = dae.dynamics(t, SimpleNamespace(**{name: x[name] for name in states}, **anions), u, p)
        supply = rates["M"] + sum(K * rates[acid] / (K + x.H) for acid, K in acids.values())
        rates["H"] = supply / (1 + sum(anions[name] / (K + x.H) for name, (_, K) in acids.items()))
        return {name: rates[name] for name in states}

    return Pair(
        dae, dae.replace(dynamics=dynamics, states=states, algebraic=[]), medians, 67, np.geomspace(0.1, 48, 12)
    )


def _calls(pair: Pair, model: pyoed.Model, engine: str) -> dict[str, Callable[[], Any]]:
    read = [name for name in pair.ode.states if name not in pair.dae.algebraic]
    control = pyoed.Control(0.9 * pair.level, 1.1 * pair.level, intervals=3)
    prior, sensors = pyoed.Prior.lognormal(pair.medians, sd=0.1), {"y": pyoed.Sensor(read, sigma=0.01)}
    problem = pyoed.Problem(model, prior, sensors, pair.times, 4, {model.controls[0]: control})
    simulator, controls = Simulator(problem, engine), pair.level * np.array([1, 1.05, 0.95])
    nodes = problem.ordered_prior.draw(_DRAWS, np.random.default_rng(0))
    batch, seed = simulator.batch(nodes, problem.times), np.ones((len(pair.times), len(read), _DRAWS))
    return {
        "values": lambda: simulator.readings(nodes, controls, problem.times),
        "sensitivities": lambda: simulator.sensitivities(nodes, controls, problem.times),
        "gradient": lambda: simulator.engine.pullback(batch, controls, seed),
    }


def _cpu(call: Callable[[], Any]) -> float:
    began = time.process_time()
    call()
    return time.process_time() - began


def rows() -> Iterator[Row]:
    """CPU microseconds for each of 512 draws of a DAE, and the ratios to its ODE. The least of seven runs, in turns."""
    for engine in ENGINES:
        for case in (akzo_nobel, robertson, binding, dow_reactor):
            pair = case()
            dae, ode = (_calls(pair, model, engine) for model in (pair.dae, pair.ode))
            row: Row = {"engine": engine, "case": case.__name__}
            row["difference"] = float(np.abs(dae["values"]() - ode["values"]()).max())
            for what in dae:
                ours, theirs = np.min([[_cpu(dae[what]), _cpu(ode[what])] for _ in range(7)], axis=0).tolist()
                row |= {f"{what} µs": 1e6 * ours / _DRAWS, f"{what} ratio": ours / theirs}
            yield row
