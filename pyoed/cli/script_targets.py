"""`--target` for a Python problem."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyoed.errors import InputError
from pyoed.formats.petab.maths import ids_of
from pyoed.formats.petab.options import ALL
from pyoed.formats.petab.targets import of_parameters, split_target
from pyoed.formats.sbml.formulas import parse
from pyoed.formats.sbml.model import SBMLModel
from pyoed.formats.sbml.network import Network, Quantity
from pyoed.messages import listed, unknown
from pyoed.problem.problem import Problem
from pyoed.problem.target import Value


@dataclass(frozen=True)
class _Composed:
    """A function `(t, x, u, p)` that applies `formula` to the values of some named outputs."""

    formula: Callable[[Mapping[str, Any]], Any]
    outputs: tuple[tuple[str, Callable[..., Any]], ...]

    def __call__(self, *arguments: Any) -> Any:
        return self.formula({name: output(*arguments) for name, output in self.outputs})


@dataclass(frozen=True)
class _Entry:
    """The function `(t, x, u, p)` that gives the argument in this `place`, or its entry `name`."""

    place: int
    name: str = ""

    def __call__(self, *arguments: Any) -> Any:
        return arguments[self.place][self.name] if self.name else arguments[self.place]


def script_targets(problem: Problem, texts: Mapping[str, str]) -> dict[str, Any]:
    """The targets by label. A text may also be the label of one that the problem has."""
    found: dict[str, Any] = {}
    for label, text in texts.items():
        if text in problem.targets:
            found[label] = problem.targets[text]
        elif text in problem.model.parameters or text == ALL:
            found |= {name: name for name in ([text] if text in problem.model.parameters else problem.model.parameters)}
        else:
            try:
                found[label] = _target(problem, *split_target(text))
            except InputError as error:
                raise InputError(f"In the target {text!r}: {error}") from None
    return found


def _target(problem: Problem, text: str, time: float | None, experiment: str) -> Any:
    model = problem.model
    outputs: dict[str, Any] = {"time": _Entry(0)}
    for place, names in ((3, model.parameters), (2, model.controls), (1, model.states)):
        outputs |= {name: _Entry(place, name) for name in names}
    for name, sensor in problem.columns:
        if len(sensor.outputs) == 1 and name not in outputs:
            outputs[name] = model.output(sensor.outputs[0]) if isinstance(sensor.outputs[0], str) else sensor.outputs[0]
    for name in model.network.quantities.keys() - outputs.keys() if isinstance(model, SBMLModel) else ():
        outputs[name] = name
    network = Network("the problem", dict.fromkeys(outputs, Quantity("parameter")))
    formula = parse(text, network, natural_log=True)
    if time is None:
        if not ids_of(formula) or not ids_of(formula) <= {*model.parameters}:
            raise InputError(f"It is no formula in the parameters, so it needs a time, as in {text}@60.")
        return of_parameters(formula, network, model.parameters)
    used = {name: outputs[name] for name in sorted(ids_of(formula))}
    used = {name: model.output(each) if isinstance(each, str) else each for name, each in used.items()}
    function = of_parameters(formula, network, list(used))
    output = used[function] if isinstance(function, str) else _Composed(function, tuple(used.items()))
    return Value(output, time, controls=_regime(problem, experiment))


def _regime(problem: Problem, name: str) -> dict[str, Any]:
    """The controls of the experiment of that name, which must all be fixed. A lone experiment needs no name."""
    experiments = {each.name: each for each in problem.experiment_set.experiments}
    if name and name not in experiments:
        raise InputError(unknown("experiment", name, problem.experiment_set.names))
    if not name and len(experiments) > 1 and problem.model.controls:
        raise InputError(f"Say for which experiment, as in FORMULA@TIME@NAME. There are: {listed(experiments)}.")
    controls = (experiments[name] if name else next(iter(experiments.values()))).controls
    if free := [key for key, control in controls.items() if not np.array_equal(*control.bounds())]:
        raise InputError(
            f"The design sets {listed(free)}, so it does not say under which values the prediction is of interest. "
            "State it in the file: Problem(..., target=pyoed.Value(output, time, controls=...))."
        )
    return dict(controls)
