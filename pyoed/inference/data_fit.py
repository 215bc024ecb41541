"""How well a posterior fits the data that it came from: residuals, their statistics, and curves to draw."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pyoed.arrays import Array
from pyoed.errors import SimulationError
from pyoed.inference.measured import Measured
from pyoed.inference.residuals import correlation_cautions, misfit_cautions
from pyoed.probability.prior import Prior
from pyoed.problem.design import Design
from pyoed.problem.problem import Problem
from pyoed.simulation.posterior_density import log_likelihoods

_TRIED, _DRAWN, _TIMES = 512, 64, 61  # samples among which the best is sought; samples and even times in a curve
_LEVEL = 0.01  # the chance of a false alarm in any group
_KEYS = ["sensor", "experiment"]


@dataclass(frozen=True)
class DataFit:
    """The fit at the posterior sample with the highest likelihood.

    Attributes:
        best: that sample.
        residuals: each measurement with its `fitted` value and its `residual`, a normal score: for Gaussian noise, the
            measurement less the fit, in standard deviations.
        groups: by sensor and experiment, the number of `readings`, the residuals' `mean`, root mean square `rms` and
            `largest`, and the `verdict` of a z-test of the mean and a chi-squared test.
        curves: the `median`, `lower` and `upper` end of the central 90% of the predictions, for each group that was
            read at several times.
    """

    best: dict[str, float]
    residuals: pd.DataFrame
    groups: pd.DataFrame
    curves: pd.DataFrame
    cautions: list[str]


def data_fit(problem: Problem, design: Design, data: Any, posterior: Prior, *, seed: int, engine: str) -> DataFit:
    """The fit of a `posterior` to the `data` of a problem's `design`."""
    problem = problem.replace(prior=posterior, reference="central")  # its tolerances suit the posterior
    measured, names = Measured(problem, design, data, engine), problem.model.parameters
    nodes = posterior.sample(_TRIED, seed)[names].to_numpy()
    fits = np.nan_to_num(log_likelihoods(measured, measured.values, nodes), nan=-np.inf, neginf=-np.inf)
    if not np.isfinite(fits).any():
        raise SimulationError(
            "The data have no finite likelihood at any of the samples. Check that they are these data's."
        )
    rows = measured.predict(best := nodes[[fits.argmax()]])[0]
    scores = measured.noise.normal_scores(measured.values, rows)
    residuals = measured.data.assign(fitted=measured.outputs(best)[0], residual=scores[measured.shown])
    if "experiment" not in residuals:
        residuals.insert(0, "experiment", "")
    cautions = misfit_cautions(measured, best) + correlation_cautions(measured, rows, scores, np.zeros((len(rows), 1)))
    curves = _curves(problem, design, residuals, nodes[:_DRAWN], engine)
    return DataFit(dict(zip(names, best[0].tolist(), strict=True)), residuals, _groups(residuals), curves, cautions)


def _groups(residuals: pd.DataFrame) -> pd.DataFrame:
    table = residuals.groupby(_KEYS, sort=False)["residual"].agg(
        readings="size",
        mean="mean",
        rms=lambda scores: np.sqrt((scores**2).mean()),
        largest=lambda scores: scores.iloc[scores.abs().argmax()],
    )
    count, level = table["readings"], _LEVEL / (2 * len(table))
    is_shifted = special.chdtrc(1, count * table["mean"] ** 2) < level
    is_scattered = special.chdtrc(count, count * table["rms"] ** 2) < level
    cases = [is_shifted & (table["mean"] > 0), is_shifted, is_scattered]
    return table.assign(verdict=np.select(cases, ["model too low", "model too high", "too scattered"], "fits"))


def _curves(problem: Problem, design: Design, data: pd.DataFrame, nodes: Array, engine: str) -> pd.DataFrame:
    """The curves are simulated as measurements on a grid, whose values are of no account."""
    grids = []
    for name, rows in data[np.isfinite(data["time"])].groupby("experiment", sort=False):
        times = np.linspace(problem.model.t0, rows["time"].max(), _TIMES)
        times = np.union1d(times, rows["time"]) if rows["time"].nunique() < _TIMES else times
        for sensor, own in rows.groupby("sensor", sort=False):
            if own["time"].nunique() > 1:
                grids.append(pd.DataFrame({"experiment": name, "time": times, "sensor": sensor, "value": 1.0}))
    if not grids:
        return pd.DataFrame(columns=[*_KEYS, "time", "lower", "median", "upper"])
    grid = pd.concat(grids, ignore_index=True)
    reader = Measured(problem, design, grid.drop(columns=[] if problem.parts else "experiment"), engine)
    ends = pd.DataFrame(reader.outputs(nodes)).quantile([0.05, 0.5, 0.95]).to_numpy()
    return grid.drop(columns="value").assign(lower=ends[0], median=ends[1], upper=ends[2])
