"""The errors and warnings that pyoed raises."""

from typing import Any


class PyOEDError(Exception):
    """The base of every error that pyoed raises."""


class InputError(PyOEDError, ValueError):
    """An argument or a file has a value that cannot be used."""


class InputTypeError(PyOEDError, TypeError):
    """An argument is of the wrong kind, or a model does something that cannot be traced."""


class SimulationError(InputError):
    """The model has no finite solution for some parameters and controls."""


class UnreachableError(InputError):
    """No design within the budget reaches a precision or a power. `result` is the `Result` that comes nearest."""

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


class EngineError(PyOEDError, RuntimeError):
    """An engine could not be set up or failed while it ran."""


class PyOEDWarning(UserWarning):
    """A result was computed but deserves a second look."""
