# A user's functions and their derivatives. They run on plain or dual numbers, so any Julia code will do.
# Here a function maps `(t, x, u, p, q)` to a tuple. x, u and p are tuples, and q is a `Situation`.

struct TangentTag end
struct AdjointTag end
struct StateTag end
struct TimeTag end

"What is constant in a step: the number of the last jump's `Phase`, the timeline's branch time, and the modes."
struct Situation{M}
    phase::Float64
    branch::Float64
    modes::NTuple{M, Float64}
end

@inline during(q::Situation, phase::Phase) = q.phase == Int(phase)

@inline common_type(tuples::Tuple...) = promoted(typeof(tuples))
Base.@assume_effects :foldable function promoted(@nospecialize(tuples::Type))
    return promote_type(Any[type for each in fieldtypes(tuples) for type in fieldtypes(each)]...)
end

@inline typed(::Type{T}, values::Tuple) where {T} = map(value -> convert(T, value), values)
@inline head(values::Tuple, count::Val) = ntuple(i -> values[i], count)

"The value without its derivatives. Every decision is made on these, since ForwardDiff breaks ties by the derivatives."
@inline bare(value::Real) = Float64(value)
@inline bare(value::Dual) = bare(ForwardDiff.value(value))

"""
The user's `f` on named tuples. Entries of x, u and p beyond the names are left out.
Its result is put in the order of `Results`, unless that is `nothing`.
"""
struct Named{States, Inputs, Parameters, Results, F}
    f::F
end

function Named(f::F, model::Model, results = nothing; inputs = model.controls) where {F}
    return Named{keys(model.states), inputs, model.parameters, results, F}(f)
end

names_in(::Named{X, U, P}) where {X, U, P} = X, U, P

@inline labelled(::Val{Names}, values::Tuple) where {Names} = NamedTuple{Names}(head(values, Val(length(Names))))

@inline function (named::Named{X, U, P, Results})(t, x, u, p) where {X, U, P, Results}
    result = @inline named.f(t, labelled(Val(X), x), labelled(Val(U), u), labelled(Val(P), p))
    return Results === nothing ? result : in_order(result, Val(Results))
end

@inline in_order(result::NamedTuple, ::Val{Names}) where {Names} = Tuple(NamedTuple{Names}(result))
@inline in_order(result, ::Val{Names}) where {Names} = ntuple(i -> result[i], Val(length(Names)))

@inline function halves(whole::NTuple{N, Any}) where {N}
    return ntuple(i -> whole[i], Val(N ÷ 2)), ntuple(i -> whole[N ÷ 2 + i], Val(N ÷ 2))
end

"Makes dual numbers over `T`. A closure would not keep `T` known to the compiler."
struct Lift{Tag, T} end

@inline (::Lift{Tag, T})(value, slope = false) where {Tag, T} = Dual{Tag}(convert(T, value), convert(T, slope))

"""
`f` and its derivative along one direction: the states are `(x, dx)`, the parameters
`(p, direction)` and the results `(f, df)`. With `noise`, each `df` is multiplied by the root of
its channel's information, so that a Fisher matrix is a plain sum of products.
"""
struct Tangent{Tag, F, N}
    f::F
    noise::N
end

Tangent(f::F, noise::N, ::Type{Tag} = TangentTag) where {F, N, Tag} = Tangent{Tag, F, N}(f, noise)

@inline function (tangent::Tangent{Tag})(t, x, u, p, q) where {Tag}
    T = common_type(x, u, p)
    dual = Lift{Tag, T}()
    results = tangent.f(t isa Dual ? dual(t) : t, map(dual, halves(x)...), map(dual, u), map(dual, halves(p)...), q)
    duals = typed(Dual{Tag, T, 1}, results)
    levels, slopes = map(ForwardDiff.value, duals), map(each -> ForwardDiff.partials(each, 1), duals)
    tangent.noise === nothing && return (levels..., slopes...)
    return (
        levels...,
        map((noise, level, slope) -> sqrt(information(noise, level)) * slope, tangent.noise, levels, slopes)...,
    )
end

"The Fisher information of one value about its reading, variance term included."
function information(noise::Noise, reading)
    spread = variance(noise, reading)
    return (1 + 2 * (noise.proportional^2 * reading)^2 / spread) / spread
end

"The cotangents of x and then of u, from that of `f`."
@inline function pulled(f::F, t, x::NTuple{X}, u::Tuple, p, q, seed) where {F, X}
    return pulled(f, t, x, u, p, q, seed, Val(X + length(u)))
end

@inline function pulled(f::F, t, x::NTuple{X}, u::Tuple, p, q, seed, ::Val{N}) where {F, X, N}
    @inline dual(value, i) = Dual{AdjointTag}(value, ntuple(j -> Float64(j == i), Val(N)))
    results = f(
        t,
        ntuple(@inline(i -> dual(x[i], i)), Val(X)),
        ntuple(@inline(i -> dual(u[i], X + i)), Val(N - X)),
        p,
        q,
    )
    terms = map(*, ntuple(seed, Val(length(results))), typed(Dual{AdjointTag, Float64, N}, results))
    total = +(terms...)
    return ntuple(i -> ForwardDiff.partials(total, i), Val(N))
end

"The derivative of `f` when the state moves along `dx`."
@inline function moved(f::F, t, x::Tuple, dx::Tuple, u, p, q) where {F}
    return last(halves(Tangent(f, nothing, StateTag)(t, (x..., dx...), u, (p..., map(zero, p)...), q)))
end

"The derivative of `f` when time passes and the state moves along `dx`. With `stir`, u and p move too, each at its own rate."
@inline function along(f::F, t, x::Tuple, dx::Tuple, u, p, q, stir::Float64 = 0.0) where {F}
    T = common_type(x, u, p)
    dual = Lift{TimeTag, T}()
    stirred(values, start) = ntuple(i -> dual(values[i], stir == 0 ? 0.0 : stir * sin(start + i)), Val(length(values)))
    results = f(dual(t, 1), map(dual, x, dx), stirred(u, 0.3), stirred(p, 0.7), q)
    return map(result -> ForwardDiff.partials(result, 1), typed(Dual{TimeTag, T, 1}, results))
end

"The derivative of `f` in time, by a one-sided difference of second order inside the step `h`, since `t` stays a number."
@inline function trend(f::F, t, h, x, u, p, q) where {F}
    gap = (t + max(1.0e-4 * h, 2 * eps(t))) - t
    return map(
        (here, near, far) -> (2 * (near - here) - (far - here) / 2) / gap,
        map(k -> f(t + k * gap, x, u, p, q), (0, 1, 2))...,
    )
end
