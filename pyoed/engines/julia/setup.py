"""Installing Julia and its packages, by juliapkg. A failure leaves the project as it was."""

import os
import subprocess
import sys
import threading
import urllib.error
import urllib.request
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pyoed.engines.julia import environment, startup
from pyoed.engines.julia.bridge import forked_error
from pyoed.engines.julia.environment import Status, option
from pyoed.errors import EngineError

_PATIENCE = 8.0  # seconds to wait for a first answer from the network
_RESOLVE = [sys.executable, "-P", "-u", "-c", "import juliapkg; juliapkg.resolve(force=True)"]
_RECORDS = ("*Project.toml", "*Manifest*.toml", "pyjuliapkg/meta.json")
_MEANWHILE = "Until then pyoed works with engine='embedded'."


def setup() -> None:
    """Install and precompile whatever the Julia engine lacks, and start it once. It says what it is doing."""
    if (found := environment.status()).ready and not _loads(found):
        _install(found._replace(reason="PyOED.jl does not load."), repair=True)
    ensure_installed()
    _say("Starting Julia, which first precompiles any package that has changed.")
    versions = startup.start().versions
    _say(f"Julia {versions['julia']} is ready, and engine='auto' takes it from now on.")


def ensure_installed() -> None:
    """Install what is missing. Where nothing is, this is silent and uses no network."""
    if startup.is_forked():
        raise forked_error()
    if not (found := environment.status()).ready:
        _install(found, repair=False)


def _say(text: str) -> None:
    print(f"pyoed: {text}", file=sys.stderr, flush=True)


def _loads(found: Status) -> bool:
    """Tried in a process of its own, since Julia cannot start twice in this one."""
    _say(f"Checking and precompiling the Julia project {found.project}.")
    script = Path(__file__).with_name("start.jl")
    return _run([str(found.executable), f"--project={found.project}", "--startup-file=no", str(script)], {}) is None


def _install(found: Status, repair: bool) -> None:
    from filelock import FileLock

    if found.project is None:
        raise EngineError(f"Julia cannot be set up. {found.reason}")
    if obstacle := _obstacle():
        lack = found.reason.removesuffix(" Run `pyoed setup`.")
        raise EngineError(f"{lack} Set-up must download, but {obstacle} {_MEANWHILE} Nothing was changed.")
    settings = {"PYTHONPATH": os.pathsep.join(filter(None, sys.path)), "PYTHON_JULIAPKG_OFFLINE": "no"}
    if environment.chosen_by_user() or option("juliapkg", "project"):
        settings["PYTHON_JULIAPKG_PROJECT"] = str(found.project)  # juliapkg then keeps the project's other packages
    if executable := option("juliacall", "exe") or option("juliapkg", "exe"):
        settings["PYTHON_JULIAPKG_EXE"] = executable
    try:
        found.project.mkdir(parents=True, exist_ok=True)
        with FileLock(found.project / "pyoed.lock"), _restored_on_failure(found.project):
            if environment.status().ready and not repair:  # another process was quicker
                return
            _say(f"Installing Julia, unless there is one, and its packages for {found.project}.")
            _say("This happens once, and takes some minutes.")
            failure = _run(_RESOLVE, settings)
            if failure is None and not (after := environment.status()).ready:
                failure = after.reason.removesuffix(" Run `pyoed setup`.")
            if failure is not None:
                raise EngineError(
                    f"Setting up Julia failed: {failure.rstrip('.')}. The project is as it was. "
                    f"Mend that and run `pyoed setup` again. {_MEANWHILE}"
                )
    except OSError as error:
        raise EngineError(
            f"The Julia project {found.project} cannot be written ({error.strerror}). "
            f"Set PYTHON_JULIAPKG_PROJECT to a folder of your own. {_MEANWHILE}"
        ) from None


def _obstacle() -> str | None:
    """Why nothing can be downloaded. juliapkg would wait without a limit, after deleting the manifest."""
    if option("juliapkg", "offline") == "yes":
        return "PYTHON_JULIAPKG_OFFLINE=yes forbids that. Unset it and run `pyoed setup`."
    if os.environ.get("JULIA_PKG_OFFLINE", "").lower() in ("1", "t", "true", "y", "yes"):
        return "JULIA_PKG_OFFLINE forbids that. Unset it and run `pyoed setup`."
    if (address := _server()) and not _answers(address):
        return (
            f"{address} does not answer. Connect, or set HTTPS_PROXY, or name a mirror in JULIA_PKG_SERVER, "
            "and run `pyoed setup`."
        )
    return None


def _server() -> str | None:
    """The user's package server, or else the first address that juliapkg would ask."""
    if chosen := os.environ.get("JULIA_PKG_SERVER"):
        return chosen if "://" in chosen else f"https://{chosen}"
    from juliapkg import install_julia

    return getattr(install_julia, "_julia_versions_url", None)


def _answers(address: str) -> bool:
    answered = threading.Event()

    def ask() -> None:  # on a thread, because a time-out does not cover the look-up of a name
        try:
            urllib.request.urlopen(urllib.request.Request(address, method="HEAD"), timeout=_PATIENCE).close()
        except urllib.error.HTTPError:
            pass  # a refusal is an answer too
        except (OSError, ValueError):
            return
        answered.set()

    (asking := threading.Thread(target=ask, daemon=True)).start()
    asking.join(_PATIENCE)
    return answered.is_set()


def _run(command: list[str], settings: dict[str, str]) -> str | None:
    """Show a command's output as it comes, but no stack trace. Gives the cause if it fails."""
    variables = {"JULIA_PYTHONCALL_EXE": sys.executable, **os.environ, **settings}
    cause, last, tracing = None, "", False
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(command, env=variables, encoding="utf-8", errors="replace", **pipes) as process:  # type: ignore[call-overload]
        try:
            for line in process.stdout:
                last = line.strip() or last
                if cause is None and line.startswith("ERROR: "):
                    cause = last.removeprefix("ERROR: ").removeprefix("LoadError: ")
                tracing = line.startswith(("Stacktrace:", "Traceback ")) or (tracing and line[:1].isspace())
                if not tracing:
                    print(line, end="", file=sys.stderr, flush=True)
        except BaseException:
            process.terminate()
            raise
    return None if process.returncode == 0 else cause or last or f"exit code {process.returncode}"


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
