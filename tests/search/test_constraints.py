"""Limits on states and outputs, against closed forms and SciPy."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import integrate, stats

import pyoed
from benchmarks.problems import HEATER, heater, heater_rate
from pyoed import Constraint, Control, Design, Experiment, Problem, Sensor

RATE = stats.lognorm(0.3)


def ramp(prior=RATE, high=4.0, probability=0.9, **changes):
    """y = a * u * t up to t = 2. More input always tells more, so the best design rests on the limit."""
    model = pyoed.Model(lambda t, x, u, p: [p.a * u.u], {"y": 0}, ["a"], ["u"])
    constraints = {"level": Constraint("y", 0, high, probability)}
    stated = {
        "controls": {"u": Control(0, 5)},
        "constraints": constraints,
        "budget": 2,
        "times": [0.5, 1],
        "horizon": 2,
    }
    return Problem(model, {"a": prior}, {"y": Sensor("y", 0.5)}, **{**stated, **changes})


def held(u):
    return Design({"u": u}, {"time": [1], "sensor": "y"})


def test_the_share_is_that_of_the_prior(engine):
    table = pyoed.constraint_shares(ramp(), held(1.5), engine=engine)
    assert table.loc[0, "share"] == pytest.approx(RATE.cdf(4 / 3), abs=1e-3) and not table.loc[0, "kept"]
    assert table.loc[0, "most"] == pytest.approx(3 * RATE.ppf(0.9), rel=1e-3)
    (words,) = ramp().violations(held(1.5))
    assert "'level' (between 0 and 4)" in words and "not 90.00%" in words and ramp().violations(held(1)) == []


@pytest.mark.parametrize("criterion", ["eig", "d", "inst"])
def test_the_best_design_rests_on_the_limit(criterion, engine):
    result = pyoed.optimize(ramp(), criterion, starts=2, engine=engine)
    true = RATE.cdf(2 / result.design.controls["u"][0])
    assert 0.9 <= true <= 0.915 and result.diagnostics["share within level"] == pytest.approx(true, abs=1e-3)
    assert ramp().violations(pyoed.even_design(ramp())) == []


@pytest.mark.parametrize("prior", [1.25, "samples"])
def test_a_prior_of_few_points_is_kept_exactly(prior):
    problem = ramp(1.25)
    if prior == "samples":
        problem = problem.replace(prior=pyoed.Prior.from_samples({"a": [1, 1.25, 3]}, [0.5, 0.42, 0.08]))
    assert pyoed.optimize(problem, "d").design.controls["u"][0] == pytest.approx(1.6, rel=1e-3)


def test_the_heater_keeps_its_limit():
    problem, criterion = heater(85), pyoed.Fisher("d", relative=True)
    result, state, hottest = pyoed.optimize(problem, criterion, starts=3), [22.2, 22.2], 0
    for power in result.design.controls["power"]:
        run = integrate.solve_ivp(
            lambda t, x, power=power: heater_rate(*x, power, **HEATER), (0, 30), state, rtol=1e-10, max_step=0.5
        )
        state, hottest = run.y[:, -1], max(hottest, run.y[0].max())
    assert 84.95 < hottest <= 85 and result.value / np.log(10) > 14.6


def test_a_spike_between_the_times_counts(engine):
    """A dose at an uncertain time, which is gone within a ten-thousandth of the experiment."""
    dose = pyoed.Dose("gut", lambda u, p: p.lag, "dose")
    rate = lambda t, x, u, p: [-2e3 * x.gut, 2e3 * x.gut - 1e3 * x.blood, x.blood]  # noqa: E731
    model = pyoed.Model(rate, {"gut": 0, "blood": 0, "area": 0}, ["lag"], ["dose"], [dose])
    sensors = {"y": Sensor(lambda t, x, u, p: 1e3 * x.area * p.lag, 0.1)}
    constraints = {"peak": Constraint("blood", high=1)}  # the peak is half the dose
    problem = Problem(model, {"lag": 3.1415}, sensors, [10], 1, {"dose": Control(0, 10)}, constraints=constraints)
    design = lambda amount: Design({"dose": amount}, {"time": [10], "sensor": "y"})  # noqa: E731
    kept = [pyoed.constraint_shares(problem, design(each), engine=engine).loc[0, "kept"] for each in (1.999, 2.001)]
    assert kept == [True, False]
    assert 1.98 < pyoed.optimize(problem, "d", starts=2, engine=engine).design.controls["dose"][0] <= 2


@pytest.mark.parametrize("width", [0.01, 0.002])
def test_a_peak_of_the_output_on_a_smooth_state_counts(width, engine):
    """A rotor coasts down through a resonance. Only the draws that never get that slow are safe."""
    model = pyoed.Model(lambda t, x, u, p: [-p.k * x.speed], {"speed": 5}, ["k"])
    shaking = Constraint(lambda t, x, u, p: 1 / (1 + ((x.speed - 2) / width) ** 2), high=0.5)
    problem = Problem(model, {"k": RATE}, {"y": Sensor("speed", 0.2)}, [1], 1, constraints={"shaking": shaking})
    table = pyoed.constraint_shares(problem, Design({}, [(1, "y")]), engine=engine)
    assert table.loc[0, "share"] == pytest.approx(RATE.cdf(np.log(5 / (2 + width))), abs=2e-3)


def test_an_output_that_starts_at_minus_infinity_can_keep_its_limit():
    logarithm = Constraint(lambda t, x, u, p: np.log(x.y), high=np.log(4))
    table = pyoed.constraint_shares(ramp(constraints={"level": logarithm}), held(1.5))
    assert table.loc[0, "share"] == pytest.approx(RATE.cdf(4 / 3), abs=2e-3)


def test_a_narrow_corridor_is_found():
    """No steady input keeps a leaking tank that near a rising line."""
    model = pyoed.Model(lambda t, x, u, p: [u.u - p.k * x.y], {"y": 0}, ["k"], ["u"])
    constraints = {"track": Constraint(lambda t, x, u, p: x.y - t, -0.06, 0.06)}
    problem = Problem(
        model, {"k": 1}, {"y": Sensor("y", 0.1)}, [4], 1, {"u": Control(0, 8, 8)}, constraints=constraints
    )
    design = pyoed.optimize(problem, "d", starts=2).design
    path = pyoed.trajectories(model, {"k": 1}, np.linspace(0, 4, 2001), design, rtol=1e-10)
    assert 0.055 < np.abs(path["y"] - path["time"]).max() <= 0.06


@pytest.mark.parametrize("probability", [0.95, 0.96])
@pytest.mark.slow
def test_two_limits_that_leave_little_room(probability):
    """The steady state f / k stays within [2, 7] for at most 96.3% of the prior."""
    model = pyoed.Model(lambda t, x, u, p: [u.f - p.k * x.c], {"c": 3}, ["k"], ["f"])
    rate, constraints = stats.lognorm(0.3, scale=0.3), {"window": Constraint("c", 2, 7, probability)}
    sensors, controls = {"y": Sensor("c", 0.5)}, {"f": Control(0, 5)}
    problem = Problem(model, {"k": rate}, sensors, [1, 2, np.inf], 2, controls, constraints=constraints)
    (feed,) = pyoed.optimize(problem, "d", starts=2).design.controls["f"]
    assert probability <= rate.cdf(feed / 2) - rate.cdf(feed / 7) <= probability + 0.01 and feed > 1.1


def test_each_experiment_keeps_its_limits():
    problem = ramp(1.0, experiments={"short": Experiment(horizon=1), "long": Experiment()}, budget=4)
    controls = pyoed.optimize(problem, "d", starts=2).design.controls
    assert [controls["short"]["u"][0], controls["long"]["u"][0]] == pytest.approx([4, 2], rel=1e-3)
    assert "in experiment 'long'" in problem.violations(Design.join({"short": held(3), "long": held(3)}))[0]


def test_unsafe_conditions_are_not_chosen():
    conditions = {f"u = {level}": Experiment({"u": level}) for level in (0.5, 1, 2, 3)}
    with pytest.warns(pyoed.PyOEDWarning, match="2 experiment.* left out"):
        result = pyoed.optimize(ramp(experiments=conditions, choose=1), start=Design.join({"u = 3": held(3)}))
    assert list(result.design.experiments) == ["u = 1"]
    with pytest.raises(pyoed.InputError, match="in experiment 'u = 2'"):
        pyoed.optimize(ramp(experiments=conditions))


def test_an_impossible_limit_says_how_near_it_came():
    with pytest.raises(pyoed.InputError, match=r"'level'.* holds for (49\.9|50\.0)\d% .* reaches 5\.8[78]"):
        pyoed.optimize(ramp(controls={"u": Control(2, 5)}))


@pytest.mark.filterwarnings("ignore::pyoed.PyOEDWarning")
@pytest.mark.parametrize("criterion", ["eig", "a"])
def test_a_search_that_is_cut_short_keeps_the_limits(criterion):
    result = pyoed.optimize(ramp(), criterion, time_limit=1e-3, start=held(5))
    assert result.status == "time_limit" and result.design.controls["u"][0] * RATE.ppf(0.9) <= 2


def test_an_executor_changes_nothing():
    with ThreadPoolExecutor(2) as pool:
        assert pyoed.optimize(ramp(), starts=2, executor=pool).design == pyoed.optimize(ramp(), starts=2).design


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("y",), "needs a limit"),
        (("y", 2, 1), "no room"),
        (("y", 0, 1, 95), "write 0.95"),
        (("y", np.nan), "finite"),
        ((3, 0), "a state's name"),
        (("z", 0), "the constraint 'level'.*'z'"),
    ],
)
def test_bad_constraints_are_refused(arguments, words):
    with pytest.raises(pyoed.PyOEDError, match=words):
        ramp(constraints={"level": Constraint(*arguments)})
