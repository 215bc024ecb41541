"""Rival models together with the other features of a study."""

import numpy as np
import pytest
from rival_models import at, curve, exact_gain, line, mutual_information, predictive
from scipy import special, stats

import pyoed


def agrees(gain, truth):
    return abs(gain.value - truth) < 3 * gain.stderr + 5e-4 and gain.stderr < 0.006


def test_repeats_show_the_size_of_the_noise():
    """The mean of the repeats would not tell these models apart as well as their scatter does."""
    groups = {"group": pyoed.Experiment(repeats=3)}
    problem = pyoed.rivals({name: line(sigma).replace(experiments=groups) for name, sigma in (("a", 0.1), ("b", 0.25))})
    design, models = pyoed.Design.join({"group": at([1])}), [((1, 0), (0.5, 0), 0.1), ((1, 0), (0.5, 0), 0.25)]
    assert agrees(pyoed.information_gain(problem, design), exact_gain([1, 1, 1], models))
    data = pyoed.simulate(problem, design, model="b", noise=True)
    evidences = [predictive(np.ones(3), *model).logpdf(data["value"]) for model in models]
    assert pyoed.update(problem, design, data).log_evidences.to_numpy() == pytest.approx(evidences, abs=0.02)
    assert list(problem.parts["group"].problems) == ["a", "b"]


def test_replicates_pile_up_where_two_points_differ_most():
    problem = pyoed.rivals(
        {"line": line(0.3, sd=0, replicates=3), "curve": curve(0.3, (1.8, -0.8), (0, 0), replicates=3)}
    )
    result = pyoed.optimize(problem)
    assert result.design.schedule["time"].tolist() == [2, 2, 2]
    assert agrees(result, exact_gain([2, 2, 2], [((1, 0), (0, 0), 0.3), ((1.8, -0.8), (0, 0), 0.3)]))


def test_unknown_noise_against_known_below_a_limit():
    """Two lognormal readings of exp(t), by sums over a grid of values and of sigma."""
    model, limit = pyoed.Model(lambda t, x, u, p: [x.y], {"y": 1}, ["s"]), 1.2

    def stated(prior, sigma):
        sensor = pyoed.Sensor("y", sigma, noise="lognormal", detection_limit=limit)
        return pyoed.Problem(model, {"s": prior}, {"y": sensor}, [0.25, 0.5], 2)

    def law(sigmas):
        edges = np.r_[-np.inf, np.linspace(np.log(limit), 6, 600)]
        early, late = (np.diff(stats.norm.cdf(edges, time, sigmas[:, None])) for time in (0.25, 0.5))
        return early.T @ late / len(sigmas)

    laws = law(np.array([0.2])), law(np.linspace(0.2, 1, 201))
    problem = pyoed.rivals({"known": stated(1, 0.2), "unknown": stated(stats.uniform(0.2, 0.8), "s")})
    truth = special.entr(np.mean(laws, axis=0)).sum() - special.entr(laws).sum() / 2
    assert agrees(pyoed.information_gain(problem, at([0.25, 0.5])), truth)
    data = at([0.25, 0.5]).schedule[["time", "sensor"]].assign(value=limit, below=True)
    evidences = pyoed.update(problem, at([0.25, 0.5]), data).log_evidences
    assert evidences.to_numpy() == pytest.approx(np.log([each[0, 0] for each in laws]), abs=0.02)


def dosed(power, sd, sigma, **more):
    """y = a * dose**power * t"""
    model = pyoed.Model(lambda t, x, u, p: [p.a * u.dose**power], {"y": 0}, ["a"], ["dose"])
    controls, sensors = {"dose": pyoed.Control(0.1, 2)}, {"y": pyoed.Sensor("y", sigma)}
    return pyoed.Problem(model, {"a": stats.norm(1, sd) if sd else 1}, sensors, [1], 2, controls, **more)


def test_two_experiments_take_the_best_pair_of_doses():
    def exact(doses, power=14):
        laws = [predictive(np.asarray(doses) ** k, (1, 0), (0.3, 0), 0.03) for k in (1, 1.1)]
        return mutual_information(laws, power=power)

    problem = pyoed.rivals({str(k): dosed(k, 0.3, 0.03, experiments=2) for k in (1, 1.1)})
    result = pyoed.optimize(problem, starts=2)
    doses = sorted(part.controls["dose"][0] for part in result.design.experiments.values())
    best = max(exact([low, 2], 11) for low in np.linspace(0.1, 1.5, 29))
    assert exact(doses) > best - 0.005 and agrees(result, exact(doses))


def test_each_rival_keeps_its_own_limits(tmp_path):
    limits = {"high": pyoed.Constraint("y", high=3)}
    problem = pyoed.rivals({"linear": dosed(1, 0, 1), "square": dosed(2, 0, 1, constraints=limits)})
    result = pyoed.optimize(problem, starts=2)
    assert result.design.controls["dose"][0] == pytest.approx(np.sqrt(3), rel=2e-3)
    assert problem.violations(result) == [] and len(problem.violations(at([1], {"dose": 2}))) == 1
    assert pyoed.load(pyoed.save(result, tmp_path / "result.json")).design == result.design
    assert pyoed.read_protocol(pyoed.write_protocol(problem, result, tmp_path / "plan.csv"), problem) == result.design
    assert list(pyoed.compare(problem, [result])) == ["eig", "eig_stderr", "cost", "feasible"]
