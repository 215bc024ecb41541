"""The methods of DifferentialEquations.jl that `solver=` may name."""

from typing import Any

from pyoed.errors import InputError
from pyoed.messages import unknown

EXPLICIT, STIFF = "Tsit5", "Rodas5P"
SOLVERS = (EXPLICIT, STIFF, "Rodas4P", "Rosenbrock23")
PACKAGES = ("OrdinaryDiffEqTsit5", "OrdinaryDiffEqRosenbrock")
"""The parts of DifferentialEquations.jl that hold them."""


def as_solver(solver: Any) -> str | None:
    if solver is not None and (not isinstance(solver, str) or solver not in SOLVERS):
        raise InputError(unknown("solver", solver, SOLVERS))
    return solver
