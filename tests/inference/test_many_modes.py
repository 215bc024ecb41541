"""Posteriors with more separate modes than any search could list."""

import pytest

import pyoed
from benchmarks.known_gains import signs


def test_each_of_many_open_signs_gets_its_mass():
    """There are 256 modes, some of them curved ridges."""
    problem, design, data, negative = signs(squares=6, products=2, sums=1)
    posterior = pyoed.update(problem, design, data, samples=2048)
    assert posterior.masses @ (posterior.values < 0) == pytest.approx(negative, abs=0.06)
    assert not posterior.cautions
