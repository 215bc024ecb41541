"""Choosing an engine. Nothing here starts one before it is asked for.

The Julia engine with a method of DifferentialEquations.jl counts as a further engine, under that method's name.
"""

import os
import warnings

from pyoed.engines.julia import environment, startup, trial
from pyoed.engines.protocol import Engine
from pyoed.errors import EngineError, InputError, PyOEDWarning
from pyoed.messages import unknown
from pyoed.numerics.threads import thread_count
from pyoed.problem.solvers import PACKAGES, SOLVERS

CHOICES = ("auto", "julia", "embedded")
_LIBRARY = f"{PACKAGES[0]}.jl"

_started: dict[str, Engine] = {}
_broken: set[str] = set()  # engines that seemed ready but did not start


def _asked_for(engine: str) -> str:
    origin = "engine"
    if engine == "auto":
        engine, origin = os.environ.get("PYOED_ENGINE", "").strip().lower() or "auto", "PYOED_ENGINE"
    if not isinstance(engine, str) or engine not in (*CHOICES, *SOLVERS):
        raise InputError(unknown(origin, engine, CHOICES))
    return engine


def engine_name(engine: str = "auto", long: bool = False) -> str:
    """The engine that would run: the argument, else `PYOED_ENGINE`, else Julia if it is ready and the work `long`."""
    if (name := _asked_for(engine)) != "auto":
        return name
    return "julia" if long and objection() is None else "embedded"


def objection() -> str | None:
    """Why "auto" would not take Julia even for long work."""
    if startup.is_forked() or "julia" in _broken:
        return "Julia cannot start in this process"
    if not trial.verdict(environment.status()).passed:
        return "Julia is not ready"
    if thread_count() > 1 and not startup.takes_signals():
        return "Julia would have only one thread"
    return None


def get_engine(engine: str = "auto", long: bool = False, solver: str | None = None) -> Engine:
    """The engine, started. "julia" is set up first if need be; "auto" never uses the network.

    A `solver` takes Julia, whatever `PYOED_ENGINE` says.
    """
    if solver is not None:
        return _with_solver(engine, solver)
    name, automatic = engine_name(engine, long), _asked_for(engine) == "auto"
    if name not in _started:
        try:
            _started.setdefault(name, _start(name, install=not automatic))
        except EngineError as error:
            if not automatic:
                raise
            _broken.add(name)
            warnings.warn(f"Using the embedded engine. {error}", PyOEDWarning, stacklevel=2)
            return get_engine("embedded")
    return _started[name]


def _with_solver(engine: str, solver: str) -> Engine:
    if engine != "auto" and _asked_for(engine) not in ("julia", solver):
        raise InputError(
            f"solver={solver!r} is a method of DifferentialEquations.jl, which engine={engine!r} cannot run. "
            "Leave out one of the two."
        )
    if solver not in _started:
        if engine == "auto" and not (found := environment.status()).ready:
            raise EngineError(f"solver={solver!r} needs the Julia engine. {found.reason} Or leave solver out.")
        _started.setdefault(solver, _start(solver, install=engine != "auto"))
    return _started[solver]


def has_library(engine: str) -> bool:
    """Whether that engine has DifferentialEquations.jl at hand."""
    return engine != "embedded" and _LIBRARY in get_engine(engine).versions()


def installed_engine(name: str) -> Engine:
    """The engine that a pickle names. Loading one never downloads."""
    if name not in _started:
        _started.setdefault(name, _start(name, install=False))
    return _started[name]


def _start(name: str, install: bool) -> Engine:
    if name == "embedded":
        from pyoed.engines.embedded.engine import EmbeddedEngine

        return EmbeddedEngine()
    from pyoed.engines.julia.engine import JuliaEngine
    from pyoed.engines.julia.setup import ensure_ready

    ensure_ready(may_install=install)
    if name == "julia":
        return JuliaEngine()
    if not environment.has_solvers(environment.status()) or _LIBRARY not in JuliaEngine().versions():
        raise EngineError(
            f"solver={name!r} needs DifferentialEquations.jl, which this set-up of Julia lacks. "
            "Run `pyoed setup` and restart Python, or leave solver out."
        )
    return JuliaEngine(name)
