"""Rival models that are linear in Gaussian parameters, and what is known of them in closed form."""

import numpy as np
from scipy import special, stats

import pyoed

TIMES = np.linspace(0.25, 2, 8)


def polynomial(t, x, u, p):
    return [p.a + 2 * p.b * t]


CURVE = pyoed.Model(polynomial, {"y": 0}, ["a", "b"])
LINE = pyoed.Model(lambda t, x, u, p: [p.slope], {"height": 0}, ["slope"])


def normal(mean, sd):
    return stats.norm(mean, sd) if sd else mean


def line(sigma, mean=1, sd=0.5, budget=3, **sensor):
    """y = slope * t"""
    return pyoed.Problem(
        LINE, {"slope": normal(mean, sd)}, {"y": pyoed.Sensor("height", sigma, **sensor)}, TIMES, budget
    )


def curve(sigma, mean=(1, 0), sd=(0.5, 0.3), budget=3, **sensor):
    """y = a * t + b * t**2"""
    prior = {"a": normal(mean[0], sd[0]), "b": normal(mean[1], sd[1])}
    return pyoed.Problem(CURVE, prior, {"y": pyoed.Sensor("y", sigma, **sensor)}, TIMES, budget)


def nested(sigma, bend=0.3, weights=None, budget=3):
    """The problem, and each model's mean, spread and noise."""
    problem = pyoed.rivals(
        {"line": line(sigma, budget=budget), "curve": curve(sigma, sd=(0.5, bend), budget=budget)}, weights
    )
    return problem, [((1, 0), (0.5, 0), sigma), ((1, 0), (0.5, bend), sigma)]


def at(times, controls=None):
    return pyoed.Design(controls or {}, {"time": list(times), "sensor": ["y"] * len(times)})


def predictive(times, mean, sd, sigma):
    basis = np.stack([times, np.square(times)], axis=1)
    root = np.linalg.qr(np.vstack([(basis * sd).T, sigma * np.eye(len(times))]), mode="r").T
    return stats.multivariate_normal(basis @ mean, stats.Covariance.from_cholesky(root * np.sign(np.diag(root))))


def mutual_information(laws, weights=None, power=14):
    """Between the choice of one of the Gaussian `laws` and a draw from it."""
    weights = np.full(len(laws), 1 / len(laws)) if weights is None else np.divide(weights, sum(weights))
    normals = special.ndtri(stats.qmc.Sobol(laws[0].dim, rng=1).random_base2(power))
    left = 0
    for weight, law in zip(weights, laws, strict=True):
        values = law.mean + law.cov_object.colorize(normals)
        joint = np.log(weights)[:, None] + [each.logpdf(values) for each in laws]
        left += weight * special.entr(special.softmax(joint, axis=0)).sum(axis=0).mean()
    return special.entr(weights).sum() - left


def exact_gain(times, models, weights=None, power=14):
    return mutual_information([predictive(np.asarray(times), *model) for model in models], weights, power)
