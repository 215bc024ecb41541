"""The gain that half a second allows: all that is left after a deadline.

Under a density it is the gain of the linearised model. Under a table of samples, their covariance has to stand in for
the prior about each of them, and that overstates the gain many times if they are skewed or lie on a curved ridge. So
the same draws also weigh each other's simulated data, which gives a lower bound. That is the estimate where many draws
fit each data set. Elsewhere the linearised gain stays, with an error of half the way to the bound.
"""

import math
import time
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from pyoed.arrays import Array
from pyoed.estimators.laplace import log_volume
from pyoed.estimators.nested import with_truth
from pyoed.numerics.deadline import Deadline, Stopped
from pyoed.probability.likelihood import log_likelihood, qr_basis
from pyoed.probability.mixture import lower_root
from pyoed.probability.nodes import EXACT_SAMPLES
from pyoed.probability.prior import ContinuousPrior, SamplePrior
from pyoed.problem.result import InformationGain
from pyoed.simulation.forward_model import Draws, Readings, run
from pyoed.simulation.targets import target_jacobian, target_values


@dataclass(frozen=True)
class Tuning:
    seconds: float = 0.5
    draws: int = 256
    bias: tuple[float, float] = (0.15, 0.1)  # the share by which a rough gain tends to be off, and further nats
    slack: float = 0.4  # the share by which the gain tends to lie above a tight lower bound
    weighed: int = 2**23  # the most pairs of draws times readings
    fitting: float = 6.0  # the effective number of draws that fit a typical data set, from which the bound is tight


TUNING = Tuning()


@np.errstate(all="ignore")
def rough_gain(readings: Readings, rng: np.random.Generator, about_targets: bool = False) -> InformationGain:
    """The gain about the parameters or `about_targets`, from as many draws as there is time for."""
    readings = readings.until(Deadline(time.time() + TUNING.seconds))
    simulator, prior = readings.simulator, readings.simulator.problem.ordered_prior
    draws, gains, known = Draws.of(prior, TUNING.draws, rng), np.empty(0), list[Array]()
    if isinstance(prior, ContinuousPrior):
        roots = prior.jacobian(draws.labels, draws.normals)
    else:
        centred = (draws.nodes - draws.nodes.mean(axis=0)) / math.sqrt(TUNING.draws)
        roots = np.tile(lower_root(np.vstack([centred, 1e-150 * np.eye(len(prior.names))]).T), (TUNING.draws, 1, 1))
    with suppress(Stopped):
        for part in np.split(np.arange(TUNING.draws), 2 ** np.arange(int(math.log2(TUNING.draws)))):
            nodes, root = draws.nodes[part], roots[part]
            rows, slopes = readings.linearise(nodes, root)
            scaled = np.sqrt(readings.chances)[:, None] * readings.noise.weighted(rows, slopes)
            basis, found = qr_basis(scaled[sound := np.isfinite((scaled**2).sum(axis=(1, 2)))])
            if about_targets and sound.any():
                before = target_jacobian(simulator, nodes[sound], strict=False) @ root[sound]
                found = log_volume(lower_root(before)) - log_volume(lower_root(before @ basis[:, : root.shape[2]]))
            gains = np.append(gains, found[np.isfinite(found)])
            if isinstance(prior, SamplePrior):
                targets = target_values(simulator, nodes, strict=False) if about_targets else nodes[:, :0]
                known.append(np.hstack([rows, targets])[sound & np.isfinite(targets).all(axis=1)])
    if len(gains) == 0:
        return InformationGain.of(math.nan, math.inf, math.inf, 0.0, math.inf, "no estimate", 0)
    value, method, reach = float(gains.mean()), "linearised gain", 0.0
    error = gains.std() / math.sqrt(len(gains) - 1) if len(gains) > 1 else value
    if isinstance(prior, SamplePrior):
        if len(prior.masses) <= EXACT_SAMPLES:
            value = min(value, float(special.entr(prior.masses).sum()))
        table = np.concatenate(known)[: math.isqrt(TUNING.weighed // len(readings.columns))]
        rows, targets = np.split(table, [len(readings.columns)], axis=1)
        bound, fitting = _lower_bound(readings, rows, targets, rng)
        if fitting >= TUNING.fitting:
            value, method, error = bound, "weighted draws", math.sqrt(-math.expm1(-2 * bound) / len(table))
            reach = TUNING.slack * bound + TUNING.bias[1]
        else:
            value, reach = max(value, bound), (value - bound) / 2
    bias = max(TUNING.bias[0] * value + TUNING.bias[1], reach)
    return InformationGain.of(value, error, bias, 0.0, math.inf, method, len(gains))


def _lower_bound(readings: Readings, rows: Array, targets: Array, rng: np.random.Generator) -> tuple[float, float]:
    """A lower bound on the gain, and the effective number of other draws that fit a draw's data, as a median.

    Without `targets` [draws, targets] it is the prior contrastive bound. With them it is the Gaussian bound of Barber
    and Agakov (2003), ln det Cov(z) / 2 - ln det Cov(z - m) / 2, for their normal scores z with posterior means m.
    """
    if (count := len(rows)) < TUNING.fitting * (2 + targets.shape[1]):
        return 0.0, 0.0
    truths = Draws(rows[:, :0], np.zeros(count, dtype=int), rows[:, :0])
    runs = run(readings, truths, rows, rng.uniform(1e-16, 1, rows.shape), rng.random(rows.shape))
    fits = np.array([log_likelihood(readings.noise, values, rows) for values in runs.values])
    fits = np.where(np.eye(count, dtype=bool), -np.inf, np.maximum(fits, -1e300))
    weights = special.softmax(fits, axis=1)
    if targets.size:
        scores = special.ndtri((stats.rankdata(targets, axis=0) - 0.5) / count)
        scores = stats.zscore(scores[:, np.ptp(targets, axis=0) > 0])
        ridge = 1e-6 * count * np.eye(scores.shape[1])  # for targets that are functions of each other
        before, after = (np.linalg.slogdet(each.T @ each + ridge)[1] for each in (scores, scores - weights @ scores))
        bound = (before - after) / 2
    else:
        upper = runs.log_likelihood - special.logsumexp(fits, axis=1) + math.log(count - 1)
        bound = with_truth(upper, count - 1).mean()
    return max(float(bound), 0.0), float(np.median(1 / (weights**2).sum(axis=1)))
