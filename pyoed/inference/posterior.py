"""What `update` returns: weighted samples that know how far they can be trusted."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyoed.arrays import Array
from pyoed.errors import InputError, SimulationError
from pyoed.inference.quantities import planned_quantities
from pyoed.probability.links import Link
from pyoed.probability.prior import SamplePrior
from pyoed.problem.design import Design
from pyoed.problem.problem import Problem
from pyoed.problem.result import Result
from pyoed.problem.status import Status
from pyoed.sampling.diagnostics import Convergence
from pyoed.sampling.groups import Run
from pyoed.sampling.protocol import Sample
from pyoed.simulation.origin import Origin

FEW = 64  # effective samples


class Impossible(SimulationError):
    """The data cannot have come from the model."""


class Posterior(SamplePrior):
    """A prior for the next experiment, with the diagnostics of its sampling.

    Attributes:
        effective_samples: how many independent draws it is worth, for the parameter that is sampled worst. Zero for
            an approximation at a time limit, and infinite when the weights are exact.
        log_evidence: the log density of the data under the prior.
        method: how it was sampled.
        status: "converged", or "time_limit", "iteration_limit" or "interrupted" if it was cut short.
        cautions: what was warned of.
        r_hat: for samples from Markov chains, the largest rank-normalised split R-hat; else None.
        pareto_k: for samples from importance sampling, the Pareto shape of the weights' tail; else None.
    """

    r_hat: float | None = None
    pareto_k: float | None = None
    origin: Origin | None = None
    chain_count: int = 0  # of the chains from a start, which lie end to end in `values`
    run: Run | None = None  # their state, from which they can go on
    mode: Array | None = None  # [parameters], about which they set out
    remarks: Sequence[str] = ()  # the cautions that longer chains would not remove

    def __init__(
        self,
        names: Sequence[str],
        values: Array,
        masses: Array,
        links: Sequence[Link],
        *,
        effective_samples: float,
        log_evidence: float,
        method: str,
        status: Status = Status.CONVERGED,
        origin: Origin | None = None,
        curved: bool = False,
    ) -> None:
        super().__init__(names, values, masses, links, curved=curved)
        self.effective_samples, self.log_evidence = effective_samples, log_evidence
        self.method, self.status, self.cautions = method, status, list[str]()
        self.origin = origin  # so that a later update need not smooth the samples, which distorts ridges and tails

    def __setstate__(self, state: dict[str, Any]) -> None:
        experiments = state["origin"].experiments if state.get("origin") else ()  # older pickles lack `seen`
        self.__dict__.update({"seen": tuple(each.data for each in experiments), **state})

    @classmethod
    def of(
        cls,
        names: Sequence[str],
        links: Sequence[Link],
        sample: Sample,
        log_evidence: float,
        status: Status,
        **rest: Any,
    ) -> "Posterior":
        """The posterior of a weighted sample, without its negligible points. `rest` goes to the constructor."""
        masses, size = sample.masses, sample.effective_size if sample.effective_size >= 1e-3 else 0.0
        kept, known = masses > 1e-6 / len(masses), {"log_evidence": log_evidence if size else np.nan, **rest}
        table = names, sample.points[kept], masses[kept] / masses[kept].sum(), links
        posterior = cls(*table, effective_samples=size, method=sample.method, status=status, **known)
        posterior.r_hat, posterior.pareto_k = sample.r_hat, sample.pareto_k
        posterior.groups = sample.groups[kept] if sample.groups is not None else None
        return posterior

    @property
    def chains(self) -> Array | None:
        """The samples as [chain, draw, parameter], if they come from `update(start=)`; else None."""
        return self.values.reshape(self.chain_count, -1, len(self.names)) if self.chain_count else None

    @property
    def unconverged(self) -> list[str]:
        """The parameters whose samples are known to be rough, the worst first."""
        if self.effective_samples == 0 or (not self.chain_count and self.effective_samples < FEW and self.r_hat):
            return [name for name, spread in zip(self.names, np.ptp(self.values, axis=0), strict=True) if spread]
        if not self.chain_count or self.status == Status.CONVERGED:
            return []
        table = self.diagnostics().sort_values("r_hat", ascending=False)
        return list(table.index[~table["converged"]])

    def diagnostics(
        self, problem: Problem | None = None, design: Design | Result | None = None, *, engine: str = "auto"
    ) -> pd.DataFrame:
        """`r_hat`, `ess_bulk`, `ess_tail` and `converged` of each uncertain parameter, as ArviZ computes them.

        With a `problem`, the rows are instead what a plan for it uses: its targets, and the readings of the `design`
        or else all candidate readings. Those often converge long before the parameters do.
        """
        if not self.chain_count:
            raise InputError(
                f"These diagnostics need chains from update(start=), and the samples come from {self.method}. See "
                "effective_samples, or update again with start=posterior."
            )
        table = pd.DataFrame(self.values, columns=self.names)
        table = table if problem is None else planned_quantities(problem, design, table, engine)
        table = table.loc[:, table.max() - table.min() > 1e-9 * table.abs().max()]
        values = table.fillna(table.median()).to_numpy()
        found = Convergence.of(values.reshape(self.chain_count, len(table) // self.chain_count, -1).swapaxes(0, 1))
        return pd.DataFrame({**found._asdict(), "converged": found.converged}, index=table.columns)

    def to_arviz(self) -> Any:
        """ArviZ's data, with a variable for each uncertain parameter. Weighted samples become one resampled chain."""
        try:
            import arviz
        except ImportError:
            raise InputError("to_arviz needs ArviZ. Run: pip install arviz") from None
        chains = self.chains if self.chains is not None else self.sample(len(self.values)).to_numpy()[None]
        draws = {name: chains[:, :, j] for j, name in enumerate(self.names) if np.ptp(self.values[:, j]) > 0}
        return arviz.from_dict(posterior=draws) if arviz.__version__ < "1" else arviz.from_dict({"posterior": draws})

    @property
    def is_tempered(self) -> bool:
        """Whether the samples come from Markov chains. `log_evidence` is then rougher than the sample size suggests."""
        return self.r_hat is not None

    @property
    def mean_errors(self) -> pd.Series:
        """The Monte Carlo standard error of each parameter's mean."""
        errors = np.sqrt(np.diag(self.covariance) / max(self.effective_samples, 1))
        return pd.Series(errors, index=self.names, name="standard error")

    def __repr__(self) -> str:
        worth = (
            f", worth {self.effective_samples:,.0f} independent draws" if np.isfinite(self.effective_samples) else ""
        )
        table = self.summary().to_string(float_format="{:.4g}".format)
        return "\n".join([f"Posterior by {self.method}{worth}", table, *self.cautions])
