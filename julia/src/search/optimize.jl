# From a problem to a design: relax, round, then improve, from several starts.

const ROUNDS = 12
const RIDGE = 1.0e-10   # of the information, so that a singular Fisher matrix does not stop a solve
const SHARPNESS = 100.0 # the least eigenvalue has kinks, so the search follows a smooth norm of all

"""
    Result

The best `design` found, the `relaxed` optimum from which it was rounded, the `criterion`, its
`value` at the design, and the [`Status`](@ref) of the search. `EIG()` relaxes nothing, so both
designs are the same there. `at_least` is true where a gain is too large to resolve, and `value` only bounds it.
"""
struct Result
    design::Design
    relaxed::Design
    criterion::Criterion
    value::Float64
    status::Status
    at_least::Bool
end

Result(design, relaxed, criterion, value, status) = Result(design, relaxed, criterion, value, status, false)

solvable(spec::StageSpec, _, _) = spec

function solvable(spec::FisherSpec, problem::Problem, controls::Vector{Float64})
    slopes = first(propagate(spec.points, controls))[:, (length(spec.sensor) + 1):end, :]
    typical = [sum(even_weights(problem) .* replace(each, NaN => 0.0).^2) for each in eachslice(slopes; dims = 1)]
    base = spec.base .+ RIDGE .* Diagonal(replace(typical, 0.0 => max(maximum(typical), 1.0)))
    return FisherSpec(spec.points, spec.masses, spec.sensor, base, spec.targets, spec.kind, spec.offset, SHARPNESS)
end

"The first start lies near the middle, but off it: that point is often a saddle. Every third is bang-bang."
function scattered_controls(problem::Problem, index::Int, rng::AbstractRNG)
    low, high = flat(problem.controls, :low), flat(problem.controls, :high)
    unit = rand(rng, length(low))
    places = index == 1 ? 0.475 .+ 0.05 .* unit : index % 3 == 0 ? 0.05 .+ 0.9 .* round.(unit) : unit
    return low .+ (high .- low) .* places
end

function run_start(problem::Problem, judge::Evaluator, start::Vector{Float64})
    controls, weights, status = solve_from(problem, judge, start, even_weights(problem), true)
    relaxed, chosen, height = Design(problem, controls, weights), round_weights(problem, weights), -Inf
    ending = status
    for _ in 1:ROUNDS
        ending == INTERRUPTED && break
        controls, _, ending = solve_from(problem, judge, controls, exchange!(problem, judge, controls, chosen), false)
        before, height = height, merit(judge, controls, chosen)
        height > before + 1.0e-4 || break
    end
    status = status == STALLED ? ending : max(status, ending) # after a stall, the next stage takes over
    return (; height = merit(judge, controls, chosen), controls, chosen, relaxed, status)
end

"""
    optimize(problem, criterion = Tilt(); starts = 6, seed = 0) -> Result

Controls and a schedule of readings that are best by `criterion`.

From each start, Ipopt solves the problem with fractional weights. These are rounded, and then
readings are exchanged and the controls solved again while the criterion improves. Ctrl-C returns
the best design so far.
"""
function optimize(problem::Problem, criterion::Criterion = Tilt(); starts = 6, seed = 0)
    check_count("starts", starts, 10_000)
    rng = seeded(seed)
    beginnings = unique([scattered_controls(problem, index, rng) for index in 1:Int(starts)])
    judge = evaluator(solvable(make_spec(problem, criterion, problem.times), problem, first(beginnings)))
    workable = filter(controls -> merit(judge, controls, even_weights(problem)) > -Inf, beginnings)
    isempty(workable) && explain_failure(problem, first(beginnings), problem.times)
    found, stopped = [], false
    for controls in workable
        try
            push!(found, run_start(problem, judge, controls))
            stopped = last(found).status == INTERRUPTED
        catch error
            stopped = error isa InterruptException && !isempty(found) || rethrow()
        end
        stopped && break
    end
    best = argmax(each -> each.height, found)
    design = Design(problem, best.controls, best.chosen)
    value = score(problem, design, criterion)
    isfinite(first(merit(judge.spec, value))) ||
        stopped ||
        refuse(
            "The Fisher matrix is singular: the readings cannot tell all parameters apart. Add sensors or budget, or use Linearised().",
        )
    return Result(design, best.relaxed, criterion, value, stopped ? INTERRUPTED : best.status)
end

optimize(::Problem, other; _...) = not_a_criterion(other)
