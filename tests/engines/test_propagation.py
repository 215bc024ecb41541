"""What every engine must do: trajectories, adjoints and the relaxed solve."""

from dataclasses import replace

import numpy as np
import pytest
from literal import slopes, trajectory
from models import assert_gradients, everything, linear, linear_gain, tank, tank_states
from scipy import optimize, special, stats

import pyoed
from pyoed import Control, Dose, Model, Problem, Sensor, Status
from pyoed.engines.protocol import Gradient
from pyoed.objectives.relaxation import even_weights, relaxed_program
from pyoed.simulation.criterion import criterion_spec
from pyoed.simulation.simulator import Simulator

SOLVERS = ("Tsit5", "Rodas5P")
FUNCTIONS = [
    *(np.exp, np.log, np.sqrt, np.sin, np.cos, np.tan, np.arcsin, np.arccos, np.arctan, np.sinh, np.cosh, np.tanh),
    *(np.arcsinh, np.arctanh, np.log1p, np.expm1, np.log10, np.log2, np.exp2, np.cbrt, np.square, np.reciprocal),
    *(special.erf, special.expit, np.floor, np.ceil),
    lambda a: np.arccosh(1 + a),
    lambda a: np.abs(a - 0.5) * np.sign(0.4 - a),
    lambda a: a**2.5 + 2**a + a**a + (-a) ** 3 + (-a) ** np.floor(4 * a),
    lambda a: np.maximum(a, 0.5) + np.minimum(a, 0.3) + np.clip(a, 0.2, 0.6),
    lambda a: np.where((a > 0.3) & ~(a >= 0.7) | (a == 2), a, -a) * (a != 2),
    lambda a: np.where(a > 0.5, np.log(np.where(a > 0.5, a - 0.5, -1.0)), 0.0),
    lambda a: np.arctan2(a, 0.3) + np.hypot(a, 2) + a % 0.31 + np.fmod(a, 0.23) + np.logaddexp(a, 1),
    lambda a: np.interp(a, [0.2, 0.5, 0.8], [1, 3, 2]) + np.heaviside(a - 0.5, 0),
    lambda a: np.select([a < 0.3, a < 0.6], [a, 2 * a], 3 * a),
]


@pytest.mark.filterwarnings("ignore:invalid value")
def test_every_operation_matches_numpy(engine):
    outputs = [lambda t, x, u, p, f=f: f(p.a + u.b) for f in FUNCTIONS]
    model = Model(lambda t, x, u, p: [0], {"x": 0}, ["a"], ["b"])
    simulator = Simulator(Problem(model, {"a": 0.5}, {"s": Sensor(outputs, 1)}, [1], 1, {"b": Control(0, 1)}), engine)
    points, zero, one = np.linspace(0.0513, 0.9427, 19), np.zeros(1), np.ones(1)
    readings, derivatives = simulator.sensitivities(points[:, None], zero, one)
    expected = np.array([(f(points + 1e-7) - f(points - 1e-7)) / 2e-7 for f in FUNCTIONS])
    np.testing.assert_allclose(readings[0], [f(points) for f in FUNCTIONS], rtol=1e-12, atol=1e-14)
    np.testing.assert_allclose(derivatives[0, :, :, 0], expected, rtol=1e-6, atol=1e-7)
    seed = np.random.default_rng(0).normal(size=readings.shape)
    pulled = simulator.engine.pullback(simulator.batch(points[:, None], one), zero, seed)
    assert pulled[0] == pytest.approx((seed[0] * expected).sum(), rel=1e-6)


def test_error_follows_the_tolerance(engine):
    problem, feeds = tank(times=[3.0], budget=1), np.array([0.9, 0.1, 0.6])
    nodes = np.random.default_rng(0).uniform(0.5, 9, (37, 2))
    exact = np.stack([tank_states(node, feeds, [0, 0.3, 0.3, 2.9]) for node in nodes], axis=2)
    for rtol in (1e-4, 1e-7, 1e-10):
        found = Simulator(problem, engine, rtol).readings(nodes, feeds, np.array([0, 0.3, 0.3, 2.9]))
        np.testing.assert_allclose(found, exact, rtol=5 * rtol)


def skip_if_explicit(engine):
    if engine == "Tsit5":
        pytest.skip("an explicit method gives up on a stiff model, as test_solvers.py holds")


def dosed(speed=1.0):
    def dynamics(t, x, u, p):
        return {"gut": -speed * p.ka * x.gut, "blood": speed * p.ka * x.gut - p.ke * x.blood + u.drip}

    doses = [Dose("gut", [0, 2], "amount"), Dose("blood", 3, lambda u, p: 0.5 * p.ke), Dose("blood", 4, 2)]
    model = Model(
        dynamics, {"gut": 0, "blood": lambda u, p: u.load / p.ke}, ["ka", "ke"], ["drip", "amount", "load"], doses
    )
    controls = {"load": Control(0, 1), "amount": Control(0, 5, switches=[2]), "drip": Control(0, 1, switches=[0.7])}
    prior = {"ka": stats.lognorm(0.2, scale=1.5), "ke": stats.lognorm(0.2, scale=0.4)}
    sensors = {"blood": Sensor("blood", 0.3), "flow": Sensor(lambda t, x, u, p: t * u.drip * x.blood * p.ke, 1)}
    return Problem(
        model, prior, sensors, [0, 0.5, 0.7, 2, 2.5, 3, 4], 3, controls, rtol=1e-10, nodes=pyoed.GaussHermite(2)
    )


@pytest.mark.parametrize("speed", [1, 1e6], ids=["explicit", "stiff"])
def test_doses_initial_values_and_switches(engine, speed):
    if speed > 1:
        skip_if_explicit(engine)
    problem, ka, ke = dosed(speed), 1.3 * speed, 0.5
    assert Simulator(problem, engine).systems.stiff == (speed > 1)
    t, design = problem.times, everything(problem, [0.8, 4, 1, 0.3, 0.9])

    def after(moment, response):
        return np.where(t >= moment, response(np.maximum(t - moment, 0)), 0)

    def oral(s):
        return ka / (ka - ke) * (np.exp(-ke * s) - np.exp(-ka * s))

    def bolus(s):
        return np.exp(-ke * s)

    blood = 0.8 / ke * bolus(t) + 4 * oral(t) + after(2, oral) + 0.5 * ke * after(3, bolus) + 2 * after(4, bolus)
    blood += (0.3 * (1 - bolus(t)) + 0.6 * after(0.7, lambda s: 1 - bolus(s))) / ke
    found = pyoed.simulate(problem, design, {"ka": 1.3, "ke": ke}, engine=engine)["value"].to_numpy().reshape(-1, 2)
    np.testing.assert_allclose(
        found, np.stack([blood, t * np.where(t < 0.7, 0.3, 0.9) * blood * ke], axis=1), rtol=1e-7
    )
    for criterion in ("inst", "tilt", "linearised"):
        assert_gradients(problem, criterion, engine, tolerance=1e-6 if speed == 1 else 2e-3)


def test_stiff_gradients_match_those_of_the_slow_limit(engine):
    """With instant absorption, a dose into the gut is a dose into the blood."""
    skip_if_explicit(engine)
    stiff = dosed(1e8).replace(times=[0.5, 1.5, 2.5, 3.5], horizon=4, rtol=1e-9)
    doses = [Dose("blood", [0, 2], "amount"), *stiff.model.doses[1:]]
    limit = stiff.replace(model=dosed().model.replace(doses=doses))
    arguments = ([0.8, 4, 1, 0.3, 0.9], np.full((4, 2), 0.4))
    for criterion in ("tilt", "linearised"):
        found, expected = (pyoed.Objective(each, criterion, engine=engine)(*arguments) for each in (stiff, limit))
        for ours, theirs in zip(found, expected, strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-4)


def test_lanes_that_turn_out_stiff(engine):
    """The reference is tame, so only the integrator can notice."""
    skip_if_explicit(engine)
    simulator, feeds = Simulator(tank(), engine), np.array([0.9, 0.1, 0.6])
    nodes, times = np.array([[2, 1.0]] * 17 + [[2, 1e7]]), np.array([0.5, 2.5])
    exact = np.stack([tank_states(node, feeds, times) for node in nodes], axis=2)
    np.testing.assert_allclose(simulator.readings(nodes, feeds, times), exact, rtol=1e-4)
    expected = slopes(lambda u: sum(tank_states(node, u, times).sum() for node in nodes), feeds)
    found = simulator.engine.pullback(simulator.batch(nodes, times), feeds, np.ones(exact.shape))
    np.testing.assert_allclose(found, expected, rtol=1e-4)


def test_short_pulse_is_not_stepped_over(engine):
    model = Model(lambda t, x, u, p: [np.where((t > 41.3) & (t <= 41.301), p.a, 0)], {"x": 0}, ["a"])
    problem = Problem(model, {"a": 2000}, {"x": Sensor("x", 1)}, [100], 1)
    assert pyoed.simulate(problem, everything(problem), engine=engine)["value"][0] == pytest.approx(2, rel=1e-6)


def test_hill_term_from_zero_has_derivatives(engine):
    def dynamics(t, x, u, p):
        return [1 + 0 * t, x[0] ** p[0] / (1 + x[0] ** p[0]) + x[0] ** 0.5]

    problem = Problem(Model(dynamics, {"s": 0, "y": 0}, ["n"]), {"n": 2.5}, {"y": Sensor("y", 1)}, [2], 1, rtol=1e-9)
    slope = slopes(
        lambda p: trajectory(lambda t, x, u: dynamics(t, x, u, p), [0, 0], [2], [0, 2], [0])[0, 1], [2.5], 1e-3
    )
    assert pyoed.score(problem, everything(problem), "e", engine=engine) == pytest.approx(slope[0] ** 2, rel=1e-4)


def test_a_failed_lane_spares_the_others(engine):
    problem = Problem(
        Model(lambda t, x, u, p: [p.a * x.x**2], {"x": 1}, ["a"]), {"a": 0.1}, {"x": Sensor("x", 1)}, [1, 3], 1
    )
    simulator, rates = Simulator(problem, engine), np.array([0.1, 0.5, -1.0, 0.2])
    readings, failed_at, *_ = simulator.engine.propagate(simulator.batch(rates[:, None], problem.times), np.empty(0))
    np.testing.assert_allclose(
        readings[:, 0], [1 / (1 - rates), np.where(rates < 0.3, 1 / (1 - 3 * rates), np.nan)], rtol=1e-4
    )
    np.testing.assert_allclose(failed_at, [np.nan, 2, np.nan, np.nan], rtol=1e-3)
    with pytest.raises(pyoed.SimulationError, match=r"blows up at t = 2 for the parameters a=0.5\b"):
        pyoed.simulate(problem, everything(problem), {"a": 0.5}, engine=engine)


def relaxed(problem, criterion, engine, iterations=300):
    simulator, rules = Simulator(problem, engine), problem.schedule_rules
    evaluator = simulator.engine.evaluator(criterion_spec(simulator, criterion, problem.times))
    limits = problem.control_rules
    return evaluator, relaxed_program(limits, rules, limits.middle, even_weights(rules), iterations, True)


def test_relaxed_optimum_matches_another_solver(engine):
    evaluator, program = relaxed(tank(min_spacing=0.6), pyoed.Fisher("d"), engine)
    fixed = np.where(np.arange(len(program.start)) < 3, program.start, np.nan)  # then the problem is convex
    program = replace(program, lower=np.fmax(program.lower, fixed), upper=np.fmin(program.upper, fixed))

    def cost(v):
        return -evaluator.evaluate(v[:3], v[3:].reshape(-1, 2), Gradient.NONE).value

    limits = optimize.LinearConstraint(program.matrix.toarray(), ub=program.bound)
    bounds = optimize.Bounds(program.lower, program.upper)
    other = optimize.minimize(cost, program.start, method="SLSQP", bounds=bounds, constraints=limits, tol=1e-12)
    solution = evaluator.solve(program, lambda merit: True)
    assert solution.status is Status.CONVERGED
    assert cost(solution.variables) == pytest.approx(other.fun, abs=1e-3)
    assert (program.matrix @ solution.variables <= program.bound + 1e-7).all()


def test_solve_reports_why_it_ended(engine):
    evaluator, program = relaxed(tank(), pyoed.Tilt(), engine, iterations=2)
    assert evaluator.solve(program, lambda merit: True)[1:] == (Status.ITERATION_LIMIT, 2)
    merits = []
    evaluator, program = relaxed(tank(), pyoed.Tilt(), engine)
    variables, status, _ = evaluator.solve(program, lambda merit: merits.append(merit) or len(merits) < 5)
    assert (status, len(merits)) == (Status.INTERRUPTED, 5)
    assert evaluator.evaluate(variables[:3], variables[3:].reshape(-1, 2), Gradient.NONE).value >= merits[0]


@pytest.mark.parametrize("criterion", ["inst", "d", "eig"])
def test_controls_that_blow_up_do_not_lose_the_design(engine, criterion):
    model = Model(lambda t, x, u, p: [p.a * u.heat * x.x**2], {"x": 1}, ["a"], ["heat"])
    sensors = {"x": Sensor(lambda t, x, u, p: np.tanh(x.x / 5), 0.05)}
    problem = Problem(model, {"a": stats.uniform(0.8, 0.2)}, sensors, [0.5, 1], 1, {"heat": Control(0, 3)})
    result = pyoed.optimize(problem, criterion, starts=3, engine=engine)
    assert 0.6 < result.design.controls["heat"][0] < 1.12
    assert np.isfinite(result.value)


def test_a_state_that_stays_at_zero_under_the_reference(engine):
    prior = {"p0": stats.norm(), "p1": stats.norm()}
    problem, matrix = linear(2, sigma=3, prior=prior, nodes=pyoed.GaussHermite(20), rtol=1e-10)
    found = pyoed.score(problem, everything(problem), "tilt", engine=engine)
    assert found == pytest.approx(linear_gain(matrix, 3), rel=1e-3)
