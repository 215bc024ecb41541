"""`smallest`, against closed forms."""

import math
import pickle

import numpy as np
import pytest
from population_models import in_all_groups, line, readings, viral_decay

import pyoed
from pyoed import Experiment, Random, Sensor

MANY = {"y": Sensor("y", 0.5, replicates=100)}


def test_a_guess_takes_the_fewest_readings_whose_standard_error_suffices(engine):
    """With m readings at 0 and n at 2, the slope's variance is 0.25 (1/m + 1/n) / 4."""
    result = pyoed.smallest(line(sensors=MANY, budget=200), sd={"b": 0.09}, engine=engine)
    fewest = next(n for n in range(2, 200) if (1 / (n // 2) + 1 / (n - n // 2)) / 16 <= 0.09**2)
    assert result.cost == result.value == len(result.design.schedule) == fewest
    assert {*result.design.schedule["time"]} == {0, 2} and "standard deviation of b" in repr(result)


def test_several_figures_are_met_together_at_the_least_cost():
    result = pyoed.smallest(line(sensors=MANY, budget=200, times=[0, 2]), sd={"a": 0.1}, rse={"b": 0.05})
    enough = (m + n for m in range(1, 99) for n in range(1, 99) if m >= 25 and (1 / m + 1 / n) / 16 <= 0.01)
    assert result.cost == min(enough)


def test_a_prior_counts_and_a_prediction_can_be_asked_for(tmp_path):
    prior, target = pyoed.Prior.normal({"a": 1.0, "b": 2.0}, sd=0.2), {"late": pyoed.Value("y", 2)}
    result = pyoed.smallest(line(sensors=MANY, budget=100, target=target).replace(prior=prior), sd={"late": 0.15})
    assert result.cost == math.ceil(0.25 * (1 / 0.15**2 - 1 / 0.2)) and {*result.design.schedule["time"]} == {2}
    pyoed.save(result, tmp_path / "result.json")
    assert repr(pyoed.load(tmp_path / "result.json")) == repr(result)


def test_the_fewest_subjects_for_a_power_are_retouts():
    problem = viral_decay()
    result = pyoed.smallest(problem, power={"beta": 0.8}, design=in_all_groups(problem, [1, 3, 7, 14, 28, 56]))
    assert result.design.repeats == {"off": 71, "on": 71} and result.cost == 142 * 6
    assert 0.8 <= pyoed.power(problem, result, "beta") < 0.805


def test_subjects_and_readings_are_chosen_together():
    """The typical intercept of N subjects with n readings at 0 has the variance (1 + 0.25 / n) / N."""
    group = {"all": Experiment(repeats=range(1, 201), cost=4)}
    model = pyoed.Model(lambda t, x, u, p: [0], {"y": lambda u, p: p.a}, ["a"])
    random = {"a": Random(1, law="normal")}
    problem = pyoed.Problem(
        model, {"a": 1.0}, {"y": Sensor("y", 1.5, replicates=6)}, [1], 2000, experiments=group, random=random
    )
    least = min((4 + n) * math.ceil((1 + 2.25 / n) / 0.2**2) for n in range(1, 7))
    assert pyoed.smallest(problem, sd={"a": 0.2}).cost == least


def test_a_design_of_one_experiment_is_repeated():
    result = pyoed.smallest(line(budget=500), sd={"b": 0.05}, design=readings([0, 2], "y"))
    assert result.cost == 2 * 50 and np.isclose(pyoed.forecast(line(budget=500), result).loc["b", "sd_after"], 0.05)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"sensors": MANY, "budget": 10}, r"0\.158 \(wanted 0\.05\).*budget stands in the way.*roughly 1\d0"),
        ({"budget": 9}, "too few readings on offer"),
    ],
)
def test_a_figure_out_of_reach_names_the_best_and_the_obstacle(changes, words):
    with pytest.raises(pyoed.UnreachableError, match=words) as caught:
        pyoed.smallest(line(**changes), sd={"b": 0.05})
    assert pickle.loads(pickle.dumps(caught.value)).result.cost == changes["budget"]


def test_confounded_parameters_are_named():
    prior = pyoed.Prior.normal({"a": 1.0, "b": 2.0}, sd=0.2)
    with pytest.raises(pyoed.UnreachableError, match="cannot tell 'b' apart from 'a'"):
        pyoed.smallest(line(sensors=MANY, times=[1], budget=20).replace(prior=prior), sd={"b": 0.05})


@pytest.mark.parametrize(
    ("figures", "words"),
    [({}, "Say what"), ({"sd": {"c": 1}}, "'c'"), ({"rse": {"b": 20}}, "0.2 for 20%"), ({"power": {"b": 0.01}}, "Any")],
)
def test_bad_figures_are_refused(figures, words):
    with pytest.raises(pyoed.InputError, match=words):
        pyoed.smallest(line(), **figures)
