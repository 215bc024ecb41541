"""DifferentialEquations.jl: as `solver=`, as the check of a winning design, and where the lanes give up."""

import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from literal import slopes
from models import assert_gradients, everything, tank, tank_states

import pyoed
from pyoed import Control, Dose, Event, Model, Prior, Problem, Sensor
from pyoed.engines import selection
from pyoed.engines.julia import environment
from pyoed.engines.protocol import Cause
from pyoed.problem.solvers import SOLVERS as CHOICES
from pyoed.problem.subjects import lanes_of
from pyoed.simulation.simulator import Simulator

DECAY = Model(lambda t, x, u, p: [-p.k * x.y], {"y": 1}, ["k"])


def decay(**changes):
    return Problem(DECAY, Prior.lognormal({"k": 0.5}, sd=0.2), {"y": Sensor("y", 0.05)}, [1, 2, 4, 8], 1, **changes)


@pytest.fixture(params=["Tsit5", "Rodas5P"])
def solver(request, solvers_ready):
    return request.param


@pytest.mark.parametrize("name", ["rodas5p", "LSODA", 5, ["Tsit5"]])
def test_an_unknown_solver_is_refused_with_the_choices(name):
    for call in (lambda: decay(solver=name), lambda: pyoed.trajectories(DECAY, {"k": 1}, [1], solver=name)):
        with pytest.raises(pyoed.InputError, match=r"Unknown solver.*'Tsit5', 'Rodas5P'"):
            call()


def test_derived_problems_keep_the_solver():
    problem = decay(solver="Rodas5P", experiments=2)
    rivals = pyoed.rivals({"a": problem, "b": problem.replace(solver=None)})
    assert [each.solver for each in rivals.replace(budget=2).members.values()] == ["Rodas5P", None]
    kept = [problem.replace(budget=2), *problem.parts.values(), pickle.loads(pickle.dumps(problem))]
    assert {each.solver for each in kept} == {"Rodas5P"} and "Rodas5P" in repr(problem)


CALLS = {
    "optimize": lambda problem, design, data, **options: pyoed.optimize(problem, starts=1, **options),
    "budget_curve": lambda problem, design, data, **options: pyoed.budget_curve(problem, [1], starts=1, **options),
    "score": lambda problem, design, data, **options: pyoed.score(problem, design, "d", **options),
    "gain": lambda problem, design, data, **options: pyoed.information_gain(problem, design, **options),
    "compare": lambda problem, design, data, **options: pyoed.compare(problem, {"a": design}, ["d"], **options),
    "simulate": lambda problem, design, data, **options: pyoed.simulate(problem, design, **options),
    "fisher": lambda problem, design, data, **options: pyoed.fisher_information(problem, design, **options),
    "errors": lambda problem, design, data, **options: pyoed.estimation_errors(
        problem, design, experiments=20, **options
    ),
    "fit": pyoed.fit,
    "update": lambda *given, **options: pyoed.update(*given, samples=1024, **options),
    "trajectories": lambda problem, *_, **options: pyoed.trajectories(
        DECAY, {"k": 1}, [1], solver=problem.solver, **options
    ),
}


def given(solver):
    design = everything(decay())
    return decay(solver=solver), design, pyoed.simulate(decay(), design, noise=True, engine="embedded")


@pytest.mark.parametrize("name", CALLS)
def test_without_julia_a_solver_is_refused_and_never_ignored(name, monkeypatch):
    arguments = given("Tsit5")
    with pytest.raises(pyoed.InputError, match="engine='embedded' cannot run"):
        CALLS[name](*arguments, engine="embedded")
    monkeypatch.setattr(selection, "_started", {})
    monkeypatch.setattr(environment, "status", lambda: environment.Status(False, environment.SET_UP))
    with pytest.raises(pyoed.EngineError, match=r"solver='Tsit5' needs the Julia engine.*pyoed setup"):
        CALLS[name](*arguments)


@pytest.mark.parametrize("name", CALLS)
def test_every_trajectory_goes_through_the_solver(name, solvers_ready, monkeypatch):
    from pyoed.engines.julia import marshal

    arguments, asked, message = given("Tsit5"), set(), marshal.batch_message
    monkeypatch.setattr(marshal, "batch_message", lambda *parts: asked.add(parts[-1]) or message(*parts))
    monkeypatch.setattr(type(selection.get_engine("embedded")), "propagate", None)
    CALLS[name](*arguments)
    assert asked == {"Tsit5"}


@pytest.mark.parametrize("name", [pytest.param(each, marks=pytest.mark.slow) for each in CHOICES[2:]])
def test_the_further_methods(name, solvers_ready):
    found = pyoed.trajectories(DECAY, {"k": 0.5}, [1, 4], solver=name, rtol=1e-8)["y"]
    np.testing.assert_allclose(found, np.exp([-0.5, -2]), rtol=1e-5)
    assert_gradients(tank(solver=name, rtol=1e-9), "d", "auto", tolerance=1e-4)


def test_a_design_names_its_packages_and_its_solver(solver):
    result = pyoed.optimize(decay(solver=solver), "d")
    assert result.design.schedule["time"].tolist() == [2] and result.engine == "julia"
    assert {"OrdinaryDiffEqTsit5.jl", "OrdinaryDiffEqRosenbrock.jl"} <= set(result.versions)
    assert result.diagnostics["solver"] == result.diagnostics["checked by"] == solver


@pytest.mark.slow
def test_a_worker_uses_the_solver_too(solvers_ready):
    problem = tank(solver="Tsit5")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        found = pyoed.optimize(problem, "d", starts=2, executor=pool)
    assert found.design == pyoed.optimize(problem, "d", starts=2).design


def refilled(**changes):
    """A decay that is topped up whenever it falls to a level, and gets one dose after a lag."""
    model = Model(
        lambda t, x, u, p: [-p.k * x.y],
        {"y": 1},
        ["k", "lag"],
        ["top"],
        doses=[Dose("y", lambda u, p: 3 + p.lag, 0.5)],
        events=[Event(lambda t, x, u, p: x.y <= 0.5, {"y": lambda t, x, u, p: u.top})],
    )
    prior = Prior.lognormal({"k": 0.5, "lag": 0.2}, sd=0.01)
    return Problem(model, prior, {"y": Sensor("y", 0.1)}, [1, 2, 3.5], 2, {"top": Control(1.5, 2)}, **changes)


def test_events_and_moving_doses(solver):
    def exact(point):
        k, lag = point
        second = 1.8 * np.exp(-k * (np.array([2, 3.5]) - np.log(2) / k))
        return np.array([np.exp(-k), second[0], second[1] + 0.5 * np.exp(-k * (0.5 - lag))])

    problem, point = refilled(solver=solver, rtol=1e-10), np.array([0.5, 0.2])
    readings, derivatives = Simulator(problem).sensitivities(point[None], np.array([1.8]), problem.times)
    np.testing.assert_allclose(readings[:, 0, 0], exact(point), rtol=1e-8)
    np.testing.assert_allclose(derivatives[:, 0, 0], slopes(exact, point), rtol=1e-6, atol=1e-9)
    for criterion in ("inst", "d"):
        assert_gradients(problem, criterion, "auto", np.full((3, 1), 0.6), tolerance=1e-5)


def test_steady_states_before_and_after(solver):
    model = Model(lambda t, x, u, p: [u.feed + 1 - p.k * x.y**2], {"y": 0}, ["k"], ["feed"], equilibrate={"feed": 0})
    prior, sensors = Prior.lognormal({"k": 2}, sd=0.1), {"y": Sensor("y", 0.1)}
    problem = Problem(model, prior, sensors, [0, 0.3, np.inf], 2, {"feed": Control(0, 4)}, rtol=1e-10, solver=solver)
    readings, derivatives = Simulator(problem).sensitivities(np.array([[2.0]]), np.array([3.0]), problem.times)
    np.testing.assert_allclose(readings[::2, 0, 0], np.sqrt([0.5, 2]), rtol=1e-8)
    np.testing.assert_allclose(derivatives[::2, 0, 0, 0], -np.sqrt([0.5, 2]) / 4, rtol=1e-7)
    assert_gradients(problem, "d", "auto", tolerance=1e-5)


def test_the_gradient_where_the_state_rests(solver):
    """Without feed nothing moves, so the forward steps say nothing of the response."""
    model = Model(lambda t, x, u, p: [u.feed - p.k * x.y], {"y": 0}, ["k"], ["feed"])
    simulator = Simulator(Problem(model, {"k": 40}, {"y": Sensor("y", 1)}, [9], 1, {"feed": Control(0, 1)}), solver)
    batch = simulator.batch(np.array([[40.0]]), np.array([9.0]))
    assert simulator.engine.pullback(batch, np.zeros(1), np.ones((1, 1, 1)))[0] == pytest.approx(1 / 40, rel=1e-5)


def test_an_explicit_solver_gives_up_on_a_stiff_model_and_says_what_to_take(solvers_ready):
    model = Model(lambda t, x, u, p: [p.k * (np.cos(t) - x.y)], {"y": 0}, ["k"])
    with pytest.raises(pyoed.SimulationError, match=r"gave up.*'Rodas5P'"):
        pyoed.trajectories(model, {"k": 1e9}, [1], solver="Tsit5")
    found = pyoed.trajectories(model, {"k": 1e9}, [1], solver="Rodas5P")
    assert found["y"].item() == pytest.approx(np.cos(1), rel=1e-5)


def test_the_winner_is_checked_at_a_tight_tolerance(solvers_ready):
    problem = tank(rtol=1e-4)
    result = pyoed.optimize(problem, "d", starts=1, engine="julia")
    assert 0 < result.diagnostics["solver gap"] < 1e-2 and result.diagnostics["checked by"] == "Tsit5"
    assert "solver gap" not in pyoed.optimize(problem, "d", starts=1, engine="embedded").diagnostics
    feeds, times = result.design.controls["feed"], np.unique(result.design.schedule["time"])
    found = Simulator(problem, "Tsit5", 1e-9).readings(problem.reference_point[None], np.asarray(feeds), times)
    np.testing.assert_allclose(found[:, :, 0], tank_states(problem.reference_point, feeds, times), rtol=1e-7)


def test_a_population_keeps_the_solver_and_is_checked(solvers_ready):
    problem = decay(solver="Tsit5", random={"k": pyoed.Random(0.2)})
    assert Simulator(lanes_of(problem)).engine.name == "Tsit5"
    result = pyoed.optimize(problem, "d", starts=1)
    assert result.value == pytest.approx(pyoed.score(problem.replace(solver=None), result, "d"), rel=1e-4)
    assert 0 < result.diagnostics["solver gap"] < 1e-3


SPRING = Model(lambda t, x, u, p: [p.w * x.v, p.w * (u.force - x.q)], {"q": 1, "v": 0}, ["w"], ["force"])


def spring(prior, **changes):
    return Problem(SPRING, prior, {"q": Sensor("q", 0.01)}, [1], 1, {"force": Control(0, 0.5)}, **changes)


def test_a_large_gap_is_warned_of(solvers_ready):
    with pytest.warns(pyoed.PyOEDWarning, match="Lower the problem's rtol"):
        result = pyoed.optimize(spring(Prior.normal({"w": 300}, sd=0.1), rtol=1e-2), starts=1, engine="julia")
    assert result.diagnostics["solver gap"] > 0.1 and "DifferentialEquations.jl" in result.diagnostics["warnings"]


def test_the_library_takes_over_where_the_lanes_give_up_unless_that_is_hopeless(solvers_ready):
    rates, times, force = np.array([1, 4e4, 1e9]), np.ones(1), np.array([0.25])
    found = {}
    for engine in ("embedded", "julia"):
        simulator = Simulator(spring({"w": 1}, rtol=1e-9), engine)
        found[engine] = simulator.engine.propagate(simulator.batch(rates[:, None], times), force)
    assert found["embedded"].causes.tolist() == [Cause.NONE, Cause.GAVE_UP, Cause.GAVE_UP]
    assert found["julia"].causes.tolist() == [Cause.NONE, Cause.NONE, Cause.GAVE_UP]
    np.testing.assert_allclose(found["julia"].readings[0, 0, :2], 0.25 + 0.75 * np.cos(rates[:2]), atol=1e-4)
