"""Subjects' own doses, times and covariates from NONMEM-style tables, against the superposition of closed forms."""

import io

import numpy as np
import pandas as pd
import pytest
from population_models import concentration, oral, oral_curve, warfarin
from scipy import stats

import pyoed
from pyoed import Dose, Random
from pyoed.formats.subjects import read_subjects
from pyoed.inference.recorded import Recorded
from pyoed.numerics.deadline import Deadline

GUESS = {"CL": 0.5, "V": 8, "ka": 1, "F": 0.8, "lag": 0.4, "sd": 0.3}
DOSES = [Dose("gut", lambda u, p: p.lag, lambda u, p: p.F * u.dose), Dose("blood", 0, 5)]


def clinic(doses=DOSES, guess=GUESS):
    def rates(t, x, u, p):
        return [-p.ka * x.gut, p.ka * x.gut - p.CL * u.weight / 70 / p.V * x.blood]

    model = pyoed.Model(rates, {"gut": 0, "blood": 0}, list(guess), ["dose", "weight"], doses=doses)
    controls, sensors = (
        {"dose": pyoed.Control(0, 100), "weight": stats.norm(70, 9)},
        {"c": pyoed.Sensor(concentration, 0.05)},
    )
    return pyoed.Problem(model, guess, sensors, [1, 24], 2, controls, random={"CL": Random("sd")})


def table(text):
    return pd.read_csv(io.StringIO(text), sep=r"\s+", dtype=str)


def predicted(problem, data, engine="auto", changed=None, **options):
    """The typical subject's values, and their derivatives in the lag."""
    recorded = Recorded(problem, read_subjects(data, problem, None, **options), engine, Deadline())
    point = np.array(list((GUESS | (changed or {})).values()))
    lanes = recorded.cohort.subjects.values(point, np.zeros(1), recorded.cohort.offsets)[:, None]
    recorded.provide_for(lanes)
    rows, slopes = recorded.cohort.linearise(lanes)
    return recorded.outputs(rows[:, 0]), recorded.outputs(slopes[:, 0, :, -1])


def by_mouth(time, given, amount, weight=70, lag=0.4):
    return oral_curve(np.maximum(time - np.atleast_1d(given) - lag, 0), 0.5 * weight / 70, 8, 1, 0.8 * amount).sum()


def by_vein(time, given, amount, duration=1e-7):
    since, k = np.maximum(time - np.atleast_1d(given), 0), 0.5 / 8
    return (
        -amount
        / duration
        / 0.5
        * np.expm1(-k * np.minimum(since, duration))
        * np.exp(-k * np.maximum(since - duration, 0))
    ).sum()


RECORDS = """ID TIME EVID AMT CMT RATE ADDL II SS DV WEIGHT
1 0 1 50 1 . 5 12 . . 50
1 0.2 0 . 2 . . . . 1 .
1 30 0 . 2 . . . . 1 .
1 100 0 . 2 . . . . 1 .
2 0 0 . 2 . . . . 1 70
2 0 1 20 2 0 2 6 . . 70
2 0 0 . 2 . . . . 1 70
2 6 0 . 2 . . . . 1 70
2 7 1 30 2 2 1 4 . . 70
2 7 1 10 1 . . . . . 70
2 14 0 . 2 . . . . 1 70
2 30 0 . 2 . . . . 1 70
2 0 4 40 1 . . . . . 70
2 3 0 . 2 . . . . 1 70
3 5 1 10 2 . . . . . 70
3 6 0 . 2 . . . . 1 70
3 48 1 25 1 . 1 8 1 . 70
3 48.1 0 . 2 . . . . 1 70
3 70 0 . 2 . . . . 1 70
4 0 1 16 2 . . . . . 70
4 10 2 . . . . . . . 140
4 15 0 . 2 . . . . 1 .
"""


def expected(lag):
    first, mixed = np.arange(6) * 12, lambda t: by_vein(t, [0, 6, 12], 20) + by_vein(t, [7, 11], 30, 15)
    return [
        *(by_mouth(time, first, 50, 50, lag) for time in (0.2, 30, 100)),
        *(0, 2.5, by_vein(6, 0, 20)),  # before and after the dose, and a trough before one that ADDL implies
        *(mixed(time) + by_mouth(time, 7, 10, lag=lag) for time in (14, 30)),
        by_mouth(3, 0, 40, lag=lag),
        by_vein(6, 5, 10),
        *(by_mouth(time, 56 - 8 * np.arange(200), 25, lag=lag) for time in (48.1, 70)),
        2 * np.exp(-(10 + 2 * 5) / 16),
    ]


@pytest.mark.parametrize("lag", [0.4, 27.3])
def test_every_kind_of_record(engine, lag):
    values, slopes = predicted(clinic(), table(RECORDS), engine, {"lag": lag})
    assert values == pytest.approx(expected(lag), abs=2e-3)
    assert slopes == pytest.approx(np.subtract(expected(lag + 1e-5), expected(lag - 1e-5)) / 2e-5, abs=2e-3)


@pytest.mark.slow
def test_units_of_time_and_a_modelled_duration():
    problem = clinic([Dose("blood", 0, "dose", lambda u, p: 5 * p.lag)])
    data = table("ID t AMT RATE ADDL II DV weight\nA 0 20 -2 1 360 . 70\nA 390 6 0.1 . . . .\nA 420 . . . . 1 .")
    values, _ = predicted(problem, data.rename(columns={"t": "TIME (min)"}), time_unit="h")
    assert values == pytest.approx([by_vein(7, [0, 6], 20, 2) + by_vein(7, 6.5, 6, 1)], abs=1e-4)


def test_a_column_sets_the_control_of_the_models_own_dose():
    data = table("subject time dose weight c\n1 2 30 60 1\n1 9 30 60 1\n2 3 0 70 1\n3 4 10 90 1")
    values, _ = predicted(clinic(DOSES[:1]), data)
    assert values == pytest.approx(
        [by_mouth(2, 0, 30, 60), by_mouth(9, 0, 30, 60), 0, by_mouth(4, 0, 10, 90)], abs=1e-4
    )
    with pytest.raises(pyoed.InputError, match="no column 'dose'.*pass the design"):
        predicted(clinic(), data.drop(columns="dose"))


@pytest.mark.slow
def test_a_pilot_study_is_fitted(tmp_path):
    rng, rows = np.random.default_rng(0), []
    clearances = 0.15 * np.exp(0.3 * rng.normal(size=16))
    for subject, CL in enumerate(clearances, 101):
        amount, times = rng.uniform(40, 90), np.sort(rng.uniform([0.3, 3, 25, 60], [2, 20, 47, 120]))
        values = oral_curve(np.maximum(times[:, None] - [0, 24, 48], 0), CL, 8, 1, amount).sum(axis=1)
        rows += [(subject, 0, 0, 0, 0, 0, 0), (subject, 0, amount, 2, 24, 0, 1)]
        rows += [(subject, t, 0, 0, 0, y * np.exp(0.05 * rng.normal()), 0) for t, y in zip(times, values, strict=True)]
    pd.DataFrame(rows, columns=["ID", "TIME", "AMT", "ADDL", "II", "DV", "MDV"]).to_csv(
        path := tmp_path / "pilot.csv", index=False
    )
    guess = {"CL": 0.3, "V": 5, "ka": 2, "sd": 0.2, "noise": 0.1}
    model = pyoed.Model(oral, {"gut": 0, "blood": 0}, list(guess), doses=[Dose("gut", 0, 70)])
    sensors = {"c": pyoed.Sensor(concentration, "noise", noise="lognormal")}
    problem = pyoed.Problem(model, guess, sensors, [1, 24], 2, random={"CL": Random("sd")})
    found = pyoed.fit(problem, None, path)
    assert (abs(found.estimate - [0.15, 8, 1, 0.3, 0.05]) < 3 * found.standard_errors).all()
    assert found.subjects["subject"].tolist() == list(range(101, 117))
    assert found.subjects["CL"].to_numpy() == pytest.approx(clearances, rel=0.25)
    assert len(found.residuals) == 64 and found.cautions == []  # without the zeros before the first dose


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1 0 1 50 1 . 5 12", "1 0 1 50 1 . 5 .", "needs its interval"),
        ("1 0 1 50 1 . 5", "1 0 1 50 1 . 1e9", "whole number below"),
        ("1 0 1 50 1", "1 0 1 -50 1", "negative"),
        ("1 0 1 50 1", "1 0 1 . 1", "amount of this dose is missing"),
        ("1 0 1 50 1", "1 0 0 50 1", "is no dose"),
        ("1 0 1 50 1", "1 0 1 50 3", "fits none of the model's"),
        ("1 0 1 50 1", "1 0 1 50 .", "fits several"),
        ("1 0 1 50 1 .", "1 0 1 50 1 -2", "has no duration"),
        ("1 0 1 50 1", "1 -1 1 50 1", "before the start"),
        ("1 8 1 . 70", "1 8 2 . 70", "only 0 and 1"),
        ("2 0 4 40", "2 0 1 40", "runs backwards"),
        (". . 50\n", ". . .\n", "subject '1' has no value of 'weight'"),
        (" AMT ", " MG ", "no column 'AMT'"),
    ],
)
def test_faulty_records_are_refused(old, new, message):
    with pytest.raises(pyoed.InputError, match=message):
        read_subjects(table(RECORDS.replace(old, new)), clinic(), None)


def test_a_model_that_cannot_take_the_doses_is_refused():
    data = table("ID TIME AMT DV weight\n1 0 50 . 70\n1 1 . 3 70")
    with pytest.raises(pyoed.InputError, match="has no Dose"):
        pyoed.fit(warfarin(), None, data)
    with pytest.raises(pyoed.InputError, match="bioavailability"):
        pyoed.fit(clinic([Dose("gut", 0, lambda u, p: p.F * u.dose * u.weight)]), None, data)
    with pytest.warns(pyoed.PyOEDWarning, match="for all that enters 'gut'"):
        values, _ = predicted(clinic([Dose("gut", 0, lambda u, p: u.dose * u.weight)]), data)
    assert values == pytest.approx([by_mouth(1, 0, 50 / 0.8, lag=0)], abs=1e-4)
