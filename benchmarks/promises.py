"""`python -m benchmarks.promises [--petab FOLDER] [NAME]...` checks that planned studies deliver what was promised.

Each model gets a design, in turn for "variance" and for a decision. The study is then run on truths from the prior,
and `update` fits each data set. The errors of its posterior means are set against `forecast`, and the payoffs of the
choices that they lead to against the value of the `Decision`.

With `--paper` it compares designs for the paper's four cases by their root mean square error instead.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from runpy import run_path
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import pyoed
from benchmarks import problems
from pyoed.arrays import Array
from pyoed.probability.likelihood import log_likelihood
from pyoed.problem.target import Formula, Prediction
from pyoed.simulation.forward_model import Readings
from pyoed.simulation.simulator import Simulator

_EXAMPLES = Path(__file__).parent.parent / "examples"
_TARGETS = {"Boehm_JProteomeRes2014": "nucpApA@240", "Bruno_JExpBot2016": "kb1", "Perelson_Science1996": "delta"}
_MEDIANS = {"sd_task0_model0_perelson1_V": 0.1}  # its nominal value, a noise of 1e5 decades, overflows
_SPREAD = 0.25  # of the logarithms of a published problem's parameters, about their nominal values


def example(name: str, prediction: Any) -> pyoed.Problem:
    return run_path(str(_EXAMPLES / f"{name}.py"))["problem"].replace(target={"prediction": prediction})


def paper_case(name: str, prediction: Any) -> pyoed.Problem:
    return pyoed.examples.load(name, target={"prediction": prediction})


def published(folder: Path, name: str) -> pyoed.Problem:
    """Eight more readings of the old assays."""
    study = pyoed.read_petab(folder / name / f"{name}.yaml")
    prior = pyoed.Prior.lognormal(
        {key: _MEDIANS.get(key, value) for key, value in dict(study.nominal).items()}, sd=_SPREAD
    )
    return study.plan(prior, 8, target={"prediction": _TARGETS[name]})


MODELS: dict[str, Callable[[], pyoed.Problem]] = {
    "reactor": partial(example, "reactor", pyoed.Peak("B", controls={"temperature": 350})),
    "oral dosing": partial(
        example, "oral_dosing", pyoed.Area(lambda t, x, u, p: x.body / p.volume, controls={"dose": 250})
    ),
    "epidemic": partial(example, "epidemic", pyoed.Peak("infected", controls={"distancing": 0})),
    "assay": partial(example, "assay", lambda p: np.log(2) * p.volume / p.clearance),
    "robertson": lambda: problems.robertson().replace(target={"prediction": pyoed.Value("C", 100)}),
    "lotka-mixture": partial(paper_case, "lotka-mixture", lambda p: p.a / p.b),
}


def studied(problem: pyoed.Problem, design: pyoed.Result, count: int) -> tuple[pd.DataFrame, Array, Array]:
    """The parameters and the prediction at `count` truths, and their posterior means and variances."""

    def with_prediction(parameters: pd.DataFrame) -> pd.DataFrame:
        return parameters.join(pyoed.predict(problem, parameters))

    truths, moments = problem.prior.sample(count, seed=1)[problem.model.parameters], []
    for number, truth in truths.iterrows():
        data = pyoed.simulate(problem, design, truth.to_dict(), noise=True, seed=number)
        posterior = pyoed.update(problem, design, data, samples=1024, seed=number)
        values = with_prediction(pd.DataFrame(posterior.values, columns=posterior.names)[truths.columns]).to_numpy()
        moments.append([mean := posterior.masses @ values, posterior.masses @ (values - mean) ** 2])
    return with_prediction(truths), *np.transpose(moments, (1, 0, 2))


def promise(problem: pyoed.Problem, for_decision: bool, count: int) -> dict[str, str]:
    """The decision is to act, for the prediction's excess over its 60% quantile in prior deviations, or to wait."""
    now, quantity = pyoed.predict(problem)["prediction"], problem.targets["prediction"]
    term = quantity if isinstance(quantity, Prediction) else Formula(np.positive, (_as_function(quantity),))
    decision = pyoed.Decision({"act": (term - (threshold := now.quantile(0.6))) / now.std(), "wait": 0})
    began = time.process_time()
    result = pyoed.optimize(problem, decision if for_decision else "variance", starts=2)
    searched = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table, seconds = pyoed.forecast(problem, result, seed=1), time.process_time() - searched
        stated = pyoed.compare(problem, [result], [decision], even=False, seed=1).iloc[0]
    truths, means, variances = studied(problem, result, count)
    squares, after = (means - truths.to_numpy()) ** 2, table["sd_after"][truths.columns].to_numpy()
    ratios, spreads = (np.sqrt(each.mean(axis=0)) / after for each in (squares, variances))
    error = ratios[-1] * squares[:, -1].std() / squares[:, -1].mean() / 2 / np.sqrt(count)
    payoffs = (truths["prediction"] - threshold) / now.std()
    gained = payoffs * ((means[:, -1] > threshold) * 1.0 - (now.mean() > threshold))
    return {
        "design": result.criterion,
        "method": table.attrs["method"],
        "sd after / now": f"{after[-1] / now.std():.3f}",
        "error / forecast": f"{ratios[-1]:.2f} +/- {error:.2f} (all: {ratios.min():.2f} to {ratios.max():.2f})",
        "posterior sd / forecast": f"{spreads[-1]:.2f} (all: {spreads.min():.2f} to {spreads.max():.2f})",
        "stated value": f"{stated['decision']:.3f} +/- {stated['decision_stderr']:.3f}",
        "payoff gained": f"{gained.mean():.3f} +/- {gained.std() / np.sqrt(count):.3f}",
        "CPU s": f"search {searched - began:.1f}, forecast {seconds:.1f}, all {time.process_time() - began:.0f}",
        "warnings": " ".join(str(each.message) for each in caught) or "none",
    }


def _as_function(quantity: Any) -> Any:
    return (lambda p: getattr(p, quantity)) if isinstance(quantity, str) else quantity


def squared_errors(problem: pyoed.Problem, design: Any, count: int) -> Array:
    """Of the posterior mean at each of `count` truths, summed over the parameters, by brute force on 8,192 draws."""
    readings, rng = Readings(Simulator(problem), problem.layout(design)), np.random.default_rng(0)
    truths, nodes = (problem.ordered_prior.draw(size, rng) for size in (count, 2**13))
    rows = readings.predict(nodes)
    data = readings.noise.sample(readings.predict(truths), rng.uniform(1e-12, 1, (count, rows.shape[1])))
    means = np.array([special.softmax(log_likelihood(readings.noise, each, rows)) @ nodes for each in data])
    return np.nan_to_num((means - truths) ** 2).sum(axis=1)


def paper(name: str, count: int) -> dict[str, str]:
    problem, row = pyoed.examples.load(name), {}
    for label in ("variance", "eig", "even"):
        began = time.process_time()
        design = pyoed.even_design(problem) if label == "even" else pyoed.optimize(problem, label)
        seconds, squares = time.process_time() - began, squared_errors(problem, design, count)
        root = np.sqrt(squares.mean())
        row[label] = f"{root:.4f} +/- {squares.std() / np.sqrt(count) / 2 / root:.4f} in {seconds:.0f} s"
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help="how the models' names start; by default all")
    parser.add_argument("--petab", type=Path, help="the problems of the collection Benchmark-Models-PEtab")
    parser.add_argument("--paper", action="store_true")
    parser.add_argument("--truths", type=int, help="by default 256, and 4,096 with --paper")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    models = MODELS | {name: partial(published, options.petab, name) for name in _TARGETS if options.petab}
    for number, name in enumerate(pyoed.examples.NAMES if options.paper else models):
        if name.startswith(tuple(options.names) or ""):
            if options.paper:
                row = paper(name, options.truths or 4096)
            else:
                row = promise(models[name](), number % 2 == 1, options.truths or 256)
            print(f"{name}: " + "; ".join(f"{key} {value}" for key, value in row.items()), flush=True)


if __name__ == "__main__":
    main()
