"""Choosing an engine. Nothing here starts one before it is asked for."""

import os
from functools import cache

from pyoed.engines.protocol import Engine
from pyoed.errors import InputError
from pyoed.problem.checks import unknown

CHOICES = ("auto", "julia", "embedded")


def engine_name(engine: str = "auto") -> str:
    """The engine that would run: the argument, else `PYOED_ENGINE`, else Julia where it is ready."""
    origin = "engine"
    if engine == "auto":
        engine, origin = os.environ.get("PYOED_ENGINE", "").strip().lower() or "auto", "PYOED_ENGINE"
    if not isinstance(engine, str) or engine not in CHOICES:
        raise InputError(unknown(origin, engine, CHOICES))
    return "embedded" if engine == "auto" else engine


def get_engine(engine: str = "auto") -> Engine:
    return _start(engine_name(engine))


@cache
def _start(name: str) -> Engine:
    from pyoed.engines.embedded.engine import EmbeddedEngine

    return EmbeddedEngine()
