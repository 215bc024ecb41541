"""The built-in noise families. `numerics/density.py` has their densities as SIMD code, except Bernoulli's."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pyoed.arrays import Array, Mask
from pyoed.checks import as_number
from pyoed.numerics.families import LEAST_RATE, DensityCode
from pyoed.probability.family import LocationScale, NoiseFamily

LEAST_INFORMATION = 1e-30
"""That of a count about a negative mean. Not zero, since sensitivities are recovered from their product with it."""
LEAST_CHANCE = 1e-12
CHANCE_SLACK = 1e-4
"""By so much integration errors may take a probability past 0 or 1. Beyond, the output is not one."""


@dataclass(frozen=True)
class Gaussian(LocationScale):
    code = DensityCode.GAUSSIAN
    gaussian = censorable = True
    costly = has_cusp = False
    quadrature_order = 5
    unit_scale, unit_information = 1.0, (1.0, 2.0)

    def unit_log_density(self, errors: Array) -> Array:
        return -0.5 * errors**2

    def log_constant(self, values: Array) -> Array:
        return np.full(values.shape, -0.5 * np.log(2 * np.pi))

    def quantile(self, probability: Array) -> Array:
        return special.ndtri(probability)

    def influence(self, errors: Array) -> Array:
        return errors

    def normal_scores(self, values: Array, mean: Array, scale: Array) -> Array:
        return (values - mean) / scale

    def log_cdf(self, z: Array) -> tuple[Array, Array]:
        return special.log_ndtr(z), np.sqrt(2 / np.pi) / special.erfcx(-z * np.sqrt(0.5))

    def tobit_root(self, z: Array) -> tuple[Array, Array, Array]:
        z = np.minimum(np.maximum(z, -12.0), 12.0)
        density, above = np.exp(-z * z / 2) / np.sqrt(2 * np.pi), special.ndtr(-z)
        edge = density * (z + density / special.ndtr(z))
        a = np.sqrt(above + edge)
        b = (density + z * edge) / a
        return a, b, np.sqrt(2 * above + z * (density + z * edge) - b * b)


@dataclass(frozen=True)
class Laplace(LocationScale):
    """The errors have the density exp(-|e|) / 2."""

    code = DensityCode.LAPLACE
    censorable = has_cusp = True
    costly = False
    unit_scale, unit_information = float(np.sqrt(0.5)), (1.0, 1.0)

    def unit_log_density(self, errors: Array) -> Array:
        return -np.abs(errors)

    def log_constant(self, values: Array) -> Array:
        return np.full(values.shape, -np.log(2))

    def quantile(self, probability: Array) -> Array:
        return np.sign(0.5 - probability) * np.log(2 * np.minimum(probability, 1 - probability))

    def influence(self, errors: Array) -> Array:
        return np.sign(errors)

    def tail(self, sizes: Array) -> Array:
        return np.exp(-sizes) / 2

    def log_cdf(self, z: Array) -> tuple[Array, Array]:
        above = self.tail(np.maximum(z, 0))
        return np.log1p(-above) + np.minimum(z, 0), above / (1 - above)

    def tobit_root(self, z: Array) -> tuple[Array, Array, Array]:
        z = np.minimum(np.maximum(z, -70.0), 70.0)
        past = np.maximum(z, 0)
        tail = self.tail(past)
        a = np.sqrt(tail / (1 - tail))
        return a, past * a, np.sqrt(tail + (1 - np.exp(z - past)) / 2)


@dataclass(frozen=True)
class StudentT(LocationScale):
    """Student-t noise with `df` > 2 degrees of freedom, scaled to the sensor's variance."""

    df: float

    code = DensityCode.STUDENT

    def __post_init__(self) -> None:
        as_number("Student-t noise needs a variance, so df", self.df, above=2)

    @property
    def shape_parameter(self) -> float:
        return float(self.df)

    @property
    def unit_scale(self) -> float:
        return float(np.sqrt((self.df - 2) / self.df))

    @property
    def unit_information(self) -> tuple[float, float]:
        return (self.df + 1) / (self.df + 3), 2 * self.df / (self.df + 3)

    def unit_log_density(self, errors: Array) -> Array:
        return -(self.df + 1) / 2 * np.log1p(errors**2 / self.df)

    def log_constant(self, values: Array) -> Array:
        return np.full(values.shape, -special.betaln(self.df / 2, 0.5) - 0.5 * np.log(self.df))

    def quantile(self, probability: Array) -> Array:
        return special.stdtrit(self.df, probability)

    def influence(self, errors: Array) -> Array:
        return errors * ((self.df + 1) / (self.df + errors**2))

    def tail(self, sizes: Array) -> Array:
        return special.stdtr(self.df, -sizes)


@dataclass(frozen=True)
class Poisson(NoiseFamily):
    """Counts with the `rate` of their mean. The scale is their standard deviation, so errors are Pearson residuals."""

    code = DensityCode.POISSON
    discrete = counts = True
    costly = False
    quadrature_order = 5

    def squared_scale(self, mean: Array, stated: Array) -> Array:
        return rate(mean)

    def squared_scale_slope(self, mean: Array, stated: Array) -> Array:
        return 0.5 * (mean > 0)

    def log_kernel(self, values: Array, mean: Array, scale: Array) -> Array:
        return np.maximum(values, 0) * np.log(rate(mean)) - rate(mean)

    def log_constant(self, values: Array) -> Array:
        return -special.gammaln(np.maximum(values, 0) + 1)

    def quantile(self, probability: Array) -> Array:
        return special.ndtri(probability)

    def sample(self, mean: Array, scale: Array, uniforms: Array, errors: Array) -> Array:
        from pyoed.numerics.counts import poisson_quantiles  # numba loads with the first count, not with pyoed

        uniforms, errors, rates = np.broadcast_arrays(uniforms, errors, rate(mean))
        counts = np.empty(rates.shape)
        poisson_quantiles(uniforms.flatten(), errors.flatten(), rates.flatten(), counts.reshape(-1))
        return counts

    def influence(self, errors: Array) -> Array:
        return errors

    def value_score(self, values: Array, mean: Array, scale: Array) -> Array:
        return (values > 0) * (np.log(rate(mean)) - special.digamma(values + 1))

    def information(self, mean: Array, squared_scale: Array, slope: Array) -> Array:
        return np.where(mean < 0, LEAST_INFORMATION, 1 / squared_scale)

    def normal_scores(self, values: Array, mean: Array, scale: Array) -> Array:
        """Deviance residuals."""
        return np.sign(values - mean) * np.sqrt(np.maximum(2 * special.kl_div(np.maximum(values, 0), rate(mean)), 0))

    def impossible(self, values: Array) -> Mask:
        return (values < 0) | (values % 1 != 0)

    def stabilise(self, mean: Array, offset: Array | float) -> tuple[Array, Array]:
        """2 √(mean + offset), continued as a straight line below zero."""
        root = np.sqrt(np.maximum(mean, 0) + offset)
        return 2 * root + np.minimum(mean, 0) / root, 1 / root


def rate(mean: Array) -> Array:
    """The Poisson rate of a noise-free reading, which may be negative."""
    return np.maximum(mean, 0) + LEAST_RATE


@dataclass(frozen=True)
class Bernoulli(NoiseFamily):
    """A yes (1) with the `chance` of its mean, and else a no (0). The scale is the standard deviation √(p (1 - p))."""

    discrete = binary = True

    def squared_scale(self, mean: Array, stated: Array) -> Array:
        return chance(mean) * chance(1 - mean)

    def squared_scale_slope(self, mean: Array, stated: Array) -> Array:
        return 0.5 - chance(mean)

    def log_kernel(self, values: Array, mean: Array, scale: Array) -> Array:
        return values * np.log(chance(mean)) + (1 - values) * np.log(chance(1 - mean))

    def log_constant(self, values: Array) -> Array:
        return np.zeros(values.shape)

    def quantile(self, probability: Array) -> Array:
        return special.ndtri(probability)

    def sample(self, mean: Array, scale: Array, uniforms: Array, errors: Array) -> Array:
        return np.where(np.isnan(mean), np.nan, uniforms > 1 - mean)

    def influence(self, errors: Array) -> Array:
        return errors

    def score(self, values: Array, mean: Array, scale: Array) -> tuple[Array, Array]:
        slope = values / chance(mean) - (1 - values) / chance(1 - mean)
        return slope, np.zeros_like(slope)

    def value_score(self, values: Array, mean: Array, scale: Array) -> Array:
        return np.log(chance(mean) / chance(1 - mean)) + 0 * values

    def normal_scores(self, values: Array, mean: Array, scale: Array) -> Array:
        """Mid-quantile residuals. Their variance is below one, whereas that of deviance residuals may pass it."""
        return np.where(values > 0.5, -special.ndtri(chance(mean) / 2), special.ndtri(chance(1 - mean) / 2))

    def impossible(self, values: Array) -> Mask:
        return (values != 0) & (values != 1)

    def stabilise(self, mean: Array, offset: Array | float) -> tuple[Array, Array]:
        """The arcsine transform, 2 arcsin √((p + offset) / (1 + 2 offset))."""
        yes, no = np.sqrt(chance(mean) + offset), np.sqrt(chance(1 - mean) + offset)
        return 2 * np.arctan2(yes, no), 1 / (yes * no)


def chance(mean: Array) -> Array:
    """A probability, kept off zero so that its logarithm and its information are finite."""
    return np.where(mean < LEAST_CHANCE, LEAST_CHANCE, mean)


NAMED: dict[str, tuple[NoiseFamily, bool]] = {
    "gaussian": (Gaussian(), False),
    "lognormal": (Gaussian(), True),
    "laplace": (Laplace(), False),
    "loglaplace": (Laplace(), True),
    "poisson": (Poisson(), False),
    "bernoulli": (Bernoulli(), False),
}
"""For each name that a sensor takes: the family, and whether it applies to the output's logarithm."""
