"""From libsbml's objects to a Network. What pyoed cannot simulate, or what contradicts itself, is refused."""

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from pyoed.formats.sbml.algebraic import matched
from pyoed.formats.sbml.document import read_document
from pyoed.formats.sbml.mathml import translate
from pyoed.formats.sbml.network import Formula, Function, Network, Quantity, Term, Trigger, constant


def read_network(path: Path) -> Network:
    document = read_document(path)
    return _Extraction(document.getModel(), str(path)).network


def _label(element: Any) -> str:
    name = element.getIdAttribute() or element.getName()
    return f"the {element.getElementName()} " + (repr(name) if name else f"at line {element.getLine()}")


class _Extraction:
    def __init__(self, model: Any, origin: str) -> None:
        self.model = model
        self.network = Network(origin)
        self.placeholders: dict[str, str] = {}
        """The functions whose body is not their meaning, and what each stands for."""
        self.variables: list[str] = []
        """The ids that the file does not declare constant."""
        self.algebraic: list[tuple[str, Formula]] = []
        for definition in model.getListOfFunctionDefinitions():
            self.function(definition)
        for compartment in model.getListOfCompartments():
            known = compartment.isSetSize() or model.getLevel() == 1
            self.add(
                compartment.getId(), Quantity("compartment", compartment.getSize() if known else None), compartment
            )
        for parameter in model.getListOfParameters():
            self.parameter(parameter.getId(), parameter)
        for species in model.getListOfSpecies():
            self.species(species)
        for reaction in model.getListOfReactions():
            self.reaction(reaction)
        for rule in model.getListOfRules():
            self.rule(rule)
        for assignment in model.getListOfInitialAssignments():
            self.assign(self.network.initials, assignment, assignment.getSymbol())
        for event in model.getListOfEvents():
            self.event(event)
        for place, formula in (*self.network.formulas(), *self.algebraic):
            for term in formula:
                if term.kind == "id":
                    self.require(place, term.name)
        if self.algebraic:
            self.network = replace(self.network, residuals=matched(self.network, self.algebraic, self.variables))
        self.check_calls()

    def add(self, name: str, quantity: Quantity, element: Any = None) -> None:
        if name in self.network.quantities:
            raise self.network.refusal(f"two elements have the id {name!r}. Give each its own.")
        self.network.quantities[name] = quantity
        if element is not None and "." not in name and (self.model.getLevel() == 1 or not element.getConstant()):
            self.variables.append(name)

    def require(self, place: str, name: str, kind: str = "") -> Quantity:
        quantity = self.network.quantities.get(name)
        if quantity is None or kind not in ("", quantity.kind):
            raise self.network.refusal(f"{place} refers to the {kind or 'id'} {name!r}, which is not defined. Add it.")
        return quantity

    def maths(self, element: Any, place: str, renamed: Mapping[str, str] | None = None) -> Formula | None:
        """An element without maths has no effect."""
        if element is None or element.getMath() is None:
            if element is not None and self.model.getLevel() == 1:
                raise self.network.refusal(f"the formula of {place} cannot be read. Correct it.")
            return None
        return translate(element.getMath(), f"In {self.network.origin}: {place}", renamed)

    def function(self, definition: Any) -> None:
        if definition.getId() in self.network.functions:
            raise self.network.refusal(f"two functions have the id {definition.getId()!r}. Give each its own.")
        name = definition.getId()
        annotation = definition.getAnnotation()
        mark = annotation.getChild(0) if annotation is not None and annotation.getNumChildren() else None
        meaning = "" if mark is None else mark.getAttrValue("definition")
        if meaning.endswith("/Derivative"):
            self.network.functions[name] = Function(("x",), (Term("id", name="x"), Term("rateOf", 1)))
        elif mark is not None and mark.getName() == "distribution":  # the body is only the mean, or NaN
            self.placeholders[name] = f"a random draw ({meaning[:100]})"
        elif definition.getBody() is not None:
            arguments = tuple(definition.getArgument(index).getName() for index in range(definition.getNumArguments()))
            body = translate(definition.getBody(), f"In {self.network.origin}: {_label(definition)}")
            self.network.functions[name] = Function(arguments, body)
            if len(body) == 1 and math.isnan(body[0].number) and arguments:
                self.placeholders[name] = meaning[:100] or "something that the file does not define (its body is NaN)"

    def check_calls(self) -> None:
        """Refuse maths that calls a placeholder, directly or through other functions. An unused one is harmless."""
        functions, seen = self.network.functions, set[str]()
        waiting = list(self.network.formulas())
        while waiting:
            place, formula = waiting.pop()
            for name in sorted({term.name for term in formula if term.kind == "call"} - seen):
                if name in self.placeholders:
                    raise self.network.refusal(
                        f"{place} uses the function {name!r}, which stands for {self.placeholders[name]}. "
                        "pyoed cannot simulate that. Put a parameter in its place."
                    )
                seen.add(name)
                if name in functions:
                    waiting.append((place, functions[name].body))

    def parameter(self, name: str, parameter: Any) -> None:
        self.add(name, Quantity("parameter", parameter.getValue() if parameter.isSetValue() else None), parameter)

    def species(self, species: Any) -> None:
        compartment = species.getCompartment()
        self.require(_label(species), compartment, "compartment")
        conversion = species.getConversionFactor() or self.model.getConversionFactor()
        if conversion:
            self.require(_label(species), conversion, "parameter")
        as_concentration = species.isSetInitialConcentration()
        if as_concentration and species.isSetInitialAmount():
            raise self.network.refusal(f"{_label(species)} has an initial amount and a concentration. Keep one.")
        value = species.getInitialConcentration() if as_concentration else species.getInitialAmount()
        is_point = self.model.getCompartment(compartment).getSpatialDimensionsAsDouble() == 0
        quantity = Quantity(
            "species",
            value if as_concentration or species.isSetInitialAmount() else None,
            compartment,
            is_concentration=not (species.getHasOnlySubstanceUnits() or is_point),
            given_as_concentration=as_concentration,
            is_fixed=species.getBoundaryCondition() or species.getConstant(),
            conversion=conversion,
        )
        self.add(species.getId(), quantity, species)

    def reaction(self, reaction: Any) -> None:
        network, place, law = self.network, _label(reaction), reaction.getKineticLaw()
        name = reaction.getId()
        if reaction.isSetFast() and reaction.getFast():
            raise network.refusal(f"{place} is fast, which pyoed cannot simulate. Give it a high rate instead.")
        self.add(name, Quantity("reaction"))
        renamed = {}
        for parameter in [] if law is None else map(law.getParameter, range(law.getNumParameters())):
            renamed[parameter.getId()] = f"{name}.{parameter.getId()}"
            self.parameter(renamed[parameter.getId()], parameter)
        if rate := self.maths(law, place, renamed):
            network.assignments[name] = rate
        for sign, references in (("minus", reaction.getListOfReactants()), ("plus", reaction.getListOfProducts())):
            for reference in references:
                stoichiometry = self.stoichiometry(reference, place)
                if not self.require(place, reference.getSpecies(), "species").is_fixed:
                    if rate is None:
                        raise network.refusal(f"{place} has no kineticLaw, so its rate is unknown. Give it one.")
                    change = (name, (*stoichiometry, Term(sign, 1)))
                    network.changes.setdefault(reference.getSpecies(), []).append(change)

    def stoichiometry(self, reference: Any, place: str) -> Formula:
        """Level 3 has no default. One that is left out is 1, as in the earlier levels and in other simulators."""
        value = 1.0
        if reference.isSetStoichiometry() or self.model.getLevel() < 3:
            value = reference.getStoichiometry() / (reference.getDenominator() or math.nan)
        formula = self.maths(reference.getStoichiometryMath(), place) if reference.isSetStoichiometryMath() else None
        if name := reference.getId():
            self.add(name, Quantity("speciesReference", value), reference if self.model.getLevel() > 2 else None)
            if formula:
                self.network.assignments[name] = formula
            return (Term("id", name=name),)
        return formula or constant(value)

    def rule(self, rule: Any) -> None:
        network, name = self.network, rule.getVariable()
        if rule.isAlgebraic():
            if formula := self.maths(rule, _label(rule)):
                self.algebraic.append((_label(rule), formula))
            return
        if rule.isSetMath() and (name in network.changes or name in network.rates):
            raise network.refusal(f"{network.label(name)} has a rule, and another rule or a reaction. Keep one.")
        self.assign(network.rates if rule.isRate() else network.assignments, rule, name)

    def assign(self, group: dict[str, Formula], element: Any, name: str, owner: str = "") -> None:
        place = f"the {element.getElementName()} for {name!r}{owner}"
        if formula := self.maths(element, place):
            if self.require(place, name).kind == "reaction" or name in group or name in self.network.assignments:
                raise self.network.refusal(f"{place} sets what another element sets already. Keep one.")
            group[name] = formula

    def event(self, event: Any) -> None:
        place, trigger = _label(event), event.getTrigger()
        assignments: dict[str, Formula] = {}
        for assignment in event.getListOfEventAssignments():
            self.assign(assignments, assignment, assignment.getVariable(), f" in {place}")
        if assignments and (condition := self.maths(trigger, place)):
            modern = self.model.getLevel() > 2
            found = Trigger(
                place,
                condition,
                assignments,
                delay=self.maths(event.getDelay(), place),
                priority=self.maths(event.getPriority(), place),
                at_start=modern and not trigger.getInitialValue(),
                persistent=not modern or trigger.getPersistent(),
                reads_at_trigger=event.getUseValuesFromTriggerTime(),
            )
            self.network.events.append(found)
