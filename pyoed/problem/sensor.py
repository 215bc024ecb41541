"""What can be measured, how noisily, and at what price."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from pyoed.arrays import Array, Mask
from pyoed.checks import as_array, as_count, as_number, as_symmetric, as_times, as_vector, cholesky
from pyoed.errors import InputError, InputTypeError
from pyoed.messages import unknown
from pyoed.probability.builtin_families import NAMED
from pyoed.probability.builtin_families import StudentT as StudentT  # pickles of earlier releases look for it here
from pyoed.probability.coupling import places_in
from pyoed.probability.family import NoiseFamily
from pyoed.probability.noise import TINY, Noise
from pyoed.problem.model import Model
from pyoed.problem.statement import Statement
from pyoed.size_limits import check_size

Output: TypeAlias = str | Callable[..., Any]
Size: TypeAlias = ArrayLike | Output | Sequence[float | Output]
REPEATED = (
    "Under noise that is relative, unknown, censored or heavy-tailed, and for counts, each repeat is another output. "
    "State a large group as several experiments with equally many repeats, which share theirs."
)


@dataclass(frozen=True)
class Trough:
    """An output that is read just before the doses of its instant."""

    model: Model
    output: Output

    def __call__(self, *point: Any) -> Any:
        return (self.model.output(self.output) if isinstance(self.output, str) else self.output)(*point)


class Sensor(Statement):
    """One kind of reading. Its noise variance is `sigma**2 + (relative * output)**2`.

    Args:
        output: a state's name or a function `(t, x, u, p)`. A list of them is one vector reading.
        sigma: the additive standard deviation, one for all outputs or one each. Where it is unknown, it is a
            parameter's name or a function `(t, x, u, p)`.
        relative: the proportional standard deviation, given likewise.
        cost: what one reading takes from the problem's budget.
        budget: the most readings of this sensor.
        covariance: instead of `sigma`, the covariance of a Gaussian vector reading. `relative` adds to its diagonal.
        noise: "gaussian", "laplace", `StudentT(df)`, "poisson" for counts whose mean is the output, "bernoulli" for a
            yes or no whose chance is the output, or a `NoiseFamily` of your own. With "lognormal" and "loglaplace"
            the output is the median, and `sigma` the standard deviation of the natural logarithm.
        window: `(start, end)` or a list of such pairs; the sensor is read only inside them.
        required: candidate times at which it must be read. These readings are paid from the budget.
        replicates: the most readings that a design may take at one time.
        detection_limit: below it, a reading says only that it is below. One for all outputs or one each.
        before_dose: at the very time of a dose, read just before it: a trough. Other sensors are read after it.
    """

    def __init__(
        self,
        output: Output | Sequence[Output],
        sigma: Size | None = None,
        relative: Size = 0,
        cost: float = 1,
        budget: float | None = None,
        *,
        covariance: ArrayLike | None = None,
        noise: str | NoiseFamily = "gaussian",
        window: ArrayLike | None = None,
        required: ArrayLike = (),
        replicates: int = 1,
        detection_limit: ArrayLike | None = None,
        before_dose: bool = False,
    ) -> None:
        self.output = output
        self.is_vector = isinstance(output, list | tuple)
        self.outputs: list[Any] = list(output) if isinstance(output, list | tuple) else [output]
        if not self.outputs or not all(map(_is_traced, self.outputs)):
            raise InputTypeError(
                f"A sensor's output is a state's name, a function (t, x, u, p) or a list of them; got {output!r}."
            )
        check_size("sensor outputs", len(self.outputs))
        if not isinstance(noise, NoiseFamily) and (not isinstance(noise, str) or noise not in NAMED):
            advice = "Or pass pyoed.StudentT(df), or an instance of your own subclass of pyoed.LocationScale."
            raise InputError(f"{unknown('noise', noise, NAMED)} {advice}")
        self.noise = noise
        self.family.check()
        self.sigma = sigma
        self.relative = relative
        self.covariance = covariance
        self.detection_limit = detection_limit
        self.relatives = self._sizes("relative", relative)
        """For each output a number, a name or a function. So are `sigmas`."""
        if any(not _is_traced(each) and each < 0 for each in self.relatives):
            raise InputError(f"A sensor's relative noise must be at least 0, got {relative!r}.")
        self._check_pairings()
        self.sigmas, self.mixing, self.coupling = self._additive_noise()
        self.limits = self._limits()
        """The detection limit of each output, or -inf."""
        self.cost = as_number("A sensor's cost", cost, above=0)
        self.budget = None if budget is None else as_number("A sensor's budget", budget, least=0)
        self.window = window
        self.windows = np.array([[-np.inf, np.inf]]) if window is None else _as_windows(window)
        self.required = as_times("A sensor's required times", required, limit="candidate times")
        self.replicates = as_count("A sensor's replicates", replicates)
        check_size("replicates", self.replicates)
        if not isinstance(before_dose, bool | np.bool_):
            raise InputTypeError(f"A sensor's before_dose must be True or False, got {before_dose!r}.")
        self.before_dose = bool(before_dose)

    def _is_outdated(self) -> bool:
        return "limits" not in self.__dict__ or super()._is_outdated()

    @property
    def is_logarithmic(self) -> bool:
        return isinstance(self.noise, str) and NAMED[self.noise][1]

    @property
    def family(self) -> NoiseFamily:
        """The noise family of the output or, if it `is_logarithmic`, of its logarithm."""
        return NAMED[self.noise][0] if isinstance(self.noise, str) else self.noise

    @property
    def shape(self) -> str | NoiseFamily:
        """`noise`, without its log transform."""
        return type(self.family).__name__.lower() if self.is_logarithmic else self.noise

    @property
    def unit(self) -> float:
        """The scale of the family's density at a standard deviation of one."""
        return self.family.unit_scale

    @property
    def scaled(self) -> Mask:
        """The outputs whose noise has a size that the model computes, as a further output."""
        free = [_is_traced(a) or _is_traced(b) for a, b in zip(self.sigmas, self.relatives, strict=True)]
        censored = np.isfinite(self.limits) & [each != 0 for each in self.relatives]
        return np.array(free) | censored | self.coupling.any()

    def _per_output(self, what: str, values: Sequence[Any]) -> list[Any]:
        if len(values) not in (1, len(self.outputs)):
            raise InputError(f"A sensor has {len(self.outputs)} output(s) but {len(values)} values of {what}.")
        return list(values) * (len(self.outputs) // len(values))

    def _sizes(self, what: str, given: Any) -> list[Any]:
        items = list(given) if isinstance(given, list | tuple) else [given]
        if not any(map(_is_traced, items)):
            return self._per_output(what, as_vector(f"A sensor's {what}", given).tolist())
        return self._per_output(
            what, [each if _is_traced(each) else as_number(f"A sensor's {what}", each) for each in items]
        )

    def _check_pairings(self) -> None:
        relative = any(self.relatives)
        if self.family.discrete and (self.sigma is not None or self.covariance is not None or relative):
            kind = f"{type(self.family).__name__} {'outcome' if self.family.binary else 'count'}"
            raise InputError(f"The mean of a {kind} fixes its noise. Drop sigma, relative and covariance.")
        if self.is_logarithmic and relative:
            raise InputError(
                f"{self.noise!r} noise is proportional already: sigma=0.1 is about 10% of the output. Drop relative."
            )
        if self.covariance is not None and self.sigma is not None:
            raise InputError("covariance states the additive noise in full, with sigma**2 on its diagonal. Drop sigma.")
        if self.covariance is not None and not self.family.gaussian:
            raise InputError("A covariance states Gaussian or lognormal noise. Drop noise, or give sigma instead.")
        if self.detection_limit is None:
            return
        if self.covariance is not None:
            raise InputError(
                "A detection limit needs independent outputs: the chance that several correlated ones lie below "
                "their limits has no closed form. Give sigma in place of covariance."
            )
        if not self.family.censorable:
            raise InputError(
                "A detection limit needs Gaussian, lognormal, Laplace or log-Laplace noise, for which the information "
                f"of a censored reading has a closed form; got {self.noise!r}. For heavy tails, use noise='laplace'."
            )

    def _additive_noise(self) -> tuple[list[Any], Array, Array]:
        """Each channel's standard deviation; the matrix from channels to outputs; and the channels' covariances.

        A constant covariance is whitened away. With relative noise no constant matrix does that, and it stays.
        """
        size = len(self.outputs)
        apart = np.eye(size), np.zeros((size, size))
        if self.family.discrete:
            return [0.0] * size, *apart
        if self.covariance is not None:
            what = "A sensor's covariance"
            matrix = as_symmetric(what, self.covariance, size)
            root, coupling = cholesky(what, matrix), np.tril(matrix, -1)
            if not any(self.relatives):
                return [1.0] * size, root, apart[1]
            check_size("correlated outputs with relative noise", places_in(coupling).max() + 1)
            return np.sqrt(np.diag(matrix)).tolist(), apart[0], coupling
        if self.sigma is None:
            raise InputTypeError(
                "A sensor needs its noise: give sigma, or covariance, or noise='poisson' or 'bernoulli'."
            )
        sigmas = self._sizes("sigma", self.sigma)
        if any(not _is_traced(each) and each <= 0 for each in sigmas):
            raise InputError(
                f"A sensor's sigma must be positive, got {self.sigma}: a reading without noise is infinitely "
                "informative. For purely proportional noise, use noise='lognormal', or a small sigma."
            )
        return sigmas, *apart

    def _limits(self) -> Array:
        if self.detection_limit is None:
            return np.full(len(self.outputs), -np.inf)
        given = as_vector("A sensor's detection_limit", self.detection_limit)
        if self.is_logarithmic and (given <= 0).any():
            raise InputError(
                f"No reading with {self.noise!r} noise lies below {given.min():g}. Give a positive detection_limit."
            )
        return np.array(self._per_output("detection_limit", given.tolist()))

    def traced(self, name: str, model: Model) -> list[tuple[str, Output]]:
        """What a problem traces for each of this sensor's channels, with the words by which an error names it.

        The square of the noise's scale follows each output that is `scaled`.
        """
        found: list[tuple[str, Output]] = []
        for output, sigma, relative, scaled in zip(self.outputs, self.sigmas, self.relatives, self.scaled, strict=True):
            found.append((f"the output of sensor {name!r}", output))
            if scaled:
                found.append(
                    (
                        f"the noise of sensor {name!r}",
                        _squared_scale(model, output, sigma, relative, self.unit),
                    )
                )
        return [(what, Trough(model, output)) for what, output in found] if self.before_dose else found

    def channels(self, index: int) -> Noise:
        """The noise of this sensor, as the problem's sensor number `index`."""
        places, scaled, unit = places_in(self.coupling), self.scaled, self.unit
        limits = np.log(self.limits) if self.is_logarithmic and self.detection_limit is not None else self.limits
        rows: list[tuple[Any, ...]] = []
        for i, place in enumerate(places):
            sizes = (TINY, 0.0) if scaled[i] else (unit * self.sigmas[i], unit * self.relatives[i])
            earlier = np.pad(self.coupling[i, i - place : i], (0, places.max() + 1 - place))
            rows.append((0, index, False, *sizes, limits[i], self.is_logarithmic, place, earlier))
            if scaled[i]:
                rows.append((1, index, True, 1.0, 0.0, -np.inf, False, 0, np.zeros_like(earlier)))
        columns: list[Any] = [
            *map(np.array, zip(*rows, strict=True)),
            np.eye(len(rows)) if scaled.any() else self.mixing,
        ]
        return Noise((self.family, NAMED["gaussian"][0]), *columns)

    def repeated(self, count: int) -> "Sensor":
        """A sensor that costs and tells as much as `count` independent readings. It serves design, not data."""
        if count == 1:
            return self
        changes: dict[str, Any] = {"cost": self.cost * count}
        covariance = None if self.covariance is None else np.atleast_2d(np.array(self.covariance, dtype=float))
        if self.family.gaussian and not (any(self.relatives) or self.scaled.any() or self.limits.max() > -np.inf):
            if covariance is None:
                return self.replace(**changes, sigma=np.array(self.sigmas) / np.sqrt(count))
            return self.replace(**changes, covariance=covariance / count)
        check_size("sensor outputs", count * len(self.outputs), REPEATED)
        return self.replace(
            **changes,
            output=self.outputs * count,
            sigma=None if self.sigma is None else self.sigmas * count,
            relative=self.relatives * count,
            covariance=None if covariance is None else np.kron(np.eye(count), covariance),
            detection_limit=None if self.detection_limit is None else np.tile(self.limits, count),
        )

    def labels(self, name: str) -> list[str]:
        """What each output is called in tables: the sensor's `name`, or `name[output]` in a vector."""
        if not self.is_vector:
            return [name]
        named = [item for item in self.outputs if isinstance(item, str)]
        return [f"{name}[{item if named.count(item) == 1 else position}]" for position, item in enumerate(self.outputs)]


def noise_of(sensors: Sequence[Sensor]) -> Noise:
    parts = [sensor.channels(index) for index, sensor in enumerate(sensors)]
    return Noise.joined(parts, linalg.block_diag(*(part.mixing for part in parts)))


def _is_traced(item: Any) -> bool:
    return isinstance(item, str) or callable(item)


def _squared_scale(model: Model, output: Output, sigma: Any, relative: Any, unit: float) -> Output:
    """`unit**2 * (sigma**2 + (relative * output)**2)`, as a function `(t, x, u, p)`."""

    def size(given: Any, *point: Any) -> Any:
        if not isinstance(given, str):
            return given(*point) if callable(given) else given
        if given in model.parameters:
            return point[3][given]
        if type(model).output is Model.output:
            advice = "An unknown noise is one of the Model's parameters, with a prior."
            raise InputError(f"{unknown('parameter', given, model.parameters)} {advice}")
        return model.output(given)(*point)  # an SBML model has ids and formulas too

    def squared(*point: Any) -> Any:
        variance = size(sigma, *point) ** 2
        if relative != 0:
            level = (model.output(output) if isinstance(output, str) else output)(*point)
            variance = variance + (size(relative, *point) * level) ** 2
        return unit**2 * variance

    return squared


def _as_windows(window: Any) -> Array:
    windows = np.atleast_2d(as_array("A sensor's window", window, endless=True))
    if windows.ndim != 2 or windows.shape[1] != 2 or (windows[:, 0] > windows[:, 1]).any():
        raise InputError(f"A sensor's window is (start, end) with start <= end, or a list of them; got {window!r}.")
    return windows
