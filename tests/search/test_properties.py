"""Random problems: a design is feasible, matches the even one and survives a file, or the refusal's reason is true."""

import re

import numpy as np
import pytest
from scipy import stats

import pyoed

pytestmark = pytest.mark.filterwarnings("ignore::pyoed.PyOEDWarning", "error::RuntimeWarning")
CRITERIA = ["eig", "tilt", "inst", "linearised", "a", "d", "e", pyoed.Tilt("auto", 2), pyoed.Fisher("d", average=True)]
SURROGATES = ["tilt", "inst", CRITERIA[-2]]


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
    link = choose(rng, np.tanh, np.sin, lambda z: z / 4, lambda z: z**2 / (4 + z**2))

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


REFUSALS = {  # what a random statement may rightly be refused for, and what must then be true of the attempt
    "buys no reading|does not fit|required readings cost|Required readings are closer": lambda problem, _: not problem,
    "No sensor can be read": lambda problem, _: not problem,
    "the prior is a point guess": lambda problem, criterion: problem.is_point_guess and not is_fisher(criterion),
    "has no meaning for a target": lambda problem, criterion: problem.targets and criterion in SURROGATES,
    "Fisher matrix .*is singular": lambda problem, criterion: is_fisher(criterion) and is_singular_throughout(problem),
}


def is_fisher(criterion):
    return criterion in ("a", "d", "e") or isinstance(criterion, pyoed.Fisher)


def is_singular_throughout(problem):
    """The even design, which the search must match, is singular at the reference or at a node."""
    even = pyoed.even_design(problem)
    return not np.isfinite([pyoed.score(problem, even, pyoed.Fisher("d", average=each)) for each in (0, 1)]).all()


def attempt(seed):
    """The problem, the criterion and the result. None for a refusal whose stated reason is true; others raise."""
    rng, problem, criterion = np.random.default_rng(seed), None, None
    try:
        problem, criterion = random_problem(rng), choose(rng, *CRITERIA)
        return problem, criterion, pyoed.optimize(problem, criterion, starts=1, seed=seed)
    except pyoed.InputError as error:
        if any(re.search(words, str(error)) and holds(problem, criterion) for words, holds in REFUSALS.items()):
            return None
        raise


def check_random_problem(seed, folder):
    """Whether there was a design to check."""
    if not (found := attempt(seed)):
        return False
    problem, criterion, result = found
    assert problem.violations(result) == [] and np.isfinite(result.value)
    assert len(result.design.schedule) and (result.design.schedule["weight"] == 1).all()
    if not problem.violations(even := pyoed.even_design(problem)):
        sign, plain = -1 if criterion == "a" else 1, pyoed.score(problem, even, criterion)
        assert sign * (result.value - plain) >= -4 * result.stderr - 1e-3 * max(abs(result.value), 1)
    pyoed.save(result, folder / f"{seed}.json")
    loaded = pyoed.load(folder / f"{seed}.json")
    assert (loaded.design, loaded.relaxed, loaded.value) == (result.design, result.relaxed, result.value)
    return True


@pytest.mark.parametrize("group", range(4))
def test_random_problems(group, tmp_path):
    assert sum(check_random_problem(seed, tmp_path) for seed in range(10 * group, 10 * group + 10)) >= 3
