"""Laplace's approximation: about the posterior modes of many data sets, and as the gain of the linearised model."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from pyoed.arrays import Array, Indices, Mask
from pyoed.probability.likelihood import qr_basis
from pyoed.probability.noise import Noise
from pyoed.probability.prior import ContinuousPrior
from pyoed.sampling.modes import optimise, principal_axes
from pyoed.sampling.optimisation import LevenbergMarquardt
from pyoed.sampling.protocol import concatenate
from pyoed.simulation.forward_model import Draws, Experiment
from pyoed.simulation.posterior_density import PosteriorDensity


class Tuning(NamedTuple):
    tolerance: float = 0.05  # of a mode's log density
    competing_dimensions: int = 4  # with more, starts do not compete: one that the prior holds back hints at modes
    depth: float = 5.0  # in the log likelihood, down to which a mode fits the data about as well
    shortlist: int = 32  # best-fitting draws among which further starts are chosen


TUNING = Tuning()


class Modes(NamedTuple):
    """Laplace's approximation about each mode of each data set, in the prior's standard normals."""

    labels: Indices  # [count, modes]: the prior's component
    normals: Array  # [count, modes, dimension]
    axes: Array  # [count, modes, dimension, dimension], as columns
    inverse_widths: Array  # [count, modes, dimension], along the axes
    shares: Array  # [count, modes] of the evidence; zero for a mode that an earlier start found
    novel: Mask  # [count, modes]: not found before, and with about the likelihood of the first or more


def find_modes(
    experiment: Experiment,
    prior: ContinuousPrior,
    values: Array,
    starts: list[Draws],
    steps: int,
    known: tuple[Array, Array] | None = None,
) -> Modes:
    """The modes reached from `starts`, each with a draw for every data set of `values` [count, rows].

    `known` are the rows and their Jacobian at the first starts.
    """
    every, owners = Draws.joined(starts), np.tile(np.arange(len(values)), len(starts))
    density = PosteriorDensity.of(experiment, prior, every.labels, values[owners])
    parts = zip(np.split(np.arange(len(owners)), [len(values)] if known else []), (known, None), strict=False)
    first = concatenate(*(density[part].expand(every.normals[part], given) for part, given in parts if len(part)))
    groups = owners if every.normals.shape[1] <= TUNING.competing_dimensions else np.arange(len(owners))
    modes = optimise(density, first, groups, LevenbergMarquardt(TUNING.tolerance, steps))

    def by_data_set(part: NDArray[Any]) -> NDArray[Any]:
        return part.reshape(len(starts), len(values), *part.shape[1:]).swapaxes(0, 1)

    found = every.labels, modes.points, modes.log_density, *principal_axes(modes)
    labels, normals, log_density, axes, inverse_widths = map(by_data_set, found)
    logs = np.log([component.weight for component in prior.components])[labels]
    logs += log_density - np.log(inverse_widths).sum(axis=2)
    for later in range(1, len(starts)):
        gaps = (normals[:, :later] - normals[:, later, None])[:, :, None] @ axes[:, :later]
        near = ((gaps[:, :, 0] * inverse_widths[:, :later]) ** 2).sum(axis=2) < 2
        logs[(near & (labels[:, :later] == labels[:, later, None])).any(axis=1), later] = -np.inf
    log_likelihood = log_density + 0.5 * (normals**2).sum(axis=2)
    novel = np.isfinite(logs) & (log_likelihood > log_likelihood[:, :1] - TUNING.depth)
    logs[:, 0] = np.maximum(logs[:, 0], -1e300)
    return Modes(labels, normals, axes, inverse_widths, special.softmax(logs, axis=1), novel)


def dispersed_starts(draws: Draws, first: Draws, log_weights: Array, count: int) -> list[Draws]:
    """`first`, and `count` more by farthest-point traversal of the `draws` of best `log_weights` [sets, draws]."""
    starts = [first]
    if count:
        size = TUNING.shortlist
        best = np.argpartition(-log_weights, min(size, log_weights.shape[1] - 1), axis=1)[:, :size]
        spread, distances = np.subtract(*np.percentile(draws.nodes, [84, 16], axis=0)), np.full(best.shape, np.inf)
        spread[spread == 0] = 1
        for _ in range(count):
            gaps = (draws.nodes[best] - starts[-1].nodes[:, None]) / spread
            distances = np.minimum(distances, (gaps**2).sum(axis=2))
            starts.append(draws[best[np.arange(len(best)), distances.argmax(axis=1)]])
    return starts


@np.errstate(all="ignore")
def linearise(experiment: Experiment, prior: ContinuousPrior, draws: Draws) -> tuple[Array, Array]:
    """The rows [count, rows] at `draws`, and their Jacobian [count, rows, dimension] in the standard normals."""
    return experiment.linearise(draws.nodes, prior.jacobian(draws.labels, draws.normals))


@np.errstate(all="ignore")
def linearised_gains(
    experiment: Experiment, prior: ContinuousPrior, draws: Draws, noises: Sequence[Noise]
) -> list[Array]:
    """Under each noise, ln det(I + JᵀJ) / 2 at each draw where J, the Jacobian in units of that noise, is finite."""
    rows, jacobian = linearise(experiment, prior, draws)
    scaled = [np.sqrt(experiment.chances)[:, None] * noise.weighted(rows, jacobian) for noise in noises]
    sound = np.isfinite(np.square(scaled).sum(axis=(0, 2, 3)))
    return [qr_basis(each[sound])[1] for each in scaled]


def log_volume(root: Array) -> Array:
    """ln det of triangular matrices [..., size, size]."""
    return np.log(np.einsum("...ii->...i", root)).sum(axis=-1)
