"""Observables that a study does not have yet: new assays, and old ones on a new gel.

Each is made as the rows that it would add to the observable and parameter tables, and those are read like any others.
"""

import difflib
import math
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import linalg

from pyoed.errors import InputError
from pyoed.formats.petab.contents import Contents, new_id
from pyoed.formats.petab.files import Row
from pyoed.formats.petab.maths import Vocabulary, call, ids_of, offsets_of, substituted, symbol, with_ids
from pyoed.formats.petab.observations import LIMIT, Observable, read_observables
from pyoed.formats.petab.options import NewObservable
from pyoed.formats.petab.parameters import read_parameter
from pyoed.formats.petab.perturbations import as_perturbed
from pyoed.formats.petab.printing import as_text
from pyoed.formats.sbml.network import Formula, constant
from pyoed.formats.sbml.operators import CONSTANTS
from pyoed.probability.component import Component
from pyoed.probability.links import Exponential
from pyoed.probability.mixture import smoothed
from pyoed.probability.prior import ContinuousPrior, Prior, SamplePrior, as_prior

SCALE_SPREAD, OFFSET_SPREAD = 10.0, 3.0  # the geometric standard deviations of the new parameters, about 1
_BOUND = 1e8
_ALIKE = 0.8  # difflib's ratio from which a new name counts as a slip of the pen
_NAME = re.compile(r"(?<![\w.])[A-Za-z_]\w*(?![\w.]|\s*\()", re.ASCII)
_SIGMA = {"gaussian": ("normal", 1.0), "laplace": ("laplace", math.sqrt(2))}
_SIGMA |= {"lognormal": _SIGMA["gaussian"], "loglaplace": _SIGMA["laplace"]}
Cells = dict[str, str]


@dataclass
class Assays:
    """What has been added to a study's observables.

    Attributes:
        ids: by the user's name of each new assay, its id in the tables.
        gels: by each old observable that gets a scale of its own, the id of that copy.
        observables, parameters: the new rows of the two tables, by id.
        spreads: the geometric standard deviation of each new parameter's log-normal prior, whose median is 1.
    """

    contents: Contents
    ids: dict[str, str] = field(default_factory=dict)
    gels: dict[str, str] = field(default_factory=dict)
    observables: dict[str, Cells] = field(default_factory=dict)
    parameters: dict[str, Cells] = field(default_factory=dict)
    spreads: dict[str, float] = field(default_factory=dict)

    def add(self, assays: Mapping[str, NewObservable]) -> None:
        """Add new assays. One that an earlier round has added just so is taken up."""
        for name, assay in assays.items():
            Row("A new observable", {"id": name}).id("id")
            own = f"assay_{name}" if name in self.contents.network.quantities else name  # PEtab keeps the two apart
            try:
                output = self._formula(assay.formula)
                if ids_of(output) <= {*self.spreads}:
                    raise InputError(f"{assay.formula!r} reads nothing of the model. Give a formula in its species.")
                observable = Observable(output, constant(assay.noise), "lognormal", ((), ()), assay.detection_limit)
                if own not in self.contents.observables:
                    self._add_observable(own, observable)
                elif observable_row(own, self.contents.observables[own], 2) != observable_row(own, observable, 2):
                    raise InputError(
                        "The study has an observable of that id, with another formula or noise. Rename it."
                    )
            except InputError as error:
                raise InputError(f"In the new observable {name!r}: {error}") from None
            self.ids[name] = own

    def add_gel(self, name: str) -> None:
        """Add the observable `name` on a new gel: a new scale times its old formula, with a new factor on each offset.

        Noise that is not on the logarithm grows with the scale, so that a longer exposure is no more precise.
        """
        contents, old = self.contents, self.contents.observables[name]
        taken = contents.ids
        own = next(f"{name}_gel{n}" for n in range(2, len(taken) + 3) if f"{name}_gel{n}" not in taken)
        placeholders = tuple(
            tuple(f"{kind}Parameter{number}_{own}" for number in range(1, len(group) + 1))
            for kind, group in zip(("observable", "noise"), old.placeholders, strict=True)
        )
        new = dict(zip(sum(old.placeholders, ()), map(symbol, sum(placeholders, ())), strict=True))
        self._add_parameter(scale := new_id(f"scale_{own}", taken), SCALE_SPREAD)
        for offset in sorted(offsets_of(old.output, {*old.placeholders[0], *contents.nuisances})):
            self._add_parameter(factor := new_id(f"offset_{own}", taken), OFFSET_SPREAD)
            new[offset] = call("times", symbol(factor), new.get(offset, symbol(offset)))
        output, sigma = call("times", symbol(scale), substituted(old.output, new)), substituted(old.sigma, new)
        sigma = sigma if old.noise.startswith("log") else call("times", symbol(scale), sigma)
        self._add_observable(own, Observable(output, sigma, old.noise, placeholders, old.detection_limit))
        self.gels[name] = own

    def _formula(self, text: str) -> Formula:
        """Parse a new assay's formula. Each name that the study lacks becomes a new parameter."""
        contents = self.contents
        known = {*contents.conditions.aliases, *contents.observables, *CONSTANTS, "time"}
        for name in dict.fromkeys(_NAME.findall(text)):
            if name not in known and not contents.network.knows(name):
                _check_spelling(name, {*contents.network.quantities, *contents.observables} - {*self.spreads}, contents)
                self._add_parameter(name, SCALE_SPREAD)
        return read_formula(self.contents, text)

    def _add_parameter(self, name: str, spread: float) -> None:
        contents = self.contents
        if name in contents.ids:
            raise InputError(f"{name!r} is the id of a condition or an experiment. Choose another name.")
        cells = {"parameterId": name, "lowerBound": repr(1 / _BOUND), "upperBound": repr(_BOUND), "nominalValue": "1"}
        if contents.files.version == 1:
            cells |= {"parameterScale": "log10", "estimate": "1", "objectivePriorType": "parameterScaleNormal"}
            cells["objectivePriorParameters"] = f"0;{math.log10(spread)!r}"
        else:
            cells |= {"estimate": "true", "priorDistribution": "log-normal"}
            cells["priorParameters"] = f"0;{math.log(spread)!r}"
        self.parameters[name], self.spreads[name] = cells, spread
        parameter = read_parameter(Row(f"The new parameter {name!r}", cells), contents.files.version)
        network = with_ids(contents.network, [name])
        self.contents = replace(contents, network=network, parameters=contents.parameters | {name: parameter})

    def _add_observable(self, name: str, observable: Observable) -> None:
        contents = self.contents
        if name in contents.ids:
            raise InputError(f"{name!r} is the id of something else. Choose another name.")
        self.observables[name] = cells = observable_row(name, observable, contents.files.version)
        row, vocabulary = Row(f"The new observable {name!r}", cells), Vocabulary(contents.network, {})
        found = read_observables({name: row}, contents.files.version, vocabulary)
        self.contents = replace(contents, observables=contents.observables | found)


def species(contents: Contents) -> list[str]:
    """The ids that an assay could read: each species and other state that changes, or that a rule computes."""
    network, changed = contents.network, contents.network.changed
    return [
        name
        for name, each in network.quantities.items()
        if (name in changed and each.kind in ("species", "parameter"))
        or (name in network.assignments and each.kind == "species")
    ]


def with_scales(prior: Prior, spreads: Mapping[str, float]) -> Prior:
    """The prior with an independent log-normal for each new parameter that it lacks. A point guess gets their medians.

    Samples are smoothed first. With one value of a new scale each, a reading of that scale would tell them apart.
    """
    if not (new := {name: spread for name, spread in spreads.items() if name not in prior.names}):
        return prior
    if prior.is_point:
        return as_prior(prior.mean.to_dict() | dict.fromkeys(new, 1.0))
    components = [
        Component(
            each.weight,
            np.append(each.mean, np.zeros(len(new))),
            linalg.block_diag(each.factor, np.diag(np.log(list(new.values())))),
            (*each.links, *[Exponential()] * len(new)),
        )
        for each in (smoothed(prior) if isinstance(prior, SamplePrior) else prior).as_components()
    ]
    return ContinuousPrior([*prior.names, *new], components)


def read_formula(contents: Contents, text: str, *, perturbed: bool = True) -> Formula:
    """Parse a formula in the study's ids. An observable in it is written out, if it has no placeholders.

    With `perturbed`, a rate stands for its value in the experiment, and else for that in the parameter table.
    """
    formula = Vocabulary(contents.network, contents.conditions.aliases, contents.observables).read(text.strip())
    formula = as_perturbed(contents, formula) if perturbed else formula
    observed = {name: contents.observables[name] for name in ids_of(formula) - contents.network.quantities.keys()}
    for name in (name for name, each in observed.items() if each.placeholders[0]):
        raise InputError(f"The observable {name!r} has placeholders. Write its formula out, with what they stand for.")
    return substituted(formula, {name: each.output for name, each in observed.items()})


def observable_row(name: str, observable: Observable, version: int) -> Cells:
    """The row of the observable table that states an observable."""
    (law, factor), is_log = _SIGMA[observable.noise], observable.noise.startswith("log")
    sigma = observable.sigma if factor == 1 else call("divide", observable.sigma, factor)
    cells = {"observableId": name, "observableFormula": as_text(observable.output), "noiseFormula": as_text(sigma)}
    if version == 1:
        cells |= {"observableTransformation": "log" if is_log else "lin", "noiseDistribution": law}
    else:
        cells["noiseDistribution"] = "log-" * is_log + law
        cells["observablePlaceholders"], cells["noisePlaceholders"] = map(";".join, observable.placeholders)
    return cells | ({} if observable.detection_limit is None else {LIMIT: repr(observable.detection_limit)})


def _check_spelling(name: str, known: Collection[str], contents: Contents) -> None:
    """Refuse a new name that is nearly an id. `new_x`, `scale_ID` and a numbered old scale are meant to be new."""
    folded, nuisances = {each.casefold(): each for each in sorted(known)}, contents.nuisances
    for near in map(folded.__getitem__, difflib.get_close_matches(name.casefold(), folded, 3, _ALIKE)):
        is_sibling = near in nuisances and name.startswith(near.rstrip("0123456789"))
        if not (name.startswith("new_") or name.endswith(f"_{near}") or is_sibling):
            raise InputError(f"Unknown id {name!r}. Did you mean {near!r}? If it is a new scale, call it new_{name}.")
