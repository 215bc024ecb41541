"""Stating rival models, and what is refused."""

import numpy as np
import pytest
from rival_models import CURVE, LINE, TIMES, at, curve, line, nested

import pyoed


@pytest.mark.parametrize(
    ("other", "words"),
    [
        (lambda: line(0.1, budget=4), "their budget"),
        (lambda: line(0.1).replace(times=TIMES[1:]), "their times"),
        (lambda: line(0.1).replace(sensors={"z": pyoed.Sensor("height", 1)}), "'y' against 'z'"),
        (lambda: line(0.1, cost=0.5), "cost of sensor 'y'"),
        (lambda: line(None, noise="poisson"), "kind of noise"),
        (lambda: line(0.1).replace(experiments=2), "their experiments"),
    ],
)
def test_rivals_share_one_experiment(other, words):
    with pytest.raises(pyoed.InputError, match=words):
        pyoed.rivals({"a": curve(0.1), "b": other()})


def test_bad_arguments_are_named():
    problem, pair = nested(0.1)[0], {"a": line(1), "b": curve(1)}
    for call, words in [
        (lambda: pyoed.rivals(list(pair.values())), "dict by name"),
        (lambda: pyoed.rivals({"a": line(1)}), "at least two"),
        (lambda: pyoed.rivals({"a": line(1), "b": CURVE}), "Problem of one model"),
        (lambda: pyoed.rivals({"a": line(1), "b": problem}), "Problem of one model"),
        (lambda: pyoed.rivals(dict.fromkeys(map(str, range(33)), pair["a"])), "past the limit"),
        (lambda: pyoed.rivals(pair, {"a": 1, "c": 1}), "Unknown model 'c'"),
        (lambda: pyoed.rivals(pair, [1, -1]), "negative"),
        (lambda: problem.replace(prior=pyoed.Prior.normal({"a": 1}, sd=1)), "dict of priors by model"),
        (lambda: problem.replace(target="a"), "no common target"),
        (lambda: pyoed.simulate(problem, at([1])), "model="),
        (lambda: pyoed.simulate(problem, at([1]), model="lines"), "Did you mean 'line'"),
        (lambda: pyoed.simulate(pair["a"], at([1]), model="a"), "only one"),
        (lambda: pyoed.fisher_information(problem, at([1])), "take one model"),
        (lambda: pyoed.estimation_errors(problem, at([1])), "take one model"),
        (lambda: pyoed.convergence(problem, at([1])), "rival"),
        (lambda: pyoed.information_gain(problem, at([1]), method="paper"), "no rival models"),
        (lambda: pyoed.optimize(problem.replace(weights=[1, 0])), "nothing to tell apart"),
    ]:
        with pytest.raises(pyoed.PyOEDError, match=words):
            call()


@pytest.mark.parametrize("criterion", ["a", "d", "e", "linearised", "inst", "tilt"])
def test_criteria_about_parameters_are_refused(criterion):
    problem = nested(0.1)[0]
    for call in (lambda: pyoed.optimize(problem, criterion), lambda: pyoed.score(problem, at([1]), criterion)):
        with pytest.raises(pyoed.InputError, match="no meaning for the choice among rival models"):
            call()
    with pytest.raises(pyoed.InputError, match="rival"):
        pyoed.Objective(problem, criterion)


def test_replace_reaches_every_rival():
    problem = nested(0.1, weights=[1, 3])[0].replace(budget=2, prior={"line": {"slope": 4}})
    assert [each.budget for each in (problem, *problem.problems.values())] == [2, 2, 2]
    assert problem.weights.to_dict() == pytest.approx({"line": 0.25, "curve": 0.75})
    assert pyoed.simulate(problem, at([2]), model="line")["value"][0] == pytest.approx(8)
    assert "model 'curve', of weight 0.75: a, b" in repr(problem)


@pytest.mark.filterwarnings("ignore::pyoed.PyOEDWarning")
def test_the_order_and_the_states_behind_sensors_are_each_models_own():
    def stated(model, prior, state, order):
        sensors = {
            "both": pyoed.Sensor([state, lambda t, x, u, p: t], 0.1),
            "twice": pyoed.Sensor(lambda t, x, u, p: 2 * x[0], 0.1),
        }
        return pyoed.Problem(model, prior, {name: sensors[name] for name in order}, TIMES, 2)

    problem = pyoed.rivals(
        {
            "line": stated(LINE, {"slope": 1}, "height", ["both", "twice"]),
            "curve": stated(CURVE, {"a": 1, "b": 0.1}, "y", ["twice", "both"]),
        }
    )
    design = pyoed.Design({}, {"time": [1, 2], "sensor": ["both", "twice"]})
    data = pyoed.simulate(problem, design, model="curve")
    assert data["sensor"].tolist() == ["both[height]", "both[1]", "twice"]
    assert data["value"].to_numpy() == pytest.approx([1.1, 1, 4.8])
    evidences = pyoed.update(problem, design, data).log_evidences
    assert np.diff(evidences)[0] == pytest.approx((1**2 + 8**2) / 2, rel=1e-4)
