"""Does an inhibitor compete with the substrate, or bind beside it? Six samples from one batch are to decide."""

from typing import Any

import numpy as np

import pyoed


def competitive(t: Any, x: Any, u: Any, p: Any) -> list[Any]:
    return [-p.vmax * x.substrate / (p.km * (1 + u.inhibitor / p.ki) + x.substrate)]


def noncompetitive(t: Any, x: Any, u: Any, p: Any) -> list[Any]:
    return [-p.vmax * x.substrate / (p.km + x.substrate) / (1 + u.inhibitor / p.ki)]


def stated(dynamics: Any, ki: float) -> pyoed.Problem:
    return pyoed.Problem(
        pyoed.Model(dynamics, {"substrate": lambda u, p: u.charge}, ["vmax", "km", "ki"], ["charge", "inhibitor"]),
        prior=pyoed.Prior.lognormal({"vmax": 1, "km": 2, "ki": ki}, sd=0.3),
        controls={"charge": pyoed.Control(0.5, 6), "inhibitor": pyoed.Control(0, 3, intervals=3)},
        sensors={"substrate": pyoed.Sensor("substrate", sigma=0.15)},
        times=np.arange(0.5, 18.1, 0.5),
        budget=6,
    )


problem = pyoed.rivals({"competitive": stated(competitive, 1), "noncompetitive": stated(noncompetitive, 2)})

if __name__ == "__main__":
    result = pyoed.optimize(problem)
    print(result)
    pyoed.plot.design(problem, result)[0].figure.savefig("rival_kinetics.png")
    data = pyoed.simulate(problem, result, model="competitive", noise=True)
    print(pyoed.update(problem, result, data))
