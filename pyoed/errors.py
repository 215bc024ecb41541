"""The errors and warnings that pyoed raises."""


class PyOEDError(Exception):
    """The base of every error that pyoed raises."""


class InputError(PyOEDError, ValueError):
    """An argument or a file has a value that cannot be used."""


class InputTypeError(PyOEDError, TypeError):
    """An argument is of the wrong kind, or a model does something that cannot be traced."""


class SimulationError(InputError):
    """The model has no finite solution for some parameters and controls."""


class EngineError(PyOEDError, RuntimeError):
    """An engine could not be set up or failed while it ran."""


class PyOEDWarning(UserWarning):
    """A result was computed but deserves a second look."""
