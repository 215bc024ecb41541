"""A fed-batch culture with a limited feed, a cheap optical density and a dear glucose assay: five parameters."""

from typing import Any

import numpy as np

import pyoed


def dynamics(t: Any, x: Any, u: Any, p: Any) -> dict[str, Any]:
    growth = p.mu_max * x.glucose / (p.saturation + x.glucose)
    dilution = u.feed / x.volume
    return {
        "biomass": (growth - p.decay - dilution) * x.biomass,
        "glucose": -growth * x.biomass / p.biomass_yield + dilution * (100 - x.glucose),
        "volume": u.feed,
    }


problem = pyoed.Problem(
    pyoed.Model(
        dynamics,
        states={"biomass": lambda u, p: p.inoculum, "glucose": lambda u, p: u.charge, "volume": 1},
        parameters=["mu_max", "saturation", "biomass_yield", "decay", "inoculum"],
        controls=["feed", "charge"],
    ),
    prior=pyoed.Prior.lognormal(
        {"mu_max": 0.3, "saturation": 2, "biomass_yield": 0.5, "decay": 0.02, "inoculum": 0.2},
        sd=[0.2, 0.5, 0.15, 0.5, 0.2],
    ),
    controls={"feed": pyoed.Control(0, 0.05, intervals=6, max_total=0.4), "charge": pyoed.Control(2, 20)},
    sensors={
        "density": pyoed.Sensor("biomass", sigma=0.1, relative=0.08, required=[24]),
        "glucose": pyoed.Sensor("glucose", sigma=0.3, relative=0.05, noise=pyoed.StudentT(5), cost=2, budget=4),
    },
    times=np.arange(0, 24.1, 0.5),  # hours
    budget=12,
    min_spacing=1,
)

if __name__ == "__main__":
    result = pyoed.optimize(problem)
    print(result)
    pyoed.plot.design(problem, result)[0].figure.savefig("fed_batch.png")
