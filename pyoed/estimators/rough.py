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
from scipy import special

from pyoed.arrays import Array
from pyoed.estimators.laplace import log_volume
from pyoed.estimators.weighted_draws import NAME, slack, weighted_bound
from pyoed.numerics.deadline import Deadline, Stopped
from pyoed.probability.likelihood import qr_basis
from pyoed.probability.mixture import lower_root
from pyoed.probability.nodes import EXACT_SAMPLES
from pyoed.probability.prior import ContinuousPrior, SamplePrior
from pyoed.problem.result import InformationGain
from pyoed.simulation.forward_model import Draws, Readings
from pyoed.simulation.targets import target_jacobian, target_values


@dataclass(frozen=True)
class Tuning:
    seconds: float = 0.5
    draws: int = 256
    bias: tuple[float, float] = (0.15, 0.1)  # the share by which a rough gain tends to be off, and further nats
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
        bound, bound_error, fitting = weighted_bound(readings, rows, targets, np.arange(len(rows)), rng)
        if fitting >= TUNING.fitting:
            value, method, error = bound, NAME, bound_error
            reach = slack(bound)
        else:
            value, reach = max(value, bound), (value - bound) / 2
    bias = max(TUNING.bias[0] * value + TUNING.bias[1], reach)
    return InformationGain.of(value, error, bias, 0.0, math.inf, method, len(gains))
