# The expected information gain of all readings together, by nested quasi-Monte Carlo.

const REPLICATES = 16 # independent ones, whose spread is the sampling error
const ROUGH_ERROR = 3.0e-3 # of the noise: the relative tolerance of a gain's trajectories, times the size of the readings
const ROUGHEST = 3.0e-4
const UNRESOLVED = 1.0 # nats between the bounds, past which only the lower one tells anything

"""
    InformationGain

An estimate in nats: `value`, its `stderr`, and `lower` and `upper`, whose means bound the true gain.
`value` lies midway between them. Where they are more than a nat apart it is `lower`, and is shown as "at least".
The standard error counts half the gap.
"""
struct InformationGain
    value::Float64
    stderr::Float64
    lower::Float64
    upper::Float64
end

is_lower_bound(gain::InformationGain) = gain.upper - gain.lower > UNRESOLVED

"""
    information_gain(problem, design; outer = 4096, inner = 4096, seed = 0) -> InformationGain

The expected information gain under the full prior, from `outer` simulated experiments, each
weighed against `inner` draws. It warns when the bounds stay apart, as they do when the gain nears
`log(inner)`.
"""
function information_gain(problem::Problem, design::Design; outer = 4096, inner = 4096, seed = 0)
    check_uncertain(problem)
    controls, times, weights = layout(problem, design)
    check_count("outer", outer, 2^22)
    check_count("inner", inner, 2^20)
    check_count("Draws by readings", max(inner, outer ÷ REPLICATES) * length(weights), 50_000_000)
    rng, taken = seeded(seed), findall(>(0), weights)
    noise = Noise[problem.sensors[i[1]].noise for i in taken]
    rtol = rough_tolerance(problem, controls, times)
    function rows(count)
        nodes = draw(problem.prior, count, rng)
        return readings(problem, nodes[:, neighbourly_order(nodes)], controls, times, rtol)[:, taken]
    end
    bounds = [
        bounds_of(rows(cld(Int(outer), REPLICATES)), rows(Int(inner)), noise, weights[taken], rng)
        for _ in 1:REPLICATES
    ]
    lower, upper = mean(first, bounds), mean(last, bounds)
    value = upper - lower > UNRESOLVED ? lower : (lower + upper) / 2
    gain = InformationGain(value, hypot(std(first.(bounds)) / sqrt(REPLICATES), (upper - lower) / 2), lower, upper)
    upper - lower > 0.1 && @warn gap_note(gain, inner)
    return gain
end

function gap_note(gain::InformationGain, inner)
    is_lower_bound(gain) ||
        return "The bounds on the gain stay apart, at $(brief(gain.lower)) and $(brief(gain.upper)) nats. A larger `inner` in information_gain brings them together."
    return "The bounds on the gain stay apart: it is at least $(brief(gain.lower)) nats, and may be far more, since $inner inner draws resolve at most $(brief(log(inner + 1))). Raise `inner` in information_gain, or compare such designs by Linearised(). Python's pyoed estimates gains of any size."
end

score(problem::Problem, design::Design, ::EIG) = information_gain(problem, design).value

"The loosest tolerance that the noise allows."
function rough_tolerance(problem::Problem, controls::Vector{Float64}, times::Vector{Float64})
    table = first(propagate(Batch(problem, problem.plain, problem.nodes, times), controls))
    sizes = filter(isfinite, maximum(abs.(table) .* coordinate_slope.(permutedims(noises(problem)), table); dims = 2:3))
    return isempty(sizes) ? problem.rtol : max(problem.rtol, min(ROUGH_ERROR / quantile(sizes, 0.9), ROUGHEST))
end

"The mean log ratio of likelihood to evidence, with the truth among the `rivals` and without."
function bounds_of(truths::Matrix{Float64}, rivals::Matrix{Float64}, noise::Vector{Noise}, chances, rng)
    spreads = sqrt.(variance.(permutedims(noise), truths))
    errors, read = randn(rng, size(truths)), rand(rng, size(truths)...) .< chances'
    values, inverses = truths .+ spreads .* errors, 1 ./ sqrt.(variance.(permutedims(noise), rivals))
    heights, count, upper = log.(inverses), size(rivals, 1), zeros(size(truths, 1))
    together(length(upper)) do space, k
        fits, own = fill!(resize!(space.memory, count), 0.0), 0.0
        for r in eachindex(noise)
            read[k, r] || continue
            own -= errors[k, r]^2 / 2 + log(spreads[k, r])
            @inbounds @simd for l in 1:count
                fits[l] += heights[l, r] - ((values[k, r] - rivals[l, r]) * inverses[l, r])^2 / 2
            end
        end
        upper[k] = own - log_mean_exp(fits)
    end
    return mean(ratio -> log(count + 1) - log1p(count * exp(-ratio)), upper), mean(upper)
end

"`values` are padded on the way."
function log_mean_exp(values::Vector{Float64})
    count = length(values)
    append!(values, Iterators.repeated(-Inf, WIDTH * groups_of(count) - count))
    group(g) = vload(Lanes, values, (g - 1) * WIDTH + 1)
    top = maximum(mapfoldl(group, larger, 1:groups_of(count)))
    return top + log(sum(mapfoldl(g -> floored_exp(group(g) - top), +, 1:groups_of(count))) / count)
end
