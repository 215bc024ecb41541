"""Unknown, censored and correlated noise: the estimators against known gains, and a published design."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special, stats

import pyoed
from benchmarks.known_noise import KINDS, decay, design_at, true_gains
from benchmarks.timing import Row

PUBLISHED_TIMES = (
    *(0.766, 1.053, 1.303, 6.985, 7.91, 9.027, 9.742, 11.465, 11.718, 12.047, 12.66),
    *(13.46, 14.541, 15.341, 15.913, 17.029, 17.387, 18.88, 19.498, 19.748, 20),
)
"""Those of Overstall, Woods and Parker (2020)."""


def fitzhugh_nagumo() -> pyoed.Problem:
    def dynamics(t: Any, x: Any, u: Any, p: Any) -> list[Any]:
        return [p.c * (x.V - x.V**3 / 3 + x.R), -(x.V - p.a + p.b * x.R) / p.c]

    return pyoed.Problem(
        pyoed.Model(dynamics, {"V": -1, "R": 1}, ["a", "b", "c", "sigma"]),
        pyoed.Prior.uniform({"a": (0, 1), "b": (0, 1), "c": (1, 5), "sigma": (0.5, 1)}),
        {"V": pyoed.Sensor("V", "sigma")},
        times=np.arange(401) / 20,
        budget=21,
        min_spacing=0.25,
        target=["a", "b", "c"],
    )


def published() -> Iterator[Row]:
    """FitzHugh-Nagumo with unknown noise: the gain about (a, b, c) of each design, by one estimator."""
    problem = fitzhugh_nagumo()
    designs: dict[str, Any] = {
        "even": pyoed.even_design(problem),
        "published": pyoed.Design({}, [(time, "V") for time in PUBLISHED_TIMES]),
    }
    designs |= {f"pyoed, seed {seed}": pyoed.optimize(problem, seed=seed) for seed in range(3)}
    for name, design in designs.items():
        gain = pyoed.information_gain(problem, design, seed=7, outer=8192)
        yield {"design": name, "gain": f"{gain.value:.3f}", "error": f"{gain.stderr:.3f}"}


def regression(size: int, readings: int, sigma: float) -> tuple[pyoed.Problem, pyoed.Design, float, float]:
    """A linear model whose log-normal noise is unknown; the gain about all its parameters, and about its slopes.

    Given the noise, the values are Gaussian. So the evidence is an integral over the noise alone.
    """
    times, names = np.arange(1, readings + 1) / readings, [f"b{index}" for index in range(size)]
    spread = stats.lognorm(0.5, scale=sigma)

    def output(t: Any, x: Any, u: Any, p: Any) -> Any:
        return sum(p[name] * np.cos(3 * index * t) for index, name in enumerate(names))

    model = pyoed.Model(lambda t, x, u, p: [0], {"x": 0}, [*names, "sigma"])
    prior = {**dict.fromkeys(names, stats.norm()), "sigma": spread}
    problem = pyoed.Problem(model, prior, {"y": pyoed.Sensor(output, "sigma")}, times, readings)
    signal = np.linalg.svd(np.cos(3 * np.outer(times, np.arange(size))), compute_uv=False) ** 2
    signal, normals = np.append(signal, np.zeros(readings - size)), np.linspace(-5, 5, 101)
    squares, masses = spread.ppf(special.ndtr(normals))[:, None] ** 2, special.softmax(-(normals**2) / 2)

    def about_noise(variances: Any) -> float:
        errors = stats.qmc.MultivariateNormalQMC(np.zeros(readings), rng=0).random(1024) ** 2
        fits = -np.einsum("jr,ar,br->ajb", errors, variances, 0.5 / variances, optimize=True)
        posterior = special.softmax(fits - np.log(variances).sum(axis=1) / 2 + np.log(masses), axis=2)
        return float(masses @ special.rel_entr(posterior, masses).sum(axis=2).mean(axis=1))

    whole = float(masses @ np.log1p(signal / squares).sum(axis=1)) / 2 + about_noise(signal + squares)
    design = pyoed.Design({}, [(time, "y") for time in times])
    return problem, design, whole, whole - about_noise(0 * signal + squares)


def gains() -> Iterator[Row]:
    """Each estimator under each kind of noise, against a dense grid or a quadrature. The last column is a target's."""
    times, cases = np.array([0.5, 2.5, 3.5, 6]), []
    for name, kind in KINDS.items():
        cases.append((name, decay(kind.sensor), design_at(times), *true_gains(kind, times, 8192)[0], ["k"]))
    for size, readings, sigma in ((2, 6, 0.5), (3, 12, 1e-3), (8, 20, 0.01)):
        slopes = [f"b{index}" for index in range(size)]
        cases.append((f"{size} slopes, σ ≈ {sigma}", *regression(size, readings, sigma), slopes))
    for name, problem, design, whole, part, target in cases:
        found = {method: _gain(problem, design, method=method) for method in ("auto", "importance")}
        found["chains"] = _gain(problem, design, method="chains", inner=64)
        about = _gain(problem.replace(target=target), design)
        yield {"noise": name, "true": f"{whole:.2f}", **found, "true, target": f"{part:.2f}", "auto, target": about}


def _gain(problem: pyoed.Problem, design: pyoed.Design, **options: Any) -> str:
    gain = pyoed.information_gain(problem, design, **options)
    return f"{gain.value:.2f} ± {gain.stderr:.2f}"
