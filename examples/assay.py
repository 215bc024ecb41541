"""Eight samples of a drug whose assay has log-normal noise of unknown size, and cannot quantify less than 0.3 mg/l."""

from typing import Any

import numpy as np

import pyoed


def dynamics(t: Any, x: Any, u: Any, p: Any) -> dict[str, Any]:
    return {"gut": -p.ka * x.gut, "body": p.ka * x.gut - p.clearance / p.volume * x.body}


def concentration(t: Any, x: Any, u: Any, p: Any) -> Any:
    return x.body / p.volume


problem = pyoed.Problem(
    pyoed.Model(dynamics, states={"gut": 100, "body": 0}, parameters=["ka", "clearance", "volume", "error"]),
    prior=pyoed.Prior.lognormal({"ka": 1, "clearance": 3, "volume": 20, "error": 0.15}, sd=0.3),
    sensors={"plasma": pyoed.Sensor(concentration, "error", noise="lognormal", detection_limit=0.3, replicates=2)},
    times=np.arange(0.25, 36.1, 0.25),
    budget=8,
    min_spacing=0.5,
    target=["ka", "clearance", "volume"],
)

if __name__ == "__main__":
    result = pyoed.optimize(problem)
    print(result)
    pyoed.plot.design(problem, result)[0].figure.savefig("assay.png")
