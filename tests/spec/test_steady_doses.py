"""Periodic steady states. The truths are closed forms, long run-ins by SciPy, and finite differences."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import pyoed
from pyoed import Dose, Model
from pyoed.simulation.simulator import Simulator

pytestmark = pytest.mark.slow

TIMES = np.array([0, 1.3, 7, 12, 30.5])


def single(k, since, length):
    """The level of `x' = -k x` after a unit dose."""
    run = np.clip(since, 0, length)
    share = -np.expm1(-k * run) / (k * length) if length else since >= 0
    return share * np.exp(-k * np.maximum(since - run, 0))


def accumulated(k, first, every, length=0.0, count=1, times=TIMES):
    """The same for a steady regimen: the last doses one by one, and a geometric series for all before them."""
    levels = single(k, times[:, None] - first - every * np.arange(-20, count), length)
    return levels.sum(axis=1) + levels[:, 0] / np.expm1(k * every)


def run_in(rate, start, boluses, period, periods, times):
    """[times, states] within the period that follows so many. `boluses` are (phase, state, amount)."""
    state, found = np.array(start, dtype=float), []
    edges = np.unique([0, period, *(phase for phase, *_ in boluses)])
    for left in range(periods, -1, -1):
        for low, high in zip(edges, edges[1:], strict=False):
            for phase, place, amount in boluses:
                state[place] += amount * (phase == low)
            run = solve_ivp(
                lambda t, x: rate(x), (low, high), state, "LSODA", dense_output=not left, rtol=1e-10, atol=1e-12
            )
            found += [run.sol(time) for time in times if not left and low <= time < high]
            state = run.y[:, -1].copy()
    return np.array(found)


def differences(function, point, step=1e-4):
    point = np.array(point, dtype=float)
    return np.stack([(function(point + h) - function(point - h)) / (2 * step) for h in step * np.eye(len(point))], -1)


def problem_of(model, guess, output, times=TIMES, **options):
    return pyoed.Problem(model, guess, {"y": pyoed.Sensor(output, 1.0)}, times, 3, **options)


def decay(t, x, u, p):
    return [-p.k * x.c]


GENERAL = Model(
    decay,
    {"c": 3},
    ["k", "lag", "length", "gap", "f"],
    doses=[Dose("c", lambda u, p: p.lag, lambda u, p: p.f, lambda u, p: p.length, lambda u, p: p.gap, 2, steady=True)],
)


@pytest.mark.parametrize(
    "point",
    [(0.2, 0.5, 2, 11, 100), (np.log(2) / 11000, 0.5, 2, 11, 1), (0.1, 27, 25.7, 11, 1), (3, 9.5, 3, 11, 1e4)],
    ids=["plain", "half-life of 1000 intervals", "long lag and overlap", "across the start"],
)
def test_levels_and_sensitivities_of_an_infusion(point, engine):
    def truth(logs):
        k, lag, length, gap, f = np.exp(logs)
        return f * accumulated(k, lag, gap, length, 2)

    problem = problem_of(GENERAL, dict(zip(GENERAL.parameters, point, strict=True)), "c", rtol=1e-8)
    levels, slopes = Simulator(problem, engine).sensitivities(np.array([point], dtype=float), np.empty(0), TIMES)
    expected = truth(np.log(point))
    assert levels[:, 0, 0] == pytest.approx(expected, rel=1e-6, abs=1e-9 * expected.max())
    assert slopes[:, 0, 0] * point == pytest.approx(differences(truth, np.log(point), 1e-6), abs=1e-5 * expected.max())


def test_a_lag_and_a_duration_of_zero_have_derivatives(engine):
    point, times = np.array([0.2, 0, 0, 11, 1]), TIMES[1:]
    problem = problem_of(GENERAL, dict(zip(GENERAL.parameters, point, strict=True)), "c")
    levels, slopes = Simulator(problem, engine).sensitivities(point[None], np.empty(0), times)
    expected = accumulated(0.2, 0, 11, 0, 2, times)
    assert levels[:, 0, 0] == pytest.approx(expected, rel=1e-5)
    assert slopes[:, 0, 0, 1:3] == pytest.approx(np.outer(expected, [0.2, 0.1]), rel=1e-4)


@pytest.mark.parametrize("t0", [0, 1.7e9])
def test_commensurate_regimens_add_up(t0, engine):
    doses = [
        Dose("c", t0, 100, every=12, count=3, steady=True),
        Dose("c", [t0 + 7, t0 + 9], 30, 8, every=8, steady=True),
        Dose("c", t0 + 12, 10, every=12, steady=True),
        Dose("c", t0 + 1, 50),
    ]
    found = pyoed.trajectories(Model(decay, {"c": 0}, ["k"], doses=doses, t0=t0), {"k": 0.1}, t0 + TIMES, engine=engine)
    expected = 100 * accumulated(0.1, 0, 12, 0, 3) + 30 * (accumulated(0.1, 7, 8, 8) + accumulated(0.1, 9, 8, 8))
    expected += 10 * accumulated(0.1, 12, 12) + 50 * single(0.1, TIMES - 1, 0)
    assert found["c"].to_numpy() == pytest.approx(expected, rel=2e-5)


def saturable(x, vmax, km):
    gut, blood, tissue = x
    return [
        -1.2 * gut,
        1.2 * gut - vmax * blood / (km + blood) - 0.8 * blood + 0.5 * tissue,
        0.8 * blood - 0.5 * tissue,
    ]


SATURABLE = Model(
    lambda t, x, u, p: [*saturable([x.gut, x.blood, x.tissue], p.vmax, p.km), x.blood],
    {"gut": 0, "blood": 0, "tissue": 0, "auc": 0},
    ["vmax", "km"],
    ["dose"],
    [Dose("gut", 0.5, "dose", every=12, steady=True)],
)


def test_michaelis_menten_elimination_agrees_with_a_run_in(engine):
    found = pyoed.trajectories(SATURABLE, {"vmax": 12, "km": 20}, [0, 1.3, 7, 12], {"dose": 100}, engine=engine)
    expected = run_in(lambda x: saturable(x, 12, 20), [0, 0, 0], [(0.5, 0, 100)], 12, 90, [0, 1.3, 7])
    assert found[["gut", "blood", "tissue"]].to_numpy()[:3] == pytest.approx(expected, rel=2e-5)
    assert found["auc"][0] == 0


def test_the_cost_does_not_grow_with_the_half_life(engine):
    """Over a period, as much is eliminated as is given, and the level that does so is known where it hardly varies."""
    simulator = Simulator(
        problem_of(SATURABLE, {"vmax": 12, "km": 20}, "blood", controls={"dose": pyoed.Control(0, 200)}), engine
    )
    points = np.array([[12, 20], [12, 2e4], [8.4, 20], [1e4, 1e8]])
    found = simulator.engine.propagate(simulator.batch(points, TIMES[:4]), np.array([100.0]))
    assert found.readings[0, 0] == pytest.approx(found.readings[3, 0], rel=1e-6)
    assert found.readings[2, 0, 1:] == pytest.approx((points[:, 1] / (points[:, 0] * 0.12 - 1))[1:], rel=5e-3)
    assert found.steps[1:].max() < 3 * found.steps[0]


@pytest.mark.parametrize("equilibrate", [None, {}])
def test_input_above_vmax_has_no_steady_state(equilibrate, engine):
    model = SATURABLE.replace(equilibrate=equilibrate)
    with pytest.raises(pyoed.SimulationError, match=r"no periodic steady state.*vmax=8.33"):
        pyoed.trajectories(model, {"vmax": 8.33, "km": 20}, [0, 5], {"dose": 100}, outputs=["blood"], engine=engine)
    runs = pd.DataFrame({"vmax": [1, 100 / 12, 8.34], "km": 20})
    with pytest.warns(pyoed.PyOEDWarning, match="2 of 3"):
        pyoed.trajectories(model, runs, [0, 5], {"dose": 100}, outputs=["blood"], engine=engine)


@pytest.mark.parametrize("criterion", ["d", "inst"])
def test_control_gradients(criterion, engine):
    dose = Dose("gut", "wait", "dose", "length", every="gap", count=2, steady=True)
    model = SATURABLE.replace(controls=["dose", "wait", "length", "gap"], doses=[dose])
    prior = pyoed.Prior.lognormal({"vmax": 14, "km": 20}, sd=0.05)
    bounds = {"dose": (50, 110), "wait": (0, 2), "length": (0, 3), "gap": (11, 14)}
    controls = {name: pyoed.Control(*each) for name, each in bounds.items()}
    objective = pyoed.Objective(
        problem_of(model, prior, "blood", controls=controls, rtol=1e-9), criterion, engine=engine
    )
    point, weights = np.array([100, 0.4, 2, 12.5]), np.full((5, 1), 0.5)
    expected = differences(lambda values: objective(values, weights)[0], point, 1e-3)
    assert objective(point, weights)[1] == pytest.approx(expected, rel=2e-4)


def binding(x):
    drug, free, bound = x
    flow = 0.5 * drug * free - 0.2 * bound
    return [-0.3 * drug - flow, -flow, flow]


def test_a_conserved_total_keeps_its_value_and_its_sensitivity(engine):
    states = {"drug": 0, "free": lambda u, p: p.total, "bound": 0}
    model = Model(lambda t, x, u, p: binding(x), states, ["total"], doses=[Dose("drug", 0, 4, every=6, steady=True)])
    problem = problem_of(model, {"total": 5}, "bound")
    levels, slopes = Simulator(problem, engine).sensitivities(np.array([[5.0]]), np.empty(0), TIMES[:2])

    def truth(point):
        return run_in(binding, [0, point[0], 0], [(0, 0, 4)], 6, 30, TIMES[:2])[:, 2]

    assert levels[:, 0, 0] == pytest.approx(truth([5]), rel=1e-5)
    assert slopes[:, 0, 0] == pytest.approx(differences(truth, [5], 1e-2), rel=1e-4)


def test_a_growing_state_leaves_its_unstable_rest_unless_it_is_absent(engine):
    def rate(x):
        return [-0.2 * x[0], x[1] * (0.03 * (1 - x[1]) - 0.01 * x[0])]

    states, doses = {"drug": 0, "cells": lambda u, p: p.seed}, [Dose("drug", 0, 2, every=12, steady=True)]
    model = Model(lambda t, x, u, p: rate(x), states, ["seed"], doses=doses)
    found = pyoed.trajectories(model, pd.DataFrame({"seed": [1e-8, 50, 0]}), [0], engine=engine)["cells"]
    level = run_in(rate, [0, 1], [(0, 0, 2)], 12, 70, [0])[0, 1]
    assert found.to_numpy() == pytest.approx([level, level, 0], rel=1e-5)


def test_an_oscillator_is_not_taken_for_steady(engine):
    def rate(t, x, u, p):
        return [-x.drug, 1 - 4 * x.a + x.a**2 * x.b + 0.01 * x.drug, 3 * x.a - x.a**2 * x.b]

    model = Model(rate, {"drug": 0, "a": 1, "b": 3}, [], doses=[Dose("drug", 0, 1, every=1, steady=True)])
    with pytest.raises(pyoed.SimulationError, match="no periodic steady state"):
        pyoed.trajectories(model, {}, [0, 1], engine=engine)


def test_equilibrate_comes_first_and_sets_the_other_controls(engine):
    """Without the drug the switch falls to its lower state, where it stays. Under the drug from its start, it rises."""

    def rate(t, x, u, p):
        return [u.feed - 0.1 * x.c, x.s * (1 - x.s) * (x.s - 0.5 + 0.4 * x.c / (1 + x.c))]

    model = Model(rate, {"c": 0, "s": 0.4}, [], ["feed"], [Dose("c", 0, 10, every=12, steady=True)])
    plain = pyoed.trajectories(model, {}, TIMES, {"feed": 2}, engine=engine)
    rested = pyoed.trajectories(model.replace(equilibrate={"feed": 0}), {}, TIMES, {"feed": 2}, engine=engine)
    assert plain["c"].to_numpy() == pytest.approx(10 * accumulated(0.1, 0, 12) + 20, rel=1e-5)
    assert rested["c"].to_numpy() == pytest.approx(plain["c"] - 20 * np.exp(-0.1 * TIMES), rel=1e-5)
    assert (plain["s"][0], rested["s"][0]) == pytest.approx((1, 0), abs=1e-6)


STEADY = Dose("c", 0, "size", every=12, steady=True)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"dynamics": lambda t, x, u, p: [-x.c * (t % 24 < 16)]}, "rate of 'c' reads t"),
        ({"events": [pyoed.Event(lambda t, x, u, p: t >= 3, {"c": 0})]}, "event 1 changes 'c'"),
        ({"doses": [STEADY, STEADY.replace(every=np.pi)]}, "no common multiple"),
        ({"doses": [STEADY, STEADY.replace(every="size")]}, "no common multiple"),
        ({"doses": [STEADY.replace(duration=2)]}, "several intervals"),
        ({"equilibrate": {"size": 0}}, "Drop it from equilibrate"),
    ],
)
def test_a_model_that_is_not_periodic_is_refused(changes, words):
    model = Model(decay, {"c": 0}, ["k"], ["size"], [STEADY]).replace(**changes)
    with pytest.raises(pyoed.InputError, match=words):
        pyoed.trajectories(model, {"k": 0.1}, TIMES, {"size": [1, 2]})
