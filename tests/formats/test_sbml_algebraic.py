"""SBML's algebraic rules, against closed forms."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sbml_writer import DECAY, compartment, event, initial, parameter, rate, reaction, rule, species, write
from scipy import special

import pyoed

TIMES = np.array([0, 1, 2.0])


def algebraic(formula):
    return rule(None, formula, "algebraicRule")


def course(model, output):
    return pyoed.trajectories(model, model.nominal, TIMES, outputs=[output], rtol=1e-9)[output]


def test_a_rule_determines_the_id_that_nothing_else_sets(tmp_path):
    path = write(tmp_path, *DECAY, parameter("z"), algebraic("z * exp(z) - S"))
    model = pickle.loads(pickle.dumps(pyoed.read_sbml(path, ["k"]))).replace(doses=[pyoed.Dose("S", 2, 1)])
    assert model.algebraic == ["z"]
    assert_allclose(course(model, "z"), special.lambertw(3 * np.exp(-TIMES / 2) + (TIMES == 2)).real, rtol=1e-7)
    with pytest.raises(pyoed.InputError, match="'z' is computed from other ids"):
        model.replace(parameters=["z"])


def test_an_initial_value_sees_the_solution_and_not_the_guess(tmp_path):
    parts = parameter("z", 100), algebraic("2 * z - S - 1"), parameter("y"), initial("y", "z"), rate("y", "1")
    assert_allclose(course(pyoed.read_sbml(write(tmp_path, *DECAY, *parts)), "y"), 2 + TIMES)


def test_a_compartment_from_a_rule_dilutes_its_species(tmp_path):
    parts = compartment("V", 7), species("S", initialConcentration=3), reaction("gain", {"S": 1}, "1")
    model = pyoed.read_sbml(write(tmp_path, *parts, algebraic("V - 2 - time")))
    assert_allclose(course(model, "S"), (6 + TIMES) / (2 + TIMES), rtol=1e-7)


def test_an_event_watches_and_reads_the_solution(tmp_path):
    parts = parameter("z", 1), algebraic("z^3 - S"), parameter("seen", 0)
    model = pyoed.read_sbml(write(tmp_path, *DECAY, *parts, event("low", "z < 1.2", {"seen": "z + time"})))
    assert_allclose(course(model, "seen"), [0, 0, 1.2 + 2 * np.log(3 / 1.2**3)], rtol=1e-7)


@pytest.mark.parametrize(
    "parts, message",
    [
        ([algebraic("S - 1")], "the algebraicRule at line .* has no id left to determine"),
        ([parameter("a"), parameter("b"), algebraic("a + b - S")], "could determine any of 'a'.*'b'"),
        ([parameter("z", 1), algebraic("z^3 - S"), initial("k", "z")], "'z', whose algebraicRule is not linear"),
        ([parameter("z", 1), algebraic("z - q")], "refers to the id 'q'"),
    ],
)
def test_rules_that_determine_nothing_or_too_little_are_refused(tmp_path, parts, message):
    with pytest.raises(pyoed.InputError, match=message):
        pyoed.read_sbml(write(tmp_path, *DECAY, *parts))


def test_petab_conditions_and_perturbations_reach_a_rule_but_not_its_id(tmp_path):
    from petab_writer import TANK, write_petab

    model = (*TANK, parameter("z"), parameter("c", 4), algebraic("z * exp(z) - c * k * feed * S"))
    observable = "observableId observableFormula noiseFormula | y z 0.5"
    study = pyoed.read_petab(write_petab(tmp_path, 1, model, observable=observable))
    problem = study.plan({"k": 0.5}, 2, times=[2], conditions="b", perturb={"c": 0.2})
    design = pyoed.even_design(problem)
    found = pyoed.simulate(problem, design, {"k": 0.5}, noise=False)["value"]
    assert_allclose(found, special.lambertw(np.array([4, 0.8]) * (4 - 1 / np.e)).real, rtol=1e-5)
    with pytest.raises(pyoed.InputError, match="'z' cannot be perturbed: an algebraic rule"):
        study.plan({"k": 0.5}, 2, perturb={"z": 0.2})
    with pytest.raises(pyoed.InputError, match="'z' is computed by a rule"):
        pyoed.read_petab(write_petab(tmp_path, 1, model, condition="conditionId z | a 1 | b 2"))
