"""An outbreak with at most twenty days of distancing, seen through counts of cases and a dearer antibody survey."""

from typing import Any

import numpy as np
from scipy import stats

import pyoed

PEOPLE = 10_000


def dynamics(t: Any, x: Any, u: Any, p: Any) -> dict[str, Any]:
    infections = p.contact * (1 - p.effect * u.distancing) * x.susceptible * x.infected / PEOPLE
    return {"susceptible": -infections, "infected": infections - p.recovery * x.infected}


problem = pyoed.Problem(
    pyoed.Model(
        dynamics, {"susceptible": PEOPLE - 20, "infected": 20}, ["contact", "recovery", "effect"], ["distancing"]
    ),
    prior={
        "contact": stats.lognorm(0.15, scale=0.4),
        "recovery": stats.lognorm(0.2, scale=0.15),
        "effect": stats.beta(4, 4),
    },
    controls={"distancing": pyoed.Control(0, 1, intervals=6, max_total=20)},
    sensors={
        "cases": pyoed.Sensor(lambda t, x, u, p: 0.01 * x.infected, noise="poisson"),
        "antibodies": pyoed.Sensor(lambda t, x, u, p: 200 * (1 - x.susceptible / PEOPLE), noise="poisson", cost=3),
    },
    times=np.arange(1, 61),  # days
    budget=12,
    min_spacing=2,
)

if __name__ == "__main__":
    result = pyoed.optimize(problem)
    print(result)
    pyoed.plot.design(problem, result)[0].figure.savefig("epidemic.png")
