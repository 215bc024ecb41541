"""Published and large problems, for the benchmarks and the tests."""

from typing import Any

import numpy as np

import pyoed

BEST_KNOWN = {"oscillator-even": 3.70, "oscillator-uneven": 3.52, "lotka-lognormal": 2.94, "lotka-mixture": 2.43}
"""The gains, in nats, of the best designs from 24 random starts of an independent search."""

PUBLISHED_SAMPLING = [
    *(0.1845, 0.4385, 0.6922, 0.9422, 1.2161, 4.5134, 4.7644, 5.0150),
    *(5.8898, 12.7695, 20.5661, 22.0668, 23.2476, 23.4982, 23.9494),
]
"""The design for `pharmacokinetics` that is published with the R package acebayes."""


def lotka_a_optimal(cells: int = 96) -> pyoed.Problem:
    """The Lotka-Volterra benchmark of Corleone.jl, with its integrals taken on a midpoint grid."""
    step, model = 12 / cells, pyoed.examples.load("lotka-lognormal").model
    sensors = {name: pyoed.Sensor(name, step**-0.5, budget=4 / step) for name in model.states}
    times, controls = step * (np.arange(cells) + 0.5), {"fishing": pyoed.Control(0, 1, intervals=48)}
    return pyoed.Problem(model, {"a": 1, "b": 1}, sensors, times, 8 / step, controls, horizon=12)


def pharmacokinetics(step: float = 0.125) -> pyoed.Problem:
    """Fifteen blood samples after one oral dose, as in the R package acebayes."""

    def dynamics(t: Any, x: Any, u: Any, p: Any) -> list[Any]:
        return [-p.ka * x.gut, p.ka * x.gut - p.ke * x.body]

    return pyoed.Problem(
        pyoed.Model(dynamics, {"gut": 400, "body": 0}, ["ka", "ke", "V"]),
        pyoed.Prior.lognormal({"ka": 1, "ke": 0.1, "V": 20}, 0.05 * np.eye(3)),
        {"plasma": pyoed.Sensor(lambda t, x, u, p: x.body / p.V, sigma=0.1**0.5, relative=0.1)},
        times=np.linspace(0, 24, round(24 / step) + 1),
        budget=15,
        min_spacing=0.25,
    )


def robertson_rates(t: Any, x: Any, u: Any, p: Any) -> list[Any]:
    slow, fast, back = p[0] * x[0], p[1] * x[1] ** 2, p[2] * x[1] * x[2]
    return [back - slow, slow - back - fast, fast]


def robertson() -> pyoed.Problem:
    """Robertson's stiff kinetics, over seven decades of time."""
    return pyoed.Problem(
        pyoed.Model(robertson_rates, {"A": 1, "B": 0, "C": 0}, ["k1", "k2", "k3"]),
        pyoed.Prior.lognormal({"k1": 0.04, "k2": 3e7, "k3": 1e4}, sd=0.3),
        {"A": pyoed.Sensor("A", 0.02), "B": pyoed.Sensor("B", 2e-6)},
        times=np.geomspace(1e-3, 1e4, 43),
        budget=6,
    )


def cascade() -> pyoed.Problem:
    """A fed chain of 20 compartments with 10 saturating rates, 8 sensors and 200 candidate times."""

    def dynamics(t: Any, x: Any, u: Any, p: Any) -> list[Any]:
        flows = [u.feed, *(p[i // 2] * x[i] / (1 + 0.2 * x[i]) for i in range(20))]
        return [flows[i] - flows[i + 1] for i in range(20)]

    rates = [f"k{i}" for i in range(10)]
    return pyoed.Problem(
        pyoed.Model(dynamics, {f"x{i}": float(i == 0) for i in range(20)}, rates, ["feed"]),
        pyoed.Prior.lognormal(dict.fromkeys(rates, 1.5), sd=0.25),
        {f"y{i}": pyoed.Sensor(f"x{i}", 0.05) for i in (1, 4, 6, 9, 11, 14, 16, 19)},
        times=np.linspace(0.1, 20, 200),
        budget=20,
        controls={"feed": pyoed.Control(0, 1, intervals=10)},
        min_spacing=0.2,
    )


def pyomo_reactor() -> pyoed.Problem:
    """The reactor A -> B -> C of Pyomo.DoE's examples, with its feed and temperatures to choose."""

    def dynamics(t: Any, x: Any, u: Any, p: Any) -> list[Any]:
        first = p.A1 * np.exp(-1000 * p.E1 / (8.314 * u.T)) * x.A
        second = p.A2 * np.exp(-1000 * p.E2 / (8.314 * u.T)) * x.B
        return [-first, first - second, second]

    guess = {"A1": 84.79, "A2": 371.72, "E1": 7.78, "E2": 15.05}
    return pyoed.Problem(
        pyoed.Model(dynamics, {"A": lambda u, p: u.feed, "B": 0, "C": 0}, list(guess), ["feed", "T"]),
        guess,
        {name: pyoed.Sensor(name, 0.01) for name in "ABC"},
        times=np.linspace(0, 1, 9),
        budget=27,
        controls={"feed": pyoed.Control(1, 5), "T": pyoed.Control(300, 700, intervals=8)},
    )


def stiff_cascade() -> pyoed.Problem:
    """A fed chain of 8 enzyme steps that bind 10,000 times faster than they convert: 16 states and 16 parameters."""

    def dynamics(t: Any, x: Any, u: Any, p: Any) -> list[Any]:
        bound = [1e4 * (x[i] * (1 - x[8 + i]) - p[8 + i] * x[8 + i]) for i in range(8)]
        flows = [u.feed, *(p[i] * x[8 + i] for i in range(8))]
        return [*(flows[i] - bound[i] for i in range(8)), *(bound[i] - flows[i + 1] for i in range(8))]

    rates = {**{f"k{i}": 3.0 for i in range(8)}, **{f"K{i}": 1.0 for i in range(8)}}
    return pyoed.Problem(
        pyoed.Model(dynamics, {f"x{i}": float(i == 0) for i in range(16)}, list(rates), ["feed"]),
        pyoed.Prior.lognormal(rates, sd=0.3),
        {f"y{i}": pyoed.Sensor(f"x{i}", 0.01) for i in range(8)},
        times=np.linspace(0.25, 12, 48),
        budget=20,
        controls={"feed": pyoed.Control(0, 1, intervals=6)},
    )


HEATER = {"Ua": 0.04170517, "Ub": 0.00944071, "iH": 0.16590935}


def heater_rate(Th: Any, Ts: Any, power: Any, Ua: Any, Ub: Any, iH: Any) -> list[Any]:
    return [(Ua * (22.2 - Th) + Ub * (Ts - Th) + 0.032 * power) * iH, Ub * (Th - Ts) * 5.83575561]


def heater(limit: float | None = None) -> pyoed.Problem:
    """The TCLab of Dowling's Pyomo.DoE tutorial, whose heater may be held below a `limit`."""
    model = pyoed.Model(lambda t, x, u, p: heater_rate(*x, *u, *p), {"Th": 22.2, "Ts": 22.2}, list(HEATER), ["power"])
    sensors, controls = {"Ts": pyoed.Sensor("Ts", 0.5)}, {"power": pyoed.Control(0, 100, 30)}
    constraints = None if limit is None else {"heat": pyoed.Constraint("Th", high=limit)}
    return pyoed.Problem(model, HEATER, sensors, np.arange(6, 901, 6), 150, controls, constraints=constraints)
