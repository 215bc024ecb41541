"""What readings tell of nuisance parameters ν once the others t are known, under a sampled posterior.

The gain about t is I(t, ν; y) - I(ν; y | t). For the second term, each of some samples keeps its t, and ν is drawn
anew by importance sampling about its conditional mode, under the first prior and the earlier data. The sample's own ν
joins the weighted draws, so resampling them gives exact conditional draws (Andrieu, Doucet and Holenstein 2010). With
the truth among them the nested estimate is a lower bound, and without it an upper. Poor weights part the two.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pyoed.arrays import Array, Indices
from pyoed.estimators.nested import LARGEST_GAP
from pyoed.probability.likelihood import QuadraticExpansion, expand_likelihood, log_likelihood
from pyoed.sampling.modes import principal_axes
from pyoed.sampling.optimisation import LevenbergMarquardt
from pyoed.simulation.forward_model import Readings
from pyoed.simulation.origin import Joined, Origin
from pyoed.simulation.posterior_density import log_likelihoods


@dataclass(frozen=True)
class Tuning:
    draws: int = 128  # of ν, for each t
    experiments: int = 16  # that are simulated for each t
    degrees: float = 12.0  # of freedom of the Student-t proposal
    optimiser: LevenbergMarquardt = LevenbergMarquardt(2e-2, 20)


TUNING = Tuning()


class NuisanceGain:
    """I(ν; y | t), where ν are the `free` normals of the origin's prior."""

    def __init__(self, readings: Readings, origin: Origin, free: Indices) -> None:
        self.readings, self.part, self.free = readings, origin.prior.components[0], free
        earlier = [each.until(readings.deadline) for each in origin.experiments]
        self.earlier, self.known = Joined(earlier), np.concatenate([each.values for each in earlier])

    @np.errstate(all="ignore")
    def bounds(self, nodes: Array, rng: np.random.Generator) -> Array:
        """[count, 3]: a lower bound, the value and an upper bound at each of the samples `nodes`."""
        normals, noise = np.zeros_like(nodes), self.readings.noise
        normals[:, self.part.active] = self.part.invert(nodes).clip(-8, 8)
        found = np.empty((len(nodes), 3))
        for index, (drawn, logs) in enumerate(zip(*self._weighted_draws(normals, rng), strict=True)):
            rows = self.readings.predict(drawn)
            logs = special.log_softmax(np.where(np.isfinite(rows).all(axis=1), logs, -np.inf))
            if np.isnan(logs).any():
                found[index] = 0, LARGEST_GAP / 2, LARGEST_GAP
                continue
            truths = rng.choice(len(logs), TUNING.experiments, p=np.exp(logs))
            values = noise.sample(rows[truths], rng.uniform(1e-16, 1, rows[truths].shape))
            values[rng.random(values.shape)[:, self.readings.groups] >= self.readings.chances] = np.nan
            fits = np.array([log_likelihood(noise, each, rows) for each in values])
            own = truths[:, None] == np.arange(len(logs))
            ratios, others = np.where(np.isfinite(logs), fits - fits[own][:, None], 0), np.where(own, -np.inf, logs)
            lower = -special.logsumexp(ratios + logs, axis=1)
            upper = special.logsumexp(others, axis=1) - special.logsumexp(ratios + others, axis=1)
            gap = np.nan_to_num(upper - lower, nan=LARGEST_GAP).clip(-LARGEST_GAP, LARGEST_GAP).mean()
            found[index] = lower.mean() + gap * np.array([0, 0.5, 1])
        return found

    def _weighted_draws(self, normals: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Parameters [count, draws, parameters] and their log weights. The first draw is the sample itself."""
        (count, size), degrees, each = normals[:, self.free].shape, TUNING.degrees, np.arange(len(normals))

        def expand(points: Array, index: Indices) -> QuadraticExpansion:
            whole = normals[index]
            whole[:, self.free] = points
            rows, slopes = self.earlier.linearise(self.part.transform(whole), self.part.jacobian(whole)[..., self.free])
            values = np.broadcast_to(self.known, rows.shape)
            _, value, gradient, curvature = expand_likelihood(self.earlier.noise, values, points, rows, slopes)
            value = value - 0.5 * (points**2).sum(axis=1)
            return QuadraticExpansion(points, value, gradient - points, curvature + np.eye(size))

        modes = TUNING.optimiser.maximise(expand, expand(normals[:, self.free], each), each)[0]
        axes, stiffness = principal_axes(modes._replace(curvature=np.nan_to_num(modes.curvature, posinf=0, neginf=0)))
        units = rng.standard_normal((count, TUNING.draws, size))
        units /= np.sqrt(rng.chisquare(degrees, (count, TUNING.draws, 1)) / degrees)
        units[:, 0] = np.einsum("ji,jik->jk", normals[:, self.free] - modes.points, axes) * stiffness
        points = np.repeat(normals[:, None], TUNING.draws, axis=1)
        points[..., self.free] = modes.points[:, None] + units / stiffness[:, None] @ axes.mT
        nodes = self.part.transform(points.reshape(-1, normals.shape[1]))
        logs = log_likelihoods(self.earlier, self.known, nodes).reshape(count, -1) - 0.5 * (points**2).sum(axis=2)
        return nodes.reshape(points.shape), logs + (degrees + size) / 2 * np.log1p((units**2).sum(axis=2) / degrees)
