"""Designs that tell rival models apart, against exhaustive searches."""

import itertools

import numpy as np
import pytest
from rival_models import TIMES, curve, exact_gain, line, nested

import pyoed


def check_is_best(problem, models, engine="auto"):
    result = pyoed.optimize(problem, engine=engine)
    gains = {times: exact_gain(times, models, power=10) for times in itertools.combinations(TIMES.tolist(), 3)}
    found = gains[tuple(result.design.schedule["time"])]
    assert found > max(gains.values()) - 0.003 and abs(result.value - found) < 3 * result.stderr + 0.002
    return result


@pytest.mark.parametrize(("sigma", "bend", "judge"), [(0.3, 0.3, "nested"), (1e-4, 3e-4, "Laplace")])
def test_the_best_times_for_nested_models(sigma, bend, judge, engine):
    assert check_is_best(*nested(sigma, bend), engine).diagnostics["judge"].startswith(judge)


def test_the_best_times_for_two_points():
    problem = pyoed.rivals({"line": line(0.3, sd=0), "curve": curve(0.3, (1.8, -0.4), (0, 0))})
    check_is_best(problem, [((1, 0), (0, 0), 0.3), ((1.8, -0.4), (0, 0), 0.3)])


def test_among_designs_that_leave_no_doubt_the_clearest_wins():
    problem = pyoed.rivals({"line": line(1e-3, sd=0), "curve": curve(1e-3, (1.8, -0.4), (0, 0))})
    result = pyoed.optimize(problem)
    assert result.design.schedule["time"].tolist() == [0.75, 1, 1.25] and result.value == pytest.approx(np.log(2))


def test_identical_models_are_warned_of():
    with pytest.warns(pyoed.PyOEDWarning, match="No design .* tells the models apart"):
        assert pyoed.optimize(pyoed.rivals({"a": line(0.3), "b": line(0.3)}), starts=1).value < 0.003
