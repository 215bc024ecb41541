"Models from SciML's `ODEProblem`s."
module PyOEDSciMLBaseExt

using LinearAlgebra: I
using PyOED: PyOED, Model, check_named, common_type, listed, name_list, refuse, typed
using SciMLBase: ODEProblem, isinplace

"The problem's function as `(t, x, u, p)`. `Places` has the place in `p` of each of `Names`."
struct Rate{InPlace, Names, Places, F, X, P} <: Function
    f::F
    u0::X
    p::P
end

function (rate::Rate{InPlace, Names, Places})(t, x, u, p) where {InPlace, Names, Places}
    given = merge(u, p)
    T = common_type((t,), Tuple(x), Tuple(given))
    state, known = shaped(rate.u0, T, Tuple(x)), placed(rate.p, T, Val(Places), Tuple(NamedTuple{Names}(given)))
    InPlace || return flattened(rate.f(state, known, t), Val(length(x)))
    change = fill!(similar(state), 0)
    rate.f(change, state, known, t)
    return flattened(change, Val(length(x)))
end

shaped(::Real, ::Type{T}, values::Tuple) where {T} = convert(T, only(values))
shaped(like::AbstractArray, ::Type{T}, values::Tuple) where {T} = copyto!(similar(like, T), typed(T, values))

flattened(rates, count::Val{N}) where {N} = length(rates) == N ?
    ntuple(i -> rates[i], count) :
    throw(DimensionMismatch("the ODE gives $(length(rates)) rates for $N states"))

"`p` with `values` at the `Places`."
placed(p::NamedTuple, ::Type, ::Val{Places}, values::Tuple) where {Places} = merge(p, NamedTuple{Places}(values))
placed(p, ::Type, ::Val{Places}, values::Tuple) where {Places} = isempty(Places) ? p : only(values)

function placed(p::Tuple, ::Type, ::Val{Places}, values::Tuple) where {Places}
    return Tuple(merge(NamedTuple{labels(Tuple(eachindex(p)))}(p), NamedTuple{labels(Places)}(values)))
end

function placed(p::AbstractArray, ::Type{T}, ::Val{Places}, values::Tuple) where {T, Places}
    own = copyto!(similar(p, T), p)
    foreach((place, value) -> own[place] = value, Places, values)
    return own
end

Base.@assume_effects :foldable labels(places::Tuple) = map(Symbol, places)

function known_places(p)
    p isa NamedTuple && return collect(keys(p))
    p isa Union{Real, Tuple} && return collect(1:length(p))
    p isa AbstractArray{<:Real} && return [1:length(p); (p isa Array ? Symbol[] : collect(propertynames(p)))]
    return []
end

"The place in `p` of each name that has one."
function find_places(p, parameters, controls)
    known, names = known_places(p), (names_of(parameters)..., names_of(controls)...)
    in_order = !(p isa NamedTuple) && !all(in(known), names)
    if in_order && !all(group -> group isa NamedTuple || isempty(names_of(group)), (parameters, controls))
        entries, by_place = count(place -> place isa Int, known), "as in parameters = (a = 1, b = 3)"
        entries > 0 ||
            refuse("p is a $(nameof(typeof(p))). It must be a number, or a tuple, named tuple or array of numbers.")
        any(group -> group isa NamedTuple && !isempty(group), (parameters, controls)) &&
            refuse("Give both parameters and controls their places in p, $by_place, or list the names of both.")
        length(names) == entries ||
            refuse(
                "p has length $entries, but parameters and controls name $(length(names)): $(listed(names)). Name every entry in order, or give each name its place, $by_place.",
            )
        return NamedTuple{names}(Tuple(eachindex(names)))
    end
    own(group) = group isa NamedTuple ? pairs(group) : (name => name for name in names_of(group))
    places = (; (pair for group in (parameters, controls) for pair in own(group) if pair.second !== nothing)...)
    for (name, place) in pairs(places)
        place in known ||
            refuse(
                "p has no entry $(repr(place)), only $(listed(known)). If the ODE does not use $name, write $name = nothing.",
            )
    end
    allunique(places) || refuse("Two names share an entry of p. Give each its own.")
    return places
end

names_of(group::NamedTuple) = keys(group)
names_of(group) = name_list("Each of states, parameters and controls", group)

"""
    Model(problem::ODEProblem; states, parameters, controls = (), doses, events, switches, t0, equilibrate)

The model of a SciML `ODEProblem`, in place or not, with its `u0` and its start time. It needs SciMLBase to be loaded.

- `states` names the entries of `u0`. A named tuple replaces the initial values too, except where it holds `nothing`.
- `parameters` and `controls` name entries of `p`; its other entries keep their values. Lists of names refer to the
  fields of a named tuple, or else to all entries in order, parameters first. Or give each name its place, as in
  `(a = 1, b = 3, volume = nothing)`, where `nothing` is a name that only sensors or doses use.
- A name among `controls` that is also one of `switches` gets that switch's truth.

Callbacks, mass matrices and a backward `tspan` are refused. State callbacks as `doses` and `events`.
"""
function PyOED.Model(
    problem::ODEProblem;
    states,
    parameters,
    controls = (),
    switches = (;),
    t0 = first(problem.tspan),
    others...,
)
    (; f, u0, p) = problem
    check_named("switches", switches, "full = (t, x, u, p) -> x.level - 1")
    f.mass_matrix == I || refuse("A mass matrix is not supported. Solve the equations for the rates.")
    get(problem.kwargs, :callback, nothing) === nothing ||
        refuse("The ODEProblem has a callback. Leave it out, and state it as doses or events of the Model.")
    something(last(problem.tspan), Inf) < something(first(problem.tspan), -Inf) &&
        refuse("The ODEProblem's tspan $(problem.tspan) runs backward. Change the sign of its time and of its rates.")
    u0 isa Union{Real, AbstractArray{<:Real}} || refuse("u0 must be a real number or an array of them.")
    names, inputs = names_of(states), (names_of(parameters)..., names_of(controls)...)
    length(names) == length(u0) && allunique(names) ||
        refuse(
            "states must give each of the $(length(u0)) entries of u0 a name of its own, but names $(listed(names)).",
        )
    allunique(inputs) || refuse("A parameter or a control is named twice. Give each once.")
    starts = NamedTuple{names}(Tuple(u0))
    places = find_places(p, parameters, controls)
    rate = Rate{isinplace(problem), keys(places), Tuple(places), typeof(f), typeof(u0), typeof(p)}(f, u0, p)
    return Model(
        rate;
        states = states isa NamedTuple ? map(something, states, starts) : starts,
        parameters = names_of(parameters),
        controls = filter(!in(keys(switches)), names_of(controls)),
        switches,
        t0,
        others...,
    )
end

end
