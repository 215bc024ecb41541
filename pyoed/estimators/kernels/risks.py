"""The posterior risk of simulated data sets under a discrete prior, and its gradient in the readings.

The risk is the least posterior mean of a loss: of the squared error over all estimates, or of the regret over some
options. By the envelope theorem its derivative in a draw's log likelihood is w (loss - risk), with the weight w.
"""

from typing import Any

import numpy as np

from pyoed.arrays import Array, Indices
from pyoed.estimators.kernels.extensions import load, splat
from pyoed.estimators.kernels.nested_gradient import PARTS, add_gradients, posterior_weights, work_memory
from pyoed.estimators.kernels.pairwise import LikelihoodTable
from pyoed.numerics.cache import kernel
from pyoed.numerics.simd import claim, store, total
from pyoed.numerics.threads import counter, together


@kernel
def _risks(shared: Indices, table: Any, values: Array, loss: Any, risks: Array, gradients: Any, work: Any) -> None:
    (terms, is_regret, emphasis), (d_values, d_readings) = loss, gradients
    workspace, weights, live, means, losses = work
    width, part = terms.shape[1], claim(shared)
    while part < PARTS:
        first, last = part * len(values) // PARTS, (part + 1) * len(values) // PARTS
        for j in range(first, last):
            count, mass, _ = posterior_weights(table, values[first:last], j - first, workspace, weights, live)
            best = 0
            for k in range(len(terms)):
                moment = splat(0.0)
                for l in live[:count]:
                    moment += load(weights, l) * load(terms, k * width + l)
                means[k] = total(moment) / mass
                best = k if means[k] < means[best] else best
            moment = splat(0.0)
            for l in live[:count]:
                own = load(terms, best * width + l)
                if not is_regret:
                    own = splat(0.0)
                    for k in range(len(terms)):
                        error = load(terms, k * width + l) - means[k]
                        own += error * error
                store(losses, l, own)
                moment += load(weights, l) * own
            risk = total(moment) / mass
            risks[j] = emphasis[j] * risk
            if len(d_values):
                for l in live[:count]:
                    store(weights, l, load(weights, l) * (load(losses, l) - risk) * (emphasis[j] / mass))
                add_gradients(table, values[j], weights, live[:count], d_values[j], d_readings[part])
        part = claim(shared)


def posterior_risks(
    table: LikelihoodTable, values: Array, terms: Array, is_regret: bool, emphasis: Array, gradient: bool = False
) -> tuple[Array, Array, Array]:
    """Each data set's risk times its `emphasis`, and with `gradient` the derivatives that `kl_divergences` gives.

    `terms` [terms, draws] are the quantities whose squared errors add up, or with `is_regret` the options' regrets.
    """
    shared, risks, values = counter(), np.empty(len(values)), np.ascontiguousarray(values)
    shape = table.packed[1].shape[1:]
    padded = np.zeros((len(terms), shape[1]))
    padded[:, : table.draws] = terms
    loss = (padded, is_regret, np.ascontiguousarray(emphasis))
    gradients = (np.empty(values.shape if gradient else (0, 0)), np.zeros((PARTS * gradient, *shape)))

    def work() -> None:
        memory = (*work_memory(table), np.empty(len(terms)), np.empty(shape[1]))
        _risks(shared, table.packed, values, loss, risks, gradients, memory)

    together(work, PARTS)
    return risks, gradients[0] / len(values), gradients[1].sum(axis=0)[:, : table.draws] / len(values)
