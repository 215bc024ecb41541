"""The gain about which model is true, against closed forms and dense grids."""

import numpy as np
import pytest
from rival_models import at, curve, exact_gain, line, nested
from scipy import special, stats

import pyoed

WHEN = [0.5, 1, 2]


def agrees(gain, truth, most=0.006):
    return abs(gain.value - truth) < 3 * gain.stderr + 5e-4 and gain.stderr < most and not gain.cautions


@pytest.mark.parametrize(("sigma", "bend", "method"), [(0.3, 0.3, "nested"), (1e-5, 3e-5, "importance")])
def test_nested_linear_models_match_the_closed_form(sigma, bend, method, engine):
    problem, models = nested(sigma, bend, [1, 2])
    gain = pyoed.information_gain(problem, at(WHEN), engine=engine)
    assert agrees(gain, exact_gain(WHEN, models, [1, 2])) and gain.method.startswith(method)


def test_identical_models_gain_nothing_however_sharp_the_data():
    problem = pyoed.rivals({"one": curve(1e-4), "other": curve(1e-4)})
    assert agrees(pyoed.information_gain(problem, at(WHEN)), 0)
    sparse = pyoed.rivals({"one": curve(1e-4), "other": curve(1e-4)})
    with pytest.warns(pyoed.PyOEDWarning, match="stay apart"):
        gain = pyoed.information_gain(sparse, at(WHEN), inner=256, outer=512)
    assert gain.lower == 0 and gain.value <= 2 * gain.stderr


def test_a_point_rival_and_unequal_noise():
    problem = pyoed.rivals({"a": line(0.1, sd=0), "b": curve(0.1, sd=(0.1, 0.1)), "c": line(0.2)})
    models = [((1, 0), (0, 0), 0.1), ((1, 0), (0.1, 0.1), 0.1), ((1, 0), (0.5, 0), 0.2)]
    assert agrees(pyoed.information_gain(problem, at(WHEN)), exact_gain(WHEN, models))


def test_two_points_and_the_ceiling():
    near, far = (pyoed.rivals({"a": line(0.3, sd=0), "b": line(0.3, slope, 0)}, [1, 3]) for slope in (1.2, 50))
    truth = exact_gain(WHEN, [((1, 0), (0, 0), 0.3), ((1.2, 0), (0, 0), 0.3)], [1, 3])
    assert agrees(pyoed.information_gain(near, at(WHEN)), truth)
    assert pyoed.information_gain(far, at(WHEN)).value == pytest.approx(stats.entropy([1, 3]))
    assert pyoed.information_gain(near.replace(weights=[0, 1]), at(WHEN)).value == 0


def test_sharp_data_with_two_modes_match_a_change_of_variables():
    """One nearly exact reading of a**2 or of exp(a): the evidences are the densities of those."""

    def problem(rate):
        model = pyoed.Model(lambda t, x, u, p: [rate(p.a)], {"y": 0}, ["a"])
        return pyoed.Problem(model, {"a": stats.norm(0.3, 1)}, {"y": pyoed.Sensor("y", 1e-5)}, [1], 1)

    roots = np.linspace(0, 12, 400_001)[1:]
    square = stats.norm(0.3, 1).pdf([roots, -roots]).sum(axis=0)
    densities = np.array([square, 2 * roots * stats.lognorm(1, scale=np.exp(0.3)).pdf(roots**2)]) / 2
    left = special.entr(densities / densities.sum(axis=0)).sum(axis=0) @ densities.sum(axis=0) * roots[0]
    both = pyoed.rivals({"square": problem(np.square), "exponential": problem(np.exp)})
    assert agrees(pyoed.information_gain(both, at([1])), np.log(2) - left)


def test_counts_match_a_dense_grid():
    def problem(order):
        model = pyoed.Model(lambda t, x, u, p: [-p.k * x.y**order / 20 ** (order - 1)], {"y": 20}, ["k"])
        return pyoed.Problem(model, {"k": stats.uniform(0.5, 1)}, {"y": pyoed.Sensor("y", noise="poisson")}, WHEN, 2)

    rates, counts, laws = np.linspace(0.5, 1.5, 401)[:, None], np.arange(60), []
    for decay in (lambda x: np.exp(-x), lambda x: 1 / (1 + x)):
        early, late = (stats.poisson.pmf(counts, 20 * decay(rates * time)) for time in (0.5, 2))
        laws.append(early.T @ late / len(rates))
    truth = special.entr(np.mean(laws, axis=0)).sum() - special.entr(laws).sum() / 2
    assert agrees(pyoed.information_gain(pyoed.rivals({"1": problem(1), "2": problem(2)}), at([0.5, 2])), truth)


def test_a_time_limit_gives_bounds_that_hold():
    with pytest.warns(pyoed.PyOEDWarning, match="time limit"):
        gain = pyoed.information_gain(nested(0.3)[0], at(WHEN), time_limit=1e-6)
    assert gain.status == "time_limit" and (gain.lower, gain.upper) == (0, pytest.approx(np.log(2)))
