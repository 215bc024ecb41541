"""How to drive a heater, to learn its losses and its capacity, while it stays below 70 degrees."""

from typing import Any

import numpy as np

import pyoed


def dynamics(t: Any, x: Any, u: Any, p: Any) -> dict[str, Any]:
    return {"heater": (u.power - p.loss * (x.heater - 20)) / p.capacity, "probe": (x.heater - x.probe) / p.lag}


problem = pyoed.Problem(
    pyoed.Model(dynamics, {"heater": 20, "probe": 20}, ["loss", "capacity", "lag"], ["power"]),
    prior=pyoed.Prior.lognormal({"loss": 0.05, "capacity": 6, "lag": 20}, sd=0.15),
    controls={"power": pyoed.Control(0, 5, intervals=10)},  # watts
    sensors={"probe": pyoed.Sensor("probe", sigma=1)},
    times=np.arange(10, 601, 10),  # seconds
    budget=8,
    constraints={"heater": pyoed.Constraint("heater", high=70, probability=0.95)},
)

if __name__ == "__main__":
    result = pyoed.optimize(problem)
    print(result, pyoed.constraint_shares(problem, result), sep="\n")
    pyoed.plot.design(problem, result)[0].figure.savefig("heater.png")
