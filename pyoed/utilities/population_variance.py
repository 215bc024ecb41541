"""`Variance` for a population: the variances that its Fisher matrix gives, with the prior's precision added."""

from dataclasses import replace

from pyoed.estimators.preposterior.moments import Pool
from pyoed.population.criteria import MatrixCriterion, laplace_variance
from pyoed.probability.random_numbers import generator
from pyoed.problem.criteria import Fisher
from pyoed.problem.subjects import subjects_of
from pyoed.utilities.population import PopulationUtility
from pyoed.utilities.variance import Variance

_STREAM = 42
_POOL = 2**12  # draws, for the variances under the prior


class PopulationVariance(PopulationUtility):
    """Under a prior it is Laplace's approximation. Targets are those of the typical subject."""

    def __init__(self, variance: Variance, method: str = "first-order") -> None:
        super().__init__(Fisher("a", average=True, method=method))
        self.variance, self.name = variance, variance.name

    @property
    def is_laplace(self) -> bool:
        return not self.problem.is_point_guess

    def check(self) -> None:
        super().check()
        problem = subjects_of(self.problem).typical
        variance = self.variance.on(replace(self.context, problem=problem))
        plain, sizes = variance.quantities, variance.quantities.values(problem.reference_point[None], True)[0] ** 2
        if variance.relative and self.is_laplace:
            sizes = Pool.of(problem.ordered_prior, plain, _POOL, generator(self.context.seed, _STREAM)).variance
        self._quantities, self._factors = plain, variance.factors(sizes)

    def _criterion(self, count: int, stream: int, thinned: bool = False) -> MatrixCriterion:
        plain = laplace_variance(self._quantities, count, generator(self.context.seed, _STREAM, stream))
        return replace(plain, targets=plain.targets * self._factors[:, None] ** 0.5)
