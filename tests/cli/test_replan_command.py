"""`pyoed replan`, through two rounds of one protocol."""

import runpy

import pandas as pd
import pytest

import pyoed
from pyoed.cli import main

SCRIPT = """
import pyoed
model = pyoed.Model(lambda t, x, u, p: [p.b * u.feed], {"y": 0}, ["b"], ["feed"])
sensors = {"y": pyoed.Sensor("y", 0.1, detection_limit=0.5)}
problem = pyoed.Problem(model, {"b": 1.0}, sensors, range(1, 9), 4, {"feed": pyoed.Control(0, 2, 4)})
"""


def fill(path, values):
    table = pd.read_csv(path, dtype=str, keep_default_na=False)
    empty = table.index[(table["action"] == "read") & (table["value"] == "")]
    table.loc[empty[: len(values)], "value"] = values
    table.to_csv(path, index=False)


@pytest.mark.filterwarnings("ignore::pyoed.PyOEDWarning")
def test_the_new_protocol_keeps_the_values_and_serves_the_next_round(tmp_path, capsys):
    (script := tmp_path / "tank.py").write_text(SCRIPT)
    problem = runpy.run_path(str(script))["problem"]
    first = pyoed.Design({"feed": [0.3, 1, 0, 0]}, [(time, "y") for time in (1, 3, 4, 5)])
    fill(protocol := pyoed.write_protocol(problem, first, tmp_path / "first.csv"), ["<0.5", "1.6"])

    def run(path, now, out):
        flags = ["--now", now, "--out", str(tmp_path / out), "--engine", "embedded", "--unit", "time=h"]
        return main(["replan", str(script), str(path), *flags])

    assert run(protocol, "3", "second") == 0
    assert "2 reading(s) taken and 2 to come" in capsys.readouterr().out
    for name in ("protocol.xlsx", "protocol.csv"):
        second = pyoed.read_protocol(path := tmp_path / "second" / name, problem)
        assert second.controls["feed"].tolist() == [0.3, 1, 2, 2] and second.schedule["time"].tolist() == [1, 3, 7, 8]
        assert pyoed.read_measurements(path, problem).equals(pyoed.read_measurements(protocol, problem))
    fill(path, ["8.6"])
    assert run(path, "7", "second") == 1 and "another --out" in capsys.readouterr().err
    assert run(path, "7", "third") == 0
    assert pyoed.read_measurements(tmp_path / "third/protocol.csv", problem)["value"].tolist() == [0.5, 1.6, 8.6]
