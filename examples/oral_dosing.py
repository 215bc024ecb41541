"""Two oral doses, of designed amounts, and six blood samples in clinic hours: what is the drug's exposure?"""

from typing import Any

import numpy as np

import pyoed


def dynamics(t: Any, x: Any, u: Any, p: Any) -> dict[str, Any]:
    return {"gut": -p.ka * x.gut, "body": p.ka * x.gut - p.clearance / p.volume * x.body}


def concentration(t: Any, x: Any, u: Any, p: Any) -> Any:
    return x.body / p.volume


problem = pyoed.Problem(
    pyoed.Model(
        dynamics,
        states={"gut": 0, "body": 0},
        parameters=["ka", "clearance", "volume"],
        controls=["dose"],
        doses=[pyoed.Dose("gut", time=[0, 24], amount="dose")],
    ),
    prior=pyoed.Prior.lognormal({"ka": 1, "clearance": 2, "volume": 20}, sd=0.3),
    controls={"dose": pyoed.Control(50, 400, switches=[24], max_total=500)},
    sensors={"plasma": pyoed.Sensor(concentration, sigma=0.3, relative=0.1, window=[(0, 10), (24, 34)])},
    times=np.arange(0.25, 34.1, 0.25),
    budget=6,
    min_spacing=0.5,
    horizon=48,
    target={"exposure": pyoed.Area(concentration, controls={"dose": 250})},
)

if __name__ == "__main__":
    result = pyoed.optimize(problem)
    print(result)
    pyoed.plot.design(problem, result)[0].figure.savefig("oral_dosing.png")
