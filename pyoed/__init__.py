"""Optimal experimental design for controlled ODE models."""

from pyoed import examples
from pyoed.criteria import EIG, Fisher, Inst, Linearised, Tilt
from pyoed.engines.protocol import Status
from pyoed.errors import EngineError, InputError, InputTypeError, PyOEDError, PyOEDWarning, SimulationError
from pyoed.problem.control import Control
from pyoed.problem.design import Design
from pyoed.problem.model import Dose, Model
from pyoed.problem.nodes import GaussHermite, MonteCarlo, Sobol
from pyoed.problem.prior import Prior
from pyoed.problem.problem import Problem
from pyoed.problem.sensor import Sensor, StudentT
from pyoed.problem.target import Area
from pyoed.result import Result
from pyoed.version import __version__

__all__ = [
    "EIG",
    "Area",
    "Control",
    "Design",
    "Dose",
    "EngineError",
    "Fisher",
    "GaussHermite",
    "InputError",
    "InputTypeError",
    "Inst",
    "Linearised",
    "Model",
    "MonteCarlo",
    "Prior",
    "Problem",
    "PyOEDError",
    "PyOEDWarning",
    "Result",
    "Sensor",
    "SimulationError",
    "Sobol",
    "Status",
    "StudentT",
    "Tilt",
    "__version__",
    "examples",
]

_LAZY = {
    "optimize": "search.optimize",
    "score": "evaluate.score",
    "Objective": "evaluate.score",
    "simulate": "evaluate.simulate",
    "information_gain": "evaluate.information",
    "fisher_information": "evaluate.fisher",
    "compare": "evaluate.compare",
    "convergence": "evaluate.convergence",
    "budget_curve": "search.budget",
    "even_design": "evaluate.even",
    "estimation_errors": "inference.study",
    "fit": "inference.fit",
    "update": "inference.update",
    "save": "files.storage",
    "load": "files.storage",
    "write_protocol": "files.protocol",
    "read_measurements": "files.measurements",
    "read_schedule": "files.schedules",
    "read_samples": "files.samples",
}


def __getattr__(name: str) -> object:
    from importlib import import_module

    if name == "plot":
        return import_module("pyoed.plot")
    if name not in _LAZY:
        raise AttributeError(name)
    return getattr(import_module(f"pyoed.{_LAZY[name]}"), name)
