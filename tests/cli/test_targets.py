"""`pyoed design` with targets, new observables and perturbations."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pyoed
from pyoed.cli import design, main
from pyoed.cli.script_targets import script_targets

pytest.importorskip("libsbml")
KINASE = Path(__file__).parent.parent.parent / "examples" / "kinase"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_the_command_plans_what_python_plans(tmp_path, monkeypatch):
    shutil.copytree(KINASE, tmp_path / "kinase")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(design, "report", lambda problem, result, path, **words: path)
    study = pyoed.read_petab("kinase/problem.yaml")
    pyoed.Prior.lognormal(study.nominal, sd=0.2).sample(256, 0).to_csv("samples.csv", index=False)
    offer = {"target": "phospho@120@low", "perturb": "kphos=0.2", "times": "5,60", "observables": "total"}
    offer |= {"new_observable": "total=new_scale*plain", "new_noise": "0.1", "detection_limit": "0.001"}
    flags = [word for name, text in offer.items() for word in (f"--{name.replace('_', '-')}", text)]
    flags += ["--budget", "3", "--out", "plan", "--posterior", "samples.csv"]
    assert main(["design", "kinase/problem.yaml", *flags]) == 0

    result, problem = pyoed.load("plan/result.json"), study.plan("samples.csv", 3, **offer)
    gain = pyoed.information_gain(problem, result, seed=1)
    assert gain.value == pytest.approx(result.value, abs=4 * np.hypot(gain.stderr, result.stderr))
    study.write(problem, result, "same/petab")
    tables = [{path.name: path.read_bytes() for path in Path(each, "petab").iterdir()} for each in ("plan", "same")]
    assert tables[0] == tables[1] and "perturbed_model.xml" in tables[0]
    assert set(pd.read_csv("plan/petab/measurements.tsv", sep="\t")["observableId"]) == {"total"}


def fed(experiments):
    model = pyoed.Model(lambda t, x, u, p: [u.feed - p.k * x.y], {"y": 0}, ["k"], ["feed"])
    sensors = {"double": pyoed.Sensor(lambda t, x, u, p: 2 * x.y, 0.1)}
    return pyoed.Problem(model, {"k": 0.5}, sensors, [1, 2], 2, experiments=experiments)


def test_a_python_problems_targets_read_its_states_sensors_and_controls():
    problem = fed({"low": pyoed.Experiment({"feed": 1}), "high": pyoed.Experiment({"feed": 3})})
    texts = ["ln(2)/k", "y@4@low", "double/feed + time@4@high"]
    found = pyoed.predict(problem, target=script_targets(problem, dict(zip(texts, texts, strict=True))))
    level = 2 * (1 - np.exp(-2))
    np.testing.assert_allclose(found[texts].iloc[0], [2 * np.log(2), level, 2 * level + 4], rtol=1e-5)


@pytest.mark.parametrize(
    ("text", "message"),
    [("y", "needs a time"), ("y@4", "which experiment"), ("y@4@free", "design sets 'feed'"), ("z@4@low", "'z'")],
)
def test_an_unclear_target_of_a_python_problem_is_refused(text, message):
    problem = fed({"low": pyoed.Experiment({"feed": 1}), "free": pyoed.Experiment({"feed": pyoed.Control(0, 3)})})
    with pytest.raises(pyoed.InputError, match=message):
        script_targets(problem, {text: text})
