"""`replan`, against closed forms and dense grids."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pyoed
from pyoed import Constraint, Control, Design, Experiment, InputError, Problem, PyOEDWarning, Sensor
from pyoed.planning.remainder import remainder
from pyoed.planning.underway import controls_from

LINE = pyoed.Model(lambda t, x, u, p: [p.b], {"y": lambda u, p: p.a}, ["a", "b"])
TANK = pyoed.Model(lambda t, x, u, p: [p.b * u.feed], {"y": 0}, ["b"], ["feed"])
TIMES, QUICK = np.arange(1.0, 9), {"starts": 1, "engine": "embedded"}


def table(*rows, sensor="y"):
    return pd.DataFrame(rows, columns=["time", "value"]).assign(sensor=sensor)


def plan(times, controls=None, **timing):
    return Design(controls, [(time, "y") for time in times], **timing)


def line(prior=None, **changes):
    settings = {"sensors": {"y": Sensor("y", 1.0)}, "times": TIMES, "budget": 4} | changes
    return Problem(LINE, prior or {"a": 1.0, "b": 1.0}, **settings)


def tank(control, **changes):
    return Problem(TANK, {"b": 1.0}, {"y": Sensor("y", 0.1)}, TIMES, 2, {"feed": control}, **changes)


def fisher(times):
    rows = np.column_stack([np.ones(len(times)), times])
    return rows.T @ rows


def test_the_value_is_what_the_rest_adds_and_seen_rows_count_once():
    problem, data = line({"a": stats.norm(0, 1), "b": stats.norm(0, 1)}), table((1, 0.7312), (2.5, 1.9841))
    first = plan([1, 2, 7, 8])

    def gain(times):
        return np.log(np.linalg.det(np.eye(2) + fisher([1, 2.5, *times])) / np.linalg.det(np.eye(2) + fisher([1, 2.5])))

    found = pyoed.replan(problem, first, data, 3, **QUICK)
    assert found.design.schedule["time"].tolist() == [1, 2.5, *max(combinations(TIMES[2:], 2), key=gain)]
    assert found.value == pytest.approx(gain([7, 8]) / 2, abs=0.05)
    assert found.cost == 4 and not problem.violations(found) and "2 to come" in repr(found)
    for seen in (1, 2):
        later = problem.replace(prior=pyoed.update(problem, first, data[:seen], engine="embedded"))
        again = pyoed.replan(later, first, data, 3, "linearised", **QUICK)
        assert again.value == pytest.approx(gain([7, 8]) / 2, abs=0.05)


def test_a_point_guess_is_refitted_and_counts_the_past():
    decay = pyoed.Model(lambda t, x, u, p: [-p.k * x.y], {"y": 1}, ["k"])
    problem = Problem(decay, {"k": 1.0}, {"y": Sensor("y", 0.1)}, TIMES, 2)
    found = pyoed.replan(problem, plan([1, 2]), table((1, np.exp(-0.2))), 1, "d", **QUICK)
    times = found.design.schedule["time"].to_numpy()
    assert times.tolist() == [1, 5] and found.criterion == "d"
    assert found.value == pytest.approx(np.log(((times * np.exp(-0.2 * times) / 0.1) ** 2).sum()), abs=1e-3)


def test_spacing_budgets_and_required_readings_carry_across():
    sensors = {"y": Sensor("y", 1.0, required=[1, 6]), "fine": Sensor("y", 0.1, budget=2)}
    problem = line(sensors=sensors, budget=5, min_spacing=1)
    data = pd.concat([table((1, 2.0)), table((2.4, 3.4), sensor="fine")])
    rest = remainder(problem, Design(None, data[["time", "sensor"]]), {"": 2.5})
    assert rest.times[0] == 4 and rest.budget == 3
    found = pyoed.replan(problem, plan([1, 6]), data, 2.5, "d", **QUICK)
    assert not problem.violations(found) and found.design.schedule["sensor"].tolist().count("fine") == 2
    assert found.value == pytest.approx(pyoed.score(problem, found, "d"), abs=1e-5)


def test_missing_readings_free_their_budget_as_far_as_there_is_room():
    with pytest.warns(PyOEDWarning, match="lack 2 planned"):
        found = pyoed.replan(line(budget=5), plan([1, 2, 3, 4, 8]), table((1, 2.0), (2, 3.0)), 6.5, "d", **QUICK)
    assert found.design.schedule["time"].tolist() == [1, 2, 7, 8]


@pytest.mark.parametrize(
    ("control", "values", "timing", "expected", "integral"),
    [
        (Control(0, 2, 4), [1, 0.5, 0, 0], {}, [1, 0.5, 2, 2], 11),
        (Control(0, 2, 4, max_step=0.5), [1, 0.5, 0, 0], {}, [1, 0.5, 1, 1.5], 8),
        (Control(0, 2, 4, max_total=5), [1, 0.5, 0, 0], {}, None, 5),
        (Control(intervals=4, levels=[0, 1, 2], max_total=8), [2, 1, 0, 0], {}, None, 8),
        (Control(0, 2, 4, shape="linear", max_rate=0.25), [1, 1, 0.5, 0, 0], {}, [1, 1, 0.5, 1, 1.5], 7.5),
        (Control(0, 2, 3, movable=True), [1, 0.5, 0], {"switches": {"feed": [1, 6]}}, [1, 0.5, 2], 12),
        (Control.fixed([1, 0, 2], movable=True), [1, 0, 2], {"switches": {"feed": [1, 6]}}, [1, 0, 2], 11),
        (
            Control(0, 2, 4, shape="linear", movable=True, max_rate=1),
            [1, 1, 0, 0, 0],
            {"ramps": {"feed": [0, 1, 4, 5, 8]}},
            [1, 1, 0, 2, 2],
            8.5,
        ),
    ],
)
def test_controls_keep_their_past_and_their_limits(control, values, timing, expected, integral):
    """The last reading's information is (integral of the feed / sigma)², so the best plan feeds all it may."""
    problem, first = tank(control), plan([1, 8], {"feed": values}, **timing)
    data = pyoed.simulate(problem, first, engine="embedded")[:1]
    found = pyoed.replan(problem, first, data, 3, "d", **QUICK)
    assert found.value == pytest.approx(np.log((values[0] ** 2 + integral**2) / 0.01), abs=2e-3)
    assert expected is None or found.design.controls["feed"] == pytest.approx(expected, abs=1e-3)
    before, after = (pyoed.simulate(problem, each, times=[0.5, 2, 3], engine="embedded") for each in (first, found))
    assert after["value"].to_numpy() == pytest.approx(before["value"].to_numpy(), rel=1e-6)
    assert not problem.violations(found)


@pytest.mark.parametrize(
    "control",
    [
        Control(0, 2, 6, max_step=0.4, max_total=7),
        Control(intervals=6, levels=[0, 1, 2, 3], max_step=1, max_total=11),
        Control(intervals=5, levels=[0, 1, 3], movable=True),
        Control(0, 2, 5, shape="linear", max_rate=0.3, max_total=7),
        Control(0, 2, 5, shape="linear", max_rate=0.3, movable=True, min_duration=0.5),
    ],
)
def test_any_start_is_repaired_to_a_plan_with_the_same_past(control):
    problem, rng = tank(control), np.random.default_rng(0)
    whole, grid = problem.control_rules, np.linspace(0, 8, 81)

    def course(flat, times):
        values, edges = flat[whole.slices["feed"]], whole.edges_under("feed", flat)
        return np.interp(times, edges, values) if control.is_ramp else values[edges.searchsorted(times, "right") - 1]

    for now in rng.uniform(0, 6, 12):
        first = whole.from_unit(rng.random(len(whole.low)))
        rules = problem.setting.under(controls_from(problem.setting, first, now, False), 8).control_rules
        assert not rules.broken(first) and np.allclose(rules.repair(first), first)
        for later in [rules.middle, *(rules.from_unit(rng.random(len(first))) for _ in range(5))]:
            assert not whole.broken(later)
            assert course(later, grid[grid < now]) == pytest.approx(course(first, grid[grid < now]))


def test_a_constraint_holds_under_the_refit_and_a_broken_past_is_told():
    limits = {"full": Constraint("y", high=12), "early": Constraint("y", high=1, window=(0, 2))}
    problem = tank(Control(0, 2, 4), constraints=limits)
    with pytest.warns(PyOEDWarning, match="breaks the bounds of control 'feed'"):
        found = pyoed.replan(problem, plan([1, 8], {"feed": [2.5, 0, 0, 0]}), table((1, 5.0)), 2, "d", **QUICK)
    feed = found.design.controls["feed"]
    assert feed[0] == 2.5 and 11.8 < 2 * 2 * feed.sum() <= 12 + 1e-6


def test_a_dose_is_open_until_it_is_given():
    doses = [pyoed.Dose("y", 0, "first"), pyoed.Dose("y", "when", "second")]
    model = pyoed.Model(lambda t, x, u, p: [-p.k * x.y], {"y": 0}, ["k"], ["first", "second", "when"], doses=doses)
    controls = {"first": Control(0, 2), "second": Control(0, 2), "when": Control(0, 8)}
    problem = Problem(model, {"k": 0.1}, {"y": Sensor("y", 0.1)}, TIMES, 2, controls)
    for when, expected in ((6, [1, 2, 3]), (2, [1, 1, 2])):
        first = plan([1, 8], {"first": 1, "second": 1, "when": when})
        found = pyoed.replan(problem, first, table((1, np.exp(-0.1))), 3, "d", **QUICK)
        assert np.concatenate(list(found.design.controls.values())) == pytest.approx(expected, abs=1e-4)


def test_experiments_have_clocks_of_their_own():
    experiments = {"done": Experiment(cost=1), "on": Experiment(repeats=2, budget=2), "next": Experiment(budget=1)}
    problem = tank(Control(0, 2, 2)).replace(experiments=experiments, budget=7)
    feed = {"feed": [1, 1]}
    first = Design.join({"done": plan([8], feed), "on": plan([2, 3], feed), "next": plan([1], feed)})
    data = table((8, 8.0), (2, 1.9), (2, 2.1)).assign(experiment=["done", "on", "on"])
    found = pyoed.replan(problem, first, data, {"done": np.inf, "on": 2}, "d", **QUICK)
    feeds = [found.design.controls[name]["feed"].tolist() for name in experiments]
    assert feeds == [[1, 1], [1, 2], [2, 2]] and found.cost == 7 and not problem.violations(found)
    assert found.value == pytest.approx(np.log((8**2 + 2 * 2**2 + 2 * 12**2 + 16**2) / 0.01), abs=1e-4)


@pytest.mark.parametrize(
    ("data", "now", "criterion", "words"),
    [
        (table((1, 2.0), (5, 6.0)), 3, "d", "after now"),
        (table((1, 2.0), (2, 3.0)), 3, "eig", "point guess has no posterior"),
        (table((1, 2.0), (2, 3.0)), 9, "d", "No reading is left"),
        (table((1, 2.0), (2, 3.0), (3, 4.0), (4, 5.0)), 4, "d", "No reading is left"),
        (table((1, 2.0)), -1, "d", "now"),
        (table((1, 2.0)), 1.5, "d", "do not determine"),
    ],
)
@pytest.mark.filterwarnings("ignore::pyoed.PyOEDWarning")
def test_refusals(data, now, criterion, words):
    with pytest.raises(InputError, match=words):
        pyoed.replan(line(), plan([1, 2, 7, 8]), data, now, criterion, **QUICK)


def test_a_prediction_never_shrinks_with_the_experiments_that_are_left():
    experiments = {"long": Experiment(), "short": Experiment(times=[1, 2])}
    problem = line({"a": 1.0, "b": stats.norm(0, 1)}, experiments=experiments)
    first, now = Design.join({"long": plan([]), "short": plan([1])}), {"long": np.inf}
    decision = pyoed.Decision({"go": pyoed.Area("y"), "stop": 0})
    for each, criterion in ((problem, decision), (problem.replace(target=pyoed.Area("y")), "eig")):
        with pytest.raises(InputError, match="horizon=8"):
            pyoed.replan(each, first, None, now, criterion)
