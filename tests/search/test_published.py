"""Designs for problems whose answers others have published."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import pyoed
from benchmarks import problems
from benchmarks.baseline import Baseline


@pytest.mark.parametrize(("weight", "expected"), [(1, 0.05352869), (1 / 3, 0.16058612)])
def test_lotka_volterra_fixed_values(engine, weight, expected):
    problem = problems.lotka_a_optimal()
    design = problem.design(np.zeros(48), np.full((len(problem.times), 2), weight))
    assert pyoed.score(problem, design, "a", engine=engine) == pytest.approx(expected, rel=1e-3)


def test_lotka_volterra_optimum(engine):
    problem = problems.lotka_a_optimal()
    result = pyoed.optimize(problem, "a", engine=engine)
    assert 0.03 < pyoed.score(problem, result.relaxed, "a", engine=engine) <= 0.0371
    assert problem.violations(result.relaxed) == []


def test_the_reactor_of_pyomo_doe():
    """Pyomo.DoE's own design gives 19.285, and there are dozens of local optima."""
    result = pyoed.optimize(problems.pyomo_reactor(), pyoed.Fisher("d", relative=True))
    assert result.value / np.log(10) > 19.43


@pytest.mark.slow
def test_pharmacokinetic_sampling():
    problem = problems.pharmacokinetics()
    result = pyoed.optimize(problem, starts=2)
    published = pyoed.Design({}, [(time, "plasma") for time in problems.PUBLISHED_SAMPLING])
    gains = pyoed.compare(problem, {"ours": result, "published": published}, "eig", even=False)["eig"]
    assert gains["ours"] >= gains["published"] == pytest.approx(4.49, abs=0.04)
    assert len(result.design.schedule) == 15 and np.diff(result.design.schedule["time"]).min() >= 0.25


def test_robertson_agrees_with_radau(engine):
    problem, rates = problems.robertson(), (0.04, 3e7, 1e4)
    result = pyoed.optimize(problem, "linearised", engine=engine)
    assert result.diagnostics["stiff"] and len(result.design.schedule) == 6
    readings = pyoed.simulate(problem, result, dict(zip(problem.model.parameters, rates, strict=True)), engine=engine)
    truth = solve_ivp(
        problems.robertson_rates,
        (0, 1e4),
        [1, 0, 0],
        "Radau",
        args=((), rates),
        rtol=1e-10,
        atol=1e-15,
        dense_output=True,
    )
    expected = [truth.sol(time)["AB".index(sensor)] for time, sensor, _ in readings.to_numpy()]
    np.testing.assert_allclose(readings["value"], expected, rtol=1e-4)


def test_the_default_reaches_the_best_known_gain():
    problem = pyoed.examples.load(name := "oscillator-uneven")
    result = pyoed.optimize(problem)
    assert pyoed.information_gain(problem, result, precision=0.005).value > problems.BEST_KNOWN[name] - 0.04


@pytest.mark.parametrize("criterion", ["inst", "tilt"])
def test_the_benchmarks_baseline_computes_the_same_thing(criterion):
    problem = pyoed.examples.load("lotka-lognormal", nodes=pyoed.GaussHermite(3))
    rng = np.random.default_rng(0)
    controls, weights = rng.random(12), rng.random((96, 2)) / 10
    value, gradient = Baseline(problem, criterion, 8)(controls, weights)
    ours = pyoed.Objective(problem, criterion)(controls, weights)
    assert value == pytest.approx(ours[0], rel=1e-4)
    np.testing.assert_allclose(gradient, np.r_[ours[1], ours[2].ravel()], atol=1e-3)
