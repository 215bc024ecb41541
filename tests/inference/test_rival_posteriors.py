"""The probabilities of rival models after data, against closed forms."""

import pickle

import numpy as np
import pandas as pd
import pytest
from rival_models import at, curve, line, nested, predictive
from scipy import special, stats

import pyoed


def exact(data, models, weights):
    evidences = np.array([predictive(data["time"].to_numpy(), *model).logpdf(data["value"]) for model in models])
    return evidences, special.log_softmax(np.log(weights) + evidences)


@pytest.mark.parametrize("sigma", [0.2, 1e-5])
def test_two_rounds_match_the_closed_form_of_all_the_data(sigma, engine):
    problem, models = nested(sigma, 2 * sigma, {"curve": 3, "line": 1})
    truth, seen = {"a": 1.2, "b": sigma}, []
    for seed, design in enumerate([at([0.5, 1, 2]), at([0.25, 1.5, 1.75])]):
        seen.append(pyoed.simulate(problem, design, truth, model="curve", noise=True, seed=seed))
        posterior = pyoed.update(problem, design, seen[-1], engine=engine)
        evidences, logs = exact(pd.concat(seen), models, [1, 3])
        assert list(posterior.probabilities.index) == ["line", "curve"]
        assert (np.abs(posterior.probabilities - np.exp(logs)) < 3 * posterior.probability_errors).all()
        assert posterior.probability_errors.max() < 0.015
        assert seed or np.allclose(posterior.log_evidences, evidences, atol=0.02)
        problem = pickle.loads(pickle.dumps(problem.replace(prior=posterior)))
    assert posterior["curve"].mean["a"] == pytest.approx(1.2, abs=3 * sigma)
    assert problem.weights.to_numpy() == pytest.approx(posterior.probabilities.to_numpy())


@pytest.mark.filterwarnings("ignore::pyoed.PyOEDWarning")
def test_a_verdict_past_floating_point_can_be_overturned():
    problem, design = pyoed.rivals({"low": line(0.01, 1, 0), "high": line(0.01, 2, 0)}), at([1])
    for value in (1, 1.9):
        posterior = pyoed.update(problem, design, pd.DataFrame({"time": [1], "sensor": "y", "value": value}))
        problem = problem.replace(prior=posterior)
    assert posterior.log_probabilities["high"] == pytest.approx(-1000, rel=1e-6)
    assert posterior["high"].mean["slope"] == 2


def test_only_a_probable_model_that_does_not_fit_is_warned_of():
    problem, design = nested(0.01)[0], at([0.25, 0.5, 1, 1.5, 2])
    data = pyoed.simulate(problem, design, {"a": 1, "b": 0.3}, model="curve", noise=True)
    posterior = pyoed.update(problem, design, data)
    assert posterior.cautions == [] and posterior["line"].cautions and posterior.probabilities["curve"] == 1
    with pytest.warns(pyoed.PyOEDWarning, match="In model 'curve'"):
        pyoed.update(problem, design, data.assign(value=data["value"] + [0, 0.3, -0.3, 0.3, 0]))


def test_a_model_without_a_solution_is_ruled_out():
    model = pyoed.Model(lambda t, x, u, p: [p.k * x.y**2], {"y": 1}, ["k"])
    explosive = line(0.1).replace(model=model, prior={"k": 1}, sensors={"y": pyoed.Sensor("y", 0.1)})
    problem = pyoed.rivals({"line": line(0.1), "explosive": explosive})
    with pytest.warns(pyoed.PyOEDWarning, match="'explosive' .* ruled out"):
        posterior = pyoed.update(problem, at([2]), pyoed.simulate(problem, at([2]), model="line"))
    assert posterior.probabilities.tolist() == [1, 0]


def test_a_time_limit_gives_no_made_up_probability():
    problem = nested(0.1)[0]
    with pytest.warns(pyoed.PyOEDWarning, match="time limit"):
        posterior = pyoed.update(problem, at([1]), pyoed.simulate(problem, at([1]), model="line"), time_limit=1e-6)
    assert posterior.status == "time_limit" and posterior.probabilities.isna().all()
    with pytest.raises(pyoed.InputError, match="cut short"):
        problem.replace(prior=posterior)


def test_fit_gives_each_models_least_squares():
    problem, design = pyoed.rivals({"line": line(0.1), "curve": curve(0.1)}), at([0.5, 1, 1.5, 2])
    data = pyoed.simulate(problem, design, {"slope": 1.1}, model="line", noise=True)
    fits, basis = pyoed.fit(problem, design, data), np.c_[data["time"], data["time"] ** 2]
    for name, size in (("line", 1), ("curve", 2)):
        assert fits[name].estimate.to_numpy() == pytest.approx(
            np.linalg.lstsq(basis[:, :size], data["value"])[0], abs=1e-3
        )
        assert fits.summary().loc[name, "AIC"] == pytest.approx(2 * size - 2 * fits[name].log_likelihood)


@pytest.mark.filterwarnings("ignore:Sampling leaves", "ignore:In model")
@pytest.mark.slow
def test_a_curved_ridge_gets_an_honest_error():
    """One sharp reading of a + b**2, against one of a. Chains sample the first, whose evidence is one integral."""
    prior, sensors = pyoed.Prior.normal({"a": 0, "b": 0}, sd=1), {"y": pyoed.Sensor("y", 1e-3)}
    rates = {"bent": lambda t, x, u, p: [p.a + p.b**2], "flat": lambda t, x, u, p: [p.a]}
    models = {name: pyoed.Model(rate, {"y": 0}, ["a", "b"]) for name, rate in rates.items()}
    problem = pyoed.rivals({name: pyoed.Problem(model, prior, sensors, [1], 1) for name, model in models.items()})
    posterior = pyoed.update(problem, at([1]), pd.DataFrame({"time": [1], "sensor": "y", "value": 1.0}), samples=1024)
    b = np.linspace(-6, 6, 2001)
    bent = np.trapezoid(stats.norm.pdf(b) * stats.norm.pdf(1 - b**2), b)
    error = abs(posterior.probabilities["bent"] - bent / (bent + stats.norm.pdf(1)))
    assert posterior["bent"].is_tempered and error < 3 * posterior.probability_errors["bent"] < 0.15
