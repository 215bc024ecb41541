"""Which two of five dose groups, of three subjects each, and which blood samples, show that elimination saturates?"""

from typing import Any

import numpy as np

import pyoed


def dynamics(t: Any, x: Any, u: Any, p: Any) -> dict[str, Any]:
    return {"gut": -p.ka * x.gut, "plasma": p.ka * x.gut / p.volume - p.vmax * x.plasma / (p.km + x.plasma)}


problem = pyoed.Problem(
    pyoed.Model(dynamics, {"gut": lambda u, p: u.dose, "plasma": 0}, ["ka", "volume", "vmax", "km"], ["dose"]),
    prior=pyoed.Prior.lognormal({"ka": 1, "volume": 20, "vmax": 1.5, "km": 4}, sd=0.3),
    sensors={"plasma": pyoed.Sensor("plasma", sigma=0.5, replicates=2)},
    times=np.arange(0.5, 24.1, 0.5),  # hours
    budget=24,
    experiments={
        f"{dose} mg": pyoed.Experiment({"dose": dose}, budget=4, repeats=3) for dose in (25, 50, 100, 200, 400)
    },
    choose=2,
)

if __name__ == "__main__":
    result = pyoed.optimize(problem)
    print(result)
    np.ravel(pyoed.plot.design(problem, result))[0].figure.savefig("dose_groups.png")
