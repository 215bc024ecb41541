"""Covariates: controls that are not set, but vary between subjects and are known for each."""

from typing import Any

import numpy as np

from pyoed.arrays import Array
from pyoed.errors import InputError
from pyoed.problem.control import Control


class Covariate(Control):
    """A control that follows a SciPy `distribution` over the subjects. In a vector of controls it holds its median."""

    def __init__(self, distribution: Any) -> None:
        self.distribution = distribution
        with np.errstate(all="ignore"):
            median = self.quantile(np.array(0.5))
        if median.ndim or not np.isfinite(median):
            raise InputError("A covariate takes one valid distribution, such as stats.norm(70, 10). Check its scale.")
        super().__init__(float(median), float(median))

    def quantile(self, shares: Array) -> Array:
        inverse = self.distribution.ppf if hasattr(self.distribution, "ppf") else self.distribution.icdf
        return np.asarray(inverse(shares), dtype=float)

    def __str__(self) -> str:
        return "{:.4g} (90% of subjects between {:.4g} and {:.4g})".format(*self.quantile(np.array([0.5, 0.05, 0.95])))


def with_covariates(controls: Any) -> Any:
    """A dict of controls, with each SciPy distribution as a `Covariate`. Anything else stays as it is."""
    if not hasattr(controls, "items"):
        return controls
    return {name: Covariate(each) if _is_distribution(each) else each for name, each in controls.items()}


def _is_distribution(value: Any) -> bool:
    """Whether it is frozen, is made from values and masses, or is of SciPy's newer kind."""
    return hasattr(value, "icdf") or (hasattr(value, "ppf") and not getattr(value, "numargs", 0))
