"""Yes-or-no readings. The truths are closed forms, and sums over every outcome on a dense grid of the prior."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import pyoed

MODEL = pyoed.Model(lambda t, x, u, p: [-p.k * x.alive], {"alive": 1}, ["k"])
PRIOR = stats.lognorm(0.7, scale=0.5)
GRID = PRIOR.ppf((np.arange(4000) + 0.5) / 4000)
TIMES = np.array([0.5, 1, 2, 3, 5, 8])
DESIGN = pyoed.Design({}, [(time, "alive") for time in TIMES])


def survival(output="alive", **changes):
    sensors = {"alive": pyoed.Sensor(output, noise="bernoulli", replicates=6)}
    return pyoed.Problem(MODEL, {"k": PRIOR}, sensors, np.append(0, TIMES), 6).replace(**changes)


def likelihood(outcomes, chances):
    return stats.bernoulli.pmf(outcomes, chances).prod(axis=-1)


def true_gain(chances):
    """From the chances [grid, readings]."""
    table = np.array([likelihood(each, chances) for each in itertools.product((0, 1), repeat=chances.shape[1])])
    return stats.entropy(table.mean(axis=1)) - stats.entropy(table).mean()


def test_fisher_information_is_finite_where_the_chance_is_one(engine):
    design, chances = pyoed.Design({}, [(time, "alive") for time in (0, *TIMES)]), np.exp(-0.4 * TIMES)
    found = pyoed.fisher_information(survival(), design, {"k": 0.4}, engine=engine)
    assert np.asarray(found)[0, 0] == pytest.approx((TIMES**2 * chances / (1 - chances)).sum(), rel=1e-5)


def test_simulated_outcomes_have_the_chance():
    design = pyoed.Design({}, [(0, "alive")] * 50 + [(2, "alive")] * 2000)
    values = pyoed.simulate(survival(), design, {"k": 0.4}, noise=True).groupby("time")["value"]
    assert set(values.get_group(2)) == {0, 1}
    assert values.mean().tolist() == [1, pytest.approx(np.exp(-0.8), abs=0.035)]


@pytest.mark.parametrize("method", ["auto", "importance", "chains"])
def test_gain(method):
    found = pyoed.information_gain(survival(), DESIGN, method=method)
    assert found.value == pytest.approx(true_gain(np.exp(-np.outer(GRID, TIMES))), abs=3 * found.stderr + 0.003)


def test_the_search_finds_a_dose_and_times_near_the_best():
    model = pyoed.Model(lambda t, x, u, p: [-p.k * u.dose * x.alive], {"alive": 1}, ["k"], ["dose"])
    problem = survival(model=model, controls={"dose": pyoed.Control(0.05, 20)}, times=[1])
    dose = pyoed.optimize(problem, starts=2).design.controls["dose"][0]
    gains = [true_gain(np.exp(-np.outer(GRID[5::10], [each] * 6))) for each in (dose, *np.linspace(1, 5, 9))]
    assert gains[0] > 0.98 * max(gains)


def test_fit_and_posterior():
    times = np.repeat(TIMES, 40)
    design = pyoed.Design({}, [(time, "alive") for time in times])
    data = pyoed.simulate(problem := survival(), design, {"k": 0.4}, noise=True)
    outcomes = data["value"].to_numpy()
    best = optimize.minimize_scalar(lambda k: -np.log(likelihood(outcomes, np.exp(-k * times))), bounds=(0.1, 1))
    fit = pyoed.fit(problem, design, data)
    assert (fit.estimate["k"], fit.log_likelihood) == pytest.approx((best.x, -best.fun), rel=1e-4)
    weights = likelihood(outcomes, np.exp(-np.outer(GRID, times)))
    assert pyoed.update(problem, design, data).mean["k"] == pytest.approx(np.average(GRID, weights=weights), rel=0.01)


def test_outcomes_in_words(tmp_path):
    problem = survival(sensors={"alive": pyoed.Sensor("alive", noise="bernoulli"), "level": pyoed.Sensor("alive", 1)})
    (wide := tmp_path / "wide.csv").write_text("time,alive,level\n1,Yes,2\n2, no,3\n3,TRUE,4\n5,false,5\n8,1,6\n")
    (long := tmp_path / "long.csv").write_text("time;sensor;value\n1;alive;y\n2;alive;N\n2;level;0,5\n")
    assert pyoed.read_measurements(wide, problem)["value"].tolist() == [1, 2, 0, 3, 1, 4, 0, 5, 1, 6]
    assert pyoed.read_measurements(long, problem)["value"].tolist() == [1, 0, 0.5]
    frame = pd.DataFrame({"time": [1, 2], "sensor": "alive", "value": [True, False]})
    assert pyoed.read_measurements(frame, problem)["value"].tolist() == [1, 0]
    with pytest.raises(pyoed.InputError, match="not a number"):
        pyoed.read_measurements(frame.assign(sensor="level", value="yes"), problem)
    with pytest.raises(pyoed.InputError, match="is a yes or no"):
        pyoed.fit(problem, DESIGN, frame.assign(value=[0.3, 1]))


@pytest.mark.parametrize("output", [lambda t, x, u, p: 2 * x.alive, lambda t, x, u, p: x.alive - 0.5])
def test_an_output_that_is_no_chance_is_refused(output):
    for call in (pyoed.simulate, pyoed.fisher_information):
        with pytest.raises(pyoed.SimulationError, match="between 0 and 1"):
            call(survival(output), DESIGN)


def test_pairings_without_a_meaning_are_refused():
    with pytest.raises(pyoed.InputError, match="Drop sigma"):
        pyoed.Sensor("alive", 0.1, noise="bernoulli")
    with pytest.raises(pyoed.InputError, match="other than 'bernoulli'"):
        pyoed.score(survival(), DESIGN, "inst")
    with pytest.raises(pyoed.InputError, match="kind of noise"):
        pyoed.rivals({"a": survival(), "b": survival(sensors={"alive": pyoed.Sensor("alive", noise="poisson")})})
