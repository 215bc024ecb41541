"""The model that an SBML file describes."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from pyoed.checks import as_mapping, as_names, as_number
from pyoed.errors import InputTypeError, PyOEDError
from pyoed.formats.sbml.events import FileEvent, translate_events
from pyoed.formats.sbml.formulas import parse
from pyoed.formats.sbml.graph import Expression, Expressions, Graph
from pyoed.formats.sbml.moments import NoValueError, Running, Start
from pyoed.formats.sbml.network import Formula, Network, constant
from pyoed.formats.sbml.roles import Roles
from pyoed.formats.sbml.scope import run
from pyoed.problem.model import Dose, Event, Model
from pyoed.problem.routine import Routine
from pyoed.size_limits import check_size
from pyoed.tables.opening import as_path

_PLACEHOLDER = "(none)"  # the state of a model in which nothing is integrated


class MissingExtraError(PyOEDError, ImportError):
    """An optional library is not installed."""


def read_sbml(
    path: str | os.PathLike[str], parameters: Sequence[str] = (), controls: Sequence[str] = ()
) -> "SBMLModel":
    """The model in an SBML file, of Level 1 to 3. It needs the extra `pyoed[sbml]`.

    Any id, or a formula in ids, serves as an output, and means what it means in the file's own maths.

    Args:
        parameters: the ids that are uncertain. `model.nominal` has their values in the file.
        controls: the ids that the experiment sets. All others keep the file's values.
    """
    file = as_path(path)
    try:
        from pyoed.formats.sbml.extraction import read_network
    except ImportError as error:
        raise MissingExtraError(
            f'Reading SBML needs python-libsbml ({error}). Install it with: pip install "pyoed[sbml]"'
        ) from error
    return SBMLModel(read_network(file), parameters, controls)


class Nominal(dict[str, float]):
    """The file's values of the parameters. Those of the controls can be looked up too, but are not among the keys."""

    def __init__(self, parameters: Mapping[str, float], controls: Mapping[str, float] | None = None) -> None:
        super().__init__(parameters)
        self.controls = dict(controls or {})

    def __missing__(self, name: str) -> float:
        return self.controls[name]


class SBMLModel(Model):
    """A `Model` from `read_sbml`. Change any of its arguments with `replace`.

    Args:
        doses: each adds to an id, in the units that it has in the file's maths, or to `amount(S)` of a species.
        events: they act after those of the file, which always stay.
        values: numbers or formulas by id, in place of the file's values and initial assignments.
        routine: what is done at the bench, where `read_petab` has built the conditions into the network.
    """

    def __init__(
        self,
        network: Network,
        parameters: Sequence[str] = (),
        controls: Sequence[str] = (),
        doses: Sequence[Dose] = (),
        events: Sequence[Event] = (),
        t0: float = 0,
        equilibrate: Mapping[str, float] | None = None,
        values: Mapping[str, float | str] | None = None,
        routine: Routine | None = None,
    ) -> None:
        if not isinstance(network, Network):
            raise InputTypeError("Make an SBML model with pyoed.read_sbml(path).")
        self.network, self.routine = network, routine
        self.values = None if values is None else as_mapping("values", values, '{"k": 0.5}')
        settings = {network.find(name): _setting(network, name, value) for name, value in (self.values or {}).items()}
        parameters, controls = as_names("parameters", parameters), as_names("controls", controls)
        doses, t0 = _as_list(doses), as_number("t0", t0)
        events = [event for event in _as_list(events) if not isinstance(event, FileEvent)]
        disturbed = [dose.state for dose in doses if isinstance(dose, Dose)]
        disturbed += [state for event in events if isinstance(event, Event) for state in event.then]

        roles, graph = Roles(network, parameters, controls, settings, disturbed), Graph()
        start = Start(roles, graph, t0)
        names = roles.states | {name: roles.state_name(name) for name in start.remembered()}
        self._scope = scope = Running(start, {name: graph.variable("x", state) for name, state in names.items()})
        check_size("states", len(names), f"Reduce the model in {network.origin}.")
        states = {state: _initial(start, name) for name, state in names.items()} or {_PLACEHOLDER: 0.0}
        rules = network.algebraic
        rates = [run(scope.formula(rules[name]) if name in rules else scope.change(name)) for name in names]
        dynamics, events = Expressions(graph, rates or [graph.number(0)]), [*translate_events(scope), *events]
        super().__init__(dynamics, states, parameters, controls, doses, events, t0, equilibrate, list(rules))

        plain = Start(Roles(network, values=settings), Graph(), t0)
        self.nominal = Nominal(*({name: _nominal(plain, name) for name in group} for group in (parameters, controls)))

    def _as_given(self) -> dict[str, Any]:
        return {"events": [event for event in self.events if not isinstance(event, FileEvent)]}

    @property
    def default_outputs(self) -> list[str]:
        """The ids of the states. Where there are none, the species and whatever else a rule computes."""
        network = self.network
        names = list(self._scope.roles.states) or [
            name for name, item in network.quantities.items() if item.kind == "species" or name in network.assignments
        ]
        return [f"({name})" if name in ("run", "time") else name for name in names]  # the table has those columns

    def output(self, name: str) -> Callable[..., Any]:
        """The function `(t, x, u, p)` of an id, or of a formula in ids."""
        return self.function(constant(0) if name == _PLACEHOLDER else parse(name, self.network))

    def function(self, formula: Formula) -> Callable[..., Any]:
        """The function `(t, x, u, p)` of a formula that is parsed already."""
        self._scope.graph.work = 0
        return Expression(self._scope.graph, run(self._scope.formula(formula)))


def _as_list(items: Any) -> list[Any]:
    return list(items) if isinstance(items, list | tuple) else [items]


def _setting(network: Network, name: str, value: Any) -> Formula:
    return parse(value, network) if isinstance(value, str) else constant(as_number(f"values[{name!r}]", value))


def _initial(start: Start, name: str) -> float | Callable[..., Any]:
    node = start.guess(name) if name in start.network.algebraic else run(start.stored(name))
    value = start.graph.constant(node)
    if value is None:
        return Expression(start.graph, node).initial
    if not math.isfinite(value):
        raise start.network.refusal(f"{start.network.label(name)} starts at {value}. Give it a finite value.")
    return value


def _nominal(plain: Start, name: str) -> float:
    try:
        value = plain.graph.constant(run(plain.value(plain.network.find(name))))
    except NoValueError:
        value = None
    return math.nan if value is None else value
