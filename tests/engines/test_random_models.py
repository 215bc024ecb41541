"""Random models with switches, doses, events and stiffness, against SciPy with its own root finding."""

from functools import cache

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import pyoed
from pyoed.simulation.simulator import Simulator

TIMES = np.array([1.37, 4.11, 6.0])
NAMES = ["decay", "lag", "level", "top"]
CONTROLS = np.array([0.8, 1.3, 2.45])  # two values of a feed that changes at t = 3, and the time of a dose


def integrated(rates, *arguments, **options):
    """By LSODA, which is quick. Started on a slow manifold it may miss the stiffness and crawl; Radau then serves."""
    calls = iter(range(10_000))

    def counted(t, x):
        if next(calls, None) is None:
            raise TimeoutError
        return rates(t, x)

    try:
        return solve_ivp(counted, *arguments, "LSODA", rtol=1e-12, atol=1e-14, **options)
    except TimeoutError:
        return solve_ivp(rates, *arguments, "Radau", rtol=1e-11, atol=1e-13, **options)


class Hybrid:
    """A chain of three pools. The last feeds back on nothing, and is emptied in part whenever it is full."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.point = np.array([0.6, 0.8, 0.7, 0.9]) * rng.uniform(0.7, 1.3, 4)
        self.speed = 10 ** rng.choice([0, 3, 6])
        self.period, self.duration = rng.uniform(1, 3), rng.choice([0, rng.uniform(0.1, 1)])
        self.shares, self.bend = rng.uniform(0.3, 1, 5) * (rng.random(5) < 0.8), rng.uniform(0, 1)

    def levels(self, t, x, p):
        return [t - p[1], np.sin(2 * np.pi * (t - p[1]) / self.period) - 0.6, x[0] - p[2], x[1] - 0.5 * p[2]]

    def rates(self, t, x, feed, p, above, excess):
        a = self.shares
        inflow = feed * (0.3 + a[0] * above[0]) + a[1] * above[1]
        exchange = self.speed * (x[0] / (1 + self.bend * x[0]) - x[1])
        return [inflow - p[0] * x[0] - exchange, exchange - a[2] * excess, 0.3 + a[3] * above[2] + a[4] * x[1]]

    def model(self):
        def dynamics(t, x, u, p):
            levels = self.levels(t, x, p)
            return self.rates(t, x, u.feed, p, [level > 0 for level in levels], np.maximum(levels[3], 0))

        event = pyoed.Event(
            lambda t, x, u, p: x[2] > p.top, {"c": lambda t, x, u, p: x[2] * 0.2, "a": lambda t, x, u, p: x.a + 0.1}
        )
        doses = [pyoed.Dose("a", lambda u, p: u.when + p.lag / 2, lambda u, p: p.level, self.duration)]
        return pyoed.Model(dynamics, {"a": 0.1, "b": 0, "c": 0}, NAMES, ["feed", "when"], doses, [event])

    def solve(self, p, controls):
        """[times, states]"""
        dose, x, t, found = controls[2] + p[1] / 2, np.array([0.1, 0, 0]), 0.0, []
        above = [level > 0 for level in self.levels(t, x, p)]
        for stop in np.unique([*TIMES, 3, dose, dose + self.duration]):
            while t < stop:
                drip = p[2] / self.duration if dose <= t < dose + self.duration else 0

                def rates(t, x, feed=controls[int(t >= 3)], drip=drip, above=above):
                    return np.add(self.rates(t, x, feed, p, above, above[3] * self.levels(t, x, p)[3]), [drip, 0, 0])

                roots = [lambda t, x, k=k: [*self.levels(t, x, p), x[2] - p[3]][k] for k in range(5)]
                for root, is_above in zip(roots, [*above, False], strict=True):
                    root.terminal, root.direction = True, -1 if is_above else 1
                run = integrated(rates, (t, stop), x, events=roots, max_step=0.05)
                t, x = run.t[-1], run.y[:, -1]
                above = [is_above != bool(len(hits)) for is_above, hits in zip(above, run.t_events, strict=False)]
                if len(run.t_events[4]):
                    x = np.array([x[0] + 0.1, x[1], 0.2 * x[2]])
                    above[2] = x[0] > p[2]
            if stop == dose and not self.duration:
                x = x + [p[2], 0, 0]
                above[2] = x[0] > p[2]
            found += [x] * (stop in TIMES)
        return np.array(found)


@cache
def truth(seed):
    hybrid, steps = Hybrid(seed), 1e-5 * np.eye(7)
    every = np.append(hybrid.point, CONTROLS)
    slopes = [
        (hybrid.solve(*np.split(every + step, [4])) - hybrid.solve(*np.split(every - step, [4]))) / 2e-5
        for step in steps
    ]
    return hybrid.solve(hybrid.point, CONTROLS), np.stack(slopes, axis=2)


@pytest.mark.parametrize("seed", range(6))
def test_values_and_derivatives_match_scipy(engine, seed):
    hybrid, (states, slopes) = Hybrid(seed), truth(seed)
    controls = {"feed": pyoed.Control(0, 2, 2), "when": pyoed.Control(2, 3)}
    guess, sensors = dict(zip(NAMES, hybrid.point, strict=True)), {"all": pyoed.Sensor(["a", "b", "c"], 1)}
    simulator = Simulator(pyoed.Problem(hybrid.model(), guess, sensors, TIMES, 1, controls, rtol=1e-8), engine)
    nodes = np.tile(hybrid.point, (64, 1))  # so many that the directions share a lane
    for count in (1, 64):
        readings, found = simulator.sensitivities(nodes[:count], CONTROLS, TIMES)
        np.testing.assert_allclose(readings[:, :, -1], states, rtol=1e-5, atol=1e-7)
        np.testing.assert_allclose(found[:, :, -1], slopes[:, :, :4], rtol=1e-4, atol=1e-5)
    weights = np.random.default_rng(seed).normal(size=states.shape)
    gradient = simulator.engine.pullback(simulator.batch(nodes[:1], TIMES), CONTROLS, weights[:, :, None])
    np.testing.assert_allclose(gradient, np.einsum("ts,tsc->c", weights, slopes[:, :, 4:]), rtol=1e-4, atol=1e-5)

    # The gradient of the sensitivities, against differences of the sensitivities that were just checked.
    batch = simulator.tangent_batch(nodes[:1], np.eye(4), TIMES)
    seeds = np.random.default_rng(seed).normal(size=(3, 6, 4))
    moved = [
        [(seeds * simulator.propagate(batch, CONTROLS + sign * step)).sum() for sign in (1, -1)]
        for step in 1e-4 * np.eye(3)
    ]
    expected = -np.diff(moved).ravel() / 2e-4
    np.testing.assert_allclose(
        simulator.engine.pullback(batch, CONTROLS, seeds), expected, atol=2e-3 * np.abs(expected).max()
    )
