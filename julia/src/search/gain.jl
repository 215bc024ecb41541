# The search on the true information gain.
#
# The surrogates' optima show how large the gain is. While draws from the prior can resolve the posterior, the overlap
# gain screens many starts, and nested Monte Carlo finishes the best. Beyond that, the mean linearised gain takes over.

const RESOLVED = 5.25 # nats: a larger gain is beyond the draws that a screening can afford
const LINEARISED_POINTS = 32
const HELD_READINGS = 2^24 # of all candidates under all draws

"Plans side by side, best first. It lasts through Ctrl-C, so that the leader can be returned."
mutable struct Contest
    const problem::Problem
    const rng::Xoshiro
    plans::Vector{Plan}
end

"Rank the results of `step` on each of `plans`, and those `beside` them that its judge has seen already."
function play!(step, contest::Contest, plans::Vector{Plan}, beside::Vector{Plan} = Plan[])
    done = copy(plans)
    together((_, i) -> (done[i] = step(plans[i])), length(plans))
    ranked = sort!(filter(plan -> plan.merit > -Inf, [beside; done]); by = plan -> -plan.merit)
    isempty(ranked) || (contest.plans = ranked)
    return contest.plans
end

"The best `count` plans that are not near copies of a better one."
function leaders(contest::Contest, count::Int)
    span, kept = flat(contest.problem.controls, :high) - flat(contest.problem.controls, :low), Plan[]
    alike(a, b) = all(abs.(a.controls - b.controls) .<= 0.2 .* span) &&
        length(setdiff(a.picks, b.picks)) <= any(>(0), span) * length(a.picks) ÷ 2
    for plan in contest.plans
        length(kept) < count && !any(other -> alike(plan, other), kept) && push!(kept, plan)
    end
    return kept
end

"A new start near a good plan: some of its controls are drawn anew, and half its readings dropped."
function kicked(problem::Problem, plan::Plan, rng::AbstractRNG)
    controls, count = copy(plan.controls), length(plan.controls)
    width = min(max(round(Int, count * (0.1 + 0.3 * rand(rng))), 1), count)
    stretch = rand(rng, 0:(count - width)) .+ (1:width)
    controls[stretch] = scattered_controls(problem, rand(rng, 2:3), rng)[stretch]
    return Plan(controls, filter(_ -> rand(rng, Bool), plan.picks))
end

"The optimum of `spec` from each of the `beginnings` under which the model works."
function surrogate_plans(problem::Problem, spec, beginnings::Vector{Vector{Float64}})
    judge, plans = evaluator(spec), Plan[]
    for start in beginnings
        merit(judge, start, even_weights(problem)) > -Inf || continue
        (; height, controls, chosen, status) = run_start(problem, judge, start)
        status == INTERRUPTED && throw(InterruptException())
        push!(plans, Plan(controls, findall(>(0), vec(chosen)), height, status))
    end
    return plans
end

"Near the optimum of a `surrogate`, from the first of the `beginnings` that works. A start needs no more than that."
function sketches(problem::Problem, surrogate::Criterion, beginnings::Vector{Vector{Float64}})
    judge = evaluator(make_spec(problem, surrogate, problem.times))
    for start in beginnings
        merit(judge, start, even_weights(problem)) > -Inf || continue
        controls, weights, status = solve_from(problem, judge, start, even_weights(problem), true, ROUGH_OPTIONS)
        status == INTERRUPTED && throw(InterruptException())
        chosen = exchange!(problem, judge, controls, round_weights(problem, weights))
        return [Plan(controls, findall(>(0), vec(chosen)), merit(judge, controls, chosen), status)]
    end
    return Plan[]
end

"A power of two of draws, at least `least`, whose logarithm is at least `gain`, as far as the memory allows."
function draws_for(problem::Problem, gain::Float64, least::Int)
    room = HELD_READINGS ÷ (length(problem.sensors) * length(problem.times))
    return max(min(max(2^ceil(Int, max(gain, 0) / log(2)), least), room), 16)
end

function by_nesting!(contest::Contest, criterion::EIG, gain::Float64, rtol::Float64, starts::Int)
    (; problem, rng) = contest
    draws = draws_for(problem, gain + 1, 64)
    screen = overlap_judge(problem, draws, rtol, 3.0e-3, rng)
    scattered = map(1:starts) do index
        weights = rand(rng, length(problem.sensors), length(problem.times))
        picks = isodd(index) && !isempty(problem.controls) ? Int[] : findall(>(0), vec(round_weights(problem, weights)))
        return Plan(scattered_controls(problem, index + 1, rng), picks)
    end
    play!(plan -> improve(screen, plan, 1, 5), contest, [contest.plans; scattered])
    play!(plan -> improve(screen, plan, 2, 6), contest, leaders(contest, max(starts ÷ 2, 3)))
    for _ in 1:(isempty(problem.controls) ? 0 : 3)
        best = leaders(contest, 3)
        kicks = Plan[kicked(problem, best[mod1(i, length(best))], rng) for i in 1:(starts ÷ 5)]
        play!(plan -> improve(screen, plan, 2, 6), contest, kicks, contest.plans)
    end
    coarse = overlap_judge(problem, draws_for(problem, log(min(4 * draws, 1024)) - 0.1, 16), rtol, 1.0e-3, rng)
    play!(plan -> improve(coarse, plan, 3, 10), contest, leaders(contest, 4))
    draws = draws_for(problem, criterion.draws === nothing ? gain + 2 : 0.0, something(criterion.draws, 1024))
    rank = nested_judge(problem, draws_for(problem, 0.0, 2 * draws), 4096, rtol, 0.0, rng)
    rescored(plan) = Plan(plan.controls, plan.picks, merit(rank, plan.controls, plan.picks), plan.status)
    best = first(play!(rescored, contest, leaders(contest, 4)))
    fine = nested_judge(problem, draws, max(2 * draws, 4096), rtol, 2.0e-3, rng)
    return play!(rescored, contest, [improve(fine, best, 3, 12)], [best])
end

function by_linearising!(contest::Contest, criterion::EIG, starts::Int)
    (; problem, rng) = contest
    draws = max(
        min(something(criterion.draws, LINEARISED_POINTS), draws_for(problem, 10.0, 16) ÷ size(problem.nodes, 1)),
        1,
    )
    spec = linearised_spec(problem, draw(problem.prior, draws, rng), problem.times)
    beginnings = [
        [plan.controls for plan in contest.plans]
        [scattered_controls(problem, i + 1, rng) for i in 1:starts]
    ]
    return play!(identity, contest, surrogate_plans(problem, spec, unique(beginnings)))
end

function search!(contest::Contest, criterion::EIG, starts::Union{Int, Nothing})
    (; problem, rng) = contest
    beginnings = unique([scattered_controls(problem, index, rng) for index in 1:6])
    for surrogate in (Inst(), Linearised())
        append!(contest.plans, sketches(problem, surrogate, beginnings))
    end
    isempty(contest.plans) && explain_failure(problem, first(beginnings), problem.times)
    rtol = rough_tolerance(problem, first(contest.plans).controls, problem.times)
    gauge = overlap_judge(problem, draws_for(problem, 0.0, 2048), rtol, 0.0, rng)
    gauged(plan) = Plan(plan.controls, plan.picks, max(merit(gauge, plan.controls, plan.picks), 0.0), plan.status)
    gain = first(play!(gauged, contest, contest.plans)).merit
    gain > RESOLVED && return by_linearising!(contest, criterion, something(starts, 2))
    usual = isempty(problem.controls) ? 4 : 32 * 128 ÷ max(draws_for(problem, gain + 1, 64), 128)
    return by_nesting!(contest, criterion, gain, rtol, something(starts, usual))
end

"""
    optimize(problem, EIG(); starts = nothing, seed = 0) -> Result

Controls and a schedule of readings with the largest true information gain that a search finds.

It begins at the optima of `Inst()` and `Linearised()` and at scattered `starts`, by default up to 32. Readings are
exchanged and the controls moved on fixed draws from the prior. Past about five nats, which such draws cannot
resolve, it follows the mean of the linearised gain over the prior. The result's `value` is that of
[`information_gain`](@ref), on draws that the search has not seen. Ctrl-C returns the best design so far.
"""
function optimize(problem::Problem, criterion::EIG; starts = nothing, seed = 0)
    starts === nothing || check_count("starts", starts, 10_000)
    contest = Contest(problem, Xoshiro(rand(seeded(seed), UInt64, 4)...), Plan[])
    stopped = try
        search!(contest, criterion, starts === nothing ? nothing : Int(starts))
        false
    catch error
        cause = error isa TaskFailedException ? error.task.exception : error
        cause isa InterruptException && !isempty(contest.plans) || rethrow()
    end
    best = first(contest.plans)
    design = Design(problem, best.controls, as_weights(problem, best.picks))
    gain = information_gain(problem, design)
    return Result(design, design, criterion, gain.value, stopped ? INTERRUPTED : best.status, is_lower_bound(gain))
end
