"""Small problems with closed forms, shared by the tests."""

import json
from pathlib import Path

import numpy as np
from scipy import stats

import pyoed

REFERENCE = json.loads((Path(__file__).parent / "data" / "criteria.json").read_text())


def reference_design(problem, name, kind):
    return problem.design(REFERENCE[name]["controls"], REFERENCE[name]["designs"][kind]["weights"])


def everything(problem, controls=None):
    """The design that takes every candidate reading."""
    flat = problem.control_rules.middle if controls is None else controls
    return problem.design(flat, np.ones((len(problem.times), len(problem.sensors))))


def linear(size=2, sigma=0.5, count=6, **changes):
    """A linear-Gaussian problem with a standard normal prior about 1, and its matrix [times, parameters]."""
    times, names = np.linspace(0.3, 3, count), [f"p{i}" for i in range(size)]
    model = pyoed.Model(lambda t, x, u, p: [sum(p[i] * np.cos(i * t) for i in range(size))], {"x": 0}, names)
    problem = pyoed.Problem(
        model, dict.fromkeys(names, stats.norm(1, 1)), {"y": pyoed.Sensor("x", sigma)}, times, count
    )
    matrix = np.stack([times, *(np.sin(i * times) / i for i in range(1, size))], axis=1)
    return problem.replace(**changes), matrix


def linear_gain(matrix, sigma):
    return np.linalg.slogdet(np.eye(matrix.shape[1]) + matrix.T @ matrix / sigma**2)[1] / 2


def _tank(t, x, u, p):
    return {"level": p.gain * u.feed - p.drain * x.level, "waste": p.drain * x.level}


def tank(**changes):
    """A fed tank that drains into a second; `tank_states` solves it."""
    problem = pyoed.Problem(
        pyoed.Model(_tank, {"level": 1.0, "waste": 0.2}, ["gain", "drain"], ["feed"]),
        prior={"gain": stats.lognorm(0.3, scale=2), "drain": stats.lognorm(0.4, scale=1)},
        sensors={"level": pyoed.Sensor("level", 0.3), "waste": pyoed.Sensor("waste", 0.5)},
        times=[0, 0.2, 0.7, 1.0, 1.9, 2.4, 3.0],
        budget=3,
        controls={"feed": pyoed.Control(0, 1, intervals=3)},
        nodes=pyoed.GaussHermite(3),
    )
    return problem.replace(**changes)


def tank_states(point, feeds, times):
    """[times, 2] in closed form."""
    gain, drain = point
    times, level, fed = np.asarray(times, dtype=float), np.exp(-drain * np.asarray(times)), 0.0
    for start, feed in enumerate(feeds):
        on, off = np.maximum(times - start, 0), np.maximum(times - start - 1, 0)
        level = level + gain * feed / drain * (np.exp(-drain * off) - np.exp(-drain * on))
        fed = fed + gain * feed * (on - off)
    return np.stack([level, 1.2 + fed - level], axis=1)


def assert_gradients(problem, criterion, engine, weights=None, controls=None, tolerance=1e-6):
    """Gradients against finite differences along random directions, at weights that include 0 and 1."""
    rng, limits = np.random.default_rng(0), problem.control_rules
    objective = pyoed.Objective(problem, criterion, engine=engine)
    if controls is None:
        controls = limits.low + (limits.high - limits.low) * rng.uniform(0.2, 0.8, len(limits.low))
    if weights is None:
        weights = np.clip(rng.uniform(-0.3, 1.3, (len(problem.times), len(problem.sensors))), 0, 1)
    value, d_controls, d_weights = objective(controls, weights)
    for _ in range(2):
        along = rng.normal(size=len(controls)) * (limits.high - limits.low) * 1e-5
        found = (objective(controls + along, weights)[0] - objective(controls - along, weights)[0]) / 2
        assert abs(found - d_controls @ along) <= tolerance * np.abs(d_controls * along).sum() + 1e-13 * abs(value)
        along = rng.random(weights.shape) * np.where(weights > 0.5, -1e-6, 1e-6)  # one-sided, into [0, 1]
        found = (
            2 * objective(controls, weights + along)[0] - objective(controls, weights + 2 * along)[0] / 2 - 1.5 * value
        )
        assert abs(found - (d_weights * along).sum()) <= tolerance * np.abs(d_weights * along).sum() + 1e-13 * abs(
            value
        )
    return value, d_controls, d_weights
