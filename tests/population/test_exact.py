"""The exact Fisher matrix, against closed forms, listed outcomes and independent simulations."""

import itertools
import pickle

import numpy as np
import pytest
from population_models import WARFARIN_TIMES, in_all_groups, in_variances, line, readings, warfarin
from scipy import special, stats

import pyoed
from pyoed import Experiment, Random
from pyoed.evaluate.first_order_check import check_first_order
from pyoed.population.exact import Exact, Sampling

GROUP = {"all": Experiment(repeats=6)}
LINE = {"a": 1.0, "b": 2.0, "sd_a": 0.7, "sd_b": 0.4, "rho": 0.3, "sigma": 0.5}
EFFECTS = {"a": Random("sd_a", law="normal", correlations={"b": "rho"}), "b": Random("sd_b", law="normal")}


@pytest.fixture
def quick(monkeypatch):
    monkeypatch.setattr(Exact, "sampling", Sampling(subjects=512, most_replicates=8))


def assert_agree(exact, truth):
    errors = np.sqrt(np.diag(np.linalg.inv(truth)))
    assert (abs(exact.standard_errors - errors) < 5 * exact.monte_carlo_errors + 0.003 * errors).all()
    assert (exact.monte_carlo_errors < 0.04 * errors).all() and exact.log_det_error > 0
    assert abs(np.linalg.slogdet(exact)[1] - np.linalg.slogdet(truth)[1]) < 5 * exact.log_det_error + 0.01


def test_a_linear_mixed_model_has_the_first_order_matrix(engine, quick):
    problem = line(LINE, sensors={"y": pyoed.Sensor("y", "sigma", replicates=2)}, experiments=GROUP, random=EFFECTS)
    design = readings([0, 0, 1, 2], "y")
    exact = pyoed.fisher_information(problem, design, method="exact", engine=engine)
    assert_agree(exact, first := pyoed.fisher_information(problem, design))
    assert pickle.loads(pickle.dumps(exact)).log_det_error == exact.log_det_error
    assert first.log_det_error == 0 and (first.monte_carlo_errors == 0).all()


def test_occasions_and_a_covariate(quick):
    guess = {"a": 1.0, "b": 2.0, "sd_a": 0.7, "sd_b": 0.4}
    model = pyoed.Model(lambda t, x, u, p: [p.b * u.size], {"y": lambda u, p: p.a}, list(guess), ["size"])
    random = {"a": Random("sd_a", law="normal"), "b": Random("sd_b", law="normal", occasions=[1])}
    groups = {"all": Experiment({"size": stats.uniform(0.5, 3)}, repeats=6)}
    problem = pyoed.Problem(
        model, guess, {"y": pyoed.Sensor("y", 0.5)}, [0, 1, 2], 18, experiments=groups, random=random
    )
    design = readings([0, 1, 2], "y")
    assert_agree(pyoed.fisher_information(problem, design, method="exact"), pyoed.fisher_information(problem, design))
    known = problem.replace(random=None, prior=guess | {"a": stats.norm(1, 1), "b": stats.norm(2, 1)})
    assert pyoed.fisher_information(known, design, method="exact").equals(pyoed.fisher_information(known, design))


def yes_or_no():
    guess = {"a": -2, "b": 0.09, "beta": 5, "sd_a": 0.7, "sd_b": 0.17}
    rate = lambda t, x, u, p: [p.b * (1 + p.beta * u.treated)]  # noqa: E731
    model = pyoed.Model(rate, {"odds": lambda u, p: p.a}, list(guess), ["treated"])
    sensors = {"c": pyoed.Sensor(lambda t, x, u, p: special.expit(x.odds), noise="bernoulli")}
    groups = {name: Experiment({"treated": i}, repeats=50) for i, name in enumerate(["off", "on"])}
    random = {name: Random(f"sd_{name}", law="normal") for name in "ab"}
    return pyoed.Problem(model, guess, sensors, np.arange(13), 400, experiments=groups, random=random)


def listed_outcomes(point, times):
    grid = np.linspace(-6, 6, 121)
    masses = np.outer(*[stats.norm.pdf(grid) * 0.1] * 2)
    outcomes = np.array(list(itertools.product([-1, 1], repeat=len(times))))

    def chances(a, b, beta, sd_a, sd_b):
        slopes = np.multiply.outer([1, 1 + beta], np.outer(b + sd_b * grid, times))
        odds = (a + sd_a * grid)[:, None, None] + slopes[:, None]
        return np.ravel([(special.expit(odds * each).prod(axis=3) * masses).sum(axis=(1, 2)) for each in outcomes])

    slopes = np.array([(chances(*point + h) - chances(*point)) / 1e-7 for h in 1e-7 * np.eye(5)])
    return 50 * slopes / chances(*point) @ slopes.T


@pytest.mark.slow
def test_yes_or_no_outcomes():
    """The quadrature is the trapezoidal rule. That of Gauss and Hermite is still off by 0.03 in ln det at 80 nodes."""
    problem, times = yes_or_no(), [0, 4, 8, 12]
    truth = listed_outcomes(problem.reference_point, times)
    assert_agree(pyoed.fisher_information(problem, in_all_groups(problem, times), method="exact"), truth)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "times", "expected"),
    [
        (warfarin, WARFARIN_TIMES, 52.35),
        (lambda: warfarin(0.001**0.5, times=[200]), [1.55, 3.69, 186.8], 47.14),
        (lambda: warfarin("add", {"detection_limit": 2}), [1.47, 6.25, 45.8, 55], 49.74),
    ],
)
def test_warfarin(problem, times, expected):
    """The expected values are from an independent simulation, with a standard error of 0.05."""
    exact = pyoed.fisher_information(problem := problem(), readings(times), method="exact")
    assert exact.log_det_error < 0.045
    assert abs(np.linalg.slogdet(exact)[1] + in_variances(problem) - expected) < 2.5 * np.hypot(
        0.05, exact.log_det_error
    )


def test_a_singular_design_names_what_it_confounds(quick):
    guess = {"a": 1.0, "b": 2.0, "sd_a": 0.7, "sigma": 0.5}
    problem = line(guess, "sigma", experiments=GROUP, random={"a": Random("sd_a", law="normal")})
    with pytest.warns(pyoed.PyOEDWarning, match="tells nothing of 'b', and cannot tell 'sd_a'.*'sigma' apart"):
        errors = pyoed.fisher_information(problem, readings([0], "y"), method="exact").standard_errors
    assert errors["a"] == pytest.approx(np.sqrt(0.74 / 6), rel=0.02) and np.isinf(errors.drop("a")).all()


def test_subjects_without_a_solution_are_not_passed_over(quick):
    sensors = {"y": pyoed.Sensor(lambda t, x, u, p: np.sqrt(x.y), 0.1)}
    problem = line(sensors=sensors, experiments=GROUP, random={"a": Random(1, law="normal")})
    with pytest.raises(pyoed.SimulationError, match="no solution for 1.% of the simulated subjects"):
        pyoed.fisher_information(problem, readings([0, 1], "y"), method="exact")
    assert "could not be checked" in check_first_order(problem, readings([0, 1], "y")).cautions[0]


@pytest.mark.slow
def test_the_check_warns_only_where_first_order_is_off(quick):
    problem = line(LINE, "sigma", experiments=GROUP, random=EFFECTS)
    assert check_first_order(problem, readings([0, 1, 2], "y")).cautions == []
    (text,) = check_first_order(warfarin("add", {"detection_limit": 2}), readings([2, 5, 53, 58])).cautions
    assert "promises too much" in text and "'prop'" in text and "'CL'" not in text


@pytest.mark.slow
def test_the_exact_search_leaves_the_first_order_optimum(monkeypatch):
    """First order reads at 1.5, 3.7 and 187 h, which has the exact ln det 47.14; the best has about 47.6."""
    monkeypatch.setattr(Exact, "sampling", Sampling(searched=1, most_replicates=8))
    problem = warfarin(0.001**0.5, times=np.geomspace(0.05, 200, 60), budget=96)
    result = pyoed.optimize(problem, pyoed.Fisher("d", method="exact"), starts=1)
    assert result.value + in_variances(problem) > 47.45 and 0.005 < result.stderr < 0.06
    assert result.design.schedule["time"].max() < 175


def test_the_exact_search_with_a_control_and_open_group_sizes(monkeypatch):
    """In a linear mixed model it has nothing to gain on first order, and must not lose to its own noise."""
    monkeypatch.setattr(Exact, "sampling", Sampling(subjects=256, searched=2, most_replicates=8))
    guess = {"a": 1.0, "b": 2.0, "sd_a": 0.7}
    model = pyoed.Model(lambda t, x, u, p: [p.b * u.feed], {"y": lambda u, p: p.a}, list(guess), ["feed"])
    arguments = {
        "experiments": [Experiment(repeats=range(1, 30), cost=2)],
        "random": {"a": Random("sd_a", law="normal")},
    }
    problem = pyoed.Problem(
        model, guess, {"y": pyoed.Sensor("y", 0.5)}, [0, 1, 2], 40, {"feed": pyoed.Control(0, 1)}, **arguments
    )
    first, exact = (
        pyoed.optimize(problem, pyoed.Fisher("d", method=each), starts=1) for each in ("first-order", "exact")
    )
    assert problem.violations(exact) == [] and pyoed.score(problem, exact, "d") == pytest.approx(first.value, abs=0.02)
    assert exact.value == pytest.approx(first.value, abs=5 * exact.stderr + 0.02)
