"""`Decision`: the expected value of sample information as a criterion."""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import cloudpickle
import numpy as np

from pyoed.arrays import Array
from pyoed.checks import as_mapping, as_number, is_number
from pyoed.errors import InputError, InputTypeError
from pyoed.problem.target import Formula, Prediction
from pyoed.simulation.quantities import Quantities
from pyoed.simulation.sample_error import mean_error
from pyoed.simulation.simulator import Simulator
from pyoed.utilities.base import Estimate
from pyoed.utilities.risk import RiskUtility

if TYPE_CHECKING:
    from pyoed.estimators.preposterior.analysis import Preposterior
    from pyoed.estimators.preposterior.moments import Pool
    from pyoed.utilities.risk_stages import Loss

_FEW_DRAWS = 30  # in which another option is best, below which the values are unsure


class Decision(RiskUtility):
    """The payoff that is gained, on average, by choosing among some options after the readings instead of now.

    That is the expected value of sample information (Raiffa and Schlaifer 1961), E max E[payoff | data] - max E payoff.
    A result's `diagnostics` hold the value of "perfect information", the option that is "best now", its mean "payoff
    now", and the "chance of a change" of mind. The problem's own targets play no part.

    Args:
        payoffs: for each option by name, a prediction, a function of `p` or a number. Larger is better.
    """

    name = "decision"

    def __init__(self, payoffs: Mapping[str, Any]) -> None:
        self.payoffs = as_mapping("payoffs", payoffs, '{"build": 5 * Value("product", 10) - 20, "stop": 0}')
        if len(self.payoffs) < 2:
            raise InputError('A decision needs at least two options. Doing nothing is one: add "stop": 0.')
        for name, payoff in self.payoffs.items():
            if is_number(payoff):
                as_number(f"The payoff of {name!r}", payoff)
            elif not isinstance(payoff, Prediction) and not callable(payoff):
                raise InputTypeError(
                    f"The payoff of {name!r} must be a prediction such as pyoed.Value, a function of p or a number; "
                    f"got {payoff!r}."
                )

    def arguments(self) -> dict[str, Any]:
        return {"payoffs": self.payoffs}

    def __repr__(self) -> str:
        return f"Decision({self.payoffs!r})"

    def __getstate__(self) -> bytes:
        return cloudpickle.dumps(self.__dict__)  # payoffs are often lambdas

    def __setstate__(self, state: bytes) -> None:
        self.__dict__.update(cloudpickle.loads(state))

    def check(self) -> None:
        super().check()
        if self.problem.is_point_guess:
            raise InputError(
                "Under a point guess the best option is known, so no reading can change the decision. "
                "Give distributions, such as stats.lognorm(0.3, scale=guess)."
            )

    @cached_property
    def quantities(self) -> "_Regrets":
        targets = {name: _constant(each) if is_number(each) else each for name, each in self.payoffs.items()}
        return _Regrets(Simulator(self.problem.replace(target=targets), self.context.engine), list(targets))

    def loss(self, pool: "Pool") -> "Loss":
        from pyoed.utilities.risk_stages import Regret

        if not pool.mean.min() > 0:
            raise InputError(
                f"The option {self.quantities.names[pool.mean.argmin()]!r} is best for all {len(pool.masses):,} draws "
                "from the prior, so no experiment is worth anything for this decision. Choose it, or check the payoffs."
            )
        return Regret(pool)

    def _value(self, found: "Preposterior") -> tuple[float, float]:
        """The value and its standard error.

        Choosing and judging by one sample of a posterior overstates the gain, and judging by a second understates it.
        Their geometric mean is right to first order in the samples' error, and for normal means at a tie, exactly.
        """
        from pyoed.estimators.preposterior.moments import controlled_mean

        means, now, best = found.posteriors.means, found.now, found.now.mean.argmin()
        chosen, regrets = means.argmin(axis=2)[:, :, None], means[:, :, best].mean(axis=1, keepdims=True)
        left = np.hstack([np.take_along_axis(means, each, axis=2).mean(axis=1) for each in (chosen, chosen[:, ::-1])])
        known = found.source.mean[[best]]
        (high, low), errors = controlled_mean(found.weights, regrets - left, regrets, known)
        scale, share = now.mean[best] / max(known[0], 1e-300), np.sqrt(max(high * low, 0))
        halves = [np.average(now.values[half::2, best], weights=now.masses[half::2]) for half in range(2)]
        of_prior = 0 if now.is_exact else abs(halves[0] - halves[1]) / 2 * share / max(known[0], 1e-300)
        error = np.linalg.norm([scale * errors.max(), scale * (high - low) / 8, of_prior])
        return float(min(scale * share, now.mean[best])), float(error)

    def relative_error(self, found: "Preposterior") -> float:
        value, error = self._value(found)
        return error / (value + found.now.mean.min() / 2 + 1e-300)

    def summary(self, found: "Preposterior") -> Estimate:
        now, best, notes = found.now, int(found.now.mean.argmin()), list(found.notes)
        chosen = found.posteriors.means.mean(axis=1).argmin(axis=1)
        chances = np.bincount(chosen, found.weights, len(now.mean)) / found.weights.sum()
        diagnostics = {
            "estimator": found.method,
            "perfect information": float(now.mean[best]),
            "best now": self.quantities.names[best],
            "payoff now": float(now.masses @ self.quantities.payoffs(now.draws.nodes)[:, best]),
            "chance of a change": float(np.delete(chances, best).sum()),
        }
        if (others := np.count_nonzero(now.values[:, best])) < _FEW_DRAWS and not now.is_exact:
            notes.append(
                f"Another option beats {diagnostics['best now']!r} in only {others} of {len(now.masses):,} draws from "
                "the prior, so the value of any experiment is small and unsure."
            )
        value, error = self._value(found)
        share = value / max(now.mean[best], 1e-300)

        def gains(regrets: Array) -> Array:
            """What a truth gains by the readings: exact for weak readings and perfect ones, and linear between."""
            return regrets[:, best] - (1 - share) * regrets @ chances

        return Estimate(value, float(np.hypot(error, mean_error(self.quantities, gains))), diagnostics, notes)


def _constant(number: float) -> Formula:
    return Formula(np.add, (lambda p: 0 * p[0], number))


class _Regrets(Quantities):
    """For each option, the payoff of the best one less its own."""

    payoffs = Quantities.values

    def values(self, nodes: Array, strict: bool = False) -> Array:
        payoffs = self.payoffs(nodes, strict)
        with np.errstate(invalid="ignore"):
            return payoffs.max(axis=1, keepdims=True) - payoffs

    def jacobian(self, nodes: Array, strict: bool = False) -> Array:
        slopes = super().jacobian(nodes, strict)
        return slopes[np.arange(len(nodes)), self.payoffs(nodes).argmax(axis=1)][:, None] - slopes
