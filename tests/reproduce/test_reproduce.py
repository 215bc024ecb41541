"""`pyoed reproduce`, in its quick mode."""

import matplotlib.image
import pandas as pd
import pytest

import pyoed
from pyoed.cli import main


@pytest.mark.slow
def test_the_quick_mode_writes_the_whole_study(tmp_path, monkeypatch):
    monkeypatch.setattr(pyoed.examples, "NAMES", ("oscillator-uneven", "lotka-lognormal"))
    assert main(["reproduce", "--quick", "--out", str(tmp_path)]) == 0
    table = pd.read_csv(tmp_path / "cross_evaluation.csv").set_index(["case", "way", "criterion"]).sort_index()
    assert len(table) == 2 * 9 and (table["J_inst"] > table["eig"] - 4 * table["eig_stderr"]).all()
    for case in pyoed.examples.NAMES:
        gains = table.loc[case, "eig"]
        assert gains["pyoed", "eig"] > gains["paper"].max() - 0.1
        errors = pd.read_csv(tmp_path / f"errors_{case}.csv").groupby(["way", "criterion"])["overall"].median()
        assert errors["paper", "tilt"] == pytest.approx(
            table.loc[(case, "paper", "tilt"), "median_error_overall"], 1e-4
        )
        assert matplotlib.image.imread(tmp_path / f"errors_{case}.png").std() > 0
        stored = pyoed.load(tmp_path / "designs" / f"{case}_paper_inst.json")
        expected = table.loc[(case, "paper", "inst"), "J_inst"]
        assert pyoed.score(pyoed.examples.load(case), stored, "inst") == pytest.approx(expected, rel=1e-4)
    assert set(pd.read_csv(tmp_path / "scaling.csv")["varied"]) == {"prior", "noise"}
    assert (tmp_path / "scaling.png").exists()


def test_a_folder_that_cannot_be_made_fails_at_once(tmp_path, capsys):
    (tmp_path / "file").touch()
    assert main(["reproduce", "--out", str(tmp_path / "file")]) == 1
    assert "cannot be made" in capsys.readouterr().err
