"""Unknown, lognormal, censored and correlated noise against SciPy's densities."""

import numpy as np
import pytest
from benchmarks.known_noise import KINDS, PRIOR, Pair, amounts, decay, design_at, grid, log_likelihood
from scipy import optimize, special

import pyoed

TIMES, POINT = np.array([0.5, 2.5, 3.5, 6.0]), {"k": 0.5, "s": 0.25}
every_kind = pytest.mark.parametrize("name", KINDS)


def true_information(kind):
    """The expected product of the scores, by finite differences on a dense grid of values."""
    total, point = np.zeros((2, 2)), np.array(list(POINT.values()))
    for time in TIMES[:, None]:
        if isinstance(kind, Pair):
            nodes, masses = special.roots_hermitenorm(5)
            mean, covariance = kind.moments(amounts(point[0], time)[0], point[1])
            normals = np.stack(np.meshgrid(nodes, nodes), axis=-1).reshape(-1, 2)
            values, masses = mean + normals @ np.linalg.cholesky(covariance).T, np.outer(masses, masses).ravel()
        else:
            law, limit = kind.law(amounts(point[0], time)[0], point[1]), kind.sensor.limits[0]
            edges = np.append(0, law.cdf(limit) + law.sf(limit) * special.ndtr(np.linspace(-6, 6, 8001)))
            values, masses = law.ppf((edges[1:] + edges[:-1]) / 2)[:, None], np.diff(edges)
            values, masses = values[masses > 1e-12], masses[masses > 1e-12]
        ends = [
            [log_likelihood(kind, values[:, None], time, *(point + sign * h)) for sign in (1, -1)]
            for h in 1e-7 * np.eye(2)
        ]
        scores = np.subtract(*np.swapaxes(ends, 0, 1)) / 2e-7
        total += scores * masses / masses.sum() @ scores.T
    return total


@every_kind
def test_the_fisher_matrix_and_its_criterion(name, engine):
    problem, expected = decay(KINDS[name].sensor, reference=POINT), true_information(KINDS[name])
    found = pyoed.fisher_information(problem, design_at(TIMES), engine=engine)
    np.testing.assert_allclose(found, expected, rtol=1e-3, atol=2e-4 * expected.max())
    value = pyoed.score(problem, design_at(TIMES), pyoed.Fisher("d", earlier=np.eye(2)), engine=engine)
    assert value == pytest.approx(np.linalg.slogdet(expected + np.eye(2))[1], abs=2e-3)


def measured(name, seed=1):
    problem, times = decay(KINDS[name].sensor), np.repeat(TIMES, 3)
    data = pyoed.simulate(problem, design_at(times), POINT, noise=True, seed=seed)
    values = np.where(data.get("below", False), -1e300, data["value"]).reshape(len(times), -1)
    return problem, data, lambda k, s: log_likelihood(KINDS[name], values, times, k, s)


@every_kind
def test_a_fit_finds_the_peak_of_the_likelihood(name):
    problem, data, truth = measured(name)

    def prior(k, s):
        return PRIOR["k"].logpdf(k) + PRIOR["s"].logpdf(s)

    found = pyoed.fit(problem, design_at(TIMES), data, method="map")
    best = optimize.minimize(lambda p: -truth(*p) - prior(*p), [0.5, 0.2], method="Nelder-Mead", tol=1e-9)
    assert found.log_likelihood == pytest.approx(truth(*found.estimate), abs=1e-6)
    assert found.log_likelihood + prior(*found.estimate) == pytest.approx(-best.fun, abs=1e-3)
    first = found.residuals[found.residuals["sensor"] == problem.channels[0]]
    np.testing.assert_allclose(first["fitted"], amounts(found.estimate["k"], first["time"].to_numpy()), rtol=1e-6)


@every_kind
def test_a_posterior_matches_a_grid(name):
    (problem, data, truth), (k, s, prior) = measured(name), grid((1601, 41))
    posterior, logs = pyoed.update(problem, design_at(TIMES), data, samples=4096), prior + truth(k, s)
    masses = special.softmax(logs)
    assert posterior.log_evidence == pytest.approx(special.logsumexp(logs), abs=0.1)
    for values, samples in zip((k, s), posterior.values.T, strict=True):
        mean = (masses * values).sum()
        spread = np.sqrt((masses * (values - mean) ** 2).sum())
        assert posterior.masses @ samples == pytest.approx(mean, abs=0.08 * spread)
        assert np.sqrt(posterior.masses @ (samples - mean) ** 2) == pytest.approx(spread, rel=0.08)
