"""A target whose posterior has a sharp edge, against a quadrature."""

import numpy as np
import pytest
from scipy import signal, special, stats

import pyoed


def entropy(sigma):
    """Of the square of a standard normal, plus Gaussian noise."""
    step = 1e-3
    kernel = special.softmax(-0.5 * (np.arange(-8 * sigma, 8 * sigma, step) / sigma) ** 2)
    masses = signal.fftconvolve(np.diff(stats.chi2.cdf(np.arange(0, 40, step), 1)), kernel)
    return special.entr(masses.clip(0)).sum() + np.log(step)


def test_the_blur_does_not_hide_an_edge():
    model = pyoed.Model(lambda t, x, u, p: [p.a + p.b**2], {"y": 0}, ["a", "b"])
    prior = pyoed.Prior.normal({"a": 0, "b": 0}, sd=1)
    problem = pyoed.Problem(model, prior, {"y": pyoed.Sensor("y", 0.02)}, [1], 1, target=["a"])
    gain = pyoed.information_gain(problem, pyoed.Design({}, [(1, "y")]))
    assert gain.value == pytest.approx(entropy(np.hypot(1, 0.02)) - entropy(0.02), abs=min(2.5 * gain.stderr, 0.04))
