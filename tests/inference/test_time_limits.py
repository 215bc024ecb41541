"""Every long call, stopped after a counted number of engine calls, gives back what it has and says so."""

import signal
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from models import everything, linear, linear_gain, tank

import pyoed
from benchmarks.known_gains import blocks
from pyoed.engines.embedded import propagation
from pyoed.engines.embedded.stage import Stages
from pyoed.estimators import rough
from pyoed.numerics.deadline import Deadline
from pyoed.simulation import batch_size
from pyoed.simulation.forward_model import Readings
from pyoed.simulation.simulator import Simulator


@pytest.fixture
def ctrl_c(monkeypatch):
    """Runs a function with Ctrl-C at the given call of the engine. Gives its result and the calls after that."""
    propagate = Simulator.propagate

    def run(call, function, *arguments, **options):
        calls = []

        def counted(*given, **more):
            calls.append(None)
            if len(calls) == call:
                signal.raise_signal(signal.SIGINT)
            return propagate(*given, **more)

        monkeypatch.setattr(Simulator, "propagate", counted)
        with warnings.catch_warnings(record=True, action="always") as caught:
            result = function(*arguments, **options)
        assert any(str(each.message).startswith("Interrupted") for each in caught)
        return result, len(calls) - call

    return run


@pytest.mark.parametrize("call", [1, 40])
@pytest.mark.parametrize("threads", [0, 2])
def test_a_gain(ctrl_c, call, threads):
    problem, matrix = linear(2, 0.5)
    with ThreadPoolExecutor(2) as pool:
        options = {"outer": 2**22, "inner": 4096, "executor": pool if threads else None}
        gain, _ = ctrl_c(call, pyoed.information_gain, problem, everything(problem), **options)
    assert gain.status == "interrupted" and "interrupted" in repr(gain)
    assert abs(gain.value - linear_gain(matrix, 0.5)) < 4 * gain.stderr
    assert ("nested" in gain.method and gain.stderr < 0.05) if call > 1 else gain.method == "linearised gain"


def test_a_gain_by_chains(ctrl_c):
    case = blocks("sum", 2, "gaussian", 0.005)
    gain, later = ctrl_c(100, pyoed.information_gain, case.problem, case.design, method="chains")
    assert gain.method == "linearised gain" and gain.value == pytest.approx(case.gain, rel=0.05) and later < 12


@pytest.mark.parametrize("call", [1, 3, 10, 200])
def test_a_posterior(ctrl_c, call):
    case = blocks("sum", 2, "gaussian", 0.005)
    data = case.design.schedule[["time", "sensor"]].assign(value=3.0)
    posterior, later = ctrl_c(call, pyoed.update, case.problem, case.design, data)
    assert posterior.status == "interrupted" and posterior.effective_samples == 0 and later == 0
    assert np.isfinite(posterior.summary().to_numpy()).all()


@pytest.mark.parametrize("call", [1, 7, 10])
def test_a_fit(ctrl_c, call):
    problem = tank()
    data = pyoed.simulate(problem, everything(problem), noise=True)
    found, later = ctrl_c(call, pyoed.fit, problem, everything(problem), data)
    assert found.status == "interrupted" and np.isfinite(found.log_likelihood) and later <= 3


def test_a_study_keeps_the_rows_that_it_finished(ctrl_c):
    problem = tank()
    whole = pyoed.estimation_errors(problem, everything(problem), experiments=512)
    table, _ = ctrl_c(100, pyoed.estimation_errors, problem, everything(problem), experiments=20_000)
    assert table.attrs["status"] == "interrupted" and 0 < len(table) < 20_000
    assert table["overall"].median() == pytest.approx(whole["overall"].median(), rel=0.25)


def test_a_limit_that_has_passed_at_once():
    problem = tank(target="drain")
    design = everything(problem)
    with pytest.warns(pyoed.PyOEDWarning, match="time limit"):
        table = pyoed.compare(problem, [design], ["eig", "d"], time_limit=1e-9)
        errors = pyoed.estimation_errors(problem, design, time_limit=1e-9)
        gain = pyoed.information_gain(problem, design, time_limit=1e-9)
    assert table.attrs["status"] == errors.attrs["status"] == gain.status == "time_limit"
    assert table["d"].isna().all() and table["cost"].notna().all() and errors.empty
    assert abs(gain.value - pyoed.information_gain(problem, design).value) < 2 * gain.stderr


def test_calls_of_a_slow_engine_shrink_under_a_limit(monkeypatch):
    clock, sizes = [0.0], []
    monkeypatch.setattr(batch_size.time, "perf_counter", lambda: clock[0])
    for part in batch_size.BatchSize(4096).parts(500, 2, Deadline(1e30)):
        sizes.append(part.stop - part.start)
        clock[0] += 0.01 * sizes[-1]
    assert sum(sizes) == 500 and max(sizes) <= 16


def test_a_comparison_gives_up_the_score_that_is_under_way(monkeypatch):
    problem, information = tank(), Stages.information
    calls = []

    def interrupted_in_the_second(*arguments):
        calls.append(None)
        if len(calls) == 2:
            signal.raise_signal(signal.SIGINT)
        return information(*arguments)

    alone = pyoed.score(problem, everything(problem), "inst", engine="embedded")
    monkeypatch.setattr(Stages, "information", interrupted_in_the_second)
    with pytest.warns(pyoed.PyOEDWarning, match="Interrupted"):
        table = pyoed.compare(problem, [everything(problem)], "inst", engine="embedded")
    assert table.attrs["status"] == "interrupted" and table["inst"].iloc[0] == alone
    assert np.isnan(table["inst"].iloc[1])


@pytest.mark.parametrize("gradient", [1, 6])
@pytest.mark.parametrize("starts", [1, None])
def test_a_search_gives_up_the_gradient_that_is_under_way(monkeypatch, gradient, starts):
    problem, pullback, began, ended = tank(), propagation.pullback, [], []

    def counted(*arguments):
        began.append(None)
        if len(began) == gradient:
            signal.raise_signal(signal.SIGINT)
        ended.append(pullback(*arguments))
        return ended[-1]

    monkeypatch.setattr(propagation, "pullback", counted)
    result = pyoed.optimize(problem, "d", starts=starts, engine="embedded")
    assert result.status == "interrupted" and len(ended) == gradient - 1 and not problem.violations(result.design)
    assert result.value == pytest.approx(pyoed.score(problem, result, "d", engine="embedded"))


@pytest.mark.parametrize("target", [None, "a"])
def test_a_rough_gain_under_skewed_samples_is_not_that_of_their_covariance(monkeypatch, target):
    monkeypatch.setattr(rough, "TUNING", rough.Tuning(seconds=np.inf))
    model = pyoed.Model(lambda t, x, u, p: {"y": np.log(p.a * p.b)}, states={"y": 0}, parameters=["a", "b"])
    samples = pyoed.Prior.from_samples(pyoed.Prior.lognormal({"a": 1, "b": 1}, sd=2).sample(4096, 0))
    problem = pyoed.Problem(model, samples, {"y": pyoed.Sensor("y", sigma=1)}, [1], 1, target=target)
    readings = Readings(Simulator(problem, "embedded"), problem.layout(everything(problem)))
    gain = rough.rough_gain(readings, np.random.default_rng(0), about_targets=bool(target))
    truth = np.log(9 / 5 if target else 9) / 2  # in ln a and ln b it is linear and Gaussian
    assert gain.value == pytest.approx(truth, abs=0.15) and gain.stderr < 0.6
