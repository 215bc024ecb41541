# One lane by a method of DifferentialEquations.jl, under that method's own control of the steps.
#
# The lane fills all places of its block, so doses, roots, jumps and readings are found as for any block. Gradients come
# from the continuous adjoint (Cao, Li, Petzold and Serban, SIAM J. Sci. Comput. 24, 2003), by the same method.

const PACE_WINDOW = 2000.0       # steps between two looks at a lane's progress
const MOST_LIBRARY_STEPS = 3.0e6 # a lane whose pace would take more for the experiment is given up
const STABLE_STEP = 3.3          # times the largest eigenvalue: a longer step counts as stiff

"""
An integrator of the library, and all that passes between it and a block. Its clock runs from 0 to `length`.

Forward, its state is `x`. As an `adjoint` it runs back through one forward step, with the cotangents of `x` and `u`.
That step's states are polynomials through `samples`, where the places of a row are the Chebyshev `nodes` of the step.
"""
mutable struct Stepper
    const state::Vector{Float64}
    const abstol::Vector{Float64}
    const sample::Vector{Float64} # the state at the clock `sampled`
    adjoint::Bool
    origin::Float64 # the time at which the clock reads 0
    length::Float64
    clock::Float64
    sampled::Float64
    margin::Float64   # the rate is evaluated so far inside both ends, as by `INSIDE`
    proposed::Float64 # the next step
    shortest::Float64
    longest::Float64
    strayed::Bool   # whether this step has met a rate that is not finite
    radius::Float64 # a bound on the eigenvalues, if this step took a Jacobian
    paced::Float64  # the time at the last look at the progress
    samples::Rows
    count::Int # of the nodes
    nodes::Row
    weights::Row # the barycentric ones
    block::Block
    integrator::Any
    Stepper(size::Int) = new(zeros(size), ones(size), zeros(size))
end

# The extension on SciMLBase defines these.
"Whether an algorithm adapts its steps and can be led step by step."
function can_step end
"The integrator of `(algorithm, stepper)`, and its order."
function open_integrator end
"Begin `(integrator, stepper)` anew from `state`, with the step `proposed`."
function restart_integrator! end
"Take one step of `(integrator, stepper)`, and set `state`, `clock` and `proposed`. False if there is none."
function step_integrator! end
"Fill the `sample` of `(integrator, stepper)` from the last step's interpolant."
function interpolate_integrator! end

"Call `work()` while the block holds a stepper of its system's method, if there is one."
function with_stepper(work, b::Block, adjoint::Bool)
    method, size = b.system.route.method, adjoint ? b.n + b.m : b.n
    method === nothing && return work()
    idle = @lock method.lock get!(() -> Any[], method.idle, size)
    s = (@lock method.lock (isempty(idle) ? Stepper(size) : pop!(idle)))::Stepper
    s.block, s.adjoint, s.proposed, b.stepper = b, adjoint, Inf, s
    work()
    @lock method.lock push!(idle, s)
    return
end

"Open the integrator. That evaluates the rate, so it waits until the block has its first state."
@noinline function open!(s::Stepper)
    s.integrator, order = open_integrator(s.block.system.route.method.algorithm, s)
    count = s.count = clamp(order + 1, 6, LANES)
    s.nodes = Row(ntuple(j -> j <= count ? (1 - cospi((j - 1) / (count - 1))) / 2 : 2.0, LANES))
    s.weights = Row(ntuple(j -> j > count ? 0.0 : (-1.0)^j / (j in (1, count) ? 2 : 1), LANES))
    return
end

"Begin at `origin` from the first lane of `rows`, with equal steps of at most `wanted`."
function restart!(s::Stepper, rows::Rows, origin::Float64, length::Float64, wanted::Float64)
    first_lane!(s.state, rows)
    s.origin, s.length, s.clock = origin, length, 0.0
    s.proposed = length / max(ceil(length / wanted * (1 - 1.0e-9)), 1.0)
    s.margin = INSIDE * (s.adjoint ? length : s.proposed)
    isdefined(s, :integrator) || open!(s)
    restart_integrator!(s.integrator, s)
    return
end

@inline function first_lane!(values::AbstractVector{Float64}, rows::Rows)
    @inbounds for i in eachindex(values)
        values[i] = number(rows, i, 1)
    end
end

@inline function spread!(rows::Rows, values::AbstractVector{Float64}, count::Int)
    @inbounds for i in 1:count
        rows[i] = Row(values[i])
    end
end

"Put the model's state at `clock` into the block's `new`, and give the time."
@inline function situate!(s::Stepper, state::AbstractVector{Float64}, clock::Float64)
    b, inside = s.block, clamp(clock, s.margin, s.length - s.margin)
    s.adjoint || (spread!(b.new, state, b.n); return Row(s.origin + inside))
    shares = s.weights / ((1 - inside / s.length) - s.nodes + 1.0e-100)
    shares /= sum(shares)
    for i in 1:(b.n)
        b.new[i] = Row(sum(shares * s.samples[i]))
    end
    return Row(s.origin - inside)
end

"Where a derivative is infinite for an instant, as that of a root at zero, it adds nothing to an integral."
@inline finite_part(value::Float64) = isfinite(value) ? value : 0.0

"The derivative of the stepper's `state` in its clock."
@noinline function library_rate!(change::AbstractVector{Float64}, state::AbstractVector{Float64}, s::Stepper, clock)
    b, time = s.block, situate!(s, state, clock)
    if s.adjoint
        spread!(b.work, state, b.n)
        run!(b.system.kernels.rate_adjoint, b, time, b.new, b.work, b.work + b.n)
        first_lane!(change, b.work + b.n)
        foreach(i -> change[i] = finite_part(change[i]), 1:(b.n))
    else
        run!(b.system.kernels.rate, b, time, b.new, b.new, b.work)
        first_lane!(change, b.work)
        all(isfinite, change) || (s.strayed = true)
    end
    return
end

@inline function linearise!(s::Stepper, state::AbstractVector{Float64}, clock::Float64)
    b, time = s.block, situate!(s, state, clock)
    b.work[1] = Row(min(s.proposed, s.length - clock + s.margin))
    run!(b.system.kernels.jacobian, b, time, b.new, b.work, b.matrix)
    s.radius = number(b.matrix, 1, 1)
    return
end

"The Jacobian of `library_rate!`. Forward, the tables of the lanes' own solver say where its entries lie."
@noinline function library_jacobian!(matrix::AbstractMatrix{Float64}, state::AbstractVector{Float64}, s::Stepper, clock)
    b, term = s.block, 0
    fill!(matrix, 0.0)
    s.adjoint && return adjoint_jacobian!(matrix, b, situate!(s, state, clock))
    linearise!(s, state, clock)
    for (row, pivot, last) in b.system.solver.sweeps
        pivot > 0 && (matrix[row, row] = -finite_part(number(b.matrix, Int(pivot), 1)))
        while term < last
            place, column = b.system.solver.terms[term += 1]
            matrix[row, column] = -finite_part(number(b.matrix, Int(place), 1))
        end
    end
    return
end

"The adjoint is linear, so each lane gives a column from a unit vector."
function adjoint_jacobian!(matrix::AbstractMatrix{Float64}, b::Block, time::Row)
    for before in 0:LANES:(b.n - 1)
        foreach(i -> b.work[i] = truth(LANE_NUMBERS == i - before), 1:(b.n))
        run!(b.system.kernels.rate_adjoint, b, time, b.new, b.work, b.work + b.n)
        for lane in 1:min(LANES, b.n - before), i in axes(matrix, 1)
            matrix[i, before + lane] = finite_part(number(b.work + b.n, i, lane))
        end
    end
    return
end

"The partial derivative of `library_rate!` in the clock. The adjoint's is a one-sided difference of second order."
@noinline function library_trend!(trend::AbstractVector{Float64}, state::AbstractVector{Float64}, s::Stepper, clock)
    if s.adjoint
        gap = copysign(1.0e-3 * s.length, s.length / 2 - clock)
        fill!(trend, 0.0)
        for (k, share) in enumerate((-1.5, 2.0, -0.5))
            library_rate!(s.sample, state, s, clock + (k - 1) * gap)
            foreach(i -> trend[i] += share / gap * s.sample[i], eachindex(trend))
        end
    else
        linearise!(s, state, clock)
        (; matrix, system) = s.block
        foreach(i -> trend[i] = finite_part(number(matrix, Int(system.solver.trends[i]), 1)), eachindex(trend))
    end
    return
end

"Whether a step that ends in `state` must be rejected. No stage may lie there, so it could end beyond a pole."
@noinline function is_outside(state::AbstractVector{Float64}, s::Stepper, clock)
    all(isfinite, state) || return true
    s.strayed || return false
    library_rate!(s.sample, state, s, clock)
    return !all(isfinite, s.sample)
end

"""
As `advance!` for the lanes. On the way to a steady state the method runs for `EARLIEST` spans, and the lanes' stiff
method confirms the rest: an explicit one never comes to rest, but hovers at its tolerance.
"""
function advance!(b::Block, s::Stepper, start::Float64, finish::Float64, since::Float64, point::Int, passed::Int)
    finish < Inf && return follow!(b, s, start, finish, LONGEST * max(b.span, finish - start), point)
    settling = EARLIEST * b.span
    follow!(b, s, start, start + settling, Inf, point)
    b.lane.stale = Row(1.0)
    advance!(b, start + settling, Inf, since + settling, point, passed)
    b.lane.clock += settling
    return
end

"Integrate from `start` to `finish`. The integrator begins anew after a root, and wherever a step aims at one."
function follow!(b::Block, s::Stepper, start::Float64, finish::Float64, longest::Float64, point::Int)
    (; lane, n, x, new) = b
    interval, origin, ending, fresh = finish - start, 0.0, 0.0, true
    lane.clock = lane.aim = lane.tries = Row(0.0)
    lane.beyond, lane.jumped = Row(Inf), Row(-Inf)
    while all(alive(lane)) && lane.clock[1] < interval
        clock, aim, wanted = lane.clock[1], lane.aim[1], min(lane.proposed[1], longest)
        t, shortest = start + clock, 1.0e-15 * clock + 1.0e-50 * b.span
        grainy = max(GRAINY * abs(t), 100 * shortest)
        least = lane.loose[1] > 0 ? max(FAINT, ROUNDING / b.rtol) : wanted <= SHORT * interval ? FAINT : 0.0
        foreach(i -> s.abstol[i] = b.rtol * error_floor(b, i, Row(wanted <= grainy ? 1.0 : least))[1], 1:n)
        if fresh
            origin, ending = clock, aim > 0 ? clock + aim : min(lane.beyond[1], interval)
            restart!(s, x, t, aim > 0 ? aim : ending - clock, wanted)
        end
        s.shortest, s.longest = min(shortest, s.length) / 8, min(10 * wanted, longest)
        before, s.strayed, s.radius = s.clock, false, 0.0
        stepped = step_integrator!(s.integrator, s)::Bool
        h, ended = s.clock - before, s.clock >= s.length
        spread!(new, s.state, n)
        # A step that was cut short does not shorten the next. After a failure, one of the shortest has a last try.
        lane.proposed = Row(!stepped ? (wanted > grainy ? grainy : 0.0) : ended ? max(s.proposed, wanted) : s.proposed)
        account!(b, s, t, h, max(b.span, interval), lane.proposed[1] < shortest)
        reached, lane.aim = Row(ended ? ending : origin + s.clock), Row(0.0)
        time, good, at_root = select(reached >= interval, finish, start + reached), Chosen(stepped), Chosen(false)
        if stepped && b.system.watched > 0
            good, at_root = locate!(b, time, Row(h), reached, good)
        end
        fresh = ended || !all(good) || any(at_root)
        all(good) || continue
        b.keep && record_step!(b, s, t, before, point)
        for i in 1:n
            x[i], b.peaks[i] = new[i], larger(abs(new[i]), b.peaks[i])
        end
        lane.clock = reached
        if any(at_root)
            pace!(b, at_root, interval)
            jump!(b, ROOT, at_root, time, point)
        end
    end
    return
end

"Count a step of `h` from `t`, and fail or loosen a lane that is `stuck`, crawls, or is too slow to cover the `span`."
function account!(b::Block, s::Stepper, t::Float64, h::Float64, span::Float64, stuck::Bool)
    lane, slow = b.lane, false
    if rem(unsafe_trunc(Int, lane.steps[1]), Int(PACE_WINDOW)) == 0
        patient = lane.steps[1] <= b.system.route.method.patience
        slow, s.paced = !patient && abs(t - s.paced) * MOST_LIBRARY_STEPS < PACE_WINDOW * span, t
    end
    lane.steps += 1.0
    lane.stiff_steps += Float64(h * s.radius > STABLE_STEP)
    lane.crawl = h < 1.0e-6 * b.span ? lane.crawl + 1.0 : Row(0.0)
    if stuck || slow || lane.crawl[1] == CRAWLING
        trouble!(b, Row(t), Row(s.strayed ? HUGE : 0.0), Chosen(stuck), Chosen(slow), false)
    end
    return
end

"Put the step from `t`, at which the clock read `before`, on the trail."
function record_step!(b::Block, s::Stepper, t::Float64, before::Float64, point::Int)
    room, h = room!(b.trail, b.n), s.clock - before
    copy_rows!(room, b.x, b.n)
    for j in 2:(s.count)
        s.sampled = before + h * s.nodes[j]
        j < s.count ? interpolate_integrator!(s.integrator, s) : copyto!(s.sample, s.state)
        foreach(i -> setnumber!(room, s.sample[i], i, j), 1:(b.n))
    end
    return record!(b.trail, b.n, Row(t), Row(h), LIBRARY_STEP, point)
end

"""
Pull `back` through the step of `h` from `t`, by `dλ/dt = -J' * λ` and `dμ/dt = -(df/du)' * λ`.

A cotangent may err by `rtol` times the largest effect of any state, over its own state's scale. Both the state's usual
size and its present one are such scales, and the stricter holds.
"""
function library_adjoint!(b::Block, s::Stepper, t::Float64, h::Float64, samples::Rows)
    (; n, m, back), base = b, length(b.system.sizes)
    size(i) = number(b.q, 2 + b.system.modes + mod1(i, base), 1)
    level(i) = maximum(abs(samples[i])) + b.system.floors[i] * size(i)
    effect(scale) = maximum(i -> abs(number(back, i, 1)) * scale(i), 1:n)
    usual, present = effect(size), effect(level)
    usual == 0 && return
    foreach(i -> s.abstol[i] = b.rtol * min(usual / size(i), present / level(i)) + floatmin(), 1:n)
    foreach(j -> s.abstol[n + j] = b.rtol * usual / max(abs(number(b.u, j, 1)), 1.0), 1:m)
    wanted, steps = s.proposed, 0
    s.samples, s.shortest, s.longest, s.strayed = samples, 1.0e-30 * h, 10 * h, false
    sound = isfinite(usual) && (restart!(s, back, t + h, h, wanted); true)
    while sound && s.clock < h
        sound = step_integrator!(s.integrator, s)::Bool && (steps += 1) < MOST_STEPS
    end
    steps == 1 && (s.proposed = max(s.proposed, wanted))
    foreach(i -> setnumber!(back, sound ? s.state[i] : NaN, i, 1), 1:(n + m))
    return
end
