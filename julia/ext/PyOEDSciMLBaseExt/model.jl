# A `Model` from an `ODEProblem`.

"The problem's function as `(t, x, u, p)`. `Places` has the place in `p` of each of `Names`."
struct Rate{InPlace, Names, Places, F, X, P} <: Function
    f::F
    u0::X
    p::P
end

@inline function (rate::Rate{InPlace, Names, Places})(t, x, u, p) where {InPlace, Names, Places}
    given = merge(u, p)
    T = common_type((t,), Tuple(x), Tuple(given))
    state, known = shaped(rate.u0, T, Tuple(x)), placed(rate.p, T, Val(Places), Tuple(NamedTuple{Names}(given)))
    InPlace || return flattened(@inline(rate.f(state, known, t)), Val(length(x)))
    change = zeroed(state)
    @inline rate.f(change, state, known, t)
    return flattened(change, Val(length(x)))
end

"Entry `index` of `u0(p, t0)`, as a function `(u, p)`. `Names` and `Places` are as in `Rate`."
struct InitialValue{Names, Places, F, P} <: Function
    u0::F
    p::P
    t0::Float64
    index::Int
end

function (start::InitialValue{Names, Places})(u, p) where {Names, Places}
    given = merge(u, p)
    known = placed(start.p, common_type((start.t0,), Tuple(given)), Val(Places), Tuple(NamedTuple{Names}(given)))
    return start.u0(known, start.t0)[start.index]
end

"The error with which `f()` fails, unless that only says that its arguments lie outside a domain."
function fault(f)
    try
        f()
        return nothing
    catch error
        error isa InterruptException && rethrow()
        return error isa DomainError ? nothing : error
    end
end

"""
The fastest `Rate` that works, and whether it and the `starts` take dual numbers.
`truths` are the `inputs` that are switches.
"""
function fastest_rate(problem::ODEProblem, f, u0, places::NamedTuple, starts::NamedTuple, inputs, truths, t0)
    dual, bare = ForwardDiff.Dual{PyOED.TangentTag}(0.5, 0.0), f isa ODEFunction ? f.f : f
    x, given = map(Returns(dual), starts), NamedTuple{inputs}(map(name -> name in truths ? true : dual, inputs))
    rate(like, p) = Rate{isinplace(problem), keys(places), Tuple(places), typeof(bare), typeof(like), typeof(p)}(
        bare,
        like,
        p,
    )
    error_of(rate) = fault(() -> (rate(t0, x, (;), given), map(each -> each isa Real || each((;), given), starts)))
    quick, plain = rate(on_stack(u0), on_stack(problem.p)), rate(u0, problem.p)
    error_of(quick) === nothing && return quick, true
    return plain, !(error_of(plain) isa Union{MethodError, TypeError})
end

const MODEL_KEYWORDS = (:doses, :events, :equilibrate, :rtol, :threaded)

"""
    Model(problem::ODEProblem; states, parameters, controls = (), alg = nothing, kwargs...)

The model of a SciML `ODEProblem`, in place or not, with its `u0` and its start time. It needs SciMLBase to be loaded.

- `states` names the entries of `u0`. A named tuple replaces the initial values too, except where it holds `nothing`.
- `parameters` and `controls` name entries of `p`; its other entries keep their values. Lists of names refer to the
  fields of a named tuple or a struct, or else to all entries in order, parameters first. Or give each name its place,
  as in `(a = 1, b = 3, volume = nothing)`, where `nothing` is a name that only sensors or doses use.
- A name among `controls` that is also one of `switches` gets that switch's truth.
- The other keywords are those of `Model(dynamics; ...)` and of `solve`, such as `callback`. Keywords that were passed
  to `solve` are no part of the problem, nor of `sol.prob`: repeat them here.

`u0` may be a function `(p, t0)`. The lanes honour `tstops`, `d_discontinuities`, `dt`, `dtmax` and `reltol`, and ignore
keywords that cannot change the solution, such as `saveat`. A problem with a callback, a mass matrix or any other
keyword, or one that takes no dual numbers, goes through `solve` as it is, and its derivatives are differences.
"""
function PyOED.Model(
    problem::ODEProblem;
    states,
    parameters,
    controls = (),
    switches = (;),
    t0 = first(problem.tspan),
    tstops = (),
    others...,
)
    check_named("switches", switches, "full = (t, x, u, p) -> x.level - 1")
    ours = (; (pair for pair in others if pair.first in MODEL_KEYWORDS)...)
    settings = with_keywords(NamedTuple(problem.kwargs), Base.structdiff(NamedTuple(others), ours))
    check_settings(problem, settings)
    p, f = problem.p,
        problem.f isa ODEFunction ? unwrapped_f(problem.f) : problem.f # `solve` wraps it for its own types
    u0 = problem.u0 isa Function ? problem.u0(p, t0) : problem.u0
    u0 isa Union{Real, AbstractArray{<:Real}} ||
        refuse("u0 must be a real number, an array of them, or a function (p, t0) that gives either.")
    names, inputs = names_of(states), (names_of(parameters)..., names_of(controls)...)
    length(names) == length(u0) && allunique(names) ||
        refuse(
            "states must give each of the $(length(u0)) entries of u0 a name of its own, but names $(listed(names)).",
        )
    allunique(inputs) || refuse("A parameter or a control is named twice. Give each once.")
    places = find_places(p, parameters, controls)
    at_start = Base.structdiff(places, switches) # a switch has no truth before there is a state
    initial(index) = InitialValue{keys(at_start), Tuple(at_start), typeof(problem.u0), typeof(p)}(
        problem.u0,
        p,
        t0,
        index,
    )
    starts = NamedTuple{names}(problem.u0 isa Function ? ntuple(initial, length(u0)) : Tuple(u0))
    rate, takes_duals = fastest_rate(problem, f, u0, places, starts, inputs, keys(switches), checked("t0", t0))
    obstacle, steered = unfollowed(problem, settings), filter(!in(keys(switches)), names_of(controls))
    own = UserProblem(problem, f, u0, settings, at_start, names_of(parameters), steered)
    return Model(
        rate;
        states = states isa NamedTuple ? map(something, states, starts) : starts,
        parameters = names_of(parameters),
        controls = steered,
        switches,
        t0,
        origin = Origin(own, isempty(obstacle) && !takes_duals ? "types, which hold no dual numbers" : obstacle),
        step_settings(settings, t0, tstops)...,
        ours...,
    )
end

"The problem's `own` keywords under those `given` beside it. As in `solve`, the callbacks of both act."
function with_keywords(own::NamedTuple, given::NamedTuple)
    all = merge(own, given)
    haskey(own, :callback) && haskey(given, :callback) && get(all, :merge_callbacks, true) || return all
    return merge(all, (; callback = CallbackSet(own.callback, given.callback)))
end
