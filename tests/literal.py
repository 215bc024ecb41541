"""The paper's Algorithm 1, written as plainly as possible on SciPy: the independent truth for the engines."""

import itertools

import numpy as np
from scipy import special, stats
from scipy.integrate import solve_ivp


def trajectory(rate, start, times, edges, values, method="DOP853"):
    """States [times, states] of `rate(t, x, u)` under a piecewise-constant u."""
    state, found = np.array(start, dtype=float), {0.0: np.array(start, dtype=float)}
    for left, right, value in zip(edges[:-1], edges[1:], values, strict=True):
        path = solve_ivp(rate, (left, right), state, method, args=(value,), rtol=1e-11, atol=1e-13, dense_output=True)
        found.update({time: path.sol(time) for time in times if left < time <= right + 1e-12})
        state = path.y[:, -1]
    return np.array([found[time] for time in times])


def slopes(function, point, step=1e-5):
    """Central differences, with the parameter as the last axis."""
    point = np.asarray(point, dtype=float)
    shifts = step * np.diag(np.where(point == 0, 1, np.abs(point)))
    return np.stack([(function(point + h) - function(point - h)) / (2 * h.sum()) for h in shifts], axis=-1)


def hermite(order):
    points, masses = np.polynomial.hermite_e.hermegauss(order)
    return points, masses / masses.sum()


class Gaussian:
    """A sensor of one channel: `outcomes(h)` are the quadrature's values and masses, `log_density(y, h)` its law."""

    def __init__(self, sigma, relative=0.0, order=5, unit=None):
        self.sigma, self.relative, self.order, self.unit = sigma, relative, order, unit or stats.norm()

    def scale(self, h):
        return np.sqrt(self.sigma**2 + (self.relative * h) ** 2) / self.unit.std()

    def outcomes(self, h):
        points, masses = hermite(self.order)
        return h + self.scale(h) * self.unit.ppf(stats.norm.cdf(points)), masses

    def log_density(self, y, h):
        return self.unit.logpdf((y - h) / self.scale(h)) - np.log(self.scale(h))


class Counts:
    """Poisson counts, summed over every outcome that matters."""

    def outcomes(self, h):
        counts = np.arange(int(h + 12 * np.sqrt(h) + 12))
        return counts, stats.poisson.pmf(counts, h)

    def log_density(self, y, h):
        return stats.poisson.logpmf(y, h)


def stage_information(readings, masses, sensors):
    """The mutual information of one reading of each of `sensors`; `readings` is [sensors, nodes]."""
    total = 0.0
    for k, mass in enumerate(masses):
        ratios, shares = np.zeros((1, len(masses))), np.ones(1)
        for own, sensor in zip(readings, sensors, strict=True):
            values, weights = sensor.outcomes(own[k])
            fits = sensor.log_density(values[:, None], own[None, :])
            ratios = (ratios[:, None] + (fits - fits[:, [k]])[None]).reshape(-1, len(masses))
            shares = np.outer(shares, weights).ravel()
        total -= mass * shares @ special.logsumexp(ratios, b=masses, axis=1)
    return total


def surrogate(readings, masses, weights, sensors, exponents=None):
    """`inst`, or with each time's `exponents` [times, nodes] the tilt; `readings` is [times, sensors, nodes]."""
    total = 0.0
    for time, row in enumerate(weights):
        tilted = masses if exponents is None else special.softmax(np.log(masses) - exponents[time] / 2)
        for active in map(np.array, itertools.product([False, True], repeat=len(row))):
            chance = np.where(active, row, 1 - row).prod()
            if active.any() and chance:
                chosen = [sensor for sensor, on in zip(sensors, active, strict=True) if on]
                total += chance * stage_information(readings[time][active], tilted, chosen)
    return total
