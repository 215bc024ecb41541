"""The one place where Julia starts. The user's settings of juliacall win over ours."""

import ctypes
import importlib
import os
import signal
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from pyoed.engines.julia.bridge import Bridge, forked_error
from pyoed.engines.julia.environment import Status, juliacall_version, option, status
from pyoed.errors import EngineError
from pyoed.numerics.threads import thread_count

_PYTHONS_SIGNALS = ("SIGINT", "SIGTERM", "SIGQUIT", "SIGUSR1")
_SIGACTION_BYTES = 512  # more than any system's struct sigaction
_NEEDED_NEXT = ("pyoed.spec.kernels", "pyoed.spec.lowering", "scipy.stats")  # the first brings CasADi and numba


class Runtime(NamedTuple):
    bridge: Bridge
    versions: dict[str, str]


_lock = threading.Lock()
_outcome: "Future[Runtime] | None" = None  # Julia starts once in a process, for better or worse
_forked = False


def _after_fork() -> None:
    global _forked
    _forked = "juliacall" in sys.modules or _outcome is not None


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def is_forked() -> bool:
    """Whether this process is a copy of one in which Julia ran. Its threads did not come along."""
    return _forked


def is_running() -> bool:
    """Whether Julia has started in this process, so that no start is left to fail."""
    return "juliacall" in sys.modules


def takes_signals() -> bool:
    """Whether Julia gets its own signal handlers, without which it can have only one thread.

    Only on Linux can Python then take Ctrl-C back. On macOS Julia watches for it with kqueue and raises it once more,
    and on Windows it puts a console handler before Python's. So there the user must ask for threads.
    """
    if chosen := option("juliacall", "handle_signals"):
        return chosen == "yes"
    return sys.platform == "linux" or option("juliacall", "threads") not in (None, "1")


def start() -> Runtime:
    """Start Julia and load PyOED.jl, from a project that is ready. It uses no network."""
    global _outcome
    if _forked:
        raise forked_error()
    with _lock:
        if _outcome is None:
            if not (found := status()).ready:
                raise EngineError(f"The Julia engine is not ready. {found.reason}")
            on_main = threading.current_thread() is threading.main_thread()
            if "juliacall" in sys.modules and not on_main:
                raise EngineError(
                    "juliacall was imported before pyoed's Julia engine, so that engine's first use must be on the "
                    "main thread. Call it there once before starting threads, or use engine='embedded'."
                )
            _outcome = Future()
            if on_main:
                _settle(_outcome, found)
            else:
                threading.Thread(target=_host, args=(_outcome, found), name="julia", daemon=True).start()
    return _outcome.result()


def _host(outcome: "Future[Runtime]", found: Status) -> None:
    """Julia's first thread must outlive it, which a worker of the user's might not."""
    _settle(outcome, found)
    threading.Event().wait()


def _settle(outcome: "Future[Runtime]", found: Status) -> None:
    try:
        outcome.set_result(_load(found))
    except BaseException as error:
        cause = str(error).strip().partition("\n")[0] or type(error).__name__
        outcome.set_exception(
            EngineError(
                f"Julia ({found.executable}) could not load PyOED.jl from {found.project}: {cause.rstrip('.')}. "
                "Run `pyoed setup` and restart Python, or use engine='embedded'."
            )
        )
        if not isinstance(error, Exception) and threading.current_thread() is threading.main_thread():
            raise


def _load(found: Status) -> Runtime:
    fresh, interpreted = not is_running(), not option("juliacall", "compile")
    with _settings(found), _signals_kept():
        import juliacall

    script, greeting = Path(__file__).with_name("start.jl"), None
    if fresh:
        library = juliacall.CONFIG["lib"]
        if interpreted and _evaluate(library, script.with_name("compiler.jl")) != "on":
            raise EngineError("Julia's compiler stays off. Set PYTHON_JULIACALL_COMPILE=yes.")
        with _importing():
            greeting = _evaluate(library, script)
    greeting = greeting or str(juliacall.Main.include(str(script)))  # slow, but it says what went wrong
    entry, step_aside, *names = greeting.split()
    if "lib" in juliacall.CONFIG:  # Python is the host
        # Julia's collector waits for each of its threads. Unless this one says that it is out of Julia now,
        # a collection during another thread's call would wait for ever. Every call in says the opposite.
        ctypes.CFUNCTYPE(ctypes.c_int8)(int(step_aside))()
    versions = dict(zip(names[::2], names[1::2], strict=True))
    return Runtime(Bridge(int(entry)), {**versions, "juliacall": str(juliacall_version())})


def _evaluate(library: ctypes.CDLL, script: Path) -> str | None:
    """The string that a script ends with, or None if it throws. The first call by PythonCall compiles for seconds."""
    value = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_char_p)(("jl_eval_string", library))(script.read_bytes())
    return value and ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.c_void_p)(("jl_string_ptr", library))(value).decode()


@contextmanager
def _importing() -> Iterator[None]:
    """Python's own slow imports run meanwhile, on another core."""

    def work() -> None:
        for name in _NEEDED_NEXT:
            with suppress(Exception):  # it is raised again where the module is used
                importlib.import_module(name)

    helper = threading.Thread(target=work, name="pyoed imports", daemon=True)
    helper.start()
    yield
    helper.join()


@contextmanager
def _settings(found: Status) -> Iterator[None]:
    """Our defaults, for the import only. Naming the program and the project keeps juliapkg from resolving."""
    defaults = {
        "exe": str(found.executable),
        "project": str(found.project),
        "handle_signals": "yes" if takes_signals() else "no",  # threads meet for a collection by way of a signal
        "threads": (os.environ.get("JULIA_NUM_THREADS") or str(thread_count())) if takes_signals() else "1",
        "compile": "min",  # until compiler.jl runs
        "autoload_ipython_extension": "no",
    }
    added = {
        f"PYTHON_JULIACALL_{name.upper()}": text for name, text in defaults.items() if not option("juliacall", name)
    }
    if "JULIA_THREAD_SLEEP_THRESHOLD" not in os.environ:  # by default idle threads spin for 4 ms, and slow numba's
        added["JULIA_THREAD_SLEEP_THRESHOLD"] = "200000"  # nanoseconds
    os.environ.update(added)
    try:
        yield
    finally:
        for name in added:
            os.environ.pop(name, None)


@contextmanager
def _signals_kept() -> Iterator[None]:
    """Julia blocks Ctrl-C and its kin and takes over their handlers. Give both back to Python."""
    if os.name != "posix":
        yield
        return
    sigaction = ctypes.CDLL(None).sigaction  # unlike signal.signal, it works on any thread
    actions = {int(signal.Signals[name]): ctypes.create_string_buffer(_SIGACTION_BYTES) for name in _PYTHONS_SIGNALS}
    blocked = signal.pthread_sigmask(signal.SIG_BLOCK, ())
    for number, action in actions.items():
        sigaction(number, None, action)
    try:
        yield
    finally:
        for number, action in actions.items():
            sigaction(number, action, None)
        signal.pthread_sigmask(signal.SIG_SETMASK, blocked)
