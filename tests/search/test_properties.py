"""Random models, priors and constraints: a design is feasible and survives a file, or the error is ours."""

import numpy as np
import pytest
from scipy import stats

import pyoed

pytestmark = pytest.mark.filterwarnings("ignore::pyoed.PyOEDWarning", "error::RuntimeWarning")
CRITERIA = ["eig", "tilt", "inst", "linearised", "a", "d", "e", pyoed.Tilt("auto", 2), pyoed.Fisher("d", average=True)]


def choose(rng, *options):
    return options[rng.integers(len(options))]


def random_prior(rng, names):
    centre = dict(zip(names, rng.uniform(0.5, 2, len(names)), strict=True))
    lognormal = pyoed.Prior.lognormal(centre, sd=rng.uniform(0.05, 0.6))
    return choose(
        rng,
        lognormal,
        pyoed.Prior.normal(centre, 0.02 * (np.eye(len(names)) + 1)),
        pyoed.Prior.uniform({name: (value / 2, value) for name, value in centre.items()}),
        pyoed.Prior.mixture([lognormal, pyoed.Prior.lognormal(dict.fromkeys(names, 3), sd=0.1)]),
        pyoed.Prior.from_samples(lognormal.sample(choose(rng, 3, 40, 900))),
        {**centre, names[0]: stats.gamma(4, scale=0.3)},
        centre,
    )


def random_sensor(rng, states, times):
    sigma = 10 ** rng.uniform(-2, 0)
    noise = choose(
        rng,
        {"sigma": sigma},
        {"sigma": sigma, "relative": 0.1},
        {"sigma": sigma, "noise": "laplace"},
        {"sigma": sigma, "noise": pyoed.StudentT(4)},
        {"noise": "poisson"},
    )
    return pyoed.Sensor(
        choose(rng, states[0], states[-1], states, lambda t, x, u, p: 10 * np.sum(x) ** 2),
        cost=choose(rng, 1, 1, 0.7, 2),
        budget=choose(rng, None, None, 1, 3),
        window=choose(rng, None, None, (times[len(times) // 2], times[-1])),
        required=choose(rng, (), (), (), [times[-1]]),
        **noise,
    )


def random_problem(rng):
    states, names = [f"x{i}" for i in range(rng.integers(1, 4))], [f"k{i}" for i in range(rng.integers(1, 4))]
    steered, coupling = rng.random() < 0.7, rng.normal(size=(len(states), len(states)))
    link = choose(rng, np.tanh, np.sin, lambda z: z / 4, lambda z: z**2 / 4)

    def dynamics(t, x, u, p):
        rates = link(coupling @ x) * p[-1] - np.array([p[i % len(p)] * x[i] for i in range(len(x))])
        return rates + p[len(p) // 2] * (u[0] if steered else 0.3)

    times = np.unique(rng.uniform(-0.2, 4, rng.integers(2, 25)).clip(0).round(2))
    doses = choose(rng, [], [pyoed.Dose(states[0], times[len(times) // 3], "u" if steered else 1)])
    limits = {"max_step": choose(rng, None, 0.3), "max_total": choose(rng, None, 1)}
    return pyoed.Problem(
        pyoed.Model(dynamics, dict.fromkeys(states, choose(rng, 1, lambda u, p: p[0])), names, ["u"][:steered], doses),
        random_prior(rng, names),
        {f"y{i}": random_sensor(rng, states, times) for i in range(rng.integers(1, 4))},
        times,
        budget=rng.integers(1, 8),
        controls={"u": pyoed.Control(choose(rng, 0, -1), 1, rng.integers(1, 5), **limits)} if steered else {},
        min_spacing=choose(rng, 0, 0.2, 0.7),
        target=choose(rng, None, None, None, names[0], lambda p: np.sum(p)),
    )


def attempt(seed):
    """The problem and its result, or None where pyoed refuses."""
    rng = np.random.default_rng(seed)
    try:
        problem = random_problem(rng)
        return problem, pyoed.optimize(problem, choose(rng, *CRITERIA), starts=1, seed=seed, time_limit=3)
    except pyoed.PyOEDError:
        return None


@pytest.mark.parametrize("group", range(2))
def test_random_problems(group, tmp_path):
    solved = {seed: found for seed in range(24 * group, 24 * group + 24) if (found := attempt(seed))}
    assert len(solved) >= 9
    for seed, (problem, result) in solved.items():
        assert problem.violations(result) == [] and np.isfinite(result.value), seed
        assert len(result.design.schedule) and (result.design.schedule["weight"] == 1).all(), seed
        pyoed.save(result, tmp_path / f"{seed}.json")
        loaded = pyoed.load(tmp_path / f"{seed}.json")
        assert (loaded.design, loaded.relaxed, loaded.value) == (result.design, result.relaxed, result.value), seed
