"""Systems: the only kind of thing that an engine integrates.

Sensitivities and areas are systems too, derived here, so that no engine needs to know of them.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from pyoed.arrays import Array, Mask
from pyoed.probability.noise import Noise
from pyoed.spec.channels import channels, weighted
from pyoed.spec.symbols import Symbols, along, as_function, column
from pyoed.spec.timeline import Phase

SIGNED_FLOOR = 0.03
"""The floor of a state that changes sign, as a share of its size."""


@dataclass(frozen=True, eq=False)
class Dynamics:
    """CasADi functions of `Symbols`. The state starts at zero, and the first jump gives the initial values."""

    rate: Any
    jump: Any  # gives [endless, modes, x]
    surface: Any  # in the phase ROOT the level that has crossed, else zero
    watch: Any  # takes a seed too, as `roots.watch` says; None without switches that move
    decisive: Mask  # [states]: which decide on a switch at which something jumps
    kernels: dict[str, Any] = field(default_factory=dict)  # those of its systems, by their outputs
    solved: Any = None  # gives the state that outputs see, where that is not `x`: see `manifold.py`
    stored: int = 0  # the last states, which only store values between jumps

    @property
    def modes(self) -> int:
        return self.jump.nnz_out(0) - 1 - self.rate.nnz_out(0)

    @property
    def watched(self) -> int:
        """The number of margins and slopes."""
        return 0 if self.watch is None else self.watch.nnz_in(5) - 1

    def passage(self, symbols: Symbols) -> tuple[Any, Any, Any]:
        """The jump; how the state at a fixed time after it changes when the root comes later; and the root's lag.

        The lag is the delay of the root for each unit by which the surface is raised (Galán, Feehery and Barton,
        Applied Numerical Mathematics 31, 1999).
        """
        t, x, u, p, q = symbols
        jump = self.jump(*symbols)
        if self.surface(*symbols).is_zero():
            return jump, ca.SX(x.numel(), 1), ca.SX(0)
        state, before = jump[1 + self.modes :], self.rate(*symbols)
        after = self.rate(t, state, u, p, column([q[:2], jump[1 : 1 + self.modes], q[2 + self.modes :]]))
        speed, at_root = along(self.surface(*symbols), (t, 1), (x, before)), q[0] == int(Phase.ROOT)
        drift = ca.if_else(at_root, along(state, (t, 1), (x, before)) - after, 0)
        return jump, drift, ca.if_else(ca.logic_and(at_root, speed != 0), -1 / speed, 0)


@dataclass(frozen=True, eq=False)
class System:
    """Dynamics, and the readings `output` of them.

    A step may err in state i by `rtol * (abs(x[i]) + floors[i] * sizes[i])`. A lane that stays far below `sizes` is
    integrated again with its own.

    A tangent system has a `base`. Its states are `(x, dx)`, its parameters `(p, direction)` and its outputs
    `(h, dh)`. An engine may repeat the second half of each, to carry several directions in one lane.
    """

    dynamics: Dynamics
    output: Any
    sizes: Array  # [the base's states]
    floors: Array  # [the base's states]
    base: "System | None" = None

    @property
    def states(self) -> int:
        return self.output.nnz_in(1)

    @property
    def inputs(self) -> int:
        return self.output.nnz_in(2)

    @property
    def parameters(self) -> int:
        return self.output.nnz_in(3)

    @property
    def outputs(self) -> int:
        return self.output.nnz_out(0)

    @cached_property
    def symbols(self) -> Symbols:
        return Symbols.of(self.output)

    @cached_property
    def output_key(self) -> str:
        return self.output.serialize()

    def floors_with(self, directions: int) -> Array:
        return np.concatenate([self.floors, np.full(directions * len(self.floors), SIGNED_FLOOR)])

    def reading(self, function: Any) -> "System":
        """The system with other outputs: a function of `(t, x, u, p, sizes)` in the model's own states and controls."""
        t, x, u, p, q = symbols = Symbols.of(self.dynamics.rate)
        own, first = function.nnz_in(1), 2 + self.dynamics.modes
        x = x if self.dynamics.solved is None else self.dynamics.solved(*symbols)
        value = function(t, x[:own], u[: function.nnz_in(2), :], p, q[first : first + own])
        return replace(self, output=as_function(symbols, value))


def whitened(output: Any, noise: Noise) -> Any:
    """The sensors' outputs as the channels of `noise`."""
    symbols = output.sx_in()
    return as_function(symbols, channels(noise, output(*symbols)))


def tangent(system: System, noise: Noise | None = None) -> System:
    """The system with its derivative along a direction of the parameters.

    With `noise`, `dh` is multiplied by the root of the channels' information, so that a Fisher matrix is a
    plain sum of products.
    """
    dynamics, symbols = system.dynamics, system.symbols
    t, x, u, p, q = symbols
    dx, direction = ca.SX.sym("dx", x.numel()), ca.SX.sym("direction", p.numel())
    wider = Symbols(t, column([x, dx]), u, column([p, direction]), q)

    def slope(value: Any) -> Any:
        return along(value, (x, dx), (p, direction))

    rate, output, surface = (function(*symbols) for function in (dynamics.rate, system.output, dynamics.surface))
    jump, drift, lag = dynamics.passage(symbols)
    moved = slope(jump[1 + dynamics.modes :]) + ca.if_else(lag != 0, drift * (lag * slope(surface)), 0)
    watch = dynamics.watch
    if watch is not None:
        seed = watch.sx_in(5)
        watch = as_function([*wider, seed], watch(*symbols, seed))
    extended = Dynamics(
        as_function(wider, column([rate, slope(rate)])),
        as_function(wider, column([jump, moved])),
        as_function(wider, surface),
        watch,
        dynamics.decisive,
    )
    outputs = as_function(
        wider, column([output, slope(output) if noise is None else weighted(noise, output, slope(output))])
    )
    return System(extended, outputs, system.sizes, system.floors, system)
