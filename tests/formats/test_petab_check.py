"""`study.check` and `pyoed check`."""

import numpy as np
import pandas as pd
import pytest
from petab_writer import write_petab
from sbml_writer import compartment, parameter, reaction, species
from scipy import stats

import pyoed
from pyoed.cli import main
from pyoed.inference.combinations import products, sums

TIMES = np.arange(1, 13) / 2
NOISE = 0.05 * stats.norm.ppf((np.array([3, 9, 5, 11, 0, 7, 2, 8, 6, 1, 10, 4]) + 0.5) / 12)


def decay(folder, law, names, values):
    """dS/dt = -law S from 3, with a noise of 0.05, and each parameter log-uniform from 0.01 to 10."""
    model = compartment("V", 1), species("S", initialConcentration=3), reaction("loss", {"S": -1}, f"({law}) * S")
    rows = " | ".join(f"y a {time} {value}" for time, value in zip(TIMES, values, strict=True))
    return write_petab(
        folder,
        model=(*model, *(parameter(name, 1) for name in names)),
        parameter="parameterId parameterScale lowerBound upperBound nominalValue estimate | "
        + " | ".join(f"{name} log10 0.01 10 0.7 1" for name in names),
        observable="observableId observableFormula noiseFormula | y S 0.05",
        condition="conditionId | a",
        measurement=f"observableId simulationConditionId time measurement | {rows}",
    )


@pytest.mark.slow
def test_the_command_gives_the_intervals_of_a_dense_grid_and_names_what_is_open(tmp_path, capsys):
    values = 3 * np.exp(-0.5 * TIMES) + NOISE
    path, out = decay(tmp_path, "p * q + 0 * idle", ["p", "q", "idle"], values), tmp_path / "out"
    assert main(["check", str(path), "--out", str(out), "--target", "S@8", "--target", "p*q"]) == 0
    rate = np.geomspace(0.4, 0.6, 2001)
    density = np.exp(-0.5 * (((3 * np.exp(-np.outer(rate, TIMES)) - values) / 0.05) ** 2).sum(axis=1))
    ends = np.interp([0.05, 0.95], density.cumsum() / density.sum(), rate)
    found = pd.read_csv(out / "check-intervals.csv", index_col=0)
    for name, exact in {"p*q": ends, "S@8": 3 * np.exp(-8 * ends[::-1])}.items():
        np.testing.assert_allclose(found.loc[name, ["lower", "upper"]].astype(float), exact, atol=0.2 * np.ptp(exact))
    assert list(found["verdict"]) == ["determined"] * 2 + ["open"] * 3
    for text in (capsys.readouterr().out, (out / "check.html").read_text("utf-8")):
        assert "fits the 12 measurements" in text and "Only the product p*q is determined" in text
        assert "The data do not narrow idle" in text


def test_a_misfit_is_named_with_its_side(tmp_path):
    study = pyoed.read_petab(decay(tmp_path, "k", ["k"], 3 * np.exp(-0.5 * TIMES) + 0.3))
    found = study.check(posterior=pyoed.Prior.from_samples({"k": [0.5, 0.6]}))
    np.testing.assert_allclose(found.residuals["residual"], 6, rtol=1e-3)
    assert list(found.fit["verdict"]) == ["model too low"] and "poorly" in found.headline


@pytest.mark.slow
def test_a_misfit_is_warned_of_once(tmp_path):
    study = pyoed.read_petab(decay(tmp_path, "k", ["k"], 3 * np.exp(-0.5 * TIMES) + 5 * NOISE))
    posterior = study.posterior(draws=100)
    posterior.cautions[:] = [text.replace("are 4.", "are 5.") for text in posterior.cautions]
    assert sum("as large as the stated noise" in text for text in study.check(posterior=posterior).cautions) == 1


def test_a_python_problem_is_checked_with_its_data(tmp_path, capsys):
    (script := tmp_path / "line.py").write_text(
        "import pandas as pd, pyoed\n"
        "model = pyoed.Model(lambda t, x, u, p: [p.v], {'y': 0}, ['v'])\n"
        "problem = pyoed.Problem(model, pyoed.Prior.normal({'v': 5}, sd=1), {'y': pyoed.Sensor('y', 1)}, [1, 2], 1)\n"
        "data = pd.DataFrame({'time': [1, 2], 'sensor': 'y', 'value': [6, 12]})\n"
    )
    assert main(["check", str(script), "--out", str(tmp_path), "--target", "2*y@5"]) == 0
    found = pd.read_csv(tmp_path / "check-intervals.csv", index_col=0)[["median", "lower", "upper"]]
    exact = stats.norm(35 / 6, 6**-0.5).ppf([0.5, 0.05, 0.95])
    np.testing.assert_allclose(found, [10 * exact, exact], rtol=0.01)


@pytest.mark.parametrize(
    ("exponents", "formula"), [((1, 1, 0), "a*b"), ((1, 0, -1), "a/c"), ((1, -0.5, 1), "a^2*c^2/b"), (None, None)]
)
def test_a_well_known_product_is_found(exponents, formula):
    precision = np.eye(3) + (1e4 * np.outer(exponents, exponents) if exponents else 0)
    assert [each.formula("abc") for each in products(np.linalg.inv(precision))] == [formula] * bool(formula)


def test_a_well_known_sum_is_found():
    share, other, total = np.random.default_rng(0).uniform([0, 0, 0.99], 1, (500, 3)).T
    assert [each.formula("abc") for each in sums(np.c_[share * total, other, (1 - share) * total])] == ["a + c"]
