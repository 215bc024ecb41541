"""`update`: what is known after the data, as the prior of the next experiment."""

import warnings
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
from scipy import special

from pyoed.checks import as_count
from pyoed.engines.workload import POSTERIOR, engine_for_work
from pyoed.errors import InputError, PyOEDWarning
from pyoed.formats.measurements import read_measurements
from pyoed.inference.from_start import STARTS, Sampling, from_start
from pyoed.inference.measured import Measured, check_options
from pyoed.inference.posterior import FEW, Impossible, Posterior
from pyoed.inference.repeats import repeat_cautions
from pyoed.inference.residuals import misfit_cautions
from pyoed.inference.rivals import weigh_rivals
from pyoed.inference.space import common_links, searched, small_normals
from pyoed.messages import listed
from pyoed.numerics.deadline import Deadline, Stopped, limited
from pyoed.numerics.executors import as_executor, single_threaded_blas
from pyoed.probability.links import Quantile
from pyoed.probability.nodes import HYPOTHESES
from pyoed.probability.prior import SamplePrior
from pyoed.probability.random_numbers import generator, pick
from pyoed.problem.design import Design
from pyoed.problem.problem import Problem, as_problem
from pyoed.problem.result import Result, stop_note
from pyoed.problem.rivals import Rivals
from pyoed.problem.status import Status
from pyoed.sampling.diagnostics import weights_ess
from pyoed.sampling.mode_jumps import HmcWithJumps
from pyoed.sampling.posterior import Sampler, sample_mixture
from pyoed.sampling.protocol import Sample
from pyoed.simulation.effort import HELD, Effort
from pyoed.simulation.origin import Joined, Origin
from pyoed.simulation.overflow import plain_failures
from pyoed.simulation.posterior_density import PosteriorDensity, log_likelihoods
from pyoed.size_limits import check_size

_PROBES = 256  # samples about which the model is tried
_CUT = 0.01  # the share of them that may fail
_TAIL = 7.6  # the normal score of a tail of 1e-14
_IMPOSSIBLE = "No parameters of the prior give the data a finite likelihood. Check the units of both."


def update(
    problem: Problem,
    design: Design | Result,
    data: Any,
    *,
    start: Any = None,
    samples: int | None = None,
    seed: int = 0,
    engine: str = "auto",
    executor: Executor | None = None,
    progress: bool | None = False,
    time_limit: float | None = None,
    **options: Any,
) -> Posterior | Any:
    """The `Posterior`, as weighted samples. Use it in `problem.replace(prior=posterior)`.

    It warns when the samples are worth few independent draws, when the model fails right beside them, when they
    do not fit the data, and when the prior is a posterior that has already seen some of the readings. A prior that is a
    table is reweighted while enough of its rows remain. Otherwise it is smoothed first.
    For `rivals` it is a `RivalPosterior`, with the models' `probabilities` and each one's posterior.

    Args:
        design: gives the controls. The times and sensors are those of the data.
        data: a DataFrame or a file, as for `read_measurements`.
        start: an estimate to set out from, where the prior is too wide to search: a dict, a Series or a `Fit`.
            Independent groups of chains then run until they agree or the time is up. A `Posterior` of the same data
            lets its chains go on. Anything else is the date or time of day of t = 0, as for `read_measurements`.
        samples: how many to draw; by default 8,192, and without `start` fewer for a costly model.
        executor: runs the groups of chains from a `start`.
        progress: whether those show a bar. None shows one on a terminal or in a notebook.
        time_limit: in seconds. It and Ctrl-C give the best samples so far, with a warning and that `status`.
        options: those of `read_measurements`, such as `select={"ID": 3}`.
    """
    check_options(update, options)
    problem = as_problem(problem, design)
    if problem.is_population:
        raise InputError(
            "update does not sample the posterior of a population. Use found = fit(problem, design, data), with "
            "method='map' to count the prior. Then problem.replace(prior=found.estimate) is the next study's guess, "
            "and Prior.normal(found.estimate, found.covariance) approximates the posterior."
        )
    if problem.is_point_guess:
        raise InputError("The prior is a point guess, which no data can change. Give distributions, or use fit.")
    rng, count = generator(seed), None if samples is None else as_count("samples", samples, least=1024)
    check_size("prior samples", count or 0)
    if not isinstance(start, STARTS):
        start, options = None, options | {"start": start}
    with limited(time_limit) as deadline, single_threaded_blas(), plain_failures():
        engine = engine_for_work(engine, problem, POSTERIOR, time_limit)
        how = Sampling(count, rng, deadline, as_executor(executor), progress)
        prior = None if problem.has_rivals else problem.ordered_prior
        if start is None and isinstance(prior, Posterior) and prior.origin and prior.origin.start is not None:
            start = prior  # a search of the whole prior might not find its corner again
        if start is not None:
            posterior: Any = from_start(
                problem, lambda each: Measured(each, design, data, engine, **options), start, how
            )
        elif problem.has_rivals:
            table = read_measurements(data, problem.first, **options)
            posterior = weigh_rivals(
                cast(Rivals, problem), design, table, engine, deadline, partial(_learn, count, rng)
            )
        else:
            posterior = _learn(count, rng, Measured(problem, design, data, engine, deadline, **options))
    for text in posterior.cautions:
        warnings.warn(text, PyOEDWarning, stacklevel=2)
    return posterior


def _learn(count: int | None, rng: np.random.Generator, measured: Measured) -> Posterior:
    """The posterior of one model, with its cautions."""
    usual = min(Effort.of(measured.simulator).posterior_samples, HELD // len(measured.values))
    prior, count = measured.simulator.problem.ordered_prior, count or max(usual, 2048)
    with suppress(Stopped):
        measured.resolve(prior.draw(8, rng))
    posterior = _posterior(measured, count, rng)
    with suppress(Stopped):
        rtol, error = measured.simulator.rtol, measured.resolve(posterior.draw(8, rng))
        if measured.simulator.rtol < rtol / 30:  # the posterior lies where the prior's draws gave no warning
            again = _posterior(measured, count, rng)
            posterior = again if again.effective_samples >= 1 else posterior
            posterior.status = again.status
        posterior.cautions += error
    with suppress(Stopped):
        posterior.cautions += _model_cautions(measured.until(measured.deadline.grace(0.3)), posterior, rng)
    if earlier := getattr(prior, "seen", ()):
        posterior.cautions += repeat_cautions(measured.until(Deadline()), earlier, prior.draw(1, generator(0)))
    posterior.seen = (*earlier, measured.data)
    posterior.cautions += _convergence_cautions(posterior) + _tail_cautions(posterior)
    return posterior


def _posterior(measured: Measured, count: int, rng: np.random.Generator) -> Posterior:
    ordered_prior = measured.simulator.problem.ordered_prior
    if ordered_prior.is_point:  # a rival with nothing uncertain
        ordered_prior = SamplePrior(ordered_prior.names, ordered_prior.summary_points[0][:1], np.ones(1))
    reweighted = _reweighted(measured, ordered_prior) if isinstance(ordered_prior, SamplePrior) else None
    return reweighted or _sampled(measured, count, rng)


def _reweighted(measured: Measured, prior: SamplePrior) -> Posterior | None:
    """The table with its masses times the likelihood; None if too few of its rows would count."""
    try:
        logs = np.log(prior.masses) + log_likelihoods(measured, measured.values, prior.values)
    except Stopped:
        sample = Sample(prior.values, np.log(prior.masses), 0.0, "the prior, since no time was left for the data")
        return Posterior.of(prior.names, prior.links, sample, np.nan, Status(measured.deadline.stopped or "time_limit"))
    if (size := weights_ess(logs)) == 0:
        raise Impossible(_IMPOSSIBLE)
    if len(logs) > HYPOTHESES and size < min(len(logs) / 4, 2000):
        return None
    masses, evidence, origin = special.softmax(logs), special.logsumexp(logs), _origin(measured)
    if isinstance(prior, Posterior):
        size = min(size, prior.effective_samples * size / weights_ess(np.log(prior.masses)))
    if origin:
        origin = replace(
            origin, experiments=(*origin.experiments, measured.until(Deadline())), evidence=origin.evidence + evidence
        )
    posterior = Posterior(
        *(prior.names, prior.values[masses > 0], masses[masses > 0], prior.links),
        effective_samples=size if len(logs) > HYPOTHESES else np.inf,
        log_evidence=evidence + measured.log_volume,
        method="reweighting",
        curved=prior.curved,
        origin=origin,
    )
    posterior.groups = None if prior.groups is None else prior.groups[masses > 0]
    return posterior


def _origin(measured: Measured) -> Origin | None:
    prior = measured.simulator.problem.ordered_prior
    return prior.origin if isinstance(prior, Posterior) else None


def _sampled(measured: Measured, count: int, rng: np.random.Generator) -> Posterior:
    """New samples, given these data and those behind a prior that is itself a posterior."""
    ordered_prior, deadline = measured.simulator.problem.ordered_prior, measured.deadline
    if isinstance(ordered_prior, SamplePrior) and ordered_prior.curved and not _origin(measured):
        text = "The prior is a posterior with thin ridges, which smoothing widens. Keep the order of its parameters."
        warnings.warn(text, PyOEDWarning, stacklevel=4)
    origin = _origin(measured) or Origin(searched(ordered_prior), (), 0.0)
    parts = [*(each.until(deadline) for each in origin.experiments), measured]
    joined, values = Joined(parts), np.concatenate([each.values for each in parts])
    prior, experiments = origin.prior, (*origin.experiments, measured.until(Deadline()))
    densities = [PosteriorDensity.of(joined, prior, label, values) for label in range(len(prior.components))]
    samplers = [Sampler(each, HmcWithJumps, rng, small_normals(prior, label)) for label, each in enumerate(densities)]
    sample = sample_mixture(samplers, np.array([each.weight for each in prior.components]), count, deadline)
    if not np.isfinite(sample.log_evidence):
        raise Impossible(_IMPOSSIBLE)
    evidence, status = sample.log_evidence + measured.log_volume - origin.evidence, deadline.stopped or Status.CONVERGED
    known = {"origin": Origin(prior, experiments, sample.log_evidence), "curved": sample.r_hat is not None}
    return Posterior.of(ordered_prior.names, common_links(prior), sample, evidence, Status(status), **known)


def _model_cautions(measured: Measured, posterior: Posterior, rng: np.random.Generator) -> list[str]:
    """Whether the best samples contradict the noise, and whether the model fails a short way from them."""
    if posterior.effective_samples == 0:
        return []
    typical = posterior.values[pick(posterior.masses, rng.random(_PROBES))]
    cautions = misfit_cautions(measured, typical[[log_likelihoods(measured, measured.values, typical).argmax()]])
    if not posterior.links:  # a plain table, whose rows are all that is possible
        beside = measured.simulator.problem.ordered_prior.draw(_PROBES, rng)
    else:
        with np.errstate(all="ignore"):
            latent = np.array([link.inverse(each) for link, each in zip(posterior.links, typical.T, strict=True)]).T
            latent = latent[np.isfinite(latent).all(axis=1)]
            gaps = latent - np.array([rng.permutation(latent) for _ in range(4)])
            nearest = np.nansum((gaps / latent.std(axis=0)) ** 2, axis=2).argmin(axis=0)  # within its own mode
            latent += rng.normal(0, 1, (len(latent), 1)) * gaps[nearest, np.arange(len(latent))]
            beside = np.array([link.forward(each) for link, each in zip(posterior.links, latent.T, strict=True)]).T
    if len(beside) and (failed := 1 - np.isfinite(measured.predict(beside)).all(axis=1).mean()) > _CUT:
        cautions.append(
            f"The model has no solution at {failed:.0%} of the points tried beside the samples, so the posterior is "
            "cut off there. Give a prior that keeps to where the model holds (a log-normal keeps a rate positive)."
        )
    return cautions


def _convergence_cautions(posterior: Posterior) -> list[str]:
    worth = f"worth {posterior.effective_samples:,.0f} independent draws"
    if posterior.status != Status.CONVERGED:
        state = worth if posterior.effective_samples else "only an approximation of the posterior"
        return [f"{stop_note(posterior.status)} The samples come from {posterior.method}, and are {state}."]
    if posterior.effective_samples < FEW:
        sampled = posterior.r_hat is not None or posterior.pareto_k is not None
        remedy = "Raise samples" if sampled else "Give the prior more rows"
        return [f"The samples are {worth}, too few to trust their spread or the masses of modes. {remedy}."]
    return []


def _tail_cautions(posterior: Posterior) -> list[str]:
    """SciPy's distributions are followed only so far into their tails, and samples pile up there."""
    cut = []
    for name, link, values in zip(posterior.names, posterior.links, posterior.values.T, strict=False):
        if isinstance(link, Quantile):
            low, high = link.forward(np.array([-_TAIL, _TAIL]))
            if posterior.masses[(values < low) | (values > high)].sum() > _CUT:
                cut.append(name)
    if not cut:
        return []
    return [
        f"The data put {listed(cut)} in the last 1e-14 of the prior's tail, where the posterior is cut off. "
        "Check the units of both, or widen the prior."
    ]
