"""Readings below a detection limit, as laboratories write them."""

import io
import re

import numpy as np
import pandas as pd
import pytest

import pyoed
from pyoed import Experiment, InputError, PyOEDWarning, Sensor, read_measurements

pytestmark = pytest.mark.filterwarnings("ignore::pyoed.PyOEDWarning")

MODEL = pyoed.Model(lambda t, x, u, p: [-p.k * x.conc], {"conc": 1.0}, ["k"])
ONE = pyoed.Problem(MODEL, {"k": 0.5}, {"conc": Sensor("conc", 0.1, detection_limit=0.05)}, [1, 8], budget=2)
TWO = ONE.replace(sensors={**ONE.sensors, "urine": Sensor("conc", 0.1)})
BOTH = ONE.replace(sensors={**ONE.sensors, "urine": Sensor("conc", 0.1, detection_limit=2)})
EXPECTED = [[1, "conc", 0.61, False], [8, "conc", 0.05, True]]


def read(text, problem=ONE, **options):
    return read_measurements(io.StringIO(text), problem, **options).to_numpy().tolist()


@pytest.mark.parametrize(
    "cell",
    ["<LOQ", "< lloq", "<LOD", "BLQ", "bql", "BLOQ", "BDL", "<0.05", "< 0,050", "≤5e-2", "<=.05", "＜0.05"]
    + ["BLQ<0.05", "BLQ (<0.05)", "BLQ<(0.0500)", "<LLOQ (0.05)", "below detection limit", "not detected", "0.01", "0"],
)
def test_marks_in_the_cell(cell):
    assert (
        read(f"time;conc\n1;0.61\n8;{cell}\n") == read(f"time;sensor;value\n1;conc;0.61\n8;conc;{cell}\n") == EXPECTED
    )


TABLES = [
    "ID,TIME,AMT,DV,CENS,LIMIT\n1,0,5,.,.,.\n1,1,.,0.61,0,.\n1,8,.,0.05,1,0\n",
    "TIME,DV,BLQ,LLOQ\n1,0.61,0,0.05\n8,.,1,0.05\n",
    "TIME,AMT,DV\n0,5,.\n1,0,0.61\n8,0,BLQ\n",
    "TIME,DV,CENS\n1,0.61,0\n8,0,1\n",
    "time,conc,bloq\n1,0.61,no\n8,0.025,yes\n",
    "time,conc,BLQ\n1,0.61,\n8,,BLQ\n",
    "time,conc,conc_BLQ\n1,0.61,F\n8,0.05,T\n",
    "time,sensor,value,below\n1,conc,0.61,False\n8,conc,0.05,True\n",
]


@pytest.mark.parametrize("text", TABLES)
def test_marks_in_a_column(text):
    assert read(text) == EXPECTED
    data = read_measurements(pd.read_csv(io.StringIO(text)), ONE)
    assert data.to_numpy().tolist() == EXPECTED and read_measurements(data, ONE).equals(data)


def test_the_column_exists_only_with_a_limit():
    assert read("time,conc\n1,0.05\n") == [[1, "conc", 0.05, False]]
    assert read("time,conc,BLQ\n1,0.01,0\n", ONE.replace(sensors={"conc": Sensor("conc", 0.1)})) == [[1, "conc", 0.01]]
    assert read("time,conc\n1,0.61\n8,BLQ\n", missing=["BLQ"]) == EXPECTED[:1]


def test_each_sensor_replicate_and_experiment_has_its_own():
    assert read("time,conc,urine\n8,<LOQ,<LOQ\n", BOTH) == [EXPECTED[1], [8, "urine", 2, True]]
    assert read("time,conc,urine,BLQ\n8,0,0.01,1\n", TWO) == [EXPECTED[1], [8, "urine", 0.01, False]]
    assert read("time,conc,\n8,0.07,BLQ\n") == [[8, "conc", 0.07, False], EXPECTED[1]]
    other = Experiment(sensors={"conc": Sensor("conc", 0.1, detection_limit=0.5)})
    study = ONE.replace(experiments={"a": Experiment(), "b": other})
    assert [row[3] for row in read("experiment,time,conc\na,8,BLQ\nb,8,BLQ\n", study)] == [0.05, 0.5]


def test_marked_rows_that_a_data_set_ignores_are_named():
    with pytest.warns(PyOEDWarning, match="below the limit, in row 3. To use them, set MDV to 0"):
        assert read("TIME,EVID,MDV,DV,BLQ\n1,0,0,0.61,0\n8,0,1,.,1\n") == EXPECTED[:1]


@pytest.mark.parametrize(
    ("text", "problem", "message"),
    [
        ("time,conc,urine\n8,1,<LOQ\n", TWO, "row 2, column 'urine'.*'urine' has none.*detection_limit="),
        ("time,conc\n8,<50\n", ONE, "row 2.*below 50, but the detection_limit of sensor 'conc' is 0.05"),
        ("time,conc\n8,<0.01\n", ONE, "below 0.01, but"),
        ("time,conc,CENS\n8,0.02,1\n", ONE, "below 0.02, but"),
        ("time,conc,BLQ\n8,0.3,1\n", ONE, "below 0.3, but"),
        ("time,conc,LLOQ\n8,BLQ,0.1\n", ONE, "column 'LLOQ'.*below 0.1, but"),
        ("time,conc,CENS\n8,9,-1\n", ONE, "column 'CENS'.*Only readings below"),
        ("time,conc\n8,>100\n", ONE, "only readings below"),
        ("time,conc\n8,ND\n", ONE, "not detected or not determined"),
        ("time,conc\n8,<0.05 mg/L\n", ONE, "without a unit"),
        ("time,conc\n<1,0.5\n", ONE, "column 'time'.*Only a reading"),
        ("time,conc,urine,BLQ\n8,0,0,1\n", BOTH, "not clear which value"),
        ("time,mean,sd,n\n1,0.6,0.1,3\n", ONE, "no detection limit"),
        ("time,mean,sd,n\n1,BLQ,0.1,3\n", ONE, "no detection limit"),
    ],
)
def test_what_does_not_fit_the_sensor_is_refused(text, problem, message):
    with pytest.raises(InputError, match=message):
        read(text, problem)


def test_shuffled_cells_give_a_table_or_one_of_our_errors():
    rng, outcomes = np.random.default_rng(3), set()
    pieces = [
        *",\n.<01",
        "",
        "<LOQ",
        "BLQ",
        "<0.05",
        "<1e999",
        "<-0",
        "CENS",
        "below",
        "urine",
        "urine blq",
        "LLOQ",
        "n",
    ]
    for _ in range(400):
        parts = re.split(r"([,\n])", TABLES[rng.integers(len(TABLES))])
        for place in rng.integers(len(parts), size=rng.integers(1, 4)):
            parts[place] = pieces[rng.integers(len(pieces))]
        try:
            data = read_measurements(io.StringIO("".join(parts)), (ONE, TWO, BOTH)[rng.integers(3)])
        except pyoed.PyOEDError:
            outcomes.add(None)
            continue
        own = data[data["sensor"] == "conc"]
        assert np.isfinite(data["value"]).all() and (own["value"] >= 0.05).all()
        assert (own["value"][own["below"]] == 0.05).all()
        outcomes.update(data["below"])
    assert outcomes == {None, True, False}
