"""The small problem on which set-up tries Julia, as a program. It fails unless the answer is right."""

import math
import sys

import casadi as ca

from pyoed.engines.julia import environment, startup
from pyoed.errors import EngineError
from pyoed.evaluate.trajectories import trajectories
from pyoed.probability.prior import Prior
from pyoed.problem.model import Model
from pyoed.problem.problem import Problem
from pyoed.problem.sensor import Sensor
from pyoed.problem.solvers import EXPLICIT, STIFF
from pyoed.search.optimize import optimize


def _solve_with_casadi() -> None:
    """The embedded engine's Ipopt, which must share a process with Julia's."""
    x = ca.SX.sym("x")
    quiet = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
    if abs(float(ca.nlpsol("trial", "ipopt", {"x": x, "f": (x - 1) ** 2}, quiet)(x0=0)["x"]) - 1) > 1e-6:
        raise EngineError("CasADi's Ipopt gives a wrong answer beside Julia's.")


def main() -> None:
    """One reading of exp(-k t) tells most about k at t = 1 / k."""
    model = Model(lambda t, x, u, p: [-p.k * x.y], {"y": 1}, ["k"])
    problem = Problem(model, Prior.lognormal({"k": 0.5}, sd=0.05), {"y": Sensor("y", 0.1)}, [0.5, 1, 2, 4, 8], 1)
    _solve_with_casadi()
    startup.start()
    result = optimize(problem, "tilt", starts=1, engine="julia", progress=False)
    if (times := result.design.schedule["time"].tolist()) != [2]:
        raise EngineError(f"The best time to read a decay came out as {times}, not 2.")
    for solver in (EXPLICIT, STIFF) if environment.has_solvers(environment.status()) else ():
        level = trajectories(model, {"k": 0.5}, [2], solver=solver)["y"].item()
        if not abs(level - math.exp(-1)) < 1e-5:
            raise EngineError(f"DifferentialEquations.jl's {solver} gives {level:g} for exp(-1).")
    _solve_with_casadi()


if __name__ == "__main__":
    try:
        main()
    except EngineError as error:
        sys.exit(f"ERROR: {error}")
