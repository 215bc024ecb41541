"""Which engine would run, and why. It starts no engine and uses no network."""

import os
import platform

from pyoed.engines.julia import environment, trial
from pyoed.engines.selection import engine_name, objection
from pyoed.errors import InputError
from pyoed.numerics.threads import thread_count
from pyoed.problem.solvers import SOLVERS
from pyoed.version import __version__

_PREFIXES = ("PYOED_", "PYTHON_JULIACALL_", "PYTHON_JULIAPKG_")
_NAMES = ("JULIA_DEPOT_PATH", "JULIA_NUM_THREADS", "JULIA_PKG_OFFLINE")


def report() -> str:
    """The output of `pyoed doctor`: the engine, the state of Julia, versions and relevant environment variables."""
    found = environment.status()
    proof = trial.verdict(found)
    rows = [
        ("Engine", _verdict(found)),
        ("Julia", f"{'Ready' if proof.passed else 'Not ready'}. {proof.reason}"),
        ("  program", found.executable or "none"),
        ("  project", str(found.project or environment.project_folder())),
        ("  PyOED.jl", str(environment.package_folder())),
        ("  solvers", ", ".join(SOLVERS) if environment.has_solvers(found) else f"none. {environment.SET_UP}"),
        ("  juliacall", environment.juliacall_version() or "not installed"),
        ("pyoed", f"{__version__} on Python {platform.python_version()}, {platform.system()} {platform.machine()}"),
        ("Cores", str(thread_count())),
    ]
    settings = sorted(name for name in os.environ if name.startswith(_PREFIXES) or name in _NAMES)
    rows += [("" if index else "Settings", f"{name}={os.environ[name]}") for index, name in enumerate(settings)]
    return "\n".join(f"{label:<13}{text}" for label, text in rows)


def _verdict(found: environment.Status) -> str:
    try:
        name = engine_name()
    except InputError as error:
        return f"none. {error}"
    if os.environ.get("PYOED_ENGINE", "").strip().lower() == name:
        pending = name == "julia" and not found.ready
        return f"{name}, because PYOED_ENGINE says so" + ("; its first use sets Julia up" if pending else "")
    if reason := objection():
        return f"embedded, because {reason}"
    return "julia, because Julia is ready; embedded for work too short to pay for Julia's start"
