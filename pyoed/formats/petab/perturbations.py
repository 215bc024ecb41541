"""Knock-downs and over-expressions: experiments in which a rate or an initial amount is multiplied.

A PEtab condition can set neither an estimated parameter nor a local one, and in version 1 it cannot multiply. So the
model gets a parameter `factor_on_ID`, which is 1 unless a condition sets it. `model_file` makes the same changes to
the SBML file. A factor acts from the first step on, also during a pre-equilibration.
"""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from enum import Enum
from typing import NamedTuple

from pyoed.errors import InputError
from pyoed.formats.petab.contents import Contents, new_id
from pyoed.formats.petab.experiments import FACTOR, Period, PEtabExperiment, file_value
from pyoed.formats.petab.files import Row
from pyoed.formats.petab.maths import call, ids_of, number_of, substituted, symbol
from pyoed.formats.petab.options import Perturbation
from pyoed.formats.sbml.network import Formula, Network, Quantity
from pyoed.messages import listed


class Place(Enum):
    """Where the factor on an id enters the model."""

    USES = "each use of a constant"
    RULE = "an assignment rule or a kinetic law"
    START = "the initial value of a state or a species"


class Perturbed(NamedTuple):
    """An experiment that is `base` with the model's id `name` multiplied by `factor`."""

    base: str
    name: str
    factor: float


def factor_of(name: str) -> str:
    """The id of the parameter that multiplies the model's id `name`."""
    return FACTOR + name.replace(".", "_")


def place_of(network: Network, name: str, changed: Collection[str]) -> Place:
    """`changed` is `network.changed`."""
    if name in network.assignments:
        return Place.RULE
    return Place.START if name in changed or network.quantities[name].kind == "species" else Place.USES


def rates(contents: Contents) -> list[str]:
    """The constants that could be perturbed: those of the model's rates, local ones too.

    Left out are zeros, and inputs such as a dose, which the conditions set to numbers.
    """
    network, changed, obstacles = contents.network, contents.network.changed, _obstacles(contents)
    used, waiting = set[str](), [*network.rates.values()]
    waiting += [symbol(reaction) + share for changes in network.changes.values() for reaction, share in changes]
    while waiting:
        used |= (new := ids_of(waiting.pop()) - used)
        waiting += network.definitions(new)
    cells = [pair for settings in contents.conditions.settings.values() for pair in settings.items()]
    estimated = {*contents.estimated, *(name for name, formula in cells if number_of(formula) is None)}
    inputs = {name for name, _ in cells}
    return [
        name
        for name, quantity in network.quantities.items()
        if name in used and name not in obstacles and place_of(network, name, changed) is Place.USES
        if name in estimated or (name not in inputs and number_of(file_value(network, name)) != 0)
        if quantity.kind == "parameter"
    ]


def initial_amounts(contents: Contents) -> list[str]:
    """The species and other states that could be perturbed: those that start above zero in some condition."""
    network, changed, obstacles = contents.network, contents.network.changed, _obstacles(contents)
    cells = [pair for settings in contents.conditions.settings.values() for pair in settings.items()]
    filled = {name for name, formula in cells if number_of(formula) != 0}
    return [
        name
        for name, quantity in network.quantities.items()
        if name not in obstacles and place_of(network, name, changed) is Place.START
        if name in filled or (number_of(network.initials[name]) if name in network.initials else quantity.value) != 0
    ]


def _obstacles(contents: Contents) -> dict[str, str]:
    """By each id that cannot be perturbed, the reason and the way out."""
    network, changed, mapped = contents.network, contents.network.changed, dict(contents.mapped)
    used = set[str]().union(*(ids_of(formula) for _, formula in network.formulas()))
    found = {}
    for name, quantity in network.quantities.items():
        place = place_of(network, name, changed)
        if quantity.kind in ("compartment", "speciesReference") or name.startswith(FACTOR):
            found[name] = "it is neither a rate nor an initial amount. Name one of those."
        elif name in network.algebraic:
            found[name] = "an algebraic rule determines it. Name a rate or a species in that rule."
        elif place is Place.USES and name not in used:
            found[name] = "the model's equations do not use it. Name a rate or a species."
        elif place is Place.START and (name in contents.parameters or name in mapped.values()):
            found[name] = "the parameter table sets its start. Give it an initial assignment from a parameter there."
    for quantity in network.quantities.values():
        if quantity.conversion:
            found[quantity.conversion] = "it is a conversion factor. Name a rate or a species."
    setting: dict[str, dict[str, None]] = {}
    for settings in contents.conditions.settings.values():
        for target, formula in settings.items():
            for name in (mapped.get(each, each) for each in ids_of(formula)):
                setting.setdefault(name, {})[target] = None
    for name, targets in setting.items():
        if place_of(network, name, changed) is Place.USES:
            found[name] = f"the condition table passes it on to {listed(targets)}. Perturb that instead."
    return found


def with_perturbations(
    contents: Contents, wanted: Iterable[Perturbation], offered: Collection[str]
) -> tuple[Contents, dict[str, Perturbed]]:
    """The contents with an experiment for each perturbation of each of its bases, and those experiments by name.

    A perturbation that names no condition is based on each of the `offered` experiments.
    """
    if not (wanted := list(wanted)):
        return contents, {}
    obstacles, mapped, taken, found = _obstacles(contents), dict(contents.mapped), contents.ids, {}
    for given, factor, condition in wanted:
        name = contents.conditions.id_of(mapped.get(given, given))
        if name in obstacles:
            raise InputError(f"{given!r} cannot be perturbed: {obstacles[name]}")
        for original in contents.named(condition) if condition else offered:
            found[new_id(f"{original}_{_suffix(name, factor)}", taken)] = Perturbed(original, name, factor)
    contents = _with_factors(contents, list(dict.fromkeys(each.name for each in found.values())))
    network, changed, cells, steps = contents.network, contents.network.changed, dict[str, dict[str, str]](), {}
    for label, each in found.items():
        is_amount = place_of(network, each.name, changed) is Place.START
        experiment = contents.experiments[each.base]
        steps[label] = [step.conditions for step in experiment.steps]
        for index, step in enumerate(experiment.steps[: 1 + (experiment.before is not None)]):
            changes = _multiplied(contents, step, each) if is_amount else {}
            if index == 0 or contents.files.version == 1:  # in version 2, what is set stays
                earlier = number_of(step.settings.get(factor_of(each.name)))
                changes[factor_of(each.name)] = repr(each.factor * (1 if earlier is None else earlier))
            if changes:
                name = new_id(f"{label}_{'before' if step is experiment.before else 'start'}", taken)
                steps[label][index], cells[name] = (name,), contents.conditions.cells(step) | changes
    conditions, experiments = contents.conditions.extended(network, cells), dict(contents.experiments)
    for label, each in found.items():
        row, base = Row(f"The perturbation of {each.name!r}", {}), contents.experiments[each.base]
        if contents.files.version == 1:
            experiments[label] = conditions.experiment(row, steps[label][-1][0], steps[label][0][0] * bool(base.before))
        else:
            pairs = zip(base.steps, steps[label], strict=True)
            periods = [conditions.period(row, step.time, names) for step, names in pairs]
            experiments[label] = PEtabExperiment(tuple(periods[bool(base.before) :]), base.before and periods[0])
    return replace(contents, conditions=conditions, experiments=experiments), found


def _suffix(name: str, factor: float) -> str:
    """Such as `k_x0_2`, for an id."""
    return f"{name}_x{factor:.12g}".replace(".", "_").replace("-", "m").replace("+", "")


def _multiplied(contents: Contents, step: Period, perturbed: Perturbed) -> dict[str, str]:
    """The step's cell for an amount, times the factor, if it sets the amount outright rather than adding to it.

    A cell of version 1 holds a number or an id, so a product with a parameter is added to `contents.network`.
    """
    formula, network = step.settings.get(perturbed.name), contents.network
    if formula is None or not all(name in contents.parameters or name.startswith(FACTOR) for name in ids_of(formula)):
        return {}
    cells = contents.conditions.cells(step)
    target = next(key for key in cells if contents.conditions.id_of(key) == perturbed.name)
    if (number := number_of(formula)) is not None:
        return {target: repr(float(f"{number * perturbed.factor:.15g}"))}
    if contents.files.version == 2:
        return {target: f"({cells[target]}) * {perturbed.factor!r}"}
    if len(formula) > 1:
        raise InputError(f"In version 1, a condition's cell for {target!r} holds a number or an id. Correct it.")
    name = FACTOR + _suffix(formula[0].name, perturbed.factor)
    network.quantities[name], network.initials[name] = Quantity("parameter"), call("times", formula, perturbed.factor)
    return {target: name}


def _with_factors(contents: Contents, names: list[str]) -> Contents:
    """The contents with a factor on each of these ids, in the model and in the observables, unless it has one."""
    old, changed = contents.network, contents.network.changed
    for name in (name for name in names if factor_of(name) in old.quantities):
        if any(name in ids_of(each) and factor_of(name) not in ids_of(each) for _, each in old.formulas()) and (
            place_of(old, name, changed) is Place.USES
        ):
            raise old.refusal(f"{factor_of(name)!r} does not multiply each use of {name!r}. Rename that parameter.")
    if len(set(map(factor_of, names))) < len(names):
        raise old.refusal("two of the perturbed ids differ only by . and _. Perturb one of them at a time.")
    places = {name: place_of(old, name, changed) for name in names if factor_of(name) not in old.quantities}
    products = {name: _times(symbol(name), name) for name, place in places.items() if place is Place.USES}
    network = _substituted(old, products)
    network.quantities = old.quantities | {factor_of(name): Quantity("parameter", 1.0) for name in places}
    for name, place in places.items():
        if place is Place.RULE:
            network.assignments[name] = _times(network.assignments[name], name)
        elif place is Place.START and (value := file_value(network, name)):
            network.initials[name] = _times(value, name)
    products |= {alias: _times(symbol(alias), own) for alias, own in contents.mapped if own in products}
    observables = {
        name: replace(each, output=substituted(each.output, products), sigma=substituted(each.sigma, products))
        for name, each in contents.observables.items()
    }
    return replace(contents, network=network, observables=observables)


def as_perturbed(contents: Contents, formula: Formula) -> Formula:
    """A formula on the model with the factor on each constant that has one, as the model itself reads them."""
    network, changed, mapped = contents.network, contents.network.changed, dict(contents.mapped)
    owners = {name: mapped.get(name, name) for name in ids_of(formula)}
    products = {
        name: _times(symbol(name), own)
        for name, own in owners.items()
        if factor_of(own) in network.quantities and place_of(network, own, changed) is Place.USES
    }
    return substituted(formula, products)


def _times(formula: Formula, name: str) -> Formula:
    return call("times", formula, symbol(factor_of(name)))


def _substituted(network: Network, values: Mapping[str, Formula]) -> Network:
    """A copy with these formulas in place of some ids, wherever they are read."""

    def within(group: dict[str, Formula]) -> dict[str, Formula]:
        return {name: substituted(formula, values) for name, formula in group.items()}

    events = [
        replace(
            event,
            condition=substituted(event.condition, values),
            assignments=within(event.assignments),
            delay=event.delay and substituted(event.delay, values),
            priority=event.priority and substituted(event.priority, values),
        )
        for event in network.events
    ]
    changes = {
        name: [(reaction, substituted(share, values)) for reaction, share in pairs]
        for name, pairs in network.changes.items()
    }
    assignments, rules, initials = map(within, (network.assignments, network.rates, network.initials))
    found = replace(network, assignments=assignments, rates=rules, initials=initials, changes=changes, events=events)
    return replace(found, residuals=tuple(within(network.algebraic).items()))
