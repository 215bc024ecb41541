"""Posteriors with more separate modes than any search could list."""

import numpy as np
import pandas as pd
import pytest

import pyoed
from benchmarks.known_gains import signs


def test_each_of_many_open_signs_gets_its_mass():
    """There are 256 modes, some of them curved ridges."""
    problem, design, data, negative = signs(squares=6, products=2, sums=1)
    posterior = pyoed.update(problem, design, data, samples=2048)
    assert posterior.masses @ (posterior.values < 0) == pytest.approx(negative, abs=0.06)
    assert not posterior.cautions


@pytest.mark.parametrize(("size", "seed"), [(3, 0), (10, 0), (10, 1)])
def test_a_mode_in_the_tail_that_no_draw_leads_to(size, seed):
    """The posterior factorises, and its first three parameters have three modes each."""

    def folded(a):
        return a * a * np.exp(0.8 * a)

    names = [f"p{index}" for index in range(size)]
    outputs = [lambda t, x, u, p, j=j: folded(p[j]) if j < 3 else p[j] for j in range(size)]
    sensors = {f"y{index}": pyoed.Sensor(output, 0.002) for index, output in enumerate(outputs)}
    model = pyoed.Model(lambda t, x, u, p: [0], {"x": 0.0}, names)
    problem = pyoed.Problem(model, pyoed.Prior.normal(dict.fromkeys(names, 0.0), sd=1.0), sensors, [1.0], size)
    data = pd.DataFrame({"time": 1.0, "sensor": list(sensors), "value": [0.3, 0.6, 0.83, *[0.2] * (size - 3)]})
    posterior = pyoed.update(problem, pyoed.Design({}, [(1.0, name) for name in sensors]), data, seed=seed)
    grid = np.linspace(-8, 3, 200_001)
    exact = np.exp(-0.5 * grid**2 - 0.5 * ((folded(grid) - 0.83) / 0.002) ** 2)
    tail = exact[grid < -2.5].sum() / exact.sum()
    assert posterior.masses @ (posterior.values[:, 2] < -2.5) == pytest.approx(tail, abs=0.02)
