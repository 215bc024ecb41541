# The information gain on fixed draws, from the distances between simulated experiments and rival draws.
#
# Readings are coordinates `z` (draws, rows) in which a rival's likelihood is `exp(-distance^2)`. Experiment `i` reads
# `z[truths[i], :] + errors[:, i]`. Its truth is among the rivals, so the gain cannot exceed `log(draws)`.
# Single precision is enough to steer a search, and twice as fast.

const SLIGHT = 0.05f0 # a rival with less of the posterior is visited with a chance in proportion
const FAR = 18.0f0    # rivals whose log likelihoods all lie further below the truth's count as nothing

struct Experiments
    truths::Vector{Int}
    errors::Matrix{Float32} # (slots, experiments): each slot of a schedule keeps its noise
end

const Rivals = Vec{64, Float32} # as many as stay in registers through all readings

whole_type(::Float32) = Int32
whole_type(::Vec{N, Float32}) where {N} = Vec{N, Int32}

"`exp(x)` to five digits, with `x` held within 60 of zero, in a form that vectorises."
@inline function rough_exp(x::T) where {T <: Union{Float32, Rivals}}
    power = vifelse(x > -60.0f0, vifelse(x < 60.0f0, x, T(60.0f0)), T(-60.0f0)) * 1.442695f0
    shifted = power + 1.5f0 * 2.0f0^23
    rest = power - (shifted - 1.5f0 * 2.0f0^23)
    series = evalpoly(rest, (1.0f0, 0.693121f0, 0.2402235f0, 0.05592198f0, 0.009666368f0))
    return reinterpret(T, reinterpret(whole_type(x), series) + (reinterpret(whole_type(x), shifted) << 23))
end

@inline fetched(::Type{Float32}, z::Matrix{Float32}, j::Int, pick::Int) = @inbounds z[j, pick]
@inline fetched(::Type{Rivals}, z::Matrix{Float32}, j::Int, pick::Int) = vload(
    Rivals,
    pointer(z, (pick - 1) * size(z, 1) + j),
)

"The squared distance of experiment `i` from the rival `j`, or from the `Rivals` that start there."
@inline function distance(
    ::Type{T},
    z::Matrix{Float32},
    j::Int,
    picks::Vector{Int},
    runs::Experiments,
    i::Int,
    skipped::Int,
) where {T}
    total = zero(T)
    @inbounds for (slot, pick) in enumerate(picks)
        slot == skipped && continue
        gap = (z[runs.truths[i], pick] + runs.errors[slot, i]) - fetched(T, z, j, pick)
        total = muladd(gap, gap, total)
    end
    return total
end

"Fill `weights` with the rivals' likelihoods over the truth's, from the `picks` but for one slot. Gives their sum."
function weigh!(
    weights::Vector{Float32},
    z::Matrix{Float32},
    picks::Vector{Int},
    runs::Experiments,
    i::Int,
    skipped::Int,
)
    own, sums = distance(Float32, z, runs.truths[i], picks, runs, i, skipped), zero(Rivals)
    whole = length(weights) - length(weights) % length(Rivals)
    GC.@preserve z for j in 1:length(Rivals):whole
        exponent = own - distance(Rivals, z, j, picks, runs, i, skipped)
        found = any(exponent > -FAR) ? rough_exp(exponent) : zero(Rivals)
        vstore(found, weights, j)
        sums += found
    end
    total = sum(sums)
    for j in (whole + 1):length(weights)
        total += weights[j] = rough_exp(own - distance(Float32, z, j, picks, runs, i, skipped))
    end
    return total
end

function pair_gain(z::Matrix{Float32}, picks::Vector{Int}, runs::Experiments)
    weights = zeros(Float32, size(z, 1))
    return log(size(z, 1)) - mean(i -> Float64(log(weigh!(weights, z, picks, runs, i, 0))), eachindex(runs.truths))
end

"The gain, and its derivative in `z`."
function pair_gradient(z::Matrix{Float32}, picks::Vector{Int}, runs::Experiments)
    weights, back, gain = zeros(Float32, size(z, 1)), zero(z), log(size(z, 1))
    @inbounds for (i, truth) in enumerate(runs.truths)
        total = weigh!(weights, z, picks, runs, i, 0)
        gain -= Float64(log(total)) / length(runs.truths)
        for (slot, pick) in enumerate(picks)
            value, share, own = z[truth, pick] + runs.errors[slot, i], 2 / total, 0.0f0
            @simd ivdep for j in eachindex(weights)
                pull = (z[j, pick] - value) * (weights[j] * share)
                back[j, pick] += pull
                own += pull
            end
            back[truth, pick] -= own
        end
    end
    return gain, back ./ length(runs.truths)
end

"Roughly what each candidate would add in `slot`, which may be one past the last. `across` is `z` transposed."
function pair_promise(
    z::Matrix{Float32},
    across::Matrix{Float32},
    picks::Vector{Int},
    slot::Int,
    runs::Experiments,
    count::Int,
)
    weights, after, gains, luck = zeros(Float32, size(z, 1)), zeros(Float32, size(z, 2)), zeros(size(z, 2)), 0.5f0
    product = ones(size(z, 2)) # of the evidence in several experiments, which saves logarithms
    @inbounds for i in 1:count
        share, truth, error = 1 / weigh!(weights, z, picks, runs, i, slot), runs.truths[i], runs.errors[slot, i]
        fill!(after, share)
        weights[truth] = 0
        for j in eachindex(weights)
            weight = weights[j] * share
            if weight < SLIGHT
                luck += weight * (1 / SLIGHT)
                luck < 1 && continue
                luck, weight = luck - 1, SLIGHT
            end
            @simd ivdep for c in eachindex(after)
                gap = across[c, truth] - across[c, j]
                after[c] = muladd(weight, rough_exp(-gap * (gap + 2 * error)), after[c])
            end
        end
        product .*= after
        if i % 8 == 0 || i == count
            gains .-= log.(product)
            fill!(product, 1.0)
        end
    end
    return gains ./ count
end
