"""The driver of an estimate of the gain: it draws batches until they are precise enough, and sums up their errors."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pyoed.arrays import Array
from pyoed.errors import SimulationError
from pyoed.estimators.estimate import Estimator, Settings
from pyoed.estimators.kernels.pairwise import LikelihoodTable, spatial_order
from pyoed.estimators.nested import with_truth
from pyoed.estimators.rough import rough_gain
from pyoed.estimators.sparseness import table_notes
from pyoed.numerics.deadline import Deadline, Stopped
from pyoed.numerics.executors import run_tasks
from pyoed.probability.random_numbers import generator
from pyoed.problem.problem import Layout
from pyoed.problem.result import InformationGain
from pyoed.problem.status import Status
from pyoed.progress import progress_bar
from pyoed.simulation.effort import HELD
from pyoed.simulation.forward_model import Draws, Readings, run
from pyoed.simulation.simulator import Simulator

MOST_RUNS = 2**22


@dataclass(frozen=True)
class Tuning:
    least_batches: int = 16
    fewest_batches: int = 4  # from which an error can be told
    error: tuple[float, float] = (
        0.01,
        0.002,
    )  # the default goal is the larger of these nats and this share of the gain
    chains_error: tuple[float, float] = (0.02, 0.006)  # the same for I-MMSE integration
    rough: float = 0.025  # a larger share of the gain, as error or as bias, calls for more or for longer chains
    most_rough_batches: int = 48
    lengthen: float = 2.5  # the factor on chains that mix too slowly
    hurried: float = 30.0  # with fewer seconds left, chains run in small groups, so that some finish


TUNING = Tuning()


def monte_carlo_error(means: Array) -> float:
    """Of the mean of independent batch `means`, widened to the spread of Student's t since they may be few."""
    return float(means.std() / math.sqrt(max(len(means) - 3, 1)))


def _summarise(batches: Array, method: str, experiments: int, left_out: int) -> InformationGain:
    """From independent rows of (lower, value, upper). The allowance for bias is the distance to the nearer bound."""
    lower, value, upper = batches.mean(axis=0).tolist()
    errors, value = (monte_carlo_error(batches[:, 1]), min(abs(value - lower), abs(upper - value))), max(value, 0.0)
    lower, upper = min(max(lower, 0.0), value), max(upper, value)
    return InformationGain.of(value, *errors, lower, upper, method, experiments, left_out)


def estimate_gain(
    kind: type[Estimator],
    simulator: Simulator,
    layout: Layout,
    settings: Settings,
    precision: float | None = None,
    outer: int | None = None,
    executor: Any = None,
    progress: bool | None = False,
    deadline: Deadline | None = None,
) -> InformationGain:
    """Simulate `outer` experiments, or as many as `precision` takes, or a default number that suits the cost.

    At the `deadline` it gives what it has, with that `status`: at worst a rough value from one more second.
    """
    if not layout.weights.any():
        return InformationGain.of(0.0, 0.0, 0.0, 0.0, 0.0, "no readings", 0)
    readings, gain = Readings(simulator, layout, deadline), None
    with suppress(Stopped), progress_bar("Information gain", TUNING.least_batches, progress) as bar:
        estimator = kind(readings, settings)
        for restarts in (2, 1, 0) if precision else (1, 0):
            batches, size = _draw(estimator, precision, outer, executor, bar, bool(restarts))
            if len(batches) >= TUNING.fewest_batches and not (gain and readings.deadline.stopped):
                gain = _summarise(batches, estimator.name, len(batches) * size, estimator.left_out)
            readings.deadline.check()
            if gain is None:
                raise SimulationError("The model or its derivative fails for most of the prior. Narrow the prior.")
            if outer or not restarts or not (better := _improved(estimator, batches, precision)):
                notes = table_notes(estimator.readings.until(Deadline()), gain.value, estimator.is_smoothed)
                return estimator.qualified(replace(gain, notes=notes))
            estimator = better
    gain = gain or kind.rough(Readings(readings.simulator, layout), generator(settings.seed, settings.stream))
    return replace(gain, status=Status(readings.deadline.stopped or Status.TIME_LIMIT))


parameter_gain = partial(estimate_gain, Estimator)
"""The gain about all parameters, with the other arguments of `estimate_gain`."""


def _draw(
    estimator: Estimator, precision: float | None, outer: int | None, executor: Any, bar: Any, may_restart: bool
) -> tuple[Array, int]:
    """Batches [count, 3] until they are precise enough or the deadline stops, and the runs in each."""
    deadline, rows, chains = estimator.readings.deadline, len(estimator.readings.columns), bool(estimator.integrals)
    (size, most), parameters = estimator.batch_sizes(), estimator.effort.parameters
    size = size if outer is None else -(-outer // TUNING.least_batches)
    size = max(min(size, 32 if chains else 4096, 2**21 // rows), 1)
    shared = TUNING.fewest_batches if deadline.remaining < TUNING.hurried else TUNING.least_batches
    numbers = size * (rows + parameters) * max(parameters, 32)
    together = int(np.clip(HELD // 2 // numbers, 1, shared)) if chains else 1  # batches that share the engine's calls
    most = MOST_RUNS // size // (64 if chains else 1) if precision else most
    wanted, drawn, batches = TUNING.least_batches if outer is None else -(-outer // size), 0, np.empty((0, 3))
    bar.reset()
    while drawn < wanted and not deadline.stopped:
        tasks = [(range(first, min(first + together, wanted)), size) for first in range(drawn, wanted, together)]
        bar.total = drawn = wanted
        for means in run_tasks(estimator.batch, tasks, executor, deadline):
            batches = np.vstack([batches, means[np.isfinite(means).all(axis=1)]])
            bar.update(len(means))
        if outer or len(batches) < TUNING.fewest_batches or (may_restart and _too_short(estimator, batches, precision)):
            break
        gain, (nats, share) = _summarise(batches, "", 0, 0), TUNING.chains_error if chains else TUNING.error
        goal, variance = precision or max(nats, share * gain.value), monte_carlo_error(batches[:, 1]) ** 2
        bias = gain.stderr**2 - variance  # squared; no draw lowers it
        if variance > (allowed := max(goal**2 - bias, goal**2 / 2, 0 if precision else bias / 4)):
            wanted = int(np.ceil(drawn * min(1.15 * variance / allowed, 8) / together)) * together
            rough = chains and gain.stderr > TUNING.rough * gain.value
            wanted = min(wanted, max(most, min(drawn + together, TUNING.most_rough_batches) if rough else 0))
    return batches, size


def _too_short(estimator: Estimator, batches: Array, precision: float | None) -> bool:
    """Whether chains clearly mix too slowly for their length, and longer ones can be afforded."""
    if not estimator.integrals or not (precision or estimator.effort.affords_longer_chains):
        return False
    gaps = batches[:, 2] - batches[:, 0] - 2 * estimator.offset_bias
    return bool(gaps.mean() - 2 * gaps.std() / np.sqrt(len(gaps)) > max(TUNING.rough * batches[:, 1].mean(), 0.05))


def _improved(estimator: Estimator, batches: Array, precision: float | None) -> Estimator | None:
    """One with chains, or with longer chains, if the bounds lie further apart than they did on the pilot."""
    if _too_short(estimator, batches, precision):
        for each in estimator.integrals:
            each.chain_length *= TUNING.lengthen
        return estimator
    (lower, value, upper), settings, old = batches.mean(axis=0), estimator.settings, estimator.readings
    if estimator.integrals or settings.method != "auto" or settings.inner:
        return None
    if min(value - lower, upper - value) - estimator.offset_bias < max(0.01 * value, 4 * settings.gap):
        return None
    return type(estimator)(Readings(old.simulator, old.layout, old.deadline), replace(settings, method="chains"))


def paper_gain(
    simulator: Simulator, layout: Layout, seed: int, draws: int, replications: int, deadline: Deadline | None = None
) -> InformationGain:
    """The paper's lower bound: nested Monte Carlo in which one set of draws is both the truths and the inner sample."""
    readings, rng, done = Readings(simulator, layout, deadline), generator(seed), 0
    truths = Draws.of(simulator.problem.ordered_prior, draws, rng)
    with suppress(Stopped):
        rows = readings.predict(truths.nodes)
        usable = np.flatnonzero(readings.usable(truths.nodes, rows))
        usable = usable[spatial_order(rows[usable])]
        truths, rows, count = truths[usable], rows[usable], len(usable)
        table, sums = LikelihoodTable(readings.noise, rows.T, np.full(count, 1 / (count - 1))), np.zeros((count, 3))
        while done < replications:
            runs = run(readings, truths, rows, rng.uniform(1e-16, 1, rows.shape), rng.random(rows.shape))
            upper = np.empty(count)
            for part in np.array_split(np.arange(count), 1 + count * rows.size // 2**29):
                readings.deadline.check()
                upper[part] = runs.log_likelihood[part] - table.log_evidence(runs.values[part], part)
            lower = with_truth(upper, count - 1)
            sums, done = sums + np.stack([lower, lower, upper], axis=1), done + 1
    if done:
        gain = _summarise(sums / done, "the paper's nested Monte Carlo", count * done, draws - count)
    else:
        gain = rough_gain(Readings(simulator, layout), generator(seed, 0))
    return gain if done == replications else replace(gain, status=Status(readings.deadline.stopped or "time_limit"))
