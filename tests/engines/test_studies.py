"""Whole studies give the same numbers on both engines. Other tests hold the embedded engine to the truth."""

import numpy as np
import pandas as pd
import pytest
from models import tank
from rival_models import at, nested

import pyoed
from benchmarks.known_noise import KINDS, decay, design_at
from pyoed import Constraint, Control, Dose, Experiment, Sensor

pytestmark = pytest.mark.usefixtures("julia_ready")

GROUPS = {
    "free": Experiment(budget=2),
    "fixed": Experiment({"feed": 0.5}, repeats=2),
    "own": Experiment({"feed": Control(0, 2, intervals=2)}, {"level": Sensor("level", 0.2, 0.1)}, times=[0.5, 1, 2]),
}


def on_both(function, *arguments, **options):
    return [function(*arguments, **options, engine=engine) for engine in ("embedded", "julia")]


def assert_same_objective(problem, criterion):
    rng, objectives = np.random.default_rng(0), on_both(pyoed.Objective, problem, criterion)
    low, high = problem.control_rules.low, problem.control_rules.high
    point = rng.uniform(low, high), rng.uniform(0.1, 1, problem.schedule_rules.allowed.shape)
    for ours, theirs in zip(*(objective(*point) for objective in objectives), strict=True):
        assert np.isfinite(ours).all()
        np.testing.assert_allclose(theirs, ours, rtol=0, atol=1e-6 * np.abs(ours).max() + 1e-12)


def assert_same_judgement(problem, design):
    ours, theirs = on_both(pyoed.simulate, problem, design, noise=True)
    pd.testing.assert_frame_equal(theirs, ours, rtol=1e-6)
    ours, theirs = on_both(pyoed.fisher_information, problem, design)
    np.testing.assert_allclose(theirs, ours, rtol=0, atol=1e-6 * np.abs(np.asarray(ours)).max())
    ours, theirs = on_both(pyoed.information_gain, problem, design, method="nested", outer=256, inner=512)
    assert theirs.value == pytest.approx(ours.value, abs=1e-4)


def groups(**changes):
    return tank(**{"experiments": GROUPS, "budget": 6, "rtol": 1e-10} | changes)


def dosed_from_rest():
    model = pyoed.Model(
        lambda t, x, u, p: [u.feed - p.drain * x.level, p.drain * x.level - p.gain * x.waste**2],
        {"level": 1.0, "waste": 0.2},
        ["gain", "drain"],
        ["feed"],
        doses=[Dose("level", lambda u, p: p.drain / 2, "feed")],
        equilibrate={"feed": 0.3},
    )
    return groups(model=model)


@pytest.mark.parametrize("criterion", ["inst", "tilt", "linearised", "a", "d", "e"])
@pytest.mark.parametrize("study", [groups, dosed_from_rest])
def test_the_criteria_of_several_experiments_agree(study, criterion):
    assert_same_objective(study(), criterion)


@pytest.mark.filterwarnings("ignore::pyoed.PyOEDWarning")
def test_several_experiments_agree_from_design_to_posterior():
    problem = groups()
    design = pyoed.even_design(problem)
    assert_same_judgement(problem, design)
    data = pyoed.simulate(problem, design, noise=True)
    ours, theirs = on_both(pyoed.fit, problem, design, data, starts=4)
    assert dict(theirs.estimate) == pytest.approx(dict(ours.estimate), rel=1e-4)
    ours, theirs = on_both(pyoed.update, problem, design, data)
    assert theirs.log_evidence == pytest.approx(ours.log_evidence, abs=1e-3)


@pytest.mark.filterwarnings("ignore::pyoed.PyOEDWarning")
@pytest.mark.parametrize("name", KINDS)
def test_each_kind_of_noise_agrees(name):
    problem = decay(KINDS[name].sensor)
    assert_same_objective(problem, "linearised")
    assert_same_judgement(problem, design_at([0.5, 2.5, 2.5, 6.0]))


@pytest.mark.parametrize("criterion", ["inst", "tilt"])
@pytest.mark.parametrize("noise", ["lognormal", "loglaplace"])
def test_the_surrogates_of_logarithmic_noise_agree(noise, criterion):
    assert_same_objective(groups(sensors={"level": Sensor("level", 0.2, noise=noise)}), criterion)


SEARCHES = {
    "experiments": {},
    "choose": {"experiments": {str(feed): Experiment({"feed": feed}) for feed in (0, 0.3, 1)}, "choose": 2},
    "replicates": {"sensors": {"level": Sensor("level", 0.3, replicates=3)}},
    "constraint": {"experiments": 2, "constraints": {"full": Constraint("level", high=2, probability=0.9)}},
}


@pytest.mark.parametrize("criterion", ["d", "eig"])
@pytest.mark.parametrize("name", SEARCHES)
def test_searches_agree(name, criterion):
    problem = groups(rtol=1e-6, **SEARCHES[name])
    ours, theirs = on_both(pyoed.optimize, problem, criterion, starts=2)
    assert theirs.engine == "julia" and problem.violations(theirs) == []
    assert theirs.value == pytest.approx(ours.value, abs=0.05 if criterion == "eig" else 1e-3)


def test_the_shares_within_limits_agree():
    problem = groups(constraints={"full": Constraint("level", 0.5, 1.6), "foul": Constraint("waste", high=3)})
    ours, theirs = map(pd.DataFrame, on_both(pyoed.constraint_shares, problem, pyoed.even_design(problem)))
    pd.testing.assert_frame_equal(theirs, ours, rtol=1e-6)


def test_rivals_agree():
    (problem, _), design = nested(0.2), at([0.5, 1, 2])
    ours, theirs = on_both(pyoed.information_gain, problem, design)
    assert theirs.value == pytest.approx(ours.value, abs=1e-4)
    ours, theirs = on_both(pyoed.update, problem, design, pyoed.simulate(problem, design, model="curve", noise=True))
    np.testing.assert_allclose(theirs.probabilities, ours.probabilities, atol=1e-4)
