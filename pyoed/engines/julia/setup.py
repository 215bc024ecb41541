"""Installing Julia and its packages, by juliapkg. A failure leaves the project's lists of packages as they were."""

import multiprocessing
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from pyoed.engines.julia import child, downloads, environment, startup, trial
from pyoed.engines.julia.bridge import forked_error
from pyoed.engines.julia.child import say
from pyoed.engines.julia.environment import SET_UP, Status, option
from pyoed.errors import EngineError

_RESOLVE = [*child.PYTHON, "-c", "import juliapkg; juliapkg.resolve(force=True)"]
_RECORDS = ("*Project.toml", "*Manifest*.toml", "pyjuliapkg/meta.json")
_MEANWHILE = "Until then pyoed works with engine='embedded'."


def setup() -> None:
    """Install and precompile whatever the Julia engine lacks, and prove that it works. It says what it is doing."""
    if (found := environment.status()).ready and (failure := _load_failure(found)):
        trial.record(found, failure)
        _install(found._replace(reason=f"PyOED.jl does not load: {failure}."), repair=True)
    elif not found.ready:
        _install(found, repair=False)
    elif not environment.has_solvers(found):
        try:
            _install(found._replace(reason="DifferentialEquations.jl is missing."), repair=True)
        except EngineError as error:
            say(f"{str(error).replace(f' {_MEANWHILE}', '')} Julia works without it, except for solver=.")
    _prove(environment.status())
    say("Julia is ready. From now on engine='auto' takes it for work that is long enough to pay for its start.")


def ensure_ready(may_install: bool = True) -> None:
    """Install what is missing, and try it once. Where that has been done, this is silent and uses no network."""
    if startup.is_forked():
        raise forked_error()
    if not (found := environment.status()).ready:
        if not may_install or _is_worker():
            raise EngineError(
                f"{found.reason.removesuffix(f' {SET_UP}')} Workers never install Julia: run `pyoed setup` on "
                f"their machine, with their Python ({sys.executable}). {_MEANWHILE}"
            )
        _install(found, repair=False)
        found = environment.status()
    if not startup.is_running() and not trial.verdict(found).passed:
        _prove(found)


def _is_worker() -> bool:
    if multiprocessing.parent_process() or getattr(multiprocessing.current_process(), "_inheriting", False):
        return True  # the second holds while a spawned process imports its script and unpickles its target
    with suppress(KeyError, ValueError):
        return sys.modules["distributed"].get_worker() is not None
    return False


def _prove(found: Status) -> None:
    say("Trying Julia on a small problem, in a process of its own. It first precompiles what has changed.")
    if failure := trial.run(found):
        raise EngineError(f"Julia is installed but fails here: {trial.explained(failure)} {_MEANWHILE}")


def _load_failure(found: Status) -> str | None:
    """Tried without Python, since only then is a failure one that installing again may mend."""
    say(f"Checking and precompiling the Julia project {found.project}.")
    script = Path(__file__).with_name("start.jl")
    return child.run([str(found.executable), f"--project={found.project}", "--startup-file=no", str(script)], {})


def _install(found: Status, repair: bool) -> None:
    from filelock import FileLock

    if found.project is None:
        raise EngineError(f"Julia cannot be set up. {found.reason}")
    executable = option("juliacall", "exe") or option("juliapkg", "exe")
    if obstacle := downloads.obstacle(found.project, executable):
        lack = found.reason.removesuffix(f" {SET_UP}")
        raise EngineError(f"{lack} Set-up cannot go on: {obstacle} {_MEANWHILE} Nothing was changed.")
    try:
        found.project.mkdir(parents=True, exist_ok=True)
        with FileLock(found.project / "pyoed.lock"), _restored_on_failure(found.project):
            if environment.status().ready and not repair:  # another process was quicker
                return
            say(f"Installing Julia, unless there is one, and its packages for {found.project}.")
            say("This happens once, and takes some minutes.")
            failure = child.run(_RESOLVE, _settings(found.project, executable))
            if failure is None and not (after := environment.status()).ready:
                failure = after.reason.removesuffix(f" {SET_UP}")
            if failure is not None:
                raise EngineError(
                    f"Setting up Julia failed: {failure.rstrip('.')}. {downloads.advice(failure)}The project's lists "
                    f"of packages are as they were, and what was downloaded is kept. Mend that and run `pyoed setup` "
                    f"again. {_MEANWHILE}"
                )
    except OSError as error:
        raise EngineError(
            f"The Julia project {found.project} cannot be written ({error.strerror}). "
            f"Set PYTHON_JULIAPKG_PROJECT to a folder of your own. {_MEANWHILE}"
        ) from None


def _settings(project: Path, executable: str | None) -> dict[str, str]:
    """A project that is named to juliapkg keeps its other packages; one of juliapkg's own is written anew."""
    from juliapkg.state import STATE

    settings = {"PYTHON_JULIAPKG_OFFLINE": "no"}
    if environment.chosen_by_user() or option("juliapkg", "project") or Path(STATE["project"]) != project:
        settings["PYTHON_JULIAPKG_PROJECT"] = str(project)
    if executable:
        settings["PYTHON_JULIAPKG_EXE"] = executable
    return settings


@contextmanager
def _restored_on_failure(project: Path) -> Iterator[None]:
    def records() -> list[Path]:
        return [path for pattern in _RECORDS for path in project.glob(pattern)]

    before = {path: path.read_bytes() for path in records()}
    try:
        yield
    except BaseException:
        for path in set(records()) - set(before):
            path.unlink()
        for path, content in before.items():
            path.write_bytes(content)
        raise
