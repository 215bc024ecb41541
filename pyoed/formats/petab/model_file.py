"""A copy of the SBML file with the factors of `perturbations`. It is flat, and without notes and annotations."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import libsbml

from pyoed.errors import InputError
from pyoed.formats.petab.perturbations import Place, factor_of
from pyoed.formats.sbml.document import read_document


def extended_model(path: Path, places: Mapping[str, Place], products: Mapping[str, tuple[str, float]]) -> bytes:
    """The file with a factor on each id of `places`, and for each of the `products` a parameter `id * number`."""
    document = read_document(path)
    if (document.getLevel(), document.getVersion()) < (2, 2) and not document.setLevelAndVersion(2, 4, False):
        raise InputError(f"{path} is in an SBML without initial assignments. Export it as Level 3.")
    model = document.getModel()
    for name in (name for name, place in places.items() if place is Place.USES):
        _multiply_uses(model, name)
    for name, place in places.items():
        _add_parameter(model, factor_of(name))
        if place is Place.RULE:
            element = model.getReaction(name).getKineticLaw() if model.getReaction(name) else model.getRule(name)
            element.setMath(_apply(libsbml.AST_TIMES, element.getMath().deepCopy(), _name(factor_of(name))))
        elif place is Place.START and (value := _initial_value(model, name)) is not None:
            _assign(model, name, _apply(libsbml.AST_TIMES, value, _name(factor_of(name))))
    for name, (parameter, number) in products.items():
        if model.getElementBySId(parameter) is None:  # only the parameter table has it
            _add_parameter(model, parameter)
        _add_parameter(model, name)
        _assign(model, name, _apply(libsbml.AST_TIMES, _name(parameter), _number(number)))
    return str(libsbml.writeSBMLToString(document)).encode()


def _multiply_uses(model: Any, name: str) -> None:
    """Put `k * factor` for the constant `k`: in its reaction if it is local, else wherever no local one hides it."""
    reaction, _, short = name.rpartition(".")
    for element in [model.getReaction(reaction).getKineticLaw()] if reaction else model.getListOfAllElements():
        is_hidden = not reaction and isinstance(element, libsbml.KineticLaw) and element.getParameter(short)
        if is_hidden or isinstance(element, libsbml.FunctionDefinition) or not hasattr(element, "setMath"):
            continue
        if element.getMath() is not None:
            waiting = [maths := element.getMath().deepCopy()]
            while waiting:
                node = waiting.pop()
                waiting += [node.getChild(index) for index in range(node.getNumChildren())]
                if node.getType() == libsbml.AST_NAME and node.getName() == short:
                    node.setType(libsbml.AST_TIMES)
                    node.addChild(_name(short))
                    node.addChild(_name(factor_of(name)))
            element.setMath(maths)


def _initial_value(model: Any, name: str) -> Any:
    """The maths of an id's initial value, as a concentration or an amount, whichever the id stands for; or None."""
    if (assignment := model.getInitialAssignment(name)) is not None and assignment.isSetMath():
        return assignment.getMath().deepCopy()
    if (species := model.getSpecies(name)) is None:
        return _number(model.getParameter(name).getValue()) if model.getParameter(name).isSetValue() else None
    size = model.getCompartment(species.getCompartment())
    is_amount = species.getHasOnlySubstanceUnits() or size.getSpatialDimensionsAsDouble() == 0
    if species.isSetInitialConcentration():
        value = _number(species.getInitialConcentration())
        return _apply(libsbml.AST_TIMES, value, _name(size.getId())) if is_amount else value
    if not species.isSetInitialAmount():
        return None
    value = _number(species.getInitialAmount())
    return value if is_amount else _apply(libsbml.AST_DIVIDE, value, _name(size.getId()))


def _add_parameter(model: Any, name: str) -> None:
    parameter = model.createParameter()
    parameter.setId(name)
    parameter.setValue(1)
    parameter.setConstant(True)


def _assign(model: Any, name: str, maths: Any) -> None:
    assignment = model.getInitialAssignment(name) or model.createInitialAssignment()
    assignment.setSymbol(name)
    assignment.setMath(maths)


def _name(name: str) -> Any:
    (node := libsbml.ASTNode(libsbml.AST_NAME)).setName(name)
    return node


def _number(value: float) -> Any:
    (node := libsbml.ASTNode(libsbml.AST_REAL)).setValue(float(value))
    return node


def _apply(operator: int, *operands: Any) -> Any:
    node = libsbml.ASTNode(operator)
    for operand in operands:
        node.addChild(operand)
    return node
