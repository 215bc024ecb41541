"""A batch reactor, A -> B -> C, whose jacket follows a temperature profile: two rates and two activation energies."""

from typing import Any

import numpy as np

import pyoed

GAS_CONSTANT = 8.314  # J / (mol K)


def dynamics(t: Any, x: Any, u: Any, p: Any) -> dict[str, Any]:
    coldness = (1 / u.temperature - 1 / 340) / GAS_CONSTANT
    first = p.k1 * np.exp(-p.energy1 * coldness) * x.A
    second = p.k2 * np.exp(-p.energy2 * coldness) * x.B
    return {"A": -first, "B": first - second}


problem = pyoed.Problem(
    pyoed.Model(dynamics, {"A": 1, "B": 0}, ["k1", "k2", "energy1", "energy2"], ["temperature"]),
    prior=pyoed.Prior.lognormal({"k1": 5e-4, "k2": 2e-4, "energy1": 5e4, "energy2": 7e4}, sd=[0.4, 0.4, 0.15, 0.15]),
    controls={"temperature": pyoed.Control(310, 370, intervals=6, max_step=25)},
    sensors={"chromatogram": pyoed.Sensor(["A", "B"], covariance=[[9e-4, -3e-4], [-3e-4, 9e-4]])},
    times=np.arange(120, 7201, 120),  # seconds
    budget=5,
    min_spacing=480,
)

if __name__ == "__main__":
    result = pyoed.optimize(problem)
    print(result)
    pyoed.plot.design(problem, result)[0].figure.savefig("reactor.png")
