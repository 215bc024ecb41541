"""What planning again halfway through a batch gains, and what it costs."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import pyoed
from benchmarks.timing import Row

_HALFWAY = 12


def _problem() -> pyoed.Problem:
    """A Monod culture, fed in six steps from a limited supply, with six assays of its biomass or its substrate."""

    def culture(t: Any, x: Any, u: Any, p: Any) -> dict[str, Any]:
        growth = p.mu * x.s / (p.K + x.s) * x.X
        return {"X": growth, "s": u.feed - growth / p.Y}

    model = pyoed.Model(culture, {"X": 0.1, "s": 5}, ["mu", "K", "Y"], ["feed"])
    prior = pyoed.Prior.lognormal({"mu": 0.25, "K": 1.0, "Y": 0.5}, sd=0.4)
    sensors = {"X": pyoed.Sensor("X", 0.2), "s": pyoed.Sensor("s", 0.2)}
    return pyoed.Problem(model, prior, sensors, np.arange(1, 25), 6, {"feed": pyoed.Control(0, 1, 6, max_total=8)})


def rows(batches: int = 200) -> Iterator[Row]:
    """The gain of a batch's second half under its own posterior, on fresh draws, as first planned and planned again."""
    problem = _problem()
    pyoed.optimize(problem, time_limit=1)
    began = time.process_time()
    first = pyoed.optimize(problem).design
    seconds, found = time.process_time() - began, []
    for seed, truth in enumerate(problem.prior.sample(batches, seed=1).to_dict("records")):
        data = pyoed.simulate(problem, first, truth, noise=True, seed=seed).query(f"time <= {_HALFWAY}")
        began = time.process_time()
        later = problem.replace(prior=pyoed.update(problem, first, data))
        again = pyoed.replan(later, first, data, _HALFWAY).design
        spent = time.process_time() - began
        rests = (pyoed.Design(each.controls, each.schedule[len(data) :]) for each in (first, again))
        found.append([*(pyoed.information_gain(later, each, seed=2024).value for each in rests), spent / seconds])
    table = pd.DataFrame(found, columns=["kept", "again", "ratio"])
    more = table["again"] - table["kept"]
    yield {
        "batches": batches,
        "first plan": table["kept"].mean(),
        "planned again": table["again"].mean(),
        "more": f"{more.mean():.3f} +/- {more.sem():.3f}",
        "least": more.min(),
        "median CPU time, replan / first design": table["ratio"].median(),
    }
