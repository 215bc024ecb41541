"""Calls whose tasks run in other processes, or one search after another, stop with what they have."""

import multiprocessing
import signal
import warnings
from concurrent.futures import ProcessPoolExecutor

import pytest
from distributed import Client, LocalCluster
from models import everything, linear, linear_gain, tank

import pyoed
from pyoed.numerics import executors
from pyoed.planning import budget


@pytest.fixture(scope="module", params=["processes", "dask"])
def workers(request, tmp_path_factory):
    if request.param == "processes":
        with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
            yield pool
        return
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "n_workers": 1, "threads_per_worker": 1}
    folder = str(tmp_path_factory.mktemp("dask"))
    with LocalCluster(local_directory=folder, **options) as cluster, Client(cluster) as client:
        yield client


@pytest.fixture
def ctrl_c_after(monkeypatch):
    """Presses Ctrl-C once so many tasks have ended."""
    ends = executors._ends

    def arm(tasks):
        ended = set()

        def counted(future, seconds):
            if (done := ends(future, seconds)) and future not in ended:
                ended.add(future)
                if len(ended) == tasks:
                    signal.raise_signal(signal.SIGINT)
            return done

        monkeypatch.setattr(executors, "_ends", counted)

    return arm


def test_a_gain_keeps_the_batches_that_came_back(workers, ctrl_c_after):
    problem, matrix = linear(2, 0.5)
    ctrl_c_after(6)
    with pytest.warns(pyoed.PyOEDWarning, match="Interrupted"):
        gain = pyoed.information_gain(problem, everything(problem), outer=2**19, inner=4096, executor=workers)
    assert gain.status == "interrupted" and "nested" in gain.method
    if isinstance(workers, ProcessPoolExecutor):  # Dask keeps no order and no task is cancelled, so all may end in time
        assert gain.experiments < 2**19
    assert gain.value == pytest.approx(linear_gain(matrix, 0.5), abs=0.03)


def test_a_search_gives_a_feasible_design(workers, ctrl_c_after):
    problem = tank()
    ctrl_c_after(1)
    with warnings.catch_warnings(action="ignore", category=pyoed.PyOEDWarning):
        interrupted = pyoed.optimize(problem, starts=16, executor=workers)
        limited = pyoed.optimize(problem, time_limit=1e-9, executor=workers)
    assert (interrupted.status, limited.status) == ("interrupted", "time_limit")
    assert not problem.violations(interrupted.design) and not problem.violations(limited.design)


def test_a_budget_curve_keeps_the_rows_so_far(monkeypatch):
    search, problem = budget.search, tank()

    def interrupted_in_the_second(context, *arguments):
        if context.problem.schedule_rules.budget == 2:
            signal.raise_signal(signal.SIGINT)
        return search(context, *arguments)

    monkeypatch.setattr(budget, "search", interrupted_in_the_second)
    with pytest.warns(pyoed.PyOEDWarning) as caught:
        table = pyoed.budget_curve(problem, [1, 2, 3], starts=1)
        limited = pyoed.budget_curve(problem, [1, 3], starts=1, time_limit=1e-9)
    assert any("1 of 3 budgets finished" in str(each.message) for each in caught)
    assert table.attrs["status"] == "interrupted" and list(table.index) == [1, 2]
    assert [each.status for each in table.attrs["results"].values()] == ["converged", "interrupted"]
    assert limited.attrs["status"] == "time_limit" and list(limited.index) == [1]
