"""What can be measured, how noisily, and at what price."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from pyoed.arrays import Array
from pyoed.errors import InputError, InputTypeError
from pyoed.messages import unknown
from pyoed.problem.checks import as_array, as_count, as_number, as_symmetric, as_times, as_vector, cholesky
from pyoed.problem.limits import check_size
from pyoed.problem.model import Model
from pyoed.problem.statement import Statement

Output: TypeAlias = str | Callable[..., Any]
NOISES = ("gaussian", "laplace", "poisson")


@dataclass(frozen=True)
class StudentT:
    """Student-t noise with `df` > 2 degrees of freedom, scaled to the sensor's variance."""

    df: float

    def __post_init__(self) -> None:
        as_number("Student-t noise needs a variance, so df", self.df, above=2)


class Sensor(Statement):
    """One kind of reading. Its noise variance is `sigma**2 + (relative * output)**2`.

    Args:
        output: a state's name or a function `(t, x, u, p)`. A list of them is one vector reading.
        sigma: the additive standard deviation, one for all outputs or one each.
        relative: the proportional standard deviation.
        cost: what one reading takes from the problem's budget.
        budget: the most readings of this sensor.
        covariance: instead of `sigma`, the covariance of a Gaussian vector reading.
        noise: "gaussian", "laplace", `StudentT(df)`, or "poisson" for counts whose mean is the output.
        window: `(start, end)` or a list of such pairs; the sensor is read only inside them.
        required: candidate times at which it must be read. These readings are paid from the budget.
        replicates: the most readings that a design may take at one time.
        detection_limit: below it, a reading says only that it is below. One for all outputs or one each.
    """

    def __init__(
        self,
        output: Output | Sequence[Output],
        sigma: ArrayLike | None = None,
        relative: ArrayLike = 0,
        cost: float = 1,
        budget: float | None = None,
        *,
        covariance: ArrayLike | None = None,
        noise: str | StudentT = "gaussian",
        window: ArrayLike | None = None,
        required: ArrayLike = (),
        replicates: int = 1,
        detection_limit: ArrayLike | None = None,
    ) -> None:
        self.output = output
        self.is_vector = isinstance(output, list | tuple)
        self.outputs: list[Any] = list(output) if isinstance(output, list | tuple) else [output]
        if not self.outputs or not all(isinstance(item, str) or callable(item) for item in self.outputs):
            raise InputTypeError(
                f"A sensor's output is a state's name, a function (t, x, u, p) or a list of them; got {output!r}."
            )
        check_size("sensor outputs", len(self.outputs))
        if not isinstance(noise, StudentT) and (not isinstance(noise, str) or noise not in NOISES):
            raise InputError(f"{unknown('noise', noise, NOISES)} For Student-t noise, pass pyoed.StudentT(df).")
        self.noise = noise
        self.sigma = sigma
        self.relative = relative
        self.covariance = covariance
        self.relatives = self._per_output("relative", relative)
        if (self.relatives < 0).any():
            raise InputError(f"A sensor's relative noise must be at least 0, got {relative!r}.")
        self.sigmas, self.mixing = self._additive_noise()
        self.cost = as_number("A sensor's cost", cost, above=0)
        self.budget = None if budget is None else as_number("A sensor's budget", budget, least=0)
        self.window = window
        self.windows = np.array([[-np.inf, np.inf]]) if window is None else _as_windows(window)
        self.required = as_times("A sensor's required times", required, limit="candidate times")
        self.replicates = as_count("A sensor's replicates", replicates)
        check_size("replicates", self.replicates)
        self.detection_limit = detection_limit
        if detection_limit is not None:
            raise InputError("Readings below a detection limit are not modelled. Drop detection_limit.")

    def _per_output(self, what: str, values: Any) -> Array:
        vector = as_vector(f"A sensor's {what}", values)
        if len(vector) not in (1, len(self.outputs)):
            raise InputError(f"A sensor has {len(self.outputs)} output(s) but {len(vector)} values of {what}.")
        return np.broadcast_to(vector, len(self.outputs)).copy()

    def _additive_noise(self) -> tuple[Array, Array]:
        """The standard deviation of each independent channel, and the matrix from channels to outputs."""
        size = len(self.outputs)
        if self.noise == "poisson":
            if self.sigma is not None or self.covariance is not None or self.relatives.any():
                raise InputError("The mean of a Poisson count fixes its noise. Drop sigma, relative and covariance.")
            return np.zeros(size), np.eye(size)
        if self.covariance is not None:
            if self.sigma is not None or self.relatives.any() or self.noise != "gaussian":
                raise InputError("covariance states a constant Gaussian noise in full. Drop sigma, relative and noise.")
            what = "A sensor's covariance"
            return np.ones(size), cholesky(what, as_symmetric(what, self.covariance, size))
        if self.sigma is None:
            raise InputTypeError("A sensor needs its noise: give sigma, or covariance, or noise='poisson'.")
        sigmas = self._per_output("sigma", self.sigma)
        if (sigmas <= 0).any():
            raise InputError(
                f"A sensor's sigma must be positive, got {self.sigma}: a reading without noise is infinitely "
                "informative. For purely proportional noise, give the detection limit as sigma."
            )
        return sigmas, np.eye(size)

    def traced(self, name: str, model: Model) -> list[tuple[str, Output]]:
        """What a problem traces for each of this sensor's channels, with the words by which an error names it."""
        return [(f"the output of sensor {name!r}", output) for output in self.outputs]

    def repeated(self, count: int) -> "Sensor":
        """A sensor that costs and tells as much as `count` independent readings. It serves design, not data."""
        if count == 1:
            return self
        cost = self.cost * count
        if self.noise == "gaussian" and not self.relatives.any() and self.detection_limit is None:
            if self.covariance is None:
                return self.replace(cost=cost, sigma=self.sigmas / np.sqrt(count))
            return self.replace(cost=cost, covariance=self.mixing @ self.mixing.T / count)
        check_size("sensor outputs", count * len(self.outputs), "Each repeat of this noise counts as one. Use fewer.")
        sigma = None if self.sigma is None else np.tile(self.sigmas, count)
        return self.replace(
            output=self.outputs * count, cost=cost, sigma=sigma, relative=np.tile(self.relatives, count)
        )

    def labels(self, name: str) -> list[str]:
        """What each output is called in tables: the sensor's `name`, or `name[output]` in a vector."""
        if not self.is_vector:
            return [name]
        named = [item for item in self.outputs if isinstance(item, str)]
        return [f"{name}[{item if named.count(item) == 1 else position}]" for position, item in enumerate(self.outputs)]


def _as_windows(window: Any) -> Array:
    windows = np.atleast_2d(as_array("A sensor's window", window, endless=True))
    if windows.ndim != 2 or windows.shape[1] != 2 or (windows[:, 0] > windows[:, 1]).any():
        raise InputError(f"A sensor's window is (start, end) with start <= end, or a list of them; got {window!r}.")
    return windows
