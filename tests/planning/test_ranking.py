"""Ranking and screening, against the closed forms of a linear-Gaussian model."""

import numpy as np
import pytest

import pyoed
from pyoed.planning.screening import Screening

pytestmark = pytest.mark.filterwarnings("error::pyoed.PyOEDWarning")
TIMES = np.array([1.0, 2.0, 3.0, 4.0])
MODEL = pyoed.Model(lambda t, x, u, p: [u.push * p.a, p.b, 0.0], {"x": 0, "y": 0, "z": 1}, ["a", "b"], ["push"])
PRIOR = pyoed.Prior.normal({"a": 1, "b": 2}, sd={"a": 1, "b": 0.5})
SENSORS = {"x": pyoed.Sensor("x", 2.0), "y": pyoed.Sensor("y", 2.0), "z": pyoed.Sensor("z", 2.0)}


def problem(**changes):
    given = {"sensors": SENSORS, "times": TIMES, "budget": 2, "controls": {"push": pyoed.Control(1, 1)}}
    return pyoed.Problem(MODEL, PRIOR, **given | changes)


def gain(spread, times=(3, 4)):
    return np.log1p(spread**2 * np.sum(np.square(times)) / 4) / 2


def doses(**changes):
    return problem(experiments={f"dose {push}": pyoed.Experiment({"push": push}) for push in (0.1, 2, 0.7)}, **changes)


def test_sensors_are_ranked_by_their_best_designs(engine):
    table = pyoed.rank(problem(), engine=engine)
    assert list(table.index) == ["x", "y", "z"]
    assert table["value"].to_numpy() == pytest.approx([gain(1), gain(0.5), 0], abs=0.04)
    assert table.loc["y", "design"].schedule[["time", "sensor"]].to_numpy().tolist() == [[3, "y"], [4, "y"]]
    assert list(table["cost"]) == [2, 2, 2]


def test_a_target_changes_the_order():
    assert pyoed.rank(problem(target="b"), among=["x", "y"]).index.tolist() == ["y", "x"]


def test_experiments_are_ranked_and_their_designs_serve_the_whole_problem():
    whole = doses(sensors={"x": SENSORS["x"]})
    table = pyoed.rank(whole, by="experiment")
    assert list(table.index) == ["dose 2", "dose 0.7", "dose 0.1"]
    assert table["value"].to_numpy() == pytest.approx([gain(2), gain(0.7), gain(0.1)], abs=0.04)
    assert not whole.violations(table["design"].iloc[1])


def test_smaller_comes_first_where_it_is_better_and_a_singular_design_last():
    sensors = {
        "x": pyoed.Sensor("x", 0.01),
        "rough": pyoed.Sensor(["x", "y"], 2.0),
        "fine": pyoed.Sensor(["x", "y"], 1.0),
    }
    table = pyoed.rank(problem(sensors=sensors), criterion="a")
    assert list(table.index) == ["fine", "rough", "x"]
    assert table["value"].to_numpy() == pytest.approx([2 / 25, 8 / 25, np.inf])  # x alone leaves b unknown


def test_a_sensor_that_cannot_spend_the_budget_alone_spends_what_it_can():
    sensors = {"x": SENSORS["x"], "y": SENSORS["y"], "dear": pyoed.Sensor("x", 0.1, cost=9)}
    with pytest.warns(pyoed.PyOEDWarning, match="no value for 'dear'.*buys no reading"):
        table = pyoed.rank(problem(sensors=sensors, budget=4, min_spacing=2))
    assert table.loc["x", "value"] == pytest.approx(gain(1, (2, 4)), abs=0.04)


def test_a_sensor_is_ranked_in_the_experiments_that_have_it():
    experiments = {"strong": pyoed.Experiment({"push": 2}, ["y"]), "weak": pyoed.Experiment({"push": 0.1}, ["x", "y"])}
    table = pyoed.rank(problem(sensors={name: SENSORS[name] for name in "xy"}, experiments=experiments))
    assert table["value"].to_numpy() == pytest.approx([gain(0.5, (4, 4)), gain(0.1)], abs=0.04)


def test_rivals_are_ranked_by_which_sensor_tells_them_apart():
    shifted = problem(controls={"push": pyoed.Control(1, 1)}).replace(
        prior=pyoed.Prior.normal({"a": 1, "b": 9}, sd={"a": 1, "b": 0.5})
    )
    with pytest.warns(pyoed.PyOEDWarning, match="For 'x': No design that was found tells the models apart"):
        table = pyoed.rank(pyoed.rivals({"slow": problem(), "fast": shifted}), among=["x", "y"], starts=1)
    assert table["value"].to_dict() == pytest.approx({"y": np.log(2), "x": 0}, abs=0.03)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"by": "sensors"}, "sensor"), ({"by": "experiment"}, "one experiment"), ({"among": ["w"]}, "'w'")],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(pyoed.InputError, match=message):
        pyoed.rank(problem(), **arguments)


def test_screening_meets_the_closed_form(engine):
    pairs = Screening(doses(), 0, engine).pairs()
    truth = [[gain(push), gain(0.5), 0] for push in (0.1, 2, 0.7)]
    assert pairs.to_numpy() == pytest.approx(np.array(truth), abs=0.03)


def test_screening_counts_only_what_is_learnt_of_the_target():
    screening = Screening(doses(target={"sum": lambda p: p.a + p.b}), 0, "embedded")
    left = 1 / (1 + 4 * 16 / 4) + 1 / (4 + 16 / 4)  # x and y, each once at the last time
    both, alone = screening.gains(["dose 2"], [["x", "y"], ["x"]])
    assert both == pytest.approx(np.log(1.25 / left) / 2, abs=0.06)
    assert alone == pytest.approx(np.log(1.25 / (1 / 26 + 0.25)) / 2, abs=0.06)


def test_screening_sees_a_detection_limit_and_replicates():
    sensors = {"hidden": pyoed.Sensor("x", 2.0, detection_limit=100), "twice": pyoed.Sensor("x", 2.0, replicates=2)}
    pairs = Screening(problem(sensors=sensors), 0, "embedded").pairs()
    assert pairs.to_numpy()[0] == pytest.approx([0, gain(1, (4, 4))], abs=0.03)


def test_screening_drops_an_experiment_that_fails_more_often_than_an_estimate_bears():
    """y' = dose k y² blows up before t = 1 where dose k > 1: for 3% of the prior at the high dose."""
    model = pyoed.Model(lambda t, x, u, p: [u.dose * p.k * x.y**2], {"y": 1}, ["k"], ["dose"])
    experiments = {"low": pyoed.Experiment({"dose": 0.2}), "high": pyoed.Experiment({"dose": np.exp(-1.88 * 0.3)})}
    prior, sensors = pyoed.Prior.lognormal({"k": 1}, sd=0.3), {"y": pyoed.Sensor("y", 0.1)}
    problem = pyoed.Problem(model, prior, sensors, [0.5, 1], 2, experiments=experiments)
    assert Screening(problem, 0, "embedded").failed == ["high"]
