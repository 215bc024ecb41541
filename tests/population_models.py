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
