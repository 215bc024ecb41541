# One block of lanes along a timeline, forward and back.

const DWARFED = 3.0e-4 # a lane whose state stays below this share of its size, and near its floor, is integrated again
const PASSES = 4
const LANE_NUMBERS = Vec{LANES, Int}(ntuple(identity, LANES))

"Where `lanes` lie in `table` (lanes, outputs, times), and their mask."
@inline function place(table::Array{Float64}, lanes::UnitRange{Int}, output::Int, time::Int = 1)
    index = ((time - 1) * size(table, 2) + output - 1) * size(table, 1) + first(lanes)
    return pointer(table, index), LANE_NUMBERS <= length(lanes)
end

@inline function enter!(b::Block, timeline::Timeline, controls::Vector{Float64}, point::Int)
    b.q[2] = Row(timeline.branches[point])
    for j in 1:(b.m)
        b.u[j] = Row(controls[timeline.control_index[j, point]])
    end
end

"""
Integrate, filling `readings` unless it is empty. Each experiment begins afresh at a point in the phase `START`,
and finds its own sizes. A lane that has failed stays so.
"""
function integrate!(
    b::Block,
    timeline::Timeline,
    controls::Vector{Float64},
    lanes::UnitRange{Int},
    readings::Array{Float64, 3},
)
    (; lane, trail), base, opening = b, length(b.system.sizes), 1
    failed_at, cause, steps, stiff_steps = Row(NaN), Row(0.0), Row(0.0), Row(0.0)
    trail.top, trail.whole = 0, true
    empty!(trail.records)
    while opening <= length(timeline.grid)
        following = something(findnext(==(START), timeline.phases, opening + 1), length(timeline.grid) + 1)
        bottom, records = trail.top, length(trail.records)
        for i in 1:(b.n)
            b.sizes[i] = Row(b.system.sizes[mod1(i, base)])
        end
        for pass in 1:PASSES
            trail.whole && (trail.top = bottom; resize!(trail.records, records))
            start!(b, cause, failed_at)
            forward!(b, timeline, opening:(following - 1), controls, lanes, readings)
            pass < PASSES && resize_lanes!(b) || break
        end
        if b.keep
            copy_rows!(room!(trail, status_rows(b.system)), b.q, status_rows(b.system))
            record!(trail, status_rows(b.system), Row(0.0), Row(0.0), STATUS, following - 1)
        end
        opening, failed_at, cause = following, lane.failed_at, lane.cause
        steps, stiff_steps = steps + lane.steps, stiff_steps + lane.stiff_steps
    end
    lane.steps, lane.stiff_steps = steps, stiff_steps
    return
end

"Forget all but the sizes, and the failures of earlier experiments."
function start!(b::Block, cause::Row, failed_at::Row)
    (; sizes, floors, modes) = b.system
    reset!(b.lane, LONGEST * b.span)
    b.lane.cause, b.lane.failed_at = cause, failed_at
    fill_rows!(b.x, 0.0, b.n)
    fill_rows!(b.peaks, 0.0, b.n)
    fill_rows!(b.q + 2, 0.0, modes)
    for i in eachindex(sizes)
        b.q[2 + modes + i], b.q[2 + modes + length(sizes) + i] = b.sizes[i], (b.rtol * floors[i]) * b.sizes[i]
    end
end

"Run the experiment of these `points`."
function forward!(
    b::Block,
    timeline::Timeline,
    points::UnitRange{Int},
    controls::Vector{Float64},
    lanes::UnitRange{Int},
    readings::Array{Float64, 3},
)
    (; lane, x, work), marks = b, timeline.readings
    mark, restart, entered = searchsortedfirst(marks, first(points)), 0.0, alive(lane)
    for point in points
        start = timeline.grid[point]
        finish, time = timeline.ends[point], start < Inf ? Row(start) : timeline.grid[point - 1] + lane.clock
        enter!(b, timeline, controls, point)
        if timeline.phases[point] != NO_JUMP
            lane.rapid = Row(0.0)
            jump!(b, timeline.phases[point], alive(lane), time, point)
        end
        if b.keep && mark <= length(marks) && marks[mark] == point
            copy_rows!(room!(b.trail, b.n), x, b.n)
            record!(b.trail, b.n, time, truth(alive(lane)), READINGS, point)
        end
        while mark <= length(marks) && marks[mark] == point
            isempty(readings) || run!(b.system.kernels.output, b, time, x, x, work)
            for c in 1:size(readings, 2)
                vstore(select(alive(lane), work[c], NaN), place(readings, lanes, c, mark)...)
            end
            mark += 1
        end
        if timeline.restarts[point]
            restart, lane.stale = start, Row(1.0)
            if b.m > 0 && finish > start
                work[1] = Row(min(finish - start, b.span))
                run!(b.system.kernels.radius, b, time, x, work, b.matrix)
                lane.quick = select(b.matrix[1] < 1.0e14 / b.span, 1.0 / b.matrix[1], Inf)
            end
        end
        finish > start || continue
        stretch = (start, finish, start - restart, point, point - first(points))
        b.stepper === nothing ? advance!(b, stretch...) : advance!(b, b.stepper::Stepper, stretch...)
        if point == first(points)
            # only the run to the first steady state takes time there
            lane.failed_at = select(entered & !alive(lane), -Inf, lane.failed_at)
        end
    end
    return
end

"Give the lanes their own sizes where those are far below the system's. True if there are any."
function resize_lanes!(b::Block)
    base, sound, resized = length(b.system.sizes), alive(b.lane) & (b.lane.loose == 0.0), false
    for i in 1:(b.n)
        own = mod1(i, base)
        peak, floor = b.peaks[own], max(b.system.floors[b.n - base + own], FAINT) # a direction's, if any
        dwarfed = sound & (peak > 1.0e-200) & (peak < min(100 * floor, DWARFED) * b.sizes[i])
        b.sizes[i], resized = select(dwarfed, peak, b.sizes[i]), resized || any(dwarfed)
    end
    return resized
end

"""
Walk the trail back, adding the block's share to `gradient`. A lane counts from its last reading
with a cotangent on, so one that fails later, or has none, does no harm.
"""
function backward!(
    b::Block,
    timeline::Timeline,
    controls::Vector{Float64},
    lanes::UnitRange{Int},
    cotangent::Array{Float64, 3},
    gradient::Vector{Float64},
)
    (; n, m, back, work, trail) = b
    trail.whole || return fill!(gradient, NaN)
    top, record, mark, counts = trail.rows + trail.top, length(trail.records), length(timeline.readings), Chosen(false)
    for point in reverse(eachindex(timeline.grid))
        enter!(b, timeline, controls, point)
        while record > 0 && trail.records[record][2] == point
            kind, time, h = trail.records[record][1], top[-1], top[0]
            top, record, moved = top + -(record_rows(b, kind) + 2), record - 1, counts & (h > 0.0)
            if kind == STATUS
                # the end of an experiment, to which the later ones pass nothing back
                copy_rows!(b.q, top, status_rows(b.system))
                fill_rows!(back, 0.0, n + m)
                counts = Chosen(false)
            elseif kind == EXPLICIT_STEP
                any(moved) && explicit_adjoint!(b, time, h, top, moved)
            elseif kind == STIFF_STEP
                any(moved) && stiff_adjoint!(b, time, select(moved, h, 1.0e-9 * b.span), top, moved)
            elseif kind == LIBRARY_STEP
                any(moved) && library_adjoint!(b, b.stepper::Stepper, time[1], h[1], top)
            elseif kind == JUMP
                copy_rows!(b.q, top + n, 2 + b.system.modes)
                run!(b.system.kernels.jump_adjoint, b, time, top, back, work)
                for i in 1:(n + m)
                    back[i] = select(moved, i <= n ? work[i] : back[i] + work[i], back[i])
                end
            end
            while kind == READINGS && mark > 0 && timeline.readings[mark] == point
                counts |= reading_adjoint!(b, time, top, h > 0.0, cotangent, lanes, mark)
                mark -= 1
            end
        end
        for j in 1:(timeline.restarts[point] ? m : 0)
            gradient[timeline.control_index[j, point]] += sum(back[n + j])
            back[n + j] = Row(0.0)
        end
    end
    return gradient
end

"Add one reading's share to `back`, and give the lanes that have one. It is NaN for those that are not `sound`."
@inline function reading_adjoint!(
    b::Block,
    time::Row,
    x::Rows,
    sound::Chosen,
    cotangent::Array{Float64, 3},
    lanes::UnitRange{Int},
    mark::Int,
)
    seed, used = b.work + (b.n + b.m), Chosen(false)
    for c in 1:size(cotangent, 2)
        seed[c] = vload(Row, place(cotangent, lanes, c, mark)...)
        used |= differ(seed[c], 0.0)
    end
    any(used) || return used
    run!(b.system.kernels.output_adjoint, b, time, x, seed, b.work)
    for i in 1:(b.n + b.m)
        b.back[i] += select(used, select(sound, b.work[i], NaN), 0.0)
    end
    return used
end
