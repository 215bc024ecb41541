"""From tapes to machine code that works on a row of lanes at once.

Both engines' integrators are compiled once and call these functions by address, so a new model costs only this
small, direct compilation. A function takes pointers to aligned rows, `(t, x, u, p, q, seed, result)`, and then the
number of repeats. The result overlaps no argument.
"""

import functools
import threading
from collections.abc import Callable
from typing import Any

from llvmlite import binding, ir

from pyoed.numerics import cache
from pyoed.numerics.compiler import compiler_lock
from pyoed.numerics.lookups import lookup
from pyoed.numerics.operations import operation
from pyoed.numerics.tape import Node, Tape
from pyoed.numerics.vector_math import VectorMath

LANES = 16
_INDEX = ir.IntType(64)
SIGNATURE = ir.FunctionType(ir.VoidType(), [*[ir.VectorType(ir.DoubleType(), LANES).as_pointer()] * 7, _INDEX])

_STRETCH = 128
_OPTIMISED = 20_000  # nodes; a longer tape would take minutes to optimise
_PLAIN = {"add": "fadd", "sub": "fsub", "mul": "fmul"}
_loaded: dict[str, int] = {}
_lock = threading.Lock()


def address(key: str, tape: Callable[[], Tape]) -> int:
    """The address of a tape's machine code. `key` names it in any process; `tape` is called only on a cache miss."""
    with _lock:
        if key not in _loaded:
            with compiler_lock():
                _loaded[key] = _load(key, tape)
        return _loaded[key]


@functools.cache
def _linker() -> Any:
    machine = _machine(1)
    return binding.create_mcjit_compiler(binding.parse_assembly(""), machine)


def _machine(level: int) -> Any:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    target = binding.Target.from_triple(binding.get_process_triple())
    features = binding.get_host_cpu_features().flatten()
    return target.create_target_machine(binding.get_host_cpu_name(), features, opt=level, jit=True)


def _load(key: str, tape: Callable[[], Tape]) -> int:
    linker, name = _linker(), f"tape_{key}"
    code = cache.read(__file__, key)
    if code is None:
        module, recorded = ir.Module(), tape()
        machine = _machine(int(len(recorded.nodes) < _OPTIMISED))
        module.triple = machine.triple
        _Emitter(ir.Function(module, SIGNATURE, name), recorded).emit()
        code = machine.emit_object(binding.parse_assembly(str(module)))
        cache.write(__file__, key, code)
    linker.add_object_file(binding.ObjectFileRef.from_data(code))
    linker.finalize_object()
    return linker.get_function_address(name)


class _Emitter:
    def __init__(self, function: Any, tape: Tape) -> None:
        self.function, self.tape = function, tape
        self.builder = ir.IRBuilder(function.append_basic_block())
        self.math = VectorMath(self.builder, LANES)
        self.values: dict[int, Any] = {}
        self.bodies: dict[int, Any] = {}  # the function of each loop's body
        self.loops: dict[tuple[int, int], list[Any]] = {}  # the results, by body and chain

    def emit(self) -> None:
        """Emit the function's body: first what all repeats share, then a loop over the repeats."""
        tape, builder, (*arguments, count) = self.tape, self.builder, self.function.args
        repeats: list[bool] = []
        for name, first, second, *_ in tape.nodes:
            own = name == "input" and first in tape.repeats and second >= tape.repeats[first][0]
            repeats.append(own or (name not in ("input", "constant") and (repeats[first] or repeats[second])))
        places = list(enumerate(tape.results))
        self._run([index for index, own in enumerate(repeats) if not own], places[: tape.shared], arguments)
        if tape.shared < len(places):
            before, loop = builder.block, self.function.append_basic_block()
            builder.branch(loop)
            builder.position_at_end(loop)
            turn = builder.phi(_INDEX)
            strides = [*(tape.repeats.get(position, (0, 0))[1] for position in range(6)), len(places) - tape.shared]
            moved = [builder.gep(a, [builder.mul(turn, _INDEX(s))]) for a, s in zip(arguments, strides, strict=True)]
            self._run([index for index, own in enumerate(repeats) if own], places[tape.shared :], moved)
            following, after = builder.add(turn, _INDEX(1)), self.function.append_basic_block()
            turn.add_incoming(_INDEX(0), before)
            turn.add_incoming(following, builder.block)
            builder.cbranch(builder.icmp_signed("<", following, count), loop, after)
            builder.position_at_end(after)
        builder.ret_void()

    def _run(self, indices: list[int], results: list[tuple[int, int]], arguments: list[Any]) -> None:
        """Compute the nodes at `indices`, and store each result as soon as it is known."""
        builder, waiting = self.builder, dict[int, list[int]]()
        for place, index in results:
            waiting.setdefault(index, []).append(place)
        for turn, index in enumerate([*(waiting.keys() & self.values.keys()), *indices], 1):
            if turn % _STRETCH == 0:
                self._break()
            if index not in self.values:
                self.values[index] = self._value(self.tape.nodes[index], arguments)
            for place in waiting.get(index, ()):
                builder.store(self.values[index], builder.gep(arguments[-1], [_INDEX(place)]), align=64)

    def _break(self) -> None:
        """Start a new block by a branch that LLVM cannot remove. Long blocks take it very long."""
        following, never = self.function.append_basic_block(), self.function.append_basic_block()
        self.builder.cbranch(self.builder.icmp_signed(">=", self.function.args[-1], _INDEX(0)), following, never)
        self.builder.position_at_end(never)
        self.builder.ret_void()
        self.builder.position_at_end(following)

    def _value(self, node: Node, arguments: list[Any]) -> Any:
        builder, math, name = self.builder, self.math, node.operation
        if name == "constant":
            return math.constant(node.value)
        if name == "input":
            return builder.load(builder.gep(arguments[node.first], [_INDEX(node.second)]), align=64)
        if node.body is not None:
            if (key := (id(node.body), node.first)) not in self.loops:
                self.loops[key] = self._loop(node.body, node.first)
            return self.loops[key][int(node.value)]
        a, b = self.values[node.first], self.values[node.second]
        if name in ("row", "search"):
            return lookup(math, name, int(node.value), a)
        if name in ("mul0", "div0"):
            value = math.where(a, "==", 0.0, 0.0, (builder.fmul if name == "mul0" else builder.fdiv)(a, b))
            return math.where(b, "==", 0.0, 0.0, value) if name == "mul0" else value
        if name in _PLAIN and not self.tape.fused:
            return getattr(builder, _PLAIN[name])(a, b)
        return operation(math, name, a, b)

    def _loop(self, body: Tape, chain: int) -> list[Any]:
        """Emit a loop that goes on until all lanes have ended. One that has ended keeps its values."""
        builder, math, module, carried = self.builder, self.math, self.function.module, len(body.results)
        if id(body) not in self.bodies:
            self.bodies[id(body)] = function = ir.Function(module, SIGNATURE, module.get_unique_name("body"))
            function.linkage = "internal"
            _Emitter(function, body).emit()
        count = max(carried, *(node.second + 1 for node in body.nodes if node.operation == "input"))
        with builder.goto_entry_block():
            memory = builder.alloca(math.type, count + carried)
        rows = [builder.gep(memory, [_INDEX(place)]) for place in range(count + carried)]
        for row in rows[:count]:
            link = self.tape.nodes[chain]
            assert link.operation == "copysign", "the chain of a loop's arguments was simplified"
            builder.store(self.values[link.second], row)
            chain = link.first
        loop, after = self.function.append_basic_block(), self.function.append_basic_block()
        builder.branch(loop)
        builder.position_at_end(loop)
        builder.call(self.bodies[id(body)], [*[memory] * 6, rows[count], _INDEX(0)])
        running, found = builder.load(memory), []
        for old, new in zip(rows, rows[count:], strict=False):
            found.append(math.where(running, "!=", 0.0, builder.load(new), builder.load(old)))
            builder.store(found[-1], old)
        lanes = builder.bitcast(builder.fcmp_ordered("!=", found[0], math.constant(0)), ir.IntType(LANES))
        builder.cbranch(builder.icmp_unsigned("!=", lanes, lanes.type(0)), loop, after)
        builder.position_at_end(after)
        return found
