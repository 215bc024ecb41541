# A SciML problem that only the user's own `solve` can integrate, one lane at a time.
#
# Its callbacks, its `p` and its functions need not accept dual numbers, so its derivatives are differences.

"The `step` of a difference, as a share of the variable's scale, and the loosest `rtol` under which it is taken."
struct Differences
    step::Float64
    rtol::Float64
end

const SLOPES = Differences(1.0e-5, 1.0e-11)       # central, in the parameters
const GRADIENTS = Differences(1.0e-4, 1.0e-7)     # forward, in the controls
const MIXED_SLOPES = Differences(1.0e-3, 1.0e-11) # the slopes of which gradients are taken

"""
The user's `problem` and its `algorithm`. `start` gives the initial values and `output` the readings, which have this
`noise`. `low` and `high` bound the flat controls.
"""
struct Solved{P, A, S, O}
    problem::P
    algorithm::A
    start::S
    output::O
    noise::Vector{Noise}
    low::Vector{Float64}
    high::Vector{Float64}
end

"""
From `(problem, algorithm, start, inputs, point, timeline, rtol, sizes)`, the states (states, readings), the time of
a failure or NaN, and the `Cause`. `inputs` are (controls, points). The extension on SciMLBase defines it.
"""
function solve_along end

"The outputs (outputs, times) at one `point` of the parameters, the time of a failure, and its `Cause`."
function outputs_at(solved::Solved, batch::Batch, point::Vector{Float64}, controls::Vector{Float64}, rtol::Float64)
    (; timeline, system), (; problem, algorithm) = batch, solved
    inputs, q = controls[timeline.control_index], Situation(0.0, 0.0, ())
    (x, u, p) = map(names -> Val(length(names)), names_in(solved.start))
    column(matrix, j, count) = ntuple(i -> matrix[i, j], count)
    table = fill(NaN, system.outputs ÷ (1 + system.directions), length(timeline.readings))
    try
        known = column(point, 1, p)
        start = solved.start(first(timeline.grid), ntuple(Returns(0.0), x), column(inputs, 1, u), known)
        initial = collect(Float64, start)
        states, failed_at, cause = solve_along(problem, algorithm, initial, inputs, point, timeline, rtol, system.sizes)
        for (r, at) in enumerate(timeline.readings)
            isnan(states[1, r]) && break
            table[:, r] .= solved.output(timeline.grid[at], column(states, r, x), column(inputs, at, u), known, q)
        end
        return table, failed_at, cause
    catch error
        error isa DomainError || rethrow()
        return table, timeline.grid[timeline.readings[something(findfirst(isnan, table[1, :]), end)]], UNDEFINED
    end
end

"As `outputs_at`, for a lane. With a direction, the noise-weighted slopes follow the outputs."
function lane_outputs(solved::Solved, batch::Batch, lane::Int, controls, rtol::Float64, slopes::Differences)
    batch.system.directions == 0 && return outputs_at(solved, batch, batch.parameters[:, lane], controls, rtol)
    point, direction = eachcol(reshape(batch.parameters[:, lane], :, 2))
    # A parameter's scale is its size, as far as that lies within a factor of 100 of its part of the direction.
    gap = slopes.step *
        minimum(j -> direction[j] == 0 ? 100.0 : clamp(abs(point[j] / direction[j]), 0.01, 100), eachindex(point))
    up, down = map(
        side -> outputs_at(solved, batch, point + side * direction, controls, min(rtol, slopes.rtol)),
        (gap, -gap),
    )
    levels = (up[1] + down[1]) / 2
    weighted = sqrt.(information.(solved.noise, levels)) .* (up[1] - down[1]) ./ (2 * gap)
    return [levels; weighted], Base.tail(up[3] == SOUND ? down : up)...
end

"As `propagate!`, for one lane. An empty `report` is left so."
function propagate_solved!(solved::Solved, readings, report, batch::Batch, lane::Int, controls::Vector{Float64})
    readings[lane, :, :], failed_at, cause = lane_outputs(solved, batch, lane, controls, batch.rtol, SLOPES)
    isempty(report) || (report[lane, :] .= (failed_at, Int(cause), 0, 0))
    return
end

"Add the lane's share of `pullback` to `gradient`. Each control is moved toward the middle of its range."
function pullback_solved!(solved::Solved, gradient, batch::Batch, lane::Int, controls::Vector{Float64}, cotangent)
    seed, rtol = cotangent[lane, :, :], min(batch.rtol, GRADIENTS.rtol)
    used = findall(!iszero, seed)
    isempty(used) && return
    pulled(at) = dot(seed[used], first(lane_outputs(solved, batch, lane, at, rtol, MIXED_SLOPES))[used])
    here = pulled(controls)
    for j in unique(batch.timeline.control_index)
        low, high, moved = solved.low[j], solved.high[j], copy(controls)
        scale = high > low ? high - low : low != 0 ? abs(low) : 1.0
        moved[j] += copysign(GRADIENTS.step * scale, (low + high) / 2 - controls[j])
        gradient[j] += (pulled(moved) - here) / (moved[j] - controls[j])
    end
    return
end
