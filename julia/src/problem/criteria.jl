# The criteria, and how each becomes a spec for the engine.

const JOINT_TERMS = 1296 # sensors of one time are judged jointly up to this many terms

abstract type Criterion end

"""
    EIG(; draws = nothing)

The true expected information gain, in nats: the mutual information of the parameters and all readings.
The search tunes its best design on that many `draws` from the prior; the default suits the size of the gain.
"""
struct EIG <: Criterion
    draws::Union{Int, Nothing}
    EIG(; draws = nothing) = new(draws === nothing ? nothing : check_count("draws", draws, 16_384; least = 16))
end

"""
    Inst()

The instantaneous surrogate of the information gain, in nats: the sum over times of
`I(parameters; readings)`, each as if nothing had been read before.
"""
struct Inst <: Criterion end

"""
    Tilt(; alpha = 1)

The Gaussian tilting surrogate, in nats. Each time's information is taken under the prior times
`exp(-alpha / 2 * d' * F * d)`, where `F` is the Fisher matrix of the earlier readings and `d` the
offset from the prior's mean.
"""
struct Tilt <: Criterion
    alpha::Float64
    function Tilt(; alpha = 1)
        0 < checked("alpha", alpha) <= 1 || refuse("alpha must lie in (0, 1], got $alpha.")
        return new(alpha)
    end
end

"""
    Linearised()

`logdet(I + Σ * F) / 2` in nats, with the prior's covariance `Σ` and the Fisher matrix `F` at its mean.
"""
struct Linearised <: Criterion end

"""
    AOptimal()

`tr(inv(F))`, which is minimised.
"""
struct AOptimal <: Criterion end

"""
    DOptimal()

`logdet(F)`.
"""
struct DOptimal <: Criterion end

"""
    EOptimal()

`eigmin(F)`.
"""
struct EOptimal <: Criterion end

"Refuse what stands in the place of a criterion."
function not_a_criterion(given)
    given isa DataType && given <: Criterion && refuse("Write $(nameof(given))(), with parentheses.")
    return refuse("A criterion is one such as EIG(), Tilt() or DOptimal(); got $(shown(given)).")
end

fisher_kind(::AOptimal) = TRACE
fisher_kind(::DOptimal) = LOGDET
fisher_kind(::EOptimal) = EIGEN

reference(problem::Problem) = problem.nodes * problem.masses
is_varied(problem::Problem) = [!allequal(row) for row in eachrow(problem.nodes)]
offsets(problem::Problem) = (problem.nodes .- reference(problem)) .* is_varied(problem)

"A natural step in each parameter: its prior spread or, without one, its size."
function scales(problem::Problem)
    spreads = sqrt.(offsets(problem).^2 * problem.masses)
    return map((spread, size) -> spread > 0 ? spread : size != 0 ? abs(size) : 1.0, spreads, reference(problem))
end

"A lane for each of the `directions` at each of the `points`."
function tangent_batch(
    problem::Problem,
    directions::Matrix{Float64},
    times::Vector{Float64},
    points::Matrix{Float64} = hcat(reference(problem)),
)
    check_derivatives(problem, scales(problem))
    lanes = [repeat(points; inner = (1, size(directions, 2))); repeat(directions, 1, size(points, 2))]
    return Batch(problem, problem.tangent, lanes, times)
end

function check_uncertain(problem::Problem)
    any(is_varied(problem)) ||
        refuse("The prior is a point guess, so there is no information to gain. Give distributions, or use DOptimal().")
    return
end

function make_spec(problem::Problem, criterion::Union{Inst, Tilt}, times::Vector{Float64})
    check_uncertain(problem)
    (errors, masses), count, steps = hermite_rule(problem.noise_nodes), length(problem.sensors), scales(problem)
    rules = [NoiseRule(d:d, permutedims(errors), masses) for d in 1:count]
    tilt = if criterion isa Tilt
        centres = tangent_batch(problem, Matrix(Diagonal(steps)), times)
        TiltSpec(centres, ones(Int, length(problem.masses)), offsets(problem) ./ steps, criterion.alpha, 0.0)
    end
    nodes, joint = Batch(problem, problem.plain, problem.nodes, times), (length(masses) + 1.0)^count <= JOINT_TERMS
    return StageSpec(nodes, problem.masses, Noise[each.noise for each in problem.sensors], rules, joint, tilt)
end

as_stack(matrix) = reshape(Matrix{Float64}(matrix), size(matrix)..., 1)

make_spec(::Problem, ::EIG, _) = refuse("EIG() has no gradient in the weights. Use Inst() or Tilt().")
make_spec(problem::Problem, ::Linearised, times::Vector{Float64}) = linearised_spec(
    problem,
    hcat(reference(problem)),
    times,
)

"The mean of the linearised gains at `points` (parameters, count)."
function linearised_spec(problem::Problem, points::Matrix{Float64}, times::Vector{Float64})
    check_uncertain(problem)
    scaled = offsets(problem) ./ scales(problem)
    spread, axes = eigen(Symmetric((scaled .* problem.masses') * scaled'))
    kept = spread .> 1.0e-12 * last(spread)
    batch = tangent_batch(problem, scales(problem) .* axes[:, kept] .* sqrt.(spread[kept])', times, points)
    copies = size(points, 2)
    unit, masses = repeat(as_stack(Diagonal(ones(count(kept)))), 1, 1, copies), fill(0.5 / copies, copies)
    return FisherSpec(batch, masses, collect(1:length(problem.sensors)), unit, unit, LOGDET, 0.0, Inf)
end

function make_spec(problem::Problem, criterion::Union{AOptimal, DOptimal, EOptimal}, times::Vector{Float64})
    # A parameter given as a number beside uncertain ones is known. Where all are numbers, they are a guess.
    unknown, sizes = is_varied(problem) .| !any(is_varied(problem)), scales(problem)
    steps, sensor = as_stack(Diagonal(sizes[unknown])), collect(1:length(problem.sensors))
    batch = tangent_batch(problem, Matrix(Diagonal(sizes))[:, unknown], times)
    return FisherSpec(batch, [1.0], sensor, zero(steps), steps, fisher_kind(criterion), 0.0, Inf)
end
