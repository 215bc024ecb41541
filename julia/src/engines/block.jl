# The memory of a block of lanes, and the trail that its adjoint walks back.
# Each lane has its own time, step, method and modes.

"The least floor, as a share of its size, of a state that has yet to rise from zero, and of any in a short step."
const FAINT = 1.0e-10
const HUGE = 1.0e30
"The ends of a step are evaluated this share inside it, on their side of a kink or an integrable pole."
const INSIDE = 1.0e-11
const LONGEST_TRAIL = 2^24 # rows, which take 2 GB

@enum Record EXPLICIT_STEP STIFF_STEP LIBRARY_STEP JUMP READINGS STATUS

"Records of what the lanes did. Each is some states, a row of times, and a row of steps that is 0 for the lanes that took no part."
mutable struct Trail
    memory::Vector{Float64}
    rows::Rows
    capacity::Int
    top::Int                                  # rows in use
    const records::Vector{Tuple{Record, Int}} # the kind and the point of each
    whole::Bool                               # false once it would have grown too long
end

Trail() = Trail(Float64[], Rows(C_NULL), 0, 0, Tuple{Record, Int}[], true)

"Room for `count` rows and their record's two at the top of the trail."
@inline function room!(trail::Trail, count::Int)
    trail.top + count + 2 > trail.capacity && grow!(trail, count + 2)
    return trail.rows + trail.top
end

@noinline function grow!(trail::Trail, count::Int)
    if trail.top + count > LONGEST_TRAIL
        trail.top, trail.whole = 0, false
        empty!(trail.records)
        return
    end
    old, memory = trail.memory, Float64[]
    trail.capacity = min(max(2 * (trail.top + count), 256), LONGEST_TRAIL)
    rows = reserve_rows!(memory, trail.capacity)
    GC.@preserve old copy_rows!(rows, trail.rows, trail.top)
    trail.memory, trail.rows = memory, rows
    return
end

"Close a record whose `count` rows have been written into the room."
@inline function record!(trail::Trail, count::Int, time::Row, step::Row, kind::Record, point::Int)
    trail.rows[trail.top + count + 1], trail.rows[trail.top + count + 2] = time, step
    trail.top += count + 2
    push!(trail.records, (kind, point))
    return
end

"Where each lane stands. Truth values are 0 and 1."
mutable struct Lane
    clock::Row    # the time since the last point
    proposed::Row # the step that the error allows
    stiff::Row
    votes::Row # steps in favour of the other method
    stale::Row # whether `rate` is not that of the state
    failed_at::Row
    cause::Row
    steps::Row
    stiff_steps::Row
    aim::Row     # the length of the next step, where it aims at a root; else 0
    beyond::Row  # a clock that is known to lie past a root; else Inf
    tries::Row   # at that root
    jumped::Row  # the clock of the last root
    rapid::Row   # the roots that have followed each other at once
    quick::Row   # the shortest time scale at the last restart
    crawl::Row   # the tiny steps in a row
    loose::Row   # whether rounding errors have been found to hold the steps back
    paced::Row   # the roots between which the time has made progress
    strayed::Row # whether a step has met a state at which the rate is not defined
    Lane() = new()
end

function reset!(lane::Lane, proposed::Float64)
    lane.clock = lane.stiff = lane.votes = lane.stale = lane.steps = lane.stiff_steps = Row(0.0)
    lane.rapid = lane.crawl = lane.loose = lane.paced = lane.strayed = Row(0.0)
    lane.quick, lane.proposed = Row(Inf), Row(proposed)
    return
end

@inline alive(lane::Lane) = lane.cause == 0.0

@inline function fail!(lane::Lane, lanes::Chosen, cause::Cause, time::Row)
    lanes &= alive(lane)
    lane.cause, lane.failed_at = select(lanes, Float64(Int(cause)), lane.cause), select(lanes, time, lane.failed_at)
    return
end

mutable struct Block
    const system::System
    const n::Int # states, those of the directions among them
    const m::Int # inputs
    const rtol::Float64
    const span::Float64
    const opening::Float64
    const keep::Bool # whether the trail is kept
    const lane::Lane
    const trail::Trail
    const t::Rows
    const u::Rows
    const p::Rows
    const q::Rows
    const x::Rows
    const new::Rows
    const rate::Rows
    const back::Rows # the cotangents of the states and then of the inputs
    const sizes::Rows
    const peaks::Rows
    const watch::Rows # the seed of that kernel, and then its result
    const matrix::Rows
    const work::Rows
    stepper::Any # a `Stepper` while a library's method integrates, else `nothing`
end

status_rows(system::System) = 2 + system.modes + 2 * length(system.sizes)

"Lay out `lanes` of `batch` in `memory`. The last lane is repeated to fill the row."
function Block(memory::Vector{Float64}, lane::Lane, trail::Trail, batch::Batch, lanes::UnitRange{Int}, keep::Bool)
    (; system, timeline, parameters) = batch
    n, m, count = length(system.floors), size(timeline.control_index, 1), size(parameters, 1)
    work = 21n + 8m + system.modes + system.outputs + 2
    sizes = (1, m, count, status_rows(system), n, n, n, n + m, n, n, 3 + 2 * system.watched, system.solver.size, work)
    start = reserve_rows!(memory, sum(sizes))
    parts = map((before, own) -> start + (before - own), cumsum(sizes), sizes)
    block = Block(system, n, m, batch.rtol, timeline.span, timeline.opening, keep, lane, trail, parts..., nothing)
    for place in 1:LANES, j in 1:count
        setnumber!(block.p, parameters[j, min(first(lanes) + place - 1, last(lanes))], j, place)
    end
    return block
end

@inline function run!(kernel::Kernel, b::Block, time::Row, x::Rows, seed::Rows, result::Rows, p::Rows = b.p)
    b.t[1] = time
    wrapped = kernel.wrapped
    wrapped === nothing || return wrapped(b.t, x, b.u, p, b.q, seed, result)
    return @ccall $(kernel.address)(
        b.t.start::Ptr{Float64},
        x.start::Ptr{Float64},
        b.u.start::Ptr{Float64},
        p.start::Ptr{Float64},
        b.q.start::Ptr{Float64},
        seed.start::Ptr{Float64},
        result.start::Ptr{Float64},
        b.system.directions::Int,
    )::Cvoid
end

"The error that `rtol = 1` allows in state `i`, in the step from `x` to `new`, with a floor of at least `least`."
@inline allowance(b::Block, i::Int, least::Row) = larger(abs(b.x[i]), abs(b.new[i])) + error_floor(b, i, least)

@inline function error_floor(b::Block, i::Int, least::Row)
    size, peak = b.sizes[i], b.peaks[i]
    faint = select(peak < FAINT * size, least + FAINT, least) * size
    return muladd(larger(size, 1.0e-6 * peak), @inbounds(b.system.floors[i]), faint)
end

"The sum of `shares` times element `i` of each of `rows`."
@inline combination(shares::Tuple{Float64}, rows::Tuple{Rows, Vararg{Rows}}, i::Int) = shares[1] * rows[1][i]
@inline function combination(shares::Tuple, rows::Tuple, i::Int)
    return muladd(rows[1][i], shares[1], combination(Base.tail(shares), Base.tail(rows), i))
end
