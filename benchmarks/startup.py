"""The time to a first design, in processes of its own."""

import sys
import tempfile
from collections.abc import Iterator
from typing import Any

import pyoed
from benchmarks.timing import ENGINES, Row, in_new_process, report

CASE = "lotka-lognormal"


def rows() -> Iterator[Row]:
    """Seconds from starting Python to a one-start tilt design of lotka-lognormal. Julia's packages are precompiled."""
    from benchmarks.speed import baseline_solve

    slow = baseline_solve(CASE, "tilt")["seconds"]
    for engine in ENGINES:
        with tempfile.TemporaryDirectory() as cache:
            empty, other, again = (
                in_new_process("startup", engine, rate, PYOED_CACHE_DIR=cache)[0] for rate in (1, 1.01, 1)
            )
        yield {
            "engine": engine,
            "empty caches": empty,
            "new model": other,
            "new process": again,
            "baseline's solve": slow,
            "new process / baseline": again / slow,
        }


def _design(engine: str, rate: float) -> None:
    problem = pyoed.examples.load(CASE)
    model = problem.model

    def scaled(t: Any, x: Any, u: Any, p: Any) -> dict[str, Any]:
        return {name: rate * value for name, value in model.dynamics(t, x, u, p).items()}

    problem = problem.replace(model=pyoed.Model(scaled, model.states, model.parameters, model.controls))
    report({"value": pyoed.optimize(problem, "tilt", starts=1, engine=engine).value})


if __name__ == "__main__":
    _design(sys.argv[1], float(sys.argv[2]))
