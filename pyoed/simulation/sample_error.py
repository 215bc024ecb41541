"""The error that a figure inherits from a prior that is itself a sampled posterior. Under any other it is zero."""

from collections.abc import Callable

import numpy as np

from pyoed.arrays import Array
from pyoed.probability.prior import SamplePrior
from pyoed.sampling.diagnostics import between_groups_ess
from pyoed.simulation.quantities import Quantities


def spread_errors(quantities: Quantities) -> Array | float:
    """The relative error 1 / √(2 n) of each quantity's residual standard deviation, for n effective samples."""
    if not isinstance(prior := quantities.simulator.problem.ordered_prior, SamplePrior) or prior.groups is None:
        return 0.0
    values = np.nan_to_num(quantities.values(prior.values))
    return (2 * between_groups_ess(values, prior.masses, prior.groups)) ** -0.5


def mean_error(quantities: Quantities, function: Callable[[Array], Array]) -> float:
    """The standard error of the mean of a `function` of the quantities [rows, quantities], by batch means."""
    if not isinstance(prior := quantities.simulator.problem.ordered_prior, SamplePrior) or prior.groups is None:
        return 0.0
    kept = np.isfinite(values := quantities.values(prior.values)).all(axis=1)
    terms, masses = function(values[kept]), prior.masses[kept] / prior.masses[kept].sum()
    sums = np.bincount(np.unique(prior.groups[kept], return_inverse=True)[1], masses * (terms - masses @ terms))
    return float(np.sqrt(sums @ sums * len(sums) / max(len(sums) - 1, 1)))
