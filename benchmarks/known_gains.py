"""A seeded family of models whose gains are known, by closed forms and by quadrature in one dimension.

Each is a set of independent blocks, whose gains add. A sensor reads one function of a block's parameters.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import interpolate, signal, special, stats

import pyoed
from pyoed.arrays import Array

NOISES = ("gaussian", "laplace", "student", "proportional", "poisson")


class Case(NamedTuple):
    name: str
    problem: pyoed.Problem
    design: pyoed.Design
    gain: float


class Block(NamedTuple):
    priors: tuple[Any, ...]
    reading: Callable[..., Any]
    cdf: Callable[[Array], Array]  # of the reading
    top: float  # the reading stays below it


def _cdf_of_sum(values: Array) -> Array:
    """Of two standard log-normals, by an integral over the smaller one."""
    grid, share, one = np.geomspace(1e-2, 500, 500), (np.arange(2000) + 0.5) / 2000, stats.lognorm(1)
    half = one.cdf(grid / 2)
    exact = 2 * half * one.cdf(grid[:, None] - one.ppf(half[:, None] * share)).mean(axis=1) - half**2
    return interpolate.PchipInterpolator(np.log(grid), exact)(np.log(np.clip(values, grid[0], grid[-1])))


BLOCKS = {
    "sum": Block((stats.lognorm(1),) * 2, lambda a, b: a + b, _cdf_of_sum, 300),
    "ratio": Block((stats.lognorm(0.6),) * 2, lambda a, b: a / b, stats.lognorm(0.6 * 2**0.5).cdf, 100),
    "square": Block((stats.norm(1, 1),), lambda a: a**2, stats.ncx2(1, 1).cdf, 45),
    "ring": Block((stats.norm(0, 1),) * 2, lambda a, b: a**2 + b**2, stats.chi2(2).cdf, 35),
    "saturation": Block(
        (stats.lognorm(1),) * 2,
        lambda a, b: a / (a + b),
        lambda g: special.ndtr(special.logit(g.clip(0, 1)) / 2**0.5),
        1,
    ),
}


def block_gain(block: Block, noise: str, sigma: float) -> float:
    """The entropy of the value less that of the noise, on a grid that is fine beside the noise."""
    if noise == "poisson":
        edges = np.linspace(0, block.top**0.5, int(12 * block.top**0.5 / sigma) + 400) ** 2
        rates, masses = (edges[1:] + edges[:-1]) / 2 / sigma**2, np.diff(block.cdf(edges))
        reach = int(7 * rates[-1] ** 0.5) + 10
        counts = np.maximum(rates.astype(int) - reach, 0)[:, None] + np.arange(2 * reach)
        table = stats.poisson.pmf(counts, rates[:, None])
        marginal = np.bincount(counts.ravel(), (masses[:, None] * table).ravel())
        return special.entr(marginal).sum() - masses @ special.entr(table).sum(axis=1)
    if noise == "proportional":  # of sigma both ways
        edges = np.sinh(np.arange(0, np.arcsinh(block.top) + sigma, min(sigma, 0.1) / 8))
        cells = np.sinh(np.arange(-np.arcsinh(8 * sigma * block.top + 1), np.arcsinh(5 * block.top + 5), sigma / 8))
        middles, masses = (edges[1:] + edges[:-1])[:, None] / 2, np.diff(block.cdf(edges))
        table = np.diff(special.ndtr((cells - middles) / (sigma * np.hypot(1, middles))))
        return special.entr(masses @ table).sum() - masses @ special.entr(table).sum(axis=1)
    unit = {"gaussian": stats.norm(), "laplace": stats.laplace(0, 0.5**0.5), "student": stats.t(4, 0, 0.5**0.5)}[noise]
    step = min(sigma, 0.1) / 16
    kernel = np.diff(unit.cdf(np.arange(-60 * sigma, 60 * sigma, step) / sigma))
    blurred = signal.fftconvolve(np.diff(block.cdf(np.arange(0, block.top + step, step))), kernel)
    return special.entr(blurred.clip(0)).sum() - special.entr(kernel).sum()


def _sensor(state: str, noise: str, sigma: float) -> pyoed.Sensor:
    if noise == "poisson":
        return pyoed.Sensor(lambda t, x, u, p: getattr(x, state) / sigma**2, noise="poisson")
    if noise == "proportional":
        return pyoed.Sensor(state, sigma, relative=sigma)
    return pyoed.Sensor(state, sigma, noise=pyoed.StudentT(4) if noise == "student" else noise)


def _case(name: str, rates: Any, priors: list[Any], sensors: dict[str, Any], gain: float, target: Any = None) -> Case:
    names = [f"p{index}" for index in range(len(priors))]
    model = pyoed.Model(lambda t, x, u, p: rates(p), dict.fromkeys(sensors, 0.0), names)
    problem = pyoed.Problem(model, dict(zip(names, priors, strict=True)), sensors, [1.0], len(sensors), target=target)
    return Case(name, problem, pyoed.Design({}, [(1.0, state) for state in sensors]), float(gain))


def blocks(kind: str, count: int, noise: str, sigma: float, targets: int = 0) -> Case:
    """`count` blocks. The readings of the first `targets` are the target, about which the others say nothing."""
    block, size = BLOCKS[kind], len(BLOCKS[kind].priors)

    def rates(p: Any) -> list[Any]:
        return [block.reading(*(p[size * index + j] for j in range(size))) for index in range(count)]

    sensors = {f"x{index}": _sensor(f"x{index}", noise, sigma) for index in range(count)}
    target = [lambda p, index=index: rates(p)[index] for index in range(targets)] or None
    name = f"{count} x {kind}, {noise} {sigma:.2g}" + f", {targets} targets" * bool(targets)
    return _case(
        name, rates, list(block.priors) * count, sensors, (targets or count) * block_gain(block, noise, sigma), target
    )


def sloppy(size: int, rows: int, sigma: float, seed: int, targets: int = 0) -> Case:
    """Linear in the logarithms of its parameters, with singular values that span three decades."""
    rng, rank = np.random.default_rng(seed), min(size, rows)
    left, right = (np.linalg.qr(rng.normal(size=(each, rank))).Q for each in (rows, size))
    matrix = left * np.geomspace(1, 1e-3, rank + 1)[:-1] @ right.T
    covariance = np.linalg.inv(np.eye(size) + matrix.T @ matrix / sigma**2)[: targets or size, : targets or size]

    def rates(p: Any) -> list[Any]:
        return [sum(weight * np.log(p[j]) for j, weight in enumerate(row)) for row in matrix]

    sensors = {f"x{index}": pyoed.Sensor(f"x{index}", sigma) for index in range(rows)}
    name = f"sloppy {size} by {rows}, {sigma:.2g}" + f", {targets} targets" * bool(targets)
    target = [f"p{index}" for index in range(targets)] or None
    return _case(name, rates, [stats.lognorm(1)] * size, sensors, -np.linalg.slogdet(covariance)[1] / 2, target)


def signs(squares: int, products: int, sums: int) -> tuple[pyoed.Problem, pyoed.Design, pd.DataFrame, Array]:
    """Sharp data that leave the sign of each square's root and of each product's factors open, beside curved ridges.

    Gives the problem, its design, the data, and the chance that each parameter is negative after them.
    """
    pairs, roots = range(squares, squares + 2 * (products + sums), 2), np.linspace(0.3, 1.5, squares)
    outputs = [lambda t, x, u, p, j=j: p[j] ** 2 for j in range(squares)]
    outputs += [lambda t, x, u, p, j=j: p[j] * p[j + 1] for j in pairs[:products]]
    outputs += [lambda t, x, u, p, j=j: p[j] + p[j + 1] for j in pairs[products:]]
    priors = [stats.norm(1, 1)] * squares + [stats.norm()] * 2 * products + [stats.lognorm(1)] * 2 * sums
    prior = {f"p{index}": each for index, each in enumerate(priors)}
    sensors = {f"y{index}": pyoed.Sensor(output, 0.02) for index, output in enumerate(outputs)}
    model = pyoed.Model(lambda t, x, u, p: [0], {"x": 0.0}, list(prior))
    problem = pyoed.Problem(model, prior, sensors, [1.0], len(sensors))
    data = pd.DataFrame({"time": 1.0, "sensor": list(sensors), "value": [*roots**2, *[1.0] * products, *[3.0] * sums]})
    negative = np.concatenate([special.expit(-2 * roots), np.full(2 * products, 0.5), np.zeros(2 * sums)])
    return problem, pyoed.Design({}, [(1.0, name) for name in sensors]), data, negative


def case(seed: int, most_parameters: int = 50) -> Case:
    """One with a gain of 0.1 to 60 nats. Every fifth has targets."""
    rng = np.random.default_rng(seed)
    while True:
        size, kind = int(np.exp(rng.uniform(0, np.log(64))).clip(1, 50)), rng.choice([*BLOCKS, "sloppy"])
        noise, targets = NOISES[max(rng.integers(-2, 5), 0)], int(rng.integers(1, 3)) * (seed % 5 == 4)
        sigma = np.exp(rng.uniform(np.log({"poisson": 0.08, "proportional": 0.03}.get(noise, 0.003)), 0))
        count = size if kind == "sloppy" else max(size // len(BLOCKS[kind].priors), 1)
        if targets >= count or size > most_parameters:
            continue
        if kind == "sloppy":
            found = sloppy(size, int(rng.integers(1, 30)), sigma / 10, seed, targets)
        else:
            found = blocks(kind, count, noise, min(sigma, 0.3) if noise == "proportional" else sigma, targets)
        if 0.1 <= found.gain <= 60:
            return found
