"""The posterior of a PEtab study's measurements."""

import math
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import cast

import numpy as np

from pyoed.checks import as_count
from pyoed.errors import InputError, PyOEDWarning
from pyoed.formats.petab.study import MeasuredStudy
from pyoed.formats.samples import read_samples
from pyoed.inference.measured import Measured
from pyoed.inference.posterior import Posterior
from pyoed.inference.update import update
from pyoed.messages import listed
from pyoed.probability.nodes import EXACT_SAMPLES
from pyoed.probability.prior import Prior, SamplePrior
from pyoed.problem.design import Design
from pyoed.problem.problem import Problem
from pyoed.problem.status import Status
from pyoed.sampling.groups import TUNING
from pyoed.sampling.protocol import GROUPS
from pyoed.simulation.posterior_density import log_likelihoods

_STRAYS = 0.05  # the share of given samples that may lie outside the bounds, as by rounding
_MOST_ROWS = 2**14  # that are taken from a file of samples
_NAMED = 6  # of the quantities that have not converged


@dataclass(frozen=True)
class Sampling:
    """What decides which posterior is found.

    Attributes:
        draws: the effective sample size at which the chains stop; by default 2,048.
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
    """The posterior, found within `seconds`. It does not warn: the caller reports its `cautions`."""
    if not study.nominal:
        raise InputError(f"{study.contents.files.path} estimates no parameter, so there is nothing to learn.")
    is_near = not sampling.search_bounds and np.isfinite(list(study.nominal.values())).all()
    with warnings.catch_warnings(action="ignore", category=PyOEDWarning):
        found: Posterior = update(
            *(study.problem, study.design, study.data),
            start=study.nominal if is_near else None,
            samples=sampling.draws and max(math.ceil(sampling.draws / TUNING.effective_share), 1024),
            seed=sampling.seed,
            engine=sampling.engine,
            progress=None,
            time_limit=seconds if seconds < math.inf else None,
        )
    if found.origin and found.origin.start is not None and found.mode is not None:
        measured, points = cast(Measured, found.origin.experiments[-1]), np.array([found.origin.start, found.mode])
        before, after = log_likelihoods(measured, measured.values, points) + measured.log_volume
        found.cautions.insert(
            0,
            "The posterior was sampled about the nominal values only. If quite different parameters fit the data as "
            f"well, it may miss them. The log likelihood is {before:.2f} at the nominal values, and {after:.2f} at "
            "the posterior mode reached from them.",
        )
    return found


def plan_cautions(found: Prior, problem: Problem, design: Design, engine: str) -> list[str]:
    """Where the chains have not converged in all parameters, whether they have in what the plan uses."""
    if not isinstance(found, Posterior) or not found.chain_count or found.status is Status.CONVERGED:
        return []
    if not found.effective_samples or {*problem.model.parameters} != {*found.names}:
        return []
    table = found.diagnostics(problem, design, engine=engine)
    if (rough := table[~table["converged"]].sort_values("r_hat", ascending=False)).empty:
        return []
    return [
        f"The chains have not converged in {len(rough)} of the {len(table)} readings and targets of the plan, least of "
        f"all in {listed(rough.index[:_NAMED])}. Take the gain and what will be learnt as rough, or give a longer "
        "--time-limit."
    ]


def summary(found: Posterior) -> str:
    """How the posterior was sampled, in a sentence."""
    mixing = f", with an R-hat of {found.r_hat:.2f}" if (found.r_hat or math.nan) >= 0 else ""
    return f"From {found.method}, worth {found.effective_samples:,.0f} independent draws{mixing}."


def given_samples(study: MeasuredStudy, path: Path) -> Prior:
    """The prior on a file's samples. Samples well outside the bounds are refused as logarithms."""
    samples = read_samples(path, list(study.nominal))
    points, masses = samples.summary_points
    for name, values in zip(samples.names, points.T, strict=True):
        bounds = study.contents.parameters[name].prior
        if bounds and np.mean((values < bounds.low) | (values > bounds.high)) > _STRAYS:
            raise InputError(
                f"In {path}, {name!r} runs from {values.min():g} to {values.max():g}, past its bounds of "
                f"{bounds.low:g} and {bounds.high:g}. Give the samples on the linear scale, not as logarithms."
            )
    if len(points) <= EXACT_SAMPLES:
        return samples
    stride = -(-len(points) // _MOST_ROWS)
    kept = SamplePrior(samples.names, points[::stride], masses[::stride] / masses[::stride].sum(), curved=True)
    kept.groups = np.arange(len(kept.values)) * GROUPS // len(kept.values)  # stretches of chains are nearly independent
    return kept
