"""Warnings about the gain under a table of samples that stands for a continuous distribution."""

import numpy as np
from scipy import special

from pyoed.probability.likelihood import log_likelihood
from pyoed.probability.nodes import EXACT_SAMPLES
from pyoed.probability.prior import SamplePrior
from pyoed.simulation.forward_model import Readings

_FEW = 32  # so few rows are a list of possibilities, and no sample
_EXPERIMENTS = 256
_PARTS = 4


def table_notes(readings: Readings, gain: float, smoothed: bool) -> tuple[str, ...]:
    """If smoothing widens thin ridges, or if each doubling of the table still adds over 0.05 nat and 2% to the gain."""
    prior, rng = readings.simulator.problem.ordered_prior, np.random.default_rng(0)
    if smoothed and isinstance(prior, SamplePrior) and prior.curved:
        return (
            "The prior is a posterior with thin, curved ridges, which smoothing widens, so the gain may be too high."
            " method='nested' keeps to its samples, and gives a lower bound.",
        )
    if smoothed or not isinstance(prior, SamplePrior) or not _FEW < len(prior.values) <= EXACT_SAMPLES:
        return ()
    rows, noise = readings.predict(prior.values), readings.noise
    masses = np.where(np.isfinite(rows).all(axis=1), prior.masses, 0)
    falls = []
    for truth in rng.choice(len(rows), _EXPERIMENTS, p=masses / masses.sum()):
        values = noise.sample(rows[truth], rng.uniform(1e-12, 1, (1, rows.shape[1]))[0])
        logs, own = log_likelihood(noise, values, rows), np.arange(len(rows)) == truth
        parts = rng.permutation(len(rows)) % _PARTS == np.arange(_PARTS)[:, None]
        weights = masses * np.vstack([parts | own, np.ones(len(rows), dtype=bool)])
        evidences = special.logsumexp(logs, b=weights / weights.sum(axis=1, keepdims=True), axis=1)
        falls.append(evidences[:-1].mean() - evidences[-1])
    if not (rise := float(np.mean(falls))) > 2 * max(0.05, 0.02 * gain):
        return ()
    return (
        f"The gain of {gain:.3g} nats is that of the prior's {len(rows)} samples, and {rise:.2g} more than that of a "
        "quarter of them. If they stand for a continuous distribution, its gain is larger: take this as a lower bound.",
    )
