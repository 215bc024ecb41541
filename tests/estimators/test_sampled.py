"""Gains under a sampled posterior, against conjugate closed forms."""

import warnings

import numpy as np
import pytest
from scipy import stats

import pyoed
from pyoed.probability.prior import SamplePrior

OLD, NEW = np.array([0.5, 1.0, 1.5]), np.array([2.0, 4.0, 6.0])
DATA = {"time": OLD, "sensor": "y", "value": 0.7 * OLD}


def slopes(times):
    return np.stack([times, times**2 / 2, times**3 / 3], axis=1)


COVARIANCE = np.linalg.inv(np.eye(3) + slopes(OLD).T @ slopes(OLD) / 0.1**2)


def problem_of(prior, sigma, times, **options):
    """y = a t + b t² / 2 + c t³ / 3."""
    model = pyoed.Model(lambda t, x, u, p: [p.a + p.b * t + p.c * t**2], {"y": 0}, ["a", "b", "c"])
    problem = pyoed.Problem(model, prior, {"y": pyoed.Sensor("y", sigma)}, times, len(times), **options)
    return problem, pyoed.even_design(problem)


def exact(sigma):
    return np.linalg.slogdet(np.eye(3) + slopes(NEW) @ COVARIANCE @ slopes(NEW).T / sigma**2)[1] / 2


@pytest.fixture(scope="module", params=["chains", pytest.param("importance", marks=pytest.mark.slow)])
def posterior(request):
    start = dict.fromkeys("abc", 0.0) if request.param == "chains" else None
    return pyoed.update(*problem_of(dict.fromkeys("abc", stats.norm()), 0.1, OLD), DATA, start=start, samples=4096)


@pytest.mark.parametrize(("sigma", "method"), [(3, "nested"), pytest.param(1e-3, "I-MMSE", marks=pytest.mark.slow)])
def test_small_and_large_gains_are_the_conjugate_ones(posterior, sigma, method):
    gain = pyoed.information_gain(*problem_of(posterior, sigma, NEW))
    assert gain.method.startswith(method) and abs(gain.value - exact(sigma)) < 3 * gain.stderr < 0.08 * gain.value


@pytest.mark.parametrize(("target", "is_exact"), [(["a", "c"], True), ({"sum": lambda p: p.a + p.c}, False)])
def test_the_gain_about_targets_is_the_conjugate_one(posterior, target, is_exact):
    with warnings.catch_warnings(action="ignore"):  # that smoothing may widen the chains' ridges
        gain = pyoed.information_gain(*problem_of(posterior, 3, NEW, target=target))
    seen = np.eye(3)[::2] if is_exact else np.array([[1, 0, 1]])
    after = np.linalg.inv(np.linalg.inv(COVARIANCE) + slopes(NEW).T @ slopes(NEW) / 3**2)
    value = np.log(np.linalg.det(seen @ COVARIANCE @ seen.T) / np.linalg.det(seen @ after @ seen.T)) / 2
    assert ("posterior's samples" in gain.method) == is_exact and abs(gain.value - value) < 3 * gain.stderr < 0.15


@pytest.mark.slow
def test_the_gain_about_a_parameter_leaves_out_what_is_learnt_of_a_strong_nuisance(posterior):
    gain = pyoed.information_gain(*problem_of(posterior, 1, NEW[:1] + 1, target=["a"]))
    row = slopes(NEW[:1] + 1)
    value = np.log(COVARIANCE[0, 0] / np.linalg.inv(np.linalg.inv(COVARIANCE) + row.T @ row)[0, 0]) / 2
    assert "posterior's samples" in gain.method and abs(gain.value - value) < 3 * gain.stderr < 0.1


def sticky(seed):
    """Each of 64 draws is repeated 16 times, as by chains that hardly move."""
    draws = np.random.default_rng(seed).multivariate_normal(np.zeros(3), COVARIANCE, 64)
    table = SamplePrior("abc", np.repeat(draws, 16, axis=0), np.full(1024, 1 / 1024))
    table.groups = np.arange(1024) // 128
    return problem_of(table, 30, NEW)


def test_a_gains_error_covers_a_posterior_of_few_independent_draws():
    gains = [pyoed.information_gain(*sticky(seed), seed=seed, method="nested") for seed in range(12)]
    assert 0.4 < np.sqrt(np.mean([((gain.value - exact(30)) / gain.stderr) ** 2 for gain in gains])) < 1.6


def test_a_gain_says_when_its_posterior_has_not_converged():
    problem, design = sticky(0)
    problem.ordered_prior.unconverged = ["a"]
    with pytest.warns(pyoed.PyOEDWarning, match="has not converged"):
        pyoed.information_gain(problem, design)


def test_a_forecasts_error_covers_it_too():
    after = np.sqrt(np.diag(np.linalg.inv(np.linalg.inv(COVARIANCE) + slopes(NEW).T @ slopes(NEW) / 30**2)))
    tables = [pyoed.forecast(*sticky(seed), seed=seed) for seed in range(8)]
    assert 0.4 < np.sqrt(np.mean([((each["sd_after"] - after) / each["stderr"]) ** 2 for each in tables])) < 1.6
