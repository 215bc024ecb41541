"""Predictions against closed forms, with their derivatives against differences of those."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import special

import pyoed
from pyoed import Area, Control, Dose, Model, Peak, Prior, Problem, Sensor, Value
from pyoed.simulation.simulator import Simulator
from pyoed.simulation.targets import target_jacobian, target_values


def problem_of(model, medians, target, **more):
    sensors = {"y": Sensor(list(model.states)[-1], 0.1)}
    return Problem(model, Prior.lognormal(medians, sd=0.2), sensors, [1, 2, 4], 2, rtol=1e-9, target=target, **more)


def assert_exact(problem, truth, engine):
    """`truth` maps the parameters, as arguments, to a list of the targets."""
    simulator, nodes = Simulator(problem, engine), problem.prior.sample(16).to_numpy()
    np.testing.assert_allclose(target_values(simulator, nodes), np.transpose(truth(*nodes.T)), rtol=1e-6, atol=1e-8)
    steps = 1e-6 * np.eye(nodes.shape[1])
    slopes = [np.subtract(truth(*(nodes + step).T), truth(*(nodes - step).T)) / 2e-6 for step in steps]
    np.testing.assert_allclose(target_jacobian(simulator, nodes), np.transpose(slopes), rtol=1e-4, atol=1e-6)


ORAL = Model(lambda t, x, u, p: [-p.ka * x.gut, p.ka * x.gut - p.k * x.c], {"gut": 1, "c": 0}, ["ka", "k"])


def test_values_peaks_areas_and_formulas_of_an_oral_dose(engine):
    def truth(ka, k):
        def c(t):
            return ka / (ka - k) * (np.exp(-k * t) - np.exp(-ka * t))

        peak = c(np.log(ka / k) / (ka - k))
        mixed = np.log(peak / c(9)) - 2 * c(1) ** 2 / k + special.expit(np.sqrt(1 / k))
        return [c(9), np.exp(-ka), peak, c(0.2), c(3), 1 / k, mixed, np.where(peak > 0.7, c(1), 0.5)]

    late, peak, whole = Value("c", 9), Peak("c"), Area("c", end=np.inf)
    mixed = np.log(peak / late) - 2 * Value("c", 1) ** 2 / (lambda p: p.k) + special.expit(np.sqrt(whole))
    windows = [Peak("c", end=0.2), Peak("c", 3, 20)]
    targets = [late, Value("gut", 1), peak, *windows, whole, mixed, np.where(peak > 0.7, Value("c", 1), 0.5)]
    assert_exact(problem_of(ORAL, {"ka": 2, "k": 0.3}, targets), truth, engine)


def test_peaks_at_moving_doses_and_kinks(engine):
    doses = [Dose("c", 0.5, 1), Dose("c", lambda u, p: p.lag, 1), Dose("d", 0, 1, lambda u, p: p.lag)]
    model = Model(lambda t, x, u, p: [-p.k * x.c, -p.k * x.d], {"c": 0, "d": 0}, ["k", "lag"], doses=doses)

    def truth(k, lag):
        after = 1 + np.exp(-k * (lag - 0.5))
        trough = np.minimum(after - 1, after * np.exp(-k * (3.5 - lag)))
        return [after, -np.expm1(-k * lag) / (k * lag), -trough, 1 + 0 * k]

    targets = [Peak("c"), Peak("d"), Peak(lambda t, x, u, p: -x.c, start=0.5, end=3.5), Peak("c", 0.5, 0.7)]
    assert_exact(problem_of(model, {"k": 0.5, "lag": 2.2}, targets), truth, engine)


FED = Model(lambda t, x, u, p: [u.feed - p.k * x.c], {"c": 0}, ["k"], ["feed"])


def test_predictions_under_their_own_controls(engine):
    def truth(k):
        def filled(t):
            return -np.expm1(-k * t) / k

        return [filled(2) * np.exp(-6 * k), 3 / k, filled(2), filled(7), filled(2), (8 - filled(8)) / k]

    pulse, long = {"feed": [1, 0]}, {"feed": Control.fixed([1, 0], switches=[7])}
    targets = [Value("c", 8, controls=pulse), Value("c", np.inf, controls={"feed": [0, 3]})]
    targets += [Peak("c", controls=pulse), Peak("c", end=12, controls=long)]
    targets += [Peak(lambda t, x, u, p: u.feed * x.c, controls=pulse), Area("c", 0, 8, controls={"feed": 1})]
    assert_exact(problem_of(FED, {"k": 0.5}, targets, controls={"feed": Control(0, 1, 2)}), truth, engine)


def test_the_peak_of_a_stiff_plateau_and_of_a_narrow_spike(engine):
    def dynamics(t, x, u, p):
        return [-p.fast * x.a, p.fast * (x.a - 2 * x.b), p.level - x.slow, p.fast * (x.slow - x.c)]

    model = Model(dynamics, {"a": 1, "b": 0, "slow": 0, "c": 0}, ["fast", "level"])
    problem = problem_of(model, {"fast": 1e5, "level": 2}, [Peak("b"), Peak("c", end=500)]).replace(rtol=1e-6)
    draws = problem.prior.sample(32)
    found = pyoed.predict(problem, draws, engine=engine)
    np.testing.assert_allclose(found, np.transpose([np.full(32, 0.25), draws["level"]]), rtol=2e-5)


def test_predictions_pickle_and_show():
    formula = np.log(Peak("c", 1) / Value(lambda t, x, u, p: 2 * x.c, 9)) + sum(Value("c", t) for t in range(300))
    problem = problem_of(ORAL, {"ka": 2, "k": 0.3}, {"ratio": formula})
    pd.testing.assert_frame_equal(pyoed.predict(pickle.loads(pickle.dumps(problem))), pyoed.predict(problem))
    assert repr(-np.log(2 * Peak("c", 1))) == "negative(log((2.0 * Peak(output='c', start=1.0))))"
    assert "ratio" in repr(problem)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: max(Peak("c"), Value("c", 1)), "np.maximum"),
        (lambda: math.log(Peak("c")), "np.log for math.log"),
        (lambda: Peak("c") * "k", "lambda p: p.k"),
        (lambda: Value("c", np.nan), "finite"),
        (lambda: problem_of(ORAL, {"ka": 2, "k": 0.3}, 2 * Value("c", -1)), "before the start"),
        (lambda: problem_of(ORAL, {"ka": 2, "k": 0.3}, 2 * Value("z", 1)), "state 'z'"),
        (lambda: problem_of(ORAL, {"ka": 2, "k": 0.3}, Peak("c", 5)), "is empty"),
        (lambda: problem_of(FED, {"k": 1}, -Peak("c"), controls={"feed": Control(0, 1)}), "control 'feed'"),
    ],
)
def test_a_bad_prediction_is_explained(make, words):
    with pytest.raises(pyoed.PyOEDError, match=words):
        make()


def test_a_comparison_does_not_hide_a_failed_trajectory():
    model = Model(lambda t, x, u, p: [p.k * x.c**2], {"c": 1}, ["k"])
    problem = problem_of(model, {"k": 0.05}, Value("c", 10) > 3)
    with pytest.warns(pyoed.PyOEDWarning, match="1 of the 3"):
        found = pyoed.predict(problem, pd.DataFrame({"k": [0.05, 0.08, 0.2]}))
    np.testing.assert_array_equal(found["target"], [0, 1, np.nan])


DRIFT = Model(lambda t, x, u, p: [p.b], {"c": lambda u, p: p.a}, ["a", "b"])


def drift(prior, target, sigma=0.5):
    return Problem(DRIFT, prior, {"y": Sensor("c", sigma)}, [0, 1, 2], 1, target=target)


def test_the_gain_about_a_prediction_under_a_small_table_of_samples():
    table = Prior.from_samples(Prior.normal({"a": 0, "b": 0}, sd=1).sample(256))
    result = pyoed.optimize(drift(table, Value("c", 6)))
    assert list(result.design.schedule["time"]) == [2]
    assert result.value == pytest.approx(-np.log(1 - 13**2 / (37 * 5.25)) / 2, abs=0.08)


def test_the_gain_about_a_target_under_a_list_of_hypotheses():
    table = Prior.from_samples({"a": [0, 0, 1, 1], "b": [0, 5, 0, 5]})
    result = pyoed.optimize(drift(table, Value("c", 0), 0.01).replace(times=[0, 0.2]))
    assert list(result.design.schedule["time"]) == [0] and result.value == pytest.approx(np.log(2), abs=0.01)
    confounded = pyoed.information_gain(drift(table, "a", 0.01), pyoed.Design(None, [(0.2, "y")]))
    assert confounded.value == pytest.approx(np.log(2) / 2, abs=0.02)


def test_all_parameters_beside_a_prediction_are_all_parameters():
    problem = drift(Prior.normal({"a": 0, "b": 0}, sd=1), ["a", "b", Value("c", 6)])
    gain = pyoed.information_gain(problem, pyoed.Design(None, [(2, "y")]))
    assert gain.value == pytest.approx(np.log(21) / 2, abs=0.03) and len(problem.targets) == 3


def test_a_comparison_of_predictions_is_a_target():
    result = pyoed.optimize(drift(Prior.normal({"a": 0, "b": 0}, sd=1), Value("c", 1) > 0, 0.01))
    assert list(result.design.schedule["time"]) == [1] and result.value == pytest.approx(np.log(2), abs=0.03)
