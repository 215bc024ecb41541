"""Noise whose square floating point cannot hold."""

import pytest
from scipy import stats

import pyoed
from pyoed import Design, InputError, Model, Problem, Sensor, information_gain, optimize


@pytest.mark.parametrize("sigma", [1e-160, 1e160])
def test_it_is_refused_by_name(sigma):
    model = Model(lambda t, x, u, p: {"x": -p.k * x.x}, states={"x": 1.0}, parameters=["k"])
    problem = Problem(model, {"k": stats.lognorm(0.3)}, {"y": Sensor("x", sigma=sigma)}, [1.0, 2.0], 1)
    with pytest.raises(InputError, match="Check its sigma"):
        information_gain(problem, Design({}, [(1.0, "y")]))
    for criterion in ("eig", "d", "tilt"):
        with pytest.raises(InputError, match="Check its sigma"):
            optimize(problem, criterion)


@pytest.mark.parametrize("criterion", ["d", "eig"])
def test_a_detection_limit_in_the_wrong_units_is_warned_of(criterion):
    model = pyoed.Model(lambda t, x, u, p: [-p.k * x.c], {"c": 10}, ["k"])
    sensors = {"y": pyoed.Sensor("c", 1, detection_limit=500)}
    problem = pyoed.Problem(model, pyoed.Prior.lognormal({"k": 0.3}, sd=0.4), sensors, [1, 2, 4], 2)
    with pytest.warns(pyoed.PyOEDWarning, match="readings of sensor 'y' will lie below its detection limit"):
        pyoed.optimize(problem, criterion)
    fair = problem.replace(sensors={"y": pyoed.Sensor("c", 1, detection_limit=5)})
    assert pyoed.optimize(fair, criterion).diagnostics["warnings"] == ""
