"""The picture of a population's fit, and what is said of likely slips."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from population_models import line, readings, warfarin
from scipy import stats

import pyoed
from pyoed import Experiment, Random


def test_the_plot_of_a_fit_shows_each_subjects_own_readings():
    problem, rng = line(random={"a": Random(1, law="normal")}), np.random.default_rng(0)
    data = pd.DataFrame({"ID": np.repeat(range(6), 3), "time": np.tile([0.0, 1, 5], 6), "sensor": "y"})  # past 2
    data["value"] = np.repeat(rng.normal(1, 1, 6), 3) + 2 * data["time"] + rng.normal(0, 0.5, 18)
    found = pyoed.fit(problem, None, data, starts=1)
    typical, fitted, residuals = (each.lines[0].get_xydata() for each in pyoed.plot.fit(problem, found))
    plt.close()
    expected = found.estimate["a"] + found.estimate["b"] * data["time"]
    assert typical == pytest.approx(np.column_stack([expected, data["value"]]))
    assert residuals == pytest.approx(np.column_stack([data["time"], (data["value"] - fitted[:, 0]) / 0.5]))
    with pytest.raises(pyoed.InputTypeError, match="Only a population"):
        pyoed.fit(line(), None, data)


@pytest.mark.parametrize("sd", [30, "sd"])
def test_a_percentage_as_a_standard_deviation(sd):
    with pytest.warns(pyoed.PyOEDWarning, match="For 30%, write 0.3"):
        line({"a": 1, "b": 2, "sd": 30}, random={"a": Random(sd)})
    line({"a": 1, "b": 2, "sd": 30}, random={"a": Random(sd, law="normal")})


def test_a_failure_names_the_subjects_own_covariate():
    model = pyoed.Model(lambda t, x, u, p: [p.b * np.sqrt(u.weight)], {"y": 0}, ["b"], ["weight"])
    groups, sensors = {"all": Experiment({"weight": stats.uniform(50, 40)})}, {"y": pyoed.Sensor("y", 1)}
    problem = pyoed.Problem(model, {"b": 1}, sensors, [1], 9, experiments=groups, random={"b": Random(0.2)})
    data = pd.DataFrame({"ID": [1, 2], "time": 1, "y": 8, "weight": [60, -99]})
    with pytest.raises(pyoed.SimulationError, match="b=1, with weight=-99 "):
        pyoed.fit(problem, None, data, starts=1)


def test_occasions_need_a_clock_that_runs_on():
    model = pyoed.Model(lambda t, x, u, p: [-p.k * x.y], {"y": 0}, ["k"], doses=[pyoed.Dose("y", 0, 1)])
    random = {"k": [Random(0.2), Random(0.4, occasions=[10])]}
    problem = pyoed.Problem(model, {"k": 0.5}, {"y": pyoed.Sensor("y", 0.01)}, [2, 12], 2, random=random)
    crossover = pd.DataFrame({"ID": 1, "EVID": [1, 0, 4, 0], "AMT": [1, 0, 1, 0], "DV": [0, 0.5, 0, 0.2]})
    with pytest.raises(pyoed.InputError, match="starts anew, but the occasions of 'k'"):
        pyoed.fit(problem, None, crossover.assign(TIME=[0, 2, 0, 2]))
    found = pyoed.fit(problem, None, crossover.assign(TIME=[0, 2, 10, 12]), starts=1)
    assert found.subjects[["k", "k from t = 10"]].iloc[0].tolist() == pytest.approx(-np.log([0.5, 0.2]) / 2, rel=0.02)


@pytest.mark.parametrize("function", [pyoed.shrinkage, pyoed.windows])
def test_what_rests_on_first_order_warns_of_a_detection_limit(function):
    problem = warfarin(sensor={"detection_limit": 2})
    with pytest.warns(pyoed.PyOEDWarning, match="detection limit"):
        function(problem, readings([0.5, 2, 24, 72]))


def test_a_forecast_warns_that_it_merges_a_mixture():
    parts = [pyoed.Prior.normal({"a": centre, "b": 2.0}, sd=0.2) for centre in (0.0, 3.0)]
    problem = line(random={"a": pyoed.Random(0.5, law="normal")}).replace(prior=pyoed.Prior.mixture(parts))
    with pytest.warns(pyoed.PyOEDWarning, match="mixture prior as one Gaussian"):
        pyoed.forecast(problem, readings([0, 2], "y"))
