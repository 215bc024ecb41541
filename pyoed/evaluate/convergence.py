"""How the surrogates' values settle as their nodes grow."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyoed.arrays import Array
from pyoed.checks import as_number
from pyoed.errors import InputError, PyOEDWarning
from pyoed.evaluate.score import score
from pyoed.probability.nodes import GaussHermite, NodeRule, Sobol, default_rule
from pyoed.problem.criteria import Criterion, Inst, Tilt, as_criterion, label
from pyoed.problem.design import Design
from pyoed.problem.problem import Problem, as_problem
from pyoed.problem.result import Result


def convergence(
    problem: Problem,
    design: Design | Result,
    criteria: Sequence[str | Criterion] = ("inst", "tilt"),
    *,
    nodes: Sequence[NodeRule] | None = None,
    noise_nodes: Sequence[int] = (2, 3, 5, 7, 9, 11, 15),
    tolerance: float = 0.02,
    engine: str = "auto",
) -> pd.DataFrame:
    """The surrogates at a design, against the prior nodes and then, at the best of those, against the noise nodes.

    The columns are `varied` ("prior" or "noise"), `nodes`, `noise_nodes`, one for each criterion, `error`
    (the largest relative distance from the finest row of its kind) and `recommended`: the coarsest row
    from which the error stays within `tolerance`. `problem.replace(**table.attrs["recommended"])` adopts it.

    Args:
        nodes: rules from coarse to fine; by default a ladder of the problem's own kind of rule.
    """
    problem = as_problem(problem, design).single()
    problem.layout(design)
    tolerance = as_number("tolerance", tolerance, above=0)
    chosen = [as_criterion(each) for each in ([criteria] if isinstance(criteria, str | Criterion) else criteria)]
    if not chosen or not all(isinstance(criterion, Inst | Tilt) for criterion in chosen):
        raise InputError("convergence studies the nodes of 'inst' and 'tilt'. Name one or both as criteria.")
    rules = _ladder(problem) if nodes is None else list(nodes)
    if not rules or not len(noise_nodes):
        raise InputError("nodes and noise_nodes each need at least one entry, from coarse to fine.")
    studies: dict[str, list[dict[str, Any]]] = {
        "prior": [{"nodes": rule} for rule in rules],
        "noise": [{"noise_nodes": count} for count in sorted(noise_nodes)],
    }
    rows, best = [], problem
    for varied, changes in studies.items():
        variants = [best.replace(**change) for change in changes]
        values = np.array([[score(variant, design, each, engine=engine) for each in chosen] for variant in variants])
        errors = _errors(values)
        settled = int(np.flatnonzero(errors > tolerance).max(initial=-1)) + 1
        if 0 < settled == len(variants) - 1:
            text = (
                f"The surrogates still move by {errors[-2]:.1%} at the finest {varied} nodes. Try more, or use 'eig'."
            )
            warnings.warn(text, PyOEDWarning, stacklevel=2)
        best = variants[settled]
        for index, variant in enumerate(variants):
            sizes = {"nodes": len(variant.prior_nodes.masses), "noise_nodes": max(variant.noise_orders)}
            scores = dict(zip(map(label, chosen), values[index], strict=True))
            rows.append({"varied": varied, **sizes, **scores, "error": errors[index], "recommended": index == settled})
    table = pd.DataFrame(rows)
    table.attrs["recommended"] = {"nodes": best.nodes, "noise_nodes": best.noise_nodes}
    return table


def _errors(values: Array) -> Array:
    return (np.abs(values - values[-1]) / np.maximum(np.abs(values[-1]), 1e-12)).max(axis=1)


def _ladder(problem: Problem) -> list[NodeRule | None]:
    rule = problem.nodes or default_rule(problem.ordered_prior)
    if rule is None:
        return [None]
    if isinstance(rule, GaussHermite):
        sizes = [len(component.active) for component in problem.ordered_prior.as_components()]
        orders = (2, 3, 4, 5, 6, 8, 10, 12, 16, 24, 32, 48, 64, 96)
        return [GaussHermite(order) for order in orders if order == 2 or sum(order**size for size in sizes) <= 1200]
    return [Sobol(2**power, rule.seed) for power in range(3, 12)]
