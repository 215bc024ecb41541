"""The modules of earlier releases that have moved, under the names that users' programs and pickles know."""

import sys
from importlib import import_module
from types import SimpleNamespace

MOVED = {
    "bayes.pace": "simulation.batch_size",
    "problem.component": "probability.component",
    "problem.control_rules": "problem.rules.controls",
    "problem.coupling": "probability.coupling",
    "problem.links": "probability.links",
    "problem.nodes": "probability.nodes",
    "problem.noise": "probability.noise",
    "problem.prior": "probability.prior",
    "problem.programme": "problem.experiment_set",
    "problem.schedule_rules": "problem.rules.schedule",
}
RENAMED = [
    ("problem.experiment_set", "Programme", "ExperimentSet"),
    ("problem.experiment", "Arm", "ResolvedExperiment"),
]
TAKEN_OUT = [("formats.petab.study", name, "workflow.study") for name in ("Study", "read_petab")]
"""Names whose old module is still there, with the module that now holds them."""
REBUILT = [("problem.rivals", "_Parts")]
"""Classes that are gone. Only objects that are made anew from their arguments when unpickled held them."""


def register_moved_modules() -> None:
    """Make each old name import the module that now holds its classes."""
    for old, new in MOVED.items():
        sys.modules[f"pyoed.{old}"] = import_module(f"pyoed.{new}")
    for module, old, new in RENAMED:
        setattr(found := import_module(f"pyoed.{module}"), old, getattr(found, new))
    for old, name, new in TAKEN_OUT:
        setattr(import_module(f"pyoed.{old}"), name, getattr(import_module(f"pyoed.{new}"), name))
    for module, name in REBUILT:
        setattr(import_module(f"pyoed.{module}"), name, SimpleNamespace)
