"""Each subject's conditional distribution of its random effects, and with it the marginal likelihood and its score.

With η = L z and ℓ(z) = ln p(y | z, θ) - |z|² / 2, the modes of ℓ come from Gauss-Newton steps with all subjects as
lanes. Adaptive importance sampling about them (Pinheiro and Bates 1995) gives p(y | θ) and conditional means. By
Fisher's identity the score is E[∂ℓ/∂θ | y]. To it is added the Stein control variate v·∇ℓ + div v, whose mean is zero
(Mira, Solgi and Imparato 2013). The field v is linear in z, and follows the Laplace approximation as θ moves. In a
linear mixed model the sum is then constant but for the noise's parameters, however much or little the readings tell.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from pyoed.arrays import Array, Indices
from pyoed.population.cohort import Cohort
from pyoed.population.linearisation import Linearisation, regularised, times
from pyoed.population.proposal import Mixtures, shifted_net
from pyoed.probability import likelihood
from pyoed.probability.likelihood import QuadraticExpansion
from pyoed.probability.random_numbers import sobol
from pyoed.sampling.optimisation import LevenbergMarquardt
from pyoed.sampling.protocol import concatenate, take

_CHUNK = 2**19  # numbers in one table of readings and slopes, which should stay in the processor's cache


@dataclass(frozen=True)
class Integration:
    """How the effects are integrated out."""

    nodes: int = 16  # in each of a subject's two independent sets
    starts: int = 0  # for further modes: the best of `table` points of the prior
    refinements: int = 2  # times that a subject with few effective nodes gets an adapted proposal and four times more
    least_share: float = 0.3  # of the first nodes, that must be effective
    table: int = 64
    modes: int = 3  # the most that are kept
    optimiser: LevenbergMarquardt = LevenbergMarquardt(0.01, 40, hopeless=10)


class Modes(NamedTuple):
    """The modes of each subject's ℓ, the heaviest first."""

    normals: Array  # [subjects, modes, effects]
    masses: Array  # [subjects, modes], by the Laplace approximation; zero where a subject has fewer


class Conditionals(NamedTuple):
    """Two independent estimates, along the second axis, for each subject. One that failed has -inf and zeros."""

    log_likelihood: Array  # [subjects, 2], marginal
    score: Array  # [subjects, 2, unknown parameters]
    mean: Array  # [subjects, 2, effects], of z
    covariance: Array  # [subjects, 2, effects, effects], of z
    effective: Array  # [subjects]: the effective number of all its nodes

    def pooled(self) -> "Conditionals":
        """The estimates from both sets together, without that axis."""
        total = np.logaddexp(*self.log_likelihood.T)
        shares = np.exp(self.log_likelihood - np.where(np.isfinite(total), total, 0)[:, None])
        score, mean, covariance = (np.einsum("ns,ns...->n...", shares, each) for each in self[1:4])
        gap = (self.mean[:, 0] - self.mean[:, 1]) * np.sqrt(shares.prod(axis=1))[:, None]
        return Conditionals(total - np.log(2), score, mean, covariance + gap[:, None] * gap[..., None], self.effective)


def find_modes(cohort: Cohort, points: Array, starts: Array, tuning: Integration) -> Modes:
    """From `starts` [subjects, starts, effects], and the tuning's further ones. `points` are [subjects, parameters]."""
    root, size = cohort.subjects.effects.root(points), starts.shape[2]
    if tuning.starts and size:
        starts = np.concatenate([starts, _table_starts(cohort, points, root, tuning)], axis=1)
    count, each = starts.shape[:2]
    owners = np.repeat(np.arange(count), each)

    def expand(normals: Array, index: Indices) -> QuadraticExpansion:
        who = owners[index]
        parts = _parts(len(who), cohort)
        return concatenate(*(_expanded(cohort.take(who[i]), points[who[i]], root[who[i]], normals[i]) for i in parts))

    found = expand(starts.reshape(count * each, size), np.arange(count * each))
    if size:
        found = tuning.optimiser.maximise(expand, found, owners)[0]
    cohort.deadline.check()
    if each == 1:
        return Modes(found.points[:, None], np.ones((count, 1)))
    normals, heights, _, curvatures = (part.reshape(count, each, *part.shape[1:]) for part in found)
    order, rows = np.argsort(-heights, axis=1), np.arange(count)[:, None]
    normals, heights, curvatures = normals[rows, order], heights[rows, order], curvatures[rows, order]
    gaps = normals[:, :, None] - normals[:, None]
    is_repeat = np.triu(np.einsum("nabi,nabi->nab", gaps @ curvatures, gaps) < 4, 1).any(axis=1)
    usable = np.isfinite(heights) & ~is_repeat
    logs = np.where(usable, heights, -1e300) - np.where(usable, np.linalg.slogdet(curvatures)[1], 0) / 2
    logs[:, 0] = np.maximum(logs[:, 0], -1e200)
    order = np.argsort(-logs, axis=1)[:, : tuning.modes]
    masses = special.softmax(logs[rows, order], axis=1)
    masses[masses < 1e-3] = 0
    kept = (masses > 0).any(axis=0)
    return Modes(normals[rows, order][:, kept], (masses / masses.sum(axis=1, keepdims=True))[:, kept])


def _table_starts(cohort: Cohort, points: Array, root: Array, tuning: Integration) -> Array:
    """Each subject's best points in a table that is somewhat wider than the prior."""
    table, best = 1.5 * special.ndtri(sobol(tuning.table, root.shape[-1], np.random.default_rng(0))), []
    for part in _parts(len(cohort), cohort, tuning.table):
        own = cohort.take(part)
        rows = own.predict(own.subjects.values(points[part, None], table @ root[part].mT, own.offsets[:, None]))
        logs = likelihood.log_likelihood(own.noise, own.values[:, None], rows) - (table**2).sum(axis=1) / 2
        best.append(np.argsort(-logs, axis=1)[:, : tuning.starts])
    return table[np.concatenate(best)]


@np.errstate(all="ignore")
def _expanded(cohort: Cohort, points: Array, root: Array, normals: Array) -> QuadraticExpansion:
    """ℓ to second order, at one point for each subject."""
    subjects, effects = cohort.subjects, times(root, normals)
    rows, jacobian = cohort.linearise(subjects.values(points, effects, cohort.offsets)[:, None])
    jacobian = jacobian[:, 0] @ (subjects.derivatives(points, effects)[1][:, cohort.moving] @ root)
    _, logs, gradient, gram = likelihood.expand_likelihood(cohort.noise, cohort.values, normals, rows[:, 0], jacobian)
    return QuadraticExpansion(normals, logs - (normals**2).sum(axis=1) / 2, gradient - normals, regularised(gram))


def _parts(count: int, cohort: Cohort, nodes: int = 1) -> list[slice]:
    step = max(_CHUNK // (nodes * max(cohort.values.shape[1], 8) * (1 + len(cohort.moving))), 1)
    return [slice(start, start + step) for start in range(0, count, step)]


def integrate(
    cohort: Cohort, points: Array, modes: Modes, shifts: np.ndarray, tuning: Integration, scores: bool = True
) -> tuple[Conditionals, Linearisation]:
    """The conditional distributions, from the nodes of `random_shifts`; and the models about the heaviest modes."""
    about = [Linearisation.about(cohort, points, each) for each in modes.normals.swapaxes(0, 1)]
    grams = np.stack([each.gram for each in about], axis=1)
    proposals = Mixtures.defensive(modes.masses, modes.normals, grams)
    field = _stein_field(about[0], modes.normals[:, 0]) if scores else None

    def sampled(who: Indices, proposals: Mixtures, nodes: int) -> Conditionals:
        parts = []
        for part in _parts(len(who), cohort, 2 * nodes):
            own, uniforms = who[part], shifted_net(shifts[who[part]], nodes)
            draws = take(proposals, np.arange(len(who))[part]).draw(uniforms)
            parts.append(_weighted(cohort.take(own), points[own], *draws, field and take(field, own)))
        return concatenate(*parts)

    who = np.arange(len(cohort))
    found = sampled(who, proposals, tuning.nodes)
    for level in range(1, tuning.refinements + 1):
        if not (poor := found.effective[who] < tuning.least_share * 2 * tuning.nodes).any():
            break
        who, pooled = who[poor], take(found, who[poor]).pooled()
        spread = 1.5 * pooled.covariance + about[0].covariance[who] / 2
        spread += 1e-12 * np.eye(spread.shape[-1]) * (1 + spread)
        proposals = take(proposals, poor).with_component(pooled.mean, spread)
        for kept, better in zip(found, sampled(who, proposals, tuning.nodes * 4**level), strict=True):
            kept[who] = better
    return found, about[0]


class _Field(NamedTuple):
    """vₐ(z) = constant[a] + slope[a] z for each parameter a, and the derivative of L in it."""

    constant: Array  # [subjects, parameters, effects]
    slope: Array  # [subjects, parameters, effects, effects]
    root_jacobian: Array


def _stein_field(about: Linearisation, modes: Array) -> _Field:
    """v = H⁻¹(c + M (z - mode)), with c the derivative of ∇ℓ in the parameter, and M half that of -H."""
    crossed, root = about.by_normal.mT @ about.by_effect, about.root
    matrices = -crossed[:, None] @ about.root_jacobian
    pulls = times(np.linalg.pinv(root).mT, modes)  # the gradient of ln p(y | η) at the mode
    constants = times(matrices, modes[:, None]) + times(about.root_jacobian.mT, pulls[:, None])
    constants -= about.by_parameter.mT @ about.by_normal
    matrices[:, about.sigmas] += about.scale_grams
    slope = about.covariance[:, None] @ matrices
    return _Field(constants @ about.covariance - times(slope, modes[:, None]), slope, about.root_jacobian)


@np.errstate(all="ignore")
def _weighted(cohort: Cohort, points: Array, nodes: Array, log_ratios: Array, field: _Field | None) -> Conditionals:
    """Self-normalised importance sampling on each half of `nodes` [subjects, nodes, effects]."""
    subjects, values, root = cohort.subjects, cohort.values[:, None], cohort.subjects.effects.root(points)
    effects = nodes @ root.mT
    lanes = subjects.values(points[:, None], effects, cohort.offsets[:, None])
    rows, jacobian = cohort.linearise(lanes) if field else (cohort.predict(lanes), np.empty(0))
    logs: Array = likelihood.log_likelihood(cohort.noise, values, rows) + log_ratios
    if field:
        by_value = np.einsum("nkr,nkrv->nkv", likelihood.score(cohort.noise, values, rows), jacobian)
        by_point, by_effect = (
            np.einsum("nkv,nkvi->nki", by_value, each[:, :, cohort.moving])
            for each in subjects.derivatives(points[:, None], effects)
        )
        gradients = np.concatenate([by_effect, by_point[..., cohort.unknown]], axis=2)
        sound = np.isfinite(gradients.sum(axis=2) + logs)
        logs, gradients = np.where(sound, logs, -np.inf), np.where(sound[..., None], gradients, 0)

    def halves(array: Array) -> Array:
        return array.reshape(len(array), 2, array.shape[1] // 2, *array.shape[2:])

    logs, size = halves(np.where(logs < np.inf, logs, -np.inf)), nodes.shape[2]
    nodes = halves(nodes)
    weights = np.nan_to_num(np.exp(logs - logs.max(axis=2, keepdims=True)))
    totals = logs.max(axis=2) + np.log(weights.mean(axis=2))
    weights = np.nan_to_num(weights / weights.sum(axis=2, keepdims=True))
    shares = np.nan_to_num(special.softmax(totals, axis=1))
    effective = np.nan_to_num(1 / ((weights * shares[..., None]) ** 2).sum(axis=(1, 2)), posinf=0)
    mean = np.einsum("nsk,nski->nsi", weights, nodes)
    centred = nodes - mean[:, :, None]
    covariance = (weights[..., None] * centred).mT @ centred
    score: Array = np.empty((len(nodes), 2, 0))
    if field:
        gradients = weights[..., None] * halves(gradients)
        means, by_root = gradients.sum(axis=2), gradients[..., :size].mT @ nodes  # the latter is ∂ℓ/∂L
        ascent = means[..., :size] @ root - mean  # E[∇ℓ]
        moment = root.mT[:, None] @ by_root - covariance - mean[..., None] * mean[:, :, None] + np.eye(size)
        score = means[..., size:] + ascent @ field.constant.mT
        score += np.einsum("nsij,naij->nsa", by_root, field.root_jacobian)
        score += np.einsum("nsij,naij->nsa", moment, field.slope)  # E[∇ℓ zᵀ + I]
        score = np.where(np.isfinite(totals)[..., None], score, 0)
    return Conditionals(totals, score, mean, covariance, effective)
