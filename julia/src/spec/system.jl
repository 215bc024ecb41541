# What the engine integrates. These mirror pyoed/spec, with every array's axes reversed and indices from 1.

const Wrapped = FunctionWrapper{Nothing, Tuple{Rows, Rows, Rows, Rows, Rows, Rows, Rows}}

"""
A function `(t, x, u, p, q, seed, result)` on rows of lanes: machine code at an `address`, which
also takes the number of directions, or else a Julia function. Either way the model's type is
hidden, so the integrator is compiled only once. The result overlaps no argument.
"""
struct Kernel
    address::Ptr{Cvoid}
    wrapped::Union{Wrapped, Nothing}
end

Kernel(address::Integer) = Kernel(Ptr{Cvoid}(address), nothing)

"""
`q` holds the phase of a jump, the branch time, the modes, and each state's size and slack.
An adjoint takes a cotangent as its seed, and gives those of `x` and then of `u`.
"""
struct Kernels
    rate::Kernel
    jump::Kernel # gives whether events go on without end, the modes, and the state
    output::Kernel
    watch::Kernel # from `[h; margins]` at a step's start, the share before its first root, whether one was passed, and the margins
    radius::Kernel # gives the first entry of `jacobian`
    jacobian::Kernel # gives what `Solver` says; its seed is `h`
    solve::Kernel # with the factorised matrix for `p`, solves for `x + seed`; without an address, `Solver`'s tables do
    rate_adjoint::Kernel
    jump_adjoint::Kernel
    output_adjoint::Kernel
    curvature::Kernel # from `[w; k; c; h]`, the cotangents of `dot(w, J * k + c * df/dt)`
end

"""
Tables of places in `a`, the result of the kernel `jacobian`. `a[1]` bounds the size of the eigenvalues.

Add `1 / (gamma * h)` to `a[diagonal]`. Each `(target, left, right)` of `steps` then does
`a[target] -= a[left] * a[right]`; with `left == 0` it multiplies by `a[right]`, and with both zero it inverts.
Each `(row, pivot, last)` of `sweeps` takes `a[place] * x[column]` from `x[row]` for the `terms`
up to `last`, and multiplies it by `a[pivot]` unless `pivot == 0`.
"""
struct Solver
    size::Int
    diagonal::Vector{Int32}
    steps::Vector{NTuple{3, Int32}}
    sweeps::Vector{NTuple{3, Int32}}
    terms::Vector{NTuple{2, Int32}}
    trends::Vector{Int32} # where the rate's derivative in time lies
end

"""
An `algorithm` of DifferentialEquations.jl, with its `idle` steppers by their number of states.
A lane may take `patience` steps before it is given up for its slow pace.
"""
struct LibraryMethod
    algorithm::Any
    patience::Float64
    idle::Dict{Int, Vector{Any}}
    lock::Threads.SpinLock
end

LibraryMethod(algorithm, patience = MOST_STEPS) = LibraryMethod(algorithm, patience, Dict(), Threads.SpinLock())

"""
Who integrates a system: the lanes, unless there is a library's `method`, or it is `solved` by the user's own `solve`.
The explicit or the stiff one of the `fallbacks` takes over where the lanes give up. A `lock` keeps it to one thread.
"""
Base.@kwdef struct Route
    method::Union{LibraryMethod, Nothing} = nothing
    solved::Any = nothing
    fallbacks::Vector{LibraryMethod} = LibraryMethod[]
    lock::Union{ReentrantLock, Nothing} = nothing
end

"""
A state starts at zero, and the first jump gives the initial values. A step may err in state `i`
by `rtol * (abs(x[i]) + floors[i] * size)`, where the size is `sizes[i]`, or the lane's own if that is far less.
The states of each of the `directions` follow those that `sizes` describes.
"""
struct System
    kernels::Kernels
    sizes::Vector{Float64}
    floors::Vector{Float64}
    directions::Int
    modes::Int
    watched::Int # margins and their slopes
    outputs::Int
    solver::Solver
    route::Route
end

System(s::System, route::Route) = System(
    s.kernels,
    s.sizes,
    s.floors,
    s.directions,
    s.modes,
    s.watched,
    s.outputs,
    s.solver,
    route,
)

"Why a system's jump is called."
@enum Phase NO_JUMP START BEGIN TIMED SETTLE ROOT KNOT

"Why a lane failed."
@enum Cause SOUND BLOWS_UP UNDEFINED GAVE_UP CHATTER UNSTEADY TERMINATED INCONSISTENT

"""
At each point, in this order: the controls change, the state jumps, readings are taken, and time
runs to `ends`. Several points may share a time. Where `ends` is `Inf`, time runs until the state is steady.
"""
struct Timeline
    grid::Vector{Float64}
    ends::Vector{Float64}
    branches::Vector{Float64} # the time at which switches in time alone are evaluated
    phases::Vector{Phase}
    control_index::Matrix{Int} # (inputs, points)
    restarts::Vector{Bool}     # where the rate or the state may be discontinuous
    readings::Vector{Int}      # the point of each reading
    span::Float64              # the length of the experiment, which is the scale of time
    opening::Float64           # the longest step after a jump, at which a pulse may start from zero
end

function Timeline(grid, ends, branches, phases, control_index, restarts, readings, span::Float64)
    return Timeline(grid, ends, branches, phases, control_index, restarts, readings, span, 1.0e-5 * span)
end

"One system, to be integrated over one timeline for many parameter vectors, the lanes."
struct Batch
    system::System
    timeline::Timeline
    parameters::Matrix{Float64} # (parameters, lanes)
    rtol::Float64
end

lane_count(batch::Batch) = size(batch.parameters, 2)
reading_size(batch::Batch) = (lane_count(batch), batch.system.outputs, length(batch.timeline.readings))
