"""The posterior about a given estimate, for priors that are too wide to search.

A published fit lies in a corner of bounds that span many decades, which a search from the prior may never find. Here
the mode is optimised from the estimate, and independent groups of chains set out from starts dispersed about it.
"""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeAlias, cast

import numpy as np
import pandas as pd

from pyoed.arrays import Array
from pyoed.errors import InputError, SimulationError
from pyoed.inference.fit import Fit
from pyoed.inference.measured import Measured
from pyoed.inference.posterior import Posterior
from pyoed.inference.repeats import repeat_cautions
from pyoed.inference.residuals import misfit_cautions
from pyoed.messages import listed
from pyoed.numerics.deadline import Deadline, Stopped
from pyoed.probability.mixture import Gaussians
from pyoed.probability.prior import ContinuousPrior, SamplePrior
from pyoed.problem.problem import Problem
from pyoed.problem.result import stop_note
from pyoed.problem.status import Status
from pyoed.progress import progress_bar
from pyoed.sampling import diagnostics
from pyoed.sampling.groups import Run, dispersed_starts
from pyoed.sampling.modes import laplace, optimise
from pyoed.sampling.optimisation import LevenbergMarquardt
from pyoed.sampling.protocol import GROUPS, Sample, take
from pyoed.simulation.effort import Effort
from pyoed.simulation.origin import Joined, Origin
from pyoed.simulation.posterior_density import PosteriorDensity
from pyoed.simulation.simulator import Simulator
from pyoed.simulation.tolerance import loosen

Start: TypeAlias = Mapping[str, float] | pd.Series | Fit | Posterior
STARTS = Mapping, pd.Series, Fit, Posterior


@dataclass(frozen=True)
class Tuning:
    inside: float = 4.0  # prior deviations within which the optimiser starts: on a bound there is no gradient
    scatter: float = 0.15  # of its further starts, in prior deviations
    optimiser: LevenbergMarquardt = LevenbergMarquardt(1e-2, 100)
    optimiser_time: float = 0.3  # its share of a time limit
    dispersal_time: float = 0.15  # the share of the rest in which the chains' starts are sought
    samples: int = 8192
    fewest_points: int = 64  # that chains must have visited to stand for more than Laplace's approximation


TUNING = Tuning()


@dataclass(frozen=True)
class Sampling:
    """What `update` was asked for."""

    count: int | None
    rng: np.random.Generator
    deadline: Deadline
    executor: Executor | None = None
    progress: bool | None = False


def from_start(problem: Problem, measure: Callable[[Problem], Measured], start: Start, how: Sampling) -> Posterior:
    """Samples with their `cautions`. `measure` gives the data of a problem, with no deadline."""
    earlier, rng, deadline = origin_of(problem), how.rng, how.deadline
    part = earlier.prior.components[0]
    if isinstance(start, Posterior) and start.run and start.origin and start.names == earlier.prior.names:
        before = start.origin.experiments[-1]
        assert start.origin.start is not None and isinstance(before, Measured)
        origin = restored(problem, measure, start.origin.start, before.simulator.rtol)
        if start.run.samples(_density(origin)):
            posterior = _sampled(problem, origin, start.run.copy(), None, start.remarks, how)
            posterior.mode = start.mode
            return posterior
    origin, measured, point = _about(problem, measure, earlier, _vector(problem, earlier.prior, start))
    effort = Effort.of(measured.simulator)
    starts = np.vstack([point, point + TUNING.scatter * rng.standard_normal((effort.nearby_starts - 1, point.size))])
    mode = _mode(origin, starts, limit := deadline.share(TUNING.optimiser_time))
    remarks = measured.resolve(best := part.transform(mode.means)) + misfit_cautions(measured, best)
    if seen := getattr(problem.ordered_prior, "seen", ()):
        remarks += repeat_cautions(measured, seen, best)
    if limit.stopped:
        remarks.append("The optimiser was cut short, so the chains may have set out below the mode. Allow more time.")
    loosen(measured, best)
    dispersal = _density(origin, deadline.share(TUNING.dispersal_time))
    starts = dispersed_starts(dispersal, mode.means[0], effort.chain_starts, effort.distant_starts, rng)
    posterior = _sampled(problem, origin, Run.of(_density(origin), starts, rng), mode, remarks, how)
    posterior.mode = best[0]
    return posterior


def restored(problem: Problem, measure: Callable[[Problem], Measured], start: Array, rtol: float) -> Origin:
    """The origin of a posterior that was sampled from `start` at the tolerance `rtol`, made again."""
    origin, measured, _ = _about(problem, measure, origin_of(problem), start)
    measured.simulator = Simulator(measured.simulator.problem, measured.simulator.engine.name, rtol)
    return origin


def origin_of(problem: Problem) -> Origin:
    """The problem's prior as one density, and the data that it has seen if it is a posterior."""
    if problem.has_rivals:
        raise InputError(
            "Chains from a start give no evidence, so they cannot weigh rival models. Drop start=, or update each "
            "model's own problem."
        )
    prior = problem.ordered_prior
    origin = prior.origin if isinstance(prior, Posterior) else None
    density = origin.prior if origin else prior
    if not isinstance(density, ContinuousPrior) or len(density.components) > 1:
        raise InputError(
            "Chains from a start need a prior of distributions, or a posterior from one: they cannot cross between "
            "the parts of a mixture or the rows of a table. Drop start=."
        )
    return origin or Origin(density, (), 0.0)


def _vector(problem: Problem, prior: ContinuousPrior, start: Start) -> Array:
    """The start in the model's order. Known parameters may be left out, and one outside the prior is refused."""
    part, values = prior.components[0], _estimate(start)
    centre = part.transform(np.zeros((1, len(prior.names))))[0]
    known = {name: centre[j] for j, name in enumerate(prior.names) if j not in part.active}
    given = problem.parameter_vector("start", {**known, **values})
    with np.errstate(all="ignore"):
        low, high = np.array([link.forward(np.array([-np.inf, np.inf])) for link in part.links]).T
    slack = 1e-6 * np.abs(given)  # a value on a bound may be rounded past it
    if outside := [
        prior.names[j] for j in part.active if given[j] + slack[j] < low[j] or given[j] - slack[j] > high[j]
    ]:
        raise InputError(
            f"The start of {listed(outside)} lies outside its prior. Give values within the bounds, on the linear "
            "scale, or widen the prior."
        )
    return np.where(np.isin(np.arange(len(given)), part.active), np.clip(given, low, high), given)


def _estimate(start: Start) -> dict[str, Any]:
    if not isinstance(start, Posterior):
        return dict(start.estimate if isinstance(start, Fit) else start)
    ranks = start.values.argsort(axis=0).argsort(axis=0) / len(start.values)
    return dict(zip(start.names, start.values[np.abs(ranks - 0.5).sum(axis=1).argmin()], strict=True))  # a central one


def _about(
    problem: Problem, measure: Callable[[Problem], Measured], earlier: Origin, start: Array
) -> tuple[Origin, Measured, Array]:
    """The data, with tolerances that suit the corner of the prior about `start`; and its normals [1, parameters]."""
    part, point = earlier.prior.components[0], np.zeros((1, len(start)))
    with np.errstate(all="ignore"):
        point[:, part.active] = np.nan_to_num(part.invert(start[None])).clip(-TUNING.inside, TUNING.inside)
    near = part.transform(point + 0.01 * np.random.default_rng(0).standard_normal((16, len(start))))
    measured = measure(problem.replace(prior=SamplePrior(earlier.prior.names, near, np.full(16, 1 / 16))))
    return Origin(earlier.prior, (*earlier.experiments, measured), np.nan, start), measured, point


def _density(origin: Origin, deadline: Deadline | None = None) -> PosteriorDensity:
    parts = [each.until(deadline or Deadline()) for each in origin.experiments]
    values = np.concatenate([each.values for each in parts])
    return PosteriorDensity.of(Joined(parts) if len(parts) > 1 else parts[0], origin.prior, 0, values)


def _mode(origin: Origin, starts: Array, deadline: Deadline) -> Gaussians:
    """Laplace's approximation at the highest mode from the `starts`. The first is evaluated whatever the deadline."""
    density, limited = _density(origin), _density(origin, deadline)
    modes = density.expand(starts[:1])
    with suppress(Stopped):
        modes = optimise(limited, limited.expand(starts), np.zeros(len(starts), dtype=int), TUNING.optimiser)
    if not np.isfinite(modes.log_density).any():
        measured = cast(Measured, origin.experiments[-1])
        measured.usable(nodes := density.parameters(starts[[0, 0]]), measured.predict(nodes))
        raise SimulationError(
            "At the start, such as the nominal values, the data have no finite likelihood, or it has no derivative. "
            "Give values that come near the data."
        )
    return laplace(take(modes, np.nanargmax(modes.log_density, keepdims=True)))[0]


def _sampled(
    problem: Problem, origin: Origin, run: Run, mode: Gaussians | None, remarks: Sequence[str], how: Sampling
) -> Posterior:
    """Run the chains until they converge or the time is up, or without a time limit for a fixed number of steps."""
    measured = cast(Measured, origin.experiments[-1])
    count, deadline, density, share = how.count or TUNING.samples, how.deadline, _density(origin), 0.0
    seconds, most = deadline.remaining, run.steps + Effort.of(measured.simulator).metropolis_steps
    with progress_bar("Posterior", 1, how.progress) as bar:
        for share in run.rounds(_density(origin, deadline), count, deadline, how.executor):
            spent = 1 - deadline.remaining / seconds if seconds < np.inf else run.steps / most
            bar.update(max(min(max(share, spent), 1) - bar.n, 0))
            if seconds == np.inf and run.steps >= most:
                break
    status = Status.CONVERGED if share == 1 else Status(deadline.stopped or Status.ITERATION_LIMIT)
    draws = run.draws(density, count)
    found, chains = run.convergence(draws), draws.shape[1]
    points, method = np.concatenate(draws.swapaxes(0, 1)), f"{chains} chains of {run.steps:,} moves"
    sample = Sample.unweighted(points, 0.0, method)._replace(groups=np.arange(len(points)) * GROUPS // len(points))
    if mode and len(np.unique(points, axis=0)) < TUNING.fewest_points:
        sample, chains = _narrowed(mode, density, how.rng), 0
    size = float(np.nan_to_num(np.minimum(found.effective_size, len(points))))
    sample = sample._replace(effective_size=size, r_hat=float(found.r_hat.max()))
    prior = origin.prior
    posterior = Posterior.of(prior.names, prior.components[0].links, sample, np.nan, status, origin=origin, curved=True)
    posterior.run, posterior.chain_count, posterior.remarks = run, chains, remarks
    posterior.seen = (*getattr(problem.ordered_prior, "seen", ()), measured.data)
    posterior.cautions += [*_convergence_cautions(posterior), *remarks]
    return posterior


def _narrowed(mode: Gaussians, density: PosteriorDensity, rng: np.random.Generator) -> Sample:
    """Draws from Laplace's approximation, each shrunk towards the mode until it fits: it may leave a curved ridge."""
    size, pending = mode.means.shape[1], np.arange(TUNING.fewest_points)
    shifts = rng.standard_normal((len(pending), size)) @ mode.roots[0].T
    least = density.log_likelihood(mode.means) - 2 * size - 10
    for _ in range(4):
        if len(pending := pending[~(density.log_likelihood(mode.means + shifts[pending]) > least)]) == 0:
            break
        shifts[pending] /= 5
    points = density.parameters(mode.means + shifts)
    return Sample.unweighted(points, 0.0, "a Gaussian about the mode, narrowed until it fits")


def _convergence_cautions(posterior: Posterior) -> list[str]:
    if posterior.status == Status.CONVERGED:
        return []
    opening = "The chains mix slowly." if posterior.status == Status.ITERATION_LIMIT else stop_note(posterior.status)
    opening += f" The posterior comes from {posterior.method}"
    if not posterior.effective_samples:
        return [f"{opening}, and has not converged. It is probably too narrow, most of all where the data say little."]
    if not (rough := posterior.unconverged):
        return [f"{opening}, worth about {posterior.effective_samples:,.0f} independent draws."]
    return [
        f"{opening}, and has not converged in {listed(rough)}: R-hat is up to {posterior.r_hat:.2f} and "
        f"the effective sample size down to {posterior.effective_samples:.0f}, where they should be below "
        f"{diagnostics.MIXED_R_HAT} and above {diagnostics.ENOUGH_DRAWS}. The spread of those is rough, and may be too "
        "narrow. Let the chains run longer."
    ]
