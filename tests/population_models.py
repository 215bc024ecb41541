"""Population problems with published answers: those of PopED's tests and vignettes, in standard deviations."""

import numpy as np

import pyoed
from pyoed import Experiment, Random

WARFARIN_TIMES = [0.5, 1, 2, 6, 24, 36, 72, 120]


def oral(t, x, u, p):
    return {"gut": -p.ka * x.gut, "blood": p.ka * x.gut - p.CL / p.V * x.blood}


def concentration(t, x, u, p):
    return x.blood / p.V


def oral_curve(times, CL, V, ka, dose=70):
    return dose / V * ka / (ka - CL / V) * (np.exp(-CL / V * times) - np.exp(-ka * times))


def readings(times, sensor="c", **more):
    return pyoed.Design(more.pop("controls", None), {"time": times, "sensor": sensor}, **more)


def warfarin(additive=None, sensor=None, guess=None, **changes):
    """Nyberg et al. (2015). `additive` is a known sigma, or "add" to estimate one of 0.5."""
    known = {"CL": 0.15, "V": 8, "ka": 1, "sd_CL": 0.07**0.5, "sd_V": 0.02**0.5, "sd_ka": 0.6**0.5, "prop": 0.1}
    known |= ({"add": 0.5} if additive == "add" else {}) | (guess or {})
    model = pyoed.Model(oral, {"gut": lambda u, p: u.dose, "blood": 0}, list(known), ["dose"])
    arguments = {
        "sensors": {"c": pyoed.Sensor(concentration, additive or 1e-9, "prop", **sensor or {})},
        "times": WARFARIN_TIMES,
        "budget": 32 * 8,
        "controls": {"dose": pyoed.Control.fixed(70)},
        "experiments": {"all": Experiment(repeats=32)},
        "random": {name: Random(f"sd_{name}") for name in ("CL", "V", "ka")},
    }
    return pyoed.Problem(model, known, **arguments | changes)


def line(prior=None, sigma=0.5, **changes):
    """y = a + b t. With normal effects it is a linear mixed model, for which first order is exact."""
    prior = prior or {"a": 1.0, "b": 2.0}
    model = pyoed.Model(lambda t, x, u, p: [p.b], {"y": lambda u, p: p.a}, list(prior))
    arguments = {"sensors": {"y": pyoed.Sensor("y", sigma)}, "times": np.linspace(0, 2, 9), "budget": 24}
    return pyoed.Problem(model, prior, **arguments | changes)


def in_variances(problem):
    """What to add to ln det F for variances in place of the standard deviations."""
    guess = dict(zip(problem.model.parameters, problem.reference_point, strict=True))
    return -2 * sum(np.log(2 * guess[name]) for name in guess if name.startswith(("sd_", "prop", "add")))


def hepatitis():
    """Nyberg et al. (2015). The parameters are logarithms."""
    typical = {"ka": 0.8, "ke": 0.15, "V": 100, "EC50": 0.12, "n": 2, "delta": 0.2, "c": 7}
    made, d, e, s = 100, 0.001, 1e-7, 20000

    def rates(t, x, u, p):
        ka, ke, V, EC50, n, delta, c = (np.exp(p[name]) for name in typical)
        virus = made * x.I / (1 + (x.A / V / EC50) ** n) - c * x.W
        return [-ka * x.X, ka * x.X - ke * x.A, s - x.T * (e * x.W + d), e * x.T * x.W - delta * x.I, virus]

    states = {"X": 0, "A": 0, "T": lambda u, p: np.exp(p.c + p.delta) / (made * e)}
    states["I"] = lambda u, p: s / np.exp(p.delta) - d * np.exp(p.c) / (made * e)
    states["W"] = lambda u, p: s * made / np.exp(p.c + p.delta) - d / e
    guess = {name: np.log(value) for name, value in typical.items()}
    guess |= {f"sd_{name}": 0.5 for name in typical} | {"add_drug": 0.2, "add_virus": 0.2}
    model = pyoed.Model(rates, states, list(guess), doses=[pyoed.Dose("X", 0, 180, 1, every=7, count=4)])
    sensors = {
        "drug": pyoed.Sensor(lambda t, x, u, p: x.A / np.exp(p.V), "add_drug"),
        "virus": pyoed.Sensor(lambda t, x, u, p: np.log10(x.W), "add_virus"),
    }
    times, random = [0, 0.25, 0.5, 1, 2, 3, 4, 7, 10, 14, 21, 28], {n: Random(f"sd_{n}", law="normal") for n in typical}
    problem = pyoed.Problem(
        model, guess, sensors, times, 720, experiments={"all": Experiment(repeats=30)}, random=random
    )
    return problem, readings(times * 2, ["drug"] * 12 + ["virus"] * 12)


def two_groups(occasions=False, **changes):
    """Daily oral doses of 20 and 40. With `occasions`, all is absorbed, the noise is known, and CL changes at 144 h."""
    guess = {"CL": 3.75, "V": 72.8, "ka": 0.25, "sd_CL": 0.25, "sd_V": 0.3, "sd_ka": 0.3}
    guess |= {"sd_occasion": 0.3} if occasions else {"prop": 0.2}
    dose = pyoed.Dose("gut", 0, lambda u, p: u.dose * (1 if occasions else 0.9), every=24, count=11)
    model = pyoed.Model(oral, {"gut": 0, "blood": 0}, list(guess), ["dose"], doses=[dose])
    random = {name: [Random(f"sd_{name}")] for name in ("CL", "V", "ka")}
    random["CL"] += [Random("sd_occasion", occasions=[144])] * occasions
    arguments = {
        "sensors": {"c": pyoed.Sensor(concentration, 5e-6**0.5, 0.2 if occasions else "prop")},
        "times": [1, 2, 8, 240, 245],
        "budget": 200,
        "experiments": {"low": Experiment({"dose": 20}, repeats=20), "high": Experiment({"dose": 40}, repeats=20)},
    }
    return pyoed.Problem(model, guess, **arguments | {"random": random} | changes)


def viral_decay(repeats=100, **changes):
    """Retout et al. (2007). The parameters are logarithms, and treatment adds `beta` to that of the fast rate."""
    typical = {"P1": 12, "P2": 8, "l1": -0.7, "l2": -3}
    guess = typical | {"beta": 0.262, "add": 0.065} | {f"sd_{name}": 0.3**0.5 for name in typical}
    states = {"fast": lambda u, p: np.exp(p.P1), "slow": lambda u, p: np.exp(p.P2)}

    def rates(t, x, u, p):
        return [-np.exp(p.l1 + p.beta * u.treated) * x.fast, -np.exp(p.l2) * x.slow]

    arguments = {
        "sensors": {"c": pyoed.Sensor(lambda t, x, u, p: np.log10(x.fast + x.slow), "add")},
        "times": [1, 3, 7, 14, 28, 56],
        "budget": 1200,
        "experiments": {name: Experiment({"treated": i}, repeats=repeats) for i, name in enumerate(["off", "on"])},
        "random": {name: Random(f"sd_{name}", law="normal") for name in typical},
    }
    return pyoed.Problem(pyoed.Model(rates, states, list(guess), ["treated"]), guess, **arguments | changes)


def in_all_groups(problem, times, repeats=None):
    """The same times in each group, under the middle controls."""
    middle = pyoed.even_design(problem).experiments
    joined = pyoed.Design.join({name: readings(times, controls=each.controls) for name, each in middle.items()})
    return joined.with_repeats(repeats)
