"""The posterior about a given estimate, for priors that are too wide to search.

A published fit lies in a corner of bounds that span many decades, which a search from the prior may never find. Here
the mode is optimised from the estimate, and the sampler's chains start there, with the differential-evolution kernel.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pyoed.arrays import Array
from pyoed.errors import InputError, SimulationError
from pyoed.inference.measured import Measured
from pyoed.inference.posterior import FEW, Posterior
from pyoed.inference.residuals import misfit_cautions
from pyoed.numerics.deadline import Deadline, Stopped
from pyoed.numerics.executors import single_threaded_blas
from pyoed.probability.mixture import Gaussians
from pyoed.probability.prior import ContinuousPrior, SamplePrior
from pyoed.probability.random_numbers import generator
from pyoed.problem.design import Design
from pyoed.problem.problem import Problem
from pyoed.problem.result import stop_note
from pyoed.problem.status import Status
from pyoed.sampling.chains import ChainLength
from pyoed.sampling.differential_evolution import DifferentialEvolution
from pyoed.sampling.modes import laplace, optimise
from pyoed.sampling.optimisation import LevenbergMarquardt
from pyoed.sampling.posterior import Sampler
from pyoed.sampling.protocol import Sample, take
from pyoed.simulation.effort import Effort
from pyoed.simulation.overflow import plain_failures
from pyoed.simulation.posterior_density import PosteriorDensity, log_likelihoods
from pyoed.simulation.tolerance import loosen

SAMPLES = 512  # so many are used as they are; a larger table is smoothed, which widens the ridges


@dataclass(frozen=True)
class Tuning:
    inside: float = 4.0  # prior deviations within which the optimiser starts: on a bound there is no gradient
    scatter: float = 0.15  # of its further starts, in prior deviations
    optimiser: LevenbergMarquardt = LevenbergMarquardt(1e-2, 100)
    optimiser_time: float = 0.3  # its share of a time limit
    length: ChainLength = ChainLength(effective_size=100, least=200, most=20_000, interval=50)
    effective_per_chain: float = 3.0  # at least


TUNING = Tuning()


def posterior_near(
    problem: Problem,
    design: Design,
    data: object,
    estimate: Mapping[str, float],
    *,
    seed: int,
    engine: str,
    deadline: Deadline,
    advance: Callable[[float], object] = lambda share: None,
    draws: int | None = None,
) -> Posterior:
    """Up to `SAMPLES` samples, with `cautions` that say how far they hold.

    The prior's parameters are independent. `advance` is told the share of the work that is done. The chains stop when
    they are worth as many independent `draws`, if that is more than usual.
    """
    prior, rng = problem.ordered_prior, generator(seed)
    if not isinstance(prior, ContinuousPrior) or len(prior.components) > 1 or prior.is_point:
        raise InputError("The bounds leave no parameter any room, so there is nothing to learn. Widen them.")
    component, given = prior.components[0], problem.parameter_vector("The nominal values", estimate)
    start, scatter = np.zeros((1, len(given))), rng.standard_normal((16, len(given)))
    low, high = component.transform(start + [[-TUNING.inside], [TUNING.inside]])
    start[:, component.active] = component.invert(np.clip(given, low, high)[None])
    typical = SamplePrior(prior.names, component.transform(start + 0.01 * scatter), np.full(16, 1 / 16))
    with single_threaded_blas(), plain_failures():
        measured = Measured(problem.replace(prior=typical), design, data, engine)  # its tolerances suit that corner
        density, effort = PosteriorDensity.of(measured, prior, 0, measured.values), Effort.of(measured.simulator)
        starts = np.vstack([start, start + TUNING.scatter * scatter[1 : effort.nearby_starts]])
        mode = _mode(measured, density, starts, limit := deadline.share(TUNING.optimiser_time))
        reached = "where the optimiser was cut short" if limit.stopped else "at the posterior mode reached from them"
        cautions = measured.resolve(best := component.transform(mode.means)) + misfit_cautions(measured, best)
        before, after = log_likelihoods(measured, measured.values, np.vstack([given, best])) + measured.log_volume
        loosen(measured, best)
        sampler, chains = Sampler(density, DifferentialEvolution, rng), effort.metropolis_chains
        enough = max(TUNING.length.effective_size, TUNING.effective_per_chain * chains, draws or 0)
        for share in sampler.run_from(mode, chains, replace(TUNING.length, effective_size=enough), SAMPLES):
            advance(share)
            if deadline.stopped:
                break
        if len(np.unique((sample := sampler.result()).points, axis=0)) < FEW:
            sample = _narrowed(mode, density, rng)
    status = Status.CONVERGED if sampler.converged else Status(deadline.stopped or Status.ITERATION_LIMIT)
    sample = sample._replace(points=component.transform(sample.points))
    posterior = Posterior.of(prior.names, component.links, sample, np.nan, status, curved=True)
    posterior.seen = (measured.data,)
    posterior.cautions += [
        "The posterior was sampled about the nominal values only. If quite different parameters fit the data as "
        f"well, it misses them. The log likelihood is {before:.2f} at the nominal values, and {after:.2f} {reached}.",
        *_convergence_cautions(posterior),
        *cautions,
    ]
    return posterior


def _mode(measured: Measured, density: PosteriorDensity, starts: Array, deadline: Deadline) -> Gaussians:
    """Laplace's approximation at the highest mode from the `starts`. The first is evaluated whatever the deadline."""
    modes, limited = density.expand(starts[:1]), replace(density, experiment=measured.until(deadline))
    with suppress(Stopped):
        modes = optimise(limited, limited.expand(starts), np.zeros(len(starts), dtype=int), TUNING.optimiser)
    if not np.isfinite(modes.log_density).any():
        measured.usable(nodes := density.parameters(starts[[0, 0]]), measured.predict(nodes))
        raise SimulationError(
            "At the nominal values the data have no finite likelihood, or it has no derivative. "
            "Give nominal values that come near the data."
        )
    return laplace(take(modes, np.nanargmax(modes.log_density, keepdims=True)))[0]


def _narrowed(mode: Gaussians, density: PosteriorDensity, rng: np.random.Generator) -> Sample:
    """Draws from Laplace's approximation, each shrunk towards the mode until it fits: it may leave a curved ridge."""
    size, pending = mode.means.shape[1], np.arange(FEW)
    shifts = rng.standard_normal((FEW, size)) @ mode.roots[0].T
    least = density.log_likelihood(mode.means) - 2 * size - 10
    for _ in range(4):
        if len(pending := pending[~(density.log_likelihood(mode.means + shifts[pending]) > least)]) == 0:
            break
        shifts[pending] /= 5
    return Sample.unweighted(mode.means + shifts, 0.0, "a Gaussian about the mode, narrowed until it fits")


def _convergence_cautions(posterior: Posterior) -> list[str]:
    if posterior.status == Status.CONVERGED:
        return []
    stopped = posterior.status != Status.ITERATION_LIMIT
    opening = f"{stop_note(posterior.status) if stopped else 'The chains mix slowly.'} The posterior comes from "
    if posterior.effective_samples >= FEW:
        return [f"{opening}{posterior.method}, worth about {posterior.effective_samples:.0f} independent draws."]
    return [
        f"{opening}{posterior.method}, and has not converged. It is probably too narrow, most of all where the data "
        "say little. Take the gain and what will be learnt as rough, and the plan as suited to parameters near the fit."
    ]
