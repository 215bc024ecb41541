"""The Fisher matrix of a design at one point, to a tolerance at which it has converged."""

import numpy as np

from pyoed.arrays import Array, Mask
from pyoed.errors import SimulationError
from pyoed.problem.problem import Layout, Problem
from pyoed.simulation.criterion import OVERFLOW
from pyoed.simulation.scope import unknown_parameters
from pyoed.simulation.simulator import Simulator

UNCONVERGED = (
    "The Fisher matrix still moves by {:.1%} at the finest tolerance, so the model amplifies integration errors, "
    "as a chaotic one does. Shorten the horizon."
)
_AGREED = 1e-2  # the relative change between two tolerances, 100 times apart, that counts as converged
_FINEST = 0.99e-12
_FAINT = (
    1e-6  # a relative change of the readings, for a natural step of a parameter, that may be the integrator's error
)
_LOST = 1e-14  # and one that is lost in their rounding


def converged_matrix(problem: Problem, engine: str, layout: Layout, point: Array) -> tuple[Array, list[str]]:
    """The matrix of the unknown parameters, and what a user should be warned of."""
    unknown = unknown_parameters(problem.ordered_prior)
    if not len(layout.times):
        return np.zeros((unknown.sum(), unknown.sum())), []
    matrix, change = _converged(problem, engine, layout, point, unknown)
    return matrix, [UNCONVERGED.format(change)] * (change > _AGREED)


def _converged(problem: Problem, engine: str, layout: Layout, point: Array, unknown: Mask) -> tuple[Array, float]:
    """The Fisher matrix at ever finer tolerances until it converges, and its diagonal's last relative change.

    Sensitivities can lose far more digits than the states do, as in the spikes of a relaxation oscillator. One that has
    decayed to zero leaves only integration error. Its row and column are set to zero: scaled to a unit diagonal, that
    error would take a share of the information from the other parameters.
    """
    rtol = max(problem.rtol, 100 * min(problem.rtol, 1e-12))
    matrix, _ = _matrix(Simulator(problem, engine, rtol), layout, point, unknown)
    while True:
        rtol /= 100
        rough, (matrix, full) = matrix, _matrix(Simulator(problem, engine, rtol), layout, point, unknown)
        own, moved = np.diag(matrix), np.abs(np.diag(matrix - rough))
        if (change := float((moved / (own + _FAINT**2 * full)).max())) <= _AGREED or rtol / 100 < _FINEST:
            break
    vanished = (own <= _LOST**2 * full) | ((own <= _FAINT**2 * full) & (moved > own / 2))
    return matrix * np.outer(~vanished, ~vanished), change


def _matrix(simulator: Simulator, layout: Layout, point: Array, unknown: Mask) -> tuple[Array, Array]:
    """The Fisher matrix, and for scale its diagonal if a step of `simulator.scales` changed every reading by 100%."""
    noise, (controls, times, weights), steps = simulator.problem.noise, layout, simulator.scales
    readings, slopes = simulator.sensitivities(point[None], controls, times, np.diag(steps)[:, unknown])
    with np.errstate(all="ignore"):
        shares = weights[:, noise.sensor] * noise.information(readings[:, :, 0])
        slopes = noise.weighted(readings[:, :, 0], slopes[:, :, 0] / steps[unknown])
        matrix = np.einsum("tc,tci,tcj->ij", weights[:, noise.sensor], slopes, slopes)
        full = (1 + (shares * readings[:, :, 0] ** 2).sum()) / steps[unknown] ** 2
    if not np.isfinite(matrix).all():
        raise SimulationError(OVERFLOW)
    return matrix, full
