"""Algebraic equations, against published values, closed forms and the ODEs that they equal."""

import pickle
import runpy
from pathlib import Path

import numpy as np
import pytest
from literal import slopes
from scipy import integrate, optimize, special

import pyoed
from pyoed import Control, Dose, Event, InputError, Model, Problem, Sensor, SimulationError, trajectories
from pyoed.problem.subjects import subjects_of
from pyoed.simulation.simulator import Simulator
from pyoed.simulation.targets import target_values

SOLVERS = ("Rodas5P",)
TIMES = [0, 0.5, 1, 1.7, 2, 2.6, 4]
POINT = {"k": 0.7, "total": 2.0}
FEEDS = np.array([0.9, 0.1, 0.6])


def problem_of(model, point, times, **more):
    sensors = {name: Sensor(name, 1) for name in model.states}
    return Problem(model, pyoed.Prior.lognormal(point, sd=0.1), sensors, times, 2, rtol=1e-10, **more)


def derivatives(problem, point, controls, engine):
    """The readings, their sensitivities, and the gradient in the controls of a weighted sum of them."""
    simulator, nodes = Simulator(problem, engine), np.array([list(point.values())])
    readings, by_parameter = simulator.sensitivities(nodes, controls, problem.times)
    weights = np.random.default_rng(0).uniform(0.5, 1.5, readings.shape)
    by_control = simulator.engine.pullback(simulator.batch(nodes, problem.times), controls, weights)
    return readings[:, :, 0], by_parameter[:, :, 0], by_control, weights[:, :, 0]


def akzo_nobel():
    def dynamics(t, x, u, p):
        y1, y2, y3, y4, y5, y6 = x
        r1, r2, r3 = p.k1 * y1**4 * np.sqrt(y2), 0.58 * y3 * y4, 0.58 / 34.4 * y1 * y5
        r4, r5 = 0.09 * y1 * y4**2, 0.42 * y6**2 * np.sqrt(y2)
        oxygen = -r1 / 2 - r4 - r5 / 2 + 3.3 * (u.pressure / 737 - y2)
        return [-2 * r1 + r2 - r3 - r4, oxygen, r1 - r2 + r3, -r2 + r3 - 2 * r4, r2 - r3 + r5, p.Ks * y1 * y4 - y6]

    states = {"y1": 0.444, "y2": 0.00123, "y3": 0, "y4": 0.007, "y5": 0, "y6": 0}
    model = Model(dynamics, states, ["k1", "Ks"], ["pressure"], algebraic=["y6"])
    values = [0.11507949207, 1.2038314716e-3, 0.16115628874, 3.6561564212e-4, 1.7080108853e-2, 4.8735313103e-3]
    return model, {"k1": 18.7, "Ks": 115.83}, 0.9, [3, 180], dict(zip(states, values, strict=True)), 1e-8


def robertson():
    def dynamics(t, x, u, p):
        first = p.k3 * x.b * x.c - p.k1 * u.speed * x.a
        return [first, -first - p.k2 * x.b**2, x.a + x.b + x.c - 1]

    model = Model(dynamics, {"a": 1, "b": 0, "c": 0}, ["k1", "k2", "k3"], ["speed"], algebraic=["c"])
    values = {"a": 2.083340149701255e-8, "b": 8.333360770334713e-14, "c": 0.9999999791665050}
    return model, {"k1": 0.04, "k2": 3e7, "k3": 1e4}, 1.0, [40, 1e11], values, 1e-7


def dow():
    made = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "dow_reactor.py"))
    values = {"BM": 5.48089, "HABM": 0.614824, "AB": 1.072176, "MBMH": 1.070411, "M": 0.0131649}
    return made["model"], made["RATES"] | made["ENERGIES"], 67.0, [1, 10, 200], values, 3e-6


@pytest.mark.parametrize("case", [akzo_nobel, robertson, dow])
def test_reference_values(engine, case):
    model, point, level, times, values, tolerance = case()
    found = trajectories(model, point, times, {model.controls[0]: level}, rtol=1e-10, engine=engine)
    np.testing.assert_allclose(found[list(values)].iloc[-1], list(values.values()), rtol=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("case", [akzo_nobel, robertson, dow])
def test_reference_derivatives_match_differences(engine, case):
    model, point, level, times, _, _ = case()
    problem = problem_of(model, point, times, controls={model.controls[0]: Control(level / 2, level * 1.3, 2)})
    controls, values, simulator = level * np.array([1, 1.1]), np.array(list(point.values())), Simulator(problem, engine)
    readings, by_parameter, by_control, weights = derivatives(problem, point, controls, engine)

    def read(shares, controls=controls):
        return simulator.readings(values * shares[None], controls, problem.times)[:, :, 0]

    sizes = np.abs(readings).max(axis=0)[:, None]
    np.testing.assert_allclose(by_parameter * values / sizes, slopes(read, np.ones(len(values))) / sizes, 1e-4, 1e-4)
    expected = slopes(lambda u: (weights * read(np.ones(len(values)), u)).sum(), controls)
    np.testing.assert_allclose(by_control, expected, 1e-4, 1e-5 * np.abs(expected).max())


def free_of(x, u, p):
    """The positive root of `free + total * free / (K + free) = drug`, with K = 0.3 + feed."""
    gap = x.drug - p.total - 0.3 - u.feed
    return (gap + np.sqrt(gap**2 + 4 * (0.3 + u.feed) * x.drug)) / 2


def binding(is_implicit, rate=lambda t, free: free, events=lambda free: [], **more):
    """A drug of which only the free part is cleared, as a DAE or with the quadratic's root written out."""
    free = (lambda t, x, u, p: x.free) if is_implicit else (lambda t, x, u, p: free_of(x, u, p))

    def dynamics(t, x, u, p):
        balance = x.free + p.total * x.free / (0.3 + u.feed + x.free) - x.drug if is_implicit else 0
        return [u.feed - p.k * rate(t, free(t, x, u, p)), balance]

    states, algebraic = {"drug": lambda u, p: 1.5 * p.total, "free": 1}, ["free"] * is_implicit
    times = more.pop("times", TIMES)
    model = Model(dynamics, states, list(POINT), ["feed"], events=events(free), algebraic=algebraic, **more)
    sensors, prior = {"drug": Sensor("drug", 0.1), "free": Sensor(free, 0.1)}, pyoed.Prior.lognormal(POINT, sd=0.2)
    return Problem(model, prior, sensors, times, 2, {"feed": Control(0, 1, 3)}, horizon=4, rtol=1e-10)


def cascade(free):
    """The second event fires with the first and reads its result, and the third is set off by them."""
    return [
        Event(lambda t, x, u, p: t >= 1.2, {"drug": lambda t, x, u, p: x.drug + 1}),
        Event(lambda t, x, u, p: t >= 1.2, {"drug": lambda t, x, u, p: x.drug + free(t, x, u, p)}),
        Event(lambda t, x, u, p: free(t, x, u, p) > 3, {"drug": lambda t, x, u, p: 0.6 * x.drug}),
    ]


def refill(free):
    return [Event(lambda t, x, u, p: free(t, x, u, p) < 1.2, {"drug": lambda t, x, u, p: x.drug + p.k})]


FEATURES = {
    "controls": {},
    "doses": {"doses": [Dose("drug", [0, 1], "feed"), Dose("drug", lambda u, p: 2 * p.k, 30), Dose("drug", 2, 1, 1)]},
    "event": {"events": refill},
    "cascade": {"events": cascade},
    "switches": {"rate": lambda t, free: np.minimum(free, 1.4) * np.where(free > 1.2, 1, 1.5) * (1 + (t > 2.2))},
    "steady states": {"equilibrate": {"feed": 0.4}, "times": [0, 1, 4, np.inf]},
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name not in ("doses", "event"))) for name in FEATURES]
)
def test_a_dae_has_the_values_and_derivatives_of_its_ode(engine, name):
    found, expected = (derivatives(binding(each, **FEATURES[name]), POINT, FEEDS, engine) for each in (True, False))
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-7)


@pytest.mark.slow
def test_second_derivatives_give_the_gradient_of_a_fisher_criterion(engine):
    features, weights = FEATURES["doses"] | FEATURES["event"], np.full((len(TIMES), 2), 0.3)
    found, expected = (pyoed.Objective(binding(each, **features), "d", engine=engine) for each in (True, False))
    for ours, theirs in zip(found(FEEDS, weights), expected(FEEDS, weights), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-8)


def test_errors_follow_the_tolerance_over_many_cycles(engine):
    """The drift is projected away. With z + z³ = sin t, the integral of z over whole periods is zero."""
    model = Model(lambda t, x, u, p: [x.z, x.z + x.z**3 - 9 * np.sin(t)], {"y": 0, "z": 5}, [], algebraic=["z"])
    found = trajectories(model, {}, np.pi * np.array([0.5, 400, 400.5]), rtol=1e-5, engine=engine)
    np.testing.assert_allclose(found.z + found.z**3, [9, 0, 9], atol=1e-7)
    assert abs(found.y[1]) < 2e-2


@pytest.mark.parametrize("bound", [lambda z: z**3, lambda z: 5 * z**2 / (0.3 + z)])
def test_a_state_that_dies_out_keeps_its_digits(engine, bound):
    """It falls far below the drift of its predictor. By then z = exp(-k t), up to rounding."""
    model = Model(lambda t, x, u, p: [-p.k * x.y, x.z + bound(x.z) - x.y], {"y": 1, "z": 1}, ["k"], algebraic=["z"])
    times = np.array([30, 45, 60, 200])
    found = trajectories(model, {"k": 1}, times[:3], engine=engine)
    np.testing.assert_allclose(found.z, np.exp(-times[:3]), rtol=1e-4)
    problem = Problem(model, {"k": 1}, {"log": Sensor(lambda t, x, u, p: np.log(x.z), 1)}, times, 4)
    fisher = pyoed.fisher_information(problem, pyoed.Design({}, [(time, "log") for time in times]), engine=engine)
    np.testing.assert_allclose(fisher, [[times @ times]], rtol=1e-4)


def test_blocks_are_solved_in_turn_whichever_row_holds_their_residuals(engine):
    def dynamics(t, x, u, p):
        return {
            "y": -x.y,
            "a": x.d + x.e - x.b,  # d and e are linear, and need b and c
            "b": x.d - x.y * x.e - x.c,
            "c": x.a * np.exp(x.a) - x.y,
            "d": x.b**2 + x.c**2 - 4 - x.a,
            "e": np.exp(x.b) - np.exp(2 * x.c),
        }

    model = Model(dynamics, {"y": 3, "a": 0, "b": 1, "c": 1, "d": 0, "e": 0}, [], algebraic=list("abcde"))
    found = trajectories(pickle.loads(pickle.dumps(model)), {}, TIMES, rtol=1e-9, engine=engine)
    y = 3 * np.exp(-np.array(TIMES))
    c = np.sqrt((4 + (a := special.lambertw(y).real)) / 5)
    np.testing.assert_allclose(found[list("abcde")].T, [a, 2 * c, c, 2 * c - c / (1 + y), c / (1 + y)], rtol=1e-7)


@pytest.mark.parametrize("guess", [-3, 0.2])
def test_the_guess_picks_the_branch_and_a_large_dose_keeps_it(engine, guess):
    model = Model(lambda t, x, u, p: [-x.y, x.z**2 - x.y], {"y": 4, "z": guess}, [], doses=[Dose("y", 9, 1e9)])
    found = trajectories(model.replace(algebraic=["z"]), {}, [0, 8, 9, 10], engine=engine)
    np.testing.assert_allclose(found.z, np.sign(guess) * np.sqrt(found.y), rtol=1e-8)


def test_a_titration_passes_its_equivalence_point(engine):
    def dynamics(t, x, u, p):
        return [0.02, x.h + x.base - 1e-14 / x.h - 0.1 * 1.8e-5 / (1.8e-5 + x.h)]

    model = Model(dynamics, {"base": 0, "h": 1e-7}, [], algebraic=["h"])
    found = trajectories(model, {}, [0, 2.5, 4.99, 5.01, 10], rtol=1e-8, engine=engine)

    def balance(ph, base):
        return 10**-ph + base - 10 ** (ph - 14) - 0.1 * 1.8e-5 / (1.8e-5 + 10**-ph)

    expected = [optimize.brentq(balance, 0, 14, args=(base,)) for base in found.base]
    np.testing.assert_allclose(-np.log10(found.h), expected, rtol=1e-8)


@pytest.mark.slow
def test_areas_and_peaks_of_an_algebraic_state():
    def dynamics(t, x, u, p):
        return [p.k * np.cos(t), x.z + x.z**3 - x.y - t / 2]

    def exact(t):
        return optimize.brentq(lambda z: z + z**3 - 2 * np.sin(t) - t / 2, -9, 9)

    targets = {"area": pyoed.Area("z"), "peak": pyoed.Peak("z")}
    model = Model(dynamics, {"y": 0, "z": 0}, ["k"], algebraic=["z"])
    problem = problem_of(model, {"k": 2}, [1, 4], target=targets)
    found = target_values(Simulator(problem), np.array([[2.0]]))[0]
    np.testing.assert_allclose(found, [integrate.quad(exact, 0, 4)[0], exact(np.arccos(-0.25))], rtol=1e-7)


def test_an_effect_that_changes_between_occasions_moves_the_solution(engine):
    def dynamics(t, x, u, p):
        return [-x.y, x.z * np.exp(x.z) - p.k * x.y, p.k * x.w - x.z]

    model = Model(dynamics, {"y": 1, "z": 0, "w": 0}, ["k"], algebraic=["z", "w"])
    subjects = subjects_of(problem_of(model, {"k": 2}, [1, 3], random={"k": pyoed.Random(0.3, occasions=[2])}))
    found = Simulator(subjects.problem, engine).readings(np.array([[2, 50.0]]), np.zeros(0), np.array([1, 3.0]))
    z = special.lambertw([2 * np.exp(-1), 50 * np.exp(-3)]).real
    np.testing.assert_allclose(found[:, 1:, 0].T, [z, z / [2, 50]], rtol=1e-7)


@pytest.mark.parametrize(
    ("residuals", "message"),
    [
        (lambda x: [x.y - 1, x.w - x.y], "index is above 1: no algebraic equation determines 'z'"),
        (lambda x: [x.z + x.w - x.y, 2 * x.z + 2 * x.w - 1], "index is above 1, or .* 'z'.*'w' is singular"),
        (lambda x: [x.z * x.w - x.y, (x.z * x.w) ** 2 - 1], "index is above 1, or .* is singular"),
        (lambda x: [2 * x.y, x.w - x.y], "gives the residual x.z - f"),
        (lambda x: [x.z == 2 * x.y, x.w - x.y], "gives the residual x.z - f"),
    ],
)
def test_a_higher_index_is_refused(residuals, message):
    model = Model(lambda t, x, u, p: [x.z, *residuals(x)], {"y": 1, "z": 1, "w": 1}, [], algebraic=["z", "w"])
    with pytest.raises(InputError, match=message):
        trajectories(model, {}, [1])


@pytest.mark.parametrize(
    ("residual", "doses", "time"),
    [
        (lambda y, z: z**2 + y, [], "0"),
        (lambda y, z: z**2 - y, [], "1"),
        (lambda y, z: z**2 - y, [Dose("y", 0.5, -2)], "0.5"),
        (lambda y, z: z**3 - 3 * z - 4 * y + 2, [], "1"),  # the branch folds, and another goes on
        (lambda y, z: y * z - 1, [], "1"),
    ],
)
def test_the_end_of_a_solution_is_an_error(engine, residual, doses, time):
    model = Model(lambda t, x, u, p: [-1, residual(*x)], {"y": 1, "z": 2}, [], doses=doses, algebraic=["z"])
    with pytest.raises(SimulationError, match=f"at t = {time} .*algebraic equations for 'z' may have no solution"):
        trajectories(model, {}, [0.2, 2], engine=engine)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"algebraic": ["zz"]}, "In algebraic: Unknown state 'zz'"),
        ({"doses": [Dose("z", 1, 1)]}, "no dose or event can change it"),
        ({"events": [Event(lambda t, x, u, p: t > 1, {"z": 0})]}, "no dose or event can change it"),
    ],
)
def test_faulty_statements_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        Model(lambda t, x, u, p: [x.z, x.z - x.y], {"y": 1, "z": 1}, [], algebraic=["z"]).replace(**changes)
