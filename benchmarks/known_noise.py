"""A decay under each kind of noise, with its likelihood written out in SciPy's terms.

The amount `a` starts at the dose and decays at the rate k into `b`. The noise may depend on s.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

import pyoed
from pyoed import Sensor
from pyoed.arrays import Array

DOSE = 5.0
COVARIANCE = np.array([[0.04, 0.05], [0.05, 0.09]])
PRIOR = {"k": stats.lognorm(0.3, scale=0.5), "s": stats.lognorm(0.4, scale=0.2)}
MODEL = pyoed.Model(
    lambda t, x, u, p: [-p.k * x.a, p.k * x.a], {"a": lambda u, p: u.dose, "b": 0}, ["k", "s"], ["dose"]
)


def laplace(mean: Any, deviation: Any) -> Any:
    return stats.laplace(mean, deviation / np.sqrt(2))


class Single(NamedTuple):
    """One output, whose SciPy distribution follows from the amount and s."""

    sensor: Sensor
    law: Callable[..., Any]

    def logpdf(self, values: Array, amounts: Array, s: Any) -> Any:
        law, limit, values = self.law(amounts, s), self.sensor.limits[0], values[..., 0]
        return np.where(values < limit, law.logcdf(limit), law.logpdf(values))

    def draw(self, amounts: Array, s: Any, rng: np.random.Generator) -> Any:
        return self.law(amounts, s).rvs(random_state=rng)[..., None]


class Pair(NamedTuple):
    """Both amounts, with `COVARIANCE` and a relative noise that follows from s."""

    sensor: Sensor
    relative: Callable[..., Any]

    def moments(self, amounts: Array, s: Any) -> tuple[Any, Any]:
        mean = np.stack([amounts, DOSE - amounts], axis=-1)
        return mean, COVARIANCE + (np.asarray(self.relative(s))[..., None] * mean)[..., None] ** 2 * np.eye(2)

    def logpdf(self, values: Array, amounts: Array, s: Any) -> Any:
        mean, covariance = self.moments(amounts, s)
        first, slope = covariance[..., 0, 0], covariance[..., 0, 1] / covariance[..., 0, 0]
        gaps, rest = values - mean, covariance[..., 1, 1] - slope**2 * first
        return stats.norm.logpdf(gaps[..., 0], 0, first**0.5) + stats.norm.logpdf(
            gaps[..., 1], slope * gaps[..., 0], rest**0.5
        )

    def draw(self, amounts: Array, s: Any, rng: np.random.Generator) -> Any:
        mean, covariance = self.moments(amounts, s)
        return mean + (np.linalg.cholesky(covariance) @ rng.standard_normal((*mean.shape, 1)))[..., 0]


KINDS: dict[str, Single | Pair] = {
    "unknown": Single(Sensor("a", "s"), stats.norm),
    "formula": Single(
        Sensor("a", lambda t, x, u, p: p.s * np.sqrt(x.a), noise=pyoed.StudentT(5)),
        lambda a, s: stats.t(5, a, s * np.sqrt(0.6 * a)),
    ),
    "lognormal": Single(Sensor("a", 0.2, noise="lognormal"), lambda a, s: stats.lognorm(0.2, scale=a)),
    "unknown loglaplace": Single(
        Sensor("a", "s", noise="loglaplace"), lambda a, s: stats.loglaplace(np.sqrt(2) / s, scale=a)
    ),
    "limit": Single(Sensor("a", 0.2, detection_limit=1), lambda a, s: stats.norm(a, 0.2)),
    "limit, unknown lognormal": Single(
        Sensor("a", "s", noise="lognormal", detection_limit=1), lambda a, s: stats.lognorm(s, scale=a)
    ),
    "limit, unknown relative": Single(
        Sensor("a", 0.1, "s", detection_limit=1), lambda a, s: stats.norm(a, np.hypot(0.1, s * a))
    ),
    "limit, relative laplace": Single(
        Sensor("a", 0.1, 0.15, noise="laplace", detection_limit=1), lambda a, s: laplace(a, np.hypot(0.1, 0.15 * a))
    ),
    "coupled": Pair(Sensor(["a", "b"], covariance=COVARIANCE, relative=0.05), lambda s: 0.05),
    "coupled, unknown": Pair(
        Sensor(["a", "b"], covariance=COVARIANCE, relative=lambda t, x, u, p: p.s / 3), lambda s: s / 3
    ),
}


def decay(sensor: Sensor, **options: Any) -> pyoed.Problem:
    given: Any = {"prior": PRIOR, "times": np.arange(1, 13) / 2, "budget": 4, "rtol": 1e-9} | options
    return pyoed.Problem(MODEL, sensors={"y": sensor}, controls={"dose": pyoed.Control(1, 10)}, **given)


def design_at(times: Any) -> pyoed.Design:
    return pyoed.Design({"dose": DOSE}, pd.DataFrame({"time": times, "sensor": "y"}))


def amounts(k: Any, times: Any) -> Any:
    return DOSE * np.exp(-np.multiply.outer(k, times))


def log_likelihood(kind: Single | Pair, values: Array, times: Any, k: Any, s: Any) -> Any:
    """`values` are [..., times, outputs]."""
    with np.errstate(all="ignore"):
        return kind.logpdf(values, amounts(k, times), np.asarray(s)[..., None]).sum(axis=-1)


def grid(sizes: tuple[int, int] = (161, 31)) -> tuple[Any, ...]:
    """The values of k and of s [k, s], and the log masses of the prior there."""
    normals = np.meshgrid(*(np.linspace(-4.5, 4.5, size) for size in sizes), indexing="ij")
    values = [law.ppf(special.ndtr(each)) for law, each in zip(PRIOR.values(), normals, strict=True)]
    return *values, special.log_softmax(-(normals[0] ** 2 + normals[1] ** 2) / 2)


def true_gains(kind: Single | Pair, times: Any, runs: int, sizes: tuple[int, int] = (161, 31)) -> tuple[Array, Array]:
    """The gains about both parameters and about k alone, and their standard errors, with evidence from a grid."""
    rng, (k, s, prior), found = np.random.default_rng(0), grid(sizes), []
    truths = [
        law.ppf(column) for law, column in zip(PRIOR.values(), stats.qmc.Sobol(2, rng=rng).random(runs).T, strict=True)
    ]
    data = kind.draw(amounts(truths[0], times), truths[1][:, None], rng)
    for part in np.array_split(data, max(data.size * k.size // 2**21, 1)):
        logs = special.log_softmax(prior + log_likelihood(kind, part[:, None, None], times, k, s), axis=(1, 2))
        pairs = ((logs, prior), (special.logsumexp(logs, axis=2), special.logsumexp(prior, axis=1)))
        found.append([special.rel_entr(np.exp(a), np.exp(b)).reshape(len(a), -1).sum(axis=1) for a, b in pairs])
    gains = np.concatenate(found, axis=1)
    return gains.mean(axis=1), gains.std(axis=1) / np.sqrt(runs)
