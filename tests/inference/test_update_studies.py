"""Posteriors from several experiments with real noise, against a dense grid."""

import numpy as np
import pytest
from scipy import special, stats

import pyoed


def test_two_rounds_of_groups_with_unknown_noise_and_a_limit():
    model = pyoed.Model(lambda t, x, u, p: [-p.k * x.c], {"c": lambda u, p: u.dose}, ["k", "s"], ["dose"])
    sensor, doses = pyoed.Sensor("c", "s", noise="lognormal", detection_limit=0.3, replicates=2), {"low": 1, "high": 4}
    problem = pyoed.Problem(
        model,
        pyoed.Prior.lognormal({"k": 1, "s": 0.2}, sd=0.4),
        {"c": sensor},
        [0.5, 2],
        12,
        experiments={name: pyoed.Experiment({"dose": dose}, repeats=2) for name, dose in doses.items()},
    )
    schedule = {"time": [0.5, 0.5, 2], "sensor": ["c"] * 3}
    design = pyoed.Design.join({name: pyoed.Design({"dose": dose}, schedule) for name, dose in doses.items()})
    normals = np.linspace(-6, 6, 401)
    k, s = np.meshgrid(np.exp(0.4 * normals), 0.2 * np.exp(0.4 * normals), indexing="ij")
    logs, before = special.log_softmax(-(normals[:, None] ** 2 + normals**2) / 2, axis=None), 0
    for seed in range(2):
        data = pyoed.simulate(problem, design, {"k": 1.1, "s": 0.25}, noise=True, seed=seed)
        assert len(data) == 12 and data["below"].any()
        for row in data.itertuples():
            law = stats.lognorm(s, scale=doses[row.experiment] * np.exp(-k * row.time))
            logs += law.logcdf(0.3) if row.below else law.logpdf(row.value)
        posterior, masses = pyoed.update(problem, design, data), special.softmax(logs)
        assert posterior.mean.to_numpy() == pytest.approx([(masses * k).sum(), (masses * s).sum()], rel=0.005)
        assert posterior.log_evidence == pytest.approx(special.logsumexp(logs) - before, abs=0.03)
        problem, before = problem.replace(prior=posterior), special.logsumexp(logs)
