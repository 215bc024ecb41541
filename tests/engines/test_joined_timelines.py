"""A timeline of several experiments gives the readings and gradients of its parts."""

from dataclasses import fields, replace

import numpy as np
import pytest

from pyoed import Control, Dose, Event, Model, Problem, Sensor
from pyoed.engines.protocol import Cause
from pyoed.simulation.simulator import Simulator


def joined(batches, size):
    """One batch whose experiments have `size` control values each."""
    lines = [batch.timeline for batch in batches]
    starts = np.cumsum([0, *(len(line.grid) for line in lines)])
    lines = [
        replace(line, readings=line.readings + starts[k], control_index=line.control_index + k * size)
        for k, line in enumerate(lines)
    ]
    names = [field.name for field in fields(lines[0]) if isinstance(getattr(lines[0], field.name), np.ndarray)]
    tables = {name: np.concatenate([getattr(line, name) for line in lines]) for name in names}
    return replace(batches[0], timeline=replace(lines[0], **tables))


def problem_of(dynamics, states, **options):
    model = Model(dynamics, states, ["k"], ["feed"], **options)
    sensors = {name: Sensor(name, 1e-9) for name in states}
    return Problem(model, {"k": 1.0}, sensors, [1, 3], 1, {"feed": Control(0, 2, intervals=2)})


def chain(speed):
    return lambda t, x, u, p: [u.feed - speed * p.k * x.a, speed * p.k * x.a - x.b * (1 + x.b)]


STATES = {"a": lambda u, p: u.feed * p.k, "b": 0.0}
EVENT = Event(lambda t, x, u, p: x.b > 0.3, {"a": lambda t, x, u, p: x.a / 2})
CASES = {
    "smooth": (chain(1), {}, 3.0),
    "stiff": (chain(1e6), {}, 3.0),
    "events": (chain(1), {"events": [EVENT], "doses": [Dose("a", 2, "feed")]}, 3.0),
    "steady": (chain(1), {"equilibrate": {"feed": 0.5}}, np.inf),
}


@pytest.mark.parametrize("case", CASES)
def test_joined_experiments_are_their_parts(engine, case):
    dynamics, options, last = CASES[case]
    simulator, rng = Simulator(problem_of(dynamics, STATES, **options), engine), np.random.default_rng(0)
    nodes, run = rng.uniform(0.5, 2, (19, 1)), simulator.engine
    controls = np.array([[1.5, 0.4], [1e-9, 2e-9], [0.7, 1.9]])  # the second experiment needs its own sizes
    times = [np.array(each) for each in ([0, 1, last], [0.5, 0.5, 2.5], [0, 2, last])]
    for batches in (
        [simulator.batch(nodes, each) for each in times],
        [simulator.tangent_batch(nodes, np.eye(1), each) for each in times],
    ):
        whole, parts = joined(batches, 2), list(zip(batches, controls, strict=True))
        found, expected = run.propagate(whole, controls.ravel()), [run.propagate(*part) for part in parts]
        assert np.isfinite(found.readings).all()
        np.testing.assert_array_equal(found.readings, np.concatenate([each.readings for each in expected]))
        np.testing.assert_array_equal(found.steps, sum(each.steps for each in expected))
        seeds = rng.normal(size=(3, *expected[0].readings.shape))
        gradients = [run.pullback(*part, seed) for part, seed in zip(parts, seeds, strict=True)]
        pulled = run.pullback(whole, controls.ravel(), np.concatenate(seeds))
        np.testing.assert_allclose(pulled, np.concatenate(gradients), rtol=1e-12)


def test_a_lane_that_fails_in_one_experiment_stays_failed(engine):
    simulator = Simulator(problem_of(lambda t, x, u, p: [u.feed * p.k * x.a**2], {"a": 1.0}), engine)
    batch = joined([simulator.batch(np.array([[0.1], [1.0]]), np.array([1.0]))] * 3, 2)
    controls = np.repeat([0.5, 2.0, 0.5], 2)
    found = simulator.engine.propagate(batch, controls)
    np.testing.assert_allclose(found.readings[:, 0], [[1 / 0.95, 2], [1.25, np.nan], [1 / 0.95, np.nan]], 1e-5)
    assert list(found.causes) == [Cause.NONE, Cause.BLOWS_UP]
    np.testing.assert_allclose(found.failed_at, [np.nan, 0.5], rtol=1e-4)
    seed = np.zeros((3, 1, 2))
    seed[0, 0, 1] = 1
    np.testing.assert_allclose(simulator.engine.pullback(batch, controls, seed), [4, 0, 0, 0, 0, 0], rtol=1e-5)
