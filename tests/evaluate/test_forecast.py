"""Forecasts against closed forms and dense grids, from vague to very informative designs."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pyoed
from pyoed import Design, Prior, Sensor, forecast
from tests.models import everything, linear, tank, tank_states

ONCE = Design(None, [(1, "y")])


def static(output, prior, sigma=1.0, **sensor):
    """One reading at t = 1 of a function of the parameters."""
    names = list(getattr(prior, "names", prior))
    model = pyoed.Model(lambda t, x, u, p: [0], {"x": 0}, names)
    return pyoed.Problem(model, prior, {"y": Sensor(lambda t, x, u, p: output(p), sigma, **sensor)}, [1], 1)


def grid_sd(values, masses, likelihood):
    """The root of the expected posterior variance, from the likelihood [outcomes, grid] of equally spaced outcomes."""
    joint = likelihood / likelihood.sum(axis=0) * masses / masses.sum()
    means = joint @ values / np.maximum(joint.sum(axis=1), 1e-300)
    return np.sqrt((joint * (values - means[:, None]) ** 2).sum())


def assert_near(table, expected, share=0.02):
    assert (np.abs(table["sd_after"] - expected) <= share * np.asarray(expected) + 3 * table["stderr"]).all()
    assert (table["stderr"] <= 0.08 * table["sd_after"]).all()


@pytest.mark.parametrize("sigma", [30, 0.5, pytest.param(0.03, marks=pytest.mark.slow), 1e-5])
def test_a_linear_model_at_any_noise(sigma, engine):
    problem, matrix = linear(3, sigma, target={"sum": lambda p: p.p0 + p.p1})
    table, rows = forecast(problem, everything(problem), engine=engine), np.vstack([np.eye(3), [1, 1, 0]])
    after = np.sqrt(np.diag(rows @ np.linalg.inv(np.eye(3) + matrix.T @ matrix / sigma**2) @ rows.T))
    assert list(table.index) == ["p0", "p1", "p2", "sum"]
    assert_near(table, after)
    assert list(table["mean"]) == pytest.approx([1, 1, 1, 2], abs=0.01)
    assert list(table["sd_now"]) == pytest.approx([1, 1, 1, 2**0.5], rel=0.01)
    assert list(table["upper_now"] - table["lower_now"]) == pytest.approx(list(3.29 * table["sd_now"]), rel=0.02)
    assert list(table["upper_after"] - table["lower_after"]) == pytest.approx(3.29 * after, rel=0.08)


def test_an_empty_design_leaves_the_prior():
    table = forecast(tank(prior={"gain": 2.0, "drain": stats.uniform(1, 1)}), Design({"feed": [0, 0, 0]}, []))
    assert list(table["sd_after"]) == pytest.approx([0, 12**-0.5], rel=1e-3) and not table["stderr"].any()
    assert list(table.loc["drain", "lower_now":]) == pytest.approx([1.05, 1.95] * 2, abs=1e-3)


@pytest.mark.parametrize("sigma", [1, 1e-4])
def test_a_skewed_parameter(sigma):
    table = forecast(static(lambda p: p.k, Prior.lognormal({"k": 1}, sd=1), sigma, noise="lognormal"), ONCE)
    left = sigma**2 / (1 + sigma**2)
    assert_near(table, np.sqrt(np.exp(2) * -np.expm1(-left)))
    assert np.log(table["upper_after"] / table["lower_after"]).iloc[0] == pytest.approx(3.29 * left**0.5, rel=0.1)


@pytest.mark.parametrize("sigma", [0.3, 1e-4])
def test_a_sign_that_no_reading_can_tell(sigma):
    table = forecast(static(lambda p: p.k**2, Prior.normal({"k": 0}, sd=1), sigma), ONCE)
    assert table.loc["k", "sd_after"] == pytest.approx(1, abs=0.03)


def test_a_light_component_that_no_reading_can_rule_out():
    prior = Prior.mixture([{"k": stats.norm(-1, 0.1)}, {"k": stats.norm(1, 0.1)}], [0.99, 0.01])
    assert_near(forecast(static(lambda p: p.k**2, prior, 1e-4), ONCE), np.sqrt(4 * 0.99 * 0.01 * 1.01), 0.005)


@pytest.mark.slow
def test_sharp_noise_with_heavy_tails():
    assert_near(forecast(static(lambda p: p.k, {"k": stats.norm()}, 1e-3, noise=pyoed.StudentT(5)), ONCE), 1e-3, 0.05)


@pytest.mark.slow
def test_a_thin_curved_ridge():
    """b + a² is read exactly, so a given that is a one-dimensional integral."""
    table = forecast(static(lambda p: p.b + p.a**2, Prior.normal({"a": 0.5, "b": 0}, sd=1), 1e-4), ONCE)
    a, y = np.linspace(-5, 6, 800), np.linspace(-6, 42, 1500)[:, None]
    likelihood, masses = stats.norm.pdf(y - a**2), stats.norm.pdf(a, 0.5)
    assert_near(table, [grid_sd(a, masses, likelihood), grid_sd(a**2, masses, likelihood)], 0.04)


@pytest.mark.slow
def test_many_modes_are_seen_or_warned_of():
    problem = static(lambda p: np.sin(30 * p.k), Prior.normal({"k": 0}, sd=1), 1e-4)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = forecast(problem, ONCE, precision=0.05)
    assert table.loc["k", "sd_after"] > 0.9 or any("too hopeful" in str(each.message) for each in caught)


K = np.linspace(0.005, 0.995, 100)
Y = np.linspace(-4, 5, 4001)[:, None]
NOISES = {
    "poisson": ({"sigma": None, "noise": "poisson"}, 20, stats.poisson.pmf(np.arange(70)[:, None], 20 * K)),
    "bernoulli": ({"sigma": None, "noise": "bernoulli"}, 1, np.array([K, 1 - K])),
    "censored": (
        {"sigma": 0.02, "detection_limit": 0.5},
        1,
        np.vstack([stats.norm.cdf(0.5, K, 0.02), stats.norm.pdf(Y[Y >= 0.5][:, None], K, 0.02) * 9 / 4000]),
    ),
}


@pytest.mark.parametrize("name", ["poisson", "bernoulli", "censored"])
def test_other_noises(name):
    options, factor, likelihood = NOISES[name]
    table = forecast(static(lambda p: factor * p.k, Prior.uniform({"k": (0, 1)}), **options), ONCE)
    assert_near(table, grid_sd(K, np.ones(100), likelihood))


def test_a_list_of_hypotheses_is_summed_exactly():
    table = forecast(static(lambda p: p.k, Prior.from_samples({"k": [-1.0, 1.0]})), ONCE)
    assert_near(
        table, grid_sd(np.array([-1, 1]), np.ones(2), stats.norm.pdf(np.linspace(-9, 9, 999)[:, None], [-1, 1]))
    )


@pytest.mark.parametrize(("rows", "sigma"), [(200, 0.01), (4000, 2), (4000, 0.01)])
def test_a_table_of_samples_stands_for_its_distribution(rows, sigma):
    problem, matrix = linear(2, sigma)
    samples = problem.prior.sample(rows)
    table = forecast(problem.replace(prior=Prior.from_samples(samples)), everything(problem))
    assert_near(table, np.sqrt(np.diag(np.linalg.inv(np.eye(2) + matrix.T @ matrix / sigma**2))), 0.03)
    assert list(table["sd_now"]) == pytest.approx(list(samples.std(ddof=0)))


@pytest.mark.slow
def test_a_second_round_after_an_update():
    problem, matrix = linear(2, 0.05)
    data = pyoed.simulate(problem, design := everything(problem), {"p0": 1, "p1": 0.5})
    table = forecast(problem.replace(prior=pyoed.update(problem, design, data)), design)
    assert_near(table, np.sqrt(np.diag(np.linalg.inv(np.eye(2) + 2 * matrix.T @ matrix / 0.05**2))), 0.03)


def test_a_time_limit_gives_an_upper_bound_and_says_so():
    problem, matrix = linear(2, 0.05)
    with pytest.warns(pyoed.PyOEDWarning, match="time limit.*at least this much"):
        table = forecast(problem, everything(problem), time_limit=1e-6)
    assert_near(table, np.sqrt(np.diag(np.linalg.inv(np.eye(2) + matrix.T @ matrix / 0.05**2))), 0.1)


def test_the_regression_learns_nothing_of_what_the_readings_do_not_see():
    problem = static(lambda p: p.a, Prior.lognormal({"a": 1, "b": 1}, sd=0.5), 0.01)
    with pytest.warns(pyoed.PyOEDWarning, match="regression"):
        table = forecast(problem, ONCE, time_limit=1e-6)
    assert list(table["sd_after"]) == pytest.approx([0.01, table.loc["b", "sd_now"]], rel=0.2)


def test_a_point_guess_has_standard_errors():
    problem, matrix = linear(2, prior={"p0": 1.0, "p1": 2.0}, target={"end": pyoed.Value("x", 3)})
    table = forecast(problem, everything(problem))
    assert list(table["sd_after"][:2]) == pytest.approx(0.5 * np.sqrt(np.diag(np.linalg.inv(matrix.T @ matrix))), 1e-4)
    assert np.isinf(table["sd_now"]).all()
    assert list(forecast(problem, Design(None, [(3, "y")]))["sd_after"]) == pytest.approx([np.inf, np.inf, 0.5], 1e-4)
    assert np.isinf(forecast(problem, Design(None, []))["sd_after"]).all()


def test_controls_and_repeated_experiments_against_a_grid():
    feeds, prior = {"a": [1, 0, 0], "b": [0, 1, 1]}, {"gain": stats.lognorm(0.3, scale=2), "drain": 1.0}
    problem = tank(prior=prior, experiments={"a": pyoed.Experiment(repeats=3), "b": pyoed.Experiment()}, budget=4)
    schedule = pd.DataFrame({"experiment": ["a", "b"], "time": [1.0, 3.0], "sensor": "level"})
    table = forecast(problem, Design({name: {"feed": each} for name, each in feeds.items()}, schedule))
    slopes = [np.ptp([tank_states((g, 1), feeds[n], [t])[0, 0] for g in (0, 1)]) for n, t in (("a", 1), ("b", 3))]
    sigma, gains = (
        0.3 / np.hypot(3**0.5 * slopes[0], slopes[1]),
        2 * np.exp(0.3 * special.ndtri(np.arange(0.5, 2000) / 2000)),
    )
    assert_near(
        table.loc[["gain"]],
        grid_sd(gains, np.ones(2000), stats.norm.pdf(np.linspace(-2, 9, 900)[:, None], gains, sigma)),
    )


def test_a_heavy_tail_is_warned_of():
    with pytest.warns(pyoed.PyOEDWarning, match="far tail"):
        forecast(static(lambda p: p.k, Prior.lognormal({"k": 1}, sd=3)), Design(None, []))
