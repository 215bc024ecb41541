"""`explore` and `precision`, on a chain whose gains have closed forms."""

import numpy as np
import pandas as pd
import pytest
from petab_writer import is_valid, write_petab
from sbml_writer import compartment, parameter, reaction, species

import pyoed
from pyoed.cli import design, main
from pyoed.size_limits import LIMITS
from pyoed.workflow import explore

# A = (a + b) t is read. B = b t and C = c t have no assay yet, and Z stays at zero.
SOURCES = (
    compartment("V", 1),
    *(species(name, initialConcentration=0) for name in "ABCZ"),
    *(parameter(name, 1) for name in "abc"),
    reaction("first", {"A": 1}, "a"),
    reaction("second", {"A": 1, "B": 1}, "b"),
    reaction("third", {"C": 1}, "c"),
    reaction("none", {"Z": 1}, "c * Z"),
)
TABLES = {
    "parameter": "parameterId parameterScale lowerBound upperBound nominalValue estimate | "
    + " | ".join(f"{name} lin 0.01 10 1 1" for name in "abc"),
    "observable": "observableId observableFormula noiseFormula | y A 0.05",
    "condition": "conditionId | plain",
    "measurement": "observableId simulationConditionId time measurement | y plain 1 2",
}
SPREAD, OFFER = 0.1, {"times": [1], "replicates": 4, "target": "b"}
PRIOR = pyoed.Prior.normal(dict.fromkeys("abc", 1.0), sd=SPREAD)


@pytest.fixture
def study(tmp_path):
    return pyoed.read_petab(write_petab(tmp_path, 1, SOURCES, **TABLES))


def gain_about_b(on_a, on_b):
    """Of four readings of on_a a + on_b b."""
    return np.log1p((on_b * SPREAD) ** 2 / ((on_a * SPREAD) ** 2 + 0.05**2 / 4)) / 2


def test_the_ranking_has_the_closed_forms_and_its_plan_can_be_written(study, tmp_path):
    found = study.explore(PRIOR, 4, new_noise=0.05, **OFFER)
    truth = {
        "B": np.log1p(4 * (SPREAD / 0.05) ** 2) / 2,
        "a × 0.2": gain_about_b(0.2, 1),
        "old assays in plain": gain_about_b(1, 1),
        "c × 0.2": gain_about_b(1, 1),
        "b × 0.2": gain_about_b(1, 0.2),
        "C": 0,
        "Z": 0,
    }
    ranking = found.ranking
    assert list(ranking.index[:2]) == ["B", "a × 0.2"] and {*ranking.index} == {*truth, "A"}
    np.testing.assert_allclose(ranking.loc[list(truth), "screened"], list(truth.values()), atol=0.06)
    for name in list(truth)[:3]:
        assert ranking.loc[name, "value"] == pytest.approx(truth[name], abs=0.02 + 3 * ranking.loc[name, "stderr"])
    result = pyoed.optimize(found.problem, starts=1)
    assert "B" in {*result.design.schedule["sensor"]} and result.value > truth["B"] - 0.1
    path = study.write(found.problem, result, tmp_path / "plan")
    table = pd.read_csv(path.with_name("measurements.tsv"), sep="\t")
    table.assign(measurement=1.0).to_csv(path.with_name("measurements.tsv"), sep="\t", index=False)
    assert is_valid(path, 1)


@pytest.mark.slow
def test_screening_in_parts_gives_the_same_figures(study, monkeypatch):
    whole = study.explore(PRIOR, 4, **OFFER).ranking["screened"]
    monkeypatch.setattr(explore, "_TUNING", explore.ExplorationTuning(experiments=1, sensors=2, factors=2))
    parts = study.explore(PRIOR, 4, **OFFER).ranking["screened"]
    np.testing.assert_allclose(parts[whole.index], whole, atol=0.02)


def test_what_cannot_be_explored_is_refused_at_once(study, monkeypatch):
    with pytest.raises(pyoed.InputError, match="point guess"):
        study.explore(dict.fromkeys("abc", 1.0), 4)
    with pytest.raises(pyoed.InputError, match="is for --explore"):
        study.plan(PRIOR, 4, knock_down=0.5)
    with pytest.raises(TypeError, match="tragets"):
        study.explore(PRIOR, 4, tragets="b")
    monkeypatch.setitem(LIMITS, "explored candidates", 6)
    with pytest.raises(pyoed.InputError, match="7 explored candidates are past the limit of 6"):
        study.plan(PRIOR, 4, explore=True)


@pytest.fixture
def command(study, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(design, "report", lambda problem, result, path, **words: path)
    PRIOR.sample(4000, 0).to_csv("samples.csv", index=False)
    return lambda flags: main(f"design problem.yaml --out plan --posterior samples.csv --times 1 {flags}".split())


@pytest.mark.slow
def test_the_command_explores(command, capsys):
    assert command("--budget 4 --replicates 4 --target b --explore --knock-down 0 --new-noise 0.1") == 0
    assert list(pd.read_csv("plan/ranking.csv")["candidate"][:2]) == ["a × 0", "B"]
    assert "a × 0" in capsys.readouterr().out


@pytest.mark.slow
def test_the_command_finds_the_budget_for_a_precision_or_says_what_is_in_the_way(command, capsys):
    """After n readings of B, the standard deviation of b is about 0.1 / sqrt(1 + n)."""
    assay = "--new-observable B --new-noise 0.1 --observables B --replicates 30"
    assert command(f"--precision b=3.6% {assay}") == 0
    assert len(pd.read_csv("plan/petab/measurements.tsv", sep="\t")) == 7
    assert "relative standard error of b is 3." in pyoed.load("plan/result.json").diagnostics["reached"]
    assert command("--precision b=0.036 --budget 8 --replicates 8") == 1
    assert "cannot tell 'b' apart from 'a'" in capsys.readouterr().err
    assert pyoed.load("plan/result.json").cost == 8


@pytest.mark.parametrize(("text", "words"), [("0.1", "NAME=SHARE"), ("b=20", "write 0.2"), ("b=x", "not a number")])
def test_a_bad_precision_is_refused(study, text, words):
    with pytest.raises(pyoed.InputError, match=words):
        study.plan(PRIOR, 4, precision=text)
