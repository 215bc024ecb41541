# The user's problem by the library alone, along a timeline.

const ABSOLUTE_SHARE = 1.0e-6 # of a state's size: below that, its error is no longer held relative to it
const NEWTON_STEPS = 50

"""
The user's `ODEProblem` in its `parts`, which each solve copies, since callbacks may write to them.

`Parameters` and `Controls` pair an index among the model's with a place in `p`. `shared` is the user's own `p`.
The algebraic equations are `equations' * f = 0`, and `free` spans the states that they determine.
"""
struct UserProblem{InPlace, Parameters, Controls, Parts, X, P}
    parts::Parts # f, p and the keywords
    u0::X
    shared::P
    ending::Float64
    free::Matrix{Float64}
    equations::Matrix{Float64}
end

function UserProblem(problem::ODEProblem, f, u0, settings::NamedTuple, places::NamedTuple, parameters, controls)
    paired(names) = Tuple((i, places[name]) for (i, name) in enumerate(names) if haskey(places, name))
    parts, like = deepcopy((; f, problem.p, settings = Base.structdiff(settings, (; alg = nothing)))), Float64.(u0)
    mass = mass_matrix(f) isa AbstractMatrix ? Matrix{Float64}(mass_matrix(f)) : ones(1, 1)
    types = map(typeof, (parts, like, problem.p))
    return UserProblem{isinplace(problem), paired(parameters), paired(controls), types...}(
        parts,
        like,
        problem.p,
        something(last(problem.tspan), -Inf),
        null_space(mass),
        null_space(permutedims(mass)),
    )
end

"A basis, for which the rows' scales do not matter: a capacity of 1e-18 beside one of 1 is no algebraic equation."
null_space(matrix::Matrix{Float64}) = nullspace(matrix ./ max.(maximum(abs, matrix; dims = 2), floatmin()))

function PyOED.default_algorithm(own::UserProblem, reason::String)
    explicit, stiff = (:OrdinaryDiffEqTsit5 => :Tsit5), (:OrdinaryDiffEqRosenbrock => :Rodas5P)
    for (package, name) in (mass_matrix(own.parts.f) == I ? (explicit, stiff) : (stiff,))
        for loaded in Base.loaded_modules_array()
            nameof(loaded) == package && return getfield(loaded, name)()
        end
    end
    return refuse(
        "The ODEProblem goes through solve for its $reason, and no solver is loaded. Load one, and name it as in alg = Rodas5P().",
    )
end

"`p` with the entries of `values` that `Pairs` give a place."
function assigned(p, ::Val{Pairs}, values) where {Pairs}
    return placed(p, Float64, Val(map(last, Pairs)), map(pair -> values[first(pair)], Pairs))
end

like_u0(own::UserProblem, values) = convert(typeof(own.u0), shaped(own.u0, eltype(own.u0), values))
is_algebraic(own::UserProblem) = !isempty(own.free)

"The integrator from `start`, with a stop at each point of the `timeline`."
function opened(own::UserProblem{InPlace}, parts, p, alg, start, timeline, rtol, sizes) where {InPlace}
    (; f, settings), stops = parts, timeline.grid
    setting(name, default) = something(get(settings, name, nothing), default)
    theirs, ending = setting(:tstops, ()), max(own.ending, first(stops) + timeline.span, last(stops))
    tstops = theirs isa Function ? (p, span) -> vcat(theirs(p, span)..., stops) : append!(copy(stops), theirs)
    rounding = is_algebraic(own) ? 1.0e-15 * maximum(sizes) : 0.0
    abstol = min.(like_u0(own, max.(rtol * ABSOLUTE_SHARE .* sizes, rounding)), setting(:abstol, Inf))
    defaults = is_algebraic(own) ? (; verbose = silent(), initializealg = NoInit()) : (; verbose = silent())
    options = (; defaults..., settings..., UNSAVED..., tstops, abstol, reltol = min.(rtol, setting(:reltol, Inf)))
    return init(ODEProblem{InPlace}(f, like_u0(own, start), (first(stops), ending), p), alg; options...)
end

function PyOED.solve_along(
    own::UserProblem{InPlace, Parameters, Controls},
    alg,
    start::Vector{Float64},
    inputs::Matrix{Float64},
    point::Vector{Float64},
    timeline::Timeline,
    rtol::Float64,
    sizes::Vector{Float64},
) where {InPlace, Parameters, Controls}
    last(timeline.grid) < Inf ||
        refuse("An ODEProblem that goes through solve has no reading at Inf. Read at a late finite time.")
    parts = deepcopy(own.parts)
    p = assigned(assigned(parts.p, Val(Parameters), point), Val(Controls), view(inputs, :, 1))
    bystanders = filter(each -> each !== p, (parts.p, own.shared))
    before = map(numbers_in, bystanders)
    function check_untouched()
        return isequal(map(numbers_in, bystanders), before) ||
            refuse("A callback changes the ODEProblem's own p, but each trajectory has a copy. Change integrator.p")
    end
    integrator = opened(own, parts, p, alg, start, timeline, rtol, sizes)
    return walked(integrator, own, Val(Controls), inputs, timeline, sizes, check_untouched)
end

"What `solve_along` gives. A reading sees the callbacks and the change of the controls at its own time."
function walked(integrator, own::UserProblem, controls::Val, inputs, timeline::Timeline, sizes, check_untouched)
    states, index = fill(NaN, length(sizes), length(timeline.readings)), timeline.control_index
    failure(cause) = (states, Float64(integrator.t), cause)
    for (point, time) in enumerate(timeline.grid)
        while integrator.t < time
            integrator.sol.retcode == ReturnCode.Terminated && return failure(PyOED.TERMINATED)
            step!(integrator)
            is_sound(integrator) || integrator.sol.retcode == ReturnCode.Terminated || return failure(PyOED.GAVE_UP)
            integrator.derivative_discontinuity || continue
            check_untouched()
            settle!(integrator, own, sizes) || return failure(PyOED.INCONSISTENT)
        end
        changes = point > 1 && view(index, :, point) != view(index, :, point - 1)
        if changes
            integrator.p = assigned(integrator.p, controls, view(inputs, :, point))
            derivative_discontinuity!(integrator, true)
        end
        (changes || point == 1) && !settle!(integrator, own, sizes) && return failure(PyOED.INCONSISTENT)
        foreach(r -> copyto!(view(states, :, r), integrator.u), searchsorted(timeline.readings, point))
    end
    return states, NaN, PyOED.SOUND
end

"Make the algebraic equations hold, by the problem's `initializealg` if it has one. False if they have no solution."
function settle!(integrator, own::UserProblem{InPlace}, sizes::Vector{Float64}) where {InPlace}
    is_algebraic(own) || return true
    if haskey(own.parts.settings, :initializealg)
        SciMLBase.initialize_dae!(integrator)
        return integrator.sol.retcode != ReturnCode.InitialFailure
    end
    function residual(x)
        state, (; f, p, t) = like_u0(own, x), integrator
        rates = InPlace ? zeroed(state) : f(state, p, t)
        InPlace && f(rates, state, p, t)
        return own.equations' * vec(collect(Float64, rates))
    end
    found = consistent_state(residual, vec(collect(Float64, integrator.u)), own.free, sizes)
    found === nothing && return false
    InPlace ? copyto!(integrator.u, found) : (integrator.u = like_u0(own, found))
    derivative_discontinuity!(integrator, true)
    return true
end

"""
A zero of `residual` that differs from `x` only along the columns of `free`, or `nothing`. It is Newton's method, damped
by the natural monotonicity test (Deuflhard, Newton Methods for Nonlinear Problems, 2004).
"""
function consistent_state(residual, x::Vector{Float64}, free::Matrix{Float64}, sizes::Vector{Float64})
    for _ in 1:NEWTON_STEPS
        here, scales = residual(x), abs.(free') * (abs.(x) + 1.0e-3 * sizes)
        iszero(here) && return x
        slope(j) = (residual(x + 1.0e-7 * scales[j] * free[:, j]) - here) / 1.0e-7
        matrix = stack(slope, axes(free, 2))
        all(isfinite, matrix) || return nothing
        factors = lu(matrix; check = false)
        issuccess(factors) || return nothing
        correction, damping = factors \ here, 1.0
        step = free * (scales .* correction)
        norm(correction) < 1.0e-10 && return x - step
        while !(norm(factors \ residual(x - damping * step)) < norm(correction))
            (damping /= 2) > 1.0e-8 || return nothing
        end
        x -= damping * step
    end
    return nothing
end
