"""`pyoed design`."""

import os
import pickle
import shutil
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pyoed
from pyoed.cli import design, main, petab_source
from pyoed.inference.posterior import Posterior
from pyoed.sampling import groups
from pyoed.workflow import posterior
from pyoed.workflow.checkpoint import Checkpoint

pytest.importorskip("libsbml")
KINASE = Path(__file__).parent.parent.parent / "examples" / "kinase"
SCRIPT = """
import pyoed
model = pyoed.Model(lambda t, x, u, p: [-p.k * x.y], {"y": 1}, ["k"])
sensors = {"fine": pyoed.Sensor("y", 0.01), "rough": pyoed.Sensor("y", 0.1)}
problem = pyoed.Problem(model, {"k": 0.5}, sensors, [0.5, 1, 4], 3)
"""


@pytest.fixture
def here(tmp_path, monkeypatch):
    """The report has tests of its own, so only its arguments are kept."""
    shutil.copytree(KINASE, tmp_path / "kinase")
    (tmp_path / "decay.py").write_text(SCRIPT)
    monkeypatch.chdir(tmp_path)
    seen = {}
    monkeypatch.setattr(design, "report", lambda problem, result, path, **words: seen.update(words) or path)
    return seen


def run(text):
    return main(["design", *text.split()])


def test_a_python_problem_takes_the_flags(here):
    assert run("decay.py --budget 1 --out plan --times 1:3:0.5 8 --observables rough --unit time=h") == 0
    schedule = pyoed.load("plan/result.json").design.schedule
    assert schedule[["time", "sensor"]].to_numpy().tolist() == [[2, "rough"]]  # at 1 / k
    assert (
        list(pd.read_excel("plan/protocol.xlsx")["time (h)"])
        == list(pd.read_csv("plan/protocol.csv")["time (h)"])
        == [2]
    )


def test_a_population_keeps_the_number_of_subjects_that_was_found(here):
    """With a little noise, the relative standard error of k is about 0.3 / sqrt(subjects)."""
    changes = "random={'k': pyoed.Random(0.3)}, experiments={'g': pyoed.Experiment(repeats=range(1, 30))}, budget=50"
    Path("subjects.py").write_text(f"{SCRIPT}problem = problem.replace({changes})")
    assert run("subjects.py --precision k=0.105 --out plan") == 0
    assert pyoed.load("plan/result.json").design.repeats == {"g": 9}
    assert pd.read_csv("plan/protocol.csv")["repeat"].max() == 9


def test_a_filled_protocol_is_never_replaced(here, capsys):
    assert run("decay.py --out plan") == run("decay.py --out plan --budget 2") == 0
    table = pd.read_csv("plan/protocol.csv").assign(value=0.25)
    table.to_csv("plan/protocol.csv", index=False)
    before = {path: path.read_bytes() for path in Path("plan").iterdir()}
    assert run("decay.py --out plan") == 1 and "filled in" in capsys.readouterr().err
    assert before == {path: path.read_bytes() for path in Path("plan").iterdir()}


def test_one_round_leads_to_the_next(here, capsys):
    flags = (
        "--budget 4 --vary ligand=0.1:10 --experiments 2 --resolution ligand=0.1 --times 2,10,50 --criterion linearised"
    )
    assert run(f"kinase/problem.yaml --out plan --draws 200 {flags}") == 0
    assert any("about the nominal values only" in text for text in here["warnings"])
    table = pd.read_csv("plan/petab/measurements.tsv", sep="\t")
    levels = pd.read_csv("plan/petab/conditions.tsv", sep="\t", index_col=0)["ligand"]
    assert len(table) == 4 and table["measurement"].isna().all() and set(table["time"]) <= {2, 10, 50}
    assert levels.between(0.1, 10).all() and (levels == levels.round(1)).all()
    protocol = pd.read_csv("plan/protocol.csv")
    assert list(protocol[protocol["action"] == "read"]["time"]) == list(table["time"])
    assert set(levels.index) == set(table["simulationConditionId"]) == set(protocol["experiment"])

    protocol.assign(value=protocol["action"].map({"read": 0.5})).to_csv("plan/protocol.csv", index=False)
    assert run("plan/petab/problem.yaml --budget 2 --out next") == 1 and "Copy the values" in capsys.readouterr().err
    protocol.to_csv("plan/protocol.csv", index=False)

    table.assign(measurement=0.5).to_csv("plan/petab/measurements.tsv", sep="\t", index=False)
    assert len(pyoed.read_petab("plan/petab/problem.yaml").data) == 14 + 4
    assert run("kinase/problem.yaml --budget 2 --out plan") == 1 and "their values" in capsys.readouterr().err
    assert run("plan/petab/problem.yaml --budget 2 --out plan") == 1 and "is part of" in capsys.readouterr().err
    assert (
        run("plan/petab/problem.yaml --budget 2 --out next --posterior plan/posterior.csv --criterion linearised") == 0
    )
    assert set(pd.read_csv("next/petab/conditions.tsv", sep="\t")["conditionId"]).isdisjoint(levels.index)


QUICK = "kinase/problem.yaml --draws 200 --budget 2 --times 2,10,50 --criterion linearised --out plan"


def test_a_second_run_takes_up_the_posterior(here, monkeypatch, capsys):
    priors, search = [], design.optimize

    def failing_once(problem, *arguments, **options):
        priors.append(problem.ordered_prior)
        if len(priors) == 1:
            raise OSError("killed")
        return search(problem, *arguments, **options)

    monkeypatch.setattr(design, "optimize", failing_once)
    assert run(QUICK) == 1 and [path.name for path in Path("plan").glob("[!.]*")] == ["posterior.csv"]
    samples = Path("plan/posterior.csv").read_bytes()
    monkeypatch.setattr(petab_source, "sample_posterior", None)
    assert run(QUICK) == 0 and "Taking up the posterior" in capsys.readouterr().out
    assert any("about the nominal values only" in text for text in here["warnings"])
    assert Path("plan/posterior.csv").read_bytes() == samples
    first, second = priors
    assert (first.values == second.values).all() and (first.masses == second.masses).all()
    assert first.curved == second.curved and pickle.dumps(first.links) == pickle.dumps(second.links)
    with pytest.warns(pyoed.PyOEDWarning, match="2 measurement.* no value"):
        assert len(pyoed.read_petab("plan/petab/problem.yaml").data) == 14

    assert run("decay.py --out plan") == 0  # a plan of fewer files
    assert not Path("plan/petab").exists() and Path("plan/replaced-1/posterior.csv").read_bytes() == samples


def test_a_posterior_of_anything_else_is_not_taken_up(here):
    def checkpoint(**changes):
        sampling = posterior.Sampling(**{"time_limit": 60} | changes)
        return Checkpoint(pyoed.read_petab("kinase/problem.yaml"), Path(), sampling)

    def store(status):
        known = {"effective_samples": 2, "log_evidence": 0, "method": "", "status": status}
        checkpoint().save(Posterior(["kon"], np.array([[1.0], [2.0]]), np.full(2, 0.5), (), **known))

    store(pyoed.Status.INTERRUPTED)
    assert checkpoint().load() is None
    store(pyoed.Status.TIME_LIMIT)
    assert checkpoint(time_limit=30).load() and checkpoint(time_limit=61).load() is None
    store(pyoed.Status.CONVERGED)
    assert checkpoint(time_limit=61).load()
    assert checkpoint(seed=1).load() is checkpoint(search_bounds=True).load() is None
    edits = dict.fromkeys(Path("kinase").glob("*.tsv"), ("\n", " \n")) | {
        Path("kinase/model.xml"): ('size="', 'size="2')
    }
    for path, (old, new) in edits.items():
        content = path.read_bytes()
        path.write_bytes(content.replace(old.encode(), new.encode()))
        assert checkpoint().load() is None, path
        path.write_bytes(content)
    assert checkpoint().load()


def test_samples_of_the_users_own_are_not_replaced(here, capsys):
    Path("posterior.csv").write_text("kon\n1\n")
    assert run("kinase/problem.yaml --budget 2 --out .") == 1 and "--posterior" in capsys.readouterr().err
    assert Path("posterior.csv").read_text() == "kon\n1\n"


def test_ctrl_c_during_the_posterior_still_writes_a_plan(here, monkeypatch):
    def interrupted(*arguments):
        signal.raise_signal(signal.SIGINT)
        return advance(*arguments)

    advance = groups.advance
    monkeypatch.setattr(groups, "advance", interrupted)
    assert run("kinase/problem.yaml --budget 3 --out plan") == 130
    assert any(text.startswith("Interrupted") and "has not converged" in text for text in here["warnings"])
    assert len(pyoed.load("plan/result.json").design.schedule) == 3
    assert np.ptp(pd.read_csv("plan/posterior.csv"), axis=0).all()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("kinase/problem.yaml", "--budget 12"),
        ("kinase --budget 2", "It has: 'problem.yaml'"),
        ("absent.yaml --budget 2", "does not exist"),
        ("kinase/model.xml --budget 2", "ends in .yaml"),
        ("kinase/problem.yaml --budget 2 --observables blots", "Did you mean 'blot'"),
        ("kinase/problem.yaml --budget 2 --conditions lo", "Did you mean 'low'"),
        ("kinase/problem.yaml --budget 2 --vary kon", "in the parameter table"),
        ("kinase/problem.yaml --budget 2 --vary idle", "no range"),
        ("kinase/problem.yaml --budget 2 --unit blut=au", "Did you mean 'blot'"),
        ("kinase/problem.yaml --budget 2 --resolution dose=1", "Unknown control 'dose'"),
        ("kinase/problem.yaml --budget 2 --criterion best", "Unknown criterion"),
        ("kinase/problem.yaml --budget 2 --posterior logs.csv", "on the linear scale"),
        ("decay.py --vary k", "for PEtab"),
        ("empty.py", "must define `problem"),
        ("broken.py", "broken.py, line 2: ZeroDivisionError"),
    ],
)
def test_bad_input_fails_before_any_work(here, capsys, flags, message):
    Path("logs.csv").write_text("kon,koff,kcat,kphos,scale,sd_blot\n-0.7,-1,-0.5,-1.3,2,0.6\n-0.6,-1,-0.4,-1.2,2,0.7\n")
    Path("empty.py").write_text("")
    Path("broken.py").write_text("import pyoed\n1 / 0\n")
    assert run(f"{flags} --out plan") == 1
    printed = capsys.readouterr()
    assert message in printed.err and printed.out == "" and not os.path.exists("plan")


@pytest.mark.parametrize(
    "flags", ["--budget 0", "--times 0:1e9:1", "--times 5:1:1", "--vary a=2:1", "--time-limit nan"]
)
def test_a_malformed_flag_is_named(capsys, flags):
    with pytest.raises(SystemExit):
        run(f"decay.py --out plan --draws 200 {flags}")
    assert f"argument {flags.split()[0]}:" in capsys.readouterr().err


def test_a_resolution_takes_the_name_that_was_varied_after_a_pre_equilibration(here):
    table = pd.read_csv("kinase/measurements.tsv", sep="\t")
    table["preequilibrationConditionId"] = table["simulationConditionId"].map({"high": "low"})
    table.to_csv("kinase/measurements.tsv", sep="\t", index=False)
    Path("guess.csv").write_text("kon,koff,kcat,kphos,scale,sd_blot\n0.2,0.1,0.3,0.05,100,4\n0.4,0.2,0.3,0.1,90,4\n")
    flags = "--budget 1 --times 5 --vary ligand=0.6:2.4 --resolution ligand=1 --experiments 1 --target kon"
    assert run(f"kinase/problem.yaml --out plan --posterior guess.csv {flags}") == 0
    assert here["resolution"] == {"varied ligand": 1}
    assert {*pd.read_csv("plan/petab/conditions.tsv", sep="\t")["ligand"]} <= {1, 2}
