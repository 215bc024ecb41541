# The model's named values in the shapes of the user's own `u0` and `p`.

const MOST_ON_STACK = 32 # entries: Julia does not unroll the work on longer tuples

"A vector in a tuple. Where the user's function is inlined, the compiler keeps it in registers."
mutable struct Scratch{N, T} <: AbstractVector{T}
    values::NTuple{N, T}
end

Base.size(::Scratch{N}) where {N} = (N,)
Base.IndexStyle(::Type{<:Scratch}) = IndexLinear()
@inline Base.getindex(vector::Scratch, i::Int) = vector.values[i]
@inline Base.iterate(vector::Scratch, i::Int = 1) = iterate(vector.values, i)

@inline function Base.setindex!(vector::Scratch{N, T}, value, i::Int) where {N, T}
    old, new = vector.values, convert(T, value)
    1 <= i <= N || throw(BoundsError(old, i))
    vector.values = ntuple(j -> ifelse(j == i, new, old[j]), Val(N))
    return vector
end

"Stands for a short `Vector` of the user's, and takes the shape of a `Scratch`."
struct OnStack{N}
    values::NTuple{N, Float64}
end

on_stack(given) = given isa Vector{<:Real} && 0 < length(given) <= MOST_ON_STACK ?
    OnStack(Tuple(Float64.(given))) :
    given

shaped(::Real, ::Type{T}, values) where {T} = convert(T, only(values))
shaped(like::AbstractArray, ::Type{T}, values) where {T} = copyto!(similar(like, T), values)
@inline shaped(::OnStack{N}, ::Type{T}, values::Tuple) where {N, T} = Scratch{N, T}(typed(T, values))

@inline zeroed(state::AbstractArray) = fill!(similar(state), 0)
@inline zeroed(::Scratch{N, T}) where {N, T} = Scratch{N, T}(ntuple(_ -> zero(T), Val(N)))

@inline flattened(rates, count::Val{N}) where {N} = length(rates) == N ?
    ntuple(i -> rates[i], count) :
    throw(DimensionMismatch("the ODE gives $(length(rates)) rates for $N states"))
@inline flattened(rates::Scratch{N}, ::Val{N}) where {N} = rates.values

"`p` with `values` at the `Places`."
placed(p::NamedTuple, ::Type, ::Val{Places}, values::Tuple) where {Places} = merge(p, NamedTuple{Places}(values))
placed(p::Real, ::Type, ::Val{Places}, values::Tuple) where {Places} = isempty(Places) ? p : only(values)

function placed(p::Tuple, ::Type, ::Val{Places}, values::Tuple) where {Places}
    return Tuple(merge(NamedTuple{labels(Tuple(eachindex(p)))}(p), NamedTuple{labels(Places)}(values)))
end

function placed(p::AbstractArray, ::Type{T}, ::Val{Places}, values::Tuple) where {T, Places}
    isempty(Places) && !(eltype(p) <: Real) && return p
    own = copyto!(similar(p, T), p)
    foreach((place, value) -> own[place] = value, Places, values)
    return own
end

@inline function placed(p::OnStack{N}, ::Type{T}, ::Val{Places}, values::Tuple) where {N, T, Places}
    named = merge(NamedTuple{labels(ntuple(identity, Val(N)))}(p.values), NamedTuple{labels(Places)}(values))
    return Scratch{N, T}(typed(T, Tuple(named)))
end

"A struct is built anew from its fields. Those that may share a type parameter all become `T`."
@inline function placed(p::P, ::Type{T}, ::Val{Places}, values::Tuple) where {P, T, Places}
    isempty(Places) && return p
    fields = Tuple(merge(fields_of(p), NamedTuple{Places}(values)))
    promoted(field, is_open) = is_open && field isa AbstractFloat ? convert(T, field) : field
    return constructor(P)(map(promoted, fields, open_fields(P))...)
end

@inline fields_of(p::P) where {P} = NamedTuple{fieldnames(P)}(ntuple(i -> getfield(p, i), Val(fieldcount(P))))

Base.@assume_effects :foldable constructor(P::Type) = Base.typename(P).wrapper
Base.@assume_effects :foldable open_fields(P::Type) = map(!isconcretetype, fieldtypes(constructor(P)))
Base.@assume_effects :foldable labels(places::Tuple) = map(Symbol, places)

is_struct(p) = !(p isa Union{Real, Tuple, NamedTuple, AbstractArray, AbstractDict})

function known_places(p)
    p isa NamedTuple && return collect(keys(p))
    p isa Union{Real, Tuple} && return collect(1:length(p))
    p isa AbstractArray{<:Real} && return [1:length(p); (p isa Array ? Symbol[] : collect(propertynames(p)))]
    return is_struct(p) ? [name for (name, field) in pairs(fields_of(p)) if field isa Real] : []
end

"Refuse a struct that its constructor does not give back from its own fields."
function check_rebuilt(p)
    again = tried("Give $(nameof(typeof(p))) a constructor that takes its fields in order.") do
        constructor(typeof(p))(fields_of(p)...)
    end
    isequal(numbers_in(again), numbers_in(p)) ||
        refuse("The constructor of $(nameof(typeof(p))) changes its fields. Use a named tuple or a plain struct for p.")
    return
end

"The numbers that `p` itself holds, as they are now."
numbers_in(p) = is_struct(p) ? filter(field -> field isa Real, Tuple(fields_of(p))) : p isa AbstractArray ? copy(p) : ()

"The place in `p` of each name that has one."
function find_places(p, parameters, controls)
    known, names = known_places(p), (names_of(parameters)..., names_of(controls)...)
    in_order = !(p isa NamedTuple || is_struct(p) && !isempty(known)) && !all(in(known), names)
    if in_order && !all(group -> group isa NamedTuple || isempty(names_of(group)), (parameters, controls))
        entries, by_place = count(place -> place isa Int, known), "as in parameters = (a = 1, b = 3)"
        entries > 0 ||
            refuse(
                "p is a $(nameof(typeof(p))). It must be a number, or a tuple, named tuple, array or struct of numbers.",
            )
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
    is_struct(p) && !isempty(places) && check_rebuilt(p)
    return places
end

names_of(group::NamedTuple) = keys(group)
names_of(group) = name_list("Each of states, parameters and controls", group)
