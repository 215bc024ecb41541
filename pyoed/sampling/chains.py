"""Markov chains of any kernel, run until their effective sample size is large enough."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyoed.arrays import Array, Indices
from pyoed.sampling import diagnostics
from pyoed.sampling.protocol import GROUPS, Kernel, LogDensity, Sample

_MOST_DRAWS = 256  # that are stored of each chain


class Trace:
    """The points [chains, dimension] that chains have visited. When they grow too many, every other one is dropped."""

    def __init__(self, start: Array) -> None:
        self.draws, self.steps, self.stride, self.most = [start], 0, 1, _MOST_DRAWS

    def copy(self) -> "Trace":
        other = copy.copy(self)
        other.draws = list(self.draws)
        return other

    def add(self, points: Array) -> None:
        self.steps += 1
        if self.steps % self.stride == 0:
            self.draws.append(points)
            if len(self.draws) > self.most:
                self.draws, self.stride = self.draws[::2], 2 * self.stride


@dataclass(frozen=True)
class ChainLength:
    """When chains stop. The lengths are in steps of the kernel."""

    effective_size: float  # that is enough
    least: int
    most: int
    interval: int  # the least between two checks
    burn_in: int


class Chains:
    """Chains from a kernel's `state`. Those with equal `ancestors` [chains] descend from one point."""

    def __init__(
        self, kernel: Kernel[Any], state: Any, density: LogDensity, ancestors: Indices, length: ChainLength
    ) -> None:
        self._kernel, self._state, self._density, self._ancestors = kernel, state, density, ancestors
        self.length, self.trace, self.converged = length, Trace(state.points), False

    def run(self, rng: np.random.Generator) -> Iterator[float]:
        """Step until they have converged or reach their greatest length. Yields the share of the work that is done."""
        length, trace, check, size = self.length, self.trace, self.length.least, 0.0
        while trace.steps < length.most and not self.converged:
            self._state = self._kernel.step(rng, self._state, self._density)[0]
            trace.add(self._state.points)
            if trace.steps == check:
                size, check = self._effective_size(length.effective_size), check + max(length.interval, check // 16)
                self.converged = size >= length.effective_size
            yield max(trace.steps / length.most, size / length.effective_size)

    def sample(self, count: int, log_evidence: float, method: str) -> Sample:
        """About `count` draws, evenly spaced along the chains."""
        draws = self._draws()
        kept = min(-(-count // draws.shape[1]), len(draws))
        sample = Sample.unweighted(np.concatenate(draws[np.arange(kept) * len(draws) // kept]), log_evidence, method)
        families = np.unique(self._ancestors, return_inverse=True)[1]
        families = families if families.max() >= 2 * GROUPS else np.arange(len(families))
        sample = sample._replace(groups=np.tile(families % GROUPS, kept))
        if len(draws) < diagnostics.LEAST_DRAWS:
            return sample._replace(r_hat=np.nan)  # too short to judge
        size = float(np.clip(self._effective_size(), 1, len(sample.points)))
        return sample._replace(effective_size=size, r_hat=float(diagnostics.r_hat(draws).max()))

    def _draws(self) -> Array:
        """[draws, chains, dimension] after the burn-in; at least the last one."""
        draws, burn_in = self.trace.draws, self.length.burn_in
        first = 1 + burn_in // self.trace.stride
        return np.array(draws[min(first, len(draws) - 1) :])

    def _effective_size(self, needed: float = 0.0) -> float:
        """The least of any coordinate by any estimator. Where the cheapest falls short of `needed`, that one."""
        draws = self._draws()
        if (size := float(diagnostics.genealogical_ess(draws, self._ancestors).min())) < needed:
            return size
        return min(size, float(diagnostics.bulk_ess(draws).min()), float(diagnostics.tail_ess(draws).min()))
