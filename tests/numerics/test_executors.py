"""Starts and Monte Carlo studies give the same results wherever they run."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pytest
from distributed import Client, LocalCluster
from models import tank

import pyoed


def outcomes(executor):
    problem = tank(sensors={"total": pyoed.Sensor(lambda t, x, u, p: x.level + 0.5 * x.waste, 0.3)})
    best, local = (pyoed.optimize(problem, criterion, starts=3, executor=executor) for criterion in ("eig", "d"))
    errors = pyoed.estimation_errors(problem, best, experiments=40, executor=executor)
    gain = pyoed.information_gain(problem, best, executor=executor)
    return best.design, best.value, local.design, gain, errors.to_dict()


@pytest.fixture(scope="module")
def alone():
    return outcomes(None)


def test_threads(alone):
    with ThreadPoolExecutor(3) as pool:
        assert outcomes(pool) == alone


def test_processes(alone):
    with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as pool:
        assert outcomes(pool) == alone


class Saboteur:
    """An executor whose fifth task kills the worker that first runs it."""

    def __init__(self, executor, mark):
        self.executor, self.mark, self.count = executor, mark, 0

    def submit(self, function, *arguments):
        self.count += 1
        doomed, mark = self.count == 5, self.mark

        def task():
            if doomed and not mark.exists():
                mark.touch()
                os._exit(1)
            return function(*arguments)

        return self.executor.submit(task)


@pytest.mark.slow
def test_a_dask_cluster_that_loses_a_worker(alone, tmp_path):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": str(tmp_path)}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
        assert outcomes(Saboteur(client.get_executor(pure=False), tmp_path / "killed")) == alone
        assert (tmp_path / "killed").exists()
        assert pyoed.optimize(tank(), "d", executor=client).design == pyoed.optimize(tank(), "d").design


def test_anything_else_is_refused():
    with pytest.raises(pyoed.InputTypeError, match="Executor"):
        pyoed.optimize(tank(), executor=4)
