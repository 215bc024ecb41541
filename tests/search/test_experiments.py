"""Several experiments, repeats, replicates and a choice of conditions, against closed forms and enumeration."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import pyoed
from pyoed import Control, Design, Experiment, Problem, Sensor

TIMES = np.arange(1.0, 6.0)
SD = np.array([1.0, 0.7])


def line(**changes):
    """y = a * u * t + b, so that every criterion has a closed form."""
    model = pyoed.Model(lambda t, x, u, p: [p.a * u.u], {"y": lambda u, p: p.b}, ["a", "b"], ["u"])
    prior = pyoed.Prior.normal({"a": 1, "b": 2}, sd=SD)
    stated = {"sensors": {"y": Sensor("y", 1.5)}, "times": TIMES, "budget": 4, "controls": {"u": Control(-1, 2)}}
    return Problem(model, prior, **{**stated, **changes})


def matrix(readings):
    """From (u, time, sigma)."""
    rows = np.array([[u * time / sigma, 1 / sigma] for u, time, sigma in readings])
    return rows.T @ rows


def gain(readings):
    return np.linalg.slogdet(np.eye(2) + matrix(readings) * np.outer(SD, SD))[1] / 2


def taken(design, sigma=1.5):
    return [(part.controls["u"][0], time, sigma) for part in design.experiments.values() for time in part.schedule.time]


def plain(u, *times, sensor="y"):
    return Design({"u": u}, {"time": list(times), "sensor": sensor})


MIXED = {
    "free": Experiment(budget=2),
    "fixed": Experiment({"u": 0.5}, times=[0.5, 7], repeats=3),
    "own": Experiment({"u": Control(0, 1)}, sensors={"y": Sensor("y", 0.5)}, budget=1),
}
BY_HAND = Design.join({"free": plain(2, 1, 5), "fixed": plain(0.5, 7), "own": plain(0.25, 2)})
READINGS = [(2, 1, 1.5), (2, 5, 1.5), *[(0.5, 7, 1.5)] * 3, (0.25, 2, 0.5)]


def test_a_study_is_judged_as_the_sum_of_its_runs(engine):
    problem = line(experiments=MIXED, budget=6)
    assert problem.violations(BY_HAND) == []
    assert np.allclose(pyoed.fisher_information(problem, BY_HAND, engine=engine), matrix(READINGS))
    assert pyoed.score(problem, BY_HAND, "linearised", engine=engine) == pytest.approx(gain(READINGS), rel=1e-5)
    assert pyoed.information_gain(problem, BY_HAND, engine=engine).value == pytest.approx(gain(READINGS), abs=0.04)
    table = pyoed.simulate(problem, BY_HAND, {"a": 3, "b": 1}, engine=engine)
    assert list(table["experiment"]) == ["free", "free", "fixed", "fixed", "fixed", "own"]
    assert np.allclose(table["value"], [3 * u * time + 1 for u, time, _ in READINGS])
    assert pyoed.compare(problem, [BY_HAND], ["d"], engine=engine)["cost"].tolist() == [6, 6]


def test_repeats_of_any_noise_are_replicates():
    sensors = {"y": Sensor("y", 0.5, relative=0.2)}
    study = line(sensors=sensors, experiments={"group": Experiment(repeats=3)}, budget=6)
    single, thrice = line(sensors=sensors), plain(1, 2, 2, 2, 4, 4, 4)
    assert np.allclose(pyoed.fisher_information(study, plain(1, 2, 4)), pyoed.fisher_information(single, thrice))
    gains = pyoed.information_gain(study, plain(1, 2, 4)), pyoed.information_gain(single, thrice)
    assert gains[0].value == pytest.approx(gains[1].value, abs=0.04)


def test_the_gradient_reaches_each_experiments_controls(engine):
    model = pyoed.Model(lambda t, x, u, p: [u.u - p.a * x.y**2], {"y": lambda u, p: p.b}, ["a", "b"], ["u"])
    experiments = {"a": Experiment(), "b": Experiment({"u": Control(0, 1, 2)}, times=[1, 2])}
    prior, controls = pyoed.Prior.lognormal({"a": 1, "b": 1}, sd=0.2), {"u": Control(0, 2, 3)}
    problem = Problem(model, prior, {"y": Sensor("y", 0.1)}, TIMES, 3, controls, rtol=1e-10, experiments=experiments)
    flat, weights = np.array([0.3, 1.2, 0.7, 0.9, 0.2]), np.full((7, 1), 0.4)
    for criterion in ("d", "tilt"):
        objective = pyoed.Objective(problem, criterion, engine=engine)
        expected = optimize.approx_fprime(flat, lambda each, of=objective: of(each, weights)[0], 1e-6)
        assert np.allclose(objective(flat, weights)[1], expected, rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("criterion", ["d", "eig"])
def test_free_controls_go_to_opposite_bounds(criterion, engine):
    problem = line(experiments=2, budget=2, sensors={"y": Sensor("y", 0.5)})
    result = pyoed.optimize(problem, criterion, engine=engine)
    assert sorted(taken(result.design)) == [(-1, 5, 1.5), (2, 5, 1.5)] and problem.violations(result) == []


@pytest.mark.parametrize("criterion", ["linearised", "eig"])
def test_the_best_conditions_are_chosen(criterion):
    levels = [0.1, -0.3, 0.4, 0.0, 0.9, 0.2, 0.6, -0.1]
    conditions = {f"u = {level}": Experiment({"u": level}) for level in levels}
    problem = line(experiments=conditions, choose=2, budget=5, times=[1, 2, 3])
    cells = [[(level, time, 1.5) for time in (1, 2, 3)] for level in levels]
    best = max(gain(each) for a, b in itertools.combinations(cells, 2) for each in itertools.combinations(a + b, 5))
    result = pyoed.optimize(problem, criterion)
    assert len(result.design.experiments) == 2 and problem.violations(result) == []
    assert gain(taken(result.design)) == pytest.approx(best, abs=1e-6 if criterion == "linearised" else 0.02)
    assert problem.violations(pyoed.even_design(problem)) == []


@pytest.mark.parametrize("criterion", ["d", "eig"])
def test_replicates_gather_at_the_ends_of_a_line(criterion, engine):
    sensors = {"y": Sensor("y", 0.5, replicates=3)}
    problem = line(sensors=sensors, budget=6, times=np.arange(11.0), controls={"u": Control(1, 1)}, min_spacing=2)
    result = pyoed.optimize(problem, criterion, engine=engine)
    assert result.design.schedule["time"].tolist() == [0, 0, 0, 10, 10, 10]
    assert problem.violations(result) == [] and result.relaxed.schedule["weight"].sum() == pytest.approx(6, abs=1e-2)
    assert problem.violations(plain(1, 4, 4, 4, 4)) == ["the replicates of sensor 'y'"]


@pytest.mark.parametrize("criterion", ["linearised", "eig"])
def test_a_baseline_is_taken_only_in_the_chosen_conditions(criterion):
    conditions, sensors = (
        [Experiment({"u": level}) for level in (0.1, 0.9, 0.3, 0.6, 0)],
        {"y": Sensor("y", 1.5, required=[0])},
    )
    problem = line(sensors=sensors, experiments=conditions, choose=2, budget=5, times=[0, 1, 2])
    design = pyoed.optimize(problem, criterion).design
    assert [each[:2] for each in taken(design)] == [(0.9, 0), (0.9, 1), (0.9, 2), (0.6, 0), (0.6, 2)]
    assert problem.violations(design) == [] and problem.violations(pyoed.even_design(problem)) == []
    assert problem.violations(Design.join({"2": plain(0.9, 2)})) == [
        "the required readings of sensor 'y' in experiment '2'"
    ]


def test_an_experiment_lasts_until_the_models_last_dose():
    model = pyoed.Model(lambda t, x, u, p: [-p.k * x.c], {"c": 1}, ["k"], doses=[pyoed.Dose("c", 4, 1)])
    short = {"short": Experiment(times=[1, 2])}
    problem = pyoed.Problem(model, {"k": 0.5}, {"y": Sensor("c", 0.1)}, [8], 1, experiments=short)
    assert problem.parts["short"].horizon == 4


def test_a_group_too_large_for_its_noise_can_be_split():
    sensors = {name: Sensor("y", 1, detection_limit=0.5) for name in "abc"}
    with pytest.raises(pyoed.InputError, match="several experiments with equally many repeats"):
        line(sensors=sensors, experiments=[Experiment(repeats=24)], budget=48)
    assert line(sensors=sensors, experiments=[Experiment(repeats=12)] * 2, budget=48).repeats == {"1": 12, "2": 12}


def test_replicates_steer_with_their_full_weight():
    problem = line(sensors={"y": Sensor("y", 1.5, replicates=2, required=[1])}, times=[1, 5])
    result = pyoed.optimize(problem)
    assert result.design == plain(2, 1, 1, 5, 5)
    assert result.value == pytest.approx(gain([(2, 1, 1.5), (2, 5, 1.5)] * 2), abs=0.04)
    with pytest.raises(pyoed.InputError, match="cannot choose replicates"):
        pyoed.optimize(problem, "tilt")


def test_rooney_and_biegler():
    model = pyoed.Model(lambda t, x, u, p: [p.k * (p.a - x.y)], {"y": 0}, ["a", "k"])
    sensors, times = {"y": Sensor("y", 0.1, budget=1)}, np.linspace(1, 10, 901)
    result = pyoed.optimize(Problem(model, {"a": 15, "k": 0.5}, sensors, times, 2, experiments=2), "d")
    assert sorted(result.design.schedule["time"]) == pytest.approx([1.93, 10])
    assert result.value / np.log(10) == pytest.approx(6.028, abs=5e-4)


def test_together_is_no_worse_than_in_turn():
    single = pyoed.examples.load("lotka-lognormal", budget=3, times=np.arange(1.0, 13))
    first = pyoed.optimize(single, "linearised", starts=4)
    second = pyoed.optimize(single, pyoed.Linearised(earlier=pyoed.fisher_information(single, first)), starts=4)
    both = single.replace(experiments=2, budget=6)
    in_turn = pyoed.score(both, Design.join([first, second]), "linearised")
    assert in_turn == pytest.approx(first.value + second.value, rel=1e-4)
    assert pyoed.optimize(both, "linearised").value >= in_turn - 1e-3


@pytest.mark.parametrize("seed", range(8))
def test_every_design_keeps_every_rule(seed):
    rng = np.random.default_rng(seed)
    sensors = {"y": Sensor("y", 1, replicates=rng.integers(1, 3)), "z": Sensor("y", 0.5, cost=2.5, budget=1)}
    experiments = [
        Experiment(
            {"u": [0.5, Control(0, 1, 3, max_total=2), [0.1, 1]][rng.integers(3)]},
            [None, ["y"], {"w": Sensor("y", 2, required=[2])}][rng.integers(3 if number < 2 else 2)],
            np.arange(1.0, rng.integers(6, 12)),
            [None, 3][rng.integers(2)],
            rng.integers(1, 3),
        )
        for number in range(4)
    ]
    problem = line(sensors=sensors, experiments=experiments, budget=7, min_spacing=1.5, choose=[None, 2][seed % 2])
    result = pyoed.optimize(problem, ["eig", "a"][seed // 2 % 2], starts=2)
    assert problem.violations(result) == [] and problem.violations(pyoed.even_design(problem)) == []
    for name, part in result.design.experiments.items():
        assert problem.parts[name].violations(part) == []
    again = pyoed.optimize(pickle.loads(pickle.dumps(problem)), "a", starts=0, start=result)
    assert again.value <= pyoed.score(problem, result, "a") * (1 + 1e-6)


def test_designs_join_and_part():
    assert Design.join(BY_HAND.experiments) == BY_HAND and BY_HAND.experiments["own"] == plain(0.25, 2)
    assert list(BY_HAND.schedule) == ["experiment", "time", "sensor", "weight"]
    assert Design(BY_HAND.controls, BY_HAND.schedule) == BY_HAND and plain(1, 2).experiments == {}
    assert list(Design.join([plain(1), plain(2, 3)]).experiments) == ["1", "2"]
    labelled = pd.DataFrame({"experiment": ["first"], "time": [2], "sensor": ["y"]})
    assert Design({"u": 1}, labelled) == plain(1, 2)


def test_broken_rules_name_their_experiment():
    design = Design.join({"free": plain(3, 1, 2, 3), "fixed": plain(0.4, 7)})
    assert line(experiments=MIXED, budget=5).violations(design) == [
        "the budget",
        "the bounds of control 'u' in experiment 'free'",
        "the budget in experiment 'free'",
        "the bounds of control 'u' in experiment 'fixed'",
    ]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"experiments": 10**9}, "past the limit of 500"),
        ({"experiments": 400, "times": np.arange(1.0, 100)}, "candidate times are past the limit"),
        ({"experiments": {}}, "empty"),
        ({"experiments": {"a": 1}}, "must be a pyoed.Experiment"),
        ({"experiments": {"a": Experiment({"v": 1})}}, "In experiment 'a'.*'v'"),
        ({"experiments": {"a": Experiment(sensors=["z"])}}, "In experiment 'a'.*'z'"),
        ({"experiments": {"a": Experiment(times=[2, 1])}}, "In experiment 'a': times must increase"),
        ({"experiments": {"a": Experiment(repeats=5)}}, "buys no reading"),
        ({"experiments": 2, "choose": 3}, "more than the 2"),
        ({"choose": 1}, "choose picks among experiments"),
    ],
)
def test_bad_studies_are_refused(changes, words):
    with pytest.raises(pyoed.PyOEDError, match=words):
        line(**changes)


def test_a_design_must_fit_its_problem():
    with pytest.raises(pyoed.InputError, match="Design.join"):
        pyoed.score(line(experiments=2), plain(1, 2), "d")
    with pytest.raises(pyoed.InputError, match="pass one of design.experiments"):
        pyoed.score(line(), BY_HAND, "d")
    with pytest.raises(pyoed.InputError, match="experiment 'free'"):
        pyoed.score(line(experiments=2), BY_HAND, "d")
