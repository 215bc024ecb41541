"""A study's next experiments, and their tables."""

import numpy as np
import pandas as pd
import pytest
from petab_writer import TABLES, TANK, is_valid, write_petab
from sbml_writer import initial, parameter, reaction

import pyoed
from pyoed.formats.petab.design_space import DesignOptions, DesignSpace
from pyoed.formats.petab.writing import write_tables

PRIOR = pyoed.Prior.lognormal({"k": 0.5}, sd=0.2)
STUDIES = {
    1: {
        "condition": "conditionId feed S | rest 4 - | a 1 5 | b 2 6 | spare 3 7",
        "observable": "observableId observableFormula noiseFormula | y observableParameter1_y*S noiseParameter1_y",
        "measurement": "observableId preequilibrationConditionId simulationConditionId time measurement "
        "observableParameters noiseParameters | y rest a 1 2 k 0.1 | y rest a 2 2 k 0.2 | y rest b 4 2 k 0.9",
    },
    2: {
        "condition": "conditionId targetId targetValue | rest feed 4 | c feed 2 | more S S+1",
        "experiment": "experimentId time conditionId | a -inf rest | a 0 c | a 0.5 more | b -inf rest | b 0 -",
    },
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("vary", [{}, {"feed": (0.0, 9.0), "S": (1.0, 2.0)}], ids=["chosen", "varied"])
@pytest.mark.parametrize("version", [1, 2])
def test_the_new_tables_are_valid_and_mean_what_was_designed(tmp_path, version, vary):
    contents = pyoed.read_petab(write_petab(tmp_path, version, **STUDIES[version])).contents
    space = DesignSpace(contents, DesignOptions(6, vary={"feed": vary["feed"]} if vary and version == 2 else vary))
    problem = space.problem(PRIOR)
    design = pyoed.even_design(problem)
    path = write_tables(space, design, tmp_path / "plan")
    table = pd.read_csv(path.with_name("measurements.tsv"), sep="\t")
    table.assign(measurement=1.0).to_csv(path.with_name("measurements.tsv"), sep="\t", index=False)
    assert is_valid(path, version)
    read = pyoed.read_petab(path).simulate().tail(len(table))
    planned = pyoed.simulate(problem, design, {"k": 0.5})
    assert len(table) == 6 and list(read["experiment"]) == list(planned["experiment"])
    np.testing.assert_allclose(read["simulation"], planned["value"], rtol=1e-5)
    assert set(read["sigma"]) == {0.2 if version == 1 else 0.5}


@pytest.mark.parametrize("file", ["protocol.csv", "protocol.xlsx"])
def test_the_protocol_has_the_steps_of_each_condition_and_no_others(tmp_path, file):
    tables = {
        "condition": "conditionId targetId targetValue | rest feed 4 | c feed 2 | more S S+1 | low feed k",
        "experiment": "experimentId time conditionId | a -inf rest | a 0 c | a 0.5 more | b 0 low",
    }
    problem = DesignSpace(pyoed.read_petab(write_petab(tmp_path, 2, **tables)).contents, DesignOptions(2)).problem(
        PRIOR
    )
    design = pyoed.even_design(problem)
    path = pyoed.write_protocol(problem, design, tmp_path / file, units={"feed": "mM"})
    table = (pd.read_csv if file.endswith("csv") else pd.read_excel)(path, dtype=str).fillna("")
    steps = table[table["action"] != "read"].replace(r"\.0$", "", regex=True)
    assert steps[["experiment", "time", "action", "item", "setting", "unit"]].to_numpy().tolist() == [
        ["next_a", "before the start", "set", "feed", "4", "mM"],
        ["next_a", "before the start", "equilibrate", "", "", ""],
        ["next_a", "0", "set", "feed", "2", "mM"],
        ["next_a", "0.5", "set", "S", "S+1", ""],
        ["next_b", "0", "set", "feed", "k", "mM"],
    ]
    assert pyoed.read_protocol(path, problem) == design
    with pytest.raises(pyoed.InputError, match="sets 'S' to S.1 at the time 0.5.*table of conditions"):
        pyoed.read_protocol(table.replace("S+1", "S+2"), problem)


def test_tables_of_the_users_own_are_not_replaced(tmp_path):
    space = DesignSpace(pyoed.read_petab(write_petab(tmp_path)).contents, DesignOptions(2))
    design, own = pyoed.even_design(space.problem(PRIOR)), tmp_path / "own" / "conditions.tsv"
    own.parent.mkdir()
    own.write_text("conditionId\nmine\n")
    with pytest.raises(pyoed.InputError, match="conditions.tsv is not from a plan"):
        write_tables(space, design, own.parent)
    assert own.read_text() == "conditionId\nmine\n"
    assert write_tables(space, design, tmp_path / "plan") == write_tables(space, design, tmp_path / "plan")


def test_the_defaults_follow_what_was_measured(tmp_path):
    contents = pyoed.read_petab(write_petab(tmp_path, **STUDIES[1])).contents
    parts = DesignSpace(contents, DesignOptions(6)).problem(PRIOR).parts
    assert list(parts) == ["next_a", "next_b"]
    np.testing.assert_allclose(parts["next_b"].times, np.arange(1, 21) / 5)
    spare = DesignSpace(contents, DesignOptions(6, conditions=["spare"], times=[1])).problem(PRIOR)
    assert spare.sensors["y"].replicates == 6
    assert pyoed.simulate(spare, pyoed.even_design(spare), {"k": 0.5})["value"][0] == pytest.approx(
        3 + np.exp(-0.5) / 2
    )


def test_candidate_times_that_no_experiment_can_use_are_named(tmp_path):
    contents = pyoed.read_petab(write_petab(tmp_path, **STUDIES[1])).contents
    with pytest.warns(pyoed.PyOEDWarning, match="times -2.0 lie before"):
        space = DesignSpace(contents, DesignOptions(6, times=[-2, 0, 1]))
    assert list(space.problem(PRIOR).parts["next_a"].times) == [0, 1]


@pytest.mark.parametrize(("target", "lost"), [(None, "next_c0"), ("q", "next_c1")])
def test_the_shortlist_drops_the_experiment_that_tells_least(tmp_path, target, lost):
    """The lost one's readings lack `q`. Those of `c0`, which has no feed, hardly depend on `k`."""
    rows = " | ".join(f"y c{j} 9 1 {0 if f'next_c{j}' == lost else 9}" for j in range(13))
    tables = {
        "parameter": f"{TABLES[1]['parameter']} | q log10 0.01 10 1 1",
        "observable": "observableId observableFormula noiseFormula | y S+q*observableParameter1_y 0.5",
        "condition": "conditionId feed | c0 0 | " + " | ".join(f"c{j} {2 + j / 100}" for j in range(1, 13)),
        "measurement": f"observableId simulationConditionId time measurement observableParameters | {rows}",
    }
    prior = pyoed.Prior.lognormal({"k": 0.5, "q": 1}, sd=0.2)
    problem = pyoed.read_petab(write_petab(tmp_path, **tables)).plan(prior, 2, target=target)
    assert {f"next_c{j}" for j in range(13)} - {*problem.parts} == {lost}


DOSED = (*TANK, parameter("dose", 1), initial("S", "3 * dose"))
MIXED = {
    "only some equilibrate": {
        "condition": "conditionId feed | a 1 | rest 4 | more 6",
        "measurement": "observableId preequilibrationConditionId simulationConditionId time measurement "
        "| y - a 1 2 | y rest a 2 2 | y more a 2 2",
    },
    "all equilibrate alike": {
        "condition": "conditionId feed | a 1 | rest 4",
        "measurement": "observableId preequilibrationConditionId simulationConditionId time measurement | y rest a 2 2",
    },
    "periods and late starts": {
        "condition": "conditionId targetId targetValue | rest feed 4 | c feed 2",
        "experiment": "experimentId time conditionId | a -inf rest | a 0.5 c | b 0 c | b 1 rest | d 0.2 -",
        "measurement": "observableId experimentId time measurement | y a 2 2 | y b 2 2 | y d 2 2",
    },
    "a later period repeats the first": {
        "experiment": "experimentId time conditionId | a 0 c | a 1 c",
        "measurement": "observableId experimentId time measurement | y a 2 2",
    },
}


@pytest.mark.parametrize("varied", ["dose", "feed", "S", "V"])
@pytest.mark.parametrize("study", MIXED)
def test_a_varied_id_acts_in_the_plan_as_in_its_tables(tmp_path, study, varied):
    path = write_petab(tmp_path, 1 + ("experiment" in MIXED[study]), DOSED, **MIXED[study])
    space = DesignSpace(pyoed.read_petab(path).contents, DesignOptions(3, [2], vary={varied: (5.0, 9.0)}))
    problem = space.problem(PRIOR)
    design = pyoed.even_design(problem)
    table = write_tables(space, design, tmp_path / "plan").with_name("measurements.tsv")
    pd.read_csv(table, sep="\t").assign(measurement=1.0).to_csv(table, sep="\t", index=False)
    planned = pyoed.simulate(problem, design, {"k": 0.5})["value"]
    read = pyoed.read_petab(table.with_name("problem.yaml")).simulate()["simulation"].tail(3)
    np.testing.assert_allclose(planned, read, rtol=1e-5)
    if (study, varied) == ("only some equilibrate", "dose"):
        dose = design.experiments["next_1"].controls[space.varied["dose"]][0]
        assert list(planned) == pytest.approx(2 + (np.array([3 * dose, 8, 12]) - 2) / np.e, rel=1e-5)


@pytest.mark.parametrize("name", ["leak", "drain.leak", "drain_leak", "drain_S"])
def test_what_a_condition_table_may_not_set_is_not_varied(tmp_path, name):
    path = write_petab(tmp_path, 1, (*TANK, reaction("drain", {"S": -1}, "leak * S", {"leak": 0.1})))
    with pytest.raises(pyoed.InputError, match=f"'{name}' belongs to one reaction"):
        DesignSpace(pyoed.read_petab(path).contents, DesignOptions(2, vary={name: (0.0, 2.0)}))
