"""Optimal experimental design for controlled ODE models."""

from pyoed import examples, plot
from pyoed.errors import (
    EngineError,
    InputError,
    InputTypeError,
    PyOEDError,
    PyOEDWarning,
    SimulationError,
    UnreachableError,
)
from pyoed.evaluate.compare import compare
from pyoed.evaluate.convergence import convergence
from pyoed.evaluate.even import even_design
from pyoed.evaluate.fisher import fisher_information
from pyoed.evaluate.forecast import forecast
from pyoed.evaluate.gain import information_gain
from pyoed.evaluate.power import power
from pyoed.evaluate.predict import predict
from pyoed.evaluate.score import Objective, score
from pyoed.evaluate.shares import constraint_shares
from pyoed.evaluate.shrinkage import shrinkage
from pyoed.evaluate.simulate import simulate
from pyoed.evaluate.trajectories import trajectories
from pyoed.evaluate.windows import windows
from pyoed.formats.measurements import read_measurements
from pyoed.formats.nonmem_writer import write_nonmem
from pyoed.formats.protocol import write_protocol
from pyoed.formats.protocol_reader import read_protocol
from pyoed.formats.samples import read_samples
from pyoed.formats.sbml.model import read_sbml
from pyoed.formats.schedules import read_schedule
from pyoed.formats.storage import load, save
from pyoed.inference.fit import Fit, fit
from pyoed.inference.posterior import Posterior
from pyoed.inference.rivals import RivalPosterior
from pyoed.inference.study import estimation_errors
from pyoed.inference.update import update
from pyoed.planning.budget import budget_curve
from pyoed.planning.ranking import rank
from pyoed.planning.replan import replan
from pyoed.planning.smallest import smallest
from pyoed.probability.builtin_families import StudentT
from pyoed.probability.family import LocationScale, NoiseFamily
from pyoed.probability.nodes import GaussHermite, MonteCarlo, Sobol
from pyoed.probability.prior import Prior
from pyoed.problem.constraints import Constraint
from pyoed.problem.control import Control
from pyoed.problem.criteria import EIG, Fisher, Inst, Linearised, Tilt
from pyoed.problem.design import Design
from pyoed.problem.experiment import Experiment
from pyoed.problem.model import Dose, Event, Model
from pyoed.problem.problem import Problem
from pyoed.problem.random_effects import Random
from pyoed.problem.result import InformationGain, Result
from pyoed.problem.rivals import rivals
from pyoed.problem.sensor import Sensor
from pyoed.problem.status import Status
from pyoed.problem.target import Area, Peak, Value
from pyoed.released import register_moved_modules
from pyoed.report.page import report
from pyoed.search.optimize import optimize
from pyoed.utilities.base import Utility
from pyoed.utilities.decision import Decision
from pyoed.utilities.variance import Variance
from pyoed.version import __version__
from pyoed.workflow.study import read_petab

register_moved_modules()

__all__ = [
    "Area",
    "Constraint",
    "Control",
    "Decision",
    "Design",
    "Dose",
    "EIG",
    "EngineError",
    "Event",
    "Experiment",
    "Fisher",
    "Fit",
    "GaussHermite",
    "InformationGain",
    "InputError",
    "InputTypeError",
    "Inst",
    "Linearised",
    "Model",
    "MonteCarlo",
    "Objective",
    "Peak",
    "Posterior",
    "Prior",
    "Problem",
    "PyOEDError",
    "PyOEDWarning",
    "Random",
    "Result",
    "RivalPosterior",
    "Sensor",
    "SimulationError",
    "Sobol",
    "Status",
    "StudentT",
    "LocationScale",
    "NoiseFamily",
    "Tilt",
    "Utility",
    "Value",
    "Variance",
    "__version__",
    "budget_curve",
    "compare",
    "constraint_shares",
    "convergence",
    "estimation_errors",
    "even_design",
    "examples",
    "fisher_information",
    "fit",
    "forecast",
    "information_gain",
    "load",
    "optimize",
    "plot",
    "power",
    "predict",
    "rank",
    "smallest",
    "UnreachableError",
    "read_measurements",
    "read_petab",
    "read_protocol",
    "read_samples",
    "read_sbml",
    "read_schedule",
    "report",
    "replan",
    "rivals",
    "save",
    "score",
    "shrinkage",
    "simulate",
    "trajectories",
    "update",
    "windows",
    "write_nonmem",
    "write_protocol",
]
