"""Ramps and movable switches. The truths are closed forms of `c' = u - k c`, and finite differences."""

import itertools
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import integrate

import pyoed
from pyoed import Control, Design, Experiment, Sensor
from pyoed.simulation.simulator import Simulator
from pyoed.simulation.targets import target_values

MODEL = pyoed.Model(lambda t, x, u, p: [p.g * u.feed - p.k * x.c], {"c": 0}, ["k", "g"], ["feed"])
GUESS, TIMES = {"k": 0.7, "g": 1.0}, np.arange(1.0, 9)
PRIOR = pyoed.Prior.lognormal(GUESS, sd=0.2)
READ = [(time, "c") for time in TIMES]
STEPS, RAMPS = ([1, 0, 2], [0, 2.3, 5, 8]), ([1, 0, 2, 1.5], [0, 2.3, 5, 8])


def fed(control, prior=GUESS, budget=3, model=MODEL, **options):
    return pyoed.Problem(model, prior, {"c": Sensor("c", 0.1)}, TIMES, budget, {"feed": control}, **options)


def design_of(values, edges, schedule=READ):
    times = {"ramps": {"feed": edges}} if len(values) == len(edges) else {"switches": {"feed": edges[1:-1]}}
    return Design({"feed": values}, schedule, **times)


def level(values, edges, times=TIMES, k=0.7):
    """The sum of the responses to each step, or to the first value and each change of slope."""
    since = np.maximum(np.asarray(times)[:, None] - np.asarray(edges), 0)
    step = -np.expm1(-k * since) / k
    if len(values) < len(edges):
        return step[:, :-1] @ np.diff(values, prepend=0)
    return values[0] * step[:, 0] + (since - step) / k @ np.diff(np.diff(values) / np.diff(edges), prepend=0, append=0)


CONTROLS = {
    "ramp": (Control(0, 2, switches=[2.3, 5], shape="linear"), RAMPS),
    "movable": (Control(0, 2, 3, movable=True), STEPS),
    "movable ramp": (Control(0, 2, 3, shape="linear", movable=True), RAMPS),
}
each_kind = pytest.mark.parametrize(("control", "course"), CONTROLS.values(), ids=CONTROLS)


@each_kind
def test_levels_information_and_the_steady_state(control, course, engine):
    problem, design = pickle.loads(pickle.dumps((fed(control), design_of(*course))))
    found = pyoed.simulate(problem, design, times=[*TIMES, np.inf], engine=engine)["value"].to_numpy()
    assert found == pytest.approx([*level(*course), course[0][-1] / 0.7], rel=1e-5)
    slopes = np.stack([(level(*course, k=0.7001) - level(*course, k=0.6999)) / 2e-4, level(*course)])
    matrix = pyoed.fisher_information(problem, design, engine=engine)
    assert np.asarray(matrix) == pytest.approx(100 * slopes @ slopes.T, rel=1e-4)
    for times in ([1, 4.0], [3, 11.0]):
        found = pyoed.trajectories(MODEL, GUESS, times, design, engine=engine)["c"].to_numpy()
        assert found == pytest.approx(level(*course, times), rel=1e-5)


@each_kind
@pytest.mark.parametrize("criterion", ["d", "inst"])
def test_gradients_in_values_and_times(control, course, criterion, engine):
    problem = fed(control, PRIOR, rtol=1e-9)
    objective, weights = pyoed.Objective(problem, criterion, engine=engine), np.full((8, 1), 0.4)
    point = problem.control_vector(design_of(*course).controls) + 0.0
    point[point == 5] = 5.2 if control.movable else 5
    free = np.flatnonzero(problem.control_rules.high > problem.control_rules.low)
    steps = 1e-4 * np.eye(len(point))[free]
    expected = [(objective(point + h, weights)[0] - objective(point - h, weights)[0]) / 2e-4 for h in steps]
    assert len(free) == control.size + 2 * control.movable
    assert objective(point, weights)[1][free] == pytest.approx(expected, rel=1e-4, abs=1e-7)


def test_experiments_of_every_kind_share_one_model(engine):
    courses = {name: course for name, (_, course) in CONTROLS.items()} | {"steps": STEPS, "flat": ([1.5], [0, 8])}
    courses["short"] = ([0, 2], [0, 8])
    own = {name: control for name, (control, _) in CONTROLS.items()}
    own |= {"steps": Control(0, 2, switches=[2.3, 5]), "flat": 1.5, "short": Control(0, 2, shape="linear")}
    problem = fed(Control(0, 2), experiments={name: Experiment({"feed": each}) for name, each in own.items()})
    problem = problem.replace(sensors={"c": Sensor("c", 0.1), "u": Sensor(lambda t, x, u, p: u.feed, 0.1)})
    design = Design.join({name: design_of(*each, [*READ, (2, "u"), (5, "u")]) for name, each in courses.items()})
    for name, found in pyoed.simulate(problem, design, engine=engine).groupby("experiment"):
        values, edges = courses[name]
        inputs = np.interp([2, 5], edges, values) if len(values) == len(edges) else [values[0], values[-1]]
        found = found.sort_values(["sensor", "time"])["value"].to_numpy()
        assert found == pytest.approx([*level(values, edges), *inputs], rel=1e-5)


@pytest.mark.slow
def test_a_ramp_in_an_exponential_and_past_a_threshold_after_a_steady_start(engine):
    def rate(t, x, u, p):
        return [np.exp(-p.k / (1 + u.feed)) + p.g * (u.feed > 1.2) - x.c]

    values, edges = [1, 1, 2, 0], RAMPS[1]
    problem = fed(CONTROLS["movable ramp"][0], model=MODEL.replace(dynamics=rate, equilibrate={"feed": 0}))
    found = pyoed.simulate(problem, design_of(values, edges), engine=engine)["value"].to_numpy()

    def source(s, t):
        return (np.exp(-0.7 / (1 + (u := np.interp(s, edges, values)))) + (u > 1.2)) * np.exp(s - t)

    expected = [np.exp(-0.7 - t) + integrate.quad(source, 0, t, (t,), points=[2.3, 2.84, 5, 6.2])[0] for t in TIMES]
    assert found == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
def test_predictions_follow_a_ramp_past_the_horizon():
    target = {
        "late": pyoed.Value("c", 11, controls={"feed": RAMPS[0]}),
        "peak": pyoed.Peak("c", controls=design_of(*RAMPS).controls),
    }
    problem = fed(Control(0, 2, 3, shape="linear", movable=True), target=target)
    expected = [level(RAMPS[0], np.linspace(0, 8, 4), [11])[0], level(*RAMPS, np.linspace(0, 8, 8001)).max()]
    assert target_values(Simulator(problem), np.array([[0.7, 1]]))[0] == pytest.approx(expected, rel=1e-5)


def log_det(values, edges, times):
    change = (level(values, edges, times, 0.7001) - level(values, edges, times, 0.6999)) / 2e-4
    slopes = np.stack([change, level(values, edges, times)])
    return np.linalg.slogdet(100 * slopes @ slopes.T)[1]


def read_at(problem, *times):
    return problem.replace(times=times, budget=len(times), horizon=8)


@pytest.mark.slow
def test_the_search_places_a_switch_where_a_dense_grid_does(engine):
    problem = read_at(fed(Control.fixed([2, 0], movable=True)), 1, 8)
    grid = np.linspace(0.2, 7.8, 1521)
    best = grid[np.argmax([log_det([2, 0], [0, each, 8], [1, 8]) for each in grid])]
    assert pyoed.optimize(problem, "d", engine=engine).design.switches["feed"] == pytest.approx([best], abs=0.01)


@pytest.mark.parametrize("movable", [False, True])
@pytest.mark.slow
def test_the_best_ramp_under_a_limit_on_its_rate(movable):
    problem = read_at(fed(Control(0, 2, 2, shape="linear", max_rate=0.3, movable=movable)), 2, 8)
    design = pyoed.optimize(problem, "d").design

    def value(first, early, late, bend):
        values = np.clip(first + np.cumsum([0, early * bend, late * (8 - bend)]), 0, 2)
        return log_det(values, [0, bend, 8], [2, 8])

    slopes, bends = np.linspace(-0.3, 0.3, 5), np.linspace(0.2, 7.8, 39) if movable else [4]
    best = max(value(*each) for each in itertools.product([0.8, 1.4, 1.7, 2], slopes, slopes, bends))
    assert -1e-5 < log_det(design.controls["feed"], design.ramps["feed"], [2, 8]) - best < 0.02
    assert problem.violations(design) == []
    assert problem.violations(design_of([0, 2, 2], [0, 4, 8], [])) == ["max_rate of control 'feed'"]


@pytest.mark.slow
def test_a_fit_and_a_posterior_use_the_times_of_the_design():
    problem, design = fed(CONTROLS["movable"][0], PRIOR), design_of(*STEPS)
    data = design.schedule.assign(value=1.1 * level(*STEPS, k=0.6)).drop(columns="weight")
    sharp = problem.replace(sensors={"c": Sensor("c", 1e-3)})
    with pytest.warns(pyoed.PyOEDWarning, match="residuals"):
        assert dict(pyoed.fit(sharp, design, data, starts=2).estimate) == pytest.approx({"k": 0.6, "g": 1.1}, rel=1e-4)
    assert pyoed.update(sharp, design, data).sample(200).mean().tolist() == pytest.approx([0.6, 1.1], rel=2e-3)
    with pytest.raises(pyoed.InputError, match="movable, but their times are not given"):
        pyoed.fit(problem, Design({"feed": STEPS[0]}, READ), data)


@pytest.mark.parametrize("seed", range(4))
def test_repair_gives_feasible_controls_and_keeps_them(seed):
    controls = {
        "a": Control(0, 5, 6, shape="linear", movable=True, max_rate=0.4, max_step=0.5, min_duration=1),
        "b": Control(levels=[0, 1, 2.5, 3], intervals=7, max_step=1.5, max_total=7),
        "c": Control(levels=[-1, 1], switches=[0.1, 0.2], movable=True),
        "d": Control(1, 4, 3, shape="linear", max_total=12),
    }
    model = MODEL.replace(dynamics=lambda t, x, u, p: [sum(u) - p.k * x.c], controls=list(controls))
    problem = pyoed.Problem(model, GUESS, {"c": Sensor("c", 1)}, TIMES, 2, controls, experiments=2)
    rules = problem.control_rules
    for flat in (rules.middle, *map(rules.from_unit, np.random.default_rng(seed).random((20, len(rules.low))))):
        assert rules.broken(flat) == [] and rules.repair(flat) == pytest.approx(flat, abs=1e-9)
    ramp = problem.design(flat, np.zeros((16, 1))).experiments["2"]
    assert integrate.trapezoid(ramp.controls["d"], ramp.ramps["d"]) <= 12 + 1e-9


@pytest.mark.parametrize("limits", [{}, {"max_total": 5}])
@pytest.mark.slow
def test_levels_reach_the_best_of_all_sequences(limits):
    edges, times = np.linspace(0, 8, 7), [2, 5, 8]
    problem = read_at(fed(Control(levels=[0, 0.5, 2], intervals=6, **limits)), *times)
    every = np.array([0, 0.5, 2])[np.indices([3] * 6).reshape(6, -1).T]
    best = max(log_det(each, edges, times) for each in every if each.sum() * 8 / 6 <= limits.get("max_total", 99))
    design = pyoed.optimize(problem, "d").design
    assert problem.violations(design) == [] and log_det(design.controls["feed"], edges, times) == pytest.approx(best)
    assert problem.violations(Design({"feed": 0.3}, [])) == ["the levels of control 'feed'"]


@pytest.mark.slow
def test_a_valve_with_free_timing_under_a_limit_and_the_default_criterion():
    limit = {"c": pyoed.Constraint("c", high=2, window="end")}
    fixed = fed(Control(levels=[0, 2], intervals=3), PRIOR, constraints=limit)
    free = fixed.replace(controls={"feed": Control(levels=[0, 2], intervals=3, movable=True)})
    first, second = pyoed.optimize(fixed, starts=2), pyoed.optimize(free, starts=2)
    assert fixed.violations(first) == free.violations(second) == []
    assert set(second.design.controls["feed"]) == {0, 2} and second.value > first.value


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Control(0, 1, movable=True), "no switch to move"),
        (lambda: Control(0, 1, 3, max_rate=1), "shape='linear'"),
        (lambda: Control(0, 1, 3, shape="liner"), "Did you mean 'linear'"),
        (lambda: Control(0, 1, 3, movable=True, max_total=2), "window='end'"),
        (lambda: Control(0, 1, levels=[0, 2]), "outside"),
        (lambda: Control(levels=[0, 2], shape="linear"), "between the levels"),
        (lambda: Control(levels=[0, 2], intervals=2, max_step=1), "max_step forbids"),
        (lambda: Control(0, 1, 102, movable=True), "past the limit"),
        (lambda: fed(Control(0, 1, 3, movable=True, min_duration=3)), "cannot each last"),
        (lambda: fed(Control(0, 1, shape="linear"), model=MODEL.replace(doses=[pyoed.Dose("c", 0, "feed")])), "a dose"),
        (lambda: fed(Control(0, 2, 4)).layout(design_of(*RAMPS)), "same shape"),
        (lambda: fed(CONTROLS["movable"][0]).layout(design_of([1, 0, 1], [0, 5, 9, 8])), "must increase"),
    ],
)
def test_refusals(make, words):
    with pytest.raises(pyoed.InputError, match=words):
        make()


@pytest.mark.slow
def test_batches_that_differ_are_fitted_under_their_ramps_and_switches():
    kinds = {name: Experiment({"feed": control}, repeats=2) for name, (control, _) in CONTROLS.items()}
    problem = fed(Control(0, 2), PRIOR, 99, experiments=kinds, random={"g": pyoed.Random(0.2)})
    problem = problem.replace(sensors={"c": Sensor("c", 1e-3)})
    design = Design.join({name: design_of(*course) for name, (_, course) in CONTROLS.items()})
    rows = [
        (name, f"{name} {gain}", time, value)
        for name, (_, course) in CONTROLS.items()
        for gain in (0.8, 1.25)
        for time, value in zip(TIMES, gain * level(*course, k=0.6), strict=True)
    ]
    with warnings.catch_warnings(action="ignore", category=pyoed.PyOEDWarning):
        found = pyoed.fit(problem, design, pd.DataFrame(rows, columns=["experiment", "subject", "time", "c"]), starts=1)
    assert dict(found.estimate) == pytest.approx({"k": 0.6, "g": 1}, rel=2e-3)


@pytest.mark.slow
def test_movable_ramps_with_a_distant_clock_a_steady_dose_and_an_algebraic_state(engine):
    def implicit(t, x, u, p):
        return [p.g * (x.z + x.z**3) - p.k * x.c, x.z + x.z**3 - u.feed]

    def found(model):
        problem = pyoed.Problem(model, GUESS, {"c": Sensor("c", 1)}, model.t0 + TIMES, 3, {"feed": control})
        design = design_of(values, model.t0 + np.array(edges), [(model.t0 + time, "c") for time in TIMES])
        return pyoed.simulate(problem, design, engine=engine)["value"].to_numpy()

    (control, (values, edges)), since = CONTROLS["movable ramp"], TIMES[:, None] - 3 * np.arange(-50, 3)
    for model in (MODEL.replace(t0=1.7e9), MODEL.replace(dynamics=implicit, states={"c": 0, "z": 0}, algebraic=["z"])):
        assert found(model) == pytest.approx(level(values, edges), rel=1e-5)
    earlier = np.exp(-0.7 * TIMES) / 0.7 + (np.exp(-0.7 * np.abs(since)) * (since >= 0)).sum(axis=1)
    dosed = MODEL.replace(doses=[pyoed.Dose("c", 0, 1, every=3, count=3, steady=True)])
    assert found(dosed) == pytest.approx(level(values, edges) + earlier, rel=1e-5)
