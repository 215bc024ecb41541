"""`update(start=)`, against dense grids, conjugate closed forms and ArviZ."""

import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import special, stats

import pyoed
from pyoed.numerics.deadline import Deadline
from pyoed.report import learning
from pyoed.report.forecast import narrowing
from pyoed.workflow.posterior import plan_cautions

TIMES, VALUES = np.array([0.5, 1, 2, 3, 4]), np.array([0.68, 0.31, 0.19, 0.01, 0.05])
DATA, START = {"time": TIMES, "sensor": ["y"] * 5, "value": VALUES}, {"a": 1e3, "b": 2e-3, "sd": 0.5}


@pytest.fixture(scope="module")
def ridge():
    """The data see only the product of a and b, so the posterior is a ridge across six decades."""
    model = pyoed.Model(lambda t, x, u, p: [-p.a * p.b * x.y], {"y": 1}, ["a", "b", "sd"])
    prior = {"a": stats.loguniform(1e-3, 1e3), "b": stats.loguniform(1e-3, 1e3), "sd": stats.loguniform(1e-3, 1)}
    problem = pyoed.Problem(model, prior, {"y": pyoed.Sensor("y", "sd")}, TIMES, 5)
    return problem, pyoed.even_design(problem)


@pytest.fixture(scope="module")
def posterior(ridge):
    return pyoed.update(*ridge, DATA, start=START, samples=4096)


@pytest.fixture(scope="module")
def line():
    """y = a t + b t² / 2, with a known parameter between the two."""
    model = pyoed.Model(lambda t, x, u, p: [p.a + p.known * p.b * t], {"y": 0}, ["a", "known", "b"])
    prior = {"a": stats.norm(), "known": 1.0, "b": stats.norm()}
    problem = pyoed.Problem(model, prior, {"y": pyoed.Sensor("y", 0.1)}, TIMES, 5)
    return problem, pyoed.even_design(problem)


def test_the_chains_spread_from_a_bound_along_the_whole_ridge(posterior):
    rate, sd = np.meshgrid(np.linspace(-1, 1, 400), np.linspace(np.log(1e-3), 0, 400))
    logs = stats.norm.logpdf(VALUES, np.exp(-np.exp(rate)[..., None] * TIMES), np.exp(sd)[..., None]).sum(axis=2)
    masses, (a, b, noise) = special.softmax(logs), np.log(posterior.values.T)
    assert posterior.status == "converged" and posterior.effective_samples >= 1024 and posterior.r_hat < 1.03
    for found, grid in ((a + b, rate), (noise, sd)):
        mean = (masses * grid).sum()
        spread = np.sqrt((masses * (grid - mean) ** 2).sum())
        assert abs(found.mean() - mean) < 0.1 * spread and found.std() == pytest.approx(spread, rel=0.1)
    assert a.std() == pytest.approx(np.log(1e6) / np.sqrt(12), rel=0.05)


def test_the_diagnostics_are_those_of_arviz(posterior):
    with warnings.catch_warnings(action="ignore"):
        arviz = pytest.importorskip("arviz")
    exported, table = posterior.to_arviz(), posterior.diagnostics()
    assert posterior.chains.shape == (32, 128, 3) and (exported.posterior["b"] == posterior.chains[:, :, 1]).all()
    assert table["r_hat"].tolist() == pytest.approx([float(arviz.rhat(exported)[name]) for name in table.index])
    assert table["ess_bulk"].tolist() == pytest.approx([float(arviz.ess(exported)[name]) for name in table.index])
    assert posterior.r_hat == table["r_hat"].max() and table["converged"].all()


def test_chains_go_on_from_a_pickle_and_leave_the_first_posterior_alone(ridge, posterior):
    steps, stored = posterior.run.steps, pickle.loads(pickle.dumps(posterior))
    longer = [pyoed.update(*ridge, DATA, start=each, samples=4096) for each in (posterior, stored)]
    assert posterior.run.steps == steps < longer[0].run.steps < 2 * steps
    assert np.array_equal(longer[0].values, longer[1].values)


def test_an_executor_gives_the_same_samples(line):
    alone = pyoed.update(*line, DATA | {"value": TIMES}, start={"a": 0, "b": 0}, samples=1024)
    with ThreadPoolExecutor(2) as pool:
        shared = pyoed.update(*line, DATA | {"value": TIMES}, start={"a": 0, "b": 0}, samples=1024, executor=pool)
    assert shared.values == pytest.approx(alone.values)


def conjugate(times, values):
    slopes = np.stack([times, times**2 / 2], axis=1) / 0.1
    covariance = np.linalg.inv(np.eye(2) + slopes.T @ slopes)
    return covariance @ slopes.T @ values / 0.1, covariance


def assert_normal(posterior, mean, covariance):
    white = np.linalg.solve(np.linalg.cholesky(covariance), (posterior.values[:, ::2] - mean).T)
    assert np.abs(white.mean(axis=1)).max() < 0.12 and np.cov(white) == pytest.approx(np.eye(2), abs=0.15)


def test_two_updates_in_turn_and_other_data_give_the_conjugate_posterior(line):
    problem, design = line
    values = 0.7 * TIMES - 0.1 * TIMES**2
    early, late = ({"time": TIMES[part], "sensor": "y", "value": values[part]} for part in (slice(2), slice(2, 5)))
    first = pyoed.update(problem, design, early, start=pyoed.fit(problem, design, early), samples=2048)
    assert_normal(first, *conjugate(TIMES[:2], values[:2]))
    both = pyoed.update(problem.replace(prior=first), design, late, samples=2048)
    assert_normal(both, *conjugate(TIMES, values))
    assert both.chains is not None and list(both.diagnostics().index) == ["a", "b"]
    assert_normal(pyoed.update(problem, design, late, start=first, samples=2048), *conjugate(TIMES[2:], values[2:]))


def test_readings_converge_where_a_parameter_and_a_target_do_not(ridge, posterior):
    stuck = pickle.loads(pickle.dumps(posterior))
    stuck.values = stuck.values[np.argsort(stuck.values[:, 0])]  # each chain keeps to a short stretch of the ridge
    table = stuck.diagnostics(ridge[0].replace(target={"first": lambda p: p.a}))
    assert list(table.index) == ["first", *(f"y at {time:g}" for time in TIMES)]
    assert table["converged"].tolist() == [False] + 5 * [True]
    assert stuck.diagnostics()["converged"].tolist() == [False, False, True]


def test_a_report_gives_no_verdict_on_what_has_not_converged(ridge, posterior):
    stuck = pickle.loads(pickle.dumps(posterior))
    stuck.values, stuck.status = stuck.values[np.argsort(stuck.values[:, 0])], pyoed.Status.TIME_LIMIT
    problem = ridge[0].replace(prior=stuck, target={"first": lambda p: p.a})
    assert posterior.unconverged == [] and sorted(stuck.unconverged) == ["a", "b"]
    assert "1 of the 6 readings and targets" in plan_cautions(stuck, problem, ridge[1], "auto")[0]
    found = narrowing(problem, ridge[1], Deadline(), 0, "auto")
    assert dict(zip(found.names, found.is_rough, strict=True)) == {"first": True, "a": True, "b": True, "sd": False}
    assert "2 too rough to judge" in str(learning.section(problem, found))


def test_a_start_that_is_no_estimate_is_still_the_clock_time(line):
    problem, design = line
    timed = {"time": ["09:00", "10:00"], "sensor": "y", "value": [1.0, 2.1]}
    found = pyoed.update(problem, design, timed, start="08:00", time_unit="h", samples=2048)
    assert_normal(type("Draws", (), {"values": found.sample(2048).to_numpy()}), *conjugate(np.array([1, 2]), [1, 2.1]))
    assert found.chains is None


def test_without_time_it_says_that_it_has_not_converged(ridge):
    with pytest.warns(pyoed.PyOEDWarning) as caught:
        found = pyoed.update(*ridge, DATA, start=START, time_limit=1e-9)
    assert found.status == "time_limit" and found.effective_samples == 0 and np.ptp(found.values, axis=0).all()
    assert any("has not converged" in str(each.message) for each in caught)


@pytest.mark.parametrize(
    ("start", "text"),
    [(START | {"a": -3}, "'a' lies outside its prior"), ({"a": 1}, "'b'"), (START | {"b": np.nan}, "'b'")],
)
def test_a_bad_start_is_refused(ridge, start, text):
    with pytest.raises(pyoed.InputError, match=text):
        pyoed.update(*ridge, DATA, start=start)


def test_a_table_as_the_prior_is_refused(ridge):
    problem = ridge[0].replace(prior=ridge[0].prior.from_samples(ridge[0].prior.sample(10)))
    with pytest.raises(pyoed.InputError, match="Drop start"):
        pyoed.update(problem, ridge[1], DATA, start=START)


@pytest.mark.slow
def test_the_truths_ranks_are_uniform():
    """Simulation-based calibration (Talts et al. 2018), with every chain started from one fixed guess."""
    model = pyoed.Model(lambda t, x, u, p: [p.b - p.a * x.y], {"y": 1}, ["a", "b", "sd"])
    prior = {"a": stats.loguniform(0.03, 30), "b": stats.uniform(0, 2), "sd": stats.lognorm(0.5, scale=0.1)}
    problem = pyoed.Problem(model, prior, {"y": pyoed.Sensor("y", "sd")}, TIMES, 5)
    design, rng, ranks = pyoed.even_design(problem), np.random.default_rng(0), []
    for seed in range(20):
        a, b, sd = truth = [each.rvs(random_state=rng) for each in prior.values()]
        data = DATA | {"value": b / a + (1 - b / a) * np.exp(-a * TIMES) + sd * rng.standard_normal(5)}
        with warnings.catch_warnings(action="ignore"):
            found = pyoed.update(problem, design, data, start={"a": 1, "b": 1, "sd": 0.1}, samples=1024, seed=seed)
        ranks.append((found.values < truth).mean(axis=0))
    assert stats.kstest(ranks, "uniform").pvalue.min() > 0.01
    assert stats.chi2.cdf((special.ndtri(np.clip(ranks, 1e-3, 0.999)) ** 2).sum(), 60) == pytest.approx(0.5, abs=0.49)
