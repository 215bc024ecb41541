"""The posterior of a PEtab study's measurements."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pyoed.checks import as_count
from pyoed.errors import InputError
from pyoed.formats.petab.study import MeasuredStudy
from pyoed.formats.samples import read_samples
from pyoed.inference.nearby import SAMPLES, posterior_near
from pyoed.inference.posterior import FEW, Posterior
from pyoed.inference.update import update
from pyoed.numerics.deadline import limited
from pyoed.probability.prior import Prior
from pyoed.problem.status import Status
from pyoed.progress import progress_bar

_STRAYS = 0.05  # the share of given samples that may lie outside the bounds, as by rounding
_MIXED = 1.05  # the R-hat up to which chains count as converged


@dataclass(frozen=True)
class Sampling:
    """What decides which posterior is found.

    Attributes:
        draws: the effective sample size at which the chains stop, if more than the usual.
        search_bounds: seek the posterior in all the bounds, rather than from the nominal values.
        time_limit: in seconds, of the whole command. A posterior that it cut short serves no longer one.
    """

    seed: int = 0
    engine: str = "auto"
    draws: int | None = None
    search_bounds: bool = False
    time_limit: float = math.inf

    def __post_init__(self) -> None:
        as_count("The seed", self.seed, least=0)
        if self.draws is not None:
            as_count("draws", self.draws)


def sample_posterior(study: MeasuredStudy, sampling: Sampling, seconds: float) -> Posterior:
    """Up to `SAMPLES` samples, found within `seconds`."""
    if not study.nominal:
        raise InputError(f"{study.contents.files.path} estimates no parameter, so there is nothing to learn.")
    given, limit = (study.problem, study.design, study.data), seconds if seconds < math.inf else None
    if sampling.search_bounds or not np.isfinite(list(study.nominal.values())).all():
        found = update(*given, samples=sampling.draws, time_limit=limit, seed=sampling.seed, engine=sampling.engine)
        found = _thinned(found, sampling.seed)
    else:
        with limited(limit) as deadline, progress_bar("Posterior", 1) as bar:

            def advance(share: float) -> None:
                spent = 1 - deadline.remaining / limit if limit else 0
                bar.update(max(min(max(share, spent), 1) - bar.n, 0))

            common = {"seed": sampling.seed, "engine": sampling.engine, "draws": sampling.draws}
            found = posterior_near(*given, study.nominal, deadline=deadline, advance=advance, **common)  # type: ignore[arg-type]
        found.status = Status.INTERRUPTED if deadline.interrupted else found.status
    if (found.r_hat or 1) > _MIXED and found.effective_samples >= FEW:
        found.status = Status.ITERATION_LIMIT if found.status is Status.CONVERGED else found.status
        found.cautions.append(
            f"The chains have not converged: R-hat is {found.r_hat:.2f}, and should be below {_MIXED}. Together they "
            f"are worth about {found.effective_samples:.0f} independent draws, but each has seen only a part of the "
            "posterior, so the ends of the intervals are rough. For longer chains, give --draws 2000."
        )
    return found


def _thinned(found: Posterior, seed: int) -> Posterior:
    values, size = found.sample(SAMPLES, seed).to_numpy(), min(found.effective_samples, SAMPLES)
    known = {"log_evidence": found.log_evidence, "method": found.method, "status": found.status}
    thinned = Posterior(found.names, values, np.full(SAMPLES, 1 / SAMPLES), (), effective_samples=size, **known)  # type: ignore[arg-type]
    thinned.r_hat, thinned.cautions = found.r_hat, list(found.cautions)
    return thinned


def summary(found: Posterior) -> str:
    """How the posterior was sampled, in a sentence."""
    mixing = f", with an R-hat of {found.r_hat:.2f}" if (found.r_hat or math.nan) >= 0 else ""
    return f"From {found.method}, worth {found.effective_samples:,.0f} independent draws{mixing}."


def given_samples(study: MeasuredStudy, path: Path, seed: int) -> Prior:
    """The prior on up to `SAMPLES` of a file's samples. Samples well outside the bounds are refused as logarithms."""
    samples = read_samples(path, list(study.nominal))
    points, _ = samples.summary_points
    for name, values in zip(samples.names, points.T, strict=True):
        bounds = study.contents.parameters[name].prior
        if bounds and np.mean((values < bounds.low) | (values > bounds.high)) > _STRAYS:
            raise InputError(
                f"In {path}, {name!r} runs from {values.min():g} to {values.max():g}, past its bounds of "
                f"{bounds.low:g} and {bounds.high:g}. Give the samples on the linear scale, not as logarithms."
            )
    return samples if len(points) <= SAMPLES else Prior.from_samples(samples.sample(SAMPLES, seed))
