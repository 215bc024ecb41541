"""Unknown, lognormal, censored and correlated noise against SciPy's densities."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import pyoed
from benchmarks.known_noise import COVARIANCE, DOSE, KINDS, PRIOR, Pair, amounts, decay, design_at, grid, log_likelihood
from pyoed import Sensor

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


@pytest.mark.parametrize("name", ["unknown loglaplace", "limit, unknown relative", "coupled"])
def test_simulated_values_follow_the_noise(name):
    kind = KINDS[name]
    data = pyoed.simulate(decay(kind.sensor), design_at([3.0] * 2000), POINT, noise=True)
    values, amount = data["value"].to_numpy(), amounts(0.5, 3.0)
    assert ("below" in data) == ("limit" in name)
    if isinstance(kind, Pair):
        np.testing.assert_allclose(np.cov(values.reshape(-1, 2).T), kind.moments(amount, 0.25)[1], rtol=0.1)
        return
    law, hidden = kind.law(amount, 0.25), data.get("below", np.zeros(2000, dtype=bool))
    below = law.cdf(kind.sensor.limits[0])
    assert hidden.mean() == pytest.approx(below, abs=0.03) and (values[hidden] == 1).all()
    assert stats.kstest((law.cdf(values[~hidden]) - below) / (1 - below), "uniform").pvalue > 0.01


@pytest.mark.parametrize("options", [{"relative": "s"}, {"noise": "lognormal"}])
def test_correlated_readings_may_lack_outputs_and_come_in_any_order(options):
    covariance = np.array([[4, 3, 2], [3, 9, 5], [2, 5, 6]]) / 100
    problem = decay(Sensor(["a", "b", lambda t, x, u, p: x.a + 1], covariance=covariance, **options))
    data = pyoed.simulate(problem, design_at(TIMES), POINT, noise=True).iloc[[11, 2, 4, 0, 9, 5, 10, 7]]
    found, expected = pyoed.fit(problem, design_at(TIMES), data, method="map"), 0
    for time, reading in data.groupby("time"):
        a, own = amounts(found.estimate["k"], time), pd.Index(problem.channels).get_indexer(reading["sensor"])
        mean, part, values = np.array([a, DOSE - a, a + 1])[own], covariance[np.ix_(own, own)], reading["value"]
        np.testing.assert_allclose(found.residuals["fitted"][found.residuals["time"] == time], mean, rtol=1e-6)
        if "noise" in options:
            expected += stats.multivariate_normal(np.log(mean), part).logpdf(np.log(values)) - np.log(values).sum()
        else:
            expected += stats.multivariate_normal(mean, part + np.diag(found.estimate["s"] * mean) ** 2).logpdf(values)
    assert found.log_likelihood == pytest.approx(expected, abs=1e-6)


def test_a_fitted_sigma_is_the_root_mean_square_of_the_residuals():
    problem, data, _ = measured("unknown")
    found = pyoed.fit(problem, design_at(TIMES), data)
    sigma = np.sqrt(np.mean((found.residuals["value"] - found.residuals["fitted"]) ** 2))
    assert found.estimate["s"] == pytest.approx(sigma, rel=1e-4) and found.cautions == []
    assert found.standard_errors["s"] == pytest.approx(sigma / np.sqrt(2 * len(data)), rel=1e-3)


def test_estimation_errors_of_an_unknown_sigma_follow_chi_squared():
    errors = pyoed.estimation_errors(decay(KINDS["unknown"].sensor), design_at(np.repeat(TIMES, 3)), experiments=400)
    expected = stats.chi(11).expect(lambda root: abs(root / np.sqrt(12) - 1))
    assert errors["s"].mean() == pytest.approx(expected, rel=0.1) and not errors["failed"].any()


def test_a_value_at_the_limit_is_a_reading_unless_it_is_marked():
    problem = decay(KINDS["limit"].sensor, prior={"k": PRIOR["k"], "s": 1})
    data = pd.DataFrame({"time": [1, 3, 4, 5], "sensor": "y", "value": [3, 1, 1, -0.2], "below": [0, 0, 1, 0]})
    with pytest.warns(pyoed.PyOEDWarning, match="under the detection limit"):
        found = pyoed.fit(problem, design_at(TIMES), data.astype({"below": bool}))
    law = stats.norm(amounts(found.estimate["k"], data["time"].to_numpy()), 0.2)
    assert found.log_likelihood == pytest.approx(law.logpdf(data["value"])[:2].sum() + law.logcdf(1)[2:].sum())


def test_a_hidden_value_that_the_model_cannot_explain_is_warned_of():
    problem, data, _ = measured("limit")
    data.loc[0, ["value", "below"]] = 1, True
    with pytest.warns(pyoed.PyOEDWarning, match="times as large as the stated noise"):
        pyoed.fit(problem, design_at(TIMES), data, method="map")


@pytest.mark.parametrize("name", ["lognormal", "limit, unknown lognormal", "coupled, unknown"])
def test_repeats_tell_as_much_as_replicates(name):
    sensor = KINDS[name].sensor
    once = pyoed.fisher_information(decay(sensor), design_at(TIMES))
    problem = decay(sensor, experiments={"one": pyoed.Experiment(repeats=2)}, budget=8)
    design = pyoed.Design.join({"one": design_at(TIMES)})
    np.testing.assert_allclose(pyoed.fisher_information(problem, design), 2 * once, rtol=1e-6)
    data = pyoed.simulate(problem, design, noise=True)
    fits = [
        pyoed.fit(*each, method="map")
        for each in ((problem, design, data), (decay(sensor), design_at(TIMES), data.drop(columns="experiment")))
    ]
    assert fits[0].log_likelihood == pytest.approx(fits[1].log_likelihood, abs=1e-3)


def test_a_logarithm_keeps_its_digits_and_survives_a_zero(engine):
    sensor, design = Sensor(["a", "b"], 0.1, noise="lognormal"), design_at([0, 6.0])
    problem, point = decay(sensor, rtol=1e-6), {"k": 20, "s": 1}
    values = pyoed.simulate(problem, design, point, engine=engine)["value"]
    np.testing.assert_allclose(values, [DOSE, 0, DOSE * np.exp(-120), DOSE], rtol=1e-3)
    assert pyoed.fisher_information(problem, design, point, engine=engine).loc["k", "k"] == pytest.approx(
        3600, rel=1e-3
    )


@pytest.mark.parametrize("criterion", ["inst", "tilt"])
def test_the_surrogates_take_lognormal_noise_and_refuse_the_rest(criterion):
    logarithm = decay(Sensor(lambda t, x, u, p: np.log(x.a), 0.2))
    value = pyoed.score(decay(KINDS["lognormal"].sensor), design_at(TIMES), criterion)
    assert value == pytest.approx(pyoed.score(logarithm, design_at(TIMES), criterion))
    for name, words in (("unknown", "is a parameter"), ("limit", "detection limit"), ("coupled", "correlated")):
        with pytest.raises(pyoed.InputError, match=words):
            pyoed.score(decay(KINDS[name].sensor), design_at(TIMES), criterion)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"sigma": "sigma"}, "noise of sensor 'y'.*parameter 'sigma'"),
        ({"sigma": "a"}, "parameter 'a'"),
        ({"sigma": ["s", "s", 1]}, "3 values of sigma"),
        ({"sigma": ["s", 0]}, "must be positive"),
        ({"sigma": 1, "relative": "s", "noise": "lognormal"}, "proportional already"),
        ({"sigma": 1, "noise": "lognormal", "detection_limit": 0}, "positive detection_limit"),
        ({"sigma": 1, "detection_limit": np.nan}, "must be finite"),
        ({"covariance": COVARIANCE, "detection_limit": 1}, "independent outputs"),
        ({"covariance": COVARIANCE, "noise": "laplace"}, "Gaussian or lognormal"),
        ({"noise": "poisson", "detection_limit": 1}, "closed form"),
        ({"noise": "poisson", "relative": "s"}, "fixes its noise"),
        ({"sigma": 1, "replicates": 101}, "past the limit"),
    ],
)
def test_what_has_no_meaning_is_refused(options, words):
    with pytest.raises(pyoed.InputError, match=words):
        decay(Sensor(["a", "b"], **options))


def test_lognormal_noise_needs_positive_outputs_and_values():
    with pytest.raises(pyoed.SimulationError, match="lognormal"):
        pyoed.simulate(decay(Sensor(lambda t, x, u, p: x.a - 2, 0.1, noise="lognormal")), design_at(TIMES))
    with pytest.raises(pyoed.InputError, match=r"at t = 2 is 0\. Give the sensor the detection_limit"):
        pyoed.fit(decay(KINDS["lognormal"].sensor), design_at(TIMES), pd.DataFrame({"time": [1, 2], "y": [3, 0]}))
