# Batches of trajectories, shared out among threads in blocks of lanes.

const KEPT_TRAILS = 32 # a criterion with more blocks integrates again for its gradient
const NO_TABLE = Array{Float64, 3}(undef, 0, 0, 0)
const NO_REPORT = Matrix{Float64}(undef, 0, 0)

"A library integrates one lane at a time."
function blocks_of(batch::Batch)
    (; method, solved), count = batch.system.route, lane_count(batch)
    width = method === nothing && solved === nothing ? LANES : 1
    return [start:min(start + width - 1, count) for start in 1:width:count]
end

"As `together`, but on this thread alone if the `route` has a lock."
function together(job::Job, count::Int, route::Route)
    guard = route.lock
    return guard === nothing ? together(job, count, count) : @lock guard together(job, count, 1)
end

"Lanes on which the integrator gave up, each with the method that takes it over."
const Handover = Vector{Pair{Int, LibraryMethod}}

function handover(b::Block, lanes::UnitRange{Int})
    (; cause, steps, stiff_steps), fallbacks = b.lane, b.system.route.fallbacks
    found = Handover()
    for (place, lane) in enumerate(isempty(fallbacks) ? (1:0) : lanes)
        cause[place] == Int(GAVE_UP) && push!(found, lane => fallbacks[stiff_steps[place] > steps[place] / 5 ? 2 : 1])
    end
    return found
end

function taken_over(batch::Batch, lane::Int, method::LibraryMethod)
    return Batch(System(batch.system, Route(; method)), batch.timeline, batch.parameters[:, lane:lane], batch.rtol)
end

"Integrate one block, and fill its part of `readings` and of `report`, unless that is empty. Gives its `Handover`."
function propagate_block!(space::Workspace, trail::Trail, batch::Batch, lanes, controls, readings, report, keep::Bool)
    solved, lane = batch.system.route.solved, space.lane
    solved === nothing || (propagate_solved!(solved, readings, report, batch, only(lanes), controls); return Handover())
    block = Block(space.memory, lane, trail, batch, lanes, keep)
    with_stepper(() -> integrate!(block, batch.timeline, controls, lanes, readings), block, false)
    for (column, row) in enumerate((lane.failed_at, lane.cause, lane.steps, lane.stiff_steps))
        isempty(report) || vstore(row, place(report, lanes, column)...)
    end
    abandoned = handover(block, lanes)
    for (index, method) in (isempty(readings) ? Handover() : abandoned)
        table, own = similar(readings, 1, size(readings, 2), size(readings, 3)), zeros(1, 4)
        propagate_block!(space, Trail(), taken_over(batch, index, method), 1:1, controls, table, own, false)
        own[2] == Int(SOUND) || continue
        readings[index, :, :] = table
        isempty(report) || (report[index, :] = own)
    end
    return abandoned
end

"""
    propagate!(readings, report, batch, controls)

Fill `readings` (lanes, outputs, times) and `report` (lanes, 4): the time at which each lane's
integration broke down or NaN, the `Cause`, the steps, and the stiff ones among them.
A lane's readings are NaN from that time on; the others are spared.
"""
function propagate!(readings::Array{Float64, 3}, report::Matrix{Float64}, batch::Batch, controls::Vector{Float64})
    size(readings) == reading_size(batch) || throw(DimensionMismatch("readings of the wrong size"))
    size(report) == (lane_count(batch), 4) || throw(DimensionMismatch("a report of the wrong size"))
    blocks = blocks_of(batch)
    job = Job() do space, index
        propagate_block!(space, space.trail, batch, blocks[index], controls, readings, report, false)
    end
    together(job, length(blocks), batch.system.route)
    return readings
end

function propagate(batch::Batch, controls::Vector{Float64})
    readings, report = Array{Float64}(undef, reading_size(batch)), zeros(lane_count(batch), 4)
    return propagate!(readings, report, batch, controls), report
end

"The gradient in the controls of `sum(cotangent .* readings)`."
function pullback(batch::Batch, controls::Vector{Float64}, cotangent::Array{Float64, 3})
    size(cotangent) == reading_size(batch) || throw(DimensionMismatch("a cotangent of the wrong size"))
    return pullback(Trajectories([batch], false), controls, [cotangent])
end

"The batches of one criterion, which remember their readings and trails for the last controls."
mutable struct Trajectories
    const batches::Vector{Batch}
    const blocks::Vector{Tuple{Int, UnitRange{Int}}} # the batch and the lanes of each
    const readings::Vector{Array{Float64, 3}}
    const trails::Vector{Trail}
    const handovers::Vector{Handover} # of each block
    controls::Union{Vector{Float64}, Nothing}
    finite::Bool
    kept::Bool # whether the trails are those of `controls`
end

function Trajectories(batches::Vector{Batch}, remember::Bool = true)
    blocks = [(index, lanes) for (index, batch) in enumerate(batches) for lanes in blocks_of(batch)]
    readings = [remember ? Array{Float64}(undef, reading_size(each)) : NO_TABLE for each in batches]
    trails = [Trail() for _ in blocks if remember && length(blocks) <= KEPT_TRAILS]
    return Trajectories(batches, blocks, readings, trails, [Handover() for _ in blocks], nothing, false, false)
end

"Bring the readings up to `controls`, with trails if a pullback will follow. False unless all are finite."
function update!(paths::Trajectories, controls::Vector{Float64}, pulled::Bool)
    controls == paths.controls && return paths.finite
    keep = pulled && !isempty(paths.trails)
    paths.controls = nothing
    job = Job() do space, index
        (which, lanes), trail = paths.blocks[index], keep ? paths.trails[index] : space.trail
        batch, table = paths.batches[which], paths.readings[which]
        paths.handovers[index] = propagate_block!(space, trail, batch, lanes, controls, table, NO_REPORT, keep)
    end
    together(job, length(paths.blocks), first(paths.batches).system.route)
    paths.controls, paths.kept = copy(controls), keep
    if sum(trail -> length(trail.memory), paths.trails; init = 0) > 2 * KEPT_NUMBERS
        empty!(paths.trails)
        paths.kept = false
    end
    return paths.finite = all(all_finite, paths.readings)
end

function all_finite(table::Array{Float64})
    poison = 0.0
    @simd for value in table
        poison += 0.0 * value
    end
    return poison == 0
end

"The summed gradient of the batches, each with its cotangent (lanes, outputs, times)."
function pullback(paths::Trajectories, controls::Vector{Float64}, cotangents::Vector{Array{Float64, 3}})
    shares = [zeros(length(controls)) for _ in paths.blocks]
    kept = paths.kept && controls == paths.controls
    job = Job() do space, index
        (which, lanes), trail = paths.blocks[index], kept ? paths.trails[index] : space.trail
        abandoned = kept ? paths.handovers[index] : nothing
        pullback_block!(
            space,
            trail,
            paths.batches[which],
            lanes,
            controls,
            cotangents[which],
            shares[index],
            abandoned,
        )
    end
    together(job, isempty(controls) ? 0 : length(paths.blocks), first(paths.batches).system.route)
    return foldl((total, share) -> total .+= share, shares; init = zeros(length(controls)))
end

"Add a block's share to `gradient`. Unless its `Handover` is `known`, and so its trail, it is integrated first."
function pullback_block!(space::Workspace, trail::Trail, batch::Batch, lanes, controls, cotangent, gradient, known)
    solved = batch.system.route.solved
    solved === nothing || (pullback_solved!(solved, gradient, batch, only(lanes), controls, cotangent); return)
    abandoned = known === nothing ?
        propagate_block!(space, trail, batch, lanes, controls, NO_TABLE, NO_REPORT, true) :
        known
    own = isempty(abandoned) ? cotangent : copy(cotangent)
    foreach(((lane, _),) -> own[lane, :, :] .= 0.0, abandoned)
    block = Block(space.memory, space.lane, trail, batch, lanes, true)
    with_stepper(() -> backward!(block, batch.timeline, controls, lanes, own, gradient), block, true)
    for (lane, method) in abandoned
        single, seed = taken_over(batch, lane, method), cotangent[lane:lane, :, :]
        iszero(seed) || pullback_block!(space, space.trail, single, 1:1, controls, seed, gradient, nothing)
    end
    return
end
