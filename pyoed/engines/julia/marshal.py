"""Specs as the flat lists of numbers and arrays that julia/src/bridge.jl reads, in the same order."""

import numpy as np
from scipy import sparse

from pyoed.engines.julia.bridge import Message, floats, integers
from pyoed.engines.protocol import Program
from pyoed.spec.batch import Batch
from pyoed.spec.criteria import FisherSpec, StageSpec
from pyoed.spec.kernels import kernels_of

_KINDS = ("trace", "logdet", "eigen")


def batch_message(batch: Batch, adjoints: bool, solver: str) -> Message:
    """The model goes as the addresses of its compiled kernels, which take the time to compile only if needed.

    An empty `solver` stands for the lanes.
    """
    system, line, kernels = batch.system, batch.timeline, kernels_of(batch.system)
    addresses = kernels.both if adjoints and system.inputs else kernels.forward
    return [
        *(addresses, floats(system.sizes), floats(system.floors_with(batch.directions)), batch.directions),
        *(system.dynamics.modes, system.dynamics.watched, batch.outputs, *kernels.solver(batch.directions), solver),
        *(floats(line.grid), floats(line.ends), floats(line.branches), integers(line.phases)),
        *(integers(line.control_index), np.ascontiguousarray(line.restarts, dtype=bool), integers(line.readings)),
        *(float(line.span), float(line.opening), floats(batch.parameters), float(batch.rtol)),
    ]


def stage_message(spec: StageSpec, solver: str) -> Message:
    noise, tilt, (codes, df) = spec.noise, spec.tilt, spec.noise.compiled
    message = [*batch_message(spec.nodes, True, solver), floats(spec.masses), integers(codes)]
    message += [floats(noise.additive), floats(noise.proportional), floats(df), integers(noise.sensor)]
    message += [floats(array) for rule in spec.rules for array in (rule.errors, rule.masses)]
    message += [int(spec.joint), int(tilt is not None)]
    if tilt is not None:
        message += batch_message(tilt.centres, True, solver)
        message += [integers(tilt.centre), floats(tilt.offsets), float(tilt.alpha), float(tilt.keep)]
    return message


def fisher_message(spec: FisherSpec, solver: str) -> Message:
    arrays = (floats(spec.masses), integers(spec.sensor), floats(spec.base), floats(spec.targets))
    return [
        *batch_message(spec.points, True, solver),
        *arrays,
        _KINDS.index(spec.kind),
        float(spec.offset),
        float(spec.sharpness),
    ]


def program_message(program: Program) -> Message:
    vectors = (program.start, program.lower, program.upper, program.origin, program.span, program.bound)
    rows = sparse.csr_array(program.matrix, copy=True)
    rows.sum_duplicates()
    rows.eliminate_zeros()
    options = "\n".join(f"{name} {_kind(value)} {value}" for name, value in program.options.items())
    return [*map(floats, vectors), integers(rows.indptr), integers(rows.indices), floats(rows.data), options]


def _kind(option: float | int | str) -> str:
    return "str" if isinstance(option, str) else "float" if isinstance(option, float) else "int"
