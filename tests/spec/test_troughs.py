"""Readings just before a dose, beside those just after it. The truths are geometric series."""

import pickle

import numpy as np
import pandas as pd
import pytest

import pyoed
from pyoed import Dose, Sensor
from pyoed.problem.subjects import subjects_of
from pyoed.simulation.simulator import Simulator

SENSORS = {"trough": Sensor("c", 0.5, before_dose=True), "peak": Sensor("c", 0.5)}
TIMES = np.array([0, 5, 12, 24.0])
BOTH = [(time, name) for time in TIMES for name in SENSORS]
STEADY = Dose("c", 0, 100, every=12, count=3, steady=True)
GUESS = {"k": 0.1, "lag": 0.0}


def dosed(dose, **changes):
    model = pyoed.Model(lambda t, x, u, p: [-p.k * x.c], {"c": 0}, ["k", "lag"], doses=[dose])
    return pyoed.Problem(model, GUESS, SENSORS, TIMES, 2).replace(**changes)


def levels(k, first=0, times=TIMES):
    """[times, 2]: before and after, under doses of 100 every 12 from the number `first` on."""
    since = times[:, None] - 12 * np.arange(first, 3)
    return np.stack([(100 * np.exp(-k * np.abs(since)) * seen).sum(axis=1) for seen in (since > 0, since >= 0)], axis=1)


@pytest.mark.parametrize(
    ("dose", "first"),
    [
        (Dose("c", 0, 100, every=12, count=3), 0),
        (Dose("c", lambda u, p: p.lag, 100, every=12, count=3), 0),
        (Dose("c", 0, 100, every=12, count=3, steady=True), -99),
        (Dose("c", 24, 100, every=12, steady=True), -99),
    ],
    ids=["fixed", "moving", "steady", "earlier doses"],
)
def test_troughs_and_their_information(dose, first, engine):
    problem, design = pickle.loads(pickle.dumps(dosed(dose))), pyoed.Design({}, BOTH)
    found = pyoed.simulate(problem, design, engine=engine).pivot(index="time", columns="sensor", values="value")
    assert found[list(SENSORS)].to_numpy() == pytest.approx(levels(0.1, first), rel=1e-5)
    slopes = (levels(0.1 + 1e-6, first) - levels(0.1 - 1e-6, first))[:, 0] / 2e-6
    matrix = pyoed.fisher_information(problem, pyoed.Design({}, BOTH[::2]), engine=engine)
    assert np.asarray(matrix)[0, 0] == pytest.approx((slopes**2).sum() / 0.25, rel=1e-4)


def test_a_trough_far_below_its_dose_keeps_its_digits_and_inf_can_be_read():
    sensors = {"trough": Sensor("c", 0.1, noise="lognormal", before_dose=True)}
    problem = dosed(Dose("c", 0, 100, every=12, count=3, steady=True), sensors=sensors)
    found = pyoed.simulate(problem, pyoed.Design({}, [(12, "trough"), (24, "trough")]), {"k": 4, "lag": 0})
    assert np.log(found["value"].to_numpy()) == pytest.approx([np.log(100) - 48] * 2, abs=1e-3)
    design = pyoed.Design({}, [(12, "trough"), (np.inf, "trough")])
    found = pyoed.simulate(problem.replace(sensors=SENSORS, times=[12, 24, np.inf]), design)
    assert found["value"].to_numpy() == pytest.approx([levels(0.1, -99)[2, 0], 0], abs=1e-3)


@pytest.mark.slow
def test_groups_with_their_own_dose_and_interval(engine):
    dose = Dose("c", 0, "size", every="gap", count=2, steady=True)
    model = pyoed.Model(lambda t, x, u, p: [-p.k * x.c], {"c": 0}, ["k"], ["size", "gap"], [dose])
    groups = {"twice": pyoed.Experiment({"gap": 12}), "once": pyoed.Experiment({"gap": 24})}
    prior, controls = pyoed.Prior.lognormal({"k": 0.1}, sd=0.3), {"size": pyoed.Control(1, 100)}
    problem = pyoed.Problem(model, prior, SENSORS, [0, 24], 2, controls, experiments=groups)
    design = pyoed.optimize(problem, "d", starts=2, engine=engine).design
    found = pyoed.simulate(problem, design, {"k": 0.1}, engine=engine)
    assert set(found["experiment"]) == {"twice"}
    expected = levels(0.1, -99)[0, 0] + 100 * (found["sensor"] == "peak") * (found["time"] == 0)
    assert found["value"].to_numpy() == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
def test_fit_takes_a_trough_by_its_sensor_or_by_its_place_in_the_records():
    problem = dosed(
        Dose("c", 0, 100, every=12, count=3, steady=True), prior=pyoed.Prior.lognormal({"k": 0.2, "lag": 1}, sd=1)
    )
    low, high = levels(0.1, -99)[0]
    rows = [
        (0, 0, low, "trough"),
        (0, 100, None, None),
        (0, 0, high, "peak"),
        (12, 0, low, "peak"),
        (12, 100, None, None),
    ]
    records = pd.DataFrame(rows, columns=["TIME", "AMT", "DV", "sensor"])
    with pytest.warns(pyoed.PyOEDWarning):
        found = pyoed.fit(problem, pyoed.Design({}, []), records, starts=4)
    assert found.estimate["k"] == pytest.approx(0.1, rel=1e-5)
    assert found.residuals["residual"].abs().max() < 1e-3
    with pytest.raises(pyoed.InputError, match="before_dose=True"):
        pyoed.read_measurements(records.assign(sensor="peak"), problem)


def test_a_population_at_steady_state_has_the_matrix_of_the_closed_form(engine):
    """First order: the readings are normal with the covariance V = G ω² G' + σ², where G = k df/dk."""
    model = pyoed.Model(lambda t, x, u, p: [-p.k * x.c], {"c": 0}, ["k", "sd"], doses=[STEADY])
    groups, random = {"all": pyoed.Experiment(repeats=20)}, {"k": pyoed.Random("sd")}
    problem = pyoed.Problem(model, {"k": 0.1, "sd": 0.3}, SENSORS, TIMES, 160, experiments=groups, random=random)
    slopes = (levels(0.1 + 1e-6, -199) - levels(0.1 - 1e-6, -199)).ravel() / 2e-6
    information = slopes @ np.linalg.solve(0.03**2 * np.outer(slopes, slopes) + 0.25 * np.eye(8), slopes)
    expected = 20 * np.diag([information, 2 * (0.3 * 0.1**2 * information) ** 2])
    found = pyoed.fisher_information(problem, pyoed.Design({}, BOTH), engine=engine)
    assert np.asarray(found) == pytest.approx(expected, rel=1e-5)


def test_the_steady_state_is_that_of_the_first_occasion(engine):
    random = {"k": pyoed.Random(0.3, occasions=[12])}
    subjects = subjects_of(dosed(STEADY, random=random))
    values = subjects.values(np.array([0.1, 0]), np.log([[2, 0.5], [0.1, 3]]))
    found = Simulator(subjects.problem, engine).readings(values, np.empty(0), TIMES)
    for lane, (first, second) in enumerate([(0.2, 0.05), (0.01, 0.3)]):
        expected = levels(first, -999)
        expected[3] = expected[2, 1] * np.exp(-12 * second) + np.array([0, 100])
        assert found[:, :, lane] == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
def test_a_bound_drug_with_an_algebraic_free_level_is_like_its_explicit_form(engine):
    def implicit(t, x, u, p):
        return [-p.k * x.free, x.free + 40 * x.free / (5 + x.free) - x.c]

    def free(t, x, u, p):
        return (x.c - 45 + np.sqrt((x.c - 45) ** 2 + 20 * x.c)) / 2

    models = {
        "free": pyoed.Model(implicit, {"c": 0, "free": 0}, ["k"], doses=[STEADY], algebraic=["free"]),
        free: pyoed.Model(lambda t, x, u, p: [-p.k * free(t, x, u, p)], {"c": 0}, ["k"], doses=[STEADY]),
    }
    found = []
    for output, model in models.items():
        sensors = {name: each.replace(output=output) for name, each in SENSORS.items()}
        simulator = Simulator(pyoed.Problem(model, {"k": 0.2}, sensors, TIMES, 2), engine)
        found.append(np.concatenate(simulator.sensitivities(np.array([[0.2]]), np.empty(0), TIMES), axis=None))
    assert found[0] == pytest.approx(found[1], rel=1e-4)
