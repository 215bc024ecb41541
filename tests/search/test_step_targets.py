"""Designs for a target that moves only in steps, against an exhaustive search in closed form."""

import itertools

import numpy as np
import pytest
from rival_models import TIMES, curve
from scipy import special, stats

import pyoed


def exact(times, sigma, edges):
    """The gain about which of the `edges` b lies between. Its posterior is normal, about a normal mean."""
    slopes = np.c_[times, np.square(times)] * [0.5, 0.3] / sigma
    left = 0.3 * np.sqrt(np.linalg.inv(np.eye(2) + slopes.T @ slopes)[1, 1])
    means = np.sqrt(0.3**2 - left**2) * special.ndtri((np.arange(20_000) + 0.5) / 20_000)
    edges = np.r_[-np.inf, edges, np.inf]
    after = np.diff(special.ndtr((edges - means[:, None]) / left))
    return stats.entropy(np.diff(special.ndtr(edges / 0.3))) - special.entr(after).sum(axis=1).mean()


@pytest.mark.filterwarnings("ignore:The target is flat")
@pytest.mark.parametrize(
    ("target", "edges", "sigma", "judge"),
    [
        (lambda p: p.b > 0.1, [0.1], 0.15, "nested"),
        (lambda p: np.floor(p.b / 0.1), np.arange(-20, 21) / 10, 0.15, "Laplace"),
    ],
)
def test_the_best_times_for_a_step(target, edges, sigma, judge):
    result = pyoed.optimize(curve(sigma, budget=2).replace(target=target))
    gains = {times: exact(times, sigma, edges) for times in itertools.combinations(TIMES.tolist(), 2)}
    found = gains[tuple(result.design.schedule["time"])]
    assert found > max(gains.values()) - 0.005 and abs(result.value - found) < 3 * result.stderr + 0.005
    assert result.diagnostics["judge"].startswith(judge)
