"""`Variance`: the expected posterior variance as a criterion."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import compress
from typing import TYPE_CHECKING, Any

import numpy as np

from pyoed.arrays import Array
from pyoed.checks import as_mapping, as_number
from pyoed.errors import InputError, InputTypeError
from pyoed.messages import listed, unknown
from pyoed.numerics.delta_method import delta_variances
from pyoed.problem.problem import Layout
from pyoed.simulation.fisher_matrix import converged_matrix
from pyoed.simulation.quantities import Quantities, flat_notes, quantity_names
from pyoed.simulation.sample_error import spread_errors
from pyoed.simulation.scope import names_of, unknown_parameters
from pyoed.utilities.base import Estimate, Pilot, Stage
from pyoed.utilities.risk import RiskUtility

if TYPE_CHECKING:
    from pyoed.estimators.preposterior.analysis import Preposterior
    from pyoed.estimators.preposterior.moments import Pool
    from pyoed.utilities.risk_stages import Loss


class Variance(RiskUtility):
    """The expected posterior variance, summed over the targets or else the parameters. Smaller is better.

    It is the mean squared error of the posterior mean: Bayesian A-optimality, with no linearisation. Under a point
    guess it is the classical L-criterion, the sum of the variances that the Fisher matrix gives.

    Args:
        relative: divide each variance by that under the prior, so that units do not matter. Under a point guess,
            divide it by the square of the quantity's value.
        weights: by name of a parameter or a target, the factor of its variance. Only those that are named count.
    """

    maximise = False

    def __init__(self, relative: bool = False, weights: Mapping[str, float] | None = None) -> None:
        if relative not in (True, False):
            raise InputTypeError(
                f"Variance's relative is True or False, got {relative!r}. To choose the quantities, give the problem a "
                'target, or pass weights={"k": 1}.'
            )
        self.relative, self.weights = bool(relative), None
        if weights is not None:
            given = as_mapping("weights", weights, '{"k": 1.0}').items()
            self.weights = {name: as_number(f"The weight of {name!r}", each, least=0) for name, each in given}
            if not any(self.weights.values()):
                raise InputError("weights must give some parameter or target a weight above 0, or be left out.")
        options = ["relative=True"] * self.relative + ["weights"] * (weights is not None)
        self.name = f"variance({', '.join(options)})" if options else "variance"

    def arguments(self) -> dict[str, Any]:
        return {"relative": self.relative, "weights": self.weights}

    def __repr__(self) -> str:
        return f"Variance({', '.join(f'{name}={value!r}' for name, value in self.arguments().items() if value)})"

    def check(self) -> None:
        super().check()
        offered = quantity_names(self.problem)
        for name in (name for name in self.weights or () if name not in offered):
            raise InputError(f"In weights: {unknown('parameter or target', name, offered)}")

    @cached_property
    def _weights(self) -> dict[str, float]:
        names = self.problem.targets or names_of(self.problem, unknown_parameters(self.problem.ordered_prior))
        return {name: weight for name, weight in (self.weights or dict.fromkeys(names, 1.0)).items() if weight}

    @cached_property
    def quantities(self) -> Quantities:
        return Quantities(self.simulator, list(self._weights))

    def factors(self, sizes: Array) -> Array:
        """Of each variance. `sizes` are what a relative one is divided by."""
        if self.relative and not sizes.all():
            reason = "is 0 at the guess" if self.problem.is_point_guess else "does not vary under the prior"
            raise InputError(
                f"{listed(list(compress(self._weights, sizes == 0)))} {reason}, so its relative variance has no "
                "meaning. Use relative=False, or leave it out of weights."
            )
        return np.array(list(self._weights.values())) / (sizes if self.relative else 1)

    def loss(self, pool: "Pool") -> "Loss":
        from pyoed.objectives.risk import Units
        from pyoed.utilities.risk_stages import Loss

        factors = self.factors(pool.variance)
        if not (now := float(factors @ pool.variance)) > 0:
            raise InputError(f"{listed(self._weights)} does not vary under the prior, so there is nothing to learn.")
        return Loss(np.sqrt(factors / now), Units(0, now))

    def relative_error(self, found: "Preposterior") -> float:
        mean, error = np.array(found.variances()) @ (factors := self.factors(found.now.variance))
        return float(error / (2 * mean + 1e-12 * factors @ found.now.variance + 1e-300))

    def summary(self, found: "Preposterior") -> Estimate:
        """The quantities' errors add up, as if they were fully correlated. Each holds that of a sampled posterior."""
        variances, errors = found.variances()
        errors = np.hypot(errors, 2 * variances * spread_errors(self.quantities))
        value, error, now = np.array([variances, errors, found.now.variance]) @ self.factors(found.now.variance)
        notes = [*found.notes, *found.now.tail_notes(self.quantities.names)]
        return Estimate(float(value), float(error), {"estimator": found.method, "variance now": float(now)}, notes)

    @cached_property
    def _slopes(self) -> Array:
        """Of the quantities [quantities, parameters] at a point guess, times the root of their factors."""
        point = self.problem.reference_point[None]
        factors = self.factors(self.quantities.values(point, strict=True)[0] ** 2)
        return np.sqrt(factors)[:, None] * self.quantities.jacobian(point, strict=True)[0]

    def estimate(self, design: Layout) -> Estimate:
        if not self.problem.is_point_guess:
            return super().estimate(design)
        matrix, notes = converged_matrix(self.problem, self.context.engine, design, self.problem.reference_point)
        variances = delta_variances(matrix, self._slopes)
        notes += flat_notes(self.quantities.names, self._slopes)
        if lost := list(compress(self.quantities.names, np.isinf(variances))):
            notes.append(
                f"The design cannot determine {listed(lost)}, so its variance is infinite. Add a sensor or budget, "
                "leave it out of weights, or give a prior with some spread."
            )
        return Estimate(float(variances.sum()), 0.0, {"estimator": "the Fisher matrix"}, notes)

    def objectives(self, pilot: Pilot) -> Sequence[Stage]:
        from pyoed.utilities.risk_stages import stages_at_a_guess

        if self.problem.is_point_guess:
            return stages_at_a_guess(self.simulator, self._slopes, self.context.deadline)
        return super().objectives(pilot)
