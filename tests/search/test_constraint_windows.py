"""Limits that hold in a window, or at one time. The truths are closed forms."""

import numpy as np
import pytest
from scipy import stats

import pyoed
from pyoed import Constraint, Control, Design, Experiment

MODEL = pyoed.Model(lambda t, x, u, p: [-p.k * x.c], {"c": lambda u, p: u.charge}, ["k"], ["charge"])
PRIOR = pyoed.Prior.lognormal({"k": 0.5}, sd=0.2)


def limited(constraint, prior=PRIOR, **options):
    sensors, controls = {"c": pyoed.Sensor("c", 0.2)}, {"charge": Control(0, 50)}
    return pyoed.Problem(MODEL, prior, sensors, [1, 2, 3, 4], 2, controls, constraints={"c": constraint}, **options)


@pytest.mark.parametrize(
    ("window", "first", "last"),
    [((1.234, 2.5), 1.234, 2.5), ("end", 4, 4), (3.3, 3.3, 3.3), ((2, np.inf), 2, 4), ((-np.inf, 3), 0, 3)],
)
def test_shares_are_those_of_the_window(window, first, last, engine):
    low, high, rate = 10 * np.exp(-0.6 * last), 10 * np.exp(-0.45 * first) + 1e-6, stats.lognorm(0.2, scale=0.5)
    problem = limited(Constraint("c", low, high, window=window))
    found = pyoed.constraint_shares(problem, Design({"charge": 10}, []), engine=engine).iloc[0]
    assert found["share"] == pytest.approx(rate.cdf(0.6) - rate.cdf(0.45) * (first > 0), abs=0.01)
    assert found["most"] == pytest.approx(10 * np.exp(-rate.ppf(0.05) * first), rel=0.01)


def test_a_brief_excursion_counts_only_inside_the_window():
    def spike(t, x, u, p):
        return 1.0 * ((t > 2.00001) & (t < 2.00002))

    shares = [
        pyoed.constraint_shares(limited(Constraint(spike, high=0.5, window=window)), Design({"charge": 1}, []))
        for window in ((1, 3), (2.1, 3), (1, 1.9))
    ]
    assert [each["share"][0] for each in shares] == [0, 1, 1]


@pytest.mark.parametrize(("criterion", "prior", "rate"), [("d", {"k": 0.5}, 0.5), ("eig", PRIOR, 0.5 / np.exp(0.329))])
def test_the_search_goes_up_to_the_limit_at_each_end(criterion, prior, rate):
    experiments = {"long": Experiment(budget=1), "short": Experiment(times=[1, 2], budget=1)}
    problem = limited(Constraint("c", high=1, window="end"), prior, experiments=experiments)
    design = pyoed.optimize(problem, criterion, starts=2).design
    charges = [design.controls[name]["charge"][0] for name in experiments]
    assert charges == pytest.approx(np.exp(rate * np.array([4, 2])), rel=0.05)
    assert problem.violations(design) == []
    assert "at most 1 at the end" in problem.violations(Design.join({"long": Design({"charge": 9}, [])}))[0]


@pytest.mark.parametrize(
    ("window", "words"),
    [
        ((3, 2), "not after its end"),
        ("start", "one time or 'end'"),
        ((5, 6), "outside the experiment"),
        (np.nan, "finite"),
    ],
)
def test_bad_windows(window, words):
    with pytest.raises(pyoed.PyOEDError, match=words):
        limited(Constraint("c", high=1, window=window))
