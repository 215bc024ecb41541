# Checks of what the user states. Each failure is an ArgumentError that names the way out.

refuse(message::AbstractString) = throw(ArgumentError(message))

listed(names) = isempty(names) ? "none" : join(map(repr, collect(names)), ", ")

"A value as a message shows it: itself if it is short, else its type."
function shown(@nospecialize(value))
    value isa Function && return "a function"
    text = repr(value; context = :limit => true)
    return length(text) <= 40 && !occursin('\n', text) ? text : "a value of type $(nameof(typeof(value)))"
end

"Refuse `value` unless it is of the `type`, which `wording` describes."
function check_type(what::AbstractString, @nospecialize(value), @nospecialize(type::Type), wording::AbstractString)
    value isa type || refuse("$what must be $wording, got $(shown(value)).")
    return
end

function check_named(what::AbstractString, @nospecialize(value), example::AbstractString)
    return check_type(what, value, NamedTuple, "a named tuple such as (; $example)")
end

"One name or several, as a tuple."
function name_list(what::AbstractString, names)
    found = names isa Union{Symbol, AbstractString} ? (names,) : names
    is_list = !(found isa NamedTuple) && applicable(iterate, found)
    is_list && all(name -> name isa Union{Symbol, AbstractString}, found) ||
        refuse("$what must be a list of names such as (:a, :b), got $(shown(names)).")
    return Tuple(Symbol(name) for name in found)
end

"Refuse `given` unless it holds exactly the names in `expected`."
function match_names(what::AbstractString, given, expected)
    issetequal(given, expected) || refuse("$what must name $(listed(expected)), but names $(listed(given)).")
    return
end

function check_name(what::AbstractString, name::Symbol, kind::AbstractString, known)
    name in known || refuse("$what names $(repr(name)), but the $kind are $(listed(known)).")
    return
end

"One item or several, as a vector."
function list_of(::Type{T}, what::AbstractString, items) where {T}
    found = items isa Union{Tuple, AbstractVector} ? items : (items,)
    all(item -> item isa T, found) || refuse("$what must be a list of $(nameof(T))s.")
    return collect(T, found)
end

function checked(what::AbstractString, value; above = -Inf, least = -Inf)
    check_type(what, value, Real, "a number")
    isfinite(value) || refuse("$what must be finite, got $value.")
    value > above || refuse("$what must be above $above, got $value.")
    value >= least || refuse("$what must be at least $least, got $value.")
    return Float64(value)
end

function check_count(what::AbstractString, count, most::Int; least::Int = 1)
    count isa Real && isinteger(count) || refuse("$what must be a whole number, got $(shown(count)).")
    least <= count <= most || refuse("$what must lie between $least and $most, got $count.")
    return Int(count)
end

function seeded(seed)
    seed isa Integer && seed >= 0 || refuse("seed must be an integer from 0 up, got $(shown(seed)).")
    return Xoshiro(seed)
end

is_numbers(values) = applicable(iterate, values) && all(value -> value isa Real, values)

function checked_masses(what::AbstractString, weights, count::Int)
    masses = weights === nothing ? ones(count) : is_numbers(weights) ? vec(collect(Float64, weights)) : Float64[]
    valid = length(masses) == count && all(>=(0), masses) && 0 < sum(masses) < Inf
    valid || refuse("$what must be $count finite numbers, none negative and not all zero.")
    return masses ./ sum(masses)
end
