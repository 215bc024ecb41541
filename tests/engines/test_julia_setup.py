"""Finding and setting up Julia. A script stands in for juliapkg, so nothing is downloaded."""

import json
import multiprocessing
import os
import shutil
import ssl
import sys
import tomllib
import urllib.error
import urllib.request
from concurrent.futures import ProcessPoolExecutor
from types import SimpleNamespace

import pytest
from distributed import Client, LocalCluster

import pyoed
from pyoed.cli import doctor
from pyoed.engines import selection, workload
from pyoed.engines.julia import child, downloads, environment, setup, startup, trial


@pytest.fixture
def project(tmp_path, monkeypatch):
    """juliapkg's project, which does not exist yet, in a process that knows of no Julia."""
    for name in [name for name in os.environ if name.startswith(("PYTHON_JULIA", "JULIA_", "PYOED_ENGINE"))]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("PYTHON_JULIAPKG_PROJECT", str(tmp_path / "project"))
    monkeypatch.setattr(selection, "_started", {})
    monkeypatch.setattr(selection, "_broken", set())
    monkeypatch.setenv("PYOED_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr(startup, "is_running", lambda: False)
    monkeypatch.setattr(trial, "_COMMAND", [sys.executable, "-c", ""])
    network(monkeypatch, lambda address: OSError("unreachable"))
    monkeypatch.setattr(setup, "_RESOLVE", [sys.executable, "-c", "raise SystemExit('not to be run')"])
    return tmp_path / "project"


def network(monkeypatch, fault):
    """Gives the list of the addresses that are asked."""
    asked = []

    def urlopen(request, timeout):
        asked.append(request.full_url)
        if error := fault(request.full_url):
            raise urllib.error.URLError(error)
        raise urllib.error.HTTPError(request.full_url, 403, "", None, None)

    monkeypatch.setattr(urllib.request, "urlopen", urlopen)
    return asked


def julia(folder, version):
    if os.name != "posix":
        pytest.skip("the stand-in for Julia is a POSIX shell script")
    (program := folder / "julia").write_text(f"#!/bin/sh\necho julia version {version}\n")
    program.chmod(0o755)
    return str(program)


def resolved(folder, partner=None, version="1.10.8", jump=None):
    package = environment.package_folder()
    needs = list(tomllib.loads((package / "Project.toml").read_text())["deps"])
    (folder / "pyjuliapkg").mkdir(parents=True)
    (folder / "pyjuliapkg" / "meta.json").write_text(json.dumps({"executable": sys.executable}))
    (folder / "Project.toml").write_text('[deps]\nPyOED = "1"\nPythonCall = "2"\n')
    (folder / "Manifest.toml").write_text(
        f'julia_version = "{version}"\n'
        f"[[deps.PyOED]]\npath = {json.dumps(str(package))}\ndeps = {json.dumps(needs)}\n"
        f'[[deps.PythonCall]]\nversion = "{partner or environment.juliacall_version()}"\n'
        + (f'[[deps.JuMP]]\nversion = "{jump}"\n' if jump else "")
    )
    return folder


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file() and path.suffix != ".lock"}


def online(monkeypatch, script):
    network(monkeypatch, lambda address: None)
    monkeypatch.setattr(setup, "_RESOLVE", [sys.executable, "-c", script])


def test_auto_takes_julia_for_long_work_once_it_is_proven(project, monkeypatch):
    monkeypatch.setenv("PYOED_THREADS", "1")
    assert selection.engine_name(long=True) == "embedded" and "because Julia is not ready" in doctor.report()
    resolved(project)
    assert selection.engine_name(long=True) == "embedded" and "has not been tried" in doctor.report()
    setup.ensure_ready()
    assert selection.engine_name(long=True) == "julia" and "julia, because Julia is ready" in doctor.report()
    assert selection.engine_name() == "embedded"
    monkeypatch.setenv("PYOED_ENGINE", "embedded")
    assert selection.engine_name(long=True) == "embedded" and "PYOED_ENGINE says so" in doctor.report()


def test_what_is_not_ready_says_why(project, monkeypatch):
    resolved(project, partner="0.1.0")
    assert "PythonCall.jl 0.1.0" in environment.status().reason
    (project / "Manifest.toml").unlink()  # as after an offline resolve
    assert "no packages installed" in environment.status().reason
    monkeypatch.setenv("PYTHON_JULIACALL_EXE", sys.executable)
    assert "Set both, or neither" in environment.status().reason


def test_an_existing_julia_and_project_are_honoured(project, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHON_JULIACALL_EXE", sys.executable)
    monkeypatch.setenv("PYTHON_JULIACALL_PROJECT", str(resolved(tmp_path / "own")))
    setup.ensure_ready()
    assert environment.status().project == tmp_path / "own" and not project.exists()


@pytest.mark.parametrize(("offline", "message"), [("yes", "PYTHON_JULIAPKG_OFFLINE"), ("no", "does not answer")])
def test_offline_set_up_says_what_to_do_and_changes_nothing(project, monkeypatch, offline, message):
    before = contents(resolved(project, partner="0.1.0"))
    monkeypatch.setenv("PYTHON_JULIAPKG_OFFLINE", offline)
    with pytest.raises(pyoed.EngineError, match=f"{message}.*engine='embedded'"):
        selection.get_engine("julia")
    assert contents(project) == before and selection.get_engine().name == "embedded"


def test_set_up_says_what_it_does(project, tmp_path, monkeypatch, capsys):
    source = resolved(tmp_path / "download")
    online(monkeypatch, f"import shutil; shutil.copytree({str(source)!r}, {str(project)!r}, dirs_exist_ok=True)")
    setup.ensure_ready()
    assert environment.status().ready and "Installing Julia" in capsys.readouterr().err
    shutil.rmtree(source)
    setup.ensure_ready()
    assert capsys.readouterr().err == ""


def test_a_failed_set_up_restores_the_project_and_hides_the_stack_trace(project, monkeypatch, capsys):
    before = contents(resolved(project, partner="0.1.0"))
    output = "ERROR: no such version\nStacktrace:\n [1] deep()"
    online(monkeypatch, f"import os; os.remove({str(project / 'Manifest.toml')!r}); print({output!r}); exit(1)")
    with pytest.raises(pyoed.EngineError, match="no such version. The project's lists of packages are as they were"):
        setup.ensure_ready()
    assert contents(project) == before and "deep()" not in capsys.readouterr().err


def test_auto_falls_back_when_julia_does_not_start(project, monkeypatch):
    def broken():
        raise pyoed.EngineError("Julia could not load.")

    resolved(project)
    setup.ensure_ready()
    monkeypatch.setenv("PYOED_THREADS", "1")
    monkeypatch.setattr(startup, "start", broken)
    with pytest.warns(pyoed.PyOEDWarning, match="Using the embedded engine. Julia could not load"):
        assert selection.get_engine(long=True).name == "embedded"


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        ("print('ERROR: Unable to load\\nMessage:GLIBCXX_3.4.30 not found'); exit(1)", "GLIBCXX_3.4.30.*libstdcxx-ng"),
        pytest.param("import os; os.kill(os.getpid(), 9)", "signal 9", marks=pytest.mark.posix),
        ("import time; time.sleep(60)", "not finished after 2 s"),
    ],
)
def test_a_start_that_ends_its_process_spares_ours_and_doctor_says_why(project, monkeypatch, script, cause):
    resolved(project)
    monkeypatch.setattr(trial, "_COMMAND", [sys.executable, "-S", "-c", script])
    monkeypatch.setattr(trial, "_PATIENCE", 2 if "sleep" in script else 60)
    with pytest.raises(pyoed.EngineError, match=cause):
        selection.get_engine("julia")
    assert selection.engine_name(long=True) == "embedded" and cause.split(".*")[0] in doctor.report()
    monkeypatch.setattr(trial, "_COMMAND", [sys.executable, "-c", ""])
    setup.ensure_ready()
    assert trial.verdict(environment.status()).passed
    monkeypatch.setenv("LD_PRELOAD", "another")
    assert not trial.verdict(environment.status()).passed


def test_ctrl_c_in_a_child_is_no_failure():
    with pytest.raises(KeyboardInterrupt):
        child.run([sys.executable, "-c", "raise KeyboardInterrupt"], {})


def test_workers_never_install(project, monkeypatch):
    asked = network(monkeypatch, lambda address: None)
    with pytest.raises(pyoed.EngineError, match="Workers never install"):
        selection.installed_engine("julia")
    assert selection.installed_engine("embedded").name == "embedded"
    monkeypatch.setenv("PYTHON_JULIAPKG_OFFLINE", "yes")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert "Workers never install" in str(pool.submit(selection.get_engine, "julia").exception())
    assert not asked and not project.exists()


def test_a_dask_worker_in_the_users_own_process_never_installs(project, tmp_path, monkeypatch):
    asked = network(monkeypatch, lambda address: None)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": str(tmp_path)}
    with LocalCluster(n_workers=1, processes=False, protocol="tcp", **options) as cluster, Client(cluster) as client:
        assert client.submit(os.getpid).result() == os.getpid()  # so only Dask can tell that it is a worker
        assert "Workers never install" in str(client.submit(selection.get_engine, "julia").exception())
    assert not asked and not project.exists()


@pytest.mark.parametrize(
    ("found", "fault"), [({"jump": "1.2.0+1"}, "has JuMP.jl 1.2.0+1"), ({"version": "1.12.1"}, "is for Julia 1.12.1")]
)
def test_what_is_out_of_bounds_is_not_ready(project, found, fault):
    resolved(project, **found)
    assert not environment.status().ready and fault in environment.status().reason


def test_a_manifest_for_another_julia_is_passed_over(project):
    (resolved(project, jump="1.99.0") / "Manifest-v1.12.toml").write_text("")
    assert environment.status().ready


def test_a_chosen_julia_out_of_bounds_is_refused_before_any_download(project, tmp_path, monkeypatch):
    asked = network(monkeypatch, lambda address: None)
    monkeypatch.setenv("PYTHON_JULIAPKG_EXE", julia(tmp_path, "1.12.1"))
    with pytest.raises(pyoed.EngineError, match="is Julia 1.12.1, and pyoed needs ~1.10"):
        setup.ensure_ready()
    assert not asked


@pytest.mark.parametrize(
    ("server", "address"),
    [(None, "https://pkg.julialang.org"), ("mirror.test", "https://mirror.test"), ("", downloads._REGISTRY)],
)
def test_only_the_addresses_that_set_up_needs_are_asked(project, tmp_path, monkeypatch, server, address):
    if server is not None:
        monkeypatch.setenv("JULIA_PKG_SERVER", server)
    asked = network(monkeypatch, lambda address: OSError() if "versions.json" in address else None)
    assert "JULIA_PKG_SERVER does not change" in downloads.obstacle(project, None)
    julia(tmp_path, "1.10.8")  # on the PATH
    assert downloads.obstacle(project, None) is None and asked[1:] == [address]


def test_a_certificate_that_python_distrusts_stops_only_its_own_download(project, tmp_path, monkeypatch):
    network(monkeypatch, lambda address: ssl.SSLCertVerificationError())
    assert "SSL_CERT_FILE" in downloads.obstacle(project, None)
    assert downloads.obstacle(project, julia(tmp_path, "1.10.8")) is None


@pytest.mark.parametrize(
    "settings", [{}, {"CONDA_PREFIX": "/conda"}, {"CONDA_PREFIX": ""}, {"JULIA_DEPOT_PATH": ":/d"}]
)
def test_doctor_shows_the_project_that_juliapkg_would_fill(project, monkeypatch, settings):
    from juliapkg import state

    monkeypatch.delenv("PYTHON_JULIAPKG_PROJECT")
    monkeypatch.delenv("CONDA_PREFIX", raising=False)
    monkeypatch.setattr(sys, "prefix", sys.base_prefix)
    monkeypatch.setattr(state, "STATE", {})
    for name, value in settings.items():
        monkeypatch.setenv(name, value)
    state.reset_state()
    for name, value in setup._settings(environment.project_folder(), None).items():
        monkeypatch.setenv(name, value)
    state.reset_state()
    monkeypatch.delenv("PYTHON_JULIAPKG_PROJECT", raising=False)
    assert f"  project    {state.STATE['project']}\n" in doctor.report()


@pytest.mark.parametrize("system", ["darwin", "win32"])
def test_julia_leaves_the_signals_alone_where_python_could_not_take_them_back(project, monkeypatch, system):
    def given():
        with monkeypatch.context() as patch:
            patch.setattr(sys, "platform", system)
            with startup._settings(environment.Status(True, "", "julia", project)):
                return [os.environ[f"PYTHON_JULIACALL_{name}"] for name in ("HANDLE_SIGNALS", "THREADS")]

    monkeypatch.setenv("JULIA_NUM_THREADS", "8")
    assert given() == ["no", "1"]
    monkeypatch.setenv("PYTHON_JULIACALL_THREADS", "4")
    assert given() == ["yes", "4"]


def test_long_work_is_told_from_the_arguments():
    problem = pyoed.examples.load("lotka-lognormal")
    assert not workload.is_long(problem, pyoed.Tilt(), None, None)
    assert workload.is_long(problem, pyoed.Tilt(), 200, None)
    assert not workload.is_long(problem, pyoed.Tilt(), 200, 5)
    assert not workload.is_long(problem, pyoed.Linearised(), 200, None)


def test_posteriors_of_large_models_and_commands_are_long_work(monkeypatch):
    def chain(count):
        names = [f"k{i}" for i in range(count)]
        model = pyoed.Model(lambda t, x, u, p: [-k * y for k, y in zip(p, x, strict=True)], states(count), names)
        return pyoed.Problem(model, dict.fromkeys(names, 1), {"y": pyoed.Sensor("y0", 1)}, [1], 1)

    def states(count):
        return {f"y{i}": 1 for i in range(count)}

    def stand_in(engine, long=False):
        return SimpleNamespace(name=engine if engine != "auto" else "julia" if long else "embedded")

    monkeypatch.setattr(workload, "get_engine", stand_in)
    assert workload.engine_for_work("auto", chain(10), workload.POSTERIOR, None) == "julia"
    assert workload.engine_for_work("auto", chain(10), workload.POSTERIOR, 5) == "embedded"
    assert workload.engine_for_work("auto", chain(2), workload.POSTERIOR, None) == "embedded"
    assert workload.engine_for_work("embedded", chain(10), workload.POSTERIOR, None) == "embedded"
    assert [workload.engine_for_command("auto", limit) for limit in (None, 600, 5)] == ["julia", "julia", "auto"]
