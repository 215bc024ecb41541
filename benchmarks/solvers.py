"""The paper's cases through DifferentialEquations.jl, beside the lanes of the Julia engine."""

import time
from collections.abc import Iterator

import pyoed
from benchmarks.timing import Row
from pyoed.engines.julia.environment import has_solvers, status

_FRESH = 2024


def designs() -> Iterator[Row]:
    """The default design's warm CPU seconds, and its gain in nats on draws that no search has seen."""
    for case in pyoed.examples.NAMES if has_solvers(status()) else ():
        plain = pyoed.examples.load(case)
        for solver in (None, "Tsit5"):
            problem = plain.replace(solver=solver)
            pyoed.optimize(plain, starts=1, engine="julia")  # both routes share the model's machine code
            began = time.process_time()
            result = pyoed.optimize(problem, engine="julia")
            seconds = time.process_time() - began
            gain = pyoed.information_gain(plain, result, seed=_FRESH, precision=0.005, engine="embedded")
            yield {
                "case": case,
                "solver": solver or "lanes",
                "gain": f"{gain.value:.3f}",
                "seconds": seconds,
                "solver gap": result.diagnostics["solver gap"],
            }
