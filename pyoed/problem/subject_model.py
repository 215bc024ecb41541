"""The model of one subject of a population: an ordinary model, in which a subject is one vector of parameters."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np

from pyoed.problem.model import Model
from pyoed.problem.time_tolerance import ROUNDING


class SubjectModel(Model):
    """The model as it was `written`, with further parameters after its own.

    A parameter that has `occasions` keeps its name for the first one, and gets another parameter for each later one.
    Each of the `covariates` gets one that is added to the control of its name. User functions never see these: the
    written model is traced, and `lowered` then substitutes them.

    Attributes:
        values: for each parameter with occasions, the index of its value in each.
        offsets: the index of each covariate's offset.
    """

    def __init__(self, written: Model, occasions: Mapping[str, Sequence[float]], covariates: Sequence[str]) -> None:
        names, values = list(written.parameters), {}
        for name, times in occasions.items():
            values[name] = [names.index(name), *range(len(names), len(names) + len(times))]
            names += [f"{name} from t = {time:.12g}" for time in times]
        offsets = {name: len(names) + place for place, name in enumerate(covariates)}
        self.__dict__.update(vars(written), parameters=names + [f"{name} offset" for name in covariates])
        self.written, self.occasions, self.covariates = written, occasions, covariates
        self.values, self.offsets = values, offsets

    def replace(self, **changes: Any) -> "SubjectModel":
        """A copy with some arguments of the written model changed."""
        return SubjectModel(self.written.replace(**changes), self.occasions, self.covariates)

    @property
    def default_outputs(self) -> list[str]:
        return self.written.default_outputs

    def output(self, name: str) -> Callable[..., Any]:
        return self.written.output(name)

    def lowered(self, equations: Any) -> Any:
        """The written model's `Equations`, as functions of this model's parameters."""
        import casadi as ca

        t, x, u, _ = equations.rate.sx_in()
        p, controls = ca.SX.sym("parameter", len(self.parameters)), ca.SX(u)
        for name, place in self.offsets.items():
            controls[self.controls.index(name)] += p[place]

        def at(function: Any, time: Any) -> Any:
            """Its value with the parameters of the occasion in which `time` lies."""
            own = p[: len(self.written.parameters)]
            for name, places in self.values.items():
                own[places[0]] = _in_force(time, self.occasions[name], [p[place] for place in places])
            return function(t, x, controls, own)

        functions = {each.name: getattr(equations, each.name) for each in fields(equations)}
        functions = {name: each for name, each in functions.items() if isinstance(each, ca.Function)}
        found = {name: at(each, -np.inf if name in ("initial", "doses") else t) for name, each in functions.items()}
        varying = equations.dose_dependence("p")[:, :, [places[0] for places in self.values.values()]]
        if varying.any():  # a dose takes the values of the occasion in which it is given
            edges = np.unique(np.concatenate(list(self.occasions.values()))).tolist()
            doses, versions = found["doses"], [at(equations.doses, time) for time in (-np.inf, *edges)]
            for column, row in np.argwhere(varying.any(axis=2)).tolist():
                time = versions[0][row, 0]
                time = float(time) if time.is_constant() else time
                doses[row, column] = _in_force(time, edges, [each[row, column] for each in versions])
        made = {name: ca.Function("f", [t, x, u, p], [ca.densify(each)], {"cse": True}) for name, each in found.items()}
        return replace(equations, **made)


def _in_force(time: Any, edges: Sequence[float], values: Sequence[Any]) -> Any:
    """Which of `values` holds at `time`, a number or an expression, when the next one begins at each of `edges`."""
    import casadi as ca

    if isinstance(time, float):
        return values[sum(time >= edge - ROUNDING * abs(edge) for edge in edges)]
    found = values[0]
    for edge, value in zip(edges, values[1:], strict=True):
        found = ca.if_else(time >= edge, value, found)
    return found
