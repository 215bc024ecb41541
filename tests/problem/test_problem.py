"""Stating a problem: what is accepted, and what the errors say."""

import math
import pickle
import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from models import everything, tank, tank_states
from scipy import stats

import pyoed
from pyoed import Control, Design, Dose, Model, Prior, Sensor


def with_dynamics(dynamics):
    return tank(model=tank().model.replace(dynamics=dynamics))


def by_key(t, x, u, p):
    return {"waste": p["drain"] * x["level"], "level": p["gain"] * u["feed"] - p["drain"] * x["level"]}


def by_unpacking(t, x, u, p):
    (level, _), (feed,), (gain, drain) = x, u, p
    return gain * feed - drain * level, drain * level


def by_matrix(t, x, u, p):
    return np.array([[-p[1], 0], [p[1], 0]]) @ x + np.array([p[0] * u[0], 0])


def by_filling(t, x, u, p):
    rates = np.zeros_like(x)
    rates[1] = p.drain * np.maximum(x[0], 0)
    rates[0] = np.where(t >= 0, p.gain * u.feed, 0) - rates[1]
    return rates


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dynamics", [by_key, by_unpacking, by_matrix, by_filling])
def test_ways_to_write_a_model(dynamics):
    problem = with_dynamics(dynamics)
    readings = pyoed.simulate(problem, everything(problem, [1, 0, 0.5]), {"gain": 2, "drain": 0.7})
    np.testing.assert_allclose(readings["value"], tank_states((2, 0.7), [1, 0, 0.5], problem.times).ravel(), rtol=1e-5)


def test_the_function_is_traced_once():
    calls = []
    problem = with_dynamics(lambda *arguments: calls.append(1) or by_key(*arguments))
    pyoed.optimize(problem, "inst", starts=1)
    assert len(calls) == 1


MISTAKES = {
    "Did you mean 'drain'": lambda: with_dynamics(lambda t, x, u, p: [p.drian, 0]),
    "Did you mean 'level'": lambda: with_dynamics(lambda t, x, u, p: {"levl": 0, "waste": 0}),
    "nothing is given for the state 'waste'": lambda: with_dynamics(lambda t, x, u, p: {"level": 0}),
    "returned 3 derivative.*2 state": lambda: with_dynamics(lambda t, x, u, p: [0, 0, 0]),
    "returned None": lambda: with_dynamics(lambda t, x, u, p: None),
    r"line \d+.*np.where": lambda: with_dynamics(lambda t, x, u, p: [1 if x.level > 0 else 0, 0]),
    "np.maximum": lambda: with_dynamics(lambda t, x, u, p: [max(x.level, 0), 0]),
    "np.exp for math.exp": lambda: with_dynamics(lambda t, x, u, p: [math.exp(x.level), 0]),
    r"function \(t, x, u, p\)": lambda: with_dynamics(lambda t, x: [0, 0]),
    "sigma must be positive": lambda: Sensor("level", 0),
    "needs its noise": lambda: Sensor("level"),
    "positive definite": lambda: Sensor(["level", "waste"], covariance=[[1, 2], [2, 1]]),
    "Poisson count fixes its noise": lambda: Sensor("level", 1, noise="poisson"),
    "greater than 2": lambda: pyoed.StudentT(2),
    "Did you mean 'waste'": lambda: tank(sensors={"y": Sensor("wast", 1)}),
    "reversed": lambda: Control(1, 0),
    "switches must increase": lambda: Control(0, 1, switches=[2, 1]),
    "Raise max_total": lambda: tank(controls={"feed": Control(1, 2, max_total=1)}),
    "nothing is given for the control 'feed'": lambda: tank(controls={}),
    "nothing is given for the parameter 'drain'": lambda: tank(prior={"gain": stats.norm(1, 1)}),
    "does not fit.*at most 4": lambda: tank(budget=6, min_spacing=2),
    "buys no reading": lambda: tank(budget=0.5),
    "times must increase": lambda: tank(times=[2, 1]),
    "starts at t = 0": lambda: tank(times=[-1, 1]),
    "must be finite": lambda: tank(times=[1, np.nan]),
    "past the horizon": lambda: tank(horizon=1),
    "not a candidate time": lambda: tank(sensors={"y": Sensor("level", 1, required=[0.5])}),
    "In a dose.*'level'": lambda: tank().model.replace(doses=[Dose("lvl", 1, 1)]),
    "low < high": lambda: Prior.uniform({"a": (2, 1)}),
    "must not be negative": lambda: Prior.from_samples({"a": [1, 2]}, [1, -1]),
    "Prior.from_samples": lambda: tank(prior=pd.DataFrame({"gain": [1], "drain": [1]})),
    "between 0 and 1": lambda: Design({}, [(1, "level", 2)]),
    "3 interval.*2 values": lambda: pyoed.score(tank(), Design({"feed": [0, 1]}, [(1, "level")]), "inst"),
    "Unknown sensor 'Level'": lambda: pyoed.score(tank(), Design({"feed": 0}, [(1, "Level")]), "inst"),
    "Did you mean 'tilt'": lambda: pyoed.optimize(tank(), "tilted"),
    "Did you mean 'embedded'": lambda: pyoed.optimize(tank(), engine="embeded"),
    "point guess": lambda: pyoed.optimize(tank(prior={"gain": 1, "drain": 1}, nodes=None)),
    "no meaning for a target": lambda: pyoed.optimize(tank(target="gain"), "tilt"),
    "no usable gradient": lambda: pyoed.Objective(tank(), "eig"),
    "Did you mean 'lotka-mixture'": lambda: pyoed.examples.load("lotka_mixture"),
    "No sensor can see the parameter 'gain', 'drain'": lambda: pyoed.optimize(
        with_dynamics(lambda t, x, u, p: [u.feed - x.level, 0])
    ),
    "cannot separate or see 'gain', 'drain'": lambda: pyoed.optimize(
        with_dynamics(lambda t, x, u, p: [u.feed - p.gain * p.drain * x.level, 0]), "d"
    ),
    r"blows up at t = 0\.\d+ for the parameters gain=": lambda: pyoed.optimize(
        with_dynamics(lambda t, x, u, p: [p.gain * x.level**2, p.drain])
    ),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_name_the_cause(message):
    with pytest.raises(pyoed.PyOEDError, match=message) as caught:
        MISTAKES[message]()
    assert isinstance(caught.value, ValueError | TypeError)


TOO_LARGE = {
    "candidate times": lambda: tank(times=range(10**9)),
    "control values": lambda: Control(0, 1, intervals=10**9),
    "prior nodes": lambda: tank(nodes=pyoed.GaussHermite(10**5)),
    "noise nodes": lambda: tank(noise_nodes=10**6),
    "prior samples": lambda: tank().prior.sample(10**10),
    "states": lambda: Model(by_key, {f"x{i}": 0 for i in range(201)}, ["a"]),
    "starts": lambda: pyoed.optimize(tank(), starts=10**9),
}


@pytest.mark.parametrize("what", TOO_LARGE)
def test_sizes_past_a_limit_are_refused_before_they_use_memory(what):
    tank()
    tracemalloc.start()
    try:
        with pytest.raises(pyoed.InputError, match=f"{what} are past the limit"):
            TOO_LARGE[what]()
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


def test_arguments_read_back():
    problem = tank()
    assert list(problem.model.states) == ["level", "waste"] and problem.model.parameters == ["gain", "drain"]
    assert (problem.budget, problem.horizon, problem.min_spacing) == (3, 3.0, 0)
    assert problem.prior["gain"].median() == pytest.approx(2)
    assert (problem.sensors["waste"].output, problem.sensors["waste"].sigma) == ("waste", 0.5)
    assert repr(problem.controls["feed"]) == "Control(low=0.0, high=1.0, intervals=3)"


def test_a_problem_with_lambdas_pickles():
    problem = tank(sensors={"sum": Sensor(lambda t, x, u, p: x.level + x.waste, 0.2)})
    design = everything(problem)
    assert pyoed.score(pickle.loads(pickle.dumps(problem)), design, "tilt") == pyoed.score(problem, design, "tilt")


def test_odd_names_stay_text():
    state, parameter = "<b>x</b>'); exit(1) #", "$(k) \\"
    model = Model(lambda t, x, u, p: [-p[parameter] * x[state]], {state: 1}, [parameter])
    problem = pyoed.Problem(model, {parameter: 0.5}, {state: Sensor(state, 0.1)}, [1, 2, 3], 1)
    result = pyoed.optimize(problem, "d")
    assert result.design.schedule["time"].tolist() == [2]  # t * exp(-k t) peaks at 1 / k
    assert "<b>x" not in result._repr_html_() and state in repr(result)


def test_violations_are_named():
    sensors = {"level": Sensor("level", 1, budget=1, window=(0, 1)), "waste": Sensor("waste", 1, required=[3])}
    problem = tank(sensors=sensors, controls={"feed": Control(0, 1, 3, max_step=0.5, max_total=1)}, min_spacing=0.5)
    design = Design({"feed": [0, 2, 0]}, [(0.1, "level"), (0.2, "level"), (2, "level"), (2, "waste")])
    found = " ".join(problem.violations(design))
    for part in ("bounds", "max_step", "max_total", "the budget ", "min_spacing", "budget of", "window", "required"):
        assert part in found
    assert problem.violations(pyoed.even_design(problem)) == []


def test_import_starts_no_engine():
    code = "import sys, pyoed; sys.exit(str({'casadi', 'numba', 'juliacall', 'matplotlib'} & set(sys.modules) or ''))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr.strip() == ""


def test_an_error_in_a_noise_points_at_the_users_line_or_at_none():
    model, prior = pyoed.Model(lambda t, x, u, p: [-p.k * x.a], {"a": 1}, ["k", "error"]), {"k": 1, "error": 0.1}

    def sigma(t, x, u, p):
        return p.eror

    for given, place in [(sigma, f", line {sigma.__code__.co_firstlineno + 1}"), ("eror", "")]:
        with pytest.raises(pyoed.InputError, match=f"In the noise of sensor 'y'{place}: Unknown parameter 'eror'"):
            pyoed.Problem(model, prior, {"y": pyoed.Sensor("a", sigma=given)}, [1], 1)
