"""Designs as NONMEM-style data sets. The truth is the superposition of the records, by NONMEM's rules."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pyoed
from pyoed import Control, Design, Dose, Experiment, Sensor

SENSORS = {"trough": Sensor("c", 0.5, before_dose=True), "peak": Sensor("c", 0.5)}
READ = [(5, "peak"), (12, "trough"), (24, "peak"), (24, "trough"), (50, "peak")]
GUESS = {"k": 0.1, "f": 1.0, "lag": 0.0}


def trial(doses, controls=None, **options):
    model = pyoed.Model(lambda t, x, u, p: [-p.k * x.c], {"c": 0}, list(GUESS), list(controls or {}), doses)
    return pyoed.Problem(model, GUESS, SENSORS, [5, 12, 24, 50], 99, controls, **options)


def written(tmp_path, problem, design):
    return pd.read_csv(pyoed.write_nonmem(problem, design, tmp_path / "data.csv", overwrite=True), na_values=".")


def predictions(records):
    """An additional dose acts after all records of its time."""
    given, found = [], []
    for row in records.reindex(columns=["TIME", "EVID", "AMT", "RATE", "II", "ADDL", "SS"]).fillna(0).itertuples():
        numbers = range(-300 * (row.SS > 0), int(row.ADDL) + 1) if row.EVID == 1 else ()
        given += [(row.TIME + n * row.II + 1e-9 * (n > 0), row.AMT, row.RATE or 1e9) for n in numbers]
        if row.EVID == 0:
            start, amount, rate = np.array([each for each in given if each[0] <= row.TIME]).T
            run = np.where(rate < 1e9, np.minimum(row.TIME - start, amount / rate), amount / rate)
            found.append((rate * -np.expm1(-0.1 * run) / 0.1 * np.exp(-0.1 * (row.TIME - start - run))).sum())
    return found


@pytest.mark.parametrize(
    ("doses", "size"),
    [
        ([Dose("c", 0, "size", every=12, count=5)], [70]),
        ([Dose("c", 0, 10), Dose("c", 0, "size", 2, every=8, count=6, steady=True)], [70]),
        ([Dose("c", lambda u, p: p.lag + 1, lambda u, p: p.f * u.size, every=6, count=8)], [70]),
        ([Dose("c", 0, "size", every=12, count=5), Dose("c", [1, 24], 5)], [70, 20]),
    ],
    ids=["regimen", "steady infusion", "lag and bioavailability", "titration"],
)
def test_the_records_give_the_levels_of_the_model(doses, size, tmp_path):
    problem, design = trial(doses, {"size": Control(0, 99, len(size))}), Design({"size": size}, READ)
    records = written(tmp_path, problem, design)
    levels = pyoed.simulate(problem, design).set_index(["time", "sensor"])["value"]
    observed = records[records["EVID"] == 0]
    assert predictions(records) == pytest.approx(
        levels[zip(observed["TIME"], observed["sensor"], strict=True)].tolist(), rel=1e-5
    )


def test_groups_covariates_and_the_way_back(tmp_path):
    groups = {"low": Experiment({"size": 20}, repeats=2), "high": Experiment({"size": 40})}
    problem = trial([Dose("c", 0, "size", every=12, count=5)], {"size": Control(0, 99)}, experiments=groups)
    design = Design.join(dict.fromkeys(groups, Design({}, READ)))
    records = written(tmp_path, problem, design)
    assert (tmp_path / "data.csv").read_text().splitlines()[:7] == [
        "ID,TIME,EVID,AMT,CMT,II,ADDL,DV,MDV,DVID,experiment,sensor",
        "1,0,1,20,1,12,1,.,1,.,low,.",
        "1,5,0,.,.,.,.,.,0,2,low,peak",
        "1,12,0,.,.,.,.,.,0,1,low,trough",
        "1,24,0,.,.,.,.,.,0,1,low,trough",
        "1,24,1,20,1,12,2,.,1,.,low,.",
        "1,24,0,.,.,.,.,.,0,2,low,peak",
    ]
    records.loc[records["EVID"] == 0, "DV"] = [y for _, own in records.groupby("ID") for y in predictions(own)]
    with pytest.warns(pyoed.PyOEDWarning):
        found = pyoed.fit(problem.replace(prior={**GUESS, "k": stats.uniform(0, 1)}), design, records, starts=2)
    assert found.estimate["k"] == pytest.approx(0.1, rel=1e-5)
    by_weight = trial([Dose("c", 0, lambda u, p: 2 * u.weight)], {"weight": stats.norm(70, 9)})
    assert written(tmp_path, by_weight, Design({}, READ))[["AMT", "weight"]].isna().all(axis=None)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["data set", "protocol"])
def test_a_filled_in_table_gives_the_fit_of_the_design_itself(kind, tmp_path):
    dose = Dose("c", 0, lambda u, p: p.f * u.size, every="gap", count=3, steady=True)
    names = ["size", "gap", "weight"]
    model = pyoed.Model(lambda t, x, u, p: [-p.k * x.c * 70 / u.weight], {"c": 0}, ["k", "f"], names, [dose])
    groups = {"twice": Experiment({"gap": 12, "size": 50}, repeats=3), "once": Experiment({"gap": 24, "size": 90})}
    prior, random = pyoed.Prior.lognormal({"k": 0.1, "f": 0.8}, sd=0.3), {"k": pyoed.Random(0.3)}
    problem = pyoed.Problem(
        model, prior, SENSORS, [0, 5, 24, 48], 99, {"weight": stats.norm(70, 10)}, experiments=groups, random=random
    )
    design = Design.join(dict.fromkeys(groups, Design({}, [(0, "trough"), (5, "peak"), (24, "trough"), (24, "peak")])))
    data = pyoed.simulate(problem, design, {"k": 0.1, "f": 0.8}, noise=True)
    data = data.sort_values(["subject", "time", "sensor"], ascending=[True, True, False])
    weights = data.groupby("subject")["weight"].first()
    if kind == "protocol":
        table = pd.read_csv(pyoed.write_protocol(problem, design, tmp_path / "protocol.csv"), dtype=object)
        table.loc[table["action"] == "read", "value"] = data["value"].to_numpy()
        with pytest.raises(pyoed.InputError, match="'weight' is missing"):
            pyoed.fit(problem, design, table)
        table.loc[table["action"] == "record", "setting"] = weights.to_numpy()
    else:
        with pytest.warns(pyoed.PyOEDWarning, match="before a record with SS"):
            table = written(tmp_path, problem, design)
        table.loc[table["EVID"] == 0, "DV"], table["weight"] = data["value"].to_numpy(), table["ID"].map(weights)
    ours, theirs = (pyoed.fit(problem, design, each, starts=1) for each in (table, data))
    assert dict(ours.estimate) == pytest.approx(dict(theirs.estimate), rel=1e-4)
    assert ours.log_likelihood == pytest.approx(theirs.log_likelihood, abs=1e-2)


def test_what_a_data_set_cannot_hold(tmp_path):
    steady = trial([Dose("c", 12, 1, every=12, steady=True)])
    with pytest.warns(pyoed.PyOEDWarning, match="before a record with SS"):
        written(tmp_path, steady, Design({}, READ))
    with pytest.raises(pyoed.InputError, match="overwrite=True"):
        pyoed.write_nonmem(steady, Design({}, READ), tmp_path / "data.csv")
    with pytest.raises(pyoed.InputError, match="no time for a steady state"):
        written(tmp_path, steady, Design({}, [(np.inf, "peak")]))
    with pytest.raises(pyoed.InputError, match="'T' ramps"):
        written(tmp_path, trial([], {"T": Control(0, 1, shape="linear")}), Design({"T": [0, 1]}, READ))
    stepped = written(tmp_path, trial([], {"T": Control(0, 1, 2)}), Design({"T": [0, 1]}, [(50, "peak")]))
    assert stepped[["TIME", "EVID", "T"]].to_numpy().tolist() == [[0, 2, 0], [25, 2, 0], [25, 2, 1], [50, 0, 1]]
