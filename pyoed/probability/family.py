"""The base classes of noise families: the distribution of one measured value, given the noise-free reading `mean`.

A family's methods work element by element on arrays that broadcast. `Noise` applies them to the channels of a
problem, and adds the log transform, censoring and correlation.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import special

from pyoed.arrays import Array, Mask
from pyoed.errors import InputError
from pyoed.numerics.families import DensityCode


class NoiseFamily(ABC):
    """All that pyoed knows of a distribution of values. For continuous noise, subclass `LocationScale`.

    Its likelihood must fall, or stay level, as the mean moves away from the value: the kernels skip draws on that
    ground. A search treats values as real numbers, so the density of a discrete family must interpolate smoothly.
    """

    code: ClassVar = DensityCode.TRACED
    discrete: ClassVar = False
    """Whether the mean fixes the noise, so that a sensor takes no sigma.

    Such a family overrides `squared_scale`, its slope, `value_score`, `impossible` and `stabilise`.
    """
    counts: ClassVar = False
    """Whether thinning a value gives one of the same family with a lower mean, as for a Poisson count."""
    binary: ClassVar = False
    """Whether a value is a yes or a no, written 1 or 0, so that the mean is a probability."""
    gaussian: ClassVar = False
    """Whether outputs may have a covariance, and the mean of repeats is a sufficient statistic of the same family."""
    censorable: ClassVar = False
    """Whether it has `log_cdf` and `tobit_root`, and the kernels can apply a detection limit to it."""
    costly: ClassVar = True
    """Whether the density takes a logarithm or an exponential for each pair of a value and a mean."""
    quadrature_order: ClassVar = 11
    """The default number of nodes on which "inst" and "tilt" integrate over the noise."""

    def check(self) -> None:  # noqa: B027
        """Raise an InputError if the family breaks an assumption of its base class."""

    @property
    def shape_parameter(self) -> float:
        """The one number that the compiled density of `code` takes."""
        return 0.0

    @property
    def unit_scale(self) -> float:
        """The scale at which the standard deviation is one."""
        return 1.0

    @property
    def unit_information(self) -> tuple[float, float]:
        """The Fisher information of a value about mean / scale at a fixed scale, and about ln scale."""
        return 1.0, 0.0

    @property
    def has_cusp(self) -> bool:
        """Whether the log density has a kink at its mode, where its curvature then says nothing of its width."""
        return False

    def squared_scale(self, mean: Array, stated: Array) -> Array:
        """The square that the sensor has `stated`, or a discrete family's variance function."""
        return stated

    def squared_scale_slope(self, mean: Array, stated: Array) -> Array:
        """Half the derivative of `squared_scale` in the mean, given half that of the stated one."""
        return stated

    @abstractmethod
    def log_kernel(self, values: Array, mean: Array, scale: Array) -> Array:
        """The part of `log_density` that needs both the value and the mean. It is traced, as a model is."""

    @abstractmethod
    def log_constant(self, values: Array) -> Array:
        """The part of `log_density` that depends on neither the mean nor the scale."""

    def log_density(self, values: Array, mean: Array, scale: Array) -> Array:
        """The normalised log density or, for a discrete family, the log probability."""
        kernel = self.log_kernel(values, mean, scale)
        return (kernel if self.discrete else kernel - np.log(scale)) + self.log_constant(values)

    @abstractmethod
    def quantile(self, probability: Array) -> Array:
        """The quantile function of the standardised errors (value - mean) / scale, or an approximation to it."""

    @abstractmethod
    def sample(self, mean: Array, scale: Array, uniforms: Array, errors: Array) -> Array:
        """Values by inversion of `uniforms`, whose `quantile` is `errors`. That allows common random numbers."""

    @abstractmethod
    def influence(self, errors: Array) -> Array:
        """ψ(e), such that the derivative of `log_density` in the mean is ψ(e) / scale at a fixed scale."""

    def score(self, values: Array, mean: Array, scale: Array) -> tuple[Array, Array]:
        """The partial derivatives of `log_density` in the mean and in the logarithm of a stated scale."""
        errors = (values - mean) / scale
        influence = self.influence(errors)
        return influence / scale, np.zeros_like(errors) if self.discrete else influence * errors - 1

    def value_score(self, values: Array, mean: Array, scale: Array) -> Array:
        """The derivative of `log_density` in the value."""
        return -self.score(values, mean, scale)[0]

    def information(self, mean: Array, squared_scale: Array, slope: Array) -> Array:
        """The Fisher information about the mean, on which `squared_scale` depends with the derivative `2 * slope`."""
        location, spread = self.unit_information
        return (location + spread * slope**2 / squared_scale) / squared_scale

    def irls_weights(self, errors: Array) -> Array:
        """The factor on the information that gives the weights of iteratively reweighted least squares."""
        return np.ones_like(errors)

    @abstractmethod
    def normal_scores(self, values: Array, mean: Array, scale: Array) -> Array:
        """Residuals that are standard normal, or nearly so, at the true mean."""

    def impossible(self, values: Array) -> Mask:
        """The values that lie outside the support."""
        return np.zeros(values.shape, dtype=bool)

    def stabilise(self, mean: Array, offset: Array | float) -> tuple[Array, Array]:
        """A discrete family's variance-stabilising transform and its derivative, which `offset` keeps finite."""
        raise NotImplementedError

    def log_cdf(self, z: Array) -> tuple[Array, Array]:
        """For a censorable family, ln P(e < z) and its derivative."""
        raise NotImplementedError

    def tobit_root(self, z: Array) -> tuple[Array, Array, Array]:
        """For a limit `z` scales above the mean, the entries of R = [[a, b], [0, c]].

        RᵀR is the information of a left-censored value about mean / scale and ln scale. It never quite vanishes,
        since sensitivities are recovered from their product with R. It is traced.
        """
        raise NotImplementedError

    def __repr__(self) -> str:
        shown = (f"{name}={value!r}" for name, value in vars(self).items() if not name.startswith("_"))
        return f"{type(self).__name__}({', '.join(shown)})"


class LocationScale(NoiseFamily):
    """Continuous noise: `value = mean + scale * e`, where the error e is symmetric about a single mode at zero.

    A subclass states `unit_log_density` and `quantile`. The rest is derived from them by quadrature and differences,
    unless it is overridden by a closed form. The scale is such that a sensor's sigma is the standard deviation.
    """

    @abstractmethod
    def unit_log_density(self, errors: Array) -> Array:
        """The log density of e, up to a constant. Write it with NumPy's functions: it is traced and compiled."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "unit_log_density" in vars(cls) and "code" not in vars(cls) and cls.code != DensityCode.TRACED:
            raise InputError(f"{cls.__name__} would keep the formulas of its parent. Subclass pyoed.LocationScale.")

    @np.errstate(all="ignore")
    def check(self) -> None:
        if self.code != DensityCode.TRACED:
            return
        shares = np.array([0.6, 0.75, 0.9, 0.999])
        quantiles = self.quantile(shares)
        grid = np.append(0, quantiles[1] * np.logspace(-2, 12, 281))
        logs = self.unit_log_density(grid)
        if not np.isfinite(logs).all():
            fault = "must be finite at every error. Use np.logaddexp where an exponential overflows"
        elif not np.allclose(logs, self.unit_log_density(-grid)) or (np.diff(logs) > 1e-9).any():
            fault = "must be symmetric about a single mode at zero"
        elif logs[-1] - logs[-21] > -3.01 * np.log(10):  # over the last decade
            fault = "must have a finite variance, since sigma is its standard deviation"
        elif not (
            np.allclose(
                [self._integral(np.ones_like, end) for end in quantiles], self._moments[0] * (shares - 0.5), 1e-4, 0
            )
            and np.allclose(self.quantile(1 - shares), -quantiles)
        ):
            fault = "does not match its quantile function. Check that both have the same scale"
        else:
            return
        raise InputError(f"The density of {self!r} {fault}.")

    @cached_property
    def _quartile(self) -> float:
        return float(self.quantile(np.array([0.75]))[0])

    def _integral(self, function: Callable[[Array], Array], end: float = np.inf) -> float:
        """∫ function(e) f(e) / f(0) de from zero to `end`, with f the density of the errors."""
        from scipy.integrate import quad

        def integrand(quartiles: float) -> float:
            errors = np.array([quartiles * self._quartile, 0.0])
            ratio = np.exp(np.subtract(*self.unit_log_density(errors)))
            return float(ratio and ratio * function(errors)[0]) * self._quartile

        return float(quad(integrand, 0, end / self._quartile, epsabs=0, epsrel=1e-8, limit=200, full_output=True)[0])

    @cached_property
    def _moments(self) -> tuple[float, float, float, float]:
        """1 / f(0), and the means of e², ψ(e)² and (e ψ(e) - 1)²."""
        mass = self._integral(np.ones_like)
        functions = (np.square, lambda e: self.influence(e) ** 2, lambda e: (e * self.influence(e) - 1) ** 2)
        variance, location, spread = (self._integral(function) / mass for function in functions)
        return 2 * mass, variance, location, spread

    @property
    def unit_scale(self) -> float:
        return self._moments[1] ** -0.5

    @property
    def unit_information(self) -> tuple[float, float]:
        return self._moments[2:]

    @property
    def has_cusp(self) -> bool:
        return bool(self.irls_weights(np.array([1e-3 * self._quartile]))[0] > 30)

    def log_kernel(self, values: Array, mean: Array, scale: Array) -> Array:
        return self.unit_log_density((values - mean) / scale)

    def log_constant(self, values: Array) -> Array:
        return np.full(values.shape, -np.log(self._moments[0]) - self.unit_log_density(np.zeros(1))[0])

    def sample(self, mean: Array, scale: Array, uniforms: Array, errors: Array) -> Array:
        return mean + scale * errors

    def influence(self, errors: Array) -> Array:
        step = 1e-6 * (self._quartile + np.abs(errors))
        return (self.unit_log_density(errors - step) - self.unit_log_density(errors + step)) / (2 * step)

    def irls_weights(self, errors: Array) -> Array:
        """ψ(e) / e over the information. Tails that are lighter than Gaussian keep to Fisher scoring."""
        least, location = np.array([1e-4 * min(2 * self._quartile, 1)]), self.unit_information[0]
        if self.influence(least)[0] <= location * least[0]:
            return np.ones_like(errors)
        sizes = np.maximum(np.abs(errors), least)
        return self.influence(sizes) / sizes / location

    def tail(self, sizes: Array) -> Array:
        """P(e > size), here by interpolating the quantile function."""
        scores = np.linspace(0, 37, 3701)
        with np.errstate(all="ignore"):
            known = -self.quantile(special.ndtr(-scores))
        return special.ndtr(-np.interp(sizes, known[np.isfinite(known)], scores[np.isfinite(known)]))

    def normal_scores(self, values: Array, mean: Array, scale: Array) -> Array:
        """The quantile residuals Φ⁻¹(F(e)) of Dunn and Smyth (1996)."""
        errors = (values - mean) / scale
        return -np.sign(errors) * special.ndtri(np.maximum(self.tail(np.abs(errors)), 1e-300))
