"""From tapes to machine code that works on a block of lanes at once.

The integrator is compiled once and calls these functions by address, so a new model costs only this
small, direct compilation.
"""

import math
import threading
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import intrinsic

from pyoed.arrays import Indices
from pyoed.compute import cache
from pyoed.compute.vector_math import VectorMath
from pyoed.engines.system import System
from pyoed.engines.tape import Tape

LANES = 16
FUNCTIONS = ("rate", "jump", "output", "rate_adjoint", "jump_adjoint", "output_adjoint")
RATE, JUMP, OUTPUT, RATE_ADJOINT, JUMP_ADJOINT, OUTPUT_ADJOINT = range(6)

_BLOCK = ir.VectorType(ir.DoubleType(), LANES).as_pointer()
_SIGNATURE = ir.FunctionType(ir.VoidType(), [ir.DoubleType(), *[_BLOCK] * 5])  # t, x, u, p, seed, result
_RELATIONS = {"lt": "<", "le": "<=", "eq": "=="}
_compiled: dict[str, tuple[Any, Indices]] = {}
_lock = threading.Lock()


@intrinsic
def call(typing: Any, address: Any, time: Any, x: Any, u: Any, p: Any, seed: Any, result: Any) -> Any:
    """Call a compiled tape. All but the time are pointers to blocks; the result overlaps no argument."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.call(builder.inttoptr(values[0], _SIGNATURE.as_pointer()), values[1:])
        return context.get_dummy_value()

    return types.none(types.int64, types.float64, x, u, p, seed, result), lower


def addresses(system: System) -> Indices:
    """The addresses of the system's `FUNCTIONS`."""
    with _lock:
        if system.key not in _compiled:
            with global_compiler_lock:  # LLVM's state is shared with numba
                _compiled[system.key] = _load(system)
        return _compiled[system.key][1]


def _load(system: System) -> tuple[Any, Indices]:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    target = binding.Target.from_triple(binding.get_process_triple())
    features = binding.get_host_cpu_features().flatten()
    machine = target.create_target_machine(binding.get_host_cpu_name(), features, opt=1, jit=True)
    code = cache.read(__file__, system.key)
    if code is None:
        module = ir.Module()
        module.triple = machine.triple
        for name in FUNCTIONS:
            _emit(ir.Function(module, _SIGNATURE, name), system.tapes[name])
        code = machine.emit_object(binding.parse_assembly(str(module)))
        cache.write(__file__, system.key, code)
    engine = binding.create_mcjit_compiler(binding.parse_assembly(""), machine)
    engine.add_object_file(binding.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine, np.array([engine.get_function_address(name) for name in FUNCTIONS], dtype=np.int64)


def _emit(function: Any, tape: Tape) -> None:
    builder = ir.IRBuilder(function.append_basic_block())
    vectors, index = VectorMath(builder, LANES), ir.IntType(64)
    places: dict[int, list[int]] = {}
    for place, result in enumerate(tape.results):
        places.setdefault(result, []).append(place)
    values: list[Any] = []
    for node in tape.nodes:
        if node.operation == "constant":
            values.append(vectors.constant(node.value))
        elif node.operation != "input":
            values.append(_operation(vectors, node.operation, values[node.first], values[node.second]))
        elif node.first == 0:
            values.append(vectors.splat(function.args[0]))
        else:
            values.append(builder.load(builder.gep(function.args[node.first], [index(node.second)])))
        for place in places.get(len(values) - 1, ()):
            builder.store(values[-1], builder.gep(function.args[-1], [index(place)]))
    builder.ret_void()


def _operation(v: VectorMath, name: str, a: Any, b: Any) -> Any:
    builder = v.builder
    match name:
        case "add" | "sub" | "mul" | "div":
            return getattr(builder, f"f{name}")(a, b, flags=("contract",))
        case "neg":
            return builder.fneg(a)
        case "sq":
            return builder.fmul(a, a)
        case "twice":
            return builder.fadd(a, a)
        case "inv":
            return builder.fdiv(v.constant(1), a)
        case "sqrt" | "fabs" | "floor" | "ceil":
            return v.intrinsic(name, a)
        case "fmin" | "fmax":
            return v.intrinsic(f"{name[1:]}num", a, b)
        case "exp":
            return v.full_exp(a)
        case "log":
            return v.full_log(a)
        case "pow":
            return _power(v, a, b)
        case "sign":
            return v.where(a, ">", 0.0, 1.0, v.where(a, "<", 0.0, -1.0, a))
        case "lt" | "le" | "eq":
            return v.where(a, _RELATIONS[name], b, 1.0, 0.0)
        case "ne":
            return v.where(a, "==", b, 0.0, 1.0)
        case "not":
            return v.where(a, "==", 0.0, 1.0, 0.0)
        case "and":
            return v.where(a, "==", 0.0, 0.0, v.where(b, "==", 0.0, 0.0, 1.0))
        case "or":
            return v.where(a, "==", 0.0, v.where(b, "==", 0.0, 0.0, 1.0), 1.0)
        case "if_else_zero":
            return v.where(a, "==", 0.0, 0.0, b)
    return _by_lane(v, name, [a, b] if name in ("atan2", "hypot", "fmod") else [a])


def _power(v: VectorMath, base: Any, exponent: Any) -> Any:
    size = v.full_exp(v.builder.fmul(exponent, v.full_log(v.intrinsic("fabs", base))))
    half = v.builder.fmul(exponent, v.constant(0.5))
    odd = v.where(exponent, "==", v.intrinsic("floor", exponent), v.builder.fneg(size), math.nan)
    negative = v.where(half, "==", v.intrinsic("floor", half), size, odd)
    return v.where(exponent, "==", 0.0, 1.0, v.where(base, "<", 0.0, negative, size))


def _by_lane(v: VectorMath, name: str, arguments: list[Any]) -> Any:
    """The C library's function of that name."""
    result = v.constant(0)
    for lane in map(ir.IntType(32), range(LANES)):
        scalars = [v.builder.extract_element(argument, lane) for argument in arguments]
        result = v.builder.insert_element(result, v.call(name, ir.DoubleType(), *scalars), lane)
    return result
