"""Marginal likelihoods, scores and conditional moments of single subjects, against dense quadrature."""

import numpy as np
import pytest
from population_models import concentration, oral, oral_curve, readings
from scipy import special, stats

import pyoed
from pyoed import Experiment, Random
from pyoed.numerics.deadline import Deadline
from pyoed.population.cohort import Cohort, ElementaryDesign, Rows
from pyoed.population.conditional import Integration, find_modes, integrate
from pyoed.population.proposal import random_shifts
from pyoed.problem.subjects import subjects_of
from pyoed.simulation.simulator import Simulator

GUESS = {"CL": 0.15, "V": 8, "ka": 1, "sd_CL": 0.4, "sd_ka": 0.8, "rho": 0.4, "size": 0.15}
TIMES = np.array([0.7, 5, 70])
GRID = np.stack(np.meshgrid(*[np.linspace(-5, 5, 251)] * 2), axis=-1).reshape(-1, 2)


def censored(values, mean, size):
    scale = np.hypot(0.3, size * mean)
    return np.where(values < 3, stats.norm.logcdf(3, mean, scale), stats.norm.logpdf(values, mean, scale))


def heavy(values, mean, size):
    return stats.t.logpdf(values, 4, mean, size / 2**0.5)


NOISES = {
    "censored": (pyoed.Sensor(concentration, 0.3, "size", detection_limit=3), censored),
    "heavy": (pyoed.Sensor(concentration, "size", noise=pyoed.StudentT(4)), heavy),
    "counts": (pyoed.Sensor(concentration, noise="poisson"), lambda y, f, s: stats.poisson.logpmf(y, f)),
}


def quadrature(point, values, density):
    """The log of the integrand on the grid of standard normals, for each subject."""
    CL, V, ka, sd_CL, sd_ka, rho, size = point
    first, second = GRID[:, :1], rho * GRID[:, :1] + np.sqrt(1 - rho**2) * GRID[:, 1:]
    mean = oral_curve(TIMES, CL * np.exp(sd_CL * first), V, ka * np.exp(sd_ka * second))
    return density(values[:, None], mean, size).sum(axis=2) + stats.norm.logpdf(GRID).sum(axis=1) + np.log(0.04**2)


@pytest.mark.parametrize("noise", NOISES)
def test_against_dense_quadrature(noise):
    (sensor, density), rng, count = NOISES[noise], np.random.default_rng(0), 3
    model = pyoed.Model(oral, {"gut": 70, "blood": 0}, list(GUESS))
    random = {"CL": Random("sd_CL", correlations={"ka": "rho"}), "ka": Random("sd_ka")}
    problem = pyoed.Problem(model, GUESS, {"c": sensor}, TIMES, 9, experiments=[Experiment(repeats=3)], random=random)
    subjects, point = subjects_of(problem), problem.reference_point
    simulator, points = Simulator(subjects.problem), np.tile(point, (count, 1))
    rows = Rows(simulator, [ElementaryDesign.counted(simulator, *problem.single_layout(readings(TIMES)))])
    cohort = Cohort.planned(subjects, rows, np.zeros(count, int), np.zeros((count, 0)), np.ones(7, bool), Deadline())
    cohort = cohort.sampled(points, rng.normal(size=(count, 2)), rng.random((count, len(rows.channel))))
    tuning = Integration(nodes=2048, starts=2)
    modes = find_modes(cohort, points, np.zeros((count, 1, 2)), tuning)
    found = integrate(cohort, points, modes, random_shifts(count, 2, rng), tuning)[0].pooled()

    values = cohort.values[:, ~cohort.noise.is_scale]
    logs = quadrature(point, values, density)
    totals = special.logsumexp(logs, axis=1)
    moved = [special.logsumexp(quadrature(point + h, values, density), axis=1) for h in np.diag(1e-6 * point)]
    assert found.log_likelihood == pytest.approx(totals, abs=0.01)
    assert found.mean == pytest.approx(special.softmax(logs, axis=1) @ GRID, abs=0.02)
    assert found.score * point == pytest.approx((moved - totals).T / 1e-6, abs=0.05, rel=0.02)
