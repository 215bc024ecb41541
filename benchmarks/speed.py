"""Both engines against the CasADi baseline, on the paper's cases."""

import itertools
import statistics
from collections.abc import Iterator
from functools import cache

import pyoed
from benchmarks.baseline import Baseline
from benchmarks.timing import ENGINES, Row, gradient_seconds, timed

PAIRS = list(itertools.product(pyoed.examples.NAMES, ("inst", "tilt")))


def baseline(case: str, criterion: str) -> Baseline:
    return Baseline(pyoed.examples.load(case), criterion, substeps=4 if case == "lotka-mixture" else 2)


@cache
def baseline_solve(case: str, criterion: str) -> Row:
    return baseline(case, criterion).solve()


def gradients() -> Iterator[Row]:
    """One value and gradient, in milliseconds, and how many times faster than the baseline that is."""
    for case, criterion in PAIRS:
        problem = pyoed.examples.load(case)
        slow = gradient_seconds(baseline(case, criterion), problem, 7)
        row: Row = {"case": case, "criterion": criterion, "baseline": 1e3 * slow}
        objectives = {engine: pyoed.Objective(problem, criterion, engine=engine) for engine in ENGINES}
        turns = [{name: gradient_seconds(each, problem, 100) for name, each in objectives.items()} for _ in range(5)]
        for engine in ENGINES:
            fast = statistics.median(turn[engine] for turn in turns)
            row |= {engine: 1e3 * fast, f"{engine} ratio": slow / fast}
        yield row


def solves() -> Iterator[Row]:
    """Warm seconds, the median of three seeds, and how many times faster than the baseline's relaxed solve.

    "inst" and "tilt" are one start, with rounding and refinement. "eig" is the whole default run, against the tilt.
    """
    for case, criterion in itertools.product(pyoed.examples.NAMES, ("inst", "tilt", "eig")):
        problem, options = pyoed.examples.load(case), {} if criterion == "eig" else {"starts": 1}
        slow = baseline_solve(case, "tilt" if criterion == "eig" else criterion)
        row: Row = {
            "case": case,
            "criterion": criterion,
            "baseline": slow["seconds"],
            "its iterations": slow["iterations"],
        }
        for engine in ENGINES:
            pyoed.optimize(problem, criterion, engine=engine, starts=1)
            fast = statistics.median(
                timed(pyoed.optimize, problem, criterion, engine=engine, seed=seed, **options)[0] for seed in range(3)
            )
            row |= {engine: fast, f"{engine} ratio": slow["seconds"] / fast}
        yield row
