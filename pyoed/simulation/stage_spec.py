"""From the criteria `inst` and `tilt` to what an engine evaluates."""

import math

import numpy as np
from scipy import special

from pyoed.arrays import Array, Indices
from pyoed.errors import InputError
from pyoed.numerics.families import DensityCode
from pyoed.probability.nodes import Nodes, hermite_rule
from pyoed.probability.random_numbers import sobol
from pyoed.problem.criteria import Inst, Tilt
from pyoed.problem.problem import Problem
from pyoed.simulation.simulator import Simulator
from pyoed.spec.criteria import NoiseRule, StageSpec, TiltSpec

JOINT_TERMS = 1296
"""Sensors read at one time are judged jointly while the product of (noise nodes + 1) is at most this."""
_TENSOR_NODES = 125  # a vector reading whose tensor rule would be larger takes Sobol points
_SOBOL_NODES = 128


def stage_refusal(problem: Problem, criterion: Inst | Tilt) -> str | None:
    """Why the criterion has no meaning for the problem, if it has none."""
    if problem.targets:
        return (
            f"{criterion.name!r} has no meaning for a target: on fixed prior nodes a target's value singles out "
            "one node, so no nuisance is left to average over. Use 'eig', 'linearised', 'a', 'd' or 'e'."
        )
    for name, sensor in problem.columns:
        if sensor.family.code == DensityCode.TRACED:
            return (
                f"{criterion.name!r} takes only the built-in noise families other than 'bernoulli', but sensor "
                f"{name!r} has {sensor.noise!r}. Use 'eig', 'linearised', 'a', 'd' or 'e'."
            )
        if sensor.family.discrete and len(sensor.outputs) > 1:
            return f"'inst' and 'tilt' take one count a sensor. Split {name!r} into sensors, or use 'eig'."
        if sensor.scaled.any() or sensor.detection_limit is not None:
            kind = (
                "correlated relative noise"
                if sensor.coupling.any()
                else "noise whose size is a parameter or a function"
            )
            return (
                f"{criterion.name!r} integrates over independent, uncensored noise of a known size, but sensor "
                f"{name!r} has {kind if sensor.detection_limit is None else 'a detection limit'}. "
                "Use 'eig', 'linearised', 'a', 'd' or 'e'."
            )
    return None


def stage_spec(simulator: Simulator, criterion: Inst | Tilt, times: Array, nodes: Nodes) -> StageSpec:
    problem = simulator.problem
    if refusal := stage_refusal(problem, criterion):
        raise InputError(refusal)
    rules = tuple(_noise_rule(problem, index) for index in range(len(problem.columns)))
    return StageSpec(
        nodes=simulator.batch(nodes.values, times),
        masses=nodes.masses,
        noise=problem.noise,
        rules=rules,
        joint=math.prod(len(rule.masses) + 1 for rule in rules) <= JOINT_TERMS,
        tilt=_tilt_spec(simulator, criterion, times, *nodes) if isinstance(criterion, Tilt) else None,
    )


def _noise_rule(problem: Problem, index: int) -> NoiseRule:
    """A quadrature over one sensor's errors: Gauss-Hermite nodes or Sobol points, mapped to the family's quantiles."""
    size, family = int((problem.noise.sensor == index).sum()), problem.columns[index].sensor.family
    order = problem.noise_orders[index]
    if size == 1 or order**size <= _TENSOR_NODES:
        normals, masses = hermite_rule(order, size)
    else:  # antithetic points, rescaled so that their covariance is exact
        normals = special.ndtri(sobol(_SOBOL_NODES // 2, size, np.random.default_rng(0)))
        normals = np.concatenate([normals, -normals])
        spread, axes = np.linalg.eigh(normals.T @ normals / _SOBOL_NODES)
        normals, masses = normals @ (axes / np.sqrt(spread)) @ axes.T, np.full(_SOBOL_NODES, 1 / _SOBOL_NODES)
    if not (family.gaussian or family.discrete):
        normals = -np.sign(normals) * family.quantile(special.ndtr(-np.abs(normals)))
    return NoiseRule(normals, masses)


def _tilt_spec(simulator: Simulator, criterion: Tilt, times: Array, nodes: Array, masses: Array) -> TiltSpec:
    problem, scales = simulator.problem, simulator.scales
    if not isinstance(criterion.centres, int):
        centres = np.array([problem.parameter_vector("a centre", centre) for centre in criterion.centres])
    elif criterion.centres == 1:
        centres = problem.reference_point[None]
    else:
        centres = _cluster(nodes / scales, masses, criterion.centres) * scales
    centre = _nearest(nodes / scales, centres / scales)
    return TiltSpec(
        centres=simulator.tangent_batch(centres, np.diag(scales), times),
        centre=centre,
        offsets=(nodes - centres[centre]) / scales,
        alpha=1.0 if criterion.alpha == "auto" else float(criterion.alpha),
        keep=criterion.keep if criterion.alpha == "auto" else 0.0,
    )


def _nearest(points: Array, centres: Array) -> Indices:
    from scipy.cluster.vq import vq

    return vq(points, centres)[0].astype(np.int64)


def _cluster(points: Array, masses: Array, count: int) -> Array:
    """Centres by k-means on the weighted points. SciPy's takes no weights, so they become repeats."""
    from scipy.cluster.vq import kmeans

    if count > len(points):
        raise InputError(f"{count} centres are more than the {len(points)} prior nodes. Use fewer.")
    repeated = np.repeat(points, np.ceil(4096 * masses).astype(int), axis=0)
    labels = _nearest(points, kmeans(repeated, count, rng=0)[0])
    groups = [labels == label for label in np.unique(labels)]
    return np.array([np.average(points[group], axis=0, weights=masses[group]) for group in groups])
