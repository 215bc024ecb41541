"""Variances, decisions and forecasts where they meet many targets, short tables and sampled posteriors."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pyoed
from pyoed import Area, Control, Decision, Experiment, Prior, Sensor, Variance
from pyoed.sampling.diagnostics import between_groups_ess
from tests.models import everything, linear

TIED = {"a": lambda p: p.p0, "b": lambda p: p.p1, "ab": lambda p: p.p0 * p.p1}


@pytest.mark.parametrize("size", [2, 3])
def test_a_target_that_follows_from_the_others_has_no_gain(size):
    problem = linear(size, target=TIED)[0]
    for criterion in ("eig", "d"):
        with pytest.raises(pyoed.InputError, match="'ab' follows from 'a'.*'b'.*'variance'"):
            pyoed.score(problem, everything(problem), criterion)


@pytest.mark.slow
def test_a_report_on_such_targets_needs_no_gain(tmp_path):
    problem = linear(2, target=TIED, budget=2)[0]
    pyoed.report(problem, pyoed.optimize(problem, "variance", starts=1), tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert "The 90% interval of ab shrinks" in page and "Gain (nats)" not in page and "follows from" not in page


def test_a_short_table_that_the_readings_resolve_is_warned_of():
    rows = Prior.from_samples(pd.DataFrame(np.random.default_rng(0).normal(size=(40, 2)), columns=["p0", "p1"]))
    vague, sharp = (linear(2, sigma)[0].replace(prior=rows) for sigma in (30, 1e-4))
    assert (pyoed.forecast(vague, everything(vague))["sd_after"] > 0.8).all()
    with pytest.warns(pyoed.PyOEDWarning, match="40 rows count as all the values.*too hopeful"):
        pyoed.forecast(sharp, everything(sharp))


def test_equal_values_do_not_set_groups_apart():
    values = np.random.default_rng(0).normal(size=(4096, 1))
    values = np.hstack([values, values > 1, np.maximum(values, 0)])
    assert (between_groups_ess(values, np.full(4096, 1 / 4096), np.arange(4096) // 256) > 1500).all()


def test_the_errors_hold_that_of_a_sampled_posterior():
    """They match the scatter over posteriors of 2,048 rows that are worth 128 draws."""
    problem, found = linear(1, sigma=8)[0], []
    criteria = ["variance", Decision({"go": lambda p: p.p0, "stop": 0})]
    for rng in map(np.random.default_rng, range(8)):
        rows = np.repeat(rng.normal(size=128), 16) + 0.01 * rng.normal(size=2048)
        posterior = Prior.from_samples(pd.DataFrame({"p0": rows}))
        posterior.groups = np.arange(2048) // 128
        found.append(pyoed.compare(problem.replace(prior=posterior), [everything(problem)], criteria, even=False))
    table = pd.concat(found)
    for name in ("variance", "decision"):
        assert 0.5 < table[f"{name}_stderr"].mean() / table[name].std() < 2


@pytest.mark.slow
def test_compare_takes_the_variance_for_targets_that_a_fisher_criterion_refuses():
    for target, first in [(TIED, "variance"), ({"yes": lambda p: np.where(p.p0 > 1, 1, 0)}, "eig")]:
        problem = linear(2, target=target)[0]
        table = pyoed.compare(problem, [everything(problem)], even=False)
        assert table.columns[0] == first and "variance" in table and "d" not in table


def short_and_long():
    """x' = k feed, with a target whose window and switch both come from the horizon: the area is 6 k."""
    model = pyoed.Model(lambda t, x, u, p: [p.k * u.feed], {"x": 0}, ["k"], ["feed"])
    sensors = {name: Sensor("x", 1.0) for name in ("early", "late")}
    experiments = {
        "short": Experiment({"feed": 1}, ["early"], [1]),
        "long": Experiment({"feed": 1}, ["late"], [4]),
    }
    controls, target = {"feed": Control(0, 1, 2)}, {"area": Area("x", controls={"feed": [1, 0]})}
    return pyoed.Problem(model, {"k": stats.norm()}, sensors, [1], 1, controls, target=target, experiments=experiments)


@pytest.mark.filterwarnings("error::pyoed.PyOEDWarning")
@pytest.mark.parametrize("by", ["sensor", "experiment"])
def test_a_ranking_judges_all_by_the_same_prediction(by):
    problem = short_and_long()
    variances = np.array([36 / 17, 36 / 2])
    assert list(pyoed.rank(problem, by, "variance", starts=1)["value"]) == pytest.approx(variances, rel=0.04)
    table = pyoed.rank(problem, by, Decision({"go": problem.targets["area"], "stop": 0}), starts=1)
    assert list(table["value"]) == pytest.approx(np.sqrt(36 - variances) * stats.norm.pdf(0), rel=0.05)


def test_fewer_experiments_keep_the_meaning_of_a_prediction():
    fewer = pickle.loads(pickle.dumps(short_and_long().with_experiments(["short"]))).replace(budget=2)
    assert pyoed.predict(fewer, {"k": 1})["area"][0] == pytest.approx(6)
    assert fewer.parts["short"].horizon == 1


def test_a_name_is_not_taken_for_relative():
    with pytest.raises(pyoed.InputTypeError, match="weights="):
        Variance("k")
