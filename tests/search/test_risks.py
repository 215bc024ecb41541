"""The criteria `Variance` and `Decision`, against closed forms, enumeration and finite differences."""

import itertools
import pickle

import numpy as np
import pytest
from scipy import stats

import pyoed
from pyoed import Decision, Design, Prior, Sensor, Value, Variance
from pyoed.utilities.base import Context
from pyoed.utilities.risk_stages import RiskStages
from tests.models import everything, linear, tank

PAIRS = [list(pair) for pair in itertools.combinations(range(6), 2)]
GO = Decision({"go": lambda p: 10 * (p.p1 - 0.5), "stop": 0})


def covariance(rows, sigma, prior=1.0):
    return np.linalg.inv(prior * np.eye(rows.shape[1]) + rows.T @ rows / sigma**2)


def rows_of(problem, result):
    return np.searchsorted(problem.times, result.design.schedule["time"] - 1e-9)


def normal_value(sd):
    """Of choosing between zero and a payoff whose posterior mean is N(5, sd²)."""
    return sd * stats.norm.pdf(5 / sd) - 5 * stats.norm.sf(5 / sd)


@pytest.mark.parametrize("sigma", [1.0, 1e-3])
def test_the_variance_design_is_the_best_of_all(sigma, engine):
    problem, matrix = linear(2, sigma, budget=2)
    weights = {"p0": 1, "p1": 4}
    values = [np.diag(covariance(matrix[pair], sigma)) @ [1, 4] for pair in PAIRS]
    result = pyoed.optimize(problem, Variance(weights=weights), engine=engine)
    reached = np.diag(covariance(matrix[rows_of(problem, result)], sigma)) @ [1, 4]
    assert reached <= 1.02 * min(values) and result.value == pytest.approx(reached, rel=0.05)
    assert result.diagnostics["variance now"] == pytest.approx(5, rel=0.01)


def test_a_relative_variance_of_targets_ignores_units():
    problem, matrix = linear(2, target={"a": lambda p: 1e6 * p.p0, "b": lambda p: 1e-6 * p.p1})
    found = pyoed.score(problem, everything(problem), Variance(relative=True))
    assert found == pytest.approx(np.trace(covariance(matrix, 0.5)), rel=0.03)


def test_under_a_point_guess_it_is_the_linear_criterion(engine):
    problem, matrix = linear(2, budget=2, prior={"p0": 1.0, "p1": 4.0})
    result = pyoed.optimize(problem, Variance(relative=True), engine=engine)
    best = min(np.diag(covariance(matrix[pair], 0.5, 0)) @ [1, 1 / 16] for pair in PAIRS)
    assert result.value == pytest.approx(best, rel=1e-4) and result.stderr == 0


def test_one_reading_determines_a_prediction_but_no_parameter():
    problem, _ = linear(2, budget=1, prior={"p0": 1.0, "p1": 4.0}, target={"x": Value("x", 0.84)})
    result = pyoed.optimize(problem, "variance")
    assert result.value == pytest.approx(0.25, rel=1e-4) and list(rows_of(problem, result)) == [1]
    with pytest.warns(pyoed.PyOEDWarning, match="cannot determine 'p0'"):
        assert pyoed.optimize(problem, Variance(weights={"p0": 1})).value == np.inf


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [1.0, 1e-3])
def test_the_decision_design_is_the_best_of_all(sigma, engine):
    problem, matrix = linear(2, sigma, budget=2)
    values = [normal_value(10 * np.sqrt(1 - covariance(matrix[pair], sigma)[1, 1])) for pair in PAIRS]
    result = pyoed.optimize(problem, GO, engine=engine)
    reached = values[PAIRS.index(list(rows_of(problem, result)))]
    assert reached >= 0.97 * max(values) and abs(result.value - reached) <= 3 * result.stderr + 0.005
    assert result.stderr < 0.04 and result.diagnostics["perfect information"] == pytest.approx(normal_value(10), 0.005)
    assert result.diagnostics["best now"] == "go" and result.diagnostics["payoff now"] == pytest.approx(5, abs=0.01)


def test_sharp_readings_of_a_nuisance_are_worth_nothing():
    model = pyoed.Model(lambda t, x, u, p: [0], {"x": lambda u, p: p.a}, ["a", "b"])
    problem = pyoed.Problem(model, Prior.normal({"a": 0, "b": 0}, sd=1), {"y": Sensor("x", 1e-4)}, [1], 1)
    table = pyoed.compare(problem, {"none": Design(None, [])}, [Decision({"go": lambda p: p.b, "stop": 0})])
    assert (
        table.loc["none", "decision"] == 0
        and table.loc["even", "decision"] < 0.01 + 3 * table.loc["even", "decision_stderr"] < 0.06
    )


@pytest.mark.slow
def test_three_options_with_steps_against_a_grid():
    model = pyoed.Model(lambda t, x, u, p: [p.k], {"x": 0}, ["k"])
    problem = pyoed.Problem(model, Prior.uniform({"k": (0, 1)}), {"y": Sensor("x", noise="poisson")}, [5, 10], 1)
    decision = Decision({"big": np.where(Value("x", 20) > 14, 8, -4), "small": lambda p: 3 * p.k, "none": 1})
    k = np.arange(0.5, 1000) / 1000
    payoffs = np.stack([np.where(k > 0.7, 8, -4), 3 * k, np.ones(1000)], axis=1)
    exact = (stats.poisson.pmf(np.arange(50)[:, None], 10 * k) @ payoffs).max(axis=1).sum() / 1000 - 1.5
    result = pyoed.optimize(problem, pickle.loads(pickle.dumps(decision)))
    assert list(result.design.schedule["time"]) == [10] and abs(result.value - exact) <= 3 * result.stderr < 0.1


NOISES = {
    "gaussian": {"level": Sensor("level", 0.3), "waste": Sensor("waste", 0.5)},
    "others": {
        "level": Sensor("level", 0.2, noise="lognormal"),
        "waste": Sensor("waste", 0.3, noise=pyoed.StudentT(5)),
    },
}


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("goal", [Variance(), Decision({"go": Value("level", 4, controls={"feed": 1}), "stop": 2})])
def test_gradients_and_marginal_gains(goal, noise, engine):
    problem, controls, schedule = tank(sensors=NOISES[noise], rtol=1e-9), np.array([0.6, 0.3, 0.5]), (4, 9, 12)
    utility = goal.on(Context(problem, engine))
    stages = RiskStages(
        utility.context, utility.simulator, utility.quantities, utility.loss, lambda _: (controls, schedule)
    )
    stages.pilot = type(stages.pilot)(**{**vars(stages.pilot), "simulator": utility.simulator})
    for objective in (stages._nested(256, 512, 1, 1e-3), stages._linear(), stages._laplace_risks(8, 8)[0]):
        value, gradient = objective.control_objective(controls, schedule)(controls)
        step = 1e-6 * np.array([1, -2, 0.5])
        slope = (objective.value(controls + step, schedule) - objective.value(controls - step, schedule)) / 2
        assert value == pytest.approx(objective.value(controls, schedule), abs=1e-6)
        assert gradient @ step == pytest.approx(slope, rel=0.02)
        exact = pyoed.objectives.base.Objective.marginal_gains(objective, controls, schedule, 1)
        assert np.corrcoef(exact.ravel(), objective.marginal_gains(controls, schedule, 1).ravel())[0, 1] > 0.85


@pytest.mark.slow
@pytest.mark.parametrize("goal", [Variance(), Decision({"go": Value("level", 4, controls={"feed": 1}), "stop": 2})])
def test_controls_experiments_constraints_and_censoring_together(goal, engine, tmp_path):
    sensors = {"level": Sensor("level", 0.3, detection_limit=0.5), "waste": Sensor("waste", 0.5)}
    problem = tank(sensors=sensors, experiments=2, constraints={"full": pyoed.Constraint("level", high=2)}, budget=4)
    result = pyoed.optimize(problem, goal, starts=2, engine=engine)
    table = pyoed.compare(problem, {"ours": result}, [goal], seed=1, engine=engine)
    ours, even = table[result.criterion] * (1 if goal.maximise else -1)
    assert table.loc["ours", "feasible"] and ours > even + 0.1 * abs(even)
    assert abs(ours) == pytest.approx(result.value, abs=5 * result.stderr)
    pyoed.save(result, tmp_path / "result.json")
    assert repr(pyoed.load(tmp_path / "result.json")) == repr(result)


@pytest.mark.slow
def test_a_design_that_tells_distant_modes_apart():
    """Slopes are steepest at late times, where a few readings of a sine leave its frequency ambiguous."""
    model = pyoed.Model(lambda t, x, u, p: [0], {"x": 0}, ["w"])
    sensors = {"y": Sensor(lambda t, x, u, p: np.sin(p.w * t), 0.002)}
    problem = pyoed.Problem(model, Prior.uniform({"w": (0, 1)}), sensors, [1.5, 10, 20], 1)
    assert list(pyoed.optimize(problem, "variance").design.schedule["time"]) == [1.5]


@pytest.mark.slow
def test_a_budget_curve_falls_and_is_drawn():
    problem, _ = linear(2, 1.0)
    table = pyoed.budget_curve(problem, [1, 3], criterion="variance", starts=1)
    assert 2 > table["variance"][1] > table["variance"][3] and (table["marginal"] > 0).all()
    assert table["marginal"][1] == pytest.approx(2 - table["variance"][1], abs=0.01)
    assert "variance" in pyoed.plot.budget(table).get_ylabel()


@pytest.mark.parametrize(
    ("make", "changes", "message"),
    [
        (lambda: Variance(weights={"p7": 1}), {}, "In weights.*p7"),
        (lambda: Variance(weights={"p0": -1}), {}, "weight of 'p0'"),
        (lambda: Variance(weights={"p0": 0}), {}, "above 0"),
        (lambda: Variance(True), {"prior": {"p0": 0.0, "p1": 1.0}}, "'p0' is 0 at the guess"),
        (lambda: Variance(weights={"p0": 1}), {"prior": {"p0": 0.0, "p1": stats.norm()}}, "nothing to learn"),
        (lambda: Decision({"go": 1}), {}, "two options"),
        (lambda: Decision({"go": "p0", "stop": 0}), {}, "payoff of 'go'"),
        (lambda: Decision({"go": lambda p: 1 + p.p0**2, "stop": 0}), {}, "'go' is best for all"),
        (lambda: GO, {"prior": {"p0": 0.0, "p1": 1.0}}, "point guess"),
    ],
)
def test_what_has_no_meaning_is_refused(make, changes, message):
    with pytest.raises(pyoed.PyOEDError, match=message):
        pyoed.optimize(linear(**changes)[0], make())
