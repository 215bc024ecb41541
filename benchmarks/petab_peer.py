"""A PEtab problem of version 1 at its nominal values, by the petab library and libroadrunner alone."""

from pathlib import Path
from typing import Any

import libsbml
import numpy as np
import pandas as pd
import petab.v1 as petab
import roadrunner
import sympy
from petab.v1.math import sympify_petab

from pyoed.arrays import Array

_FORMULAS = ["observableFormula", "noiseFormula"]
_STEADY = 1e8  # a time by which every model of the collection has come to rest


def peer(path: Path) -> tuple[Array, float]:
    """The simulated value of each measurement, and the log likelihood."""
    problem = petab.Problem.from_yaml(path)
    try:
        return _simulated(problem, 1e-16)
    except RuntimeError:  # it does not stop at a switch in time, and cannot cross one at that tolerance
        return _simulated(problem, 1e-11)


def _simulated(problem: Any, atol: float) -> tuple[Array, float]:
    nominal = problem.parameter_df["nominalValue"].astype(float).to_dict()
    data = problem.measurement_df.reset_index(drop=True)
    before = data.get("preequilibrationConditionId", pd.Series("", data.index)).fillna("")
    table = problem.observable_df
    formulas = {name: list(map(sympify_petab, row)) for name, row in table[_FORMULAS].iterrows()}
    found, total, runners = np.empty(len(data)), 0.0, {}
    for (first, condition), rows in data.groupby([before, "simulationConditionId"]):
        if not first or first not in runners:
            runner = _runner(problem, nominal | _settings(problem, first or condition, nominal), atol)
            if first:
                runner.simulate(0, _STEADY, 2)
                runners[first] = runner.saveStateS()
        if first:
            runner.loadStateS(runners[first])
            runner.model.setTime(0)
            for name, value in _settings(problem, condition, nominal).items():
                runner[_selection(problem, name)] = value
        now = 0.0
        for time, readings in rows.groupby(np.minimum(rows["time"].astype(float), _STEADY)):
            if time > now:
                runner.simulate(now, time, 2)
                now = time
            for index, row in readings.iterrows():
                (output, noise), observable = formulas[row["observableId"]], table.loc[row["observableId"]].dropna()
                found[index] = _observed(problem, runner, output, row, nominal)
                sigma = _observed(problem, runner, noise, row, nominal | {row["observableId"]: found[index]})
                scale, kind = observable.get("observableTransformation", "lin"), observable.get("noiseDistribution")
                total += petab.calculate_single_llh(row["measurement"], found[index], scale, kind or "normal", sigma)
    return found, float(total)


def _settings(problem: Any, condition: str, nominal: dict[str, float]) -> dict[str, float]:
    row = problem.condition_df.loc[condition].drop("conditionName", errors="ignore").dropna()
    return {name: nominal[value] if value in nominal else float(value) for name, value in row.items()}


def _runner(problem: Any, values: dict[str, float], atol: float) -> Any:
    document = problem.model.sbml_document.clone()
    model = document.getModel()
    for name, value in values.items():
        if (element := model.getElementBySId(name)) is not None and element.getElementName() != "localParameter":
            model.removeInitialAssignment(name)
            if isinstance(element, libsbml.Species):
                amount = element.getHasOnlySubstanceUnits()
                (element.setInitialAmount if amount else element.setInitialConcentration)(value)
            else:
                (element.setSize if isinstance(element, libsbml.Compartment) else element.setValue)(value)
    runner = roadrunner.RoadRunner(libsbml.writeSBMLToString(document))
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-11, atol
    runner.integrator.maximum_num_steps = 200_000
    return runner


def _selection(problem: Any, name: str) -> str:
    species = problem.model.sbml_model.getSpecies(name)
    return name if species is None or species.getHasOnlySubstanceUnits() else f"[{name}]"


def _overrides(row: Any, kind: str, nominal: dict[str, float]) -> dict[str, float]:
    given = petab.split_parameter_replacement_list(row.get(f"{kind}Parameters"))
    return {f"{kind}Parameter{n}_{row['observableId']}": nominal.get(each, each) for n, each in enumerate(given, 1)}


def _observed(problem: Any, runner: Any, formula: Any, row: Any, nominal: dict[str, float]) -> float:
    known = nominal | _overrides(row, "observable", nominal) | _overrides(row, "noise", nominal) | {"time": row["time"]}
    values = {
        each: sympy.Float(known[each.name] if each.name in known else runner[_selection(problem, each.name)])
        for each in formula.free_symbols
    }
    return float(formula.xreplace(values))
