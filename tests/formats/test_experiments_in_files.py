"""Several experiments in tables, protocols and saved files."""

import io
import json
import re

import numpy as np
import pandas as pd
import pytest

import pyoed
from pyoed import (
    Control,
    Design,
    Experiment,
    InputError,
    PyOEDWarning,
    Sensor,
    read_measurements,
    read_protocol,
    read_schedule,
    write_protocol,
)

pytestmark = pytest.mark.filterwarnings("ignore::pyoed.PyOEDWarning")

MODEL = pyoed.Model(
    lambda t, x, u, p: [u.feed - p.k * x.drug], {"drug": 0}, ["k"], ["feed", "size"], [pyoed.Dose("drug", 0, "size")]
)
PLAIN = pyoed.Problem(
    MODEL,
    pyoed.Prior.lognormal({"k": 0.5}, sd=0.3),
    {"conc": Sensor("drug", 0.1, replicates=2), "pair": Sensor(["drug", lambda t, x, u, p: 2 * x.drug], 0.1)},
    [1, 2, 4],
    budget=20,
    controls={"feed": Control(0, 2, 2), "size": Control(0, 100)},
)
GROUPS = {
    "low": Experiment({"size": 12.5}, ["conc"], repeats=2),
    "high": Experiment({"feed": 0.123}, times=[1, 8]),
    "unused": Experiment(),
}
STUDY = PLAIN.replace(experiments=GROUPS)
NUMBERED = PLAIN.replace(sensors={"conc": PLAIN.sensors["conc"]}, experiments=2)
DESIGN = Design.join(
    {
        "low": Design({"feed": [0.26, 1], "size": 12.5}, [(1, "conc"), (1, "conc"), (4, "conc")]),
        "high": Design({"feed": 0.123, "size": 77.7}, [(1, "conc"), (8, "pair")]),
    }
)


def read(text, problem=STUDY, **options):
    data = read_measurements(io.StringIO(text), problem, **options)
    return data.drop(columns="sensor").to_numpy().tolist()


@pytest.mark.parametrize(
    "text",
    [
        "experiment,time,conc\nlow,1,5\nlow,2,3\nhigh,8,9\n",
        "time,sensor,value,Condition\n1,conc,5,Low\n2,conc,3, LOW\n8,conc,9,high\n",
        "Gärtank;time;conc\nlow;1;5\n;2;3\nhigh;8;9\n",
        "experiment,group,time,conc\nE7,low,1,5\nE7,low,2,3\nE7,high,8,9\n",
        "ID,ARM,SEX,TIME,AMT,EVID,conc\n1,low,m,0,12,4,.\n1,low,m,1,.,0,5\n2,low,f,0,12,4,.\n2,low,f,2,.,0,3\n"
        "3,high,f,0,77,4,.\n3,high,f,8,.,0,9\n",
        "arm,dose,time,conc\nlow,12.5,1,5\nlow,12.5,2,3\nhigh,77,8,9\n",
    ],
)
def test_a_column_that_separates_conditions_becomes_the_experiment(text):
    assert read(text) == [["low", 1, 5], ["low", 2, 3], ["high", 8, 9]]


def test_numbers_name_experiments_only_under_a_fitting_heading():
    expected = [["2", 1, 5], ["1", 1, 3]]
    assert read("experiment,ID,time,conc\n2.0,1,1,5\n1,2,1,3\n", NUMBERED) == expected
    with pytest.warns(PyOEDWarning, match="Read column 'ID' as the experiment"):
        assert read("ID,time,conc\n2,1,5\n1,1,3\n", NUMBERED) == expected
    with pytest.raises(InputError, match="no column 'experiment'"):
        read("replicate,time,conc\n2,1,5\n1,1,3\n", NUMBERED)
    alike = NUMBERED.replace(experiments={"1": Experiment(), "01": Experiment()})
    assert read("experiment,time,conc\n01,1,5\n1,1,3\n", alike) == [["01", 1, 5], ["1", 1, 3]]


def test_the_option_says_which_subjects_are_of_which_experiment():
    text = "ID,time,conc\n1,1,5\n2,1,3\n3,8,9\n4,1,7\n"
    named = {1: "low", 2: "low", "3": "high", 4: None}
    assert read(text, experiments=named) == [["low", 1, 5], ["low", 1, 3], ["high", 8, 9]]
    assert read("time,conc\n8,9\n", experiments="high") == [["high", 8, 9]]
    assert read(text, select={"ID": [1, 2, 4]}, experiments="low") == [["low", 1, 5], ["low", 1, 3], ["low", 1, 7]]


def test_each_run_has_its_own_clock():
    text = "experiment,ID,time,conc\nlow,a,9:00,5\nlow,a,10:00,4\nlow,b,9:00,3\nhigh,c,9:00,9\n"
    assert [row[1] for row in read(text, start="8:00", time_unit="h")] == [1, 2, 1, 1]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("time,conc\n1,5\n", {}, "no column 'experiment'.*experiments='low'"),
        ("experiment,time,conc\nlow,1,5\nhihg,1,5\n", {}, "row 3, column 'experiment'.*Did you mean 'high'"),
        ("experiment,time,conc\n,1,5\nlow,1,5\n", {}, "row 2.*name is missing"),
        ("ID,time,conc\n7,1,5\n8,1,5\n", {}, "row 2, column 'ID'.*experiments={'7': 'low'}"),
        ("ID,time,conc\n7,1,5\n8,1,5\n", {"experiments": {7: "low"}}, "row 3, column 'ID'.*Unknown label '8'"),
        ("ID,time,conc\n7,1,5\n", {"experiments": {7: "lo"}}, "In experiments=: Unknown experiment 'lo'"),
        ("ID,time,conc\n7,1,5\n8,1,5\n", {"experiments": "high"}, "2 subjects in experiment 'high'.*repeats=2"),
        ("arm,ID,time,conc\nlow,1,1,5\nlow,2,1,5\nlow,3,1,5\n", {}, "3 subjects in experiment 'low'"),
        ("arm,strain,time,conc\nlow,a,1,5\nlow,b,1,5\n", {}, "column 'strain'.*within experiment 'low'"),
        ("arm,Topf,time,conc\nlow,a,1,5\nlow,a,2,4\nlow,b,1,5\nlow,b,2,4\n", {}, "column 'Topf'.*separates"),
        ("arm,group,time,conc\nlow,high,1,5\n", {}, "this or column 'group' may name"),
        ("arm,time,conc\nhigh,8,5\nlow,8,5\n", {}, "row 3.*past the horizon, 4.*experiment 'low'"),
        ("arm,time,sensor,value\nlow,1,pair[drug],5\n", {}, "row 2: experiment 'low' has no sensor"),
    ],
)
def test_what_cannot_be_placed_stops_the_read(text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)


def test_a_plain_problem_pools_nothing(tmp_path):
    path = write_protocol(STUDY, DESIGN, tmp_path / "p.csv")
    for reader in (read_measurements, read_schedule, read_protocol):
        with pytest.raises(InputError, match="column 'experiment'.*has experiments="):
            reader(path, PLAIN)
    with pytest.raises(InputError, match="the problem has no experiments"):
        read("time,conc\n1,5\n", PLAIN, experiments="low")


@pytest.mark.parametrize("name", ["p.csv", "p.tsv", "p.xlsx"])
def test_a_protocol_has_every_run_and_reads_back(tmp_path, name):
    path = write_protocol(STUDY, DESIGN, tmp_path / name, units={"time": "h", "size": "mg"})
    assert write_protocol(STUDY, DESIGN, path) == path  # still empty, so it may be replaced
    assert read_protocol(path, STUDY) == DESIGN
    assert read_schedule(path, STUDY).equals(DESIGN.schedule)
    rows = pd.read_excel(path) if name == "p.xlsx" else pd.read_csv(path, sep=None, engine="python")
    readings, doses = (rows[rows["action"] == action] for action in ("read", "dose"))
    assert doses[["experiment", "repeat", "setting"]].to_numpy().tolist() == [
        ["low", 1, 12.5],
        ["low", 2, 12.5],
        ["high", 1, 77.7],
    ]
    assert list(readings["time"]) == [1, 1, 4, 1, 1, 4, 1, 8, 8]
    rows.loc[readings.index, "value"] = np.arange(9.0)
    data = read_measurements(rows, STUDY)
    assert list(data["experiment"]) == ["low"] * 6 + ["high"] * 3 and list(data["value"]) == list(range(9))
    rows.to_csv(filled := tmp_path / "filled.csv", index=False)
    with pytest.raises(InputError, match="overwrite=True"):
        write_protocol(STUDY, DESIGN, filled)


def test_repeats_that_differ_at_the_bench(tmp_path):
    text = write_protocol(STUDY, DESIGN, tmp_path / "p.csv").read_text()
    with pytest.raises(InputError, match="experiment 'low'.*other settings than the first"):
        read_protocol(io.StringIO(text.replace("low,2,0.0,set,feed,0.26", "low,2,0.0,set,feed,0.3")), STUDY)
    with pytest.warns(PyOEDWarning, match="repeats of experiment 'low' differ"):
        assert read_protocol(io.StringIO(text.replace("low,2,4.0,read", "low,2,3.9,read")), STUDY) == DESIGN


def test_rounding_leaves_fixed_settings_alone(tmp_path):
    found = read_protocol(write_protocol(STUDY, DESIGN, tmp_path / "p.csv", resolution={"feed": 0.5, "size": 5}), STUDY)
    assert {name: np.concatenate(list(own.values())).tolist() for name, own in found.controls.items()} == {
        "low": [0.5, 1, 12.5],
        "high": [0.123, 80],
    }


@pytest.mark.parametrize("names", [("1", "2"), ("=A1", "OCT4"), ("01", "1.0"), ("01", "1"), ("µ, high", "NA")])
@pytest.mark.parametrize("file", ["p.csv", "p.xlsx"])
def test_names_stay_text(tmp_path, names, file):
    problem = NUMBERED.replace(experiments=dict.fromkeys(names, Experiment()))
    design = pyoed.even_design(problem)
    assert read_protocol(write_protocol(problem, design, tmp_path / file), problem) == design


def test_a_number_that_may_be_either_of_two_names_stops_the_read():
    problem = NUMBERED.replace(experiments=dict.fromkeys(("01", "1"), Experiment()))
    data = pyoed.simulate(problem, pyoed.even_design(problem)).assign(experiment=1.0)
    with pytest.raises(pyoed.InputError, match="The choices are: '01', '1'"):
        pyoed.read_measurements(data, problem)


def test_saved_experiments(tmp_path):
    mixed = Design(DESIGN.controls | {"idle": {}}, DESIGN.schedule[::-1], switches={"low": {"feed": [2.0]}})
    result = pyoed.Result(mixed, DESIGN, 1.0, pyoed.Status.CONVERGED, "embedded", "eig", 0)
    found = pyoed.load(path := pyoed.save(result, tmp_path / "r.json"))
    assert (found.design, found.relaxed) == (mixed, DESIGN) and list(found.design.switches["low"]["feed"]) == [2]
    assert json.loads(text := path.read_text())["version"] == 2
    for old, new in [('"name": "high"', '"name": "other"'), ('"experiments"', '"controls"'), ('"experiment"', '"e"')]:
        path.write_text(text.replace(old, new))
        with pytest.raises(InputError, match="damaged"):
            pyoed.load(path)


def test_shuffled_cells_give_a_result_or_one_of_our_errors(tmp_path):
    rng, outcomes = np.random.default_rng(2), set()
    protocol = write_protocol(STUDY, DESIGN, tmp_path / "p.csv").read_text().replace("conc,\n", "conc,1\n")
    texts = [protocol, "ID,ARM,TIME,AMT,EVID,conc\n1,low,0,12,4,.\n1,low,1,.,0,5\n2,low,2,.,0,3\n3,high,8,.,0,9\n"]
    pieces = [
        *",\n.",
        "",
        "",
        "low",
        "high",
        "1",
        "2",
        "inf",
        "experiment",
        "repeat",
        "ID",
        "arm",
        "time",
        "set",
        "9:00",
    ]
    options = [{}, {}, {"experiments": "low"}, {"experiments": {1: "low", 2: None, 3: None}}, {"select": {"ID": 1}}]
    for _ in range(150):
        parts = re.split(r"([,\n])", texts[rng.integers(2)])
        for place in rng.integers(len(parts), size=rng.integers(1, 4)):
            parts[place] = pieces[rng.integers(len(pieces))]
        chosen = options[rng.integers(len(options))]
        for reader, given in [(read_measurements, chosen), (read_schedule, chosen), (read_protocol, {})]:
            try:
                found = reader(io.StringIO("".join(parts)), STUDY, **given)
                table = getattr(found, "schedule", found)
                assert table.notna().to_numpy().all() and set(table["experiment"]) <= set(GROUPS)
                outcomes.add(reader)
            except pyoed.PyOEDError:
                outcomes.add(None)
    assert len(outcomes) == 4


def test_rounding_past_a_limit_is_warned_of(tmp_path):
    problem = PLAIN.replace(constraints={"peak": pyoed.Constraint("drug", high=9)})
    design = Design({"feed": 0, "size": 8.9}, [(1, "conc")])
    assert problem.violations(design) == []
    with pytest.warns(PyOEDWarning, match="breaks the limit 'peak'"):
        write_protocol(problem, design, tmp_path / "p.csv", resolution={"size": 5})
