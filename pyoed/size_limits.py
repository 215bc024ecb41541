"""Size limits. Input past them is refused before any memory is spent on it."""

from pyoed.errors import InputError

LIMITS = {
    "states": 200,
    "algebraic states that are solved together": 12,
    "parameters": 50,
    "sensor outputs": 64,
    "candidate times": 20_000,
    "candidate readings": 100_000,  # times x sensor outputs
    "control values": 2_000,
    "experiments": 500,
    "explored candidates": 2_000,  # new assays and perturbations
    "constraints": 32,
    "terms of targets": 500,  # each prediction in a formula counts
    "repeats": 10_000,
    "random effects": 100,  # of one subject, with one for each occasion
    "fixed control values": 50_000,  # of all experiments
    "doses": 20_000,
    "unlike doses": 1_000,  # those that form no series, and are compiled one by one
    "dose records": 1_000_000,  # of all subjects of a fit, with those that ADDL implies
    "doses under way at once": 64,  # in one subject of a fit
    "events": 200,
    "switches in time": 100_000,
    "moving switches": 1_000,  # those whose time depends on a state, a control or a parameter
    "rival models": 32,
    "prior nodes": 5_000,
    "noise nodes": 31,
    "replicates": 100,
    "correlated outputs with relative noise": 12,
    "prior samples": 1_000_000,
    "stored readings": 50_000_000,  # times x sensor outputs x trajectories held at once
}


def check_size(what: str, count: int, remedy: str = "") -> None:
    """Refuse more than the stated limit of `what`."""
    if count > LIMITS[what]:
        raise InputError(f"{count:,} {what} are past the limit of {LIMITS[what]:,}. {remedy or 'Use fewer.'}")
