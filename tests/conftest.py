import os
import signal

import matplotlib
import pytest

matplotlib.use("Agg")
os.environ["PYTHON_JULIAPKG_OFFLINE"] = "yes"  # no test may download anything
os.environ.setdefault("PYOED_ENGINE", "embedded")  # tests of both engines ask for the `engine` fixture
signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background jobs start with Ctrl-C ignored


def pytest_generate_tests(metafunc):
    """A module that sets `SOLVERS` runs on those methods of DifferentialEquations.jl too, as further engines."""
    if "engine" in metafunc.fixturenames and not any(
        "engine" in mark.args[0] for mark in metafunc.definition.iter_markers("parametrize")
    ):
        metafunc.parametrize("engine", ["embedded", "julia", *getattr(metafunc.module, "SOLVERS", ())], indirect=True)


@pytest.fixture
def engine(request):
    if request.param != "embedded":
        request.getfixturevalue("julia_ready" if request.param == "julia" else "solvers_ready")
    return request.param


@pytest.fixture(scope="session")
def solvers_ready(julia_ready):
    from pyoed.engines.julia.environment import has_solvers, status

    if not has_solvers(status()):
        pytest.skip("Julia's project lacks DifferentialEquations.jl")


@pytest.fixture(scope="session")
def julia_ready():
    from pyoed.engines.julia.environment import status

    if not (found := status()).ready:
        pytest.skip(f"Julia is not ready: {found.reason}")


def pytest_runtest_setup(item):
    if os.name != "posix" and item.get_closest_marker("posix"):
        pytest.skip("needs POSIX signals, links, permissions or fork")
