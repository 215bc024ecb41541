"""The posterior sampler, which takes its Markov kernel as an argument.

It finds the modes, and samples about them by adaptive importance sampling (Cappé et al. 2008). Where the weights stay
uneven, as along a curved ridge, sequential Monte Carlo brings particles from the prior to the posterior, and they go on
as Markov chains.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import special

from pyoed.arrays import Array
from pyoed.numerics.deadline import Deadline, Stopped
from pyoed.probability.mixture import Gaussians, fit_gaussians
from pyoed.sampling.chains import ChainLength, Chains
from pyoed.sampling.diagnostics import pareto_k, weights_ess
from pyoed.sampling.modes import SEARCH, find_modes, laplace
from pyoed.sampling.protocol import GROUPS, Kernel, LogDensity, Sample
from pyoed.sampling.smc import Tempering

KernelFactory = Callable[[LogDensity, Gaussians], Kernel[Any]]  # from the density and its modes


@dataclass(frozen=True)
class Tuning:
    table_time: float = 0.1  # the share of a time limit in which draws are scored as starts
    good_share: float = 0.4  # the effective share of an importance sample that needs no better proposal
    fair_share: float = 0.15  # and that which needs no chains
    refits: int = 3  # of the proposal
    draws_per_chain: int = 16
    least_chains: int = 128
    most_numbers: int = 2**23  # in the chains' Jacobians
    burn_in: int = 4  # steps after the last stage of tempering
    tempering: Tempering = Tempering()


TUNING = Tuning()


class Sampler:
    """Samples one density. Its methods can be left at any point, and `result` is then the best so far.

    `hints` [count, dimension] are points that draws from the prior miss. Those that beat all draws join the starts.
    """

    def __init__(self, density: LogDensity, kernel: KernelFactory, rng: Generator, hints: Array | None = None) -> None:
        self.density, self._kernel, self._rng, self._hints = density, kernel, rng, hints
        self._prior = self._modes = Gaussians.standard(len(density.informed))
        self._complete, self._count = True, 0
        self._chains: Chains | None = None
        self._best = self._approximation(self._prior, 0.0, "the prior, since no time was left for the data")

    def result(self) -> Sample:
        if (chains := self._chains) is None:
            return self._best
        method = self._best.method or f"{len(chains.trace.draws[0])} chains of {chains.trace.steps:,} moves"
        sample = chains.sample(self._count, self._best.log_evidence, method)
        return sample._replace(log_evidence_variance=self._best.log_evidence_variance)

    def _approximation(self, gaussians: Gaussians, log_evidence: float, method: str) -> Sample:
        return Sample.unweighted(gaussians.draw(1024, self._rng), log_evidence, method)

    def find_modes(self, count: int, hurry: Deadline) -> None:
        """Optimise from the best of `count` draws from the prior, or of fewer if `hurry` stops."""
        density = self.density
        if not density.informed.any():
            point = np.zeros((1, len(density.informed)))
            self._best = Sample(point, density.log_likelihood(point), np.inf, "exact weights")
            return
        table = self._prior.draw(count, self._rng) * density.informed
        logs = density.log_likelihood(table[:64])
        while len(logs) < count and not hurry.stopped:
            logs = np.append(logs, density.log_likelihood(table[len(logs) : 2 * len(logs)]))
        table, weights = table[: len(logs)], np.where(np.isfinite(logs), logs.max(), -np.inf) - np.log(len(logs))
        self._best = self._best._replace(points=table, log_weights=weights)
        if self._hints is not None and len(self._hints) and not hurry.stopped:
            more = density.log_likelihood(self._hints)
            better = more - 0.5 * (self._hints**2).sum(axis=1) > logs.max()
            table, logs = np.vstack([table, self._hints[better]]), np.append(logs, more[better])
        for turn, (modes, complete) in enumerate(find_modes(density, table, logs)):
            (gaussians, log_evidence), self._complete = laplace(modes), complete
            self._modes = gaussians._replace(masses=0.9 * gaussians.masses + 0.1 / len(gaussians.masses))
            if turn == 0:
                self._best = self._approximation(gaussians, log_evidence, "Gaussians about the modes found so far")

    def run(self, count: int) -> Iterator[float]:
        """Improve the result, up to `count` samples. Yields the share of the chains' work that is done."""
        if not self.density.informed.any():
            return
        best = self._importance(self._modes, count)
        for _ in range(TUNING.refits):
            if not 20 * self.density.informed.sum() < best.effective_size < TUNING.good_share * count:
                break
            if best.effective_size > TUNING.fair_share * count:
                self._best = best
            yield 0.0
            again = self._importance(fit_gaussians(best.points, best.masses), count)
            if not best.effective_size / 2 <= again.effective_size <= best.effective_size:  # a fall shows a missed tail
                best = again
        if best.effective_size <= TUNING.fair_share * count or not self._complete:
            yield from self._temper(count)
        self._best = self._best if self._chains else best  # no chain can start where the model has no derivative

    def _temper(self, count: int) -> Iterator[float]:
        density, size, burn_in = self.density, len(self.density.informed), TUNING.burn_in
        affordable = TUNING.most_numbers // ((density.outputs + size) * size)
        particles = max(min(count // TUNING.draws_per_chain, affordable), TUNING.least_chains)
        kernel, draws = self._kernel(density, self._modes), -(-count // particles)
        length = ChainLength(count / TUNING.draws_per_chain, burn_in + draws, burn_in + 4 * draws, draws, burn_in)
        for stage in TUNING.tempering.stages(self._rng, kernel, density, particles):
            method = "tempered chains" if stage.power == 1 else f"tempering, stopped at a power of {stage.power:.2g}"
            sample = Sample.unweighted(stage.state.points, stage.log_evidence, method)
            self._best = sample._replace(log_evidence_variance=stage.log_evidence_variance)
            yield 0.0
            if stage.power == 1:
                self._chains, self._count = Chains(kernel, stage.state, density, stage.ancestors, length), count
                yield from self._chains.run(self._rng)

    def _importance(self, gaussians: Gaussians, count: int) -> Sample:
        proposal = gaussians.defensive()
        logs = self.density.log_likelihood(points := proposal.draw(count, self._rng))
        logs = logs + self._prior.log_density(points) - proposal.log_density(points) - np.log(count)
        size = weights_ess(logs)
        sample = Sample(points, logs, size, "importance sampling", 1 / max(size, 1) - 1 / count, pareto_k(logs))
        return sample._replace(groups=np.arange(count) * GROUPS // count)  # each stretch of Sobol points is balanced


def sample_mixture(samplers: Sequence[Sampler], masses: Array, count: int, deadline: Deadline) -> Sample:
    """About `count` parameter vectors under a mixture prior, with a sampler and a prior mass for each component.

    Components are sampled apart, each in proportion to its posterior mass. At the `deadline` it gives what it has.
    """
    log_masses, searched = np.log(masses), 0
    with suppress(Stopped):
        for sampler in samplers:
            sampler.find_modes(max(count // len(samplers), 1024), deadline.share(TUNING.table_time / len(samplers)))
            searched += 1
        logs = log_masses + [sampler.result().log_evidence for sampler in samplers]
        for sampler, share in zip(samplers, special.softmax(logs) if np.isfinite(logs).any() else (), strict=False):
            if share > np.exp(-SEARCH.depth):
                for _ in sampler.run(max(2 ** round(np.log2(count * share + 1)), min(count, 2048))):
                    deadline.check()
    samples = [sampler.result() for sampler in samplers]
    logs = log_masses + ([each.log_evidence for each in samples] if searched == len(samplers) else 0)
    with np.errstate(all="ignore"):
        points = [sampler.density.parameters(each.points) for sampler, each in zip(samplers, samples, strict=True)]
        weights = [each.log_weights - each.log_evidence + total for each, total in zip(samples, logs, strict=True)]
        shares = np.nan_to_num(special.softmax(logs))
    # The variance of a mean has a part from each component's samples, and one from the error of its mass.
    counted = [(share, each) for share, each in zip(shares, samples, strict=True) if share > np.exp(-SEARCH.depth / 2)]
    error = sum(w**2 / max(s.effective_size, 1e-300) + w * (1 - w) * s.log_evidence_variance for w, s in counted)
    groups = [np.arange(len(each.points)) % GROUPS if each.groups is None else each.groups for each in samples]
    return samples[shares.argmax()]._replace(
        groups=None if samples[shares.argmax()].groups is None else np.concatenate(groups),
        points=np.concatenate(points),
        log_weights=np.nan_to_num(np.concatenate(weights), nan=-np.inf, neginf=-np.inf),
        effective_size=1 / error if error else np.inf,
    )
