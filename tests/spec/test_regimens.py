"""Repeated doses. The truths are sums of single doses' closed forms."""

import pickle

import numpy as np
import pytest

import pyoed
from pyoed import Dose
from pyoed.problem.setting import Setting
from pyoed.spec.lowering import lower

TIMES = np.array([5.0, 31.0, 150.3, 260.0])


def dosed(*doses):
    return pyoed.Model(lambda t, x, u, p: [-p.k * x.c], {"c": 0}, ["k", "lag"], ["size", "gap"], doses)


def level(begins, amount, length):
    since = np.subtract.outer(TIMES, begins)
    run = np.clip(since, 0, length)
    share = -np.expm1(-0.1 * run) / (0.1 * length) if length else since >= 0
    return (amount * share * np.exp(-0.1 * np.maximum(since - run, 0))).sum(axis=1)


@pytest.mark.parametrize(
    ("dose", "begins", "amount", "length"),
    [
        (Dose("c", 0, 100, every=12, count=20), 12.0 * np.arange(20), 100, 0),
        (Dose("c", [0, 8], "size", 30, every=24, count=9), np.add.outer([0, 8], 24.0 * np.arange(9)).ravel(), 7, 30),
        (Dose("c", lambda u, p: p.lag, 5, lambda u, p: 40 * p.lag, "gap", 20), 0.5 + 11.0 * np.arange(20), 5, 20),
    ],
)
def test_a_regimen_is_its_doses(dose, begins, amount, length, engine):
    model = pickle.loads(pickle.dumps(dosed(dose.replace())))
    found = pyoed.trajectories(model, {"k": 0.1, "lag": 0.5}, TIMES, {"size": 7, "gap": 11}, rtol=1e-9, engine=engine)
    assert found["c"].to_numpy() == pytest.approx(level(begins, amount, length), rel=1e-6)


@pytest.mark.parametrize("every", [12, "gap"])
def test_the_graph_does_not_grow_with_the_count(every):
    def size(count):
        model = dosed(Dose("c", lambda u, p: p.lag, "size", every=every, count=count))
        dynamics = lower(Setting(model, dict.fromkeys(model.controls, pyoed.Control(1, 2)), 100, [], {}))[0]
        return dynamics.jump.n_instructions()

    assert size(600) == size(30)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"count": 3}, "needs its interval"),
        ({"steady": True}, "needs its interval"),
        ({"every": 12}, "count is 1"),
        ({"every": 0, "count": 2}, "every"),
        ({"every": 12, "count": 2.5}, "count"),
        ({"every": 12, "count": 10**12}, "past the limit"),
        ({"every": "gaps", "count": 2}, "gaps"),
    ],
)
def test_a_regimen_that_is_not_one_is_refused(options, words):
    with pytest.raises(pyoed.PyOEDError, match=words):
        dosed(Dose("c", 0, 100, **options))
