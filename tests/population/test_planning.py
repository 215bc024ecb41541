"""Power, shrinkage, sampling windows and forecasts."""

import itertools

import numpy as np
import pytest
from population_models import concentration, in_all_groups, line, readings, two_groups, viral_decay, warfarin
from scipy import stats

import pyoed
from pyoed import Experiment, InputError, Random

DOSE = {"dose": 70}


def test_the_published_power():
    problem = viral_decay()
    design = in_all_groups(problem, problem.times)
    assert pyoed.power(problem, design, "beta") == pytest.approx(0.91527, abs=5e-6)
    assert [pyoed.power(problem, design.with_repeats(n), "beta") >= 0.8 for n in (70, 71)] == [False, True]


def test_the_power_for_a_target_of_alike_runs():
    problem, design = line(target={"excess": lambda p: p.b - 1}), readings([0, 2], "y")
    shift = 1 / np.sqrt(2 * 0.5**2 / 4)
    expected = stats.ncx2.sf(stats.chi2.isf(0.01, 1), 1, shift**2)
    assert pyoed.power(problem, design, "excess", level=0.01) == pytest.approx(expected)
    with pytest.warns(pyoed.PyOEDWarning, match="cannot determine 'b'"):
        assert pyoed.power(problem, readings([0], "y"), "b") == pytest.approx(0.05)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda p, d: pyoed.power(p, d, "sd"), "edge of its range"),
        (lambda p, d: pyoed.power(p, d, "b"), "is known"),
        (lambda p, d: pyoed.power(p, d, "c"), "Unknown parameter or target 'c'"),
        (lambda p, d: pyoed.power(p, d, "a", 5), "write 0.05"),
        (lambda p, d: pyoed.windows(p, d, 95), "write 0.95"),
        (lambda p, d: pyoed.windows(p, d, criterion="eig"), "Use 'd'"),
        (lambda p, d: pyoed.windows(p, readings([], [])), "no readings"),
        (lambda p, d: pyoed.windows(line(), readings([1], "y")), "cannot tell 'a', 'b' apart"),
        (lambda p, d: pyoed.shrinkage(line(), d), "has none"),
    ],
)
def test_refusals(call, words):
    problem = line({"a": stats.norm(1, 1), "b": 2, "sd": stats.uniform(0.2, 0.4)}, random={"a": Random("sd")})
    with pytest.raises(InputError, match=words):
        call(problem, readings([0, 2], "y"))


def published_shrinkage():
    model = pyoed.Model(
        lambda t, x, u, p: [-p.ka * x.gut, p.ka * x.gut - p.k * x.blood], {"gut": 100, "blood": 0}, ["ka", "k", "V"]
    )
    sensors = {"c": pyoed.Sensor(concentration, lambda t, x, u, p: 0.5 + 0.15 * x.blood / p.V)}
    random = {"ka": Random(1), "k": Random(0.5), "V": Random(0.1**0.5)}
    return pyoed.Problem(model, {"ka": 2, "k": 0.25, "V": 15}, sensors, [1, 3, 8], 3, random=random)


def test_the_published_shrinkage():
    found = pyoed.shrinkage(published_shrinkage(), readings([1, 3, 8]))
    assert found.tolist() == pytest.approx([0.503513, 0.367343, 0.424418], abs=1e-6)


@pytest.mark.slow
def test_the_true_shrinkage():
    exact = pyoed.shrinkage(published_shrinkage(), readings([1, 3, 8]), method="exact")
    assert exact.tolist() == pytest.approx([0.61, 0.45, 0.49], abs=0.015)


def test_shrinkage_is_a_mean_over_subjects_and_occasions():
    groups = {"rich": Experiment(repeats=1), "sparse": Experiment(repeats=3)}
    model = pyoed.Model(lambda t, x, u, p: [0], {"y": 0}, ["a"])
    sensors, random = {"y": pyoed.Sensor(lambda t, x, u, p: p.a, 0.5)}, {"a": Random(1, law="normal", occasions=[1.5])}
    problem = pyoed.Problem(model, {"a": 1}, sensors, [0, 1, 2], 12, experiments=groups, random=random)
    design = pyoed.Design.join({"rich": readings([0, 1, 2], "y"), "sparse": readings([1], "y")})
    assert pyoed.shrinkage(problem, design)["a"] == pytest.approx(((1 / 9 + 1 / 5) + 3 * (1 / 5 + 1)) / 8)


@pytest.mark.parametrize("kind", ["d", "a"])
def test_windows_keep_the_efficiency_at_every_corner_and_are_no_narrower(kind):
    problem, times = warfarin(0.1), [0.7, 4, 30, 100]
    table = pyoed.windows(problem, readings(times, controls=DOSE), 0.9, criterion=kind)
    assert (table["earliest"] < table["time"]).all() and (table["time"] < table["latest"]).all()
    corners = itertools.product(*table[["earliest", "latest"]].to_numpy())
    own, *others = (pyoed.score(problem, readings(list(each), controls=DOSE), kind) for each in [times, *corners])
    least = np.exp((min(others) - own) / 7) if kind == "d" else own / max(others)
    assert 0.9 <= least < 0.91 and table.attrs["efficiency"] == pytest.approx(least, abs=1e-4)


def test_windows_end_at_doses():
    problem = two_groups()
    table = pyoed.windows(problem, in_all_groups(problem, [1, 8, 23, 240, 245]), 0.5).set_index(["experiment", "time"])
    assert 23.9 < table["latest"]["low", 23] < 24 and table["earliest"]["high", 240] == 240
    assert table["latest"].max() == 245


def test_forecasts_at_a_guess_and_under_a_prior():
    random, groups = {"a": Random(0.8, law="normal")}, {"all": Experiment(repeats=12)}
    problem = line(random=random, experiments=groups, target={"end": pyoed.Value("y", 2)})
    design, x = readings([0, 2], "y"), np.array([[1, 0], [1, 2]])
    matrix, slopes = 12 * x.T @ np.linalg.solve(0.64 + 0.25 * np.eye(2), x), np.array([[1, 0], [0, 1], [1, 2]])
    for prior, precision in [(problem.prior, 0), ({"a": stats.norm(1, 0.5), "b": stats.norm(2, 0.5)}, 4)]:
        table = pyoed.forecast(problem.replace(prior=prior), design)
        expected = np.sqrt(np.diag(slopes @ np.linalg.solve(matrix + precision * np.eye(2), slopes.T)))
        assert table["sd_after"].tolist() == pytest.approx(expected) and "first-order" in table.attrs["method"]
        assert (table["upper_after"] - [1, 2, 5]).tolist() == pytest.approx(1.645 * expected, rel=0.02)
        weighted = pyoed.Variance(weights={"a": 2, "end": 1})
        assert pyoed.score(problem.replace(prior=prior), design, weighted) == pytest.approx(expected**2 @ [2, 0, 1])


@pytest.mark.slow
@pytest.mark.parametrize("prior", [None, {"a": stats.norm(1, 0.5), "b": stats.norm(2, 0.5)}])
def test_a_variance_is_searched_compared_and_followed_over_budgets(prior):
    groups = {"all": Experiment(repeats=range(1, 100), cost=1)}
    problem = line(prior, random={"a": Random(0.8, law="normal")}, experiments=groups, budget=48)
    goal = pyoed.Variance(relative=True, weights={"b": 1})
    result = pyoed.optimize(problem, goal, starts=2)
    assert result.design.repeats == {"all": 16} and result.design.schedule["time"].tolist() == [0, 2]
    middle = 16 / (0.64 + 0.25 / 2)  # the information on a + b; that on b alone is 128
    variance = np.linalg.inv(middle + np.diag([0, 128]) + 4 * np.eye(2) * bool(prior))[1, 1]
    assert result.value == pytest.approx(variance / (0.25 if prior else 4), rel=0.01)
    table = pyoed.compare(problem, {"best": result})
    assert list(table) == ["eig", "eig_stderr", "linearised"] * bool(prior) + ["a", "d", "e", "cost", "feasible"]
    assert table["feasible"].all() and pyoed.compare(problem, [result], goal).iloc[0, 0] == result.value
    curve = pyoed.budget_curve(problem, criterion=goal, starts=1)
    assert curve.index[-1] == 48 and curve.iloc[:, 0].is_monotonic_decreasing


def test_the_plot_shows_the_subjects_and_predictions_the_typical_one():
    problem = line(random={"a": Random(0.8, law="normal")}, target={"end": pyoed.Value("y", 2)})
    (axes,) = pyoed.plot.design(problem, readings([0, 2], "y"))
    heights = axes.collections[0].get_paths()[0].vertices[:, 1]
    assert [heights.min(), heights.max()] == pytest.approx([1 - 1.645 * 0.8, 5 + 1.645 * 0.8], abs=0.05)
    assert pyoed.predict(problem)["end"].tolist() == pytest.approx([5])


def test_readings_that_gain_alone_do_not_close_the_windows_of_the_others():
    """Either middle reading gains at 0 or 2, but the pair at one end would leave the slope to a single reading."""
    problem = line(random={"a": Random(0.3, law="normal")}, experiments={"all": Experiment(repeats=4)})
    table = pyoed.windows(problem, readings([0.6, 0.9, 1.1, 1.4], "y"), 0.9)
    assert 0.9 <= table.attrs["efficiency"] < 0.91
    assert (table["latest"] - table["earliest"]).between(0.02, 0.5).all()
