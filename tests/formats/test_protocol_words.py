"""Protocols in an operator's and a clinic's terms: ramps, free switches, clock times, regimens and groups."""

import datetime as dt
import zoneinfo

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pyoed
from pyoed import Control, Design, Dose, Experiment, Sensor

TANK = pyoed.Model(lambda t, x, u, p: [u.feed - p.k * u.T * x.c], {"c": 1}, ["k"], ["T", "feed"])
HEAT, FEED = Control(30, 37, 6, shape="linear", max_rate=1.5), Control(0, 2, 3, movable=True)
UNITS = {"time": "h", "T": "°C", "feed": "L/h"}
PLAN = Design(
    {"T": [30, 30, 36, 36, 36, 33.5, 33.5], "feed": [0, 2, 0.5]},
    [(6, "c"), (24, "c")],
    switches={"feed": [12, 17.3]},
    ramps={"T": np.linspace(0, 24, 7)},
)


def tank(heat=HEAT, feed=FEED, **options):
    return pyoed.Problem(TANK, {"k": 0.01}, {"c": Sensor("c", 0.1)}, [6, 24], 2, {"T": heat, "feed": feed}, **options)


def written(tmp_path, problem, design, **options):
    path = pyoed.write_protocol(problem, design, tmp_path / "protocol.csv", **options)
    return pd.read_csv(path, keep_default_na=False, dtype=str)


def test_ramps_and_free_switches_stand_at_their_times(tmp_path):
    rows = written(tmp_path, tank(), PLAN, units=UNITS, start="2027-03-01 20:30")
    assert rows[["time (h)", "planned for", "action", "item", "setting", "details"]].to_numpy().tolist() == [
        ["0.0", "Mon 2027-03-01 20:30", "set", "T", "30.0", ""],
        ["0.0", "Mon 2027-03-01 20:30", "set", "feed", "0.0", ""],
        ["4.0", "Tue 2027-03-02 00:30", "ramp", "T", "36.0", "from 30 to 36 °C over 4 h"],
        ["6.0", "Tue 2027-03-02 02:30", "read", "", "", ""],
        ["12.0", "Tue 2027-03-02 08:30", "set", "feed", "2.0", ""],
        ["16.0", "Tue 2027-03-02 12:30", "ramp", "T", "33.5", "from 36 to 33.5 °C over 4 h"],
        ["17.3", "Tue 2027-03-02 13:48", "set", "feed", "0.5", ""],
        ["24.0", "Tue 2027-03-02 20:30", "read", "", "", ""],
    ]
    assert pyoed.read_protocol(tmp_path / "protocol.csv", tank()) == PLAN
    rows.loc[rows["action"] == "read", "value"] = ["1", "2"]
    assert pyoed.read_measurements(rows, tank())["value"].tolist() == [1, 2]
    assert "ramp to 36 from t = 4 to 8" in repr(PLAN)


def test_clock_times(tmp_path):
    def last(start):
        return written(tmp_path, tank(), PLAN, units=UNITS, start=start)["planned for"].iloc[-1]

    assert last("08:00") == "day 2, 08:00"
    assert last(dt.datetime(2027, 3, 27, 8, tzinfo=zoneinfo.ZoneInfo("Europe/Berlin"))) == "Sun 2027-03-28 09:00"
    with pytest.raises(pyoed.InputError, match="one clear moment"):
        last("03/04/2027 08:00")
    with pytest.raises(pyoed.InputError, match="unit of the model's time"):
        written(tmp_path, tank(), PLAN, start="08:00")


@pytest.mark.parametrize("seed", range(6))
def test_any_design_comes_back_from_a_protocol_and_a_saved_file(seed, tmp_path):
    problem = tank(
        HEAT.replace(movable=seed % 2 == 0), Control(levels=[0, 1], intervals=5, movable=True), experiments=2
    )
    rules, rng = problem.control_rules, np.random.default_rng(seed)
    places = rng.random(len(rules.low))
    places[1:3] = places[0]
    design = problem.design(rules.from_unit(places), np.eye(4)[:, :1] + np.eye(4)[:, 3:])
    assert pyoed.load(pyoed.save(design, tmp_path / "design.json")) == design
    path = tmp_path / ("protocol.xlsx" if seed % 3 else "protocol.csv")
    back = pyoed.read_protocol(pyoed.write_protocol(problem, design, path), problem)
    curves = (pyoed.simulate(problem, each, times=np.linspace(0, 24, 9))["value"] for each in (back, design))
    assert problem.violations(back) == [] and np.allclose(*curves, rtol=1e-5)
    with pytest.warns(pyoed.PyOEDWarning, match="^The settings in .* are rounded"):
        pyoed.write_protocol(problem, design, path, resolution={"time": 0.25, "T": 0.1})
    rows = pd.read_excel(path) if seed % 3 else pd.read_csv(path)
    assert not (rows["time"] % 0.25).any() and problem.violations(pyoed.read_protocol(path, problem)) == []


@pytest.mark.parametrize(
    ("row", "column", "cell", "words"),
    [
        (2, "duration", "3", "cannot bend at t = 7"),
        (2, "duration", "", "a ramp needs"),
        (2, "action", "set", "cannot jump"),
        (2, "time", "16", "must lie after the last"),
        (4, "time", "25", "within the horizon"),
        (4, "time", "", "time is missing"),
        (4, "action", "ramp", "a ramp needs"),
        (0, "time", "4", "does not set 'T' at the start"),
    ],
)
def test_rows_that_the_controls_cannot_follow(row, column, cell, words, tmp_path):
    rows = written(tmp_path, tank(), PLAN)
    rows.loc[row, column] = cell
    with pytest.raises(pyoed.InputError, match=words):
        pyoed.read_protocol(rows, tank())


def test_a_switch_that_came_late_is_read_back(tmp_path):
    rows = written(tmp_path, tank(), PLAN)
    rows.loc[4, "time"] = "12.5"
    assert pyoed.read_protocol(rows, tank()).switches["feed"].tolist() == [12.5, 17.3]
    with pytest.raises(pyoed.InputError, match="3 intervals, but its Control has 2"):
        pyoed.read_protocol(rows, tank(feed=FEED.replace(intervals=2)))


def trial():
    dose = Dose("c", 0, "size", every="gap", count=3, steady=True)
    model = pyoed.Model(
        lambda t, x, u, p: [-p.k * x.c * 70 / u.weight], {"c": 0}, ["k"], ["size", "gap", "weight"], [dose]
    )
    sensors = {"trough": Sensor("c", 0.5, before_dose=True), "peak": Sensor("c", 0.5)}
    groups = {name: Experiment({"gap": gap}, repeats=range(30)) for name, gap in (("twice", 12), ("once", 24))}
    controls = {"size": Control(1, 100), "weight": stats.norm(70, 10)}
    random = {"k": pyoed.Random(0.3)}
    return pyoed.Problem(model, {"k": 0.1}, sensors, [0, 24, 48], 99, controls, experiments=groups, random=random)


READ = [(0, "peak"), (0, "trough"), (24, "peak")]
GROUPS = Design.join({"twice": Design({"size": 50}, READ, repeats=3), "once": Design({"size": 100}, READ, repeats=2)})


def test_a_protocol_by_group(tmp_path):
    rows = written(tmp_path, trial(), GROUPS, units={"time": "h", "size": "mg"}, by_group=True)
    assert rows[["action", "item", "setting", "sensor", "details"]][:6].to_numpy().tolist() == [
        ["enrol", "subjects", "3", "", ""],
        ["record", "weight", "", "", "about 70 (90% of subjects between 53.55 and 86.45)"],
        ["read", "", "", "trough", "just before the dose"],
        ["dose", "c", "50.0", "", "every 12 h, 3 doses in all; at steady state on this regimen; with gap = 12.0"],
        ["read", "", "", "peak", ""],
        ["read", "", "", "peak", "just after the dose"],
    ]
    assert len(rows) == 12 and len(written(tmp_path, trial(), GROUPS)) == 2 + 5 * 5
    for source in (rows, tmp_path / "protocol.csv"):
        back = pyoed.read_protocol(source, trial())
        assert back.repeats == {"twice": 3, "once": 2}
        assert pyoed.fisher_information(trial(), back).equals(pyoed.fisher_information(trial(), GROUPS))
    windows = GROUPS.schedule.assign(earliest=GROUPS.schedule["time"], latest=np.arange(25.0, 31) + 0.0789)
    with_windows = written(tmp_path, trial(), GROUPS, windows=windows)
    assert with_windows["latest"][:6].tolist() == ["", "", "26.0", "", "25.0", "27.0"]
    assert pyoed.read_protocol(with_windows, trial()) == back
    with pytest.raises(pyoed.InputError, match="windows lacks the reading of 'peak' at t = 0"):
        written(tmp_path, trial(), GROUPS, windows=windows[1:])
    with pytest.raises(pyoed.InputError, match="no such step"):
        pyoed.read_protocol(rows.replace(regex={"3 doses": "4 doses"}), trial())
