"""A design's own numbers of repeats, what runs cost, and the search for those numbers."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from population_models import line, readings
from scipy import stats

import pyoed
from pyoed import Design, Experiment, InputError

PRIOR = {"a": stats.norm(1, 1), "b": stats.norm(2, 1)}
ROWS = np.array([[1, 0], [1, 2]]) / 0.5


@pytest.mark.parametrize("experiments", [None, {"g": Experiment(repeats=3)}, {"g": Experiment(repeats=range(1, 9))}])
def test_the_repeats_of_a_design_count_everywhere(experiments, tmp_path):
    problem, design = line(PRIOR, experiments=experiments, budget=8), readings([0, 2], "y", repeats=5)
    matrix = 5 * ROWS.T @ ROWS
    assert pyoed.fisher_information(problem, design).to_numpy() == pytest.approx(matrix, rel=1e-5)
    assert pyoed.score(problem, design, "d") == pytest.approx(np.linalg.slogdet(matrix)[1], rel=1e-5)
    gain = pyoed.information_gain(problem, design, precision=0.03)
    assert gain.value == pytest.approx(np.linalg.slogdet(np.eye(2) + matrix)[1] / 2, abs=0.1)
    assert (problem.cost(design), problem.violations(design)) == (10, ["the budget"])
    data = pyoed.simulate(problem, design)
    assert len(data) == 10
    if experiments:
        with pytest.warns(pyoed.PyOEDWarning, match="breaks the budget"):
            assert (
                pd.read_csv(pyoed.write_protocol(problem, design, tmp_path / "plan.csv"))["action"] == "read"
            ).sum() == 10


def test_a_group_without_runs_counts_for_nothing():
    groups = {"a": Experiment(repeats=range(0, 9), cost=3), "b": Experiment(repeats=range(2, 9, 2), cost=1)}
    problem, design = line(PRIOR, experiments=groups), readings([0, 2], "y", repeats={"a": 0, "b": 4})
    assert (problem.cost(design), problem.violations(design)) == (12, [])
    assert pyoed.fisher_information(problem, design).to_numpy() == pytest.approx(4 * ROWS.T @ ROWS, rel=1e-5)
    assert set(pyoed.simulate(problem, design)["experiment"]) == {"b"}
    assert problem.violations(design.with_repeats({"a": 0, "b": 3})) == [
        "the repeats of experiment 'b', 2 to 8 in steps of 2"
    ]
    with pytest.raises(InputError, match="repeats of experiment 'a' open"):
        pyoed.score(problem, design.with_repeats(None), "d")
    with pytest.raises(InputError, match="Unknown experiment 'c'"):
        problem.cost(design.with_repeats({"a": 1, "b": 2, "c": 2}))


def test_repeats_are_saved_shown_and_compared(tmp_path):
    joined = Design.join({"a": readings([0], repeats=4), "b": readings([1])})
    for design in (joined, readings([1], repeats=7)):
        assert pyoed.load(pyoed.save(design, tmp_path / "d.json")) == design == pickle.loads(pickle.dumps(design))
        assert json.loads((tmp_path / "d.json").read_text())["version"] == 3
        assert design != design.with_repeats(None)
    assert (joined.repeats, joined.experiments["a"].repeats) == ({"a": 4}, 4)
    assert "Repeats\n  a  4" in repr(joined)


@pytest.mark.parametrize("choose", [None, 2])
def test_runs_are_paid_from_the_budget(choose, tmp_path):
    groups = {"a": Experiment(repeats=2, cost=3), "b": Experiment(cost=7)}
    problem = line(experiments=groups, budget=17, choose=choose)
    result = pyoed.optimize(problem, "d")
    counts = result.design.schedule["experiment"].value_counts()
    expected = 6 + 2 * counts.get("a", 0) + 7 * (choose is None or "b" in counts) + counts.get("b", 0)
    assert 15 < result.cost == expected <= 17
    assert problem.violations(result) == problem.violations(pyoed.even_design(problem)) == []
    assert pyoed.load(pyoed.save(result, tmp_path / "r.json")).cost == result.cost


def test_a_budget_that_pays_for_no_reading_is_refused():
    with pytest.raises(InputError, match="runs cost 30, over the budget of 24"):
        line(experiments=[Experiment(repeats=10, cost=3)])
    with pytest.raises(InputError, match="fewest repeats and a reading cost 40"):
        line(experiments=[Experiment(repeats=range(10, 20), cost=3)])
    with pytest.raises(InputError, match="positive number"):
        Experiment(repeats=range(0))


@pytest.mark.parametrize(
    ("criterion", "changes"),
    [
        ("d", {}),
        ("eig", {}),
        ("d", {"random": {"a": pyoed.Random(0.5, law="normal")}}),
        ("d", {"random": {"a": pyoed.Random(0.5, law="normal")}, "budget": 11}),
    ],
)
def test_a_group_whose_range_leaves_out_zero_is_read(criterion, changes):
    """Its readings are worth less than they cost, but a group without any would not be run."""
    poor, good = Experiment(sensors=["rough"], repeats=range(3, 9), cost=2), Experiment(repeats=range(12))
    sensors = {"y": pyoed.Sensor("y", 0.5), "rough": pyoed.Sensor("y", 50)}
    problem = line(PRIOR, sensors=sensors, experiments={"good": good, "poor": poor}, **changes)
    result = pyoed.optimize(problem, criterion, starts=2)
    assert result.design.repeats["poor"] == 3 and len(result.design.experiments["poor"].schedule) == 1
    assert not problem.violations(result) and not problem.violations(pyoed.even_design(problem))
    with pytest.raises(InputError, match="cost 9. Raise"):
        problem.replace(budget=8.5)


@pytest.mark.parametrize("others", [4, range(12)])
def test_subjects_who_are_paid_for_are_read(others):
    groups = {"good": Experiment(repeats=others), "poor": Experiment(sensors=["rough"], repeats=3, cost=2)}
    sensors, random = {"y": pyoed.Sensor("y", 0.5), "rough": pyoed.Sensor("y", 50)}, {"a": pyoed.Random(0.5)}
    result = pyoed.optimize(line(sensors=sensors, experiments=groups, random=random, budget=22), "d", starts=2)
    assert len(result.design.experiments["poor"].schedule) == 1 and result.cost <= 22
